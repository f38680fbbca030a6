"""`heatlab inspect`: say how a data file is read."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.scenarios.cli.hint_options import option, with_hints

if TYPE_CHECKING:
    from heatlab.twin.data.context import Context


@with_hints()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices, weather or a room's log.")],
    csv: Annotated[Path | None, option("OUT", "Write the clean form to this new file.")] = None,
    *,
    context: "Context",
    keep_gaps: Annotated[
        bool,
        typer.Option("--keep-gaps", help="Leave longer gaps empty, in place of refusing them."),
    ] = False,
) -> None:
    """Say how a data file is read, and write it in clean form."""
    from heatlab.twin.data.inspection import inspect_file

    print(inspect_file(file, context, csv, keep_gaps=keep_gaps))
