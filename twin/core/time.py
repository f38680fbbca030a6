"""Time: steps, the span of a run, and periods that come back every week.

Inside, a moment is whole UTC seconds since 1970. All that people schedule follows the wall clock.
"""

import math
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.settings import Settings, TimeZone

STEP_S = 300
QUARTER_S = 900
HOUR_S = 3600
DAY_S = 86_400
STEP_H = STEP_S / HOUR_S
STEPS_PER_QUARTER = QUARTER_S // STEP_S
STEPS_PER_HOUR = HOUR_S // STEP_S
STEPS_PER_DAY = DAY_S // STEP_S
STEPS_PER_WEEK = 7 * STEPS_PER_DAY
QUARTERS_PER_DAY = DAY_S // QUARTER_S

OUTLOOK_STEPS = 36 * STEPS_PER_HOUR
REPLAN_HOURS = (5, 13, 21)
STEPS_BETWEEN_REPLANS = STEPS_PER_DAY // len(REPLAN_HOURS)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

MOST_DAYS = 1100
_YEARS = range(1971, 2200)

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_FIRST_MONDAY_S = 4 * DAY_S


def iso(time_s: float) -> str:
    """Spell a moment as ISO 8601 in UTC, be it before 1970."""
    return (_EPOCH + timedelta(seconds=int(time_s))).strftime("%Y-%m-%dT%H:%M:%SZ")


def file_stamp(time_s: int) -> str:
    """Spell a moment for a file's name, so that names sort by time on any system."""
    return iso(time_s).replace("-", "").replace(":", "")


def step_times(start_s: int, steps: int) -> Ints:
    """Return the starts of consecutive steps."""
    return start_s + STEP_S * np.arange(steps, dtype=np.int64)


def whole_steps(minutes: float) -> int:
    """Return the fewest steps that last this long."""
    return math.ceil(minutes * 60 / STEP_S)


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


class Span(Settings):
    """When a run starts, how long it lasts, and what its randomness follows."""

    timezone: TimeZone = "Europe/Brussels"
    """The zone of schedules, replans and day boundaries."""
    start: datetime = datetime(2024, 12, 1, tzinfo=UTC)
    """The first step, in whole 5 minutes. Without an offset it is local time."""
    days: float = Field(default=60, ge=1 / STEPS_PER_DAY, le=MOST_DAYS)
    """The length, in days of 24 hours. A fraction is rounded to whole steps."""
    seed: int = Field(default=1, ge=0, lt=2**63)
    """Sensor noise, forecast errors and exploration all follow from it."""

    @field_validator("start", mode="before")
    @classmethod
    def _in_utc(cls, value: Any, info: ValidationInfo) -> datetime:
        return step_in_utc(as_datetime(value), info.data.get("timezone", "UTC"))

    @property
    def home_number(self) -> int:
        """Whose habits and noise a single home has. It is 0, but for a fleet's home run alone."""
        return 0

    @property
    def start_s(self) -> int:
        return int(self.start.timestamp())

    @property
    def steps(self) -> int:
        return round(self.days * STEPS_PER_DAY)

    @property
    def end_s(self) -> int:
        return self.start_s + self.steps * STEP_S

    def times_s(self) -> Ints:
        """Return the start of each step."""
        return step_times(self.start_s, self.steps)


def step_in_utc(moment: datetime, timezone: str) -> datetime:
    """Return the start of a step, which is local without an offset, or raise a ValueError."""
    if moment.year not in _YEARS:
        raise ValueError(f"should be in the years {_YEARS[0]} to {_YEARS[-1]}")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=ZoneInfo(timezone))
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError("the clocks change at this local time; add an offset, like +01:00")
    if moment.timestamp() % STEP_S:
        raise ValueError(f"should be in whole 5 minutes, not {moment.isoformat()}")
    return moment.astimezone(UTC)


def as_datetime(value: Any) -> datetime:
    """Return a date, a time or its text as a time, or raise a ValueError."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"should be a date or a time, like 2024-12-01T00:00:00Z, not {repr(value)[:60]}"
        ) from None


def _clock_text(value: object) -> str:
    text = value.isoformat() if isinstance(value, time) else str(value)
    found = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5][05])(:00)?", text)
    if not found:
        raise ValueError(f'should be a time of day in whole 5 minutes, like "06:30", not {text!r}')
    return f"{int(found[1]):02}:{found[2]}"


ClockText = Annotated[str, BeforeValidator(_clock_text)]


class Period(Settings):
    """A stretch of local time on some days of the week. Where periods overlap, the last counts."""

    days: list[Weekday] = Field(default=list(WEEKDAYS), min_length=1)
    """The days on which the period starts."""
    start: ClockText = "00:00"
    """Local time at which it starts."""
    end: ClockText = "24:00"
    """Local time at which it ends; one before `start` is on the next day."""

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start in (self.end, "24:00"):
            raise ValueError(f"the period from {self.start} to {self.end} is empty")
        return self

    def slots(self) -> Ints:
        """Return the steps of the week that it covers."""
        first, last = (
            (int(text[:2]) * 60 + int(text[3:])) * 60 // STEP_S for text in (self.start, self.end)
        )
        steps = np.arange(first, last if last > first else last + STEPS_PER_DAY)
        starts = np.array([WEEKDAYS.index(day) * STEPS_PER_DAY for day in self.days])
        return (starts[:, None] + steps).ravel() % STEPS_PER_WEEK


def week_of(periods: Sequence[Period], key: str, default: float) -> Floats:
    """Return `key` for each step of the week: `default`, unless a period sets it."""
    values = np.full(STEPS_PER_WEEK, float(default))
    for period in periods:
        if (value := getattr(period, key)) is not None:
            values[period.slots()] = value
    return values


def weekday_of(day: Any) -> Any:
    """Return the day of the week, from 0 for Monday, of days since 1970."""
    return (day - _FIRST_MONDAY_S // DAY_S) % 7


def is_weekend(day: Any) -> Any:
    """Tell whether days since 1970 are a Saturday or a Sunday."""
    return weekday_of(day) >= WEEKDAYS.index("sat")


def slot_of(wall_s: int | Ints) -> int | Ints:
    """Return the step of the week at a reading of the wall clock."""
    return (wall_s - _FIRST_MONDAY_S) // STEP_S % STEPS_PER_WEEK
