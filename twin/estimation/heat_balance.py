"""The heat that a zone needs for its logged temperatures, and a fit to logs of daily energy.

If only a day's heat is known, a filter would see a room that ignores the heat of each hour, and
take it for very heavy. So such a log is fitted the other way round: the temperatures are the
input, and each day's heat is what the twin must get right.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import uniform_filter1d

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.estimation import filter
from heatlab.twin.estimation.calibration import Candidate, Method, folds, tied
from heatlab.twin.estimation.coordinates import AXES, EMITTER_AXES, RICHEST
from heatlab.twin.estimation.fit import PERIOD_H, Fit, priors_of
from heatlab.twin.estimation.grey_box import Priors
from heatlab.twin.estimation.heat_supply import block_means, lagged
from heatlab.twin.estimation.prediction import from_before, rms
from heatlab.twin.estimation.room_log import HEAT, OUTDOOR, SUN, RoomLog, interpolated
from heatlab.twin.home.zones import AIR, EMITTER

_SMOOTH_H = 5  # a sensor's quicker moves are not those of the whole home
_LEAST_ERROR = 0.02  # of a day's heat
_ALIKE = 3  # days in a row, whose errors count as one
# The first is that of a usual house. One node would win by shrinking, as an emitter would.
_STRUCTURES = (RICHEST, "etp", "envelope")
_MOSTLY = 0.8
_NOISES = {"log_air_disturbance": 0.0, "log_mass_disturbance": -3.0}
_CURVE_H, _FEEDBACK = 6, 10  # as in the control of heatlab's unit
_LATELY_H = 4 * 24


def needed_w(found: Fit, log: RoomLog) -> Floats:
    """Return the heat that keeps a zone at its logged temperatures. It may dip below 0."""
    keys, outdoor_c, step_s = found.keys, log.inputs[:, OUTDOOR], log.step_s
    sun_w = keys["solar_aperture_m2"] * log.inputs[:, SUN]

    def smooth(values: Floats) -> Floats:
        return np.asarray(uniform_filter1d(values, log.steps_in(_SMOOTH_H) | 1, mode="nearest"))

    def mean_and_rate(starts_c: Floats) -> tuple[Floats, Floats]:
        change_k = np.diff(starts_c, append=starts_c[-1])
        return starts_c + change_k / 2, change_k / step_s

    air_c, air_k_s = mean_and_rate(smooth(interpolated(log.measured_c)))
    heat_w = keys["air_capacity_j_k"] * air_k_s + keys["air_conductance_w_k"] * (air_c - outdoor_c)
    heat_w -= keys["solar_to_air"] * sun_w
    gains_w = found.daily_gains_w
    heat_w -= gains_w[log.hour_of_day // PERIOD_H] if len(gains_w) else keys["internal_gain_w"]
    if inner := keys["mass_conductance_w_k"]:
        outer = keys["envelope_conductance_w_k"]
        fed_w = inner * air_c + outer * outdoor_c + (1 - keys["solar_to_air"]) * sun_w
        lag_rows = keys["mass_capacity_j_k"] / (inner + outer) / step_s
        heat_w += inner * (air_c - lagged(fed_w / (inner + outer), lag_rows))
    emitter_c = smooth(air_c + heat_w / keys["emitter_conductance_w_k"])
    return np.asarray(heat_w + keys["emitter_capacity_j_k"] * np.gradient(emitter_c) / step_s)


def _errors(found: Fit, log: RoomLog, used: Bools) -> Floats:
    """Return each span's error, as a share of the usual heat."""
    assert log.spans is not None
    needed, logged = (
        block_means(w[used], log.spans[used]) for w in (needed_w(found, log), log.heat_w)
    )
    return np.asarray((needed.clip(0) - logged) / np.nanmean(log.heat_w))


def _whole_spans(log: RoomLog) -> Bools:
    """Return the rows of the spans whose heat is known, and most of their temperatures."""
    assert log.spans is not None
    known = np.isfinite(log.heat_w)
    read = np.isfinite(log.measured_c + log.outdoor_c) & known
    sizes = np.bincount(log.spans)
    usual = np.median(sizes[sizes > 0])
    return np.asarray(known & (np.bincount(log.spans, read) > _MOSTLY * usual)[log.spans])


