"""The formats of weather services, and of typical years."""

import io
import re
import tempfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats.tables import any_table, channel_of, channels_of, groups
from heatlab.twin.data.quantities import Channel, Contents, Numbers, Place, Times, squashed
from heatlab.twin.data.series import joined_year
from heatlab.twin.data.source import Context, listed, shown
from heatlab.twin.data.tables.cells import Grid, Table, grid_of_rows, is_number, parse_numbers
from heatlab.twin.data.tables.header import find_table
from heatlab.twin.data.tables.records import table_of_lists
from heatlab.twin.data.tables.stamps import days_since_1970
from heatlab.twin.data.tables.times import TimeColumns, read_times, zone_stated_in

OPEN_METEO_CREDIT = "Weather data by Open-Meteo.com (CC BY 4.0)"
_RADIATION = ("shortwaveradiation", "directradiation", "diffuseradiation", "globaltiltedirradiance")
_ONE_PLACE = "it holds several places; ask Open-Meteo for one"
_NO_HOURS = "it holds no hourly or 15-minute weather; ask Open-Meteo for one of them"

_KNMI_CREDIT = "Royal Netherlands Meteorological Institute (KNMI)"

_DWD_CREDIT = "Deutscher Wetterdienst (DWD)"
_DWD_AIR = ("TT_10", "TT_TU", "TT")
_DWD_SUN_SPANS_S = {"GS_10": 600, "FG_LBERG": HOUR_S}  # sums over the time before each label

_EPW_FIELDS = {
    "year": 0,
    "month": 1,
    "day": 2,
    "hour": 3,
    "dry bulb temperature": 6,
    "global horizontal radiation": 13,
}

_MODELICA_TABLE = re.compile(r"(?m)^[ \t]*(?:double|float)[ \t]+(\w+) *\( *(\d+) *, *(\d+) *\).*")
_MODELICA_COLUMN = re.compile(r"(?m)^# ?C(\d+)\b:?(.*)")
_MODELICA_OFFSET_H = re.compile(r"(?m)^#LOCATION(?:,[^,\n]*){7}, *([+-]?(?:1[0-4]|\d)(?:\.\d+)?)\b")

_DEGREES = r"(-?\d+(?:\.\d+)?)"
_COORDINATES = re.compile(  # with each value behind its name, or in the row below
    rf"(?i)latitude[a-z ()\"]*:\s*{_DEGREES}[\s,\"]+longitude[a-z ()\"]*:\s*{_DEGREES}"
    rf"|latitude,longitude,.*\s+{_DEGREES},{_DEGREES},"
)

_PVGIS = {"T2m": ("outdoor_c", "°C"), "G(h)": ("ghi_w_m2", "W/m²")}
_PVGIS_OFFSET = re.compile(r'(?i)irradiance.time.offset(?: \(h\)|"): *(0\.\d+)')
_PVLIB_STARTS = {
    "TMY3": re.compile(r".*\nDate \(MM/DD/YYYY\),Time \(HH:MM\),"),
    "TMY2": re.compile(r" \d{5} .{22} \w\w +-?\d+ [NS] .*\n \d{8}"),
    "NSRDB": re.compile(r"Source,Location ID,.*\n.*\nYear,Month,Day,Hour,Minute,"),
}


def is_open_meteo_name(name: str) -> bool:
    """Tell whether a column has a name that only Open-Meteo gives."""
    return squashed(name).startswith(("temperature2m", *_RADIATION[:3]))


