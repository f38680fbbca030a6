"""The Kalman filter, and the parameters that make its innovations most likely.

The filter is for any number of nodes, of which a sensor reads the first. With the sensor's variance
solved for, its likelihood is a sum of squares (Ansley, 1979).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem
from scipy.optimize import least_squares

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.home.compiled import compiled, inlined

LEAST_NOISE_K = 0.005  # a perfect sensor would otherwise make the model infinitely sure

Innovations = Callable[[Floats], tuple[Floats, Floats]]
"""From parameters, in spreads from the centres of their normal priors, to the innovations in kelvin
and their variances as multiples of the sensor's."""

# A vector, or a matrix row by row; of a covariance, only the upper triangle counts. A tuple's
# length is part of its type, so the compiler unrolls the loops for each number of nodes, and keeps
# the numbers in registers. With arrays the filter takes half as long again.
_Flat = tuple[float, ...]


class Filtered(NamedTuple):
    """What the filter made of a log. Arrays have a row a reading."""

    states_c: Floats  # of each node, given the readings up to this one
    innovations_k: Floats  # the reading less its prediction; 0 after a gap, or without a reading
    variances: Floats  # of the innovation, as a multiple of the sensor's variance
    gain: Floats  # how far the last innovation moved each node


def filtered(
    transition: Floats,
    forcing_k: Floats,
    measured_c: Floats,
    follows: Bools,
    process_variances: Floats,
    unknown_variance: float,
    doubts: Floats | None = None,
) -> Filtered:
    """Filter a log in which state = `transition` @ last state + last row of `forcing_k` + noise.

    Variances are multiples of the sensor's. Where a row does not follow the one before, the filter
    starts anew, with each hidden node as warm as the air, give or take `unknown_variance`. A
    reading may be NaN; after a gap, so are the states until the first reading. `doubts` is the
    variance of each row's forcing of the air.
    """
    forcing, measured = np.ascontiguousarray(forcing_k), np.ascontiguousarray(measured_c)
    doubts = np.zeros(len(measured)) if doubts is None else doubts
    a, process = tuple(transition.ravel().tolist()), tuple(process_variances.tolist())
    return Filtered(*_filter(a, process, unknown_variance, forcing, measured, follows, doubts))


def open_loop_c(transition: Floats, forcing_k: Floats, starts_c: Floats, follows: Bools) -> Floats:
    """Return the states under the forcing alone, from `starts_c` at first and after each gap."""
    blind_c = np.where(follows, np.nan, starts_c)
    blind_c[:1] = starts_c[:1]
    return filtered(transition, forcing_k, blind_c, follows, np.zeros(len(transition)), 0.0)[0]


