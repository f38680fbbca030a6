"""Time: whole UTC seconds since 1970 inside, and a time zone for everything people schedule."""

from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from heatlab.twin.arrays import Ints

STEP_S = 300
QUARTER_S = 900
HOUR_S = 3600
DAY_S = 86_400
STEP_H = STEP_S / HOUR_S
STEPS_PER_HOUR = HOUR_S // STEP_S
STEPS_PER_DAY = DAY_S // STEP_S
QUARTERS_PER_DAY = DAY_S // QUARTER_S

OUTLOOK_STEPS = 36 * STEPS_PER_HOUR
REPLAN_HOURS = (5, 13, 21)
STEPS_BETWEEN_REPLANS = STEPS_PER_DAY // len(REPLAN_HOURS)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def iso(time_s: float) -> str:
    """Spell a moment as ISO 8601 in UTC, be it before 1970."""
    return (_EPOCH + timedelta(seconds=int(time_s))).strftime("%Y-%m-%dT%H:%M:%SZ")


def file_stamp(time_s: int) -> str:
    """Spell a moment for a file's name, so that names sort by time on any system."""
    return iso(time_s).replace("-", "").replace(":", "")


def step_times(start_s: int, steps: int) -> Ints:
    """Return the starts of consecutive steps."""
    return start_s + STEP_S * np.arange(steps, dtype=np.int64)


def local_time(time_s: int, timezone: str) -> datetime:
    """Return the moment as a wall clock shows it."""
    return datetime.fromtimestamp(int(time_s), ZoneInfo(timezone))


def wall_s(time_s: int, timezone: str) -> int:
    """Return the wall clock's reading as seconds since its own 1 January 1970."""
    offset = local_time(time_s, timezone).utcoffset()
    assert offset is not None
    return int(time_s) + int(offset.total_seconds())


def wall_times(times_s: Ints, timezone: str) -> Ints:
    """Return `wall_s` of each of a rising series of moments."""
    if not len(times_s):
        return times_s
    first_s, last_s = (wall_s(time_s, timezone) - time_s for time_s in times_s[[0, -1]])
    # No zone changes its clocks and back within two days.
    if first_s == last_s and times_s[-1] - times_s[0] <= 2 * DAY_S:
        return times_s + first_s
    halves = np.array_split(times_s, 2)
    return np.concatenate([wall_times(half, timezone) for half in halves])


def quarter_of_day(wall_s: Any) -> Any:
    """Return the quarter-hour, from 0 to 95, at readings of the wall clock."""
    return wall_s % DAY_S // QUARTER_S


def is_replan_time(time_s: int, timezone: str) -> bool:
    """Tell whether forecasts are issued, and plans renewed, at the step that starts now."""
    hour, past_s = divmod(wall_s(time_s, timezone) % DAY_S, HOUR_S)
    return past_s < STEP_S and hour in REPLAN_HOURS
