"""MQTT."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import Answer, DeviceError, Driver, LinkError, SetUpError
from heatlab.twin.devices.mqtt_tables import MqttHeater, MqttLink, MqttSensor, Publisher

_ONLINE = {"online": True, "true": True, "1": True, "offline": False, "false": False, "0": False}
_ABSENT = object()
_LONGEST_SAVED = 100  # characters of a value


class _Heard(NamedTuple):
    value: object
    time_s: float | None
    """None for a retained message, which may be of any age."""
    connection: int


class Mqtt(Driver):
    """Listens on one connection. Each heater is commanded on another, which carries its will."""

    link_table, sensor_table, heater_table = MqttLink, MqttSensor, MqttHeater

    def __init__(
        self, link: MqttLink, devices: Sequence[Publisher], now_s: Callable[[], float]
    ) -> None:
        self._link, self._now_s = link, now_s
        self._keys: dict[str, set[str | None]] = defaultdict(set)
        for topic, key in (place for device in devices for place in device.places):
            self._keys[topic].add(key)
        self._availability = {topic for each in devices for topic in each.availability_topics}
        # What reports on one topic is one device, such as a plug and its meter.
        self._availability_of = {
            each.topic: each.availability_topics for each in devices if each.availability_topics
        }
        self._heard: dict[tuple[str, str | None], _Heard] = {}
        self._spoken: set[str] = set()
        self._online: dict[str, bool | None] = {}
        self._connections = 0
        topics = sorted(self._availability | set(self._keys))
        self._listener = Session(link, topics=topics, on_message=self._hear, on_connect=self._reset)
        self._speakers: dict[str, Session] = {}  # of the relays whose will is armed
        self._breaks: dict[str, tuple[int, int]] = {}  # as of each heater's last reading
        self._heaters = {each.target: each for each in devices if isinstance(each, MqttHeater)}

    def refresh(self) -> None:
        self._listener.sync()

    def read_sensor(self, sensor: MqttSensor) -> Answer:
        return self._latest(sensor, sensor.topic, sensor.key)

    def read_heater(self, heater: MqttHeater) -> Answer:
        answer, *modes = (self._latest(heater, *place) for place in heater.places)
        mode = str(modes[0].value).strip().lower() if modes else None
        return replace(answer, mode=mode, interrupted=self._was_cut_off(heater))

    def check_heater(self, heater: MqttHeater, mode: str) -> None:
        if heater.timer_fault:
            raise SetUpError(heater.timer_fault)

    def switch(self, heater: MqttHeater, on: bool) -> None:
        if on and heater.timer_fault:
            raise SetUpError(heater.timer_fault)
        timed = (heater.timed_on_payload or "").replace("{timer_s}", str(heater.timer_s))
        payload = (timed or heater.on_payload) if on else heater.off_payload
        speaker = self._speaker(heater)
        self._send(speaker, heater.command_topic, payload)
        self._send(speaker, heater.thermostat_topic, heater.thermostat_off_payload)

    def beat(self, heater: MqttHeater) -> None:
        self._speaker(heater).sync()

    def stop(self, heater: MqttHeater) -> None:
        self._drop_speaker(heater, keep_will=False)
        # This displaces a half-dead connection, whose will then comes before these commands.
        speaker = Session(self._link, client_id=_client_id(heater))
        try:
            self._send(speaker, heater.thermostat_topic, heater.thermostat_off_payload)
            self._send(speaker, heater.command_topic, heater.off_payload)
        finally:
            speaker.close(keep_will=False)

    def release(self, heater: MqttHeater) -> None:
        speaker, handed_back = self._speaker(heater), False
        try:
            if heater.exit_on and heater.has_zigbee_timer:
                self._send(speaker, heater.command_topic, heater.off_payload)
            self._send(speaker, heater.command_topic, _exit_payload(heater))
            self._send(speaker, heater.thermostat_topic, heater.thermostat_on_payload)
            handed_back = True
        finally:
            self._drop_speaker(heater, keep_will=not handed_back)

    def set_setpoint(self, heater: MqttHeater, setpoint_c: float, mode: str) -> None:
        self._send_mode(heater, mode)
        self._send_setpoint(heater, setpoint_c, mode)

    def switch_unit_off(self, heater: MqttHeater, mode: str) -> None:
        # The setpoint goes first, for a unit that does not know the word.
        self._send_setpoint(heater, heater.setpoints_c[1], mode)
        if "{mode}" in heater.setpoint_payload:
            self._send_setpoint(heater, heater.setpoints_c[1], "off")
        if "{mode}" in heater.mode_payload:
            self._send_mode(heater, "off")

    def save_state(self) -> dict[str, Any]:
        # Once this process is gone, a will has changed what its relay last said.
        doomed = {place for name in list(self._speakers) for place in self._heaters[name].places}
        return {
            "heard": [
                [*place, heard.value, max(self._now_s() - heard.time_s, 0.0)]
                for place, heard in dict(self._heard).items()
                if heard.time_s is not None and place not in doomed and _is_plain(heard.value)
            ]
        }

    def load_state(self, state: dict[str, Any], away_s: float | None) -> None:
        for topic, key, value, age_s in state.get("heard", ()):
            if key in self._keys.get(topic, ()):
                time_s = None if away_s is None else self._now_s() - age_s - away_s
                self._heard[topic, key] = _Heard(value, time_s, connection=0)

    def close(self) -> None:
        for speaker in self._speakers.values():
            speaker.close(keep_will=True)
        self._listener.close(keep_will=False)

    def _send(self, speaker: Session, topic: str | None, payload: str) -> None:
        if topic:
            speaker.sync()
            self.check_deadline()
            speaker.publish(topic, payload)

    def _send_mode(self, heater: MqttHeater, mode: str) -> None:
        payload = heater.mode_payload.replace("{mode}", mode)
        self._send(self._listener, heater.mode_command_topic, payload)

    def _send_setpoint(self, heater: MqttHeater, setpoint_c: float, mode: str) -> None:
        payload = heater.setpoint_payload.replace("{setpoint_c}", f"{setpoint_c:g}")
        self._send(self._listener, heater.command_topic, payload.replace("{mode}", mode))

    def _speaker(self, heater: MqttHeater) -> Session:
        if not heater.keeper:
            return self._listener
        name = heater.target
        if name not in self._speakers:
            will = heater.command_topic, _exit_payload(heater), False
            if heater.thermostat_topic:
                will = heater.thermostat_topic, heater.thermostat_on_payload, False
            self._speakers[name] = Session(self._link, will=will, client_id=_client_id(heater))
        return self._speakers[name]

    def _drop_speaker(self, heater: MqttHeater, keep_will: bool) -> None:
        if speaker := self._speakers.pop(heater.target, None):
            speaker.close(keep_will=keep_will)

    def _was_cut_off(self, heater: MqttHeater) -> bool:
        """Tell whether a connection broke since the last reading. Only a request shows that."""
        speaker, is_connected = self._speakers.get(heater.target), False
        with suppress(LinkError):
            if speaker and speaker.is_open:
                speaker.sync()
            is_connected = True
        before = self._breaks.get(heater.target, (0, 0))
        now = self._breaks[heater.target] = self._listener.breaks, speaker.breaks if speaker else 0
        return not is_connected or now != before

    def _latest(self, device: Publisher, topic: str, key: str | None) -> Answer:
        topics = device.availability_topics or self._availability_of.get(device.topic, [])
        online = [self._online.get(each) for each in topics]
        if False in online:
            raise DeviceError(f"it is offline, according to {topics[online.index(False)]}")
        alive = True if online and all(online) else None
        heard = self._heard.get((topic, key))
        if heard is None:
            lack = f"no message on {topic} has held {key}" if topic in self._spoken else None
            raise DeviceError(lack or f"nothing has been heard on {topic} yet", alive)
        age_s = None if heard.time_s is None else max(self._now_s() - heard.time_s, 0.0)
        # While the connection was lost, even a device that is alive may have reported unheard.
        return Answer(heard.value, age_s, alive if heard.connection == self._connections else None)

    def _reset(self) -> None:
        self._connections += 1
        self._online.clear()

    def _hear(self, topic: str, payload: str, retained: bool) -> None:
        if topic in self._availability:
            state = _within(payload, "state")
            self._online[topic] = _ONLINE.get(
                str(payload if state is _ABSENT else state).strip().lower()
            )
        self._spoken.add(topic)
        for key in self._keys.get(topic, ()):
            value = payload if key is None else _within(payload, key)
            if value is _ABSENT:  # many devices send only what has changed
                continue
            before = self._heard.get((topic, key))
            replayed_s = before.time_s if before and before.value == value else None
            time_s = replayed_s if retained else self._now_s()
            self._heard[topic, key] = _Heard(value, time_s, self._connections)


def _client_id(heater: MqttHeater) -> str:
    """The same each time, so that the will of a half-dead connection cannot follow a command."""
    return "heatlab" + hashlib.sha256(heater.target.encode()).hexdigest()[:16]


def _is_plain(value: object) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, str | int) and len(str(value)) <= _LONGEST_SAVED


def _exit_payload(heater: MqttHeater) -> str:
    return heater.on_payload if heater.exit_on else heater.off_payload


def _within(payload: str, key: str) -> object:
    try:
        value: Any = json.loads(payload)
        for part in [key] if isinstance(value, dict) and key in value else key.split("."):
            value = value[int(part) if isinstance(value, list) else part]
    except (ValueError, LookupError, TypeError, RecursionError):
        return _ABSENT
    return value
