"""Randomness as a function of seed, purpose and time, so that no result depends on call order."""

import zlib
from functools import lru_cache

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY


def generator(seed: int, purpose: str, time_s: int = 0) -> np.random.Generator:
    """Return a generator that gives the same numbers whenever these three are the same."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), int(time_s) % 2**64])


def uniforms(seed: int, purpose: str, time_s: int, homes: Ints, count: int) -> Floats:
    """Return a row of draws between 0 and 1 for each home. No row depends on the other homes.

    Each draw is a hash of its place, by SplitMix64 (Steele, Lea and Flood, 2014), since a
    generator for each of 10,000 homes would be slow to set up.
    """
    key = generator(seed, purpose, time_s).integers(2**64, dtype=np.uint64)
    places = (homes.astype(np.uint64)[:, None] << np.uint64(32)) + np.arange(count, dtype=np.uint64)
    bits = key + places * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits >> np.uint64(12)) + 0.5) / 2**52


def seed_of_home(seed: int, number: int) -> int:
    """Return the seed of the controller of a fleet's home. The first has that of the run."""
    return int(generator(seed, "controller", number).integers(2**63)) if number else seed


def normal_at(seed: int, purpose: str, time_s: int) -> float:
    """Return the standard normal draw that belongs to one step."""
    day, past_s = divmod(time_s, DAY_S)
    return float(_day_of_normals(seed, purpose, day)[past_s // STEP_S])


def normals_from(seed: int, purpose: str, time_s: int, steps: int) -> Floats:
    """Return those of consecutive steps."""
    days = range(time_s // DAY_S, (time_s + steps * STEP_S) // DAY_S + 1)
    draws = np.concatenate([_day_of_normals(seed, purpose, day) for day in days])
    return draws[time_s % DAY_S // STEP_S :][:steps]


@lru_cache(maxsize=64)
def _day_of_normals(seed: int, purpose: str, day: int) -> Floats:
    return generator(seed, purpose, day * DAY_S).standard_normal(STEPS_PER_DAY)