def open_meteo(document: Document) -> Contents | None:
    """Open-Meteo's JSON and CSV. Its radiation is the mean of the interval before each time."""
    context = document.context
    found = _open_meteo_json(document.json) if document.head is None else _open_meteo_csv(document)
    if found is None:
        return None
    tables, offset, zone_name = found
    channels: dict[str, Channel] = {}
    for table in tables:  # A variable is taken from the finest table that has it.
        own = channels_of(table, context, zone=_fixed_zone(offset))
        if not _is_even(own[0]) and (zone := zone_stated_in(zone_name)):
            # Times that skip or repeat the hour of a clock change follow the named zone.
            local = channels_of(table, context.quiet(), zone=zone)
            own = channels_of(table, context, zone=zone) if _is_even(local[0]) else own
        for channel in own:
            channels.setdefault(channel.name, channel)
    contents = open_meteo_contents(list(channels.values()), "Open-Meteo weather")
    return replace(contents, place=_named_place(document))


def _named_place(document: Document) -> Place | None:
    """Return the coordinates at the top of a file of Open-Meteo or PVGIS."""
    found = _COORDINATES.search(document.start[:4000])
    return _place(*filter(None, found.groups())) if found else None


def _place(latitude: Any, longitude: Any) -> Place | None:
    try:
        north, east = (float(str(each).replace(",", ".")) for each in (latitude, longitude))
    except ValueError:
        return None
    return (north, east) if abs(north) <= 90 and abs(east) <= 180 else None


def open_meteo_table(document: Document) -> Contents | None:
    """Any table that keeps Open-Meteo's names for its columns."""
    if not any(map(is_open_meteo_name, document.table.names)):
        return None
    return open_meteo_contents(any_table(document).channels, "Open-Meteo table")


def open_meteo_contents(channels: list[Channel], name: str) -> Contents:
    """Return the contents of channels that have Open-Meteo's names."""
    channels = [replace(channel, ends=_is_mean_before(channel.name)) for channel in channels]
    channels = [
        replace(c, usual_unit="°C" if squashed(c.name).startswith("temp") else "W/m²")
        if is_open_meteo_name(c.name)
        else c
        for c in channels
    ]
    means = {start: c for c in channels[::-1] for start in _RADIATION if _is_mean_of(c, start)}
    if "shortwaveradiation" not in means and means.keys() >= set(_RADIATION[1:3]):
        channels.append(_global_radiation(means["directradiation"], means["diffuseradiation"]))
    return Contents(name, channels, OPEN_METEO_CREDIT)


def _is_even(channel: Channel) -> bool:
    try:
        return len(np.unique(np.diff(channel.times().utc_s))) <= 1
    except InputError:
        return False  # The fault is reported with the other questions.


def _is_mean_before(name: str) -> bool:
    return squashed(name).startswith(_RADIATION) and "instant" not in squashed(name)


def _is_mean_of(channel: Channel, variable: str) -> bool:
    return channel.ends and squashed(channel.name) in (variable, variable + "wm2")


def _global_radiation(direct: Channel, diffuse: Channel) -> Channel:
    def numbers() -> Numbers:
        return Numbers(np.round(direct.numbers().values + diffuse.numbers().values, 9))

    name = "direct_radiation + diffuse_radiation"
    return replace(direct, name=name, numbers=numbers, unit="W/m²", quantity="ghi_w_m2")


def _fixed_zone(offset: Any) -> tzinfo:
    """Return the one offset that holds throughout a reply, across clock changes too."""
    try:
        return timezone(timedelta(seconds=round(float(str(offset).replace(",", ".")))))
    except (ValueError, OverflowError):
        raise InputError("utc_offset_seconds should be a number of seconds") from None


def _open_meteo_json(reply: Any) -> tuple[list[Table], Any, str] | None:
    places = reply if isinstance(reply, list) and reply else [reply]
    reply = places[0]
    if isinstance(reply, dict) and reply.get("error") is True and "reason" in reply:
        raise InputError(f"it is a service's error message: {str(reply['reason'])[:300]!r}")
    if not isinstance(reply, dict) or "utc_offset_seconds" not in reply:
        return None
    if len(places) > 1:
        raise InputError(_ONE_PLACE)
    tables = []
    for name in ("minutely_15", "hourly"):
        if isinstance(block := reply.get(name), dict):
            units = reply.get(f"{name}_units")
            lists = {key: value for key, value in block.items() if isinstance(value, list)}
            tables.append(table_of_lists(lists, units if isinstance(units, dict) else None))
    if not tables:
        raise InputError(_NO_HOURS)
    return tables, reply["utc_offset_seconds"], str(reply.get("timezone"))


