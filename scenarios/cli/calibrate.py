"""`heatlab calibrate`: fit a twin to a room's log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from heatlab.scenarios.cli.hint_options import Bucket, Org, option, parse_flags, with_hints
from heatlab.twin.errors import InputError

if TYPE_CHECKING:
    from heatlab.twin.data.context import Context


@with_hints()
def calibrate(
    log: Annotated[
        str, typer.Argument(metavar="LOG", help="A log, a run folder, or with --url a query.")
    ],
    out: Annotated[Path | None, option("FILE", "A new twin file. [default: twin.toml]")] = None,
    heat_w: Annotated[float | None, option("WATTS", "The heater's output while on.")] = None,
    cop: Annotated[
        float | None, option("RATIO", "Heat over electric power; 1 for a resistance heater.")
    ] = None,
    mode: Annotated[
        str | None, option("MODE", "heating or cooling. By default the log tells.", "--mode")
    ] = None,
    weather: Annotated[Path | None, option("FILE", "The weather, if the log lacks it.")] = None,
    controller: Annotated[str | None, option("NAME", "Whose rows of a run to use.")] = None,
    url: Annotated[
        str | None, option("ADDRESS", "InfluxDB. Its token is read from INFLUXDB_TOKEN.")
    ] = None,
    bucket: Bucket = None,
    org: Org = None,
    *,
    context: "Context",
) -> None:
    """Fit a twin to a room's log, and test its predictions."""
    from heatlab.scenarios.calibration.calibrating import calibrated
    from heatlab.scenarios.calibration.measurements import Options
    from heatlab.twin.records.influx_settings import InfluxDB

    known = {"heat_w": heat_w, "cop": cop, "mode": mode, "weather": weather}
    options = parse_flags(Options, known | {"controller": controller})
    server = None
    if url is not None:
        server = parse_flags(InfluxDB, {"url": url, "bucket": bucket, "org": org})
    elif bucket or org or log.lower().startswith(("select ", "from(")):
        raise InputError("--url: a query needs the address of InfluxDB")
    print(calibrated(log, out, options, context, server))
