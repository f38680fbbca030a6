"""What a planner is told of prices and weather that another simulator makes step by step."""

import math
from collections.abc import Sequence

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import OUTLOOK_STEPS, STEP_S, STEPS_PER_DAY


class Persistence:
    """Expects the last 24 hours to repeat. Where it has seen nothing yet, the present holds.

    >>> seen = Persistence()
    >>> seen.add(0, 50.0), seen.add(300, 80.0)
    (None, None)
    >>> seen.outlook(300)[[0, 1, 287, 288]].tolist()
    [80.0, 80.0, 50.0, 80.0]
    """

    def __init__(self, day: Sequence[float] | None = None) -> None:
        self.day = list(day or [math.nan] * STEPS_PER_DAY)

    def add(self, time_s: int, value: float) -> None:
        """Note a step's value."""
        self.day[time_s // STEP_S % STEPS_PER_DAY] = value

    def outlook(self, time_s: int) -> Floats:
        """Return the coming 36 hours, from a step that was noted."""
        day = np.roll(self.day, -(time_s // STEP_S % STEPS_PER_DAY))
        return np.resize(np.nan_to_num(day, nan=day[0]), OUTLOOK_STEPS)


def spread(values: float | Sequence[float], every_s: int = STEP_S, age_s: float = 0) -> Floats:
    """Return the coming 36 hours of a forecast that began `age_s` ago.

    Past its end it repeats its last day, or if it is shorter than a day, its last value.

    >>> spread([1.0, 2.0], every_s=600, age_s=300)[:4].tolist()
    [1.0, 2.0, 2.0, 2.0]
    """
    known = np.repeat(np.asarray(values, float), every_s // STEP_S)
    steps = int(age_s // STEP_S) + np.arange(OUTLOOK_STEPS)
    period = STEPS_PER_DAY if len(known) >= STEPS_PER_DAY else 1
    repeated = len(known) - period + (steps - len(known)) % period
    return known[np.where(steps < len(known), steps, repeated)]
