"""The tests of a twin that need its log: slips, the held-out period, and the energy.

A slip is a column that is on another clock, inverted, misplaced, missing or in other units. It is
only named if the log is clearly likelier once it is undone.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.signal import correlate, correlation_lags, detrend

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, iso, wall_times
from heatlab.twin.data.source import duration
from heatlab.twin.estimation.coordinates import RICHEST, time_constants_h
from heatlab.twin.estimation.figures import figures_of
from heatlab.twin.estimation.filter import on_one_thread
from heatlab.twin.estimation.fit import CLEARLY_LIKELIER, Fit, first_fit, refit
from heatlab.twin.estimation.prediction import from_before, latest_c, predicted_c, rms
from heatlab.twin.estimation.room_log import HEAT, OUTDOOR, RoomLog, interpolated
from heatlab.twin.estimation.twin_file import (
    HOURS_AHEAD,
    LOG_MORE,
    SWING,
    Check,
    prediction_check,
    room_checks,
)
from heatlab.twin.plants.room import Room

_TURN_H = 0.25
_FARTHEST_H = 14  # between two time zones
# A radiator may take half an hour to be felt, but no room answers before its heater.
_USUAL_LATENESS_H = (-0.7, 0.3)
_FEEDBACK_H = 1.75  # within which a home's heat follows its temperature, as much as it leads it
_WEEK_H = 7 * 24
_CLEAR_RESPONSE = 0.2
_ROOM_C = (12, 32)
_WARMER_K = 3
_HOTTEST_C = 45
_WEATHER = ("outdoor_c", "ghi_w_m2")
_WEATHER_DAYS = 42
_PLAIN_A_DAY = 2  # in log-likelihood; what two nodes leave out of a real room gives less
_OTHER_LOSS, _OTHER_TIME_CONSTANT = 0.1, 0.5  # the changes that make it another twin
_NOONS_H = (11, 12.5, 14)  # by a local clock
_WARMEST_AFTER_NOON_H = 2.5
_DAYLIGHT_H, _NOON_W_M2 = 9, 300
_LIKE_THE_SUN = 0.6  # of what any routine explains; office hours give about 0.4, and the sun 0.8
_SAME_CLOCK = "Put all columns on one clock, best with a UTC offset in each time"

MOST_ENERGY_ERROR = 0.15
_TESTED_SHARE = 0.25
_TESTED_HEAT_SHARES = (0.05, 0.8)  # so that both the test and the fit see the heater work
_PERIODS = 16
_LONGEST_SAMPLE_S = 900
_ROWS_A_RUN = 6
_HARDLY_ANY = 0.01
_STANDBY_SHARE = 0.1  # of the heater's output


def slip_in(log: RoomLog, retimed: RoomLog, is_timed: bool = True) -> Check:
    """Return the likeliest slip, or that there is none. Both logs have signed heat.

    `retimed` is the log as the fit reads it, which may have moved the heat by a row already.
    Unless the heat `is_timed`, it is known only by the day, and shows no shift of hours.
    """
    of_hours = [_heater, _heater_in_a_week, _unlogged_sun, _weather] if is_timed else []
    for search in (_swapped, _warm_outdoors, *of_hours):
        try:
            if found := search(log, retimed):
                return found
        except InputError:  # with the slip undone, too little is left to fit
            continue
    row_h = log.step_s / HOUR_S
    was_moved = np.array_equal(retimed.heat_w[:-1], log.heat_w[1:], equal_nan=True)
    if was_moved and row_h > _USUAL_LATENESS_H[1]:
        finding = f"The heater's column looks {_off_by(row_h)}. That is one row, so it is moved."
        return Check(True, finding)
    return Check(True, "No column looks shifted, inverted or swapped.")


def _responses(values_c: Floats, log: RoomLog) -> tuple[Floats, Floats]:
    """Return how late the heat may be logged, in hours, and how well each lateness suits.

    That is the correlation of a temperature's turns with the heater's switches.
    """
    steps = log.steps_in(_TURN_H)
    turns, switches = (
        x[2 * steps :] - 2 * x[steps:-steps] + x[: -2 * steps]
        for x in (interpolated(values_c), np.r_[0, np.cumsum(log.inputs[:-1, HEAT])])
    )
    lags: Ints = correlation_lags(len(turns), len(turns))
    near = np.abs(lags) <= log.steps_in(_FARTHEST_H)
    size = np.linalg.norm(turns) * np.linalg.norm(switches) or 1
    return lags[near] * log.step_s / HOUR_S, correlate(switches, turns)[near] / size


def _swapped(log: RoomLog, _: RoomLog) -> Check | None:
    indoors, outdoors = (
        np.abs(_responses(values_c, log)[1]).max() for values_c in (log.measured_c, log.outdoor_c)
    )
    is_a_room = _ROOM_C[0] < np.nanmean(log.outdoor_c) < _ROOM_C[1]
    if not is_a_room or outdoors < max(2 * indoors, _CLEAR_RESPONSE):
        return None
    return Check(
        False,
        "The indoor and outdoor columns look swapped: it is the outdoor temperature that answers "
        "the heater.",
        "Name them with --column indoor_c=NAME and --column outdoor_c=NAME, and calibrate again.",
    )


def _warm_outdoors(log: RoomLog, _: RoomLog) -> Check | None:
    """Find weather that is too hot to be true, or to go with a room that is being heated."""
    indoor_c, outdoor_c = np.nanmean(log.measured_c), np.nanmean(log.outdoor_c)
    late_h, suits = _responses(log.measured_c, replace(log, heat_w=np.abs(log.heat_w)))
    warms = suits.max() == suits[_is_usual(late_h)].max() > max(-suits.min(), _CLEAR_RESPONSE)
    remedy = "Check the outdoor column's unit, as in --unit outdoor_c=F, and calibrate again."
    if outdoor_c > _HOTTEST_C:
        return Check(False, f"No place has {outdoor_c:.0f} °C outdoors on average.", remedy)
    if outdoor_c < indoor_c + _WARMER_K or not warms:
        return None
    return Check(
        False,
        f"The room warms while the unit runs, yet it is at {indoor_c:.0f} °C on average, and "
        f"outdoors at {outdoor_c:.0f} °C. The outdoor column may be in other units.",
        f"{remedy} If the unit cools, its column is inverted.",
    )


def _heater(log: RoomLog, retimed: RoomLog, when: str = "") -> Check | None:
    rivals = list(_other_heat(log, when))
    if not rivals:
        return None
    misfits = [_rough(replace(log, heat_w=heat_w)).misfit for heat_w, _ in rivals]
    if min(misfits) > _rough(retimed).misfit - CLEARLY_LIKELIER:
        return None
    return rivals[int(np.argmin(misfits))][1]


def _other_heat(log: RoomLog, when: str) -> Iterator[tuple[Floats, Check]]:
    """Yield the readings of the heater's column that the room's turns suggest."""
    late_h, suits = _responses(log.measured_c, log)
    # With its heat out of step, a cooler may have been taken for a heater, or the reverse.
    for sign in (1, -1) if -suits.min() > suits.max() else (1,):
        hours = late_h[(sign * suits).argmax()]
        if not (_is_usual(hours) or (log.home_priors and abs(hours) < _FEEDBACK_H)):
            finding = f"The heater's column looks {_off_by(hours)}{when}, as in another time zone."
            check = Check(False, finding, f"{_SAME_CLOCK}, and calibrate again.")
            yield sign * _earlier(log, "heat_w", hours), check
    if suits[late_h == 0] < 0:
        cooling = np.nansum(log.heat_w) < 0
        does, other = ("warms", "heating") if cooling else ("cools", "cooling")
        check = Check(
            False,
            f"The heater's column looks inverted{when}: the room {does} while it is logged as on.",
            f"Swap its on and off, and calibrate again. If the unit really {does} the room, "
            f"give --mode {other}.",
        )
        yield log.inverted().heat_w, check
        yield -log.heat_w, check


def _heater_in_a_week(log: RoomLog, retimed: RoomLog) -> Check | None:
    """Search the most suspect week, since a column may slip when the clocks change."""

    def suspicion(week: slice) -> float:
        part = log.rows(week)
        late_h, suits = _responses(part.measured_c, part)
        return float(suits.max() - suits[_is_usual(late_h)].max())

    edges = np.linspace(0, len(log), -(-len(log) // log.steps_in(_WEEK_H)) + 1).astype(int).tolist()
    week = max(map(slice, edges, edges[1:]), key=suspicion)
    if len(edges) < 3 or suspicion(week) < _CLEAR_RESPONSE:
        return None
    part = log.rows(week)
    when = f" between {iso(part.start_s)[:10]} and {iso(int(part.times_s[-1]))[:10]}"
    return _heater(part, retimed.rows(week), when)


def _unlogged_sun(_: RoomLog, log: RoomLog) -> Check | None:
    """Find the sun in a log without irradiance, by whether a made-up sun plainly explains it."""
    if log.has_sun:
        return None
    log = _busiest(log)
    as_logged, hours = _rough(log), log.times_s % DAY_S / HOUR_S
    if log.timezone is None:  # the outdoor temperature's daily swing tells the time
        swing = np.exp(2j * np.pi * hours / 24) @ detrend(log.inputs[:, OUTDOOR])
        hours = hours - np.angle(swing) * 12 / np.pi + _WARMEST_AFTER_NOON_H + _NOONS_H[1]
    else:
        hours = wall_times(log.times_s, log.timezone) / HOUR_S

    def with_a_sun(noon_h: float) -> Fit:
        height = np.cos(np.pi * ((hours % 24 - noon_h) / _DAYLIGHT_H).clip(-0.5, 0.5))
        return refit(replace(log, ghi_w_m2=_NOON_W_M2 * height), as_logged)

    sunny = min(map(with_a_sun, _NOONS_H), key=lambda found: found.misfit)
    by_sun = as_logged.misfit - sunny.misfit
    matters = abs(sunny.heat_loss_w_k / as_logged.heat_loss_w_k - 1) > _OTHER_LOSS
    if not matters or not _is_plain(by_sun, log):
        return None
    by_routine = as_logged.misfit - refit(log, replace(as_logged, gains="daily")).misfit
    if by_sun < _LIKE_THE_SUN * by_routine:
        return None
    return Check(
        False,
        "The room gains heat around midday, as from the sun, but the log has no irradiance.",
        "Add the irradiance, and calibrate again: heatlab fetch open-meteo writes a file for "
        "--weather.",
    )


def _weather(_: RoomLog, log: RoomLog) -> Check | None:
    """Windows to the east or west and heavy walls move the weather's effect too.

    So a shift only fails a twin that it changes, or where the air temperature plainly shares it.
    """
    log = _busiest(log)
    as_logged = _rough(log)

    def moved(hours: int, names: Sequence[str] = _WEATHER) -> RoomLog:
        columns: dict[str, Any] = {name: _earlier(log, name, hours) for name in names}
        return replace(log, **columns)

    @cache
    def undone(hours: int, names: Sequence[str] = _WEATHER) -> Fit:
        return refit(moved(hours, names), as_logged) if hours else as_logged

    def likeliest(*hours: int) -> int:
        return min(hours, key=lambda one: undone(one).misfit)

    hours = likeliest(0, -1, 1, -3, 3, -7, 7)
    while abs(hours) < _FARTHEST_H and (near := likeliest(hours, hours - 1, hours + 1)) != hours:
        hours = near
    best = undone(hours)
    if as_logged.misfit - best.misfit < CLEARLY_LIKELIER:
        return None
    by_air = min(as_logged.misfit, undone(hours, _WEATHER[1:]).misfit) - best.misfit
    # People's routines can pass for weather at another hour.
    with_routine = [refit(moved(h), replace(undone(h), gains="daily")) for h in (0, hours)]
    if with_routine[0].misfit - with_routine[1].misfit < CLEARLY_LIKELIER:
        return None
    finding = f"The weather looks {_off_by(hours)}, as in another time zone"
    remedy = f"Check the weather's time zone. {_SAME_CLOCK}, and calibrate again."
    loss = best.heat_loss_w_k / as_logged.heat_loss_w_k
    slow_h = [time_constants_h(one.keys)["slow_time_constant_h"] for one in (best, as_logged)]
    matters = abs(loss - 1) > _OTHER_LOSS or max(slow_h) / min(slow_h) - 1 > _OTHER_TIME_CONSTANT
    # Without irradiance, the air temperature of another hour stands in for the sun.
    if _is_plain(by_air, log) or (matters and log.has_sun):
        return Check(False, f"{finding}.", remedy)
    return Check(True, f"{finding}, but windows and walls can do the same.", remedy)


def _is_plain(likelier_by: float, log: RoomLog) -> bool:
    return likelier_by > max(_PLAIN_A_DAY * log.days, CLEARLY_LIKELIER)


def _busiest(log: RoomLog) -> RoomLog:
    """Return the weeks with the most heat, so that a long log's search stays short."""
    return log.rows(busiest(np.abs(log.heat_w) * log.scored, log.steps_in(24 * _WEATHER_DAYS)))


