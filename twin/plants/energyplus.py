"""An EnergyPlus building: one zone as a room, or all of it with its own heating as a home."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.text import decoded
from heatlab.twin.core.time import (
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    Span,
    iso,
)
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.plants import energyplus_engine
from heatlab.twin.plants.base import State
from heatlab.twin.plants.foreign import ForeignRoom, PlantProcess, check_file, nearest
from heatlab.twin.plants.foreign_home import TABLE, ForeignHome, Model, each_named, signal_of
from heatlab.twin.plants.room import EnergyPlus, Name, Room
from heatlab.twin.plants.weather_files import Days

_KEY = "room.energyplus.file"
_MOST_MB = 100
_REPLACED = ("runperiod", "timestep", "simulationcontrol", "site:location")
_REPORTS = ("output:", "outputcontrol:")
_FIELD_OF_FILE = {"schedule:file": 3, "schedule:file:shading": 1}

_HEATER, _GAINS = "heatlab heater", "heatlab gains"
_TITLE = "EnergyPlus"
_SAME_WEATHER_K = 0.001


@dataclass(frozen=True)
class Idf:
    """A building's objects, each a list of its class and its fields."""

    path: Path
    objects: list[list[str]]
    key: str

    @classmethod
    def read(cls, path: Path, key: str = _KEY) -> Self:
        """Return the objects in the file that a key names, or raise an InputError."""
        check_file(path, key, _MOST_MB)
        with blamed_on(f"{key}: {path}"):
            source = decoded(path.read_bytes())
        *whole, rest = re.sub(r"![^\r\n]*", "", source).split(";")
        objects = [[field.strip() for field in text.split(",")] for text in whole if text.strip()]
        idf = cls(path, objects, key)
        if rest.lstrip().startswith("{"):
            raise InputError(f"{key}: {path} is epJSON; convert it to an IDF")
        if not idf._all("zone"):
            raise InputError(f"{key}: {path} is no EnergyPlus building: it has no Zone")
        if rest.strip(" \t\r\n\x1a"):
            raise InputError(f"{key}: {path} is cut short: its last object has no semicolon")
        return idf

    def zone(self, wanted: str) -> str:
        """Return the name of the zone that is meant. As in EnergyPlus, case does not count."""
        names = {fields[1].lower(): fields[1] for fields in self._all("zone")}
        key = next(iter(names)) if len(names) == 1 and not wanted else wanted.lower()
        where = f"room.energyplus.zone: {self.path.name}"
        if key not in names:
            cause = f"has no zone {wanted!r}" if wanted else "has several zones, so name one"
            raise InputError(f"{where} {cause}; {nearest(wanted, list(names.values()))}")
        if sum("".join(space[2:3]).lower() == key for space in self._all("space")) > 1:
            raise InputError(f"{where} divides {names[key]} into Spaces; the heater needs it whole")
        return names[key]

    def schedule_files(self) -> dict[str, Path]:
        """Return where each file is that the building names, in order.

        A run folder holds the first as `room.idf.1` beside an unchanged `room.idf`, and so on.
        """
        written = dict.fromkeys(
            fields[place]
            for kind, place in _FIELD_OF_FILE.items()
            for fields in self._all(kind)
            if len(fields) > place
        )
        found = {}
        for number, name in enumerate(written, 1):
            kept = self.path.with_name(f"{self.path.name}.{number}")
            is_kept = self.path.parent.name == "inputs" and kept.is_file()
            found[name] = kept if is_kept else self.path.parent / name.replace("\\", "/")
            check_file(found[name], f"{self.key}: a schedule of {self.path.name}", _MOST_MB)
        return found

    def lay_out(
        self, folder: Path, days: Days, added: list[list[Any]], dropped: tuple[str, ...] = ()
    ) -> None:
        """Write the files that the engine reads: to run over these days, and report nothing.

        `dropped` are the first letters of classes to leave out, in lower case.
        """
        files = self.schedule_files()
        names = {name: f"schedule-{n}{Path(name).suffix}" for n, name in enumerate(files)}
        for name, path in files.items():
            shutil.copyfile(path, folder / names[name])
        sizing = next((fields[1:4] for fields in self._all("simulationcontrol")), [])
        period = [
            part for day in (days.first, days.last) for part in (day.month, day.day, day.year)
        ]
        clock: list[list[Any]] = [
            ["SimulationControl", *[*sizing, "No", "No", "No"][:3], "No", "Yes"],
            ["Timestep", STEPS_PER_HOUR],
            # The last field takes the weather's years as they are, through new year and leap days.
            ["RunPeriod", "heatlab", *period, "", "No", "No", "No", "No", "No", "Yes"],
        ]
        own = [
            [
                names[field] if place == _FIELD_OF_FILE.get(kind) else field
                for place, field in enumerate(fields)
            ]
            for fields in self.objects
            if (kind := fields[0].lower()) not in _REPLACED
            and not kind.startswith(_REPORTS + dropped)
        ]
        text = "".join(",\n  ".join(map(str, fields)) + ";\n" for fields in [*own, *clock, *added])
        (folder / energyplus_engine.IDF).write_text(text, encoding="utf-8")
        (folder / energyplus_engine.EPW).write_text(days.as_epw(), encoding="utf-8")

    def _all(self, kind: str) -> list[list[str]]:
        return [each for each in self.objects if each[0].lower() == kind and len(each) > 1]


