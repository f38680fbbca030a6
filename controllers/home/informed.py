"""`informed`: a yardstick that knows the future, for plants whose equations heatlab lacks.

Before the run, `foresee` fits a model to a well-excited log of the plant from other dates. It then
reads the run's weather, prices, loads and free heat off the plant's own control. The planner is
`mpc`'s, with that truth in place of forecasts and twice its horizon.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from heatlab.controllers.base import Briefing, Hindsight, Observation, State
from heatlab.controllers.home.building import EMITTER, BuildingLog
from heatlab.controllers.home.forecasts import (
    SPIKE_SHARE,
    Forecast,
    Forecaster,
    around_ends,
    graded_quarters,
)
from heatlab.controllers.home.history import History
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.controllers.home.retrospect import free_heat_k, refined
from heatlab.controllers.home.schedule import Correction, Start, Zones
from heatlab.controllers.home.support import Bends, Calendar
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.randomness import generator
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    QUARTER_S,
    QUARTERS_PER_DAY,
    STEPS_PER_DAY,
    STEPS_PER_QUARTER,
)
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ENCOURAGED, Nameplate

LOG_DAYS = 21
_SETTLED_FITS = 3  # with fewer, `HomeMpc` trusts no model
_KEPT_DAYS = 4  # of the past, for the filter
_HOURS, _DOUBLE_HOURS = 23, 24  # of the horizon, after its quarter-hours
_HOLD_STEPS = (6, 12, 24, 48)  # for which the log's requests are held
_AIM_STEPS = 144  # the same of the temperature that they aim at
_CHECK_QUARTERS, _CHECK_EVERY_STEPS = 12, 72
_LEAST_COP = 3.0  # so the log's highest power gives the rated heat, or more
_DOUBT = 0.2  # no forecast errs, so only the model needs a margin
# In a light house the model's lack of dead time tells, and sharp answers make the room swing.
_LIGHT_H = 0.7  # of the rated heat, which warm such a house by 1 K
_LIGHT_FIRMNESS, _LIGHT_NOISE_K, _LIGHT_RAISE = 0.02, 0.3, 0.3
_TRUE = ("outdoor_c", "ghi_w_m2", "price_eur_mwh", "export_eur_mwh", "load_w", "pv_w", "draw_w")


class Informed(HomeMpc):
    """Plans on a model that was fitted beforehand, and on the true future."""

    weighs_gain = False  # it needs hardly any margin, so even a small store is worth using

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing, HomeMpcSettings(history_days=_KEPT_DAYS))
        self.forecaster = self.future = Future(self.home)
        self.history.felt = self._felt
        self._fits = _SETTLED_FITS

    def learn(self) -> None:
        """Keep the model, and only judge it anew."""
        self._steps_since_fit = 0
        self.forecaster.learn(self.history)
        if self.model and len(self.history) > STEPS_PER_DAY:
            log = self.history.building_log(noise_k := self.history.noise_k())
            errors_k = self.model.building.errors_k(log, _CHECK_QUARTERS)[-QUARTERS_PER_DAY:]
            error_k = float(np.sqrt(np.mean(np.nan_to_num(errors_k) ** 2)))
            self.model = replace(self.model, noise_k=noise_k, error_k=error_k)

    def correction(self, model: Model, forecast: Forecast) -> Correction:
        return Correction(
            gains_k=self.future.means("free_k", forecast.time_s[0], forecast.quarters),
            power_share=self.power_share,
        )

    def save_state(self) -> State:
        future = self.future.since(self.history.time_s - _KEPT_DAYS * DAY_S)
        return super().save_state() | future

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self.future.first_s, self.future.series = state["first_s"], state["future"]

    def _felt(self, log: BuildingLog) -> BuildingLog:
        count = len(log.heat_w)
        free_k = self.future.at("free_k", self.history.time_s - count * QUARTER_S, count)
        noise_k = max(log.noise_k, _LIGHT_NOISE_K * self._is_light())
        return replace(_with(log, free_k), noise_k=noise_k)

    def _is_light(self) -> bool:
        light_kwh_k = _LIGHT_H * self.home.heat_pump.heat_w / 1e3
        return self.model is not None and self.model.building.storage[1] < light_kwh_k

    def _steps_between_fits(self) -> int:
        return _CHECK_EVERY_STEPS

    def _start(self, model: Model, zones: Zones) -> Start:
        start = super()._start(model, zones)
        coming_w = self.future.peak_w(self.history.time_s, start.month_left_h)
        start = replace(start, peak_w=max(self._peak.billed_w, coming_w), doubt=_DOUBT)
        if self._is_light():
            return replace(start, firmness=_LIGHT_FIRMNESS, raised_k=_LIGHT_RAISE * start.raised_k)
        return start


class Future(Forecaster):
    """What will happen in each quarter-hour. Beyond the run, its last day repeats."""

    def __init__(self, home: Nameplate) -> None:
        super().__init__(home)
        self.first_s = 0
        self.series: dict[str, Floats] = {}

    def at(self, name: str, time_s: int, count: int) -> Floats:
        """Return a series for so many quarter-hours, from the one that holds a moment."""
        values = self.series[name]
        places = (time_s - self.first_s) // QUARTER_S + np.arange(count)
        beyond = np.maximum((places - len(values)) // QUARTERS_PER_DAY + 1, 0)
        return values[np.maximum(places - beyond * QUARTERS_PER_DAY, 0)]

    def means(self, name: str, time_s: int, quarters: Ints) -> Floats:
        """Return its means over intervals of these lengths."""
        values = self.at(name, time_s, int(quarters.sum()))
        return np.add.reduceat(values, quarters.cumsum() - quarters) / quarters

    def peak_w(self, time_s: int, hours: float) -> float:
        """Return the peak that the load alone will set within so many hours."""
        count = max(int(hours * (HOUR_S // QUARTER_S)), 1)
        net_w = float((self.at("load_w", time_s, count) - self.at("pv_w", time_s, count)).max())
        battery = self._home.battery
        return net_w - (min(battery.power_w, 1e3 * battery.capacity_kwh) / 2 if battery else 0)

    def since(self, time_s: int) -> State:
        """Return the series without what lies before a moment."""
        past = max((time_s - self.first_s) // QUARTER_S, 0)
        future = {name: values[past:] for name, values in self.series.items()}
        return {"first_s": self.first_s + past * QUARTER_S, "future": future}

    def forecast(self, history: History) -> Forecast | None:
        if not self.series or self.habits is None:
            return None
        now_s = history.time_s - history.time_s % QUARTER_S
        quarters = graded_quarters(now_s, _HOURS, _DOUBLE_HOURS)
        starts, count = quarters.cumsum() - quarters, int(quarters.sum())
        load_w, pv_w, wall_s, dimmed_w = (
            self.at(name, now_s, count) for name in ("load_w", "pv_w", "wall_s", "dimmed_w")
        )
        means = {name: self.means(name, now_s, quarters) for name in _TRUE}
        # What is left of doubt is how load and sun vary within an interval.
        off_w = np.abs(load_w - pv_w - np.repeat(means["load_w"] - means["pv_w"], quarters))
        from_w = float(np.quantile(load_w, 1 - SPIKE_SHARE))
        is_spike = load_w > from_w
        return Forecast(
            time_s=now_s + QUARTER_S * starts,
            quarters=quarters,
            wall_s=wall_s[starts] % DAY_S + quarters * QUARTER_S / 2,
            dimmed_w=np.minimum.reduceat(dimmed_w, starts),
            low_c=around_ends(np.maximum, self.at("low_c", now_s, count + 1), starts),
            high_c=around_ends(np.minimum, self.at("high_c", now_s, count + 1), starts),
            spread_w=np.add.reduceat(off_w, starts) / quarters,
            spike_share=np.add.reduceat(is_spike, starts) / quarters * (quarters > 1),
            spike_from_w=from_w,
            spike_mean_w=max(float((load_w - from_w) @ is_spike) / max(is_spike.sum(), 1), 50.0),
            **means,
        )


def foresee(hindsight: Hindsight, settings: Settings) -> State:
    """Return the first state of `Informed`: the fitted model, and the future."""
    informed = Informed(hindsight.briefing)
    with threadpool_limits(1):
        informed.model, informed.bends = _fitted(hindsight, informed.home)
        informed.future.first_s, informed.future.series = _future(hindsight, informed)
    return informed.save_state()


def _fitted(hindsight: Hindsight, home: Nameplate) -> tuple[Model | None, Bends | None]:
    history = History(home, LOG_DAYS)
    with closing(hindsight.new_log(LOG_DAYS)) as episode:
        for seen, signals in _steps(episode, _Excitation(home)):
            history.add(seen, {"own_c": signals["low_c"] + home.setpoint_above_k})
    if (first := Model.fit(history, home.heat_pump, None, rethink=True)) is None:
        return None, None
    log, calendar = history.building_log(first.noise_k), Calendar.of(hindsight.briefing)
    times_s = history.middles_s(len(log.heat_w))
    terms = calendar.habit_terms(times_s), calendar.sun_terms(times_s, log.ghi_w_m2)
    building = refined(first.building, log, *terms)
    log = _with(log, free_heat_k(building, log))
    model = Model.around(building, log, history, home.heat_pump)
    return model, Bends.fit(history, model, building.states(log)[:, EMITTER])


def _with(log: BuildingLog, free_k: Floats) -> BuildingLog:
    """Return a log with its free heat. All heat is then known, so the supply could only mislead."""
    return replace(log, outdoor_c=log.outdoor_c + free_k, supply_c=np.full(len(free_k), np.nan))


def _steps(episode: Any, act: Any) -> Iterator[tuple[Observation, Mapping[str, Any]]]:
    """Yield each step's observation, without the sensor's noise, and all its signals."""
    signals = None
    while episode.steps_left:
        seen = episode.observe()
        signals = episode.step(act(signals) if signals else {})
        yield replace(seen, measured_c=signals["indoor_c"]), signals


class _Excitation:
    """Moves a home through its band, and its heat pump through its range, at random."""

    def __init__(self, home: Nameplate) -> None:
        self._home, self._random = home, generator(0, "excitation")
        self._steps = self._next = 0
        self._aim = self._level = 0.0

    def __call__(self, last: Mapping[str, Any]) -> dict[str, float]:
        home, random = self._home, self._random
        if self._steps % _AIM_STEPS == 0:
            self._aim = random.uniform(0.15, 0.85)
        place = (last["indoor_c"] - last["low_c"]) / (last["high_c"] - last["low_c"])
        if self._steps == self._next:
            self._next += random.choice(_HOLD_STEPS)
            self._level = min(max(random.uniform(-0.1, 1.1) + (self._aim - place) / 2, 0), 1)
        self._steps += 1
        if home.steering == "power":
            return {"heat_pump_w": self._level * home.heat_pump.heat_w / _LEAST_COP}
        if home.steering == "sg-ready":
            return {"sg_ready": round(SG_BLOCKED + self._level * (SG_ENCOURAGED - SG_BLOCKED))}
        wanted_c = last["low_c"] + self._level * (last["high_c"] - last["low_c"])
        return {f"{prefix}setpoint_c": wanted_c for prefix in home.prefixes}


def _future(hindsight: Hindsight, fitted: Informed) -> tuple[int, dict[str, Floats]]:
    """Return the run's first quarter-hour, and what each brings, whoever is in control."""
    given, rows = hindsight.given, []
    history = History(fitted.home, math.ceil(len(given["time_s"]) / STEPS_PER_DAY))
    with closing(hindsight.new_episode()) as episode:
        for seen, signals in _steps(episode, lambda last: {}):
            history.add(seen, {})
            pv_w = signals["pv_w"] + signals.get("curtailed_w", 0.0)
            draw_w = signals.get("draw_w", 0.0) + signals.get("hot_water_short_w", 0.0)
            rows.append((signals["load_w"], pv_w, draw_w, signals["low_c"], signals["high_c"]))
    steps = dict(
        zip(("load_w", "pv_w", "draw_w", "low_c", "high_c"), np.array(rows).T, strict=True)
    )
    steps |= {name: given[name] for name in ("outdoor_c", "ghi_w_m2", "export_eur_mwh")}
    steps["price_eur_mwh"] = given["price_eur_mwh"] + given["extra_eur_mwh"]
    steps["dimmed_w"] = np.nan_to_num(given.get("dimmed_w", np.nan * steps["pv_w"]), nan=np.inf)
    first_s = int(given["time_s"][0] - given["time_s"][0] % QUARTER_S)
    quarter = (given["time_s"] - first_s) // QUARTER_S
    future = {n: np.bincount(quarter, each) / np.bincount(quarter) for n, each in steps.items()}
    firsts = np.unique(quarter, return_index=True)[1]
    future["wall_s"] = 1.0 * (given["wall_s"] - given["wall_s"] % QUARTER_S)[firsts]
    future["free_k"] = np.zeros(len(firsts))
    if fitted.model and len(history) > 2 * STEPS_PER_QUARTER:
        free_k = free_heat_k(fitted.model.building, history.building_log(fitted.model.noise_k))
        end = (history.time_s - first_s) // QUARTER_S
        future["free_k"][end - len(free_k) : end] = free_k
    return first_s, future
