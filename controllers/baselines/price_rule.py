"""Heat when it is cheap: the rule that a learner must beat to be worth having."""

from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from heatlab.controllers.baselines.timetable import Timetable, timetable
from heatlab.controllers.protocol import Briefing, Outlook, PolicyMap, State
from heatlab.twin.clock import STEPS_BETWEEN_REPLANS, STEPS_PER_HOUR, step_times
from heatlab.twin.settings import Settings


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
    """Asks for heat when little of the window is cheaper than now, and some of it is dearer."""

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
