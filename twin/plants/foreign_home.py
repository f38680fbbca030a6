"""A home that is another program's model, with its variables named in the scenario."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import Field, model_validator

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import ZERO_C_K
from heatlab.twin.core.settings import FilePath, Settings, parse, suggestion
from heatlab.twin.core.time import iso
from heatlab.twin.home.nameplate import prefixes_of
from heatlab.twin.home.tank import COLD_C, TAP_C, WATER_J_L_K
from heatlab.twin.plants.base import Plant, Site
from heatlab.twin.plants.foreign import WATTS, PlantProcess
from heatlab.twin.plants.published import model_file
from heatlab.twin.plants.room import ForeignTable, Names, Place
from heatlab.twin.plants.weather_files import Days

TABLE = "home.plant_settings"
_POWER_INPUTS = {"heat_pump_w", "heat_pump_share", "on"}
_INPUTS = [
    *sorted(_POWER_INPUTS),
    *("to_tank", "setpoint_c", "tank_setpoint_c", "supply_setpoint_c", "sg_ready"),
    *("outdoor_c", "ghi_w_m2", "draw_w", "draw_kg_s", "most_power_w"),
]
_NEEDED = re.compile(r"(.+_)?indoor_c|tank_c|power_w")
_MEASURED = re.compile(r"(.+_)?indoor_c|tank_(middle_)?c|.+_kwh|legionella_due_h")
_UNITS = {"_c": "°C", "_w": "W", "_kwh": "kWh", "_h": "h", "_ppm": "ppm", "_kg_s": "kg/s"}
_ALL_HEAT = "heat_pump_heat_w"  # to the zones or the tank, as `to_tank` says
_NO_LIMIT_W = 1e9
_SAME_WEATHER_K = 0.1


class Curve(Settings):
    """A heating curve with room feedback, which gives the input `supply_setpoint_c`."""

    slope: float = Field(default=1, ge=0, le=10)
    """How far the supply rises above a zone's setpoint, per kelvin that it is colder outside."""
    level_k: float = Field(default=0, ge=-30, le=30)
    """What is added to that."""
    room_feedback: float = Field(default=0, ge=0, le=50)
    """How far it rises for each kelvin that the zone is below its setpoint."""
    most_c: float = Field(default=55, ge=25, le=90)
    """The warmest supply."""

    def supply_c(self, setpoint_c: float, indoor_c: float, outdoor_c: float) -> float:
        """Return the supply that a zone asks for."""
        lift_k = self.slope * (setpoint_c - outdoor_c) + self.level_k
        lift_k += self.room_feedback * (setpoint_c - indoor_c)
        return min(setpoint_c + max(lift_k, 0), self.most_c)


class Model(Place, ForeignTable):
    """The model of a home, and its variables."""

    file: FilePath | None = None
    """The model's file. This or `published` is needed."""
    published: str | None = None
    """A model that `heatlab fetch plants` installs, such as `energym/HP_u_Rad_1RC_Sun.fmu`."""
    inputs: dict[str, Names] = Field(max_length=200)
    """The variable, or the variables, that each of heatlab's signals is written to."""
    outputs: dict[str, Names] = Field(max_length=200)
    """The variable that each signal is read from. Of several, the sum or the mean temperature."""
    rated_w: float | None = Field(default=None, gt=0, le=1e6)
    """The compressor's electric power at a `heat_pump_share` of 1."""
    dead_band_w: float = Field(default=0, ge=0, le=1e4)
    """The compressor keeps its power until it is asked for this much more or less. Many solvers
    start anew whenever an input changes, so this makes them quicker."""
    curve: Curve = Curve()

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.file is None) == (self.published is None):
            raise ValueError("give file or published, and not both")
        if "heat_pump_share" in self.inputs and self.rated_w is None:
            raise ValueError("inputs.heat_pump_share needs rated_w")
        if not self.takes:
            steering = ", ".join([*sorted(_POWER_INPUTS), "setpoint_c"])
            raise ValueError(f"inputs needs one of {steering} and sg_ready, to steer the model")
        for needed in ("indoor_c", "power_w"):
            if needed not in map(signal_of, self.outputs):
                raise ValueError(f"outputs needs {needed}")
        return self

    @property
    def takes(self) -> str:
        """How the model is steered."""
        signals = set(map(signal_of, self.inputs))
        if signals & _POWER_INPUTS:
            return "power"
        return "sg-ready" if "sg_ready" in signals else "setpoint" * ("setpoint_c" in signals)

    def path(self) -> Path:
        """Return the model's file, or raise an InputError that says how to get it."""
        try:
            return self.file or model_file(self.published or "")
        except InputError as error:
            raise InputError(f"{TABLE}.published: {error}") from None


