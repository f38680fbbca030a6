"""Calibration: choosing a model on most of a log, testing it on the rest, then fitting it to all.

Kinds of fit are compared by how well each predicts readings that it has not seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import f_oneway

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.data.source import duration
from heatlab.twin.estimation.coordinates import RICHEST, STRUCTURES
from heatlab.twin.estimation.filter import on_one_thread
from heatlab.twin.estimation.fit import (
    PERIOD_H,
    Fit,
    check_fits,
    first_fit,
    refit,
    spaced,
    with_covariance,
)
from heatlab.twin.estimation.prediction import ORDERS, Arx, from_before, latest_c, predicted_c, rms
from heatlab.twin.estimation.preparation import Preparation, unrounded
from heatlab.twin.estimation.room_log import RoomLog, interpolated
from heatlab.twin.estimation.twin_file import HOURS_AHEAD
from heatlab.twin.estimation.verdict import held_out

# Two nodes cannot match all of a real room's time scales. Fitted to every reading they take the
# fastest, and fitted to readings hours apart, those that a plan depends on.
_SPACINGS_H = (1, 3)
_SLOW_SWING_K = 2.0
_FOLDS = 3
_TIE, _TIE_K = 0.05, 0.01
_DAYS_FOR_A_ROUTINE = 5
_BY_CHANCE = 0.001

HORIZONS_H = (1, HOURS_AHEAD, 24)
_LEAST_S = 1.5 * DAY_S


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit to a whole log, and the error of its kind on held-out parts of that log."""

    fit: Fit
    error_k: float


@on_one_thread()
def best_fit(log: RoomLog) -> Fit:
    """Return the chosen kind of fit, with its covariance."""
    return _with_honest_covariance(*unrounded(log, _choose(log)[0].fit, log))


def _with_honest_covariance(log: RoomLog, found: Fit) -> Fit:
    """What disturbs a room mostly warms it: to take that as 0 would feign a sure heat loss."""
    step_k, ahead_k = (
        rms(predicted_c(found, log, steps) - log.measured_c)
        for steps in (1, log.steps_in(HOURS_AHEAD))
    )
    return with_covariance(log, found, may_have_gains=ahead_k > _as_good_k(step_k))