@compiled
def _filter(
    a: _Flat,
    process: _Flat,
    unknown: float,
    forcing_k: Floats,
    measured_c: Floats,
    follows: Bools,
    doubts: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    rows, n = len(measured_c), len(process)
    states_c, innovations_k, variances = np.empty((rows, n)), np.zeros(rows), np.ones(rows)
    x, p = _started(a, process, 0.0, unknown)  # the state, and its covariance
    for row in range(rows):
        if row == 0 or not follows[row] or np.isnan(x[0]):
            x, p = _started(a, process, measured_c[row], unknown)
        else:
            x, p = _predicted(a, process, x, p)
            for i in range(n):
                x = tuple_setitem(x, i, x[i] + forcing_k[row - 1, i])
            p = tuple_setitem(p, 0, p[0] + doubts[row - 1])
            if not np.isnan(measured_c[row]):
                innovation_k = measured_c[row] - x[0]
                innovations_k[row], variances[row] = innovation_k, p[0] + 1
                x, p = _corrected(x, p, innovation_k)
        for i in range(n):
            states_c[row, i] = x[i]
    return states_c, innovations_k, variances, np.array([p[i] for i in range(n)])


@inlined
def _started(p: _Flat, x: _Flat, reading_c: float, unknown: float) -> tuple[_Flat, _Flat]:
    """Return a first state and covariance, of the sizes of `x` and `p`."""
    n = len(x)
    for i in range(n):
        x = tuple_setitem(x, i, reading_c)
        for j in range(n):
            p = tuple_setitem(p, i * n + j, 0.0 if i != j else unknown if i else 1.0)
    return x, p


@inlined
def _predicted(a: _Flat, process: _Flat, x: _Flat, p: _Flat) -> tuple[_Flat, _Flat]:
    """Return A x and A P Aᵀ + Q. A sum starts at -0.0, which the compiler need not add."""
    n, next_x, next_p = len(x), x, p
    for i in range(n):
        total = -0.0
        for k in range(n):
            total += a[i * n + k] * x[k]
        next_x = tuple_setitem(next_x, i, total)
    for ij in range(n * n):
        i, j, total = ij // n, ij % n, -0.0
        for km in range(n * n):
            k, m = km // n, km % n
            if i <= j and k <= m:
                mirror = a[i * n + m] * a[j * n + k] if k < m else -0.0
                total += (a[i * n + k] * a[j * n + m] + mirror) * p[km]
        next_p = tuple_setitem(next_p, ij, total + process[i] if i == j else total)
    return next_x, next_p


@inlined
def _corrected(x: _Flat, p: _Flat, innovation_k: float) -> tuple[_Flat, _Flat]:
    n, variance, next_p = len(x), p[0] + 1, p
    for i in range(n):
        # With the sensor's variance as the unit, the air's new covariances are also the gains.
        next_p = tuple_setitem(next_p, i, p[i] / variance)
        x = tuple_setitem(x, i, x[i] + next_p[i] * innovation_k)
        for j in range(n):
            if 0 < i <= j:
                next_p = tuple_setitem(next_p, i * n + j, p[i * n + j] - p[i] * p[j] / variance)
    return x, next_p


class BestFit(NamedTuple):
    """The best parameters."""

    parameters: Floats
    noise_k: float  # the sensor's standard deviation
    misfit: float  # the negative log posterior, but for a constant


def residuals(innovations: Innovations, parameters: Floats, scale_k: float) -> Floats:
    """Return the weighted innovations in units of `scale_k`, and then the parameters."""
    innovations_k, variances = innovations(parameters)
    weights = np.sqrt(np.exp(np.log(variances).mean()) / variances)
    return np.concatenate([innovations_k * weights / scale_k, parameters])


def slopes(
    innovations: Innovations, parameters: Floats, scale_k: float, step: float = 1e-6
) -> Floats:
    """Return their Jacobian, by equal steps: relative ones would vanish at a prior's centre."""
    here = residuals(innovations, parameters, scale_k)
    nudged = parameters + step * np.eye(len(parameters))
    return np.array([residuals(innovations, there, scale_k) - here for there in nudged]).T / step


def most_probable(
    innovations: Innovations, start: Floats, scale_k: float, tolerance: float, most_iterations: int
) -> BestFit:
    """Search from `start`, until a step lowers the sum of squares by under `tolerance` of it.

    `scale_k` is the expected size of an innovation, which weighs the log against the priors.
    """
    found = least_squares(
        lambda parameters: residuals(innovations, parameters, scale_k),
        start,
        jac=lambda parameters: slopes(innovations, parameters, scale_k),
        method="lm",
        x_scale=1.0,
        ftol=tolerance,
        max_nfev=most_iterations,
    )
    return estimate_at(innovations, found.x)


def estimate_at(innovations: Innovations, parameters: Floats, in_all: bool = False) -> BestFit:
    """Return the sensor's noise that goes with these parameters, and how well they fit.

    `LEAST_NOISE_K` bounds the sensor's noise or, with `in_all`, the innovations' usual size.
    """
    innovations_k, variances = innovations(parameters)
    squares = innovations_k**2 / variances
    least_noise_k = LEAST_NOISE_K / (np.exp(np.log(variances).mean() / 2) if in_all else 1)
    noise_k = float(max(np.sqrt(squares.mean()), least_noise_k))
    misfit = squares.sum() / noise_k**2 + np.log(variances * noise_k**2).sum()
    return BestFit(parameters, noise_k, float(misfit + parameters @ parameters) / 2)
