"""The stages of a home's guard: ranges, bands, tank, power and the budget of setpoint changes.

A stage that objects to an action hands it back to the unit, by making it NaN, and never commands
heat itself. It judges by readings and the nameplate alone. A reading that is missing counts against
the controller. Minimum run times are the unit's own, and so is the limiter that keeps the
connection, since a load's spike is over before any guard has measured it.

The stages do not branch on their signals, so that they serve one home's numbers and arrays alike.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, as_lists, at_least, at_most, one_or_each, where
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    STEP_H,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
    STEPS_PER_WEEK,
    slot_of,
)
from heatlab.twin.home.battery import possible_w, ratings_of
from heatlab.twin.home.guard import Band, Guard
from heatlab.twin.home.nameplate import SG_NORMAL, Nameplate, own_setpoints_c, week_by_preheat
from heatlab.twin.home.tank import FULL_WITHIN_K

State = dict[str, Any]
Week = Sequence[Any]  # for each step of the week, a number or an array over homes

_POWER, _TO_TANK, _SG_READY = APPLIED + "heat_pump_w", APPLIED + "to_tank", APPLIED + "sg_ready"
_TANK, _BATTERY = APPLIED + "tank_setpoint_c", APPLIED + "battery_w"

LEVEL_WEIGHT, SLOPE_WEIGHT = 0.2, 0.1  # of Holt's smoothing, for a level and its trend
AHEAD_H = 1.0  # a heated floor takes about this long to turn a zone round
SLACK_K, _RELEASE_K = 0.1, 0.1
_RECOVERY_K = 2.5  # what the unit is trusted to make up within its time for preheating
_FAILED_K, _HOLD_STEPS = 0.25, 3 * STEPS_PER_HOUR  # a zone this far out stays with the unit
# A controller that still works against a zone this far out finds that edge nearer for two days.
_DEFIED_K, _WARY_K, _WARY_STEPS = 0.1, 0.4, 2 * STEPS_PER_DAY
TOP_MARGIN_K = 0.5
RUNS_LOW_K = 5.0  # with the middle this far below `low_c`, the top is about to follow


def guard_of(
    plate: Nameplate,
    bands: Sequence[Band],
    ranges: Mapping[str, Sequence[Any]],
    state: State | None = None,
    homes: int | None = None,
    each: Sequence[Nameplate] = (),
    found_c: Mapping[str, float] | None = None,
) -> Guard:
    """Return the guard of a home, or of so many `homes`. `ranges` bounds each action.

    Homes that differ have `each` a nameplate, and arrays for ranges. `found_c` has the setpoints
    that a real unit holds of its own, in place of an installer's.
    """
    each, own, least_c = each or [plate], {}, []
    for z, (prefix, band) in enumerate(zip(plate.prefixes, bands, strict=True)):
        hours = [one.preheat_h[z] for one in each]
        own_c = partial(own_setpoints_c, band.low_c, band.high_c)
        own[f"{APPLIED}{prefix}setpoint_c"] = week_by_preheat(own_c, hours)
        least_c.append(week_by_preheat(partial(least_trend_c, band), hours))
    own[_SG_READY] = [SG_NORMAL] * STEPS_PER_WEEK
    own |= {APPLIED + name: [own_c] * STEPS_PER_WEEK for name, own_c in (found_c or {}).items()}
    stages: list[Any] = [Ranges(ranges), Bands(plate, bands, own, least_c, state)]
    if plate.tank:
        stages.append(tank := TankLimits(plate, each, state, own.get(_TANK, [None])[0]))
        own[_TANK] = [tank.own_c] * STEPS_PER_WEEK
    settings = {name: week for name, week in own.items() if name.removeprefix(APPLIED) in ranges}
    stages += [PowerLimits(plate, each), Budget(plate.setpoint_changes_day, settings, state, homes)]
    return Guard(*stages, actions=list(ranges))


class Ranges:
    """Brings each action into its range, and makes whole numbers of those that are states."""

    def __init__(self, ranges: Mapping[str, Sequence[Any]]) -> None:
        self._ranges = {APPLIED + name: edges for name, edges in ranges.items()}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        decided = {}
        for name, (least, most) in self._ranges.items():
            if (value := signals[name]) is not math.nan:  # the usual case is spared the work
                value = at_most(at_least(1.0 * value, least), most)
                decided[name] = (value + 0.5) // 1 if name in (_TO_TANK, _SG_READY) else value
        return decided

    def state(self) -> State:
        return {}


@dataclass
class Trend:
    """A zone's smoothed reading and its slope, and for how long it counts as leaving its band."""

    is_known: Any = False
    level_c: Any = 0.0
    slope_k_h: Any = 0.0
    cold_steps: Any = 0
    warm_steps: Any = 0
    wary_cold_steps: Any = 0
    wary_warm_steps: Any = 0

    def judge(self, measured_c: Any, low_c: float, high_c: float) -> None:
        level_c = where(self.is_known, self.level_c + self.slope_k_h * STEP_H, measured_c)
        change_k = LEVEL_WEIGHT * (measured_c - level_c)
        level_c, slope_k_h = level_c + change_k, self.slope_k_h + SLOPE_WEIGHT * change_k / STEP_H
        rise_k = AHEAD_H * slope_k_h
        self.cold_steps = _steps_out(
            self.cold_steps, low_c - level_c, -rise_k, self.wary_cold_steps
        )
        self.warm_steps = _steps_out(
            self.warm_steps, level_c - high_c, rise_k, self.wary_warm_steps
        )
        self.is_known = is_known = measured_c == measured_c
        self.level_c, self.slope_k_h = (
            where(is_known, level_c, 0.0),
            where(is_known, slope_k_h, 0.0),
        )

    def note_defiance(self, withholds: Any, adds: Any, low_c: float, high_c: float) -> None:
        """Grow wary if heat is withheld from a zone that is too cold, or added to one too warm."""
        at_low = self.is_known & withholds & (self.level_c < low_c - _DEFIED_K)
        at_high = adds & (self.level_c > high_c + _DEFIED_K)
        self.wary_cold_steps = at_least(self.wary_cold_steps - 1, at_low * _WARY_STEPS)
        self.wary_warm_steps = at_least(self.wary_warm_steps - 1, at_high * _WARY_STEPS)


