"""What loggers and sensors do to a log, found out and undone before a structure is chosen.

A logger's one figure a row leaves open when within that row the heat came. A sensor may round its
readings, or give lone spikes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEP_S
from heatlab.twin.estimation.coordinates import RICHEST
from heatlab.twin.estimation.fit import CLEARLY_LIKELIER, FEWEST_READINGS, Fit, first_fit, refit
from heatlab.twin.estimation.prediction import predicted_c
from heatlab.twin.estimation.room_log import RoomLog

_OFF_SHARE = 0.03

# For each that makes more rows, the timing that moves the heat as far as whole rows can.
_IN_OWN_ROWS = {"switched": "held", "ending-switched": "ending"}

_WINTER_K = 10  # between the room and outdoors, on average
_FINEST_RESOLUTION_K, COARSE_K = 0.04, 0.2
_SPIKE_K = 3.0
_SCORING_ROUNDS = 6
_LEAST_SPREAD, _LEAST_SPREAD_K = 0.05, 0.025  # of a prediction: sharper edges give no slope
_STRAY = 1e-9  # the chance of a reading that no error explains


def _late(share: float, log: RoomLog) -> RoomLog:
    """Take a share of each step's heat from the next row."""
    next_w = np.r_[log.heat_w[1:], log.heat_w[-1]]
    return replace(log, heat_w=(1 - share) * log.heat_w + share * next_w)


def _switched(log: RoomLog) -> RoomLog:
    """Return 5-minute rows, in which a long row's heat is one burst beside its busier neighbour."""
    parts = log.step_s // STEP_S
    shares = (np.abs(log.heat_w) / log.peak_heat_w).clip(1e-9, 1)[:, None]
    around = np.pad(np.nan_to_num(shares[:, 0]), 1, "edge")
    starts = (1 - shares) * (1 + np.sign((around[2:] - around[:-2]).round(2)))[:, None] / 2
    delivered = ((np.linspace(0, 1, parts + 1) - starts) / shares).clip(0, 1)
    measured_c = np.full(len(log) * parts, np.nan)
    measured_c[::parts] = log.measured_c
    return replace(
        log,
        step_s=STEP_S,
        measured_c=measured_c,
        outdoor_c=log.outdoor_c.repeat(parts),
        ghi_w_m2=log.ghi_w_m2.repeat(parts),
        heat_w=(np.diff(delivered) * parts * log.heat_w[:, None]).ravel(),
    )


_TIMINGS: dict[str, Callable[[RoomLog], RoomLog]] = {
    "held": lambda log: log,
    "sampled": partial(_late, 0.5),
    "ending": partial(_late, 1.0),
    "switched": _switched,
    "ending-switched": lambda log: _switched(_late(1.0, log)),
}


def _possible_timings(log: RoomLog) -> list[str]:
    """Return the timings that a log may have, the usual one first."""
    shares = np.abs(log.heat_w) / log.peak_heat_w
    is_cycling = (shares < _OFF_SHARE).any() and (np.abs(shares - 0.5) < 0.5 - _OFF_SHARE).any()
    can_switch = is_cycling and log.step_s > STEP_S and log.step_s % STEP_S == 0
    return [name for name in _TIMINGS if name not in _IN_OWN_ROWS or can_switch]


class _Way(NamedTuple):
    cooling: bool
    timing: str
    inverted: bool = False


@dataclass(frozen=True, eq=False)
class Preparation:
    """How to read a log."""

    cooling: bool
    timing: str
    resolution_k: float
    on_change: bool  # only the readings at which the sensor's value changes are used
    rough: Fit

    @classmethod
    def of(cls, log: RoomLog, cooling: bool | None, knows_timing: bool) -> Self:
        """Keep the usual reading of a log, unless another makes it clearly likelier."""
        read_c = log.measured_c[np.isfinite(log.measured_c)]
        changes = np.count_nonzero(np.diff(read_c))
        on_change = 8 * FEWEST_READINGS < changes < len(read_c) / 2
        if log.home_priors:  # it stays near one edge for days, so readings that repeat tell much
            on_change &= log.spans is None and resolution_k(read_c) >= COARSE_K

        @cache
        def fitted(way: _Way) -> Fit:
            seen = signed(_at_changes(log) if on_change else log, way.cooling)
            seen = seen.inverted() if way.inverted else seen
            return first_fit(_TIMINGS[way.timing](seen), RICHEST, "none")

        def likeliest(ways: list[_Way]) -> _Way:
            return min(
                ways, key=lambda way: fitted(way).misfit + CLEARLY_LIKELIER * (way != ways[0])
            )

        if cooling is None and np.nanmean(log.measured_c - log.outdoor_c) > _WINTER_K:
            cooling = False  # if it seems to cool, a slip is likelier than a server room
        if cooling is None:  # an inverted heater must not pass for a cooler, or the reverse
            ways = [_Way(cools, "held", flip) for flip in (False, True) for cools in (False, True)]
            cooling = likeliest(ways if log.inverted().peak_heat_w else ways[:2]).cooling
        timings = ["held"] if knows_timing else _possible_timings(log)
        best = likeliest([_Way(cooling, timing) for timing in timings])
        return cls(cooling, best.timing, resolution_k(read_c), bool(on_change), fitted(best))

    def retimed(self, log: RoomLog) -> RoomLog:
        """Return the log's own rows with signed heat, in the row in which it acted."""
        return _TIMINGS[_IN_OWN_ROWS.get(self.timing, self.timing)](signed(log, self.cooling))

    def timed(self, log: RoomLog) -> RoomLog:
        """Return the log with its heat as a fit should see it, which may take several rows each."""
        return _TIMINGS[self.timing](signed(log, self.cooling))

    def applied(self, log: RoomLog) -> RoomLog:
        """Likewise, with its readings as a fit should see them."""
        log = self.timed(log)
        if not self.on_change:
            return log
        # A rounded reading changes as the temperature passes the edge between two values, which
        # was on average half an interval ago.
        changes = sharpened = _at_changes(log)
        read = np.flatnonzero(np.isfinite(log.measured_c))
        direction, steps_apart = np.zeros((2, len(log)))
        direction[read[1:]] = np.sign(np.diff(log.measured_c[read]))
        steps_apart[read[1:]] = np.diff(read)
        air = self.rough.grey_box(log).matrix[0]
        for _ in range(2):
            states_c = self.rough.filter(sharpened).states_c
            moves_k = np.r_[
                0, (np.column_stack([states_c, log.inputs]) @ air - states_c[:, 0])[:-1]
            ]
            past_k = np.nan_to_num(moves_k * direction * steps_apart).clip(0, self.resolution_k)
            shifts_k = direction * (past_k - self.resolution_k) / 2
            sharpened = replace(log, measured_c=changes.measured_c + shifts_k)
        return sharpened


