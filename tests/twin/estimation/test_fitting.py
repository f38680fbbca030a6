from dataclasses import replace

import numpy as np
import pytest
from room_logs import errors, log_of, thermostat_table
from threadpoolctl import threadpool_info, threadpool_limits

from heatlab.twin.estimation.calibration import Assessment, best_fit
from heatlab.twin.estimation.coordinates import heat_loss_w_k, time_constants_h
from heatlab.twin.estimation.figures import doubts_of, figures_of
from heatlab.twin.estimation.fit import fit
from heatlab.twin.estimation.prediction import Arx, predicted_c
from heatlab.twin.estimation.preparation import resolution_k
from heatlab.twin.estimation.verdict import checks_of_steps
from heatlab.twin.plants.room import Room


@pytest.fixture(scope="module")
def log():
    return log_of(thermostat_table(days=4))


@pytest.fixture(scope="module")
def found(log):
    return fit(log, "etp", "none")


@pytest.mark.parametrize(
    ("structure", "room"),
    [
        ("envelope", Room(air_conductance_w_k=0, envelope_conductance_w_k=120)),
        ("one-node", Room(mass_conductance_w_k=0, air_capacity_j_k=8e6, solar_to_air=1)),
        ("etp", Room(internal_gain_w=400)),
    ],
)
def test_the_true_structure_is_chosen_and_its_keys_recovered(structure, room):
    found = best_fit(log_of(thermostat_table(room, days=7)))
    assert found.structure == structure
    assert max(errors(found.keys, room).values()) < 0.05


def test_intervals_hold_the_truth_about_nine_times_in_ten():
    truth, covered = dict(Room()), []
    for seed in range(20):
        figures = figures_of(fit(log_of(thermostat_table(days=2, seed=seed)), "etp", "none"))
        covered += [f.low <= truth[key] <= f.high for key, f in figures.items() if key in truth]
    assert len(covered) == 120
    assert 0.8 < np.mean(covered) < 0.99


def test_heat_loss_and_time_constants_are_those_of_the_stepped_room():
    room = Room(air_conductance_w_k=40, envelope_conductance_w_k=90)
    matrix = room.network().discretised()
    steady_k_per_w = np.linalg.solve(np.eye(2) - matrix[:, :2], matrix[:, 4])[0]
    decays = np.sort(np.linalg.eigvals(matrix[:, :2]))[::-1]
    assert heat_loss_w_k(dict(room)) == pytest.approx(1 / steady_k_per_w)
    assert list(time_constants_h(dict(room)).values()) == pytest.approx(-1 / 12 / np.log(decays))


def test_a_prediction_is_the_estimate_stepped_forward(log, found):
    state_c = found.filter(log).states_c[500]
    for inputs in log.inputs[500:596]:
        state_c = found.grey_box(log).matrix @ np.r_[state_c, inputs]
    assert predicted_c(found, log, 96)[596] == pytest.approx(state_c[0])


def test_no_prediction_sees_a_later_reading(log, found):
    changed, arx = replace(log, measured_c=log.measured_c.copy()), Arx.fit(log, 3)
    changed.measured_c[501:] += 5
    for predict in (lambda one: predicted_c(found, one, 96), lambda one: arx.predicted_c(one, 96)):
        moved = np.abs(predict(changed) - predict(log)) > 1e-6
        assert np.flatnonzero(moved)[0] == 501 + 96


