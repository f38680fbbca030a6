"""A user's own controller in a home: what it may answer, and what it gets to know."""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from running import hourly_data, rows, saved

import heatlab
from heatlab.controllers.base import Past
from heatlab.scenarios.check.controller import check_controller
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.twin.core.layout import ROOM, Signal
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import PLANTS
from heatlab.twin.records.checkpoints import pack, unpack

SUNNY = f"{Path(__file__).parents[2]}/examples/sunny_tank.py:SunnyTank"


def written(folder, answer):
    (folder / "mine.py").write_text(
        "import heatlab, numpy as np\n"
        f"class Mine(heatlab.Controller):\n  def act(self, seen): return {answer}\n"
    )
    return f"{folder}/mine.py:Mine"


def run(out, keys, scenario="home"):
    with patch.object(heatlab.Run, "report"):
        return heatlab.run(scenario, keys, out=out, progress=False)


class Spy(heatlab.Controller):
    def __init__(self, briefing):
        super().__init__(briefing)
        self.past = Past([], [])

    def act(self, observation):
        self.past.observations.append(observation)
        return {"setpoint_c": 20.5 + len(self.past.observations) // 40 % 2}

    def replan(self, outlook):
        self.past.outlooks.append(outlook)


def spied(keys):
    inputs = inputs_of("home", {"controllers": ["thermostat"], "days": 0.5} | keys)
    spy = Spy(inputs.scenario.briefing())
    return spy, roll_out(inputs, spy)


@pytest.mark.parametrize(
    ("scenario", "answer", "words"),
    [
        ("home", "True", "True, but a home takes a dict with any of setpoint_c"),
        ("home", "{'setpoint': 21}", "no action; did you mean setpoint_c"),
        ("home", "{'heat_pump_w': 500}", 'heat_pump_w, which needs steering = "power"'),
        ("home", "{'battery_w': 500}", r"battery_w, which needs a \[home.battery\]"),
        ("home", "{'setpoint_c': seen.supply_c}", "setpoint_c = nan, not a finite number"),
        ("home", "{'setpoint_c': np.inf}", "not a finite number"),
        ("home", "{'setpoint_c': 10**400}", "not a finite number"),
        ("home", "{'setpoint_c': '21'}", "not a finite number"),
        ("home", "{'setpoint_c': True}", "not a finite number"),
        ("home", "{'setpoint_c': seen.indoor_c}", "the observation has no indoor_c"),
        ("demo", "{'setpoint_c': 21}", r"not True or False; only a \[home\] takes"),
    ],
)
def test_a_bad_answer_is_named(tmp_path, scenario, answer, words):
    inputs = inputs_of(scenario, {"days": 0.1, "controllers": [written(tmp_path, answer)]})
    with pytest.raises(heatlab.HeatlabError, match=f"controller Mine failed at the step .*{words}"):
        roll_out(inputs, "Mine")


def test_a_process_of_its_own_changes_no_row(tmp_path):
    tables = {"here": {"type": SUNNY}, "there": {"type": SUNNY, "process": True}}
    keys = {"start": "2025-06-01T08:00Z", "days": 0.5, "controllers": list(tables)}
    result = run(tmp_path, keys | {"controller": tables})
    assert result.steps("there")["requested"].any()
    assert rows(result, "there") == rows(result, "here")


def test_readings_are_those_of_the_start_or_of_the_step_before():
    spy, steps = spied({"home.battery": True, "home.zones.attic": {"air_conductance_w_k": 30}})
    at_start = ["tank_c", "tank_middle_c", "legionella_due_h", "battery_kwh", "attic_measured_c"]
    before = ["supply_c", "heat_w", "tank_heat_w", "backup_w", "load_w", "pv_w", "battery_w"]
    before += ["grid_w", *steps.filter(regex="^applied_")]
    assert set(spy.past.observations[0].readings) == {*at_start, *before}
    for name in at_start + before:
        seen = [getattr(each, name) for each in spy.past.observations]
        np.testing.assert_array_equal(seen, steps[name].shift(int(name in before)), name)


class Stuffy(EtpRoom):
    layout = (
        ROOM + Signal("co2_ppm") + Signal("fan_w", over_step=True) + Signal("wall_c", hidden=True)
    )
    co2_ppm, fan_w, wall_c = 600.0, 5.0, 18.0


def test_a_rooms_further_signals_are_readings_too(tmp_path, monkeypatch):
    monkeypatch.setitem(PLANTS, "stuffy", f"{__name__}:Stuffy")
    kind = written(tmp_path, "seen.readings == {'co2_ppm': 600, 'fan_w': 5}")
    keys = {"days": 0.02, "room.plant": "stuffy", "controllers": [kind]}
    assert run(tmp_path / "run", keys, "demo").steps("Mine")["requested"].tolist() == [0] + [1] * 5


def test_in_a_run_a_controller_is_told_just_what_it_is_in_a_rollout(tmp_path):
    kind = written(tmp_path, f"print(seen, file=open({str(tmp_path / 'seen')!r}, 'a'), flush=True)")
    keys = {"days": 0.05, "controllers": [kind], "home.battery": True}
    run(tmp_path / "run", keys)
    roll_out(inputs_of("home", keys), "Mine")
    seen = (tmp_path / "seen").read_text().splitlines()
    assert seen[:14] == seen[14:] and "tank_c" in seen[0]


def test_the_briefing_is_the_same_whatever_the_building_and_the_habits():
    secrets = {"home.zones.living.air_conductance_w_k": 120, "home.heat_pump.carnot_share": 0.4}
    secrets |= {"home.load.kwh_year": 5000, "home.tank.draw_kwh_day": 3, "home.pv.performance": 0.7}
    usual, other = (inputs_of("home", keys).scenario.briefing() for keys in ({}, secrets))
    assert usual == other


def told_until(spy, time_s):
    seen = [each for each in spy.past.observations if each.time_s < time_s]
    outlooks = [each for each in spy.past.outlooks if each.time_s[0] < time_s]
    return json.dumps(Past(seen, outlooks).as_state(), default=np.ndarray.tolist)


@pytest.mark.parametrize(
    ("column", "changed_from", "first_known_s"),
    [
        # Tuesday's prices, those of export too, appear at 13:00 local time on Monday.
        ("price_eur_mwh", "2024-12-02T23:00Z", 1733140800),
        # The load of a step is known once it is over.
        ("power_w", "2024-12-02T12:00Z", 1733140800 + 300),
    ],
)
def test_nothing_is_told_before_it_is_known(tmp_path, column, changed_from, first_known_s):
    data, spies = hourly_data().assign(power_w=lambda d: 400 + d["outdoor_c"]), []
    for name in "ab":
        keys = saved(data, tmp_path / f"{name}.csv") | {"start": "2024-12-02T02:00Z"}
        spies.append(spied(keys | {"home.load.file": tmp_path / f"{name}.csv"})[0])
        data.loc[changed_from:, column] *= 2
    assert len({told_until(spy, first_known_s) for spy in spies}) == 1
    assert len({told_until(spy, first_known_s + 300) for spy in spies}) == 2


def test_a_past_that_was_stored_is_told_again_whole():
    spy, _ = spied({})
    again = Spy(spy.briefing)
    Past.in_state(unpack(pack(spy.past.as_state()))).replay(again)
    assert told_until(again, np.inf) == told_until(spy, np.inf)


def test_the_check_finds_the_steering_that_a_controller_is_for(tmp_path):
    first = next(check_controller(written(tmp_path, "{'sg_ready': 3}"), {}))
    assert first.fault is None and 'steering = "sg-ready"' in first.check
    first = next(check_controller(written(tmp_path, "{'sg_ready': 3}"), {}, "home"))
    assert 'needs steering = "sg-ready"' in first.fault
