"""A home's own series: household load, hot-water draws and PV, from a file or generated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import in_kilo
from heatlab.twin.core.time import DAY_S, OUTLOOK_STEPS, STEP_S, Span, iso, step_times, wall_times
from heatlab.twin.data.inputs import Loaded, load, place_of
from heatlab.twin.data.source import DataSource
from heatlab.twin.feeds import habits
from heatlab.twin.feeds.series import window
from heatlab.twin.home.pv import PvArray, share_of_peak

_ANY_POWER = ("power_w", "heat_w")
_STANDBY_W = 50  # an inverter reads this far below zero at night
_LEAST_PANEL_W, _LEAST_KWH_YEAR = 50, 50


class MeterFile(DataSource):
    """A table that may name a file of power, or of an energy counter."""

    table: ClassVar[str]
    quantity: ClassVar[str]
    needs_a_file: ClassVar[bool] = False

    source: None = None
    shift_weeks: int = Field(default=0, ge=-5200, le=5200)
    """Moves the file's times this many weeks later, for a file of another year."""
    scale: float = Field(default=1, ge=-1e6, le=1e6)
    """Multiplies the file's values."""

    @model_validator(mode="after")
    def _has_a_file_if_needed(self) -> Self:
        if self.file is None and (self.shift_weeks or self.scale != 1):
            raise ValueError("shift_weeks and scale change a file's data, so they need a file")
        if self.file is None and self.needs_a_file:
            raise ValueError("needs a file")
        return self

    def load(self, span: Span) -> Loaded:
        """Return the file's mean power in each step, of the run and of its last outlook."""
        # `heatlab inspect` calls a meter's column power_w or heat_w, so those hints hold here too.
        hints = {
            key: {self.quantity if name in _ANY_POWER else name: v for name, v in given.items()}
            for key, given in (("columns", self.columns), ("units", self.units))
            if given
        }
        found = load(
            self.model_copy(update=hints),
            [self.quantity],
            span.start_s,
            span.end_s,
            table=self.table,
            after_s=OUTLOOK_STEPS * STEP_S,
            shift_weeks=self.shift_weeks,
        )
        power_w = found.values[self.quantity] * self.scale
        if (is_negative := power_w[: span.steps] < -_STANDBY_W).any():
            step = int(is_negative.argmax())
            raise InputError(
                f"{place_of(self, self.table)}: {self.quantity} is {power_w[step]:g} W at "
                f"{iso(found.start_s + step * STEP_S)}, and cannot be negative; name a column that "
                f"is not netted against another, or turn the sign with {self.table}.scale = -1"
            )
        return replace(found, values={self.quantity: np.maximum(power_w, 0) + 0.0})

    def from_clean(self, file: Path, synthetic: bool, **changes: Any) -> Self:
        return super().from_clean(file, synthetic, shift_weeks=0, scale=1, **changes)


class Load(MeterFile):
    """The household's electricity, without heat pump, PV and battery. Synthetic without a file."""

    table, quantity = "home.load", "load_w"

    kwh_year: float = Field(default=3600, ge=0, le=1e6)
    """The yearly use of a synthetic load."""

    def slips(self) -> Iterator[tuple[str, str]]:
        if 0 < (kwh := self.kwh_year) < _LEAST_KWH_YEAR:
            yield "kwh_year", f"{kwh:g} kWh is less than a fridge uses in a year; give a year's kWh"


class Draws(MeterFile):
    """A file of the heat that is drawn as hot water, in place of `draw_kwh_day`."""

    table, quantity = "home.tank.draws", "draw_w"
    needs_a_file = True


class Pv(MeterFile, PvArray):
    """A PV array. Its power follows from the weather, unless a file gives it."""

    table, quantity = "home.pv", "pv_w"

    performance: float = Field(default=0.95, gt=0, le=1.2)
    """What it really gives, as a share of what the other keys promise. No controller is told."""

    def slips(self) -> Iterator[tuple[str, str]]:
        if self.peak_w < _LEAST_PANEL_W:
            yield "peak_w", in_kilo(self.peak_w, "W", "is less than one panel gives")

    def placed_at(self, latitude: float | None, longitude: float | None) -> Self:
        """Return the array at the weather's place, as far as it names none of its own."""
        place = {"latitude": latitude, "longitude": longitude}
        unset = place.keys() - self.model_fields_set
        return self.model_copy(update={key: place[key] for key in unset if place[key] is not None})


