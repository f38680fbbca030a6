"""The emulated home behind each protocol: it is the simulation, and no command outlasts heatlab."""

import itertools
import json
import math

import pytest
from emulated_lab import emulated_home
from homes_plant import COMFORT, home_of
from waiting import eventually

from heatlab import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S, Span, wall_s
from heatlab.twin.devices.controls import CONTACTS
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.plants.native import NativeHome

SG_READY = {"heat_pump.steering": "sg-ready"}
OWN = {"setpoint_c": 20.3, "tank_setpoint_c": 53.0, "battery_w": math.nan, "export_limit_w": 5000.0}
HARMFUL = {"setpoint_c": 15.0, "tank_setpoint_c": 35.0, "battery_w": 5000.0, "export_limit_w": 0.0}


def values(hardware):
    return {action: state.value for action, state in hardware.read().controls.items()}


def same(expected):
    return pytest.approx(expected, nan_ok=True)


def test_it_gives_the_simulations_readings_for_the_same_actions(behind):
    asked = [
        {"setpoint_c": 22.123456, "battery_w": 1234.5678},
        {"setpoint_c": 22.13, "battery_w": -700.25, "tank_setpoint_c": 57.77},
        {"setpoint_c": 17.0, "export_limit_w": 100.5},
        {},
    ]
    with emulated_home(behind()) as (lab, hardware):
        span = Span()
        plant, flows = NativeHome(lab.home, span, COMFORT), {}
        assert values(hardware) == same(OWN)
        assert hardware.unready() == {}
        for actions in asked:
            time = lab.time_s, wall_s(lab.time_s, span.timezone)
            signals = {"outdoor_c": 2.0, "ghi_w_m2": 300.0}
            truth = flows | signals | plant.measure(*time, signals)
            read = {name: each.value for name, each in hardware.read().signals.items()}
            assert len(read) == 16
            assert read == {name: truth.get(name, 0) for name in read}
            for action, found in OWN.items():
                assert hardware.write(action, actions.get(action, math.nan), found) == ""
            lab.step()
            flows = plant.step(*time, signals | {f"applied_{a}": v for a, v in actions.items()})
        assert values(hardware) == same(OWN)
        assert {action: len(times) for action, times in lab.flash_writes.items()} == {
            "setpoint_c": 4,
            "tank_setpoint_c": 2,
            "battery_w": 0,
            "export_limit_w": 0,
        }


@pytest.mark.parametrize(
    ("keys", "changes", "harmful", "own"),
    [
        ({}, {}, HARMFUL, OWN),
        ({}, SG_READY, {"sg_ready": 4.0}, {"sg_ready": 2.0}),
        ({"sg_ready": "states"}, SG_READY, {"sg_ready": 1.0}, {"sg_ready": 2.0}),
    ],
)
def test_a_setting_lasts_while_it_is_renewed_and_no_longer(behind, keys, changes, harmful, own):
    unbound = {"unbound": ["battery_w", "export_limit_w"] * bool(changes)}
    with emulated_home(behind() | keys | unbound, changes) as (lab, hardware):
        for action, value in harmful.items():
            assert hardware.write(action, value, own[action]) == ""
        for _ in range(4):
            lab.step()
            assert hardware.beat() == {}
        states = hardware.read().controls
        assert {action: state.value for action, state in states.items()} == harmful
        assert not any(state.interrupted for state in states.values())
        assert max(map(len, lab.flash_writes.values())) <= 1
        for _ in range(4):  # as if heatlab had died
            lab.step()
        assert values(hardware) == same(own)
        assert all(state.interrupted for state in hardware.read().controls.values())


def test_two_relays_never_pass_through_blocked_or_ordered(behind):
    with emulated_home(behind(), SG_READY) as (lab, hardware):
        closed = {"value": False, "second": False}
        for before, after in itertools.pairwise([2, 4, 2, 1, 3, 1, 4, 1, 2]):
            lab.commands.clear()
            assert hardware.write("sg_ready", after, 2) == ""
            lab.settle()
            for command in lab.commands:
                closed[command.what] = command.value
                assert tuple(closed.values()) in [CONTACTS[n] for n in (before, after, 2, 3)]
            assert tuple(closed.values()) == CONTACTS[after]


def test_a_relay_that_does_not_switch_stops_the_other():
    with emulated_home(changes=SG_READY) as (lab, hardware):
        hardware.write("sg_ready", 4, 2)
        lab.inject("ignored-commands", "sg_ready")
        lab.commands.clear()
        assert "has not switched" in hardware.release("sg_ready", 2)
        assert [command.what for command in lab.commands] == ["value"]


