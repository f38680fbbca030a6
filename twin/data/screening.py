"""What a series tells by its values: gaps, stretches that cannot be true, and its market."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, time
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_HOUR, iso
from heatlab.twin.data.quantities import QUANTITIES, Gap, Series
from heatlab.twin.data.source import Context, counted, duration, zone_named

_MOST_LISTED = 5
_SUSPECT = "these values are taken as missing"

Fault = Literal["placeholder", "frozen"]
FAULTS: tuple[Fault, ...] = get_args(Fault)

_LEAP_K = {"indoor_c": 15, "outdoor_c": 25}  # more than air changes between two readings
_FROZEN_S = 9 * HOUR_S  # Weather stations do repeat a tenth of a degree for eight hours.
_FROZEN_WITH_JUMP_S = 3 * HOUR_S
_COARSE_FROZEN_S = 72 * HOUR_S
_SHORTEST_DAY_S, _LONGEST_DAY_S = 23 * HOUR_S, 25 * HOUR_S
_AUCTION_ZONE = "Europe/Brussels"  # The days of the coupled auction begin at midnight here.
_FALL_TO_ZERO_EUR_MWH = 60  # In eight Belgian winters, real zeros followed prices of up to 51.
_LEAST_RUNS = 10
_DAYLIGHT_W_M2 = 20

Market = Literal["ahead", "imbalance", "unclear"]
BY_CONTENT = "these prices jump from hour to hour as only imbalance prices do"
IN_DOUBT = "the values do not tell whether these are day-ahead or imbalance prices"
_DAY_H = 24  # hours


def dates_of(gaps: Sequence[Gap], count: int | None = None) -> str:
    """Spell the first few gaps, of `count` if these are not all."""
    count = count or len(gaps)
    spelt = [
        f"{iso(gap.start_s)} to {iso(gap.end_s)} ({duration(gap.length_s)})"
        for gap in gaps[:_MOST_LISTED]
    ]
    more = f" and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    return ", ".join(spelt) + more


def filled(quantity: str, gaps: Sequence[Gap]) -> str:
    return f"{quantity}: {counted(len(gaps), 'gap')} filled with the last value: {dates_of(gaps)}"


def refused(quantity: str, gaps: Sequence[Gap], context: Context) -> str:
    minutes = math.ceil(max(gap.length_s for gap in gaps) / 60)
    return (
        f"{quantity} has {counted(len(gaps), 'gap')} of over {context.hints.max_gap_minutes:g} "
        f"minutes: {dates_of(gaps)}; to hold the last value that long, "
        f"give {context.setting('max_gap_minutes', minutes)}"
    ) + causes(quantity, context)


def causes(quantity: str, context: Context) -> str:
    """Return the notes on values that were left out, for a refusal that they may have led to."""
    return "".join(f" ({n})" for n in context.notes if n.startswith(quantity) and _SUSPECT in n)


# Values that are each possible, but cannot be true where they stand. They become gaps.
#
# Every rule weighs a stretch of one value against the rest of its series. So a series that is flat
# by nature, such as a setpoint, a fixed tariff or a coarse sensor's, is kept.


@dataclass(frozen=True, eq=False)
class _Runs:
    """The stretches over which a series keeps one value."""

    series: Series

    @cached_property
    def starts(self) -> Bools:
        return np.r_[True, self.series.values[1:] != self.series.values[:-1]]

    @cached_property
    def values(self) -> Floats:
        return self.series.values[self.starts]

    @cached_property
    def rows(self) -> np.ndarray:
        return np.diff(np.r_[np.flatnonzero(self.starts), len(self.starts)])

    @cached_property
    def repeats(self) -> Bools:
        """A log that reports on change has no need to repeat a value."""
        return (self.rows > 3) | (not self.series.regular)

    @cached_property
    def lengths_s(self) -> Floats:
        ends = np.r_[self.starts[1:], True]
        return np.diff(np.cumsum(self.series.until_s - self.series.time_s)[ends], prepend=0)

    @cached_property
    def changes(self) -> Floats:
        return np.abs(np.diff(self.values))

    def may_last(self, length_s: float) -> bool:
        """Rule out quickly that a run is this long, as it would span two evenly spaced moments."""
        time_s, until_s = self.series.time_s, self.series.until_s
        step_s = max(length_s / 2, (until_s[-1] - time_s[0]) / len(time_s))
        rows = np.searchsorted(time_s, np.arange(time_s[0], until_s[-1], step_s), "right") - 1
        values = self.series.values
        same = np.flatnonzero(values[rows[:-1]] == values[rows[1:]])
        return step_s > length_s / 2 or bool(
            (values[rows[same]] == values[(rows[same] + rows[same + 1]) // 2]).any()
        )

    def stretch(self, run: int) -> Gap:
        first = int(self.rows[:run].sum())
        return Gap(self.series.time_s[first], self.series.until_s[first + self.rows[run] - 1])


def screened(series: Series, quantity: str, faults: Collection[Fault], context: Context) -> Series:
    """Return the series without the stretches that show these faults, and say which they are."""
    if context.hints.keep_suspect or quantity not in (*_LEAP_K, "ghi_w_m2", "price_eur_mwh"):
        return series
    runs = _Runs(series)
    keep = f"if they are true, give {context.setting('keep_suspect', True)}"
    false: set[int] = set()
    for cause, found in _suspects(runs, quantity, faults, context):
        if found := [run for run in found if run not in false]:
            false.update(found)
            value = f"{runs.values[found[0]]:g} {QUANTITIES[quantity].unit}"
            dates = dates_of([runs.stretch(run) for run in found[:5]], len(found))
            said = f"{quantity} stands at {value}, {cause}: {dates}"
            if len(false) == len(runs.values):
                raise InputError(f"{said}; {keep}")
            context.note(f"{said}; {_SUSPECT}, and {keep}")
    return series.rows(~np.isin(np.cumsum(runs.starts) - 1, list(false))) if false else series


def _suspects(
    runs: _Runs, quantity: str, faults: Collection[Fault], context: Context
) -> Iterator[tuple[str, list[int]]]:
    if "placeholder" in faults and quantity == "price_eur_mwh":
        yield "like prices that are not yet known", _unknown_prices(runs)
        yield "like prices that are not yet known", _unknown_last_hours(runs, context)
    if "placeholder" in faults and quantity in _LEAP_K and len(runs.values) > 1:
        yield "like a lost sensor", _sentinels(runs, _LEAP_K[quantity])
    if "frozen" in faults and quantity != "price_eur_mwh":
        yield "like a frozen sensor", _frozen(runs, quantity)


def _unknown_prices(runs: _Runs) -> list[int]:
    """Find whole days of zeros in a market's prices. Real zeros last for some hours."""
    if not runs.may_last(_SHORTEST_DAY_S):
        return []
    found = np.flatnonzero((runs.values == 0) & (runs.lengths_s >= _SHORTEST_DAY_S)).tolist()
    if len(runs.values) == 1:
        return found if runs.lengths_s[0] <= _LONGEST_DAY_S and runs.rows[0] > 1 else []
    return found if found and len(np.unique(runs.values)) > _LEAST_RUNS else []


