"""A home's lab, on devices that go on while it is down."""

import numpy as np
import pandas as pd
import pytest
from lab_bench import FAST, HOME, Bench

import heatlab
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live.check import check_lab
from heatlab.scenarios.live.savings import for_a_trial
from heatlab.scenarios.live.switch import switch_lab
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.scenarios.schema.live import Trial
from heatlab.twin.live import state
from heatlab.twin.live.home_supervisor import Legionella

STEERER = """import heatlab

class Steerer(heatlab.Controller):
    def __init__(self, briefing, moves=False):
        super().__init__(briefing)
        self.moves = moves

    def act(self, seen):
        asks = {"setpoint_c": 21 + self.moves * (seen.time_s // 300 % 2) / 2, "sg_ready": 1}
        asks |= {"tank_setpoint_c": 55, "battery_w": 300, "export_limit_w": 1000}
        asks |= {"heat_pump_w": 900, "to_tank": 0}
        return {name: asks[name] for name in self.briefing.home.actions}
"""
SETTINGS = ["applied_setpoint_c", "applied_tank_setpoint_c"]
OWN = dict(zip(SETTINGS, (20.3, 53), strict=True))


class Killed(BaseException):
    pass


@pytest.fixture
def home(tmp_path):
    """Give a function that makes a bench, whose controller always steers."""
    (tmp_path / "steerer.py").write_text(STEERER)
    steerer = {"controllers": [f"{tmp_path / 'steerer.py'}:Steerer"], "home.battery": True}
    return lambda changes=None, **emulation: Bench(
        tmp_path, steerer | (changes or {}), emulation, 1, HOME
    )


def now_held(bench):
    """Let the home run a step by itself, and return the settings that it had in it."""
    bench.tick()
    return bench.truth()[SETTINGS].iloc[-1].fillna(OWN).tolist()


def run_until_killed(bench, step):
    """Run the lab, and let it end in a step as a kill does: with no hand-back and nothing saved."""

    def kill():
        raise Killed

    bench.script[step] = kill
    with pytest.raises(Killed):
        bench.run(288)


def test_a_rehearsal_gives_the_rows_of_the_simulation_also_over_a_restart(tmp_path):
    keys = {"controllers": ["price-rule"], "home.battery": True, "start": "2025-01-01T10:00Z"}
    keys |= {"controller.price-rule": {"cheapest_hours": 16, "least_gain_percent": 0}}
    live = keys | FAST | {"live.mode": "control"}
    run_lab("home-rehearsal", live | {"days": 0.1}, tmp_path / "lab")
    lab = run_lab("home-rehearsal", live | {"days": 0.25}, tmp_path / "lab").steps("price-rule")
    keys |= {"days": 0.25, "safety": None}
    run = heatlab.run("home-rehearsal", keys, out=tmp_path / "run", progress=False)
    run = run.steps("price-rule")
    assert run["applied_setpoint_c"].nunique() > 1
    assert lab["quality"].equals(run["quality"])
    numbers = run.columns.drop("quality")
    np.testing.assert_allclose(lab[numbers], run[numbers], atol=1e-5)


def test_each_setting_goes_back_to_what_was_found(home):
    with home() as bench:
        bench.room.set_by_hand("setpoint_c", 20.5)
        bench.room.set_by_hand("tank_setpoint_c", 50)
        bench.run(6)
        assert bench.truth()[[*SETTINGS, "applied_battery_w"]].iloc[-1].tolist() == [21, 55, 300]
        assert now_held(bench) == [20.5, 50]
        assert bench.truth()[["applied_battery_w", "applied_export_limit_w"]].iloc[-1].isna().all()
        assert bench.rows()["indoor_c"].isna().all()


def test_a_restart_after_a_kill_does_not_take_its_own_value_for_the_units(home, monkeypatch):
    with home() as bench:
        run_until_killed(bench, 2)
        assert now_held(bench) == [21, 55]
        bench.run(8)
        assert now_held(bench) == [20.3, 53]
        assert "manual" not in bench.kinds()