def test_a_release_that_was_not_heard_leaves_the_watchdog_armed():
    with emulated_home() as (lab, hardware):
        hardware.write("tank_setpoint_c", 35, 53)
        lab.inject("ignored-commands")
        assert "does not show" in hardware.release("tank_setpoint_c", 53)
        for _ in range(3):
            lab.step()
        assert values(hardware)["tank_setpoint_c"] == 53


def test_the_last_will_puts_back_what_was_found(mqtt):
    links = {"links": {"broker": mqtt.link}, "sensor_link": "broker"}
    with emulated_home(links) as (lab, hardware):
        lab.set_by_hand("setpoint_c", 21.5)
        found = values(hardware)
        for action, value in HARMFUL.items():
            assert hardware.write(action, value, found[action]) == ""
        hardware.close()  # drops its connections as a killed process does

        def is_back():
            lab.settle()
            return len(lab.commands) == 9

        eventually(is_back)
        lab.step()
        applied = {action: lab.history[-1][f"applied_{action}"] for action in OWN}
        assert applied == same(dict.fromkeys(OWN, math.nan) | {"setpoint_c": 21.5})


def test_steps_limits_offsets_and_counters(behind):
    keys = {"coarse": True, "curve_offset": True, "counters": True}
    with emulated_home(behind() | keys, {"battery.initial_share": 0.5}) as (lab, hardware):
        assert hardware.read().signals["grid_w"].value is None
        asked = {"setpoint_c": 21.4, "tank_setpoint_c": 99, "battery_w": -4444}
        for _ in range(2):
            for action, value in asked.items():
                assert hardware.write(action, value, OWN[action]) == ""
            lab.step()
            read = hardware.read()
        assert all(read.controls[action].holds(value) for action, value in asked.items())
        assert [lab.history[-1][f"applied_{action}"] for action in asked] == [21.3, 75, -4440]
        assert len(lab.flash_writes["setpoint_c"]) == 1
        assert lab.history[-1]["grid_w"] < 0
        for name in ("grid_w", "battery_w", "power_w", "pv_w"):
            assert read.signals[name].value == pytest.approx(lab.history[-1][name])
        assert read.signals["battery_kwh"].value == pytest.approx(lab.truth["battery_kwh"])


def test_an_export_limit_is_never_raised_above_what_was_found():
    with emulated_home() as (lab, hardware):
        lab.set_by_hand("export_limit_w", 3500)
        hardware.write("export_limit_w", 5000, 3500)
        assert values(hardware)["export_limit_w"] == 3500


def test_it_goes_on_from_its_state_with_its_faults_and_timers():
    with emulated_home() as (lab, hardware):
        hardware.write("battery_w", 3000, math.nan)
        lab.inject("dead-sensor", "tank")
        lab.step()
        state = json.loads(json.dumps(lab.state(), allow_nan=False))
        for _ in range(3):
            lab.step()
    with emulated_home(state=state) as (again, hardware):
        signals = hardware.read().signals
        assert [name for name, each in signals.items() if each.problem] == [
            "tank_c",
            "tank_middle_c",
        ]
        assert signals["battery_w"].value == 3000
        for _ in range(3):
            again.step()
        assert again.history[-1] == same(lab.history[-1])
        assert again.history[-1]["time_s"] == Span().start_s + 3 * STEP_S
        assert math.isnan(again.history[-1]["applied_battery_w"])


def test_a_power_cut_leaves_only_what_is_in_flash():
    with emulated_home() as (lab, hardware):
        for action, value in HARMFUL.items():
            hardware.write(action, value, OWN[action])
        lab.power_cut()
        assert values(hardware) == same(OWN | {"setpoint_c": 15, "tank_setpoint_c": 35})


def test_what_the_home_lacks_is_refused():
    with (
        pytest.raises(InputError, match=r"unbound: .*no tank_w"),
        emulated_home({"unbound": ["tank_w"]}),
    ):
        pass


def test_a_will_alone_is_not_enough_with_a_broker_on_this_machine(mqtt):
    keys = {"link": "broker", "topic": "a", "command_topic": "a/set"}
    for more, unready in (({}, ["setpoint_c"]), ({"last_will": True}, [])):
        tables = {"links": {"broker": mqtt.link}, "controls": {"setpoint_c": keys | more}}
        with Hardware(parse(Devices, tables), home=home_of().nameplate(COMFORT)) as hardware:
            assert list(hardware.unready()) == unready
