"""The commands that read data: `inspect`, `fetch` and `calibrate`."""

import re
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, get_args

import typer

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import say

if TYPE_CHECKING:
    from heatlab.twin.core.settings import SettingsT
    from heatlab.twin.data.source import Context

_Command = Callable[..., None]


def option(metavar: str, text: str, *names: str) -> Any:
    """Return a flag whose default, if it has one, is a key's and is told in `text`."""
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


Bucket = Annotated[str | None, option("NAME", "The database of InfluxQL. [default: heatlab]")]
Org = Annotated[str | None, option("NAME", "The organisation, for Flux on 2.x.")]

_HINTS: dict[str, Any] = {
    "timezone": Annotated[
        str | None, option("ZONE", "The zone of times without one: Europe/Brussels, UTC, UTC+1.")
    ],
    "date_order": Annotated[str | None, option("ORDER", "day-first, month-first or year-first.")],
    "decimal": Annotated[str | None, option("MARK", "The decimal mark: point or comma.")],
    "sheet": Annotated[str | None, option("NAME", "The sheet of an Excel workbook.")],
    "column": Annotated[
        list[str] | None,
        option("QUANTITY=NAME", "A quantity's column, as in indoor_c=living; none leaves it out."),
    ],
    "unit": Annotated[
        list[str] | None, option("QUANTITY=UNIT", "A quantity's unit, as in price_eur_mwh=ct/kWh.")
    ],
    "label": Annotated[
        str | None, option("SIDE", "The side of its interval that a time is: start, end.")
    ],
    "elapsed_from": Annotated[
        str | None, option("TIME", "The start of a log that counts elapsed time.")
    ],
    "max_gap_minutes": Annotated[
        float | None,
        option("MINUTES", "Fill gaps up to this long with the last value. [default: 180]"),
    ],
    "keep_suspect": Annotated[
        bool | None,
        option("", "Keep what looks like a dead sensor or like unknown prices.", "--keep-suspect"),
    ],
}


def _with_hints(*only: str) -> Callable[[_Command], _Command]:
    """Show a command's keyword `context` as the flags that make it: all, or `only` these."""
    hints = {name: _HINTS[name] for name in only or _HINTS}
    flags = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
        for name, annotation in hints.items()
    ]

    def decorate(command: _Command) -> _Command:
        def hinted(**arguments: Any) -> None:
            context = _context_of({name: arguments.pop(name) for name in hints})
            command(**arguments, context=context)

        parameters = [
            shown
            for own in signature(command).parameters.values()
            for shown in (flags if own.name == "context" else [own])
        ]
        # These are what typer reads.
        hinted.__name__, hinted.__doc__ = command.__name__, command.__doc__
        hinted.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        hinted.__annotations__ = {each.name: each.annotation for each in parameters}
        return hinted

    return decorate


def _parse_flags(model: "type[SettingsT]", flags: dict[str, Any]) -> "SettingsT":
    """Check flags as the keys that they stand for, and word each fault as the flag's."""
    from heatlab.twin.core.settings import parse

    try:
        return parse(model, {key: value for key, value in flags.items() if value is not None})
    except InputError as error:
        as_flags = re.sub(r"(?m)^\w+(?=:)", lambda key: f"--{key[0].replace('_', '-')}", str(error))
        raise InputError(as_flags) from None


def _context_of(flags: dict[str, Any]) -> "Context":
    from heatlab.twin.data.source import Context, Hints

    pairs = {f"{name}s": _pairs(f"--{name}", flags.pop(name, None)) for name in ("column", "unit")}
    return Context(_parse_flags(Hints, flags | pairs))


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    from heatlab.twin.data.source import ColumnName

    pairs = {}
    for text in texts or []:
        quantity, _, value = text.partition("=")
        if quantity.strip() not in get_args(ColumnName) or not value.strip():
            raise InputError(
                f"{flag} {text!r} should be QUANTITY=..., "
                f"where QUANTITY is one of {', '.join(get_args(ColumnName))}"
            )
        pairs[quantity.strip()] = value.strip()
    return pairs


@_with_hints()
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


