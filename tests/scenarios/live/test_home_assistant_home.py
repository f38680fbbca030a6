"""A real Home Assistant that shows °F: init, a home's controls, and a lab's own entities."""

import math
import subprocess
import time
import tomllib

import pytest
from home_assistant_server import HomeAssistant
from mosquitto_server import Mosquitto
from running import HEATLAB, command_here, flags
from waiting import eventually

from heatlab.scenarios.live.starter import Starter
from heatlab.scenarios.schema.files import load_scenario
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.home_assistant import watchdogs_of

pytestmark = pytest.mark.servers

BATTERY_MODES = ["Self-consumption", 'Manual "{{ 1 }}"', "Backup"]
DEVICES = {
    "climate.heat_pump": {"mode": "heat", "setpoint": 20.5, "indoor_c": 20, "step": 0.5}
    | {"least": 18, "most": 26},
    "water_heater.tank": {"mode": "eco", "setpoint": 50, "indoor_c": 48, "least": 40, "most": 60},
    "number.curve_offset": {"value": 1, "least": -5, "most": 5, "unit": "°C"}
    | {"device_class": "temperature"},
    "number.battery_power": {"value": 0, "least": -3, "most": 3, "step": 0.1, "unit": "kW"},
    "select.battery_mode": {"option": BATTERY_MODES[0], "options": BATTERY_MODES},
    "number.export_limit": {"value": 70, "least": 0, "most": 100, "unit": "%"},
    "switch.sg_ready_1": {"relay": False},
    "switch.sg_ready_2": {"relay": False},
    "sensor.heat_pump_power": {"value": 1.2, "unit": "kW"},
    "sensor.heat_pump_energy": {"value": 1234.5, "unit": "kWh"},
    "sensor.grid_import": {"value": 0, "unit": "W"},
    "sensor.grid_export": {"value": 900, "unit": "W"},
    "sensor.battery_soc": {"value": 40, "unit": "%"},
    "sensor.outdoor_north": {"value": 5, "unit": "°C"},
}
STEADY = """import numpy as np, heatlab

class Steady(heatlab.Controller):
    def replan(self, outlook):
        self.start_s = outlook.time_s[0]

    def act(self, seen):
        return {}

    def plan(self):
        heat_w = np.array([0.0, 2000, 1000])
        return heatlab.Plan(self.start_s + 86400 * np.arange(3), {"heat_w": heat_w})
"""
CLIMATE = "controls.setpoint_c=climate.heat_pump"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with HomeAssistant(tmp_path_factory.mktemp("owner"), fahrenheit=True) as server:
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", running.user_token)
    running.commands()
    running.show(DEVICES)
    running.pretend("sensor.phone_battery_level", "80", unit_of_measurement="%")
    name = 'South"\n[live.controls.x]\x1b[2J'
    running.pretend("sensor.outdoor_south", "44", unit_of_measurement="°F", friendly_name=name)
    return running


def init(server, folder, *bind):
    chosen = [f"--bind={each}" for each in bind]
    return command_here("init", "--home", "--home-assistant", server.url, folder, *chosen)


def hardware_in(server, folder):
    scenario = load_scenario(folder / "scenario.toml")
    server.install((folder / "heatlab.yaml").read_text())
    hardware = Hardware(scenario.live, home=scenario.briefing().home)
    hardware.allow_commands()
    return hardware, watchdogs_of(scenario.live)


def told(server):
    return {entity: value for entity, _, value in server.commands()}


def test_init_binds_what_is_sure_and_lists_the_rest(server, tmp_path):
    done = init(server, tmp_path)
    assert done.returncode == 0, done.stderr
    text = (tmp_path / "scenario.toml").read_text()
    live = tomllib.loads(text)["live"]
    assert {name: each["entity"] for name, each in live["sensors"].items()} == {
        "indoor": "climate.heat_pump",
        "tank_c": "water_heater.tank",
        "power": "sensor.heat_pump_power",
        "grid_w": "sensor.grid_import",
        "grid_export_w": "sensor.grid_export",
        "battery_kwh": "sensor.battery_soc",
    }
    assert list(live["controls"]) == ["tank_setpoint_c", "battery_w", "export_limit_w"]
    assert "suit: sensors.outdoor, controls.setpoint_c." in done.stdout
    assert '# entity = "sensor.outdoor_south"' in text
    assert "\x1b" not in text + done.stdout
    assert server.user_token not in text + (tmp_path / "heatlab.yaml").read_text()
    again = init(server, tmp_path, CLIMATE)
    assert "already exists" in again.stderr
    assert (tmp_path / "scenario.toml").read_text() == text


@pytest.mark.parametrize(
    ("bind", "message"),
    [
        ("sensors.tank=sensor.x", "did you mean sensors.tank_c"),
        ("sensors.power=sensor.outdoor_north", "is no entity that fits"),
        ("controls.sg_ready=switch.sg_ready_1", "by setpoints or by SG Ready"),
    ],
)
def test_init_writes_nothing_for_a_bad_choice(server, tmp_path, bind, message):
    assert message in init(server, tmp_path, bind).stderr
    assert list(tmp_path.iterdir()) == []


def test_init_asks_where_it_has_a_terminal(server, tmp_path):
    def ask(question, most, default):
        wanted = [line for line in question.splitlines() if "sensor.outdoor_north" in line]
        is_outdoor = question.startswith("\nThe outdoor")
        return int(wanted[0].split()[0]) if is_outdoor else 0 if "setpoint" in question else default

    starter = Starter(server.url)
    assert "* sensor.outdoor_north" in starter.listing()
    starter.choose({}, ask)
    starter.write(tmp_path)
    scenario = load_scenario(tmp_path / "scenario.toml")
    assert scenario.live.sensors.outdoor.entity == "sensor.outdoor_north"
    assert scenario.live.controls["sg_ready"].second.entity == "switch.sg_ready_2"
    assert scenario.home.heat_pump.steering == "sg-ready"


