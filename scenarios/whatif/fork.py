"""Forking a run: one branch goes on with changes, and one without."""

import shutil
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from heatlab.controllers.base import Past, State
from heatlab.controllers.rules import timetable
from heatlab.scenarios.run.folder import Start, check_outside, new_folder, new_run, sound_steps
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.scores import common_steps
from heatlab.scenarios.run.simulation import Draw, StoppedRun, carry_out, conclude, step_to_the_end
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Following, Scenario
from heatlab.scenarios.whatif import changes, replay
from heatlab.scenarios.whatif.changes import rooms_taken
from heatlab.scenarios.whatif.comparison import concluded
from heatlab.scenarios.whatif.source import Branches, Source, StandIn
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import say
from heatlab.twin.core.time import STEPS_PER_DAY, iso
from heatlab.twin.home.guard import BackupRule
from heatlab.twin.records.checkpoints import Checkpoint
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.steps import HEADER

# Running a fork that is laid out, new or resumed: the unchanged branch first.


def finish_fork(fork: RunFolder, progress: bool, draw: Draw) -> RunFolder:
    """Step both branches to their end, and compare them."""

    def work() -> None:
        if unchanged := Branches(fork).unfinished():
            if progress:
                say("First without the changes, then with them.")
            _go_on(unchanged, progress)
            conclude(unchanged, "finished")
        _go_on(fork, progress)
        summary = fork.summary()
        summary["fork"] |= concluded(fork, common_steps(fork))
        fork.write_summary(summary)

    return carry_out(fork, work, draw)


def resume_fork(source: RunFolder, out: str | Path | None, progress: bool, draw: Draw) -> RunFolder:
    """Finish a stopped fork in a new folder, each branch from its last checkpoint."""
    old, stopped = Branches(source), StoppedRun.open(source)
    unfinished = old.unfinished()
    stopped_unchanged = unfinished and StoppedRun.open(unfinished)
    check_outside(out, source)

    def fill(draft: Path) -> None:
        new = Branches(_read_fork(stopped, draft))
        if stopped_unchanged:
            _read_fork(stopped_unchanged, new.unchanged_path)
        elif old.unchanged_path.is_dir():
            shutil.copytree(old.unchanged_path, new.unchanged_path)
        if old.recorded_path.is_dir():
            shutil.copytree(old.recorded_path, new.recorded_path)

    fork = new_folder(out, f"{source.path.resolve().name}-resumed", fill)
    return finish_fork(fork, progress, draw)


def _read_fork(branch: StoppedRun, out: Path) -> RunFolder:
    about = branch.folder.summary()["fork"]
    for key in ("headline", "conditions", "comparison"):
        about.pop(key, None)
    return branch.lay_out(out, {"fork": about})[0]


def _go_on(branch: RunFolder, progress: bool) -> None:
    scenario = stored_scenario(branch)
    start = Start.latest(branch, scenario, sound_steps(branch, scenario))
    assert start is not None  # a branch is laid out with the checkpoint that it begins from
    step_to_the_end(branch, scenario, lambda: start, progress)


# What each controller of a fork begins with: the source's states, made to fit the changes.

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
    from heatlab.controllers.optimum import best_schedule  # numba is slow to import

    assert then.room is not None
    start = then.room["air_c"], then.room["mass_c"], then.backup["mode"]
    return timetable(then.time_s, best_schedule(inputs.problem(start))[0])


# Forking a run: one branch goes on with changes, and one without.


def whatif(
    directory: str | Path,
    overrides: Mapping[str, Any] | None,
    at: str | date | None,
    out: str | Path | None,
    progress: bool,
    draw: Draw,
) -> RunFolder:
    """Fork a run or a live lab at a moment, with dotted keys changed, and compare the outcomes."""
    path = Path(directory).expanduser()
    # One thread, as in a run: a replayed controller must come to the same sums.
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        try:
            folder = _laid_out(path, overrides or {}, at, out, Path(scratch))
        except InputError as error:
            raise changes.without_scratch(error, Path(scratch)) from None
    return finish_fork(folder, progress, draw)


def _laid_out(
    path: Path,
    overrides: Mapping[str, Any],
    at: str | date | None,
    out: str | Path | None,
    scratch: Path,
) -> RunFolder:
    """Check everything and restore the moment. Only then write the folders of both branches."""
    source = Source.open(path, scratch)
    check_outside(out, source.folder)
    at_s = source.moment_s(at)
    base, twin = changes.going_on(source.scenario, at_s), source.stand_in(at_s)
    if twin is not None:  # a twin that follows a twin would learn nothing
        base = base.model_copy(update={"room": twin.kept(scratch), "twin": Following()})
    scenario = changes.with_changes(base, overrides, scratch)
    base = base.model_copy(update={"days": scenario.days})
    changed = changes.differences(base, scenario)
    taken = changes.rooms_taken(scenario, source.scenario)
    inputs, unchanged = Inputs.load(scenario), Inputs.load(changes.only(base, taken.values()))

    moment = Moment.of(source, twin, at_s, scratch)
    about = {"of": source.summary["run_id"], "at": iso(at_s), "twin": twin is not None}
    fork = _Branch.of(moment, inputs, about | {"changes": changed})
    other = _Branch.of(moment, unchanged, about | {"changes": {}})
    rows = {name: _lines(source, name, scenario) for name in unchanged.scenario.controllers}
    is_recorded = twin is None and all(len(lines) > scenario.steps for lines in rows.values())

    def fill(draft: Path) -> None:
        branches = Branches(fork.lay_out(draft))
        if twin is not None:
            branches.keep_recorded(rows)
        if is_recorded or changed:
            other.lay_out(branches.unchanged_path)
        if is_recorded:
            for name, lines in rows.items():
                branches.unchanged.steps_path(name).write_bytes(b"".join(lines))
            conclude(branches.unchanged, "finished")

    return new_folder(out, f"{path.resolve().name}-whatif", fill)


@dataclass(frozen=True, eq=False)
class _Branch:
    inputs: Inputs
    provenance: dict[str, Any]
    origins: dict[str, Origin]
    about: dict[str, Any]

    @classmethod
    def of(cls, moment: Moment, inputs: Inputs, about: dict[str, Any]) -> Self:
        changed, inherited = about["changes"], moment.source.provenance
        provenance = {
            key: told
            if changed.keys() & {key, f"{key}.file", f"{key}.source"}
            else inherited.get(key, told) | {k: v for k, v in told.items() if k == "verdict"}
            for key, told in inputs.provenance().items()
        }
        return cls(inputs, provenance, moment.origins(inputs, changed), about)

    def lay_out(self, path: Path) -> RunFolder:
        entries = {name: origin.entry for name, origin in self.origins.items()}
        fork = self.about | {"controllers": entries}
        folder, _ = new_run(path, "", self.inputs, self.provenance, {"fork": fork})
        for name, origin in self.origins.items():
            origin.checkpoint.write(folder.checkpoints(name))
        return folder


def _lines(source: Source, name: str, scenario: Scenario) -> list[bytes]:
    """Return the header and the source's rows within a scenario's span."""
    first, end = source.times_s(name).searchsorted([scenario.start_s, scenario.end_s])
    lines = whole_lines(source.folder.steps_path(name)).splitlines(keepends=True)
    return [HEADER.encode(), *lines[first + 1 : end + 1]]
