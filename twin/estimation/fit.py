"""Fitting a grey box to a log in watts, in the `coordinates` of one structure."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S, STEP_S
from heatlab.twin.estimation import filter
from heatlab.twin.estimation.coordinates import (
    AXES,
    EMITTER_AXES,
    RICHEST,
    STRUCTURES,
    Uncertainty,
    heat_loss_w_k,
    keys_at,
    room_with,
)
from heatlab.twin.estimation.filter import Filtered, on_one_thread
from heatlab.twin.estimation.grey_box import GreyBox, Priors
from heatlab.twin.estimation.room_log import CONSTANT, RoomLog
from heatlab.twin.home.network import ROOM_KEYS, Network
from heatlab.twin.home.zones import Building, GainPeriod

_DISTURBANCES = ("log_air_disturbance", "log_mass_disturbance")  # in 5 minutes, over the sensor's
# Of gains that wander: what they add to the air in 5 minutes, likewise, and how long they last.
_WANDERING = ("log_wandering", "log_wandering_lag")
PERIOD_H = 2
DAILY_GAINS = tuple(f"log_gain_from_{hour}" for hour in range(0, 24, PERIOD_H))
Gains = Literal["none", "constant", "daily"]
_GAIN_AXES: dict[Gains, tuple[str, ...]] = {
    "none": (),
    "constant": ("gain_w",),
    "daily": DAILY_GAINS,
}
_MOST_GAIN_W = 1e6
_UNSEEN_GAIN = 0.03  # of the heater's output: the spread of gains that are too small to be fitted
_UNKNOWN_MASS_K, _UNKNOWN_EMITTER_K = 3.0, 10.0
_BuildingT = TypeVar("_BuildingT", bound=Building)

FEWEST_READINGS = 16
CLEARLY_LIKELIER = 10  # in log-likelihood
# A likelihood often has one peak at which the air is disturbed, and one at which the mass is.
_STARTS = [dict(zip(_DISTURBANCES, sizes, strict=True)) for sizes in [(-1.0, -3.0), (-3.0, -1.0)]]
_MOST_ITERATIONS = 40
_BLOCK_HOURS = 6
_PHASES = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """A room or a home's zone, with its sensor's noise and the size of what else disturbs it."""

    structure: str
    point: dict[str, float]
    gains: Gains = "none"
    sensor_noise_k: float = 0.1
    misfit: float = np.inf  # the negative log posterior, but for a constant
    spacing_h: float = 0  # between the readings that it was fitted to; 0 for all
    covariance: list[list[float]] | None = None  # over the axes of the room

    @property
    def keys(self) -> dict[str, Any]:
        return keys_at(self.structure, self.point)

    @property
    def daily_gains_w(self) -> Floats:
        """The gains in each period of the day; empty unless they follow the clock."""
        gains_w = np.exp([self.point[axis] for axis in DAILY_GAINS if axis in self.point])
        if len(gains_w) and "gain_w" in self.point:  # then they only share it out
            return gains_w / gains_w.mean() * self.point["gain_w"]
        return gains_w

    @property
    def heat_loss_w_k(self) -> float:
        return float(heat_loss_w_k(self.keys))

    @property
    def uncertainty(self) -> Uncertainty:
        assert self.covariance is not None
        return Uncertainty(axes=[a for a in self.point if a in AXES], covariance=self.covariance)

    def room(self, base: _BuildingT) -> _BuildingT:
        """Return `base` with this network and these gains."""
        schedule = [
            GainPeriod(
                start=f"{number * PERIOD_H:02}:00",
                end=f"{(number + 1) * PERIOD_H:02}:00",
                internal_gain_w=min(round(gain_w), _MOST_GAIN_W),
            )
            for number, gain_w in enumerate(self.daily_gains_w.tolist())
        ]
        keys = {key: value for key, value in self.keys.items() if hasattr(base, key)}
        return room_with(base, keys).model_copy(update={"schedule": schedule})

    def grey_box(self, log: RoomLog) -> GreyBox:
        """Return the fitted room, in steps of a log's length."""
        keys, is_daily = self.keys, self.gains == "daily"
        network = _network(keys)
        matrix = GreyBox.matrix_of(network, log.step_s, gains=1.0)
        per_gain_k = matrix[:, len(matrix) + CONSTANT].copy()
        matrix[:, len(matrix) + CONSTANT] *= 0.0 if is_daily else keys["internal_gain_w"]
        grey_box = GreyBox(
            matrix,
            np.append(_disturbances(self.point, log), [0.0] * (len(matrix) - 2)),
            self.sensor_noise_k,
            _UNKNOWN_EMITTER_K if log.home_priors else _UNKNOWN_MASS_K,
            log.peak_heat_w,
            self.daily_gains_w.repeat(PERIOD_H) if is_daily else None,
            per_gain_k,
        )
        if _WANDERING[0] not in self.point:
            return grey_box
        size, lag_s = (np.exp(self.point[axis]) for axis in _WANDERING)
        # Gains that last less than a step partly cancel within it.
        variance = (size * log.step_s / STEP_S) ** 2 / (1 + log.step_s / lag_s / 2)
        return grey_box.with_wandering_gains(np.exp(-log.step_s / lag_s), variance)

    def filter(self, log: RoomLog) -> Filtered:
        """Return the estimated temperatures along a log."""
        return self.grey_box(log).filter(log)


