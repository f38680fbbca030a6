"""The Kalman filter, and the parameters that make its innovations most likely.

The filter is for any number of nodes, of which a sensor reads the first. With the sensor's variance
solved for, its likelihood is a sum of squares (Ansley, 1979).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from heatlab.twin.core.arrays import Bools, Floats

LEAST_NOISE_K = 0.005  # a perfect sensor would otherwise make the model infinitely sure

Innovations = Callable[[Floats], tuple[Floats, Floats]]
"""From parameters, in spreads from the centres of their normal priors, to the innovations in kelvin
and their variances as multiples of the sensor's."""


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
    wanders: bool = False,
) -> Filtered:
    """Filter a log in which state = `transition` @ last state + last row of `forcing_k` + noise.

    Variances are multiples of the sensor's. Where a row does not follow the one before, the filter
    starts anew, with each hidden node as warm as the air, give or take `unknown_variance`. A
    reading may be NaN; after a gap, so are the states until the first reading. `doubts` is the
    variance of each row's forcing of the air. With `wanders`, the last state is no node, but a
    disturbance that fades.
    """
    from heatlab.twin.estimation.recursion import recursion

    forcing, measured = np.ascontiguousarray(forcing_k), np.ascontiguousarray(measured_c)
    doubts = np.zeros(len(measured)) if doubts is None else doubts
    a, process = tuple(transition.ravel().tolist()), tuple(process_variances.tolist())
    start = unknown_variance, len(process) - wanders
    return Filtered(*recursion(a, process, *start, forcing, measured, follows, doubts))


def open_loop_c(transition: Floats, forcing_k: Floats, starts_c: Floats, follows: Bools) -> Floats:
    """Return the states under the forcing alone, from `starts_c` at first and after each gap."""
    blind_c = np.where(follows, np.nan, starts_c)
    blind_c[:1] = starts_c[:1]
    return filtered(transition, forcing_k, blind_c, follows, np.zeros(len(transition)), 0.0)[0]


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


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Keep a fit to one thread. On a busy machine, more make it many times slower."""
    with threadpool_limits(1):
        yield


def most_probable(
    innovations: Innovations, start: Floats, scale_k: float, tolerance: float, most_iterations: int
) -> BestFit:
    """Search from `start`, until a step lowers the sum of squares by under `tolerance` of it.

    `scale_k` is the expected size of an innovation, which weighs the log against the priors.
    """
    from scipy.optimize import least_squares  # most commands never fit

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


def least_errors(
    errors: Callable[[Floats], list[Floats]], count: int, alike: float
) -> tuple[Floats, Floats, float]:
    """Return the most probable of `count` parameters, their covariance, and their misfit.

    Each kind of `errors` has a size of its own, which is at least 1. `alike` errors count as one.
    """

    def sizes_at(parameters: Floats) -> list[float]:
        return [
            max(float(each @ each) / max(len(each), 1), 1) ** 0.5 for each in errors(parameters)
        ]

    def innovations(parameters: Floats) -> tuple[Floats, Floats]:
        scaled = [each / size for each, size in zip(errors(parameters), sizes, strict=True)]
        return (joined := np.concatenate([[0.0], *scaled])), np.ones(len(joined))

    best, scale = np.zeros(count), alike**0.5
    sizes = sizes_at(best)
    for _ in range(4):
        best = most_probable(innovations, best, scale, 1e-3, 20).parameters
        before, sizes = sizes, sizes_at(best)
        if np.allclose(before, sizes, rtol=0.1):
            break
    jacobian = slopes(innovations, best, scale)
    misfit = (residuals(innovations, best, scale) ** 2).sum() / 2
    misfit += np.log(sizes) @ [len(each) for each in errors(best)] / alike
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    return best, (covariance + covariance.T) / 2, float(misfit)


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
