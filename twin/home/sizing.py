"""A zone's thermal network and a heat pump's size, from what an owner knows of the house.

Heat losses are those of the German single-family houses of the TABULA typology (IWU), as the i4b
project tabulates them. The classes of mass and the monthly heat balance are ISO 13790's.
"""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.home.nameplate import SETPOINT_ABOVE_K
from heatlab.twin.home.zones import EMITTERS, Zone


class _Typical(NamedTuple):
    """TABULA's example of an age, with its loss through the envelope in three states [W/K]."""

    until: float
    floor_m2: float
    none: float
    usual: float
    deep: float

    @property
    def partial(self) -> float:
        return (self.none + self.usual) / 2


_TYPOLOGY = (
    _Typical(1948, 302.5, 973, 302, 153),
    _Typical(1957, 111.1, 465, 171, 75),
    _Typical(1968, 121.2, 496, 205, 102),
    _Typical(1978, 173.2, 493, 198, 113),
    _Typical(1983, 215.6, 364, 161, 84),
    _Typical(1994, 150.2, 319, 184, 95),
    _Typical(2001, 121.9, 197, 156, 87),
    _Typical(2009, 146.5, 152, 128, 89),
    _Typical(2015, 186.8, 194, 164, 89),
    _Typical(math.inf, 186.8, 142, 136, 89),
)
_VENTILATION_W_M2_K = 0.51
_MASS_J_M2_K = {"light": 110e3, "medium": 165e3, "heavy": 260e3}
# The rest are estimates. Those by floor area are the reference home's, taken as 120 m².
_EXPOSED = {"detached": 1.0, "semi-detached": 0.85, "terraced": 0.65, "flat": 0.45}
_AIR_J_M2_K, _COUPLING_W_M2_K, _APERTURE_SHARE, _GAIN_W_M2 = 45e3, 15.0, 0.05, 3.0
_THROUGH_THE_MASS = 0.55  # of the loss; windows and ventilation take the rest from the air
_EMITTERS_M2, _EMITTERS_W_K, _MOST_ON_A_FLOOR_W_K = 120, 200, 400
_OF_THE_EMITTER = ("floor_m2", "emitter", "design_supply_c")
_EMITTER_KEYS = {"emitter_capacity_j_k", "emitter_conductance_w_k", "water_conductance_w_k"}

_FUEL_KWH = {"gas_kwh_year": 1.0, "gas_m3_year": 11.0, "oil_litres_year": 10.6}  # gross values
_BOILER_EFFICIENCY, _HOT_WATER_KWH_YEAR = 0.85, 2100
_LEAST_KWH_M2, _MOST_KWH_M2 = 3, 700
# Monthly means of Uccle's typical year (TMYx 2007-2021, Climate.OneBuilding.org).
_OUTDOOR_C = np.array([3.0, 4.5, 7.2, 11.0, 14.0, 18.1, 18.3, 18.6, 15.2, 11.3, 6.6, 4.9])
_GHI_W_M2 = np.array([33, 63, 126, 194, 215, 221, 210, 185, 132, 75, 41, 26])
_MONTH_H, _REFERENCE_LAG_H = 730, 15
_INDOOR_C, _DESIGN_K = 20.0, 27.0  # the second is from there to -7 °C
_PUMP_MARGIN, _FOR_HOT_WATER_W, _LEAST_PUMP_W, _PUMP_STEP_W = 1.25, 500, 4000, 500