def busiest(power_w: Floats, most_rows: int) -> slice:
    """Return the stretch of so many rows that has the most energy."""
    rows, sums_w = min(most_rows, len(power_w)), np.r_[0, np.cumsum(np.nan_to_num(power_w))]
    first = int(np.argmax(sums_w[rows:] - sums_w[:-rows]))
    return slice(first, first + rows)


def _rough(log: RoomLog) -> Fit:
    return first_fit(log, RICHEST, "constant")


def _is_usual(late_h: Floats) -> np.ndarray:
    return (_USUAL_LATENESS_H[0] < late_h) & (late_h < _USUAL_LATENESS_H[1])


def _earlier(log: RoomLog, name: str, hours: float) -> Floats:
    """Return a column moved earlier. Gaps stay in place, so that the same readings are fitted."""
    values = getattr(log, name)
    rows = np.arange(len(log)) + int(np.sign(hours)) * log.steps_in(abs(hours))
    return np.where(np.isnan(values), np.nan, interpolated(values).take(rows, mode="clip"))


def _off_by(late_h: float) -> str:
    hours = round(2 * abs(late_h)) / 2
    return f"about {hours:g} hour{'s' * (hours != 1)} {'late' if late_h > 0 else 'early'}"


@on_one_thread()
def checks_of(
    found: Fit,
    room: Room,
    log: RoomLog,
    errors_k: Mapping[str, float],
    retimed: RoomLog | None = None,
) -> list[Check]:
    """Return all tests of a room that was fitted to a log, given its held-out errors.

    The log's heat is signed. `retimed` is the log as the fit read it, if that differs.
    """
    retimed = retimed or log
    intervals = {key: (figure.low, figure.high) for key, figure in figures_of(found).items()}
    tested = unfair_test(log) or prediction_check(errors_k)
    sampling = list(_sampling_check(log, retimed))
    checks = [*sampling, *room_checks(room, intervals), tested, _energy_check(found, room, retimed)]
    # Heat that the fit has moved is no slip if all is well after that, or if it was only sampled.
    is_explained = sampling or all(check.passed for check in checks)
    slip = slip_in(log, retimed if is_explained else log)
    if slip.passed:
        return [*checks, slip]
    return [slip, *(check._replace(remedy="") for check in checks[-2:])]  # the rest follows from it


