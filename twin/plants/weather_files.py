"""A scenario's weather as the files that other programs read: EPW, and Modelica's table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    local_time,
    step_times,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.plants.room import Place

_SOLAR_CONSTANT_W_M2 = 1361.0
_LOWEST_SUN = 0.05  # 3° high: below it a beam cannot be told from the global figure
_USUAL_COVER = 0.7  # for a day without sun

# A scenario has no wind or humidity, so these hold throughout.
_WIND_M_S, _HUMIDITY = 4.0, 0.8
_MAGNUS, _MAGNUS_C = 17.62, 243.12
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_NIGHT = math.sin(math.radians(-10))  # an hour's mean may reach into the dusk
_MOST_SUN_AT_NIGHT = 0.05
# The Buildings library refuses a table that ends, or starts, within half an hour of a run.
_MARGIN_STEPS = STEPS_PER_HOUR + 1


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
class Days:
    """The whole days around a run. They begin a day before it, and repeat its first there."""

    site: Place
    offset_s: int  # of the zone's standard time
    first: date
    lead_steps: int  # before the run's first
    outdoor_c: Floats
    ghi_w_m2: Floats
    sun_height: Floats

    @classmethod
    def of(
        cls, site: Place, start_s: int, run_steps: int, timezone: str, weather: Mapping[str, Floats]
    ) -> Self:
        """Return the days around a run. `weather` has each of its steps, and a day more."""
        start = local_time(start_s, timezone)
        offset = (start.utcoffset() or timedelta()) - (start.dst() or timedelta())
        offset_s = round(offset.total_seconds() / STEP_S) * STEP_S
        day, past_s = divmod(start_s + offset_s, DAY_S)
        lead = STEPS_PER_DAY + past_s // STEP_S
        steps = math.ceil((lead + run_steps) / STEPS_PER_DAY) * STEPS_PER_DAY
        rows = np.arange(steps) - lead
        rows = np.where(rows < 0, rows % STEPS_PER_DAY, rows)
        outdoor_c, ghi_w_m2 = (weather[name][rows] for name in WEATHER)
        times_s = step_times(start_s - lead * STEP_S, steps)
        height = sun_height(times_s, site.latitude, site.longitude)
        first = date(1970, 1, 1) + timedelta(days=day - 1)
        return cls(site, offset_s, first, lead, outdoor_c, np.maximum(ghi_w_m2, 0), height)

    @property
    def last(self) -> date:
        return self.first + timedelta(days=len(self.outdoor_c) // STEPS_PER_DAY - 1)

    def check_site(self, steps: int, table: str) -> None:
        """Raise an InputError if the weather's sun shines in the site's night."""
        run = slice(self.lead_steps, self.lead_steps + steps)
        ghi_w_m2, at_night = self.ghi_w_m2[run], self.sun_height[run] < _NIGHT
        # A pyranometer's offset in the dark is no sunshine.
        lost = ghi_w_m2[at_night & (ghi_w_m2 > 20)].sum() / max(ghi_w_m2.sum(), 1)
        if lost > _MOST_SUN_AT_NIGHT:
            raise InputError(
                f"{table}: {lost:.0%} of the weather's sunshine falls in the night at "
                f"{self.site.latitude:g}° north, {self.site.longitude:g}° east, and would be lost; "
                f"set latitude and longitude to the place of the weather"
            )

    @property
    def year_s(self) -> int:
        """The run's start on a Modelica model's clock: from new year, in standard time."""
        day = self.first + timedelta(days=1)
        return (day.timetuple().tm_yday - 2) * DAY_S + self.lead_steps * STEP_S

    def as_mos(self, sun_late_s: float) -> str:
        """Return the table of the Buildings library's ReaderTMY3, with a row amid each step.

        That reader takes the sun from a later time, for which `sun_late_s` makes up.
        """
        rows = np.arange(self.lead_steps - _MARGIN_STEPS, len(self.outdoor_c) + _MARGIN_STEPS)
        held = np.minimum(rows, len(self.outdoor_c) - 1)
        sunny = np.minimum(rows - round(sun_late_s / STEP_S), len(self.outdoor_c) - 1)
        times_s = self.year_s + (rows - self.lead_steps) * STEP_S + STEP_S // 2
        air, dew, total, direct, diffuse, cover = self._columns().T
        columns = times_s, air[held], dew[held], total[sunny], direct[sunny], diffuse[sunny]
        # The sky's infrared is not read by default: its temperature follows from the cloud cover.
        row = (
            f"{{:.0f}} {{:.4f}} {{:.2f}} {100 * _HUMIDITY:.0f} 101325 0 0 300 {{:.1f}} {{:.1f}} "
            f"{{:.1f}} 0 0 0 0 225 {_WIND_M_S} {{:.0f}} {{:.0f}} 20 2000{' 0' * 9}"
        )
        table = np.column_stack([*columns, cover[held], cover[held]]).tolist()
        head = ["#1", f"double tab1({len(rows)},30)", f"#{self._location}", "#DATA PERIODS,1"]
        return "\n".join([*head, *(row.format(*each) for each in table), ""])

    def as_epw(self) -> str:
        """Return a weather file. With a row for each step, EnergyPlus interpolates nothing."""
        ends = (f"{d.month}/{d.day}/{d.year}" for d in (self.first, self.last))
        head = [
            self._location,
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

    @property
    def _location(self) -> str:
        place = f"{self.site.latitude},{self.site.longitude},{self.offset_s / HOUR_S}"
        return f"LOCATION,Site,,,heatlab,,{place},0"

    def _columns(self) -> Floats:
        """Return air, dew point, global, direct and diffuse sun, and tenths of cloud, by step."""
        moisture = math.log(_HUMIDITY) + _MAGNUS * self.outdoor_c / (_MAGNUS_C + self.outdoor_c)
        dew_c = _MAGNUS_C * moisture / (_MAGNUS - moisture)
        tenths = np.rint(10 * cloud_cover(self.ghi_w_m2, self.sun_height))
        columns = self.outdoor_c, dew_c, self.ghi_w_m2, *split(self.ghi_w_m2, self.sun_height)
        return np.column_stack([*columns, tenths])

    def _rows(self) -> list[str]:
        rows = []
        for step, row in enumerate(self._columns().tolist()):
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
