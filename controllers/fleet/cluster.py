"""A fleet as one mean home: its log by the hour, and the support model that is fitted to it.

Means over many homes have next to no noise, so linear regressions do. Powers are in kW for each
home. In a fleet of rooms, which have no heat meters, electricity stands for heat.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.optimize import lsq_linear
from scipy.signal import lfilter

from heatlab.controllers.base import State
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_HOUR

HOURS_PER_DAY = DAY_S // HOUR_S
# The first three are as the hour begins, and the others are means over it.
_AT_START = ("time_s", "hour", "room_c")
_OVER_HOUR = (
    *("outdoor_c", "sun_kw_m2", "heat_kw", "zones_kw", "tank_kw", "load_kw", "pv_kw"),
    *("supply_kw_c", "setpoint_c", "spread_k"),
)
_COLUMNS = (*_AT_START, *_OVER_HOUR)
_LAGS_H = (1.5, 3.0, 5.0, 8.0, 13.0)
_SETTLING_H, _AHEAD_H = 6, 4
_RIDGE = 1e-4
_BIAS_H = 12
_HEATING_SHARE = 0.25  # of the mean heat: below it, too many units rest for a fit of their answer


class ClusterLog:
    """The latest whole hours. An hour with a missing step or reading is left out."""

    def __init__(self, days: int) -> None:
        self._most = days * HOURS_PER_DAY
        self._rows = np.zeros((0, len(_COLUMNS)))
        self._open, self._steps = np.zeros(len(_COLUMNS)), -1

    def __getitem__(self, name: str) -> Floats:
        return self._rows[:, _COLUMNS.index(name)]

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, time_s: int, hour: int, room_c: float, ended: Mapping[str, float]) -> None:
        """Take the mean temperature now, and the means of the step that just ended."""
        self._open[len(_AT_START) :] += [ended[name] / STEPS_PER_HOUR for name in _OVER_HOUR]
        self._steps += 1
        if time_s % HOUR_S:
            return
        is_whole = self._steps == STEPS_PER_HOUR and self._open[0] == time_s - HOUR_S
        if len(self) and (early_s := self["time_s"][-1] + 2 * HOUR_S - time_s) > 0:
            self._rows = self._rows.copy()  # they are of a run at later dates, and move back
            self["time_s"][:] -= early_s + DAY_S
        if is_whole and np.isfinite(self._open).all():
            self._rows = np.vstack([self._rows[1 - self._most :], self._open])
        self._open, self._steps = np.zeros(len(_COLUMNS)), 0
        self._open[: len(_AT_START)] = time_s, hour, room_c

    def is_current(self, time_s: int) -> bool:
        """Tell whether it reaches up to the hour of this moment."""
        return bool(len(self) and time_s - self["time_s"][-1] < 2 * HOUR_S - STEP_S / 2)

    def usual(self, values: Floats, hours: Any, weights: Any = 1.0) -> Floats:
        """Return the mean of a logged series at these hours of the day, over that of `weights`."""
        logged = self["hour"].astype(int)
        sums = np.bincount(logged, values, HOURS_PER_DAY)
        counts = np.bincount(logged, weights * np.ones(len(self)), HOURS_PER_DAY)
        return (sums / np.maximum(counts, 1e-3))[hours]

    def save_state(self) -> State:
        """Return its rows."""
        return {"rows": self._rows, "open": self._open.copy(), "steps": self._steps}

    def load_state(self, state: State) -> None:
        """Go on from what `save_state` gave."""
        self._rows, self._open, self._steps = state["rows"], state["open"].copy(), state["steps"]


@dataclass(frozen=True, kw_only=True)
class SupportModel:
    """The mean home from hour to hour.

    Its state is the air's temperature, and that of a hidden *store*: floors, walls and emitters,
    which follow air, heat and weather with one lag.
    """

    lag_h: float
    to_store: Floats  # how far each of heat, sun and cold outdoors lifts the store above the air
    to_air: Floats  # the air's rise for store less air, those three, and a constant
    supply: Floats  # by heat, store and a constant
    per_heat: Floats  # electricity, by lift and a constant
    error_k: float  # of the air, some hours ahead

    @classmethod
    def fit(cls, log: ClusterLog) -> Self:
        """Return the model whose lag predicts best."""
        model = min((cls._of_lag(log, lag_h) for lag_h in _LAGS_H), key=lambda each: each.error_k)
        heat_kw = log["heat_kw"]
        if not log["supply_kw_c"].any():
            return model
        # Each fit is weighted by the heat, so an hour without any counts for nothing.
        store_c = model.stores_c(log)[:-1]
        parts = heat_kw * np.array([heat_kw, store_c - store_c.mean(), np.ones(len(log))])
        supply = _fitted(parts, log["supply_kw_c"], [0, 0, -np.inf])
        supply[2] -= supply[1] * store_c.mean()
        lifts = log["supply_kw_c"] - heat_kw * log["outdoor_c"]
        per_heat = _fitted(np.array([lifts, heat_kw]), log["zones_kw"], [0, 0])
        return replace(model, supply=supply, per_heat=per_heat)

    @classmethod
    def _of_lag(cls, log: ClusterLog, lag_h: float) -> Self:
        room_c, drives = log["room_c"], _drives(log)
        lagged = _lagged(np.vstack([room_c, drives]), lag_h)[:, :-1]
        parts = np.vstack([lagged[0] - room_c, drives, np.ones(len(log)), lagged[1:]])
        hours = _whole(log, 1)
        least = [0.02, 0, -np.inf, 0, -np.inf, 0, -np.inf, 0]
        found = _fitted(parts[:, hours], room_c[hours + 1] - room_c[hours], least)
        model = cls(
            lag_h=lag_h,
            to_store=found[5:] / found[0],
            to_air=found[:5],
            supply=np.zeros(3),
            per_heat=np.array([0.0, 1.0]),
            error_k=math.inf,
        )
        hours = _whole(log, _AHEAD_H)
        state = room_c[hours], model.stores_c(log)[hours]
        for ahead in range(_AHEAD_H):
            given = (log[name][hours + ahead] for name in ("heat_kw", "sun_kw_m2", "outdoor_c"))
            state = model.step(*state, *given)
        errors_k = state[0] - room_c[hours + _AHEAD_H]
        return replace(model, error_k=float(np.sqrt(np.mean(errors_k**2))) if len(hours) else 9.0)

    def step(
        self, room_c: Any, store_c: Any, heat_kw: Any, sun_kw_m2: Any, outdoor_c: Any
    ) -> tuple[Any, Any]:
        """Return air and store an hour later."""
        air, store, cold_k = self.to_air, self.to_store, outdoor_c - room_c
        rise_k = air[0] * (store_c - room_c) + air[3] * cold_k + air[2] * sun_kw_m2 + air[4]
        aim_c = room_c + store[2] * cold_k + store[1] * sun_kw_m2
        weight = 1 - math.exp(-1 / self.lag_h)
        return (
            room_c + rise_k + air[1] * heat_kw,
            store_c + weight * (aim_c - store_c) + weight * store[0] * heat_kw,
        )

    def power_kw(self, store_c: Any, heat_kw: Any, outdoor_c: Any) -> Any:
        """Return the electricity for this heat to the zones."""
        supply_c = self.supply[0] * heat_kw + self.supply[1] * store_c + self.supply[2]
        return heat_kw * (self.per_heat[0] * np.maximum(supply_c - outdoor_c, 0) + self.per_heat[1])

    def stores_c(self, log: ClusterLog) -> Floats:
        """Return the store as each logged hour begins, and after the last."""
        return _lagged(log["room_c"] + self.to_store @ _drives(log), self.lag_h)

    def misses(self, log: ClusterLog) -> tuple[Any, Floats, Floats]:
        """Return the logged hours that have a next one, and what it missed of air and power."""
        hours, store_c = _whole(log, 1), self.stores_c(log)[:-1]
        heat_kw, outdoor_c = log["heat_kw"], log["outdoor_c"]
        room_c, _ = self.step(log["room_c"], store_c, heat_kw, log["sun_kw_m2"], outdoor_c)
        missed_kw = log["zones_kw"] - self.power_kw(store_c, heat_kw, outdoor_c)
        return hours, log["room_c"][hours + 1] - room_c[hours], missed_kw[hours]

    def unbiased(self, log: ClusterLog) -> Self:
        """Return it with half of what it has missed of late."""
        missed_k = self.misses(log)[1][-_BIAS_H:].mean()
        return replace(self, to_air=self.to_air + np.array([0, 0, 0, 0, missed_k / 2]))

    def setpoint_c(self, log: ClusterLog, room_c: float, heat_kw: float) -> float:
        """Return the setpoint at which the units give this heat."""
        logged_kw, store_c = log["heat_kw"], self.stores_c(log)
        curve_c = _lagged(log["outdoor_c"], 3.0)
        rooms_c = np.append(log["room_c"], room_c)
        parts = np.array([curve_c, store_c, rooms_c, np.ones(len(log) + 1)])
        parts[:3] -= parts[:3].mean(axis=1, keepdims=True)
        heats = logged_kw > _HEATING_SHARE * logged_kw.mean()
        above_k = log["setpoint_c"] - log["room_c"]
        known = np.vstack([above_k, parts[:, :-1]])[:, heats]
        found = _fitted(known, logged_kw[heats], [0.1, *[-np.inf] * 4])
        missed_kw = (logged_kw[heats] - found @ known)[-2:].mean()
        usual_kw = found[1:] @ parts[:, -1] + missed_kw / 2
        return room_c + (heat_kw - usual_kw) / found[0]


def _drives(log: ClusterLog) -> Floats:
    return np.array([log["heat_kw"], log["sun_kw_m2"], log["outdoor_c"] - log["room_c"]])


def _lagged(series: Floats, lag_h: float) -> Floats:
    """Return what follows a series with a lag, as each of its hours begins and after the last."""
    kept, first = math.exp(-1 / lag_h), series[..., :HOURS_PER_DAY].mean(axis=-1, keepdims=True)
    later, _ = lfilter([1 - kept], [1, -kept], series, zi=kept * first)
    return np.concatenate([first, later], axis=-1)


def _whole(log: ClusterLog, ahead_h: int) -> Any:
    """Return the hours around which the log has no gap, so that the store is known."""
    hours, time_s = np.arange(_SETTLING_H, len(log) - ahead_h), log["time_s"]
    spans_s = time_s[hours + ahead_h] - time_s[hours - _SETTLING_H]
    return hours[spans_s == (_SETTLING_H + ahead_h) * HOUR_S]


def _fitted(parts: Floats, target: Floats, least: Any) -> Floats:
    """Return the weights, each at least so much, with which these rows sum to the target."""
    ridge = np.diag(np.sqrt(_RIDGE * len(target)) * (parts.std(axis=1) + 1e-6))
    padded = np.vstack([parts.T, ridge]), np.append(target, np.zeros(len(parts)))
    return lsq_linear(*padded, bounds=(least, np.inf), method="bvls").x
