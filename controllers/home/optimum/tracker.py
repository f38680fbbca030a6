"""Turns a plan of quarters into each step's request, with the true state of the home in view."""

import math
from typing import Any

import numpy as np

from heatlab.controllers.home.optimum.programme import Course, Reheats
from heatlab.controllers.home.optimum.truth import HOURS, STEPS, TrueState, Truth
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import STEP_H, STEP_S
from heatlab.twin.home import heat_pump, tank, unit_control
from heatlab.twin.home.zones import AIR, NODES, between_zones_w_k

_CATCH_UP_H = 0.5  # the time in which heat or charge that is owed is made up
_OVERRUN_STEPS = 4  # that a reheat may go on, after a defrost took its heat
_VALVE_QUARTERS = 3  # between the changes of a valve's setpoint, if the budget allows
_SHORT_K, _BACKUP_K, _NEAR_K = 0.05, 0.35, 0.3
_SHORT_QUARTERS = 48  # how long before the compressor falls short the unit may take over
_SUPPLY_ROOM_K = 15  # above the emitters, without which the compressor gives next to nothing
_LONGEST_DAY_H, _SPARE_CHANGES = 25, 8
_CURVE = "loss_w_k", "mean_gain_w", "feedback_w_k", "resistance_k_w"
_BALANCED_KW, _STRAY_TANK_K = 0.02, 0.8


