"""The closed loop without mosaik: plant, guard and tariff, for one home or for many.

The simulators step the same three, so the same requests give the same rows as in a run.

>>> rows = roll_out(inputs_of("home", {"days": 0.25}), "thermostat")
>>> len(rows), bool(rows["cost_eur"].sum() > 0)
(72, True)
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from heatlab.controllers.base import (
    Controller,
    FleetHindsight,
    Hindsight,
    Observation,
    Outlook,
    Request,
    State,
)
from heatlab.controllers.fleet.each_home import each_state
from heatlab.controllers.registry import FLEET_KINDS, FORESEEING, Checked, foreseen
from heatlab.controllers.rules import timetable
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.scores import SCORED, Rows, compared_scores, span_scores
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import of_home
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import REQUESTED, ROOM, Signals
from heatlab.twin.core.time import (
    STEP_S,
    STEPS_PER_DAY,
    Span,
    is_replan_time,
    step_times,
    wall_times,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.home.guard import Guard
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.plants.base import InstrumentedPlant
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import EtpRoom, NativeHome
from heatlab.twin.records.checkpoints import Checkpoint
from heatlab.twin.records.quality import OK
from heatlab.twin.records.totals import Tally

if TYPE_CHECKING:
    from heatlab.controllers.optimum import Problem

_LOG_START, _LOG_SEED = datetime(2013, 2, 11, tzinfo=UTC), 2013


@dataclass(frozen=True, eq=False)
class Rollout:
    """Each step is `measure`, then `step`. A signal is a number, or an array over homes."""

    plant: InstrumentedPlant
    guard: Guard
    tariff: Tariff

    @classmethod
    def of(
        cls, scenario: Scenario, origin: Checkpoint | None = None, homes: int | None = None
    ) -> Self:
        """Return a scenario's loop, at its start or at `origin`. With `homes`, so many copies."""
        plant, guard, last = (origin.room, origin.backup, origin.heater) if origin else [None] * 3
        return cls(
            scenario.new_plant(plant) if homes is None else scenario.copies(homes, plant),
            scenario.new_guard(guard, homes),
            scenario.new_tariff(last),
        )

    def measure(self, given: Signals) -> Signals:
        """Add the measurements to a step's `time_s`, `wall_s` and disturbances."""
        return given | self.plant.measure(given["time_s"], given["wall_s"], given)

    def step(self, signals: Signals) -> Signals:
        """Take what `measure` returned, with `requested`, and add all that follows in the step."""
        time_s, wall_s = signals["time_s"], signals["wall_s"]
        signals |= self.guard.step(time_s, wall_s, signals)
        signals |= self.plant.step(time_s, wall_s, signals)
        if "on" in signals:  # the plant has the last word
            signals["applied"] = signals["on"]
        signals |= self.tariff.step(signals, time_s)
        return signals

    def through(self, given: pd.DataFrame) -> Iterator[Signals]:
        """Yield the signals of each step of a span whose requests are among the given columns."""
        return (self.step(self.measure(row)) for row in each_step(given))


def given_steps(inputs: Inputs, steps: int) -> dict[str, np.ndarray]:
    """Return what no action changes in a scenario's first steps: times, weather and prices."""
    scenario, prices = inputs.scenario, inputs.prices
    span, timezone = (scenario.start_s, steps), scenario.timezone
    time_s = step_times(*span)
    replans = np.array([is_replan_time(each, timezone) for each in time_s.tolist()])
    feeder = inputs.feeder
    if feeder:
        replans |= np.isin(time_s, list(feeder.announcements_s))
    return {
        "time_s": time_s,
        "wall_s": wall_times(time_s, timezone),
        "replans": replans | (time_s == scenario.start_s),
        **{name: window(inputs.weather, name, *span) for name in WEATHER},
        "price_eur_mwh": prices.paid_eur_mwh(*span),
        "extra_eur_mwh": prices.extra_eur_mwh(*span),
        **prices.terms(scenario.layout().terms, *span),
        **({"limit_w": feeder.limit_w(*span)} if feeder else {}),
    }


