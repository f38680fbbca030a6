"""The `quality` of a row: "ok", or words joined by "+" that say who ruled and what was wrong."""

from collections.abc import Iterable

import pandas as pd

OK = "ok"

# Who ruled, if not the controller.
SHADOW = "shadow"
STOP = "stop"
MANUAL = "manual"
BASELINE = "baseline"
FALLBACK = "fallback"

# What makes a step unfit to learn from.
SENSOR = "sensor"
HEATER = "heater"
WEATHER = "weather"
PARTIAL = "partial"
UNSOUND = frozenset({SENSOR, HEATER, WEATHER, PARTIAL})

PRICE = "price"  # the price is an estimate

_ORDER = (SHADOW, STOP, MANUAL, BASELINE, FALLBACK, SENSOR, HEATER, WEATHER, PARTIAL, PRICE)


def spelled(words: Iterable[str]) -> str:
    """Return the cell that holds these words."""
    return "+".join(sorted(set(words), key=_ORDER.index)) or OK


def words_of(cell: str) -> frozenset[str]:
    """Return the words in a cell."""
    return frozenset(cell.split("+")) - {OK}


def has(quality: pd.Series, *words: str) -> pd.Series:
    """Tell which rows have any of these words."""
    cells = [cell for cell in quality.dropna().unique() if words_of(cell) & set(words)]
    return quality.isin(cells)


def is_sound(quality: pd.Series) -> pd.Series:
    """Tell which rows may be learned from."""
    return ~has(quality, *UNSOUND)
