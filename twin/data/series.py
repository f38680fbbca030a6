"""From a channel's rows to a series: in order, each with its interval, and in a typical year."""

import math
from calendar import isleap
from dataclasses import replace

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, iso
from heatlab.twin.data import meters
from heatlab.twin.data.quantities import QUANTITIES, Channel, Series, Times
from heatlab.twin.data.source import Context, counted, duration, shown
from heatlab.twin.data.units import Unit

_ON_CHANGE_S = DAY_S
"""For how long a sensor that reports on change may be silent."""


def _reach(
    time_s: Floats, values: Floats, stated_s: Floats | None, context: Context
) -> tuple[Floats, bool]:
    """Return the moment until which each row holds, and whether the rows keep a rhythm."""
    if stated_s is None and len(time_s) > 1:
        until_s = time_s + (time_s[1] - time_s[0])
        if until_s[0] - time_s[0] <= DAY_S and np.array_equal(until_s[:-1], time_s[1:]):
            return until_s, True  # the usual case, quickly
    next_s = np.r_[time_s[1:], math.inf]
    step_s = _own_steps(time_s)
    if stated_s is not None and np.isfinite(stated_s).any():
        fallback_s = np.nanmedian(stated_s) if step_s is None else step_s
        step_s = np.where(np.isfinite(stated_s), stated_s, fallback_s)
    if step_s is not None:
        return np.where(next_s - time_s < step_s + 0.001, next_s, time_s + step_s), True
    usual_s = _usual_s(time_s)
    if np.mean(np.abs(np.diff(time_s) - usual_s) < 0.2 * usual_s) > 0.8:
        patience_s = 1.5 * usual_s  # a rhythm with jitter
    elif (np.diff(values) != 0).all():
        return _reach_on_change(time_s, time_s[-1], _ON_CHANGE_S, context), False
    else:
        patience_s = usual_s + context.max_gap_s
    return np.where(next_s - time_s > patience_s, time_s + usual_s, next_s), False


def _calendar_spans_s(time_s: Floats, are_amounts: bool, *, ends: bool) -> Floats | None:
    """Return the lengths of rows that are local days, or amounts by the week or the month."""
    if len(time_s) < 2 or time_s[-1] - time_s[0] < (DAY_S - HOUR_S) * (len(time_s) - 1):
        return None
    steps_s = np.diff(time_s)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    is_whole = np.isin(steps_s % DAY_S, (0, HOUR_S, DAY_S - HOUR_S)).all()
    if not is_whole or not (are_amounts or usual_s <= DAY_S + HOUR_S):
        return None
    spans_s = np.where(steps_s < 1.12 * usual_s, steps_s, usual_s)
    outer_s = round(usual_s / DAY_S) * DAY_S
    if 28 * DAY_S <= outer_s <= 31 * DAY_S:
        within_s = time_s[0] - outer_s / 2 if ends else time_s[-1] + outer_s / 2
        outer_s = pd.Timestamp(within_s, unit="s").days_in_month * DAY_S
    return np.r_[outer_s, spans_s] if ends else np.r_[spans_s, outer_s]


def _reach_on_change(
    time_s: Floats, log_end_s: float, patience_s: float, context: Context
) -> Floats:
    """Hold each state until the next one or the log's end, unless that tries the patience."""
    usual_s = _usual_s(time_s)
    next_s = np.r_[time_s[1:], log_end_s + min(usual_s, STEP_S)]
    until_s = np.where(next_s - time_s > patience_s, time_s + usual_s, next_s)
    quiet = int(np.argmax(until_s - time_s))
    if (quiet_s := until_s[quiet] - time_s[quiet]) > context.max_gap_s:
        context.note(
            f"the log reports on change, so the state of {iso(time_s[quiet])} "
            f"is held for {duration(quiet_s)}"
        )
    return until_s


def _usual_s(time_s: Floats) -> float:
    return min(float(np.median(np.diff(time_s))), HOUR_S) if len(time_s) > 1 else STEP_S


