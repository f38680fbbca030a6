"""The most probable parameters of a Kalman filter, given its surprises.

With the sensor's variance solved for, the likelihood is a sum of squares (Ansley, 1979).
Parameters are in spreads from the centres of their normal priors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from heatlab.twin.arrays import Floats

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


def estimate_at(
    surprises: Surprises, parameters: Floats, least_noise_k: float = LEAST_NOISE_K
) -> BestFit:
    """Return the sensor's noise that goes with these parameters, and how well they fit."""
    surprises_k, variances = surprises(parameters)
    noise_k = max(float(np.sqrt(np.mean(surprises_k**2 / variances))), least_noise_k)
    misfit = np.sum(surprises_k**2 / variances) / noise_k**2 + np.log(variances * noise_k**2).sum()
    return BestFit(parameters, noise_k, float(misfit + parameters @ parameters) / 2)
