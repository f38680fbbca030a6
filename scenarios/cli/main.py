"""The `heatlab` command: its sub-commands, and how failures end."""

import io
import signal
import sys
from typing import Annotated

import typer

import heatlab
from heatlab.scenarios.cli.calibrate import calibrate
from heatlab.scenarios.cli.check_controller import check_controller
from heatlab.scenarios.cli.fetch import fetch
from heatlab.scenarios.cli.inspect import inspect
from heatlab.scenarios.cli.live import live, switch
from heatlab.scenarios.cli.report import report
from heatlab.scenarios.cli.run import init, resume, run
from heatlab.scenarios.cli.send import send
from heatlab.scenarios.cli.study import study
from heatlab.scenarios.cli.whatif import whatif
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.redaction import scrubbed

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
app.command()(calibrate)
app.command()(whatif)
app.command()(live)
app.command()(switch)
app.command()(send)
app.command()(check_controller)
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
