"""The `[room]` table, with the keys of each kind of plant."""

from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, ValidationError, field_validator, model_validator

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.randomness import normal_at
from heatlab.twin.core.settings import FilePath, Settings, suggestion
from heatlab.twin.core.time import DAY_S, STEP_S, Period, week_of
from heatlab.twin.home.network import ROOM_KEYS, Heater, Home, Network

if TYPE_CHECKING:
    from heatlab.twin.plants.native import SimulatedPlant


BUNDLED_IDF = Path(__file__).with_name("room.idf")

METER_KEYS = ("power_w", "power_kw", "energy_j", "energy_kwh")
Name = Annotated[str, Field(min_length=1, max_length=1000)]
Meter = Name | Annotated[list[Name], Field(min_length=1, max_length=100)]

# What `room.plant` can name. Each is imported only when it is used.
PLANTS = {
    "etp": "heatlab.twin.plants.native:EtpPlant",
    "energyplus": "heatlab.twin.plants.energyplus:EnergyPlusPlant",
    "fmu": "heatlab.twin.plants.fmu:FmuPlant",
}

# The bounds of what can be meant. A test box of a few W/K, with a heater to match, is within them.
_LEAST_HEAT_W, _LEAST_LIFT_K, _MOST_LIFT_K = 100, 1, 2000
_LEAST_GAIN_W, _LEAST_ROOM_W_K = 3, 20
_LEAST_LOSS_W_K, _MOST_STEP_K = 0.5, 100
_LEAST_MASS_J_K, _LEAST_LAG_S, _MOST_LAG_S = 1e6, 120, 10 * DAY_S
Gain = Annotated[float, Field(ge=0, le=1e6)]


class ForeignTable(Settings):
    """A plant that is another program, with a model in the table's `file`."""

    timeout_s: float = Field(default=60, ge=1, le=86_400)
    """How long the plant may take to start, or over one step, before it counts as hung."""


class EnergyPlus(ForeignTable):
    """The building of `room.plant = "energyplus"`. It gets the room's heater and the weather."""

    file: FilePath | None = None
    """An IDF for EnergyPlus 25.2. The default is the bundled room."""
    zone: str = Field(default="", max_length=100)
    """The zone that has the heater and the sensor. It is needed if there are several."""
    radiant_fraction: float = Field(default=0, ge=0, le=1)
    """The part of the heater's output that goes to the surfaces; the air gets the rest."""
    latitude: float = Field(default=50.8, ge=-90, le=90)
    """Degrees north of the place of the weather, for the sun's course. The default is Brussels."""
    longitude: float = Field(default=4.35, ge=-180, le=180)
    """Degrees east of that place."""

    @property
    def idf(self) -> Path:
        return self.file or BUNDLED_IDF


