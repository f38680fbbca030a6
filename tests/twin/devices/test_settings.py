"""The tables of devices: what is refused and in which words, and each heater's fail-safe."""

import copy
import subprocess
import sys

import pytest

from heatlab import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices

LAB = {
    "links": {
        "bus": {"protocol": "modbus", "host": "127.0.0.1"},
        "broker": {"protocol": "mqtt", "host": "127.0.0.1"},
        "house": {"protocol": "home-assistant", "url": "http://127.0.0.1:8123/api/"},
    },
    "sensors": {"indoor": {"link": "broker", "topic": "room", "unit": "°F"}},
}
COIL = {"link": "bus", "address": 0}
PLUG = {"link": "broker", "topic": "plug", "command_topic": "plug/set"}
SWITCH = {"link": "house", "entity": "switch.plug"}
PUMP = {"kind": "heat-pump", "on_c": 25, "off_c": 18}


def devices(changes):
    tables = copy.deepcopy(LAB)
    for key, value in changes.items():
        *path, last = key.split(".")
        table = tables
        for part in path:
            table = table.setdefault(part, {})
        table[last] = value
    return parse(Devices, tables, table="live")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("links", [{}], "live.links: should be tables that each have a name"),
        ("links.bus", 3, "live.links.bus: should be a table"),
        ("links.bus.protocol", "modbs", "live.links.bus.protocol: .*did you mean modbus"),
        ("links.bus.protocol", ["mqtt"], "live.links.bus.protocol: there is no such"),
        ("links.bus.prot", 502, "live.links.bus.prot: unknown key; did you mean port"),
        ("links.bus.host", "127.0.0.1:502", "live.links.bus.host: .*no port"),
        ("links.broker.ca_file", "ca.pem", "live.links.broker: ca_file needs tls"),
        ("links.house.url", "http://127.0.0.1:99999", "live.links.house.url: .*port"),
        ("sensors.indoor.link", "brokr", "live.sensors.indoor.link: .*did you mean broker"),
        ("sensors.indoor.topic", "room/#", "live.sensors.indoor.topic: .*wildcards"),
        ("sensors.indoor.entity", "sensor.a", "live.sensors.indoor.entity: unknown key"),
        ("sensors.indoor.unit", "kW", "live.sensors.indoor.unit: 'kW' is no unit of temperature"),
        ("sensors.indor", {}, "live.sensors.indor: unknown key; did you mean indoor"),
        ("sensors.power", COIL | {"scale": 0}, "scale must not be 0"),
        ("heaters.a", {}, "live.heaters.a.link: this key is needed"),
        ("heaters.a", COIL | {"power": {"link": "house"}}, "live.heaters.a.power.entity: .*needed"),
        ("heaters.a", COIL | {"on_c": 25}, 'live.heaters.a: on_c is for kind = "heat-pump"'),
        ("heaters.a", COIL | {"kind": "heat-pump"}, "needs on_c and off_c"),
        ("heaters.a", COIL | PUMP | {"off_c": 24}, "2 K apart"),
        ("heaters.a", COIL | PUMP | {"on_c": 24.5}, "int16 with scale 1 cannot hold 24.5"),
        ("heaters.a", COIL | PUMP | {"scale": 1e-4}, "cannot hold 25"),
        ("heaters.a", COIL | PUMP | {"mode_address": 1}, "goes together with heat_value"),
        ("heaters.a", COIL | {"timer_minutes": 15, "exit_on": True}, "timer in the device"),
        ("heaters.a", COIL | {"timer_minutes": 5}, "live.heaters.a.timer_minutes: "),
        ("heaters.a", COIL | {"timer_address": 5}, "needs timer_minutes"),
        ("heaters.a", SWITCH | PUMP, "needs a climate entity"),
        ("heaters.a", SWITCH | {"entity": "climate.split"}, "needs a switch"),
        ("heaters.a", SWITCH | {"entity": "switch.a/../b"}, "an entity like"),
        ("heaters.a", PLUG | PUMP | {"last_will": True}, 'last_will is for kind = "relay"'),
        ("heaters.a", PLUG | PUMP | {"setpoint_payload": "21"}, "should hold {setpoint_c}"),
        ("heaters.a", PLUG | {"timer_minutes": 9, "timed_on_payload": "ON"}, "hold {timer_s}"),
        ("heaters.a", PLUG | {"on_payload": "T", "off_payload": "T"}, "toggle"),
        ("heaters.a", PLUG | {"topic": "plug/set"}, "where the device reports"),
        ("heaters", {"a": COIL, "b": COIL | {"rated_w": 9}}, "same device, modbus 127.0.0.1:502"),
        ("heaters", {"a": COIL, "b": PLUG, "c": SWITCH}, "live.heaters: .*at most 2"),
    ],
)
def test_a_bad_key_is_named(key, value, message):
    with pytest.raises(InputError, match=message):
        devices({key: value})