def test_a_fail_safe_that_has_acted_is_no_change_by_hand(home, monkeypatch):
    with home() as bench:
        run_until_killed(bench, 3)
        bench.advance(4)
        assert now_held(bench) == [20.3, 53]
        bench.run(12)
        assert bench.rows()[SETTINGS].iloc[-1].tolist() == [21, 55]
        assert "manual" not in bench.kinds()


def test_nothing_is_written_unless_what_was_found_is_on_disk(home, monkeypatch):
    def fail(*_):
        raise OSError(5, "Input/output error")

    with home({"live.mode": "shadow"}) as bench:
        bench.script[2] = lambda: (
            bench.switch("control"),
            monkeypatch.setattr(state, "overwrite", fail),
        )
        bench.run(6)
        assert bench.most_writes_in_a_day() == {}


def test_a_change_by_hand_stands_for_an_hour_and_is_what_goes_back(home):
    with home() as bench:
        bench.script[4] = lambda: bench.room.set_by_hand("setpoint_c", 21.8)
        bench.run(20)
        rows = bench.rows()
        assert rows["applied_setpoint_c"].tolist() == [20.3, 21, 21] + [21.8] * 13 + [21] * 4
        assert set(rows["applied_tank_setpoint_c"][1:]) == {55}
        assert set(rows["quality"][4:16]) == {"manual"}
        assert now_held(bench) == [21.8, 53]


def test_a_hard_limit_outranks_a_setpoint_that_is_set_too_low(home):
    with home({"home.zones.living.initial_c": 14}) as bench:
        bench.room.set_by_hand("setpoint_c", 10)
        bench.run(3)
        assert set(bench.rows()["applied_setpoint_c"]) == {20.3}
        assert now_held(bench)[0] == 10


def test_the_write_budget_outlasts_kills_and_leaves_room_to_hand_back(home, monkeypatch):
    keys = {"controller.Steerer.moves": True, "home.heat_pump.setpoint_changes_day": 12}
    with home(keys) as bench:
        for step in (4, 8, 12):
            run_until_killed(bench, step)
        bench.script[14] = lambda: setattr(bench, "skew_s", 2 * 86400)  # frees no budget
        bench.script[17] = lambda: setattr(bench, "skew_s", 0)
        bench.run(24)
        assert 10 <= bench.most_writes_in_a_day()["setpoint_c"] <= 12
        assert now_held(bench) == [20.3, 53]


def test_a_stop_hands_all_back_at_once_and_outlasts_a_restart(home):
    keys = {"home.heat_pump.steering": "sg-ready", "home.zones.living.initial_c": 21.5}
    with home(keys) as bench:
        bench.script[3] = lambda: bench.switch("stop")
        bench.run(5)
        bench.run(8)
        assert bench.truth()["applied_sg_ready"].tolist() == [2, 1, 1] + [2] * 5
        assert bench.truth()["applied_battery_w"][3:].isna().all()
        assert set(bench.rows()["quality"][3:]) == {"stop"}


def test_a_switch_reaches_the_devices_of_a_killed_lab(home, monkeypatch):
    with home() as bench:
        run_until_killed(bench, 2)
        assert switch_lab(bench.out, "stop").startswith("Every setting is back as it was found.")
        assert now_held(bench) == [20.3, 53]
        bench.run(6)
        assert bench.most_writes_in_a_day() == {"setpoint_c": 2, "tank_setpoint_c": 2}


def test_a_switch_claims_no_hand_back_once_the_state_is_lost(home):
    with home() as bench:
        run_until_killed(bench, 2)
        for file in (bench.out / "live").glob("state-*.json"):
            file.write_bytes(b"")
        with pytest.raises(heatlab.HeatlabError, match="NOT CONFIRMED: what was found is lost"):
            switch_lab(bench.out, "stop")


