"""A fit's figures with their intervals, and what would pin down those that a log leaves open."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from heatlab.twin.estimation.coordinates import heat_loss_w_k, keys_at, time_constants_h
from heatlab.twin.estimation.fit import Fit, refined, with_covariance
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.estimation.twin_file import HOLD

_DRAWS = 4000
_WIDEST_RATIO = 2.0
_WIDEST_SHARE = 0.4
_WIDEST_GAIN = 0.1  # of the heater's output

_PULSES = (
    "Switch the heater on and off at random, for 15 minutes to 2 hours, during two days; "
    "log every 5 minutes, to 0.1 K or better."
)
_COAST = "Run the heater for a day, then leave it off for two days."
_SUN = "Log the irradiance over clear days and overcast ones, with the heater off at noon."
_EXPERIMENTS = {
    "heat_loss_w_k": HOLD,
    "air_conductance_w_k": HOLD,
    "mass_conductance_w_k": _PULSES,
    "envelope_conductance_w_k": HOLD,
    "air_capacity_j_k": _PULSES,
    "mass_capacity_j_k": _COAST,
    "solar_aperture_m2": _SUN,
    "solar_to_air": _SUN,
    "internal_gain_w": HOLD,
    "emitter_conductance_w_k": _PULSES,
    "emitter_capacity_j_k": _PULSES,
    "water_conductance_w_k": _PULSES,
    "slow_time_constant_h": _COAST,
    "fast_time_constant_h": _PULSES,
}
_SPLIT = (
    "Leave the heater off for three days in which day and night differ by 10 K or more: "
    "the air's own loss shows at once, and the envelope's hours later."
)


class Estimated(NamedTuple):
    """An estimate, and its 90% interval."""

    value: float
    low: float
    high: float


class Doubt(NamedTuple):
    """Something that a log cannot tell, and an experiment that would."""

    key: str
    cause: str
    experiment: str


def figures_of(found: Fit) -> dict[str, Estimated]:
    """Return the heat-loss coefficient, the time constants, and each key that was fitted."""
    points = found.uncertainty.points(found.point, _DRAWS, seed=0)
    best, drawn = (_derived(keys_at(found.structure, at)) for at in (found.point, points))
    fitted = [key for key, values in drawn.items() if np.ndim(values) and np.ptp(values)]
    if found.structure == "one-node":
        fitted.remove("mass_capacity_j_k")
    return {
        key: Estimated(float(best[key]), *np.percentile(drawn[key], [5, 95]).clip(0).tolist())
        for key in fitted
    }


def doubts_of(found: Fit, log: RoomLog) -> list[Doubt]:
    """Return what the log leaves open."""
    figures, doubts = figures_of(found), {}
    for key, figure in figures.items():
        if cause := _why_open(key, figure, log):
            is_split = key in ("air_conductance_w_k", "envelope_conductance_w_k")
            is_split &= "heat_loss_w_k" not in doubts
            doubts[key] = Doubt(key, cause, _SPLIT if is_split else _EXPERIMENTS[key])
    if "solar_aperture_m2" not in figures:
        cause = "the log has no irradiance, so the twin has no sun"
        doubts["solar_aperture_m2"] = Doubt("solar_aperture_m2", cause, _SUN)
    if found.gains == "none" and _hides_gains(found, log):
        cause = "it is taken as 0, but the log cannot tell steady gains from a smaller heat loss"
        doubts["internal_gain_w"] = Doubt("internal_gain_w", cause, HOLD)
    return list(doubts.values())


def _derived(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {"heat_loss_w_k": heat_loss_w_k(keys), **time_constants_h(keys), **keys}


def _why_open(key: str, figure: Estimated, log: RoomLog) -> str | None:
    width = figure.high - figure.low
    if key == "solar_to_air":
        return "its interval spans much of 0 to 1" if width > _WIDEST_SHARE else None
    if key == "internal_gain_w":
        is_wide = width > _WIDEST_GAIN * log.peak_heat_w
        return "its interval spans over a tenth of the heater's output" if is_wide else None
    is_wide = figure.high > _WIDEST_RATIO * figure.low
    return "its interval spans more than a factor of two" if is_wide else None


def _hides_gains(found: Fit, log: RoomLog) -> bool:
    """Tell whether sizeable gains would lie within their interval, had they been fitted."""
    free = with_covariance(log, refined(log, replace(found, gains="constant")))
    gains_w = free.uncertainty.points(free.point, _DRAWS, seed=0)["gain_w"]
    return bool(np.percentile(gains_w, 95) > _WIDEST_GAIN * log.peak_heat_w)