class Episode:
    """A scenario from its start, one request at a time. Each step is `observe`, then `step`.

    Only `observe` and `outlook` may reach a controller. The last step can be followed by one more
    `observe`. With a controller's `name`, the plant is as that one meets it. An `origin` has the
    states to start in. A fleet's signals are arrays over homes, or one number that holds for all.
    """

    def __init__(
        self, inputs: Inputs, name: str | None = None, origin: Checkpoint | None = None
    ) -> None:
        scenario = inputs.scenario
        if scenario.is_supervised:
            raise InputError("faults, safety: only a run has the safety logic; use heatlab.run")
        self._inputs, self.layout, self.steps_left = inputs, scenario.layout(), scenario.steps
        self.rollout = Rollout.of(scenario.as_met_by(name) if name else scenario, origin)
        last = origin.heater if origin else None
        self._undecided = dict.fromkeys(self.layout.decided, math.nan)
        self._given = each_step(given_steps(inputs, scenario.steps + 1))
        self._before = dict.fromkeys(self.layout.carried, math.nan)
        self._before |= last | {"was_on": last["on"]} if last else {"was_on": False, "power_w": 0.0}
        self._now: Signals = {}

    def observe(self) -> Observation:
        """Begin the next step, and return what a controller sees."""
        self._now = now = self.rollout.measure(next(self._given))
        return Observation.of(now["time_s"], now["wall_s"], self._before | now, self.layout)

    def outlook(self) -> Outlook | None:
        """Return the news of this step, if it has any. A controller gets it after its request."""
        now = self._now
        return outlook_at(self._inputs, now["time_s"], now.get("news")) if now["replans"] else None

    def step(self, request: Request) -> Signals:
        """Carry out a checked request, and return all signals of the step."""
        signals = self.rollout.step(self._now | self._undecided | self.layout.requests(request))
        self._before = {name: signals[name] for name in ("power_w", *self.layout.carried)}
        self._before["was_on"], signals["quality"] = signals["applied"], OK
        self.steps_left -= 1
        return signals

    def close(self) -> None:
        """End the plant, which may be another process."""
        self.rollout.plant.close()


def inputs_of(scenario: str | Path, overrides: Mapping[str, Any] | None = None) -> Inputs:
    """Return all that a scenario file, or a bundled scenario, refers to."""
    return Inputs.load(load_scenario(find(scenario), overrides))


def roll_out(
    inputs: Inputs,
    controller: str | Controller,
    progress: Callable[[int], None] = lambda done: None,
) -> pd.DataFrame:
    """Return the rows that a run would record, unrounded, of a listed controller or an object."""
    return _rolled(inputs, controller, progress)[0]


