"""The weather, and its forecasts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import OUTLOOK_STEPS
from heatlab.twin.data.loading import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.source import WeatherSource
from heatlab.twin.feeds.archive import Archive
from heatlab.twin.feeds.forecast_error import with_error
from heatlab.twin.feeds.series import NamedWeather, load_series, window
from heatlab.twin.span import Span

ErrorLevel = Literal["none", "low", "medium", "high"]


class Weather(WeatherSource):
    """Outdoor temperature and irradiance. With neither file nor source they are synthetic."""

    forecast_error: ErrorLevel = "medium"
    """How far forecasts are off, by BOPTEST's error model."""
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
        forecast = with_error(outdoor_c, ghi_w_m2, self.forecast_error, seed, now_s)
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