class EnergyPlusRoom(ForeignRoom):
    """It reads all its weather beforehand: the sky would not follow an override at each step."""

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        building = _Building(room, span, (weather or Weather()).load(span))
        super().__init__(
            room, span, cooling, energyplus_engine.__name__, _TITLE, building.table.timeout_s
        )
        self._take(self._start(building.laid_out(self._process.folder, only_check=False))[0])

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        building = _Building(room, span, weather)
        if building.table.file is None:
            return
        timeout = building.table.timeout_s, "room.energyplus.timeout_s"
        process = PlantProcess(energyplus_engine.__name__, _TITLE, *timeout)
        try:
            process.ask(building.laid_out(process.folder, only_check=True), "to read it")
        except InputError as error:
            raise InputError(f"{_KEY}: {building.table.file}: {error}") from None
        finally:
            process.close()

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        indoor_c, its_outdoor_c = self._step(heat_w, gain_w)
        if abs(its_outdoor_c - outdoor_c) > _SAME_WEATHER_K:
            self._fail(
                f"had {its_outdoor_c:.2f} °C outdoors in the step "
                f"{iso(self._time_s - STEP_S)}, and the run {outdoor_c:.2f} °C; the room needs "
                f"the run's weather table, and an IDF that leaves the weather alone"
            )
        self._take(indoor_c)


class _Building:
    """All that can be checked without EnergyPlus."""

    def __init__(self, room: Room, span: Span, weather: Loaded) -> None:
        require("pyenergyplus", extra="energyplus", purpose='room.plant = "energyplus"')
        self._room, self.table = room, room.energyplus or EnergyPlus()
        self._idf = Idf.read(self.table.idf)
        self._zone = self._idf.zone(self.table.zone)
        self._idf.schedule_files()
        steps = span.steps + STEPS_PER_DAY
        series = {name: window(weather, name, span.start_s, steps) for name in WEATHER}
        self._days = Days.of(self.table, span.start_s, span.steps, span.timezone, series)
        self._days.check_site(span.steps, "room.energyplus")

    def laid_out(self, folder: Path, only_check: bool) -> dict[str, Any]:
        """Write the files that the engine reads, and return the order that starts it."""
        equipment = ["None", self._zone, f"{_HEATER} off", "EquipmentLevel", 0, "", "", 0]
        added: list[list[Any]] = [
            ["Schedule:Constant", f"{_HEATER} off", "", 0],
            ["OtherEquipment", _HEATER, *equipment, self.table.radiant_fraction, 0],
            ["OtherEquipment", _GAINS, *equipment, 0, 0],
        ]
        self._idf.lay_out(folder, self._days, added)
        return {
            # The temperature's mean over the step would lag.
            "outputs": [[self._zone, "Zone Air Temperature"], energyplus_engine.OUTDOOR],
            "inputs": [[name, "OtherEquipment", "Power Level"] for name in (_HEATER, _GAINS)],
            "lead_steps": self._days.lead_steps,
            "hold": {"initial_c": self._room.initial_c, "heat_w": self._room.heat_w},
            "only_check": only_check,
        }


def _fields(name: str) -> list[str]:
    return [field.strip() for field in name.split(",")]


class IdfModel(Model):
    """`[home.plant_settings]` with `home.plant = "energyplus"`. It also takes a `curve`."""

    drop: list[Name] = Field(default=[], max_length=100)
    """Classes of objects to leave out, by their first letters, such as `PythonPlugin:`."""

    @model_validator(mode="after")
    def _are_its_names(self) -> Self:
        for key, name in each_named(self.inputs):
            if len(_fields(name)) != 3:
                raise ValueError(
                    f"inputs.{key} should be an actuator's name, type and control, such as "
                    f"'Living,Zone Temperature Control,Heating Setpoint'"
                )
        for key, name in each_named(self.outputs):
            if len(_fields(name)) != 2 and ("," in name or not key.endswith(("_w", "on"))):
                raise ValueError(
                    f"outputs.{key} should be a variable's key and name, such as 'Living,Zone Air "
                    f"Temperature', or for a power in watts a meter, such as 'Electricity:Facility'"
                )
        return self


class EnergyPlusHome(ForeignHome):
    """It starts as the building's own control leaves it, after warming up and a day more."""

    table, engine, title = IdfModel, energyplus_engine.__name__, "EnergyPlus"
    _model: IdfModel

    def _prepare(self, file: Path) -> None:
        require("pyenergyplus", extra="energyplus", purpose='home.plant = "energyplus"')
        self._idf = Idf.read(file, f"{TABLE}.file")
        self._outputs.append(("outdoor_c", 1.0, 0.0, False))
        self._counts["outdoor_c"] = self._counts.get("outdoor_c", 0) + 1

    def _order(self, folder: Path) -> dict[str, Any]:
        model, days = self._model, self._days()
        self._idf.lay_out(folder, days, [], tuple(kind.lower() for kind in model.drop))
        outputs = [_fields(name) for _, name in each_named(model.outputs)]
        return {
            "inputs": [_fields(name) for _, name in each_named(model.inputs)],
            "outputs": [*outputs, energyplus_engine.OUTDOOR],
            "lead_steps": days.lead_steps,
            "hold": None,
            "only_check": False,
        }

    def _reading(self, key: str, name: str) -> tuple[str, float, float, bool]:
        if "," not in name:  # a meter holds the joules of the step
            return signal_of(key), 1 / STEP_S, 0.0, False
        return super()._reading(key, name)
