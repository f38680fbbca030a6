"""An FMI co-simulation unit as a room or a home. Its variables are checked without running it."""

import math
import re
import zipfile
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.layout import ROOM, ZERO_C_K
from heatlab.twin.core.settings import Settings, matching
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY, Span, iso
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.nameplate import SG_NORMAL
from heatlab.twin.plants import fmu_engine
from heatlab.twin.plants.base import State
from heatlab.twin.plants.foreign import WATTS, ForeignRoom, check_file, nearest
from heatlab.twin.plants.foreign_home import TABLE, ForeignHome, Model, each_named
from heatlab.twin.plants.published import library
from heatlab.twin.plants.room import METER_KEYS, Constants, Fmu, Name, Room

_MOST_MB = 2000  # unpacked
_REALS = ("Real", "Float64", "Float32")
_SWITCHES = ("on", "to_tank", "sg_ready")
_UNITS = {
    "_c": ("degC", "°C", "C"),
    "_k": ("K",),
    "_w": ("W",),
    "_kw": ("kW",),
    "_w_m2": ("W/m2", "W.m-2"),
    "_j": ("J", "W.s"),
    "_kwh": ("kWh", "kW.h"),
}
# Units have many spellings, so only one that is known to be another is refused.
_KNOWN_UNITS = {"degF", "MW", "kW/m2", "kJ", "MJ", "Wh", "W.h", "MWh", "1", "%"}.union(
    *_UNITS.values()
)

_MOST_METERED_W = 1e8  # that of the largest heater at the lowest COP
_WEATHER = "weather.mos"
_FIRST_C = 20.0  # of a setpoint, while the unit is initialised


class Description:
    """An FMU's variables. Each method raises an InputError for what does not fit.

    `table` is the scenario's table that names them.
    """

    def __init__(self, file: Path, table: str) -> None:
        self._table, self._name = table, file.name
        self._variables = {each.name: each for each in _read(file, table).modelVariables}
        for variable in list(self._variables.values()):
            self._variables |= {alias.name: variable for alias in getattr(variable, "aliases", [])}

    def outputs(self, named: list[tuple[str, str]]) -> list[tuple[str, int]]:
        """Return the type and reference of each output, given by its key and its name."""
        found = [self._signal(key, name, ("output", "local")) for key, name in named]
        # Meters are added up, be they under one key or several.
        sums = ["power_w" if key.rpartition(".")[2] in METER_KEYS else key for key, _ in named]
        pairs = list(zip(sums, found, strict=True))
        for number, (key, name) in enumerate(named):
            if pairs[number] in pairs[:number]:
                raise InputError(f"{self._table}.{key}: {name} is named twice")
        return [(variable.type, variable.valueReference) for variable in found]

    def inputs(
        self, named: list[tuple[str, str]], constants: dict[str, Any]
    ) -> list[tuple[str, int]]:
        """Return the type and reference of each input, given by its key and its name."""
        names = [*(name for _, name in named), *constants]
        for name in (each for each in names if names.count(each) > 1):
            raise InputError(f"{self._table}: {name} is given two values")
        found = [self._signal(key, name, ("input",)) for key, name in named]
        return [(variable.type, variable.valueReference) for variable in found]

    def hint(self, role: str) -> str:
        """Return the words that list its inputs or outputs."""
        return nearest("", self._names(role))

    def constants(self, constants: dict[str, Any]) -> list[tuple[str, int, Any]]:
        """Return the type, reference and value of each constant."""
        found = []
        for name, value in constants.items():
            key = f"constants.{name}"
            variable = self._variable(key, name, ("parameter", "input"))
            if wanted := _misfit(variable, value):
                raise InputError(f"{self._table}.{key}: should be {wanted}, not {repr(value)[:60]}")
            found.append((variable.type, variable.valueReference, value))
        return found

    def _signal(self, key: str, name: str, roles: tuple[str, ...]) -> Any:
        variable = self._variable(key, name, roles)
        signal = key.rpartition(".")[2]
        if variable.type not in _REALS and not (signal in _SWITCHES and _is_switch(variable.type)):
            raise InputError(f"{self._table}.{key}: {name} is of type {variable.type}, not a real")
        unit = _declared(variable, "unit")
        end = next((end for end in _UNITS if signal.endswith(end)), "")
        right = _UNITS.get(end, ("1",) if signal in _SWITCHES else ())
        if right and unit in _KNOWN_UNITS and unit not in right:
            stem = "heat" if signal == "on" else signal.removesuffix(end)
            others = [stem + other for other, units in _UNITS.items() if unit in units]
            if signal in METER_KEYS:
                others = [each for each in METER_KEYS if unit in _UNITS[each[each.index("_") :]]]
            elif key == signal:
                others = [each for each in others if each in Fmu.model_fields]
            hint = "".join(f"; name it as {each}" for each in others)
            raise InputError(f"{self._table}.{key}: {name} is in {unit}, not {right[0]}{hint}")
        return variable

    def _variable(self, key: str, name: str, roles: tuple[str, ...]) -> Any:
        variable = self._variables.get(name)
        if variable is None:
            cause = f"{self._name} has no variable {name!r}"
        elif variable.causality not in roles:
            cause = f"{name} is no {roles[0]} of {self._name} (it is: {variable.causality})"
        elif variable.dimensions:
            raise InputError(f"{self._table}.{key}: {name} is an array; only scalars can be named")
        else:
            return variable
        raise InputError(f"{self._table}.{key}: {cause}; {nearest(name, self._names(*roles))}")

    def _names(self, *roles: str) -> list[str]:
        variables = self._variables.items()
        return [name for role in roles for name, each in variables if each.causality == role]