def _steps_out(steps: Any, beyond_k: Any, outward_k: Any, wary_steps: Any) -> Any:
    """Return for how many steps from now an edge stays in the unit's care."""
    margin_k = where(steps > 0, -_RELEASE_K, SLACK_K) - _WARY_K * (wary_steps > 0)
    is_within = (beyond_k <= margin_k) & (beyond_k + outward_k <= margin_k)
    return where(beyond_k > _FAILED_K, _HOLD_STEPS, at_least(steps - 1, 1 - is_within))


class Bands:
    """Hands back what holds heat from a zone that gets too cold, or adds to one too warm."""

    def __init__(
        self,
        plate: Nameplate,
        bands: Sequence[Band],
        own: Mapping[str, Week],
        least_c: Sequence[Week],
        state: State | None = None,
    ) -> None:
        self._weeks = {}
        for prefix, band, least in zip(plate.prefixes, bands, least_c, strict=True):
            own_c = own[f"{APPLIED}{prefix}setpoint_c"]
            columns = band.low_c.tolist(), band.high_c.tolist(), least, own_c
            self._weeks[prefix] = list(zip(*columns, strict=True))
        trends = state["trends"] if state else [{}] * len(bands)
        self._trends = [Trend(**_from_plain(trend)) for trend in trends]

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        decided, slot, any_cold = {}, slot_of(wall_s), False
        to_tank = signals.get(_TO_TANK, math.nan)
        is_off = (signals[_POWER] == 0) | _is_blocked(signals)
        heats_first = (signals[_POWER] > 0) & (to_tank != 1)
        wrongs, failed = {}, {}
        for (prefix, week), trend in zip(self._weeks.items(), self._trends, strict=True):
            low_c, high_c, least_c, own_c = week[slot]
            decided[prefix + "low_c"], decided[prefix + "high_c"] = low_c, high_c
            trend.judge(_reading(signals, prefix + "measured_c"), least_c, high_c)
            is_cold, is_warm = trend.cold_steps > 0, trend.warm_steps > 0
            asked_c = signals.get(name := f"{APPLIED}{prefix}setpoint_c", math.nan)
            adds = (asked_c > high_c) | (heats_first & (not prefix))
            trend.note_defiance((asked_c < low_c) | is_off, adds, low_c, high_c)
            wrongs[name] = (is_cold & (asked_c < own_c)) | (is_warm & (asked_c > own_c))
            failed[name] = (trend.cold_steps > 1) & (trend.level_c < own_c - _RELEASE_K)
            any_cold = any_cold | is_cold
        # Zones share the unit: others that take all its heat, or none, can starve a cold one.
        count = sum(failed.values())
        return decided | _handed_back(
            signals,
            {
                **{name: is_wrong | (count > failed[name]) for name, is_wrong in wrongs.items()},
                _POWER: any_cold | (heats_first & (self._trends[0].warm_steps > 0)),
                _TO_TANK: any_cold & (to_tank == 1),
                _SG_READY: any_cold & _is_blocked(signals),
            },
        )

    def state(self) -> State:
        return {"trends": [_plain(vars(trend)) for trend in self._trends]}


