"""The stages of a home's guard: ranges, bands, tank, power and the budget of setpoint changes.

A stage that objects to an action hands it back to the unit, by making it NaN, and never commands
heat itself. It judges by readings and the nameplate alone. A reading that is missing counts against
the controller. Minimum run times are the unit's own, and so is the limiter that keeps the
connection, since a load's spike is over before any guard has measured it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, at_most
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import DAY_S, STEP_H, STEPS_PER_DAY, STEPS_PER_HOUR, slot_of
from heatlab.twin.home.battery import possible_w
from heatlab.twin.home.guard import Band, Guard
from heatlab.twin.home.nameplate import SG_NORMAL, Nameplate, own_setpoints_c
from heatlab.twin.home.tank import FULL_WITHIN_K

State = dict[str, Any]

_POWER, _TO_TANK, _SG_READY = APPLIED + "heat_pump_w", APPLIED + "to_tank", APPLIED + "sg_ready"
_TANK, _BATTERY = APPLIED + "tank_setpoint_c", APPLIED + "battery_w"

_LEVEL_WEIGHT, _SLOPE_WEIGHT = 0.2, 0.1  # of Holt's smoothing, for a level and its trend
_AHEAD_H = 1.0  # a heated floor takes about this long to turn a zone round
_SLACK_K, _RELEASE_K = 0.1, 0.1
_RECOVERY_K = 2.5  # what the unit is trusted to make up within its time for preheating
_FAILED_K, _HOLD_STEPS = 0.25, 3 * STEPS_PER_HOUR  # a zone this far out stays with the unit
_TOP_MARGIN_K = 0.5
_RUNS_LOW_K = 5.0  # with the middle this far below `low_c`, the top is about to follow


def guard_of(
    plate: Nameplate,
    bands: Sequence[Band],
    ranges: Mapping[str, Sequence[float]],
    state: State | None = None,
) -> Guard:
    """Return a home's guard. `ranges` has the least and the most of each action."""
    own = {
        f"{APPLIED}{prefix}setpoint_c": own_setpoints_c(band.low_c, band.high_c, hours)
        for prefix, band, hours in zip(plate.prefixes, bands, plate.preheat_h, strict=True)
    }
    week = np.ones_like(bands[0].low_c)
    own |= {_SG_READY: SG_NORMAL * week}
    own |= {_TANK: plate.tank.own_setpoint_c * week} if plate.tank else {}
    stages: list[Any] = [Ranges(ranges), Bands(plate, bands, own, state)]
    stages += [TankLimits(plate, state)] if plate.tank else []
    settings = {name: each for name, each in own.items() if name.removeprefix(APPLIED) in ranges}
    stages += [PowerLimits(plate), Budget(plate.setpoint_changes_day, settings, state)]
    return Guard(*stages, actions=list(ranges))


class Ranges:
    """Brings each action into its range, and makes whole numbers of those that are states."""

    def __init__(self, ranges: Mapping[str, Sequence[float]]) -> None:
        self._ranges = [(APPLIED + name, *edges) for name, edges in ranges.items()]

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        decided = {}
        for name, least, most in self._ranges:
            if not math.isnan(value := signals[name]):
                value = min(max(float(value), least), most)
                decided[name] = float(round(value)) if name in (_TO_TANK, _SG_READY) else value
        return decided

    def state(self) -> State:
        return {}


@dataclass
class _Trend:
    """A zone's smoothed reading and its slope, and for how long it counts as leaving its band."""

    level_c: float | None = None
    slope_k_h: float = 0.0
    cold_steps: int = 0
    warm_steps: int = 0

    def judge(self, measured_c: float, low_c: float, high_c: float) -> None:
        if math.isnan(measured_c):
            self.level_c, self.slope_k_h, self.cold_steps, self.warm_steps = None, 0.0, 1, 1
            return
        level_c = measured_c if self.level_c is None else self.level_c + self.slope_k_h * STEP_H
        change_k = _LEVEL_WEIGHT * (measured_c - level_c)
        self.level_c = level_c = level_c + change_k
        self.slope_k_h += _SLOPE_WEIGHT * change_k / STEP_H
        rise_k = _AHEAD_H * self.slope_k_h
        self.cold_steps = _steps_out(self.cold_steps, low_c - level_c, -rise_k)
        self.warm_steps = _steps_out(self.warm_steps, level_c - high_c, rise_k)


def _steps_out(steps: int, beyond_k: float, outward_k: float) -> int:
    """Return for how many steps from now an edge stays in the unit's care."""
    if beyond_k > _FAILED_K:
        return _HOLD_STEPS
    is_out = beyond_k + max(outward_k, 0.0) > (-_RELEASE_K if steps else _SLACK_K)
    return max(steps - 1, int(is_out))