def signal_of(key: str) -> str:
    """Return heatlab's name for a key, which may end in another unit."""
    return "power_w" if key in WATTS else re.sub(r"_kw$", "_w", re.sub(r"_k$", "_c", key))


def each_named(table: dict[str, Names]) -> Iterator[tuple[str, str]]:
    """Yield the key and the name of each variable."""
    for key, names in table.items():
        yield from ((key, name) for name in ([names] if isinstance(names, str) else names))


def _scale_and_zero(key: str) -> tuple[float, float]:
    """Return how a value in the key's unit becomes one in heatlab's."""
    if key.endswith("_k"):
        return 1.0, -ZERO_C_K
    return WATTS.get(key, 1e3 if key.endswith("_kw") else 1.0), 0.0


class ForeignHome(Plant):
    """Sends each step's inputs to an engine's process, and reads the outputs that it answers."""

    table: ClassVar[type[Model]]
    engine: ClassVar[str]
    title: ClassVar[str]
    files = ("file",)

    @classmethod
    def signals(cls, **settings: Any) -> tuple[str, dict[str, str], dict[str, str]]:
        model = parse(cls.table, settings, table=TABLE)
        measures, meters = dict[str, str](), dict[str, str]()
        for signal in map(signal_of, model.outputs):
            if signal == _ALL_HEAT:
                meters |= {"heat_w": "W", "tank_heat_w": "W"}
            elif signal != "outdoor_c" and not _NEEDED.fullmatch(signal):
                unit = next((unit for end, unit in _UNITS.items() if signal.endswith(end)), "")
                (measures if _MEASURED.fullmatch(signal) else meters)[signal] = unit
        return model.takes, measures, meters

    def __init__(self, site: Site, **settings: Any) -> None:
        self._model = model = parse(self.table, settings, table=TABLE)
        self._site, self._prefixes = site, prefixes_of(list(site.zones))
        self._check_inputs()
        self._weather, self._steps, self._compressor_w = site.weather(), 0, 0.0
        self._inputs = [(signal_of(k), *_scale_and_zero(k)) for k, _ in each_named(model.inputs)]
        self._outputs = [self._reading(key, name) for key, name in each_named(model.outputs)]
        self._counts = {signal: 0 for signal, *_ in self._outputs}
        for signal, *_ in self._outputs:
            self._counts[signal] += 1
        self._measured = [signal for signal in self._counts if _MEASURED.fullmatch(signal)]
        self._now: dict[str, float] = {}
        self._prepare(model.path())
        self._process = PlantProcess(self.engine, self.title, model.timeout_s, f"{TABLE}.timeout_s")
        try:
            self._last = self._process.ask(self._order(self._process.folder), "at its start")
        except BaseException:
            self.close()
            raise
        self._read(self._last)

    def measure(self) -> dict[str, float]:
        return dict(self._now)

    def step(self, inputs: dict[str, Any]) -> dict[str, float]:
        when = f"in the step {iso(inputs['time_s'])}"
        if "heat_pump_w" in inputs:
            inputs = inputs | {"heat_pump_w": self._held_w(inputs)}
        metered = self._read(self._process.ask(self._values(inputs), when))
        if (heat_w := metered.pop(_ALL_HEAT, None)) is not None:
            tank_w = heat_w * inputs.get("to_tank", False)
            metered |= {"heat_w": heat_w - tank_w, "tank_heat_w": tank_w}
        if "outdoor_c" in metered:
            self._check_weather(metered.pop("outdoor_c"), when)
        self._steps += 1
        return metered

    def close(self) -> None:
        self._process.close()

    def _prepare(self, file: Path) -> None:
        """Check what can be checked without a process."""
        raise NotImplementedError

    def _order(self, folder: Path) -> dict[str, Any]:
        """Write the files that the engine reads, and return the order that starts it."""
        raise NotImplementedError

    def _reading(self, key: str, name: str) -> tuple[str, float, float, bool]:
        """Return an output's signal, scale and zero, and whether it is a counter."""
        return signal_of(key), *_scale_and_zero(key), key in WATTS and key.startswith("energy")

    def _days(self) -> Days:
        site = self._site
        days = Days.of(self._model, site.start_s, site.steps, site.timezone, self._weather)
        days.check_site(site.steps, TABLE)
        return days

    def _check_inputs(self) -> None:
        known = [*_INPUTS, *(f"{prefix}setpoint_c" for prefix in self._prefixes[1:])]
        for key in self._model.inputs:
            if signal_of(key) not in known:
                raise InputError(f"{TABLE}.inputs.{key}: unknown key; {suggestion(key, known)}")
        outputs = set(map(signal_of, self._model.outputs))
        for prefix in self._prefixes:
            if f"{prefix}indoor_c" not in outputs:
                raise InputError(f"{TABLE}: outputs needs {prefix}indoor_c, as for each zone")

    def _held_w(self, inputs: dict[str, Any]) -> float:
        asked_w, held_w = inputs["heat_pump_w"], self._compressor_w
        is_near = asked_w and held_w and abs(asked_w - held_w) < self._model.dead_band_w
        if not is_near or held_w > inputs["most_power_w"]:
            self._compressor_w = asked_w
        return self._compressor_w

    def _values(self, inputs: dict[str, Any]) -> list[float]:
        return [
            (self._value(signal, inputs) - zero) / scale for signal, scale, zero in self._inputs
        ]

    def _value(self, signal: str, inputs: dict[str, Any]) -> float:
        match signal:
            case "heat_pump_share":
                return min(inputs["heat_pump_w"] / self._model.rated_w, 1.0)
            case "on":
                return float(inputs["heat_pump_w"] > 0)
            case "most_power_w":
                return min(inputs[signal], _NO_LIMIT_W)
            case "draw_kg_s":  # the tap mixes it with cold water, so hotter water flows less
                hot_c = max(self._now.get("tank_c", TAP_C), TAP_C)
                return inputs.get("draw_w", 0.0) / (WATER_J_L_K * (hot_c - COLD_C))
            case "supply_setpoint_c":
                return max(self._supply_c(prefix, inputs) for prefix in self._prefixes)
        if signal not in inputs:
            raise InputError(f"{TABLE}.inputs.{signal}: this home has no such signal")
        return float(inputs[signal])

    def _supply_c(self, prefix: str, inputs: dict[str, Any]) -> float:
        setpoint_c = inputs[f"{prefix}setpoint_c"]
        indoor_c = self._now.get(f"{prefix}indoor_c", setpoint_c)
        return self._model.curve.supply_c(setpoint_c, indoor_c, inputs["outdoor_c"])

    def _read(self, readings: list[float]) -> dict[str, float]:
        """Keep what the model measures now, and return what it has metered."""
        values = dict.fromkeys(self._counts, 0.0)
        for output, before, after in zip(self._outputs, self._last, readings, strict=True):
            signal, scale, zero, is_counter = output
            value = scale * (after - before if is_counter else after) + zero
            values[signal] += value / self._counts[signal] if signal.endswith("_c") else value
        if "on" in values:
            values["on"] = float(values["on"] > 0)
        self._last, self._now = readings, {signal: values.pop(signal) for signal in self._measured}
        return values

    def _check_weather(self, its_c: float, when: str) -> None:
        """A model may interpolate, so by the step's end it can be on the way to the next."""
        near_c = self._weather["outdoor_c"][self._steps : self._steps + 2].tolist()
        if not min(near_c) - _SAME_WEATHER_K <= its_c <= max(near_c) + _SAME_WEATHER_K:
            raise HeatlabError(
                f"{self.title} had {its_c:.2f} °C outdoors {when}, and the run {near_c[0]:.2f} °C, "
                f"so controllers would get forecasts of other weather"
            )