def _unknown_last_hours(runs: _Runs, context: Context) -> list[int]:
    """Find zeros from midnight to the end, to which the price fell further than a market does."""
    if runs.series.values[-1] != 0 or len(np.unique(runs.values)) <= _LEAST_RUNS:
        return []
    last = len(runs.values) - 1
    start_s, end_s = runs.stretch(last)
    zones = (zone_named(name) for name in (_AUCTION_ZONE, context.hints.timezone) if name)
    is_midnight = any(datetime.fromtimestamp(start_s, zone).time() == time() for zone in zones)
    is_sudden = runs.values[-2] > _FALL_TO_ZERO_EUR_MWH
    return [last] if is_midnight and is_sudden and end_s - start_s >= HOUR_S else []


def _sentinels(runs: _Runs, leap_k: float) -> list[int]:
    """Find values that a temperature leaps to and back from, such as -40 or 0."""
    values, changes_k = runs.values, runs.changes
    leap_k = max(leap_k, 15 * _typical(changes_k, 33))  # Daily or noisy values do leap.
    # A smaller leap will do for a value that then does not move, in a series that moves gently.
    least_k = min(leap_k, max(4, 6 * _typical(changes_k, 75)))
    if changes_k.max() < least_k:
        return []
    leaps_k = np.minimum(np.r_[np.inf, changes_k], np.r_[changes_k, np.inf])
    found = np.flatnonzero(leaps_k >= least_k)
    off_k = np.abs(values - _typical(values, 50))
    neighbours_k = np.r_[0, off_k, 0]
    found = found[off_k[found] > np.maximum(neighbours_k[found], neighbours_k[found + 2])]
    is_sure = leaps_k[found] >= leap_k
    if not is_sure.all() and len(values) > _LEAST_RUNS:
        is_sure |= runs.repeats[found] & (runs.lengths_s[found] >= _habit_s(runs))
    return found[is_sure].tolist() if len(values) - is_sure.sum() > 2 else []


