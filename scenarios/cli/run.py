"""`heatlab run`, `resume` and `init`."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.twin.errors import HeatlabError

if TYPE_CHECKING:
    from heatlab.scenarios.runs.result import Run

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
        str, typer.Argument(help="A TOML file, or a bundled scenario: demo, paper or starter.")
    ] = "demo",
    changes: Changes = None,
    out: Out = None,
) -> None:
    """Run a scenario; with no argument, the demo."""
    from heatlab.scenarios.runs import running
    from heatlab.scenarios.schema.overrides import from_flags

    show(lambda: running.run(scenario, from_flags(changes or []), out=out))


def resume(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a stopped run.")],
    out: Out = None,
) -> None:
    """Finish a stopped run, in a new folder."""
    from heatlab.scenarios import resuming

    show(lambda: resuming.resume(directory, out=out))


def init(
    directory: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write it.")] = Path(),
) -> None:
    """Write a commented scenario to edit."""
    from heatlab.scenarios.schema import template

    path = template.init(directory)
    print(f"Wrote {path}. Edit it, then: heatlab run {shlex.quote(str(path))}")


def show(work: Callable[[], "Run"]) -> None:
    """Make a run, and print its outcome or how to finish it."""
    from heatlab.scenarios.cli.outcome import outcome
    from heatlab.scenarios.report.run import RunView
    from heatlab.scenarios.runs.running import Interrupted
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