def _read(file: Path, table: str) -> Any:
    fmpy = require("fmpy", extra="fmu", purpose=f'{table.partition(".")[0]}.plant = "fmu"')
    where = f"{table}.file: {file}"
    check_file(file, f"{table}.file", _MOST_MB)
    try:
        with zipfile.ZipFile(file) as archive:
            size_mb = sum(each.file_size for each in archive.infolist()) / 1e6
        if size_mb > _MOST_MB:
            raise InputError(f"{where} unpacks to over the limit of {_MOST_MB} MB")
        description = fmpy.read_model_description(file, validate=False)
        platforms = fmpy.supported_platforms(file)
    except InputError:
        raise
    except Exception as error:  # FMPy raises no narrower class
        raise InputError(f"{where} is no FMU that can be read: {error}") from None
    if not description.fmiVersion.startswith(("2.", "3.")):
        raise InputError(f"{where} is FMI {description.fmiVersion}; export it as 2.0 or 3.0")
    if description.coSimulation is None:
        raise InputError(f"{where} has no solver of its own; export it for co-simulation")
    if fmpy.platform not in platforms:
        has = ", ".join(platforms) or "none"
        raise InputError(f"{where} has no binary for {fmpy.platform} (it has: {has})")
    return description


def _declared(variable: Any, attribute: str) -> Any:
    own = getattr(variable, attribute)
    return getattr(variable.declaredType, attribute, None) if own is None else own


def _is_switch(kind: str) -> bool:
    return kind == "Boolean" or "Int" in kind