@on_one_thread()
def checks_of_steps(found: Fit, room: Room, log: RoomLog) -> list[Check]:
    """Likewise for a fit to all of a run's steps, which is first tested on a held-out period."""
    if log.known_s < DAY_S:
        finding = f"It rests on {duration(log.known_s)} of steps, too few to test it."
        return [Check(False, finding, "Wait for a day of steps, or better for two weeks.")]
    tested, steps = held_out(log), log.steps_in(HOURS_AHEAD)
    try:
        blind = refit(log.without(tested), found)
    except InputError as error:
        return [Check(False, f"It is untested: without a held-out period, {error}.", LOG_MORE)]
    twin_c, still_c = predicted_c(blind, log, steps), from_before(latest_c(log), log, steps)
    errors_k = {
        name: rms((values_c - log.measured_c)[tested])
        for name, values_c in {"twin": twin_c, "persistence": still_c}.items()
    }
    return checks_of(found, room, log, errors_k)


def unfair_test(log: RoomLog) -> Check | None:
    """Return a failed check, if no period with heating can be held out."""
    if _shares_the_heat(log, held_out(log)):
        return None
    finding = "It is untested: the heater ran too seldom to hold out a period in which it did."
    return Check(False, finding, LOG_MORE)


def held_out(log: RoomLog) -> slice:
    """Return the last quarter of the readings in which the heater ran, or else the very last."""
    edges = np.r_[np.flatnonzero(log.scored), len(log)]
    count = len(edges) - 1
    last = round(count * (1 - _TESTED_SHARE))
    quarters = [
        slice(int(edges[first]), int(edges[first + count - last]))
        for first in np.linspace(last, 0, _PERIODS).astype(int)
    ]
    return next((part for part in quarters if _shares_the_heat(log, part)), quarters[0])