def _network(keys: dict[str, Any]) -> Network:
    """Return air and mass, and any emitter. Then heat enters that, and gains the air."""
    room = Network.of_room(**{key: keys[key] for key in ROOM_KEYS})
    if "emitter_capacity_j_k" not in keys:
        return room
    to_mass_w_k, to_air_w_k = keys["mass_conductance_w_k"], keys["emitter_conductance_w_k"]
    rows = np.array(
        [
            (*room.capacities_j_k, keys["emitter_capacity_j_k"]),
            (0, to_mass_w_k, to_air_w_k),
            (to_mass_w_k, 0, 0),
            (to_air_w_k, 0, 0),
            (*room.losses_w_k, 0),
            (*room.apertures_m2, 0),
            (0, 0, 1),
            (1, 0, 0),
        ]
    )
    return Network(rows[0], rows[1:4], rows[4], rows[5], rows[6:].T)


def _disturbances(point: dict[str, float], log: RoomLog) -> Floats:
    """Return the variances that a step adds to air and mass, as multiples of the sensor's."""
    return np.exp([2 * point.get(axis, -np.inf) for axis in _DISTURBANCES]) * log.step_s / STEP_S


@on_one_thread()
def fit(log: RoomLog, structure: str = RICHEST, gains: Gains = "constant") -> Fit:
    """Return the most probable room, with its covariance."""
    return with_covariance(log, first_fit(log, structure, gains))


def first_fit(
    log: RoomLog, structure: str, gains: Gains, spacing_h: float = 0, near: Fit | None = None
) -> Fit:
    """Return the most probable room, without its covariance.

    A home's priors leave one peak, so its search has one start: `near`, if that is given.
    """
    starts = [near.point if near else _STARTS[1]] if log.home_priors else _STARTS
    fits = (refit(log, Fit(structure, point, gains, spacing_h=spacing_h)) for point in starts)
    return min(fits, key=lambda found: found.misfit)


def refit(log: RoomLog, earlier: Fit) -> Fit:
    """Return the most probable room near an earlier one, without its covariance."""
    check_fits(log)
    found = refined(log, earlier)
    if found.point.get("gain_w", 0) < 0:  # no room has negative gains
        return refit(log, replace(found, gains="none"))
    return found


def refined(log: RoomLog, earlier: Fit) -> Fit:
    """Likewise, even if its gains are negative."""
    return _Search(log, earlier).refined(earlier)