def resolution_k(readings_c: Floats) -> float:
    """Return the step that the readings are rounded to, or 0 if it is too fine to matter."""
    steps_k = np.diff(np.unique(readings_c.round(6)))
    if not len(steps_k):
        return 0.0
    usual_k = float(np.percentile(steps_k, 50, method="lower"))
    multiples = steps_k / usual_k
    near = np.abs(multiples - multiples.round().clip(1)) < 0.25  # °F, written as °C to a decimal
    if usual_k < _FINEST_RESOLUTION_K or not near.all():
        return 0.0
    return round(float(steps_k.sum() / multiples.round().sum()), 4)


def unrounded(log: RoomLog, found: Fit, seen: RoomLog) -> tuple[RoomLog, Fit]:
    """Return a fit to rounded readings that rounding does not bias, with the log as it sees it.

    A reading only says between which two edges the temperature was. Each is replaced by its
    prediction plus the scaled slope of that likelihood, so that a refit is a step of Fisher's
    scoring. `found` is a fit to `seen`, which has the same rows.
    """
    step_k = resolution_k(log.measured_c[np.isfinite(log.measured_c)])
    if not step_k or found.spacing_h or log.spans is not None:
        return seen, found
    spreads_k = np.geomspace(max(_LEAST_SPREAD * step_k, _LEAST_SPREAD_K), 3 * step_k, 25)
    for round_ in range(_SCORING_ROUNDS):
        expected_c = predicted_c(found, seen, 1)
        off_k = (log.measured_c - expected_c)[rows := log.scored & np.isfinite(expected_c)]
        misfits = [-np.log(_between(off_k, step_k, k)[0]).sum() for k in spreads_k]
        spread_k = spreads_k[np.argmin(misfits)]
        _, pulls, curvatures = _between(off_k, step_k, spread_k)
        measured_c = log.measured_c.copy()
        measured_c[rows] = expected_c[rows] + spread_k * pulls / curvatures.mean()
        # Whole steps would overshoot, as a thermostat switches just where a reading tells most.
        seen = replace(log, measured_c=(measured_c + seen.measured_c) / 2 if round_ else measured_c)
        found = refit(seen, found)
    noise_k2 = spread_k**2 / np.median(found.filter(seen).variances[rows]) + step_k**2 / 12
    return seen, replace(found, sensor_noise_k=float(noise_k2**0.5))


def _between(off_k: Floats, step_k: float, spread_k: float) -> tuple[Floats, Floats, Floats]:
    """Return the chance of each rounded reading, and the slope and curvature of its logarithm."""
    near, far = ((np.abs(off_k) + side * step_k / 2) / spread_k for side in (-1, 1))
    chances = ndtr(-near) - ndtr(-far) + _STRAY
    at_near, at_far = (
        np.exp(-(edge**2) / 2) / np.sqrt(2 * np.pi) / chances for edge in (near, far)
    )
    pulls = at_near - at_far
    return chances, np.sign(off_k) * pulls, (pulls**2 - near * at_near + far * at_far).clip(0, 1)


def without_spikes(log: RoomLog) -> RoomLog:
    """Return the log without the lone readings that lie far off both their neighbours."""
    read = np.flatnonzero(np.isfinite(log.measured_c))
    spikes = np.zeros(len(log), bool)
    if len(read) > 2:
        moves_k = np.diff(log.measured_c[read])
        far = np.abs(moves_k) > max(_SPIKE_K, 4 * np.percentile(np.abs(moves_k), 90))
        spikes[read[1:-1]] = far[:-1] & far[1:] & (moves_k[:-1] * moves_k[1:] < 0)
    return log.without_readings(spikes)


def _at_changes(log: RoomLog) -> RoomLog:
    read = np.flatnonzero(np.isfinite(log.measured_c))
    repeats = np.zeros(len(log), bool)
    repeats[read[1:]] = np.diff(log.measured_c[read]) == 0
    return log.without_readings(repeats)


def signed(log: RoomLog, cooling: bool) -> RoomLog:
    """Return the log with its heat negative when cooling, whichever sign the logger gave it."""
    if cooling:
        return replace(log, heat_w=-np.abs(log.heat_w))
    return replace(log, heat_w=-log.heat_w) if np.nansum(log.heat_w) < 0 else log
