"""A zone of an EnergyPlus building as a plant: its IDF, its weather file and its steps."""

import math
import re
import shutil
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.text import decoded
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    Span,
    iso,
    local_time,
    step_times,
)
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.plants import energyplus_engine
from heatlab.twin.plants.energyplus_engine import GAINS, HEATER
from heatlab.twin.plants.foreign import ForeignPlant, PlantProcess, check_file, nearest
from heatlab.twin.plants.native import State
from heatlab.twin.plants.room import EnergyPlus, Room

_KEY = "room.energyplus.file"
_MOST_MB = 100
_REPLACED = ("runperiod", "timestep", "simulationcontrol", "site:location")
_REPORTS = ("output:", "outputcontrol:")
_FIELD_OF_FILE = {"schedule:file": 3, "schedule:file:shading": 1}

_SOLAR_CONSTANT_W_M2 = 1361.0
_LOWEST_SUN = 0.05  # 3° high: below it a beam cannot be told from the global figure
_USUAL_COVER = 0.7  # for a day without sun

# A scenario has no wind or humidity, so these hold throughout.
_WIND_M_S, _HUMIDITY = 4.0, 0.8
_MAGNUS, _MAGNUS_C = 17.62, 243.12
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_NIGHT = math.sin(math.radians(-10))  # an hour's mean may reach into the dusk
_MOST_SUN_AT_NIGHT = 0.05

_TITLE = "EnergyPlus"
_SAME_WEATHER_K = 0.001


