"""A plant with a scenario's extra simulators around it.

They are stepped where the plant is, so a run, an episode and a fork treat them alike. One without
actions begins its step before the controller answers, and one with actions after it.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from heatlab.simulators.extra.member import FromWorld, Member
from heatlab.simulators.extra.outlook import Persistence
from heatlab.simulators.extra.table import (
    EXPORT,
    FEEDS,
    FLOWS,
    MARKET,
    PRICE,
    Tables,
    coupled_layout,
    given_by,
)
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.layout import APPLIED, REQUESTED, Layout, Signals
from heatlab.twin.core.time import (
    OUTLOOK_STEPS,
    Span,
    is_replan_time,
    slot_of,
    step_times,
    wall_times,
)
from heatlab.twin.home.guard import Band
from heatlab.twin.home.tariff import Tariff, TariffTable
from heatlab.twin.plants.base import InstrumentedPlant, State
from heatlab.twin.plants.own import KEEPS_PAST, clock_and_weather

_KEY = "simulators"
_MONEY = {"cost_eur", "objective_eur"}


@dataclass(frozen=True, kw_only=True)
class Surroundings:
    """What a scenario's simulators need of the rest of it."""

    span: Span
    layout: Layout  # of the plant alone
    bands: Mapping[str, Band]  # by the prefix of each zone's signals
    tariff: TariffTable
    new_tariff: Callable[[State | None], Tariff]


