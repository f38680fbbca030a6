"""The weather feeder."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.arrays import as_lists
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather, coming_weather
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


class _Weather(Entity):
    params = ("weather",)
    outputs = (*WEATHER, "coming_weather")

    def __init__(self, span: Span, weather: dict[str, Any] | None = None) -> None:
        self._series = parse(Weather, weather or {}, table="weather").load(span)
        self._outdoor_c, self._ghi_w_m2 = (
            window(self._series, name, span.start_s, span.steps) for name in WEATHER
        )

    def step(self, now: Now, signals: Signals) -> Signals:
        coming = as_lists(coming_weather(self._series, now.time_s)) if now.replans else None
        return {
            "outdoor_c": self._outdoor_c.item(now.step),
            "ghi_w_m2": self._ghi_w_m2.item(now.step),
            "coming_weather": coming,
        }


class WeatherSimulator(StepSimulator):
    """Gives the weather of each step and, for the forecast alone, that of the coming 36 hours."""

    model, entity = "Weather", _Weather
