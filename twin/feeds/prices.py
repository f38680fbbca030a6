"""Prices: what is paid at each step, and what was known of them at each moment."""

from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Any, Literal, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    STEP_S,
    STEPS_PER_DAY,
    Span,
    local_time,
    step_times,
    wall_times,
)
from heatlab.twin.core.toml import read_values
from heatlab.twin.data.inputs import Loaded, load, place_of
from heatlab.twin.data.screening import BY_CONTENT, IN_DOUBT, Market, market_of
from heatlab.twin.data.source import DataSource, PriceSource
from heatlab.twin.feeds.series import NamedPrices, is_named, load_series, made_up, window
from heatlab.twin.home.tariff import Objective, TariffTable
from heatlab.twin.records.folder import RunFolder

PRICE = "price_eur_mwh"
Known = Literal["day-ahead", "always", "afterwards"]
_PUBLISHED_AT = time(13)
PROFILE_DAYS = 14  # a single day of imbalance prices is mostly noise
_EVIDENCE_S = 90 * DAY_S  # around a run whose own prices do not tell their market
_SETTLEMENT_S = HOUR_S  # whatever a file's resolution, a price is over before it is known


class Prices(PriceSource):
    """Market prices. With neither file nor source they are synthetic."""

    known: Known | None = None
    """When a price is known: "day-ahead" (at 13:00 the day before), "always", or "afterwards".
    By default the data tells. For imbalance prices, "day-ahead" becomes "afterwards"."""
    estimate: NamedPrices | None = None
    """Day-ahead prices, shown as the forecast of prices that are only known afterwards."""

    def known_if(self, is_imbalance: bool) -> Known:
        """Return when these prices are really known."""
        known = self.known or "day-ahead"
        return "afterwards" if is_imbalance and known == "day-ahead" else known


@dataclass(frozen=True, eq=False)
class PriceFeed:
    """The prices of a run."""

    timezone: str
    known: Known
    tariff: TariffTable
    market: Loaded
    estimate: Loaded | None
    extra: Loaded | None

    @classmethod
    def load(
        cls, span: Span, prices: Prices, tariff: TariffTable, extra: DataSource | None
    ) -> Self:
        """Read the series that the tables name."""

        def read(source: DataSource, table: str) -> Loaded:
            return load_series(source, [PRICE], span, table, days_before=PROFILE_DAYS)

        if tariff.fixed_eur_mwh is None:
            market = _with_sure_market(read(prices, "prices"), prices, span)
        elif is_named(prices):
            market = read(prices, "prices")
        else:
            market = made_up(span.start_s, {PRICE: np.zeros(span.steps)}, "fixed tariff")
        if (known := prices.known_if(market.imbalance)) != prices.known_if(False):
            note = "imbalance prices are not published ahead, so controllers see an estimate"
            market = replace(market, notes=[*market.notes, note])
        estimate = None
        if prices.estimate:
            estimate = read(prices.estimate, "prices.estimate")
            if (
                not _was_known_ahead(prices.estimate)
                and with_market(estimate, prices.estimate).imbalance
            ):
                raise InputError(
                    f"{place_of(prices.estimate, 'prices.estimate')}: these are imbalance prices, "
                    "which nobody knows a day ahead; name day-ahead prices"
                )
        extra_costs = read(extra, "objective.extra") if extra else None
        return cls(span.timezone, known, tariff, market, estimate, extra_costs)

    def paid_eur_mwh(self, start_s: int, steps: int) -> Floats:
        """Return what is really paid in consecutive steps."""
        wall_s = wall_times(step_times(start_s, steps), self.timezone)
        return self.tariff.paid_eur_mwh(window(self.market, PRICE, start_s, steps), wall_s)

    def extra_eur_mwh(self, start_s: int, steps: int) -> Floats:
        """Return the extra cost that counts in the objective alone. It is known in advance."""
        return np.zeros(steps) if self.extra is None else window(self.extra, PRICE, start_s, steps)

    def export_eur_mwh(self, start_s: int, steps: int) -> Floats:
        """Return what a home's export is really paid in consecutive steps."""
        wall_s = wall_times(step_times(start_s, steps), self.timezone)
        return self.tariff.export_eur_mwh(window(self.market, PRICE, start_s, steps), wall_s)

    def dimmed_w(self, start_s: int, steps: int) -> Floats:
        """Return the grid operator's cap in consecutive steps, or inf. It is known in advance."""
        return self.tariff.dimmed_w(wall_times(step_times(start_s, steps), self.timezone))

    def terms(self, names: tuple[str, ...], start_s: int, steps: int) -> dict[str, Floats]:
        """Return a layout's `terms` in consecutive steps. As in the record, no cap is NaN."""
        found = {name: getattr(self, name)(start_s, steps) for name in names}
        return {name: np.where(np.isinf(each), np.nan, each) for name, each in found.items()}

    def known_at(self, now_s: int) -> tuple[Floats, Bools]:
        """Return the prices of the coming 36 hours as known now, and which are estimates."""
        outlook = self.outlook(now_s)
        return outlook["price_eur_mwh"], outlook["price_is_estimate"]

    def outlook(self, now_s: int, has_meter: bool = False) -> dict[str, Any]:
        """Return the prices' fields of the outlook at a moment."""
        wall_s = wall_times(step_times(now_s, OUTLOOK_STEPS), self.timezone)
        market, is_estimate = self._seen(self.market, self.known, now_s, wall_s)
        if self.estimate is not None:
            stand_in, _ = self._seen(self.estimate, "day-ahead", now_s, wall_s)
            market = np.where(is_estimate, stand_in, market)
        known = {
            "price_eur_mwh": self.tariff.paid_eur_mwh(market, wall_s),
            "price_is_estimate": is_estimate & (self.tariff.fixed_eur_mwh is None),
            "extra_eur_mwh": self.extra_eur_mwh(now_s, OUTLOOK_STEPS),
        }
        if has_meter:
            known["export_eur_mwh"] = self.tariff.export_eur_mwh(market, wall_s)
            known["dimmed_w"] = self.tariff.dimmed_w(wall_s)
        return known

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


