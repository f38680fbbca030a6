from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatlab.twin.core.time import Span, wall_s
from heatlab.twin.home.guard import Backup, BackupRule, Comfort, Guard


@pytest.mark.parametrize(
    ("measured_c", "was_on", "requested", "with_latch", "without"),
    [
        (20.0, False, False, True, True),
        (20.01, False, False, False, False),
        (21.0, False, True, True, True),
        (21.0, True, False, True, False),
        (23.0, True, False, True, False),
        (23.0, False, True, True, True),
        (23.01, True, True, False, False),
    ],
)
def test_the_published_table(measured_c, was_on, requested, with_latch, without):
    for latch, expected in ((True, with_latch), (False, without)):
        assert BackupRule(latch).step(int(was_on), requested, measured_c, 20, 23)[0] is expected


@given(
    st.lists(st.tuples(st.booleans(), st.sampled_from([15, 21, 30])), max_size=80),
    st.integers(0, 6),
    st.integers(0, 6),
)
def test_minimum_times_outrank_the_band_and_no_more(steps, on_steps, off_steps):
    rule, mode, applied = BackupRule(False, on_steps, off_steps), 0, [False] * 10
    for requested, measured_c in steps:
        on, mode = rule.step(mode, requested, measured_c, 20, 23)
        held = len(list(next(groupby(reversed(applied)))[1]))
        locked = held < (on_steps if applied[-1] else off_steps)
        assert on == (applied[-1] if locked else {15: True, 21: requested, 30: False}[measured_c])
        applied.append(on)


@pytest.mark.parametrize(
    ("local", "low_c"),
    [
        ("2024-12-06T22:55", 20),  # a Friday
        ("2024-12-06T23:00", 17),
        ("2024-12-07T05:55", 17),
        ("2024-12-07T06:00", 20),
        ("2024-12-07T23:00", 20),
        ("2024-07-05T23:00", 17),  # summer time
    ],
)
def test_a_period_runs_past_midnight_by_the_local_clock(local, low_c):
    night = {"days": ["fri"], "start": "23:00", "end": "06:00", "low_c": 17}
    span = Span(start=local)
    assert Comfort(schedule=[night]).band().at(wall_s(span.start_s, span.timezone)) == (low_c, 23)


@pytest.mark.parametrize("mode", ["heating", "cooling"])
def test_a_guard_over_homes_is_that_of_each_home_restored_at_each_step(mode):
    comfort, rng = (
        Comfort(mode=mode, min_on_minutes=15, min_off_minutes=10),
        np.random.default_rng(1),
    )
    many, states = Guard(Backup(comfort)), [None] * 4
    for _ in range(30):
        signals = {
            "requested": rng.random(4) < 0.5,
            "measured_c": rng.choice([19, 20, 21, 23, 24], 4),
        }
        for n, applied in enumerate(many.step(0, 0, signals)["applied"]):
            one = Guard(Backup(comfort, states[n]))
            assert one.step(0, 0, {k: v[n] for k, v in signals.items()})["applied"] == applied
            states[n] = one.state()


def test_a_later_stage_overrules_an_earlier_one():
    class Curfew:
        def step(self, time_s, wall_s, signals):
            return {"applied": signals["applied"] and wall_s >= 3600}

        def state(self):
            return {"curfew": True}

    guard, cold = Guard(Backup(Comfort()), Curfew()), {"requested": False, "measured_c": 15}
    assert [guard.step(0, wall, cold)["applied"] for wall in (0, 3600)] == [False, True]
    assert guard.state() == {"mode": 1, "curfew": True}