def _misfit(variable: Any, value: Any) -> str | None:
    """Return what a variable takes, if it is not this value."""
    kind = variable.type
    if kind == "Boolean":
        return None if value in (0, 1) else "true or false"
    if kind == "String":
        return None if isinstance(value, str) else "text"
    if kind in _REALS:
        wanted, fits, least, most = "a number", not isinstance(value, str), -1e308, 1e308
    elif kind == "Enumeration" or "Int" in kind:
        wanted, fits = "a whole number", isinstance(value, int)
        values = 2 ** int(re.sub(r"\D", "", kind) or 32)
        least, most = (0, values - 1) if kind[0] == "U" else (-values // 2, values // 2 - 1)
    else:
        return f"left out, as its type is {kind}"
    least = max(least, float(_declared(variable, "min") or -math.inf))
    most = min(most, float(_declared(variable, "max") or math.inf))
    if not fits:
        return wanted
    return None if least <= value <= most else f"{wanted} from {least:g} to {most:g}"


def starting_order(
    file: Path, start_time_s: float, steps: int, first_values: list[float]
) -> dict[str, Any]:
    """Return what the engine needs to start a unit, but for its variables."""
    return {
        "file": str(file),
        "start_time_s": start_time_s,
        # Units from EnergyPlusToFMU need a stop time, whole days after the start.
        "stop_time_s": start_time_s + math.ceil(steps / STEPS_PER_DAY) * DAY_S,
        "step_s": STEP_S,
        "first_values": first_values,
    }


class FmuRoom(ForeignRoom):
    """It starts as the unit and its constants say, not at `initial_c`."""

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        mapping, table = _mapping(room), room.fmu
        assert table is not None
        self._keys, self._in_kelvin = list(table.inputs()), table.indoor_k is not None
        series = (weather or Weather()).load(span)
        outdoor_c, ghi_w_m2 = (window(series, name, span.start_s, 1).item() for name in WEATHER)
        first_values = self._values(outdoor_c, ghi_w_m2, 0.0, 0.0)
        order = starting_order(table.file, table.start_time_s, span.steps, first_values)
        super().__init__(room, span, cooling, fmu_engine.__name__, "the FMU", table.timeout_s)
        self._meters = table.meters()
        indoor, *self._counts = self._start(order | mapping)
        self._take_indoor(indoor)

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        _mapping(room)

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        indoor, *readings = self._step(*self._values(outdoor_c, ghi_w_m2, heat_w, gain_w))
        self._take_indoor(indoor)
        if self._meters:
            self.metered_w = sum(map(self._mean_w, self._meters, self._counts, readings))
            self._counts = readings

    def _mean_w(self, meter: tuple[str, str], before: float, after: float) -> float:
        key, name = meter
        power_w = WATTS[key] * (after - before if key.startswith("energy") else after)
        if not ROOM["power_w"].bounds[0] <= power_w <= _MOST_METERED_W:
            self._fail(
                f"meters {power_w:.5g} W in the step {iso(self._time_s - STEP_S)}; "
                f"is {name} the electricity that it uses, in the unit of room.fmu.{key}?"
            )
        return max(power_w, 0.0) + 0.0  # a solver's error around zero earns nothing

    def _values(
        self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float
    ) -> list[float]:
        values = {
            "on": int(heat_w != 0),
            "heat_w": heat_w,
            "outdoor_c": outdoor_c,
            "outdoor_k": outdoor_c + ZERO_C_K,
            "ghi_w_m2": ghi_w_m2,
            "internal_gain_w": gain_w,
        }
        return [values[key] for key in self._keys]

    def _take_indoor(self, indoor: float) -> None:
        hint = "; is the unit of room.fmu.indoor_{} right?".format("k" if self._in_kelvin else "c")
        self._take(indoor - ZERO_C_K if self._in_kelvin else indoor, hint)


def _mapping(room: Room) -> dict[str, Any]:
    """Return the variables as the engine takes them, or raise an InputError."""
    if room.fmu is None:
        raise InputError('room.fmu.file: this key is needed for room.plant = "fmu"')
    table, unit = room.fmu, Description(room.fmu.file, "room.fmu")
    key = "indoor_k" if table.indoor_k else "indoor_c"
    if (name := getattr(table, key)) is None:
        hint = unit.hint("output")
        raise InputError(f"room.fmu: indoor_c or indoor_k must name an output; {hint}")
    outputs = unit.outputs([(key, name), *table.meters()])
    if not table.inputs().keys() & {"on", "heat_w"}:
        raise InputError(f"room.fmu: on or heat_w must name an input; {unit.hint('input')}")
    mapping = {
        "outputs": outputs,
        "inputs": unit.inputs(list(table.inputs().items()), table.constants),
        "constants": unit.constants(table.constants),
    }
    if room.fmu.internal_gain_w is None and room.weekly_gain_w().any():
        raise InputError("room.fmu.internal_gain_w: the room has internal gains; name their input")
    return mapping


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


class FmuHome(ForeignHome):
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
