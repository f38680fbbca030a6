"""Emulated devices as entities of the Home Assistant that `home_assistant_launcher.py` starts."""

from contextlib import suppress
from typing import Any, cast

from heatlab.twin.devices.driver import WATCHDOG_S, DeviceError
from heatlab.twin.devices.home_assistant_api import Api, HomeAssistantLink
from heatlab.twin.devices.watchdog import Watchdog, package
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import EmulatedRoom
from heatlab.twin.emulator.settings import Emulation

_UNITS = {"indoor": "°C", "outdoor": "°C", "irradiance": "W/m²"}


class HomeAssistantFront(Front):
    """The entities keep their commands until these are collected, and show what is reported.

    Each relay has a real watchdog, whose timer is run out by the emulated clock.
    """

    def __init__(self, name: str, emulation: Emulation, model: EmulatedRoom) -> None:
        super().__init__(name, emulation, model)
        self._link = cast(HomeAssistantLink, emulation.links[name])
        self._api = Api(self._link)
        self._started = ""
        # An entity's identifier cannot hold all that a heater's name can.
        self._ids = {each: f"emulated_heater_{i}" for i, each in enumerate(self.heaters, 1)}
        relays = [keys for keys in map(self.heater_keys, self.heaters) if len(keys) > 1]
        self._watchdogs = [Watchdog(k["entity"], k["thermostat_entity"], False) for k in relays]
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
                self.sensor_keys(name)["entity"]: _sensor(value, _UNITS[name])
                for name, value in self.news().items()
            }
            for name in self.heaters:
                entities |= self._heater_entities(name)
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


def _sensor(value: float | None, unit: str) -> dict[str, Any]:
    # As text, since Home Assistant cuts a number to 15 digits.
    return (
        {"available": False, "unit": unit}
        if value is None
        else {"value": repr(value), "unit": unit}
    )
