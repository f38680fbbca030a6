"""The commands that try a user's own controller, plant or device."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.scenarios.cli.run import Changes, option
from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.log import scrubbed

if TYPE_CHECKING:
    from heatlab.scenarios.check.findings import Finding


def check_controller(
    controller: Annotated[str, typer.Argument(metavar="FILE.py:CLASS", help="The controller.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One of its settings.")
    ] = None,
    scenario: Annotated[
        str | None,
        option("FILE", "Where to try it. By default a room, a home or a fleet that it suits."),
    ] = None,
) -> None:
    """Try a controller of your own, and say what is wrong."""
    from heatlab.scenarios.check import controller as checker
    from heatlab.scenarios.schema.files import from_flags
    from heatlab.twin.core.user_code import beside, is_custom

    kind = beside(Path(), controller) if is_custom(controller) else controller
    _show("controller", checker.check_controller(kind, from_flags(settings or []), scenario))


def check_plant(
    plant: Annotated[
        str,
        typer.Argument(
            metavar="FILE.py:CLASS|SCENARIO", help="The plant, or a scenario that names it."
        ),
    ],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A setting of the class, or a scenario's key."
        ),
    ] = None,
) -> None:
    """Try a plant of your own, and say what is wrong."""
    from heatlab.scenarios.check import plant as checker
    from heatlab.scenarios.schema.files import from_flags

    _show("plant", checker.check_plant(plant, from_flags(settings or [])))


def check_simulator(
    scenario: Annotated[str, typer.Argument(help="A scenario with [simulator.NAME] tables.")],
    changes: Changes = None,
) -> None:
    """Try a scenario's extra mosaik simulators."""
    from heatlab.scenarios.check import simulator as checker
    from heatlab.scenarios.schema.files import from_flags

    _show("simulator", checker.check_simulators(scenario, from_flags(changes or [])))


def check_device(
    scenario: Annotated[str, typer.Argument(help="A lab with a link of your own class.")],
    changes: Changes = None,
    try_heaters: Annotated[
        bool,
        typer.Option(
            "--try-heaters", help="Also close each relay briefly, and time its fail-safes."
        ),
    ] = False,
    seconds: Annotated[
        int, typer.Option(min=1, max=300, metavar="N", help="The fail-safes' time in that trial.")
    ] = 5,
) -> None:
    """Try a device of your own, and say what is wrong."""
    from heatlab.scenarios.check import device as checker
    from heatlab.scenarios.schema.files import from_flags

    keys = from_flags(changes or [])
    _show("device", checker.check_device(scenario, keys, try_heaters, seconds))
    if not try_heaters:
        print("No command was sent. With --try-heaters, commands and fail-safes are tried too.")


def _show(subject: str, findings: Iterable["Finding"]) -> None:
    faults = 0
    for finding in findings:
        print(f"{'FAILED' if finding.fault else 'ok':6}  {finding.check}", flush=True)
        if finding.fault:
            print(f"        {scrubbed(finding.fault)}")
            faults += 1
    if faults:
        raise HeatlabError(f"the {subject} failed {faults} check{'s' * (faults > 1)}")
