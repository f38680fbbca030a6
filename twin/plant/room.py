"""The settings of the modelled plant, and what follows from them at each moment."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import DAY_S, STEP_S
from heatlab.twin.plant.energyplus.settings import EnergyPlus
from heatlab.twin.plant.fmu.settings import Fmu
from heatlab.twin.plant.network import Network
from heatlab.twin.plant.registry import PLANTS
from heatlab.twin.randomness import normal_at
from heatlab.twin.rules.cooling import mirrored_c
from heatlab.twin.rules.weekly import Period, week_of
from heatlab.twin.settings import FilePath, Settings, suggestion

COP_RATED_AT_C = 7.0  # the outdoor temperature of the EN 14511 heating test
# The bounds of what can be meant. A test box of a few W/K, with a heater to match, is within them.
_LEAST_HEAT_W, _LEAST_LIFT_K, _MOST_LIFT_K = 100, 1, 2000
_LEAST_GAIN_W, _LEAST_ROOM_W_K = 3, 20
_LEAST_LOSS_W_K, _MOST_STEP_K = 0.5, 100
_LEAST_MASS_J_K, _LEAST_LAG_S, _MOST_LAG_S = 1e6, 120, 10 * DAY_S
Gain = Annotated[float, Field(ge=0, le=1e6)]


class GainPeriod(Period):
    """Other internal gains for part of the week."""

    internal_gain_w: Gain
    """Heat from people and appliances during this period."""


class Room(Settings):
    """The room, its heater and its sensor. The defaults are the reference case."""

    plant: str = "etp"
    """The model: `etp` (equivalent thermal parameters, with an air and a mass temperature),
    `energyplus` or `fmu`. Only `etp` uses the conductances, capacities and solar keys."""
    file: FilePath | None = None
    """A twin file from `heatlab calibrate`. It gives the keys that this table leaves out."""
    air_conductance_w_k: float = Field(default=110, ge=0, le=1e6)
    """Heat loss from the air to outdoors."""
    mass_conductance_w_k: float = Field(default=2000, ge=0, le=1e7)
    """Heat exchange between air and mass; 0 for a room of one node."""
    envelope_conductance_w_k: float = Field(default=0, ge=0, le=1e6)
    """Heat loss from the mass to outdoors, where the mass is the envelope."""
    air_capacity_j_k: float = Field(default=2.5e6, ge=1e3, le=1e12)
    """Heat capacity of the air and all that follows it quickly."""
    mass_capacity_j_k: float = Field(default=1.2e7, ge=1e3, le=1e12)
    """Heat capacity of the floor and walls."""
    solar_aperture_m2: float = Field(default=5, ge=0, le=1e4)
    """Solar gain divided by global horizontal irradiance."""
    solar_to_air: float = Field(default=0.5, ge=0, le=1)
    """The part of the solar gain that heats the air; the mass gets the rest."""
    heat_w: float = Field(default=6000, gt=0, le=1e7)
    """Heat that the heater gives while on."""
    cop: float = Field(default=3, ge=0.1, le=20)
    """Heat divided by electric power, at 7 °C outdoors, or at 35 °C when cooling."""
    cop_slope_per_k: float = Field(default=0, ge=0, le=1)
    """How much the COP rises with each kelvin of milder weather. It never falls below 1 by this."""
    initial_c: float = Field(default=21, ge=-30, le=50)
    """Air and mass temperature at the start. An FMU has its own."""
    sensor_noise_k: float = Field(default=0.05, ge=0, le=2)
    """Standard deviation of the sensor's error."""
    sensor_resolution_k: float = Field(default=0, ge=0, le=2)
    """Readings are rounded to multiples of this; 0 for no rounding."""
    internal_gain_w: Gain = 0
    """Heat from people and appliances, which no controller is told."""
    schedule: list[GainPeriod] = Field(default=[], max_length=200)
    """Periods of the week with other internal gains."""
    energyplus: EnergyPlus | None = None
    fmu: Fmu | None = None

    @field_validator("plant")
    @classmethod
    def _is_known(cls, plant: str) -> str:
        if plant not in PLANTS:
            raise ValueError(f"{plant[:60]!r} is no plant; {suggestion(plant, list(PLANTS))}")
        return plant

    @model_validator(mode="after")
    def _names_its_plant(self) -> Self:
        for plant in PLANTS:
            if getattr(self, plant, None) and "plant" not in self.model_fields_set:
                raise ValueError(f'it has a table {plant}, so add plant = "{plant}"')
        return self

    def slips(self) -> Iterator[tuple[str, str]]:
        """Yield the values that no room has, as they look when given in kW, kJ or kW/K."""
        loss_w_k = self.air_conductance_w_k + self.envelope_conductance_w_k
        if self.heat_w < min(_LEAST_HEAT_W, loss_w_k * _LEAST_LIFT_K):
            yield "heat_w", _in_unit(self.heat_w, "W", "cannot warm this room by 1 K")
        if loss_w_k > _LEAST_ROOM_W_K:
            gains = {f"schedule[{n}].": each for n, each in enumerate(self.schedule, 1)}
            for place, table in ({"": self} | gains).items():
                if 0 < (gain_w := table.internal_gain_w) < _LEAST_GAIN_W:
                    yield f"{place}internal_gain_w", _in_unit(gain_w, "W", "is less than a lamp's")
        if self.plant == "etp" and self.file is None:  # a twin's values are fitted, not typed
            yield from self._network_slips(loss_w_k)

    def _network_slips(self, loss_w_k: float) -> Iterator[tuple[str, str]]:
        if 0 < loss_w_k < max(_LEAST_LOSS_W_K, self.heat_w / _MOST_LIFT_K):
            key = "air_conductance_w_k" if self.air_conductance_w_k else "envelope_conductance_w_k"
            effect = "is less than any room with such a heater loses"
            yield key, _in_unit(getattr(self, key), "W/K", effect)
        if (step_k := self.heat_w * STEP_S / self.air_capacity_j_k) > _MOST_STEP_K:
            effect = f"lets {self.heat_w:g} W heat the air by {step_k:,.0f} K in 5 minutes"
            yield "air_capacity_j_k", _in_unit(self.air_capacity_j_k, "J/K", effect)
        if coupling_w_k := self.mass_conductance_w_k:
            lag_s = self.mass_capacity_j_k / coupling_w_k
            if lag_s < _LEAST_LAG_S and self.mass_capacity_j_k < _LEAST_MASS_J_K:
                effect = f"makes floor and walls follow the air within {lag_s:.2g} s"
                yield "mass_capacity_j_k", _in_unit(self.mass_capacity_j_k, "J/K", effect)
            if lag_s > _MOST_LAG_S and coupling_w_k < _LEAST_ROOM_W_K:
                effect = f"makes floor and walls lag the air by {lag_s / DAY_S:,.0f} days"
                yield "mass_conductance_w_k", _in_unit(coupling_w_k, "W/K", effect)

    def used_keys(self) -> dict[str, Any]:
        """Return the keys that bear on its plant, without the paths of files."""
        keys = self.model_dump(mode="json", exclude_none=True, exclude={"file"})
        tables = {plant: keys.pop(plant, {}) for plant in PLANTS}
        unused = [] if self.plant == "etp" else [field.name for field in fields(Network)]
        unused += ["initial_c"] if self.plant == "fmu" else []
        own = {f"{self.plant}.{k}": v for k, v in tables[self.plant].items() if k != "file"}
        return {key: value for key, value in keys.items() if key not in unused} | own

    def network(self) -> Network:
        """Return the room's thermal network."""
        return Network(
            air_conductance_w_k=self.air_conductance_w_k,
            mass_conductance_w_k=self.mass_conductance_w_k,
            air_capacity_j_k=self.air_capacity_j_k,
            mass_capacity_j_k=self.mass_capacity_j_k,
            solar_aperture_m2=self.solar_aperture_m2,
            solar_to_air=self.solar_to_air,
            envelope_conductance_w_k=self.envelope_conductance_w_k,
        )

    def weekly_gain_w(self) -> Floats:
        """Return the internal gains for each step of the week."""
        return week_of(self.schedule, "internal_gain_w", self.internal_gain_w)

    def power_w(self, outdoor_c: Any, cooling: bool = False) -> Any:
        """Return the heater's electric power while on."""
        milder_k = (mirrored_c(outdoor_c) if cooling else outdoor_c) - COP_RATED_AT_C
        cop = self.cop + self.cop_slope_per_k * milder_k
        return self.heat_w / np.maximum(cop, min(self.cop, 1.0))

    def noise_k(self, seed: int, time_s: int) -> float:
        """Return the sensor's error at a step. Every controller of a run meets the same."""
        return self.sensor_noise_k * normal_at(seed, "sensor", time_s)


def _in_unit(value: float, unit: str, effect: str) -> str:
    return f"{value:g} {unit} {effect}; for {value:g} k{unit}, write {1000 * value:.10g}"
