"""The commands that make, finish, fork, sweep, draw and send runs."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.scenarios.cli.data import option
from heatlab.twin.core.errors import HeatlabError, InputError

if TYPE_CHECKING:
    from heatlab.scenarios.api import Run
    from heatlab.scenarios.study.results import Results

_MOST_CAUSES = 10


Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in comfort.high_c=22."),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A new or empty folder. The default is one under runs/."),
]


def run(
    scenario: Annotated[
        str,
        typer.Argument(help="A TOML file, or a bundled one: demo, home, street, paper or starter."),
    ] = "demo",
    changes: Changes = None,
    out: Out = None,
) -> None:
    """Run a scenario; with no argument, the demo."""
    from heatlab.scenarios import api
    from heatlab.scenarios.schema.files import from_flags

    _show(lambda: api.run(scenario, from_flags(changes or []), out=out))


def resume(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a stopped run.")],
    out: Out = None,
) -> None:
    """Finish a stopped run, in a new folder."""
    from heatlab.scenarios import api

    _show(lambda: api.resume(directory, out=out))


def init(
    directory: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
    home: Annotated[
        bool, typer.Option("--home", help="A whole home with a heat pump, in place of one room.")
    ] = False,
    url: Annotated[
        str | None,
        typer.Option(
            "--home-assistant",
            metavar="URL",
            help="With --home, bind its entities. The token comes from HOME_ASSISTANT_TOKEN.",
        ),
    ] = None,
    bind: Annotated[
        list[str] | None, option("TABLE=ENTITY", "Choose an entity, or none. May be repeated.")
    ] = None,
    only_list: Annotated[
        bool, typer.Option("--list", help="Only list the entities that fit each table.")
    ] = False,
) -> None:
    """Write a commented scenario to edit."""
    from heatlab.scenarios.schema import files

    if url is not None and home:
        from heatlab.scenarios.live.starter import Starter

        starter = Starter(url)
        if not only_list:
            files.check_new(directory / "scenario.toml")  # before the questions
            given = dict(each.partition("=")[::2] for each in bind or [])
            starter.choose(given, _ask if sys.stdin.isatty() else None)
        print(starter.listing() if only_list else starter.write(directory))
        return
    if url is not None or bind or only_list:
        raise InputError("to bind entities, give both --home and --home-assistant URL")
    path = files.init(directory, home=home)
    print(f"Wrote {path}. Edit it, then: heatlab run {shlex.quote(str(path))}")


def _ask(question: str, most: int, default: int) -> int:
    print(question)
    while not 0 <= (answer := typer.prompt("Which", default, type=int)) <= most:
        print(f"Give a number from 0 to {most}.")
    return answer


def _show(work: Callable[[], "Run"]) -> None:
    """Make a run, and print its outcome or how to finish it."""
    from heatlab.scenarios.report.terminal import outcome
    from heatlab.scenarios.run.result import RunView
    from heatlab.scenarios.run.simulation import Interrupted
    from heatlab.twin.records.folder import RunFolder

    try:
        result = work()
    except Interrupted as stop:
        raise HeatlabError(
            f"stopped. The steps so far are in {stop.path}\n"
            f"Finish the run with: heatlab resume {shlex.quote(str(stop.path))}"
        ) from None
    view = RunView.read(RunFolder(result.path))
    print(outcome(view.summary, view))
    print(f"Report: {result.path / 'report.html'}")


def report(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A run, lab or study.")],
    home: Annotated[
        int | None, typer.Option(metavar="N", help="Draw the report of one of a fleet's homes.")
    ] = None,
) -> None:
    """Draw the report of a run, lab or study, finished or not."""
    from heatlab.scenarios.study.folder import StudyFolder

    if (study := StudyFolder(directory)).manifest_path.is_file():
        if home is not None:
            raise InputError("--home: a study keeps no home's steps; run one of its cases")
        from heatlab.scenarios.report.study import write_study_report

        print(write_study_report(study))
        return
    from heatlab.scenarios.report.run import write_report
    from heatlab.twin.records.folder import open_results

    print(write_report(open_results(directory), home))


def send(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The run folder.")],
    url: Annotated[str | None, option("ADDRESS", "In place of influxdb.url.")] = None,
    org: Annotated[str | None, option("NAME", "In place of influxdb.org.")] = None,
    bucket: Annotated[str | None, option("NAME", "In place of influxdb.bucket.")] = None,
    homes: Annotated[bool, typer.Option("--homes", help="Also a fleet's single homes.")] = False,
) -> None:
    """Send a run's steps to InfluxDB, without duplicates."""
    from heatlab.scenarios.schema.files import stored_scenario
    from heatlab.twin.core.settings import parse
    from heatlab.twin.records import influx
    from heatlab.twin.records.folder import RunFolder
    from heatlab.twin.records.influx_settings import InfluxDB

    folder = RunFolder.open(directory)
    stored = stored_scenario(folder).influxdb
    if stored is None and url is None:
        raise InputError(
            f"{folder.scenario_path} has no [influxdb] table; name a server with --url"
        )
    options = {"url": url, "org": org, "bucket": bucket, "homes": homes or None}
    values = stored.model_dump() if stored else {}
    values |= {key: value for key, value in options.items() if value is not None}
    rows = influx.send(folder, parse(InfluxDB, values, table="influxdb"))
    print(f"InfluxDB has all {rows:,} rows of {directory}.")


