from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from closed_loop import BRIEFING, Loop, outlook_at

from heatlab.controllers.registry import build
from heatlab.twin.core.time import OUTLOOK_STEPS, STEPS_PER_DAY
from heatlab.twin.records.checkpoints import pack, unpack

KINDS = ["brl-paper", "mabrl-paper"]


def learner(kind, briefing=BRIEFING, **settings):
    return build(kind, briefing, settings, "controller")


def plan_after_two_days(controller, **outlook_changes):
    loop = Loop()
    loop.run(controller, 2 * STEPS_PER_DAY)
    controller.replan(outlook_at(loop.time_s, **outlook_changes))
    return controller.policy_map().on


@pytest.mark.parametrize("kind", KINDS)
def test_a_restored_learner_goes_on_with_the_same_requests_and_plans(kind):
    original, restored, loop = learner(kind, history_days=2), learner(kind, history_days=2), Loop()
    loop.run(original, 500)
    restored.load_state(unpack(pack(original.save_state())))
    assert np.array_equal(restored.policy_map().on, original.policy_map().on)
    assert copy(loop).run(restored, 400) == loop.run(original, 400)
    np.testing.assert_equal(restored.save_state(), original.save_state())


def test_before_it_has_seen_the_heater_run_it_has_no_plan():
    controller = learner("mabrl-paper", exploration=0)
    assert not any(Loop().run(controller, 3))
    controller.replan(outlook_at())
    assert controller.policy_map() is None


def test_on_its_first_day_a_coin_asks_for_heat_in_a_fifth_of_the_steps():
    requests = [
        Loop().run(learner("brl-paper", replace(BRIEFING, seed=seed)), 60) for seed in range(40)
    ]
    assert np.mean(requests) == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("kind", KINDS)
def test_it_asks_for_more_heat_when_paid_to_than_when_heat_is_dear(kind):
    prices = np.where(np.arange(OUTLOOK_STEPS) < 48, -500.0, 500.0)
    on = plan_after_two_days(learner(kind), price_eur_mwh=prices)
    assert on[:12].mean() > 0.7 > on[20:].mean()


def test_brl_is_mabrl_without_virtual_tuples():
    prices = {"price_eur_mwh": 100 * np.cos(np.arange(OUTLOOK_STEPS) / 10)}
    brl = plan_after_two_days(learner("brl-paper"), **prices)
    none_kept = plan_after_two_days(learner("mabrl-paper", virtual_radius=10), **prices)
    assert np.array_equal(brl, none_kept)
    assert not np.array_equal(brl, plan_after_two_days(learner("mabrl-paper"), **prices))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "settings",
    [
        {"horizon_hours": 1, "trees": 1, "elm_members": 1, "virtual_draws": 1},
        {"horizon_hours": 36, "trees": 2, "tree_min_split": 1000, "shaping_minutes": 50},
        {"shaping_minutes": 480, "shaping_temperatures": 2, "virtual_radius": 0},
        {"horizon_hours": 1, "trees": 2, "tree_fitting": "refit", "shaping": False},
    ],
)
def test_settings_at_their_limits_still_give_a_plan(settings):
    controller = learner("mabrl-paper", **settings)
    Loop().run(controller, 200)
    assert len(controller.policy_map().time_s) >= 32
