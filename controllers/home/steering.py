"""From a schedule to each step's request, by power, by setpoints or by SG Ready.

Between replans it answers what the schedule could not know: the sun and the load of this moment,
the quarter-hour's peak, and the unit's least heat.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from heatlab.controllers.home.history import ENCOURAGED_K, History, known
from heatlab.controllers.home.identification import CURVE_STEPS, Model
from heatlab.controllers.home.programme import J_KWH, KNOBS, TANK_RATE, Schedule
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S, STEP_H, STEP_S
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ENCOURAGED, SG_NORMAL, Nameplate

KNOBS.update(
    pre=8, torn=0.3, bridge=1.5, extra=1.1, wait=3, band=0.12, biasw=0.15, charge=1.0, follow=1.0
)
Actions = dict[str, float]

_OFF_BELOW_K = 2.5  # a setpoint this far below the room stops the unit
_LEAST_REHEAT_K, _PATIENCE_STEPS = 4.0, 5
_ROOM_SPARE_K = 0.03
_SPARE_CHANGES = 10  # kept for peaks, and for the unit's own schedule


@dataclass(kw_only=True)
class Memory:
    """What steering carries from step to step. All of it is JSON values."""

    heats: bool = False  # whether the zones are meant to get heat
    owed_wh: float = 0.0  # the heat that was planned for the zones, less that given
    tank_to_c: float | None = None  # where a running reheat ends
    unserved: int = 0  # steps in which it has got no heat
    cut_until_s: int = 0
    shared_until_s: int = 0
    bias_k: float = 0.0  # the unit's supply, less that of the fitted curve
    held: Actions = field(default_factory=dict)
    changes_s: dict[str, list[int]] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Moment:
    """What is known in a step, beside the history."""

    model: Model
    schedule: Schedule
    headroom_w: float  # the import, for the rest of the quarter-hour, that costs no peak charge
    zones_c: list[list[float]]  # each zone's lower edge, and the unit's own setpoint


class Steering:
    """Follows a schedule through the actions that a home allows."""

    def __init__(self, home: Nameplate, history: History) -> None:
        self._home, self._history = home, history
        self._least_w = home.heat_pump.min_share * home.heat_pump.heat_w
        self.memory = Memory()

    def take(self, schedule: Schedule) -> None:
        """Begin to follow a new schedule."""
        self.memory.owed_wh = 0.0
        if self.memory.tank_to_c is not None:
            planned_c = self._reheat_to_c(schedule, 0, 0.1) or 0.0
            self.memory.tank_to_c = max(self.memory.tank_to_c, planned_c)

    def release(self) -> Actions:
        """Leave everything to the unit."""
        self._let_go()
        self.memory = Memory(changes_s=self.memory.changes_s)
        return {}

    def _let_go(self) -> None:
        for name in self.memory.held:
            self.memory.changes_s[name].append(self._history.time_s)
        self.memory.held = {}

    def request(self, now: Moment) -> Actions:
        """Return this step's actions."""
        history, schedule = self._history, now.schedule
        k = int(schedule.index(history.time_s))
        latest = history.latest
        net_w = known(latest["load_w"], schedule.load_w[k]) - known(
            latest["pv_w"], schedule.pv_w[k]
        )
        to_tank = self._reheats(now, k)
        if latest["tank_heat_w"] > 0 and self._is_cool(now, k, KNOBS["torn"]):
            if to_tank or self.memory.tank_to_c is None and history["tank_heat_w"][-2] > 0:
                self.memory.shared_until_s = history.time_s + 2 * QUARTER_S
        if (
            history.time_s < self.memory.shared_until_s
            and net_w + latest["power_w"] < now.headroom_w
        ):
            # Tank and room are both in need. The unit knows how to take turns.
            self._let_go()
            return self._in_range(self._electric(now, k, net_w + latest["power_w"]))
        least_w = float(schedule.least_power_w[k])
        if to_tank:
            usual_w = float(schedule.tank_power_w[k])
            least_w = usual_w * self._home.heat_pump.min_share / TANK_RATE
            by_power = self._home.steering == "power"
            power_w = (
                min(max(-net_w, 0.75 * usual_w, least_w), 1.25 * usual_w) if by_power else usual_w
            )
        else:
            power_w = self._zones_power_w(schedule, k, net_w)
        # A unit that is not steered by power may be taking more than it is meant to.
        taken_w = power_w if self._home.steering == "power" else max(power_w, latest["power_w"])
        most_w = self._most_power_w(now, net_w, least_w, taken_w)
        is_cut = most_w < taken_w
        power_w = min(power_w, most_w)

        if self._home.steering == "power":
            actions = self._by_power(now, k, power_w, to_tank)
        elif self._home.steering == "setpoint":
            actions = self._by_setpoints(now, k, power_w, to_tank, is_cut)
        else:
            actions = self._by_sg_ready(now, k, power_w, to_tank, is_cut)
        actions |= self._electric(now, k, net_w + power_w)
        self.memory.owed_wh += (schedule.heat_w[k] - known(latest["heat_w"], 0.0)) * STEP_H
        return self._in_range(actions)

    def _in_range(self, actions: Actions) -> Actions:
        ranges = self._home.actions
        return {
            name: float(min(max(value, ranges[name][0]), ranges[name][1]))
            for name, value in actions.items()
            if name in ranges
        }

    def _is_cool(self, now: Moment, k: int, dips: float) -> bool:
        """Tell whether the room lacks the warmth to go without heat for a share of 15 minutes."""
        spare_k = self._room_c() - now.zones_c[0][0] - _ROOM_SPARE_K
        return bool(spare_k < dips * now.schedule.dip_k[k])

    def can_reheat(self) -> bool:
        """Tell whether the tank has room for a reheat, and its thermostat would begin one."""
        gauge, label, latest = self._history.tank, self._home.tank, self._history.latest
        if gauge is None or label is None or not gauge.mean_c < label.high_c - _LEAST_REHEAT_K:
            return False
        if self._home.steering == "power" or latest["tank_heat_w"] > 0:
            return True
        middle_c = known(latest.get("tank_middle_c"), latest.get("tank_c", math.nan))
        return middle_c < label.high_c - label.hysteresis_k

    def _reheats(self, now: Moment, k: int) -> bool:
        """Tell whether the tank is to be heated. A reheat goes on until it has reached its aim."""
        gauge, label, memory = self._history.tank, self._home.tank, self.memory
        schedule = now.schedule
        if gauge is None or label is None or math.isnan(gauge.mean_c + schedule.tank_c[k]):
            memory.tank_to_c = None
            return False
        if self._is_cool(now, k, 0.6 if memory.tank_to_c is None else 0.4):
            # The zones go first, unless hot water runs low.
            if gauge.mean_c > schedule.least_tank_c[k] - 1 and memory.tank_to_c != math.inf:
                memory.tank_to_c = None
                return False
        if memory.tank_to_c is None and self.can_reheat():
            to_c = self._reheat_to_c(schedule, k, 0.3)
            if schedule.heat_w[k] == 0:
                # A reheat shares a start with the zones where it can: before a rest, or after it.
                ends = np.flatnonzero(schedule.heat_w[k:] > 0)
                end = k + int(ends[0]) if len(ends) else len(schedule.heat_w) - 1
                if memory.heats:
                    end = min(
                        end, int(schedule.index(self._history.time_s + KNOBS["pre"] * HOUR_S))
                    )
                    seconds = (schedule.end_s - schedule.time_s)[k:end]
                    rise_k = schedule.tank_heat_w[k:end] @ seconds / label.capacity_j_k
                    to_c = gauge.mean_c + rise_k if rise_k > _LEAST_REHEAT_K / 2 else None
                elif schedule.time_s[end] - self._history.time_s <= KNOBS["wait"] * HOUR_S:
                    to_c = to_c if gauge.mean_c < schedule.least_tank_c[k] - 1 else None
            if to_c is not None:
                memory.tank_to_c = max(float(to_c), gauge.mean_c + _LEAST_REHEAT_K)
        if memory.tank_to_c is not None:
            is_served = self._history.latest["tank_heat_w"] > 0
            memory.unserved = 0 if is_served else memory.unserved + 1
            due_h = known(self._history.latest.get("legionella_due_h"), math.inf)
            if memory.tank_to_c > label.high_c - 3 and due_h <= self._home.legionella_early_h:
                memory.tank_to_c = math.inf  # until the cycle is done, and the next a week away
            elif gauge.mean_c >= min(memory.tank_to_c, label.high_c - 0.7):
                memory.tank_to_c = None
            if memory.unserved > _PATIENCE_STEPS:  # the unit sees no need
                memory.tank_to_c, memory.unserved = None, 0
        return memory.tank_to_c is not None

    def _reheat_to_c(self, schedule: Schedule, k: int, least_share: float) -> float | None:
        """Return where the reheat ends that is planned for an interval, if there is one."""
        rate_w, heat_w = TANK_RATE * self._home.heat_pump.heat_w, schedule.tank_heat_w
        if heat_w[k] < least_share * rate_w:
            return None
        while k + 1 < len(heat_w) and heat_w[k + 1] > 0.3 * rate_w:
            k += 1
        return float(schedule.tank_c[k])

    def _zones_power_w(self, schedule: Schedule, k: int, net_w: float) -> float:
        """Return the power for the zones: none, or at least that of the unit's least heat."""
        memory = self.memory
        latest, time_s = self._history.latest, self._history.time_s
        # A unit that runs anyway, as after a reheat, does not stop just before it is needed.
        is_due = schedule.heat_w[schedule.index(time_s + KNOBS["bridge"] * HOUR_S)] > 0
        goes_on = is_due and latest["was_on"] > 0 and self._room_c() < schedule.high_c[k] - 0.2
        memory.heats = bool(schedule.heat_w[k] > 0 or goes_on)
        if not memory.heats:
            return 0.0
        heat_w = float(schedule.heat_w[k]) + max(memory.owed_wh, 0.0) / 3
        least_w, planned_w = float(schedule.least_power_w[k]), float(schedule.heat_w[k])
        share = (
            schedule.zones_power_w[k] / planned_w
            if planned_w > self._least_w
            else least_w / self._least_w
        )
        power_w = heat_w * share
        if math.isnan(schedule.battery_kwh[k]) and self._home.pv:
            # Within what the two prices justify, it takes just the PV that is spare.
            give = KNOBS["follow"] * schedule.power_w_per_eur_mwh[k]
            marginal = schedule.marginal_eur_mwh[k]
            low_w = power_w - give * max(schedule.price_eur_mwh[k] - marginal, 0)
            high_w = power_w + give * max(marginal - max(schedule.export_eur_mwh[k], 0), 0)
            power_w = min(max(-net_w, low_w, 0.5 * power_w), high_w, power_w + least_w)
        return float(max(power_w, least_w))

    def _most_power_w(self, now: Moment, net_w: float, least_w: float, wanted_w: float) -> float:
        """Return the most power that leaves the month's peak as it is."""
        memory, history, battery = self.memory, self._history, self._home.battery
        spare_w = now.headroom_w - net_w
        if battery and (charge_kwh := known(history.latest.get("battery_kwh"), 0.0)) > 0:
            spare_w += min(battery.power_w, charge_kwh * 1e3 * HOUR_S / QUARTER_S)
        if spare_w >= wanted_w:
            return math.inf
        if spare_w >= least_w:
            return spare_w
        # A stop costs a start. A spike of one step may be over, and there are two steps left.
        lasts = history["load_w"][-2] > history.latest["load_w"] - least_w
        if history.time_s % QUARTER_S == 0 and not lasts and history.time_s > memory.cut_until_s:
            return least_w
        if spare_w > 0.7 * least_w:
            return least_w
        memory.cut_until_s = history.time_s + STEP_S
        return 0.0

    def _by_power(self, now: Moment, k: int, power_w: float, to_tank: bool) -> Actions:
        if not self._history.latest["was_on"]:  # a little more, so that it is sure to start
            power_w *= 1.15
        actions = {"heat_pump_w": power_w}
        if not math.isnan(now.schedule.tank_c[k]):
            actions["to_tank"] = to_tank and power_w > 0
        later = int(now.schedule.index(self._history.time_s + 2 * HOUR_S))
        return actions | self._valves(now, now.schedule.indoor_c[later] - now.zones_c[0][1], 0.15)

    def _by_setpoints(
        self, now: Moment, k: int, power_w: float, to_tank: bool, is_cut: bool
    ) -> Actions:
        memory, label, actions = self.memory, self._home.tank, {}
        room_c, outdoor_c = self._room_c(), self._smooth_outdoor_c()
        self._follow_bias(now, k, room_c, outdoor_c)
        held_c = memory.held.get("setpoint_c")
        is_off = held_c is None or held_c < room_c - 0.7 * _OFF_BELOW_K
        is_busy = to_tank or (self._history.latest["tank_heat_w"] > 0 and not is_off)
        holds = is_busy and not is_cut and not (is_off and now.schedule.heat_w[k])
        if holds and held_c is not None:
            setpoint_c = held_c
        elif power_w == 0:
            setpoint_c = self._hold("setpoint_c", room_c - _OFF_BELOW_K, math.inf if is_off else 0)
        else:
            least_w = now.schedule.least_power_w[k] * KNOBS["extra"]
            supply_c = self._supply_c(now, k, least_w if to_tank else max(power_w, least_w))
            if not self._history.latest["was_on"]:  # a unit starts only for a demand that lasts
                lead_k = 1.25 * self._least_w * now.model.building.resistance_k_w
                supply_c = max(supply_c, room_c + lead_k)
            setpoint_c = now.model.curve.setpoint_c(supply_c - memory.bias_k, room_c, outdoor_c)
            step_k = KNOBS["band"] * self._home.heat_pump.heat_w / now.model.building.water_w_k / 2
            setpoint_c = self._hold("setpoint_c", setpoint_c, step_k / now.model.curve.gain, is_cut)
        actions["setpoint_c"] = setpoint_c
        if label and not math.isnan(now.schedule.tank_c[k]):
            wanted_c = label.high_c if to_tank and not is_cut else label.low_c - 2
            if memory.tank_to_c == math.inf and not is_cut:
                wanted_c = self._home.legionella_c
            actions["tank_setpoint_c"] = self._hold("tank_setpoint_c", wanted_c, 0, is_cut)
        return actions | self._valves(now, setpoint_c - now.zones_c[0][1], 0.02, is_cut)

    def _by_sg_ready(
        self, now: Moment, k: int, power_w: float, to_tank: bool, is_cut: bool
    ) -> Actions:
        memory, history = self.memory, self._history
        room_c, outdoor_c = self._room_c(), self._smooth_outdoor_c()
        self._follow_bias(now, k, room_c, outdoor_c)
        held = memory.held.get("sg_ready")
        if is_cut:
            state = SG_BLOCKED if power_w == 0 or to_tank else min(held or SG_NORMAL, SG_NORMAL)
        elif to_tank:
            state = SG_ENCOURAGED
        elif power_w == 0:
            state = SG_BLOCKED
        elif held not in (None, SG_BLOCKED) and history.time_s % (2 * QUARTER_S):
            state = held
        else:
            halfway_c = now.zones_c[0][1] + ENCOURAGED_K / 2
            between_c = now.model.curve.supply_c(halfway_c, room_c, outdoor_c) + memory.bias_k
            state = SG_ENCOURAGED if self._supply_c(now, k, power_w) > between_c else SG_NORMAL
        return {"sg_ready": self._hold("sg_ready", state, 0, is_cut)}

    def _supply_c(self, now: Moment, k: int, power_w: float) -> float:
        """Return the supply at which the unit takes this power for the zones."""
        schedule, water_w_k = now.schedule, now.model.building.water_w_k
        share = schedule.least_power_w[k] / self._least_w
        if schedule.heat_w[k] > self._least_w:
            share = schedule.zones_power_w[k] / schedule.heat_w[k]
        capacity_wh_k = now.model.building.network.capacities_j_k[2] / J_KWH * 1e3
        lag_k = self.memory.owed_wh / (capacity_wh_k + now.model.building.emitter_w_k)
        return float(schedule.emitter_c[k] - lag_k + power_w / share / water_w_k)

    def _follow_bias(self, now: Moment, k: int, room_c: float, outdoor_c: float) -> None:
        """Learn from a step in which the unit modulated how far off the fitted curve is."""
        latest, heat_w = self._history.latest, self._history["heat_w"]
        if not min(heat_w[-1], heat_w[-2], heat_w[-3]) > 1.05 * self._least_w or latest["backup_w"]:
            self.memory.bias_k *= 0.99
            return
        aim_c = now.model.curve.supply_c(latest["applied_setpoint_c"], room_c, outdoor_c)
        off_k = self._supply_c(now, k, latest["power_w"]) - aim_c - self.memory.bias_k
        if math.isfinite(off_k):
            self.memory.bias_k += KNOBS["biasw"] * min(max(off_k, -1), 1)
            self.memory.bias_k = min(max(self.memory.bias_k, -5), 5)

    def _valves(self, now: Moment, shift_k: float, step_k: float, urgent: bool = False) -> Actions:
        """Move the further zones' setpoints with the first, but let none of them get cold."""
        actions = {}
        for prefix, (_, own_c) in zip(self._home.prefixes[1:], now.zones_c[1:], strict=False):
            is_cool = not self._history.latest.get(prefix + "measured_c", math.nan) > own_c - 0.22
            wanted_c = own_c + (max(shift_k, 0) if is_cool else shift_k)
            name = prefix + "setpoint_c"
            actions[name] = self._hold(name, wanted_c, step_k, urgent)
        return actions

    def _hold(self, name: str, wanted: float, step: float, urgent: bool = False) -> float:
        """Return a setting's value. It moves only by over `step`: more as the budget runs out."""
        memory, time_s = self.memory, self._history.time_s
        changes_s = memory.changes_s.setdefault(name, [])
        while changes_s and not time_s - DAY_S < changes_s[0] <= time_s:
            del changes_s[0]
        held = memory.held.get(name)
        used = len(changes_s) / max(self._home.setpoint_changes_day - _SPARE_CHANGES, 1)
        if held is not None and not urgent:
            waited_s = time_s - changes_s[-1] if changes_s else DAY_S
            step *= (1 + 4 * used**4) * (3 if waited_s < 2 * QUARTER_S else 1)
        if held is None or abs(wanted - held) > max(step, 0.01):
            held = memory.held[name] = round(float(wanted), 2)
            changes_s.append(time_s)
        return held

    def _room_c(self) -> float:
        last_c = self._history["measured_c"][-4:].tolist()
        return known(sum(last_c) / len(last_c), last_c[-1])

    def _smooth_outdoor_c(self) -> float:
        mean_c = float(self._history["outdoor_c"][-CURVE_STEPS:].sum()) / CURVE_STEPS
        return known(mean_c, self._history.latest["outdoor_c"])

    def _electric(self, now: Moment, k: int, used_w: float) -> Actions:
        """Return the actions of battery and PV, while the rest of the home takes `used_w`."""
        schedule, actions = now.schedule, {}
        if schedule.export_eur_mwh[k] < 0:
            actions["export_limit_w"] = 0.0
        if math.isnan(schedule.battery_kwh[k]):
            return actions
        planned_w, grid_w = float(schedule.battery_w[k]), float(schedule.grid_w[k])
        # Where the plan has the meter stand still, the battery's own control does that best.
        if grid_w > 100 and (used_w > 0 or planned_w > -used_w):
            wanted_w = max(planned_w, -max(used_w, 0))
            actions["battery_w"] = min(wanted_w, now.headroom_w - used_w - 100)
        elif (grid_w < -100 and used_w < 0) or (grid_w < -100 and planned_w < -used_w):
            actions["battery_w"] = min(planned_w, -used_w)
        return actions
