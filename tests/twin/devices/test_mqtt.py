"""The MQTT driver against mosquitto. The test plays the devices."""

import json
import logging
import queue
import re
import socket
import tomllib
from pathlib import Path

import pytest
from emulated_lab import hardware_of
from mosquitto_server import PASSWORD_ENV, Mosquitto

from heatlab.twin.core.settings import parse
from heatlab.twin.devices.broker import Session
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.mqtt_tables import MqttLink
from heatlab.twin.devices.settings import Devices

ROOM = {"topic": "room"}
PLUG = {"topic": "plug", "command_topic": "plug/set"}
PAGE = Path(__file__).parents[3] / "docs" / "devices.md"


class Device:
    """Publishes, and hears whatever anyone else does."""

    def __init__(self, link):
        self.messages, self.own = queue.SimpleQueue(), set()
        self.session = Session(parse(MqttLink, link), topics=["#"], on_message=self._hear)
        self.session.sync()

    def say(self, topic, payload, retain=False):
        self.own.add(topic)
        self.session.sync()
        send = self.session.post if retain else self.session.publish
        send(topic, payload if isinstance(payload, str) else json.dumps(payload))
        self.session.sync()

    def heard(self):
        self.session.sync()
        return [self.messages.get() for _ in range(self.messages.qsize())]

    def _hear(self, topic, payload, retained):
        if topic not in self.own:
            self.messages.put((topic, payload))


class Clock:
    now_s = 0

    def __call__(self):
        return self.now_s


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def device(broker):
    device = Device(broker.link)
    yield device
    device.session.close(keep_will=False)


def test_payloads_are_read_or_reported_as_missing(broker, device):
    cases = [
        (None, " 21.5\n", 21.5),
        (None, "\ufeff-127", -127),
        *((None, text, None) for text in ("unavailable", "nan", "1e999", "", "21,5", '{"t": 1}')),
        ("t", '{"t": "21.5"}', 21.5),
        ("a.b", '{"a.b": 3}', 3),
        ("ENERGY.Power.1", '{"ENERGY": {"Power": [5, 7]}}', 7),
        ("params.switch:0.t", '{"params": {"switch:0": {"t": 4}}}', 4),
        *(("t", f'{{"t": {text}}}', None) for text in ("null", "true", "NaN", "[1]", "9" * 400)),
        *(("t", text, None) for text in ('{"u": 1}', "{", "21", "[" * 50_000, "1" * 70_000)),
    ]
    for key, payload, value in cases:
        with hardware_of(broker.link, ROOM | {"key": key}, {"one": PLUG}) as hardware:
            device.say("room", payload)
            reading = hardware.read().indoor
        assert (reading.value, bool(reading.problem)) == (value, value is None), payload[:40]


def test_a_value_ages_from_the_last_message_that_held_it(broker, device):
    device.say("room", {"t": 20}, retain=True)
    clock = Clock()
    with hardware_of(broker.link, ROOM | {"key": "t"}, {"one": PLUG}, now_s=clock) as hardware:
        reading = hardware.read().indoor
        assert (reading.value, reading.age_s, reading.alive) == (20, None, None)
        device.say("room", {"t": 21}, retain=True)
        assert hardware.read().indoor.age_s == 0
        clock.now_s = 600
        device.say("room", {"battery": 80})
        reading = hardware.read().indoor
        assert (reading.value, reading.age_s) == (21, 600)


def test_a_device_is_alive_while_it_and_its_bridge_are_online(broker, device):
    indoor = ROOM | {"availability_topics": ["bridge", "room/online"]}
    with hardware_of(broker.link, indoor, {"one": PLUG}) as hardware:
        device.say("room", "21")
        for topic, payload, alive in [
            ("bridge", '{"state": "online"}', None),
            ("room/online", "true", True),
            ("bridge", "Offline", False),
            ("bridge", "Online", True),
            ("room/online", '{"state":"offline"}', False),
        ]:
            device.say(topic, payload)
            reading = hardware.read().indoor
            assert (reading.alive, reading.value) == (alive, None if alive is False else 21)


def test_it_subscribes_again_and_keeps_no_command_over_a_restart(broker, device):
    indoor = ROOM | {"availability_topics": ["online"]}
    with hardware_of(broker.link, indoor, {"one": PLUG | {"last_will": False}}) as hardware:
        hardware.allow_commands()
        device.say("room", "20")
        assert hardware.read().indoor.value == 20
        broker.kill()
        assert hardware.read().indoor.alive is False
        assert "cannot reach the broker" in hardware.command("one", True)
        broker.start()
        device.say("online", "true", retain=True)
        assert hardware.read().indoor.alive is None  # it may have reported meanwhile
        device.say("room", "22")
        reading = hardware.read().indoor
        assert (reading.value, reading.alive) == (22, True)
        assert hardware.command("one", False) == ""
        assert device.heard() == [("plug/set", "OFF")]