def test_settings_keep_their_limits_and_the_watchdog_restores_them(server, tmp_path):
    init(server, tmp_path, CLIMATE)
    hardware, watchdogs = hardware_in(server, tmp_path)
    with hardware:
        read = hardware.read()
        signals = {name: each.value for name, each in read.signals.items()}
        assert signals == pytest.approx(
            {"measured_c": 20, "tank_c": 48, "power_w": 1200, "grid_w": -900, "battery_kwh": 4},
            abs=0.3,
        )
        assert hardware.unready() == {}
        asked = {"setpoint_c": 15, "tank_setpoint_c": 35, "battery_w": 2449, "export_limit_w": 1010}
        for action, value in asked.items():
            assert hardware.write(action, value, read.controls[action].value) == ""
        assert all(state.holds(asked[name]) for name, state in hardware.read().controls.items())
    assert not any(state.inherited for state in read.controls.values())
    scenario = load_scenario(tmp_path / "scenario.toml")
    with Hardware(scenario.live, home=scenario.briefing().home) as later:
        assert all(state.inherited for state in later.read().controls.values())
    sent = told(server)
    assert sent.pop("climate.heat_pump") == pytest.approx(18.5)  # its 18 °C is shown as 64 °F
    assert 40 <= sent.pop("water_heater.tank") < 40.5
    assert list(sent.values()) == [2.4, BATTERY_MODES[1], 25]

    server.show({"select.battery_mode": {"available": False, "options": BATTERY_MODES}})
    for watchdog in watchdogs.values():
        server.call("timer.finish", entity_id=watchdog.timer)
    server.show({"select.battery_mode": {"option": BATTERY_MODES[1], "options": BATTERY_MODES}})
    eventually(lambda: {server.state(each.text) for each in watchdogs.values()} == {"off"})
    sent = told(server)
    assert sent.pop("select.battery_mode") == BATTERY_MODES[0]
    found = {"climate.heat_pump": 20.5, "water_heater.tank": 50, "number.export_limit": 70}
    assert sent == pytest.approx(found, abs=0.1)


def test_an_offset_in_fahrenheit_moves_the_curve_by_kelvins(server, tmp_path):
    init(server, tmp_path, "controls.setpoint_c=number.curve_offset")
    with hardware_in(server, tmp_path)[0] as hardware:
        found = hardware.read().controls["setpoint_c"].value
        assert found == pytest.approx(20.3, abs=0.2)
        assert hardware.write("setpoint_c", 17.3, found) == ""
        assert told(server)["number.curve_offset"] == pytest.approx(-2)
        assert hardware.release("setpoint_c", found) == ""
        assert told(server)["number.curve_offset"] == pytest.approx(1, abs=0.2)


def test_a_control_that_loses_its_watchdog_is_put_back(server, tmp_path):
    init(server, tmp_path)
    hardware, watchdogs = hardware_in(server, tmp_path)
    with hardware:
        assert hardware.write("battery_w", 3000, math.nan) == ""
        server.call("automation.turn_off", entity_id=watchdogs["battery_w"].automation)
        assert "watchdog is disabled" in hardware.renew("battery_w")
        assert told(server)["select.battery_mode"] == BATTERY_MODES[0]
        assert list(hardware.unready()) == ["battery_w"]
        server.call("automation.turn_on", entity_id=watchdogs["battery_w"].automation)
        hardware.disarm("battery_w")


@pytest.fixture(scope="module")
def broker(running, tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("discovery")) as broker:
        running.connect(broker)
        yield broker


@pytest.mark.parametrize(
    ("scenario", "controller", "plan"),
    [
        ("rehearsal", "thermostat", "thermostat needs no plan"),
        ("home-rehearsal", "steady.py:Steady", "would give the home most heat"),
    ],
)
def test_a_lab_shows_itself_until_it_is_killed(
    server, broker, tmp_path, scenario, controller, plan
):
    def state(key):
        time.sleep(0.2)
        return server.states().get(f"sensor.heatlab_{name}_{key}", {}).get("state", "")

    (tmp_path / "steady.py").write_text(STEADY)
    name = scenario.replace("-", "_")
    keys = {f"live.emulator.links.broker.{key}": value for key, value in broker.link.items()}
    keys |= {"live.publish.link": "broker"}
    keys |= {"live.status.enabled": False, "live.speed": 200, "controllers": [controller]}
    keys["title"] = "{{ 1 + 1 }}"
    arguments = ["live", scenario, *flags(keys), "--out", tmp_path / scenario]
    with subprocess.Popen([*HEATLAB, *arguments], cwd=tmp_path) as lab:
        try:
            eventually(lambda: plan in state("plan"))
            eventually(lambda: (state("mode"), state("saving")) == ("shadow", "unknown"))
            eventually(lambda: state("condition") == "well")
            shown = server.states()[f"sensor.heatlab_{name}_saving"]["attributes"]
            assert shown["friendly_name"] == "{{ 1 + 1 }} Saving"
            shown = server.states()[f"sensor.heatlab_{name}_plan"]["attributes"]
            assert shown.get("heat_w") == ([0, 2000, 1000] if "home" in name else None)
        finally:
            lab.kill()
    eventually(lambda: state("mode") == state("saving") == "unavailable")
