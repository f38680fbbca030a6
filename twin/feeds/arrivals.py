"""Prices and forecasts that may come late or not at all. What is missing is estimated, and said.

A simulation has its series from the start, and only faults hold them back. A lab keeps fetching.
"""

import hashlib
import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Ints, as_lists
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    QUARTER_S,
    STEP_S,
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    Span,
    iso,
    step_times,
    wall_s,
)
from heatlab.twin.data.inputs import Loaded, load, place_of
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.data.source import Context, DataSource
from heatlab.twin.feeds.faults import Faults
from heatlab.twin.feeds.prices import (
    PRICE,
    PROFILE_DAYS,
    PriceFeed,
    Prices,
    known_until_s,
    with_market,
)
from heatlab.twin.feeds.series import is_named, made_up, window
from heatlab.twin.feeds.weather import Archive, Weather, coming_weather
from heatlab.twin.home.tariff import TariffTable

_AHEAD_S = OUTLOOK_STEPS * STEP_S + DAY_S  # enough for a whole outlook after a day without news
_OLDEST_DAYS = 3

_GRACE_S = HOUR_S  # an auction's result is often some minutes late
_MARKET_LEAD_S = 2 * HOUR_S  # Europe's market day ends before midnight in Lisbon, or in UTC
_MILD = {"outdoor_c": 10.0, "ghi_w_m2": 0.0}


class Supply:
    """A series that is all there."""

    def __init__(self, series: Loaded | None) -> None:
        self.series = series
        self.problem = ""  # why the last attempt brought nothing
        self.is_misnamed = False  # and whether the scenario is to blame for it

    def renew(self, now_s: int, is_short: bool, patience_s: float) -> None:
        """Look for newer values, if that is due. `is_short` says that some are missing."""

    def is_asking(self) -> bool:
        """Tell whether an answer is still awaited."""
        return False