fetch = typer.Typer(
    help="Download prices, weather, a room's log or houses.",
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
@_with_hints("column", "unit", "label", "max_gap_minutes", "keep_suspect")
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
    from heatlab.twin.data.inspection import query_file
    from heatlab.twin.records.influx_settings import InfluxDB

    server = _parse_flags(InfluxDB, {"url": url, "bucket": bucket, "org": org})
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
    from heatlab.twin.data.services.client import Session
    from heatlab.twin.data.source import Context, Hints

    for line in fetch_all(parts or [], out, Session(Context(Hints()), say, refresh)):
        print(line, flush=True)


@fetch.command()
def plants(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help="energym, bungalow or ochre. By default the first two, as ochre takes 1.2 GB.",
            show_default=False,
        ),
    ] = None,
    clones: Annotated[
        list[Path] | None, option("DIR", "Take them from this folder, such as a clone.", "--from")
    ] = None,
) -> None:
    """Houses that others have published, as plants.

    They go into your data folder, or the one that HEATLAB_PLANTS names.
    """
    from heatlab.simulators.ochre import environment
    from heatlab.twin.plants.published import fetch_plants

    models = [name for name in sources or () if name != "ochre"]
    for line in fetch_plants(models, clones or [], say) if models or not sources else ():
        print(line, flush=True)
    if "ochre" in (sources or ()):
        environment.install(say)
        print(f"{environment.folder()}: NREL's OCHRE, under the BSD 3-Clause License")


def _download(
    service: str, start: str | None, end: str | None, out: Path | None, refresh: bool, **place: Any
) -> None:
    from heatlab.twin.data.inspection import fetch_file, span_of
    from heatlab.twin.data.services.client import Question, Session
    from heatlab.twin.data.source import Context, Hints, PriceSource, WeatherSource

    _parse_flags(WeatherSource if "latitude" in place else PriceSource, place)
    session = Session(Context(Hints()), say, refresh)
    print(fetch_file(service, Question(*span_of(start, end), **place), session, out))


@_with_hints()
def calibrate(
    log: Annotated[
        list[str],
        typer.Argument(
            metavar="LOG...", help="Files, a folder of them, a run folder, or with --url a query."
        ),
    ],
    out: Annotated[Path | None, option("FILE", "A new twin file. [default: twin.toml]")] = None,
    heat_w: Annotated[
        float | None, option("WATTS", "The heater's output while on, or a heat pump's size.")
    ] = None,
    cop: Annotated[
        float | None, option("RATIO", "Heat over electric power; 1 for a resistance heater.")
    ] = None,
    mode: Annotated[
        str | None, option("MODE", "heating or cooling. By default the log tells.", "--mode")
    ] = None,
    weather: Annotated[Path | None, option("FILE", "The weather, if the log lacks it.")] = None,
    controller: Annotated[str | None, option("NAME", "Whose rows of a run to use.")] = None,
    kind: Annotated[
        str | None, option("KIND", "room or home. By default the columns tell.", "--kind")
    ] = None,
    keys: Annotated[
        list[str] | None,
        option("KEY=VALUE", "What you know of a home, as in home.tank.litres=300.", "--set"),
    ] = None,
    url: Annotated[
        str | None, option("ADDRESS", "InfluxDB. Its token is read from INFLUXDB_TOKEN.")
    ] = None,
    bucket: Bucket = None,
    org: Org = None,
    *,
    context: "Context",
) -> None:
    """Fit a twin to the log of a room or a home, and test it."""
    from heatlab.scenarios.api import calibrated
    from heatlab.scenarios.calibrate.sources import Options
    from heatlab.scenarios.schema.files import changed, from_flags
    from heatlab.twin.records.influx_settings import InfluxDB

    known = {"heat_w": heat_w, "cop": cop, "mode": mode, "weather": weather}
    tables = changed({}, from_flags(keys or []))
    if tables.keys() - {"home"}:
        raise InputError("--set takes only keys of a home, as in home.tank.litres=300")
    options = _parse_flags(Options, known | tables | {"controller": controller, "kind": kind})
    server = None
    if url is not None:
        server = _parse_flags(InfluxDB, {"url": url, "bucket": bucket, "org": org})
    elif bucket or org or log[0].lower().startswith(("select ", "from(")):
        raise InputError("--url: a query needs the address of InfluxDB")
    print(calibrated(log, out, options, context, server))
