"""Experiment 2: how the policy depends on the outdoor forecast, as the data grows."""

from dataclasses import replace

import numpy as np

from heatlab.scenarios.paper.claims import UNDECIDED, Effect, Finding, Outcome, percent
from heatlab.scenarios.paper.evidence import Day, Evidence, Situation
from heatlab.scenarios.paper.maps import LEGEND, busiest, overlap, tile
from heatlab.scenarios.words import number
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.time import STEPS_PER_DAY

CLAIMS = (
    "With more data, the policy depends on the forecast.",
    "It preheats less when it is cold.",
)
LEAST_DAYS, MORE_DAYS, MOST_DAYS = 2, 8, 16
_PERCENTILES = (10, 50, 90)  # trees cannot tell apart forecasts beyond the weather they have seen


def outcome(evidence: Evidence) -> Outcome:
    """Compare the unshaped policies for a cold and a mild forecast."""
    evidence.need_days(MOST_DAYS)
    few, many = (
        [_cold_and_mild(evidence, data_days, day) for day in evidence.test_days]
        for data_days in (LEAST_DAYS, MOST_DAYS)
    )
    figures = [
        tile(evidence, f"{data_days} days, {outdoors(policy)}", evidence.map_of(policy))
        for data_days in (LEAST_DAYS, MORE_DAYS, MOST_DAYS)
        for policy in policies(evidence, data_days, shown_day(evidence))
    ]
    method = (
        "Policies from the first 2, 8 and 16 days, unshaped and without virtual tuples. The "
        "forecast is shifted so that its mean is a cold, a middling and a mild temperature of "
        "those 16 days. Two seeds of the trees differ on one forecast too, so only the difference "
        "beyond that counts."
    )
    return Outcome([depends(few, many), less_when_cold(many)], [method, LEGEND], figures)


def policies(evidence: Evidence, data_days: int, day: Day) -> list[Situation]:
    """Return the policies for a cold, a middling and a mild forecast."""
    seen_c = evidence.learner.steps["outdoor_c"][: MOST_DAYS * STEPS_PER_DAY]
    means_c = np.percentile(seen_c, _PERCENTILES).tolist()
    return [Situation(data_days=data_days, day=day, mean_outdoor_c=mean_c) for mean_c in means_c]


def shown_day(evidence: Evidence) -> Day:
    """Return the test day to draw."""
    return busiest(evidence.test_days, lambda day: _cold_and_mild(evidence, MOST_DAYS, day))


def outdoors(policy: Situation) -> str:
    """Name a policy's forecast."""
    return f"{number(policy.mean_outdoor_c, 0, ' °C')} outdoors"


def depends(few: list[Bools], many: list[Bools]) -> Finding:
    """Judge by each test day's maps, indexed by forecast (cold, mild) and seed."""
    before, after = (np.array([_beyond_noise(on) for on in days]) for days in (few, many))
    growth = Effect.of((after - before).tolist())
    return Finding(
        f"Beyond noise, a cold and a mild forecast change {percent(before.mean())} of the map "
        f"after {LEAST_DAYS} days and {percent(after.mean())} after {MOST_DAYS}: "
        f"a rise of {growth.spelled()}.",
        growth.verdict(),
    )


def less_when_cold(many: list[Bools]) -> Finding:
    """Judge by the share of each map in which the policy heats."""
    cold, mild = np.array([on.reshape(2, -1).mean(axis=1) for on in many]).T
    less = Effect.of((mild - cold).tolist())
    return Finding(
        f"After {MOST_DAYS} days it heats in {percent(cold.mean())} of the map when cold and "
        f"{percent(mild.mean())} when mild: less by {less.spelled()}.",
        less.verdict() if cold.any() or mild.any() else f"{UNDECIDED}: it never preheats",
    )


def _cold_and_mild(evidence: Evidence, data_days: int, day: Day) -> Bools:
    cold, _, mild = policies(evidence, data_days, day)
    seeds = ([policy, replace(policy, other_seed=True)] for policy in (cold, mild))
    return np.array([[evidence.map_of(policy).on for policy in pair] for pair in seeds])


def _beyond_noise(on: Bools) -> float:
    """Return how much more two seeds differ if their forecasts differ too."""
    return overlap(on[:, 0], on[:, 1]) - overlap(on[:, 0], on[::-1, 1])
