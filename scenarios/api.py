"""The public functions and their results. Each hands a workflow what draws its report.

Workflows and reports are imported at first use, so that a command loads only what it needs.
"""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from heatlab.scenarios.run.scores import common_steps, score_run
from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.settings import parse, suggestion
from heatlab.twin.records.folder import RunFolder

if TYPE_CHECKING:
    from heatlab.scenarios.calibrate.logs import Options
    from heatlab.scenarios.study.folder import Manifest, StudyFolder
    from heatlab.twin.data.source import Context
    from heatlab.twin.live.clocks import Clock
    from heatlab.twin.records.influx_settings import InfluxDB


class Run:
    """The results in a run folder, finished or not. `Run(path)` opens one."""

    def __init__(self, path: str | Path) -> None:
        self._folder = RunFolder.open(Path(path).expanduser().absolute())

    @property
    def path(self) -> Path:
        """The run folder."""
        return self._folder.path

    def summary(self) -> dict[str, Any]:
        """Return `summary.json`."""
        return self._folder.summary()

    def scores(self) -> pd.DataFrame:
        """Return the scores of the steps so far, with a row for each controller."""
        scores = score_run(self._folder, common_steps(self._folder))
        return pd.DataFrame.from_dict(scores, orient="index")

    def steps(self, controller: str) -> pd.DataFrame:
        """Return a controller's `steps.csv`, indexed by time."""
        names = self._folder.names()
        if controller not in names:
            hint = suggestion(str(controller), names)
            raise InputError(f"{self.path} has no controller {controller!r}; {hint}")
        return self._folder.steps(controller).set_index("time")

    def report(self) -> Path:
        """Draw `report.html` from the steps so far, and return its path."""
        from heatlab.scenarios.report.page import write_report

        return write_report(self._folder)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from heatlab.scenarios.report.page import notebook_html

        return notebook_html(self._folder)


@dataclass(frozen=True)
class Calibration:
    """A twin file and its tables, with its report. Printing it gives the command's summary."""

    path: Path
    report: Path
    replay: Path | None  # the folder of a scenario, if the log has dates
    room: dict[str, Any]
    fit: dict[str, Any]
    _text: str

    @property
    def verdict(self) -> dict[str, Any]:
        """Whether it is `fit_for_whatifs`, with `reasons`, `next_steps` and what is `assumed`."""
        return self.fit["verdict"]

    def __str__(self) -> str:
        return self._text


def run(
    scenario: str | Path = "demo",
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    progress: bool = True,
) -> Run:
    """Run a scenario file or a bundled scenario, and draw its report."""
    from heatlab.scenarios.run import simulation

    return Run(simulation.run(scenario, overrides, out, progress, _draw).path)


def resume(directory: str | Path, *, out: str | Path | None = None, progress: bool = True) -> Run:
    """Finish a stopped run in a new folder, from its last checkpoint. The old one is left alone."""
    source = RunFolder.open(Path(directory).expanduser())
    if "fork" in source.summary():
        from heatlab.scenarios.whatif.fork import resume_fork

        return Run(resume_fork(source, out, progress, _draw).path)
    from heatlab.scenarios.run import simulation

    return Run(simulation.resume(source, out, progress, _draw).path)


def whatif(
    directory: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    at: str | date | None = None,
    out: str | Path | None = None,
    progress: bool = True,
) -> Run:
    """Fork a run or a live lab at a moment, with dotted keys changed, and compare the outcomes."""
    from heatlab.scenarios.whatif import fork

    return Run(fork.whatif(directory, overrides, at, out, progress, _draw).path)


def study(
    file: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    figures: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a study file or a bundled study, draw its report, and return `results.csv`."""
    from heatlab.scenarios.study import scheduler as scheduling

    def draw(folder: "StudyFolder", manifest: "Manifest", table: pd.DataFrame, whole: bool) -> None:
        from heatlab.scenarios.report.study.page import draw

        draw(folder, manifest, table, figures and whole)

    hired = scheduling.hire(workers, scheduler)
    if figures:
        require("matplotlib", extra="figures", purpose="Writing figures as files")
    return scheduling.study(file, overrides, out, hired, progress, draw)


def calibrate(log: str | Path, *, out: str | Path | None = None, **options: Any) -> Calibration:
    """Fit a twin to a log or a run folder, as `heatlab calibrate` does."""
    from heatlab.scenarios.calibrate.calibration import Keywords
    from heatlab.twin.data.source import Context

    given = parse(Keywords, options)
    return calibrated(log, out, given, Context(given), given.influxdb)


def calibrated(
    log: str | Path,
    out: str | Path | None,
    options: "Options",
    context: "Context",
    server: "InfluxDB | None",
) -> Calibration:
    """Do as `calibrate`, with options that the command line has checked."""
    from heatlab.scenarios.calibrate import calibration
    from heatlab.scenarios.report.calibration import summary, write_report

    done = calibration.calibrated(log, out, options, context, server, write_report)
    found, paths = done.findings, [f"Twin: {done.twin}", f"Report: {done.report}"]
    text = "\n".join([*summary(found), "", *paths, "", *done.advice])
    tables = found.room_table(), found.fit_table()
    return Calibration(done.twin, done.report, done.replay, *tables, text)


def run_lab(
    scenario: str | Path,
    changes: Mapping[str, Any] | None = None,
    out: Path | None = None,
    clock: "Clock | None" = None,
    exiting: threading.Event | None = None,
) -> Run:
    """Run a lab as `heatlab live` does, and draw its report however it ends."""
    from heatlab.scenarios.live import lab

    return Run(lab.run_lab(scenario, changes, out, clock, exiting, _draw, lab_savings).path)


def lab_savings(folder: RunFolder) -> list[str]:
    """Return the sentences of a lab's report on what it saved, for its status page."""
    from heatlab.scenarios.report.lab import headlines
    from heatlab.scenarios.run.result import RunView

    return headlines(RunView.read(folder))


def _draw(folder: RunFolder) -> Path:
    return Run(folder.path).report()
