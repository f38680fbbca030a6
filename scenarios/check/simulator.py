"""Trying a scenario's extra simulators for a day, to say what is wrong before a long run."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import cached_property
from typing import Any

import pandas as pd

from heatlab.scenarios.check.findings import PLAIN_DAY, Finding, check_same, finding
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import each_step, given_steps, inputs_of, roll_out
from heatlab.simulators.extra.member import Member
from heatlab.simulators.extra.table import FLOWS, FORECAST
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, iso
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.plants.base import State
from heatlab.twin.plants.own import clock_and_weather

_LEAST_W = 25  # a device that never passes this is more likely in kW
_SAVED_AT = (STEPS_PER_DAY // 3 + 1, 5 * STEPS_PER_DAY // 6 + 1)  # morning and evening


def check_simulators(scenario: str, changes: Mapping[str, Any]) -> Iterator[Finding]:
    """Yield a finding for each check. A simulator that cannot be started is an InputError."""
    if is_custom(scenario):
        raise InputError(
            f"a simulator is checked with its wiring, so name a scenario that has "
            f'[simulator.NAME] with python = "{scenario}"'
        )
    inputs = inputs_of(scenario, PLAIN_DAY | dict(changes))
    if not inputs.scenario.simulator:
        raise InputError(f"{scenario} has no [simulator.NAME] table")
    inputs.try_plant()
    day: list[pd.DataFrame] = []
    words = "every step of a day is answered, with values that can be"
    yield (first := finding(words, lambda: day.append(roll_out(inputs, "thermostat"))))
    for name, table in () if first.fault else inputs.scenario.simulator.items():
        trials = _Trials(inputs, name, day[0])
        checks: dict[str, Callable[[], object]] = {
            "gives each of its outputs": trials.gives,
            "gives its powers in W": trials.meters,
            "repeats itself": trials.repeats,
            "goes on the same from its saved state, or else from a replay": trials.resumes,
        }
        checks |= {"heeds its actions": trials.heeds} if table.actions else {}
        for words, check in checks.items():
            yield finding(f"{name} {words}", check)


class _Trials:
    """One simulator alone, which hears the signals of a recorded day."""

    def __init__(self, inputs: Inputs, name: str, day: pd.DataFrame) -> None:
        self._scenario, self._name = inputs.scenario, name
        self._table = inputs.scenario.simulator[name]
        walls_s = given_steps(inputs, len(day))["wall_s"].tolist()
        times_s, rows = self._scenario.times_s().tolist(), each_step(day.drop(columns="time"))
        self._heard = [
            clock_and_weather(time_s, wall_s, 0, 0) | row
            for time_s, wall_s, row in zip(times_s, walls_s, rows, strict=True)
        ]

    @cached_property
    def _first(self) -> pd.DataFrame:
        return self._played()[0]

    def gives(self) -> None:
        for name, output in self._table.outputs.items():
            if name not in self._first or self._first[name].isna().all():
                raise HeatlabError(f"{output.attr} never came in a whole day, so {name} is empty")

    def meters(self) -> None:
        for name in self._first.columns.intersection(list(FLOWS)):
            if 0 < (most_w := self._first[name].abs().max()) < _LEAST_W:
                raise HeatlabError(
                    f"{name} is at most {most_w:.3g}; if that is in kW, write "
                    f'{name} = {{ attr = "{self._table.outputs[name].attr}", scale = 1000 }}'
                )

    def repeats(self) -> None:
        advice = 'draw random numbers from a keyword that is given as "%(seed)s"'
        check_same(self._first, self._played()[0], advice)

    def resumes(self) -> None:
        for step, state in self._played(save_at=_SAVED_AT)[1].items():
            rest, _ = self._played(first=step, state=state)
            advice = "save_state and load_state must carry all that it keeps"
            check_same(self._first[step:], rest, advice)

    def heeds(self) -> None:
        for name, action in self._table.actions.items():
            least, most = (
                self._played({APPLIED + name: v})[0] for v in (action.least, action.most)
            )
            if least.equals(most):
                raise HeatlabError(f"its outputs are the same at the least and the most {name}")

    def _played(
        self,
        told: Signals | None = None,
        first: int = 0,
        state: State | None = None,
        save_at: tuple[int, ...] = (),
    ) -> tuple[pd.DataFrame, dict[int, State | None]]:
        """Return its outputs from a step on, and its states at the steps `save_at`."""
        rows, saved, s = {}, dict[int, State | None](), self._scenario
        start = s.start + pd.Timedelta(seconds=first * STEP_S)
        span = s.model_copy(update={"start": start, "days": (s.steps - first) / STEPS_PER_DAY})
        with closing(Member(self._name, self._table, span, state, True)) as member:
            for step, heard in enumerate(self._heard[first:], first):
                saved |= {step: member.state()} if step in save_at else {}
                row = member.begin(time_s := heard["time_s"], heard | (told or {}))
                row |= {FORECAST + n: each.sum() for n, each in member.forecasts(time_s).items()}
                rows[iso(time_s)] = row | member.finish(time_s)
        table = pd.DataFrame(list(rows.values()), list(rows), list(self._table.outputs), float)
        return table, saved
