"""The weather and its forecasts: real ones from an archive, or the truth with an error."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from pydantic import Field

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    STEP_S,
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    Span,
    is_replan_time,
    iso,
    step_times,
)
from heatlab.twin.data.forecasts import Forecasts, load_forecasts
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.source import DataSource, WeatherSource
from heatlab.twin.feeds.forecast_error import ErrorLevel, with_error
from heatlab.twin.feeds.series import NamedWeather, load_series, window

_OLDEST_ISSUE_S = 10 * DAY_S


@dataclass(frozen=True, eq=False)
class Archive:
    """At each moment, each coming step has the newest forecast that was issued by then."""

    forecasts: Forecasts

    @classmethod
    def load(cls, source: DataSource, span: Span) -> Self:
        """Read the forecasts, and check that every replan of the run has one."""
        archive = cls(load_forecasts(source, span.start_s, span.end_s, table="weather.archive"))
        for time_s in span.times_s().tolist():
            if time_s == span.start_s or is_replan_time(time_s, span.timezone):
                archive.known_at(time_s)
        return archive

    def known_at(self, now_s: int) -> tuple[Floats, Floats]:
        """Return outdoor temperature and irradiance for 36 hours, as forecast by now."""
        rows = self._newest_rows(now_s)
        covered = int(np.argmax(np.append(rows, -1) < 0))
        if covered < STEPS_BETWEEN_REPLANS:
            raise InputError(
                f"weather.archive: no forecast issued by {iso(now_s)} "
                f"covers {iso(now_s + covered * STEP_S)}"
            )
        for step in range(covered, OUTLOOK_STEPS):  # past its end, a forecast repeats its day
            rows[step] = rows[step - STEPS_PER_DAY if step >= STEPS_PER_DAY else step - 1]
        return self.forecasts.outdoor_c[rows], self.forecasts.ghi_w_m2[rows]

    def _newest_rows(self, now_s: int) -> Ints:
        """Return the row that forecasts each coming step, or -1."""
        issued_s, wanted_s = self.forecasts.issued_s, step_times(now_s, OUTLOOK_STEPS)
        oldest, end = np.searchsorted(issued_s, [now_s - _OLDEST_ISSUE_S, now_s], side="right")
        rows = np.full(OUTLOOK_STEPS, -1)
        while end > oldest and rows.min() < 0:
            first = np.searchsorted(issued_s, issued_s[end - 1])
            times_s = self.forecasts.time_s[first:end]
            holds_s = np.diff(times_s)[-1] if len(times_s) > 1 else HOUR_S
            at = np.searchsorted(times_s, wanted_s, side="right") - 1
            fills = (rows < 0) & (at >= 0) & (wanted_s < times_s[-1] + holds_s)
            rows[fills], end = first + at[fills], first
        return rows


class Weather(WeatherSource):
    """Outdoor temperature and irradiance. With neither file nor source they are synthetic."""

    forecast_error: ErrorLevel = "medium"
    """How far forecasts are off, by BOPTEST's error model."""
    forecast_correlation: float = Field(default=0.9, ge=0, le=1)
    """How alike successive forecasts err for the same hour. At 0 each draws its error anew."""
    archive: NamedWeather | None = None
    """Real forecasts with their issue times, replayed in place of the error model."""
    offset_k: float = Field(default=0, ge=-30, le=30)
    """Added to the outdoor temperature and its forecasts: -3 makes the weather 3 K colder."""

    def load(self, span: Span) -> Loaded:
        """Return the weather of each step."""
        # The day before is what repeats if the data ends within a day of the start.
        return _warmer(load_series(self, WEATHER, span, "weather", days_before=1), self.offset_k)

    def load_archive(self, span: Span) -> Archive | None:
        """Return the real forecasts, if the table names any."""
        return Archive.load(self.archive, span) if self.archive else None

    def forecast(
        self, truth: Mapping[str, Any], archive: Archive | None, seed: int, now_s: int
    ) -> dict[str, Floats]:
        """Return what is forecast now. `truth` is what `coming_weather` gives."""
        if archive is not None:
            outdoor_c, ghi_w_m2 = archive.known_at(now_s)
            return {"outdoor_c": outdoor_c + self.offset_k, "ghi_w_m2": ghi_w_m2}
        outdoor_c, ghi_w_m2 = (np.array(truth[name]) for name in WEATHER)
        errs = self.forecast_error, self.forecast_correlation
        forecast = with_error(outdoor_c, ghi_w_m2, *errs, seed, now_s)
        return dict(zip(WEATHER, forecast, strict=True))

    def unshifted(self, weather: Loaded) -> Loaded:
        """Return what `load` gave, without the offset."""
        return _warmer(weather, -self.offset_k)


def coming_weather(weather: Loaded, now_s: int) -> dict[str, Floats]:
    """Return the true weather of an outlook's steps."""
    return {name: window(weather, name, now_s, OUTLOOK_STEPS) for name in WEATHER}


def _warmer(weather: Loaded, offset_k: float) -> Loaded:
    outdoor_c = weather.values["outdoor_c"] + offset_k
    return replace(weather, values=weather.values | {"outdoor_c": outdoor_c})
