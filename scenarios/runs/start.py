"""The states that a run's simulators start from: those of a new run, or of a checkpoint."""

import json
import shutil
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from heatlab.controllers.baselines.timetable import timetable
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import STEP_S, iso
from heatlab.twin.errors import InputError
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.estimates import estimates_path
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.steps import COLUMNS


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
            lines = whole_lines(source.steps_path(name)).splitlines(keepends=True)
            target.steps_path(name).write_bytes(b"".join(lines[: self.step + 1]))
            for path in (RunFolder.replans_path, RunFolder.events_path):
                if path(source, name).exists():
                    earlier = _lines_before(path(source, name), states["time_s"])
                    path(target, name).write_bytes(earlier)
            if (estimates := estimates_path(source.path / name)).exists():
                shutil.copy(estimates, target.path / name)  # the twin drops what comes later
            target.checkpoints(name).mkdir()
            for file in checkpoint_files(source.checkpoints(name)):
                shutil.copy(file, target.checkpoints(name))


def sound_steps(folder: RunFolder, scenario: Scenario) -> int:
    """Return how many steps there are before the first row that is missing or damaged."""
    return min(_sound_rows(folder.steps_path(n), scenario.start_s) for n in scenario.controllers)


def _sound_rows(path: Path, start_s: int) -> int:
    lines = whole_lines(path).splitlines()[1:]
    for step, line in enumerate(lines):
        time, *cells = line.split(b",")
        if time != iso(start_s + step * STEP_S).encode() or len(cells) != len(COLUMNS) - 1:
            return step
    return len(lines)


def _lines_before(path: Path, time_s: int) -> bytes:
    def is_earlier(line: bytes) -> bool:
        try:
            return json.loads(line)["time"] < iso(time_s)
        except (ValueError, LookupError, TypeError):
            return False  # a power cut can leave anything at the end of a file

    earlier = takewhile(is_earlier, whole_lines(path).splitlines(keepends=True))
    return b"".join(earlier)
