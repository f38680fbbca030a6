"""An amount that is not known exactly, and its interval by Student's t."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """The best guess, and the range that should hold the truth at `CONFIDENCE`."""

    middle: float
    low: float
    high: float


def reach(standard_error: float, samples: int) -> float:
    """Return how far an interval extends on either side of a figure from so many samples."""
    return float(standard_error * stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def mean_interval(samples: ArrayLike) -> Interval:
    """Return the mean of two or more independent samples, with its interval."""
    values = np.asarray(samples, float)
    mean, count = float(values.mean()), len(values)
    half = reach(values.std(ddof=1) / math.sqrt(count), count)
    return Interval(mean, mean - half, mean + half)
