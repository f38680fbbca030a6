"""Against real mosquitto, Home Assistant, Modbus and influxd: short forms of the benchmarks."""

import numpy as np
import pytest
from home_assistant_server import HomeAssistant
from lab_bench import FAST, rehearse
from lab_soak import LONG_OUTAGES, RESTLESS, HomeSoak, Soak
from mosquitto_server import Mosquitto

import heatlab
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live.loop import Lab
from heatlab.scenarios.live.savings import estimate_home
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.scores import in_control
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.twin.live.operator import switch
from heatlab.twin.records.folder import RunFolder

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
        found = soak.run(240, plan, is_repeatable=True)
    assert found.faults.total() == len(plan)
    assert found.rows > 200
    assert (found.lost_rows, found.doubled_rows, found.changed_rows) == (0, 0, 0)
    assert found.rows_not_in_influxdb == 0
    assert min(found.shortest_run_steps, found.shortest_pause_steps) >= 2
    assert found.worst_k <= 1 and 17 < found.lowest_c < found.highest_c < 26
    assert found.steps_on_in_a_stop == 0 and not found.events["manual"]
    assert {"sensor", "heater", "controller", "gap", "jump", "clock", "prices"} <= set(found.events)
    assert found.events["rewound"] == found.events["mended"] == 1


def test_a_homes_lab_acts_as_the_simulation_does_on_each_server(tmp_path, monkeypatch):
    keys = {"days": 0.2, "start": "2025-01-01T10:00Z", "controllers": ["price-rule"]}
    keys |= {"controller.price-rule": {"cheapest_hours": 16, "least_gain_percent": 0}}
    run = roll_out(inputs_of("home-rehearsal", keys | {"safety": None}), "price-rule")
    with Mosquitto(tmp_path) as broker, HomeAssistant(tmp_path) as home:
        for name, value in home.environment.items():
            monkeypatch.setenv(name, value)
        emulator = {"links": {"broker": broker.link, "home": home.link}, "sensor_link": "broker"}
        emulator["control_links"] = {"setpoint_c": "home", "export_limit_w": "modbus"}
        keys |= FAST | {"live.mode": "control", "live.emulator": emulator}
        lab = run_lab("home-rehearsal", keys, tmp_path / "lab").steps("price-rule")
    columns = [*run.filter(like="applied"), "indoor_c", "tank_c", "cost_eur"]
    assert run[["applied_setpoint_c", "applied_tank_setpoint_c"]].nunique().min() > 1
    np.testing.assert_allclose(lab[columns], run[columns], atol=1e-5)


def test_mpc_learns_a_home_in_shadow_and_then_saves(tmp_path, monkeypatch):
    keys, next_step = {"days": 3, "controllers": ["thermostat", "mpc"]}, Lab.next_step

    def switching(lab):
        if lab.keeper.next_s == lab.span.start_s + 2 * 86400:
            switch(tmp_path / "lab", "control")
        next_step(lab)

    monkeypatch.setattr(Lab, "next_step", switching)
    lab = run_lab("home-rehearsal", keys | FAST, tmp_path / "lab").steps("mpc")
    unit = roll_out(inputs_of("home-rehearsal", keys | {"safety": None}), "thermostat")
    assert lab["cost_eur"][:576].tolist() == pytest.approx(
        unit["cost_eur"][:576].tolist(), abs=1e-7
    )
    assert set(lab["quality"][576:]) == {"ok"} and lab["indoor_c"][576:].min() > 19.8
    assert (saving_eur := unit["cost_eur"][576:].sum() - lab["cost_eur"][576:].sum()) > 0

    rows = (folder := RunFolder(tmp_path / "lab")).steps("mpc")
    twin = HomeTwin.of(rows, stored_scenario(folder))
    found = estimate_home(rows, in_control(rows), twin).saving_eur
    assert found.low < saving_eur < found.high < found.low + 2
    fork = heatlab.whatif(folder.path, at="2025-01-03", out=tmp_path / "fork", progress=False)
    scores = fork.summary()["fork"]["comparison"]["mpc"]
    assert scores["in_twin"]["cost_eur"] == pytest.approx(scores["recorded"]["cost_eur"], rel=0.15)


def test_a_homes_soak_with_each_kind_of_fault(tmp_path):
    kinds = ["broker kill", "process kill", "dead-sensor of tank", "ignored-commands", "stop"]
    kinds += ["modbus down", "clock back", "suspend", "clock years ahead", "power cut"]
    plan = [(4 + 9 * number, kind, 5) for number, kind in enumerate(kinds)]
    (tmp_path / "restless.py").write_text(RESTLESS)
    changes = {"home.battery": True, "home.heat_pump.setpoint_changes_day": 36}
    links = {"control_links": {"setpoint_c": "home", "tank_setpoint_c": "modbus"}}
    with HomeSoak(tmp_path, 1, f"{tmp_path}/restless.py:Restless", 1, changes, links) as soak:
        found = soak.run(100, plan, is_repeatable=True)
    assert found.faults.total() == len(plan) and found.rows > 70 and found.steered_steps > 50
    assert (found.lost_rows, found.doubled_rows, found.changed_rows) == (0, 0, 0)
    assert found.rows_not_in_influxdb == found.steps_steered_in_a_stop == 0
    assert 25 < max(found.most_writes_in_a_day.values()) <= 36
    assert found.longest_held_unattended_steps <= 4 and found.is_as_found_at_the_end
    assert {"sensor", "heater", "gap", "jump", "clock", "rewound"} <= set(found.events)
    # Only the power cut looks like a change by hand: the battery loses its setting at 07:05.
    (manual,) = (event for event in soak.bench.events() if event["kind"] == "manual")
    assert manual["time"] == "2025-01-01T07:10:00Z" and "battery_w" in manual["message"]
