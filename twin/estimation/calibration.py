"""Calibration: choosing a model on one part of a log, and testing it on the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.stats import f_oneway

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, MOST_DAYS, STEP_S
from heatlab.twin.data.quantities import Series
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.data.source import duration
from heatlab.twin.estimation.fit import (
    CLEARLY_LIKELIER,
    FEWEST_READINGS,
    PERIOD_H,
    RICHEST,
    STRUCTURES,
    Fit,
    check_fits,
    first_fit,
    on_one_thread,
    refit,
    spaced,
    with_covariance,
)
from heatlab.twin.estimation.prediction import ORDERS, Arx, from_before, latest_c, predicted_c, rms
from heatlab.twin.estimation.room_log import RoomLog, interpolated
from heatlab.twin.estimation.twin_file import HOURS_AHEAD
from heatlab.twin.estimation.verdict import held_out

# When within its row the heat came, which a logger's one figure a row leaves open.

_OFF_SHARE = 0.03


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


TIMINGS: dict[str, Callable[[RoomLog], RoomLog]] = {
    "held": lambda log: log,
    "sampled": partial(_late, 0.5),
    "ending": partial(_late, 1.0),
    "switched": _switched,
    "ending-switched": lambda log: _switched(_late(1.0, log)),
}
# For each that makes more rows, the timing that moves the heat as far as whole rows can.
IN_OWN_ROWS = {"switched": "held", "ending-switched": "ending"}


def possible_timings(log: RoomLog) -> list[str]:
    """Return the timings that a log may have, the usual one first."""
    shares = np.abs(log.heat_w) / log.peak_heat_w
    is_cycling = (shares < _OFF_SHARE).any() and (np.abs(shares - 0.5) < 0.5 - _OFF_SHARE).any()
    can_switch = is_cycling and log.step_s > STEP_S and log.step_s % STEP_S == 0
    return [name for name in TIMINGS if name not in IN_OWN_ROWS or can_switch]


# What loggers and sensors do to a log, found out and undone before a structure is chosen.

_WINTER_K = 10  # between the room and outdoors, on average
_FINEST_RESOLUTION_K = 0.04
_SPIKE_K = 3.0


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

        @cache
        def fitted(way: _Way) -> Fit:
            seen = signed(_at_changes(log) if on_change else log, way.cooling)
            seen = seen.inverted() if way.inverted else seen
            return first_fit(TIMINGS[way.timing](seen), RICHEST, "none")

        def likeliest(ways: list[_Way]) -> _Way:
            return min(
                ways, key=lambda way: fitted(way).misfit + CLEARLY_LIKELIER * (way != ways[0])
            )

        if cooling is None and np.nanmean(log.measured_c - log.outdoor_c) > _WINTER_K:
            cooling = False  # if it seems to cool, a slip is likelier than a server room
        if cooling is None:  # an inverted heater must not pass for a cooler, or the reverse
            ways = [_Way(cools, "held", flip) for flip in (False, True) for cools in (False, True)]
            cooling = likeliest(ways if log.inverted().peak_heat_w else ways[:2]).cooling
        timings = ["held"] if knows_timing else possible_timings(log)
        best = likeliest([_Way(cooling, timing) for timing in timings])
        return cls(cooling, best.timing, resolution_k(read_c), bool(on_change), fitted(best))

    def retimed(self, log: RoomLog) -> RoomLog:
        """Return the log's own rows with signed heat, in the row in which it acted."""
        return TIMINGS[IN_OWN_ROWS.get(self.timing, self.timing)](signed(log, self.cooling))

    def applied(self, log: RoomLog) -> RoomLog:
        """Return the log as a fit should see it, which may have several rows for each."""
        log = TIMINGS[self.timing](signed(log, self.cooling))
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


# Putting the series of a file on one even grid of times.

_LONGEST_STEP_S = 3 * HOUR_S


def edges_of(indoor: Series, heater: Series) -> Floats:
    """Return the starts of the rows, and the last one's end. A row lasts at least 5 minutes."""
    first_s, last_s = round(indoor.time_s[0]), indoor.time_s[-1]
    check_span(last_s - first_s)
    steps_s = [
        round(np.median(series.until_s - series.time_s)) if series.regular else STEP_S
        for series in (indoor, heater)
    ]
    if steps_s[0] > _LONGEST_STEP_S:
        raise InputError(
            f"indoor_c has a reading every {duration(steps_s[0])}; "
            f"a calibration needs one at least every {duration(_LONGEST_STEP_S)}"
        )
    step_s = min(steps_s)
    # Rows that fall on the readings, if the two series keep different times.
    if step_s < STEP_S or (heater.time_s[0] - indoor.time_s[0] + 1) % step_s > 2:
        step_s = STEP_S
    return first_s + step_s * np.arange(round((last_s - first_s) / step_s) + 2.0)


