"""`heatlab check-controller`."""

from typing import Annotated

import typer

from heatlab.twin.errors import HeatlabError


def check_controller(
    controller: Annotated[str, typer.Argument(metavar="FILE.py:CLASS", help="The controller.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One of its settings.")
    ] = None,
) -> None:
    """Try a controller of your own, and say what is wrong."""
    from heatlab.controllers.custom.loading import file_and_class, is_custom
    from heatlab.scenarios.runs import checking
    from heatlab.scenarios.schema.overrides import from_flags

    if is_custom(controller):
        path, name = file_and_class(controller)
        controller = f"{path.absolute()}:{name}"
    faults = 0
    for finding in checking.check_controller(controller, from_flags(settings or [])):
        print(f"{'FAILED' if finding.fault else 'ok':6}  {finding.check}", flush=True)
        if finding.fault:
            print(f"        {finding.fault}")
            faults += 1
    if faults:
        raise HeatlabError(f"the controller failed {faults} check{'s' * (faults > 1)}")
