import pytest

from heatlab.controllers.mabrl import exploration_rate, random_request
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY


@pytest.mark.parametrize(("day", "expected"), [(1, 0.4), (2, 0.32), (5, 0.2), (13, 0.1)])
def test_the_rate_follows_the_published_formula_all_day(day, expected):
    for steps in ((day - 1) * STEPS_PER_DAY, day * STEPS_PER_DAY - 1):
        assert exploration_rate(steps, 0.4, 4) == pytest.approx(expected)


@pytest.mark.parametrize("rate", [0, 0.1, 0.4, 1])
def test_a_fair_coin_is_tossed_at_that_rate(rate):
    answers = [random_request(1, step * STEP_S, rate) for step in range(20_000)]
    for side in (False, True):
        assert answers.count(side) / len(answers) == pytest.approx(rate / 2, rel=0.08)


def test_the_tosses_follow_from_seed_and_time_alone():
    times_s = [step * STEP_S for step in range(100)]
    first = [random_request(1, time_s, 0.4) for time_s in times_s]
    assert [random_request(1, time_s, 0.4) for time_s in reversed(times_s)] == first[::-1]
    assert [random_request(2, time_s, 0.4) for time_s in times_s] != first
