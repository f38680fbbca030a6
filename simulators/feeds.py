"""The boxes of weather, forecasts and prices, and the feeds behind them."""

import math
from numbers import Real
from typing import Any, Self

import numpy as np
from pydantic import Field

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.arrays import as_lists
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.settings import Settings, parse
from heatlab.twin.core.time import OUTLOOK_STEPS, Span
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.feeds.prices import ObjectiveTable, PriceFeed, Prices
from heatlab.twin.feeds.series import made_up, window
from heatlab.twin.feeds.weather import Weather, coming_weather
from heatlab.twin.home.tariff import TariffTable


class Arriving:
    """Feeds that may come late or not at all. Without them, each box reads its own tables."""

    def __init__(self, feeds: Feeds, layout: Layout = ROOM) -> None:
        self._feeds, self._terms = feeds, layout.terms

    def has_late_news(self, now: Now) -> bool:
        """Tell whether prices have just come for which the last plan had estimates."""
        self._feeds.advance(now.time_s)
        return self._feeds.late_news

    def weather(self, now: Now) -> tuple[float, float]:
        """Return the outdoor temperature and the irradiance."""
        return self._feeds.weather_at(now.time_s)

    def coming_weather(self, now: Now) -> Signals | None:
        """Return nothing: these feeds make their own forecast."""
        return None

    def forecast(self, now: Now, truth: Signals) -> Signals:
        """Return the weather of the outlook."""
        return self._feeds.forecast(now.time_s)

    def prices_eur_mwh(self, now: Now) -> tuple[float, float]:
        """Return the price paid, and what the objective adds to it."""
        self._feeds.advance(now.time_s)
        return self._feeds.paid_eur_mwh, self._feeds.extra_eur_mwh

    def known_prices(self, now: Now) -> Signals:
        """Return the prices of the outlook."""
        return self._feeds.known_prices(now.time_s, bool(self._terms))

    def terms(self, now: Now) -> Signals:
        """Return what a home's export is paid, and the grid operator's cap."""
        if not self._terms:
            return {}
        dimmed_w = self._feeds.tariff.dimmed_w(np.array([now.wall_s])).item()
        dimmed_w = dimmed_w if dimmed_w < math.inf else math.nan
        terms = {"export_eur_mwh": self._feeds.export_eur_mwh, "dimmed_w": dimmed_w}
        return {name: terms[name] for name in self._terms}


class _Stored:
    """A feed that is all there from the start, so that a step only looks it up."""

    def has_late_news(self, now: Now) -> bool:
        return False


class _Steady(Settings):
    """Weather that never changes."""

    outdoor_c: float = Field(ge=-70, le=60)
    ghi_w_m2: float = Field(default=0, ge=0, le=2000)

    @classmethod
    def given_by(cls, weather: Any) -> Self | None:
        """Return it, if a `weather` parameter is a temperature or a dict of plain numbers."""
        keys = {"outdoor_c": float(weather)} if isinstance(weather, Real) else weather or {}
        return parse(cls, keys, table="weather") if keys.keys() & set(WEATHER) else None

    def load(self, span: Span) -> Loaded:
        values = {name: np.full(span.steps + OUTLOOK_STEPS, float(each)) for name, each in self}
        return made_up(span.start_s, values, "constant")


class _StoredWeather(_Stored):
    def __init__(self, span: Span, series: Loaded) -> None:
        self._series = series
        self._outdoor_c, self._ghi_w_m2 = (
            window(self._series, name, span.start_s, span.steps) for name in WEATHER
        )

    def weather(self, now: Now) -> tuple[float, float]:
        return self._outdoor_c.item(now.step), self._ghi_w_m2.item(now.step)

    def coming_weather(self, now: Now) -> Signals | None:
        return as_lists(coming_weather(self._series, now.time_s))


class _StoredForecast(_Stored):
    def __init__(self, span: Span, weather: Weather) -> None:
        self._weather, self._seed, self._archive = weather, span.seed, weather.load_archive(span)

    def forecast(self, now: Now, truth: Signals) -> Signals:
        if not truth and self._archive is None:
            raise KeyError("coming_weather")
        return as_lists(self._weather.forecast(truth, self._archive, self._seed, now.time_s))


class _StoredPrices(_Stored):
    def __init__(self, span: Span, feed: PriceFeed, layout: Layout) -> None:
        self._feed, self._terms = feed, feed.terms(layout.terms, span.start_s, span.steps)
        self._paid_eur_mwh = self._feed.paid_eur_mwh(span.start_s, span.steps)
        self._extra_eur_mwh = self._feed.extra_eur_mwh(span.start_s, span.steps)

    def prices_eur_mwh(self, now: Now) -> tuple[float, float]:
        return self._paid_eur_mwh.item(now.step), self._extra_eur_mwh.item(now.step)

    def known_prices(self, now: Now) -> Signals:
        return as_lists(self._feed.outlook(now.time_s, bool(self._terms)))

    def terms(self, now: Now) -> Signals:
        return {name: values.item(now.step) for name, values in self._terms.items()}


