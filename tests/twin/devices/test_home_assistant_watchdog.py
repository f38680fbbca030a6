"""The watchdog, as `--write-watchdog` writes it, in a real Home Assistant."""

import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import pytest
from emulated_lab import hardware_of
from home_assistant_server import HomeAssistant
from waiting import eventually

from heatlab import InputError
from heatlab.scenarios.live.check import write_watchdog
from heatlab.twin.devices.watchdog import RelayWatchdog
from heatlab.twin.live.commander import Stop
from heatlab.twin.live.safety import Safety

pytestmark = pytest.mark.servers

EXAMPLE = Path(__file__).parents[3] / "examples" / "lab.toml"
ROOM = {"entity": "sensor.room"}
HEATERS = {
    "generic": {"entity": "switch.panel", "thermostat_entity": "climate.panel"},
    "scheduled": {"entity": "switch.plug", "thermostat_entity": "climate.wall"},
    "bare": {"entity": "switch.plug"},
    "exit_on": {"entity": "switch.plug", "exit_on": True},
}
GENERIC_THERMOSTAT = """
climate:
  - {platform: generic_thermostat, name: panel, heater: switch.panel, target_sensor: sensor.room,
     target_temp: 21}
"""


def written(path, *heaters):
    meter = {"link": "home", "entity": "sensor.meter"}
    tables = {name: HEATERS[name] | {"link": "home", "power": meter} for name in heaters}
    return write_watchdog(EXAMPLE, {"live.heaters": tables}, path)


def watchdog_of(name):
    keys = HEATERS[name]
    return RelayWatchdog(keys["entity"], keys.get("thermostat_entity"), "exit_on" in keys)


def show_devices(server, panel=False):
    server.show(
        {
            "sensor.room": {"value": "15.0", "unit": "°C"},
            "switch.panel": {"relay": panel},
            "switch.plug": {"relay": False},
            "climate.wall": {"mode": "auto", "setpoint": 21},
        }
    )


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    server = HomeAssistant(tmp_path_factory.mktemp("watchdog"))
    packages = server.folder / "packages"
    packages.mkdir()
    (packages / "thermostat.yaml").write_text(GENERIC_THERMOSTAT)
    written(packages / "heatlab.yaml", "generic", "scheduled")
    written(packages / "second_lab.yaml", "bare")
    written(packages / "third_lab.yaml", "exit_on")
    with server:
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", running.user_token)
    for watchdog in map(watchdog_of, HEATERS):
        running.call("input_text.set_value", entity_id=watchdog.text, value="off")
        running.call("automation.turn_on", entity_id=watchdog.automation)
    running.commands()
    show_devices(running)
    running.call("climate.turn_on", entity_id="climate.panel")
    eventually(lambda: running.state("switch.panel") == "on")
    return running


def commanding(server, name, state=None):
    now_s = itertools.count(step=60).__next__  # so that every beat is due
    hardware = hardware_of(server.link, ROOM, {"one": HEATERS[name]}, state=state, now_s=now_s)
    hardware.allow_commands()
    return hardware


def fall_silent(server, name):
    """Let Home Assistant's own timer run out, in a second."""
    watchdog = watchdog_of(name)
    server.call("timer.start", entity_id=watchdog.timer, duration=1)
    eventually(lambda: server.state(watchdog.timer) == "idle")


def has_acted(server, name):
    return eventually(lambda: server.state(watchdog_of(name).text) == "off")


def give_it_its_chance(server, name):
    watchdog = watchdog_of(name)
    server.call("timer.finish", entity_id=watchdog.timer)
    server.call("automation.trigger", entity_id=watchdog.automation, skip_condition=False)


@pytest.mark.parametrize(
    ("name", "on", "left"),
    [
        ("generic", False, {"climate.panel": "heat", "switch.panel": "on"}),
        ("scheduled", True, {"climate.wall": "auto", "switch.plug": "off"}),
        ("bare", True, {"switch.plug": "off"}),
        ("exit_on", False, {"switch.plug": "on"}),
    ],
)
def test_it_hands_a_relay_back_when_heatlab_falls_silent(server, name, on, left):
    with commanding(server, name) as hardware:
        assert hardware.unready() == {}
        assert hardware.command("one", on) == ""
        state = hardware.read().heaters["one"]
        assert (state.on, state.interrupted) == (on, False)
        assert all(server.state(entity) != left[entity] for entity in left)
        fall_silent(server, name)
        assert has_acted(server, name)
        assert eventually(lambda: all(server.state(entity) == left[entity] for entity in left))
        assert [hardware.read().heaters["one"].interrupted for _ in range(2)] == [True, False]


