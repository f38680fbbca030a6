"""The follower: it estimates a running room, predicts it, and flags drift.

A fault that began some hours ago leaves a known trace in the filter's innovations. Regressing them
on that trace gives its size, and its weight against noise: the generalised likelihood ratio test.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_H, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.estimation.filter import Filtered
from heatlab.twin.estimation.grey_box import GreyBox, RelativeFit
from heatlab.twin.estimation.room_log import CONSTANT, HEAT, SUN, Logbook, RoomLog
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.network import mirrored_c
from heatlab.twin.records.estimates import DRIFT, DRIFT_ENDED, Estimate

Event = tuple[str, str]

DAYS = 14  # that it remembers
_ROWS = (DAYS + 1) * STEPS_PER_DAY
_UNBROKEN = np.ones(_ROWS, bool)  # a step that never came has a row too
_FILTERED_ROWS = STEPS_PER_DAY  # by then the filter has forgotten how it began

_HOURS = np.array([1, 2, 4, 8])  # since a fault began
_SPANS = _HOURS * STEPS_PER_HOUR
_STEADY, _HEATER = range(2)  # heat that is missing all the time, or while the heater runs
# For each fault and for the sun: the input that it goes with, and the one that it acts like.
_CAUSES, _EFFECTS = np.array([[CONSTANT, HEAT, SUN], [HEAT, HEAT, SUN]])

_DAYS_TO_FIT = 0.9
_DAYS_TO_JUDGE = 2.5
# A filter that trusted a well-fitting room fully would lose track of it in a drift. These are
# the disturbances that it always allows for in a step, as parts of the heater's output.
_AIR_DISTURBANCE, _MASS_DISTURBANCE = 0.07, 0.02
_UNSETTLED = 1.2  # times its settled variance: after a gap, an innovation says nothing of a fault
_USUAL_PERCENTILE = 99
_TIMES_THE_USUAL = 1.6
_YOUTH_DAYS = 2.0  # a short memory has seen less of what is usual

_SHOWN_SPAN = 1  # of the `_HOURS`
# The least size of each kind of fault. People and appliances add heat, so a surplus must be larger.
_LEAST_LACK = np.array([0.08, 0.15])
_LEAST_SURPLUS = 0.3
_LEAST_HOURS = 0.2  # of full output, in all: a heater that is slow to warm up lacks less
_SUN_DOUBT = 0.5  # one aperture fits neither a low sun nor drawn blinds
_CALM_STEPS = 3 * STEPS_PER_HOUR
_NEW_USUAL_AFTER_DAYS = 4


class _Evidence(NamedTuple):
    """Arrays over rows, the `_HOURS` since a fault began, and the two kinds of fault."""

    size: Floats  # as a part of the heater's output; negative if heat is missing
    weight: Floats  # the size over its standard error, but for a constant factor
    hours: Floats  # for which it has acted
    sun: Floats  # the size that the sun's whole gain would show as


@compiled
def _regress(
    matrix: Floats, gain: Floats, inputs: Floats, innovations_k: Floats, rows: int
) -> Floats:
    """Return the `_Evidence` at a log's last `rows`. An innovation that says nothing is NaN."""
    found, a, m = np.zeros((4, rows, len(_SPANS), 2)), matrix[0], matrix[1]
    air, mass, sums = np.empty(3), np.empty(3), np.empty((4, 2))  # traces: both faults, and the sun
    for place in range(rows):
        end = len(inputs) - rows + place + 1
        for span in range(len(_SPANS)):
            air[:], mass[:], sums[:] = 0.0, 0.0, 0.0
            for row in range(max(end - _SPANS[span], 1), end):
                if np.isnan(innovations_k[row]):
                    air[:] = 0.0  # the next reading sets the filter right
                    continue
                for trace in range(3):
                    cause, column = inputs[row - 1, _CAUSES[trace]], 2 + _EFFECTS[trace]
                    air[trace], mass[trace] = (
                        a[0] * air[trace] + a[1] * mass[trace] + a[column] * cause,
                        m[0] * air[trace] + m[1] * mass[trace] + m[column] * cause,
                    )
                for fault in range(2):
                    sums[0, fault] += air[fault] * air[fault]
                    sums[1, fault] += air[fault] * innovations_k[row]
                    sums[2, fault] += inputs[row - 1, _CAUSES[fault]] * STEP_H
                    sums[3, fault] += air[fault] * air[2]
                for trace in range(3):
                    mass[trace] -= gain[1] * air[trace]
                    air[trace] -= gain[0] * air[trace]
            for fault in range(2):
                square = sums[0, fault]
                if square > 0:
                    found[0, place, span, fault] = sums[1, fault] / square
                    found[1, place, span, fault] = sums[1, fault] / np.sqrt(square)
                    found[2, place, span, fault] = sums[2, fault]
                    found[3, place, span, fault] = sums[3, fault] / square
    return found


