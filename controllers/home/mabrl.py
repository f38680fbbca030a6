"""Model-assisted batch reinforcement learning in a home: `mpc`, and what a learner adds to it."""

from dataclasses import asdict, replace

import numpy as np

from heatlab.controllers.base import Briefing, Outlook, State
from heatlab.controllers.home.building import EMITTER, OFFSET, BuildingLog
from heatlab.controllers.home.forecasts import Forecast
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.controllers.home.schedule import Correction
from heatlab.controllers.home.stored_heat import PERIOD_H, Periods, Store, Values
from heatlab.controllers.home.support import Bends, Calendar, Gains
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S, QUARTERS_PER_DAY, STEP_S, wall_times
from heatlab.twin.home.pv import PvArray

_PERIOD_S = PERIOD_H * HOUR_S
_LEAST_DAYS = 5  # with fewer, too little can be held out
_SETTLED_K = 0.1


class HomeMabrlSettings(HomeMpcSettings):
    """Plan as `mpc` does, and learn what its model gets wrong and what stored heat is worth."""

    habits: bool = True
    """Learn the household's gains by hour, for working days and for weekends."""
    sun: bool = True
    """Learn how the solar gain depends on the sun's direction."""
    cop: bool = True
    """Learn how the COP bends with the rate of heat and with frost."""
    stored_heat: bool = True
    """Learn what heat is worth at a plan's end, by fitted Q-iteration."""
    measured_tuples: bool = True
    """Let that iteration use measured tuples, beside the virtual ones."""


