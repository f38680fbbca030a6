"""What the heat pump and the battery should do in this step, given a schedule.

It answers what the schedule could not know: the sun and the load of this moment, the quarter-hour's
peak, and how far a reheat of the tank has got. How the unit is told is `steering`'s subject.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heatlab.controllers.home.history import History, known
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.schedule import TANK_RATE, Schedule
from heatlab.twin.core.time import HOUR_S, QUARTER_S, STEP_H, STEP_S
from heatlab.twin.home.nameplate import Nameplate

Actions = dict[str, float]

UNTIL_CLEANSED = math.inf  # the aim of a reheat that goes on into the legionella cycle
_LEAST_REHEAT_K, _PATIENCE_STEPS = 4.0, 5
_REHEAT_AHEAD_S, _REHEAT_WAITS_S, _BRIDGE_S = 12 * HOUR_S, 3 * HOUR_S, 6 * QUARTER_S
_SPIKE_W = 2000.0  # a kettle, or a hob
_STILL_W = 100.0  # a meter that is planned within this of zero is meant to stand still


class Moment(NamedTuple):
    """What is known in a step, beside the history."""

    model: Model
    schedule: Schedule
    k: int  # the schedule's present interval
    room_c: float  # the first zone's smoothed reading
    headroom_w: float  # the import, for the rest of the quarter-hour, that costs no peak charge
    zones_c: list[list[float]]  # each zone's lower edge, and the unit's own setpoint


class Demand(NamedTuple):
    """What the compressor should do."""

    power_w: float
    to_tank: bool
    cleanses: bool  # the reheat is to be the legionella cycle
    is_cut: bool  # for the sake of the peak


@dataclass(kw_only=True)
class Progress:
    """What dispatch carries from step to step. All of it is JSON values."""

    heats: bool = False  # whether the zones are meant to get heat
    owed_wh: float = 0.0  # the heat that was planned for the zones, less that given
    tank_to_c: float | None = None  # where a running reheat ends
    unserved: int = 0  # the steps in which it has got no heat
    cut_until_s: int = 0
    shared_until_s: int = 0


class Dispatch:
    """Follows a schedule from step to step."""

    def __init__(self, home: Nameplate, history: History) -> None:
        self._home, self._history = home, history
        self._least_w = home.heat_pump.min_share * home.heat_pump.heat_w
        self.progress = Progress()

    def take(self, schedule: Schedule) -> None:
        """Begin to follow a new schedule. It may lengthen a running reheat."""
        progress = self.progress
        progress.owed_wh = 0.0
        if progress.tank_to_c is not None:
            progress.tank_to_c = max(progress.tank_to_c, self._planned_c(schedule, 0) or 0.0)

    def can_reheat(self) -> bool:
        """Tell whether the tank has room for a reheat, and its thermostat would begin one."""
        gauge, label, latest = self._history.tank, self._home.tank, self._history.latest
        if gauge is None or label is None or not gauge.mean_c < label.high_c - _LEAST_REHEAT_K:
            return False
        if self._home.steering == "power" or latest["tank_heat_w"] > 0:
            return True
        middle_c = known(latest.get("tank_middle_c"), latest.get("tank_c", math.nan))
        return middle_c < label.high_c - label.hysteresis_k

    def demand(self, now: Moment) -> Demand | None:
        """Return what the compressor should do, or None where the unit knows best."""
        history, schedule, k, progress = self._history, now.schedule, now.k, self.progress
        latest, net_w, by_power = history.latest, self._net_w(now), self._home.steering == "power"
        progress.owed_wh += float(schedule.heat_w[k] - known(latest["heat_w"], 0.0)) * STEP_H
        to_tank = self._reheats(now)
        is_reheated = latest["tank_heat_w"] > 0 and (to_tank or history["tank_heat_w"][-2] > 0)
        is_forced = is_reheated and self._is_below_thermostat()
        if is_reheated and schedule.holds_band and self._is_cool(now, 0.8 if is_forced else 0.2):
            # Both are in need, and the unit knows how to take turns.
            progress.shared_until_s = history.time_s + 2 * QUARTER_S
        if history.time_s < progress.shared_until_s and net_w + latest["power_w"] < now.headroom_w:
            return None
        # A reheat that the guard has begun cannot be stopped, but its power can be set.
        is_forced = is_forced and by_power
        if to_tank := to_tank or is_forced:
            power_w = float(schedule.tank_power_w[k])
            least_w = power_w * self._home.heat_pump.min_share / TANK_RATE
            if by_power:
                power_w = max(min(max(-net_w, 0.75 * power_w), 1.25 * power_w), least_w)
        else:
            power_w, least_w = self._zones_power_w(now, net_w), float(schedule.least_power_w[k])
        # A unit that is not steered by power may be taking more than it is meant to.
        taken_w = power_w if by_power else max(power_w, latest["power_w"])
        most_w = max(self._most_power_w(now, net_w, least_w, taken_w), is_forced * least_w)
        cleanses = progress.tank_to_c == UNTIL_CLEANSED
        return Demand(min(power_w, most_w), to_tank, cleanses, is_cut=most_w < taken_w)

    def electric(self, now: Moment, power_w: float) -> Actions:
        """Return the actions of battery and PV, while the heat pump takes this power."""
        schedule, k, used_w = now.schedule, now.k, self._net_w(now) + power_w
        actions = {"export_limit_w": 0.0} if schedule.export_eur_mwh[k] < 0 else {}
        if math.isnan(schedule.battery_kwh[k] + self._history.latest["load_w"]):
            return actions
        planned_w, grid_w = float(schedule.battery_w[k]), float(schedule.grid_w[k])
        # In all other cases the meter should stand still, which its own control does best.
        if grid_w > _STILL_W and (used_w > 0 or planned_w > -used_w):
            wanted_w = max(planned_w, -max(used_w, 0))
            spare_w = now.headroom_w - used_w - _STILL_W
            if (self._history.time_s + STEP_S) % QUARTER_S == 0:
                # Nothing could make up for a spike now, and each would raise the peak further.
                spare_w = max(spare_w - _SPIKE_W, -max(used_w, 0), min(spare_w, 0) - _SPIKE_W / 2)
            actions["battery_w"] = min(wanted_w, spare_w)
        elif grid_w < -_STILL_W and (used_w < 0 or planned_w < -used_w):
            actions["battery_w"] = min(planned_w, -used_w)
        return actions

    def _net_w(self, now: Moment) -> float:
        """Return the load less the PV, as last measured."""
        latest, schedule = self._history.latest, now.schedule
        load_w = known(latest["load_w"], schedule.load_w[now.k])
        return float(load_w - known(latest["pv_w"], schedule.pv_w[now.k]))

    def _is_below_thermostat(self) -> bool:
        label, middle_c = self._home.tank, self._history.latest.get("tank_middle_c", math.nan)
        return label is not None and middle_c < label.own_setpoint_c - label.hysteresis_k

    def _is_cool(self, now: Moment, share: float) -> bool:
        """Tell whether the room is too cool to go without heat for a share of a quarter-hour."""
        spare_k = now.room_c - now.zones_c[0][0]
        # What the last steps withheld from the emitter has yet to show in the room.
        withheld = sum(heat_w > 0 for heat_w in self._history["tank_heat_w"][-3:].tolist())
        return bool(spare_k < (share + withheld / 5) * now.schedule.dip_k[now.k])

    def _reheats(self, now: Moment) -> bool:
        """Tell whether the tank is to be heated. A reheat goes on until it has reached its aim."""
        gauge, label, progress = self._history.tank, self._home.tank, self.progress
        to_c, progress.tank_to_c = progress.tank_to_c, None
        if gauge is None or label is None or math.isnan(gauge.mean_c + now.schedule.tank_c[now.k]):
            return False
        mean_c, latest = gauge.mean_c, self._history.latest
        is_low = now.schedule.leaves_short(now.k, mean_c)
        if not is_low and to_c != UNTIL_CLEANSED and self._is_cool(now, 0.4 if to_c else 0.9):
            return False
        if to_c is None:
            if not self.can_reheat() or (to_c := self._begins_c(now, mean_c, is_low)) is None:
                return False
            to_c, progress.unserved = max(to_c, mean_c + _LEAST_REHEAT_K), 0
        progress.unserved = 0 if latest["tank_heat_w"] > 0 else progress.unserved + 1
        may_cleanse = latest.get("legionella_due_h", math.inf) <= self._home.legionella_early_h
        if may_cleanse and to_c > label.high_c - 3:
            to_c = UNTIL_CLEANSED
        elif mean_c >= min(to_c, label.high_c - 0.7):
            return False
        if progress.unserved > _PATIENCE_STEPS:  # the unit sees no need
            return False
        progress.tank_to_c = to_c
        return True

    def _begins_c(self, now: Moment, mean_c: float, is_low: bool) -> float | None:
        """Return the aim of a reheat that should begin now. If it can, it shares a start."""
        schedule, k, time_s = now.schedule, now.k, self._history.time_s
        planned_c = self._planned_c(schedule, k)
        if schedule.heat_w[k] > 0 or (is_low and self._history.latest["was_on"] > 0):
            return planned_c
        runs = np.flatnonzero(schedule.heat_w[k:] > 0)
        end = k + int(runs[0]) if len(runs) else len(schedule.heat_w) - 1
        if self.progress.heats:  # a rest begins, so what is planned within it is done first
            assert self._home.tank
            rest = slice(k, min(end, int(schedule.index(time_s + _REHEAT_AHEAD_S))))
            heat_j = schedule.tank_heat_w[rest] @ (schedule.end_s - schedule.time_s)[rest]
            rise_k = float(heat_j) / self._home.tank.capacity_j_k
            return mean_c + rise_k if rise_k > _LEAST_REHEAT_K / 2 else None
        if planned_c is None:
            return None
        # A start of its own has to be needed or to pay, and then it is used well.
        is_cheap = schedule.marginal_eur_mwh[k] < 0.7 * schedule.marginal_eur_mwh.mean()
        pays = is_cheap and schedule.time_s[end] - time_s > _REHEAT_WAITS_S
        is_needed = schedule.leaves_short(k, mean_c + _LEAST_REHEAT_K / 2)
        return max(planned_c, mean_c + 3 * _LEAST_REHEAT_K) if pays or is_needed else None

    def _planned_c(self, schedule: Schedule, k: int) -> float | None:
        """Return where the reheat ends that is planned for an interval, if there is one."""
        least_w, heat_w = 0.3 * TANK_RATE * self._home.heat_pump.heat_w, schedule.tank_heat_w
        if heat_w[k] < least_w:
            return None
        while k + 1 < len(heat_w) and heat_w[k + 1] > least_w:
            k += 1
        return float(schedule.tank_c[k])

    def _zones_power_w(self, now: Moment, net_w: float) -> float:
        """Return the power for the zones: none, or at least that of the unit's least heat."""
        history, schedule, k, progress = self._history, now.schedule, now.k, self.progress
        progress.heats = bool(schedule.heat_w[k] > 0)
        if not progress.heats and history.latest["was_on"] > 0:
            # A unit that runs anyway, as after a reheat, does not stop just before it is needed.
            is_due = schedule.heat_w[schedule.index(history.time_s + _BRIDGE_S)] > 0
            progress.heats = bool(is_due and now.room_c < schedule.high_c[k])
        if not progress.heats:
            return 0.0
        _, quick_kwh_k, lag_h = now.model.building.storage
        heat_w = schedule.heat_w[k] + max(progress.owed_wh, 0.0) / max(lag_h, 1.0)
        if self._is_cool(now, 0.4):  # whatever the plan, it gets what stops the fall
            heat_w = max(heat_w, schedule.dip_k[k] * quick_kwh_k * 1e3 * HOUR_S / QUARTER_S)
        power_w, least_w = heat_w * schedule.power_share[k], schedule.least_power_w[k]
        if self._home.pv and math.isnan(schedule.battery_kwh[k]):
            # Within what the prices of import and export justify, it takes just the spare PV.
            give, marginal = schedule.power_w_per_eur_mwh[k], schedule.marginal_eur_mwh[k]
            low_w = power_w - give * max(schedule.price_eur_mwh[k] - marginal, 0)
            high_w = power_w + give * max(marginal - max(schedule.export_eur_mwh[k], 0), 0)
            power_w = min(max(-net_w, low_w, power_w / 2), high_w, power_w + least_w)
        return float(max(power_w, least_w))

    def _most_power_w(self, now: Moment, net_w: float, least_w: float, wanted_w: float) -> float:
        """Return the most power that leaves the month's peak as it is."""
        history, battery, time_s = self._history, self._home.battery, self._history.time_s
        spare_w = now.headroom_w - net_w
        if battery:
            charge_kwh = known(history.latest.get("battery_kwh"), 0.0)
            spare_w += min(battery.power_w, charge_kwh * 1e3 * HOUR_S / QUARTER_S)
        if spare_w >= wanted_w:
            return math.inf
        if spare_w > 0.7 * least_w:
            return max(spare_w, least_w)
        # A stop costs a start. A spike of one step may be over, with two steps left to make up.
        lasts = history["load_w"][-2] > history.latest["load_w"] - least_w
        if time_s % QUARTER_S == 0 and not lasts and time_s > self.progress.cut_until_s:
            return least_w
        self.progress.cut_until_s = time_s + STEP_S
        return 0.0
