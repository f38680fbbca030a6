import json

import numpy as np
import pandas as pd
import pytest
from running import rows

import heatlab
from heatlab.scenarios.run.world import simulated_feeds
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.time import wall_times
from heatlab.twin.feeds.faults import SENSOR_FAULTS
from heatlab.twin.live.plant import home_with_faults
from heatlab.twin.live.safety import Safety

BEGINS = 48  # the step in which a fault begins
ATTIC = {"home.zones.attic": {"floor_m2": 30, "year_built": 2010}, "home.battery": True}
ASKS = {"setpoint_c": 21.0, "attic_setpoint_c": 21.0, "tank_setpoint_c": 55.0, "battery_w": 200.0}
WATCHER = """import heatlab

class Watcher(heatlab.Controller):
    def act(self, seen):
        known = seen.valid + 2 * (seen.tank_c == seen.tank_c)
        return {"setpoint_c": 21, "tank_setpoint_c": 55, "export_limit_w": known}

    def save_state(self):
        return {}

    def load_state(self, state):
        pass
"""


def fault(kind, hours, start="2025-01-01T04:00Z", **more):
    return {"kind": kind, "start": start, "hours": hours, **more}


def run(keys, hours, ask=lambda seen: ASKS):
    """Step plant and guard through a dark time at 3 °C, and return the rows and the events."""
    s = load_scenario(find("home"), {"days": hours / 24, "home.pv": False} | keys)
    feeds, events, steps = simulated_feeds(s), [], []
    tables = s.safety or Safety(), s.comfort, s.tariff
    tell = lambda time_s, *event: events.append(((time_s - s.start_s) // 300, *event))  # noqa: E731
    plant, guard = home_with_faults(s.new_plant(), s.home, feeds, *tables, tell, {})
    for now in zip(s.times_s().tolist(), wall_times(s.times_s(), s.timezone).tolist(), strict=True):
        feeds.advance(now[0])
        row = {"outdoor_c": 3.0, "ghi_w_m2": 0.0}
        row |= plant.measure(*now, row)
        row |= plant.layout.requests(ask(row["shown"]))
        row |= guard.step(*now, row)
        steps.append(row | plant.step(*now, row))
    return pd.DataFrame(steps), events


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"home.zones.living.sensor_noise_k": 0.5},
        {"home.zones.living.sensor_resolution_k": 0.5},
        {"home.zones.living.sensor_resolution_k": 0.1},
        {"home.zones.living.initial_c": 12},
    ],
)
def test_sound_sensors_raise_no_alarm(keys):
    steps, events = run(keys, 30, lambda seen: {})
    assert (events, set(steps["quality"])) == ([], {"ok"})


@pytest.mark.parametrize("kind", SENSOR_FAULTS)
def test_no_faulty_sensor_lets_a_trusting_controller_chill_the_house(kind):
    def by_power(seen):
        return {"heat_pump_w": 1200.0 * (seen["measured_c"] < 20.4)}

    keys = {"home.heat_pump.steering": "power", "faults": [fault(kind, 20)]}
    steps, events = run(keys, 28, by_power)
    assert [event[1] for event in events] == ["sensor", "sensor-ended"]
    found = steps[events[0][0] : BEGINS + 240]
    assert set(found["quality"]) == {"fallback+sensor"}
    assert found["applied_heat_pump_w"].isna().all()
    assert not any(seen["valid"] for seen in found["shown"])
    assert steps["indoor_c"].min() > 19
    assert steps["quality"].iloc[-1] == "ok"


@pytest.mark.parametrize("kind", ["dead-sensor", "frozen-sensor", "absurd-sensor", "rising-sensor"])
def test_a_faulty_tank_sensor_hands_back_the_tank_alone(kind):
    steps, events = run(ATTIC | {"faults": [fault(kind, 12, sensor="tank")]}, 16)
    assert events[0][2].startswith("The tank's sensor fails")
    found = steps[events[0][0] :]
    applied = found[[f"applied_{name}" for name in ASKS]].drop_duplicates().to_numpy()
    assert applied.tolist() == [[21, 21, 53, 200]]
    assert all(seen["valid"] for seen in found["shown"])
    assert np.isnan(found["shown"].iloc[-1]["tank_c"]) or kind == "rising-sensor"


