"""MABRL for a cluster: aggregate the homes, learn the cluster's power, and dispatch it by need.

The three steps are those of Vandael et al. (2013), and the learning in the second follows Ruelens
et al. (2014). Only aggregation and dispatch touch each home.
"""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from pydantic import Field

from heatlab.controllers.base import (
    Briefing,
    Coordinator,
    Observation,
    Outlook,
    Plan,
    Promise,
    Request,
    State,
)
from heatlab.controllers.fleet.cluster import HOURS_PER_DAY, ClusterLog, SupportModel
from heatlab.controllers.fleet.iteration import Hours, Values, imported_kw
from heatlab.controllers.fleet.meter import Expected, Meter, Pledge
from heatlab.controllers.fleet.needs import HomeNeeds, Order, RoomNeeds
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_HOUR
from heatlab.twin.home.tariff import FlexRequest

_WATCHES_H, _EXPLORES_H, _EXPLORING_TURN_H = 12, 60, 3
_MOST_ERROR_K = 0.4
_HORIZON_H, _FADES_H, _DIM_W_M2 = 26, 8.0, 50.0
_CLEAR_K, _TOP_CLEAR_K = 0.08, 0.4
_SETPOINT_STEP_K = 0.06
_RAISE_K, _MOST_RAISED_K, _RAISE_FADES_S, _COLD_SHARE = 0.01, 0.6, 2 * DAY_S, 0.02
_SPARE = 0.05  # of the limit, which the hourly order leaves to spikes and reheats
_TANK_AHEAD_H, _TANK_LIFT_K, _CHEAP_SHARE = 10, 55.0, 0.25
_TANK_SUNNY_K, _TANK_DEAR_K = 4.0, -2.5
# Of the cut that a plan allows: the neediest cannot wait, and a latched heater cannot stop.
_PROMISED_SHARE, _LATCHED_SHARE = 0.7, 0.5
_DOUBT = 0.1  # of the planned power, which a promise cuts as well
_GUARDS_FIRMNESS = 30.0  # no order takes homes past the edge that their guards keep
_NEXT_NEWS_S = 9 * HOUR_S  # at the latest
_NEWS = (
    *("time_s", "quarter", "outdoor_c", "ghi_w_m2", "price_eur_mwh", "extra_eur_mwh"),
    *("export_eur_mwh", "high_c", "limit_w"),
)


class FleetMabrlSettings(Settings):
    """Learn the power of all homes together by fitted Q-iteration, and dispatch it by need."""

    history_days: int = Field(default=21, ge=3, le=366)
    """The days that it learns from."""
    measured_tuples: bool = True
    """Whether measured tuples correct the virtual ones."""