def test_it_listens_again_without_being_asked(broker, device, monkeypatch):
    monkeypatch.setattr("heatlab.twin.devices.broker._RETRY_S", 0.05)
    listener = Device(broker.link)
    broker.restart()
    device.say("room", "21", retain=True)
    assert listener.messages.get(timeout=120) == ("room", "21")
    listener.session.close(keep_will=False)


@pytest.mark.parametrize(
    ("keys", "will"),
    [
        ({}, ("plug/set", "OFF")),
        ({"timer_minutes": 15}, ("plug/set", "OFF")),
        ({"thermostat_topic": "auto"}, ("auto", "ON")),
    ],
)
def test_the_broker_sends_the_will_of_a_lab_that_vanishes(broker, device, keys, will):
    with hardware_of(broker.link, ROOM, {"one": PLUG | keys}) as hardware:
        hardware.allow_commands()
        hardware.command("one", True)
        assert device.heard()[0] == ("plug/set", "ON")
    assert device.messages.get(timeout=120) == will


def test_no_will_is_left_in_shadow_mode_and_no_command_is_retained(broker, device):
    with hardware_of(broker.link, ROOM, {"one": PLUG | {"exit_on": True}}) as hardware:
        hardware.read()
        assert device.heard() == []
        hardware.allow_commands()
        hardware.command("one", False)
        assert hardware.hand_back() == {}
        hardware.read()
    assert device.heard() == [("plug/set", "OFF"), ("plug/set", "ON")]
    late = Device(broker.link)
    assert late.heard() == device.heard() == []
    late.session.close(keep_will=False)


def test_the_will_of_a_half_dead_connection_does_not_follow_the_next_command(broker, device):
    with hardware_of(broker.link, ROOM, {"one": PLUG}) as new:
        with hardware_of(broker.link, ROOM, {"one": PLUG}) as old:
            for hardware in (old, new):
                hardware.allow_commands()
                hardware.command("one", True)
        new.read()
        assert device.heard()[-1] == ("plug/set", "ON")


@pytest.mark.parametrize("keys", [{"exit_on": True}, {"thermostat_topic": "auto"}])
def test_no_will_follows_a_stop_not_even_that_of_a_half_dead_connection(broker, device, keys):
    with (
        hardware_of(broker.link, ROOM, {"one": PLUG | keys}) as old,
        hardware_of(broker.link, ROOM, {"one": PLUG | keys}) as new,
    ):
        for hardware in (new, old):
            hardware.allow_commands()
            hardware.command("one", True)
        assert new.stop("one") == ""
        assert new.beat() == {}
    last = dict(device.heard())
    assert set(last.values()) == {"OFF"}
    with hardware_of(broker.link, ROOM, {"one": PLUG | keys}) as hardware:
        hardware.allow_commands()
        hardware.stop("one")
        hardware.command("one", False)
        assert set(dict(device.heard()).values()) == {"OFF"}
    assert device.messages.get(timeout=120)[1] == "ON"  # the will is armed again


def test_a_will_that_a_broken_connection_set_off_is_reported_once(broker, device, monkeypatch):
    opened, connect = [], socket.create_connection
    monkeypatch.setattr(
        socket, "create_connection", lambda *a, **k: opened.append(connect(*a, **k)) or opened[-1]
    )
    with hardware_of(broker.link, ROOM, {"one": PLUG}) as hardware:
        hardware.allow_commands()
        hardware.command("one", True)
        device.say("plug", "ON")
        assert not hardware.read().heaters["one"].interrupted
        device.heard()
        opened[-1].shutdown(socket.SHUT_RDWR)
        assert device.messages.get(timeout=120) == ("plug/set", "OFF")
        device.say("plug", "OFF")
        assert [hardware.read().heaters["one"].interrupted for _ in range(2)] == [True, False]


@pytest.mark.parametrize(("away_s", "age_s"), [(1000, 1600), (-1000, None)])
def test_what_nobody_retains_outlasts_a_restart_with_its_age(broker, device, away_s, age_s):
    clock = Clock()
    with hardware_of(broker.link, ROOM, {"one": PLUG}, now_s=clock) as hardware:
        hardware.allow_commands()
        hardware.command("one", True)
        device.say("room", "21.5")
        device.say("plug", "ON")
        hardware.read()
        clock.now_s = 600
        state = json.loads(json.dumps(hardware.save_state()))
    clock.now_s += away_s
    with hardware_of(broker.link, ROOM, {"one": PLUG}, now_s=clock, state=state) as hardware:
        readings = hardware.read()
    assert (readings.indoor.value, readings.indoor.age_s) == (21.5, age_s)
    assert readings.indoor.alive is None
    assert readings.heaters["one"].on is None  # its will has opened it since


