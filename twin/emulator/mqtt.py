"""Emulated devices on a real MQTT broker. All that they report is retained."""

import json
from contextlib import suppress
from typing import Any, cast

from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import DeviceError
from heatlab.twin.devices.mqtt_tables import MqttLink
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import Model
from heatlab.twin.emulator.settings import Emulation

_ROOT = "heatlab-emulator"
_ONLINE = f"{_ROOT}/online"


class MqttFront(Front):
    """Sensors publish plain numbers. The others publish JSON, and take it on `NAME/set`."""

    def __init__(self, name: str, emulation: Emulation, model: Model) -> None:
        super().__init__(name, emulation, model)
        self._link = cast(MqttLink, emulation.links[name])
        self._commands = {f"{_ROOT}/heaters/{heater}/set": heater for heater in self.heaters}
        self._commands |= {f"{_ROOT}/controls/{action}/set": action for action in self.controls}
        self._commands |= {f"{_ROOT}/controls/{a}/watchdog": a for a in self.controls}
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

    def control_keys(self, action: str) -> dict[str, Any]:
        control, topic = self.controls[action], f"{_ROOT}/controls/{action}"
        points = {}
        for role, point in control.points.items():
            keys: dict[str, Any] = {"topic": topic, "key": role, "availability_topics": [_ONLINE]}
            timer = "" if control.flash or role == "mode" else '"timer": {timer_s}, '
            if point.is_relay:
                keys["timed_on_payload"] = f'{{{timer}"{role}": true}}'
                keys |= {"on_payload": f'{{"{role}": true}}', "off_payload": f'{{"{role}": false}}'}
            else:
                value = '"{value}"' if point.options else "{value}"
                keys["payload"] = f'{{{timer}"{role}": {value}}}'
            points[role] = keys | {"command_topic": f"{topic}/set"}
        watchdog = {"watchdog_topic": f"{topic}/watchdog"} if control.flash else {}
        return control.keys() | points.pop("value") | points | watchdog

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
            for action in self.controls:
                self._post_control(action)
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

    def _post_control(self, action: str) -> None:
        control = self.controls[action]
        shown = {role: control.shown(role) for role in control.points}
        self._session.post(f"{_ROOT}/controls/{action}", json.dumps(shown))

    def _set(self, action: str, values: dict[str, Any]) -> None:
        control, timer_s = self.controls[action], values.pop("timer", 0)
        for role, value in values.items():
            if role in control.points and type(timer_s) is int:
                control.timers_s[role] = timer_s
                self.model.receive(action, role, value)
        self._post_control(action)

    def _hear(self, topic: str, payload: str, retained: bool) -> None:
        name = self._commands[topic]
        with self.model.lock, suppress(ValueError, AttributeError, TypeError, RecursionError):
            if topic.endswith("/watchdog"):
                self.controls[name].set_watchdog(int(payload), self.model.time_s)
            elif name in self.controls:
                self._set(name, json.loads(payload))
            else:
                for what, value in json.loads(payload).items():
                    self.model.receive(name, what, value)
                self._post_heater(name)