class FleetMabrl(Coordinator):
    """Orders the cluster's power each hour, and keeps the feeder's limit from step to step."""

    def __init__(self, briefing: Briefing, settings: FleetMabrlSettings) -> None:
        super().__init__(briefing)
        assert briefing.fleet is not None
        self._settings, self._homes, self._home = settings, briefing.fleet.homes, briefing.home
        self.log = ClusterLog(settings.history_days)
        self._stores = "battery_w" in briefing.fleet.actions
        self._curtails = "export_limit_w" in briefing.fleet.actions
        self._time_s: int | None = None
        self._begin()

    def _begin(self) -> None:
        """Set up all that is of one run. What it has learned is in the log."""
        self._needs = (HomeNeeds if self._home else RoomNeeds)(self.briefing, self._homes)
        self._order = Order()
        self._news: dict[str, Any] = {}
        self._pledges: list[Pledge] = []
        self._plan: dict[str, Any] = {}
        self._planned_for: Hours | None = None
        self._meter, self._raised_k = Meter(), 0.0

    def act(self, observation: Observation) -> Request:
        time_s, room_c = observation.time_s, np.asarray(observation.measured_c)
        if self._time_s not in (None, time_s - STEP_S):
            self._begin()
        self._time_s, means = time_s, self._means(observation)
        self.log.add(time_s, observation.quarter // 4, float(room_c.mean()), means)
        power_w = float(np.sum(observation.power_w))
        feeder_w = float(np.nansum(observation.readings.get("grid_w", power_w)))
        self._meter.read(time_s, feeder_w)
        step = (time_s - self._news["time_s"][0]) // STEP_S if self._news else -1
        if not 0 <= step < len(self._news["time_s"]) - 2 * STEPS_PER_HOUR:
            return {} if self._home else False
        if time_s % HOUR_S == 0:
            self._order = self._decide(observation, float(room_c.mean()))
        band_c = self._news["edges_c"][:, step], self._news["high_c"].item(step)
        self._watch_comfort(room_c, self._news["low_c"].item(step))
        others_w = feeder_w - power_w
        headroom_w = self._meter.allowed_w().item(0) - others_w
        for pledge in self._pledges:
            pledge.used_w_s += power_w * STEP_S * (pledge.start_s < time_s <= pledge.end_s)
            if pledge.less_w and pledge.start_s <= time_s < pledge.end_s:
                headroom_w = min(headroom_w, pledge.left_w(time_s))
        request, heating_w = self._needs.request(observation, self._order, *band_c, headroom_w)
        self._meter.expect(Expected(others_w + heating_w, 0.0))
        if self._curtails and self._news["export_eur_mwh"][step] < 0:
            request["export_limit_w"] = 0.0
        return request

    def replan(self, outlook: Outlook) -> None:
        self._news = {name: getattr(outlook, name) for name in _NEWS}
        edges_c = self._needs.edges_c(outlook)
        self._news |= {"edges_c": edges_c, "low_c": edges_c[0]}
        self._meter.hear(outlook)
        asked = {(each.number, each.start_s, each.end_s): each for each in outlook.requests}
        self._pledges = [p for p in self._pledges if asked.pop((p.number, p.start_s, p.end_s), 0)]
        reach_s = self._plan["time_s"][-1] if self._plan else 0
        for request in asked.values():
            if request.end_s <= reach_s or request.start_s < outlook.time_s[0] + _NEXT_NEWS_S:
                self._pledges.append(self._answer(request))

    def promises(self) -> dict[int, Promise]:
        return {each.number: Promise(each.expected_w, each.less_w) for each in self._pledges}

    def plan(self) -> Plan | None:
        series = dict(self._plan)
        return Plan(series.pop("time_s"), series) if series else None

    def save_state(self) -> State:
        return {
            "cluster": self.log.save_state(),
            "needs": self._needs.save_state(),
            "order": list(asdict(self._order).values()),
            "news": self._news,
            "pledges": [asdict(pledge) for pledge in self._pledges],
            "planned_for": self._planned_for and asdict(self._planned_for),
            "plan": self._plan,
            "meter": self._meter.save_state(),
            "raised_k": self._raised_k,
            "time_s": self._time_s,
        }

    def load_state(self, state: State) -> None:
        self.log.load_state(state["cluster"])
        self._needs.load_state(state["needs"])
        self._order = Order(**dict(zip(asdict(Order()), state["order"], strict=True)))
        self._news, self._plan = state["news"], state["plan"]
        self._pledges = [Pledge(**each) for each in state["pledges"]]
        self._planned_for = state["planned_for"] and Hours(**state["planned_for"])
        self._meter.load_state(state["meter"])
        self._raised_k, self._time_s = state["raised_k"], state["time_s"]

    def _means(self, seen: Observation) -> dict[str, float]:
        """Return the mean home of the step that just ended, as `ClusterLog` takes it."""
        room_c, power_w, readings = np.asarray(seen.measured_c), seen.power_w, seen.readings
        to_tank = readings.get("tank_heat_w", 0.0) > 0
        heat_w = readings.get("heat_w", power_w)
        watts = {
            "heat_kw": heat_w,
            "zones_kw": power_w * (1 - to_tank),
            "tank_kw": power_w * to_tank,
            "load_kw": readings.get("load_w", 0.0) + readings.get("battery_w", 0.0),
            "pv_kw": readings.get("pv_w", 0.0),
            "supply_kw_c": heat_w * readings.get("supply_c", 0.0),
            "sun_kw_m2": seen.ghi_w_m2,
        }
        # A unit whose setpoint is far below the room is off, however far that is.
        setpoint_c = np.maximum(readings.get("applied_setpoint_c", room_c), room_c - 1)
        return {name: float(np.mean(value)) / 1e3 for name, value in watts.items()} | {
            "outdoor_c": seen.outdoor_c,
            "setpoint_c": float(setpoint_c.mean()),
            "spread_k": float(room_c.std()),
        }

    def _watch_comfort(self, room_c: Floats, low_c: float) -> None:
        """Aim higher while homes are below the band. In rooms the backup rule sees to that."""
        is_cold = self._home is not None and np.mean(room_c < low_c - _CLEAR_K) > _COLD_SHARE
        raised_k = self._raised_k * math.exp(-STEP_S / _RAISE_FADES_S) + is_cold * _RAISE_K / 4
        self._raised_k = min(raised_k, _MOST_RAISED_K)

    def _decide(self, seen: Observation, room_c: float) -> Order:
        log, time_s, self._plan, self._planned_for = self.log, seen.time_s, {}, None
        if len(log) < _WATCHES_H or not log.is_current(time_s):
            return Order()
        if self._home and self._home.steering == "sg-ready":  # it cannot be told a power
            return Order()
        hours = self._hours(seen)
        if len(log) < _EXPLORES_H:
            return self._explore(time_s, hours)
        model = SupportModel.fit(log)
        if not model.error_k < _MOST_ERROR_K or not log["heat_kw"][-HOURS_PER_DAY:].any():
            return Order()
        model, self._planned_for = model.unbiased(log), hours
        course = self._course(model, hours, room_c, self._pledged_kw(hours, time_s))
        power_kw = course["zones_kw"] + log.usual(log["tank_kw"], hours.hour)
        self._plan = {
            "time_s": time_s + HOUR_S * np.arange(len(power_kw)),
            "indoor_c": course["room_c"],
            "power_w": 1e3 * self._homes * power_kw,
            "grid_w": 1e3 * self._homes * (course["zones_kw"] + hours.others_kw),
        }
        order = Order(zones_w=1e3 * float(course["zones_kw"][0]))
        if self._home is None:
            return order
        setpoint_c = model.setpoint_c(log, room_c, course["heat_kw"][0])
        setpoint_c = min(max(setpoint_c, room_c - 1 - (order.zones_w == 0)), room_c + 1.5)
        if abs(setpoint_c - self._order.setpoint_c) < _SETPOINT_STEP_K:
            setpoint_c = self._order.setpoint_c
        tank_k = self._tank_k(hours, course["zones_kw"])
        return replace(order, setpoint_c=round(float(setpoint_c), 2), tank_k=tank_k)

    def _course(
        self,
        model: SupportModel,
        hours: Hours,
        room_c: float,
        cap_kw: Floats,
        firmness: float = 1.0,
    ) -> dict[str, Floats]:
        """Return the best course through these hours, from the start of the present one."""
        log = self.log
        hours = replace(hours, limit_kw=np.minimum(hours.limit_kw, hours.others_kw + cap_kw))
        most_kw = max(1.3 * log["heat_kw"].max(), 2.5 * log["heat_kw"].mean())
        values = Values(model, log, hours, most_kw, self._settings.measured_tuples, firmness)
        return values.course(room_c, model.stores_c(log)[-1])

    def _explore(self, time_s: int, hours: Hours) -> Order:
        """Take more and less by turns, since ordinary running shows little of what homes store."""
        turn = time_s // (_EXPLORING_TURN_H * HOUR_S)
        share = np.random.default_rng([self.briefing.seed, turn]).uniform(0.3, 1) * (-1) ** turn
        usual_w = 1e3 * self.log["zones_kw"][-HOURS_PER_DAY:].mean()
        return Order(
            zones_w=float(usual_w * (1 + 0.7 * share)),
            setpoint_c=round(float(hours.low_c[0] + 0.2 + 0.35 * share), 2),
        )

    def _hours(self, seen: Observation) -> Hours:
        log, news = self.log, self._news
        first = (seen.time_s - news["time_s"][0]) // STEP_S
        count = min((len(news["time_s"]) - first) // STEPS_PER_HOUR, _HORIZON_H)

        def hourly(name: str) -> Floats:
            return news[name][first:][: count * STEPS_PER_HOUR].reshape(count, STEPS_PER_HOUR)

        hour, sun_kw_m2 = hourly("quarter")[:, 0] // 4, hourly("ghi_w_m2").mean(axis=1) / 1e3
        # What the forecast misses now fades over some hours.
        fading = np.exp(-(np.arange(count) + 0.5) / _FADES_H)
        outdoor_c = hourly("outdoor_c").mean(axis=1)
        outdoor_c += fading * (seen.outdoor_c - news["outdoor_c"][first])
        seen_w_m2, told_w_m2 = (
            abs(seen.ghi_w_m2) + _DIM_W_M2,
            abs(news["ghi_w_m2"][first]) + _DIM_W_M2,
        )
        sun_kw_m2 *= (seen_w_m2 / told_w_m2) ** fading**2
        pv_kw = sun_kw_m2 * log.usual(log["pv_kw"], hour, log["sun_kw_m2"])
        price = (hourly("price_eur_mwh") + hourly("extra_eur_mwh")).mean(axis=1) / 1e3
        export = hourly("export_eur_mwh").mean(axis=1).clip(0) / 1e3 if self._home else price
        # The coolest homes are at the edge while the mean one is still above it.
        clear_k = np.quantile(log["spread_k"], 0.3) + _CLEAR_K + self._raised_k
        high_c = hourly("high_c").min(axis=1) - _TOP_CLEAR_K
        low_c = hourly("low_c").max(axis=1)
        low_c = np.maximum(low_c, np.append(low_c[1:], low_c[-1])) + clear_k
        return Hours(
            hour=hour,
            outdoor_c=outdoor_c,
            sun_kw_m2=sun_kw_m2,
            import_eur_kwh=price,
            export_eur_kwh=np.minimum(export, price),
            others_kw=log.usual(log["load_kw"] + log["tank_kw"], hour) - pv_kw,
            limit_kw=hourly("limit_w").min(axis=1) * (1 - _SPARE) / self._homes / 1e3,
            low_c=low_c,
            high_c=np.maximum(high_c, low_c),
        )

    def _tank_k(self, hours: Hours, zones_kw: Floats) -> float:
        """Return how far to move the tanks' setpoints: up in the cheapest of the coming hours."""
        meter_kw = hours.others_kw + zones_kw
        bought = imported_kw(meter_kw + 0.5) - imported_kw(meter_kw - 0.5)
        price = hours.export_eur_kwh + bought * (hours.import_eur_kwh - hours.export_eur_kwh)
        costs = (price * (_TANK_LIFT_K - hours.outdoor_c))[:_TANK_AHEAD_H]
        is_cheap = costs[0] <= costs.min() + _CHEAP_SHARE * (costs.mean() - costs.min())
        return _TANK_SUNNY_K * float(bought[0] < 0.5) if is_cheap else _TANK_DEAR_K

    def _pledged_kw(self, hours: Hours, time_s: int) -> Floats:
        """Return the zones' most power that keeps the promises, in hours from a moment on."""
        most_w = np.full(len(hours.hour), np.inf)
        for pledge in self._pledges:
            during = _shares(pledge, time_s, len(most_w)) * pledge.less_w > 0
            most_w[during] = most_w[during].clip(max=pledge.most_w)
        tank_kw = self.log.usual(self.log["tank_kw"], hours.hour)
        return (most_w / self._homes / 1e3 - tank_kw).clip(0)

    def _answer(self, request: FlexRequest) -> Pledge:
        """Promise a part of what a plan can cut that keeps the homes warm."""
        log, to_w = self.log, 1e3 * self._homes
        window = {"number": request.number, "start_s": request.start_s, "end_s": request.end_s}
        if (hours := self._planned_for) is None:  # without a plan it promises nothing
            first_s = self._news["time_s"][0]
            steps = (np.arange(request.start_s, request.end_s, STEP_S) - first_s) // STEP_S
            hour = self._news["quarter"].take(steps, mode="clip") // 4
            usual_kw = log["zones_kw"] + log["tank_kw"] + log["load_kw"] - log["pv_kw"]
            expected_w = to_w * float(log.usual(usual_kw, hour).mean())
            return Pledge(**window, expected_w=expected_w, less_w=0.0, most_w=0.0)
        time_s, room_c = int(self._plan["time_s"][0]), self._plan["indoor_c"][0]
        model, cap_kw = SupportModel.fit(log).unbiased(log), self._pledged_kw(hours, time_s)
        shares = _shares(request, time_s, len(cap_kw))
        usual = self._course(model, hours, room_c, cap_kw)
        least = self._course(model, hours, room_c, np.where(shares, 0, cap_kw), _GUARDS_FIRMNESS)
        zones_w, least_w, others_w, tank_w = (
            to_w * float(np.average(each_kw, weights=shares))
            for each_kw in (
                np.minimum(usual["zones_kw"], cap_kw),
                least["zones_kw"],
                hours.others_kw,
                log.usual(log["tank_kw"], hours.hour),
            )
        )
        cut_w, expected_w, power_w = zones_w - least_w, zones_w + others_w, zones_w + tank_w
        if self._stores:  # what a battery would have covered is no cut at the feeder
            cut_w = min(cut_w, expected_w)
        is_latched = self._home is None and self.briefing.rule.latch
        less_w = (_LATCHED_SHARE if is_latched else _PROMISED_SHARE) * max(cut_w, 0.0)
        less_w = min(less_w, request.less_w)
        most_w = (1 - _DOUBT) * power_w - less_w
        return Pledge(**window, expected_w=expected_w, less_w=less_w, most_w=most_w)


def _shares(window: FlexRequest | Pledge, time_s: int, hours: int) -> Floats:
    """Return how much of each hour from a moment on lies in a window."""
    edges_s = time_s + HOUR_S * np.arange(hours + 1)
    return np.diff(edges_s.clip(window.start_s, window.end_s)) / HOUR_S