class TankLimits:
    """Hands the tank back while hot water runs low, and lets nothing heat it past its top."""

    def __init__(
        self,
        plate: Nameplate,
        each: Sequence[Nameplate],
        state: State | None,
        found_c: float | None = None,
    ) -> None:
        labels = [one.tank or plate.tank for one in each]
        tank = _side_by_side(labels, "low_c", "high_c", "own_setpoint_c", "hysteresis_k")
        self._plate, self._tank = plate, tank
        self.own_c = tank.own_setpoint_c if found_c is None else found_c
        self._has_tank = one_or_each([one.tank is not None for one in each]) > 0
        self._reheat_c = self.own_c - tank.hysteresis_k
        self._top_c = at_most(tank.low_c + TOP_MARGIN_K, self._reheat_c)
        self._is_low = _from_plain((state or {}).get("tank", {})).get("is_low", False)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        top_c, middle_c = _reading(signals, "tank_c"), _reading(signals, "tank_middle_c")
        least_c = where(self._is_low, self._reheat_c, self._tank.low_c - RUNS_LOW_K)
        is_ample = (top_c > self._top_c) & (middle_c > least_c)
        self._is_low = is_low = (is_ample ^ True) & self._has_tank
        may_cleanse = _reading(signals, "legionella_due_h") <= self._plate.legionella_early_h
        asked_c, high_c = signals.get(_TANK, math.nan), self._tank.high_c
        is_full = (may_cleanse ^ True) & (middle_c >= high_c - FULL_WITHIN_K)
        is_refused = (signals[_TO_TANK] == 1) & (is_low | is_full)
        decided = _handed_back(
            signals,
            {
                _TANK: is_low & (asked_c < self.own_c),
                _TO_TANK: is_low | is_refused,
                _POWER: is_refused,  # it was not meant for the zones
                _SG_READY: is_low & _is_blocked(signals),
            },
        )
        if _TANK in signals:
            cleanses = may_cleanse & (asked_c >= self._plate.legionella_c)
            decided[_TANK] = where(cleanses, asked_c, at_most(decided.get(_TANK, asked_c), high_c))
        return decided

    def state(self) -> State:
        return {"tank": _plain({"is_low": self._is_low})}


class PowerLimits:
    """Keeps commands within the grid operator's cap, and within what the battery can do."""

    def __init__(self, plate: Nameplate, each: Sequence[Nameplate]) -> None:
        self._battery = plate.battery and ratings_of([one.battery for one in each])

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        dimmed_w = _reading(signals, "dimmed_w")
        decided = {_POWER: at_most(signals[_POWER], dimmed_w)}
        if self._battery:
            asked_w = at_most(signals[_BATTERY], dimmed_w)
            decided[_BATTERY] = possible_w(self._battery, _reading(signals, "battery_kwh"), asked_w)
        return decided

    def state(self) -> State:
        return {}