class Coupled(InstrumentedPlant):
    """Passes weather and prices on, as the simulators have left them.

    At a replan, `measure` also gives `news`: the fields of the outlook that they have changed.
    """

    def __init__(
        self, plant: InstrumentedPlant, tables: Tables, around: Surroundings, state: State | None
    ) -> None:
        self._plant, self._tables, self._around = plant, tables, around
        self.layout = layout = coupled_layout(around.layout, tables)
        self._saved: State = (state or {}).get(_KEY, {})
        self._keeps_past = KEEPS_PAST.keys() <= (state or {}).keys()
        self._members: dict[str, Member | FromWorld] = {}
        self._closing = ExitStack()
        self._closing.callback(plant.close)
        given = given_by(tables)
        self._passed = ("outdoor_c", "ghi_w_m2", PRICE, "extra_eur_mwh", *layout.terms)
        self._actions = {n: each for table in tables.values() for n, each in table.actions.items()}
        added = [s for s in layout if s.name not in around.layout.names and s.role == "measurement"]
        self._unknown_at_start = {s.name: math.nan for s in added if not s.over_step}
        self._unknown_at_end = {s.name: math.nan for s in added if s.over_step}
        days = self._saved.get("days", {})
        self._days = {name: Persistence(days.get(name)) for name in FEEDS if name in given}
        self._read = {wire.signal for table in tables.values() for wire in table.inputs.values()}
        # Before the first step, nothing has flowed, run or cost anything.
        resting = (s.name for s in layout if s.kind == "switch" or s.unit in ("W", "EUR"))
        self._known: Signals = {n: 0.0 for n in resting if not n.startswith(REQUESTED)}
        self._known |= self._saved.get("known", {})
        self._tariff = around.new_tariff(self._saved.get("tariff")) if self._read & _MONEY else None
        self._now: Signals = {}

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        is_first = not self._now
        self.start()
        now = {name: signals[name] for name in self._passed if name in signals}
        now |= self._plant.measure(time_s, wall_s, signals) | self._unknown_at_start
        known, bands, slot = self._known, Signals(), slot_of(wall_s)
        for prefix, band in self._around.bands.items():
            bands |= {f"{prefix}low_c": band.low_c[slot], f"{prefix}high_c": band.high_c[slot]}
        known |= clock_and_weather(time_s, wall_s, 0, 0) | now | bands | {"fed": signals.get("fed")}
        fed: Signals = {}
        for member in self._members.values():
            if not member.table.actions:
                fed |= member.begin(time_s, known)
                known |= self._priced(fed, wall_s) | fed
        now |= self._priced(fed, wall_s) | fed
        now.pop(MARKET, None)
        for name in self._days.keys() & fed.keys():
            self._days[name].add(time_s, fed[name])
        timezone = self._around.span.timezone
        is_due = is_first or signals.get("late_news") or is_replan_time(time_s, timezone)
        self._now = now | bands
        return now | {"news": self._news(time_s, fed) if is_due else None}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        known, applied = self._known, self._applied(signals)
        asked = (name for name in signals if name.startswith((REQUESTED[:-1], APPLIED)))
        known |= {name: signals[name] for name in asked} | applied
        outputs, flows = dict(self._unknown_at_end), dict.fromkeys(FLOWS, 0.0)
        for member in self._members.values():
            if member.table.actions:
                member.begin(time_s, known)
            for name, value in member.finish(time_s).items():
                if name in flows:
                    flows[name] += value
                else:
                    outputs[name] = known[name] = value
        extra = {f"extra_{name}": power_w for name, power_w in flows.items()}
        outputs |= {name: power_w for name, power_w in flows.items() if name in outputs}
        outputs |= self._plant.step(time_s, wall_s, signals | extra) | applied
        if "meter_w" in outputs:
            outputs["meter_w"] = outputs["power_w"] + flows["load_w"] - flows["pv_w"]
        known |= outputs | {"applied": outputs.get("on", signals.get("applied"))}
        if self._tariff:
            whole = self._now | outputs | {"applied": known["applied"]}
            known |= self._tariff.step(whole, time_s)
        return outputs

    def state(self) -> State | None:
        if (state := self._plant.state()) is None or not self._now:
            return state and state | {_KEY: self._saved}
        members = {name: member.state() for name, member in self._members.items()}
        if None in members.values():
            return None
        known = {name: self._known.get(name) for name in self._read}
        own = {
            "members": members,
            "known": {name: float(value) for name, value in known.items() if value is not None},
            "days": {name: list(seen.day) for name, seen in self._days.items()},
            "tariff": self._tariff and self._tariff.state(),
        }
        return state | {_KEY: own}

    def close(self) -> None:
        self._closing.close()

    def start(self) -> None:
        """Start the simulators, unless they run already."""
        for name, table in () if self._members else self._tables.items():
            past = self._saved.get("members", {}).get(name), self._keeps_past
            span = self._around.span
            member = FromWorld(table) if table.world else Member(name, table, span, *past)
            self._members[name] = member
            self._closing.callback(member.close)

    def _applied(self, signals: Signals) -> Signals:
        applied = {}
        for name, action in self._actions.items():
            asked = signals.get(REQUESTED + name, math.nan)
            if math.isnan(asked):
                applied[APPLIED + name] = math.nan if action.default is None else action.default
            else:
                applied[APPLIED + name] = min(max(asked, action.least), action.most)
        return {name: float(value) for name, value in applied.items()}

    def _priced(self, fed: Signals, wall_s: int) -> Signals:
        """Return what the tariff makes of a simulator's market price."""
        if MARKET not in fed:
            return {}
        prices = self._on_the_bill(np.array([fed[MARKET]]), np.array([wall_s]))
        return {name: price.item() for name, price in prices.items()}

    def _on_the_bill(self, market_eur_mwh: Floats, wall_s: np.ndarray) -> dict[str, Floats]:
        tariff = self._around.tariff
        prices = {PRICE: tariff.paid_eur_mwh(market_eur_mwh, wall_s)}
        if EXPORT in self.layout.names:
            prices[EXPORT] = tariff.export_eur_mwh(market_eur_mwh, wall_s)
        return prices

    def _news(self, time_s: int, fed: Signals) -> Signals:
        news: Signals = {n: seen.outlook(time_s) for n, seen in self._days.items() if n in fed}
        for member in self._members.values():
            news |= member.forecasts(time_s)
        if MARKET in news:
            wall_s = wall_times(step_times(time_s, OUTLOOK_STEPS), self._around.span.timezone)
            news = self._on_the_bill(news.pop(MARKET), wall_s) | news
        if PRICE in news:
            news["price_is_estimate"] = np.arange(OUTLOOK_STEPS) > 0
            news[PRICE][0] = self._now[PRICE]
        return news
