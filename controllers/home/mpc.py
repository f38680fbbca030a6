"""Model predictive control of a home: it identifies, forecasts, plans and steers."""

import math
from copy import deepcopy
from dataclasses import asdict, replace

import numpy as np
from pydantic import Field

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, Plan, State
from heatlab.controllers.home.account import Account
from heatlab.controllers.home.building import AIR
from heatlab.controllers.home.dispatch import Actions, Demand, Dispatch, Moment, Progress
from heatlab.controllers.home.forecasts import Forecast, Forecaster
from heatlab.controllers.home.history import History, known
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.programme import Programme, draft
from heatlab.controllers.home.schedule import (
    TANK_RATE,
    Correction,
    PowerShare,
    Schedule,
    Start,
    Zones,
)
from heatlab.controllers.home.steering import Memory, Steering
from heatlab.controllers.home.support import Bends
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.home.guard_stages import RUNS_LOW_K
from heatlab.twin.home.tank import TAP_C
from heatlab.twin.home.tariff import Peak

_FILTER_DAYS = 3
_FIRST_FITS, _FIRST_LIVELY_FITS = 3, 7  # a room that jumps is easily taken for a heavy one
_WATCHED_DAYS, _MONTH_DAYS, _USUAL_C = 2, 30, 20.0
_UNSURE_K = 0.2  # with a larger error, a model holds the band's edge worse than the unit does
# A room that its thermostat holds still fits an endless store as well as the true one. So a fit is
# not believed if its store is many times that of an earlier fit. That bound grows with each fit.
_MOST_STORE_H, _STORE_SWING, _STORE_GROWTH = 800.0, 10.0, 1.03
_SMOOTH_SHARE, _LEAST_DOUBT = 0.1, 0.5
_ZONES_ACTION = {"setpoint": "setpoint_c", "power": "heat_pump_w", "sg-ready": "sg_ready"}
_TANK_ACTION = {"setpoint": "tank_setpoint_c", "power": "to_tank", "sg-ready": "sg_ready"}
_DEFENDED_SHARE = 0.5  # of the heat pump's part of a peak, which steering takes away
# A cut costs little, so a lower peak is defended than is planned for.
_PLANNED_TIMES, _DEFENDED_TIMES = 1.5, 5.0
_SURPRISE_K, _DOUBT_S = 0.8, 3 * HOUR_S
_COLD_WITHIN_K, _RAISE_PER_QUARTER, _RAISE_FADES_S, _MOST_RAISED_K = 0.05, 0.15, 3 * DAY_S, 0.6


class HomeMpcSettings(Settings):
    """Identify a home from its measurements, and plan all of its devices together."""

    history_days: int = Field(default=21, ge=3, le=366)
    """The days of measurements that are kept. The time of the daily fit grows with it."""
    replan_minutes: int = Field(default=60, ge=15, le=120, multiple_of=15)
    """The longest time between two plans."""