class Fmu(ForeignTable):
    """The unit of `room.plant = "fmu"`. A key names a variable, which has the key's unit."""

    file: FilePath
    """A co-simulation FMU, of FMI 2.0 or 3.0. Its code runs with your rights."""
    indoor_c: Name | None = None
    """The output that is the room's temperature. This or `indoor_k` is needed."""
    indoor_k: Name | None = None
    """The same in kelvin."""
    on: Name | None = None
    """The input that switches the heater: true or 1 while it runs. This or `heat_w` is needed."""
    heat_w: Name | None = None
    """The input that takes the heat: `room.heat_w` while it runs, and negative when cooling."""
    outdoor_c: Name | None = None
    """The input for the outdoor temperature, if the unit has no weather of its own."""
    outdoor_k: Name | None = None
    """The same in kelvin."""
    ghi_w_m2: Name | None = None
    """The input for the global horizontal irradiance."""
    internal_gain_w: Name | None = None
    """The input for the room's internal gains."""
    power_w: Meter | None = None
    """The output that is its electric power, or a list of them to add up. It is read at the end of
    each step, and makes the bill. Without a meter, the bill is for `room.heat_w` over the COP."""
    power_kw: Meter | None = None
    """The same in kilowatts."""
    energy_j: Meter | None = None
    """A meter that counts up, in joules. It also catches what changes within a step."""
    energy_kwh: Meter | None = None
    """The same in kilowatt-hours."""
    constants: dict[str, Any] = Field(default={}, max_length=1000)
    """Parameters and inputs that are set once, such as `{ oveHeaPumY_activate = true }`."""
    start_time_s: float = Field(default=0, ge=0, le=1e10)
    """The unit's own time at the first step. Models with weather often count from 1 January."""

    @field_validator("constants")
    @classmethod
    def _are_plain(cls, constants: dict[str, Any]) -> dict[str, Any]:
        flat = _flat(constants)
        for name, value in flat.items():
            if not isinstance(value, bool | int | float | str):
                raise ValueError(f"{name} should be a number, text, true or false")
        return flat

    @field_validator(*METER_KEYS, mode="wrap")
    @classmethod
    def _are_names(cls, value: Any, validate: Callable[[Any], Any]) -> Any:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError("should be a variable's name, or a list of names") from None

    @model_validator(mode="after")
    def _has_one_unit(self) -> Self:
        for one, other in (("indoor_c", "indoor_k"), ("outdoor_c", "outdoor_k")):
            if getattr(self, one) and getattr(self, other):
                raise ValueError(f"give {one} or {other}, not both")
        return self

    def inputs(self) -> dict[str, str]:
        """Return the variables that are set at each step, by their keys."""
        keys = ("on", "heat_w", "outdoor_c", "outdoor_k", "ghi_w_m2", "internal_gain_w")
        return {key: name for key in keys if (name := getattr(self, key))}

    def meters(self) -> list[tuple[str, str]]:
        """Return the key and the variable of each meter. The unit's electricity is their sum."""
        named = {key: getattr(self, key) or [] for key in METER_KEYS}
        lists = {key: [names] if isinstance(names, str) else names for key, names in named.items()}
        return [(key, name) for key, names in lists.items() for name in names]


def _flat(table: dict[str, Any]) -> dict[str, Any]:
    """TOML takes a Modelica name such as `wall.area` for a table within a table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{inner}": item for inner, item in _flat(value).items()}
        else:
            flat[name] = value
    return flat


def plant_of(room: "Room") -> "type[SimulatedPlant]":
    """Return the class of a room's plant."""
    return resolve_name(PLANTS[room.plant])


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
        unused = [] if self.plant == "etp" else list(ROOM_KEYS)
        unused += ["initial_c"] if self.plant == "fmu" else []
        own = {f"{self.plant}.{k}": v for k, v in tables[self.plant].items() if k != "file"}
        return {key: value for key, value in keys.items() if key not in unused} | own

    def network(self) -> Network:
        """Return the room's thermal network."""
        return Network.of_room(**{key: getattr(self, key) for key in ROOM_KEYS})

    def heater(self, cooling: bool = False) -> Heater:
        """Return its heater."""
        return Heater(self.heat_w, self.cop, self.cop_slope_per_k, cooling)

    def home(self, cooling: bool = False) -> Home:
        """Return the room as a home of two nodes and one switch."""
        return Home(self.network(), self.heater(cooling))

    def weekly_gain_w(self) -> Floats:
        """Return the internal gains for each step of the week."""
        return week_of(self.schedule, "internal_gain_w", self.internal_gain_w)

    def power_w(self, outdoor_c: Any, cooling: bool = False) -> Any:
        """Return the heater's electric power while on."""
        return self.heater(cooling).power_w(outdoor_c)

    def noise_k(self, seed: int, time_s: int) -> float:
        """Return the sensor's error at a step. Every controller of a run meets the same."""
        return self.sensor_noise_k * normal_at(seed, "sensor", time_s)


def _in_unit(value: float, unit: str, effect: str) -> str:
    return f"{value:g} {unit} {effect}; for {value:g} k{unit}, write {1000 * value:.10g}"
