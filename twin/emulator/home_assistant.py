"""Emulated devices as entities of the Home Assistant that `home_assistant_launcher.py` starts."""

from contextlib import suppress
from typing import Any, cast

from heatlab.twin.devices.driver import WATCHDOG_S, DeviceError
from heatlab.twin.devices.home_assistant_api import Api, HomeAssistantLink
from heatlab.twin.devices.watchdog import ControlWatchdog, RelayWatchdog, Watchdog, package
from heatlab.twin.emulator.home import Setting
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import Model
from heatlab.twin.emulator.settings import Emulation

_NO_STEP = 1e-9  # a number that states none has steps of 1


class HomeAssistantFront(Front):
    """The entities keep their commands until these are collected, and show what is reported.

    Each relay and control has a real watchdog, whose timer is run out by the emulated clock.
    """

    def __init__(self, name: str, emulation: Emulation, model: Model) -> None:
        super().__init__(name, emulation, model)
        self._link = cast(HomeAssistantLink, emulation.links[name])
        self._api = Api(self._link)
        self._started = ""
        # An entity's identifier cannot hold all that a heater's name can.
        self._ids = {each: f"emulated_heater_{i}" for i, each in enumerate(self.heaters, 1)}
        relays = [keys for keys in map(self.heater_keys, self.heaters) if len(keys) > 1]
        self._watchdogs: list[Watchdog] = [
            RelayWatchdog(k["entity"], k["thermostat_entity"], False) for k in relays
        ]
        self._points = {
            _entity(control, role): (action, role)
            for action, control in self.controls.items()
            for role in control.points
        }
        for control in self.controls.values():
            points = tuple((role, _entity(control, role)) for role in control.points)
            self._watchdogs.append(ControlWatchdog(points, control.flash))
        self._wound: dict[Watchdog, tuple[str, int]] = {}  # its last change, and when that was seen

    def link_keys(self) -> dict[str, Any]:
        return self._link.model_dump()

    def sensor_keys(self, name: str) -> dict[str, Any]:
        return {"entity": f"sensor.emulated_{name}"}

    def heater_keys(self, name: str) -> dict[str, Any]:
        if self.heaters[name].kind == "heat-pump":
            return {"entity": f"climate.{self._ids[name]}"}
        entity = f"switch.{self._ids[name]}"
        thermostat = f"{entity}_thermostat" if self.heaters[name].thermostat else None
        return {"entity": entity, "thermostat_entity": thermostat}

    def meter_keys(self, name: str) -> dict[str, Any]:
        return {"entity": f"sensor.{self._ids[name]}_power"}

    def control_keys(self, action: str) -> dict[str, Any]:
        control = self.controls[action]
        points = {role: {"entity": _entity(control, role)} for role in control.points}
        return control.keys(with_limits=False) | points.pop("value") | points

    def collect(self) -> None:
        if not self._started:
            self._install()
        for watchdog in self._watchdogs:
            self._keep_time(watchdog)
        answer = self._api.json("services/emulated_lab/collect?return_response", {})
        started, commands = (answer["service_response"][key] for key in ("started", "commands"))
        if started != self._started:  # after a restart it knows no entity
            self._started = started
            self.forget()
        with self.model.lock:
            for entity, what, value in commands:
                if entity in self._points:
                    self.model.receive(*self._points[entity], value)
                for name in self.heaters:
                    keys = self.heater_keys(name)
                    if entity in keys.values():
                        is_relay = entity == keys["entity"]
                        self.model.receive(name, what if is_relay else "thermostat", value)

    def report(self) -> None:
        self._report(available=not self.is_down)

    def close(self) -> None:
        with suppress(DeviceError):
            self._report(available=False)
        self._api.close()

    def _install(self) -> None:
        if self._watchdogs:
            self._api.json("services/emulated_lab/install", {"package": package(self._watchdogs)})
        for watchdog in self._watchdogs:  # an earlier lab may have left it armed
            watchdog.disarm(self._api)

    def _keep_time(self, watchdog: Watchdog) -> None:
        changed, now_s = watchdog.last_changed(self._api), self.model.time_s
        before, since_s = self._wound.get(watchdog, ("", now_s))
        if changed != before:
            self._wound[watchdog] = changed, now_s
        elif now_s - since_s >= WATCHDOG_S and watchdog.is_armed(self._api):
            self._api.call(watchdog.timer, "finish")
            # This waits its turn behind the run that has just begun, and then finds nothing to do.
            self._api.call(watchdog.automation, "trigger", skip_condition=False)
            self._wound[watchdog] = watchdog.last_changed(self._api), since_s

    def _report(self, available: bool) -> None:
        with self.model.lock:
            if not available:
                self.forget()
            entities = {
                self.sensor_keys(name)["entity"]: _sensor(value, self.model.units[name])
                for name, value in self.news().items()
            }
            for name in self.heaters:
                entities |= self._heater_entities(name)
            for entity, (action, role) in self._points.items():
                entities[entity] = _shown(self.controls[action], role)
        if not available:
            self.forget()
            entities = {entity: each | {"available": False} for entity, each in entities.items()}
        self._api.json("services/emulated_lab/report", {"entities": entities})

    def _heater_entities(self, name: str) -> dict[str, dict[str, Any]]:
        heater, keys = self.model.heaters[name], self.heater_keys(name)
        shown = heater.shown()
        entities = {self.meter_keys(name)["entity"]: _sensor(heater.power_w, "W")}
        if "thermostat_entity" not in keys:
            return entities | {keys["entity"]: shown}
        switches = {"relay": keys["entity"], "thermostat": keys["thermostat_entity"]}
        return entities | {
            entity: {"relay": shown[what], "deaf": heater.deaf}
            for what, entity in switches.items()
            if entity
        }


def _entity(control: Setting, role: str) -> str:
    point = control.points[role]
    kind = "switch" if point.is_relay else "select" if point.options else "number"
    if point.unit == "°C":
        kind = "water_heater" if control.action.startswith("tank_") else "climate"
    return f"{kind}.emulated_{control.action}" + ("" if role == "value" else f"_{role}")


def _shown(control: Setting, role: str) -> dict[str, Any]:
    point, value = control.points[role], control.shown(role)
    keys: dict[str, Any]
    if point.is_relay or point.options:
        keys = {"relay": value} if point.is_relay else {"option": value, "options": point.options}
    else:
        keys = {"step": point.step or _NO_STEP, "least": point.least, "most": point.most}
        is_setpoint = point.unit == "°C"
        keys |= {"setpoint": value, "mode": "heat"} if is_setpoint else {"value": value}
    return keys | {"unit": point.unit or None, "deaf": control.deaf}


def _sensor(value: float | None, unit: str) -> dict[str, Any]:
    # As text, since Home Assistant cuts a number to 15 digits.
    return (
        {"available": False, "unit": unit}
        if value is None
        else {"value": repr(value), "unit": unit}
    )
