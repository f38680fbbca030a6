"""The public functions and their results. Each hands a workflow what draws its report.

Workflows and reports are imported at first use, so that a command loads only what it needs.
"""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from heatlab.scenarios.run.flexibility import requests_of
from heatlab.scenarios.run.scores import common_steps, score_run
from heatlab.scenarios.schema.files import Named, in_plain_types, stored_scenario
from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.settings import parse, suggestion
from heatlab.twin.records.folder import RunFolder, open_results

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from heatlab.scenarios.calibrate.findings import Findings
    from heatlab.scenarios.calibrate.sources import Options
    from heatlab.scenarios.live.status import Saved
    from heatlab.scenarios.report.page import Section
    from heatlab.scenarios.study.folder import Manifest, StudyFolder
    from heatlab.twin.data.source import Context
    from heatlab.twin.live.clocks import Clock
    from heatlab.twin.records.influx_settings import InfluxDB


class Run:
    """The results in a run folder, finished or not.

    In a notebook it shows as the report's headline and table.

    Parameters
    ----------
    path
        The folder of a run, a what-if, a live lab, or a `RecorderSimulator`.

    Examples
    --------
    >>> import heatlab
    >>> keys = {"days": 0.25, "controllers": ["thermostat"]}
    >>> _ = heatlab.run("demo", keys, out="morning", progress=False)
    >>> result = heatlab.Run("morning")
    >>> result.summary()["status"]
    'finished'
    >>> bill_eur = result.steps("thermostat")["cost_eur"].sum()
    >>> bool(abs(result.scores().loc["thermostat", "cost_eur"] - bill_eur) < 1e-6)
    True
    >>> result.report().name
    'report.html'
    """

    def __init__(self, path: str | Path) -> None:
        self._folder = open_results(Path(path).expanduser().absolute())

    @property
    def path(self) -> Path:
        """The run folder."""
        return self._folder.path

    def summary(self) -> dict[str, Any]:
        """Return `summary.json`."""
        return self._folder.summary()

    def scores(self) -> pd.DataFrame:
        """Return the scores of the steps so far, with a row for each controller.

        A column's name ends in its unit, as in `cost_eur`, `energy_kwh` and `too_cold_kh` [K·h].
        """
        scores = score_run(self._folder, common_steps(self._folder))
        return pd.DataFrame.from_dict(scores, orient="index")

    def steps(self, controller: str) -> pd.DataFrame:
        """Return a controller's `steps.csv`: a row every 5 minutes, indexed by time in UTC.

        Parameters
        ----------
        controller
            Its name in the scenario, as in the index of `scores()`.
        """
        return self._folder.steps(self._known(controller)).set_index("time")

    def homes(self, controller: str) -> pd.DataFrame:
        """Return a fleet's `homes.csv`: a row of scores for each home, indexed by its number.

        Parameters
        ----------
        controller
            Its name in the scenario, as in the index of `scores()`.
        """
        return self._folder.homes(self._of_a_fleet(controller))

    def series(self, controller: str, home: int | None = None) -> pd.DataFrame:
        """Return the steps of the homes that `fleet.series` kept, indexed by time and home.

        Parameters
        ----------
        controller
            Its name in the scenario, as in the index of `scores()`.
        home
            The number of one home, whose steps are then indexed by time alone.
        """
        from heatlab.twin.records.series import read_series

        table = read_series(
            self._folder, self._of_a_fleet(controller), None if home is None else [home]
        )
        if home is None:
            return table.set_index(["time", "home"])
        return table.drop(columns="home").set_index("time")

    def requests(self, controller: str) -> pd.DataFrame:
        """Return what was promised and delivered of each request to a fleet, and its rebound.

        Parameters
        ----------
        controller
            Its name in the scenario, as in the index of `scores()`.
        """
        name, folder = self._of_a_fleet(controller), self._folder
        table = requests_of(folder, name, stored_scenario(folder), folder.steps(name))
        return table.set_index("request")

    def report(self, home: int | None = None) -> Path:
        """Draw `report.html` from the steps so far, and return its path.

        Parameters
        ----------
        home
            The number of a fleet's home whose series were kept, to draw `home-N.html` instead.
        """
        from heatlab.scenarios.report.run import write_report

        return write_report(self._folder, home)

    def figures(self) -> "dict[str, Figure]":
        """Return the report's charts by name, as `heatlab.figures` does."""
        return figures(self.path)

    def _known(self, controller: str) -> str:
        if controller not in (names := self._folder.names()):
            hint = suggestion(str(controller), names)
            raise InputError(f"{self.path} has no controller {controller!r}; {hint}")
        return controller

    def _of_a_fleet(self, controller: str) -> str:
        if stored_scenario(self._folder).fleet is None:
            raise InputError(f"{self.path} is the run of one room or home, not of a [fleet]")
        return self._known(controller)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from heatlab.scenarios.report.run import notebook_html

        return notebook_html(self._folder)


