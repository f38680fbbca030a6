"""Simulated weather forecasts: the truth less an error, which successive forecasts largely share.

Each forecast's error follows BOPTEST's autoregressive model. Its parameters are from Zheng, Zabala,
Febres, Blum and Wang (2025), Journal of Building Performance Simulation,
doi:10.1080/19401493.2025.2453537, as BOPTEST 1.0 applies them.

BOPTEST does not say how one forecast's error relates to the next one's. Here the draws behind them
are correlated hour by hour, which leaves the distribution of each forecast as it is.
"""

import math
from bisect import bisect
from functools import cache
from statistics import NormalDist
from typing import Literal, NamedTuple

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.randomness import generator, normals_from
from heatlab.twin.core.time import HOUR_S, STEPS_PER_HOUR

_PAST_HOURS = 48  # by then little is left of a shock
_CELL_W_M2 = 10
_EDGES_W_M2 = np.arange(-1200, 1201, _CELL_W_M2)  # of the cells in which the sun's error can lie
_CELLS_W_M2 = _EDGES_W_M2[:-1] + _CELL_W_M2 / 2
_CELL_LIST = _CELLS_W_M2.tolist()
_SUN_TRIES = 200
_DAYLIGHT_W_M2 = 50
_LEAST, _MOST = 0.2, 2.0  # a forecast of irradiance stays within these multiples of the truth

ErrorLevel = Literal["none", "low", "medium", "high"]


class _Process(NamedTuple):
    """An error that, each hour of lead time, keeps part of itself and gains a random shock."""

    first_centre: float
    first_scale: float
    persistence: float
    shock_centre: float
    shock_scale: float

    def errors(self, draws: Floats) -> Floats:
        """Turn standardised draws, with the hours along the last axis, into errors."""
        errors = self.shock_centre + self.shock_scale * draws
        errors[..., 0] = self.first_centre + self.first_scale * draws[..., 0]
        for hour in range(1, draws.shape[-1]):
            errors[..., hour] += self.persistence * errors[..., hour - 1]
        return errors


_OUTDOOR_K = {
    "low": _Process(0, 0.6, 0.92, 0, 0.4),
    "medium": _Process(0.15, 1.2, 0.93, 0, 0.6),
    "high": _Process(-0.58, 1.5, 0.95, -0.015, 0.7),
}
_SUN_W_M2 = {
    "low": _Process(4.44, 57.42, 0.62, 1.86, 45.64),
    "medium": _Process(15.02, 122.6, 0.63, 4.44, 91.97),
    "high": _Process(32.09, 119.94, 0.67, 10.63, 87.44),
}


def with_error(
    outdoor_c: Floats, ghi_w_m2: Floats, level: str, correlation: float, seed: int, issued_s: int
) -> tuple[Floats, Floats]:
    """Return the forecast of the true weather of the steps from `issued_s` on."""
    if level == "none":
        return outdoor_c, ghi_w_m2
    rng, air, sun = generator(seed, "forecast", issued_s), _OUTDOOR_K[level], _SUN_W_M2[level]
    steps = np.arange(len(outdoor_c))
    hours = steps[::STEPS_PER_HOUR]

    def draws(purpose: str, process: _Process) -> Floats:
        shared = _shared_draws(seed, purpose, issued_s, len(hours), process.persistence)
        own = rng.standard_normal(len(hours))
        return math.sqrt(correlation) * shared + math.sqrt(1 - correlation) * own

    error_k, true_w_m2 = air.errors(draws("forecast air", air)), ghi_w_m2[hours]
    if correlation:
        forecast = _steered_sun_w_m2(true_w_m2, sun, draws("forecast sun", sun), rng.random())
    else:
        forecast = _tried_sun_w_m2(true_w_m2, sun, rng)
    forecast[1:-1] = (forecast[:-2] + forecast[1:-1] + forecast[2:]) / 3
    error_w_m2 = true_w_m2 - np.clip(forecast, _LEAST * true_w_m2, _MOST * true_w_m2)
    sun_w_m2 = ghi_w_m2 - np.interp(steps, hours, error_w_m2)
    return (
        outdoor_c - np.interp(steps, hours, error_k),
        np.clip(sun_w_m2, _LEAST * ghi_w_m2, _MOST * ghi_w_m2),
    )


