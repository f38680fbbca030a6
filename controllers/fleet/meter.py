"""The feeder's meter as a coordinator follows it: what is left of a quarter-hour, and margins.

Plans miss the load's spikes and the units' own will. Both margins are learned from how far the
meter has differed from what was expected of it.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from heatlab.controllers.base import Outlook, State
from heatlab.controllers.fleet.sharing import Intervals
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import (
    HOUR_S,
    QUARTER_S,
    QUARTERS_PER_DAY,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    STEPS_PER_QUARTER,
    step_times,
)

AHEAD_STEPS = 3 * STEPS_PER_HOUR  # of an allowance

_STEP_SPREADS = (1.5, 2.0, 3.0)  # in each step of a quarter-hour: after the last, nothing makes up
_PLAN_SPREADS = 0.5  # what a plan misses beyond that is left to the cuts
_STEP_MEMORY, _PLAN_MEMORY = STEPS_PER_DAY / 2, QUARTERS_PER_DAY / 2
_OVERSTATED_FOR_S = 2 * HOUR_S
_MOST_MARGIN = 0.25  # of the limit


class Allowance(NamedTuple):
    """What the fleet may take in each of the coming steps, the present one first."""

    feeder_w: Floats
    steered_w: Floats  # by heat pumps and batteries, for the sake of a promise


class Expected(NamedTuple):
    """What the coordinator expects of a step."""

    feeder_w: float
    withheld_w: float  # by its cuts


@dataclass(kw_only=True)
class Pledge:
    """A request that has been answered. Powers are means over its window."""

    number: int
    start_s: int
    end_s: int
    expected_w: float  # the feeder's load without the request
    less_w: float  # what was promised
    most_w: float  # the steered power that keeps the promise
    used_w_s: float = 0.0  # of that, so far

    def left_w(self, time_s: int) -> float:
        """Return the steered power that the rest of the window may take."""
        left_w_s = self.most_w * (self.end_s - self.start_s) - self.used_w_s
        return left_w_s / max(self.end_s - max(time_s, self.start_s), STEP_S)


@dataclass
class Error:
    """The running mean and spread of what a forecast misses."""

    weight: float = 0.0
    mean_w: float = 0.0
    variance_w2: float = 0.0

    def add(self, error_w: float, weight: float, memory: float) -> None:
        """Take in an error. Earlier ones count for at most `memory` weights."""
        self.weight = min(self.weight + weight, memory)
        share, off_w = weight / self.weight, error_w - self.mean_w
        self.mean_w += share * off_w
        self.variance_w2 = (1 - share) * (self.variance_w2 + share * off_w**2)

    def above_w(self, spreads: float) -> float:
        """Return the error that lies so many standard deviations above the mean."""
        return self.mean_w + spreads * math.sqrt(self.variance_w2)


class Meter:
    """Knows the limit, what the running quarter-hour has used of it, and the two margins."""

    def __init__(self) -> None:
        self._start_s, self._limits_w = 0, np.zeros(0)  # for each step of the newest outlook
        self._step, self._plan = Error(), Error()
        self._time_s, self._used_w, self._withheld_w = 0, 0.0, 0.0  # sums over the quarter's steps
        self._expected = Expected(math.nan, 0.0)
        self._planned_s, self._planned_w = 0, np.zeros(0)  # for each quarter-hour

    def hear(self, outlook: Outlook) -> None:
        """Take the limit from an outlook."""
        self._start_s, self._limits_w = int(outlook.time_s[0]), outlook.limit_w

    def limit_w(self, times_s: Ints) -> Floats:
        """Return the limit at these times. Beyond the outlook, its last day repeats."""
        if not (count := len(self._limits_w)):
            return np.full(len(times_s), np.inf)
        steps = (times_s - self._start_s) // STEP_S
        steps -= np.maximum((steps - count) // STEPS_PER_DAY + 1, 0) * STEPS_PER_DAY
        return self._limits_w[np.clip(steps, 0, count - 1)]

    def read(self, time_s: int, feeder_w: float) -> None:
        """Take the feeder's load in the step that ends now, or NaN, and learn from it."""
        expected, follows = self._expected, time_s == self._time_s + STEP_S
        self._time_s, self._expected = time_s, Expected(math.nan, 0.0)
        limit_w = self.limit_w(np.array([time_s - STEP_S])).item()
        if not follows or math.isnan(expected.feeder_w):
            self._used_w = self._withheld_w = 0.0
            return
        if math.isnan(feeder_w):
            feeder_w = expected.feeder_w
        elif weight := _nearness(max(feeder_w, expected.feeder_w), limit_w):
            self._step.add(feeder_w - expected.feeder_w, weight, _STEP_MEMORY)
        self._used_w += feeder_w
        self._withheld_w += expected.withheld_w
        if time_s % QUARTER_S == 0:
            quarter = (time_s - self._planned_s) // QUARTER_S - 1
            planned_w = self._planned_w.item(quarter) if 0 <= quarter < len(self._planned_w) else 0
            if weight := _nearness(planned_w, limit_w):
                wanted_w = (self._used_w + self._withheld_w) / STEPS_PER_QUARTER
                self._plan.add(wanted_w - planned_w, weight, _PLAN_MEMORY)
            self._used_w = self._withheld_w = 0.0

    def expect(self, expected: Expected) -> None:
        """Note what this step should bring."""
        self._expected = expected

    def note_plan(self, intervals: Intervals, planned_w: Floats) -> None:
        """Note the fleet's plan."""
        self._planned_s, self._planned_w = intervals.start_s, planned_w.repeat(intervals.quarters)

    def allowed_w(self) -> Floats:
        """Return what the fleet may be expected to take in the coming steps."""
        done = self._time_s % QUARTER_S // STEP_S
        left = STEPS_PER_QUARTER - done
        limits_w = self.limit_w(step_times(self._time_s, AHEAD_STEPS))
        allowed_w = limits_w - self._step.above_w(_STEP_SPREADS[-1] / STEPS_PER_QUARTER)
        quarter_s = step_times(self._time_s - done * STEP_S, STEPS_PER_QUARTER)
        spare_w = self.limit_w(quarter_s).sum() - self._used_w
        allowed_w[:left] = spare_w / left - self._step.above_w(_STEP_SPREADS[done] / left)
        return allowed_w

    def aim_w(self, intervals: Intervals) -> Floats:
        """Return what the plans may add up to in each interval."""
        limits_w = np.minimum.reduceat(self.limit_w(intervals.quarters_s), intervals.firsts)
        kept_w = self._step.above_w(_STEP_SPREADS[-1] / STEPS_PER_QUARTER) - self._step.mean_w
        # What plans overstate is in their first hours, where they hurry to make up for errors.
        fading = np.exp((intervals.start_s - intervals.time_s) / _OVERSTATED_FOR_S)
        margin_w = (
            kept_w + self._plan.above_w(_PLAN_SPREADS) - min(self._plan.mean_w, 0) * (1 - fading)
        )
        return (limits_w - margin_w).clip(
            (1 - _MOST_MARGIN) * limits_w, (1 + _MOST_MARGIN) * limits_w
        )

    def save_state(self) -> State:
        """Return all that it knows."""
        return {
            "limit": [self._start_s, self._limits_w],
            "errors": [asdict(self._step), asdict(self._plan)],
            "quarter": [self._time_s, self._used_w, self._withheld_w],
            "expected": list(self._expected),
            "planned": [self._planned_s, self._planned_w],
        }

    def load_state(self, state: State) -> None:
        """Take what `save_state` gave."""
        self._start_s, self._limits_w = state["limit"]
        self._step, self._plan = (Error(**each) for each in state["errors"])
        self._time_s, self._used_w, self._withheld_w = state["quarter"]
        self._expected = Expected(*state["expected"])
        self._planned_s, self._planned_w = state["planned"]


def _nearness(load_w: float, limit_w: float) -> float:
    """Return the weight of an error at this load. Those near the limit are the ones that matter."""
    return min(max(load_w, 0.0) / max(limit_w, 1.0), 1.0) ** 6