def _own_steps(time_s: Floats) -> Floats | None:
    """Return the resolution at each of these rising moments, or None if they are irregular.

    A spacing counts as a resolution where it repeats, so that a change from hours to
    quarter-hours is told from missing rows.
    """
    if len(time_s) == 1:
        return np.array([float(STEP_S)])
    spacing_s = np.round(np.diff(time_s), 3)
    starts = np.flatnonzero(np.r_[True, spacing_s[1:] != spacing_s[:-1]])
    lengths = np.diff(np.r_[starts, len(spacing_s)])
    usual_s = np.sort(spacing_s)[(len(spacing_s) - 1) // 2]
    run_s = spacing_s[starts]
    repeats = (lengths >= np.where(run_s == HOUR_S, 2, 3)) & (run_s <= HOUR_S)
    settled = np.repeat(repeats | (run_s == usual_s), lengths)
    if settled.mean() < 0.5 or usual_s > DAY_S + HOUR_S or (usual_s < 1 and not repeats.any()):
        return None
    # Rows off the rhythm are a sign of a log that reports on change.
    latest = np.maximum.accumulate(np.where(settled, np.arange(len(settled)), settled.argmax()))
    step_s = spacing_s[latest]
    if step_s.min() <= 0 or np.mean(spacing_s % step_s.min() != 0) > 0.1:
        return None
    return np.r_[step_s, min(step_s[-1], spacing_s[-1])]


# The series of a channel.


def build(
    channel: Channel,
    quantity: str,
    values: Floats,
    unit: Unit,
    context: Context,
    log_end_s: float | None = None,
) -> Series:
    """Return the series of a channel, given its converted values.

    `log_end_s` is the last moment of a log that reports on change.
    """
    times = channel.times()
    rows = _rising_rows(times, values, channel.name, context, keep_last=log_end_s is not None)
    time_s, values = times.utc_s[rows], values[rows]
    stated_s = times.span_s[rows] if times.span_s is not None else None
    is_meter = unit.is_energy and QUANTITIES[quantity].kind == "power"
    is_meter = is_meter and meters.settled(channel, quantity, time_s, values, unit, context)
    if stated_s is None and not is_meter and log_end_s is None:
        stated_s = _calendar_spans_s(time_s, unit.is_energy, ends=labels_ends(channel, context))
    if labels_ends(channel, context) and not (QUANTITIES[quantity].is_instant or is_meter):
        mirrored_s = None if stated_s is None else stated_s[::-1]
        reach_s, regular = _reach(-time_s[::-1], values[::-1], mirrored_s, context)
        time_s, until_s = -reach_s[::-1], time_s
        context.note(f"{quantity} is labelled by the end of its interval; it is moved to the start")
    elif log_end_s is not None:
        # A heater may be off for weeks, but a temperature that stands still has a dead sensor.
        patience_s = _ON_CHANGE_S if QUANTITIES[quantity].is_instant else math.inf
        until_s, regular = _reach_on_change(time_s, log_end_s, patience_s, context), False
    else:
        until_s, regular = _reach(time_s, values, stated_s, context)
    if is_meter:
        values = meters.power_w(time_s, values, channel.name, context)
        is_daily = np.diff(time_s) >= 23 * HOUR_S
        is_daily &= is_daily.mean() > 0.5  # Readings by the day or the month leave no gaps.
        time_s, until_s = time_s[:-1], np.where(is_daily, time_s[1:], until_s[:-1])
    elif unit.is_energy:
        values = values / (until_s - time_s)
    series = Series(time_s, until_s, values, channel.name, unit.name, regular)
    return _without_faults(series, quantity, context)


def labels_ends(channel: Channel, context: Context) -> bool:
    """Tell whether the channel's times are the ends of its intervals."""
    if context.hints.label is not None:
        return context.hints.label == "end"
    return channel.ends or channel.times().ends


def _rising_rows(
    times: Times, values: Floats, name: str, context: Context, *, keep_last: bool
) -> Ints | slice:
    """Return the rows to keep, in order of time. Repeated rows must agree."""
    has_skipped = times.skipped is not None and times.skipped.any()
    if not has_skipped and (times.utc_s[1:] > times.utc_s[:-1]).all():
        return slice(None)
    if not has_skipped and (times.utc_s[1:] < times.utc_s[:-1]).all():
        return slice(None, None, -1)
    rows = np.arange(len(values))
    if times.skipped is not None and has_skipped:
        _check_skipped_hour(times, values, context)
        rows = rows[~times.skipped | np.isfinite(values)]
    # Of rows with one time the last is kept, so empty ones go first unless they are news.
    filled = np.isfinite(values[rows]) | keep_last
    rows = rows[np.lexsort((filled, times.utc_s[rows]))]
    repeated = np.diff(times.utc_s[rows]) == 0
    earlier, later = rows[:-1][repeated], rows[1:][repeated]
    clashes = np.flatnonzero(np.abs(values[earlier] - values[later]) > 0)
    if len(clashes) and not keep_last:
        one, other = earlier[clashes[0]], later[clashes[0]]
        raise InputError(
            f"{shown(name)} has two values for {iso(times.utc_s[one])}, {values[one]:g} and "
            f"{values[other]:g}; remove one, or if the clock went back there, name its zone, as in "
            f"{context.setting('timezone', 'Europe/Brussels')}"
        )
    if len(earlier):
        context.note(f"{counted(len(earlier), 'repeated row')} left out")
    return rows[np.r_[~repeated, True]]


def _check_skipped_hour(times: Times, values: Floats, context: Context) -> None:
    assert times.skipped is not None
    filled_s = times.utc_s[times.skipped & np.isfinite(values)]
    # A clock may show 02:00 at the very moment at which it jumps to 03:00.
    if np.isin(filled_s, times.utc_s[~times.skipped]).any() or (filled_s % 3600 != 0).any():
        raise InputError(
            f"there are values in the hour that the clock skipped at {iso(filled_s.min())}, so "
            f"the times are not in {times.zone}; for a clock without summer time, give its offset, "
            f"as in {context.setting('timezone', 'UTC+1')}"
        )


def _without_faults(series: Series, quantity: str, context: Context) -> Series:
    limits, values = QUANTITIES[quantity], series.values
    faulty = (values < limits.low) | (values > limits.high)
    good = np.isfinite(values) & ~faulty
    if faulty.any():
        first = int(faulty.argmax())
        example = f"{values[first]:g} {limits.unit} at {iso(series.time_s[first])}"
        if faulty.sum() > good.sum():
            raise InputError(
                f"most values of {shown(series.column)} are impossible in {series.unit}, such as "
                f"{example}; give its unit with {context.setting(f'units.{quantity}', 'UNIT')}"
            )
        context.note(
            f"{quantity}: {counted(int(faulty.sum()), 'impossible outlier')} taken as missing, "
            f"the first {example}"
        )
    if not good.any():
        raise InputError(f"{shown(series.column)} holds no values")
    if limits.kind == "price" and 0 < max(np.nanmax(values), -np.nanmin(values)) < 1:
        context.note(
            "every price is below 1 EUR/MWh; if they are by the kWh, "
            f"give {context.setting(f'units.{quantity}', 'EUR/kWh')}"
        )
    for side, rows in (("first", good.argmax()), ("last", good[::-1].argmax())):
        if rows:
            context.note(f"{quantity} has no value in the {side} {counted(int(rows), 'row')}")
    return series if good.all() else series.rows(good)


# A typical year: joining its months, which come from several years, and mapping it onto dates.


def joined_year(utc_s: Floats, offset_s: int = 0, *, is_known: bool = False) -> Floats | None:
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


def mapped_year(series: Series, offset_s: int, start_s: int, end_s: int) -> Series | None:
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
