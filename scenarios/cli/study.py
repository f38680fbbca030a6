"""`heatlab study`: sweeps and seeds, on this machine or a cluster."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.twin.core.errors import HeatlabError, InputError

if TYPE_CHECKING:
    import pandas as pd

    from heatlab.scenarios.study.results import Results

_MOST_CAUSES = 10


def study(
    file: Annotated[
        str,
        typer.Argument(
            metavar="FILE",
            help="A TOML file, or a bundled study: band, forecast, mass, tariff or paper.",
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
    from heatlab.scenarios.report.study.provenance import case_command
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
        print(_outcome(results))
    print(f"Table: {folder.results_path}\nReport: {folder.report_path}")
    if figures:
        print(f"Figures: {folder.figures}")
    print(f"Open a case with: {case_command(results)}", flush=True)
    _raise_failures(results)


def _outcome(results: "Results") -> str:
    from heatlab.scenarios.report.study.effects import effects
    from heatlab.scenarios.report.study.page import opening

    blocks, said = [[results.manifest.title]], set[str]()
    for section in (part.section for part in opening(results)):
        assert section.table is not None
        blocks += [[p for p in section.paragraphs if p not in said], _lines(section.table)]
        said.update(section.paragraphs)
    blocks.append([p for part in effects(results) for p in part.section.paragraphs[:-1]])
    if results.table["synthetic"].any():
        blocks[-1].append("SYNTHETIC DATA: generated, not measured.")
    text = "\n\n".join("\n".join(block) for block in blocks if block)
    return text.replace("\N{NO-BREAK SPACE}", " ")


def _lines(table: "pd.DataFrame") -> list[str]:
    """Lay out figures in columns, and a table of names and texts as a list."""
    from heatlab.scenarios.words import in_columns

    rows = list(table.itertuples(index=False))
    if len(table.columns) == 2:
        width = max(len(name) for name, _ in rows) + 2
        indent = "\n" + " " * width
        return [f"{name}:".ljust(width) + text.replace("\n", indent) for name, text in rows]
    parts = (str(heading).replace(",", "").partition("\n") for heading in table)
    headings = [(name.lower(), unit) for name, _, unit in parts]
    return in_columns([*zip(*headings, strict=True), *rows])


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
