"""Against real mosquitto, Home Assistant, Modbus and influxd: short forms of benchmarks/live.py."""

import pytest
from home_assistant_server import HomeAssistant
from lab_bench import FAST, rehearse
from lab_soak import LONG_OUTAGES, Soak
from mosquitto_server import Mosquitto

import heatlab

pytestmark = pytest.mark.servers

COLUMNS = ["requested", "applied", "quality"]


def test_the_emulated_lab_acts_as_the_simulation_does_also_over_a_restart(tmp_path, monkeypatch):
    with Mosquitto(tmp_path) as broker, HomeAssistant(tmp_path) as home:
        for name, value in home.environment.items():
            monkeypatch.setenv(name, value)
        emulator = {"links": {"broker": broker.link, "home": home.link}, "sensor_link": "broker"}
        emulator["heaters"] = {"heater": {"link": "home"}}
        keys = FAST | {"live.mode": "control", "live.emulator": emulator, "controllers": ["mabrl"]}
        rehearse(keys | {"days": 1.1}, tmp_path / "lab")
        lab = rehearse(keys | {"days": 1.4}, tmp_path / "lab").steps("mabrl")
    keys = {"days": 1.4, "controllers": ["mabrl"], "safety": None, "twin.follow": True}
    run = heatlab.run("rehearsal", keys, out=tmp_path / "run", progress=False).steps("mabrl")
    assert run["requested"][-100:].any()
    assert lab[COLUMNS].equals(run[COLUMNS])
    assert lab["indoor_c"].tolist() == pytest.approx(run["indoor_c"].tolist(), abs=1e-5)
    twins = [(tmp_path / name / "mabrl" / "twin.csv").read_text() for name in ("lab", "run")]
    estimates_c = [float(text.splitlines()[-1].split(",")[1]) for text in twins]
    assert estimates_c[0] == pytest.approx(estimates_c[1], abs=0.01)


def test_a_soak_with_each_kind_of_fault(tmp_path):
    kinds = ["broker kill", "database kill", "process kill", "dead-sensor", "ignored-commands"]
    kinds += ["controller kill", "clock back", "suspend", "clock years ahead"]
    plan = [(6 + 14 * number, kind, 8) for number, kind in enumerate(kinds)]
    plan += [(135, "late prices", 40), (135, "frozen-sensor", 30), (170, LONG_OUTAGES[0], 24)]
    plan += [(200, "stop, then kill, damaged mode", 4), (215, "process kill, damaged row", 2)]
    plan += [(220, "zero-sensor", 12)]
    with Soak(tmp_path, days=1.5, controller="thermostat", seed=1) as soak:
        found = soak.run(240, plan)
    assert found.faults.total() == len(plan)
    assert found.rows > 200
    assert (found.lost_rows, found.doubled_rows, found.changed_rows) == (0, 0, 0)
    assert found.rows_not_in_influxdb == 0
    assert min(found.shortest_run_steps, found.shortest_pause_steps) >= 2
    assert found.worst_k <= 1 and 17 < found.lowest_c < found.highest_c < 26
    assert found.steps_on_in_a_stop == 0 and not found.events["manual"]
    assert {"sensor", "heater", "controller", "gap", "jump", "clock", "prices"} <= set(found.events)
    assert found.events["rewound"] == found.events["mended"] == 1