class Bands:
    """Hands back what holds heat from a zone that gets too cold, or adds to one too warm."""

    def __init__(
        self,
        plate: Nameplate,
        bands: Sequence[Band],
        own: Mapping[str, Floats],
        state: State | None = None,
    ) -> None:
        self._weeks = {}
        for prefix, band, hours in zip(plate.prefixes, bands, plate.preheat_h, strict=True):
            own_c = own[f"{APPLIED}{prefix}setpoint_c"]
            least_c = np.minimum(_in_time_for(band.low_c, hours), own_c - 2 * _RELEASE_K)
            columns = band.low_c, band.high_c, np.maximum(least_c, band.low_c), own_c
            self._weeks[prefix] = np.column_stack(columns).tolist()
        trends = state["trends"] if state else [{}] * len(bands)
        self._trends = [_Trend(**trend) for trend in trends]

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        decided, slot = {}, slot_of(wall_s)
        for (prefix, week), trend in zip(self._weeks.items(), self._trends, strict=True):
            low_c, high_c, least_c, own_c = week[slot]
            decided[prefix + "low_c"], decided[prefix + "high_c"] = low_c, high_c
            trend.judge(_reading(signals, prefix + "measured_c"), least_c, high_c)
            asked_c = signals.get(name := f"{APPLIED}{prefix}setpoint_c", math.nan)
            if (trend.cold_steps and asked_c < own_c) or (trend.warm_steps and asked_c > own_c):
                decided[name] = math.nan
            if trend.cold_steps:
                decided |= _unblocked(signals) | {_POWER: math.nan}
                if signals.get(_TO_TANK) == 1:
                    decided[_TO_TANK] = math.nan
        if self._trends[0].warm_steps and signals[_POWER] > 0 and signals.get(_TO_TANK) != 1:
            decided[_POWER] = math.nan
        return decided

    def state(self) -> State:
        return {"trends": [dict(vars(trend)) for trend in self._trends]}


class TankLimits:
    """Hands the tank back while hot water runs low, and lets nothing heat it past its top."""

    def __init__(self, plate: Nameplate, state: State | None = None) -> None:
        assert plate.tank
        self._plate, self._tank = plate, plate.tank
        self._own_c = plate.tank.own_setpoint_c
        self._reheat_c = self._own_c - plate.tank.hysteresis_k
        self._top_c = min(plate.tank.low_c + _TOP_MARGIN_K, self._reheat_c)
        self._is_low = bool(state and state.get("tank_is_low"))

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        top_c, middle_c = _reading(signals, "tank_c"), _reading(signals, "tank_middle_c")
        least_c = self._reheat_c if self._is_low else self._tank.low_c - _RUNS_LOW_K
        self._is_low = not (top_c > self._top_c and middle_c > least_c)
        may_cleanse = _reading(signals, "legionella_due_h") <= self._plate.legionella_early_h
        asked_c, high_c = signals.get(_TANK, math.nan), self._tank.high_c
        decided = _unblocked(signals) if self._is_low else {}
        if self._is_low and asked_c < self._own_c:
            decided[_TANK] = math.nan
        elif asked_c > high_c and not (may_cleanse and asked_c >= self._plate.legionella_c):
            decided[_TANK] = high_c
        is_full = not may_cleanse and not middle_c < high_c - FULL_WITHIN_K
        if signals[_TO_TANK] == 1 and (self._is_low or is_full):
            decided[_TO_TANK] = decided[_POWER] = math.nan  # that power was not meant for the zones
        elif self._is_low:
            decided[_TO_TANK] = math.nan
        return decided

    def state(self) -> State:
        return {"tank_is_low": self._is_low}


class PowerLimits:
    """Keeps commands within the grid operator's cap, and within what the battery can do."""

    def __init__(self, plate: Nameplate) -> None:
        self._battery = plate.battery

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        dimmed_w = _reading(signals, "dimmed_w")
        decided = {_POWER: at_most(signals[_POWER], dimmed_w)}
        if self._battery and not math.isnan(asked_w := at_most(signals[_BATTERY], dimmed_w)):
            decided[_BATTERY] = possible_w(self._battery, _reading(signals, "battery_kwh"), asked_w)
        return decided

    def state(self) -> State:
        return {}


class Budget:
    """Puts the unit's own value where nothing is asked, and rations the changes of each setting.

    A controller gets a change only if enough stay in hand to go back to the unit's own value, and
    to follow its schedule from then on. So going back is always possible, and within the budget.
    """

    def __init__(self, changes_day: int, own: Mapping[str, Floats], state: State | None) -> None:
        self._own = {name: week.tolist() for name, week in own.items()}
        self._most = {name: changes_day - 1 - _most_changes(week) for name, week in own.items()}
        kept = state or {}
        self._in_force: dict[str, float] = dict(kept.get("in_force", {}))
        self._changes = {name: list(kept.get("changes", {}).get(name, ())) for name in own}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        slot, today = slot_of(wall_s), wall_s // DAY_S
        for name, week in self._own.items():
            changes, own = self._changes[name], week[slot]
            # The day on which the clocks go back has 25 hours.
            while changes and changes[0][0] <= time_s - DAY_S and changes[0][1] != today:
                del changes[0]
            value, before = signals[name], self._in_force.get(name, own)
            if math.isnan(value) or (value != before and len(changes) >= self._most[name]):
                value = own
            if value != before:
                changes.append([time_s, today])
            self._in_force[name] = value
        return {name: self._in_force[name] for name in self._own}

    def state(self) -> State:
        changes = {name: list(times) for name, times in self._changes.items()}
        return {"in_force": dict(self._in_force), "changes": changes}


def _reading(signals: Signals, name: str) -> float:
    value = signals.get(name)
    return math.nan if value is None else value


def _unblocked(signals: Signals) -> Signals:
    return {_SG_READY: math.nan} if signals.get(_SG_READY, math.nan) < SG_NORMAL else {}


def _in_time_for(low_c: Floats, preheat_h: int) -> Floats:
    """Return the coldest that a zone may be at each step of the week, to meet its band later."""
    ahead = np.arange(preheat_h * STEPS_PER_HOUR + 1)
    return np.max([np.roll(low_c, -n) - _RECOVERY_K * n / ahead[-1] for n in ahead], axis=0)


def _most_changes(week: Floats) -> int:
    """Return the most changes of a weekly schedule in any 25 hours."""
    changes = np.cumsum(np.tile(week != np.roll(week, 1), 2))
    window = STEPS_PER_DAY + STEPS_PER_HOUR
    return int((changes[window:] - changes[:-window]).max())
