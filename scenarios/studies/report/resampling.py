"""Intervals that resample winters, and start dates within them.

Days and seeds share their weather and prices, so resampling those would promise too much.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from heatlab.scenarios.report.words import UNDEFINED, count, number
from heatlab.scenarios.runs import interval
from heatlab.twin.arrays import Floats
from heatlab.twin.randomness import generator

_FEWEST = 3  # winters or start dates; two give an interval that is far too wide to say anything
PERIOD = ["season", "start"]
_DRAWS = 1000


@dataclass(frozen=True)
class Uncertain:
    """A figure, and how far its 95% interval reaches on either side. NaN is unknown."""

    value: float = math.nan
    reach: float = math.nan

    def __abs__(self) -> "Uncertain":
        return Uncertain(abs(self.value), self.reach)

    def times(self, factor: float) -> "Uncertain":
        """Return it in another unit."""
        return Uncertain(self.value * factor, self.reach * abs(factor))

    def spelled(self, decimals: int, unit: str = "") -> str:
        """Spell it as 1.2 ± 0.3."""
        if math.isnan(self.value):
            return UNDEFINED
        reach = "" if math.isnan(self.reach) else f" ± {number(self.reach, decimals)}"
        return number(self.value, decimals) + reach + unit

    def in_a_sentence(self, decimals: int, unit: str = "") -> str:
        """Spell it so that no line breaks within it."""
        return self.spelled(decimals, unit).replace(" ", "\N{NO-BREAK SPACE}")


def ratio(periods: pd.DataFrame, above: pd.Series, below: pd.Series | float = 1.0) -> Uncertain:
    """Return sum(above) / sum(below), which by default is a mean. Rows with a NaN are left out."""
    sums = periods[PERIOD].assign(above=above, below=below).dropna().groupby(PERIOD).sum()
    if sums.empty or sums["below"].sum() <= 0:
        return Uncertain()
    value, sizes = float(sums["above"].sum() / sums["below"].sum()), _clusters(sums.index)
    if (n := len(sizes)) < _FEWEST:
        return Uncertain(value)
    drawn_above, drawn_below = (_weights(sizes) @ sums.to_numpy(float)).T
    with np.errstate(all="ignore"):
        error = np.std(drawn_above / drawn_below)
    # Resampling a few clusters understates their spread, and that spread is itself uncertain.
    return Uncertain(value, interval.reach(error * math.sqrt(n / (n - 1)), n))


def basis(periods: pd.DataFrame, days: float) -> str:
    """Say what the intervals rest on, or that there is too little for any."""
    dates = periods[PERIOD].drop_duplicates()
    winters = dates["season"].nunique()
    noun = "winter" if dates["season"].str.contains("-").any() else "summer"
    found = f"{count(len(dates), 'start date')} in {count(winters, noun)}"
    if winters >= _FEWEST:
        return (
            f"± is a 95% interval that resamples {noun}s, and the start dates within each: {found}."
        )
    if len(dates) < _FEWEST:
        return (
            f"There are no intervals: {found} {'is' if len(dates) == 1 else 'are'} too few, and "
            f"seeds alone would say nothing of other weather and prices. Vary start over at least "
            f"{_FEWEST} dates, best in as many {noun}s."
        )
    overlap = pd.to_datetime(dates["start"]).sort_values().diff().min() < pd.Timedelta(days=days)
    return (
        f"± is a 95% interval that resamples {found}. These are too few {noun}s to resample, so "
        f"it says nothing of other {noun}s."
    ) + " The runs overlap in time, which makes it too narrow." * bool(overlap)


def _clusters(periods: pd.Index) -> tuple[int, ...]:
    """Return how many start dates each winter has. With too few winters, each date stands alone."""
    sizes = periods.get_level_values("season").value_counts().sort_index()
    return tuple(sizes) if len(sizes) >= _FEWEST else (1,) * len(periods)


@lru_cache(maxsize=4)
def _weights(sizes: tuple[int, ...]) -> Floats:
    """Return how often each start date occurs in each draw."""
    random = generator(0, "resampling")
    winters = random.multinomial(len(sizes), [1 / len(sizes)] * len(sizes), _DRAWS).T
    draws = (random.multinomial(k * n, [1 / n] * n) for k, n in zip(winters, sizes, strict=True))
    return np.hstack(list(draws), dtype=float)
