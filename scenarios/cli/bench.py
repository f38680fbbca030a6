"""The command that scores controllers on the fixed suite."""

from pathlib import Path
from typing import Annotated

import typer

from heatlab.scenarios.cli.data import option
from heatlab.twin.core.errors import HeatlabError


def bench(
    controllers: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONTROLLER]...",
            help="Built-in types, or FILE.py:CLASS. Each is also set against the first. "
            "The default is mpc mabrl.",
            show_default=False,
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting, as in controller.Mine.gain=2."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Try it out: a few days of synthetic data.")
    ] = False,
    plants: Annotated[
        str | None,
        option("A,B", "Plants, or the group outside or tuning. By default all that are installed."),
    ] = None,
    winters: Annotated[
        str | None,
        option("A,B", "Winters such as 2023-24, or tuning. By default the five others."),
    ] = None,
    yardsticks: Annotated[
        bool, typer.Option(help="Whether informed or optimum runs too, for the share.")
    ] = True,
    data: Annotated[
        Path | None, option("DIR", "The folder that heatlab fetch benchmarks filled.")
    ] = None,
    workers: Annotated[
        int | None, option("N", "Processes to use. The default is one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, option("ADDRESS", "Use a Dask cluster, as in tcp://HOST:8786.")
    ] = None,
    out: Annotated[
        Path | None, option("DIR", "Where results are kept and reused. The default is runs/bench.")
    ] = None,
) -> None:
    """Score controllers on a fixed suite of plants."""
    from heatlab.scenarios import api
    from heatlab.scenarios.bench.table import Scores
    from heatlab.scenarios.report.bench import outcome
    from heatlab.scenarios.schema.files import from_flags
    from heatlab.scenarios.study.folder import FAILED, StudyFolder

    try:
        table = api.bench(
            controllers or None,
            from_flags(settings or []),
            quick=quick,
            plants=plants,
            winters=winters,
            yardsticks=yardsticks,
            data=data,
            out=out,
            workers=workers,
            scheduler=scheduler,
        )
    except KeyboardInterrupt as stop:
        raise HeatlabError(str(stop) or "stopped") from None
    folder = StudyFolder(Path(table.attrs["path"]))
    print(outcome(Scores.of(folder, folder.manifest())))
    print(f"Table: {folder.results_path}, and results.md\nReport: {folder.report_path}", flush=True)
    if failed := list(table["controller"][table["status"] == FAILED].unique()):
        raise HeatlabError(f"{', '.join(failed)} failed; starting again tries those cases anew")