@pytest.mark.parametrize(
    ("fault", "place", "applied"),
    [
        ("dead-sensor", "tank", [21, 53, 300]),
        ("dead-sensor", None, [20.3, 55, 300]),
        ("dead-sensor", "battery_kwh", [21, 55, np.nan]),
        ("dead-sensor", "power_w", [21, 55, 300]),
    ],
)
def test_a_dead_sensor_hands_back_its_own_device_alone(home, fault, place, applied):
    with home() as bench:
        bench.script[2] = lambda: bench.room.inject(fault, place)
        bench.run(7)
        last = bench.rows().iloc[-1]
        np.testing.assert_equal(last[[*SETTINGS, "applied_battery_w"]].tolist(), applied)
        assert np.isnan(last["measured_c"]) == (place is None)
        assert last["power_w"] == pytest.approx(bench.truth()["power_w"].iloc[-1])


def test_what_is_not_metered_is_derived_or_left_empty(home):
    unbound = ["load_w", "heat_w", "supply_c", "tank_middle_c", "export_limit_w", "battery_kwh"]
    with home(unbound=unbound) as bench:
        bench.run(6)
        rows = bench.rows()
        assert rows["load_w"].tolist() == pytest.approx(bench.truth()["load_w"].tolist())
        asked = rows.filter(like="requested_").dropna(axis=1).columns
        assert list(asked) == ["requested_setpoint_c", "requested_tank_setpoint_c"]
        assert rows[["heat_w", "supply_c", "applied_export_limit_w"]].isna().all().all()


def test_without_the_grids_meter_the_bill_is_of_what_is_metered(home):
    with home({"home.pv": False, "home.battery": False}, unbound=["grid_w", "load_w"]) as bench:
        run = bench.run(12)
        assert bench.rows()["grid_w"].isna().all()
        scores = run.summary()["controllers"]["Steerer"]
        assert scores["import_kwh"] == pytest.approx(scores["energy_kwh"]) != 0
        assert scores["cost_eur"] > 0 and scores["hot_water_short_kwh"] is None


def test_a_unit_that_does_not_tell_its_legionella_time_is_not_blocked_before_one_is_seen(home):
    keys = {"home.heat_pump.steering": "sg-ready", "home.zones.living.initial_c": 21.5}
    with home(keys, unbound=["legionella_due_h"]) as bench:
        bench.run(3)
        bench.run(6, {"safety.legionella_days": 0})
        assert bench.truth()["applied_sg_ready"].tolist() == [2] * 4 + [1] * 2


def test_the_tank_is_the_units_from_before_the_next_cycle_until_that_is_seen(home):
    with home() as bench:
        plate = bench.scenario.briefing().home
    cycle, hours = Legionella(), range(400)
    free, missing = [], []
    for hour in hours:
        cycle.take(3600 * hour, np.nan, 60.0 if hour in (10, 178) else 57.0, plate, 7)
        free += [hour] * (not cycle.has_the_tank)
        missing += [hour] * cycle.is_missing
    assert free == [*range(12, 173), *range(180, 341)]  # a cycle goes on after it is seen
    assert missing[0] == 178 + 8 * 24 + 1


def test_a_trials_block_of_the_thermostat_is_the_units_own(home):
    trial = {"start": "2025-01-02", "block_days": 1, "washout_days": 0}
    schedules = {seed: Trial(**trial).blocks(seed, "UTC") for seed in range(9)}
    seed = next(seed for seed, blocks in schedules.items() if not blocks[0].learner)
    keys = {"live.trial": trial, "seed": seed, "start": "2025-01-01T23:45Z", "timezone": "UTC"}
    with home(keys) as bench:
        bench.run(6)
        rows = bench.rows()
    assert rows["quality"][1:].tolist() == ["ok"] * 2 + ["baseline"] * 3
    assert rows["applied_setpoint_c"][1:].tolist() == [21] * 2 + [20.3] * 3