def roll_out_fleet(
    inputs: Inputs,
    controller: str | Controller,
    progress: Callable[[int], None] = lambda done: None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return those rows of a fleet, and the scores of each home."""
    rows, tally = _rolled(inputs, controller, progress)
    assert tally is not None
    return rows, tally.table()


def _rolled(
    inputs: Inputs, controller: str | Controller, progress: Callable[[int], None]
) -> tuple[pd.DataFrame, Tally | None]:
    tally = inputs.scenario.new_tally(inputs.feeder) if inputs.feeder else None
    acting: Checked | Controller
    if isinstance(controller, str):
        name, acting = controller, inputs.scenario.new_controller(controller)
        for state in first_states(inputs, [name]).values():
            acting.load_state(state)
    else:
        name, acting = None, controller
    with threadpool_limits(1), closing(Episode(inputs, name)) as episode:
        layout, rows = episode.layout, []
        row_of = itemgetter(*layout.names)
        while episode.steps_left:
            request = acting.act(episode.observe())
            if outlook := episode.outlook():
                acting.replan(outlook)
            signals = episode.step(request)
            rows.append(row_of(tally.add(signals["time_s"], signals) if tally else signals))
            progress(len(rows))
    types = {"switch": np.int64, "words": str}
    columns: dict[str, Any] = {
        signal.name: np.array(values, types.get(signal.kind, float))
        for signal, values in zip(layout, zip(*rows, strict=True), strict=True)
    }
    times = pd.to_datetime(inputs.scenario.times_s(), unit="s", utc=True)
    return pd.DataFrame({"time": times} | columns), tally


def steps_again(
    inputs: Inputs, name: str, origin: Checkpoint | None, has_a_plan: bool, end_s: int
) -> Iterator[tuple[Observation, Outlook | None, Signals]]:
    """Go through a run again, from a checkpoint or from its start, and yield all of each step.

    A controller that `has_a_plan` replans in the first step only if there is news.
    """
    scenario = inputs.scenario
    start_s = origin.time_s if origin else scenario.start_s
    controller = scenario.new_controller(name)
    if (
        state := origin.controller if origin else first_states(inputs, [name]).get(name)
    ) is not None:
        controller.load_state(state)
    news_s = inputs.feeder.announcements_s if inputs.feeder else ()
    is_quiet = has_a_plan and not (start_s in news_s or is_replan_time(start_s, scenario.timezone))
    part = replace(inputs, scenario=scenario.part(start_s, (end_s - start_s) // STEP_S))
    with threadpool_limits(1), closing(Episode(part, name, origin)) as episode:
        while episode.steps_left:
            request = controller.act(seen := episode.observe())
            if outlook := None if is_quiet and seen.time_s == start_s else episode.outlook():
                controller.replan(outlook)
            yield seen, outlook, episode.step(request)


def rolled_scores(inputs: Inputs) -> dict[str, dict[str, Any]]:
    """Return the scores that a run would give each of a scenario's controllers."""
    rolled = {n: _rolled(inputs, n, lambda done: None) for n in inputs.scenario.controllers}
    rows = {name: steps for name, (steps, _) in rolled.items()}
    homes = {name: tally.table() for name, (_, tally) in rolled.items() if tally}
    types = {name: table.type for name, table in inputs.scenario.controller.items()}
    return compared_scores(rows, types, inputs.scenario, homes)


def first_states(inputs: Inputs, names: Sequence[str] | None = None) -> dict[str, State]:
    """Return what controllers know as a run begins: a saved state, or the optimum's timetable."""
    scenario, states = inputs.scenario, {}
    for name in names or scenario.controllers:
        if name in inputs.learned:
            states[name] = inputs.learned[name].controller or {}
        elif scenario.controller[name].type in FORESEEING:
            states[name] = foreseen_state(inputs, name)
    return states


def foreseen_state(inputs: Inputs, name: str, origin: Checkpoint | None = None) -> State:
    """Return what `optimum` or `informed` knows beforehand. A fork's starts from its `origin`."""
    scenario, table = inputs.scenario, inputs.scenario.controller[name]
    if scenario.fleet and table.type in FLEET_KINDS:
        return foreseen(table.type, fleet_hindsight(inputs, name, origin), table.settings)
    if scenario.fleet:
        each = (_alone(inputs, number, origin) for number in range(scenario.fleet.size))
        return each_state([foreseen_state(own, name, start) for own, start in each])
    if scenario.home:
        return foreseen(table.type, hindsight(inputs, name, origin), table.settings)

    from heatlab.controllers.optimum import best_schedule  # numba is slow to import

    start_s = origin.time_s if origin else scenario.start_s
    return timetable(start_s, best_schedule(_problem(inputs, origin))[0])


def hindsight(inputs: Inputs, name: str, origin: Checkpoint | None = None) -> Hindsight:
    """Return what only a home's yardsticks may know. A fork starts from its `origin`."""
    # Beside the optimum, simulators only watch.
    plain: dict[str, Any] = {"faults": [], "safety": None, "simulator": {}}
    scenario = inputs.scenario.as_met_by(name).model_copy(update=plain)
    assert scenario.home is not None
    return Hindsight(
        span=scenario,
        home=scenario.home,
        comfort=scenario.comfort,
        tariff=scenario.tariff,
        briefing=scenario.briefing(),
        given=given_steps(inputs, scenario.steps),
        new_episode=lambda: Episode(replace(inputs, scenario=scenario), origin=origin),
        new_log=lambda days: Episode(Inputs.load(_at_other_dates(scenario, days))),
    )


def fleet_hindsight(inputs: Inputs, name: str, origin: Checkpoint | None = None) -> FleetHindsight:
    """Return what only a fleet's optimum may know. A fork starts from its `origin`."""
    scenario = inputs.scenario.as_met_by(name)
    met = replace(inputs, scenario=scenario)
    each = (_alone(met, number, origin) for number in range(len(scenario.homes())))
    homes = [hindsight(own, name, at) if scenario.home else _problem(own, at) for own, at in each]
    given = given_steps(inputs, scenario.steps)
    return FleetHindsight(briefing=scenario.briefing(), given=given, homes=homes)


def _problem(inputs: Inputs, origin: Checkpoint | None) -> "Problem":
    if origin is None:
        return inputs.problem()
    assert origin.room is not None
    return inputs.problem((origin.room["air_c"], origin.room["mass_c"], origin.backup["mode"]))


def _alone(
    inputs: Inputs, number: int, origin: Checkpoint | None
) -> tuple[Inputs, Checkpoint | None]:
    """Return the inputs of one of a fleet's homes, and its part of the fleet's states."""
    if origin:
        states = {n: of_home(getattr(origin, n), number) for n in ("room", "backup", "heater")}
        origin = replace(origin, controller=None, **states)
    return replace(inputs, scenario=inputs.scenario.alone(number)), origin


def _at_other_dates(scenario: Scenario, days: int) -> Scenario:
    """Return a home in a synthetic late winter, with nothing of the run's data or randomness."""
    home = scenario.home
    assert home is not None
    tank = home.tank and home.tank.model_copy(update={"draws": None})
    pv = home.pv and home.pv.model_copy(update={"file": None})
    span = Span(start=_LOG_START, days=days, seed=_LOG_SEED, timezone=scenario.timezone)
    return Scenario.model_construct(
        **dict(span),
        home=home.model_copy(update={"load": None, "tank": tank, "pv": pv}),
        comfort=scenario.comfort,
    )


def each_step(table: pd.DataFrame | Mapping[str, np.ndarray]) -> Iterator[Signals]:
    """Yield a table's rows as Python's numbers, which are quicker than numpy's one by one."""
    names = list(map(str, table))
    for row in zip(*(table[name].tolist() for name in names), strict=True):
        yield dict(zip(names, row, strict=True))


def scores_in(
    buildings: Sequence[Any], scenario: Scenario, origin: Checkpoint | None, rows: pd.DataFrame
) -> pd.DataFrame:
    """Return a row of scores for each room or home, had a run's requests and disturbances met it.

    Without an `origin`, they start as in a new run.
    """
    state, last = (origin.room, origin.backup) if origin else (None, None)
    if scenario.home:
        rollout = _of_homes(buildings, scenario, origin)
    elif len(buildings) == 1:
        plant = EtpRoom(buildings[0], scenario, None, state, scenario.comfort.cooling)
        rollout = Rollout(plant, scenario.new_guard(last), Tariff())
    else:
        plant = EtpRoom.of_many(buildings, scenario, state, scenario.comfort.cooling)
        rollout = Rollout(plant, scenario.new_guard(last), Tariff())
    layout, times_s = scenario.layout() if scenario.home else ROOM, scenario.times_s()[: len(rows)]
    requests = [REQUESTED + name for name in layout.actions] if scenario.home else ["requested"]
    given = rows.filter([*layout.select("disturbance").names, *requests]).assign(
        time_s=times_s, wall_s=wall_times(times_s, scenario.timezone), extra_eur_mwh=0.0
    )
    steps = rollout.through(given)
    # A run's rows lack the objective's extra costs.
    return pd.DataFrame(span_scores(_days(steps))).drop(columns="objective_eur")


def _of_homes(homes: Sequence[HomeTable], scenario: Scenario, origin: Checkpoint | None) -> Rollout:
    """Return homes that all have the run's household, and start in its state."""
    assert scenario.home is not None
    state, guard, last = (origin.room, origin.backup, origin.heater) if origin else [None] * 3
    if state:
        each = {key: np.repeat(own, len(homes), 0) for key, own in state["heating"].items()}
        state = state | {"heating": each}
    tables, numbers = (scenario.comfort, scenario.tariff), np.full(len(homes), scenario.home_number)
    plant = NativeHome(scenario.home, scenario, *tables, state, numbers, homes)
    return Rollout(plant, scenario.new_guard(guard, len(homes)), scenario.new_tariff(last))


def _days(steps: Iterator[Signals]) -> Iterator[Rows]:
    while day := list(islice(steps, STEPS_PER_DAY)):
        yield {name: np.reshape([step[name] for step in day], (len(day), -1)) for name in SCORED}
