"""Cooling, checked by arithmetic that knows no mirror."""

import numpy as np
import pytest
from running import hourly_data, rows, run, saved
from scipy.linalg import expm

import heatlab
from heatlab.controllers.base import PolicyMap
from heatlab.controllers.registry import Mirrored
from heatlab.twin.home.guard import BackupRule

NAMES = ["thermostat", "mabrl", "mpc", "mabrl-paper", "optimum"]


@pytest.fixture(scope="module")
def summer(tmp_path_factory):
    data = hourly_data()
    data["outdoor_c"] += 28
    return saved(data, tmp_path_factory.mktemp("summer") / "summer.csv") | {
        "comfort.mode": "cooling",
        "comfort.low_c": 22,
        "comfort.high_c": 25,
        "room.initial_c": 24,
        "room.internal_gain_w": 800,
        "room.cop_slope_per_k": 0.05,
    }


@pytest.fixture(scope="module")
def result(tmp_path_factory, summer):
    return run(tmp_path_factory.mktemp("cooled"), summer | {"controllers": NAMES, "days": 3})


@pytest.mark.parametrize("name", NAMES)
def test_the_rows_follow_the_mirrored_rule(result, name):
    rates = np.zeros((5, 5))
    rates[0] = np.array([-2110, 2000, 110, 2.5, 1]) / 2.5e6
    rates[1] = np.array([2000, -2000, 0, 2.5, 0]) / 1.2e7
    stepping, state, on = expm(rates * 300)[:2], [24, 24], False
    for row in result.steps(name).itertuples():
        assert row.indoor_c == pytest.approx(state[0], abs=2e-6)
        on = row.measured_c >= 25 or (row.measured_c >= 22 and (on or row.requested == 1))
        assert row.applied == on
        assert row.power_w == pytest.approx(on * 6000 / (3 + 0.05 * (35 - row.outdoor_c)))
        state = stepping @ [*state, row.outdoor_c, row.ghi_w_m2, 800 - 6000 * on]
    assert result.scores().loc[name, "starts_per_day"] > 1


def test_learners_save_and_the_optimum_saves_most(result):
    scores = result.scores()
    assert scores.loc["optimum", "overridden_steps"] == 0
    assert scores["objective_eur"].idxmin() == "optimum"
    assert (scores.loc[["mabrl", "mpc"], "savings_share"] > 0.4).all()


def test_a_policy_map_shows_the_rooms_own_temperatures():
    class HeatsWhenCold(heatlab.Controller):
        def policy_map(self):
            indoor_c = np.array([17.0, 18.0, 20.0])
            return PolicyMap(time_s=np.zeros(1), indoor_c=indoor_c, on=indoor_c[None] < 17.5)

    briefing = heatlab.Briefing(seed=1, timezone="UTC", rule=BackupRule(), objective=None)
    shown = Mirrored(briefing, HeatsWhenCold).policy_map()
    assert shown.indoor_c.tolist() == [22, 24, 25]
    assert shown.on.tolist() == [[False, False, True]]


def test_a_cooling_run_resumes(tmp_path, result):
    assert rows(heatlab.resume(result.path, out=tmp_path, progress=False), "mpc") == rows(
        result, "mpc"
    )


def test_what_was_learned_while_cooling_starts_no_heater(tmp_path, result):
    keys = {"controllers": ["mpc"], "controller.mpc.state": result.path / "mpc"}
    with pytest.raises(heatlab.InputError, match="cannot start from it"):
        run(tmp_path, keys)
