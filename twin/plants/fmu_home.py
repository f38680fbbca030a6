"""An FMI co-simulation unit as a home's plant."""

import zipfile
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import Settings, matching
from heatlab.twin.home.nameplate import SG_NORMAL
from heatlab.twin.plants import fmu_engine
from heatlab.twin.plants.fmu import Description, starting_order
from heatlab.twin.plants.foreign import nearest
from heatlab.twin.plants.model_home import TABLE, Model, ModelHome, each_named
from heatlab.twin.plants.published import library
from heatlab.twin.plants.room import Constants, Name

_WEATHER = "weather.mos"
_FIRST_C = 20.0  # of a setpoint, while the unit is initialised


class WeatherFile(Settings):
    """The table of weather within a unit of the Modelica Buildings library."""

    resource: Name
    """Its place in the unit, such as `resources/0/weather.mos`. heatlab replaces it."""
    sun_late_minutes: float = Field(default=30, ge=0, le=60)
    """How much later than the model's time the sun is read from it. ReaderTMY3 takes 30."""
    latitude: Name | None = None
    """A parameter for the latitude in degrees, if the unit does not take it from the table."""


class FmuModel(Model):
    """`[home.plant_settings]` with `home.plant = "fmu"`."""

    constants: Constants = Field(default={})
    """Parameters and inputs that are set once."""
    weather: WeatherFile | None = None
    start_time_s: float = Field(default=0, ge=0, le=1e10)
    """The unit's own time at the first step. With `weather`, it counts from new year instead."""
    libraries: list[Annotated[str, matching(r"[\w.+-]{1,100}", "a file's name")]] = Field(
        default=[]
    )
    """Shared libraries that its binary needs. They may lie in the folder of published models."""


class FmuHome(ModelHome):
    """It starts as the unit and its constants say."""

    table, engine, title = FmuModel, fmu_engine.__name__, "the FMU"
    _model: FmuModel

    def _prepare(self, file: Path) -> None:
        model, unit = self._model, Description(file, TABLE)
        constants, start_time_s = dict(model.constants), model.start_time_s
        if model.weather:
            with zipfile.ZipFile(file) as archive:
                resources = [n for n in archive.namelist() if n.startswith("resources/")]
            if model.weather.resource not in resources or ".." in model.weather.resource:
                hint = nearest(model.weather.resource, resources)
                raise InputError(f"{TABLE}.weather.resource: {file.name} has no such file; {hint}")
            days = self._days()
            self._table, start_time_s = (
                days.as_mos(60 * model.weather.sun_late_minutes),
                days.year_s,
            )
            if model.weather.latitude:
                constants[model.weather.latitude] = model.latitude
        inputs = [(f"inputs.{key}", name) for key, name in each_named(model.inputs)]
        outputs = [(f"outputs.{key}", name) for key, name in each_named(model.outputs)]
        self._start = starting_order(file, start_time_s, self._site.steps, self._first_values()) | {
            "inputs": unit.inputs(inputs, constants),
            "outputs": unit.outputs(outputs),
            "constants": unit.constants(constants),
            "libraries": [library(name) for name in model.libraries],
        }

    def _order(self, folder: Path) -> dict[str, Any]:
        if self._model.weather is None:
            return self._start
        (folder / _WEATHER).write_text(self._table, encoding="utf-8")
        return self._start | {"resources": {self._model.weather.resource: _WEATHER}}

    def _first_values(self) -> list[float]:
        """Return the inputs of a home at rest, in the first step's weather."""
        at_rest: dict[str, Any] = {signal: 0.0 for signal, *_ in self._inputs}
        at_rest |= {f"{prefix}setpoint_c": _FIRST_C for prefix in [*self._prefixes, "tank_"]}
        at_rest |= {name: series[0] for name, series in self._weather.items()}
        return self._values(at_rest | {"heat_pump_w": 0.0, "sg_ready": SG_NORMAL})