@dataclass(frozen=True)
class Idf:
    """A building's objects, each a list of its class and its fields."""

    path: Path
    objects: list[list[str]]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Return the objects in a file, or raise an InputError."""
        check_file(path, _KEY, _MOST_MB)
        with blamed_on(f"{_KEY}: {path}"):
            source = decoded(path.read_bytes())
        *whole, rest = re.sub(r"![^\r\n]*", "", source).split(";")
        objects = [[field.strip() for field in text.split(",")] for text in whole if text.strip()]
        idf = cls(path, objects)
        if rest.lstrip().startswith("{"):
            raise InputError(f"{_KEY}: {path} is epJSON; convert it to an IDF")
        if not idf._all("zone"):
            raise InputError(f"{_KEY}: {path} is no EnergyPlus building: it has no Zone")
        if rest.strip(" \t\r\n\x1a"):
            raise InputError(f"{_KEY}: {path} is cut short: its last object has no semicolon")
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
            check_file(found[name], f"{_KEY}: a schedule of {self.path.name}", _MOST_MB)
        return found

    def fitted(
        self, zone: str, radiant_fraction: float, days: tuple[date, date], files: dict[str, str]
    ) -> str:
        """Return the text of the building with a heater, to run over these days and report nothing.

        `files` gives the schedule files new names.
        """
        sizing = next((fields[1:4] for fields in self._all("simulationcontrol")), [])
        period = [part for day in days for part in (day.month, day.day, day.year)]
        equipment = ["None", zone, f"{HEATER} off", "EquipmentLevel", 0, "", "", 0]
        added: list[list[Any]] = [
            ["SimulationControl", *[*sizing, "No", "No", "No"][:3], "No", "Yes"],
            ["Timestep", STEPS_PER_HOUR],
            # The last field takes the weather's years as they are, through new year and leap days.
            ["RunPeriod", "heatlab", *period, "", "No", "No", "No", "No", "No", "Yes"],
            ["Schedule:Constant", f"{HEATER} off", "", 0],
            ["OtherEquipment", HEATER, *equipment, radiant_fraction, 0],
            ["OtherEquipment", GAINS, *equipment, 0, 0],
        ]
        own = [
            [
                files[field] if place == _FIELD_OF_FILE.get(kind) else field
                for place, field in enumerate(fields)
            ]
            for fields in self.objects
            if (kind := fields[0].lower()) not in _REPLACED and not kind.startswith(_REPORTS)
        ]
        return "".join(",\n  ".join(map(str, fields)) + ";\n" for fields in [*own, *added])

    def _all(self, kind: str) -> list[list[str]]:
        return [each for each in self.objects if each[0].lower() == kind and len(each) > 1]


def sun_height(times_s: Ints, latitude: float, longitude: float) -> Floats:
    """Return the sine of the sun's altitude amid each step."""
    from pvlib import solarposition  # it takes a second to import

    moments = pd.to_datetime(times_s + STEP_S // 2, unit="s", utc=True)
    position = solarposition.spa_python(moments, latitude, longitude)
    return np.sin(np.radians(position["elevation"].to_numpy()))


def split(ghi_w_m2: Floats, height: Floats) -> tuple[Floats, Floats]:
    """Return direct normal and diffuse horizontal irradiance, by Erbs, Klein and Duffie (1982).

    An hour's mean, held while the sun rises, would make a fierce beam of the first minutes. So the
    beam is at most that of a clear sky (Meinel and Meinel, 1976), and the rest is diffuse.
    """
    from pvlib import irradiance

    # Clearness is taken against the solar constant all year, and pvlib takes that of a day.
    any_day = 1
    scale = irradiance.get_extra_radiation(any_day) / _SOLAR_CONSTANT_W_M2
    zenith, lowest = np.degrees(np.arccos(height)), math.degrees(math.acos(_LOWEST_SUN))
    erbs = irradiance.erbs(ghi_w_m2 * scale, zenith, any_day, _LOWEST_SUN, lowest)
    clear_w_m2 = _SOLAR_CONSTANT_W_M2 * 0.7 ** (np.maximum(height, _LOWEST_SUN) ** -0.678)
    direct_w_m2 = np.minimum(erbs["dni"] / scale, clear_w_m2)
    return direct_w_m2, ghi_w_m2 - direct_w_m2 * height


def cloud_cover(ghi_w_m2: Floats, height: Floats) -> Floats:
    """Return the covered part of the sky over whole days, by Kasten and Czeplak (1980)."""
    clear_w_m2 = np.maximum(910 * height - 30, 0)
    got, clear = (each.reshape(-1, STEPS_PER_DAY).sum(axis=1) for each in (ghi_w_m2, clear_w_m2))
    lost = 1 - got / np.maximum(clear, 1e-9)
    cover = np.where(clear > 0, np.clip(lost / 0.75, 0, 1) ** (1 / 3.4), _USUAL_COVER)
    return np.repeat(cover, STEPS_PER_DAY)


@dataclass(frozen=True, eq=False)
class _Days:
    """The days that EnergyPlus goes through. They begin before the run, and repeat its first."""

    site: EnergyPlus
    offset_s: int  # of the zone's standard time
    first: date
    lead_steps: int  # before the run's first
    outdoor_c: Floats
    ghi_w_m2: Floats
    sun_height: Floats

    @classmethod
    def of(cls, site: EnergyPlus, span: Span, weather: Loaded) -> Self:
        """Return the days around a span."""
        start = local_time(span.start_s, span.timezone)
        offset = (start.utcoffset() or timedelta()) - (start.dst() or timedelta())
        offset_s = round(offset.total_seconds() / STEP_S) * STEP_S
        day, past_s = divmod(span.start_s + offset_s, DAY_S)
        lead = STEPS_PER_DAY + past_s // STEP_S
        steps = math.ceil((lead + span.steps) / STEPS_PER_DAY) * STEPS_PER_DAY
        rows = np.arange(steps) - lead
        rows = np.where(rows < 0, rows % STEPS_PER_DAY, rows)
        outdoor_c, ghi_w_m2 = (window(weather, name, span.start_s, steps)[rows] for name in WEATHER)
        times_s = step_times(span.start_s - lead * STEP_S, steps)
        height = sun_height(times_s, site.latitude, site.longitude)
        first = date(1970, 1, 1) + timedelta(days=day - 1)
        return cls(site, offset_s, first, lead, outdoor_c, np.maximum(ghi_w_m2, 0), height)

    @property
    def last(self) -> date:
        return self.first + timedelta(days=len(self.outdoor_c) // STEPS_PER_DAY - 1)

    def check_site(self, steps: int) -> None:
        """Raise an InputError if the weather's sun shines in the site's night."""
        run = slice(self.lead_steps, self.lead_steps + steps)
        ghi_w_m2, at_night = self.ghi_w_m2[run], self.sun_height[run] < _NIGHT
        # A pyranometer's offset in the dark is no sunshine.
        lost = ghi_w_m2[at_night & (ghi_w_m2 > 20)].sum() / max(ghi_w_m2.sum(), 1)
        if lost > _MOST_SUN_AT_NIGHT:
            raise InputError(
                f"room.energyplus: {lost:.0%} of the weather's sunshine falls in the night at "
                f"{self.site.latitude:g}° north, {self.site.longitude:g}° east, and would be lost; "
                f"set latitude and longitude to the place of the weather"
            )

    def as_epw(self) -> str:
        """Return a weather file. With a row for each step, EnergyPlus interpolates nothing."""
        site, ends = self.site, (f"{d.month}/{d.day}/{d.year}" for d in (self.first, self.last))
        head = [
            f"LOCATION,Site,,,heatlab,,{site.latitude},{site.longitude},{self.offset_s / HOUR_S},0",
            "DESIGN CONDITIONS,0",
            "TYPICAL/EXTREME PERIODS,0",
            "GROUND TEMPERATURES,0",
            "HOLIDAYS/DAYLIGHT SAVINGS,Yes,0,0,0",  # yes to leap days
            "COMMENTS 1,",
            "COMMENTS 2,",
            f"DATA PERIODS,1,{STEPS_PER_HOUR},Data,{_WEEKDAYS[self.first.weekday()]},"
            + ",".join(ends),
        ]
        return "\n".join([*head, *self._rows(), ""])

    def _rows(self) -> list[str]:
        moisture = math.log(_HUMIDITY) + _MAGNUS * self.outdoor_c / (_MAGNUS_C + self.outdoor_c)
        dew_c = _MAGNUS_C * moisture / (_MAGNUS - moisture)
        tenths = np.rint(10 * cloud_cover(self.ghi_w_m2, self.sun_height))
        columns = self.outdoor_c, dew_c, self.ghi_w_m2, *split(self.ghi_w_m2, self.sun_height)
        rows = []
        for step, row in enumerate(np.column_stack([*columns, tenths]).tolist()):
            air, dew, total, direct, diffuse, cover = row
            day = self.first + timedelta(days=step // STEPS_PER_DAY)
            hour, part = divmod(step % STEPS_PER_DAY, STEPS_PER_HOUR)
            # A row is stamped with its end. Nines are missing values, such as the sky's infrared,
            # which EnergyPlus then derives from the cloud cover.
            rows.append(
                f"{day.year},{day.month},{day.day},{hour + 1},{(part + 1) * STEP_S // 60},?,"
                f"{air:.4f},{dew:.2f},{100 * _HUMIDITY:.0f},101325,9999,9999,9999,"
                f"{total:.1f},{direct:.1f},{diffuse:.1f},0,0,0,0,225,{_WIND_M_S},"
                f"{cover:.0f},{cover:.0f},9999,99999,9,999999999,999,0.999,0,99,999,0,1"
            )
        return rows


class EnergyPlusPlant(ForeignPlant):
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
        self._zone, self._files = self._idf.zone(self.table.zone), self._idf.schedule_files()
        self._days = _Days.of(self.table, span, weather)
        self._days.check_site(span.steps)

    def laid_out(self, folder: Path, only_check: bool) -> dict[str, Any]:
        """Write the files that the engine reads, and return the order that starts it."""
        names = {name: f"schedule-{n}{Path(name).suffix}" for n, name in enumerate(self._files)}
        for name, path in self._files.items():
            shutil.copyfile(path, folder / names[name])
        days = self._days.first, self._days.last
        text = self._idf.fitted(self._zone, self.table.radiant_fraction, days, names)
        (folder / energyplus_engine.IDF).write_text(text, encoding="utf-8")
        (folder / energyplus_engine.EPW).write_text(self._days.as_epw(), encoding="utf-8")
        return {
            "zone": self._zone,
            "lead_steps": self._days.lead_steps,
            "initial_c": self._room.initial_c,
            "heat_w": self._room.heat_w,
            "only_check": only_check,
        }