@dataclass(frozen=True)
class Calibration:
    """A twin file and its tables, with its report. Printing it gives the command's summary.

    Attributes
    ----------
    path, report
        The twin file, and the page that shows how well it fits.
    replay
        The folder of a scenario that replays the log, or None if the log has no dates.
    room, home, fit
        The twin file's tables, of which `room` or `home` is empty. A key's name ends in its unit,
        as in `heat_loss_w_k` [W/K].
    """

    path: Path
    report: Path
    replay: Path | None
    room: dict[str, Any]
    home: dict[str, Any]
    fit: dict[str, Any]
    _text: str = field(repr=False)
    _findings: "Findings" = field(repr=False, compare=False)

    @property
    def verdict(self) -> dict[str, Any]:
        """Whether it is `fit_for_whatifs`, with `reasons`, `next_steps` and what is `assumed`."""
        return self.fit["verdict"]

    def figures(self) -> "dict[str, Figure]":
        """Return the report's charts by name, as `heatlab.figures` does for a run."""
        from heatlab.scenarios.report.calibration import charted

        return _figures(*charted(self._findings))

    def __str__(self) -> str:
        return self._text


def run(
    scenario: Named = "demo",
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    progress: bool = True,
) -> Run:
    """Run a scenario and draw its report, as `heatlab run` does.

    A run that fails or is interrupted keeps its steps so far, and a report of them.

    Parameters
    ----------
    scenario
        A TOML file, or a bundled scenario: "demo", "home", "paper" or "starter". A dict holds the
        keys that a file would.
    overrides
        Dotted keys and their values, as in `{"comfort.high_c": 22}`. A key's name ends in its unit.
        False leaves out an optional table, as in `{"home.pv": False}`. A DataFrame or a Series
        stands for a data file, as in `{"prices": frame}`, and a class for "file.py:Class".
    out
        A folder that is new or empty. The default is a new one under `runs/`.
    progress
        Whether to show progress on standard error.

    Raises
    ------
    InputError
        If the scenario, its data or `out` cannot be used. Nothing is written then.
    HeatlabError
        If the run fails on the way.

    Examples
    --------
    >>> import heatlab
    >>> keys = {"days": 0.25, "controllers": ["thermostat", "price-rule"]}
    >>> result = heatlab.run("demo", keys, progress=False)
    >>> list(result.scores().index)
    ['thermostat', 'price-rule']
    >>> len(result.steps("price-rule"))
    72
    """
    from heatlab.scenarios.run import simulation

    return Run(simulation.run(scenario, overrides, out, progress, _draw).path)


def wire(
    world: Any,
    scenario: Named = "demo",
    overrides: Mapping[str, Any] | None = None,
    *,
    inputs: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    name: str = "heatlab",
) -> Any:
    """Put a scenario's room, home or fleet, with its controllers, into your own mosaik world.

    Once the world has run, the run folder has its scores and its report.

    Parameters
    ----------
    world
        A `mosaik.World`, or an `AsyncWorld`, for which the result has to be awaited. Its
        `time_resolution` must divide 300 s.
    scenario, overrides, out
        As in `heatlab.run`.
    inputs
        What your world gives, by signal: `outdoor_c`, `ghi_w_m2`, `price_eur_mwh`, `load_w`,
        `pv_w`, `gain_w`, or any other that an extra simulator may give. Each is a constant, an
        entity with that attribute, an (entity, attribute) pair, or None to connect it yourself.
    name
        What its simulators' ids begin with. A second call in one world needs another.

    Returns
    -------
    Wired
        For each controller, `inlets` has the entity that takes the inputs, and `outlets` the one
        that gives every column of `steps.csv`. A fleet's `meters` give each home's power, and its
        `grids` the flow. `until` is the end in the world's time, and `path` the run folder.

    Examples
    --------
    >>> import heatlab, mosaik
    >>> keys = {"days": 0.25, "controllers": ["thermostat"]}
    >>> with mosaik.World({}, skip_greetings=True, configure_logging=False) as world:
    ...     lab = heatlab.wire(world, "demo", keys, inputs={"price_eur_mwh": 250})
    ...     world.run(until=lab.until, print_progress=False)
    >>> set(heatlab.Run(lab.path).steps("thermostat")["price_eur_mwh"])
    {250.0}
    """
    from heatlab.scenarios.run import own_world

    return own_world.wire(world, scenario, overrides, inputs or {}, out, name, _draw)


