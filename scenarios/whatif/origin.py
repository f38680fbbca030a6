"""What each controller of a fork begins with: the source's states, made to fit the changes."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from heatlab.controllers.baselines.timetable import timetable
from heatlab.controllers.past import Past
from heatlab.controllers.protocol import State
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.whatif import replay
from heatlab.scenarios.whatif.changes import rooms_taken
from heatlab.scenarios.whatif.source import Source
from heatlab.scenarios.whatif.stand_in import StandIn
from heatlab.twin.clock import STEPS_PER_DAY
from heatlab.twin.errors import InputError
from heatlab.twin.records.checkpoints import Checkpoint
from heatlab.twin.rules.backup import BackupRule

_TOLD = {"comfort", "weather", "prices", "tariff", "objective", "seed"}  # what a plan rests on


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
    def of(cls, source: Source, twin: StandIn | None, at_s: int, scratch: Path) -> Self:
        """Restore a step."""
        if twin is None:
            states = replay.simulated_moment(source, at_s, scratch)
        else:
            states = replay.estimated_moment(source, twin, at_s)
        for name, saved in states.items():
            if saved.controller is None:
                states[name] = replace(saved, controller=replay.remembered(source, name, at_s))
        return cls(source, at_s, states)

    def origins(self, inputs: Inputs, changed: Collection[str] = ()) -> dict[str, Origin]:
        """Return the beginnings of a scenario that differs from the source in these keys."""
        taken = rooms_taken(inputs.scenario, self.source.scenario)
        return {name: self._origin(inputs, changed, name, taken[name]) for name in taken}

    def _origin(self, inputs: Inputs, changed: Collection[str], name: str, room_of: str) -> Origin:
        scenario, then = inputs.scenario, self.states[room_of]
        table, old = scenario.controller[name], self.source.scenario.controller[room_of]
        tables = {key.partition(".")[0] for key in changed}
        was_on, held_steps = self.source.held(room_of, self.time_s)
        rule = scenario.comfort.rule()
        if "mode" not in then.backup or rule != self.source.scenario.comfort.rule():
            then = replace(then, backup=then.backup | {"mode": _mode(rule, was_on, held_steps)})
        if not scenario.twin.follow:
            then = replace(then, twin=None)
        is_same = (table.type, table.settings, table.state) == (old.type, old.settings, None)
        state: State | None
        if table.type == "optimum" and (not is_same or tables & {*_TOLD, "room"}):
            state = _optimum(inputs, then)
        elif is_same:
            state = then.controller
        else:
            state = self._knowledge(inputs, name, room_of)
        planned = is_same and not tables & _TOLD and self._had_a_plan(room_of)
        entry = {"room_of": room_of, "planned": planned, "held_steps": held_steps}
        entry |= {"was_on": was_on, "power_w": then.heater["power_w"]}
        return Origin(replace(then, controller=state), entry)

    def _knowledge(self, inputs: Inputs, name: str, room_of: str) -> State | None:
        """Return the state that the user named, or what the old one knew, or else teach it."""
        scenario = inputs.scenario
        if name in inputs.learned:
            return inputs.learned[name].controller
        if scenario.controller[name].type == self.source.scenario.controller[room_of].type:
            with suppress(InputError):  # the state does not fit its new settings
                return replay.after(Past([], [], self.states[room_of].controller), scenario, name)
        return replay.taught(self.source, room_of, self.time_s, scenario, name)

    def _had_a_plan(self, name: str) -> bool:
        if self.time_s > self.source.scenario.start_s:
            return not self.source.is_live  # whose plans cannot be repeated exactly
        return bool(self.source.origin(name).get("planned"))


def _mode(rule: BackupRule, on: bool, held_steps: int | None) -> int:
    """Return a rule's mode for a heater that switched some steps ago, or never."""
    if held_steps is None:
        return int(on)
    mode = int(not on)
    for _ in range(min(held_steps, STEPS_PER_DAY)):
        mode = int(rule.next_mode[mode, int(on)])
    return mode


def _optimum(inputs: Inputs, then: Checkpoint) -> State:
    from heatlab.controllers.optimum.labels import best_schedule  # numba is slow to import

    assert then.room is not None
    start = then.room["air_c"], then.room["mass_c"], then.backup["mode"]
    return timetable(then.time_s, best_schedule(inputs.problem(start))[0])