class _Renewed(Supply):
    """A file or a service that is read again and again, beside the loop."""

    def __init__(
        self, source: DataSource, quantities: Sequence[str], table: str, days_before: int
    ) -> None:
        super().__init__(None)
        self._fetch: Callable[[int], Loaded] = lambda now_s: latest(
            source, quantities, table, now_s, days_before
        )
        self._source = hashlib.sha256(source.model_dump_json().encode()).hexdigest()
        self._retry_s = STEP_S if source.file else QUARTER_S
        self._asked_s = -math.inf
        self._thread: threading.Thread | None = None

    def renew(self, now_s: int, is_short: bool, patience_s: float) -> None:
        every_s = self._retry_s if is_short or self.problem else HOUR_S
        # By the clock's own hours, so that 13:00 finds the prices that have just come out.
        is_due = now_s // every_s != self._asked_s // every_s
        if is_due and not self.is_asking():
            self._asked_s = now_s
            self._thread = threading.Thread(target=self._ask, args=(now_s,), daemon=True)
            self._thread.start()
            self._thread.join(patience_s)

    def is_asking(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def save_state(self) -> dict[str, Any]:
        """Return the series that has come last, and which source it came from."""
        return {"source": self._source, "series": self.series and vars(self.series)}

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Take what `save_state` gave, if it is of this source."""
        if state.get("source") == self._source and state["series"]:
            self.series = Loaded(**state["series"])

    def _ask(self, now_s: int) -> None:
        try:
            self.series, self.problem, self.is_misnamed = self._fetch(now_s), "", False
        except HeatlabError as error:
            self.problem, self.is_misnamed = str(error), isinstance(error, InputError)
        except Exception as error:  # its text could hold a token
            self.problem = f"reading it failed with {type(error).__name__}"


def latest(
    source: DataSource, quantities: Sequence[str], table: str, now_s: int, days_before: int
) -> Loaded:
    """Return what a source has around now, as far as it reaches. It may end before now."""
    first_s, last_s = now_s - days_before * DAY_S, now_s + _AHEAD_S
    if source.file is None:
        return _from_service(source, quantities, table, first_s, last_s)
    failures = []
    for held_s in range(now_s, now_s - _OLDEST_DAYS * DAY_S - 1, -DAY_S):
        margins = {"before_s": days_before * DAY_S, "after_s": last_s - held_s}
        try:
            found = load(source, quantities, held_s, held_s + STEP_S, table=table, **margins)
            return with_market(found, source) if table == "prices" else found
        except InputError as error:
            failures.append(error)
    raise failures[0]


def _from_service(
    source: DataSource, quantities: Sequence[str], table: str, first_s: int, last_s: int
) -> Loaded:
    from heatlab.twin.data.services import download, fetch
    from heatlab.twin.data.services.client import Question, Session

    context = Context(source, table)
    with blamed_on(place_of(source, table)):
        if source.source == "open-meteo":
            question = Question(first_s, last_s, **source.place())
            dataset = fetch("open-meteo-forecast", question, Session(context))
        else:
            dataset = download(source, first_s, last_s, context)
    series = [dataset.series[name] for name in quantities]
    first_s = math.ceil(max(each.time_s[0] for each in series) / STEP_S) * STEP_S
    steps = max(int(min(each.until_s[-1] for each in series) - first_s) // STEP_S, 1)
    values = {name: dataset.series[name].step_means(first_s, steps) for name in quantities}
    found = made_up(first_s, values, str(source.source))
    gaps = [(gap.start_s, gap.end_s) for each in series for gap in each.gaps()]
    found = replace(found, gaps=gaps, notes=context.notes)
    # The day before is a better guess than the last value, for what may be a whole day.
    for step in np.flatnonzero(_is_filled(found, step_times(first_s, steps))):
        for each in values.values():
            each[step] = each[step - STEPS_PER_DAY if step >= STEPS_PER_DAY else step]
    return replace(found, credit=dataset.credit, imbalance=dataset.imbalance)


def _is_filled(series: Loaded | None, times_s: Ints) -> Bools:
    """Tell for each step whether its value is only a guess, as the source has a gap there."""
    found = np.zeros(len(times_s), bool)
    for gap_start_s, gap_end_s in series.gaps if series else ():
        found |= (times_s + STEP_S > gap_start_s) & (times_s < gap_end_s)
    return found


def end_s(series: Loaded) -> int:
    """Return the end of a series' last step."""
    return series.start_s + STEP_S * len(next(iter(series.values.values())))


def until(series: Loaded, last_s: int) -> Loaded:
    """Return a series without the steps from `last_s` on, but for its first."""
    steps = max((last_s - series.start_s) // STEP_S, 1)
    return replace(series, values={name: each[:steps] for name, each in series.values.items()})


@dataclass(eq=False)
class Feeds:
    """All that comes from outside the room. `advance` begins each step."""

    span: Span
    prices: Prices
    tariff: TariffTable
    weather: Weather
    supplies: dict[str, Supply]  # by the name of their table
    faults: Faults
    is_simulated: bool
    archive: Archive | None = None
    now_s: int | None = None
    late_news: bool = False  # prices have just come for which the last plan had estimates
    paid_eur_mwh: float = 0.0  # in this step; it may be an estimate
    extra_eur_mwh: float = 0.0
    market_eur_mwh: float = 0.0
    export_eur_mwh: float = 0.0
    _prices_are_late: bool = False
    _given: list[object] = field(default_factory=list)  # what `news` last gave

    @classmethod
    def simulated(
        cls,
        span: Span,
        prices: Prices,
        tariff: TariffTable,
        extra: DataSource | None,
        weather: Weather,
        faults: Faults,
    ) -> Self:
        """Return the inputs of a simulation, which only its faults hold back."""
        feed = PriceFeed.load(span, prices, tariff, extra)
        series = {
            "prices": feed.market,
            "weather": weather.load(span),
            "prices.estimate": feed.estimate,
            "objective.extra": feed.extra,
        }
        supplies = {table: Supply(each) for table, each in series.items() if each}
        archive = weather.load_archive(span)
        return cls(span, prices, tariff, weather, supplies, faults, True, archive)

    @classmethod
    def live(
        cls,
        span: Span,
        prices: Prices,
        tariff: TariffTable,
        extra: DataSource | None,
        weather: Weather,
    ) -> Self:
        """Return feeds that keep reading their files and services."""
        named = {"prices": prices, "prices.estimate": prices.estimate, "objective.extra": extra}
        supplies: dict[str, Supply] = {
            table: _Renewed(source, [PRICE], table, PROFILE_DAYS)
            for table, source in named.items()
            if source and is_named(source)
        }
        supplies["weather"] = _Renewed(weather, WEATHER, "weather", 1)
        return cls(span, prices, tariff, weather, supplies, Faults([], span.timezone), False)

    def check(self, now_s: int, patience_s: float, poll: Callable[[], None] = lambda: None) -> None:
        """Raise an InputError for a source that is named wrongly. One that is down may come up."""
        deadline_s = time.monotonic() + patience_s
        for supply in self.supplies.values():
            supply.renew(now_s, False, 0)
        while any(s.is_asking() for s in self.supplies.values()) and time.monotonic() < deadline_s:
            poll()
            time.sleep(0.02)
        if faults := [each.problem for each in self.supplies.values() if each.is_misnamed]:
            raise InputError("\n".join(faults))

    def news(self) -> dict[str, Any]:
        """Return all that has been fetched, for `load_state`; nothing if none of it is new."""
        renewed = {table: s for table, s in self.supplies.items() if isinstance(s, _Renewed)}
        before = self._given
        self._given = [(s.series.start_s, s.series.sha256) for s in renewed.values() if s.series]
        return {t: s.save_state() for t, s in renewed.items()} if self._given != before else {}

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Start from what was fetched before a restart."""
        for table, supply in self.supplies.items():
            if isinstance(supply, _Renewed):
                supply.load_state(state.get(table, {}))

    def advance(self, now_s: int, patience_s: float = 0) -> None:
        """Go to a step, and wait this long at most for each source that is asked in it."""
        if now_s == self.now_s:
            return
        if self.now_s is None and self.is_simulated and now_s > self.span.start_s:
            self._prices_are_late = self._lacks_prices(now_s - STEP_S, now_s - STEP_S)
        for table, supply in self.supplies.items():
            is_short = self._lacks_prices(now_s, now_s) if table == "prices" else False
            supply.renew(now_s, is_short, patience_s)
        was_late, self._prices_are_late = self._prices_are_late, self._lacks_prices(now_s, now_s)
        self.now_s, self.late_news = now_s, was_late and not self._prices_are_late
        feed = self._price_feed(now_s)
        market = window(feed.market, PRICE, now_s, 1)
        now_wall_s = np.array([wall_s(now_s, feed.timezone)])
        paid = self.tariff.paid_eur_mwh(market, now_wall_s)
        self.export_eur_mwh = self.tariff.export_eur_mwh(market, now_wall_s).item()
        self.market_eur_mwh, self.paid_eur_mwh = market.item(), paid.item()
        self.extra_eur_mwh = feed.extra_eur_mwh(now_s, 1).item()

    def price_is_estimate(self, now_s: int) -> bool:
        """Tell whether the price that is recorded for a step is a stand-in."""
        is_missing = not _covers(self.series("prices"), now_s) or self._are_filled(now_s, 1).item()
        return self.tariff.fixed_eur_mwh is None and is_missing

    def known_prices(self, now_s: int, has_meter: bool = False) -> dict[str, Any]:
        """Return the prices of the outlook."""
        known = self._arrived(now_s).outlook(now_s, has_meter)
        if self.tariff.fixed_eur_mwh is None:
            known["price_is_estimate"] |= not _covers(self.series("prices"), now_s)
            known["price_is_estimate"] |= self._are_filled(now_s, OUTLOOK_STEPS)
        return as_lists(known)

    def weather_at(self, now_s: int) -> tuple[float, float]:
        """Return the outdoor temperature and the irradiance."""
        outdoor_c, ghi_w_m2 = (window(self._weather(now_s), n, now_s, 1).item() for n in WEATHER)
        return outdoor_c, ghi_w_m2

    def weather_is_stand_in(self, now_s: int) -> bool:
        """Tell whether the source has nothing for this step."""
        return not _covers(self.series("weather"), now_s)

    def forecast(self, now_s: int) -> dict[str, Any]:
        """Return the weather of the outlook. Past the end of what is known, a day repeats."""
        series, is_missing = self._weather(now_s), "missing-forecast" in self.faults.at(now_s)
        coming = coming_weather(until(series, now_s) if is_missing else series, now_s)
        if self.is_simulated and not is_missing:
            coming = self.weather.forecast(coming, self.archive, self.span.seed, now_s)
        return as_lists(coming)

    def troubles(self, now_s: int) -> dict[str, str]:
        """Return what is wrong with prices and forecast, with an empty text where nothing is."""
        prices = forecast = ""
        if self._lacks_prices(now_s, now_s - _GRACE_S):
            known = self.series("prices") and end_s(self._arrived(now_s).market)
            what = f"The prices from {iso(known)} on are late" if known else "There are no prices"
            prices = f"{what}{self._cause('prices')}. Plans use estimates."
        elif self.tariff.fixed_eur_mwh is None and self._are_filled(now_s, 1).item():
            prices = "The source has a gap in its prices. Rows and plans use estimates."
        next_plan_s = now_s + STEPS_BETWEEN_REPLANS * STEP_S
        is_short = not self.is_simulated and not _covers(self.series("weather"), next_plan_s)
        if is_short or "missing-forecast" in self.faults.at(now_s):
            forecast = f"There is no forecast{self._cause('weather')}. Plans repeat the last day."
        return {"prices": prices, "forecast": forecast}

    def series(self, table: str) -> Loaded | None:
        """Return what has come so far of a table's data."""
        return self.supplies[table].series if table in self.supplies else None

    def _are_filled(self, now_s: int, steps: int) -> Bools:
        # A simulation says in its notes what it has filled in, and bills by that.
        series = None if self.is_simulated else self.series("prices")
        return _is_filled(series, step_times(now_s, steps))

    def _cause(self, table: str) -> str:
        return f" ({problem})" if (problem := self.supplies[table].problem) else ""

    def _weather(self, now_s: int) -> Loaded:
        return _begun(self.series("weather"), now_s) or _constant(now_s, _MILD)

    def _price_feed(self, now_s: int) -> PriceFeed:
        market, estimate, extra = (
            _begun(self.series(table), now_s)
            for table in ("prices", "prices.estimate", "objective.extra")
        )
        market = market or _constant(now_s, {PRICE: 0.0})
        known = self.prices.known_if(market.imbalance)
        return PriceFeed(self.span.timezone, known, self.tariff, market, estimate, extra)

    def _arrived(self, now_s: int) -> PriceFeed:
        feed, late_since_s = self._price_feed(now_s), self.faults.at(now_s).get("late-prices")
        if late_since_s is None:
            return feed
        last_s = known_until_s(feed.known, late_since_s - STEP_S, feed.timezone)
        return replace(feed, market=until(feed.market, last_s))

    def _lacks_prices(self, now_s: int, due_at_s: int) -> bool:
        """Tell whether prices are missing now that should have come out by `due_at_s`."""
        is_whole = self.is_simulated and "late-prices" not in self.faults.at(now_s)
        if is_whole or self.tariff.fixed_eur_mwh is not None:
            return False
        feed = self._arrived(now_s)
        due_s = known_until_s(feed.known, due_at_s, feed.timezone)
        if self.is_simulated:
            return end_s(feed.market) < min(due_s, end_s(self._price_feed(now_s).market))
        if _begun(self.series("prices"), now_s) is None:
            return True
        if feed.known == "afterwards":  # their publishers are up to a day behind
            return end_s(feed.market) < due_s - OUTLOOK_STEPS * STEP_S
        return end_s(feed.market) < min(due_s - _MARKET_LEAD_S, due_at_s + DAY_S)


def _begun(series: Loaded | None, now_s: int) -> Loaded | None:
    return series if series is not None and series.start_s <= now_s else None


def _covers(series: Loaded | None, time_s: int) -> bool:
    return series is not None and series.start_s <= time_s < end_s(series)


def _constant(now_s: int, values: dict[str, float]) -> Loaded:
    return made_up(now_s, {name: np.array([value]) for name, value in values.items()}, "stand-in")
