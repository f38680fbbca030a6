"""A synthetic household: the electricity that it uses, and the hot water that it draws.

Both are sums of events, such as a kettle or a shower, that fall at random around a daily pattern.
A day's values follow from the seed, the local date and the home's number alone.
"""

from typing import Any, NamedTuple

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import DAY_S, STEP_H, STEPS_PER_DAY, STEPS_PER_HOUR, is_weekend

YEAR_DAYS = 365.2425

# How likely an event is to start in each local hour: on a working day, and at the weekend.
_AWAKE = np.array([
    [2, 1, 1, 1, 1, 2, 7, 10, 6, 4, 4, 5, 6, 5, 4, 5, 8, 13, 16, 16, 14, 11, 7, 3],
    [3, 2, 1, 1, 1, 1, 2, 5, 9, 11, 11, 11, 11, 10, 9, 9, 10, 13, 15, 15, 13, 11, 8, 4],
])  # fmt: skip
_MEALS = np.array([
    [0, 0, 0, 0, 0, 0, 2, 3, 1, 0, 0, 2, 2, 1, 0, 0, 2, 12, 13, 5, 1, 0, 0, 0],
    [0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 3, 7, 6, 2, 1, 1, 3, 9, 10, 4, 1, 0, 0, 0],
])  # fmt: skip
_CHORES = np.array([
    [0, 0, 0, 0, 0, 0, 2, 5, 5, 4, 3, 3, 3, 3, 3, 3, 4, 5, 6, 9, 9, 7, 4, 1],
    [0, 0, 0, 0, 0, 0, 0, 1, 4, 8, 9, 9, 8, 8, 8, 7, 6, 5, 5, 6, 6, 5, 3, 1],
])  # fmt: skip
_MORNING = np.array([
    [0, 0, 0, 0, 0, 1, 8, 9, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
    [0, 0, 0, 0, 0, 0, 0, 2, 7, 7, 3, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
])  # fmt: skip
_EVENING = np.array([[0] * 17 + [1, 2, 5, 6, 5, 2, 0]] * 2)


class _Event(NamedTuple):
    """Something that a household does. Its power and length vary evenly within their ranges."""

    hours: Ints
    tries: int  # in a day
    chance: tuple[float, float]  # of each try: on a working day, and at the weekend
    power_w: tuple[float, float]
    steps: tuple[int, int]

    @property
    def kwh_day(self) -> float:
        count = self.tries * np.average(self.chance, weights=(5, 2))
        return float(count * np.mean(self.power_w) * np.mean(self.steps) * STEP_H / 1e3)


_STANDBY_W = 105
_APPLIANCES = (
    _Event(_AWAKE, 16, (0.55, 0.62), (50, 290), (12, 48)),  # lights, screens and small things
    _Event(_AWAKE, 8, (0.4, 0.5), (600, 1800), (1, 1)),  # kettle, coffee, microwave
    _Event(_MEALS, 4, (0.28, 0.38), (500, 1700), (3, 14)),  # hob and oven
    _Event(_CHORES, 3, (0.22, 0.38), (1400, 2100), (2, 7)),  # washing, drying and dishes
    _Event(_CHORES, 4, (0.3, 0.45), (150, 700), (8, 28)),  # their motors, ironing, hoovering
)
_TAPS = (
    _Event(_MORNING, 2, (0.8, 0.7), (8000, 14_000), (1, 2)),  # showers
    _Event(_EVENING, 2, (0.55, 0.65), (8000, 14_000), (1, 2)),
    _Event(_MEALS, 2, (0.7, 0.85), (3000, 9000), (1, 1)),  # dishes
    _Event(_AWAKE, 12, (0.7, 0.85), (600, 2000), (1, 1)),  # hands
)


def load_w(seed: int, day: int, homes: Ints, kwh_year: Floats) -> Floats:
    """Return each step's electric power on a local day, with a row for each home."""
    usual_kwh = _STANDBY_W * 24 / 1e3 + sum(event.kwh_day for event in _APPLIANCES)
    size = kwh_year[:, None] / YEAR_DAYS / usual_kwh * season(day)
    # Some days are busy and some quiet. What one day has more, a day soon after has less.
    now, before = (uniforms(seed, "busy", each * DAY_S, homes, 1) for each in (day, day - 3))
    busy = 1 + 0.8 * (now - before)
    return _STANDBY_W * size + _events_w(_APPLIANCES, seed, "load", day, homes, size * busy)


def draw_w(seed: int, day: int, homes: Ints, kwh_day: Floats) -> Floats:
    """Return the heat that is drawn in each step of a local day, with a row for each home."""
    size = kwh_day[:, None] / sum(event.kwh_day for event in _TAPS)
    return _events_w(_TAPS, seed, "draws", day, homes, size)


def season(day: int | Ints) -> Any:
    """Return the load's factor on days since 1970, which is highest in mid-January."""
    return 1 + 0.18 * np.cos(2 * np.pi * (day - 15) / YEAR_DAYS)


def _events_w(
    events: tuple[_Event, ...], seed: int, purpose: str, day: int, homes: Ints, size: Floats
) -> Floats:
    """Add up a day's events. What runs past midnight is counted in the same day's first hours."""
    weekend = int(is_weekend(day))
    # Some households do everything earlier than others, by up to 45 minutes either way.
    lateness = (uniforms(seed, "habits", 0, homes, 1) - 0.5) * 1.5 * STEPS_PER_HOUR
    rows = np.arange(len(homes))[:, None] * 2 * STEPS_PER_DAY
    places, changes_w = [], []
    for number, event in enumerate(events):
        draws = uniforms(seed, f"{purpose} {number}", day * DAY_S, homes, 4 * event.tries)
        happens, when, strength, length = np.split(draws, 4, axis=1)
        # A small household does things less often; only a large one needs stronger appliances.
        chance = np.minimum(event.chance[weekend] * size, 0.95)
        stronger = event.chance[weekend] * size / np.maximum(chance, 1e-12)
        power_w = np.round(np.interp(strength, (0, 1), event.power_w) * stronger)
        power_w *= happens < chance
        shares = np.cumsum(np.r_[0, event.hours[weekend]]) / event.hours[weekend].sum()
        start = np.interp(when, shares, np.arange(25) * STEPS_PER_HOUR) + lateness
        first = rows + np.floor(start).astype(np.int64) % STEPS_PER_DAY
        steps = event.steps[0] + (length * (event.steps[1] - event.steps[0] + 1)).astype(np.int64)
        places += [first, first + steps]
        changes_w += [power_w, -power_w]
    cells = len(homes) * 2 * STEPS_PER_DAY
    changes = np.bincount(np.hstack(places).ravel(), np.hstack(changes_w).ravel(), cells)
    two_days_w = changes.reshape(len(homes), -1).cumsum(axis=1)
    return two_days_w[:, :STEPS_PER_DAY] + two_days_w[:, STEPS_PER_DAY:]
