"""What the logs of rooms and homes share: the options, their origin, and an even grid of times."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal

import numpy as np
from pydantic import Field

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import DataPath, Settings, parse
from heatlab.twin.core.time import DAY_S, HOUR_S, MOST_DAYS, STEP_S, Span
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.quantities import WEATHER, Dataset, Series
from heatlab.twin.data.reader import read
from heatlab.twin.data.source import Context, Hints, duration
from heatlab.twin.estimation.preparation import resolution_k
from heatlab.twin.plants.room import Room

LONGEST_STEP_S = 3 * HOUR_S
SERIES = frozenset({"weather", "prices"})


class Options(Settings):
    """What the user knows beyond the log. Each key is a flag of `heatlab calibrate`."""

    kind: Literal["room", "home"] | None = None
    heat_w: float | None = Field(default=None, gt=0, le=1e7)
    cop: float | None = Field(default=None, ge=0.1, le=20)
    mode: Literal["heating", "cooling"] | None = None
    weather: DataPath | None = None
    controller: str | None = None
    home: dict[str, Any] | None = None  # keys of a [home]

    @property
    def cooling(self) -> bool | None:
        return None if self.mode is None else self.mode == "cooling"

    def rated(self, room: Room) -> Room:
        """Return a room whose heater is as the user says."""
        return room.model_copy(update=self.model_dump(include={"heat_w", "cop"}, exclude_none=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Where a log is from, and what came with it."""

    origin: str
    sha256: str | None = None
    synthetic: bool = False  # the building is a model
    generated: frozenset[str] = frozenset()  # of "weather" and "prices"
    is_a_run: bool = False
    run: Scenario | None = None
    prices_eur_mwh: Floats | None = None
    is_imbalance: bool = False  # of a lab's prices
    credits: list[str] = field(default_factory=list)


def timezone_of(start_s: float, context: Context) -> str | None:
    """Return the zone of a scenario for this log, or None if it counts elapsed time."""
    if datetime.fromtimestamp(max(start_s, 0), UTC).year <= 1970:
        return None
    try:
        return parse(Span, {"timezone": context.hints.timezone}).timezone
    except InputError:
        return Span().timezone


def weather_of(options: Options, context: Context) -> Dataset | None:
    if options.weather is None:
        return None
    own = Context(Hints(timezone=context.hints.timezone))
    try:
        dataset = read(Document(read_file(options.weather), own), WEATHER[:1], WEATHER[1:])
        if dataset.typical_offset_s is not None:
            raise InputError("a typical year is not the weather that the building had")
    except InputError as error:
        advice = "; give such flags to heatlab inspect --csv, and use its file" * (
            "--" in str(error)
        )
        raise InputError(f"--weather: {options.weather}: {error}{advice}") from None
    for note in own.notes:
        context.note(f"{options.weather.name}: {note}")
    return dataset


def usual_step_s(series: Series) -> int:
    """Return the length of its rows, or 5 minutes if they keep no rhythm."""
    return round(np.median(series.until_s - series.time_s)) if series.regular else STEP_S


def check_readings(indoor: Series) -> None:
    """Refuse a temperature that is read too seldom."""
    if (step_s := usual_step_s(indoor)) > LONGEST_STEP_S:
        raise InputError(
            f"indoor_c has a reading every {duration(step_s)}; "
            f"a calibration needs one at least every {duration(LONGEST_STEP_S)}"
        )


def check_span(span_s: float) -> None:
    if span_s > MOST_DAYS * DAY_S:
        raise InputError(f"it spans {duration(span_s)}; a calibration takes {MOST_DAYS:,} at most")


def readings_at(series: Series, edges_s: Floats) -> Floats:
    """Return the reading nearest to each row's start, or NaN if none is within half a row."""
    times_s = edges_s[:-1]
    is_on_change = not series.regular and np.diff(series.values).all()
    if is_on_change and resolution_k(series.values):
        return series.at(times_s)  # a rounded value is true until it changes
    nearest = np.searchsorted((series.time_s[1:] + series.time_s[:-1]) / 2, times_s)
    late_s, half_s = series.time_s[nearest] - times_s, (edges_s[1] - edges_s[0]) / 2
    return np.where((-half_s <= late_s) & (late_s < half_s), series.values[nearest], np.nan)


def means_between(series: Series, edges_s: Floats) -> Floats:
    """Return the mean over each row, or NaN if values cover less than half of it."""
    knots_s = np.column_stack([series.time_s, series.until_s]).ravel() - edges_s[0]

    def integrals(values: Floats | float) -> Floats:
        totals = np.cumsum(values * (series.until_s - series.time_s))
        at_knots = np.column_stack([np.r_[0, totals[:-1]], totals]).ravel()
        return np.diff(np.interp(edges_s - edges_s[0], knots_s, at_knots))

    covered_s = integrals(1.0)
    covered_s[covered_s < np.diff(edges_s) / 2] = np.nan
    return (integrals(series.values) / covered_s).round(6)
