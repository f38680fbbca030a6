"""The `heatlab` command: its sub-commands, and how failures end."""

import io
import signal
import sys
from typing import Annotated

import typer

import heatlab
from heatlab.scenarios.cli.bench import bench
from heatlab.scenarios.cli.check import check_controller, check_device, check_plant, check_simulator
from heatlab.scenarios.cli.data import calibrate, fetch, inspect
from heatlab.scenarios.cli.live import live, switch
from heatlab.scenarios.cli.run import (
    init,
    report,
    resume,
    run,
    send,
    study,
    whatif,
)
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed

app = typer.Typer(
    help="Co-simulate heating that learns to follow electricity prices.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(init)
app.command()(resume)
app.command()(report)
app.command()(study)
app.command()(bench)
app.command()(calibrate)
app.command()(whatif)
app.command()(live)
app.command()(switch)
app.command()(send)
app.command()(check_controller)
app.command()(check_plant)
app.command()(check_simulator)
app.command()(check_device)
app.command()(inspect)
app.add_typer(fetch, name="fetch")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"heatlab {heatlab.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run a command. Exit with 0 when done, 2 on bad input and 1 on any other failure."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # an ASCII console must not end a finished run
    try:
        app(prog_name="heatlab")
    except SystemExit as ending:
        if ending.code == 128 + signal.SIGINT:  # how typer ends, in silence, after Ctrl-C
            sys.exit("error: stopped")
        raise
    except (HeatlabError, OSError) as error:
        print(f"error: {scrubbed(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
