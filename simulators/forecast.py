"""The forecast feeder."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.arrays import as_lists
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


class _Forecast(Entity):
    params = ("weather",)
    inputs = ("coming_weather",)
    outputs = ("forecast",)

    def __init__(self, span: Span, weather: dict[str, Any] | None = None) -> None:
        self._weather = parse(Weather, weather or {}, table="weather")
        self._seed, self._archive = span.seed, self._weather.load_archive(span)

    def step(self, now: Now, signals: Signals) -> Signals:
        if not now.replans:
            return {"forecast": None}
        truth = signals.get("coming_weather", {})  # an archive needs none
        forecast = self._weather.forecast(truth, self._archive, self._seed, now.time_s)
        return {"forecast": as_lists(forecast)}


class ForecastSimulator(StepSimulator):
    """Issues a forecast for 36 hours at each replan."""

    model, entity = "Forecast", _Forecast