def _shares_the_heat(log: RoomLog, part: slice) -> bool:
    heat_w = np.abs(np.nan_to_num(log.heat_w))
    heat_w = heat_w * (heat_w > _STANDBY_SHARE * log.peak_heat_w)
    least, most = _TESTED_HEAT_SHARES
    return bool(least * heat_w.sum() < heat_w[part].sum() < most * heat_w.sum())


def _sampling_check(log: RoomLog, retimed: RoomLog) -> Iterator[Check]:
    """Fail a heater whose state is sampled about as seldom as it switches, which hides the mass."""

    def partial_share(one: RoomLog) -> float:
        shares = np.abs(one.heat_w[~one.doubted]) / one.peak_heat_w
        return float(np.mean(np.abs(shares - 0.5) < 0.5 - _STANDBY_SHARE))

    # The fit reads samples as half heat in each row in which the heater switched.
    is_sampled = partial_share(log) < _HARDLY_ANY < partial_share(retimed)
    on = np.abs(log.inputs[:, HEAT]) > log.peak_heat_w / 2
    starts = np.count_nonzero(on[1:] & ~on[:-1])
    if is_sampled and log.step_s > _LONGEST_SAMPLE_S and on.sum() < _ROWS_A_RUN * starts:
        yield Check(
            False,
            f"The heater's state is sampled every {duration(log.step_s)}, and it runs for only "
            f"{on.sum() / starts:.1f} rows at a time. That hides how the room stores heat.",
            "Log each switch of the heater, or its mean over each row.",
        )