def _open_meteo_csv(document: Document) -> tuple[list[Table], Any, str] | None:
    """Read the location block, and the tables below it that have more than a row a day."""
    rows = document.head.head[:20] if document.head else []
    head = [(index, row) for index, row in enumerate(rows) if any(row)]
    names = [[squashed(cell) for cell in row] for _, row in head]
    top = next((i for i, row in enumerate(names[:-1]) if "utcoffsetseconds" in row), None)
    start = next((i for i, row in enumerate(names) if "time" in row), None)
    if top is None or start is None or start <= top or (grid := document.grid) is None:
        return None
    column = names[top].index("utcoffsetseconds")
    offsets = [row[column] for _, row in head[top:start] if is_number(row[column])]
    if len(offsets) > 1:
        raise InputError(_ONE_PLACE)
    times = grid.columns[names[start].index("time")]
    edges = [*np.flatnonzero(times == times[head[start][0]]).tolist(), len(grid)]
    tables = []
    for first, end in pairwise(edges):
        block = Grid([column[first:end] for column in grid.columns], grid.separator)
        tables.append(find_table(block, document.context, np.arange(first, end) + 1))
    # The blocks of current weather and of days have the fewest rows.
    longest = max(map(len, tables))
    tables = sorted((t for t in tables if 5 * len(t) > longest), key=len, reverse=True)
    place = " ".join(cell for _, row in head[top + 1 : start] for cell in row if "/" in cell)
    return tables, "".join(offsets), place


def knmi(document: Document) -> Contents | None:
    """KNMI's hourly station data. Hour 1 runs from 00:00 to 01:00 UTC."""
    table, context = document.table, document.context
    station, date = table.find("STN", "station_code"), table.find("YYYYMMDD", "date")
    if station is None or date is None or table.find("T", "Q", "TG") is None:
        return None
    if (hour := table.find("HH", "H", "hour")) is None:
        raise InputError("these are KNMI's daily values; download the hourly ones (uurgegevens)")
    stations = list(groups(table, [station]))
    channels = [
        replace(channel, name=f"{key[0]} {channel.name}") if len(stations) > 1 else channel
        for key, part in stations
        for channel in _knmi_channels(part, date, hour, context)
    ]
    return Contents("KNMI hourly weather", channels, _KNMI_CREDIT, guess_by_name=False)


def _knmi_channels(table: Table, date: int, hour: int, context: Context) -> list[Channel]:
    hours = parse_numbers(table, hour, context).values
    if (bad := ~((hours >= 1) & (hours <= 24))).any():
        raise InputError(f"{table.place(int(bad.argmax()))}: the hour should be from 1 to 24")
    in_utc = context.quiet().with_hints(timezone=None)
    end_s = read_times(table, TimeColumns(date), in_utc, zone=UTC).utc_s + hours * HOUR_S
    times = Times(end_s, "UTC (by the format)", np.full(len(table), float(HOUR_S)), ends=True)
    known = {table.find("T"): ("outdoor_c", "0.1 °C"), table.find("Q"): ("ghi_w_m2", "J/cm²")}
    columns = (i for i in range(len(table.names)) if i not in (date, hour))
    channels = {i: channel_of(table, i, lambda: times, context) for i in columns}
    return [c.holding(*known[i]) if i in known else c for i, c in channels.items()]


def dwd(document: Document) -> Contents | None:
    """The German weather service's open data, every 10 minutes or every hour."""
    table = document.table
    time = table.find("MESS_DATUM")
    if time is None or table.find(*_DWD_AIR, *_DWD_SUN_SPANS_S) is None:
        return None
    # Some older series are in CET, so their zone is asked for.
    zone = UTC if min(table.samples[time]) >= "2000" else None
    channels = channels_of(table, document.context, TimeColumns(time), zone=zone)
    return Contents(
        "DWD weather", list(map(_dwd_channel, channels)), _DWD_CREDIT, guess_by_name=False
    )


