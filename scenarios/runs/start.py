"""The states that a run's simulators start from: those of a new run, or of a checkpoint."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from heatlab.controllers.baselines.timetable import timetable
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import STEP_S, file_stamp, iso
from heatlab.twin.errors import InputError
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.estimates import estimates_path, read_estimates
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import changed_files, json_line, surviving_lines
from heatlab.twin.records.steps import HEADER, is_sound_row


@dataclass(frozen=True)
class Start:
    """A step, and for each controller the states of its parts. A missing one starts afresh."""

    step: int = 0
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    planned: frozenset[str] = frozenset()  # a fork's controllers whose plans stand at its step 0

    @classmethod
    def afresh(cls, inputs: Inputs) -> Self:
        """Return the start of a new run, for which `optimum` is worked out here."""
        states = {name: {"controller": saved.controller} for name, saved in inputs.learned.items()}
        optima = [n for n, table in inputs.scenario.controller.items() if table.type == "optimum"]
        if optima:
            from heatlab.controllers.optimum.labels import best_schedule  # numba is slow to import

            on, _ = best_schedule(inputs.problem())
            for name in optima:
                states[name] = {"controller": timetable(inputs.scenario.start_s, on)}
        return cls(0, states)

    @classmethod
    def latest(cls, source: RunFolder, scenario: Scenario, by_step: int) -> Self | None:
        """Return the last checkpoint that every controller can go on from, if there is one."""
        names, fork = scenario.controllers, source.summary().get("fork")
        for file in reversed(checkpoint_files(source.checkpoints(names[0]))):
            if file.stem > file_stamp(scenario.start_s + by_step * STEP_S):
                continue
            try:
                saved = {n: Checkpoint.read(source.checkpoints(n) / file.name) for n in names}
            except InputError:
                continue  # missing or damaged: an earlier one leads to the same rows
            step = (saved[names[0]].time_s - scenario.start_s) // STEP_S
            whole = all(None not in (each.room, each.controller) for each in saved.values())
            if step <= by_step and whole:
                planned = {name for name in names if fork and fork["controllers"][name]["planned"]}
                return cls(step, {n: vars(each) for n, each in saved.items()}, frozenset(planned))
        if fork:
            raise InputError(f"{source.path}: the checkpoints that this fork began with are lost")
        return None

    def copy_the_past(self, source: RunFolder, target: RunFolder) -> None:
        """Give a new folder the records and checkpoints from before this start."""
        for name, states in self.states.items():
            rows = surviving_lines(source.steps_path(name)).splitlines(keepends=True)
            target.steps_path(name).write_bytes(HEADER.encode() + b"".join(rows[1 : self.step + 1]))
            for path, key in (
                (RunFolder.replans_path, "duration_s"),
                (RunFolder.events_path, "kind"),
            ):
                if earlier := _lines_before(path(source, name), key, states["time_s"]):
                    path(target, name).write_bytes(earlier)
            if estimates := surviving_lines(estimates_path(source.path / name)):
                own = estimates.splitlines(keepends=True)[: self.step + 1]
                estimates_path(target.path / name).write_bytes(b"".join(own))
                read_estimates(target.path / name)  # any fault shows now, not at the run's end
            target.checkpoints(name).mkdir()
            for file in checkpoint_files(source.checkpoints(name)):
                if file.stem <= file_stamp(states["time_s"]):
                    shutil.copy(file, target.checkpoints(name))


def sound_steps(
    folder: RunFolder, scenario: Scenario, tell: Callable[[str], None] = lambda fault: None
) -> int:
    """Return how many steps there are before a record is missing, damaged or edited."""
    return min(_sound_steps(folder, name, scenario.start_s, tell) for name in scenario.controllers)


def _sound_steps(folder: RunFolder, name: str, start_s: int, tell: Callable[[str], None]) -> int:
    path = folder.steps_path(name)
    lines = surviving_lines(path).splitlines()[1:]
    faults = (n for n, line in enumerate(lines) if not is_sound_row(line, start_s + n * STEP_S))
    if (steps := next(faults, len(lines))) < len(lines):
        tell(f"{path}: line {steps + 2} is damaged, edited or out of place")
    # An edit that leaves a plausible row shows only in the checksums of the next checkpoint.
    changed: list[Path] = []
    for file in reversed(checkpoint_files(folder.checkpoints(name))):
        if file.stem > file_stamp(start_s + steps * STEP_S):
            continue
        try:
            saved = Checkpoint.read(file)
        except InputError as error:
            tell(str(error))
            continue
        step = (saved.time_s - start_s) // STEP_S
        # A fork's first checkpoint comes from another run, and has no records before it.
        if not (step and (files := changed_files(path.parent, saved.checksums or {}))):
            break
        changed = files
    else:
        step = 0
    for file in changed:
        tell(f"{file} was damaged or edited after it was written")
    return step if changed else steps


def _lines_before(path: Path, key: str, time_s: int) -> bytes:
    def is_earlier(line: bytes) -> bool:
        entry = json_line(line, key)  # a power cut can leave anything at the end of a file
        return entry is not None and str(entry.get("time")) < iso(time_s)

    earlier = takewhile(is_earlier, surviving_lines(path).splitlines(keepends=True))
    return b"".join(earlier)
