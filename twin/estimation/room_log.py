"""What a room did: the log that every estimator takes, and the logbook that a running one keeps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, wall_times
from heatlab.twin.home.network import COP_RATED_AT_C, into_room_w

if TYPE_CHECKING:
    import pandas as pd

    from heatlab.twin.plants.room import Room

OUTDOOR, SUN, HEAT, HEAT_BY_OUTDOOR, CONSTANT = range(5)  # the columns of `inputs_of`
_COLUMNS = ("measured_c", "outdoor_c", "ghi_w_m2", "heat_w")
_OPTIONAL = ("joined", "guessed", "spans", "setpoint_c")
_LONGEST_BRIDGE_S = 3 * HOUR_S


def inputs_of(outdoor_c: Any, ghi_w_m2: Any, heat: Any) -> list[Any]:
    """Return what acts on a room in a step, as a grey box's forcing takes it."""
    return [outdoor_c, ghi_w_m2, heat, heat * (outdoor_c - COP_RATED_AT_C), 0 * outdoor_c + 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class RoomLog:
    """Readings, each with what then acted on the room until the next row. NaN is unknown."""

    start_s: int = 0
    step_s: int = STEP_S
    measured_c: Floats
    outdoor_c: Floats
    ghi_w_m2: Floats
    heat_w: Floats  # negative when cooling; a heater of unknown output counts as 1 W
    timezone: str | None = None  # of the people's clock, if their daily gains are to be fitted
    # Of a log whose keeper knows its gaps. It may have cut them out, and then there are no times.
    joined: Bools | None = None  # whether each row is the step after the row before
    guessed: Bools | None = None  # whether its heat is a guess
    # Of a home, whose heat goes through an emitter: the centre and spread of each axis's prior.
    home_priors: Mapping[str, tuple[float, float]] | None = None
    # Of a home whose heat is known only by the day or so: each row's span, counted from 0.
    spans: Ints | None = None
    setpoint_c: Floats | None = None  # which then stands in for the heat within a span

    @classmethod
    def of_steps(cls, steps: "pd.DataFrame", room: "Room", cooling: bool = False) -> Self:
        """Return a run's rows. Of `room`, only the heater's rating is used."""
        # These need pandas, which a controller's worker does without.
        from heatlab.twin.records.quality import is_sound
        from heatlab.twin.records.steps import times_s_of

        times_s = times_s_of(steps)
        start_s = int(times_s.min()) if len(steps) else 0
        rows = (times_s - start_s) // STEP_S
        trusted = np.asarray(is_sound(steps["quality"]))
        values = {name: steps[name].to_numpy(float) for name in _COLUMNS[:3]}
        share = steps["power_w"].to_numpy(float) / room.power_w(values["outdoor_c"], cooling)
        share = np.where(np.isnan(share), steps["applied"].to_numpy(float), share)
        values["heat_w"] = share * into_room_w(room.heat_w, cooling)
        columns: dict[str, Any] = {
            name: np.full(rows.max(initial=-1) + 1, np.nan) for name in values
        }
        for name, column in columns.items():
            column[rows[trusted]] = values[name][trusted]
        return cls(start_s=start_s, **columns)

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
        return replace(self, start_s=start_s, **self._columns_at(part))

    def only(self, kept: Bools) -> Self:
        """Return the log with all other rows cut out."""
        joined = (self.follows & np.r_[False, kept[:-1]])[kept]
        return replace(self, **self._columns_at(kept) | {"joined": joined})

    def _columns_at(self, rows: slice | Bools) -> dict[str, Any]:
        columns = {name: getattr(self, name) for name in (*_COLUMNS, *_OPTIONAL)}
        return {name: values[rows] for name, values in columns.items() if values is not None}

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
    def inputs(self) -> Floats:
        """Each row's `inputs_of`, with gaps interpolated."""
        columns = self.outdoor_c, self.ghi_w_m2, self.heat_w
        inputs = np.array(inputs_of(*columns))
        if not math.isfinite(inputs.sum()):
            inputs = np.array(inputs_of(*map(interpolated, columns)))
        return inputs.T.copy()

    @property
    def has_sun(self) -> bool:
        """Whether the irradiance is logged."""
        return bool(self.inputs[:, SUN].any())

    @cached_property
    def hour_of_day(self) -> Ints:
        """By the local clock."""
        return wall_times(self.times_s, self.timezone or "UTC") % DAY_S // HOUR_S

    @cached_property
    def follows(self) -> Bools:
        """False after each row of a gap in the inputs that is too long to bridge."""
        if self.joined is not None:
            return self.joined
        unknown = np.isnan(self.outdoor_c + self.ghi_w_m2 + self.heat_w)
        gap = np.cumsum(~unknown)
        too_long = unknown & (np.bincount(gap, unknown)[gap] * self.step_s > _LONGEST_BRIDGE_S)
        return np.r_[False, ~too_long[:-1]]

    @cached_property
    def doubted(self) -> Bools:
        """The rows whose heat is a guess."""
        return np.isnan(self.heat_w) if self.guessed is None else self.guessed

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


class Logbook:
    """A bounded table of named columns, to which a running estimator adds a row a step."""

    def __init__(self, columns: Sequence[str], most_rows: int, dtype: Any = float) -> None:
        self._places = {name: place for place, name in enumerate(columns)}
        self._table = np.empty((len(columns), most_rows), dtype)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, column: str) -> Floats:
        """Return a column, oldest first, as a view that lasts until rows come or go."""
        return self._table[self._places[column], : self._count]

    def append(self, *row: float) -> None:
        """Add a row, with a value for each column."""
        if self._count == self._table.shape[1]:
            self.drop(self._least_needed())
        self._table[:, self._count] = row
        self._count += 1

    def drop(self, rows: slice) -> None:
        """Forget a stretch of rows."""
        first, end, _ = rows.indices(self._count)
        later = self._table[:, end : self._count].copy()
        self._count -= end - first
        self._table[:, first : self._count] = later

    def table(self) -> Floats:
        """Return a copy, with a row a step."""
        return self._table[:, : self._count].T.copy()

    def load(self, table: Floats) -> None:
        """Hold the newest rows of a `table` that fit, and no others."""
        kept = table[-self._table.shape[1] :]
        self._count = len(kept)
        self._table[:, : self._count] = kept.T

    def _least_needed(self) -> slice:
        """Return the rows that make way when it is full."""
        return slice(1)


def is_simulated(steps: "pd.DataFrame") -> bool:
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