class Survey(Settings):
    """What an owner knows of a house, or of a part of it."""

    floor_m2: float | None = Field(default=None, ge=5, le=2000)
    """The heated floor area. With it, and a year or a yearly use, the network is derived."""
    year_built: int | None = Field(default=None, ge=1000, le=2100)
    """Gives the heat loss of a typical house of that age, unless a yearly use is given."""
    renovation: Literal["none", "partial", "usual", "deep"] | None = None
    """Since `year_built`. `usual` insulates all of it, `partial` half, and the default is none."""
    house: Literal["detached", "semi-detached", "terraced", "flat"] | None = None
    """With `year_built`, how much of it faces outdoors. The default is detached."""
    construction: Literal["light", "medium", "heavy"] | None = None
    """Timber frame, hollow brick, or solid brick and concrete. The default is medium."""
    heat_kwh_year: float | None = Field(default=None, gt=0, le=1e7)
    """The heat that its rooms take in a year, without hot water."""
    gas_kwh_year: float | None = Field(default=None, gt=0, le=1e7)
    """Or the gas that its boiler burned in a year, as billed."""
    gas_m3_year: float | None = Field(default=None, gt=0, le=1e6)
    """Or that gas as metered, at 11 kWh a cubic metre."""
    oil_litres_year: float | None = Field(default=None, gt=0, le=1e6)
    """Or its heating oil, at 10.6 kWh a litre."""
    boiler_efficiency: float | None = Field(default=None, ge=0.4, le=1)
    """The share of that gas or oil that became heat. The default is 0.85."""
    hot_water_kwh_year: float | None = Field(default=None, ge=0, le=1e6)
    """The part of that heat that went to hot water. The default is 2100."""
    heated_to_c: float | None = Field(default=None, ge=12, le=26)
    """The mean indoor temperature at which it had that yearly use. The default is 20.3."""
    outdoor_mean_c: float | None = Field(default=None, ge=-5, le=18)
    """The mean outdoor temperature of that whole year. The default is Brussels' 11."""
    design_supply_c: float | None = Field(default=None, ge=25, le=85)
    """The supply that its emitter needs at -7 °C outdoors. The default follows from its kind."""

    def uses(self) -> list[str]:
        """Return which keys give a yearly use."""
        return [key for key in ("heat_kwh_year", *_FUEL_KWH) if getattr(self, key) is not None]

    def space_heat_kwh(self) -> float:
        """Return the yearly heat for its rooms, from the one use that is given."""
        if self.heat_kwh_year:
            return self.heat_kwh_year
        (key,) = self.uses()
        water_kwh = self.hot_water_kwh_year
        heat_kwh = (
            getattr(self, key) * _FUEL_KWH[key] * (self.boiler_efficiency or _BOILER_EFFICIENCY)
        )
        return heat_kwh - (_HOT_WATER_KWH_YEAR if water_kwh is None else water_kwh)

    def check(self) -> None:
        """Raise a ValueError unless a network follows from it."""
        uses = self.uses()
        if self.floor_m2 is None:
            raise ValueError(f"{next(iter(_answers(dict(self))))} needs floor_m2 beside it")
        if len(uses) > 1:
            raise ValueError(f"give either {uses[0]} or {uses[1]}, not both")
        if not uses and self.year_built is None:
            raise ValueError(
                f"floor_m2 needs year_built, heat_kwh_year, {', '.join(_FUEL_KWH)}: one will do"
            )
        if uses and not _LEAST_KWH_M2 <= self.space_heat_kwh() / self.floor_m2 <= _MOST_KWH_M2:
            hint = " and hot_water_kwh_year" if uses[0] in _FUEL_KWH else ""
            raise ValueError(
                f"{uses[0]} = {getattr(self, uses[0]):g} leaves the rooms "
                f"{max(self.space_heat_kwh(), 0) / self.floor_m2:.3g} kWh of heat a year for each "
                f"m², where houses take {_LEAST_KWH_M2} to {_MOST_KWH_M2}; check its unit{hint}"
            )


class SurveyedZone(Survey, Zone):
    """A part of a home with one air temperature, a sensor, and an emitter behind a valve."""

    derived: dict[str, float | str] | None = Field(default=None, max_length=50)
    """Written by heatlab: what it derived, and from what. It derives anew only if that changes."""

    @model_validator(mode="before")
    @classmethod
    def _has_its_network(cls, keys: Any) -> Any:
        """Put the derived values into the table, so that no later release changes a stored one."""
        if not isinstance(keys, dict) or not (answers := _answers(keys)):
            return keys
        before = keys.get("derived")
        before = before if isinstance(before, dict) else {}
        emitter = {"emitter": keys.get("emitter", Zone.model_fields["emitter"].default)}
        if _answers(before) == answers and before.get("emitter") == emitter["emitter"]:
            return keys
        own = {k: v for k, v in keys.items() if k in Zone.model_fields and before.get(k) != v}
        try:
            survey, zone = Survey(**answers), Zone(**own | emitter)
        except ValidationError:
            return keys  # its fields tell what is wrong
        survey.check()
        derived = {k: v for k, v in _network(survey, zone).items() if own.get(k) is None}
        given = answers | emitter
        if all(before.get(key) == given.get(key) for key in _OF_THE_EMITTER):
            # Insulation leaves the radiators as they are, and so lowers the supply.
            derived |= {key: before[key] for key in derived.keys() & before.keys() & _EMITTER_KEYS}
        return keys | derived | {"derived": given | derived}

    @model_validator(mode="after")
    def _is_as_surveyed(self) -> Self:
        if self.derived and self.floor_m2 is None:
            raise ValueError("derived: heatlab writes this beside floor_m2; leave it out")
        return self


