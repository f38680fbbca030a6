"""The safety logic of a home: what fails is handed back to the unit, device by device.

It takes readings and read-backs as devices give them, and knows nothing of simulated faults. A step
is `sense`, then `step` as the guard's one stage, then `end_step`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

from heatlab.twin.core.layout import APPLIED, REQUESTED, Signals
from heatlab.twin.core.time import STEP_S, STEPS_PER_HOUR, slot_of
from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.faults import TANK, Fault
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import own_setpoints_c
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.live.home_sensors import Scene, TankWatch, Watch, ZoneWatch
from heatlab.twin.live.safety import Safety, Tell, Troubles
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.records import quality

_TANK_READINGS = ("tank_c", "tank_middle_c")
_WHOLE_UNIT = ("heat_pump_w", "to_tank", "sg_ready")  # any of these can keep heat from any zone
_RETRY_STEPS = 2 * STEPS_PER_HOUR  # each try takes two of a setpoint's changes of the day
_SAFETY_KEYS = ("hard_low_c", "hard_high_c", "stale_minutes", "frozen_off_kh", "obey_minutes")
_HANDED_BACK = "The unit's own control takes over."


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
    if refusals:
        raise ValueError("\n".join(refusals))


def sensors_of(home: HomeTable) -> dict[str, str]:
    """Return for each temperature that is read the name of its zone, or "tank"."""
    zones = {f"{p}measured_c": name for p, name in zip(home.prefixes, home.zones, strict=True)}
    return zones | dict.fromkeys(_TANK_READINGS if home.tank else (), TANK)


class HomeSupervisor:
    """Judges a home's readings and read-backs, and lets its guard decide on what is left."""

    def __init__(
        self,
        home: HomeTable,
        comfort: Comfort,
        tariff: TariffTable,
        safety: Safety,
        tell: Tell,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        """`state` is its own, or that of a guard without it."""
        kept = (state or {}).get("supervisor", {})
        self._guard = home.guard(comfort, tariff, dict(state) if state else None)
        self._plate, self._safety = home.nameplate(comfort, tariff), safety
        self._actions, self._sensors = home.layout(tariff).actions, sensors_of(home)
        bands = zip(home.prefixes, home.bands(comfort).values(), self._plate.preheat_h, strict=True)
        self._weeks_c = {
            f"{prefix}measured_c": (b.low_c, own_setpoints_c(b.low_c, b.high_c, hours), b.high_c)
            for prefix, b, hours in bands
        }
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
        # For each action, the steps since a device first failed to take it.
        self._disobeyed: dict[str, int] = dict(kept.get("disobeyed", {}))
        self._last_step_is_known: bool = kept.get("last_step_is_known", True)
        self._time_s, self._words, self._weather = 0, set[str](), (0.0, 0.0)
        self._handed_back = set[str]()
        self._asked: Signals = {}
        self._decided: Signals = {}

    def state(self) -> dict[str, Any]:
        """Return JSON values, with those of the guard."""
        troubles = {"": self.troubles} | self._troubles_of
        own = {
            "watches": {name: asdict(watch) for name, watch in self._watches.items()},
            "troubles": {device: dict(each.present) for device, each in troubles.items()},
            "scene": list(self._scene),
            "disobeyed": dict(self._disobeyed),
            "last_step_is_known": self._last_step_is_known,
        }
        return self._guard.state() | {"supervisor": own}

    def note(self, kind: str, message: str) -> None:
        """Say how a kind of trouble stands in this step."""
        self.troubles.note(self._time_s, kind, message)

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
    ) -> Signals:
        """Begin a step. Return `valid`, and each temperature as a controller is to see it.

        One that is not believed is NaN. But `measured_c` is then the last one that was, as in a
        room, and `valid` is false.
        """
        self._time_s, self._words, self._weather = time_s, set(words), weather
        slot, whys, shown = slot_of(wall_s), dict[str, str](), {}
        self._handed_back = set()
        for name, watch in self._watches.items():
            device = self._sensors[name]
            if isinstance(watch, ZoneWatch):
                low_c, own_c, high_c = (float(week[slot]) for week in self._weeks_c[name])
                band_c = low_c, own_c, high_c
                why = watch.take(readings[name], self._scene, band_c, self._plate, self._safety)
                if (
                    self._is_past_a_limit(device, watch.held_c, low_c, high_c)
                    or watch.held_c is None
                ):
                    self._handed_back |= {name.replace("measured_c", "setpoint_c"), *_WHOLE_UNIT}
            else:
                assert isinstance(watch, TankWatch)
                why = watch.take(readings[name], self._scene, self._plate, self._safety)
                if watch.held_c is None:
                    self._handed_back |= {"tank_setpoint_c", "to_tank"}
            shown[name] = math.nan if why or watch.last_c is None else watch.last_c
            if why:
                self._words.add(quality.SENSOR)
            whys[device] = whys.get(device) or (why if watch.held_c is None else "")
        for device, why in whys.items():
            message = why and f"{_sensor_of(device)} fails: {why}. {_HANDED_BACK}"
            self._troubles_of[device].note(time_s, "sensor", message)
        valid = self._last_step_is_known and not math.isnan(shown["measured_c"])
        if (last_c := self._watches["measured_c"].last_c) is None:
            last_c = float(self._weeks_c["measured_c"][1][slot])
        return shown | {"measured_c": last_c, "valid": valid}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Decide as a stage: the guard gets only the requests and readings that still hold."""
        handed_back = set(self._handed_back)
        for name, steps in self._disobeyed.items():
            if self._is_set_aside(steps):
                handed_back |= set(_WHOLE_UNIT) if name in _WHOLE_UNIT else {name}
        if "controller" in self.troubles or not self._last_step_is_known:
            handed_back = set(self._actions)
        if "to_tank" in handed_back and signals.get(REQUESTED + "to_tank") == 1:
            handed_back.add("heat_pump_w")  # that power was never meant for the zones
        if handed_back:
            self._words.add(quality.FALLBACK)
        held = {n: math.nan if w.held_c is None else w.held_c for n, w in self._watches.items()}
        left = signals | held | {REQUESTED + name: math.nan for name in handed_back}
        self._asked = {name: left.get(REQUESTED + name, math.nan) for name in self._actions}
        self._decided = self._guard.step(time_s, wall_s, left)
        return self._decided

    def end_step(self, in_force: Signals | None, flows: Signals) -> str:
        """Take in the actions that were read back and the heat, and return the step's quality.

        Without a read-back, nothing is known of the step.
        """
        is_steered = not all(map(math.isnan, self._asked.values()))
        heat_w, tank_w = (flows[n] if in_force else math.nan for n in ("heat_w", "tank_heat_w"))
        self._scene = Scene(*self._weather, heat_w, tank_w, is_steered)
        is_sound = bool(in_force) and self._obeys(in_force or {})
        overdue = [name for name, steps in self._disobeyed.items() if self._is_overdue(steps)]
        problem = f"they do not take {', '.join(overdue)}" if overdue else ""
        problem = problem if in_force else "they cannot be reached"
        self.note("heater", f"The devices fail: {problem}. {_HANDED_BACK}" if problem else "")
        if problem or not is_sound:
            self._words.add(quality.HEATER)
        self._last_step_is_known = in_force is not None
        return quality.spelled(self._words)

    def _obeys(self, in_force: Signals) -> bool:
        """Count how long each action has not been taken. Tell whether all were in this step."""
        obeys = True
        for name in self._actions:
            told, found = (each.get(APPLIED + name, math.nan) for each in (self._decided, in_force))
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
        return steps * STEP_S >= self._safety.obey_minutes * 60

    def _is_set_aside(self, steps: int) -> bool:
        return self._is_overdue(steps) and steps % _RETRY_STEPS > 0

    def _is_past_a_limit(
        self, zone: str, read_c: float | None, low_c: float, high_c: float
    ) -> bool:
        """Tell whether a zone has passed a hard limit, and is not yet back in its band."""
        troubles, safety = self._troubles_of[zone], self._safety
        least_c = -math.inf if safety.hard_low_c is None else safety.hard_low_c
        most_c = math.inf if safety.hard_high_c is None else safety.hard_high_c
        if read_c is not None and not least_c < read_c < most_c:
            message = f"At {read_c:.1f} °C, {zone} has passed a hard limit. {_HANDED_BACK}"
            troubles.note(self._time_s, "hard-limit", message)
        elif read_c is not None and low_c <= read_c <= high_c:
            troubles.note(self._time_s, "hard-limit", "")
        return "hard-limit" in troubles


def _sensor_of(device: str) -> str:
    return "The tank's sensor" if device == TANK else f"The sensor of {device}"


def _tell_of(device: str, tell: Tell, time_s: float, kind: str, message: str) -> None:
    """Tell an event, and name the device in one that ends a trouble."""
    ended = {
        "sensor-ended": f"{_sensor_of(device)} is sound again.",
        "hard-limit-ended": f"{device} is back in its band.",
    }
    tell(time_s, kind, ended.get(kind, message))
