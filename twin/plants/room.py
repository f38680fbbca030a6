"""The `[room]` table, with the keys of each kind of plant."""

from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    WrapValidator,
    field_validator,
    model_validator,
)
from scipy.special import ndtri

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.layout import ROOM, Layout
from heatlab.twin.core.randomness import normal_at, uniforms
from heatlab.twin.core.settings import FilePath, Settings, in_kilo, suggestion
from heatlab.twin.core.user_code import CodeName, is_custom
from heatlab.twin.home.network import ROOM_KEYS, Heater, Home
from heatlab.twin.home.zones import Building
from heatlab.twin.plants.declaration import (
    Declaration,
    OwnPlant,
    PlantSettings,
    check_own_keys,
)

if TYPE_CHECKING:
    from heatlab.twin.plants.simulated import SimulatedRoom


BUNDLED_IDF = Path(__file__).with_name("room.idf")

METER_KEYS = ("power_w", "power_kw", "energy_j", "energy_kwh")
Name = Annotated[str, Field(min_length=1, max_length=1000)]


def _flat(table: dict[str, Any]) -> dict[str, Any]:
    """TOML takes a Modelica name such as `wall.area` for a table within a table."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{inner}": item for inner, item in _flat(value).items()}
        elif not isinstance(value, bool | int | float | str):
            raise ValueError(f"{name} should be a number, text, true or false")
        else:
            flat[name] = value
    return flat


def _names(value: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(value)
    except ValidationError:
        raise ValueError("should be a variable's name, or a list of names") from None


Names = Annotated[
    Name | Annotated[list[Name], Field(min_length=1, max_length=100)], WrapValidator(_names)
]
Constants = Annotated[dict[str, Any], Field(max_length=1000), AfterValidator(_flat)]

# What `room.plant` can name. Each is imported only when it is used.
PLANTS = {
    "etp": "heatlab.twin.plants.native:EtpRoom",
    "energyplus": "heatlab.twin.plants.energyplus:EnergyPlusRoom",
    "fmu": "heatlab.twin.plants.fmu:FmuRoom",
}

# The bounds of what can be meant. A test box of a few W/K, with a heater to match, is within them.
_LEAST_HEAT_W, _LEAST_LIFT_K = 100, 1


class ForeignTable(Settings):
    """A plant that is another program, with a model in the table's `file`."""

    timeout_s: float = Field(default=60, ge=1, le=86_400)
    """How long the plant may take to start, or over one step, before it counts as hung."""


class Place(Settings):
    """Where the weather is from, for a model that follows the sun."""

    latitude: float = Field(default=50.8, ge=-90, le=90)
    """Degrees north of the place of the weather, for the sun's course. The default is Brussels."""
    longitude: float = Field(default=4.35, ge=-180, le=180)
    """Degrees east of that place."""


class EnergyPlus(Place, ForeignTable):
    """The building of `room.plant = "energyplus"`. It gets the room's heater and the weather."""

    file: FilePath | None = None
    """An IDF for EnergyPlus 25.2. The default is the bundled room."""
    zone: str = Field(default="", max_length=100)
    """The zone that has the heater and the sensor. It is needed if there are several."""
    radiant_fraction: float = Field(default=0, ge=0, le=1)
    """The part of the heater's output that goes to the surfaces; the air gets the rest."""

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
    power_w: Names | None = None
    """The output that is its electric power, or a list of them to add up. It is read at the end of
    each step, and makes the bill. Without a meter, the bill is for `room.heat_w` over the COP."""
    power_kw: Names | None = None
    """The same in kilowatts."""
    energy_j: Names | None = None
    """A meter that counts up, in joules. It also catches what changes within a step."""
    energy_kwh: Names | None = None
    """The same in kilowatt-hours."""
    constants: Constants = Field(default={})
    """Parameters and inputs that are set once, such as `{ oveHeaPumY_activate = true }`."""
    start_time_s: float = Field(default=0, ge=0, le=1e10)
    """The unit's own time at the first step. Models with weather often count from 1 January."""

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


def sensor_normals(seed: int, time_s: int, numbers: Ints) -> Floats:
    """Return the standard normal draws of a step, for the sensors of rooms after the first."""
    return ndtri(uniforms(seed, "sensor", time_s, numbers, 1)[:, 0])


def plant_of(room: "Room") -> "type[SimulatedRoom]":
    """Return the class of a room's plant."""
    return resolve_name("heatlab.twin.plants.own:OwnRoom" if room.own_plant else PLANTS[room.plant])


