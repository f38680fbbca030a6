"""The tests of a twin that need its log: the held-out period, and the energy."""

from collections.abc import Iterator, Mapping

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.arx import latest_c
from heatlab.twin.calibration.figures import figures_of
from heatlab.twin.calibration.fitted import Fit
from heatlab.twin.calibration.fitting import on_one_thread, refit
from heatlab.twin.calibration.prediction import from_before, predicted_c, rms
from heatlab.twin.calibration.room_log import RoomLog, interpolated
from heatlab.twin.calibration.slips import slip_in
from heatlab.twin.calibration.verdict import (
    HOURS_AHEAD,
    LOG_MORE,
    SWING,
    Check,
    prediction_check,
    room_checks,
)
from heatlab.twin.clock import DAY_S, HOUR_S
from heatlab.twin.data.context import duration
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room

MOST_ENERGY_ERROR = 0.15
_TESTED_SHARE = 0.25
_TESTED_HEAT_SHARES = (0.05, 0.8)  # so that both the test and the fit see the heater work
_PERIODS = 16
_LONGEST_SAMPLE_S = 900
_ROWS_A_RUN = 6
_HARDLY_ANY = 0.01
_STANDBY_SHARE = 0.1  # of the heater's output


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
    tested = prediction_check(errors_k)
    if not _shares_the_heat(log, held_out(log)):
        finding = "It is untested: the heater ran too seldom to hold out a period in which it did."
        tested = Check(False, finding, LOG_MORE)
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
    on = np.abs(log.drivers[:, 2]) > log.peak_heat_w / 2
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
    stepping, sign = found.stepping(log.step_s), np.sign(np.nansum(log.heat_w))
    (a, b), (c, d) = stepping[:, :2].tolist()
    to_air, to_mass = (stepping[:, 4] * sign).tolist()
    unheated_k = found.pushes_k(stepping, log) - np.outer(log.drivers[:, 2], stepping[:, 4])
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
