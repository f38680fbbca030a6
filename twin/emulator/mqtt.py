"""Emulated devices on a real MQTT broker. All that they report is retained."""

import json
from contextlib import suppress
from typing import Any, cast

from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import DeviceError
from heatlab.twin.devices.mqtt_tables import MqttLink
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import EmulatedRoom
from heatlab.twin.emulator.settings import Emulation

_ROOT = "heatlab-emulator"
_ONLINE = f"{_ROOT}/online"


class MqttFront(Front):
    """Sensors publish plain numbers. Heaters publish JSON, and take it on `NAME/set`."""

    def __init__(self, name: str, emulation: Emulation, model: EmulatedRoom) -> None:
        super().__init__(name, emulation, model)
        self._link = cast(MqttLink, emulation.links[name])
        self._commands = {f"{_ROOT}/heaters/{heater}/set": heater for heater in self.heaters}
        self._session = Session(
            self._link,
            topics=list(self._commands),
            on_message=self._hear,
            on_connect=self.forget,
            will=(_ONLINE, "false", True),
            client_id=_ROOT,
        )

    def link_keys(self) -> dict[str, Any]:
        return self._link.model_dump()

    def sensor_keys(self, name: str) -> dict[str, Any]:
        topic = f"{_ROOT}/sensors/{name}"
        return {"topic": topic, "availability_topics": [_ONLINE, f"{topic}/online"]}

    def heater_keys(self, name: str) -> dict[str, Any]:
        command_topic = f"{_ROOT}/heaters/{name}/set"
        keys = self.meter_keys(name) | {"command_topic": command_topic}
        if self.heaters[name].kind == "heat-pump":
            payload = '{"mode": "{mode}", "setpoint": {setpoint_c}}'
            return keys | {"key": "setpoint", "mode_key": "mode", "setpoint_payload": payload}
        if self.heaters[name].timer_minutes:
            keys["timed_on_payload"] = '{"timer": {timer_s}, "relay": true}'
        return keys | {
            "key": "relay",
            "on_payload": '{"timer": 0, "relay": true}',
            "off_payload": '{"relay": false}',
            "thermostat_topic": command_topic if self.heaters[name].thermostat else None,
            "thermostat_on_payload": '{"thermostat": true}',
            "thermostat_off_payload": '{"thermostat": false}',
        }

    def meter_keys(self, name: str) -> dict[str, Any]:
        topic = f"{_ROOT}/heaters/{name}"
        return {"topic": topic, "key": "power_w", "availability_topics": [_ONLINE]}

    def collect(self) -> None:
        if not self.is_down:
            self._session.sync()

    def report(self) -> None:
        if self.is_down:
            self._say_goodbye()
            return
        self._session.sync()
        with self.model.lock:
            self._session.post(_ONLINE, "true")
            for name, value in self.news().items():
                topic = f"{_ROOT}/sensors/{name}"
                self._session.post(f"{topic}/online", json.dumps(value is not None))
                if value is not None:
                    self._session.post(topic, repr(value))
            for name in self.heaters:
                self._post_heater(name)
        self._session.sync()

    def close(self) -> None:
        with suppress(DeviceError):
            self._say_goodbye()

    def _say_goodbye(self) -> None:
        """Say what the will would, since nobody could wait for the will to be sent."""
        if self._session.is_open:
            try:
                self._session.sync()
                self._session.post(_ONLINE, "false")
                self._session.sync()
            finally:
                self._session.close(keep_will=False)

    def _post_heater(self, name: str) -> None:
        heater = self.model.heaters[name]
        shown = heater.shown() | {"power_w": heater.power_w}
        self._session.post(f"{_ROOT}/heaters/{name}", json.dumps(shown))

    def _hear(self, topic: str, payload: str, retained: bool) -> None:
        name = self._commands[topic]
        with self.model.lock, suppress(ValueError, AttributeError, RecursionError):
            for what, value in json.loads(payload).items():
                self.model.receive(name, what, value)
            self._post_heater(name)