def _dwd_channel(channel: Channel) -> Channel:
    name = channel.name.upper().replace(" ", "_")
    if name in _DWD_SUN_SPANS_S:
        sun = channel.holding("ghi_w_m2", "J/cm²").spanning(_DWD_SUN_SPANS_S[name])
        return replace(sun, ends=True)
    return channel.holding("outdoor_c", "°C") if name in _DWD_AIR else channel


def epw(document: Document) -> Contents | None:
    """EnergyPlus weather files. Hour 1 ends at 01:00 in the place's standard time."""
    context, top = document.context, document.head.head[:30] if document.head else []
    headers = {row[0].upper(): index for index, row in enumerate(top)}
    if not {"LOCATION", "DATA PERIODS"} <= headers.keys() or (grid := document.grid) is None:
        return None
    table = _epw_table(grid, headers["DATA PERIODS"] + 1)
    location = grid.head[headers["LOCATION"]]
    offset_h = _header_number(location[8], "time zone", -12, 14)
    per_hour = _header_number(grid.head[headers["DATA PERIODS"]][2], "records per hour", 1, 60)
    start_s, is_typical = _epw_starts_s(table, per_hour, context)
    offset_s, step_s = round(offset_h * HOUR_S), HOUR_S / per_hour
    zone = f"UTC{offset_h:+g} all year (stated in the file)"
    starts = Times(start_s - offset_s, zone, np.full(len(table), step_s))
    instant_s = start_s + step_s
    if is_typical and start_s[-1] + step_s - start_s[0] >= 365 * DAY_S:
        instant_s[-1] = start_s[0]  # The year's last reading is also the next one's first.
    instants = replace(starts, utc_s=instant_s - offset_s)
    channels = [
        channel_of(table, 4, lambda: instants, context).holding("outdoor_c", "°C"),
        channel_of(table, 5, lambda: starts, context).holding("ghi_w_m2", "W/m²"),
    ]
    return Contents(
        "EPW weather",
        channels,
        f"EPW file for {shown(location[1])}, from {shown(location[4])}",
        guess_by_name=False,
        typical_offset_s=offset_s if is_typical else None,
        place=_place(*location[6:8]),
    )


def _epw_table(grid: Grid, first: int) -> Table:
    rows = np.flatnonzero([cell.strip()[:1].isdigit() for cell in grid.columns[0][first:]]) + first
    if not len(rows) or len(grid.columns) <= max(_EPW_FIELDS.values()):
        raise InputError("this EPW file has no rows of weather")
    columns = [grid.columns[index][rows] for index in _EPW_FIELDS.values()]
    return Table(
        list(_EPW_FIELDS), [""] * len(_EPW_FIELDS), columns, rows + 1, separator=grid.separator
    )


def _header_number(cell: str, name: str, low: float, high: float) -> float:
    try:
        if low <= (number := float(cell.replace(",", "."))) <= high:
            return number
    except ValueError:
        pass
    raise InputError(f"the EPW header gives {shown(cell)} as the {name}")


def _epw_starts_s(table: Table, per_hour: float, context: Context) -> tuple[Floats, bool]:
    """Return each row's start on the file's clock, and whether the rows are at most one year."""
    numbers = [parse_numbers(table, column, context).values for column in range(4)]
    year, month, day, hour = np.clip(np.nan_to_num(numbers, nan=-1), -1, 9999).astype(int)
    is_typical = len(table) <= 366 * 24 * per_hour
    if is_typical:
        year = np.full(len(year), _reference_year(int(year[0]), month, day))
    days, valid = days_since_1970(year, month, day)
    valid &= (hour >= 1) & (hour <= 24)
    if not valid.all():
        raise InputError(f"{table.place(int(valid.argmin()))}: there is no such date or hour")
    hour_s = days.astype(np.int64) * DAY_S + (hour - 1) * HOUR_S
    row = np.arange(len(hour_s))
    within = row - np.maximum.accumulate(np.where(np.r_[True, np.diff(hour_s) != 0], row, 0))
    return hour_s + within % per_hour * (HOUR_S / per_hour), is_typical