def test_a_trial_compares_what_the_heat_pump_adds_to_the_bill_without_the_peak():
    flows = {"grid_w": [7200.0, -1200], "load_w": 1200.0, "pv_w": [0.0, 3600], "quality": "ok"}
    steps = pd.DataFrame(flows).assign(price_eur_mwh=300.0, export_eur_mwh=50.0)
    costs_eur = for_a_trial(steps, load_scenario(find("home")))["cost_eur"]
    assert costs_eur.tolist() == pytest.approx([0.5 * 0.3, 0.1 * 0.05])


def test_a_unit_that_takes_power_gets_its_own_control_back(home):
    with home({"home.heat_pump.steering": "power"}) as bench:
        bench.run(3)
        bench.tick()
        asked_w = bench.truth()["applied_heat_pump_w"].tolist()
    np.testing.assert_equal(asked_w, [np.nan, 900, 900, np.nan])


def test_the_check_shows_a_home_and_control_needs_a_fail_safe(home):
    with home(unbound=["battery_kwh"]) as bench:
        unsafe = {"live.controls.setpoint_c.watchdog_address": None}
        lines = []
        with pytest.raises(heatlab.HeatlabError, match="2 of the checks"):  # its files are old
            check_lab(bench.file, unsafe | {"live.mode": "shadow"}, False, lines.append)
        text = " ".join(" ".join(lines).split())
        assert "ok tank_c 53 °C" in text and "ok setpoint_c set to 20.3 °C" in text
        assert "live.controls.battery_w: it is left to the unit without" in text
        with pytest.raises(heatlab.InputError, match="setpoint_c: if heatlab dies, nothing undoes"):
            bench.run(3, unsafe)
        assert not bench.room.commands


def test_a_new_lab_does_not_take_a_killed_ones_value_for_the_units(home, tmp_path):
    with home() as bench:
        run_until_killed(bench, 2)
        bench.out = tmp_path / "another"
        bench.run(8)
        assert bench.rows()[SETTINGS].iloc[-1].tolist() == [21, 55]
        assert now_held(bench) == [20.3, 53]


def test_a_control_is_handed_back_by_its_old_table_before_a_new_one_holds(home):
    with home(curve_offset=True) as bench:
        run_until_killed(bench, 2)
        bench.run(6, {"live.controls.setpoint_c.offset_from_c": 19})
        assert now_held(bench) == [20.3, 53]
        assert "manual" not in bench.kinds()


def test_a_fallback_gives_a_setpoint_its_own_mode_back(home):
    with home() as bench:
        lent = bench.room.devices().controls["battery_w"]  # the only emulated mode
        table = "live.controls.tank_setpoint_c"
        keys = {f"{table}.own_mode": lent.own_mode, f"{table}.steered_mode": lent.steered_mode}
        keys[f"{table}.mode"] = lent.mode.model_dump(exclude_none=True)
        bench.script[2] = lambda: bench.room.inject("dead-sensor", "tank")
        bench.run(7, keys | {"live.controls.battery_w": None})
        applied_c = bench.rows()["applied_tank_setpoint_c"]
    assert applied_c[1] == 55 and np.isnan(applied_c.iloc[-1])


@pytest.mark.parametrize(
    ("steering", "action", "held", "own"),
    [("setpoint", "tank_setpoint_c", 55, 53), ("sg-ready", "sg_ready", 1, 2)],
)
def test_a_hand_back_that_only_seemed_to_arrive_is_repeated(home, steering, action, held, own):
    with home({"home.heat_pump.steering": steering, "home.zones.living.initial_c": 21.5}) as bench:
        bench.script[3] = lambda: bench.switch("stop")
        bench.script[4] = lambda: bench.room.set_by_hand(action, held)  # as a cloud's next poll
        bench.run(8)
        assert bench.rows()[f"applied_{action}"].iloc[-1] == own
        bench.script[10] = lambda: bench.room.set_by_hand(action, held)  # now it is the owner
        bench.run(13)
        assert bench.rows()[f"applied_{action}"].iloc[-1] == held