class Room(Building):
    """The room, its heater and its sensor. The defaults are the reference case."""

    plant: CodeName = "etp"
    """The model: `etp` (equivalent thermal parameters, with an air and a mass temperature),
    `energyplus`, `fmu`, or your own as `file.py:Class`. Only `etp` uses the conductances,
    capacities and solar keys."""
    file: FilePath | None = None
    """A twin file from `heatlab calibrate`. It gives the keys that this table leaves out."""
    heat_w: float = Field(default=6000, gt=0, le=1e7)
    """Heat that the heater gives while on."""
    cop: float = Field(default=3, ge=0.1, le=20)
    """Heat divided by electric power, at 7 °C outdoors, or at 35 °C when cooling."""
    cop_slope_per_k: float = Field(default=0, ge=0, le=1)
    """How much the COP rises with each kelvin of milder weather. It never falls below 1 by this."""
    energyplus: EnergyPlus | None = None
    fmu: Fmu | None = None
    plant_signals: Declaration | None = None
    plant_settings: PlantSettings | None = None
    """The keywords that a plant of your own is built with."""
    plant_timeout_s: float | None = Field(default=None, gt=0, le=1e6)
    """How long a plant of your own may take for one call. Without this key, it has 60 s."""

    @field_validator("plant")
    @classmethod
    def _is_known(cls, plant: str) -> str:
        if plant not in PLANTS and not is_custom(plant):
            hint = suggestion(plant, [*PLANTS, "file.py:Class"])
            raise ValueError(f"{plant[:60]!r} is no plant; {hint}")
        return plant

    @model_validator(mode="after")
    def _names_its_plant(self) -> Self:
        for plant in PLANTS:
            if getattr(self, plant, None) and "plant" not in self.model_fields_set:
                raise ValueError(f'it has a table {plant}, so add plant = "{plant}"')
        check_own_keys(self.own_plant, self, ())
        return self

    @property
    def own_plant(self) -> OwnPlant | None:
        """The user's plant, if it names one."""
        if not is_custom(self.plant):
            return None
        settings = self.plant_settings or {}
        return OwnPlant("room", self.plant, settings, self.plant_signals, self.plant_timeout_s)

    def layout(self) -> Layout:
        """Return its signals."""
        if self.own_plant is None:
            return plant_of(self).layout
        return ROOM.with_signals(*(self.plant_signals or Declaration()).further(ROOM))

    def slips(self) -> Iterator[tuple[str, str]]:
        """Yield the values that no room has, as they look when given in kW, kJ or kW/K."""
        if self.heat_w < min(_LEAST_HEAT_W, self.outer_w_k * _LEAST_LIFT_K):
            yield "heat_w", in_kilo(self.heat_w, "W", "cannot warm this room by 1 K")
        yield from self.gain_slips()
        if self.plant == "etp" and self.file is None:  # a twin's values are fitted, not typed
            yield from self.network_slips(self.heat_w)

    def used_keys(self) -> dict[str, Any]:
        """Return the keys that bear on its plant, without the paths of files."""
        hidden = {"file", "plant_settings", "plant_signals", "plant_timeout_s"}
        keys = self.model_dump(mode="json", exclude_none=True, exclude=hidden)
        tables = {plant: keys.pop(plant, {}) for plant in PLANTS}
        unused = [] if self.plant == "etp" else list(ROOM_KEYS)
        unused += ["initial_c"] if self.plant == "fmu" or self.own_plant else []
        own = {f"{self.plant}.{k}": v for k, v in tables.get(self.plant, {}).items() if k != "file"}
        if self.own_plant:
            own["plant"] = self.own_plant.title
            unused += ["cop", "cop_slope_per_k"]
        return {key: value for key, value in keys.items() if key not in unused} | own

    def heater(self, cooling: bool = False) -> Heater:
        """Return its heater."""
        return Heater(self.heat_w, self.cop, self.cop_slope_per_k, cooling)

    def home(self, cooling: bool = False) -> Home:
        """Return the room as a home of two nodes and one switch."""
        return Home(self.network(), self.heater(cooling))

    def power_w(self, outdoor_c: Any, cooling: bool = False) -> Any:
        """Return the heater's electric power while on."""
        return self.heater(cooling).power_w(outdoor_c)

    def noise_k(self, seed: int, time_s: int, number: int = 0) -> float:
        """Return the sensor's error at a step. Every controller of a run meets the same."""
        if number:
            return self.sensor_noise_k * sensor_normals(seed, time_s, np.array([number])).item()
        return self.sensor_noise_k * normal_at(seed, "sensor", time_s)
