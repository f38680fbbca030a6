"""Fitting one structure to a log, by the likelihood that `mpc` maximises too."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.coordinates import AXES, RICHEST, STRUCTURES
from heatlab.twin.calibration.fitted import (
    DAILY_GAINS,
    DISTURBANCES,
    GAIN_AXES,
    Fit,
    Gains,
    disturbances,
)
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.clock import HOUR_S
from heatlab.twin.errors import InputError
from heatlab.twin.estimation import likelihood

FEWEST_READINGS = 16
CLEARLY_LIKELIER = 10  # in log-likelihood
# A likelihood often has one peak at which the air is disturbed, and one at which the mass is.
_STARTS = [dict(zip(DISTURBANCES, sizes, strict=True)) for sizes in [(-1.0, -3.0), (-3.0, -1.0)]]
_MOST_SPREADS = 5.0
_MOST_ITERATIONS = 40
_BLOCK_HOURS = 6
_PHASES = 3


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep a fit to one thread. On a busy machine, more make it many times slower."""
    with threadpool_limits(1):
        yield


@on_one_thread()
def fit(log: RoomLog, structure: str = RICHEST, gains: Gains = "constant") -> Fit:
    """Return the most probable room, with its covariance."""
    return with_covariance(log, first_fit(log, structure, gains))


def first_fit(log: RoomLog, structure: str, gains: Gains, spacing_h: float = 0) -> Fit:
    """Return the most probable room, without its covariance."""
    fits = (refit(log, Fit(structure, point, gains, spacing_h=spacing_h)) for point in _STARTS)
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


def with_covariance(log: RoomLog, found: Fit) -> Fit:
    """Return a fit to this log with its covariance."""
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
    }


class _Search:
    """The likelihood of one kind of fit on one log, over spreads from the priors' centres."""

    def __init__(self, log: RoomLog, like: Fit) -> None:
        nodes = 1 if like.structure == "one-node" else 2
        sun = ("log_aperture", "logit_solar_to_air")[:nodes] if log.drivers[:, 1].any() else ()
        gains = GAIN_AXES[like.gains]
        self._axes = [*STRUCTURES[like.structure], *sun, *gains, *DISTURBANCES[:nodes]]
        priors = _priors(log.peak_heat_w)
        self._centres, self._spreads = np.array([priors[axis] for axis in self._axes]).T
        self._log = log
        self._copies = (spaced(log, like.spacing_h) if like.spacing_h else []) or [log]
        self._rows = np.concatenate([np.flatnonzero(copy.scored) for copy in self._copies])

    def refined(self, found: Fit) -> Fit:
        """Search again while the surprises' size changes, as that weighs the priors."""
        tolerance = 0.05 * len(self._copies) / len(self._rows)
        surprises, parameters, scale_k = self._problem(found)
        for _ in range(4):
            best = likelihood.most_probable(
                surprises, parameters, scale_k, tolerance, _MOST_ITERATIONS
            )
            found = self._at(best.parameters, found)
            least_k = likelihood.LEAST_NOISE_K / self._all_noise(found.point)
            best = likelihood.estimate_at(surprises, best.parameters, least_k)
            misfit = best.misfit / len(self._copies)
            found, before_k = replace(found, sensor_noise_k=best.noise_k, misfit=misfit), scale_k
            surprises, parameters, scale_k = self._problem(found)
            if abs(scale_k / before_k - 1) < 0.1:
                break
        return found

    def covariance(self, found: Fit) -> Floats:
        """Return Laplace's approximation, widened as far as the surprises are not independent."""
        problem, count = self._problem(found), len(self._rows)
        slopes, residuals = likelihood.slopes(*problem), likelihood.residuals(*problem)
        covariance = np.linalg.inv(slopes.T @ slopes)
        size = sum(axis in AXES for axis in self._axes)
        # How far each reading pulls each estimate. A block's pulls add up if its errors are alike.
        levers = (slopes[:count] @ covariance)[:, :size]
        blocks = self._rows // self._log.steps_in(_BLOCK_HOURS)
        pulls = np.array([np.bincount(blocks, lever * residuals[:count]) for lever in levers.T])
        excess = ((pulls**2).sum(axis=1) - (levers**2).sum(axis=0)) / covariance.diagonal()[:size]
        spreads = self._spreads[:size] * np.sqrt(1 + max(excess.mean(), 0))
        return (covariance + covariance.T)[:size, :size] / 2 * np.outer(spreads, spreads)

    def _problem(self, near: Fit) -> tuple[likelihood.Surprises, Floats, float]:
        """Return the surprises as a function, a fit's parameters, and the surprises' scale."""

        def surprises(parameters: Floats) -> tuple[Floats, Floats]:
            found = self._at(parameters, near)
            runs = list(zip(found.filters(self._copies), self._copies, strict=True))
            return (
                np.concatenate([run.surprises_k[copy.scored] for run, copy in runs]),
                np.concatenate([run.variances[copy.scored] for run, copy in runs]),
            )

        values = [near.point.get(*pair) for pair in zip(self._axes, self._centres, strict=True)]
        within = _MOST_SPREADS - 0.5  # where the likelihood still has a slope
        parameters = ((values - self._centres) / self._spreads).clip(-within, within)
        weighted_k = likelihood.residuals(surprises, parameters, 1.0)[: len(self._rows)]
        usual_k = max(float(np.sqrt(np.mean(weighted_k**2))), likelihood.LEAST_NOISE_K)
        return surprises, parameters, usual_k * len(self._copies) ** 0.5  # together, one log

    def _at(self, parameters: Floats, near: Fit) -> Fit:
        values = self._centres + self._spreads * parameters.clip(-_MOST_SPREADS, _MOST_SPREADS)
        point = dict(zip(self._axes, values.tolist(), strict=True))
        # What goes to the disturbances is taken from the sensor.
        noise_k = near.sensor_noise_k * self._all_noise(near.point) / self._all_noise(point)
        return Fit(near.structure, point, near.gains, noise_k, spacing_h=near.spacing_h)

    def _all_noise(self, point: dict[str, float]) -> float:
        """Return the size of all noise together, over the sensor's."""
        return float(np.sqrt(1 + disturbances(point, self._log).sum()))
