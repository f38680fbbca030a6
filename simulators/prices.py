"""The price feeder."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.arrays import as_lists
from heatlab.twin.feeds.extra import ObjectiveTable
from heatlab.twin.feeds.prices import PriceFeed, Prices
from heatlab.twin.feeds.tariff import Tariff
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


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
            parse(Tariff, tariff or {}, table="tariff"),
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