def heat_pump_w(zones: Iterable[Zone]) -> float:
    """Return the size of a heat pump that keeps these zones warm at -7 °C, defrosts included."""
    needed_w = _PUMP_MARGIN * _DESIGN_K * sum(z.heat_loss_w_k for z in zones) + _FOR_HOT_WATER_W
    return float(max(math.ceil(needed_w / _PUMP_STEP_W) * _PUMP_STEP_W, _LEAST_PUMP_W))


def _answers(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: keys[key] for key in Survey.model_fields if keys.get(key) is not None}


def _network(survey: Survey, zone: Zone) -> dict[str, float]:
    """Return a zone's keys. What it gives of gains and mass counts in its yearly balance."""
    floor_m2 = survey.floor_m2
    assert floor_m2
    keys = {
        "air_capacity_j_k": _AIR_J_M2_K * floor_m2,
        "mass_capacity_j_k": _MASS_J_M2_K[survey.construction or "medium"] * floor_m2,
        "solar_aperture_m2": _APERTURE_SHARE * floor_m2,
        "internal_gain_w": _GAIN_W_M2 * floor_m2,
    }
    if survey.uses():
        usual = {key: value for key, value in keys.items() if key not in zone.model_fields_set}
        loss_w_k = _loss_that_uses_w_k(survey, zone.model_copy(update=usual))
    else:
        loss_w_k = _typical_loss_w_k(survey, floor_m2)
    walls_w_k = _THROUGH_THE_MASS * loss_w_k
    inner_w_k = max(_COUPLING_W_M2_K * floor_m2, 2 * walls_w_k)
    keys |= {
        "air_conductance_w_k": loss_w_k - walls_w_k,
        "mass_conductance_w_k": inner_w_k,
        "envelope_conductance_w_k": 1 / (1 / walls_w_k - 1 / inner_w_k),
    }
    emitter, size = EMITTERS[zone.emitter], loss_w_k / _EMITTERS_W_K
    if zone.emitter == "floor":  # it is as large as the house, however little heat that needs
        size = max(floor_m2 / _EMITTERS_M2, loss_w_k / _MOST_ON_A_FLOOR_W_K)
    reach = size
    if survey.design_supply_c:
        reach = emitter.resistance_k_w * loss_w_k * _DESIGN_K / (survey.design_supply_c - _INDOOR_C)
    keys |= {
        "emitter_capacity_j_k": emitter.capacity_j_k * (size if zone.emitter == "floor" else reach),
        "emitter_conductance_w_k": emitter.conductance_w_k * reach,
        "water_conductance_w_k": emitter.water_conductance_w_k * reach,
    }
    return {key: float(f"{value:.4g}") for key, value in keys.items()}


def _typical_loss_w_k(survey: Survey, floor_m2: float) -> float:
    typical = next(each for each in _TYPOLOGY if (survey.year_built or 0) <= each.until)
    envelope_w_k = getattr(typical, survey.renovation or "none")
    surface = (floor_m2 / typical.floor_m2) ** (2 / 3) * _EXPOSED[survey.house or "detached"]
    return envelope_w_k * surface + _VENTILATION_W_M2_K * floor_m2


def _loss_that_uses_w_k(survey: Survey, zone: Zone) -> float:
    """Return the heat loss at which ISO 13790's monthly balance gives the yearly use."""
    indoor_c = survey.heated_to_c or _INDOOR_C + SETPOINT_ABOVE_K
    outdoor_c = _OUTDOOR_C
    if survey.outdoor_mean_c is not None:
        outdoor_c = outdoor_c + survey.outdoor_mean_c - outdoor_c.mean()
    losses_w_k = np.geomspace(1, 1e5, 2000)[:, None]
    lost_w = losses_w_k * np.maximum(indoor_c - outdoor_c, 1e-3)
    ratio = (zone.weekly_gain_w().mean() + zone.solar_aperture_m2 * _GHI_W_M2) / lost_w
    lag_h = (zone.air_capacity_j_k + zone.mass_capacity_j_k) / losses_w_k / HOUR_S
    power = np.minimum(2 + lag_h / _REFERENCE_LAG_H, 25)  # more would overflow, and change nothing
    # The share of the loss that gains leave to the heating, by the standard's utilisation factor.
    left = (1 - ratio) / (1 - ratio**power)
    uses_kwh = (lost_w * left).sum(axis=1) * _MONTH_H / 1e3
    return float(np.interp(survey.space_heat_kwh(), uses_kwh, losses_w_k[:, 0]))
