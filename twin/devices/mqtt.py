"""MQTT."""

import hashlib
import json
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from heatlab.twin.core.addresses import is_loopback
from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.driver import (
    WATCHDOG_S,
    Answer,
    DeviceError,
    Driver,
    FailSafeError,
    Held,
    LinkError,
    Raw,
    SetUpError,
)
from heatlab.twin.devices.mqtt_tables import (
    MqttControl,
    MqttHeater,
    MqttLink,
    MqttPoint,
    MqttSensor,
    Publisher,
)

_ONLINE = {"online": True, "true": True, "1": True, "offline": False, "false": False, "0": False}
_ABSENT = object()
_LONGEST_SAVED = 100  # characters of a value


class _Heard(NamedTuple):
    value: object
    time_s: float | None
    """None for a retained message, which may be of any age."""
    connection: int


class Mqtt(Driver):
    """Listens on one connection. Whatever has a will is commanded on another, which carries it."""

    link_table, sensor_table, heater_table = MqttLink, MqttSensor, MqttHeater
    control_table = MqttControl

    def __init__(
        self, link: MqttLink, devices: Sequence[Publisher], now_s: Callable[[], float]
    ) -> None:
        self._link, self._now_s = link, now_s
        controls = [each for each in devices if isinstance(each, MqttControl)]
        points = {
            each.target_of(point): point for each in controls for point in each.points.values()
        }
        devices = [*devices, *points.values()]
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
        self._speakers: dict[str, Session] = {}  # by target, where a will is armed
        self._breaks: dict[str, tuple[int, int]] = {}  # as of each heater's last reading
        self._commanded = {each.target: each for each in devices if isinstance(each, MqttHeater)}
        self._commanded |= points
        self._watchdog_topics = [each.watchdog_topic for each in controls]

    def refresh(self) -> None:
        self._listener.sync()

    def read_sensor(self, sensor: MqttSensor) -> Answer:
        return self._latest(sensor, sensor.topic, sensor.key)

    def read_heater(self, heater: MqttHeater) -> Answer:
        answer, *modes = (self._latest(heater, *place) for place in heater.places)
        mode = str(modes[0].value).strip().lower() if modes else None
        return replace(answer, mode=mode, interrupted=self._was_cut_off(heater.target))

    def check_heater(self, heater: MqttHeater, mode: str) -> None:
        if heater.timer_fault:
            raise SetUpError(heater.timer_fault)

    def switch(self, heater: MqttHeater, on: bool) -> None:
        if on and heater.timer_fault:
            raise SetUpError(heater.timer_fault)
        speaker = self._speaker(heater)
        self._send(speaker, heater.command_topic, heater.switching(on, heater.timer_s))
        self._send(speaker, heater.thermostat_topic, heater.thermostat_off_payload)

    def beat(self, heater: MqttHeater) -> None:
        self._speaker(heater).sync()

    def stop(self, heater: MqttHeater) -> None:
        self._drop_speaker(heater.target, keep_will=False)
        # This displaces a half-dead connection, whose will then comes before these commands.
        speaker = Session(self._link, client_id=_client_id(heater.target))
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
            self._drop_speaker(heater.target, keep_will=not handed_back)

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

    def read_point(self, control: MqttControl, point: MqttPoint) -> Held:
        answer = self._latest(point, point.topic, point.key)
        return Held(answer.value, answer.age_s, answer.alive)

    def write_point(self, control: MqttControl, point: MqttPoint, raw: Raw, timer_s: int) -> None:
        speaker = self._speakers.get(control.target_of(point), self._listener)
        self._send(speaker, point.command_topic, point.setting(raw, timer_s))

    def arm(self, control: MqttControl, rest: Sequence[tuple[str, Raw]]) -> None:
        for role, raw in rest:
            if control.has_will(role):
                point = control.points[role]
                will = point.command_topic, point.setting(raw, control.timer_s)
                self._speaker_with(control.target_of(point), *will).sync()
        self._send(self._listener, control.watchdog_topic, str(WATCHDOG_S))

    def let_go(self, control: MqttControl, is_at_rest: bool) -> None:
        for point in control.points.values():
            self._drop_speaker(control.target_of(point), keep_will=not is_at_rest)
        if is_at_rest and self._watchdog_topics.count(control.watchdog_topic) == 1:
            self._send(self._listener, control.watchdog_topic, "0")

    def check_control(self, control: MqttControl) -> None:
        is_alone = control.fail_safes == ("last will",) and control.last_will is None
        if is_alone and is_loopback(self._link.host):
            raise FailSafeError(
                "a power cut would end the broker on this machine too, and its last will; "
                "give it timer_minutes or a watchdog_topic, or accept that with last_will = true"
            )

    def was_interrupted(self, control: MqttControl) -> bool:
        targets = map(control.target_of, control.points.values())
        return sum(map(self._was_cut_off, targets)) > 0  # each has to be asked

    def save_state(self) -> dict[str, Any]:
        # Once this process is gone, a will has changed what its relay last said.
        doomed = {place for name in list(self._speakers) for place in self._commanded[name].places}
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
        if heater.thermostat_topic:
            will = heater.thermostat_topic, heater.thermostat_on_payload
        else:
            will = heater.command_topic, _exit_payload(heater)
        return self._speaker_with(heater.target, *will)

    def _speaker_with(self, target: str, topic: str, payload: str) -> Session:
        will = topic, payload, False
        if target not in self._speakers or self._speakers[target].will != will:
            self._drop_speaker(target, keep_will=False)
            self._speakers[target] = Session(self._link, will=will, client_id=_client_id(target))
        return self._speakers[target]

    def _drop_speaker(self, target: str, keep_will: bool) -> None:
        if speaker := self._speakers.pop(target, None):
            speaker.close(keep_will=keep_will)

    def _was_cut_off(self, target: str) -> bool:
        """Tell whether a connection broke since the last reading. Only a request shows that."""
        speaker, is_connected = self._speakers.get(target), False
        with suppress(LinkError):
            if speaker and speaker.is_open:
                speaker.sync()
            is_connected = True
        before = self._breaks.get(target, (0, 0))
        now = self._breaks[target] = self._listener.breaks, speaker.breaks if speaker else 0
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


def _client_id(target: str) -> str:
    """The same each time, so that the will of a half-dead connection cannot follow a command."""
    return "heatlab" + hashlib.sha256(target.encode()).hexdigest()[:16]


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
