"""An air-to-water heat pump: its table, and its COP, capacity and frost at any temperatures.

The functions take `HeatPump.ratings()`, or a record with the same names. They serve numbers, arrays
and compiled code alike.
"""

import csv
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from heatlab.twin.core.errors import require
from heatlab.twin.core.layout import ZERO_C_K
from heatlab.twin.core.settings import Settings, in_kilo, suggestion
from heatlab.twin.core.time import whole_steps

Steering = Literal["setpoint", "power", "sg-ready"]
Plane = Annotated[list[Annotated[float, Field(ge=-1e6, le=1e6)]], Field(min_length=3, max_length=3)]

LEAST_SUPPLY_C = 25.0
RESTING_SHARE = 0.1  # of the least power: EN 14825's degradation coefficient of 0.9
_RATED_OUTDOOR_C, _RATED_SUPPLY_C = -7.0, 35.0
_CONDENSER_K, _EVAPORATOR_K, _LEAST_LIFT_K = 5.0, 7.0, 12.0
# The slopes of hplib's generic air-to-water unit at full load. Above 7 °C, capacity rises no more.
_CAPACITY_PER_OUTDOOR_K, _CAPACITY_PER_SUPPLY_K, _MILD_C = 0.038, -0.0047, 7.0
_LEAST_CAPACITY, _MOST_CAPACITY = 0.2, 1.6  # of the rated heat
# The frost term of Wetter, Afjei and Glass (1997), as the Modelica Buildings library gives it.
_WORST_FROST, _WORST_FROST_C, _FROST_WIDTH_K2 = 0.1534, 0.8869, 26.06
_AIR_TO_WATER = ("1.0", "4.0")  # hplib's groups: modulating, and on or off
_LEAST_HEAT_W, _LEAST_BACKUP_W = 300, 100


class PerformanceMap(Settings):
    """Fits to a product's tests, linear in the outdoor and the supply temperature."""

    cop: Plane
    """The COP, with defrosts, as `[constant, per °C outdoors, per °C of supply]`."""
    power_w: Plane
    """The electric power at full load, likewise. Above -7 °C outdoors it stays as at -7 °C."""
    product: str = Field(default="", max_length=300)
    """The product that these figures were copied for, if any."""


class HeatPumpLabel(Settings):
    """What a heat pump's label and its settings say."""

    heat_w: float = Field(default=8000, gt=0, le=1e6)
    """The most heat at -7 °C outdoors and 35 °C supply. It scales a product's map."""
    min_share: float = Field(default=0.25, ge=0.01, le=1)
    """The least heat, as a share of `heat_w`. Below it the compressor cycles."""
    backup_w: float = Field(default=3000, ge=0, le=1e6)
    """The electric element that helps where the compressor falls short; 0 for none."""
    max_supply_c: float = Field(default=70, ge=35, le=90)
    """The hottest water that the compressor makes."""
    min_on_minutes: float = Field(default=20, ge=0, le=120)
    """The compressor's shortest run, rounded up to whole steps."""
    min_off_minutes: float = Field(default=10, ge=0, le=120)
    """Its shortest pause, likewise."""

    @property
    def min_on_steps(self) -> int:
        return whole_steps(self.min_on_minutes)

    @property
    def min_off_steps(self) -> int:
        return whole_steps(self.min_off_minutes)


class HeatPump(HeatPumpLabel):
    """An air-to-water heat pump with a controller of its own."""

    carnot_share: float = Field(default=0.47, ge=0.1, le=0.8)
    """Its COP between defrosts, as a share of Carnot's. A product or a map takes its place."""
    product: str | None = Field(default=None, min_length=1, max_length=300)
    """A model in hplib's database, which needs the extra `hplib`. It gives `map` and `heat_w`."""
    map: PerformanceMap | None = None
    defrost: bool = True
    """Whether frost forms around 0 °C, which it has to melt."""
    steering: Steering = "setpoint"
    """What a controller may ask of it."""
    setpoint_changes_day: int = Field(default=48, ge=2, le=288)
    """How often each setpoint may change in any 24 hours, to spare the unit's flash memory."""

    @model_validator(mode="before")
    @classmethod
    def _has_its_products_map(cls, keys: Any) -> Any:
        """Copy the map into the table, so that a stored scenario no longer needs hplib."""
        if not isinstance(keys, dict) or not isinstance(name := keys.get("product"), str):
            return keys
        given = keys.get("map")
        copied_for = dict(given).get("product") if isinstance(given, dict | Settings) else None
        if given is not None and not copied_for:
            raise ValueError("give a product or a map, not both")
        return (
            keys if copied_for == name else _product(name) | keys | {"map": _product(name)["map"]}
        )

    @model_validator(mode="after")
    def _map_gives_heat(self) -> Self:
        if self.map and (_rated(self.map.cop) < 1 or _rated(self.map.power_w) <= 0):
            raise ValueError("map: at -7 °C and 35 °C it needs a COP of 1 or more, and some power")
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        if self.heat_w < _LEAST_HEAT_W:
            yield "heat_w", in_kilo(self.heat_w, "W", "is less than any heat pump gives")
        if 0 < self.backup_w < _LEAST_BACKUP_W:
            yield "backup_w", in_kilo(self.backup_w, "W", "is less than any element gives")

    def ratings(self) -> dict[str, float]:
        """Return the numbers that the functions of this module take."""
        cop = self.map.cop if self.map else [0.0] * 3
        power_w = self.map.power_w if self.map else [0.0] * 3
        scale = self.heat_w / (_rated(cop) * _rated(power_w)) if self.map else 0.0
        return {
            "rated_w": self.heat_w,
            "min_share": self.min_share,
            "max_supply_c": self.max_supply_c,
            "carnot_share": 0.0 if self.map else self.carnot_share,
            "worst_frost": _WORST_FROST * self.defrost,
            **{f"cop_{n}": value for n, value in enumerate(cop)},
            **{f"power_{n}": scale * value for n, value in enumerate(power_w)},
        }


