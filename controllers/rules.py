"""Controllers that need no model: a thermostat, a price rule and a timetable."""

from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from heatlab.controllers.base import (
    Briefing,
    Controller,
    Observation,
    Outlook,
    PolicyMap,
    Request,
    State,
)
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_S, STEPS_BETWEEN_REPLANS, STEPS_PER_HOUR, step_times


class Thermostat(Controller):
    """Asks for nothing, which leaves the backup rule in charge, or a home's own controls."""

    def act(self, observation: Observation) -> Request:
        return False if self.briefing.home is None else {}

    def save_state(self) -> State:
        return {}

    def load_state(self, state: State) -> None:
        pass


def timetable(start_s: int, on: Bools) -> State:
    """Return the state of a `Timetable` with a request for each step from `start_s` on."""
    return {"start_s": start_s, "on": on}


class Timetable(Controller):
    """Follows the timetable that is its state. Outside it, it asks for nothing."""

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self.load_state(timetable(0, np.zeros(0, dtype=bool)))

    def act(self, observation: Observation) -> bool:
        step = (observation.time_s - self._start_s) // STEP_S
        return 0 <= step < len(self._on) and bool(self._on[step])

    def save_state(self) -> State:
        return timetable(self._start_s, self._on)

    def load_state(self, state: State) -> None:
        self._start_s, self._on = state["start_s"], state["on"]


class PriceRuleSettings(Settings):
    """Ask for heat in the cheapest of the coming hours."""

    cheapest_hours: float = Field(default=2, gt=0, le=24)
    """How many of the coming hours count as cheap."""
    window_hours: int = Field(default=11, ge=1, le=24)
    """How many hours it looks ahead."""

    @model_validator(mode="after")
    def _fits_the_window(self) -> Self:
        if self.cheapest_hours > self.window_hours:
            raise ValueError("cheapest_hours must not be more than window_hours")
        return self


class PriceRule(Timetable):
    """Asks for heat when little of the window is cheaper than now, and some of it is dearer.

    It is the rule that a learner must beat to be worth having.
    """

    def __init__(self, briefing: Briefing, settings: PriceRuleSettings) -> None:
        super().__init__(briefing)
        self.settings = settings

    def replan(self, outlook: Outlook) -> None:
        prices = outlook.price_eur_mwh + outlook.extra_eur_mwh
        windows = sliding_window_view(prices, self.settings.window_hours * STEPS_PER_HOUR)
        present = windows[:, :1]
        cheaper_hours = (windows < present).sum(axis=1) / STEPS_PER_HOUR
        on = (cheaper_hours < self.settings.cheapest_hours) & (windows > present).any(axis=1)
        band_c = [float(outlook.low_c.min()), float(outlook.high_c.max())]
        self.load_state(timetable(int(outlook.time_s[0]), on) | {"band_c": band_c})

    def save_state(self) -> State:
        return super().save_state() | {"band_c": self._band_c}

    def load_state(self, state: State) -> None:
        super().load_state(state)
        self._band_c = state.get("band_c")

    def policy_map(self) -> PolicyMap | None:
        if self._band_c is None:
            return None
        on = self._on[:STEPS_BETWEEN_REPLANS]
        return PolicyMap(
            time_s=step_times(self._start_s, len(on)),
            indoor_c=np.array(self._band_c),
            on=np.column_stack([on, on]),  # whatever the temperature
        )
