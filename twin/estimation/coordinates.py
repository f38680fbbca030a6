"""A room as a point in the space that a fit searches, and how far the true room may be from it.

In these coordinates its uncertainty is nearly normal. The heat-loss coefficient is an axis of its
own: a log fixes it far better than the conductances that make it up, which would otherwise lie
along a curved ridge.
"""

from collections.abc import Mapping
from typing import Any, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit, logit

from heatlab.twin.core.randomness import generator
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.home.heat_pump import HeatPump, PerformanceMap
from heatlab.twin.home.zones import Building, Emitter, Zone
from heatlab.twin.plants.home import HomeTable

_TableT = TypeVar("_TableT", bound=Settings)
_BuildingT = TypeVar("_BuildingT", bound=Building)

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
EMITTER_AXES = ("log_emitter_lag", "log_emitter_conductance")  # of a home; the lag is in seconds
SUPPLY_AXES = ("log_water_conductance", "log_cop")  # the last is a factor on the heat pump's COP
AXES = (
    *(*STRUCTURES[RICHEST], "log_aperture", "logit_solar_to_air", "gain_w"),
    *(*EMITTER_AXES, *SUPPLY_AXES),
)
_NEARLY_NOTHING = 1e-9
_FARTHEST = 10  # on a logarithmic axis; a file may give any spread
ROOMS = 200  # that are drawn from a twin for an interval


def keys_at(structure: str, point: Point) -> dict[str, Any]:
    """Return the keys of a room, or of a zone."""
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
    if "log_emitter_lag" in point:
        keys["emitter_conductance_w_k"] = to_air_w_k = np.exp(point["log_emitter_conductance"])
        keys["emitter_capacity_j_k"] = to_air_w_k * np.exp(point["log_emitter_lag"])
    if "log_water_conductance" in point:
        keys["water_conductance_w_k"] = np.exp(point["log_water_conductance"])
    return keys


def emitter_point(emitter: Emitter) -> dict[str, float]:
    """Return an emitter's place on its axes, with a heat pump as it is."""
    capacity_j_k, to_air_w_k, water_w_k = emitter
    values = np.log([capacity_j_k / to_air_w_k, to_air_w_k, water_w_k, 1]).tolist()
    return dict(zip((*EMITTER_AXES, *SUPPLY_AXES), values, strict=True))


def _point_of(room: Building) -> dict[str, float]:
    """Return a room's or a zone's place on every axis."""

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
    } | (emitter_point(room.sized_emitter()) if isinstance(room, Zone) else {})


def room_with(room: _TableT, keys: Mapping[str, Any]) -> _TableT:
    """Return a room, or another table, with other keys, each brought within its limits."""
    within = {}
    for key, value in keys.items():
        limits = type(room).model_fields[key].metadata
        low = max((rule.ge for rule in limits if hasattr(rule, "ge")), default=-np.inf)
        high = min((rule.le for rule in limits if hasattr(rule, "le")), default=np.inf)
        within[key] = float(np.clip(value, low, high))
    return room.model_copy(update=within)


def pump_with(pump: HeatPump, cop_factor: float) -> HeatPump:
    """Return a heat pump whose COP is so many times as high."""
    if pump.map is None:
        return room_with(pump, {"carnot_share": pump.carnot_share * cop_factor})
    plane = [each * cop_factor for each in pump.map.cop]
    scaled = PerformanceMap(cop=plane, power_w=pump.map.power_w)
    return pump.model_copy(update={"map": scaled, "product": None})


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


class Uncertainty(Settings):
    """A normal distribution over some of the `AXES`."""

    axes: list[str] = Field(min_length=1, max_length=len(AXES))
    covariance: list[list[float]]

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if not set(self.axes) <= set(AXES) or len(set(self.axes)) < len(self.axes):
            raise ValueError(f"axes should be different ones of {', '.join(AXES)}")
        size = len(self.axes)
        if [len(row) for row in self.covariance] != [size] * size:
            raise ValueError(f"covariance should have {size} rows of {size} numbers")
        try:
            np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            raise ValueError("covariance should be positive definite") from None
        return self

    def points(self, centre: Point, count: int, seed: int) -> dict[str, Any]:
        """Return draws around a point, as an array for each uncertain axis."""
        normal = generator(seed, "plausible rooms").standard_normal((count, len(self.axes)))
        offsets = np.linalg.cholesky(self.covariance) @ normal.T
        return dict(centre) | {
            axis: centre[axis] + (row if axis == "gain_w" else row.clip(-_FARTHEST, _FARTHEST))
            for axis, row in zip(self.axes, offsets, strict=True)
        }

    def rooms(self, room: _BuildingT, count: int, seed: int) -> list[_BuildingT]:
        """Return plausible rooms around one. What it lacks, such as a mass, they lack too."""
        drawn = keys_at(RICHEST, self._around(room, count, seed))
        if not heat_loss_w_k(dict(room)):
            del drawn["envelope_conductance_w_k"]
        keys = {
            key: np.broadcast_to(values, count)
            for key, values in drawn.items()
            if getattr(room, key, None) and np.ndim(values)
        }
        return [room_with(room, {key: keys[key][i] for key in keys}) for i in range(count)]

    def homes(self, home: HomeTable, count: int, seed: int) -> list[HomeTable]:
        """Return plausible homes around one, which differ in their first zone and their COP."""
        name, own = next(iter(home.zones.items()))
        factors = np.exp(np.broadcast_to(self._around(own, count, seed)["log_cop"], count))
        homes = []
        for zone, factor in zip(self.rooms(own, count, seed), factors.tolist(), strict=True):
            more = zone.internal_gain_w / own.internal_gain_w if own.internal_gain_w else 1
            schedule = [
                room_with(period, {"internal_gain_w": more * period.internal_gain_w})
                for period in own.schedule
            ]
            zones = home.zones | {name: zone.model_copy(update={"schedule": schedule})}
            parts = {"zones": zones, "heat_pump": pump_with(home.heat_pump, factor)}
            homes.append(home.model_copy(update=parts))
        return homes

    def _around(self, room: Building, count: int, seed: int) -> dict[str, Any]:
        return self.points(dict.fromkeys(self.axes, 0.0) | _point_of(room), count, seed)