def resume(
    directory: str | Path,
    *,
    out: str | Path | None = None,
    progress: bool = True,
    classes: Sequence[type] = (),
) -> Run:
    """Finish a stopped run from its last checkpoint, as `heatlab resume` does.

    Parameters
    ----------
    directory
        The folder of a run or a what-if. It is left as it is.
    out
        A folder that is new or empty. The default is a new one under `runs/`.
    progress
        Whether to show progress on standard error.
    classes
        The controllers and the plant that the run was given as classes, if Python has restarted.

    Examples
    --------
    The rows are those of a run that never stopped.

    >>> import heatlab
    >>> keys = {"days": 0.25, "controllers": ["thermostat"]}
    >>> first = heatlab.run("demo", keys, progress=False)
    >>> again = heatlab.resume(first.path, progress=False)
    >>> again.steps("thermostat").equals(first.steps("thermostat"))
    True
    """
    source = _opened(directory, classes)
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
    classes: Sequence[type] = (),
) -> Run:
    """Fork a run or a live lab with changes and compare, as `heatlab whatif` does.

    Parameters
    ----------
    directory
        The folder of a run or a live lab. It is left as it is.
    overrides
        Dotted keys and their values, as in `{"comfort.high_c": 22}`. A key's name ends in its unit.
    at
        When to fork: a time, which is local unless it has an offset, or "now" for the last
        recorded step. The default is the first step.
    out
        A folder that is new or empty. The default is a new one under `runs/`.
    progress
        Whether to show progress on standard error.
    classes
        The controllers and the plant that the run was given as classes, if Python has restarted.

    Returns
    -------
    Run
        The changed branch. `summary()["fork"]` compares it with the unchanged one.

    Examples
    --------
    >>> import heatlab
    >>> keys = {"days": 0.25, "controllers": ["thermostat"]}
    >>> source = heatlab.run("demo", keys | {"room.cop": 3}, progress=False)
    >>> fork = heatlab.whatif(source.path, {"room.cop": 4}, progress=False)
    >>> both = fork.summary()["fork"]["comparison"]["thermostat"]
    >>> round(both["fork"]["energy_kwh"] / both["unchanged"]["energy_kwh"], 2)
    0.75
    """
    from heatlab.scenarios.whatif import fork

    _opened(directory, classes)
    return Run(fork.whatif(directory, overrides, at, out, progress, _draw).path)


