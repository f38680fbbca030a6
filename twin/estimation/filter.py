"""The Kalman filter, and the parameters that make its innovations most likely."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.home.compiled import compiled

# A Kalman filter for two temperatures, of which a sensor reads the first.


class Filtered(NamedTuple):
    """What the filter made of a log. Arrays have a row a reading."""

    states_c: Floats  # air and mass, given the readings up to this one
    surprises_k: Floats  # the reading less its prediction; 0 after a gap, or without a reading
    variances: Floats  # of the surprise, as a multiple of the sensor's variance
    gain: Floats  # how far the last surprise moved each estimate


def filtered(
    transition: Floats,
    pushes_k: Floats,
    measured_c: Floats,
    follows: Bools,
    process_variances: Floats,
    unknown_variance: float,
    doubts: Floats | None = None,
) -> Filtered:
    """Filter a log in which state = `transition` @ last state + last row of `pushes_k` + noise.

    Variances are multiples of the sensor's. Where a row does not follow the one before, the filter
    starts anew, with the mass as warm as the air, give or take `unknown_variance`. A reading may be
    NaN; after a gap, so are the states until the first reading. `doubts` is the variance of each
    row's push on the air.
    """
    a, pushes, measured = map(np.ascontiguousarray, (transition, pushes_k, measured_c))
    doubts = np.zeros(len(measured)) if doubts is None else doubts
    found = _filter(a, pushes, measured, follows, process_variances, unknown_variance, doubts)
    return Filtered(*found)


@compiled
def _filter(
    transition: Floats,
    pushes_k: Floats,
    measured_c: Floats,
    follows: Bools,
    process: Floats,
    unknown: float,
    doubts: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    rows = len(measured_c)
    states_c, surprises_k, variances = np.empty((rows, 2)), np.zeros(rows), np.ones(rows)
    a, b, c, d = transition[0, 0], transition[0, 1], transition[1, 0], transition[1, 1]
    air_c = mass_c = air_var = shared = mass_var = 0.0
    for row in range(rows):
        if row == 0 or not follows[row] or np.isnan(air_c):
            air_c = mass_c = measured_c[row]
            air_var, shared, mass_var = 1.0, 0.0, unknown
        else:
            air_c, mass_c = (
                a * air_c + b * mass_c + pushes_k[row - 1, 0],
                c * air_c + d * mass_c + pushes_k[row - 1, 1],
            )
            air_var, shared, mass_var = (
                a * a * air_var + 2 * a * b * shared + b * b * mass_var + process[0],
                a * c * air_var + (a * d + b * c) * shared + b * d * mass_var,
                c * c * air_var + 2 * c * d * shared + d * d * mass_var + process[1],
            )
            air_var += doubts[row - 1]
            if not np.isnan(measured_c[row]):
                surprises_k[row], variances[row] = measured_c[row] - air_c, air_var + 1
                mass_var -= shared * shared / variances[row]
                # With the sensor's variance as the unit, the new covariances are also the gains.
                air_var, shared = air_var / variances[row], shared / variances[row]
                air_c += air_var * surprises_k[row]
                mass_c += shared * surprises_k[row]
        states_c[row, 0], states_c[row, 1] = air_c, mass_c
    return states_c, surprises_k, variances, np.array([air_var, shared])


# The most probable parameters of a Kalman filter, given its surprises.
#
# With the sensor's variance solved for, the likelihood is a sum of squares (Ansley, 1979).
# Parameters are in spreads from the centres of their normal priors.

LEAST_NOISE_K = 0.005  # a perfect sensor would otherwise make the model infinitely sure

Surprises = Callable[[Floats], tuple[Floats, Floats]]
"""From parameters to the surprises in kelvin, and their variances as multiples of the sensor's."""


class BestFit(NamedTuple):
    """The best parameters."""

    parameters: Floats
    noise_k: float  # the sensor's standard deviation
    misfit: float  # the negative log posterior, but for a constant


def residuals(surprises: Surprises, parameters: Floats, scale_k: float) -> Floats:
    """Return the weighted surprises in units of `scale_k`, and then the parameters."""
    surprises_k, variances = surprises(parameters)
    weights = np.sqrt(np.exp(np.log(variances).mean()) / variances)
    return np.concatenate([surprises_k * weights / scale_k, parameters])


def slopes(surprises: Surprises, parameters: Floats, scale_k: float, step: float = 1e-6) -> Floats:
    """Return their Jacobian, by equal steps: relative ones would vanish at a prior's centre."""
    here = residuals(surprises, parameters, scale_k)
    nudged = parameters + step * np.eye(len(parameters))
    return np.array([residuals(surprises, there, scale_k) - here for there in nudged]).T / step


def most_probable(
    surprises: Surprises, start: Floats, scale_k: float, tolerance: float, most_iterations: int
) -> BestFit:
    """Search from `start`, until a step lowers the sum of squares by under `tolerance` of it.

    `scale_k` is the expected size of a surprise, which weighs the log against the priors.
    """
    found = least_squares(
        lambda parameters: residuals(surprises, parameters, scale_k),
        start,
        jac=lambda parameters: slopes(surprises, parameters, scale_k),
        method="lm",
        x_scale=1.0,
        ftol=tolerance,
        max_nfev=most_iterations,
    )
    return estimate_at(surprises, found.x)


def estimate_at(surprises: Surprises, parameters: Floats, in_all: bool = False) -> BestFit:
    """Return the sensor's noise that goes with these parameters, and how well they fit.

    `LEAST_NOISE_K` bounds the sensor's noise or, with `in_all`, the surprises' usual size.
    """
    surprises_k, variances = surprises(parameters)
    least_noise_k = LEAST_NOISE_K / (np.exp(np.log(variances).mean() / 2) if in_all else 1)
    noise_k = float(max(np.sqrt(np.mean(surprises_k**2 / variances)), least_noise_k))
    misfit = np.sum(surprises_k**2 / variances) / noise_k**2 + np.log(variances * noise_k**2).sum()
    return BestFit(parameters, noise_k, float(misfit + parameters @ parameters) / 2)
