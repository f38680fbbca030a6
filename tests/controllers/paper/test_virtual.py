import numpy as np
import pytest
from closed_loop import outlook_at

from heatlab.controllers.paper.batch import Batch, is_far, virtual_batch

OUTLOOK = outlook_at(outdoor_c=np.full(432, 5.0), ghi_w_m2=np.zeros(432))
# All quarters, the band with half a kelvin to spare, and the weather of `measured`.
SPANS = np.array([95, 4, 10, 300, 1])


def nearest(states, actions, known_states, known_actions):
    apart = np.linalg.norm(states[:, None] - known_states, axis=2)
    return (apart + (actions[:, None] != known_actions)).min(axis=1)


def measured():
    rng = np.random.default_rng(0)
    states = rng.uniform([0, 21, 0, 0, 0], [95, 23, 10, 300, 1], (600, 5))
    states[:, [0, 4]] = states[:, [0, 4]].round()
    states[:2, 2:4] = [[0, 0], [10, 300]]
    return Batch(states, rng.random(600) < 0.2, states)


def support(states, applied):
    return 0.4 * applied + 0.01 * (states[:, 2] - states[:, 1])


def virtual(wanted=300, draws=2000, radius=0.3, latch=True):
    rng = np.random.default_rng(1)
    return virtual_batch(
        measured(), support, OUTLOOK, latch, rng, wanted=wanted, draws=draws, radius=radius
    )


@pytest.mark.parametrize("radius", [0, 0.3, 1.2])
@pytest.mark.parametrize("known_on_share", [0, 0.3])
def test_the_search_agrees_with_brute_force(radius, known_on_share):
    rng = np.random.default_rng(2)
    known_states, known_actions = rng.random((200, 4)), rng.random(200) < known_on_share
    states = np.vstack([rng.uniform(-0.5, 1.5, (400, 4)), known_states[:20]])
    actions = rng.random(len(states)) < 0.5
    expected = nearest(states, actions, known_states, known_actions) > radius
    assert 0 < expected.mean() < 1
    assert (is_far(states, actions, known_states, known_actions, radius) == expected).all()


def test_virtual_tuples_lie_just_beyond_the_radius_and_farther():
    kept, known = virtual(), measured()
    distances = nearest(kept.states / SPANS, kept.requested, known.states / SPANS, known.requested)
    assert 0.3 < distances.min() < 0.31


def test_drawing_stops_at_n_kept_or_h_drawn():
    assert len(virtual(wanted=300, draws=2000)) == 300
    assert len(virtual(wanted=300, draws=100, radius=0)) == 100
    assert len(virtual(radius=10)) == 0


@pytest.mark.parametrize("latch", [False, True])
def test_the_backup_rule_and_the_support_model_complete_each_tuple(latch):
    kept = virtual(latch=latch)
    for state, asked, after in zip(kept.states, kept.requested, kept.next_states, strict=True):
        quarter, indoor_c, outdoor_c, sun_w_m2, was_on = state
        on = asked or (latch and was_on)
        on = indoor_c <= 20 or (on and indoor_c <= 23)
        change_k = 0.4 * on + 0.01 * (outdoor_c - indoor_c)
        assert after[1:] == pytest.approx([indoor_c + change_k, outdoor_c, sun_w_m2, float(on)])
        assert after[0] in (quarter, (quarter + 1) % 96)
    assert (kept.next_states[:, 0] != kept.states[:, 0]).mean() == pytest.approx(1 / 3, abs=0.08)
