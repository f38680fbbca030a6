"""`heatlab send`: bring InfluxDB up to date with a run folder."""

from pathlib import Path
from typing import Annotated

import typer

from heatlab.scenarios.cli.hint_options import option
from heatlab.twin.errors import InputError


def send(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="The run folder.")],
    url: Annotated[str | None, option("ADDRESS", "In place of influxdb.url.")] = None,
    org: Annotated[str | None, option("NAME", "In place of influxdb.org.")] = None,
    bucket: Annotated[str | None, option("NAME", "In place of influxdb.bucket.")] = None,
) -> None:
    """Send a run's steps to InfluxDB, without duplicates."""
    from heatlab.scenarios.schema.loading import stored_scenario
    from heatlab.twin.records import influx
    from heatlab.twin.records.folder import RunFolder
    from heatlab.twin.records.influx_settings import InfluxDB
    from heatlab.twin.settings import parse

    folder = RunFolder.open(directory)
    stored = stored_scenario(folder).influxdb
    if stored is None and url is None:
        raise InputError(
            f"{folder.scenario_path} has no [influxdb] table; name a server with --url"
        )
    options = {"url": url, "org": org, "bucket": bucket}
    values = stored.model_dump() if stored else {}
    values |= {key: value for key, value in options.items() if value is not None}
    rows = influx.send(folder, parse(InfluxDB, values, table="influxdb"))
    print(f"InfluxDB has all {rows:,} rows of {directory}.")
