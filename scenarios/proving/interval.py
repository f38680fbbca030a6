"""An amount that is not known exactly."""

from typing import NamedTuple

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """The best guess, and the range that should hold the truth at `CONFIDENCE`."""

    middle: float
    low: float
    high: float
