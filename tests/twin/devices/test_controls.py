"""A home's tables, meters and controls, on a device class that keeps what it is told."""

import math
import re
import tomllib
from pathlib import Path

import pytest
from homes_plant import COMFORT, home_of

from heatlab import InputError
from heatlab.scenarios.live.scenario import bars_to_control, lab_scenario
from heatlab.twin.core.settings import parse
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.home_assistant import watchdogs_of
from heatlab.twin.devices.settings import Devices

DEVICE = """
import builtins, heatlab

class Box(heatlab.Device):
    fail_safes = ("timer", "watchdog")

    def read(self, channel):
        return builtins.box["shown"].get(channel)

    def write(self, channel, value, timer_s):
        builtins.box["told"].append((channel, value, timer_s))
        builtins.box["shown"][channel] = value

    switch = write

    def arm(self, channel, seconds, on):
        builtins.box["armed"][channel] = seconds, on
"""
LINKS = {
    "bus": {"protocol": "modbus", "host": "127.0.0.1"},
    "broker": {"protocol": "mqtt", "host": "127.0.0.1"},
    "house": {"protocol": "home-assistant", "url": "http://127.0.0.1:8123"},
}
REGISTER = {"link": "bus", "address": 0}
TOPIC = {"link": "broker", "topic": "a", "command_topic": "a/set"}
MODES = {"mode": {"channel": "mode"}, "own_mode": "auto", "steered_mode": "charge"}


def entity(name):
    return {"link": "house", "entity": name}


def control(action, keys):
    tables = {"links": LINKS, "controls": {action: keys}}
    return parse(Devices, tables, table="live").controls[action]


class Box:
    def __init__(self, folder):
        self.shown, self.told, self.armed, self.now_s = {}, [], {}, 0
        (folder / "box.py").write_text(DEVICE)
        self.link = {"protocol": f"{folder / 'box.py'}:Box"}

    def hardware(self, state=None, steering="setpoint", **kinds):
        tables = {
            kind: {name: {"link": "box", "channel": name} | keys for name, keys in each.items()}
            for kind, each in kinds.items()
        }
        devices = parse(Devices, tables | {"links": {"box": self.link}})
        home = home_of({"pv": {"peak_w": 5000}, "battery": {}, "heat_pump.steering": steering})
        hardware = Hardware(
            devices, now_s=lambda: self.now_s, state=state, home=home.nameplate(COMFORT)
        )
        hardware.allow_commands()
        return hardware


@pytest.fixture
def box(tmp_path, monkeypatch):
    box = Box(tmp_path)
    monkeypatch.setattr("builtins.box", vars(box), raising=False)
    return box


@pytest.mark.parametrize(
    ("action", "keys", "message"),
    [
        ("batery_w", REGISTER, "live.controls.batery_w: .*did you mean battery_w"),
        ("sg_ready", REGISTER, "either states, or second"),
        ("sg_ready", REGISTER | {"states": [1, 2, 2, 4]}, "must differ"),
        ("sg_ready", REGISTER | {"states": list("abcd")}, "whole numbers"),
        ("sg_ready", REGISTER | {"second": {"address": 0}}, "coil 0 is already used"),
        ("sg_ready", entity("select.a") | {"contact": 1}, "entity of switch"),
        ("setpoint_c", entity("switch.a"), "entity of climate"),
        ("setpoint_c", REGISTER | {"invert": True}, "invert is no key for setpoint_c"),
        ("setpoint_c", REGISTER | {"unit": "kW"}, "no unit of temperature"),
        ("setpoint_c", REGISTER | {"watchdog_address": 0}, "a register of their own"),
        ("setpoint_c", REGISTER | {"least": 30, "most": 20}, "must be below most"),
        ("battery_w", REGISTER | {"mode": {"address": 1}}, "go together"),
        ("battery_w", REGISTER | {"mode": 3}, "battery_w.mode: should be a table"),
        ("battery_w", TOPIC | {"payload": "500"}, "should hold {value}"),
        ("battery_w", TOPIC | {"payload": "{value} {timer_s}"}, "needs timer_minutes"),
    ],
)
def test_a_bad_table_is_named(action, keys, message):
    with pytest.raises(InputError, match=message):
        control(action, keys)


@pytest.mark.parametrize(
    ("action", "keys", "danger"),
    [
        ("setpoint_c", REGISTER, "nothing undoes this setting; the device needs a timer"),
        ("setpoint_c", REGISTER | {"timer_minutes": 15}, "would wear its flash"),
        ("setpoint_c", REGISTER | {"timer_minutes": 15, "flash": False}, "^$"),
        ("battery_w", TOPIC | {"last_will": False}, "leave out last_will = false"),
        ("battery_w", TOPIC, "^$"),
        ("setpoint_c", entity("climate.a"), "^$"),
    ],
)
def test_a_control_says_what_its_last_command_needs(action, keys, danger):
    assert re.search(danger, control(action, keys).danger)


def test_each_example_in_the_docs_is_safe():
    page = (Path(__file__).parents[3] / "docs" / "home-devices.md").read_text("utf-8")
    examples = [tomllib.loads(each)["live"] for each in re.findall("(?s)```toml\n(.*?)```", page)]
    labs = [parse(Devices, each) for each in examples if "controls" in each]
    assert len(labs) >= 3
    assert {each.danger for lab in labs for each in lab.controls.values()} == {""}