class HomeMabrl(HomeMpc):
    """Plans on a support model, and ends each plan with a learned value of stored heat."""

    def __init__(self, briefing: Briefing, settings: HomeMabrlSettings) -> None:
        super().__init__(briefing, settings)
        self._settings, place = settings, self.home.pv or PvArray()
        self._calendar = Calendar(briefing.timezone, place.latitude, place.longitude)
        self.gains = Gains.none()
        self.bends: Bends | None = None
        self.values: Values | None = None
        # A ring of periods: the number of each, its prices of import and export, and its band.
        self._told = np.full(((settings.history_days + 4) * DAY_S // _PERIOD_S, 5), np.nan)
        self.history.felt = self._felt

    def replan(self, outlook: Outlook) -> None:
        steps, first_s = _PERIOD_S // STEP_S, int(outlook.time_s[0])
        skipped = -first_s % _PERIOD_S // STEP_S
        count = max(len(outlook.time_s) - skipped, 0) // steps
        price = outlook.price_eur_mwh + outlook.extra_eur_mwh
        export = outlook.export_eur_mwh if len(outlook.export_eur_mwh) else 0 * price
        series = np.array([price / 1e3, export / 1e3, outlook.low_c, outlook.high_c])
        means = series[:, skipped : skipped + count * steps].reshape(4, count, steps).mean(axis=2)
        numbers = -(-first_s // _PERIOD_S) + np.arange(count)
        self._told[numbers % len(self._told)] = np.vstack([numbers, means]).T
        super().replan(outlook)

    def learn(self) -> None:
        settings, history = self._settings, self.history
        if self.model and len(history) * STEP_S >= _LEAST_DAYS * DAY_S:
            self._learn_gains(self.model)
        super().learn()
        self.bends = self.values = None
        if (model := self.model) is None or not model.fits:
            return
        log = history.building_log(model.noise_k)
        nodes_c = model.building.states(log)[:, :OFFSET]
        if settings.cop:
            self.bends = Bends.fit(history, model, nodes_c[:, EMITTER])
        if settings.stored_heat:
            periods = self._periods(model, log, nodes_c)
            self.values = Values.fit(periods, self._store(model), settings.measured_tuples)

    def correction(self, model: Model, forecast: Forecast) -> Correction:
        quarters, building = forecast.quarters, model.building
        times_s = forecast.time_s[0] + QUARTER_S // 2 + QUARTER_S * np.arange(quarters.sum())
        by_quarter = self.gains.of(self._calendar, times_s, forecast.ghi_w_m2.repeat(quarters))
        gains_k, sun_w_m2 = np.add.reduceat(by_quarter, quarters.cumsum() - quarters, 1) / quarters
        store, worth = self._store(model), None
        if self.values:
            felt_c = forecast.outdoor_c + building.gains_k(forecast.wall_s) + gains_k
            need_w = building.need_w(forecast.low_c, felt_c, forecast.ghi_w_m2 + sun_w_m2)
            last_day = np.clip(quarters.cumsum() - quarters.sum() + QUARTERS_PER_DAY, 0, quarters)
            series = need_w, forecast.price_eur_mwh / 1e3, forecast.outdoor_c
            day = np.average(series, axis=1, weights=last_day)
            end_s = forecast.wall_s[-1] + quarters[-1] * QUARTER_S / 2
            worth = self.values.worth(store, end_s, day, forecast.low_c[-1])
        return Correction(
            gains_k=gains_k, sun_w_m2=sun_w_m2, power_share=store.power_share, worth=worth
        )

    def save_state(self) -> State:
        learned = {"gains": self.gains, "bends": self.bends, "values": self.values}
        parts = {name: part and asdict(part) for name, part in learned.items()}
        return super().save_state() | parts | {"told": self._told.copy()}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self.gains = Gains(**state["gains"])
        self.bends = state["bends"] and Bends(**state["bends"])
        self.values = state["values"] and Values(**state["values"])
        told = state["told"][np.argsort(state["told"][:, 0])]
        told = told[np.isfinite(told[:, 0])]
        self._told[:] = np.nan
        self._told[told[:, 0].astype(int) % len(self._told)] = told

    def _learn_gains(self, model: Model) -> None:
        parts = [part for part in ("habits", "sun") if getattr(self._settings, part)]
        if not parts:
            self.gains = Gains.none()
            return
        self.history.felt = None
        log, self.history.felt = self.history.building_log(model.noise_k), self._felt
        times_s, building, rated_w = self._times_s(log), model.building, model.performance.rated_w
        self.gains = self.gains.refitted(self._calendar, times_s, log, building, parts)
        if model.error_k > _SETTLED_K:  # box and gains still have far to go, so they take turns
            building = building.refitted(self._felt(log), rated_w, rounds=4)[0]
            self.gains = self.gains.refitted(self._calendar, times_s, log, building, parts)
            self.model = replace(model, building=building)

    def _store(self, model: Model) -> Store:
        return Store(model, self.bends.power_share if self.bends else None)

    def _times_s(self, log: BuildingLog) -> Ints:
        """Return the middle of each of a log's quarter-hours."""
        end_s = self.history.time_s - self.history.time_s % QUARTER_S
        return end_s + QUARTER_S // 2 + QUARTER_S * np.arange(-len(log.heat_w), 0)

    def _felt(self, log: BuildingLog) -> BuildingLog:
        return self.gains.felt(self._calendar, self._times_s(log), log)

    def _periods(self, model: Model, log: BuildingLog, nodes_c: Floats) -> Periods:
        """Return the history's whole periods."""
        history, times_s, length = self.history, self._times_s(log), _PERIOD_S // QUARTER_S
        first = -(times_s[0] // QUARTER_S) % length
        whole = slice(first, first + (len(times_s) - first) // length * length)

        def means(values: Floats) -> Floats:
            return values[whole].reshape(-1, length).mean(axis=1)

        numbers = times_s[whole][::length] // _PERIOD_S
        told = self._told[numbers % len(self._told)]
        price, export, low_c, high_c = np.where(told[:, 0] == numbers, told[:, 1:].T, np.nan)
        spare_w = np.nan_to_num(history.means("pv_w") - history.means("load_w"))
        has_reheat = history.means("tank_heat_w") > 0  # whose power is not the zones'
        felt_c = means(log.outdoor_c + model.building.gains_k(log.wall_s))
        wall_s = wall_times((numbers + 1) * _PERIOD_S, self.briefing.timezone)
        return Periods(
            wall_s=(wall_s % DAY_S).astype(float),
            outdoor_c=means(history.means("outdoor_c")),
            need_w=model.building.need_w(low_c, felt_c, means(log.ghi_w_m2)),
            low_c=low_c,
            high_c=high_c,
            price_eur_kwh=price,
            export_eur_kwh=export,
            spare_w=means(np.maximum(spare_w, 0)),
            heat_w=means(log.heat_w),
            power_w=means(np.where(has_reheat, np.nan, history.means("power_w"))),
            nodes_c=nodes_c[whole][length - 1 :: length],
        )
