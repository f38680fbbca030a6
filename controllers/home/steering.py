"""How the unit is told what to do: by power, by setpoints or by SG Ready."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from heatlab.controllers.home.building import EMITTER
from heatlab.controllers.home.dispatch import Actions, Demand, Moment
from heatlab.controllers.home.history import ENCOURAGED_K, History, known
from heatlab.controllers.home.identification import Answer
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ENCOURAGED, SG_NORMAL, Nameplate

_OFF_BELOW_K = 2.5  # a setpoint this far below the room stops the unit
_SURE_TO_START, _SURE_TO_RUN = 1.2, 1.1  # in units of the least heat, which is not known exactly
_LEAST_CHANGE = 0.04  # of the rated heat: for less, no setpoint is moved
_UNHEEDED_STEPS = 48  # longer than the guard keeps a zone from a controller
_SPARE_CHANGES = 10  # kept for peaks, and for the unit's own schedule
_BIAS_WEIGHT, _MOST_BIAS_K = 0.15, 5.0
_MOST_LEAD_K = 0.6
_VALVE_STEP_K, _COOL_BELOW_K = 0.15, 0.22


@dataclass(kw_only=True)
class Memory:
    """What steering carries from step to step. All of it is JSON values."""

    bias_k: float = 0.0  # the unit's supply, less that of the fitted curve
    steers: bool = False  # the zones
    own: float | None = None  # their action, as it read back while none was asked for
    unheeded_steps: int = 0  # for which it has gone on reading so, as in a lab in shadow
    held: Actions = field(default_factory=dict)
    changes_s: dict[str, list[int]] = field(default_factory=dict)


class Steering:
    """Turns a demand into the actions that a home allows, within its budget of changes."""

    def __init__(self, home: Nameplate, history: History) -> None:
        self._home, self._history = home, history
        self._least_w = home.heat_pump.min_share * home.heat_pump.heat_w
        self.memory = Memory()

    def was_heeded(self, shown: float, own_c: float) -> bool:
        """Take the read-back of the zones' action. Tell whether they were really steered."""
        memory = self.memory
        if not memory.steers:
            memory.own = None if math.isnan(shown) else shown
        elif not (math.isnan(shown) or shown in (memory.own, own_c)):
            memory.unheeded_steps = 0
        elif shown not in (memory.held.get("setpoint_c"), memory.held.get("sg_ready")):
            memory.unheeded_steps += 1
        return memory.steers and memory.unheeded_steps <= _UNHEEDED_STEPS

    def release(self, kept: Collection[str] = ()) -> None:
        """Leave the heating to the unit, but for the settings that are `kept`."""
        self.memory.steers = False
        for name in [name for name in self.memory.held if name not in kept]:
            self.memory.changes_s[name].append(self._history.time_s)
            del self.memory.held[name]

    def beside_unit(self, now: Moment, demand: Demand) -> Actions:
        """Return the actions of a plan that leaves the band's lower edge to the unit."""
        actions = self._tank_alone(now, demand)
        if raise_k := (not demand.is_cut) * float(now.schedule.raise_k[now.k]):
            # A setpoint far above the room brings full power, or even the backup element.
            raise_k = min(raise_k, max(now.room_c - now.zones_c[0][1], 0) + _MOST_LEAD_K)
            for prefix, (_, own_c) in zip(self._home.prefixes, now.zones_c, strict=False):
                name = f"{prefix}setpoint_c"
                actions[name] = self._hold(name, own_c + raise_k, _VALVE_STEP_K)
        self.release(kept=actions)
        self.memory.steers = bool(raise_k)
        return actions

    def actions(self, now: Moment, demand: Demand, owed_wh: float) -> Actions:
        """Return the heating's actions. `owed_wh` is the heat by which the zones are behind."""
        self.memory.steers = True
        if self._home.steering == "power":
            return self._by_power(now, demand)
        building = now.model.building
        # What is owed has left the emitter cooler than planned, less what an hour evens out.
        emitter_wh_k = building.network.capacities_j_k[EMITTER] / HOUR_S + building.emitter_w_k
        emitter_c = float(now.schedule.emitter_c[now.k] - owed_wh / emitter_wh_k)
        answer = now.model.curve.answer(self._history, now.room_c, emitter_c)
        self._follow_bias(now, emitter_c, answer)
        by = self._by_setpoints if self._home.steering == "setpoint" else self._by_sg_ready
        return by(now, demand, emitter_c, answer)

    def pause(self, room_c: float) -> Actions:
        """Return the actions that stop the compressor. They need no model."""
        self.memory.steers = True
        if self._home.steering == "setpoint":
            name = "setpoint_c"
            is_off = self.memory.held.get(name, math.inf) < room_c - 0.7 * _OFF_BELOW_K
            wanted = {name: self.memory.held[name] if is_off else room_c - _OFF_BELOW_K}
            wanted |= {f"{prefix}{name}": wanted[name] for prefix in self._home.prefixes[1:]}
            wanted |= {"tank_setpoint_c": self._home.tank.low_c - 2} if self._home.tank else {}
        elif self._home.steering == "sg-ready":
            wanted = {"sg_ready": SG_BLOCKED}
        else:
            return {"heat_pump_w": 0.0} if "heat_pump_w" in self._home.actions else {}
        allowed = self._home.actions
        return {name: self._hold(name, wanted[name], 0) for name in wanted if name in allowed}

    def _by_power(self, now: Moment, demand: Demand) -> Actions:
        history, schedule = self._history, now.schedule
        actions = {
            "heat_pump_w": demand.power_w * (1 if history.latest["was_on"] else _SURE_TO_START)
        }
        if not math.isnan(schedule.tank_c[now.k]):
            actions["to_tank"] = demand.to_tank and demand.power_w > 0
        later_c = schedule.indoor_c[schedule.index(history.time_s + 2 * HOUR_S)]
        return actions | self._valves(now, later_c, _VALVE_STEP_K, urgent=False)

    def _by_setpoints(
        self, now: Moment, demand: Demand, emitter_c: float, answer: Answer
    ) -> Actions:
        latest, schedule = self._history.latest, now.schedule
        building = now.model.building
        setpoint_c = self.memory.held.get("setpoint_c", math.nan)
        is_off = setpoint_c < now.room_c - 0.7 * _OFF_BELOW_K
        is_busy = demand.to_tank or (latest["tank_heat_w"] > 0 and not is_off)
        if is_busy and not (
            demand.is_cut or math.isnan(setpoint_c) or (is_off and schedule.heat_w[now.k])
        ):
            pass  # the zones wait for the tank, and would only draw their setpoint down
        elif demand.power_w == 0:
            setpoint_c = self._hold(
                "setpoint_c", now.room_c - _OFF_BELOW_K, math.inf if is_off else 0
            )
        else:
            least_w = _SURE_TO_RUN * schedule.least_power_w[now.k]
            power_w = least_w if demand.to_tank else max(demand.power_w, least_w)
            supply_c = emitter_c + _lead_k(now, power_w)
            if not (
                latest["was_on"] or now.model.curve.sets_heat
            ):  # a unit starts only for a demand that lasts
                lead_k = _SURE_TO_START * self._least_w * building.resistance_k_w
                supply_c = max(supply_c, now.room_c + lead_k)
            wanted_c = answer.setpoint_c(supply_c - self.memory.bias_k)
            step_k = _LEAST_CHANGE * self._home.heat_pump.heat_w / building.water_w_k / answer.gain
            setpoint_c = self._hold("setpoint_c", wanted_c, step_k, demand.is_cut)
        actions = {"setpoint_c": setpoint_c} | self._tank_setpoint(now, demand)
        return actions | self._valves(now, setpoint_c, 0.02, demand.is_cut)

    def _tank_alone(self, now: Moment, demand: Demand) -> Actions:
        """Return the actions that begin or hold back a reheat, and say nothing of the zones."""
        if self._home.steering == "setpoint" or math.isnan(now.schedule.tank_c[now.k]):
            return self._tank_setpoint(now, demand)
        reheats = demand.to_tank and not demand.is_cut
        if self._home.steering == "sg-ready":
            needs_heat = now.schedule.heat_w[now.k] > self._least_w / 10
            if not reheats and (needs_heat or not now.room_c > now.zones_c[0][1]):
                return {}  # a block would hit the zones too
            return {"sg_ready": self._hold("sg_ready", SG_ENCOURAGED if reheats else SG_BLOCKED, 0)}
        power_w = demand.power_w * (1 if self._history.latest["was_on"] else _SURE_TO_START)
        return {"to_tank": True, "heat_pump_w": power_w} if reheats else {"to_tank": False}

    def _tank_setpoint(self, now: Moment, demand: Demand) -> Actions:
        if (label := self._home.tank) is None or math.isnan(now.schedule.tank_c[now.k]):
            return {}
        top_c = max(label.high_c, demand.cleanses * self._home.legionella_c)
        tank_c = top_c if demand.to_tank and not demand.is_cut else label.low_c - 2
        return {"tank_setpoint_c": self._hold("tank_setpoint_c", tank_c, 0)}

    def _by_sg_ready(
        self, now: Moment, demand: Demand, emitter_c: float, answer: Answer
    ) -> Actions:
        state = self.memory.held.get("sg_ready", SG_BLOCKED)
        if demand.power_w == 0 or (demand.is_cut and demand.to_tank):
            state = SG_BLOCKED
        elif demand.is_cut:
            state = min(state, SG_NORMAL)
        elif demand.to_tank:
            state = SG_ENCOURAGED
        elif state == SG_BLOCKED or self._history.time_s % (2 * QUARTER_S) == 0:
            halfway_c = now.zones_c[0][1] + ENCOURAGED_K / 2
            between_c = answer.supply_c(halfway_c)
            wanted_c = emitter_c + _lead_k(now, demand.power_w) - self.memory.bias_k
            state = SG_ENCOURAGED if wanted_c > between_c else SG_NORMAL
        return {"sg_ready": self._hold("sg_ready", state, 0)}

    def _follow_bias(self, now: Moment, emitter_c: float, answer: Answer) -> None:
        """Learn from a step in which the unit modulated how far off the fitted curve is."""
        latest, memory = self._history.latest, self.memory
        aim_c = answer.supply_c(latest["applied_setpoint_c"])
        off_k = emitter_c + _lead_k(now, latest["power_w"]) - aim_c - memory.bias_k
        heats_w = self._history["heat_w"][-3:].tolist()
        rests = not any(self._history["was_on"][-3:].tolist())
        # A unit that rests says only that the curve promises too much.
        if not (
            min(heats_w) > 1.05 * self._least_w
            or (now.model.curve.sets_heat and rests and off_k < 0)
        ):
            memory.bias_k *= 0.99
            return
        if math.isfinite(off_k) and not latest["backup_w"]:
            bias_k = memory.bias_k + _BIAS_WEIGHT * min(max(off_k, -1), 1)
            memory.bias_k = min(max(bias_k, -_MOST_BIAS_K), _MOST_BIAS_K)

    def _valves(self, now: Moment, first_c: float, step_k: float, urgent: bool) -> Actions:
        """Move the further zones' setpoints as the first has moved, but let none get cold."""
        actions, shift_k = {}, first_c - now.zones_c[0][1]
        for prefix, (_, own_c) in zip(self._home.prefixes[1:], now.zones_c[1:], strict=False):
            measured_c, name = (
                self._history.latest.get(f"{prefix}measured_c"),
                f"{prefix}setpoint_c",
            )
            is_cool = known(measured_c, -math.inf) < own_c - _COOL_BELOW_K
            wanted_c = own_c + (max(shift_k, 0) if is_cool else shift_k)
            actions[name] = self._hold(name, wanted_c, step_k, urgent)
        return actions

    def _hold(self, name: str, wanted: float, step: float, urgent: bool = False) -> float:
        """Return a setting's value. It moves only by over `step`: more as the budget runs out."""
        memory, time_s = self.memory, self._history.time_s
        changes_s = memory.changes_s.setdefault(name, [])
        while changes_s and changes_s[0] <= time_s - DAY_S:
            del changes_s[0]
        if changes_s and not urgent:
            used = len(changes_s) / max(self._home.setpoint_changes_day - _SPARE_CHANGES, 1)
            step *= (1 + 4 * used**4) * (3 if time_s - changes_s[-1] < 2 * QUARTER_S else 1)
        if name not in memory.held or abs(wanted - memory.held[name]) > max(step, 0.01):
            memory.held[name] = round(float(wanted), 2)
            changes_s.append(time_s)
        return memory.held[name]


def _lead_k(now: Moment, power_w: float) -> float:
    """Return how far above the emitter the supply is while the unit takes this power."""
    return float(power_w / now.schedule.power_share[now.k] / now.model.building.water_w_k)
