"""What a room did, in evenly spaced rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, wall_times
from heatlab.twin.home.network import into_room_w
from heatlab.twin.plants.room import Room
from heatlab.twin.records.quality import is_sound
from heatlab.twin.records.steps import times_s_of

_COLUMNS = ("measured_c", "outdoor_c", "ghi_w_m2", "heat_w")
_LONGEST_BRIDGE_S = 3 * HOUR_S


@dataclass(frozen=True, eq=False, kw_only=True)
class RoomLog:
    """Readings, each with what then acted on the room until the next row. NaN is unknown."""

    start_s: int
    step_s: int = STEP_S
    measured_c: Floats
    outdoor_c: Floats
    ghi_w_m2: Floats
    heat_w: Floats  # negative when cooling
    timezone: str | None = None  # of the people's clock, if their daily gains are to be fitted

    @classmethod
    def of_steps(cls, steps: pd.DataFrame, room: Room, cooling: bool = False) -> Self:
        """Return a run's rows. Of `room`, only the heater's rating is used."""
        times_s = times_s_of(steps)
        start_s = int(times_s.min()) if len(steps) else 0
        rows = (times_s - start_s) // STEP_S
        trusted = np.asarray(is_sound(steps["quality"]))
        values = {name: steps[name].to_numpy(float) for name in _COLUMNS[:3]}
        share = steps["power_w"].to_numpy(float) / room.power_w(values["outdoor_c"], cooling)
        share = np.where(np.isnan(share), steps["applied"].to_numpy(float), share)
        values["heat_w"] = share * into_room_w(room.heat_w, cooling)
        columns = {name: np.full(rows.max(initial=-1) + 1, np.nan) for name in values}
        for name, column in columns.items():
            column[rows[trusted]] = values[name][trusted]
        return cls(start_s=start_s, step_s=STEP_S, timezone=None, **columns)

    def __len__(self) -> int:
        return len(self.measured_c)

    @property
    def times_s(self) -> Ints:
        return self.start_s + self.step_s * np.arange(len(self), dtype=np.int64)

    @property
    def days(self) -> float:
        return len(self) * self.step_s / DAY_S

    @property
    def known_s(self) -> int:
        """For how long both weather and heat are known."""
        return int(np.isfinite(self.outdoor_c + self.heat_w).sum()) * self.step_s

    def steps_in(self, hours: float) -> int:
        """Return the nearest whole number of rows, and at least one."""
        return max(round(hours * HOUR_S / self.step_s), 1)

    def rows(self, part: slice) -> Self:
        """Return a stretch of the log."""
        start_s = self.start_s + self.step_s * part.indices(len(self))[0]
        return replace(self, start_s=start_s, **{n: getattr(self, n)[part] for n in _COLUMNS})

    def without_readings(self, rows: Bools) -> Self:
        """Return the log with some temperatures hidden."""
        return replace(self, measured_c=np.where(rows, np.nan, self.measured_c))

    def without(self, part: slice) -> Self:
        """Return the log without a stretch. One in the middle keeps its weather and heat."""
        if part.stop >= len(self):
            return self.rows(slice(part.start))
        hidden = np.zeros(len(self), bool)
        hidden[part] = True
        return self.without_readings(hidden)

    def inverted(self) -> Self:
        """Return the log with the heater on where it was off, and the reverse."""
        off_w = (self.peak_heat_w - np.abs(self.heat_w)).clip(0)
        return replace(self, heat_w=np.copysign(off_w, np.nansum(self.heat_w)))

    @cached_property
    def drivers(self) -> Floats:
        """Outdoor temperature, irradiance, heat and a constant, with gaps interpolated."""
        columns = [interpolated(getattr(self, name)) for name in _COLUMNS[1:]]
        return np.column_stack([*columns, np.ones(len(self))])

    @cached_property
    def hour_of_day(self) -> Ints:
        """By the local clock."""
        return wall_times(self.times_s, self.timezone or "UTC") % DAY_S // HOUR_S

    @cached_property
    def follows(self) -> Bools:
        """False after each row of a gap in the drivers that is too long to bridge."""
        unknown = np.isnan(self.outdoor_c + self.ghi_w_m2 + self.heat_w)
        gap = np.cumsum(~unknown)
        too_long = unknown & (np.bincount(gap, unknown)[gap] * self.step_s > _LONGEST_BRIDGE_S)
        return np.r_[False, ~too_long[:-1]]

    @cached_property
    def doubted(self) -> Bools:
        """The rows whose heat is a guess."""
        return np.isnan(self.heat_w)

    @cached_property
    def scored(self) -> Bools:
        """The readings that say something of the room: all was known since the one before."""
        read = np.flatnonzero(np.isfinite(self.measured_c))
        breaks = np.cumsum(~self.follows | np.r_[False, self.doubted[:-1]])
        scored = np.zeros(len(self), bool)
        scored[read[1:]] = np.diff(breaks[read]) == 0
        return scored

    @cached_property
    def peak_heat_w(self) -> float:
        """The heater's full output, whatever its sign."""
        return peak_w(self.heat_w)


def is_simulated(steps: pd.DataFrame) -> bool:
    """Tell whether a run's rows are of a model, as only that knows its true temperature."""
    return bool(steps["indoor_c"].notna().any())


def peak_w(values_w: Floats) -> float:
    """Return the level of a power that switches, or nearly the top of one that varies."""
    sizes_w = np.abs(values_w[np.isfinite(values_w)])
    if not sizes_w.any():
        return 0.0
    running_w = sizes_w[sizes_w > 0.1 * np.percentile(sizes_w[sizes_w > 0], 99.5)]
    usual_w, top_w = np.percentile(running_w, [50, 99])
    return float(usual_w if usual_w > 0.85 * top_w else top_w)


def interpolated(values: Floats) -> Floats:
    """Return the values with straight lines through their gaps; zeros if there are none."""
    known = np.isfinite(values)
    if not known.any():
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
