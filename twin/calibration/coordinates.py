"""A room as a point in the space that a fit searches, where its uncertainty is nearly normal.

The heat-loss coefficient is an axis of its own. A log fixes it far better than the conductances
that make it up, which would otherwise lie along a curved ridge.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit, logit

from heatlab.twin.clock import HOUR_S
from heatlab.twin.plant.room import Room

Point = Mapping[str, Any]
"""A number, or an array of them, for each axis that is not fixed by the structure."""

_ONE_NODE = ("log_heat_loss", "log_air_capacity")
_TWO_NODES = (*_ONE_NODE, "log_mass_capacity", "log_exchange")
STRUCTURES = {
    "one-node": _ONE_NODE,
    "etp": _TWO_NODES,
    "envelope": _TWO_NODES,
    "two-losses": (*_TWO_NODES, "logit_envelope_share"),
}
RICHEST = "two-losses"  # each of the others is a special case of it
AXES = (*STRUCTURES[RICHEST], "log_aperture", "logit_solar_to_air", "gain_w")
_NEARLY_NOTHING = 1e-9


def keys_at(structure: str, point: Point) -> dict[str, Any]:
    """Return the keys of a room."""
    loss_w_k = np.exp(point["log_heat_loss"])
    share = float(structure == "envelope")
    if "logit_envelope_share" in point:
        share = expit(point["logit_envelope_share"])
    through_mass_w_k = loss_w_k * share
    keys = {
        "air_conductance_w_k": loss_w_k - through_mass_w_k,
        "mass_conductance_w_k": 0.0,
        "envelope_conductance_w_k": 0.0,
        "air_capacity_j_k": np.exp(point["log_air_capacity"]),
        "mass_capacity_j_k": np.exp(point.get("log_mass_capacity", point["log_air_capacity"])),
        "solar_aperture_m2": np.exp(point.get("log_aperture", -np.inf)),
        "solar_to_air": expit(point.get("logit_solar_to_air", np.inf)),
        "internal_gain_w": point.get("gain_w", 0.0),
    }
    if "log_exchange" in point:
        # Two conductances in series each exceed the whole: this is the inner one's excess.
        excess_w_k = np.exp(point["log_exchange"])
        keys["mass_conductance_w_k"] = inner_w_k = through_mass_w_k + excess_w_k
        keys["envelope_conductance_w_k"] = through_mass_w_k * inner_w_k / excess_w_k
    return keys


def point_of(room: Room) -> dict[str, float]:
    """Return a room's place on every axis."""

    def log(value: float) -> float:
        return float(np.log(max(value, _NEARLY_NOTHING)))

    def log_odds(share: float) -> float:
        return float(logit(np.clip(share, _NEARLY_NOTHING, 1 - _NEARLY_NOTHING)))

    loss_w_k = max(heat_loss_w_k(dict(room)), _NEARLY_NOTHING)
    through_mass_w_k = loss_w_k - room.air_conductance_w_k
    return {
        "log_heat_loss": log(loss_w_k),
        "log_air_capacity": log(room.air_capacity_j_k),
        "log_mass_capacity": log(room.mass_capacity_j_k),
        "log_exchange": log(room.mass_conductance_w_k - through_mass_w_k),
        "logit_envelope_share": log_odds(through_mass_w_k / loss_w_k),
        "log_aperture": log(room.solar_aperture_m2),
        "logit_solar_to_air": log_odds(room.solar_to_air),
        "gain_w": room.internal_gain_w,
    }


def room_with(room: Room, keys: Mapping[str, Any]) -> Room:
    """Return a room with other keys, each brought within its limits."""
    within = {}
    for key, value in keys.items():
        limits = Room.model_fields[key].metadata
        low = max((rule.ge for rule in limits if hasattr(rule, "ge")), default=-np.inf)
        high = min((rule.le for rule in limits if hasattr(rule, "le")), default=np.inf)
        within[key] = float(np.clip(value, low, high))
    return room.model_copy(update=within)


def heat_loss_w_k(keys: Mapping[str, Any]) -> Any:
    """Return the heat that holds the air a kelvin above outdoors."""
    inner, outer = keys["mass_conductance_w_k"], keys["envelope_conductance_w_k"]
    return keys["air_conductance_w_k"] + inner * outer / np.maximum(inner + outer, _NEARLY_NOTHING)


def time_constants_h(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return the slow time constant, and the fast one if there are two nodes."""
    inner, air_j_k = keys["mass_conductance_w_k"], keys["air_capacity_j_k"]
    air = (keys["air_conductance_w_k"] + inner) / air_j_k
    if not np.any(inner):
        return {"slow_time_constant_h": 1 / air / HOUR_S}
    mass = (keys["envelope_conductance_w_k"] + inner) / keys["mass_capacity_j_k"]
    coupling = inner**2 / air_j_k / keys["mass_capacity_j_k"]
    fast = (air + mass + np.sqrt((air - mass) ** 2 + 4 * coupling)) / 2
    return {
        "slow_time_constant_h": fast / (air * mass - coupling) / HOUR_S,
        "fast_time_constant_h": 1 / fast / HOUR_S,
    }