class Tracker:
    """Follows a plan that starts at the quarter `first`. Each step is `request`, then `note`."""

    def __init__(
        self, truth: Truth, first: int, course: Course, reheats: Reheats, on: Bools
    ) -> None:
        self._truth, self._first, self._course, self._reheats = truth, first, course, reheats
        self._on, self._heat_kw = on.tolist(), (on * course.heat_kw.sum(axis=1)).tolist()
        self._owed_kwh = self._bought_kw = self._metered_kw = 0.0
        self._goal_c, self._tank_kw, self._overrun = 0.0, 0.0, 0
        self._valves: dict[str, float] = {}
        span = slice(first, first + len(on))
        supply_c = truth.emitters_c(course.nodes_c).max(axis=1)
        has_room = supply_c < truth.figures["max_supply_c"] - _SUPPLY_ROOM_K
        most_kw = truth.capacity_kw(span, supply_c) * has_room
        is_busy = np.mean(self._heat_kw) > most_kw.mean() / 2
        self._falls_short = (is_busy & (course.lack_k(truth.band_low_c[span]) > _SHORT_K)).tolist()
        hours = _LONGEST_DAY_H / max(truth.plate.setpoint_changes_day - _SPARE_CHANGES, 1)
        self._valve_quarters = max(_VALVE_QUARTERS, math.ceil(hours / HOURS))

    def request(self, quarter: int, step: int, state: dict[str, Any]) -> dict[str, float]:
        """Return the request for a step of a quarter of the plan, given the plant's state."""
        truth, at = self._truth, self._first + quarter
        heating = {name: values[0] for name, values in state["heating"].items()}
        outdoor_c = truth.steps["outdoor_c"].item(at, step)
        if step == 0:
            self._bought_kw = self._metered_kw = 0.0
            if len(truth.shares) > 1 and (not self._valves or at % self._valve_quarters == 0):
                self._valves = self._valve_setpoints(quarter)
        nets_kw = truth.net_kw[at, step:].tolist()
        room_kw = (self._course.peak_kw[quarter] * STEPS - self._bought_kw) / len(nets_kw)
        room_kw = min(room_kw, (truth.share_kw[at] * STEPS - self._metered_kw) / len(nets_kw))
        room_kw -= sum(nets_kw) / len(nets_kw)

        if not self._on[quarter] and room_kw < truth.least_kw / 2:
            self._overrun = 0
        to_tank = self._is_tanks_turn(quarter, step, heating)
        runs = to_tank or self._on[quarter] or self._reheats.heat_kw[quarter] > 0
        if to_tank:
            heat_kw, water_c = self._tank_kw, tank.around_coil_c(heating["layers_c"])
            label = truth.home.tank
            assert label is not None
            k_kw = 1e3 / label.coil_w_k + 1e3 * STEP_S / label.capacity_j_k
        else:
            heat_kw = self._heat_kw[quarter] + self._owed_kwh / _CATCH_UP_H
            water_c, k_kw = self._water(quarter, step, heating["nodes_c"])
        heat_kw = max(heat_kw, truth.least_kw)
        power_kw, least_kw = (
            kw / float(heat_pump.cop(truth.figures, outdoor_c, water_c + k_kw * kw))
            for kw in (heat_kw, truth.least_kw)
        )
        battery_kw = self._course.battery_kw[quarter]
        power_kw = max(min(power_kw, room_kw - min(battery_kw, 0.0)), 1.01 * least_kw)
        # While the unit has the tank, its turns for the zones must not stop the compressor.
        power_kw *= bool(runs or heating["cleansing"])

        request = self._valves | {"heat_pump_w": round(1e3 * power_kw)}
        if truth.home.tank:
            request["to_tank"] = float(to_tank)
        if self._needs_backup(quarter, heating["nodes_c"]):
            request = {}
        if truth.plate.pv and truth.steps["export_eur_mwh"].item(at, step) < 0:
            request["export_limit_w"] = 0.0
        if truth.plate.battery:
            charge_kwh = state["electric"]["battery_kwh"]
            request |= self._battery(quarter, step, charge_kwh, power_kw, room_kw)
        return request

    def note(self, quarter: int, signals: Signals) -> None:
        """Take what came of the request."""
        self._bought_kw += max(signals["grid_w"], 0.0) / 1e3
        self._metered_kw += signals["grid_w"] / 1e3
        given_w = 0.0
        if signals["heat_w"]:  # before defrosts, which the plan spreads evenly
            cop = heat_pump.cop(self._truth.figures, signals["outdoor_c"], signals["supply_c"])
            given_w = (signals["power_w"] - signals["backup_w"]) * float(cop) + signals["backup_w"]
        self._owed_kwh += (self._heat_kw[quarter] - given_w / 1e3) * STEP_H

    def has_strayed(self, quarter: int, now: TrueState) -> bool:
        """Tell whether the home, as a quarter begins, is too far from the plan to go on with it."""
        truth, before = self._truth, self._first + quarter - 1
        air_c, planned_c = now.nodes_c[AIR::NODES], self._course.nodes_c[quarter - 1, AIR::NODES]
        least_c = np.minimum(planned_c, truth.low_c[before] + _NEAR_K) - truth.clear_k[before]
        is_off = (air_c < least_c).any()
        if truth.home.tank and not self._overrun:
            tank_k = np.mean(now.heating["layers_c"]) - self._reheats.tank_c[quarter - 1]
            is_off |= not -_STRAY_TANK_K < tank_k < 3 * _STRAY_TANK_K
        return bool(is_off or abs(self._owed_kwh) > truth.least_kw * _CATCH_UP_H)

    def _is_tanks_turn(self, quarter: int, step: int, heating: dict[str, Any]) -> bool:
        """Tell whether the tank still lacks heat that the present reheat was to give it."""
        reheats, label = self._reheats, self._truth.home.tank
        if label is None:
            return False
        lack_k = self._goal_c - sum(heating["layers_c"]) / tank.LAYERS
        step_k = 1e3 * self._truth.least_kw * STEP_S / label.capacity_j_k
        if reheats.heat_kw[quarter] > 0:
            self._goal_c, self._overrun = reheats.tank_c[quarter], _OVERRUN_STEPS
            if step == 0:
                self._tank_kw = reheats.heat_kw[quarter]
        elif self._overrun and lack_k > step_k / 2 and not self._is_drawn(quarter, step):
            self._overrun -= 1
        else:
            self._overrun = 0
            return False
        is_full = heating["layers_c"][tank.MIDDLE] >= label.high_c - tank.FULL_WITHIN_K
        may_cleanse = heating["due_steps"] * STEP_H <= tank.LEGIONELLA_EARLY_H
        is_meant = reheats.tank_c[quarter : quarter + 2].max() > label.high_c
        return not is_full or (may_cleanse and is_meant)

    def _is_drawn(self, quarter: int, step: int) -> bool:
        drawn_kw = self._truth.draw_kw[self._first + quarter, :step]
        return bool(drawn_kw.sum() > self._truth.least_kw / 2)

    def _water(self, quarter: int, step: int, nodes_c: list[float]) -> tuple[float, float]:
        """Return the supply that no heat would need, and its rise for each kW."""
        truth, heat_kw = self._truth, self._course.heat_kw[quarter]
        free_c = truth.step_matrix[:, : len(nodes_c)] @ nodes_c
        free_c = truth.emitters_c(free_c + truth.step_drift_c[self._first + quarter, step])
        total_kw = max(heat_kw.sum(), truth.least_kw)
        shares = heat_kw / total_kw if self._on[quarter] else truth.shares
        rises_k_kw = shares * truth.rises_k_kw
        z = (free_c + rises_k_kw * total_kw).argmax()
        return free_c.item(z), rises_k_kw.item(z)

    def _needs_backup(self, quarter: int, nodes_c: list[float]) -> bool:
        """Tell whether to leave a house that gets too cold to the unit and its element."""
        soon = self._falls_short[quarter : quarter + _SHORT_QUARTERS]
        if not (self._truth.plate.heat_pump.backup_w and any(soon)):
            return False
        low_c = self._truth.band_low_c[self._first + quarter]
        return bool((nodes_c[AIR::NODES] < low_c + _BACKUP_K).any())

    def _battery(
        self, quarter: int, step: int, charge_kwh: float, power_kw: float, room_kw: float
    ) -> dict[str, float]:
        course, grid_kw = self._course, self._course.grid_kw[quarter]
        if abs(grid_kw) < _BALANCED_KW:
            return {}  # self-consumption holds the meter at zero exactly
        battery_kw = course.battery_kw[quarter]
        planned_kwh = course.battery_kwh[quarter] - battery_kw * (STEPS - step) * STEP_H
        battery_kw += (planned_kwh - charge_kwh) / _CATCH_UP_H
        even_kw = -self._truth.net_kw[self._first + quarter, step] - power_kw
        battery_kw = max(battery_kw, even_kw) if grid_kw > 0 else min(battery_kw, even_kw)
        return {"battery_w": round(1e3 * min(battery_kw, room_kw - power_kw))}

    def _valve_setpoints(self, quarter: int) -> dict[str, float]:
        """Return the setpoints at which the unit's curve gives the further zones their heat."""
        truth, course, zones = self._truth, self._course, self._truth.home.zones
        coming, at = slice(quarter, quarter + self._valve_quarters), self._first + quarter
        running = np.array(self._on[coming])
        weights = running if running.any() else None
        nodes_c, heat_kw = (
            np.average(each[coming], 0, weights) for each in (course.nodes_c, course.heat_kw)
        )
        air_c, between_w_k = nodes_c[AIR::NODES], between_zones_w_k(zones)
        kept = truth.kept[at]
        supply_c = truth.emitters_c(nodes_c) + heat_kw * kept / truth.water_kw_k
        outdoor_c = truth.outdoor_c[max(at - unit_control.CURVE_STEPS // STEPS, 0) : at + 2].mean()
        curves = unit_control.zone_settings(zones)
        loss, gain, feedback, resistance = (
            np.array([each[key] for each in curves]) for key in _CURVE
        )
        # The curve's supply is linear in the setpoint: setpoint + resistance × steady heat.
        offset_w = loss * outdoor_c + gain + between_w_k @ air_c + feedback * air_c
        slope_w_k = loss + between_w_k.sum(axis=1) + feedback
        setpoints_c = (supply_c + resistance * offset_w) / (1 + resistance * slope_w_k)
        names = [f"{prefix}setpoint_c" for prefix in truth.plate.prefixes]
        return dict(zip(names[1:], setpoints_c[1:].round(2).tolist(), strict=True))