def _reference_year(first: int, month: Ints, day: Ints) -> int:
    """Return the first row's year, or the next that has a leap day just if the file has."""
    has_leap_day = bool(((month == 2) & (day == 29)).any())
    year = first if 1901 <= first <= 2090 else 2001
    while (year % 4 == 0) != has_leap_day:
        year += 1
    return year


def modelica(document: Document) -> Contents | None:
    """Modelica's text tables, such as the Buildings library's weather files."""
    if not re.match(rb"\W*#\W?1\W", document.content[:12].replace(b"\0", b"")):
        return None
    text, context = "\n".join(document.text.splitlines()), document.context
    if not (declarations := list(_MODELICA_TABLE.finditer(text))):
        return None
    table = _modelica_table(text, declarations, context)
    changes: dict[str, object] = {"units": {"time": "s"} | dict(context.hints.units or {})}
    offset_s = None
    if context.hints.elapsed_from is None and (place := _MODELICA_OFFSET_H.search(text)):
        # A weather file counts from the new year on the place's standard time.
        offset_s = round(float(place[1]) * HOUR_S)
        changes["elapsed_from"] = datetime(2001, 1, 1, tzinfo=timezone(timedelta(seconds=offset_s)))
    channels = [
        _summed(channel) if re.search(r"(?i)radiation.* Wh/m", channel.name) else channel
        for channel in channels_of(table, context.with_hints(**changes), TimeColumns(0))
    ]
    return Contents("Modelica table", channels, typical_offset_s=offset_s)


def _modelica_table(text: str, declarations: list[re.Match[str]], context: Context) -> Table:
    names = [declaration[1] for declaration in declarations]
    if len(names) > 1 and context.hints.sheet not in names:
        setting = context.setting("sheet", names[0])
        raise InputError(f"it holds the tables {listed(names)}; choose one, as in {setting}")
    nth = names.index(context.hints.sheet or "") if len(names) > 1 else 0
    start = declarations[nth].end()
    end = declarations[nth + 1].start() if nth + 1 < len(names) else len(text)
    rows = {
        line: cells
        for line, row in enumerate(text[start:end].split("\n"), text.count("\n", 0, start) + 1)
        if (cells := re.findall(r"[^\s,;]+", row.partition("#")[0]))
    }
    width = int(declarations[nth][3])
    if not rows:
        raise InputError("there are no rows of data below the declaration")
    for line, cells in rows.items():
        if len(cells) != width:
            raise InputError(f"line {line} has {len(cells)} numbers, but {width} are declared")
    told = dict(_MODELICA_COLUMN.findall(text[: end if nth == 0 else 0] or text[start:end]))
    columns = [f"column {n}{told.get(str(n), '')}".strip() for n in range(1, width + 1)]
    cells = grid_of_rows(list(rows.values())).columns
    return Table(columns, [""] * width, cells, np.array(list(rows)))


def _summed(channel: Channel) -> Channel:
    """Radiation is summed over the step before each time, so the first row's precedes the table."""

    def times() -> Times:
        return replace(channel.times(), utc_s=channel.times().utc_s[1:], ends=True)

    return replace(channel, times=times, numbers=lambda: Numbers(channel.numbers().values[1:]))


def solar_year(document: Document) -> Contents | None:
    """The weather files of solar engineering that pvlib reads: TMY2, TMY3 and the NSRDB's."""
    name = next(
        (name for name, start in _PVLIB_STARTS.items() if start.match(document.start)), None
    )
    try:
        return _with_pvlib(name, document.text) if name else None
    except (ValueError, KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"this {name} file is damaged: {str(error)[:200]!r}") from None


