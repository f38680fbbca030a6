"""A home's `mabrl`: `mpc`, on a support model that learns what the grey box leaves out."""

from dataclasses import asdict, replace

import numpy as np

from heatlab.controllers.base import Briefing, State
from heatlab.controllers.home.building import EMITTER, BuildingLog
from heatlab.controllers.home.forecasts import Forecast
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.controllers.home.schedule import Correction
from heatlab.controllers.home.support import Bends, Calendar, Gains
from heatlab.twin.core.time import DAY_S, QUARTER_S, STEP_S

_LEAST_DAYS = 5  # with fewer, too little can be held out
_SETTLED_K = 0.1


class HomeMabrlSettings(HomeMpcSettings):
    """Plan as `mpc` does, and learn what its model gets wrong."""

    habits: bool = True
    """Learn the household's gains by hour, for working days and for weekends."""
    sun: bool = True
    """Learn how the solar gain depends on the sun's direction."""
    cop: bool = True
    """Learn how the COP bends with the rate of heat and with frost."""


class HomeMabrl(HomeMpc):
    """Plans on the grey box and its learned residuals."""

    def __init__(self, briefing: Briefing, settings: HomeMabrlSettings) -> None:
        super().__init__(briefing, settings)
        self._settings, self._calendar = settings, Calendar.of(briefing)
        self.gains = Gains.none()
        self.history.felt = self._felt

    def learn(self) -> None:
        history = self.history
        if self.model and len(history) * STEP_S >= _LEAST_DAYS * DAY_S:
            self._learn_gains(self.model)
        super().learn()
        self.bends = None
        if self._settings.cop and (model := self.model) and model.fits:
            emitter_c = model.building.states(history.building_log(model.noise_k))[:, EMITTER]
            self.bends = Bends.fit(history, model, emitter_c)

    def correction(self, model: Model, forecast: Forecast) -> Correction:
        quarters = forecast.quarters
        times_s = forecast.time_s[0] + QUARTER_S // 2 + QUARTER_S * np.arange(quarters.sum())
        by_quarter = self.gains.of(self._calendar, times_s, forecast.ghi_w_m2.repeat(quarters))
        gains_k, sun_w_m2 = np.add.reduceat(by_quarter, quarters.cumsum() - quarters, 1) / quarters
        return Correction(gains_k=gains_k, sun_w_m2=sun_w_m2, power_share=self.power_share)

    def save_state(self) -> State:
        return super().save_state() | {"gains": asdict(self.gains)}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self.gains = Gains(**state["gains"])

    def _learn_gains(self, model: Model) -> None:
        parts = [part for part in ("habits", "sun") if getattr(self._settings, part)]
        if not parts:
            self.gains = Gains.none()
            return
        log, building = self.history.plain_log(model.noise_k), model.building
        times_s = self.history.middles_s(len(log.heat_w))
        self.gains = self.gains.refitted(self._calendar, times_s, log, building, parts)
        if model.error_k > _SETTLED_K:  # box and gains still have far to go, so they take turns
            building = building.refitted(self._felt(log), model.performance.rated_w, rounds=4)[0]
            self.gains = self.gains.refitted(self._calendar, times_s, log, building, parts)
            self.model = replace(model, building=building)

    def _felt(self, log: BuildingLog) -> BuildingLog:
        return self.gains.felt(self._calendar, self.history.middles_s(len(log.heat_w)), log)
