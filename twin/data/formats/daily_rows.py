"""A table with a row for each day, and a column for each hour or quarter-hour."""

import re
from dataclasses import replace

import numpy as np

from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.data.contents import Contents
from heatlab.twin.data.document import Document
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.times import TimeColumns, find_time_columns, is_clock, read_times
from heatlab.twin.data.units import unit_in
from heatlab.twin.data.zones import localise, zone_named, zone_stated_in

_HOUR = re.compile(r"(?i)(?:h|he|hour|uur)?[ _]?(\d\d?)[ab]?")


def read(document: Document) -> Contents | None:
    table, context = document.table, document.context
    # A name that comes twice, as the repeated hour's may, has been numbered.
    names = [re.sub(r" column \d+$", "", name) for name in table.names]
    hours = {i: match[1] for i, name in enumerate(names) if (match := _HOUR.fullmatch(name))}
    clocks = {i: name for i, name in enumerate(names) if is_clock(name)}
    slots = max(hours, clocks, key=len)
    if len(slots) < 23:
        return None
    date = find_time_columns(table, context).main
    if len(slots) % 24 == 0:
        table = _without_long_days(table, date, context)
    titles = " ".join(cell for row in table.titles for cell in row)
    long = Table(
        [table.names[date], "hour", "values"],
        [table.units[date], "", titles if unit_in(titles, "price") else ""],
        [
            np.repeat(table.texts(date), len(slots)),
            np.tile(np.array(list(slots.values()), dtype=object), len(table)),
            np.column_stack([table.texts(column) for column in slots]).ravel(),
        ],
        np.repeat(table.lines, len(slots)),
        table.titles,
        table.separator,
    )
    time = TimeColumns(0, hour=1) if slots is hours else TimeColumns(0, clock=1)
    (channel,) = channels_of(long, context, time)
    return Contents("table with a row for each day", [replace(channel, quantity="price_eur_mwh")])


def _without_long_days(table: Table, date: int, context: Context) -> Table:
    """Leave out days of 25 hours: nothing tells which of their values have no column."""
    zone = zone_named(context.hints.timezone or "") or zone_stated_in(table.heading(date))
    if zone is None:
        return table
    in_utc = Context(context.hints.model_copy(update={"timezone": "UTC"}), context.table)
    days_s = read_times(table, TimeColumns(date), in_utc).utc_s
    too_long = localise(days_s + DAY_S, zone).utc_s - localise(days_s, zone).utc_s > DAY_S
    for day_s in days_s[too_long]:
        context.note(f"{iso(day_s)[:10]} is left out: it has 25 hours, and columns for 24")
    return table if too_long.all() else table.rows(~too_long)