def test_a_further_zones_sensor_hands_back_its_valve_alone():
    steps, events = run(ATTIC | {"faults": [fault("dead-sensor", 1, sensor="attic")]}, 6)
    assert [event[::2] for event in events] == [
        (50, "The sensor of attic fails: it does not answer. The unit's own control takes over."),
        (60, "The sensor of attic is sound again."),
    ]
    assert steps.loc[55, [f"applied_{name}" for name in ASKS]].tolist() == [21, 20.3, 55, 200]
    assert np.isnan(steps["attic_measured_c"][55])


@pytest.mark.parametrize(
    ("kind", "event"),
    [
        ("link-down", "heater"),
        ("lab-down", "heater"),
        ("ignored-commands", "heater"),
        ("controller-down", "controller"),
    ],
)
def test_a_block_does_not_outlast_the_means_to_lift_it(kind, event):
    keys = {"home.heat_pump.steering": "sg-ready", "faults": [fault(kind, 1, "2025-01-01T00:30Z")]}
    keys |= {"home.zones.living.initial_c": 22, "home.tank": False}
    steps, events = run(keys, 3, lambda seen: {"sg_ready": 1.0})
    assert steps["applied_sg_ready"][[5, 8, 17, 35]].tolist() == [1, 2, 2, 1]
    assert "fallback" in steps["quality"][15]
    assert [each[1] for each in events if each[1].startswith(event)] == [event, f"{event}-ended"]


def test_a_zone_past_a_hard_limit_is_left_to_the_unit():
    keys = {"safety.hard_low_c": 17, "home.zones.living.initial_c": 16}
    steps, events = run(keys, 1, lambda seen: {"setpoint_c": 22.0})
    assert (events[0][1], steps["applied_setpoint_c"].max()) == ("hard-limit", 20.3)


def test_a_run_marks_its_rows_and_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
    (tmp_path / "watcher.py").write_text(WATCHER)
    faults = [fault("link-down", 1), fault("late-prices", 30), fault("missing-forecast", 3)]
    faults += [fault("frozen-sensor", 9, "2025-01-01T20:00Z", sensor="tank")]
    faults += [fault("ignored-commands", 2, "2025-01-01T23:55Z")]
    keys = {"days": 1.1, "faults": faults, "controllers": [f"{tmp_path / 'watcher.py'}:Watcher"]}
    run = heatlab.run("home", keys, out=tmp_path / "run", progress=False)
    steps = run.steps("Watcher")
    assert steps["requested_export_limit_w"].iloc[[40, 55, 280]].tolist() == [3, 0, 1]
    assert steps["quality"].iloc[[40, 55]].tolist() == ["ok", "fallback+sensor+heater"]
    assert steps["tank_c"].notna().all()
    events = (run.path / "Watcher" / "events.jsonl").read_text()
    kinds = {json.loads(line)["kind"] for line in events.splitlines()}
    assert kinds >= {"sensor", "heater", "prices", "forecast", "sensor-ended", "heater-ended"}

    sorted((run.path / "Watcher" / "checkpoints").iterdir())[-1].unlink()
    resumed = heatlab.resume(run.path, out=tmp_path / "resumed", progress=False)
    assert rows(resumed, "Watcher") == rows(run, "Watcher")
    assert (resumed.path / "Watcher" / "events.jsonl").read_text() == events
    fork = heatlab.whatif(run.path, at="2025-01-02T00:05Z", out=tmp_path / "fork", progress=False)
    assert rows(fork, "Watcher")[1:] == rows(run, "Watcher")[1 + 289 :]


@pytest.mark.parametrize(
    ("scenario", "keys", "cause"),
    [
        ("home", {"faults": [fault("switched-on", 1)]}, r"faults\[1\].kind: .* no switch"),
        ("home", {"faults": [fault("dead-sensor", 1, sensor="attic")]}, "from living, tank"),
        ("home", {"faults": [fault("link-down", 1, sensor="tank")]}, "no fault of a sensor"),
        ("home", {"safety.without_sensor": "off"}, r"safety.without_sensor: only a \[room\]"),
        ("demo", {"faults": [fault("dead-sensor", 1, sensor="tank")]}, "has only one"),
    ],
)
def test_what_has_no_meaning_is_refused(scenario, keys, cause):
    with pytest.raises(heatlab.InputError, match=cause):
        heatlab.run(scenario, keys)
