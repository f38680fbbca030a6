from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatlab.twin.core.time import Span, wall_s
from heatlab.twin.home.guard import BackupRule, Comfort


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
