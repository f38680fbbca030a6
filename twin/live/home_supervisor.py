"""The safety logic of a home: what fails is handed back to the unit, device by device.

It takes readings and read-backs as devices give them, and knows nothing of simulated faults. A step
is `sense`, then `step` as the guard's one stage, then `end_step`.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from heatlab.twin.core.layout import APPLIED, REQUESTED, Signals
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, STEPS_PER_HOUR, slot_of
from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.faults import TANK, Fault
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.guard_stages import guard_of
from heatlab.twin.home.nameplate import SG_NORMAL, Nameplate, own_setpoints_c
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.live.home_sensors import Scene, TankWatch, Watch, ZoneWatch
from heatlab.twin.live.operator import Mode
from heatlab.twin.live.safety import Safety, Tell, Troubles
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.records import quality

_TANK_READINGS = ("tank_c", "tank_middle_c")
_WHOLE_UNIT = ("heat_pump_w", "to_tank", "sg_ready")  # any of these can keep heat from any zone
_RETRY_STEPS = 2 * STEPS_PER_HOUR  # each try takes two of a setpoint's changes of the day
_SAFETY_KEYS: tuple[str, ...] = (
    "hard_low_c",
    "hard_high_c",
    "stale_minutes",
    "frozen_off_kh",
    "obey_minutes",
)
_SAFETY_KEYS += ("manual_minutes", "legionella_days")
_HANDED_BACK = "The unit's own control takes over."
_CYCLE_LEAD_H, _CYCLE_LASTS_S = 1, 6 * HOUR_S
_CYCLE_GOES_ON_S = 2 * HOUR_S  # once it is seen, a unit has its last kelvins to go, and holds them
_CLEANSED_WITHIN_K = 1.0


def check_for_home(home: HomeTable | None, faults: Sequence[Fault], safety: Safety | None) -> None:
    """Raise a ValueError for each fault or safety key that has no meaning in this room or home."""
    sensors = list(dict.fromkeys(sensors_of(home).values())) if home else []
    refusals = []
    for number, fault in enumerate(faults, 1):
        if home and fault.kind.startswith("switched"):
            why = f"kind: a [home] has no switch to turn by hand, so no {fault.kind}"
        elif fault.sensor is None or fault.sensor in sensors:
            continue
        elif home:
            why = f"sensor: this home has no such sensor; choose from {', '.join(sensors)}"
        else:
            why = "sensor: a [room] has only one; leave this key out"
        refusals.append(f"faults[{number}].{why}")
    if home and safety:
        refusals += [
            f"safety.{key}: only a [room] has this; a [home] takes {', '.join(_SAFETY_KEYS)}"
            for key in safety.model_dump(exclude_defaults=True, exclude=set(_SAFETY_KEYS))
        ]
    if not home and safety and "legionella_days" in safety.model_dump(exclude_defaults=True):
        refusals.append("safety.legionella_days: only a [home] has a tank")
    if refusals:
        raise ValueError("\n".join(refusals))


def sensors_of(home: HomeTable) -> dict[str, str]:
    """Return for each temperature that is read the name of its zone, or "tank"."""
    zones = {f"{p}measured_c": name for p, name in zip(home.prefixes, home.zones, strict=True)}
    return zones | dict.fromkeys(_TANK_READINGS if home.tank else (), TANK)


@dataclass
class Legionella:
    """Keeps heatlab out of the way of the unit's legionella cycle. Times are a steady clock's.

    Where the unit does not tell when one is due, that follows from when the tank was last seen
    to get hot enough. Until it has been seen once, a cycle may come at any time.
    """

    watched_since_s: float | None = None
    seen_s: float | None = None
    is_hot: bool = False
    due_since_s: float | None = None  # by the unit's own word
    is_near: bool = False  # so nothing may block the unit
    has_the_tank: bool = False  # so the tank is left to the unit
    is_missing: bool = False

    def take(self, now_s: float, due_h: float, tank_c: float, plate: Nameplate, days: int) -> None:
        """Take in a step's readings. One that is not there is NaN."""
        assert plate.tank
        hot_c = max(plate.legionella_c - _CLEANSED_WITHIN_K, plate.tank.high_c + _CLEANSED_WITHIN_K)
        hot_c = min(hot_c, plate.legionella_c)
        if tank_c >= hot_c and not self.is_hot:
            self.seen_s = now_s
        if not math.isnan(tank_c):  # a reading that wavers is one cycle
            self.is_hot = tank_c >= hot_c - _CLEANSED_WITHIN_K * self.is_hot
        if self.watched_since_s is None:
            self.watched_since_s = now_s
        if not math.isnan(due_h):
            since_s = now_s if self.due_since_s is None else self.due_since_s
            self.due_since_s = since_s if due_h <= 0 else None
            late_s = now_s - since_s if due_h <= 0 else 0
            self.has_the_tank, self.is_missing = late_s > _CYCLE_LASTS_S, late_s > DAY_S
            self.is_near = due_h <= _CYCLE_LEAD_H
            return
        last_s = self.watched_since_s if self.seen_s is None else self.seen_s
        late_s = now_s - last_s - days * DAY_S
        is_due = self.seen_s is None or late_s > -_CYCLE_LASTS_S
        goes_on = self.seen_s is not None and now_s - self.seen_s < _CYCLE_GOES_ON_S
        self.is_near = self.has_the_tank = days > 0 and (goes_on or (is_due and not self.is_hot))
        self.is_missing = self.has_the_tank and late_s > DAY_S and not math.isnan(tank_c)