def whatif(
    directory: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a run or a live lab.")
    ],
    at: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="When to fork: a time like 2024-12-20T18:00, local unless it has an offset, "
            "or now for the last recorded step. The default is the first step.",
        ),
    ] = None,
    changes: Changes = None,
    out: Out = None,
) -> None:
    """Fork a run or a live lab with changes, and compare."""
    from heatlab.scenarios import api
    from heatlab.scenarios.schema.files import from_flags

    _show(lambda: api.whatif(directory, from_flags(changes or []), at=at, out=out))


def study(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A TOML file, or a bundled study: upgrades, band, forecast, mass, tariff, paper.",
        ),
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change a key in every case. A list replaces a key's values in the grid.",
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes to use. The default is one a core.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="Use a Dask cluster, as in tcp://HOST:8786."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="A new or empty folder, or this study's, to go on. The default is under runs/.",
        ),
    ] = None,
    figures: Annotated[
        bool, typer.Option("--figures", help="Also write the report's figures as PDF and SVG.")
    ] = False,
) -> None:
    """Sweep the keys and seeds of a scenario, and compare."""
    from heatlab.scenarios import api
    from heatlab.scenarios.report.study import case_command, outcome
    from heatlab.scenarios.schema.files import from_flags
    from heatlab.scenarios.study.folder import StudyFolder
    from heatlab.scenarios.study.results import Results

    overrides = from_flags(changes or [])
    try:
        table = api.study(
            file, overrides, out=out, workers=workers, scheduler=scheduler, figures=figures
        )
    except KeyboardInterrupt as stop:
        raise HeatlabError(str(stop) or "stopped") from None
    folder = StudyFolder(Path(table.attrs["path"]))
    results = Results.of(folder, folder.manifest(), table)
    if results.conditions:
        print(outcome(results))
    print(f"Table: {folder.results_path}\nReport: {folder.report_path}")
    if figures:
        print(f"Figures: {folder.figures}")
    print(f"Open a case with: {case_command(results)}", flush=True)
    _raise_failures(results)


def _raise_failures(results: "Results") -> None:
    from heatlab.scenarios.study.folder import FAILED

    cases, table = results.manifest.cases, results.table
    numbers = set(table["case"][table["status"] == FAILED])
    if not numbers:
        return
    by_cause: dict[str, list[str]] = {}
    all_bad_input = not results.conditions
    for case in cases:
        if case.number in numbers and (failure := results.folder.failure(case)):
            by_cause.setdefault(failure["error"], []).append(str(case))
            all_bad_input &= failure["bad_input"]
    lines = [f"{len(numbers):,} of {len(cases):,} cases failed; starting again tries them anew"]
    for cause, (first, *others) in list(by_cause.items())[:_MOST_CAUSES]:
        lines.append(first + f" and {len(others):,} more" * bool(others) + f": {cause}")
    lines += ["results.csv has the other causes"] * (len(by_cause) > _MOST_CAUSES)
    raise (InputError if all_bad_input else HeatlabError)("\n".join(lines))
