"""A twin that follows a room: it estimates, predicts, recalibrates, and flags drift."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import DAY_S, HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.following.evidence import HEATER, HOURS, STEADY, Evidence
from heatlab.twin.following.memory import Memory
from heatlab.twin.following.model import Model
from heatlab.twin.records.estimates import DRIFT, DRIFT_ENDED, Estimate
from heatlab.twin.rules.cooling import mirrored_c

Event = tuple[str, str]

_FILTERED_ROWS = STEPS_PER_DAY  # by then the filter has forgotten how it began
_SHOWN_SPAN = 1  # of the `HOURS`
# The least size of each kind of fault. People and appliances add heat, so a surplus must be larger.
_LEAST_LACK = np.array([0.08, 0.15])
_LEAST_SURPLUS = 0.3
_LEAST_HOURS = 0.2  # of full output, in all: a heater that is slow to warm up lacks less
_SUN_DOUBT = 0.5  # one aperture fits neither a low sun nor drawn blinds
_CALM_STEPS = 3 * STEPS_PER_HOUR
_NEW_USUAL_AFTER_DAYS = 4


@dataclass
class _Drift:
    since_s: int
    fault: int
    calm_steps: int = 0


class Follower:
    """Learns a room from its readings alone. A cooled room is followed as its heated image."""

    def __init__(self, cooling: bool = False) -> None:
        self._cooling, self._memory = cooling, Memory()
        self._model: Model | None = None
        self._drift: _Drift | None = None
        self._calibrated_s: int | None = None

    def step(
        self, time_s: int, seen: tuple[float, float, float, float] | None
    ) -> tuple[Estimate, Event | None]:
        """Take the indoor and outdoor temperature, the sun, and the share of full heat just given.

        `seen` is None if they cannot be trusted.
        """
        if seen is not None and self._cooling:
            seen = mirrored_c(seen[0]), mirrored_c(seen[1]), -seen[2], seen[3]
        self._memory.add(time_s, seen)
        event = self._recalibrate(time_s)
        if self._model is None or not len(self._memory):
            return Estimate(drifting=self._drift is not None), event
        found, evidence, error_k = self._model.follow(self._memory, _FILTERED_ROWS, 1)
        now = Evidence(*(values[0] for values in evidence))
        if seen is not None and event is None and self._model.limits is not None:
            event = self._judge(time_s, now, self._model.limits, seen[3] >= 0.25)
        if self._drift is not None:
            self._memory.mark_odd(1)
        states_c, sign = found.states_c[-1], -1 if self._cooling else 1
        figures = (
            *(mirrored_c(states_c) if self._cooling else states_c),
            sign * error_k,
            np.nan if seen is None else sign * 100 * now.size[_SHOWN_SPAN, STEADY],
        )
        air_c, mass_c, hour_k, percent = (float(f) if math.isfinite(f) else None for f in figures)
        return Estimate(air_c, mass_c, hour_k, percent, self._drift is not None), event

    def save_state(self) -> dict[str, Any]:
        """Return all that it needs to go on."""
        return {
            "memory": self._memory.save_state(),
            "model": self._model and self._model.save_state(),
            "drift": self._drift and dict(vars(self._drift)),
            "calibrated_s": self._calibrated_s,
        }

    def load_state(self, state: dict[str, Any]) -> None:
        """Take what `save_state` returned."""
        self._memory.load_state(state["memory"])
        self._model = state["model"] and Model.from_state(state["model"])
        self._drift = state["drift"] and _Drift(**state["drift"])
        self._calibrated_s = state["calibrated_s"]

    def _recalibrate(self, time_s: int) -> Event | None:
        """Fit the room once a day, but not to a drift, unless that has come to stay."""
        if self._calibrated_s is None or self._calibrated_s > time_s:
            self._calibrated_s = time_s
        event = None
        if self._drift and time_s - self._drift.since_s >= _NEW_USUAL_AFTER_DAYS * DAY_S:
            self._memory.keep_only((time_s - self._drift.since_s) // STEP_S - _CALM_STEPS)
            self._drift = self._model = None
            lasted = f"The drift has lasted {_NEW_USUAL_AFTER_DAYS} days"
            event = DRIFT_ENDED, f"{lasted}, so the twin now takes it for the room's usual state."
        if event or (self._drift is None and time_s - self._calibrated_s >= DAY_S):
            self._calibrated_s = time_s
            self._model = Model.calibrated(self._memory, self._model)
        return event

    def _judge(self, time_s: int, now: Evidence, limits: Floats, was_on: bool) -> Event | None:
        weight, limit = np.abs(now.weight), np.where(now.weight < 0, limits[0], limits[1])
        doubt = _SUN_DOUBT * np.abs(now.sun)
        lack, surplus = -now.size - doubt, now.size - 4 * doubt
        is_large = (lack > _LEAST_LACK) & (lack * now.hours > _LEAST_HOURS)
        is_large |= (surplus > _LEAST_SURPLUS) & (surplus * now.hours > 2 * _LEAST_HOURS)
        flagged = is_large & (weight > limit)
        if self._drift is None:
            if not flagged.any():
                return None
            span, fault = np.unravel_index(np.argmax(flagged * weight), flagged.shape)
            self._drift = _Drift(time_s - int(HOURS[span]) * HOUR_S, int(fault))
            self._memory.mark_odd(HOURS[-1] * STEPS_PER_HOUR)
            return DRIFT, self._told(float(now.size[span, fault]), int(HOURS[span]), int(fault))
        if (is_large & (weight > limit / 2)).any():
            self._drift.calm_steps = 0
        elif was_on or self._drift.fault == STEADY:  # a heater only clears itself by running
            self._drift.calm_steps += 1
        if self._drift.calm_steps < _CALM_STEPS:
            return None
        self._drift = None
        return DRIFT_ENDED, "The room behaves as its twin expects again."

    def _told(self, size: float, hours: int, fault: int) -> str:
        device = "cooler" if self._cooling else "heater"
        way = "colder" if (size < 0) != self._cooling else "warmer"
        when = f"while the {device} ran" if fault == HEATER else "all along"
        question = f"Is a window open, or has the {device} lost power?"
        return (
            f"In the last {'hour' if hours == 1 else f'{hours} hours'} the room got {way} than its "
            f"twin expects, by {abs(size):.0%} of the {device}'s output {when}. "
            + (question if size < 0 else f"Does the {device} run unseen, or another one?")
        )