def with_covariance(log: RoomLog, found: Fit, may_have_gains: bool = False) -> Fit:
    """Return a fit to this log with its covariance, which may allow for gains that it lacks."""
    if may_have_gains and found.gains == "none":
        free = replace(found, gains="constant", point=found.point | {"gain_w": 0.0})
        covariance = _Search(log, free).covariance(free)
        by_gain, most_w2 = covariance[-1], (_UNSEEN_GAIN * log.peak_heat_w) ** 2
        covariance = covariance - np.outer(by_gain, by_gain) / (by_gain[-1] + most_w2)
        return replace(found, covariance=covariance[:-1, :-1].tolist())
    return replace(found, covariance=_Search(log, found).covariance(found).tolist())


def spaced(log: RoomLog, hours: float) -> list[RoomLog]:
    """Return a few copies of a log with readings this far apart, or none if they are too few."""
    steps, read = log.steps_in(hours), np.flatnonzero(np.isfinite(log.measured_c))
    copies = []
    for phase in np.unique(np.arange(_PHASES) * steps // _PHASES):
        hidden = np.ones(len(log), bool)
        hidden[read[np.diff((read + phase) // steps, prepend=-1) > 0]] = False
        copies.append(log.without_readings(hidden))
    return copies if all(copy.scored.sum() >= FEWEST_READINGS for copy in copies) else []


def check_fits(log: RoomLog) -> None:
    """Raise an InputError if the log says too little of a room."""
    if len(log) < FEWEST_READINGS or log.scored.sum() < FEWEST_READINGS:
        raise InputError(
            f"a fit needs at least {FEWEST_READINGS} indoor temperatures "
            "for which the weather and the heat are known too"
        )
    if not log.peak_heat_w:
        raise InputError("the heater is never on, so nothing tells how much heat the room needs")
    if np.nanmax(log.measured_c) == np.nanmin(log.measured_c):
        raise InputError(
            "the indoor temperature never changes: is it a setpoint, or a dead sensor?"
        )


def priors_of(log: RoomLog, like: Fit) -> dict[str, tuple[float, float]]:
    """Return the axes that a kind of fit searches on a log, each with its centre and spread."""
    nodes = 1 if like.structure == "one-node" else 2
    sun = ("log_aperture", "logit_solar_to_air")[:nodes] if log.has_sun else ()
    gains, noises = _GAIN_AXES[like.gains], _DISTURBANCES[:nodes]
    if log.home_priors:
        gains = (*EMITTER_AXES, *_GAIN_AXES["constant"] * bool(gains), *gains)
        noises += _WANDERING
    priors = _priors(log.peak_heat_w) | dict(log.home_priors or {})
    if log.home_priors and nodes == 1:
        priors["log_air_capacity"] = priors["log_mass_capacity"]
    return {axis: priors[axis] for axis in (*STRUCTURES[like.structure], *sun, *gains, *noises)}


def _priors(peak_heat_w: float) -> dict[str, tuple[float, float]]:
    """Return each axis's centre and spread. They only hold what the log says nothing of."""
    capacity_j_k = peak_heat_w * HOUR_S / 5
    return {
        "log_heat_loss": (np.log(peak_heat_w / 40), 2.0),
        "log_air_capacity": (np.log(capacity_j_k), 2.0),
        "log_mass_capacity": (np.log(10 * capacity_j_k), 2.0),
        "log_exchange": (np.log(peak_heat_w / 4), 2.0),
        "logit_envelope_share": (0.0, 2.0),
        "log_aperture": (np.log(peak_heat_w / 2000), 2.0),
        "logit_solar_to_air": (0.0, 2.0),
        "gain_w": (0.0, 0.2 * peak_heat_w),
        **dict.fromkeys(DAILY_GAINS, (np.log(peak_heat_w / 100), 2.0)),
        "log_air_disturbance": (np.log(0.1), 3.0),
        "log_mass_disturbance": (np.log(0.03), 3.0),
        "log_wandering": (np.log(0.2), 2.0),
        "log_wandering_lag": (np.log(2 * HOUR_S), 1.0),
    }


class _Search:
    """The likelihood of one kind of fit on one log, over spreads from the priors' centres."""

    def __init__(self, log: RoomLog, like: Fit) -> None:
        priors = priors_of(log, like)
        self._axes, self._priors = list(priors), Priors.of(priors.values())
        self._log = log
        self._copies = (spaced(log, like.spacing_h) if like.spacing_h else []) or [log]
        self._rows = np.concatenate([np.flatnonzero(copy.scored) for copy in self._copies])

    def refined(self, found: Fit) -> Fit:
        """Search again while the innovations' size changes, as that weighs the priors."""
        tolerance = 0.05 * len(self._copies) / len(self._rows)
        innovations, parameters, scale_k = self._problem(found)
        for _ in range(4):
            best = filter.most_probable(
                innovations, parameters, scale_k, tolerance, _MOST_ITERATIONS
            )
            found = self._at(best.parameters, found)
            # One floor for all fits, or on a clean log the one with the lowest floor would win.
            best = filter.estimate_at(innovations, best.parameters, in_all=True)
            misfit = best.misfit / len(self._copies)
            found, before_k = replace(found, sensor_noise_k=best.noise_k, misfit=misfit), scale_k
            innovations, parameters, scale_k = self._problem(found)
            if abs(scale_k / before_k - 1) < 0.1:
                break
        return found

    def covariance(self, found: Fit) -> Floats:
        """Return Laplace's approximation, widened as far as the innovations are not independent."""
        problem, count = self._problem(found), len(self._rows)
        slopes, residuals = filter.slopes(*problem), filter.residuals(*problem)
        covariance = np.linalg.inv(slopes.T @ slopes)
        size = sum(axis in AXES for axis in self._axes)
        # How far each reading pulls each estimate. A block's pulls add up if its errors are alike.
        levers = (slopes[:count] @ covariance)[:, :size]
        blocks = self._rows // self._log.steps_in(_BLOCK_HOURS)
        pulls = np.array([np.bincount(blocks, lever * residuals[:count]) for lever in levers.T])
        excess = ((pulls**2).sum(axis=1) - (levers**2).sum(axis=0)) / covariance.diagonal()[:size]
        spreads = self._priors.spreads[:size] * np.sqrt(1 + max(excess.mean(), 0))
        return (covariance + covariance.T)[:size, :size] / 2 * np.outer(spreads, spreads)

    def _problem(self, near: Fit) -> tuple[filter.Innovations, Floats, float]:
        """Return the innovations as a function, a fit's parameters, and the innovations' scale."""

        def innovations(parameters: Floats) -> tuple[Floats, Floats]:
            grey_box = self._at(parameters, near).grey_box(self._log)
            runs = list(zip(grey_box.filter_each(self._copies), self._copies, strict=True))
            return (
                np.concatenate([run.innovations_k[copy.scored] for run, copy in runs]),
                np.concatenate([run.variances[copy.scored] for run, copy in runs]),
            )

        values = np.array(list(map(near.point.get, self._axes, self._priors.centres)))
        within = self._priors.most_spreads - 0.5  # where the likelihood still has a slope
        parameters = self._priors.parameters(values).clip(-within, within)
        weighted_k = filter.residuals(innovations, parameters, 1.0)[: len(self._rows)]
        usual_k = max(float(np.sqrt(np.mean(weighted_k**2))), filter.LEAST_NOISE_K)
        return innovations, parameters, usual_k * len(self._copies) ** 0.5  # together, one log

    def _at(self, parameters: Floats, near: Fit) -> Fit:
        point = dict(zip(self._axes, self._priors.values(parameters).tolist(), strict=True))
        # What goes to the disturbances is taken from the sensor.
        noise_k = near.sensor_noise_k * self._all_noise(near.point) / self._all_noise(point)
        return Fit(near.structure, point, near.gains, noise_k, spacing_h=near.spacing_h)

    def _all_noise(self, point: dict[str, float]) -> float:
        """Return the size of all noise together, over the sensor's."""
        return float(np.sqrt(1 + _disturbances(point, self._log).sum()))