def study(
    file: Named,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    figures: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    r"""Sweep the keys and seeds of a scenario and draw the report, as `heatlab study` does.

    Parameters
    ----------
    file
        A TOML file, or a bundled study: "upgrades", "band", "forecast", "mass", "tariff", "paper".
        A dict holds the keys that a file would.
    overrides
        Dotted keys to set in every case. A list replaces a key's values in the grid.
    out
        A folder that is new, empty or this study's, to go on. The default is `runs/NAME-study`.
    workers
        How many processes run the cases. The default is one a core.
    scheduler
        The address of a Dask cluster to use in their place, as in "tcp://HOST:8786".
    figures
        Whether to write the report's figures as PDF and SVG too.
    progress
        Whether to show progress on standard error.

    Returns
    -------
    pandas.DataFrame
        `results.csv`, with a row for each case and controller; `attrs["path"]` is the folder.
        A case that fails raises nothing: see the columns `status` and `error`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import heatlab
    >>> keys = {"days": 0.25, "controllers": ["thermostat"]}
    >>> _ = Path("cop.toml").write_text('scenario = "demo"\ngrid.room.cop = [2, 4]')
    >>> table = heatlab.study("cop.toml", keys, workers=1, progress=False)
    >>> cost_eur = table.groupby("room.cop")["cost_eur"].sum()
    >>> round(float(cost_eur[4] / cost_eur[2]), 2)
    0.5
    """
    from heatlab.scenarios.study import scheduler as scheduling

    def draw(folder: "StudyFolder", manifest: "Manifest", table: pd.DataFrame, whole: bool) -> None:
        from heatlab.scenarios.report.study import draw

        draw(folder, manifest, table, figures and whole)

    hired = scheduling.hire(workers, scheduler)
    if figures:
        require("matplotlib", extra="figures", purpose="Writing figures as files")
    return scheduling.study(file, overrides, out, hired, progress, draw)


def bench(
    controllers: str | type | Sequence[str | type] | None = None,
    settings: Mapping[str, Any] | None = None,
    *,
    quick: bool = False,
    plants: str | Sequence[str] | None = None,
    winters: str | Sequence[str] | None = None,
    yardsticks: bool = True,
    data: str | Path | None = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Score controllers on the fixed suite and draw the report, as `heatlab bench` does.

    Parameters
    ----------
    controllers
        Built-in types, "file.py:Class" or classes. Each is also set against the first.
        The default is "mpc" and "mabrl".
    settings
        The controllers' settings, as in `{"controller.Mine.gain": 2}`.
    quick
        Whether to try it out on a few days of synthetic data.
    plants
        Their names, or "outside" or "tuning". The default is all that are installed.
    winters
        Such as "2023-24", or "tuning". The default is the five that nothing was tuned on.
    yardsticks
        Whether `informed` or `optimum` runs too, for the share.
    data
        The folder that `heatlab fetch benchmarks` filled.
    out
        Where results are kept and reused. The default is `runs/bench`, or `runs/bench-quick`.
    workers, scheduler, progress
        As in `study`.

    Returns
    -------
    pandas.DataFrame
        `results.csv`, with a row for each plant and controller; `attrs["path"]` is the folder.
        A case that fails raises nothing: see the columns `status` and `error`.

    Examples
    --------
    >>> import heatlab
    >>> table = heatlab.bench("thermostat", quick=True, plants="room", yardsticks=False)
    >>> table[["suite", "plant", "status", "synthetic"]].values.tolist()
    [[1, 'room', 'finished', True]]
    """
    from heatlab.scenarios.bench import running, suite
    from heatlab.scenarios.bench.cases import Selection
    from heatlab.scenarios.report.bench import write_bench_report
    from heatlab.scenarios.study.scheduler import hire
    from heatlab.twin.data.benchmark_data import data_folder

    def names(given: str | Sequence[str] | None) -> Sequence[str]:
        return given.replace(",", " ").split() if isinstance(given, str) else given or ()

    if quick and (winters or data):
        raise InputError("the quick form runs on synthetic data, so it takes no winters or data")
    form = suite.QUICK if quick else suite.FULL
    listed = in_plain_types(controllers) or ["mpc", "mabrl"]
    selection = Selection(
        controllers=listed if isinstance(listed, list) else [listed],
        settings=in_plain_types(settings or {}),
        form=form,
        plants=suite.chosen_plants(names(plants)),
        winters=suite.chosen_winters(names(winters)) or form.winters,
        data=Path(data).expanduser().absolute() if data else data_folder(),
        yardsticks=yardsticks,
    )
    place, hired = Path(out or "runs/bench" + "-quick" * quick), hire(workers, scheduler)
    table = running.bench(selection, place, hired, progress, write_bench_report).table
    table.attrs["path"] = str(place.expanduser().absolute())
    return table


def calibrate(
    log: str | Path | pd.DataFrame | Sequence[str | Path | pd.DataFrame],
    *,
    out: str | Path | None = None,
    **options: Any,
) -> Calibration:
    """Fit a twin to the log of a room or a home and test it, as `heatlab calibrate` does.

    Parameters
    ----------
    log
        A file, a DataFrame or a run folder; with `influxdb`, a query. A home's log may be a list
        of files or DataFrames, or a folder of files.
    out
        A new twin file. The default is the first free one of `twin.toml`, `twin-2.toml` and so on.
    **options
        The command's flags: `heat_w`, the heater's output while on [W]; `cop`, heat over electric
        power [-]; `mode`, "heating" or "cooling"; `weather`, a file or a DataFrame;
        `controller`, whose rows of a run to use; `kind`, "room" or "home"; `home`, what is known of
        one, as in `{"tank": {"litres": 300}}`; `influxdb`, as in `{"url": ...}`; and the keys
        that say how to read a file, such as `timezone` and `columns`.

    Examples
    --------
    The demo's synthetic room loses 110 W/K.

    >>> import heatlab
    >>> log = heatlab.run("demo", {"days": 2, "controllers": ["thermostat"]}, progress=False)
    >>> twin = heatlab.calibrate(log.path, out="room.toml")
    >>> twin.report.name, 80 < twin.fit["heat_loss_w_k"] < 140
    ('room.html', True)
    """
    from heatlab.scenarios.calibrate.calibration import Keywords
    from heatlab.twin.data.source import Context

    given = parse(Keywords, in_plain_types(options))
    logs = in_plain_types(log if isinstance(log, list | tuple) else [log])
    return calibrated(logs, out, given, Context(given), given.influxdb)


def calibrated(
    logs: Sequence[str | Path],
    out: str | Path | None,
    options: "Options",
    context: "Context",
    server: "InfluxDB | None",
) -> Calibration:
    """Do as `calibrate`, with options that the command line has checked."""
    from heatlab.scenarios.calibrate import calibration
    from heatlab.scenarios.report.calibration import summary, write_report

    done = calibration.calibrated(logs, out, options, context, server, write_report)
    found, paths = done.findings, [f"Twin: {done.twin}", f"Report: {done.report}"]
    text = "\n".join([*summary(found), "", *paths, "", *done.advice])
    room, home = (found.table, {}) if found.kind == "room" else ({}, found.table)
    files = done.twin, done.report, done.replay
    return Calibration(*files, room, home, found.fit_table(), text, found)


def figures(directory: str | Path) -> "dict[str, Figure]":
    """Return the charts of a report by name, as matplotlib figures to restyle or save.

    A chart of synthetic data says so in its corner. This needs the extra ``figures``.

    Parameters
    ----------
    directory
        The folder of a run, a what-if, a live lab or a study.

    Examples
    --------
    >>> import heatlab
    >>> result = heatlab.run("demo", {"days": 0.25, "controllers": ["thermostat"]}, progress=False)
    >>> figure = heatlab.figures(result.path)["cumulative-cost"]
    >>> figure.set_size_inches(5, 3)
    >>> figure.savefig("cost.pdf")
    """
    from heatlab.scenarios.study.folder import StudyFolder

    path = Path(directory).expanduser()
    if (folder := StudyFolder(path)).manifest_path.is_file():
        from heatlab.scenarios.report import study

        return _figures(*study.charted(folder))
    from heatlab.scenarios.report import run

    return _figures(*run.charted(open_results(path)))


def _figures(sections: "list[Section]", synthetic: str) -> "dict[str, Figure]":
    require("matplotlib", extra="figures", purpose="Drawing charts as figures")
    from heatlab.scenarios.report.vector_files import figures_of

    return dict(figures_of(sections, synthetic))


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


def lab_savings(folder: RunFolder) -> "Saved":
    """Return the sentences of a lab's report on what it saved, for its status page."""
    from heatlab.scenarios.report.lab import headlines
    from heatlab.scenarios.run.result import RunView

    return headlines(RunView.read(folder))


def _opened(directory: str | Path, classes: Sequence[type]) -> RunFolder:
    """Return the folder of a run that is to go on, and take the classes that it lacks."""
    folder = RunFolder.open(Path(directory).expanduser())
    if not isinstance(classes, Sequence) or not all(isinstance(each, type) for each in classes):
        raise InputError("classes: should be a list of classes, such as [MyController]")
    if classes:
        from heatlab.scenarios.run.folder import check_classes

        check_classes(stored_scenario(folder), classes)
    return folder


def _draw(folder: RunFolder) -> Path:
    return Run(folder.path).report()