def pvgis(document: Document) -> Contents | None:
    """PVGIS's typical year, as CSV or JSON."""
    # pvlib's reader of PVGIS takes exactly 8,760 rows, so it fails on a cut or re-saved file.
    if not {"time(UTC)", "T2m"} <= set(document.table.names):
        return None
    channels = [
        channel.holding(*_PVGIS[channel.name]) if channel.name in _PVGIS else channel
        for channel in any_table(document).channels
    ]
    if offset := _PVGIS_OFFSET.search(document.start[:4000]):
        late_h = float(offset[1])
        channels = [_on_the_hour(c, late_h) if c.name == "G(h)" else c for c in channels]
    credit = "PVGIS, European Commission Joint Research Centre"
    contents = Contents("PVGIS typical year", channels, credit, guess_by_name=False)
    return replace(contents, typical_offset_s=0, place=_named_place(document))


def _on_the_hour(channel: Channel, late_h: float) -> Channel:
    """Share out values that stand for the hour around a moment `late_h` after their time."""

    def numbers() -> Numbers:
        own = channel.numbers()
        hours = np.arange(len(own.values))
        shared = np.interp(hours + 0.5 - late_h, hours, own.values)
        return replace(own, values=np.where(np.isnan(shared), own.values, shared))

    return replace(channel, numbers=numbers)


def _with_pvlib(name: str, text: str) -> Contents:
    from pvlib import iotools  # It takes a second to import.

    if name == "TMY3":
        frame, site = iotools.read_tmy3(io.StringIO(text))
        return _pvlib_contents(name, frame, site, frame["temp_air"], frame["ghi"], 0, -HOUR_S)
    if name == "NSRDB":  # Its values are of the moment, so each stands for the step around it.
        frame, site = iotools.read_nsrdb_psm4(io.StringIO(text))
        step_s = (frame.index[1] - frame.index[0]).total_seconds()
        return _pvlib_contents(name, frame, site, frame["temp_air"], frame["ghi"], 0, -step_s / 2)
    with tempfile.TemporaryDirectory() as folder:  # This reader takes only a path.
        (path := Path(folder, "year.tm2")).write_text(text, encoding="ascii", errors="replace")
        frame, site = iotools.read_tmy2(path)
    return _pvlib_contents(name, frame, site, frame["DryBulb"] / 10, frame["GHI"], HOUR_S, 0)


def _pvlib_contents(
    name: str, frame: Any, site: Any, air_c: Any, ghi_w_m2: Any, air_s: float, sun_s: float
) -> Contents:
    """`air_s` and `sun_s` lead from pvlib's label to the reading, and to the interval's start."""
    offset_s = round(frame.index[0].utcoffset().total_seconds())
    utc_s = frame.index.as_unit("s").asi8.astype(float)
    joined_s = joined_year(utc_s, offset_s, is_known=True)
    is_typical = name != "NSRDB" or joined_s is not None
    utc_s = utc_s if joined_s is None else joined_s
    zone = f"UTC{offset_s / HOUR_S:+g} all year (stated in the file)"

    def channel(column: Any, shift_s: float, unit: str, quantity: str) -> Channel:
        times, numbers = Times(utc_s + shift_s, zone), Numbers(np.asarray(column, dtype=float))
        return Channel(str(column.name), lambda: times, lambda: numbers, unit, quantity)

    channels = [
        channel(air_c, air_s, "°C", "outdoor_c"),
        channel(ghi_w_m2, sun_s, "W/m²", "ghi_w_m2"),
    ]
    credit = "National Solar Radiation Database (NREL)"
    typical_offset_s = offset_s if is_typical else None
    contents = Contents(f"{name} weather", channels, credit, typical_offset_s=typical_offset_s)
    return replace(contents, place=_place(site.get("latitude"), site.get("longitude")))
