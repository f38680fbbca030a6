"""The moment of a fork: a run's states at any step, and what each controller begins with.

The states come from the last checkpoint before that step, and a replay from there. They are then
made to fit the fork's changes.
"""

import math
from collections.abc import Collection
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from heatlab.controllers.base import Observation, Past, State
from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.run.folder import Start, origin_by
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.rollout import Episode, each_step, foreseen_state, steps_again
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.changes import going_on, rooms_taken
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.scenarios.whatif.source import Source, StandIn
from heatlab.simulators.extra.table import given_by
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.time import (
    DAY_S,
    STEP_S,
    STEPS_PER_DAY,
    is_replan_time,
    quarter_of_day,
    wall_times,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.home.guard import BackupRule
from heatlab.twin.plants.own import KEEPS_PAST, is_replayed
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files, unpack
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.quality import is_sound
from heatlab.twin.records.steps import as_billed, times_s_of

# What a plan rests on.
_TOLD = {
    "comfort",
    "weather",
    "prices",
    "tariff",
    "objective",
    "seed",
    "home",
    "simulator",
    "fleet",
}
_MOST_HOME_STEPS = 2_000_000  # of a fleet's past that is told again, some 300 MB


@dataclass(frozen=True, eq=False)
class Origin:
    """One controller's checkpoint of step 0, and its entry in the summary."""

    checkpoint: Checkpoint
    entry: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Moment:
    """The states of a source at one step."""

    source: Source
    time_s: int
    states: dict[str, Checkpoint]

    @classmethod
    def of(cls, source: Source, twin: StandIn | HomeTwin | None, at_s: int, scratch: Path) -> Self:
        """Restore a step."""
        if twin is not None and source.scenario.simulator:
            raise InputError(
                f'room.plant: "{source.scenario.room.plant}" is forked through a twin, '
                f"which cannot restore the run's extra simulators"
            )
        if twin is None:
            states = _simulated_moment(source, at_s, scratch)
        else:
            states = _estimated_moment(source, twin, at_s)
        for name, saved in states.items():
            if saved.controller is None:
                states[name] = replace(saved, controller=_remembered(source, name, at_s))
        return cls(source, at_s, states)

    def origins(self, inputs: Inputs, changed: Collection[str] = ()) -> dict[str, Origin]:
        """Return the beginnings of a scenario that differs from the source in these keys."""
        taken = rooms_taken(inputs.scenario, self.source.scenario)
        return {name: self._origin(inputs, changed, name, taken[name]) for name in taken}

    def _origin(self, inputs: Inputs, changed: Collection[str], name: str, room_of: str) -> Origin:
        scenario, then = inputs.scenario, self.states[room_of]
        table, old = scenario.controller[name], self.source.scenario.controller[room_of]
        tables = _tables_of(changed, self.source.inputs, inputs, name)
        was_on, held_steps = self.source.held(room_of, self.time_s)
        rule = scenario.comfort.rule()
        for key in (key for key in changed if ".plant_settings." in key and is_replayed(then.room)):
            raise InputError(
                f"{key}: this plant saves no state, so its past is replayed, which other settings "
                f"would change too; give it save_state and load_state, or make a new run"
            )
        if scenario.home:
            then = _carried_over(then, self.source.scenario, scenario)
        elif "mode" not in then.backup or rule != self.source.scenario.comfort.rule():
            # In a fleet each heater stays as it is, and is free to switch.
            mode = 1 * then.heater["on"] if scenario.fleet else _mode(rule, was_on, held_steps)
            then = replace(then, backup=then.backup | {"mode": mode})
        if not scenario.twin.follow:
            then = replace(then, twin=None)
        is_same = (table.type, table.settings, table.state) == (old.type, old.settings, None)
        state: State | None
        if table.type in FORESEEING and (not is_same or tables & {*_TOLD, "room"}):
            state = foreseen_state(inputs, name, then)
        elif is_same and _nameplates(scenario) == _nameplates(self.source.scenario):
            state = then.controller
        else:
            state = self._knowledge(inputs, name, room_of)
        planned = is_same and not tables & _TOLD and self._had_a_plan(room_of)
        entry = {"room_of": room_of, "planned": planned, "held_steps": held_steps}
        entry |= {"was_on": was_on, "power_w": float(np.sum(then.heater["power_w"]))}
        return Origin(replace(then, controller=state), entry)

    def _knowledge(self, inputs: Inputs, name: str, room_of: str) -> State | None:
        """Return the state that the user named, or what the old one knew, or else teach it."""
        scenario = inputs.scenario
        if name in inputs.learned:
            return inputs.learned[name].controller
        if scenario.controller[name].type == self.source.scenario.controller[room_of].type:
            with suppress(InputError):  # the state does not fit its new settings
                return _after(Past([], [], self.states[room_of].controller), scenario, name)
        return _taught(self.source, room_of, self.time_s, scenario, name)

    def _had_a_plan(self, name: str) -> bool:
        if self.time_s > self.source.scenario.start_s:
            return not self.source.is_live  # whose plans cannot be repeated exactly
        return bool(self.source.origin(name).get("planned"))


def _tables_of(changed: Collection[str], old: Inputs, inputs: Inputs, name: str) -> set[str]:
    """Return the tables that have changed. `fleet` stands for news that this controller gets."""
    tables = {key.partition(".")[0] for key in changed} - {"fleet"}
    scenario, keys = inputs.scenario, {k.split(".")[1] for k in changed if k.startswith("fleet.")}
    if keys & {"file", "spread"}:
        tables.add("home" if scenario.home else "room")
    if not (old.feeder and inputs.feeder and keys):
        return tables
    before, after = (each.known_before(scenario.start_s) for each in (old.feeder, inputs.feeder))
    has_news = keys & {"limit_w", "schedule", "limit"} or before != after
    is_told = (
        scenario.controller[name].type in FORESEEING or scenario.new_controller(name).coordinator
    )
    return tables | ({"fleet"} if has_news and is_told else set())


def _nameplates(scenario: Scenario) -> object:
    return scenario.homes().plates if scenario.fleet else scenario.briefing().home


def _mode(rule: BackupRule, on: bool, held_steps: int | None) -> int:
    """Return a rule's mode for a heater that switched some steps ago, or never."""
    if held_steps is None:
        return int(on)
    mode = int(not on)
    for _ in range(min(held_steps, STEPS_PER_DAY)):
        mode = int(rule.next_mode[mode, int(on)])
    return mode


def _carried_over(then: Checkpoint, old: Scenario, new: Scenario) -> Checkpoint:
    """Return a home's states for other devices. The plant clips a charge that is too much."""
    assert then.room and old.home and new.home
    plant = then.room
    if new.home.battery and not old.home.battery:
        battery = (new.homes().batteries if new.fleet else None) or new.home.battery
        plant = plant | {"electric": {"battery_kwh": battery.initial_kwh}}
    return replace(then, room=plant)


def _first_state(scenario: Scenario) -> State | None:
    with closing(scenario.new_plant(KEEPS_PAST if scenario.own_plant else None)) as plant:
        return plant.state()


def _simulated_moment(source: Source, at_s: int, scratch: Path) -> dict[str, Checkpoint]:
    """Return the true states at a step, by resuming the run in `scratch` as far as that step."""
    scenario = source.scenario
    step = (at_s - scenario.start_s) // STEP_S
    start = Start.latest(source.folder, scenario, step) or Start.afresh(source.inputs)
    states = start.states
    if start.step == step:
        new: dict[str, Any] = {
            "time_s": at_s,
            "room": _first_state(scenario),
            "backup": scenario.new_guard().state(),
            "heater": HEATER_OFF,
            "controller": None,
        }
        return {name: Checkpoint(**new | states.get(name, {})) for name in scenario.controllers}
    if scenario.own_plant or scenario.simulator:  # what saves no state has its inputs replayed
        own = {name: states.get(name, {}) for name in scenario.controllers}
        keeping = {n: s | {"room": s.get("room", {}) | KEEPS_PAST} for n, s in own.items()}
        start = replace(start, states=keeping)
    replay = RunFolder(scratch / "replay")  # a run leaves a checkpoint at its last step
    shorter = scenario.model_copy(update={"days": (step + 1) / STEPS_PER_DAY})
    step_through(shorter, start, replay.path, lambda done: None)
    return {
        name: Checkpoint.read(checkpoint_files(replay.checkpoints(name))[-1])
        for name in scenario.controllers
    }


def _estimated_moment(source: Source, twin: StandIn | HomeTwin, at_s: int) -> dict[str, Checkpoint]:
    """Return the twin's estimate of each room at a step, and what its heater had just done."""
    moment = {}
    for name, rows in source.rows.items():
        before = rows[source.times_s(name) < at_s].tail(1)
        heater: Signals = {
            "on": bool(before["applied"].sum()),
            "power_w": float(before["power_w"].sum()),
        }
        if source.scenario.home:  # the month's peak so far is part of its bill
            tariff, past = source.scenario.new_tariff(), rows[source.times_s(name) < at_s]
            for metered in zip(times_s_of(past).tolist(), as_billed(past)["grid_w"], strict=True):
                tariff.peak.add(*metered)
            heater = tariff.state() | heater
        moment[name] = Checkpoint(
            time_s=at_s, room=twin.state(name, at_s), backup={}, heater=heater, controller=None
        )
    return moment


def _remembered(source: Source, name: str, at_s: int) -> State:
    """Return what one of the source's controllers knew at a step."""
    if source.scenario.fleet:
        return _after(_fleets_past(source, name, at_s, at_s), source.scenario, name)
    since_s, before, origin = source.scenario.start_s, None, None
    if name in source.inputs.learned:
        before = source.inputs.learned[name].controller
    for file in reversed(checkpoint_files(source.folder.checkpoints(name))):
        with suppress(InputError):  # damaged: an earlier one leads to the same state
            saved = Checkpoint.read(file)
            if saved.time_s <= at_s and saved.controller is not None:
                since_s, before, origin = saved.time_s, saved.controller, saved
                break
    # A lab's replans cannot be repeated exactly, so all but the last are not worth their time.
    past = _past(source, name, since_s, at_s, at_s - DAY_S if source.is_live else since_s)
    past = Past(past.observations, past.outlooks, before)
    if (source.scenario.home or source.scenario.simulator) and not source.scenario.is_supervised:
        past = _unrounded(past, source, name, origin)
    return _after(past, source.scenario, name)


def _unrounded(past: Past, source: Source, name: str, origin: Checkpoint | None) -> Past:
    """Go through a past again, as the rows hold six decimals only, and no simulator's forecast."""
    scenario = going_on(source.scenario, origin.time_s) if origin else source.scenario
    outlooks = {int(o.time_s[0]): o for o in past.outlooks}
    controller = scenario.new_controller(name)
    if past.before is not None:
        controller.load_state(past.before)
    observations = []
    with closing(Episode(replace(source.inputs, scenario=scenario), name, origin)) as episode:
        for _ in past.observations:
            observations.append(seen := episode.observe())
            episode.step(controller.act(seen))
            if seen.time_s in outlooks:
                outlooks[seen.time_s] = episode.outlook() or outlooks[seen.time_s]
                controller.replan(outlooks[seen.time_s])
    return Past(observations, list(outlooks.values()), past.before)


def _taught(source: Source, room_of: str, at_s: int, scenario: Scenario, name: str) -> State:
    """Return the state of a new controller that has watched another's room until a step."""
    if fleet := scenario.fleet:  # it watches as many whole days as can be held
        days = max(_MOST_HOME_STEPS // fleet.size // STEPS_PER_DAY - 1, 0)
        since_s = max(at_s - days * DAY_S, source.scenario.start_s)
        past = _fleets_past(source, room_of, since_s, at_s)
        lacking: Signals = dict.fromkeys(
            scenario.layout().readings.names, np.full(fleet.size, math.nan)
        )
        seen = [replace(each, readings=lacking | dict(each.readings)) for each in past.observations]
        outlooks = [each for each in past.outlooks if each.time_s[0] >= at_s - DAY_S]
        return _after(Past(seen, outlooks), scenario, name)
    past = _past(source, room_of, source.scenario.start_s, at_s, at_s - DAY_S, scenario.layout())
    return _after(past, scenario, name)


def _fleets_past(source: Source, name: str, since_s: int, until_s: int) -> Past:
    """Return what a fleet's controller was told from the last checkpoint by `since_s` on.

    The rows hold only totals, so it runs again.
    """
    origin, has_a_plan = origin_by(source.folder, source.scenario, name, since_s)
    assert source.scenario.fleet is not None
    steps = (until_s - (origin.time_s if origin else source.scenario.start_s)) // STEP_S
    if steps > 2 * STEPS_PER_DAY and steps * source.scenario.fleet.size > _MOST_HOME_STEPS:
        raise InputError(
            f"controller.{name} saves no state, and this fleet's past is too large to tell it "
            f"again; give it save_state and load_state, or fork at an earlier moment"
        )
    again = steps_again(source.inputs, name, origin, has_a_plan, until_s) if steps else ()
    told = [(seen, outlook) for seen, outlook, _ in again]
    before = origin or source.inputs.learned.get(name)
    outlooks = [outlook for _, outlook in told if outlook]
    return Past([seen for seen, _ in told], outlooks, before.controller if before else None)


def _after(past: Past, scenario: Scenario, name: str) -> State:
    """Return a controller's state after a past, or that past itself if it saves none."""
    controller = scenario.new_controller(name)
    past.replay(controller)
    now_s = past.observations[-1].time_s + STEP_S if past.observations else scenario.start_s
    saved = controller.packed_state(now_s)
    return past.as_state() if saved is None else unpack(saved)


def _past(
    source: Source,
    name: str,
    since_s: int,
    until_s: int,
    replans_since_s: int,
    layout: Layout | None = None,
) -> Past:
    """Return what a controller was told between two steps, with the readings of a layout."""
    scenario, rows, times_s = source.scenario, source.rows[name], source.times_s(name)
    origin = source.origin(name)
    # The rows have six decimals, where the inputs have the very numbers.
    outdoor_c, ghi_w_m2 = (
        window(source.inputs.weather, quantity, scenario.start_s, scenario.steps)[
            (times_s - scenario.start_s) // STEP_S
        ]
        for quantity in WEATHER
    )
    made = given_by(scenario.simulator)
    outdoor_c, ghi_w_m2 = (
        rows[quantity].to_numpy() if quantity in made else values
        for quantity, values in zip(WEATHER, (outdoor_c, ghi_w_m2), strict=True)
    )
    on, power_w = rows["applied"].to_numpy() > 0, rows["power_w"].to_numpy()
    modelled_w = on * scenario.room.power_w(outdoor_c, scenario.comfort.cooling)
    power_w = np.where(np.abs(power_w - modelled_w) < 1e-6, modelled_w, power_w)
    sound = is_sound(rows["quality"]).to_numpy()
    columns = {
        "time_s": times_s,
        "quarter": quarter_of_day(wall_times(times_s, scenario.timezone)),
        "measured_c": np.rint(rows["measured_c"].ffill().to_numpy() * 1e6) / 1e6,
        "outdoor_c": outdoor_c,
        "ghi_w_m2": ghi_w_m2,
        "was_on": np.r_[origin.get("was_on", False), on[:-1]],
        "power_w": np.r_[origin.get("power_w", 0.0), power_w[:-1]],
        "valid": sound & np.r_[True, sound[:-1] & (np.diff(times_s) == STEP_S)],
    }
    told = (since_s <= times_s) & (times_s < until_s) & np.isfinite(columns["measured_c"])
    cells = zip(*(column[told].tolist() for column in columns.values()), strict=True)
    readings = _readings(rows, layout or scenario.layout(), told)
    observations = [
        Observation(**dict(zip(columns, row, strict=True)), readings=more)
        for row, more in zip(cells, readings, strict=True)
    ]

    def replans(time_s: int) -> bool:
        begins = time_s == scenario.start_s and not origin.get("planned")
        return time_s >= replans_since_s and (begins or is_replan_time(time_s, scenario.timezone))

    moments_s = filter(replans, times_s[told].tolist())
    return Past(observations, [outlook_at(source.inputs, time_s) for time_s in moments_s])


def _readings(rows: pd.DataFrame, layout: Layout, told: Bools) -> list[Signals]:
    """Return the further readings of some rows. One that the source's plant lacked is NaN."""
    if not layout.readings.names:
        return [{} for _ in range(told.sum())]
    table = rows.reindex(columns=list(layout.readings.names)).astype(float)
    table[list(layout.carried)] = table[list(layout.carried)].shift(fill_value=math.nan)
    return list(each_step(table[told]))
