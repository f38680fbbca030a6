"""`heatlab live` and `switch`."""

import signal
import threading
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from heatlab.scenarios.cli.run import Changes
from heatlab.twin.core.errors import InputError


def live(
    scenario: Annotated[
        str,
        typer.Argument(help="A TOML file with a [live] table, or rehearsal, or home-rehearsal."),
    ],
    changes: Changes = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A new folder, or the lab's own. The default is runs/NAME-live."
        ),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only read every device and source, and show them.")
    ] = False,
    try_heaters: Annotated[
        bool,
        typer.Option("--try-heaters", help="With --check, also try each heater, or each control."),
    ] = False,
    watchdog: Annotated[
        Path | None,
        typer.Option(
            "--write-watchdog",
            metavar="FILE",
            help="Only write the watchdog that the devices need in Home Assistant.",
        ),
    ] = None,
) -> None:
    """Run a controller on real or emulated devices. The same command goes on after a stop."""
    from heatlab.twin.live.operator import exit_on_signals

    exiting = threading.Event()
    # The imports take seconds, and a heater that a killed lab left on waits for this start.
    with nullcontext() if check else exit_on_signals(exiting):
        from heatlab.scenarios.api import run_lab
        from heatlab.scenarios.live import lab  # noqa: F401
        from heatlab.scenarios.live.check import check_lab
        from heatlab.scenarios.live.folder import lab_folder
        from heatlab.scenarios.live.switch import after_a_failed_start
        from heatlab.scenarios.report.terminal import outcome
        from heatlab.scenarios.schema.files import from_flags

    if try_heaters and not check:
        raise InputError("--try-heaters goes with --check")
    if watchdog is not None:
        from heatlab.scenarios.live.check import write_watchdog

        if check:
            raise InputError("--write-watchdog goes without --check")
        print(write_watchdog(scenario, from_flags(changes or []), watchdog.expanduser()))
        return
    if check:
        if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            # A terminal that is closed must not leave the heater that is being tried running.
            signal.signal(signal.SIGHUP, signal.default_int_handler)
        check_lab(scenario, from_flags(changes or []), try_heaters, typer.echo)
        return
    try:
        keys = from_flags(changes or [])
    except InputError:
        with exit_on_signals(exiting):
            after_a_failed_start(lab_folder(scenario, out))
        raise
    result = run_lab(scenario, keys, out, exiting=exiting)
    print(outcome(result.summary()))
    print(f"Report: {result.path / 'report.html'}")


def switch(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a lab.")],
    mode: Annotated[str, typer.Argument(help="stop, shadow or control.")],
) -> None:
    """Switch a lab to stop, shadow or control."""
    from heatlab.scenarios.live.switch import switch_lab

    print(switch_lab(directory.expanduser(), mode))
