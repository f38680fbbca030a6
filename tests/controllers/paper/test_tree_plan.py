from dataclasses import replace

import numpy as np
import pytest
from closed_loop import BRIEFING, START_S, outlook_at

from heatlab import Observation
from heatlab.controllers.paper.batch import Batch
from heatlab.controllers.paper.policy import batch_plan, coming_costs_eur, with_forecast
from heatlab.controllers.room.settings import LearnerSettings
from heatlab.twin.core.time import HOUR_S, OUTLOOK_STEPS, STEP_S
from heatlab.twin.home.guard import BackupRule
from heatlab.twin.home.tariff import Objective

STEPS = np.arange(OUTLOOK_STEPS, dtype=float)
LEVELS_C = np.arange(20, 23.6, 0.5)


def test_a_tuple_costs_what_its_quarter_will_next_cost():
    outlook = outlook_at(START_S + HOUR_S, price_eur_mwh=STEPS, extra_eur_mwh=0 * STEPS + 6)
    states = np.array([[6, 21, 0, 0, 1], [0, 21, 0, 0, 0], [6, 21, 0, 0, 1.0]])
    after = states.copy()
    after[:, 4] = [1, 1, 0]
    batch = Batch(states, np.zeros(3, bool), after)
    costs = coming_costs_eur(batch, outlook, 1200, Objective(start_cost_eur=0.5))
    # 0.1 kWh; 01:30 is 6 steps ahead, and 00:00 is 276.
    assert costs == pytest.approx([1e-4 * (6 + 6), 1e-4 * (276 + 6) + 0.5, 0])


def test_only_the_forecasts_quarters_take_its_weather():
    forecast = outlook_at(START_S + HOUR_S, outdoor_c=STEPS, ghi_w_m2=2 * STEPS).first(96)
    states = np.array([[quarter, 21, -3, 50, 1.0] for quarter in (3, 5, 35, 36)])
    changed = with_forecast(states, forecast)
    assert changed[:, 2:4].tolist() == [[-3, 50], [3, 6], [93, 186], [-3, 50]]
    assert (changed[:, [0, 1, 4]] == states[:, [0, 1, 4]]).all()
    assert (states[:, 2] == -3).all()


def toy_move(level, requested):
    """A room without a latch that gains half a kelvin a quarter if heated, and else loses it."""
    on = (level == 0) | (requested & (LEVELS_C[level] <= 23))
    return level + np.where(on, 1, -1), on


def toy_plan(prices, **settings):
    quarter, level, was_on, requested = np.indices((96, len(LEVELS_C), 2, 2)).reshape(4, -1)
    after, on = toy_move(level, requested > 0)
    still = np.zeros((2, len(level)))
    batch = Batch(
        np.column_stack([quarter, LEVELS_C[level], *still, was_on]),
        requested > 0,
        np.column_stack([(quarter + 1) % 96, LEVELS_C[after], *still, on]),
    )
    outlook = outlook_at(
        price_eur_mwh=np.resize(prices.repeat(3), OUTLOOK_STEPS),
        outdoor_c=0 * STEPS,
        ghi_w_m2=0 * STEPS,
    )
    briefing = replace(BRIEFING, rule=BackupRule(latch=False))
    settings = LearnerSettings(horizon_hours=1, trees=3, tree_min_split=2, **settings)
    return batch_plan(batch, 2000, outlook, briefing, settings)


def asks(plan, step, indoor_c):
    seen = Observation(
        time_s=START_S + step * STEP_S,
        quarter=step // 3,
        measured_c=indoor_c,
        outdoor_c=0,
        ghi_w_m2=0,
        was_on=False,
        power_w=0,
    )
    return plan.request(seen)


def test_the_plan_for_a_known_room_is_that_of_value_iteration():
    prices = np.random.default_rng(0).uniform(20, 200, 96)
    levels, values = np.arange(len(LEVELS_C)), np.zeros((96, len(LEVELS_C)))
    for _ in range(12):
        moves = (toy_move(levels, requested) for requested in (False, True))
        q = [prices[:, None] * on + np.roll(values, -1, axis=0)[:, after] for after, on in moves]
        values = np.minimum(*q)
    expected = (q[1] < q[0])[:32, 1:-1]
    plan = toy_plan(prices, shaping=False)
    found = [[asks(plan, 3 * at + 1, level_c) for level_c in LEVELS_C[1:-1]] for at in range(32)]
    assert 0.2 < expected.mean() < 0.8
    assert found == expected.tolist()


def test_a_shaped_plan_heats_before_a_peak_but_not_in_it():
    plan = toy_plan(np.where(np.arange(96) // 4 == 3, 900.0, 100.0))
    assert asks(plan, 30, 21)
    assert not asks(plan, 42, 21)
    assert (np.diff(plan.levels) <= 1e-12).all()


def test_a_plan_lasts_until_the_next_takes_effect_and_asks_nothing_after():
    plan = toy_plan(np.full(96, -50.0) - np.arange(96)[::-1])
    assert [asks(plan, step, 21) for step in (-1, 0, 96, 97)] == [False, True, True, False]
    picture = plan.policy_map()
    assert picture.on.shape == (len(picture.time_s), len(picture.indoor_c)) == (32, 31)
    assert picture.on[:, 10].tolist() == [asks(plan, 3 * quarter, 21) for quarter in range(32)]