def _shared_draws(seed: int, purpose: str, issued_s: int, hours: int, persistence: float) -> Floats:
    """Return independent standard normal draws that belong to the hours, and not to the issue.

    The first stands for all the shocks so far, weighted as an earlier forecast still feels them.
    """
    first_s = (issued_s // HOUR_S - _PAST_HOURS + 1) * HOUR_S
    steps = (_PAST_HOURS - 1 + hours) * STEPS_PER_HOUR
    shocks = normals_from(seed, purpose, first_s, steps)[::STEPS_PER_HOUR]
    weights = persistence ** np.arange(_PAST_HOURS)[::-1]
    return np.append(weights @ shocks[:_PAST_HOURS] / np.linalg.norm(weights), shocks[_PAST_HOURS:])


def _tried_sun_w_m2(true_w_m2: Floats, process: _Process, rng: np.random.Generator) -> Floats:
    """Do as BOPTEST does: take the first try that is plausible in all daylight, or the last."""
    tries = true_w_m2 - process.errors(rng.laplace(size=(_SUN_TRIES, len(true_w_m2))))
    least, most = _LEAST * true_w_m2, _MOST * true_w_m2
    plausible = ((true_w_m2 <= _DAYLIGHT_W_M2) | ((least <= tries) & (tries <= most))).all(axis=1)
    return tries[plausible.argmax() if plausible.any() else -1]


def _steered_sun_w_m2(true_w_m2: Floats, process: _Process, draws: Floats, luck: float) -> Floats:
    """Sample what `_tried_sun_w_m2` does, but so that like normal draws give like errors.

    Two issues seldom accept the same try. So this works out, backwards, each error's chance of
    staying plausible to the end, and then takes each hour's error at its draw's quantile.
    """
    true = true_w_m2[:, None]
    low, high = np.maximum(_EDGES_W_M2[:-1], (1 - _MOST) * true), (1 - _LEAST) * true
    inside = np.maximum(np.minimum(_EDGES_W_M2[1:], high) - low, 0) / _CELL_W_M2
    chances = np.where(true <= _DAYLIGHT_W_M2, 1.0, inside)
    for hour in range(np.flatnonzero(true_w_m2 > _DAYLIGHT_W_M2).max(initial=0), 0, -1):
        chances[hour - 1] *= _transitions(process) @ chances[hour]
    coming = _laplace(process.first_centre, process.first_scale)
    if luck < (1 - coming @ chances[0]) ** _SUN_TRIES:  # no try would have been plausible
        chances[:] = 1
    shares = list(map(NormalDist().cdf, draws.tolist()))
    below = np.append(0, np.cumsum(coming * chances[0]))
    errors_w_m2 = [float(np.interp(shares[0] * below[-1], below, _EDGES_W_M2))]
    # On each side of its centre a Laplace density is one exponential, so sums serve any centre.
    growth, sums = np.exp(_CELLS_W_M2 / process.shock_scale), np.zeros((2, len(true), len(below)))
    np.cumsum(chances * growth, axis=1, out=sums[0, :, 1:])
    np.cumsum((chances / growth)[:, ::-1], axis=1, out=sums[1, :, 1:])
    for share, from_below, from_above in zip(shares[1:], *sums[:, 1:], strict=True):
        centre = process.shock_centre + process.persistence * errors_w_m2[-1]
        cell, factor = bisect(_CELL_LIST, centre), math.exp(2 * centre / process.shock_scale)
        lower = from_below.item(cell)
        whole = lower + factor * from_above.item(len(_CELL_LIST) - cell)
        if share * whole <= lower:
            errors_w_m2.append(_edge_w_m2(from_below, share * whole))
        else:
            errors_w_m2.append(-_edge_w_m2(from_above, (1 - share) * whole / factor))
    return true_w_m2 - np.array(errors_w_m2)


def _edge_w_m2(sums: Floats, wanted: float) -> float:
    """Return the error at which sums up to each edge reach a value."""
    cell = min(max(int(sums.searchsorted(wanted)) - 1, 0), len(sums) - 2)
    below, above = sums.item(cell), sums.item(cell + 1)
    return _CELL_LIST[cell] + _CELL_W_M2 * ((wanted - below) / (above - below or 1) - 0.5)


def _laplace(centre: float, scale: float) -> Floats:
    """Return the chance of each cell."""
    density = np.exp(-np.abs(_CELLS_W_M2 - centre) / scale)
    return density / density.sum()


@cache
def _transitions(process: _Process) -> Floats:
    """Return the chance of each cell an hour later, with a row for each cell now."""
    centres = process.shock_centre + process.persistence * _CELLS_W_M2
    return np.array([_laplace(centre, process.shock_scale) for centre in centres])
