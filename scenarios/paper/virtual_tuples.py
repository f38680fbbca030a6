"""Experiment 4: whether virtual tuples bring a 2-day policy closer to a 20-day one."""

import numpy as np

from heatlab.scenarios.paper.claims import Effect, Finding, Outcome, percent
from heatlab.scenarios.paper.evidence import Day, Evidence, Situation
from heatlab.scenarios.paper.maps import LEGEND, busiest, overlap, tile
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.time import STEPS_PER_DAY

CLAIMS = ("Virtual tuples raise a 2-day policy's overlap with a 20-day one from 90% to 94%.",)
_FEW_DAYS, _MANY_DAYS = 2, 20
_TITLES = ("2 days", "2 days and virtual tuples", "20 days")


def outcome(evidence: Evidence) -> Outcome:
    """Compare the shaped policies of each test day."""
    evidence.need_days(_MANY_DAYS)
    maps = {
        day: [evidence.map_of(policy) for policy in _policies(day)] for day in evidence.test_days
    }
    few, helped, many = ([day[column].on for day in maps.values()] for column in range(3))
    shown = maps[busiest(evidence.test_days, lambda day: maps[day][-1].on)]
    idle = np.mean([overlap(on, np.zeros_like(on)) for on in many])
    method = (
        "Shaped policies from the first 2 days, from those and up to as many virtual tuples, and "
        "from the first 20 days. Overlap is the share of the map on which two agree. It comes "
        f"cheaply: a policy that never heats overlaps the 20-day one by {percent(float(idle))}."
    )
    figures = [tile(evidence, title, policy) for title, policy in zip(_TITLES, shown, strict=True)]
    return Outcome([overlap_rises(few, helped, many)], [method, LEGEND], figures)


def overlap_rises(few: list[Bools], helped: list[Bools], many: list[Bools]) -> Finding:
    """Judge by whether the overlap rises at all."""
    before, after = (np.array(list(map(overlap, days, many))) for days in (few, helped))
    rise = Effect.of((after - before).tolist())
    return Finding(
        f"The overlap goes from {percent(before.mean())} to {percent(after.mean())}: "
        f"a rise of {rise.spelled()}.",
        rise.verdict(),
    )


def _policies(day: Day) -> list[Situation]:
    sizes = (_FEW_DAYS, 0), (_FEW_DAYS, _FEW_DAYS * STEPS_PER_DAY), (_MANY_DAYS, 0)
    return [Situation(data_days=d, day=day, virtual_tuples=n, shaping=True) for d, n in sizes]
