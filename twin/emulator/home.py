"""The emulated home: heatlab's own model of it, with the meters and settings of real devices."""

import math
from collections import deque
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import check_format
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.time import STEP_H, STEP_S, Span, slot_of, wall_s
from heatlab.twin.devices.controls import CONTACTS, EXPORT_LIMIT, SG_READY
from heatlab.twin.devices.driver import WATCHDOG_S, Raw
from heatlab.twin.devices.meters import OUTFLOWS, signal_of
from heatlab.twin.emulator.room import FORMAT, KEPT_STEPS, Model, Received, WeatherAt, check_known
from heatlab.twin.emulator.settings import Emulation
from heatlab.twin.feeds.faults import TANK, misread_c
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import Nameplate, own_setpoints_c
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import NativeHome

SG_STATES = ["blocked", "normal", "encouraged", "ordered"]
MODES = ["auto", "manual"]
_TANK_SETPOINT = "tank_setpoint_c"
_ROOM_RANGE_C, _TANK_RANGE_C = (5, 40), (20, 75)
_COUNTED = ("power", "load_w", "pv_w", *OUTFLOWS, *OUTFLOWS.values())
_SAME = 1e-6
TermsAt = Callable[[int], Signals]


@dataclass(frozen=True)
class Point:
    """A relay if its own value is a bool, a choice if it has options, and else a number."""

    own: Raw
    options: list[str] | None = None
    unit: str = ""
    least: float = 0
    most: float = 0
    step: float = 0

    @property
    def is_relay(self) -> bool:
        return isinstance(self.own, bool)

    def taken(self, raw: Any) -> Raw | None:
        """Return what it holds after a write; None if it refuses that. Anyone may write."""
        if self.is_relay:
            return raw if isinstance(raw, bool) else None
        if self.options:
            return raw if raw in self.options else None
        if type(raw) not in (int, float) or not self.least <= raw <= self.most:
            return None
        return round(round(raw / self.step) * self.step, 9) if self.step else float(raw)


