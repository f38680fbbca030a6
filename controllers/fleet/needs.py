"""Dispatch by need: which homes get the cluster's power in a step, and how they are told so.

All of it is arithmetic on arrays, and one sort while power is short.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from heatlab.controllers.base import Briefing, Observation, Outlook, State
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.home.nameplate import SG_BLOCKED
from heatlab.twin.home.tariff import Peak

_SMOOTHING, _HABIT_WEIGHT = 0.4, 1 / (2 * STEPS_PER_DAY)
_KEEPS_K = 0.15  # of need: a home that has power keeps it against one this much needier
_COLD_WITHIN_K, _TANK_URGENT_K, _TANK_K_PER_K = 0.08, 2.5, 10.0
_HOLD_S, _OFF_BELOW_K = 2 * QUARTER_S, 2.5
_REHEAT_SHARE, _LEAST_COP, _USUAL_COP = 0.5, 2.6, 3.8  # for a guess at a unit's power
_FEEDBACK_PER_K = 0.6  # of a home's usual heat, for each kelvin that it is cooler than the others
_KEPT_PEAK = 0.85
_RECOVERY_K = 1.2  # what a zone may still lack when its unit begins to preheat


@dataclass(frozen=True, kw_only=True)
class Order:
    """What the cluster is to do in an hour. What is NaN is left to the units."""

    zones_w: float = math.nan  # for each home
    setpoint_c: float = math.nan  # that brings this power
    tank_k: float = math.nan  # above the tanks' own setpoints


def admitted(need: Floats, power_w: Floats, must: Bools, budget_w: float) -> Bools:
    """Return those that must run, and then the neediest for as far as the budget goes.

    >>> need, power_w = np.array([1.0, 3, 2, 0]), np.full(4, 1000.0)
    >>> admitted(need, power_w, need == 0, 3000).tolist()
    [False, True, True, True]
    """
    if power_w.sum() <= budget_w:
        return np.ones_like(must)
    order, fits = np.argsort(np.where(must, -np.inf, -need)), np.empty_like(must)
    fits[order] = power_w[order].cumsum() <= budget_w
    return fits | must


class _Remembering:
    memory: dict[str, Any]

    def save_state(self) -> State:
        """Return what it carries from step to step."""
        return dict(self.memory)

    def load_state(self, state: State) -> None:
        """Go on from what `save_state` gave, if that is of as many homes."""
        if state.keys() != self.memory.keys():
            raise InputError("what it learned in rooms does not hold in homes, nor the reverse")
        if all(np.shape(state[key]) == np.shape(own) for key, own in self.memory.items()):
            self.memory = dict(state)


class RoomNeeds(_Remembering):
    """Switches on the coolest rooms, until the fleet takes the power that was ordered."""

    def __init__(self, briefing: Briefing, homes: int) -> None:
        self._latches = briefing.rule.latch
        self.memory = {"run_w": np.zeros(homes), "owed_w": 0.0}

    def edges_c(self, outlook: Outlook) -> Floats:
        """Return the band's lower edge in each step, as the one row of a room's one zone."""
        return outlook.low_c[None]

    def request(
        self, seen: Observation, order: Order, lows_c: Floats, high_c: float, headroom_w: float
    ) -> tuple[Any, float]:
        """Return which heaters to ask for within the feeder's headroom, and their power."""
        memory, room_c, was_on = self.memory, np.asarray(seen.measured_c), np.asarray(seen.was_on)
        memory["run_w"] = run_w = np.where(was_on, seen.power_w, memory["run_w"])
        if math.isnan(order.zones_w) or not run_w.any():
            return False, float(run_w @ was_on)
        run_w = np.where(run_w > 0, run_w, run_w.max()) * (room_c <= high_c)
        must = (room_c <= lows_c[0]) | (was_on & self._latches)
        wanted_w = order.zones_w * len(run_w)
        # A small fleet takes its power in lumps, so what it lacks is made up later.
        on = admitted(
            2 * _KEEPS_K * was_on - room_c,
            run_w,
            must,
            min(wanted_w + memory["owed_w"], headroom_w),
        )
        memory["owed_w"] = min(max(memory["owed_w"] + wanted_w - run_w @ on, 0), run_w.max())
        return on & (run_w > 0), float(run_w @ on)