class _Weather(Entity):
    params = ("weather", "_feeds")

    def __init__(self, span: Span, weather: Any = None, _feeds: Arriving | None = None) -> None:
        table = _Steady.given_by(weather) or parse(Weather, weather or {}, table="weather")
        self._feed = _feeds or _StoredWeather(span, table.load(span))

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports(outputs=(*WEATHER, "coming_weather"))

    def step(self, now: Now, signals: Signals) -> Signals:
        outdoor_c, ghi_w_m2 = self._feed.weather(now)
        coming = self._feed.coming_weather(now) if now.replans else None
        return {"outdoor_c": outdoor_c, "ghi_w_m2": ghi_w_m2, "coming_weather": coming}


class WeatherSimulator(StepSimulator):
    """Gives the weather of each step and, for the forecast alone, that of the coming 36 hours.

    Parameters
    ----------
    weather : dict or float, optional
        The scenario's table of this name, or constants: `{"outdoor_c": 5, "ghi_w_m2": 0}`, or 5.

    Attributes
    ----------
    outdoor_c, ghi_w_m2 : float
        Output. The weather over the step, in °C and W/m².
    coming_weather : dict or None
        Output. At a replan, a list of each for the coming 36 hours.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.WeatherSimulator()
    >>> _ = box.init("Weather", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Weather", name="a")
    >>> _ = box.step(0, {}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["ghi_w_m2"], len(found["coming_weather"]["outdoor_c"])
    (0.0, 432)
    """

    model, entity = "Weather", _Weather


class _Forecast(Entity):
    params = ("weather", "_feeds")

    def __init__(self, span: Span, weather: Any = None, _feeds: Arriving | None = None) -> None:
        weather = {"forecast_error": "none"} if _Steady.given_by(weather) else weather
        self._feed = _feeds or _StoredForecast(span, parse(Weather, weather or {}, table="weather"))

    @staticmethod
    def ports(layout: Layout) -> Ports:
        # Even where it is empty, the input keeps this box from running a step ahead.
        return Ports(("coming_weather",), ("forecast",))

    def step(self, now: Now, signals: Signals) -> Signals:
        if not (self._feed.has_late_news(now) or now.replans):
            return {"forecast": None}
        truth = signals.get("coming_weather", {})  # an archive needs none
        return {"forecast": self._feed.forecast(now, truth)}


class ForecastSimulator(StepSimulator):
    """Issues a forecast for 36 hours at each replan.

    Parameters
    ----------
    weather : dict, optional
        The scenario's table of this name.

    Attributes
    ----------
    coming_weather : dict or None
        Input. The weather that will come.
    forecast : dict or None
        Output. At a replan, lists of `outdoor_c` in °C and `ghi_w_m2` in W/m².

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.ForecastSimulator()
    >>> _ = box.init("Forecast", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Forecast", name="a")
    >>> given = {"coming_weather": {"outdoor_c": [5.0] * 432, "ghi_w_m2": [0.0] * 432}}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> len(found["forecast"]["outdoor_c"])
    432
    """

    model, entity = "Forecast", _Forecast


class _Prices(Entity):
    params = ("prices", "tariff", "objective", "_feeds", "_layout")

    def __init__(
        self,
        span: Span,
        prices: Any = None,
        tariff: dict[str, Any] | None = None,
        objective: dict[str, Any] | None = None,
        _feeds: Arriving | None = None,
        _layout: Layout = ROOM,
    ) -> None:
        if isinstance(prices, Real):
            prices, tariff = None, {"fixed_eur_mwh": float(prices)} | (tariff or {})

        def stored() -> PriceFeed:
            table = parse(TariffTable, tariff or {}, table="tariff")
            try:
                table.check_for(is_home=bool(_layout.terms))
            except ValueError as error:
                raise InputError(f"{error}; for a home, use heatlab.wire") from None
            return PriceFeed.load(
                span,
                parse(Prices, prices or {}, table="prices"),
                table,
                parse(ObjectiveTable, objective or {}, table="objective").extra,
            )

        self._feed = _feeds or _StoredPrices(span, stored(), _layout)

    @staticmethod
    def ports(layout: Layout) -> Ports:
        return Ports(
            outputs=("price_eur_mwh", "extra_eur_mwh", "known_prices", "late_news", *layout.terms)
        )

    def step(self, now: Now, signals: Signals) -> Signals:
        late_news = self._feed.has_late_news(now)
        paid_eur_mwh, extra_eur_mwh = self._feed.prices_eur_mwh(now)
        return {
            "price_eur_mwh": paid_eur_mwh,
            "extra_eur_mwh": extra_eur_mwh,
            "known_prices": self._feed.known_prices(now) if now.replans or late_news else None,
            "late_news": late_news,
            **self._feed.terms(now),
        }


class PriceSimulator(StepSimulator):
    """Gives the price paid in each step and, at each replan, the prices as known then.

    Parameters
    ----------
    prices, tariff, objective : dict, optional
        The scenario's tables of these names. `prices` may be a constant, in EUR/MWh.

    Attributes
    ----------
    price_eur_mwh, extra_eur_mwh : float
        Output. The price paid, and what the objective adds to it, in EUR/MWh.
    known_prices : dict or None
        Output. At a replan, lists of both for 36 hours, and which prices are estimates.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.PriceSimulator()
    >>> _ = box.init("Prices", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Prices", name="a", tariff={"fixed_eur_mwh": 250})
    >>> _ = box.step(0, {}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["price_eur_mwh"]
    250.0
    """

    model, entity = "Prices", _Prices
