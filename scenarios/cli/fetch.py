"""`heatlab fetch`: download prices, weather or a room's log."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from heatlab.scenarios.cli.hint_options import Bucket, Org, option, parse_flags, with_hints
from heatlab.twin.log import say

if TYPE_CHECKING:
    from heatlab.twin.data.context import Context

fetch = typer.Typer(
    help="Download prices, weather or a room's log, in clean form.",
    no_args_is_help=True,
    rich_markup_mode=None,
)

_FIRST_DAY = "The first day in UTC, or a time with its zone."
_LAST_DAY = "The last day in UTC, or the time at which to stop."
Start = Annotated[str, typer.Option(metavar="DATE", help=_FIRST_DAY)]
End = Annotated[str, typer.Option(metavar="DATE", help=_LAST_DAY)]
Zone = Annotated[str, typer.Option(metavar="ZONE", help="The market, such as BE, NL or DE-LU.")]
Latitude = Annotated[float, typer.Option(metavar="DEGREES", help="Degrees north.")]
Longitude = Annotated[float, typer.Option(metavar="DEGREES", help="Degrees east.")]
Out = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A new file. By default, named by the request.")
]
Refresh = Annotated[bool, typer.Option("--refresh", help="Ask again for what is in the cache.")]


@fetch.command()
def elia_imbalance(start: Start, end: End, out: Out = None, refresh: Refresh = False) -> None:
    """Belgian imbalance prices by the quarter-hour."""
    _download("elia-imbalance", start, end, out, refresh)


@fetch.command()
def energy_charts(
    bidding_zone: Zone, start: Start, end: End, out: Out = None, refresh: Refresh = False
) -> None:
    """Day-ahead prices, without a key."""
    _download("energy-charts", start, end, out, refresh, bidding_zone=bidding_zone)


@fetch.command()
def entsoe(
    bidding_zone: Zone, start: Start, end: End, out: Out = None, refresh: Refresh = False
) -> None:
    """Day-ahead prices, with a token in ENTSOE_TOKEN."""
    _download("entsoe", start, end, out, refresh, bidding_zone=bidding_zone)


@fetch.command()
def open_meteo(
    latitude: Latitude,
    longitude: Longitude,
    start: Start,
    end: End,
    out: Out = None,
    refresh: Refresh = False,
) -> None:
    """The weather as it was."""
    _download("open-meteo", start, end, out, refresh, latitude=latitude, longitude=longitude)


@fetch.command()
def open_meteo_forecast(
    latitude: Latitude,
    longitude: Longitude,
    start: Annotated[str | None, typer.Option(metavar="DATE", help=_FIRST_DAY)] = None,
    end: Annotated[str | None, typer.Option(metavar="DATE", help=_LAST_DAY)] = None,
    out: Out = None,
    refresh: Refresh = False,
) -> None:
    """The latest forecast, by default for seven days."""
    place = {"latitude": latitude, "longitude": longitude}
    _download("open-meteo-forecast", start, end, out, refresh, **place)


@fetch.command()
def open_meteo_past_forecasts(
    latitude: Latitude,
    longitude: Longitude,
    start: Start,
    end: End,
    out: Out = None,
    refresh: Refresh = False,
) -> None:
    """Forecasts as they were known, by issue time."""
    place = {"latitude": latitude, "longitude": longitude}
    _download("open-meteo-past-forecasts", start, end, out, refresh, **place)


@fetch.command()
@with_hints("column", "unit", "label", "max_gap_minutes", "keep_suspect")
def influxdb(
    query: Annotated[str, typer.Argument(metavar="QUERY", help="An InfluxQL SELECT, or Flux.")],
    url: Annotated[str, option("ADDRESS", "The server. Its token is read from INFLUXDB_TOKEN.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new file.")],
    bucket: Bucket = None,
    org: Org = None,
    *,
    context: "Context",
) -> None:
    """A room's log, by a query to InfluxDB."""
    from heatlab.twin.data.fetching import query_file
    from heatlab.twin.records.influx_settings import InfluxDB

    server = parse_flags(InfluxDB, {"url": url, "bucket": bucket, "org": org})
    print(query_file(server, query, context, say, out))


@fetch.command()
def benchmarks(
    parts: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[PART]...",
            help="Winters such as 2024-25, imbalance, or rooms. By default, all.",
            show_default=False,
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The data's folder.")] = Path("data"),
    refresh: Refresh = False,
) -> None:
    """The public data behind the published results."""
    from heatlab.twin.data.benchmark_data import fetch_all
    from heatlab.twin.data.context import Context
    from heatlab.twin.data.services.session import Session
    from heatlab.twin.data.source import Hints

    for line in fetch_all(parts or [], out, Session(Context(Hints()), say, refresh)):
        print(line, flush=True)


def _download(
    service: str, start: str | None, end: str | None, out: Path | None, refresh: bool, **place: Any
) -> None:
    from heatlab.twin.data.context import Context
    from heatlab.twin.data.fetching import fetch_file, span_of
    from heatlab.twin.data.services.session import Question, Session
    from heatlab.twin.data.source import Hints, PriceSource, WeatherSource

    parse_flags(WeatherSource if "latitude" in place else PriceSource, place)
    session = Session(Context(Hints()), say, refresh)
    print(fetch_file(service, Question(*span_of(start, end), **place), session, out))