def heat_kwh(heat_w: Floats, step_s: int) -> float:
    """Return the heat or the cold of some rows."""
    return float(abs(heat_w.sum()) * step_s / HOUR_S / 1e3)


def _energy_check(found: Fit, room: Room, log: RoomLog) -> Check:
    """Compare the log's heat with what the twin's heater takes to keep the logged temperatures.

    Unlike a thermostat's replay, that does not rest on a guess of the band.
    """
    grey_box, sign = found.grey_box(log), np.sign(np.nansum(log.heat_w))
    (a, b), (c, d) = grey_box.transition.tolist()
    to_air, to_mass = (grey_box.forcing[:, HEAT] * sign).tolist()
    unheated_k = grey_box.forcing_k(log) - np.outer(log.inputs[:, HEAT], grey_box.forcing[:, HEAT])
    targets_c = interpolated(log.measured_c).tolist()
    taken_w = np.zeros(len(log))
    air_c = mass_c = 0.0
    for row, (air_k, mass_k) in enumerate(unheated_k[:-1].tolist()):
        if not log.follows[row]:
            air_c = mass_c = targets_c[row]
        air_c, mass_c = a * air_c + b * mass_c + air_k, c * air_c + d * mass_c + mass_k
        taken_w[row] = heat_w = min(max((targets_c[row + 1] - air_c) / to_air, 0), room.heat_w)
        air_c, mass_c = air_c + to_air * heat_w, mass_c + to_mass * heat_w
    known = np.r_[log.follows[1:], False] & ~log.doubted
    twin_kwh, log_kwh = (heat_kwh(watts[known], log.step_s) for watts in (taken_w, log.heat_w))
    finding = (
        f"Replayed at the logged temperatures, it takes {twin_kwh:,.1f} kWh of heat, "
        f"where the log has {log_kwh:,.1f}."
    )
    if abs(twin_kwh - log_kwh) <= MOST_ENERGY_ERROR * log_kwh:
        return Check(True, finding)
    if room.heat_w < log.peak_heat_w * (1 - MOST_ENERGY_ERROR):
        return Check(False, finding, "Leave out --heat-w, which is less than the log's heat.")
    return Check(False, finding, f"Check that the log has all of the room's heat. {SWING}")