def frost_share(pump: Any, outdoor_c: Any) -> Any:
    """Return the share of the compressor's heat that goes into defrosts."""
    return pump["worst_frost"] * np.exp(-((outdoor_c - _WORST_FROST_C) ** 2) / _FROST_WIDTH_K2)


def cop(pump: Any, outdoor_c: Any, supply_c: Any) -> Any:
    """Return the COP between defrosts. Its mean with them is `1 - frost_share` times this.

    >>> float(cop(HeatPump(carnot_share=0.5).ratings(), 7.0, 35.0).round(3))
    3.914
    """
    supply_c = np.maximum(supply_c, LEAST_SUPPLY_C)
    if pump["carnot_share"] > 0:
        hot_c = supply_c + _CONDENSER_K
        lift_k = np.maximum(hot_c - outdoor_c + _EVAPORATOR_K, _LEAST_LIFT_K)
        return np.maximum(pump["carnot_share"] * (hot_c + ZERO_C_K) / lift_k, 1.0)
    tested = pump["cop_0"] + pump["cop_1"] * outdoor_c + pump["cop_2"] * supply_c
    return np.maximum(tested, 1.0) / (1 - frost_share(pump, outdoor_c))  # tests include defrosts


def capacity_w(pump: Any, outdoor_c: Any, supply_c: Any) -> Any:
    """Return the most heat between defrosts.

    >>> float(capacity_w(HeatPump(heat_w=8000).ratings(), -7.0, 35.0))
    8000.0
    """
    outdoor_c, supply_c = np.minimum(outdoor_c, _MILD_C), np.maximum(supply_c, LEAST_SUPPLY_C)
    if pump["carnot_share"] > 0:
        heat_w = pump["rated_w"] * (
            1
            + _CAPACITY_PER_OUTDOOR_K * (outdoor_c - _RATED_OUTDOOR_C)
            + _CAPACITY_PER_SUPPLY_K * (supply_c - _RATED_SUPPLY_C)
        )
    else:  # in milder weather products are tested at part load, which tells nothing of capacity
        full_c = np.minimum(outdoor_c, _RATED_OUTDOOR_C)
        power_w = pump["power_0"] + pump["power_1"] * full_c + pump["power_2"] * supply_c
        heat_w = power_w * cop(pump, outdoor_c, supply_c)
    least_w, most_w = _LEAST_CAPACITY * pump["rated_w"], _MOST_CAPACITY * pump["rated_w"]
    return np.minimum(np.maximum(heat_w, least_w), most_w)


def least_heat_w(pump: Any) -> Any:
    """Return the least heat of a running compressor, unless its capacity is even less."""
    return pump["min_share"] * pump["rated_w"]


def steady_supply_c(emitter_c: Any, heat_w: Any, water_conductance_w_k: Any) -> Any:
    """Return the supply temperature that drives this heat into an emitter, or a tank's coil."""
    return np.maximum(emitter_c + heat_w / water_conductance_w_k, LEAST_SUPPLY_C)


def _rated(plane: list[float]) -> float:
    return plane[0] + plane[1] * _RATED_OUTDOOR_C + plane[2] * _RATED_SUPPLY_C


def _product(name: str) -> dict[str, Any]:
    """Return the keys that hplib's database gives for a model."""
    rows = _database()
    if (row := rows.get(name.strip().lower())) is None:
        raise ValueError(
            f"product: hplib has no air-to-water heat pump {name[:60]!r}; {_nearest(name, rows)}"
        )

    def plane(of: str, unit: str, scale: float) -> list[float]:
        source, supply, air = (float(row[f"p{n}_{of} [{unit}]"]) for n in (1, 2, 4))
        constant = float(row[f"p3_{of} [-]"])
        return [scale * constant, scale * (source + air), scale * supply]  # its source is the air

    cop, power_w = plane("COP", "-", 1), plane("P_el_h", "1/°C", float(row["P_el_h_ref [W]"]))
    return {
        "map": {"cop": cop, "power_w": power_w, "product": name},
        "heat_w": round(_rated(cop) * _rated(power_w)),
    } | ({"min_share": 1} if row["Subtype"] == "On-Off" else {})


def _nearest(name: str, rows: dict[str, dict[str, str]]) -> str:
    word = name.strip().lower()
    like = [
        r["Model"] for r in rows.values() if word in f"{r['Manufacturer']} {r['Model']}".lower()
    ]
    if like:
        return f"it has {', '.join(map(repr, like[:8]))}{' and more' * (len(like) > 8)}"
    hint = suggestion(name, list(rows))
    return hint if hint.endswith("?") else "give a maker's name to see its models"


@cache
def _database() -> dict[str, dict[str, str]]:
    hplib = require("hplib", extra="hplib", purpose="home.heat_pump.product")
    with (files(hplib) / "hplib_database.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["Group"] in _AIR_TO_WATER]
    return {row["Model"].strip().lower(): row for row in rows if row["P_el_h_ref [W]"]}
