"""Turning a channel's rows into a series: in order, without faults, each with its interval."""

import math

import numpy as np

from heatlab.twin.arrays import Floats, Ints
from heatlab.twin.clock import HOUR_S, iso
from heatlab.twin.data import meters
from heatlab.twin.data.contents import Channel, Times
from heatlab.twin.data.context import Context, counted, shown
from heatlab.twin.data.intervals import ON_CHANGE_S, calendar_spans_s, reach, reach_on_change
from heatlab.twin.data.quantities import QUANTITIES
from heatlab.twin.data.series import Series
from heatlab.twin.data.units import Unit
from heatlab.twin.errors import InputError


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
    is_meter = is_meter and (channel.on_change or meters.is_meter(values))
    if stated_s is None and not is_meter and log_end_s is None:
        stated_s = calendar_spans_s(time_s, unit.is_energy, ends=labels_ends(channel, context))
    if labels_ends(channel, context) and not (QUANTITIES[quantity].is_instant or is_meter):
        mirrored_s = None if stated_s is None else stated_s[::-1]
        reach_s, regular = reach(-time_s[::-1], values[::-1], mirrored_s, context)
        time_s, until_s = -reach_s[::-1], time_s
        context.note(f"{quantity} is labelled by the end of its interval; it is moved to the start")
    elif log_end_s is not None:
        # A heater may be off for weeks, but a temperature that stands still has a dead sensor.
        patience_s = ON_CHANGE_S if QUANTITIES[quantity].is_instant else math.inf
        until_s, regular = reach_on_change(time_s, log_end_s, patience_s, context), False
    else:
        until_s, regular = reach(time_s, values, stated_s, context)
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
