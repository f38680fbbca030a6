"""A calibrated room as the follower uses it: with the limits of what is usual in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.estimation.grey_box import GreyBox, fit
from heatlab.twin.estimation.kalman import Filtered, filtered
from heatlab.twin.following.evidence import HOURS, Evidence, evidence
from heatlab.twin.following.memory import Memory

_DAYS_TO_FIT = 0.9
_DAYS_TO_JUDGE = 2.5
# A filter that trusted a well-fitting room fully would lose track of it in a drift. These are
# the disturbances that it always allows for in a step, as parts of the heater's output.
_AIR_DISTURBANCE, _MASS_DISTURBANCE = 0.07, 0.02
_UNKNOWN_MASS_K = 1.0
_UNSETTLED = 1.2  # times its settled variance: after a gap, a surprise says nothing of a fault
_USUAL_PERCENTILE = 99
_TIMES_THE_USUAL = 1.6
_YOUTH_DAYS = 2.0  # a short memory has seen less of what is usual


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted room."""

    room: GreyBox
    limits: Floats | None = None  # on the weight of a lack and of a surplus; None while it is young

    @classmethod
    def calibrated(cls, memory: Memory, earlier: Self | None) -> Self | None:
        """Return the room that fits the usual rows, or the earlier one if they say too little."""
        log = memory.usual_log()
        on = log.drivers[:-1, 2][log.follows[1:]]
        if len(on) < _DAYS_TO_FIT * STEPS_PER_DAY or np.ptp(on) < 0.25:
            return earlier
        model = cls(fit(log, earlier.room if earlier else None))
        if not np.isfinite(model.stepping).all():
            return earlier
        return cls(model.room, model._limits(memory))

    @cached_property
    def stepping(self) -> Floats:
        return self.room.stepping()

    @cached_property
    def _settled(self) -> Filtered:
        """The filter after a day without a gap. Its gain does not depend on the readings."""
        nothing = np.zeros(STEPS_PER_DAY)
        return self._filtered(np.zeros((STEPS_PER_DAY, 2)), nothing, nothing)

    @cached_property
    def _hour_ahead(self) -> Floats:
        """What is left in the air of a push on each node, from an hour ago up to now."""
        powers = range(STEPS_PER_HOUR, -1, -1)
        return np.array([np.linalg.matrix_power(self.stepping[:, :2], n)[0] for n in powers])

    def follow(self, memory: Memory, rows: int, judged: int) -> tuple[Filtered, Evidence, float]:
        """Filter the newest rows, and weigh faults at the last `judged` of them.

        Also return the newest reading less its prediction of an hour before, or NaN.
        """
        measured_c, acting, doubted = memory.last(rows)
        pushes_k = acting @ self.stepping[:, 2:].T
        found, settled = self._filtered(pushes_k, measured_c, doubted), self._settled
        hour, error_k = slice(-STEPS_PER_HOUR - 1, -1), np.nan
        if len(measured_c) > STEPS_PER_HOUR and not doubted[hour].any():
            causes = np.vstack([found.states_c[hour.start], pushes_k[hour]])
            error_k = measured_c[-1] - (self._hour_ahead * causes).sum()
        tells = np.isfinite(measured_c) & (found.variances < _UNSETTLED * settled.variances[-1])
        surprises_k = np.where(tells, found.surprises_k, np.nan)
        return found, evidence(self.stepping, settled.gain, acting, surprises_k, judged), error_k

    def save_state(self) -> dict[str, Any]:
        """Return its fields."""
        return {"room": vars(self.room), "limits": self.limits}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(GreyBox(**state["room"]), state["limits"])

    def _filtered(self, pushes_k: Floats, measured_c: Floats, doubted: Floats) -> Filtered:
        per_k2 = self.room.sensor_noise_k**-2
        heated = self.stepping[0, 4] ** 2 * per_k2
        return filtered(
            self.stepping[:, :2],
            pushes_k,
            measured_c,
            np.ones(len(measured_c), bool),
            heated * np.array([_AIR_DISTURBANCE, _MASS_DISTURBANCE]) ** 2,
            _UNKNOWN_MASS_K**2 * per_k2,
            doubted * heated,
        )

    def _limits(self, memory: Memory) -> Floats | None:
        """Measure the room's own surprises, which hold its people, sensor and other equations."""
        longest = HOURS[-1] * STEPS_PER_HOUR
        usual = memory.usual()
        # Nearly all of a row's longest span must be usual. A fault may have begun in the last one.
        clean = np.convolve(usual, np.ones(longest))[: len(usual)] > 0.8 * longest
        clean[-longest // 2 :] = False
        days = clean.sum() / STEPS_PER_DAY
        if days < _DAYS_TO_JUDGE:
            return None
        weights = self.follow(memory, len(memory), len(memory))[1].weight[clean & usual]
        # Each side has its own limit, so that visitors do not hide an open window.
        sides = np.percentile([-weights, weights], _USUAL_PERCENTILE, axis=1)
        return np.maximum(sides, weights.std(axis=0)) * _TIMES_THE_USUAL * (1 + _YOUTH_DAYS / days)