@dataclass
class Unit:
    """What a lab knows of a real unit's settings as a step begins."""

    now_s: float  # by a clock that cannot jump
    found_c: dict[str, float] = field(default_factory=dict)  # its own setpoints
    by_hand: set[str] = field(default_factory=set)  # actions that somebody else has taken
    lost: set[str] = field(default_factory=set)  # actions whose device or meter cannot be read


class HomeSupervisor:
    """Judges a home's readings and read-backs, and lets its guard decide on what is left."""

    unlearn_steps = 0  # a home's controller keeps the readings from before a doubt

    def __init__(
        self,
        home: HomeTable,
        comfort: Comfort,
        tariff: TariffTable,
        safety: Safety,
        tell: Tell,
        state: Mapping[str, Any] | None = None,
        bound: Container[str] | None = None,
    ) -> None:
        """`state` is its own, or that of a guard without it. A lab reads only what is `bound`."""
        kept = (state or {}).get("supervisor", {})
        self._plate, self.safety = home.nameplate(comfort, tariff), safety
        self._bands, self._ranges = list(home.bands(comfort).values()), home.ranges(comfort)
        self._actions = home.layout(tariff).actions
        self._sensors = {n: to for n, to in sensors_of(home).items() if bound is None or n in bound}
        bands = zip(home.prefixes, self._bands, self._plate.preheat_h, strict=True)
        self._weeks_c = {
            f"{prefix}measured_c": (b.low_c, own_setpoints_c(b.low_c, b.high_c, hours), b.high_c)
            for prefix, b, hours in bands
        }
        self._limits_c = (
            -math.inf if safety.hard_low_c is None else safety.hard_low_c,
            math.inf if safety.hard_high_c is None else safety.hard_high_c,
        )
        for name in self._ranges.keys() & map(_setpoint_of, self._weeks_c):
            least_c, most_c = zip(self._ranges[name], self._limits_c, strict=True)
            self._ranges[name] = [max(least_c), min(most_c)]
        self._own_c: dict[str, float] = {}
        self._guard = guard_of(self._plate, self._bands, self._ranges, dict(state or {}) or None)
        watches = kept.get("watches", {})
        self._watches: dict[str, Watch] = {
            name: (TankWatch if device == TANK else ZoneWatch)(**watches.get(name, {}))
            for name, device in self._sensors.items()
        }
        troubles = kept.get("troubles", {})
        self.troubles = Troubles(tell, troubles.get(""))
        self._troubles_of = {
            device: Troubles(partial(_tell_of, device, tell), troubles.get(device))
            for device in self._sensors.values()
        }
        self._scene = Scene(*kept.get("scene", (0.0, 0.0, math.nan, math.nan, False)))
        self._legionella = Legionella(**kept.get("legionella", {}))
        # For each action, the steps since a device first failed to take it.
        self._disobeyed: dict[str, int] = {
            name: steps
            for name, steps in kept.get("disobeyed", {}).items()
            if name in self._actions
        }
        self._last_step_is_known: bool = kept.get("last_step_is_known", True)
        self.time_s, self._slot, self._weather, self._unit = 0, 0, (0.0, 0.0), Unit(0)
        self.words: set[str] = set()  # the quality of the step in hand
        self.mode: Mode = "control"
        self.handed_back = set[str]()  # the actions that the controller may not take in this step
        self.by_hand = set[str]()  # those of them that are somebody else's, with nothing at fault
        self.decided: Signals = {}
        self._asked: Signals = {}

    def state(self) -> dict[str, Any]:
        """Return JSON values, with those of the guard."""
        troubles = {"": self.troubles} | self._troubles_of
        own = {
            "watches": {name: dict(vars(watch)) for name, watch in self._watches.items()},
            "troubles": {device: dict(each.present) for device, each in troubles.items()},
            "scene": list(self._scene),
            "legionella": dict(vars(self._legionella)),
            "disobeyed": dict(self._disobeyed),
            "last_step_is_known": self._last_step_is_known,
        }
        return self._guard.state() | {"supervisor": own}

    def present_troubles(self) -> list[dict[str, str]]:
        """Return the kind, message and beginning of each trouble that holds."""
        every = self.troubles, *self._troubles_of.values()
        return [{"kind": k, **trouble} for each in every for k, trouble in each.present.items()]

    def believed_c(self, sensor: str) -> float | None:
        """Return a sensor's reading of this step, if it is there and is believed."""
        watch = self._watches.get(sensor)
        return watch.last_c if watch and not watch.missed_steps else None

    def miss_steps(self, steps: int) -> None:
        """Note that time has passed unseen, in which the unit may have done anything."""
        self._last_step_is_known = False
        self._scene = self._scene._replace(heat_w=math.nan, tank_heat_w=math.nan)
        for watch in self._watches.values():
            watch.lose_touch()

    def note(self, kind: str, message: str) -> None:
        """Say how a kind of trouble stands in this step."""
        self.troubles.note(self.time_s, kind, message)

    def note_controller(self, problem: str) -> None:
        """Say why the controller gave no request in this step, if it gave none."""
        self.note("controller", problem and f"The controller fails: {problem}. {_HANDED_BACK}")

    def sense(
        self,
        time_s: int,
        wall_s: int,
        readings: Mapping[str, Reading],
        weather: tuple[float, float],
        *words: str,
        unit: Unit | None = None,
    ) -> Signals:
        """Begin a step. Return `valid`, and each temperature as a controller is to see it.

        One that is not believed is NaN. But `measured_c` is then the last one that was, as in a
        room, and `valid` is false.
        """
        self.time_s, self.words, self._weather = time_s, set(words), weather
        self._unit, self.handed_back = unit or Unit(time_s), set()
        self._slot = slot = int(slot_of(wall_s))
        whys, shown, own_c = dict[str, str](), {}, dict(self._unit.found_c)
        for name, watch in self._watches.items():
            device = self._sensors[name]
            if isinstance(watch, ZoneWatch):
                why = self._take_zone(name, watch, readings[name], slot, own_c)
            else:
                assert isinstance(watch, TankWatch)
                told = self._plate, self.safety, own_c.get("tank_setpoint_c")
                why = watch.take(readings[name], self._scene, *told)
                if watch.held_c is None:
                    self.handed_back |= {"tank_setpoint_c", "to_tank"}
            shown[name] = math.nan if why or watch.last_c is None else watch.last_c
            if why:
                self.words.add(quality.SENSOR)
            whys[device] = whys.get(device) or (why if watch.held_c is None else "")
        for device, why in whys.items():
            message = why and f"{_sensor_of(device)} fails: {why}. {_HANDED_BACK}"
            self._troubles_of[device].note(time_s, "sensor", message)
        if own_c != self._own_c:
            told_of = self._plate, self._bands, self._ranges, self._guard.state()
            self._own_c, self._guard = own_c, guard_of(*told_of, found_c=own_c)
        is_whole = self._last_step_is_known and not quality.UNSOUND.intersection(words)
        valid = is_whole and not math.isnan(shown["measured_c"])
        if (last_c := self._watches["measured_c"].last_c) is None:
            last_c = float(self._weeks_c["measured_c"][1][slot])
        return shown | {"measured_c": last_c, "valid": valid}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Decide as a stage: the guard gets only the requests and readings that still hold.

        A stage before it may give `mode` and `is_baseline`.
        """
        held = {n: math.nan if w.held_c is None else w.held_c for n, w in self._watches.items()}
        if tank := [name for name in _TANK_READINGS if name in held]:  # one may stand for both
            held = dict.fromkeys(_TANK_READINGS, held[tank[0]]) | held
        failed = self.handed_back | self._unit.lost | self._for_the_cycle(signals | held)
        for name, steps in self._disobeyed.items():
            if self._is_set_aside(steps):
                failed |= set(_WHOLE_UNIT) if name in _WHOLE_UNIT else {name}
        if "controller" in self.troubles or "clock" in self.troubles:
            failed = set(self._actions)
        self.mode, is_baseline = signals.get("mode", "control"), signals.get("is_baseline", False)
        if self.mode != "control":
            self.words.add(self.mode)
        elif is_baseline:
            self.words.add(quality.BASELINE)
        else:
            self.words |= {quality.MANUAL} if self._unit.by_hand else set()
            self.words |= {quality.FALLBACK} if failed or not self._last_step_is_known else set()
        self.by_hand, self.handed_back = self._unit.by_hand - failed, failed | self._unit.by_hand
        names = " and ".join(sorted(self._unit.by_hand)) * (self.mode == "control")
        stands = f"That stands for {self.safety.manual_minutes:g} minutes."
        self.note("manual", names and f"Something else than heatlab has changed {names}. {stands}")
        if self.mode != "control" or is_baseline or not self._last_step_is_known:
            self.handed_back = set(self._actions)
        if "to_tank" in self.handed_back and signals.get(REQUESTED + "to_tank") == 1:
            self.handed_back.add("heat_pump_w")  # that power was never meant for the zones
        left = signals | held | {REQUESTED + name: math.nan for name in self.handed_back}
        self._asked = {name: left.get(REQUESTED + name, math.nan) for name in self._actions}
        self.decided = self._guard.step(round(self._unit.now_s), wall_s, left)
        return self.decided

    def is_installers(self, action: str) -> bool:
        """Tell whether the guard has put in the setpoint that stands for a unit's unknown own."""
        slot, tank = self._slot, self._plate.tank
        own_c = {_setpoint_of(name): week[1][slot] for name, week in self._weeks_c.items()}
        own_c |= {"tank_setpoint_c": tank.own_setpoint_c} if tank else {}
        return action not in self._own_c and self.decided[APPLIED + action] == own_c.get(action)

    def interrupt(self, mode: Mode) -> None:
        """Let the operator end control within a step."""
        self.words -= {quality.MANUAL, quality.FALLBACK, quality.BASELINE, self.mode}
        self.words |= {mode, quality.PARTIAL}
        self.mode, self.handed_back = mode, set(self._actions)

    def end_step(self, in_force: Signals | None, flows: Signals, problem: str = "") -> str:
        """Take in the actions that were read back and the heat, and return the step's quality.

        Without a read-back, nothing is known of the step. `problem` says what else failed.
        """
        is_steered = not all(map(math.isnan, self._asked.values()))
        heat_w, tank_w = (flows[n] if in_force else math.nan for n in ("heat_w", "tank_heat_w"))
        self._scene = Scene(*self._weather, heat_w, tank_w, is_steered)
        is_sound = bool(in_force) and self._obeys(in_force or {})
        overdue = [name for name, steps in self._disobeyed.items() if self._is_overdue(steps)]
        problem = problem or (f"they do not take {', '.join(overdue)}" if overdue else "")
        problem = problem or ("" if in_force else "they cannot be reached")
        self.note("heater", f"The devices fail: {problem}. {_HANDED_BACK}" if problem else "")
        if problem or not is_sound:
            self.words.add(quality.HEATER)
        self._last_step_is_known = in_force is not None
        return quality.spelled(self.words)

    def _take_zone(
        self, name: str, watch: ZoneWatch, reading: Reading, slot: int, own_c: dict[str, float]
    ) -> str:
        """Judge a zone's reading. Past a hard limit, `own_c` is made to keep the band."""
        low_c, installed_c, high_c = (float(week[slot]) for week in self._weeks_c[name])
        setpoint = _setpoint_of(name)
        band_c = low_c, own_c.get(setpoint, installed_c), high_c
        if math.isclose(band_c[1], installed_c) and np.ptp(self._weeks_c[name][1]):
            self._unit.by_hand.discard(setpoint)  # the unit has followed its own schedule
        why = watch.take(reading, self._scene, band_c, self._plate, self.safety)
        is_past = self._is_past_a_limit(self._sensors[name], watch.held_c, low_c, high_c)
        if is_past or watch.held_c is None:
            self.handed_back |= {setpoint, *_WHOLE_UNIT}
        if is_past and watch.held_c is not None and not low_c <= band_c[1] <= high_c:
            is_to_blame = (band_c[1] < low_c) == (watch.held_c < low_c)
            own_c |= {setpoint: installed_c} if is_to_blame and setpoint in own_c else {}
        return why

    def _for_the_cycle(self, signals: Signals) -> set[str]:
        """Return the actions that were asked for, and could stand in the legionella cycle's way."""
        if self._plate.tank is None:
            return set()
        cycle, days = self._legionella, self.safety.legionella_days
        due_h, tank_c = (signals.get(name, math.nan) for name in ("legionella_due_h", "tank_c"))
        cycle.take(self._unit.now_s, due_h, tank_c, self._plate, days)
        if cycle.is_missing or not cycle.has_the_tank:
            self.note(
                "legionella",
                f"The unit's legionella cycle is a day overdue, or does not reach "
                f"{self._plate.legionella_c:g} °C. The tank is left to the unit until one is seen; "
                f"check its settings, and safety.legionella_days." * cycle.is_missing,
            )
        asked = {name: signals.get(REQUESTED + name, math.nan) for name in self._actions}
        in_the_way = {
            "sg_ready": cycle.is_near and asked.get("sg_ready", math.nan) < SG_NORMAL,
            "tank_setpoint_c": cycle.has_the_tank and asked.get("tank_setpoint_c", math.nan) > 0,
            "to_tank": cycle.has_the_tank and asked["to_tank"] == 0,
            "heat_pump_w": cycle.has_the_tank and asked["heat_pump_w"] == 0,
        }
        return {name for name, holds in in_the_way.items() if holds}

    def _obeys(self, in_force: Signals) -> bool:
        """Count how long each action has not been taken. Tell whether all were in this step."""
        obeys = True
        for name in self._actions:
            told, found = (each.get(APPLIED + name, math.nan) for each in (self.decided, in_force))
            is_taken = told == found or (math.isnan(told) and math.isnan(found))
            steps = self._disobeyed.get(name, 0)
            # That a device stays on its own control, as it was told to, proves nothing.
            if is_taken and not self._is_set_aside(steps):
                self._disobeyed.pop(name, None)
            else:
                self._disobeyed[name] = steps + 1
            obeys &= is_taken
        return obeys

    def _is_overdue(self, steps: int) -> bool:
        return steps * STEP_S >= self.safety.obey_minutes * 60

    def _is_set_aside(self, steps: int) -> bool:
        return self._is_overdue(steps) and steps % _RETRY_STEPS > 0

    def _is_past_a_limit(
        self, zone: str, read_c: float | None, low_c: float, high_c: float
    ) -> bool:
        """Tell whether a zone has passed a hard limit, and is not yet back in its band."""
        troubles, (least_c, most_c) = self._troubles_of[zone], self._limits_c
        if read_c is not None and not least_c < read_c < most_c:
            message = f"At {read_c:.1f} °C, {zone} has passed a hard limit. {_HANDED_BACK}"
            troubles.note(self.time_s, "hard-limit", message)
        elif read_c is not None and low_c <= read_c <= high_c:
            troubles.note(self.time_s, "hard-limit", "")
        return "hard-limit" in troubles


def _setpoint_of(sensor: str) -> str:
    return sensor.removesuffix("measured_c") + "setpoint_c"


def _sensor_of(device: str) -> str:
    return "The tank's sensor" if device == TANK else f"The sensor of {device}"


def _tell_of(device: str, tell: Tell, time_s: float, kind: str, message: str) -> None:
    """Tell an event, and name the device in one that ends a trouble."""
    ended = {
        "sensor-ended": f"{_sensor_of(device)} is sound again.",
        "hard-limit-ended": f"{device} is back in its band.",
    }
    tell(time_s, kind, ended.get(kind, message))
