"""The feeders of weather, forecasts and prices."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.core.arrays import as_lists
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.prices import ObjectiveTable, PriceFeed, Prices
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather, coming_weather
from heatlab.twin.home.tariff import TariffTable

# The weather feeder.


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


# The forecast feeder.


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


# The price feeder.


class _Prices(Entity):
    params = ("prices", "tariff", "objective")
    outputs = ("price_eur_mwh", "extra_eur_mwh", "known_prices")

    def __init__(
        self,
        span: Span,
        prices: dict[str, Any] | None = None,
        tariff: dict[str, Any] | None = None,
        objective: dict[str, Any] | None = None,
    ) -> None:
        self._feed = PriceFeed.load(
            span,
            parse(Prices, prices or {}, table="prices"),
            parse(TariffTable, tariff or {}, table="tariff"),
            parse(ObjectiveTable, objective or {}, table="objective").extra,
        )
        self._paid_eur_mwh = self._feed.paid_eur_mwh(span.start_s, span.steps)
        self._extra_eur_mwh = self._feed.extra_eur_mwh(span.start_s, span.steps)

    def step(self, now: Now, signals: Signals) -> Signals:
        return {
            "price_eur_mwh": self._paid_eur_mwh.item(now.step),
            "extra_eur_mwh": self._extra_eur_mwh.item(now.step),
            "known_prices": as_lists(self._feed.outlook(now.time_s)) if now.replans else None,
        }


class PriceSimulator(StepSimulator):
    """Gives the price paid in each step and, at each replan, the prices as known then."""

    model, entity = "Prices", _Prices