class Budget:
    """Puts the unit's own value where nothing is asked, and rations the changes of each setting.

    A controller gets a change only if enough stay in hand to go back to the unit's own value, and
    to follow its schedule from then on. So going back is always possible, and within the budget.
    """

    def __init__(
        self, changes_day: int, own: Mapping[str, Week], state: State | None, homes: int | None
    ) -> None:
        self._own, self._is_one = own, not homes
        self._most = {name: changes_day - 1 - _most_changes(week) for name, week in own.items()}
        self._in_force = _from_plain((state or {}).get("in_force", {}))
        # Until when each of the latest changes counts, a row a home, from the oldest to the newest.
        self._counts_s = {name: np.zeros((homes or 1, changes_day), np.int64) for name in own}
        for name, kept_s in (state or {}).get("counts_s", {}).items():
            if name in own:
                self._counts_s[name][:, -len(kept_s[0]) :] = np.array(kept_s)[:, -changes_day:]

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        slot = int(slot_of(wall_s))
        for name, week in self._own.items():
            counts_s, own, most = self._counts_s[name], week[slot], self._most[name]
            asked, before = signals[name], self._in_force.get(name, own)
            oldest_s: Any
            if self._is_one:
                oldest_s = counts_s.item(0, -max(most, 1))
            elif isinstance(most, np.ndarray):
                oldest_s = counts_s[np.arange(len(most)), -np.maximum(most, 1)]
            else:
                oldest_s = counts_s[:, -max(most, 1)]
            may_change = (oldest_s <= time_s) & (most > 0) & (asked == asked)
            self._in_force[name] = value = where(may_change | (asked == before), asked, own)
            if (changes := value != before) is True or (changes is not False and changes.any()):
                rows = np.flatnonzero(np.broadcast_to(changes, len(counts_s)))
                counts_s[rows, :-1] = counts_s[rows, 1:]
                # The day on which the clocks go back has 25 hours.
                counts_s[rows, -1] = time_s + DAY_S + HOUR_S * (wall_s % DAY_S < HOUR_S)
        return {name: self._in_force[name] for name in self._own}

    def state(self) -> State:
        counts_s = as_lists(self._counts_s) if self._is_one else _plain(self._counts_s)
        return {"in_force": _plain(self._in_force), "counts_s": counts_s}


def _reading(signals: Signals, name: str) -> Any:
    value = signals.get(name)
    return math.nan if value is None else value


def _is_blocked(signals: Signals) -> Any:
    return signals.get(_SG_READY, math.nan) < SG_NORMAL


def _handed_back(signals: Signals, conditions: Mapping[str, Any]) -> Signals:
    """Return those actions of the home that may change, with NaN where their condition holds."""
    return {
        name: where(holds, math.nan, signals[name])
        for name, holds in conditions.items()
        if holds is not False and name in signals
    }


def _plain(values: Mapping[str, Any]) -> State:
    """Return one home's values as JSON has them. A fleet's arrays are quicker to store as such."""
    arrays = {name: np.array(value) for name, value in values.items()}
    return {name: array if array.ndim else array.item() for name, array in arrays.items()}


def _from_plain(state: State) -> dict[str, Any]:
    return {name: np.array(v) if isinstance(v, list) else v for name, v in state.items()}


def least_trend_c(band: Band, preheat_h: int) -> Floats:
    """Return the edge by which a zone's trend is judged, for each step of the week."""
    own_c = own_setpoints_c(band.low_c, band.high_c, preheat_h)
    least_c = np.minimum(_in_time_for(band.low_c, preheat_h), own_c - 2 * _RELEASE_K)
    return np.maximum(least_c, band.low_c)


def _in_time_for(low_c: Floats, preheat_h: int) -> Floats:
    """Return the coldest that a zone may be at each step of the week, to meet its band later."""
    ahead = np.arange(preheat_h * STEPS_PER_HOUR + 1)
    return np.max([np.roll(low_c, -n) - _RECOVERY_K * n / ahead[-1] for n in ahead], axis=0)


def _most_changes(week: Week) -> Any:
    """Return the most changes of a weekly schedule in any 25 hours."""
    pairs = enumerate(zip(week, [week[-1], *week[:-1]], strict=True))
    changes = {slot: now != before for slot, (now, before) in pairs if now is not before}
    changes = {slot: each for slot, each in changes.items() if each is not False}
    window, most = STEPS_PER_DAY + STEPS_PER_HOUR, 0
    for first in changes:
        within = (each for slot, each in changes.items() if (slot - first) % len(week) < window)
        most = at_least(most, sum(within))
    return most


def _side_by_side(labels: Sequence[Any], *keys: str) -> Any:
    """Return some figures of each home's device, as the attributes of one object."""
    figures = {key: one_or_each([getattr(label, key) for label in labels]) for key in keys}
    return SimpleNamespace(**figures)