def test_it_tries_again_for_a_relay_that_was_out_of_reach(server):
    with commanding(server, "bare") as hardware:
        hardware.command("one", True)
    server.commands()
    server.show({"switch.plug": {"available": False}})
    give_it_its_chance(server, "bare")
    server.show({"switch.plug": {"relay": True}})
    give_it_its_chance(server, "bare")
    assert server.state("switch.plug") == "off"


def test_a_stop_disarms_it_and_the_next_command_arms_it(server):
    with commanding(server, "scheduled") as hardware:
        hardware.command("one", True)
        assert hardware.stop("one") == ""
        assert hardware.beat() == {}
        give_it_its_chance(server, "scheduled")
        assert (server.state("switch.plug"), server.state("climate.wall")) == ("off", "off")
        assert hardware.command("one", False) == ""
    give_it_its_chance(server, "scheduled")
    assert server.state("climate.wall") == "auto"


def test_a_stop_is_given_again_to_a_thermostat_that_comes_on_beside_an_open_relay(server):
    with commanding(server, "scheduled") as hardware:
        stop = Stop(SimpleNamespace(heaters=hardware._heaters), hardware, Safety())
        eventually(lambda: not stop.attempt())
        server.commands()
        server.show({"climate.wall": {"mode": "heat"}})
        stop.take(hardware.read())
        assert "its thermostat is on" in stop.unconfirmed["one"]
        eventually(lambda: not stop.attempt())
    assert (server.state("switch.plug"), server.state("climate.wall")) == ("off", "off")


@pytest.mark.parametrize("ends_with", ["stop", "kill"])
def test_the_thermostat_gets_its_mode_back_also_after_a_restart(server, ends_with):
    with commanding(server, "scheduled") as hardware:
        hardware.command("one", True)
        state = None
        if ends_with == "stop":
            hardware.stop("one")
            state = json.loads(json.dumps(hardware.save_state()))
    with commanding(server, "scheduled", state) as hardware:
        assert hardware.hand_back() == {}
    assert server.state("climate.wall") == "auto"
    assert server.state(watchdog_of("scheduled").text) == "off"


def test_no_relay_is_held_without_a_watchdog_that_is_enabled_and_its_own(server):
    automation = watchdog_of("scheduled").automation
    with commanding(server, "scheduled") as hardware:
        hardware.command("one", True)
        server.call("automation.turn_off", entity_id=automation)
        problem = f"its watchdog is disabled; enable {automation}"
        assert str(hardware.unready()["one"]) == hardware.beat()["one"] == problem
        assert (server.state("switch.plug"), server.state("climate.wall")) == ("off", "auto")
        server.commands()
        assert hardware.command("one", True) == problem
        assert server.commands() == []
    changed = HEATERS["generic"] | {"thermostat_entity": "climate.wall"}
    with hardware_of(server.link, ROOM, {"one": changed}) as hardware:
        assert "--write-watchdog" in str(hardware.unready()["one"])
        hardware.allow_commands()
        assert hardware.stop("one") == ""


def test_a_crash_of_home_assistant_neither_disarms_it_nor_ends_a_stop(server):
    with commanding(server, "scheduled") as held, commanding(server, "generic") as stopped:
        held.command("one", True)
        stopped.command("one", True)
        assert stopped.stop("one") == ""
        server.restart()
        show_devices(server)
        server.show({"climate.wall": {"mode": "off"}, "switch.plug": {"relay": True}})
        assert held.read().heaters["one"].interrupted
    for name in ("scheduled", "generic"):
        give_it_its_chance(server, name)
    assert (server.state("switch.plug"), server.state("climate.wall")) == ("off", "auto")
    assert (server.state("switch.panel"), server.state("climate.panel")) == ("off", "off")


def test_it_is_written_only_where_it_loads_and_over_nothing_else(tmp_path):
    path = tmp_path / "heatlab.yaml"
    assert "nothing was written" in write_watchdog("rehearsal", {}, path)
    for name in ("bare", "generic"):
        assert f"Wrote the watchdog of {name}" in written(path, name)
    (tmp_path / "automations.yaml").write_text("[]")
    for name, message in {
        "automations.yaml": "is no watchdog",
        "my-lab.yaml": "only a name like",
        "none/heatlab.yaml": "cannot write it",
    }.items():
        with pytest.raises(InputError, match=message):
            written(tmp_path / name, "bare")
    assert (tmp_path / "automations.yaml").read_text() == "[]"
