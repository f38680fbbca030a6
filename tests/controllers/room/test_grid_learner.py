import numpy as np
import pytest
from closed_loop import BRIEFING, Loop, outlook_at
from scipy.optimize import isotonic_regression

from heatlab import InputError
from heatlab.controllers.mabrl import Mabrl
from heatlab.controllers.registry import build
from heatlab.controllers.room.grid import Grid, Task, linear_moves
from heatlab.controllers.room.planner import Tracker
from heatlab.controllers.room.support import Support, Tuples, make_falling, measured_offsets_k
from heatlab.twin.estimation.room_log import inputs_of

GRID = Grid(np.linspace(19, 24, 21), np.linspace(20, 23, 7))
RUNNING_MEAN = {"memory": "running-mean", "support": "linear+elm"}


def test_shaping_is_scipys_isotonic_regression_within_the_band():
    advantages = np.random.default_rng(0).normal(size=(3, 2, 21, 7))
    expected = advantages.copy()
    expected[:, :, 4:16] = np.apply_along_axis(
        lambda line: isotonic_regression(line, increasing=False).x, 2, advantages[:, :, 4:16]
    )
    costs = dict.fromkeys(["start_cost_eur", "discomfort_cost_eur_kh", "step_cost_eur"], 1)
    make_falling(advantages, GRID, Task(outlook=outlook_at(), rule=None, power_w=None, **costs))
    np.testing.assert_allclose(advantages, expected)


def support_of(change_k, **settings):
    """Fit a support model to random tuples whose indoor temperature moves by `change_k`."""
    rng = np.random.default_rng(0)
    states, quarters = rng.uniform([19, 20], [24, 23], (6000, 2)), rng.integers(96, size=6000)
    on = rng.integers(2, size=6000)
    acting = np.column_stack(inputs_of(rng.uniform(-5, 15, 6000), rng.uniform(0, 300, 6000), on))
    following = states + np.outer(change_k(states[:, 0], on, quarters), [1, 0])
    tuples = Tuples(states, acting, quarters, following)
    tracker = Tracker(np.eye(2, 7), np.array([1.0, 0]), states[-1], 0, [0, 0])
    return tuples, Support.fit(tuples, tracker, Mabrl(**RUNNING_MEAN | settings), rng)


def test_the_elms_learn_a_daily_habit_that_no_linear_room_has():
    def change_k(indoor_c, on, quarters):
        return 0.4 * on - 0.02 * (indoor_c - 15) + 0.05 * np.sin(quarters / 96 * 2 * np.pi)

    outlook, (_, support) = outlook_at(), support_of(change_k)
    moves = linear_moves(support.matrix, outlook)
    moves += support.corrections(outlook, np.array([21.5, 21.5]))
    for on in (0, 1):
        expected_c = 22 + change_k(22, on, outlook.quarter)
        assert np.abs(moves[:, on, 0] @ [22, 21, 1] - expected_c).max() < 0.015


def test_measured_tuples_correct_virtual_ones_where_they_disagree():
    def change_k(indoor_c, on, quarters):
        return 0.4 * on - 0.2 * on * (np.abs(indoor_c - 21.5) < 0.6)

    tuples, support = support_of(change_k)
    light, heavy = (measured_offsets_k(tuples, support, GRID, w)[..., 0] for w in (1, 1e9))
    assert light[1, 10].mean() - light[1, 5].mean() < -0.1
    assert np.abs(heavy).max() < 1e-6


def requests_with(settings):
    return Loop().run(build("mabrl", BRIEFING, settings, "mabrl"), 400)


@pytest.fixture(scope="module")
def usual_requests():
    return requests_with({})


@pytest.mark.parametrize(
    "settings",
    [
        RUNNING_MEAN,
        {"memory": "none", "support": "elm"},
        {"support": "elm"},
        {"support": "grey-box", "shaping": False},
        {"virtual_tuples": 0},
        {"indoor_nodes": 4, "memory_nodes": 2, "horizon_hours": 1, "history_days": 2},
    ],
)
def test_each_departure_is_a_setting_that_changes_what_it_does(settings, usual_requests):
    assert requests_with(settings) != usual_requests


def test_exploration_is_confined_to_near_ties():
    def share_on(risk):
        settings = {"exploration": 1, "exploration_days": 1000, "exploration_risk": risk}
        return np.mean(Loop().run(build("mabrl", BRIEFING, settings, "mabrl"), 600)[200:])

    assert share_on(1) == pytest.approx(0.5, abs=0.08)
    assert share_on(0.01) < 0.4


@pytest.mark.parametrize("settings", [{"memory": "none"}, {"q_function": "trees"}])
def test_parts_that_do_not_fit_together_are_refused(settings):
    with pytest.raises(InputError, match=r"controller\.x: .* needs memory"):
        build("mabrl", BRIEFING, settings, "controller.x")
