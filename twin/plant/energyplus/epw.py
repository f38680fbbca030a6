"""A run's weather as EnergyPlus takes it: whole days in standard time, a row a step."""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import (
    DAY_S,
    HOUR_S,
    STEP_S,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    local_time,
    step_times,
)
from heatlab.twin.data.loading import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.series import window
from heatlab.twin.plant.energyplus.settings import EnergyPlus
from heatlab.twin.plant.energyplus.sun import cloud_cover, split, sun_height
from heatlab.twin.span import Span

# A scenario has no wind or humidity, so these hold throughout.
_WIND_M_S, _HUMIDITY = 4.0, 0.8
_MAGNUS, _MAGNUS_C = 17.62, 243.12
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_NIGHT = math.sin(math.radians(-10))  # an hour's mean may reach into the dusk
_MOST_SUN_AT_NIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Days:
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
