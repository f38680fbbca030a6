"""A typical year: joining its months, which come from several years, and mapping it onto dates."""

from calendar import isleap
from dataclasses import replace

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.data.quantities import Series


def joined(utc_s: Floats, offset_s: int = 0, *, is_known: bool = False) -> Floats | None:
    """Return the times within one year, if they run on but for their year at a month's end.

    Unless the file `is_known` to be typical, one leap forward is a gap in a real record.
    """
    steps_s = np.diff(utc_s)
    leaps = np.flatnonzero(np.abs(steps_s) > 360 * DAY_S)
    if not 0 < len(leaps) <= 12 or len(utc_s) < 24 * len(leaps):
        return None
    step_s = float(np.median(steps_s))
    if not 0 < step_s <= HOUR_S or not (is_known or len(leaps) > 1 or steps_s[leaps[0]] < 0):
        return None
    # A month's year is that of its middle row, whatever the zone and the side of its labels.
    edges = np.r_[0, leaps + 1, len(utc_s)]
    days = (utc_s + offset_s).astype("datetime64[s]").astype("datetime64[D]")
    months = days[(edges[:-1] + edges[1:]) // 2].astype("datetime64[M]")
    numbers = months.astype(int) % 12
    numbers += 12 * np.r_[0, np.cumsum(np.diff(numbers) < 0)]  # A winter runs into the next year.
    year = months[0].item().year
    leap_rows = np.char.endswith(days.astype(str), "02-29").sum()
    while 2 in numbers[1:] % 12 and isleap(year + (numbers[0] > 1)) != (leap_rows > 12):
        year += 1
    shifts_s = (np.datetime64(f"{year}-01") + numbers).astype("datetime64[s]") - months
    moved_s = utc_s + np.repeat(shifts_s.astype("timedelta64[s]").astype(float), np.diff(edges))
    # pvlib puts a leap year's 28 February, 24:00, a day late.
    moved_s[leaps] -= DAY_S * (moved_s[leaps] - moved_s[leaps - 1] == step_s + DAY_S)
    return moved_s if (np.diff(moved_s)[leaps] == step_s).all() else None


def mapped(series: Series, offset_s: int, start_s: int, end_s: int) -> Series | None:
    """Give each day in the span the values of the same day of the year, if there are any.

    Days begin at midnight on the file's clock. A missing 29 February repeats the 28th.
    """
    own_days = ((series.time_s + offset_s) // DAY_S).astype(np.int64)
    days, firsts, counts = np.unique(own_days, return_index=True, return_counts=True)
    by_date = {
        _month_and_day(day): (day, np.arange(first, first + count))
        for day, first, count in zip(days.tolist(), firsts, counts, strict=True)
    }
    if "02-28" in by_date:
        by_date.setdefault("02-29", by_date["02-28"])
    rows, shifts_s = [], []
    for day in range((start_s + offset_s) // DAY_S - 1, (end_s + offset_s) // DAY_S + 2):
        if found := by_date.get(_month_and_day(day)):
            rows.append(found[1])
            shifts_s.append(np.full(len(found[1]), (day - found[0]) * DAY_S))
    if not rows:
        return None
    picked, shift_s = series.rows(np.concatenate(rows)), np.concatenate(shifts_s)
    return replace(picked, time_s=picked.time_s + shift_s, until_s=picked.until_s + shift_s)


def _month_and_day(day: int) -> str:
    return str(np.datetime64(day, "D"))[-5:]