class Setting:
    """An action as a device offers it. One in flash has a watchdog, and any other a timer."""

    def __init__(self, action: str, emulation: Emulation, plate: Nameplate, week: Any) -> None:
        """`week` has the unit's own value of a zone's setpoint, for each step of the week."""
        self.action, self._week, self._slot = action, week, 0
        self.zero_c = float(week[0]) if week is not None and emulation.curve_offset else None
        self.points = self._points(emulation, plate)
        self.flash = action.endswith("_c") or bool(self.points["value"].options)
        self.held: dict[str, Raw] = {}  # where it differs from the device's own
        self.timers_s = dict.fromkeys(self.points, 0)
        self.ends_s: dict[str, int] = {}
        self.watchdog: list[Any] = []  # when it runs out, and what it then restores
        self.flash_writes: list[int] = []
        self.deaf = False

    def keys(self, with_limits: bool = True) -> dict[str, Any]:
        """Return the keys of its table that are the same in every protocol."""
        point = self.points["value"]
        keys: dict[str, Any] = {"offset_from_c": self.zero_c, "states": point.options}
        if "mode" in self.points:
            keys |= {"own_mode": MODES[0], "steered_mode": MODES[1]}
        if with_limits and self.action != SG_READY:
            keys |= {"least": point.least, "most": point.most, "step": point.step or None}
        if with_limits and not self.flash:
            keys["timer_minutes"] = WATCHDOG_S // 60
        return {key: value for key, value in keys.items() if value is not None}

    def shown(self, role: str) -> Raw:
        return self.held.get(role, self._own(role))

    def applied(self) -> float:
        """Return the action that the unit has from it, or NaN for its own."""
        value = self.shown("value")
        if "second" in self.points:
            closed = value, self.shown("second")
            return next(state for state, contacts in CONTACTS.items() if contacts == closed)
        if isinstance(value, str):
            return SG_STATES.index(value) + 1.0
        if ("mode" if "mode" in self.points else "value") not in self.held:
            return math.nan
        return value if self.zero_c is None else round(self.zero_c + value, 9)

    def receive(self, role: str, raw: Raw, time_s: int) -> None:
        self._hold(self.held | {role: raw})
        self.ends_s.pop(role, None)
        if self.timers_s[role]:
            self.ends_s[role] = time_s + self.timers_s[role]
        if self.flash:
            self.flash_writes.append(time_s)

    def set_by_hand(self, value: float) -> None:
        self.ends_s = {}
        if "second" in self.points:
            self._hold(dict(zip(self.points, CONTACTS[value], strict=True)))
        elif self.action == SG_READY:
            self._hold({"value": SG_STATES[round(value) - 1]})
        else:
            mode = {"mode": MODES[1]} if "mode" in self.points else {}
            self._hold({"value": value - (self.zero_c or 0)} | mode)

    def set_watchdog(self, seconds: int, time_s: int) -> None:
        """Go back after that long to what it held when this was first called; 0 for never."""
        found = self.watchdog[1] if self.watchdog else self.held
        self.watchdog = [time_s + seconds, found] if seconds else []

    def keep_time(self, time_s: int, slot: int) -> None:
        self._slot = slot
        for role in [role for role, end_s in self.ends_s.items() if time_s >= end_s]:
            del self.ends_s[role]
            self.held = {r: v for r, v in self.held.items() if r not in (role, "mode")}
        if self.watchdog and time_s >= self.watchdog[0]:
            if self.held != self.watchdog[1]:
                self.flash_writes.append(time_s)
            self.held, self.watchdog = self.watchdog[1], []
        self._hold(self.held)

    def state(self) -> dict[str, Any]:
        kept = {key: getattr(self, key) for key in ("held", "timers_s", "ends_s", "watchdog")}
        writes = {"flash_writes": self.flash_writes[-200:], "deaf": self.deaf}
        return {key: value.copy() for key, value in kept.items()} | writes

    def _hold(self, values: dict[str, Raw]) -> None:
        """A setpoint that is the schedule's own follows the schedule from then on."""

        def is_own(role: str, raw: Any) -> bool:
            own: Any = self._own(role)
            return raw == own if isinstance(raw, str) else abs(raw - own) < _SAME

        self.held = {role: raw for role, raw in values.items() if not is_own(role, raw)}

    def _own(self, role: str) -> Raw:
        if self._week is None:
            return self.points[role].own
        own_c = float(self._week[self._slot])
        return own_c if self.zero_c is None else round(own_c - self.zero_c, 9)

    def _points(self, emulation: Emulation, plate: Nameplate) -> dict[str, Point]:
        action, coarse = self.action, float(emulation.coarse)
        if action == SG_READY and emulation.sg_ready == "relays":
            return {"value": Point(False), "second": Point(False)}
        if action == SG_READY:
            return {"value": Point(SG_STATES[1], SG_STATES)}
        if action == _TANK_SETPOINT and plate.tank:
            return {"value": Point(plate.tank.own_setpoint_c, None, "°C", *_TANK_RANGE_C, coarse)}
        if self.zero_c is not None:
            return {"value": Point(0.0, None, "K", -10, 10, 0.5 * coarse)}
        if action.endswith("_c"):
            return {"value": Point(0.0, None, "°C", *_ROOM_RANGE_C, 0.5 * coarse)}
        least, most = plate.actions[action]
        unit, step = ("W", 10 * coarse) if action.endswith("_w") else ("", 1)
        if action == EXPORT_LIMIT:
            return {"value": Point(most, None, unit, least, most, step)}
        return {"value": Point(0.0, None, unit, least, most, step), "mode": Point(MODES[0], MODES)}


