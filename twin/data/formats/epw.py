"""EnergyPlus weather files. Hour 1 ends at 01:00 in the place's standard time."""

from dataclasses import replace

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.data.contents import Contents, Times
from heatlab.twin.data.document import Document
from heatlab.twin.data.source import Context, shown
from heatlab.twin.data.tables.cells import Grid, Table
from heatlab.twin.data.tables.channels import channel_of
from heatlab.twin.data.tables.numbers import parse_numbers
from heatlab.twin.data.tables.stamps import days_since_1970

_FIELDS = {
    "year": 0,
    "month": 1,
    "day": 2,
    "hour": 3,
    "dry bulb temperature": 6,
    "global horizontal radiation": 13,
}


def read(document: Document) -> Contents | None:
    context, top = document.context, document.head.head[:30] if document.head else []
    headers = {row[0].upper(): index for index, row in enumerate(top)}
    if not {"LOCATION", "DATA PERIODS"} <= headers.keys() or (grid := document.grid) is None:
        return None
    table = _table(grid, headers["DATA PERIODS"] + 1)
    location = grid.head[headers["LOCATION"]]
    offset_h = _header_number(location[8], "time zone", -12, 14)
    per_hour = _header_number(grid.head[headers["DATA PERIODS"]][2], "records per hour", 1, 60)
    start_s, is_typical = _starts_s(table, per_hour, context)
    offset_s, step_s = round(offset_h * HOUR_S), HOUR_S / per_hour
    zone = f"UTC{offset_h:+g} all year (stated in the file)"
    starts = Times(start_s - offset_s, zone, np.full(len(table), step_s))
    instant_s = start_s + step_s
    if is_typical and start_s[-1] + step_s - start_s[0] >= 365 * DAY_S:
        instant_s[-1] = start_s[0]  # The year's last reading is also the next one's first.
    instants = replace(starts, utc_s=instant_s - offset_s)
    channels = [
        replace(channel_of(table, 4, lambda: instants, context), unit="°C", quantity="outdoor_c"),
        replace(channel_of(table, 5, lambda: starts, context), unit="W/m²", quantity="ghi_w_m2"),
    ]
    return Contents(
        "EPW weather",
        channels,
        f"EPW file for {shown(location[1])}, from {shown(location[4])}",
        guess_by_name=False,
        typical_offset_s=offset_s if is_typical else None,
    )


def _table(grid: Grid, first: int) -> Table:
    rows = np.flatnonzero([cell.strip()[:1].isdigit() for cell in grid.columns[0][first:]]) + first
    if not len(rows) or len(grid.columns) <= max(_FIELDS.values()):
        raise InputError("this EPW file has no rows of weather")
    columns = [grid.columns[index][rows] for index in _FIELDS.values()]
    return Table(list(_FIELDS), [""] * len(_FIELDS), columns, rows + 1, separator=grid.separator)


def _header_number(cell: str, name: str, low: float, high: float) -> float:
    try:
        if low <= (number := float(cell.replace(",", "."))) <= high:
            return number
    except ValueError:
        pass
    raise InputError(f"the EPW header gives {shown(cell)} as the {name}")


def _starts_s(table: Table, per_hour: float, context: Context) -> tuple[Floats, bool]:
    """Return each row's start on the file's clock, and whether the rows are at most one year."""
    year, month, day, hour = (
        np.clip(np.nan_to_num(parse_numbers(table, i, context).values, nan=-1), -1, 9999).astype(
            int
        )
        for i in range(4)
    )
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
