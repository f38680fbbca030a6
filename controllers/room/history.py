"""What a controller has seen, and the forecasts that it has had."""

import math
from dataclasses import replace

import numpy as np

from heatlab.controllers.base import Observation, Outlook, State
from heatlab.twin.core.arrays import Bools, Ints
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.room_log import Logbook, RoomLog

_COLUMNS = (
    "time_s",
    "quarter",
    "measured_c",
    "outdoor_c",
    "ghi_w_m2",
    "was_on",
    "power_w",
    "requested",
)
# A kelvin of daily mean outdoor temperature moves a room about as much as 20 W/m² of sun.
_SUN_PER_KELVIN_W_M2 = 20.0
_ERROR_FADES_S = 12 * HOUR_S  # that of a forecast, as the newest reading shows it


class History(Logbook):
    """Valid observations, oldest first, each with the request that answered it.

    So that a long run costs no more a day than a short one, it is bounded. When it is full,
    the newer half stays. Of the older days the one goes whose weather is most like that of
    another, so a rare cold or sunny day is remembered.
    """

    def __init__(self, days: int) -> None:
        super().__init__(_COLUMNS, days * STEPS_PER_DAY)

    def add(self, seen: Observation, requested: bool) -> None:
        """Remember a step, unless its readings cannot be trusted."""
        readings = (seen.measured_c, seen.outdoor_c, seen.ghi_w_m2, seen.was_on, seen.power_w)
        if seen.valid and math.isfinite(sum(readings)):
            self.append(seen.time_s, seen.quarter, *readings, requested)

    def log(self) -> RoomLog:
        """Return it as an estimator takes it."""
        return RoomLog(
            measured_c=self["measured_c"],
            outdoor_c=self["outdoor_c"],
            ghi_w_m2=self["ghi_w_m2"],
            heat_w=np.append(self["was_on"][1:], 0.0),
            joined=self.follows(),
        )

    def follows(self) -> Bools:
        """Tell for each row whether the row before it is the step before."""
        return np.diff(self["time_s"], prepend=-np.inf) == STEP_S

    def transitions(self) -> Ints:
        """Return the rows whose next row is the next step: there, `was_on` is what was applied."""
        return np.flatnonzero(self.follows()) - 1

    def save_state(self) -> State:
        """Return the rows."""
        return {column: self[column].copy() for column in _COLUMNS}

    def load_state(self, state: State) -> None:
        """Take the newest saved rows that fit."""
        self.load(np.column_stack([state[column] for column in _COLUMNS]))

    def _least_needed(self) -> slice:
        days = np.stack([self["outdoor_c"], self["ghi_w_m2"] / _SUN_PER_KELVIN_W_M2])
        weather = days.reshape(2, -1, STEPS_PER_DAY).mean(axis=2).T
        distance = np.linalg.norm(weather[:, None] - weather[None], axis=2)
        np.fill_diagonal(distance, np.inf)
        older = max(len(weather) // 2, 1)
        first = int(distance[:older].min(axis=1).argmin()) * STEPS_PER_DAY
        return slice(first, first + STEPS_PER_DAY)


class Blender:
    """Averages each forecast with earlier ones, and moves it to the temperature just measured."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._start_s = 0
        self._sums = np.zeros((3, 0))  # of weights, outdoor temperature and irradiance

    def blend(self, outlook: Outlook, history: History) -> Outlook:
        """Take in a new outlook, and return it with better weather."""
        sums = np.stack([np.ones(len(outlook.time_s)), outlook.outdoor_c, outlook.ghi_w_m2])
        passed = (int(outlook.time_s[0]) - self._start_s) // STEP_S
        if passed > 0:
            earlier = self._sums[:, passed:][:, : sums.shape[1]]
            sums[:, : earlier.shape[1]] += self._memory * earlier
        self._start_s, self._sums = int(outlook.time_s[0]), sums
        outdoor_c, ghi_w_m2 = sums[1:] / sums[0]
        if len(history):
            fading = np.exp(-np.abs(outlook.time_s - history["time_s"][-1]) / _ERROR_FADES_S)
            outdoor_c = outdoor_c + (history["outdoor_c"][-1] - outdoor_c[0]) * fading
        return replace(outlook, outdoor_c=outdoor_c, ghi_w_m2=ghi_w_m2)

    def save_state(self) -> State:
        """Return the earlier forecasts."""
        return {"start_s": self._start_s, "sums": self._sums}

    def load_state(self, state: State) -> None:
        """Take saved forecasts. They only count if they were issued before the next one."""
        self._start_s, self._sums = state["start_s"], state["sums"]
