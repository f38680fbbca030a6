"""The twin's estimate, against the thermostat run in the true room."""

import numpy as np
import pytest
from lab_folder import COMFORT, ROOM, START_S, days_of, simulated

from heatlab.scenarios.live.savings import estimate, judged_twin, plausible_rooms
from heatlab.scenarios.run.scores import in_control
from heatlab.twin.home.guard import Comfort
from heatlab.twin.plants.room import Room

JULY_S = START_S + 225 * 86_400


def lab_and_truth(days, **keys):
    rows = simulated(days_of(shadow=2, ok=days), **keys)
    thermostat = simulated(days_of(shadow=2 + days), **keys)
    return rows, thermostat["cost_eur"].sum() - rows["cost_eur"].sum()


@pytest.mark.parametrize(
    ("changes", "comfort", "start_s"),
    [
        ({}, COMFORT, START_S),
        ({"cop_slope_per_k": 0.001}, Comfort(latch=False, min_off_minutes=30), START_S),
        ({"internal_gain_w": 1200.0}, Comfort(mode="cooling"), JULY_S),
    ],
)
def test_in_the_true_room_the_replay_is_the_thermostats_run(changes, comfort, start_s):
    room = ROOM.model_copy(update=changes)
    rows, truth_eur = lab_and_truth(4, room=room, comfort=comfort, start_s=start_s)
    found = estimate(rows, in_control(rows), comfort, [room])
    assert abs(truth_eur) > 0.02
    assert found.saving_eur.middle == pytest.approx(truth_eur, abs=1e-4)
    assert found.steps == 4 * 288


def test_a_coarse_sensor_rounds_in_the_replay_too():
    room = ROOM.model_copy(update={"sensor_resolution_k": 1.0})
    rows, truth_eur = lab_and_truth(20, room=room)
    found = estimate(rows, in_control(rows), COMFORT, [room])
    assert found.saving_eur.middle == pytest.approx(truth_eur, abs=0.015 * found.bill_eur)


def test_the_calibrated_interval_holds_the_truth_despite_gaps():
    rows, truth_eur = lab_and_truth(12)
    rows.loc[1000:1010, ["measured_c", "quality"]] = np.nan, "fallback+sensor"
    rows = rows.drop(range(2000, 2004))
    twin, verdict = judged_twin(rows, Room(), False)
    assert verdict.fit_for_whatifs
    found = estimate(rows, in_control(rows), COMFORT, plausible_rooms(twin, Room(), 1))
    assert 0 < found.saving_eur.low < truth_eur < found.saving_eur.high < 2 * truth_eur
    assert found.steps == 12 * 288 - 15


def test_the_thermostat_saves_nothing_against_itself():
    rows = simulated(days_of(baseline=3))
    assert estimate(rows, in_control(rows), COMFORT, [ROOM, Room()]).saving_eur == (0, 0, 0)
