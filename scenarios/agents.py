"""What an agent sees, and its policy as a controller."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, State
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.errors import InputError, require
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR

if TYPE_CHECKING:
    from heatlab.scenarios.gym import RoomEnv


# What an agent sees: a controller's observation and last outlook, as one flat array.

Vector = NDArray[np.float32]

PRESENT, SERIES, HOURS = 6, 5, 24
SIZE = PRESENT + SERIES * HOURS
_MEAN_WEIGHT = 1 - math.exp(-STEP_S / (2 * HOUR_S))


class Features:
    """Encodes for the environment and for a policy in a run alike, so that they cannot differ."""

    def __init__(self) -> None:
        self._mean_c: float | None = None
        self._issued_s, self._coming = 0, np.zeros((SERIES, 0), np.float32)

    def look_ahead(self, outlook: Outlook) -> None:
        """Take in a replan's outlook."""
        price_eur_mwh = outlook.price_eur_mwh + outlook.extra_eur_mwh
        series = price_eur_mwh, outlook.outdoor_c, outlook.ghi_w_m2, outlook.low_c, outlook.high_c
        self._issued_s, self._coming = int(outlook.time_s[0]), np.array(series, np.float32)

    def of(self, seen: Observation) -> Vector:
        """Take in a step, and return its features. Hours that no outlook covers are zero."""
        mean_c = seen.measured_c if self._mean_c is None else self._mean_c
        self._mean_c = mean_c = mean_c + _MEAN_WEIGHT * (seen.measured_c - mean_c)
        vector = np.zeros(SIZE, np.float32)
        weather = seen.outdoor_c, seen.ghi_w_m2
        vector[:PRESENT] = seen.measured_c, mean_c, *weather, seen.was_on, seen.quarter
        step = (seen.time_s - self._issued_s) // STEP_S
        if step >= 0:
            coming = self._coming[:, step : step + STEPS_PER_DAY : STEPS_PER_HOUR]
            vector[PRESENT:].reshape(SERIES, HOURS)[:, : coming.shape[1]] = coming
        return vector

    def save_state(self) -> State:
        """Return the running mean and the last outlook."""
        return {"mean_c": self._mean_c, "issued_s": self._issued_s, "coming": self._coming}

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        self._mean_c, self._issued_s = state["mean_c"], state["issued_s"]
        self._coming = state["coming"]


# A policy that was trained in the environment, as a controller.


class Policy(Controller):
    """A controller that sees what the Gymnasium environment shows. Only `choose` must be written.

    While a reading cannot be trusted it asks for nothing, which leaves the backup rule in charge.
    """

    def __init__(self, briefing: Briefing) -> None:
        super().__init__(briefing)
        self._features = Features()

    def choose(self, features: Vector) -> int:
        """Return 1 to ask for heat, or 0."""
        raise NotImplementedError("a policy needs its own choose(features)")

    def act(self, observation: Observation) -> bool:
        # Not made a bool here, so that an answer such as 0.7 is reported and not rounded up.
        return observation.valid and self.choose(self._features.of(observation))  # type: ignore[return-value]

    def replan(self, outlook: Outlook) -> None:
        self._features.look_ahead(outlook)

    def save_state(self) -> State:
        return self._features.save_state()

    def load_state(self, state: State) -> None:
        self._features.load_state(state)


# Making an environment, for which Gymnasium is only imported when it is asked for.


def make_env(
    scenario: str | Path = "demo", overrides: Mapping[str, Any] | None = None
) -> "RoomEnv":
    """Return a Gymnasium environment over a scenario's room, feeders and backup rule."""
    require("gymnasium", extra="gym", purpose="The environment")
    from heatlab.scenarios.gym import RoomEnv

    loaded = load_scenario(find(scenario), overrides)
    if loaded.faults:
        raise InputError("faults: the environment injects none; try a trained policy in a run")
    # The agent takes the place of the controllers, whose files may not even exist yet.
    return RoomEnv(Inputs.load(loaded.model_copy(update={"controller": {}})))