def check_span(span_s: float) -> None:
    if span_s > MOST_DAYS * DAY_S:
        raise InputError(f"it spans {duration(span_s)}; a calibration takes {MOST_DAYS:,} at most")


def readings_at(series: Series, edges_s: Floats) -> Floats:
    """Return the reading nearest to each row's start, or NaN if none is within half a row."""
    times_s = edges_s[:-1]
    is_on_change = not series.regular and np.diff(series.values).all()
    if is_on_change and resolution_k(series.values):
        return series.at(times_s)  # a rounded value is true until it changes
    nearest = np.searchsorted((series.time_s[1:] + series.time_s[:-1]) / 2, times_s)
    late_s, half_s = series.time_s[nearest] - times_s, (edges_s[1] - edges_s[0]) / 2
    return np.where((-half_s <= late_s) & (late_s < half_s), series.values[nearest], np.nan)


def means_between(series: Series, edges_s: Floats) -> Floats:
    """Return the mean over each row, or NaN if values cover less than half of it."""
    knots_s = np.column_stack([series.time_s, series.until_s]).ravel() - edges_s[0]

    def integrals(values: Floats | float) -> Floats:
        totals = np.cumsum(values * (series.until_s - series.time_s))
        at_knots = np.column_stack([np.r_[0, totals[:-1]], totals]).ravel()
        return np.diff(np.interp(edges_s - edges_s[0], knots_s, at_knots))

    covered_s = integrals(1.0)
    covered_s[covered_s < np.diff(edges_s) / 2] = np.nan
    return (integrals(series.values) / covered_s).round(6)


# Choosing among kinds of fit by how well each predicts readings that it has not seen.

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
    """Tell whether the innovations depend on the time of day, as they do where people live."""
    if log.timezone is None or log.days < _DAYS_FOR_A_ROUTINE:
        return False
    periods = log.hour_of_day[log.scored] // PERIOD_H
    innovations_k = found.filter(log).innovations_k[log.scored]
    groups = [innovations_k[periods == period] for period in np.unique(periods)]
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


# A whole calibration: choose on most of a log, test on the rest, then fit to all.

HORIZONS_H = (1, HOURS_AHEAD, 24)
_LEAST_S = 1.5 * DAY_S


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
    def of(cls, log: RoomLog, cooling: bool | None = None, knows_timing: bool = False) -> Self:
        """Calibrate. With `cooling` None, the log tells whether the heater heats or cools."""
        _check_length(log)
        tested = held_out(log)
        with blamed_on("in the three quarters of it that choose the structure"):
            preparation = Preparation.of(log.without(tested), cooling, knows_timing)
            log, prepared = preparation.retimed(log), preparation.applied(log)
            parts = len(prepared) // len(log)
            chosen, tried = choose(
                prepared.without(slice(tested.start * parts, tested.stop * parts))
            )
        arx = _best_arx(log.without(tested))
        predictions_c = {}
        for hours in HORIZONS_H:
            steps = log.steps_in(hours)
            models = {
                "twin": predicted_c(chosen.fit, prepared, steps * parts)[::parts],
                "arx": arx.predicted_c(log, steps),
                "persistence": from_before(latest_c(log), log, steps),
            }
            shared = np.isfinite(sum(models.values()) + log.measured_c)
            predictions_c[hours] = {
                name: np.where(shared, values, np.nan)[tested] for name, values in models.items()
            }
        whole = with_covariance(prepared, refit(prepared, chosen.fit))
        return cls(
            whole, log, prepared, preparation, chosen, tried, tested, arx.order, predictions_c
        )

    def errors_k(self, hours: int) -> dict[str, float]:
        """Return each model's root mean square error on the tested rows; NaN if there are none."""
        tested_c = self.log.measured_c[self.tested]
        return {name: rms(values - tested_c) for name, values in self.predictions_c[hours].items()}


def _check_length(log: RoomLog) -> None:
    if log.known_s < _LEAST_S:
        raise InputError(
            f"weather and heat are known for {duration(log.known_s)}; "
            f"a calibration needs {duration(_LEAST_S)}, and two weeks are better"
        )
    check_fits(log)


def _best_arx(log: RoomLog) -> Arx:
    """Choose the order as the twin's structure is chosen."""

    def predict(order: int, rest: RoomLog) -> Floats:
        return Arx.fit(rest, order).predicted_c(log, log.steps_in(HOURS_AHEAD))

    with np.errstate(over="ignore", invalid="ignore"):  # an order too high may be unstable
        order = min(ORDERS, key=lambda order: held_out_error_k(log, partial(predict, order)))
    return Arx.fit(log, order)
