"""A home's controllers that need no model: a price rule, and a timetable of requests."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, State
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.home.nameplate import SG_ENCOURAGED

_HOLD_STEPS = 6  # between decisions, which spares the budget of setpoint changes
_BOOST_SHARE = 0.1  # electric power, of the rated heat


def requests(start_s: int, asked: Mapping[str, np.ndarray]) -> State:
    """Return the state of `Requests`: each action for each step from `start_s` on, or NaN."""
    return {"start_s": start_s, "asked": dict(asked)}


class Requests(Controller):
    """Follows the timetable that is its state. Outside it, it leaves all to the unit."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.load_state(requests(0, {}))

    def act(self, observation: Observation) -> dict[str, float]:
        self._step = step = (observation.time_s - self._start_s) // STEP_S
        now = {name: each.item(step) for name, each in self._asked.items() if 0 <= step < len(each)}
        return {name: value for name, value in now.items() if not math.isnan(value)}

    def save_state(self) -> State:
        past = max(self._step, 0)
        coming = {name: each[past:] for name, each in self._asked.items()}
        return requests(self._start_s + past * STEP_S, coming)

    def load_state(self, state: State) -> None:
        self._start_s, self._asked, self._step = state["start_s"], state["asked"], 0


class PriceRuleSettings(Settings):
    """Boost a home's heating in the cheapest hours, and while PV has power to spare."""

    cheapest_hours: float = Field(default=4, gt=0, le=24)
    """How many of the coming 24 hours count as cheap."""
    least_gain_percent: float = Field(default=15, ge=0, le=100)
    """A cheap hour must also be this far below their mean price, since a boost wastes some heat."""
    surplus_w: float = Field(default=500, ge=0, le=1e6)
    """It is sunny while PV gives this much more than the household takes."""
    room_boost_k: float = Field(default=1, ge=0, le=5)
    """How far a boost raises the zones' setpoints."""
    tank_boost_k: float = Field(default=5, ge=0, le=30)
    """How far it raises the tank's."""


class PriceRule(Controller):
    """Boosts in cheap or sunny half-hours, and leaves the rest to the unit.

    By SG Ready a boost is the state "encouraged". By power it is a tenth of the rated heat, unless
    the unit already takes more. A battery follows self-consumption.
    """

    def __init__(self, briefing: Briefing, settings: PriceRuleSettings) -> None:
        super().__init__(briefing)
        assert briefing.home is not None
        self.settings, self._plate = settings, briefing.home
        decisions_day = STEPS_PER_DAY / _HOLD_STEPS
        self._hold_steps = _HOLD_STEPS * math.ceil(decisions_day / self._plate.setpoint_changes_day)
        self._surplus_w = 0.0
        self.load_state({})

    def replan(self, outlook: Outlook) -> None:
        prices = outlook.price_eur_mwh + outlook.extra_eur_mwh
        windows = sliding_window_view(prices, STEPS_PER_DAY)
        now, mean = windows[:, : self._hold_steps].mean(axis=1), windows.mean(axis=1)
        cheaper_steps = (windows < now[:, None] - 1e-6).sum(axis=1)
        is_cheap = cheaper_steps < self.settings.cheapest_hours * STEPS_PER_HOUR
        is_cheap &= now < mean - np.abs(mean) * self.settings.least_gain_percent / 100
        self._news = {
            "start_s": int(outlook.time_s[0]),
            "is_cheap": is_cheap,
            "costs_to_export": outlook.export_eur_mwh < 0,
            "bands_c": np.array(list(outlook.bands.values())),
        }

    def act(self, observation: Observation) -> dict[str, float]:
        readings, news = observation.readings, self._news
        if not math.isnan(surplus_w := readings["pv_w"] - readings["load_w"]):
            # What the battery takes is not to spare.
            surplus_w -= max(readings["battery_w"], 0.0)
            self._surplus_w += (surplus_w - self._surplus_w) / _HOLD_STEPS
        step = (observation.time_s - news["start_s"]) // STEP_S if news else -1
        if not news or not 0 <= step < len(news["is_cheap"]):
            return {}
        if observation.time_s // STEP_S % self._hold_steps == 0:
            is_sunny = self._plate.pv is not None and self._surplus_w > self.settings.surplus_w
            self._boost = {}
            if is_sunny or news["is_cheap"][step]:
                self._boost = self._boosted(observation, news["bands_c"][:, :, step:])
        request = self._boost | ({"export_limit_w": 0.0} if news["costs_to_export"][step] else {})
        return {name: value for name, value in request.items() if name in self._plate.actions}

    def save_state(self) -> State:
        return {"news": self._news, "surplus_w": self._surplus_w, "boost": self._boost}

    def load_state(self, state: State) -> None:
        self._news, self._boost = state.get("news", {}), state.get("boost", {})
        self._surplus_w = state.get("surplus_w", 0.0)

    def _boosted(self, observation: Observation, bands_c: np.ndarray) -> dict[str, float]:
        """Return a boost by each steering. `bands_c` has each zone's edges from now on."""
        plate, settings = self._plate, self.settings
        boost = {"sg_ready": SG_ENCOURAGED}
        for prefix, (low_c, high_c), hours in zip(
            plate.prefixes, bands_c, plate.preheat_h, strict=False
        ):
            own_c = low_c[: (hours + 1) * STEPS_PER_HOUR].max() + plate.setpoint_above_k
            top_c = high_c[0] - plate.setpoint_above_k
            boost[prefix + "setpoint_c"] = float(min(own_c + settings.room_boost_k, top_c))
        if label := plate.tank:
            boost["tank_setpoint_c"] = min(
                label.own_setpoint_c + settings.tank_boost_k, label.high_c
            )
        power_w = max(self._surplus_w, _BOOST_SHARE * plate.heat_pump.heat_w)
        is_idle = observation.power_w <= power_w or "heat_pump_w" in self._boost
        if is_idle and observation.measured_c < boost["setpoint_c"]:
            boost["heat_pump_w"] = min(power_w, 2 * _BOOST_SHARE * plate.heat_pump.heat_w)
        return boost