class Use:
    """What one household, or an array of them, uses in each step: electricity or hot water.

    `homes` numbers the households. One number gives plain numbers, and an array gives arrays.
    """

    def __init__(
        self,
        generate: Callable[[int, int, Ints, Floats], Floats],
        amount: Any,
        file: MeterFile | None,
        span: Span,
        homes: int | Ints,
    ) -> None:
        self._generate, self._span, self._is_one = generate, span, np.ndim(homes) == 0
        self._homes = np.atleast_1d(homes)
        self._amounts = np.broadcast_to(np.asarray(amount, float), self._homes.shape)
        self._file = file.load(span) if file and file.file else None
        self._day: int | None = None
        self._day_w: Any = None

    @classmethod
    def of_load(cls, table: Load | None, span: Span, homes: int | Ints = 0) -> Self:
        """Return the household load."""
        return cls(habits.load_w, table.kwh_year if table else 0, table, span, homes)

    @classmethod
    def of_draws(cls, kwh_day: Any, draws: Draws | None, span: Span, homes: int | Ints = 0) -> Self:
        """Return the heat that is drawn from the tank."""
        return cls(habits.draw_w, kwh_day, draws, span, homes)

    def at(self, time_s: int, wall_s: int) -> Any:
        """Return the mean power of one step."""
        if self._file is not None:
            return _file_w(self._file, time_s)
        day, past_s = divmod(wall_s, DAY_S)
        if day != self._day:
            day_w = self._generate(self._span.seed, day, self._homes, self._amounts)
            self._day, self._day_w = day, day_w[0].tolist() if self._is_one else day_w.T.copy()
        return self._day_w[past_s // STEP_S]

    def over(self, start_s: int, steps: int) -> Floats:
        """Return the mean power of consecutive steps, a row a step."""
        times_s = step_times(start_s, steps)
        walls_s = wall_times(times_s, self._span.timezone)
        return np.array(list(map(self.at, times_s.tolist(), walls_s.tolist())))


class Sunshine:
    """What the PV of one home, or of an array of homes, can give before it is curtailed."""

    def __init__(self, tables: Pv | Sequence[Pv | None] | None, span: Span) -> None:
        self._is_one = not isinstance(tables, Sequence)
        each = tables if isinstance(tables, Sequence) else [tables]
        present = [pv for pv in each if pv]
        self._file = present[0].load(span) if present and present[0].file else None
        places = {plane: n for n, plane in enumerate(dict.fromkeys(pv.plane for pv in present))}
        self._planes = list(places)
        self._plane_of = np.array([places[pv.plane] if pv else 0 for pv in each])
        self._peak_w = np.array([pv.peak_w * pv.performance if pv else 0.0 for pv in each])

    def at(self, time_s: int, ghi_w_m2: float, outdoor_c: float) -> Any:
        """Return the mean power of one step."""
        if self._file is not None:
            return _file_w(self._file, time_s)
        if not self._planes:
            return 0.0
        on_planes_w_m2 = [plane.irradiance_w_m2(time_s, ghi_w_m2) for plane in self._planes]
        if self._is_one:
            return self._peak_w.item() * share_of_peak(on_planes_w_m2[0], outdoor_c)
        return self._peak_w * share_of_peak(np.array(on_planes_w_m2), outdoor_c)[self._plane_of]

    def over(self, start_s: int, ghi_w_m2: Floats, outdoor_c: Floats) -> Floats:
        """Return the mean power of consecutive steps, a row a step."""
        times_s = step_times(start_s, len(ghi_w_m2)).tolist()
        return np.array(list(map(self.at, times_s, ghi_w_m2.tolist(), outdoor_c.tolist())))


def _file_w(series: Loaded, time_s: int) -> float:
    ((name, values),) = series.values.items()
    if (row := (time_s - series.start_s) // STEP_S) < len(values):
        return values.item(row)
    return window(series, name, time_s, 1).item()