def _frozen(runs: _Runs, quantity: str) -> list[int]:
    """Find stretches far longer than the sensor's habit."""
    if not runs.may_last(_FROZEN_WITH_JUMP_S) or len(runs.values) <= _LEAST_RUNS:
        return []
    long = runs.repeats & (runs.lengths_s > max(_FROZEN_WITH_JUMP_S, 3 * _habit_s(runs)))
    if quantity == "ghi_w_m2":
        long &= runs.values > _DAYLIGHT_W_M2
    step, usual = float(runs.changes.min()), _typical(runs.changes, 95)
    is_coarse = step > 0.15 and (2 * len(runs.values) < len(runs.starts) or not runs.series.regular)
    found = []
    for run in np.flatnonzero(long).tolist():
        value, length_s = runs.values[run], runs.lengths_s[run]
        # A sensor that thaws catches up at once.
        jumps = run < len(runs.changes) and runs.changes[run] > max(1, 3 * usual)
        # A modulating heater can hold a room at its setpoint, to the last digit.
        is_setpoint = value % 0.5 == 0 and (step < 0.05 or (runs.values[long] == value).sum() > 1)
        is_held = quantity == "indoor_c" and is_setpoint
        if jumps or (length_s > (_COARSE_FROZEN_S if is_coarse else _FROZEN_S) and not is_held):
            found.append(run)
    return found


def _habit_s(runs: _Runs) -> float:
    """Return for how long the series often stands still. A few faults do not sway that."""
    rank = max(len(runs.values) - max(4, len(runs.values) // 100), 0)
    return float(np.partition(runs.lengths_s, rank)[rank])


def _typical(values: Floats, percent: float) -> float:
    return float(np.percentile(values[:: len(values) // 10_000 | 1], percent, method="lower"))


# Telling imbalance prices from prices that are published ahead, by their values alone.
#
# An auction clears a whole day at once, so its prices move in a few waves a day. An imbalance price
# is set anew in each quarter-hour, and jumps to and fro even as hourly means.


def market_of(start_s: int, price_eur_mwh: Floats) -> Market:
    """Judge the prices of consecutive steps. Neither their level nor their scale plays a part."""
    steps = price_eur_mwh[-start_s % HOUR_S // STEP_S :]
    hours = len(steps) // STEPS_PER_HOUR
    if hours < _DAY_H // 2:
        return "ahead" if np.ptp(price_eur_mwh) == 0 else "unclear"
    hourly = steps[: hours * STEPS_PER_HOUR].reshape(hours, -1).mean(axis=1)
    if _is_a_tariff(np.diff(hourly)):
        return "ahead"
    # Belgian day-ahead prices score about 0.23, and imbalance prices 0.75. The fewer the days,
    # the wider the doubt between; benchmarks/markets.py counts the verdicts.
    score, days = _jumpiness(hourly), hours / _DAY_H
    if score < 0.42 - 0.32 / days:
        return "ahead"
    return "imbalance" if score > 0.48 + 0.8 / days else "unclear"


def _jumpiness(hourly: Floats) -> float:
    """Return the change in an hour, over the change in three hours and over a day's spread."""
    days = np.array_split(hourly, max(len(hourly) // _DAY_H, 1))
    spread = _size(np.concatenate([day - np.median(day) for day in days]))
    slower = _size(hourly[3:] - hourly[:-3]) * spread
    return _size(np.diff(hourly)) ** 2 / slower if slower else np.inf


def _is_a_tariff(changes: Floats) -> bool:
    """Tell whether the price mostly stands still, or does the same each day."""
    if np.mean(np.abs(changes) < 1e-9) > 0.5:
        return True
    unlike_yesterday = changes[_DAY_H:] - changes[:-_DAY_H]
    return len(unlike_yesterday) > _DAY_H / 2 and _size(unlike_yesterday) < _size(changes) / 2


def _size(values: Floats) -> float:
    """Return a typical size, in which a few spikes count for little."""
    return float(np.sqrt(np.abs(values)).mean() ** 2)
