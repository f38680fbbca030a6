"""Open-Meteo's JSON and CSV. Its radiation is the mean of the interval before each time."""

from dataclasses import replace
from datetime import timedelta, timezone, tzinfo
from itertools import pairwise
from typing import Any

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Channel, Contents, Numbers
from heatlab.twin.data.document import Document
from heatlab.twin.data.quantities import squashed
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Grid, Table
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.header import find_table
from heatlab.twin.data.tables.numbers import is_number
from heatlab.twin.data.tables.records import table_of_lists
from heatlab.twin.data.zones import zone_stated_in

CREDIT = "Weather data by Open-Meteo.com (CC BY 4.0)"
_RADIATION = ("shortwaveradiation", "directradiation", "diffuseradiation", "globaltiltedirradiance")
_ONE_PLACE = "it holds several places; ask Open-Meteo for one"
_NO_HOURS = "it holds no hourly or 15-minute weather; ask Open-Meteo for one of them"


def is_variable(name: str) -> bool:
    """Tell whether a column has a name that only Open-Meteo gives."""
    return squashed(name).startswith(("temperature2m", *_RADIATION[:3]))


def read(document: Document) -> Contents | None:
    context = document.context
    found = _in_json(document.json) if document.head is None else _in_grid(document)
    if found is None:
        return None
    tables, offset, zone_name = found
    channels: dict[str, Channel] = {}
    for table in tables:  # A variable is taken from the finest table that has it.
        own = channels_of(table, context, zone=_zone(offset))
        if not _is_even(own[0]) and (zone := zone_stated_in(zone_name)):
            # Times that skip or repeat the hour of a clock change follow the named zone.
            local = channels_of(table, Context(context.hints, context.table), zone=zone)
            own = channels_of(table, context, zone=zone) if _is_even(local[0]) else own
        for channel in own:
            channels.setdefault(channel.name, channel)
    return contents_of(list(channels.values()), "Open-Meteo weather")


def contents_of(channels: list[Channel], name: str) -> Contents:
    """Return the contents of channels that have Open-Meteo's names."""
    channels = [replace(channel, ends=_is_mean_before(channel.name)) for channel in channels]
    channels = [
        replace(c, usual_unit="°C" if squashed(c.name).startswith("temp") else "W/m²")
        if is_variable(c.name)
        else c
        for c in channels
    ]
    means = {start: c for c in channels[::-1] for start in _RADIATION if _is(c, start)}
    if "shortwaveradiation" not in means and means.keys() >= set(_RADIATION[1:3]):
        channels.append(_total(means["directradiation"], means["diffuseradiation"]))
    return Contents(name, channels, CREDIT)


def _is_even(channel: Channel) -> bool:
    try:
        return len(np.unique(np.diff(channel.times().utc_s))) <= 1
    except InputError:
        return False  # The fault is reported with the other questions.


def _is_mean_before(name: str) -> bool:
    return squashed(name).startswith(_RADIATION) and "instant" not in squashed(name)


def _is(channel: Channel, variable: str) -> bool:
    return channel.ends and squashed(channel.name) in (variable, variable + "wm2")


def _total(direct: Channel, diffuse: Channel) -> Channel:
    def numbers() -> Numbers:
        return Numbers(np.round(direct.numbers().values + diffuse.numbers().values, 9))

    name = "direct_radiation + diffuse_radiation"
    return replace(direct, name=name, numbers=numbers, unit="W/m²", quantity="ghi_w_m2")


def _zone(offset: Any) -> tzinfo:
    """Return the one offset that holds throughout a reply, across clock changes too."""
    try:
        return timezone(timedelta(seconds=round(float(str(offset).replace(",", ".")))))
    except (ValueError, OverflowError):
        raise InputError("utc_offset_seconds should be a number of seconds") from None


def _in_json(reply: Any) -> tuple[list[Table], Any, str] | None:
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


def _in_grid(document: Document) -> tuple[list[Table], Any, str] | None:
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