class _Memory(Logbook):
    """The last two weeks. A row has a reading, or NaN, and what then acted until the next."""

    def __init__(self) -> None:
        super().__init__(("measured_c", "outdoor_c", "ghi_w_m2", "on", "doubted", "odd"), _ROWS)
        self._last_s = 0

    def add(self, time_s: int, seen: tuple[float, float, float, float] | None) -> None:
        """Take a step's reading and weather, and whether the heater ran in the step before.

        For a step that cannot be trusted, as for those that never came, the last weather holds.
        """
        missed = (time_s - self._last_s) // STEP_S - 1
        if not 0 <= missed < _ROWS:
            self.drop(slice(None))
            missed = 0
        self._last_s = time_s
        for _ in range(missed + (seen is None) if len(self) else 0):
            self.append(np.nan, self["outdoor_c"][-1], self["ghi_w_m2"][-1], self["on"][-1], 1, 0)
        if seen is not None:
            self["on"][-1:], self["doubted"][-1:] = seen[3], missed > 0
            self.append(*seen, 1, 0)

    def log(self, rows: int) -> RoomLog:
        """Return the newest rows."""
        newest = slice(-rows, None)
        return RoomLog(
            measured_c=self["measured_c"][newest],
            outdoor_c=self["outdoor_c"][newest],
            ghi_w_m2=self["ghi_w_m2"][newest],
            heat_w=self["on"][newest],
            joined=_UNBROKEN[: min(rows, len(self))],
            guessed=self["doubted"][newest] > 0,
        )

    def usual(self) -> Bools:
        """Tell which rows have a reading of the room in its usual state."""
        return np.isfinite(self["measured_c"]) & (self["odd"] == 0)

    def mark_odd(self, rows: int) -> None:
        """Keep the newest rows out of later calibrations."""
        self["odd"][-rows:] = 1

    def keep_only(self, rows: int) -> None:
        """Forget all but the newest rows, and take those as the usual."""
        self.drop(slice(-rows))
        self["odd"][:] = 0

    def save_state(self) -> dict[str, Any]:
        """Return the rows."""
        return {"table": self.table(), "last_s": self._last_s}

    def load_state(self, state: dict[str, Any]) -> None:
        """Take what `save_state` returned."""
        self.load(state["table"])
        self._last_s = int(state["last_s"])

    def _least_needed(self) -> slice:
        return slice(STEPS_PER_DAY)