class HomeNeeds(_Remembering):
    """Gives every home the order, but holds back the least needy while power is short.

    It also holds back a home that is about to raise its own monthly peak.
    """

    def __init__(self, briefing: Briefing, homes: int) -> None:
        assert briefing.fleet and briefing.home
        plates, self._home = briefing.fleet.nameplates, briefing.home
        self._timezone, self._ranges = briefing.timezone, briefing.fleet.actions
        self._preheat_h = np.max([plate.preheat_h for plate in plates], axis=0).tolist()
        rated_w = np.array([plate.heat_pump.heat_w for plate in plates])
        self._least_w = rated_w * [plate.heat_pump.min_share / _USUAL_COP for plate in plates]
        self._reheat_w = rated_w * _REHEAT_SHARE / _LEAST_COP
        tanks = [
            (t.low_c, t.own_setpoint_c, t.high_c, t.hysteresis_k) if t else (math.nan,) * 4
            for t in (plate.tank for plate in plates)
        ]
        self._tank_low_c, self._tank_own_c, self._tank_high_c, self._hysteresis_k = np.array(
            tanks
        ).T
        self.memory = {
            "run_w": rated_w / 10,  # each home's mean power for its zones
            "zones_c": np.full((len(self._home.zones), homes), math.nan),
            "reheats": np.zeros(homes, bool),
            "held_until_s": np.zeros(homes, np.int64),
            "kept_peak_w": np.zeros(homes),
            "peak": {},
        }

    def edges_c(self, outlook: Outlook) -> Floats:
        """Return each zone's lower edge in each step. It rises as early as the units preheat."""
        lows_c = [low_c for low_c, _ in outlook.bands.values()]
        edges_c = []
        for low_c, hours in zip(lows_c, self._preheat_h, strict=True):
            steps = hours * STEPS_PER_HOUR
            coming_c = sliding_window_view(np.pad(low_c, (0, steps), "edge"), steps + 1)
            edges_c.append((coming_c - np.linspace(0, _RECOVERY_K, steps + 1)).max(axis=1))
        return np.array(edges_c)

    def request(
        self, seen: Observation, order: Order, lows_c: Floats, high_c: float, headroom_w: float
    ) -> tuple[Any, float]:
        """Return the homes' actions within the feeder's headroom, and the heat pumps' power."""
        memory, time_s, power_w = self.memory, seen.time_s, np.asarray(seen.power_w)
        further_c = (seen.readings[f"{prefix}measured_c"] for prefix in self._home.prefixes[1:])
        read_c = np.array([seen.measured_c, *further_c])
        zones_c = memory["zones_c"] + _SMOOTHING * (read_c - memory["zones_c"])
        memory["zones_c"] = zones_c = np.where(np.isnan(zones_c), read_c, zones_c)
        lack_k = (lows_c[:, None] - zones_c).max(axis=0)
        to_tank = seen.readings["tank_heat_w"] > 0
        memory["run_w"] = memory["run_w"] + _HABIT_WEIGHT * (power_w * ~to_tank - memory["run_w"])
        tank_c = np.minimum(self._tank_own_c + order.tank_k, self._tank_high_c)
        reheats, tank_need, tank_must = self._tanks(seen, tank_c)
        need = np.maximum(lack_k, np.where(reheats, tank_need, -np.inf))
        must = (lack_k > -_COLD_WITHIN_K) | tank_must

        zones_w = self._zones_w(order, zones_c[0])
        was_held = memory["held_until_s"] >= time_s
        if self._home.steering == "power" and not math.isnan(order.zones_w):
            running = np.asarray(seen.was_on) | was_held
            taken_w = np.where(running & (zones_w > 0), np.maximum(zones_w, self._least_w), zones_w)
        else:
            taken_w = np.where(was_held, np.maximum(zones_w, self._least_w), power_w)
        taken_w = np.where(reheats, np.maximum(self._reheat_w, power_w), taken_w)
        stays_held = (memory["held_until_s"] > time_s) & ~must
        taken_w = taken_w * ~stays_held
        is_held = ~admitted(need + _KEEPS_K * ~was_held, taken_w, must, headroom_w)
        is_held |= self._raises_peak(seen, taken_w) & ~must
        until_s = np.where(was_held, time_s + STEP_S, time_s - time_s % QUARTER_S + _HOLD_S)
        until_s = np.where(stays_held, memory["held_until_s"], until_s * is_held)
        memory["held_until_s"] = until_s
        actions = self._actions(order, lows_c[0], zones_w, tank_c, until_s > 0, must)
        return actions, float(taken_w @ (until_s == 0))

    def _zones_w(self, order: Order, room_c: Floats) -> Floats:
        """Share the order out by what each home usually takes, and by how cool it is."""
        run_w = self.memory["run_w"]
        if math.isnan(order.zones_w):
            return run_w
        shares = order.zones_w / run_w.mean() + _FEEDBACK_PER_K * (room_c.mean() - room_c)
        return run_w * shares.clip(0) * (order.zones_w > 0)

    def _tanks(self, seen: Observation, asked_c: Floats) -> tuple[Bools, Floats, Bools]:
        """Return which tanks want a reheat, how much in a room's kelvins, and which cannot wait."""
        middle_c = seen.readings.get("tank_middle_c", math.nan)
        aim_c = np.where(np.isnan(asked_c), self._tank_own_c, asked_c)
        reheats = self.memory["reheats"] | (middle_c <= aim_c - self._hysteresis_k)
        lack_k = self._tank_low_c - middle_c
        must = (lack_k > _TANK_URGENT_K) | (seen.readings["tank_c"] < self._tank_low_c + 1)
        self.memory["reheats"] = reheats = (reheats | must) & (middle_c < aim_c - 0.01)
        return reheats, (lack_k - _TANK_URGENT_K) / _TANK_K_PER_K, must

    def _raises_peak(self, seen: Observation, taken_w: Floats) -> Any:
        if not self._home.peak_eur_kw_month:
            return False
        memory, grid_w = self.memory, np.nan_to_num(seen.readings["grid_w"])
        peak = Peak(self._timezone, self._home.peak_floor_w, **memory["peak"])
        if seen.time_s < peak.month_start_s:
            peak = Peak(self._timezone, self._home.peak_floor_w)
        peak.add(seen.time_s - STEP_S, grid_w)
        if seen.time_s >= peak.month_end_s:  # the new month's is likely to come near to it
            memory["kept_peak_w"] = _KEPT_PEAK * peak.billed_w
        free_w = peak.headroom_w(seen.time_s) + (memory["kept_peak_w"] - peak.billed_w).clip(0)
        memory["peak"] = peak.state()
        return (grid_w - seen.power_w + taken_w > free_w) & (taken_w > self._least_w / 2)

    def _actions(
        self, order: Order, low_c: float, zones_w: Floats, tank_c: Floats, held: Bools, must: Bools
    ) -> dict[str, Floats]:
        reheats, steering = self.memory["reheats"], self._home.steering
        if steering == "sg-ready":
            return {"sg_ready": np.where(held, SG_BLOCKED, math.nan)}
        if steering == "setpoint":
            actions = {
                "setpoint_c": np.where(held, low_c - _OFF_BELOW_K, order.setpoint_c),
                "tank_setpoint_c": np.where(held & reheats, self._tank_low_c - 2, tank_c),
            }
        else:
            is_left = (must | math.isnan(order.zones_w)) & ~held
            power_w = np.where(reheats, self._reheat_w, zones_w) * ~held
            actions = {
                "heat_pump_w": np.where(is_left, math.nan, power_w),
                "to_tank": np.where(is_left, math.nan, reheats & ~held),
            }
        return {name: actions[name] for name in actions if name in self._ranges}