def test_only_a_homes_meter_may_count_energy():
    counter = {"sensors.power": COIL | {"unit": "kWh"}}
    assert devices(counter).sensors.power.unit == "kWh"
    with pytest.raises(InputError, match="'kWh' is no unit of power"):
        devices(counter | {"heaters.a": PLUG})


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("links.broker.password", "hunter2"),
        ("links.broker.password_env", "hunter2"),
        ("links.broker.host", "me:hunter2@127.0.0.1"),
        ("links.house.token", "hunter2"),
        ("links.house.token_env", "hunter2"),
        ("links.house.url", "http://me:hunter2@127.0.0.1"),
        ("links.house.url", "http://127.0.0.1/?token=hunter2"),
    ],
)
def test_a_misplaced_secret_is_refused_and_not_repeated(key, value):
    with pytest.raises(InputError, match=f"live.{key}: ") as refusal:
        devices({key: value})
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("changes", "cooling", "message"),
    [
        ({}, False, "live.heaters: a lab needs"),
        ({"sensors": {}}, False, "live.sensors.indoor: a lab needs"),
        ({"heaters.a": COIL | PUMP}, True, "live.heaters.a: on_c must be below off_c to cool"),
        ({"heaters.a": COIL | PUMP | {"on_c": 9}}, False, "on_c must be above off_c to heat"),
        ({"heaters.a": COIL | PUMP | {"mode_address": 1, "cool_value": 2}}, False, "heat_value"),
        ({"heaters.a": SWITCH}, False, "live.links.house.token_env: .*HOME_ASSISTANT_TOKEN is not"),
        (
            {"heaters.a": PLUG, "links.broker.tls": True, "links.broker.ca_file": __file__},
            False,
            "live.links.broker.ca_file: .*no certificate",
        ),
    ],
)
def test_a_lab_that_cannot_work_is_refused_before_it_connects(
    changes, cooling, message, monkeypatch
):
    monkeypatch.delenv("HOME_ASSISTANT_TOKEN", raising=False)
    with pytest.raises(InputError, match=message):
        Hardware(devices(changes), cooling)


TIMER, ZIGBEE = {"timer_minutes": 15}, {"timed_on_payload": '{"on_time": {timer_s}}'}


@pytest.mark.parametrize(
    ("heater", "fail_safes", "danger"),
    [
        (COIL, "", "nothing switches this relay again; the device needs a watchdog"),
        (COIL | TIMER, "timer", ""),
        (COIL | TIMER | {"thermostat_coil": 0}, "timer", "leaves the room without heat"),
        (COIL | TIMER | {"timer_address": 1, "exit_on": True}, "timer", "without heat"),
        (COIL | {"watchdog_address": 0, "thermostat_coil": 1}, "watchdog", ""),
        (SWITCH, "watchdog", ""),
        (SWITCH | TIMER, "timer", ""),
        (SWITCH | TIMER | {"thermostat_entity": "climate.a"}, "timer, watchdog", ""),
        (PLUG, "last will", ""),
        (PLUG | TIMER, "timer, last will", ""),
        (PLUG | {"last_will": False}, "", "leave out last_will = false"),
        (PLUG | TIMER | {"last_will": False}, "timer", ""),
        (PLUG | TIMER | {"last_will": False, "thermostat_topic": "a"}, "timer", "without heat"),
        (PLUG | TIMER | ZIGBEE | {"exit_on": True}, "timer, last will", "in spite of exit_on"),
        (COIL | PUMP, "setpoint", ""),
        (PLUG | PUMP, "setpoint", ""),
    ],
)
def test_a_heater_knows_its_fail_safes_also_after_being_saved(heater, fail_safes, danger):
    lab = devices({"heaters.a": heater | {"power": {"link": "house", "entity": "sensor.w"}}})
    assert ", ".join(lab.heaters["a"].fail_safes) == fail_safes
    assert danger in lab.heaters["a"].danger
    assert bool(danger) == bool(lab.heaters["a"].danger)
    assert parse(Devices, lab.model_dump(mode="json", exclude_none=True)) == lab


def test_a_heaters_address_is_that_of_the_thing_itself():
    first = devices({"heaters.a": PLUG})
    again = {"links.broker.host": "LocalHost", "links.broker.port": 1883}
    second = devices(again | {"heaters.a": PLUG | {"off_payload": "off", "timer_minutes": 9}})
    assert first.heater_addresses() == second.heater_addresses()
    assert first.heater_addresses() == {"a": "mqtt 127.0.0.1:1883 plug/set off"}


def test_no_protocol_is_loaded_before_a_link_names_it():
    code = "import sys, heatlab.twin.emulator.lab; print({'paho', 'pymodbus'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