def _choose(log: RoomLog) -> tuple[Candidate, list[Candidate]]:
    """Return the best candidate, and all that were tried: spacings, then gains, then structures."""
    check_fits(log)
    tried: list[Candidate] = []

    def attempt(found: Fit) -> Candidate:
        ahead = partial(predicted_c, log=log, steps=log.steps_in(HOURS_AHEAD))
        error_k = _held_out_error_k(log, lambda rest: ahead(refit(rest, found)))
        tried.append(Candidate(found, error_k))
        return tried[-1]

    dense = attempt(first_fit(log, RICHEST, "constant"))
    # A model that sees hours ahead as well as a step ahead has nothing to gain.
    step_k = rms(predicted_c(dense.fit, log, 1) - log.measured_c)
    if dense.error_k > _as_good_k(step_k) and _swings_slowly(log):
        for hours in _SPACINGS_H:
            if log.steps_in(hours) > 1 and spaced(log, hours):
                attempt(first_fit(log, RICHEST, "constant", hours))
    rivals = tied(tried)[:1]
    like = rivals[0].fit
    if like.gains != "none" and not log.home_priors:  # every home has some
        rivals.append(attempt(refit(log, replace(like, gains="none"))))
    if _follows_the_clock(dense.fit, log):
        spacings_h = sorted({0, like.spacing_h})
        daily = tied([attempt(first_fit(log, RICHEST, "daily", h, like)) for h in spacings_h])[0]
        if daily.fit.spacing_h == like.spacing_h:
            rivals.append(daily)
        elif daily in tied([*rivals, daily]):  # likelihoods of other readings do not compare
            rivals = [daily]
    like = _simplest(rivals, log).fit
    rivals += [
        attempt(first_fit(log, structure, like.gains, like.spacing_h, like))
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
    """Tell whether the innovations depend on the time of day, as they do where people live."""
    if log.timezone is None or log.days < _DAYS_FOR_A_ROUTINE:
        return False
    periods = log.hour_of_day[log.scored] // PERIOD_H
    innovations_k = found.filter(log).innovations_k[log.scored]
    groups = [innovations_k[periods == period] for period in np.unique(periods)]
    return len(groups) > 1 and bool(f_oneway(*groups).pvalue < _BY_CHANCE)


def folds(log: RoomLog) -> Ints:
    """Return in which third of the readings each row lies."""
    return np.asarray((np.cumsum(log.scored) - 1).clip(0) * _FOLDS // log.scored.sum())


def _held_out_error_k(log: RoomLog, predict: Callable[[RoomLog], Floats]) -> float:
    """Return the error on each third of the readings, given a log that lacks that third."""
    fold = folds(log)
    errors_k = [
        (predict(log.without_readings(fold == hidden)) - log.measured_c)[fold == hidden]
        for hidden in range(_FOLDS)
    ]
    return float(np.nan_to_num(rms(np.concatenate(errors_k)), nan=np.inf))


def tied(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Return those whose error is as good as the least."""
    least_k = min(candidate.error_k for candidate in candidates)
    return [one for one in candidates if one.error_k <= _as_good_k(least_k)]


def _as_good_k(error_k: float) -> float:
    return error_k + max(error_k * _TIE, _TIE_K)


def _simplest(candidates: Sequence[Candidate], log: RoomLog) -> Candidate:
    """Break a tie by Schwarz's criterion."""
    price = np.log(log.scored.sum()) / 2
    return min(tied(candidates), key=lambda one: one.fit.misfit + price * len(one.fit.point))


class Method(NamedTuple):
    """How to choose a kind of fit, to predict so many rows ahead with it, and to fit it to all."""

    choose: Callable[[RoomLog], tuple[Candidate, list[Candidate]]]
    predict: Callable[[Fit, RoomLog, int], Floats]
    finish: Callable[[RoomLog, Fit], Fit]


BY_FILTER = Method(_choose, predicted_c, refit)


@dataclass(frozen=True, eq=False)
class Assessment:
    """A fit to a whole log, and how the same kind of fit did on a part without seeing it."""

    fit: Fit
    log: RoomLog  # with the readings as they were logged
    prepared: RoomLog  # as the fit saw it
    preparation: Preparation
    chosen: Candidate
    tried: list[Candidate]
    tested: slice  # the rows that chose nothing
    arx_order: int
    predictions_c: dict[int, dict[str, Floats]]  # by hours ahead and model, for the tested rows

    @classmethod
    @on_one_thread()
    def of(
        cls,
        log: RoomLog,
        cooling: bool | None = None,
        knows_timing: bool = False,
        method: Method = BY_FILTER,
    ) -> Self:
        """Calibrate. With `cooling` None, the log tells whether the heater heats or cools."""
        check_length(log)
        tested = held_out(log)
        with blamed_on("in the three quarters of it that choose the structure"):
            preparation = Preparation.of(log.without(tested), cooling, knows_timing)
            timed, prepared = preparation.timed(log), preparation.applied(log)
            log = preparation.retimed(log)
            parts = len(prepared) // len(log)
            chosen, tried = method.choose(
                prepared.without(slice(tested.start * parts, tested.stop * parts))
            )
        arx = best_arx(log.without(tested))
        predictions_c = {}
        for hours in HORIZONS_H:
            steps = log.steps_in(hours)
            models = {
                "twin": method.predict(chosen.fit, prepared, steps * parts)[::parts],
                "arx": arx.predicted_c(log, steps),
                "persistence": from_before(latest_c(log), log, steps),
            }
            shared = np.isfinite(sum(models.values()) + log.measured_c)
            predictions_c[hours] = {
                name: np.where(shared, values, np.nan)[tested] for name, values in models.items()
            }
        prepared, whole = unrounded(timed, method.finish(prepared, chosen.fit), prepared)
        whole = whole if whole.covariance else _with_honest_covariance(prepared, whole)
        return cls(
            whole, log, prepared, preparation, chosen, tried, tested, arx.order, predictions_c
        )

    def errors_k(self, hours: int) -> dict[str, float]:
        """Return each model's root mean square error on the tested rows; NaN if there are none."""
        tested_c = self.log.measured_c[self.tested]
        return {name: rms(values - tested_c) for name, values in self.predictions_c[hours].items()}


def check_length(log: RoomLog) -> None:
    if log.known_s < _LEAST_S:
        raise InputError(
            f"weather and heat are known for {duration(log.known_s)}; "
            f"a calibration needs {duration(_LEAST_S)}, and two weeks are better"
        )
    check_fits(log)


def best_arx(log: RoomLog) -> Arx:
    """Choose the order as the twin's structure is chosen."""

    def predict(order: int, rest: RoomLog) -> Floats:
        return Arx.fit(rest, order).predicted_c(log, log.steps_in(HOURS_AHEAD))

    with np.errstate(over="ignore", invalid="ignore"):  # an order too high may be unstable
        order = min(ORDERS, key=lambda order: _held_out_error_k(log, partial(predict, order)))
    return Arx.fit(log, order)
