"""The emulated lab and the drivers together, against the real server of each protocol."""

import numpy as np
import pytest
import running
from emulated_lab import emulated
from waiting import eventually

from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.emulator.lab import EmulatedLab
from heatlab.twin.emulator.settings import Emulation

SPLIT = {"kind": "heat-pump"}
QUICK_ROOM = {
    "start": "2024-12-02T07:00:00Z",
    "days": 0.2,
    "seed": 7,
    "controllers": ["price-rule"],
    "room.air_capacity_j_k": 6e5,
    "room.cop_slope_per_k": 0.07,
    "room.internal_gain_w": 150,
    "comfort.high_c": 22,
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    result = running.run(tmp_path_factory.mktemp("simulated") / "run", QUICK_ROOM)
    return running.inputs(QUICK_ROOM), result.steps("price-rule")


def test_a_relay_without_faults_gives_the_simulation(behind, simulated):
    inputs, steps = simulated
    scenario, weather = inputs.scenario, inputs.weather
    assert np.count_nonzero(np.diff(steps["applied"])) >= 4

    def weather_at(time_s):
        step = (time_s - weather.start_s) // STEP_S
        return weather.values["outdoor_c"][step], weather.values["ghi_w_m2"][step]

    tables = parse(Emulation, behind()), scenario.room, scenario.comfort, scenario
    rule, mode = scenario.comfort.rule(), 0
    with EmulatedLab(*tables, weather_at) as lab, Hardware(lab.devices()) as hardware:
        lab.announce()
        hardware.allow_commands()
        readings = hardware.read()
        for row in steps.itertuples():
            assert readings.indoor.value == pytest.approx(row.measured_c, abs=1e-12)
            assert (readings.outdoor.value, readings.irradiance.value) == weather_at(lab.time_s)
            on, mode = rule.step(mode, row.requested, readings.indoor.value, row.low_c, row.high_c)
            assert hardware.command("one", on) == ""
            lab.step()
            readings = hardware.read()
            assert readings.heaters["one"].on == on == row.applied
            assert readings.heaters["one"].power.value == pytest.approx(row.power_w, abs=0.01)
        assert [each.indoor_c for each in lab.history] == pytest.approx(steps["indoor_c"], abs=1e-6)


def test_shadow_mode_sends_nothing(behind):
    table = behind(relay={"timer_minutes": 0}, split=SPLIT)
    with emulated(table, room={"initial_c": 19}) as (lab, hardware):
        lab.step()
        heaters = hardware.read().heaters
        assert heaters["relay"].on
        assert heaters["split"].foreign
        assert heaters["split"].power.value > 100
        with pytest.raises(RuntimeError, match="shadow"):
            hardware.command("relay", False)
        assert hardware.hand_back() == {}
        hardware.close()
        lab.step()
        assert not lab.commands


def test_heaters_go_back_to_their_own_thermostats(behind):
    with emulated(behind(relay={}, split=SPLIT), room={"initial_c": 18.5}) as (lab, hardware):
        for _ in range(2):  # control can be taken again
            hardware.allow_commands()
            assert [hardware.command(name, False) for name in ("relay", "split")] == ["", ""]
            lab.step()
            assert lab.history[-1].on == {"relay": False, "split": False}
            assert [state.on for state in hardware.read().heaters.values()] == [False, False]
            assert hardware.hand_back() == {}
            lab.step()
            assert lab.history[-1].on == {"relay": True, "split": True}
            assert hardware.read().heaters["split"].setpoint_c == 21.5
        with pytest.raises(RuntimeError, match="shadow"):
            hardware.command("relay", True)


def test_a_timer_opens_the_relay_unless_it_is_renewed(behind):
    with emulated(behind(one={"timer_minutes": 10})) as (lab, hardware):
        hardware.allow_commands()
        for step in range(6):
            if step < 3:
                hardware.command("one", True)
            hardware.beat()
            lab.step()
        assert [each.on["one"] for each in lab.history] == [True] * 4 + [False] * 2
        assert hardware.read().heaters["one"].on is False


@pytest.mark.parametrize("timer_minutes", [0, 15])
@pytest.mark.parametrize("is_stopped", [False, True])
def test_a_dead_lab_leaves_the_room_to_its_thermostat_unless_it_was_stopped(
    behind, timer_minutes, is_stopped
):
    table = behind(one={"timer_minutes": timer_minutes})
    with emulated(table, room={"initial_c": 15}) as (lab, hardware):
        hardware.allow_commands()
        assert hardware.command("one", False) == ""
        for _ in range(4):
            assert hardware.beat() == {}
            lab.step()
        assert not is_stopped or hardware.stop("one") == ""
        hardware.close()
        if table["sensor_link"] == "mqtt" and not is_stopped:
            eventually(lambda: lab.commands[-1].value is True)  # the will
        for _ in range(4):
            lab.step()
    ran = [each.on["one"] for each in lab.history]
    assert (any(ran[:4]), ran[-1]) == (False, not is_stopped)


def test_a_dead_lab_leaves_a_relay_without_timer_and_thermostat_open(behind):
    table = behind(one={"timer_minutes": 0, "thermostat": False})
    with emulated(table, room={"initial_c": 15}) as (lab, hardware):
        hardware.allow_commands()
        assert hardware.command("one", True) == ""
        lab.step()
        hardware.close()
        if table["sensor_link"] == "mqtt":
            eventually(lambda: lab.commands[-1].value is False)  # the will
        for _ in range(3):
            lab.step()
    assert (lab.history[0].on["one"], lab.history[-1].on["one"]) == (True, False)


def test_a_stopped_heat_pump_rests_even_in_the_cold(behind):
    with emulated(behind(one=SPLIT), room={"initial_c": 12}) as (lab, hardware):
        hardware.allow_commands()
        for is_stopped in (True, False):
            assert (hardware.stop("one") if is_stopped else hardware.command("one", False)) == ""
            lab.step()
            state = hardware.read().heaters["one"]
            assert (state.on, state.foreign) == (False, False)
            assert lab.history[-1].on["one"] != is_stopped


def test_one_heater_is_handed_back_while_the_other_stays_under_command(behind):
    with emulated(behind(one={}, two={}), room={"initial_c": 15}) as (lab, hardware):
        hardware.allow_commands()
        assert [hardware.command(name, False) for name in ("one", "two")] == ["", ""]
        assert hardware.hand_back(["one"]) == {}
        for _ in range(5):
            assert hardware.beat() == {}
            lab.step()
        assert lab.history[-1].on == {"one": True, "two": False}


@pytest.mark.parametrize(("mode", "on_c", "sign"), [("heating", 25, 1), ("cooling", 18, -1)])
def test_a_heat_pump_is_put_in_its_mode_and_given_setpoints(behind, mode, on_c, sign):
    with emulated(behind(one=SPLIT), comfort={"mode": mode}, outdoor_c=21) as (lab, hardware):
        lab.switch_by_hand("one", False)
        assert hardware.read().heaters["one"].foreign
        hardware.allow_commands()
        assert hardware.command("one", True) == ""
        lab.step()
        assert [(each.what, each.value) for each in lab.commands] == [
            ("mode", mode[:4]),
            ("setpoint", on_c),
        ]
        state = hardware.read().heaters["one"]
        assert (state.on, state.foreign, state.setpoint_c) == (True, False, on_c)
        assert sign * (lab.indoor_c - 21) > 0.1


def test_ignored_commands_show_in_a_relay_and_in_a_heat_pumps_meter(behind):
    with emulated(behind(relay={}, split=SPLIT), room={"initial_c": 22}) as (lab, hardware):
        hardware.allow_commands()
        for deaf in (True, False):
            (lab.inject if deaf else lab.repair)("ignored-commands")
            assert [hardware.command(name, True) for name in ("relay", "split")] == ["", ""]
            lab.step()
            relay, split = hardware.read().heaters.values()
            assert relay.on == (not deaf)
            assert split.on
            assert (split.power.value > 100) == (not deaf)
            assert lab.commands[-1].obeyed == (not deaf)


@pytest.mark.parametrize(
    "behind", ["modbus", pytest.param("home_assistant", marks=pytest.mark.servers)], indirect=True
)
def test_a_relay_is_not_trusted_until_its_thermostat_has_let_go(behind):
    with emulated(behind(), room={"initial_c": 22}) as (lab, hardware):
        hardware.allow_commands()
        for deaf in (True, False):
            (lab.inject if deaf else lab.repair)("ignored-commands")
            assert hardware.stop("one") == ""
            lab.step()
            state = hardware.read().heaters["one"]
            assert (state.on, state.interrupted) == (False, deaf)


def test_changes_by_hand_are_read_back(behind):
    with emulated(behind(relay={}, split=SPLIT)) as (lab, hardware):
        hardware.allow_commands()
        for name in ("relay", "split"):
            hardware.command(name, False)
            lab.switch_by_hand(name, True)
        relay, split = hardware.read().heaters.values()
        assert relay.on
        assert (split.on, split.foreign, split.setpoint_c) == (None, True, 26)


def test_sensor_faults_show_and_end(behind):
    with emulated(behind()) as (lab, hardware):
        frozen_c = hardware.read().indoor.value
        for fault, value in {
            "frozen-sensor": frozen_c,
            "absurd-sensor": 85,
            "dead-sensor": None,
        }.items():
            lab.inject(fault)
            lab.step()
            readings = hardware.read()
            assert (readings.indoor.value, readings.indoor.alive) == (value, value is not None)
            assert bool(readings.indoor.problem) == (value is None)
            assert readings.outdoor.value == 0
            lab.repair(fault)
            assert hardware.read().indoor.value == pytest.approx(lab.indoor_c, abs=0.25)


def test_a_link_that_is_down_carries_nothing(behind):
    with emulated(behind()) as (lab, hardware):
        hardware.allow_commands()
        lab.inject("link-down")
        hardware.command("one", True)
        lab.step()
        readings = hardware.read()
        assert (readings.indoor.value, readings.indoor.alive) == (None, False)
        assert (readings.heaters["one"].on, readings.heaters["one"].alive) == (None, False)
        lab.repair("link-down")
        lab.step()
        assert hardware.read().indoor.alive
        assert not lab.commands


def test_a_sensor_that_reports_on_change_ages_and_stays_alive(behind):
    table, room = behind(report_on_change=True), {"sensor_resolution_k": 0.5, "sensor_noise_k": 0}
    with emulated(table, room, outdoor_c=21) as (lab, hardware):
        hardware.read()
        for _ in range(12):
            lab.step()
        readings = hardware.read()
        assert (readings.indoor.value, readings.indoor.alive) == (21, True)
        polled = table["sensor_link"] == "modbus"
        assert readings.indoor.age_s == pytest.approx(0 if polled else 3600, abs=200)
        assert readings.outdoor.age_s < 200


@pytest.mark.servers
def test_a_mixed_lab_outlives_its_servers(mqtt, home_assistant):
    table = {
        "links": {"broker": mqtt.link, "house": home_assistant.link},
        "sensor_link": "broker",
        "report_on_change": True,
        "heaters": {"far": {"link": "house"}, "near": {}},
    }
    with emulated(table, {"sensor_resolution_k": 2}) as (lab, hardware):
        hardware.allow_commands()
        assert hardware.command("far", True) == ""
        lab.settle()
        mqtt.kill()
        home_assistant.kill()
        for _ in range(4):
            assert "cannot reach Home Assistant" in hardware.command("far", True)
            assert hardware.command("near", True) == ""
            lab.step()
        readings = hardware.read()
        assert "cannot reach the broker" in readings.indoor.problem
        assert [state.on for state in readings.heaters.values()] == [None, True]
        assert [each.on["far"] for each in lab.history] == [True, True, True, False]  # its timer

        mqtt.start()
        home_assistant.start()
        lab.step()
        readings = hardware.read()
        assert readings.indoor.value == 22
        assert readings.heaters["far"].on is False  # no failed command was kept
        assert hardware.command("far", True) == ""
        lab.step()
        assert lab.history[-1].on["far"]
