"""Randomness as a function of seed, purpose and time, so that no result depends on call order."""

import zlib
from functools import lru_cache

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY


def generator(seed: int, purpose: str, time_s: int = 0) -> np.random.Generator:
    """Return a generator that gives the same numbers whenever these three are the same."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), int(time_s) % 2**64])


def normal_at(seed: int, purpose: str, time_s: int) -> float:
    """Return the standard normal draw that belongs to one step."""
    day, past_s = divmod(time_s, DAY_S)
    return float(_day_of_normals(seed, purpose, day)[past_s // STEP_S])


@lru_cache(maxsize=64)
def _day_of_normals(seed: int, purpose: str, day: int) -> Floats:
    return generator(seed, purpose, day * DAY_S).standard_normal(STEPS_PER_DAY)
