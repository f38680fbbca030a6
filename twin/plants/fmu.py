"""An FMI co-simulation unit as a plant. A scenario's names are checked without running it."""

import math
import re
import zipfile
from typing import Any

from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.layout import ROOM
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY, Span, iso
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.plants import fmu_engine
from heatlab.twin.plants.foreign import ForeignPlant, check_file, nearest
from heatlab.twin.plants.native import State
from heatlab.twin.plants.room import METER_KEYS, Fmu, Room

_MOST_MB = 2000  # unpacked
_REALS = ("Real", "Float64", "Float32")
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

_ZERO_C_K = 273.15
# What a meter's reading, or a counter's rise over a step, is in watts.
_WATTS = {"power_w": 1.0, "power_kw": 1e3, "energy_j": 1 / STEP_S, "energy_kwh": 3.6e6 / STEP_S}
_MOST_METERED_W = 1e8  # that of the largest heater at the lowest COP


class _Description:
    """An FMU's variables. Each method raises an InputError for what does not fit."""

    def __init__(self, table: Fmu) -> None:
        self._table, self._name = table, table.file.name
        self._variables = {each.name: each for each in _read(table).modelVariables}
        for variable in list(self._variables.values()):
            self._variables |= {alias.name: variable for alias in getattr(variable, "aliases", [])}

    def outputs(self) -> list[tuple[str, int]]:
        """Return the type and reference of the room's temperature, and then of each meter."""
        key = "indoor_k" if self._table.indoor_k else "indoor_c"
        if (name := getattr(self._table, key)) is None:
            hint = nearest("", self._names("output"))
            raise InputError(f"room.fmu: indoor_c or indoor_k must name an output; {hint}")
        named = [(key, name), *self._table.meters()]
        found = [self._signal(key, name, ("output", "local")) for key, name in named]
        for number, (key, name) in enumerate(named):
            if found[number] in found[:number]:
                raise InputError(f"room.fmu.{key}: {name} is named twice")
        return [(variable.type, variable.valueReference) for variable in found]

    def inputs(self) -> list[tuple[str, int]]:
        """Return the type and reference of each of the table's inputs."""
        inputs = self._table.inputs()
        if not inputs.keys() & {"on", "heat_w"}:
            hint = nearest("", self._names("input"))
            raise InputError(f"room.fmu: on or heat_w must name an input; {hint}")
        named = [*inputs.values(), *self._table.constants]
        for name in (each for each in named if named.count(each) > 1):
            raise InputError(f"room.fmu: {name} is given two values")
        found = [self._signal(key, name, ("input",)) for key, name in inputs.items()]
        return [(variable.type, variable.valueReference) for variable in found]

    def constants(self) -> list[tuple[str, int, Any]]:
        """Return the type, reference and value of each constant."""
        found = []
        for name, value in self._table.constants.items():
            key = f"constants.{name}"
            variable = self._variable(key, name, ("parameter", "input"))
            if wanted := _misfit(variable, value):
                raise InputError(f"room.fmu.{key}: should be {wanted}, not {repr(value)[:60]}")
            found.append((variable.type, variable.valueReference, value))
        return found

    def _signal(self, key: str, name: str, roles: tuple[str, ...]) -> Any:
        variable = self._variable(key, name, roles)
        if variable.type not in _REALS and not (key == "on" and _is_switch(variable.type)):
            raise InputError(f"room.fmu.{key}: {name} is of type {variable.type}, not a real")
        unit = _declared(variable, "unit")
        right = next((units for end, units in _UNITS.items() if key.endswith(end)), ("1",))
        if unit in _KNOWN_UNITS and unit not in right:
            stem = "heat" if key == "on" else key.partition("_")[0]
            stems = ("power", "energy") if key in METER_KEYS else (stem,)
            ends = [end for end, units in _UNITS.items() if unit in units]
            others = [stem + end for stem in stems for end in ends]
            hint = "".join(f"; name it as {each}" for each in others if each in Fmu.model_fields)
            raise InputError(f"room.fmu.{key}: {name} is in {unit}, not {right[0]}{hint}")
        return variable

    def _variable(self, key: str, name: str, roles: tuple[str, ...]) -> Any:
        variable = self._variables.get(name)
        if variable is None:
            cause = f"{self._name} has no variable {name!r}"
        elif variable.causality not in roles:
            cause = f"{name} is no {roles[0]} of {self._name} (it is: {variable.causality})"
        elif variable.dimensions:
            raise InputError(f"room.fmu.{key}: {name} is an array; only scalars can be named")
        else:
            return variable
        raise InputError(f"room.fmu.{key}: {cause}; {nearest(name, self._names(*roles))}")

    def _names(self, *roles: str) -> list[str]:
        variables = self._variables.items()
        return [name for role in roles for name, each in variables if each.causality == role]


def _read(table: Fmu) -> Any:
    fmpy = require("fmpy", extra="fmu", purpose='room.plant = "fmu"')
    where = f"room.fmu.file: {table.file}"
    check_file(table.file, "room.fmu.file", _MOST_MB)
    try:
        with zipfile.ZipFile(table.file) as archive:
            size_mb = sum(each.file_size for each in archive.infolist()) / 1e6
        if size_mb > _MOST_MB:
            raise InputError(f"{where} unpacks to over the limit of {_MOST_MB} MB")
        description = fmpy.read_model_description(table.file, validate=False)
        platforms = fmpy.supported_platforms(table.file)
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


class FmuPlant(ForeignPlant):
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
        order = {
            "file": str(table.file),
            "start_time_s": table.start_time_s,
            # Units from EnergyPlusToFMU need a stop time, whole days after the start.
            "stop_time_s": table.start_time_s + math.ceil(span.steps / STEPS_PER_DAY) * DAY_S,
            "step_s": STEP_S,
            "first_values": self._values(outdoor_c, ghi_w_m2, 0.0, 0.0),
        }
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
        power_w = _WATTS[key] * (after - before if key.startswith("energy") else after)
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
            "outdoor_k": outdoor_c + _ZERO_C_K,
            "ghi_w_m2": ghi_w_m2,
            "internal_gain_w": gain_w,
        }
        return [values[key] for key in self._keys]

    def _take_indoor(self, indoor: float) -> None:
        hint = "; is the unit of room.fmu.indoor_{} right?".format("k" if self._in_kelvin else "c")
        self._take(indoor - _ZERO_C_K if self._in_kelvin else indoor, hint)


def _mapping(room: Room) -> dict[str, Any]:
    """Return the variables as the engine takes them, or raise an InputError."""
    if room.fmu is None:
        raise InputError('room.fmu.file: this key is needed for room.plant = "fmu"')
    unit = _Description(room.fmu)
    mapping = {"outputs": unit.outputs(), "inputs": unit.inputs(), "constants": unit.constants()}
    if room.fmu.internal_gain_w is None and room.weekly_gain_w().any():
        raise InputError("room.fmu.internal_gain_w: the room has internal gains; name their input")
    return mapping
