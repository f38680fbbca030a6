"""Telling imbalance prices from prices that are published ahead, by their values alone.

An auction clears a whole day at once, so its prices move in a few waves a day. An imbalance price
is set anew in each quarter-hour, and jumps to and fro even as hourly means.
"""

from typing import Literal

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_HOUR

Market = Literal["ahead", "imbalance", "unclear"]
BY_CONTENT = "these prices jump from hour to hour as only imbalance prices do"
IN_DOUBT = "the values do not tell whether these are day-ahead or imbalance prices"
_DAY = 24  # hours


def market_of(start_s: int, price_eur_mwh: Floats) -> Market:
    """Judge the prices of consecutive steps. Neither their level nor their scale plays a part."""
    steps = price_eur_mwh[-start_s % HOUR_S // STEP_S :]
    hours = len(steps) // STEPS_PER_HOUR
    if hours < _DAY // 2:
        return "ahead" if np.ptp(price_eur_mwh) == 0 else "unclear"
    hourly = steps[: hours * STEPS_PER_HOUR].reshape(hours, -1).mean(axis=1)
    if _is_a_tariff(np.diff(hourly)):
        return "ahead"
    # Belgian day-ahead prices score about 0.23, and imbalance prices 0.75. The fewer the days,
    # the wider the doubt between; benchmarks/markets.py counts the verdicts.
    score, days = _jumpiness(hourly), hours / _DAY
    if score < 0.42 - 0.32 / days:
        return "ahead"
    return "imbalance" if score > 0.48 + 0.8 / days else "unclear"


def _jumpiness(hourly: Floats) -> float:
    """Return the change in an hour, over the change in three hours and over a day's spread."""
    days = np.array_split(hourly, max(len(hourly) // _DAY, 1))
    spread = _size(np.concatenate([day - np.median(day) for day in days]))
    slower = _size(hourly[3:] - hourly[:-3]) * spread
    return _size(np.diff(hourly)) ** 2 / slower if slower else np.inf


def _is_a_tariff(changes: Floats) -> bool:
    """Tell whether the price mostly stands still, or does the same each day."""
    if np.mean(np.abs(changes) < 1e-9) > 0.5:
        return True
    unlike_yesterday = changes[_DAY:] - changes[:-_DAY]
    return len(unlike_yesterday) > _DAY / 2 and _size(unlike_yesterday) < _size(changes) / 2


def _size(values: Floats) -> float:
    """Return a typical size, in which a few spikes count for little."""
    return float(np.sqrt(np.abs(values)).mean() ** 2)