@dataclass(frozen=True, eq=False)
class _Model:
    """A fitted room, with the limits of what is usual in it."""

    room: RelativeFit
    limits: Floats | None = None  # on the weight of a lack and of a surplus; None while it is young

    @classmethod
    def calibrated(cls, memory: _Memory, earlier: Self | None) -> Self | None:
        """Return the room that fits the usual rows, or the earlier one if they say too little."""
        log = replace(memory.log(len(memory)).only(memory.usual()), guessed=None)
        on = log.inputs[:-1, HEAT][log.follows[1:]]
        if len(on) < _DAYS_TO_FIT * STEPS_PER_DAY or np.ptp(on) < 0.25:
            return earlier
        model = cls(RelativeFit.of(log, earlier.room if earlier else None))
        if not np.isfinite(model._grey_box.matrix).all():
            return earlier
        return cls(model.room, model._limits(memory))

    @cached_property
    def _grey_box(self) -> GreyBox:
        fitted = self.room.grey_box()
        heated = fitted.forcing[0, HEAT] ** 2 * fitted.sensor_noise_k**-2
        allowed = np.array([_AIR_DISTURBANCE, _MASS_DISTURBANCE]) ** 2
        return replace(fitted, disturbances=heated * allowed)

    @cached_property
    def _settled(self) -> Filtered:
        """The filter after a day without a gap. Its gain does not depend on the readings."""
        nil = np.zeros(STEPS_PER_DAY)
        day = RoomLog(measured_c=nil, outdoor_c=nil, ghi_w_m2=nil, heat_w=nil)
        return self._grey_box.filter(day)

    @cached_property
    def _hour_ahead(self) -> tuple[Floats, Floats]:
        """What is left in the air of each node of an hour ago, and of each step's inputs since."""
        transition, powers = self._grey_box.transition, range(STEPS_PER_HOUR, -1, -1)
        left = np.array([np.linalg.matrix_power(transition, n)[0] for n in powers])
        return left[0], left[1:] @ self._grey_box.forcing

    def follow(self, log: RoomLog, judged: int) -> tuple[Filtered, _Evidence, float]:
        """Filter a log, and weigh faults at the last `judged` of its rows.

        Also return the newest reading less its prediction of an hour before, or NaN.
        """
        found, settled = self._grey_box.filter(log), self._settled
        hour, error_k = slice(-STEPS_PER_HOUR - 1, -1), np.nan
        if len(log) > STEPS_PER_HOUR and not log.doubted[hour].any():
            of_nodes, of_inputs = self._hour_ahead
            ahead_c = of_nodes @ found.states_c[hour.start] + np.vdot(of_inputs, log.inputs[hour])
            error_k = log.measured_c[-1] - ahead_c
        tells = np.isfinite(log.measured_c) & (found.variances < _UNSETTLED * settled.variances[-1])
        innovations_k = np.where(tells, found.innovations_k, np.nan)
        weighed = _regress(self._grey_box.matrix, settled.gain, log.inputs, innovations_k, judged)
        return found, _Evidence(*weighed), error_k

    def save_state(self) -> dict[str, Any]:
        """Return its fields."""
        return {"room": vars(self.room), "limits": self.limits}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(RelativeFit(**state["room"]), state["limits"])

    def _limits(self, memory: _Memory) -> Floats | None:
        """Measure the room's own innovations, which hold its people, sensor and other equations."""
        longest = _SPANS[-1]
        usual = memory.usual()
        # Nearly all of a row's longest span must be usual. A fault may have begun in the last one.
        clean = np.convolve(usual, np.ones(longest))[: len(usual)] > 0.8 * longest
        clean[-longest // 2 :] = False
        days = clean.sum() / STEPS_PER_DAY
        if days < _DAYS_TO_JUDGE:
            return None
        weights = self.follow(memory.log(len(memory)), len(memory))[1].weight[clean & usual]
        # Each side has its own limit, so that visitors do not hide an open window.
        sides = np.percentile([-weights, weights], _USUAL_PERCENTILE, axis=1)
        return np.maximum(sides, weights.std(axis=0)) * _TIMES_THE_USUAL * (1 + _YOUTH_DAYS / days)


@dataclass
class _Drift:
    since_s: int
    fault: int
    calm_steps: int = 0


class Follower:
    """Learns a room from its readings alone. A cooled room is followed as its heated image."""

    def __init__(self, cooling: bool = False) -> None:
        self._cooling, self._memory = cooling, _Memory()
        self._model: _Model | None = None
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
        found, evidence, error_k = self._model.follow(self._memory.log(_FILTERED_ROWS), 1)
        now = _Evidence(*(values[0] for values in evidence))
        if seen is not None and event is None and self._model.limits is not None:
            event = self._judge(time_s, now, self._model.limits, seen[3] >= 0.25)
        if self._drift is not None:
            self._memory.mark_odd(1)
        states_c, sign = found.states_c[-1], -1 if self._cooling else 1
        figures = (
            *(mirrored_c(states_c) if self._cooling else states_c),
            sign * error_k,
            np.nan if seen is None else sign * 100 * now.size[_SHOWN_SPAN, _STEADY],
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
        self._model = state["model"] and _Model.from_state(state["model"])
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
            self._model = _Model.calibrated(self._memory, self._model)
        return event

    def _judge(self, time_s: int, now: _Evidence, limits: Floats, was_on: bool) -> Event | None:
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
            self._drift = _Drift(time_s - int(_HOURS[span]) * HOUR_S, int(fault))
            self._memory.mark_odd(_SPANS[-1])
            return DRIFT, self._told(float(now.size[span, fault]), int(_HOURS[span]), int(fault))
        if (is_large & (weight > limit / 2)).any():
            self._drift.calm_steps = 0
        elif was_on or self._drift.fault == _STEADY:  # a heater only clears itself by running
            self._drift.calm_steps += 1
        if self._drift.calm_steps < _CALM_STEPS:
            return None
        self._drift = None
        return DRIFT_ENDED, "The room behaves as its twin expects again."

    def _told(self, size: float, hours: int, fault: int) -> str:
        device = "cooler" if self._cooling else "heater"
        way = "colder" if (size < 0) != self._cooling else "warmer"
        when = f"while the {device} ran" if fault == _HEATER else "all along"
        question = f"Is a window open, or has the {device} lost power?"
        return (
            f"In the last {'hour' if hours == 1 else f'{hours} hours'} the room got {way} than its "
            f"twin expects, by {abs(size):.0%} of the {device}'s output {when}. "
            + (question if size < 0 else f"Does the {device} run unseen, or another one?")
        )