class HomeMpc(Controller):
    """Steers a home by a plan, and leaves to the unit each device that it cannot steer for gain.

    A learner builds on it through `learn`, `correction`, `bends` and `History.felt`. A fleet's
    coordinator calls the parts of `act` in turn, to have its say between them.
    """

    weighs_gain = True
    """Whether the zones are steered only while that pays. Else it is whenever the model fits."""

    def __init__(self, briefing: Briefing, settings: HomeMpcSettings) -> None:
        super().__init__(briefing)
        assert briefing.home is not None
        self.home, self._every_s = briefing.home, 60 * settings.replan_minutes
        self.history = History(self.home, settings.history_days)
        self.forecaster = Forecaster(self.home)
        self.model: Model | None = None
        self._unknown = Model.unknown(self.home.heat_pump)
        self.schedule: Schedule | None = None
        self.account = Account()
        self.is_needed = (
            False  # by a fleet's feeder: it then steers even if its own bill gains nothing
        )
        self.bends: Bends | None = None  # a learner's
        self._dispatch = Dispatch(self.home, self.history)
        self._steering = Steering(self.home, self.history)
        self._peak = Peak(briefing.timezone, self.home.peak_floor_w)
        self._fits = self._steps_since_fit = self._doubted_until_s = 0
        self._raised_k, self._believed_store_h = 0.0, _MOST_STORE_H

    @property
    def power_share(self) -> PowerShare | None:
        """How a learner has found the COP to differ from the model's."""
        return self.bends.power_share if self.bends else None

    def act(self, observation: Observation) -> Actions:
        if self.observe(observation):
            self.take(self.programme())
        now = self.moment()
        return self.follow(now, self.demand(now)) if now else self.step_back()

    def observe(self, observation: Observation) -> bool:
        """Take in a step's readings, and tell whether a new plan is due."""
        time_s, history = observation.time_s, self.history
        zones_c = self.forecaster.zones_c(time_s)
        if time_s != history.time_s + STEP_S:
            self._restart(time_s)
        history.add(observation, self._notes(observation))
        self._meter()
        self._steps_since_fit += 1
        if time_s % HOUR_S == 0 and self._steps_since_fit >= self._steps_between_fits():
            self.learn()
            if self.model and self.weighs_gain:
                self.account.review(history, self.model, self.power_share)
        if time_s % QUARTER_S or not zones_c:
            return False
        if not math.isnan(room_c := self.room_c()):
            self._watch(room_c, zones_c)
        return time_s % self._every_s == 0 or self._is_overtaken()

    def room_c(self) -> float:
        """Return the first zone's smoothed reading, or NaN while it or the weather is unknown."""
        latest, last_c = self.history.latest, self.history["measured_c"][-4:].tolist()
        if math.isnan(latest["measured_c"] + latest["outdoor_c"]):
            return math.nan
        return known(sum(last_c) / len(last_c), last_c[-1])

    def moment(self) -> Moment | None:
        """Return what this step is steered by, or None without a plan that holds."""
        schedule, time_s, room_c = self.schedule, self.history.time_s, self.room_c()
        if schedule is None or time_s > schedule.time_s[0] + 2 * self._every_s:
            return None
        if not (zones_c := self.forecaster.zones_c(time_s)) or not self.history.is_valid:
            return None
        if math.isnan(room_c) and (schedule.holds_band or schedule.raise_k.any()):
            return None
        model = self.model or self._unknown
        k = int(schedule.index(time_s))
        headroom_w = self._headroom_w(min(1.15 * float(schedule.grid_w[k]), schedule.peak_w))
        return Moment(model, schedule, k, room_c, headroom_w, zones_c)

    def replan(self, outlook: Outlook) -> None:
        self.forecaster.hear(outlook)
        if self.history.time_s == outlook.time_s[0] and self.history.time_s % QUARTER_S == 0:
            self.take(self.programme())

    def learn(self) -> None:
        """Fit the model and the habits anew. It is called once a day, and more often at first."""
        # Every kind of emitter is tried at first, and then once a week.
        rethink = self._fits < 2 or self._fits % 7 == 5
        model = Model.fit(self.history, self.home.heat_pump, self.model, rethink)
        self.model, self._steps_since_fit = model, 0
        self._fits += model is not None
        self._believed_store_h = min(_STORE_GROWTH * self._believed_store_h, _MOST_STORE_H)
        mean_w = np.nan_to_num(self.history["heat_w"]).mean()
        if model and self._fits > _FIRST_FITS and mean_w > 0.1 * self.home.heat_pump.heat_w:
            most_h = _STORE_SWING * model.building.store_h
            self._believed_store_h = min(self._believed_store_h, most_h)
        self.forecaster.learn(self.history)

    def correction(self, model: Model, forecast: Forecast) -> Correction:
        """Return what to add to the model in the coming plan."""
        return Correction(power_share=self.power_share)

    def plan(self) -> Plan | None:
        if (schedule := self.schedule) is None:
            return None
        latest, tank = self.history.latest, self.home.tank
        names = "heat_w", "tank_heat_w", "load_w", "pv_w", "battery_w"
        series = {name: getattr(schedule, name) for name in names}
        tank_share = schedule.tank_power_w / (TANK_RATE * self.home.heat_pump.heat_w)
        series["power_w"] = (
            schedule.power_share * schedule.heat_w + tank_share * schedule.tank_heat_w
        )
        series["grid_w"] = series["power_w"] + schedule.load_w + schedule.battery_w - schedule.pv_w
        series["indoor_c"] = np.append(latest["measured_c"], schedule.indoor_c[:-1])
        if tank and self.history.tank:
            series["tank_mean_c"] = np.append(self.history.tank.mean_c, schedule.tank_c[:-1])
        if self.home.battery:
            charge_kwh = latest.get("battery_kwh", math.nan)
            series["battery_kwh"] = np.append(charge_kwh, schedule.battery_kwh[:-1])
        return Plan(schedule.time_s, series)

    def save_state(self) -> State:
        return {
            "home_history": self.history.save_state(),
            "forecaster": self.forecaster.save_state(),
            "model": self.model and self.model.save_state(),
            "bends": self.bends and asdict(self.bends),
            "schedule": self.schedule and self.schedule.save_state(),
            "dispatch": asdict(self._dispatch.progress),
            "steering": asdict(self._steering.memory),
            "peak": self._peak.state(),
            "counts": [self._fits, self._steps_since_fit, self._doubted_until_s],
            "account": asdict(self.account),
            "raised_k": self._raised_k,
            "believed_store_h": self._believed_store_h,
            "home": self.home.model_dump_json(),
        }

    def load_state(self, state: State) -> None:
        self.history.load_state(state["home_history"])
        self.forecaster.load_state(state["forecaster"])
        self.model = state["model"] and Model.from_state(state["model"])
        self.bends = state["bends"] and Bends(**state["bends"])
        self.schedule = state["schedule"] and Schedule.from_state(state["schedule"])
        self._dispatch.progress = Progress(**state["dispatch"])
        self._steering.memory = Memory(**deepcopy(state["steering"]))
        self._peak = Peak(self.briefing.timezone, self.home.peak_floor_w, **state["peak"])
        self._fits, self._steps_since_fit, self._doubted_until_s = state["counts"]
        self._raised_k, self.account = state["raised_k"], Account(**state["account"])
        self._believed_store_h = state["believed_store_h"]
        if state["home"] != self.home.model_dump_json():  # what it has learned may still serve
            self.schedule, self._steering.memory, self.account = None, Memory(), Account()
            self._steps_since_fit = STEPS_PER_DAY

    def step_back(self) -> Actions:
        """Leave all to the unit in this step."""
        self._steering.release()
        self._dispatch.progress = Progress()
        return {}

    def demand(self, now: Moment) -> Demand | None:
        """Return what the compressor should do, or None where the unit knows best. Ask once."""
        return None if self._falls_short(now.schedule) else self._dispatch.demand(now)

    def follow(self, now: Moment, demand: Demand | None) -> Actions:
        """Return the actions that carry out a demand."""
        dispatch, ranges = self._dispatch, self.home.actions
        if demand is None:
            self._steering.release()
            actions = dispatch.electric(now, known(self.history.latest["power_w"], 0.0))
        elif not now.schedule.holds_band:
            actions = self._steering.beside_unit(now, demand)
            actions |= dispatch.electric(now, known(self.history.latest["power_w"], 0.0))
        else:
            actions = self._steering.actions(now, demand, dispatch.progress.owed_wh)
            actions |= dispatch.electric(now, demand.power_w)
        return {
            name: float(min(max(value, ranges[name][0]), ranges[name][1]))
            for name, value in actions.items()
            if name in ranges and math.isfinite(value)
        }

    def _restart(self, time_s: int) -> None:
        """Forget what holds only for the moment, after a gap or at another date."""
        self.schedule, self._doubted_until_s = None, 0
        if time_s <= self.history.time_s:
            self._peak = Peak(self.briefing.timezone, self.home.peak_floor_w)
            self._dispatch.progress, self._steering.memory = Progress(), Memory()

    def _notes(self, seen: Observation) -> dict[str, float]:
        """Return what the history notes of a step, beside its readings."""
        time_s, told = seen.time_s, dict(self.forecaster.told(seen.time_s))
        shown = known(seen.readings.get(f"applied_{_ZONES_ACTION[self.home.steering]}"), math.nan)
        told["steered"] = float(self._steering.was_heeded(shown, told.get("own_c", math.nan)))
        if (schedule := self.schedule) and not math.isnan(schedule.battery_kwh[0]):
            eur_mwh = float(schedule.marginal_eur_mwh[schedule.index(time_s)])
            told |= {"price_eur_mwh": eur_mwh, "export_eur_mwh": eur_mwh}
        return told

    def _steps_between_fits(self) -> int:
        is_settled = self._fits > 2 and self.model is not None and self.model.fits
        return STEPS_PER_DAY if is_settled or self._fits > 6 else STEPS_PER_DAY // 2

    def _meter(self) -> None:
        latest = self.history.latest
        own_w = latest["power_w"] + known(latest["load_w"], 0.0) - known(latest["pv_w"], 0.0)
        self._peak.add(self.history.time_s - STEP_S, known(latest.get("grid_w"), known(own_w, 0.0)))
        self._peak.move_to(self.history.time_s)

    def _free_peak_w(self, times: float) -> float:
        """Return the month's peak, or one that the load will reach so many times in its rest."""
        habits, battery = self.forecaster.habits, self.home.battery
        left_days = (self._peak.month_end_s - self.history.time_s) / DAY_S
        likely_w = habits.likely_peak_w(left_days, times) if habits else 0.0
        covered_w = min(battery.power_w, 1e3 * battery.capacity_kwh) / 2 if battery else 0.0
        return max(self._peak.billed_w, likely_w - covered_w)

    def _headroom_w(self, planned_w: float) -> float:
        """Return the import to allow for the rest of this quarter-hour: at least as planned."""
        if not self.home.peak_eur_kw_month:
            return math.inf
        time_s, peak = self.history.time_s, self._peak
        extra_w = max(self._free_peak_w(_DEFENDED_TIMES), planned_w) - peak.billed_w
        return peak.headroom_w(time_s) + extra_w * QUARTER_S / (peak.quarter_end_s - time_s)

    def _watch(self, room_c: float, zones_c: list[list[float]]) -> None:
        """Widen the margin while a zone is at its edge, and doubt a model that is far off."""
        history, schedule, model = self.history, self.schedule, self.model
        self._raised_k *= math.exp(-QUARTER_S / _RAISE_FADES_S)
        if schedule is None or model is None or not schedule.holds_band:
            return
        spare_k = room_c - zones_c[0][0]
        for prefix, (low_c, _) in zip(self.home.prefixes[1:], zones_c[1:], strict=False):
            measured_c = known(history.latest.get(f"{prefix}measured_c"), math.inf)
            spare_k = min(spare_k, measured_c - low_c - _COLD_WITHIN_K)  # no plan foresees these
        lack_k = min(max(_COLD_WITHIN_K - spare_k, 0.0), 0.3)
        self._raised_k = min(self._raised_k + _RAISE_PER_QUARTER * lack_k, _MOST_RAISED_K)
        expected_c = schedule.indoor_c[schedule.index(history.time_s - 1)]
        if expected_c - room_c > _SURPRISE_K + 2 * model.noise_k:
            self.schedule, self._doubted_until_s = None, history.time_s + _DOUBT_S

    def _is_overtaken(self) -> bool:
        """Tell whether a draw has taken the tank below what the schedule keeps in it."""
        gauge, schedule = self.history.tank, self.schedule
        if gauge is None or schedule is None or self._dispatch.progress.tank_to_c is not None:
            return False
        k = schedule.index(self.history.time_s)
        return schedule.leaves_short(k, gauge.mean_c) and not schedule.tank_heat_w[k] > 100

    def _falls_short(self, schedule: Schedule) -> bool:
        """Tell whether the compressor cannot keep the band. The unit has its backup for that."""
        rated_w = self.home.heat_pump.heat_w
        heat_w = schedule.heat_w[0] + schedule.tank_heat_w[0] / TANK_RATE
        return schedule.holds_band and bool(
            heat_w > 0.8 * rated_w and (schedule.low_c - schedule.indoor_c)[4:12].max() > 0.15
        )

    def programme(self) -> Programme | None:
        """Return the programme of a new plan, or None while too little is known for any."""
        history, account = self.history, self.account
        if self._fits < _FIRST_FITS and len(history) < _WATCHED_DAYS * STEPS_PER_DAY:
            return None
        if not history.is_valid or (forecast := self.forecaster.forecast(history)) is None:
            return None
        model = self.model or self._unknown
        start = self._start(model, self._zones(model))
        if self.model is None:  # all that is known of the heat pump is what it has taken
            taken_w = float(np.nan_to_num(history["power_w"][-STEPS_PER_DAY:]).mean())
            forecast = replace(forecast, load_w=forecast.load_w + taken_w)
        correction = self.correction(model, forecast)
        is_judged = self.weighs_gain and not self.is_needed and start.zones is not Zones.LEFT
        if is_judged:
            account.turn_to(start.zones is Zones.PLANNED)
        if is_judged and account.is_due(history.time_s):
            tried = draft(self.home, model, forecast, start, self.schedule, correction)
            if tried and (gain := tried.gain()):
                account.expect(history.time_s, gain, model, self._peak_eur_day())
            if account.pays:
                return tried
        if is_judged and not account.pays:
            start = replace(start, zones=Zones.LEFT, tank_c=self._tank_c(model, Zones.LEFT))
        return draft(self.home, model, forecast, start, self.schedule, correction)

    def take(self, programme: Programme | None) -> None:
        """Follow a programme's schedule from now on, or none."""
        self.schedule = programme.schedule() if programme else None
        if self.schedule is not None:
            self._dispatch.take(self.schedule)

    def _peak_eur_day(self) -> float:
        """Return what it is worth to keep the heat pump out of the month's peak."""
        home, habits, battery = self.home, self.forecaster.habits, self.home.battery
        power_w = float(np.nan_to_num(self.history["power_w"][-STEPS_PER_DAY:]).mean())
        load_w = habits.likely_peak_w(_MONTH_DAYS, _PLANNED_TIMES) if habits else 0.0
        billed_w = load_w + power_w - (battery.power_w if battery else 0.0) - home.peak_floor_w
        spared_kw = _DEFENDED_SHARE * min(max(billed_w, 0.0), power_w) / 1e3
        return spared_kw * home.peak_eur_kw_month / _MONTH_DAYS

    def _zones(self, model: Model) -> Zones:
        """Return the most that a plan may do with the zones, whether it pays or not."""
        home, history = self.home, self.history
        is_lively = history.is_lively()
        least_fits = _FIRST_LIVELY_FITS if is_lively else _FIRST_FITS
        is_trusted = model.fits and self._fits >= least_fits and not math.isnan(self.room_c())
        if not is_trusted or history.time_s < self._doubted_until_s:
            return Zones.LEFT
        if _ZONES_ACTION[home.steering] not in home.actions:
            return Zones.LEFT
        if not self.weighs_gain:
            return Zones.PLANNED
        if model.building.store_h > self._believed_store_h:
            return Zones.LEFT
        is_light = is_lively or model.building.is_light
        if home.steering != "setpoint":
            return Zones.LEFT if is_light else Zones.PLANNED
        return Zones.RAISED if is_light or model.doubt_k > _UNSURE_K else Zones.PLANNED

    def _tank_c(self, model: Model, zones: Zones) -> float:
        """Return the mean of the tank's water, or NaN if it is left to the unit."""
        home, gauge = self.home, self.history.tank
        if home.tank is None or gauge is None or _TANK_ACTION[home.steering] not in home.actions:
            return math.nan
        # The guard takes a tank back only below `low_c`. By then the taps must not be cold.
        has_reserve = home.tank.low_c - RUNS_LOW_K >= TAP_C
        # A reheat at another time cools a light room, unless the plan has warmed it first.
        is_heated = bool((self.history["heat_w"][-STEPS_PER_DAY:] > 0).any())
        is_safe = zones is Zones.PLANNED or not (model.building.is_light and is_heated)
        return gauge.mean_c if has_reserve and is_safe and model.knows_power else math.nan

    def _start(self, model: Model, zones: Zones) -> Start:
        history, home = self.history, self.home
        nodes_c = model.building.states(history.building_log(model.noise_k, _FILTER_DAYS))[-1]
        if math.isnan(nodes_c[AIR]):
            own_c = self.forecaster.told(history.time_s).get("own_c", _USUAL_C)
            nodes_c, zones = np.array([own_c, own_c, own_c, 0.0]), Zones.LEFT
        left_s, latest = self._peak.month_end_s - history.time_s, history.latest
        charge_kwh = latest.get("battery_kwh", math.nan) if home.battery else math.nan
        # With no rests and no reheats to ride out, the room follows a plan more closely.
        is_smooth = home.tank is None and home.heat_pump.min_share <= _SMOOTH_SHARE
        return Start(
            nodes_c=nodes_c,
            zones=zones,
            level_k=self.account.level_k,
            doubt=_LEAST_DOUBT if is_smooth else 1.0,
            is_on=latest["was_on"] > 0 or self._dispatch.progress.heats,
            start_cost_eur=self.briefing.objective.start_cost_eur,
            tank_c=self._tank_c(model, zones),
            tank_waits=not self._dispatch.can_reheat(),
            legionella_due_h=known(latest.get("legionella_due_h"), math.inf),
            battery_kwh=charge_kwh,
            peak_w=self._free_peak_w(_PLANNED_TIMES),
            month_left_h=left_s / HOUR_S,
            raised_k=self._raised_k,
        )