def test_the_example_is_a_lab_that_needs_only_its_watchdog():
    scenario = lab_scenario(Path(__file__).parents[3] / "examples" / "home-lab.toml", None)
    assert bars_to_control(scenario, scenario.live) == []
    assert list(watchdogs_of(scenario.live)) == ["setpoint_c", "tank_setpoint_c", "battery_w"]


def test_a_control_without_a_fail_safe_is_not_written(box):
    box.shown["battery_w"] = 0
    assert "nothing undoes" in box.hardware(controls={"battery_w": {}}).write("battery_w", 5e3, 0)
    assert box.told == []


@pytest.mark.parametrize(
    ("kinds", "message"),
    [
        ({"controls": {"sg_ready": {"contact": 1}}}, 'with steering = "setpoint"'),
        ({"sensors": {"attic_measured_c": {}}}, "no further zone has this name"),
        ({"sensors": {"measured_c": {}}}, "did you mean indoor"),
        ({"sensors": {"grid_export_w": {}}}, "grid_export_w needs grid_w"),
    ],
)
def test_what_the_home_lacks_cannot_be_bound(box, kinds, message):
    with pytest.raises(InputError, match=message):
        box.hardware(**kinds)


def test_meters_give_the_layouts_units_and_signs(box):
    sensors = {
        "grid_w": {"unit": "kW"},
        "grid_export_w": {"unit": "kW"},
        "battery_w": {"invert": True},
        "battery_kwh": {"unit": "%"},
        "tank_c": {"unit": "°F"},
    }
    box.shown |= dict(zip(sensors, (0.2, 1.7, 800, 35, 122), strict=True))
    read = {name: each.value for name, each in box.hardware(sensors=sensors).read().signals.items()}
    assert read == {"grid_w": -1500, "battery_w": -800, "battery_kwh": 3.5, "tank_c": 50}


def test_a_counter_that_restarts_or_is_reset_gives_no_spike(box):
    hardware, powers_w = box.hardware(sensors={"pv_w": {"unit": "kWh"}}), []
    for box.shown["pv_w"] in (7.0, 7.1, 0, 7.3, 0.05, 0.15, None, 0.35, 9000, 9000.1):
        box.now_s += 360
        powers_w.append(hardware.read().signals["pv_w"].value)
    assert powers_w == pytest.approx([None, 1e3, None, 1e3, None, 1e3, None, 1e3, None, 1e3])


def test_flash_is_written_only_on_a_change_also_after_a_restart(box):
    controls = {"setpoint_c": {"watchdog": True, "step": 0.5, "most": 22}}
    box.shown["setpoint_c"] = 20.3
    hardware = box.hardware(controls=controls)
    for value in (21.1, 20.9, 21.2, 25):
        assert hardware.write("setpoint_c", value, 20.3) == hardware.renew("setpoint_c") == ""
        box.now_s += 300
    again = box.hardware(hardware.save_state(), controls=controls)
    assert again.write("setpoint_c", 23, 20.3) == ""
    assert box.armed == {"setpoint_c": (900, 20.3)}
    assert again.release("setpoint_c", 20.3) == again.release("setpoint_c", 20.3) == ""
    assert [value for _, value, _ in box.told] == [21, 22, 20.3]
    assert box.armed["setpoint_c"][0] == 0


def test_a_battery_may_take_its_direction_as_a_mode(box):
    keys = MODES | {"discharge_mode": "discharge", "unit": "kW", "most": 3, "timer_minutes": 10}
    box.shown |= {"battery_w": 0, "mode": "auto"}
    hardware = box.hardware(controls={"battery_w": keys})
    assert math.isnan(hardware.read().controls["battery_w"].value)
    hardware.write("battery_w", -4000, math.nan)
    assert hardware.read().controls["battery_w"].value == -3000
    hardware.renew("battery_w")
    hardware.release("battery_w", math.nan)
    power = ("battery_w", 3, 600)
    assert box.told == [power, ("mode", "discharge", 0), power, ("mode", "auto", 0)]


def test_a_mode_that_somebody_chose_is_left_alone(box):
    box.shown |= {"battery_w": 0, "mode": "auto"}
    hardware = box.hardware(controls={"battery_w": MODES | {"watchdog": True}})
    hardware.write("battery_w", 1000, math.nan)
    box.shown["mode"] = "backup"
    assert hardware.read().controls["battery_w"].foreign
    assert hardware.release("battery_w", math.nan) == ""
    assert (box.shown["mode"], box.armed["mode"][0]) == ("backup", 0)


def test_the_second_relays_timer_ends_last(box):
    box.shown |= {"sg_ready": False, "b": False}
    keys = {"second": {"channel": "b"}, "timer_minutes": 15}
    box.hardware(steering="sg-ready", controls={"sg_ready": keys}).write("sg_ready", 4, 2)
    assert box.told == [("b", True, 960), ("sg_ready", True, 900), ("b", True, 960)]


def test_one_relay_gives_only_its_own_state(box):
    box.shown["sg_ready"] = False
    keys = {"contact": 2, "watchdog": True}
    hardware, states = box.hardware(steering="sg-ready", controls={"sg_ready": keys}), []
    for value in (4, 1):
        hardware.write("sg_ready", value, 2)
        states.append(hardware.read().controls["sg_ready"].value)
    assert states == [3, 2]


def test_two_last_wills_alone_never_get_both_relays_closed():
    pair = TOPIC | {"second": {"topic": "b", "command_topic": "b/set"}}
    assert not control("sg_ready", pair).opens_in_order
    timed = control("sg_ready", pair | {"timer_minutes": 15})
    assert timed.opens_in_order
    assert [timed.has_will(role) for role in timed.points] == [True, False]
