"""What an agent sees: a controller's observation and last outlook, as one flat array."""

import math

import numpy as np
from numpy.typing import NDArray

from heatlab.controllers.protocol import Observation, Outlook, State
from heatlab.twin.clock import HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR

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
