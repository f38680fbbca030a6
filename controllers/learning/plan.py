"""A policy as a table, so that acting on it costs next to nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from heatlab.controllers.protocol import Observation, PolicyMap, State
from heatlab.twin.arrays import Floats
from heatlab.twin.clock import QUARTER_S, STEP_S

_SWITCH_LEVEL = 0.5


@dataclass(frozen=True, eq=False)
class TreePlan:
    """Asks for heat where its level, linear between the temperature nodes, is 0.5 or more."""

    start_s: int
    indoor_c: Floats
    levels: Floats  # previous action, step, temperature node

    def request(self, seen: Observation) -> bool:
        """Return whether to ask for heat. Outside the plan's time, the answer is no."""
        step = (seen.time_s - self.start_s) // STEP_S
        if not 0 <= step < self.levels.shape[1]:
            return False
        level = np.interp(seen.measured_c, self.indoor_c, self.levels[int(seen.was_on), step])
        return bool(level >= _SWITCH_LEVEL)

    def policy_map(self) -> PolicyMap:
        """Return where the plan starts a heater that is off, for each quarter-hour."""
        steps = np.arange(0, self.levels.shape[1] - 1, QUARTER_S // STEP_S)
        indoor_c = PolicyMap.temperatures(self.indoor_c[0], self.indoor_c[-1])
        levels = np.array(
            [np.interp(indoor_c, self.indoor_c, row) for row in self.levels[0, steps]]
        )
        time_s = self.start_s + STEP_S * steps
        return PolicyMap(time_s=time_s, indoor_c=indoor_c, on=levels >= _SWITCH_LEVEL)

    def save_state(self) -> State:
        """Return the table."""
        return {"start_s": self.start_s, "indoor_c": self.indoor_c, "levels": self.levels}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the plan that saved `state`."""
        return cls(state["start_s"], np.asarray(state["indoor_c"]), np.asarray(state["levels"]))