def test_arx_is_exact_on_a_perfect_sensor_even_if_readings_were_hidden():
    log = log_of(thermostat_table(Room(sensor_noise_k=0), days=3))
    arx = Arx.fit(log.without_readings(np.arange(len(log)) // 200 == 1), 2)
    assert arx.predicted_c(log, 96)[100:] == pytest.approx(log.measured_c[100:], abs=1e-3)


def test_the_tested_quarter_chooses_nothing(log):
    clean = Assessment.of(log, cooling=False, knows_timing=True)
    spoilt = replace(log, measured_c=log.measured_c.copy())
    spoilt.measured_c[clean.tested] += 1
    other = Assessment.of(spoilt, cooling=False, knows_timing=True)
    assert (other.chosen.fit.point, other.arx_order) == (clean.chosen.fit.point, clean.arx_order)
    assert other.errors_k(8)["twin"] > 5 * clean.errors_k(8)["twin"]


def test_plausible_rooms_spread_as_the_interval_says_around_a_changed_room(found):
    insulated = found.room(Room()).model_copy(update={"air_conductance_w_k": 55.0})
    rooms = found.uncertainty.rooms(insulated, 400, seed=1)
    value, low, high = figures_of(found)["heat_loss_w_k"]
    drawn = np.percentile([room.air_conductance_w_k for room in rooms], [5, 95]) / 55 - 1
    assert drawn == pytest.approx([low / value - 1, high / value - 1], rel=0.25)
    assert {(room.envelope_conductance_w_k, room.internal_gain_w) for room in rooms} == {(0, 0)}


def test_what_a_dull_log_cannot_tell_is_named_with_an_experiment(log, found):
    assert doubts_of(found, log) == []
    steady = {"outdoor_c": np.full(864, 5.0), "ghi_w_m2": np.zeros(864)}
    dull = log_of(thermostat_table(days=3, weather=steady))
    doubts = {doubt.key: doubt for doubt in doubts_of(fit(dull, "etp", "none"), dull)}
    assert "irradiance" in doubts["solar_aperture_m2"].experiment
    assert "mild days and cold ones" in doubts["internal_gain_w"].experiment


@pytest.mark.parametrize("hours_west", [0, 8])
def test_unlogged_sun_is_found_in_a_log_that_has_no_local_clock(log, hours_west):
    dark = replace(log, start_s=log.start_s + 3600 * hours_west, ghi_w_m2=0 * log.ghi_w_m2)
    found = fit(dark)
    first, *_ = checks_of_steps(found, found.room(Room()), dark)
    assert not first.passed and "as from the sun" in first.finding


@pytest.mark.parametrize(
    ("rounded", "expected_k"),
    [
        (lambda c: c, 0),
        (lambda c: np.round(c * 2) / 2, 0.5),
        (lambda c: np.round((np.round(c * 1.8 + 32) - 32) / 1.8, 1), 5 / 9),
    ],
)
def test_the_resolution_is_read_from_the_values(log, rounded, expected_k):
    assert resolution_k(rounded(log.measured_c)) == pytest.approx(expected_k, abs=0.02)


@pytest.mark.parametrize("calibrate", [fit, best_fit, Assessment.of])
def test_a_fit_keeps_to_one_thread(log, calibrate, monkeypatch):
    def count_threads(*_):
        raise RuntimeError({pool["num_threads"] for pool in threadpool_info()})

    monkeypatch.setattr("heatlab.twin.estimation.filter.most_probable", count_threads)
    with threadpool_limits(2), pytest.raises(RuntimeError, match=r"^\{1\}$"):
        calibrate(log)


def test_a_sensor_in_whole_kelvins_does_not_bias_the_capacities():
    room = Room(sensor_resolution_k=1)
    found = Assessment.of(log_of(thermostat_table(room, days=7)), False, knows_timing=True).fit
    assert found.keys["air_capacity_j_k"] == pytest.approx(room.air_capacity_j_k, rel=0.04)
    assert found.keys["mass_conductance_w_k"] == pytest.approx(room.mass_conductance_w_k, rel=0.03)


def test_gains_that_come_and_go_leave_the_heat_loss_within_its_interval():
    hours = dict(zip(("mon", "tue", "wed", "thu", "fri"), (17, 3, 11, 0, 14), strict=True))
    room = Room(
        schedule=[
            {"days": [day], "start": f"{hour}:00", "end": f"{hour + 6}:00", "internal_gain_w": 400}
            for day, hour in hours.items()
        ]
    )
    found = best_fit(log_of(thermostat_table(room, days=7)))
    loss = figures_of(found)["heat_loss_w_k"]
    assert found.gains == "none" and loss.low < room.heat_loss_w_k < loss.high
