"""Prices: what is paid at each step, and what was known of them at each moment."""

from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any, Literal, Self

import numpy as np

from heatlab.twin.arrays import Bools, Floats, Ints
from heatlab.twin.clock import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    STEP_S,
    STEPS_PER_DAY,
    local_time,
    step_times,
    wall_times,
)
from heatlab.twin.data.loading import Loaded
from heatlab.twin.data.source import DataSource, PriceSource
from heatlab.twin.feeds.series import NamedPrices, is_named, load_series, made_up, window
from heatlab.twin.feeds.tariff import Tariff
from heatlab.twin.span import Span

PRICE = "price_eur_mwh"
Known = Literal["day-ahead", "always", "afterwards"]
_PUBLISHED_AT = time(13)
PROFILE_DAYS = 14  # a single day of imbalance prices is mostly noise
_SETTLEMENT_S = HOUR_S  # whatever a file's resolution, a price is over before it is known


class Prices(PriceSource):
    """Market prices. With neither file nor source they are synthetic."""

    known: Known = "day-ahead"
    """When a price is known: "day-ahead" (at 13:00 the day before), "always", or "afterwards".
    For imbalance prices, "day-ahead" becomes "afterwards"."""
    estimate: NamedPrices | None = None
    """Day-ahead prices, shown as the forecast of prices that are only known afterwards."""

    def known_if(self, is_imbalance: bool) -> Known:
        """Return when these prices are really known."""
        return "afterwards" if is_imbalance and self.known == "day-ahead" else self.known


@dataclass(frozen=True, eq=False)
class PriceFeed:
    """The prices of a run."""

    timezone: str
    known: Known
    tariff: Tariff
    market: Loaded
    estimate: Loaded | None
    extra: Loaded | None

    @classmethod
    def load(cls, span: Span, prices: Prices, tariff: Tariff, extra: DataSource | None) -> Self:
        """Read the series that the tables name."""

        def read(source: DataSource, table: str) -> Loaded:
            return load_series(source, [PRICE], span, table, days_before=PROFILE_DAYS)

        if tariff.fixed_eur_mwh is not None and not is_named(prices):
            market = made_up(span.start_s, {PRICE: np.zeros(span.steps)}, "fixed tariff")
        else:
            market = read(prices, "prices")
        if (known := prices.known_if(market.imbalance)) != prices.known:
            note = "imbalance prices are not published ahead, so controllers see an estimate"
            market = replace(market, notes=[*market.notes, note])
        return cls(
            span.timezone,
            known,
            tariff,
            market,
            read(prices.estimate, "prices.estimate") if prices.estimate else None,
            read(extra, "objective.extra") if extra else None,
        )

    def paid_eur_mwh(self, start_s: int, steps: int) -> Floats:
        """Return what is really paid in consecutive steps."""
        wall_s = wall_times(step_times(start_s, steps), self.timezone)
        return self.tariff.paid_eur_mwh(window(self.market, PRICE, start_s, steps), wall_s)

    def extra_eur_mwh(self, start_s: int, steps: int) -> Floats:
        """Return the extra cost that counts in the objective alone. It is known in advance."""
        return np.zeros(steps) if self.extra is None else window(self.extra, PRICE, start_s, steps)

    def known_at(self, now_s: int) -> tuple[Floats, Bools]:
        """Return the prices of the coming 36 hours as known now, and which are estimates."""
        wall_s = wall_times(step_times(now_s, OUTLOOK_STEPS), self.timezone)
        market, is_estimate = self._seen(self.market, self.known, now_s, wall_s)
        if self.estimate is not None:
            stand_in, _ = self._seen(self.estimate, "day-ahead", now_s, wall_s)
            market = np.where(is_estimate, stand_in, market)
        is_estimate &= self.tariff.fixed_eur_mwh is None
        return self.tariff.paid_eur_mwh(market, wall_s), is_estimate

    def outlook(self, now_s: int) -> dict[str, Any]:
        """Return the prices' fields of the outlook at a moment."""
        price_eur_mwh, is_estimate = self.known_at(now_s)
        return {
            "price_eur_mwh": price_eur_mwh,
            "price_is_estimate": is_estimate,
            "extra_eur_mwh": self.extra_eur_mwh(now_s, OUTLOOK_STEPS),
        }

    def _seen(self, series: Loaded, known: Known, now_s: int, wall_s: Ints) -> tuple[Floats, Bools]:
        until_s = known_until_s(known, now_s, self.timezone)
        published = series.values[PRICE][: max(until_s - series.start_s, 0) // STEP_S]
        coming = published[(now_s - series.start_s) // STEP_S :][:OUTLOOK_STEPS]

        days, bin_s = (PROFILE_DAYS, HOUR_S) if known == "afterwards" else (1, STEP_S)
        recent = published[-days * STEPS_PER_DAY :]
        first_s = series.start_s + (len(published) - len(recent)) * STEP_S
        recent_wall_s = wall_times(step_times(first_s, len(recent)), self.timezone)
        prices = _daily_profile(recent, recent_wall_s, bin_s)[wall_s % DAY_S // bin_s]
        prices[: len(coming)] = coming
        return prices, np.arange(OUTLOOK_STEPS) >= len(coming)


def known_until_s(known: Known, now_s: int, timezone: str) -> int:
    """Return the end of the prices that are published by now."""
    if known == "always":
        return now_s + OUTLOOK_STEPS * STEP_S
    if known == "afterwards":
        return now_s - now_s % _SETTLEMENT_S
    now = local_time(now_s, timezone)
    first_unknown = now.date() + timedelta(days=2 if now.time() >= _PUBLISHED_AT else 1)
    return int(datetime.combine(first_unknown, time(), now.tzinfo).timestamp())


def _daily_profile(prices: Floats, wall_s: Ints, bin_s: int) -> Floats:
    """Return the mean price at each time of day. One that was not seen follows its neighbours."""
    bins = DAY_S // bin_s
    if not len(prices):
        return np.zeros(bins)
    seen, at = np.unique(wall_s % DAY_S // bin_s, return_inverse=True)
    return np.interp(np.arange(bins), seen, np.bincount(at, prices) / np.bincount(at), period=bins)