def with_market(series: Loaded, source: DataSource) -> Loaded:
    """Mark prices as imbalance prices if their values leave no doubt of it."""
    return _marked(series) if _market(series, source) == "imbalance" else series


def _with_sure_market(series: Loaded, prices: Prices, span: Span) -> Loaded:
    """Do as `with_market`, but ask where the values leave doubt and the scenario is silent."""
    # A stored run goes on as it began, and only its maker knows what generated prices stand for.
    is_settled = prices.known is not None and (prices.synthetic or _was_known_ahead(prices))
    if is_settled or prices.known in ("always", "afterwards"):
        return series
    if (market := _market(series, prices)) == "unclear":
        margins = {"before_s": _EVIDENCE_S, "after_s": _EVIDENCE_S}
        wider = load(prices, [PRICE], span.start_s, span.end_s, table="prices", **margins)
        market = _market(wider, prices)
    if market == "unclear" and prices.known is None and not prices.synthetic:
        raise InputError(
            f"{place_of(prices, 'prices')}: {IN_DOUBT}, and the result depends on it; set "
            'prices.known = "day-ahead" if they are published the day before, or else "afterwards"'
        )
    return _marked(series) if market == "imbalance" else series


def _market(series: Loaded, source: DataSource) -> Market | None:
    """Judge a file's values, unless the file or its publisher says what they are."""
    if source.file is None or series.imbalance or series.credit:
        return None
    return market_of(series.start_s, series.values[PRICE])


def _marked(series: Loaded) -> Loaded:
    return replace(series, imbalance=True, notes=[*series.notes, BY_CONTENT])


def _was_known_ahead(source: DataSource) -> bool:
    """Tell whether the file is a run's own copy of prices that it took as day-ahead prices."""
    if source.file is None:
        return False
    run = RunFolder(source.file.parent.parent)
    if source.file.parent != run.inputs or not run.summary_path.is_file():
        return False
    if source.file.stem != "prices" or not run.scenario_path.is_file():
        return True
    stored = read_values(run.scenario_path).get("prices")
    return not isinstance(stored, dict) or stored.get("known", "day-ahead") == "day-ahead"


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


class ObjectiveTable(Objective):
    """What counts beside the bill."""

    extra: NamedPrices | None = None
    """A series of extra cost per unit of electricity, such as a price on CO2, read like prices."""

    def rates(self) -> Objective:
        """Return what a controller may be told: no way to the series but the outlook."""
        return Objective(**self.model_dump(exclude={"extra"}))