def test_a_meter_on_its_plugs_topic_is_alive_while_the_plug_is(broker, device):
    plug = PLUG | {"key": "state", "availability_topics": ["online"]}
    plug["power"] = {"topic": "plug", "key": "power"}
    with hardware_of(broker.link, ROOM, {"one": plug}) as hardware:
        device.say("online", "online")
        device.say("plug", {"state": "OFF", "power": 0})
        assert hardware.read().heaters["one"].power.alive


def test_zigbees_countdown_is_cancelled_on_exit_and_never_too_long(broker, device):
    plug = PLUG | {"timed_on_payload": '{"on_time": {timer_s}}', "exit_on": True}
    for minutes, problem in [(110, "109 at most"), (109, "")]:
        with hardware_of(broker.link, ROOM, {"one": plug | {"timer_minutes": minutes}}) as hardware:
            hardware.allow_commands()
            said = str(hardware.unready().get("one", "")), hardware.command("one", True)
            assert [problem in each and bool(each) for each in said] == [bool(problem)] * 2
            assert hardware.hand_back() == {}
    sent = [payload for _, payload in device.heard()]
    assert sent == ["OFF", "ON", '{"on_time": 6540}', "OFF", "ON"]


def test_a_password_and_a_certificate_are_checked(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    with Mosquitto(tmp_path, login=("lab", "hunter2 é"), tls=True) as broker:

        def problem(password, **changes):
            monkeypatch.setenv(PASSWORD_ENV, password)
            with hardware_of(broker.link | changes, ROOM, {"one": PLUG}) as hardware:
                hardware.allow_commands()
                return hardware.command("one", True)

        assert problem("hunter2 é") == ""
        problems = {
            "refuses the connection: not authorized": problem("hunter3"),
            "certificate is not trusted": problem("hunter2 é", ca_file=None),
            "Hostname mismatch": problem("hunter2 é", host="localhost"),
        }
    for cause, message in problems.items():
        assert cause in message
        assert "hunter" not in message + caplog.text


def rpc(**params):
    return {"id": 1, "src": "heatlab", "method": "Switch.Set", "params": {"id": 0, **params}}


# What each product says while it heats, and what it must be told for on and for off.
PRODUCTS = {
    "Shelly Gen2": (
        {
            "lab/temperature": "21.5",
            "shelly-lab/online": "true",
            "shelly-lab/status/switch:0": {"id": 0, "output": True, "apower": 1980.0},
        },
        [("shelly-lab/rpc", rpc(on=True, toggle_after=900)), ("shelly-lab/rpc", rpc(on=False))],
    ),
    "Tasmota": (
        {
            "tele/lab/LWT": "Online",
            "tele/lab/STATE": {"Time": "2025-01-15T10:00:00", "POWER": "ON"},
            "tele/lab/SENSOR": {"DS18B20": {"Temperature": 21.5}, "ENERGY": {"Power": 1980}},
        },
        [("cmnd/lab/POWER", "ON"), ("cmnd/lab/POWER", "OFF")],
    ),
    "Zigbee2MQTT": (
        {
            "zigbee2mqtt/bridge/state": {"state": "online"},
            "zigbee2mqtt/lab sensor": {"temperature": 21.5, "humidity": 40},
            "zigbee2mqtt/lab plug/availability": {"state": "online"},
            "zigbee2mqtt/lab plug": {"state": "ON", "power": 1980},
        },
        [
            ("zigbee2mqtt/lab plug/set", {"state": "ON", "on_time": 900}),
            ("zigbee2mqtt/lab plug/set", {"state": "OFF"}),
        ],
    ),
    "A heat pump": (
        {"lab/temperature": "21.5", "split/setpoint": "25.0", "split/mode": "heat"},
        [
            *[("split/mode/set", "heat"), ("split/setpoint/set", "25")],
            *[("split/mode/set", "heat"), ("split/setpoint/set", "18")],
        ],
    ),
}


@pytest.mark.parametrize("product", PRODUCTS)
def test_the_documented_examples_speak_their_products_language(broker, device, product):
    example = re.search(f"### {product}\n.*?```toml\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    tables = tomllib.loads(example[1])["live"] | {"links": {"broker": broker.link}}
    (name,), (messages, commands) = tables["heaters"], PRODUCTS[product]
    with Hardware(parse(Devices, tables)) as hardware:
        for topic, payload in messages.items():
            device.say(topic, payload)
        readings = hardware.read()
        hardware.allow_commands()
        assert [hardware.command(name, on) for on in (True, False)] == ["", ""]
        sent = device.heard()
    heater = readings.heaters[name]
    assert (readings.indoor.value, heater.on) == (21.5, True)
    if product != "A heat pump":
        assert (heater.alive, heater.power.value) == (True, 1980)
    heard = [(topic, json.loads(text) if "{" in text else text) for topic, text in sent]
    assert heard == commands
