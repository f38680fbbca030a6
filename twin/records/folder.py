"""The run folder: where each part of the record lives, and its summary and events."""

import copy
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import append_whole, check_format, write_atomically
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEP_S, iso
from heatlab.twin.records.lines import read_json_lines
from heatlab.twin.records.steps import read_steps
from heatlab.twin.records.totals import read_homes

FORMAT = 1
_ALWAYS_THERE = {"inputs", "run_id", "start", "status", "steps_planned", "synthetic", "versions"}


@dataclass(frozen=True)
class RunFolder:
    """The files of one run, finished or not."""

    path: Path

    @classmethod
    def create(cls, path: Path) -> Self:
        """Claim a folder that is new or empty."""
        try:
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            # Of two runs that race for the folder, only one can make this.
            cls(path).inputs.mkdir()
        except FileExistsError:
            raise InputError(f"{path} already exists; choose another folder with --out") from None
        except OSError as error:
            raise InputError(f"{path}: cannot make the folder ({error.strerror})") from None
        return cls(path)

    @classmethod
    def open(cls, path: Path) -> Self:
        """Return an existing run, or say why this is none."""
        folder = cls(path)
        if not folder.summary_path.is_file():
            raise InputError(f"{path} is no run folder: it has no summary.json")
        for key in sorted(_ALWAYS_THERE - folder.summary().keys()):
            raise InputError(f"{folder.summary_path}: not a run's summary (it has no {key})")
        return folder

    @property
    def scenario_path(self) -> Path:
        return self.path / "scenario.toml"

    @property
    def summary_path(self) -> Path:
        return self.path / "summary.json"

    @property
    def report_path(self) -> Path:
        return self.path / "report.html"

    @property
    def inputs(self) -> Path:
        return self.path / "inputs"

    def steps_path(self, name: str) -> Path:
        return self.path / name / "steps.csv"

    def replans_path(self, name: str) -> Path:
        return self.path / name / "replans.jsonl"

    def events_path(self, name: str) -> Path:
        return self.path / name / "events.jsonl"

    def homes_path(self, name: str) -> Path:
        return self.path / name / "homes.csv"

    def without_path(self, name: str) -> Path:
        return self.path / name / "without.csv"

    def series(self, name: str) -> Path:
        return self.path / name / "series"

    def checkpoints(self, name: str) -> Path:
        return self.path / name / "checkpoints"

    def summary(self) -> dict[str, Any]:
        """Return `summary.json`."""
        try:
            summary = json.loads(self.summary_path.read_bytes())
            version, _ = summary["format"], summary["controllers"].keys()
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(f"{self.summary_path}: not a run's summary ({error})") from None
        check_format(version, FORMAT, self.summary_path)
        return summary

    def write_summary(self, summary: dict[str, Any]) -> None:
        """Replace `summary.json`."""
        text = json.dumps({"format": FORMAT, **summary}, indent=2, allow_nan=False)
        write_atomically(self.summary_path, text + "\n")

    def names(self) -> list[str]:
        """Return the run's controllers."""
        return list(self.summary()["controllers"])

    def steps(self, name: str) -> pd.DataFrame:
        """Return a controller's rows so far."""
        return read_steps(self.steps_path(name))

    def homes(self, name: str) -> pd.DataFrame:
        """Return the scores of each of a fleet's homes, as of its last checkpoint or its end."""
        return read_homes(self.homes_path(name))

    def replans(self, name: str) -> list[dict[str, Any]]:
        """Return a controller's replans so far: `time`, `duration_s`, and daily a `policy_map`."""
        return read_json_lines(self.replans_path(name), "replans", "duration_s")


@dataclass(frozen=True)
class RecorderFolder(RunFolder):
    """What a recorder wrote in a user's own world: rows, with neither summary nor scenario."""

    def summary(self) -> dict[str, Any]:
        """Return what the rows themselves tell."""
        return copy.deepcopy(self._told)

    @cached_property
    def _told(self) -> dict[str, Any]:
        names = sorted(path.parent.name for path in self.path.glob("*/steps.csv"))
        times = pd.concat([self.steps(name)["time"] for name in names]).dropna()
        if times.empty:
            raise InputError(f"{self.path} has no steps yet")
        steps = (times.max() - times.min()) // pd.Timedelta(seconds=STEP_S) + 1
        return {
            "format": FORMAT,
            "run_id": self.path.absolute().name,
            "title": self.path.absolute().name,
            "status": "finished",
            "error": None,
            "start": iso(times.min().timestamp()),
            "timezone": "UTC",
            "steps_planned": steps,
            "steps": steps,
            "synthetic": False,
            "versions": {},
            "inputs": {},
            "controllers": {n: {"type": n if n == "thermostat" else "recorded"} for n in names},
        }


def open_results(path: Path) -> RunFolder:
    """Return a folder to read or to draw: a run's, or a recorder's."""
    folder = RecorderFolder(path)
    is_bare = not (folder.summary_path.exists() or folder.scenario_path.exists())
    if is_bare and any(path.glob("*/steps.csv")):
        folder.summary()
        return folder
    return RunFolder.open(path)


def append_event(path: Path, time_s: float, kind: str, message: str) -> None:
    """Record an event. `kind` is a fixed word for programs, `message` a sentence for people."""
    append_whole(path, event_line(time_s, kind, message).encode())


def event_line(time_s: float, kind: str, message: str) -> str:
    """Return an event as it stands in the file."""
    return json.dumps({"time": iso(time_s), "kind": kind, "message": scrubbed(message)}) + "\n"


def read_events(path: Path) -> list[dict[str, Any]]:
    """Return the events so far, oldest first. A run without any has no such file."""
    return read_json_lines(path, "events", "kind") if path.exists() else []