class EmulatedHome(Model):
    """At a step's start, its meters show the means of the step before."""

    def __init__(
        self,
        emulation: Emulation,
        home: HomeTable,
        comfort: Comfort,
        span: Span,
        weather: WeatherAt,
        state: dict[str, Any] | None,
        tariff: TariffTable | None,
        terms: TermsAt | None,
    ) -> None:
        super().__init__(span.start_s)
        self._timezone, self._weather, self._terms = span.timezone, weather, terms
        self._plate = plate = home.nameplate(comfort, tariff)
        self.plant = NativeHome(home, span, comfort, tariff, state["room"] if state else None)
        self.history: deque[Signals] = deque(maxlen=KEPT_STEPS)
        units = self._units(emulation.counters)
        for name in emulation.unbound:
            check_known(name, [*map(signal_of, units), *plate.actions], "live.emulator.unbound")
        for name in emulation.control_links:
            check_known(name, list(plate.actions), "live.emulator.control_links")
        self.units = {
            name: unit
            for name, unit in units.items()
            if OUTFLOWS.get(name, signal_of(name)) not in emulation.unbound
        }
        zones = zip(plate.prefixes, home.bands(comfort).values(), plate.preheat_h, strict=True)
        weeks = {f"{p}setpoint_c": own_setpoints_c(b.low_c, b.high_c, h) for p, b, h in zones}
        self.controls = {
            action: Setting(action, emulation, plate, weeks.get(action))
            for action in plate.actions
            if action not in emulation.unbound
        }
        self._flows: Signals = {}  # of the step before
        self._counted_kwh = dict.fromkeys(_COUNTED if emulation.counters else (), 0.0)
        self._faults: dict[str, dict[str, list[Any]]] = {}  # by sensor: since when, from what
        if state:
            self._restore(state)
        self._sense()

    @property
    def indoor_c(self) -> float:
        return self.truth["indoor_c"]

    def sensor(self, name: str) -> float | None:
        if faults := self._faults.get(name):
            kind, (since_s, first) = next(reversed(faults.items()))
            sensed = self._sensed[name], self._given["outdoor_c"]
            return misread_c(kind, self.time_s - since_s, first, *sensed)
        return self._sensed[name]

    def set_fault(self, fault: str, where: str | None, broken: bool) -> None:
        if fault == "ignored-commands":
            check_known(where, list(self.controls))
            for action in [where] if where else self.controls:
                self.controls[action].deaf = broken
            return
        zones = zip(self._plate.zones, self._plate.prefixes, strict=True)
        places = {zone: [f"{prefix}measured_c"] for zone, prefix in zones}
        places |= {TANK: ["tank_c", "tank_middle_c"]} if self._plate.tank else {}
        places |= {signal_of(name): [signal_of(name)] for name in self.units}
        check_known(where, list(places))
        for name in self.units:
            if signal_of(name) in places[where or self._plate.zones[0]]:
                faults = self._faults.setdefault(name, {})
                faults.setdefault(fault, [self.time_s, self._sensed[name]])
                if not broken:
                    del faults[fault]

    def receive(self, name: str, what: str, value: Any) -> bool:
        """Write a point of a control. Return whether it takes such a value."""
        control = self.controls[name]
        if what not in control.points or (raw := control.points[what].taken(value)) is None:
            return False
        if not control.deaf:
            control.receive(what, raw, self.time_s)
        self.commands.append(Received(self.time_s, name, what, raw, not control.deaf))
        return True

    def power_cut(self) -> None:
        for control in self.controls.values():
            if not control.flash:
                control.held, control.ends_s = {}, {}

    def step(self) -> None:
        applied = {APPLIED + action: each.applied() for action, each in self.controls.items()}
        clock_s = wall_s(self.time_s, self._timezone)
        flows = self.plant.step(self.time_s, clock_s, self._given | applied)
        self._flows = {name: float(value) for name, value in flows.items()}
        self.history.append({"time_s": self.time_s} | self.truth | flows | applied)
        for name in self._counted_kwh:
            flow_w = -flows[OUTFLOWS[name]] if name in OUTFLOWS else flows[signal_of(name)]
            self._counted_kwh[name] += max(flow_w, 0.0) * STEP_H / 1e3
        self.time_s += STEP_S
        self._sense()

    def state(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "time_s": self.time_s,
            "room": self.plant.state(),
            "controls": {action: each.state() for action, each in self.controls.items()},
            "flows": self._flows,
            "counted_kwh": dict(self._counted_kwh),
            "sensor_faults": {name: dict(each) for name, each in self._faults.items() if each},
            "links_down": sorted(self.links_down),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "the emulated lab")
        for action, control in self.controls.items():
            saved = state["controls"].get(action, control.state())
            if saved["timers_s"].keys() != control.points.keys():
                raise InputError(
                    f"the emulated lab was saved with another kind of {action} than it has now; "
                    "choose another folder with --out"
                )
            vars(control).update(deepcopy(saved))
        self.time_s, self.links_down = state["time_s"], set(state["links_down"])
        self._flows, self._faults = state["flows"], deepcopy(state["sensor_faults"])
        self._counted_kwh = {
            name: state["counted_kwh"].get(name, 0.0) for name in self._counted_kwh
        }

    def _units(self, counts: bool) -> dict[str, str]:
        """Return the unit of each sensor that it can have, by its key in `[live.sensors]`."""
        plate = self._plate
        lacks = {"tank": not plate.tank, "battery": not plate.battery, "pv": not plate.pv}
        units = {"indoor": "°C", "outdoor": "°C", "irradiance": "W/m²", "power": "W"}
        units |= {
            signal.name: signal.unit
            for signal in self.plant.layout.readings.select("measurement")
            if not lacks.get(signal.name.partition("_")[0])
        }
        if counts:
            units |= {name: "kWh" for name in _COUNTED if OUTFLOWS.get(name, name) in units}
            units |= {"battery_kwh": "%"} if plate.battery else {}
        return units

    def _sense(self) -> None:
        clock_s = wall_s(self.time_s, self._timezone)
        weather = zip(("outdoor_c", "ghi_w_m2"), self._weather(self.time_s), strict=True)
        self._given = dict(weather) | (self._terms(self.time_s) if self._terms else {})
        self.truth = self.plant.measure(self.time_s, clock_s, self._given)
        known = self._flows | self.truth | self._given
        self._sensed = {name: float(known.get(signal_of(name), 0)) for name in self.units}
        self._sensed |= self._counted_kwh
        if self.units.get("battery_kwh") == "%" and self._plate.battery:
            self._sensed["battery_kwh"] *= 100 / self._plate.battery.capacity_kwh
        for control in self.controls.values():
            control.keep_time(self.time_s, int(slot_of(clock_s)))