def fit_by_spans(log: RoomLog, like: Fit) -> Fit:
    """Return the most probable zone of a kind, with its covariance.

    Its emitter stays as its prior has it. A fit would shrink it, to quieten the sensor's noise.
    """
    each = {axis: prior for axis, prior in priors_of(log, like).items() if axis in AXES}
    priors, used = Priors.of(each.values()), _whole_spans(log)
    is_free = np.array([axis not in EMITTER_AXES for axis in each])

    def at(parameters: Floats) -> Fit:
        point = dict(zip(each, priors.values(parameters * is_free).tolist(), strict=True))
        return replace(like, point=point | _NOISES)

    best, covariance, misfit = filter.least_errors(
        lambda parameters: [_errors(at(parameters), log, used) / _LEAST_ERROR], len(each), _ALIKE
    )
    gain = list(each).index("gain_w")
    # No home has negative gains: take the nearest one that has none.
    lack = max(-priors.values(best)[gain], 0) / priors.spreads[gain]
    found = at(best + lack * covariance[gain] / covariance[gain, gain])
    return replace(
        found,
        point=found.point | {"gain_w": max(found.point["gain_w"], 0.0)},
        covariance=(covariance * np.outer(priors.spreads, priors.spreads)).tolist(),
        misfit=misfit,
    )


def _choose(log: RoomLog) -> tuple[Candidate, list[Candidate]]:
    """Judge by the heat of held-out days. In a tie, keep the structure of a usual house."""
    tried, used = list[Candidate](), _whole_spans(log)
    assert log.spans is not None
    fold = folds(log)[np.searchsorted(log.spans, log.spans)]  # each span is in one
    for structure in _STRUCTURES:
        like = Fit(structure, {}, "constant")
        errors = [
            _errors(
                fit_by_spans(replace(log, heat_w=np.where(part, np.nan, log.heat_w)), like),
                log,
                part & used,
            )
            for part in (fold == number for number in np.unique(fold[used]))
        ]
        found = fit_by_spans(log, like)
        # As the kelvins of outdoor temperature that would explain it.
        per_error_k = np.nanmean(log.heat_w) / (tried[0].fit if tried else found).heat_loss_w_k
        tried.append(Candidate(found, rms(np.concatenate(errors)) * per_error_k))
    return tied(tried)[0], tried


def _controlled_c(found: Fit, log: RoomLog, steps: int) -> Floats:
    """Return each row's temperature as predicted `steps` rows before, by the twin's own control.

    That follows the logged setpoint, shifted as far as the room has lately stood off its twin.
    """

    def lately(values: Floats) -> Floats:
        return np.asarray(pd.Series(values).ewm(span=log.steps_in(_LATELY_H)).mean().fillna(0))

    if log.setpoint_c is None:
        return _at_setpoints_c(found, log, steps, np.zeros(len(log)), lately(log.measured_c))
    setpoint_c = interpolated(log.setpoint_c)
    off_k = log.measured_c - _at_setpoints_c(found, log, steps, setpoint_c, np.zeros(len(log)))
    return _at_setpoints_c(found, log, steps, setpoint_c, lately(off_k))


def _at_setpoints_c(
    found: Fit, log: RoomLog, steps: int, setpoint_c: Floats, offset_k: Floats
) -> Floats:
    """Run a heating curve with room feedback from each row on, with that row's offset."""
    assert log.home_priors is not None
    grey_box, keys = found.grey_box(log), found.keys
    per_w_k = grey_box.forcing[:, HEAT]
    lead_k_w = np.exp(-log.home_priors["log_water_conductance"][0])
    unheated_k = grey_box.forcing_k(log) - np.outer(log.inputs[:, HEAT], per_w_k)
    felt_c = pd.Series(log.inputs[:, OUTDOOR]).rolling(log.steps_in(_CURVE_H), 1).mean().to_numpy()
    states_c = grey_box.filter(log).states_c
    for ahead in range(steps):
        rows = (np.arange(len(log)) + ahead).clip(max=len(log) - 1)
        wanted_c = setpoint_c[rows] + offset_k
        lack_k = wanted_c - felt_c[rows] + _FEEDBACK * (wanted_c - states_c[:, AIR])
        steady_w = found.heat_loss_w_k * lack_k - keys["internal_gain_w"]
        supply_c = wanted_c + steady_w * (1 / keys["emitter_conductance_w_k"] + lead_k_w)
        states_c = states_c @ grey_box.transition.T + unheated_k[rows]
        heat_w = (supply_c - states_c[:, EMITTER]) / (lead_k_w + per_w_k[EMITTER])
        states_c += np.outer((heat_w * (steady_w > 0)).clip(0, 2 * log.peak_heat_w), per_w_k)
    return from_before(states_c[:, AIR], log, steps)


BY_SPANS = Method(_choose, _controlled_c, fit_by_spans)
