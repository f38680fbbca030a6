import numpy as np
import pytest
from scipy.stats import multivariate_normal

from heatlab.twin.core.time import step_times
from heatlab.twin.estimation.filter import filtered
from heatlab.twin.estimation.grey_box import RelativeFit
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.feeds.series import generate
from heatlab.twin.home.network import advance
from heatlab.twin.plants.room import Room


def test_the_filter_gives_the_likelihood_of_the_joint_normal_distribution():
    rng, rows = np.random.default_rng(0), 12
    transition, process = np.array([[0.8, 0.15], [0.05, 0.95]]), np.array([0.3, 0.1])
    forcing, measured = rng.normal(size=(rows, 2)), rng.normal(size=rows)
    # Each state as its mean plus a linear map of all independent shocks.
    mean, shocks = np.full(2, measured[0]), np.zeros((2, 2 * rows))
    shocks[:, :2] = np.diag([1, 2])
    means, maps = [], []
    for row in range(1, rows):
        mean, shocks = transition @ mean + forcing[row - 1], transition @ shocks
        shocks[:, 2 * row : 2 * row + 2] = np.diag(np.sqrt(process))
        means.append(mean[0])
        maps.append(shocks[0])
    joint = multivariate_normal(means, np.array(maps) @ np.array(maps).T + np.eye(rows - 1))

    _, innovations, variances, _ = filtered(
        transition, forcing, measured, np.ones(rows, bool), process, 4.0
    )
    terms = innovations**2 / variances + np.log(2 * np.pi * variances)
    assert -terms[1:].sum() / 2 == pytest.approx(joint.logpdf(measured[1:]))


@pytest.mark.parametrize("nodes", [1, 2, 4])
def test_the_filter_is_the_textbooks_for_any_number_of_nodes(nodes):
    rng, rows, eye = np.random.default_rng(nodes), 60, np.eye(nodes)
    transition = 0.98 * rng.dirichlet(np.ones(nodes), nodes)
    process, doubts = rng.random(nodes), rng.random(rows) * (rng.random(rows) < 0.2)
    forcing, measured = rng.normal(size=(rows, nodes)), rng.normal(size=rows)
    measured[[7, 8, 40]] = np.nan
    follows = ~np.isin(np.arange(rows), [0, 25])
    found = filtered(transition, forcing, measured, follows, process, 4.0, doubts)

    sensor = eye[0]
    for row in range(rows):
        innovation, variance = 0, 1
        if not follows[row]:
            state, covariance = np.full(nodes, measured[row]), np.diag(4 - 3 * sensor)
        else:
            state = transition @ state + forcing[row - 1]
            noise = np.diag(process + doubts[row - 1] * sensor)
            covariance = transition @ covariance @ transition.T + noise
        if follows[row] and np.isfinite(measured[row]):
            innovation, variance = measured[row] - sensor @ state, sensor @ covariance @ sensor + 1
            gain = covariance @ sensor / variance
            state = state + gain * innovation
            covariance = (eye - np.outer(gain, sensor)) @ covariance
        assert found.states_c[row] == pytest.approx(state)
        assert (found.innovations_k[row], found.variances[row]) == pytest.approx(
            (innovation, variance)
        )
    assert found.gain == pytest.approx(gain)


def thermostat_log(room, days, noise_k):
    weather = generate(step_times(1_739_000_100 // 300 * 300, 288 * days))
    matrix, state, on, states, actions = room.network().discretised(), (21, 21), False, [], []
    for outdoor_c, ghi_w_m2 in zip(weather["outdoor_c"], weather["ghi_w_m2"], strict=True):
        on = state[0] <= 20 or (on and state[0] <= 23)
        states.append(state)
        actions.append(on)
        state = advance(matrix, *state, outdoor_c, ghi_w_m2, on * room.heat_w)
    states = np.array(states)
    measured = states[:, 0] + np.random.default_rng(1).normal(0, noise_k, len(states))
    outside = {name: np.array(weather[name]) for name in ("outdoor_c", "ghi_w_m2")}
    return RoomLog(measured_c=measured, heat_w=np.array(actions, float), **outside), states


@pytest.mark.parametrize(
    ("room", "noise_k"),
    [
        (Room(), 0.05),
        (Room(), 0),
        (
            Room(
                air_capacity_j_k=4e5, mass_conductance_w_k=400, air_conductance_w_k=40, heat_w=1500
            ),
            0.05,
        ),
        (
            Room(
                air_capacity_j_k=2e7, mass_capacity_j_k=6e7, air_conductance_w_k=400, heat_w=15000
            ),
            0.1,
        ),
    ],
)
def test_five_days_of_a_thermostat_reveal_the_room_and_its_hidden_mass(room, noise_k):
    log, states = thermostat_log(room, 5, noise_k)
    model, true = RelativeFit.of(log).grey_box(), room.network().discretised()
    assert model.sensor_noise_k == pytest.approx(noise_k, abs=0.006)
    assert model.matrix[0, 4] == pytest.approx(true[0, 4] * room.heat_w, rel=0.05)
    assert model.matrix[0, 1] == pytest.approx(true[0, 1], rel=0.1)
    assert np.std(model.filter(log).states_c[288:, 1] - states[288:, 1]) < 0.05


def test_a_gap_teaches_nothing_false():
    log, _ = thermostat_log(Room(), 5, 0.05)
    cut = log.only(np.isin(np.arange(len(log)), np.r_[:500, 707:1440]))
    assert RelativeFit.of(cut).sensor_noise_k == pytest.approx(0.05, abs=0.004)
