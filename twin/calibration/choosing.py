"""Choosing among kinds of fit by how well each predicts readings that it has not seen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import f_oneway

from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.coordinates import RICHEST, STRUCTURES
from heatlab.twin.calibration.fitted import PERIOD_H, Fit
from heatlab.twin.calibration.fitting import (
    check_fits,
    first_fit,
    on_one_thread,
    refit,
    spaced,
    with_covariance,
)
from heatlab.twin.calibration.prediction import predicted_c, rms
from heatlab.twin.calibration.room_log import RoomLog, interpolated
from heatlab.twin.calibration.verdict import HOURS_AHEAD

# Two nodes cannot match all of a real room's time scales. Fitted to every reading they take the
# fastest, and fitted to readings hours apart, those that a plan depends on.
_SPACINGS_H = (1, 3)
_SLOW_SWING_K = 2.0
_FOLDS = 3
_TIE, _TIE_K = 0.05, 0.01
_DAYS_FOR_A_ROUTINE = 5
_BY_CHANCE = 0.001


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit to a whole log, and the error of its kind on held-out parts of that log."""

    fit: Fit
    error_k: float


@on_one_thread()
def best_fit(log: RoomLog) -> Fit:
    """Return the chosen kind of fit, with its covariance."""
    return with_covariance(log, choose(log)[0].fit)


def choose(log: RoomLog) -> tuple[Candidate, list[Candidate]]:
    """Return the best candidate, and all that were tried: spacings, then gains, then structures."""
    check_fits(log)
    tried: list[Candidate] = []

    def attempt(found: Fit) -> Candidate:
        ahead = partial(predicted_c, log=log, steps=log.steps_in(HOURS_AHEAD))
        error_k = held_out_error_k(log, lambda rest: ahead(refit(rest, found)))
        tried.append(Candidate(found, error_k))
        return tried[-1]

    dense = attempt(first_fit(log, RICHEST, "constant"))
    # A model that sees hours ahead as well as a step ahead has nothing to gain.
    step_k = rms(predicted_c(dense.fit, log, 1) - log.measured_c)
    if dense.error_k > _as_good_k(step_k) and _swings_slowly(log):
        for hours in _SPACINGS_H:
            if log.steps_in(hours) > 1 and spaced(log, hours):
                attempt(first_fit(log, RICHEST, "constant", hours))
    rivals = _tied(tried)[:1]
    like = rivals[0].fit
    if like.gains != "none":
        rivals.append(attempt(refit(log, replace(like, gains="none"))))
    if _follows_the_clock(dense.fit, log):
        spacings_h = sorted({0, like.spacing_h})
        daily = _tied([attempt(first_fit(log, RICHEST, "daily", h)) for h in spacings_h])[0]
        if daily.fit.spacing_h == like.spacing_h:
            rivals.append(daily)
        elif daily in _tied([*rivals, daily]):  # likelihoods of other readings do not compare
            rivals = [daily]
    like = _simplest(rivals, log).fit
    rivals += [
        attempt(first_fit(log, structure, like.gains, like.spacing_h))
        for structure in STRUCTURES
        if structure != RICHEST
    ]
    return _simplest(rivals, log), tried


def _swings_slowly(log: RoomLog) -> bool:
    """Tell whether readings hours apart show the room at all.

    Under a steady thermostat they only show the setpoint, which an endless mass predicts best.
    """
    means_c = uniform_filter1d(interpolated(log.measured_c), log.steps_in(HOURS_AHEAD))
    return bool(np.ptp(np.percentile(means_c, [5, 95])) > _SLOW_SWING_K)


def _follows_the_clock(found: Fit, log: RoomLog) -> bool:
    """Tell whether the surprises depend on the time of day, as they do where people live."""
    if log.timezone is None or log.days < _DAYS_FOR_A_ROUTINE:
        return False
    periods = log.hour_of_day[log.scored] // PERIOD_H
    surprises_k = found.filter(log).surprises_k[log.scored]
    groups = [surprises_k[periods == period] for period in np.unique(periods)]
    return len(groups) > 1 and bool(f_oneway(*groups).pvalue < _BY_CHANCE)


def held_out_error_k(log: RoomLog, predict: Callable[[RoomLog], Floats]) -> float:
    """Return the error on each third of the readings, given a log that lacks that third."""
    fold = (np.cumsum(log.scored) - 1).clip(0) * _FOLDS // log.scored.sum()
    errors_k = [
        (predict(log.without_readings(fold == hidden)) - log.measured_c)[fold == hidden]
        for hidden in range(_FOLDS)
    ]
    return float(np.nan_to_num(rms(np.concatenate(errors_k)), nan=np.inf))


def _tied(candidates: Sequence[Candidate]) -> list[Candidate]:
    least_k = min(candidate.error_k for candidate in candidates)
    return [one for one in candidates if one.error_k <= _as_good_k(least_k)]


def _as_good_k(error_k: float) -> float:
    return error_k + max(error_k * _TIE, _TIE_K)


def _simplest(candidates: Sequence[Candidate], log: RoomLog) -> Candidate:
    """Break a tie by Schwarz's criterion."""
    price = np.log(log.scored.sum()) / 2
    return min(_tied(candidates), key=lambda one: one.fit.misfit + price * len(one.fit.point))
