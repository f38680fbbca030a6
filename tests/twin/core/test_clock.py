import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heatlab.twin.core.randomness import normal_at
from heatlab.twin.core.time import Span, is_replan_time, local_time, step_times, wall_times

ZONES = ["Europe/Brussels", "America/New_York", "Asia/Kathmandu", "Australia/Lord_Howe", "UTC"]


@given(st.integers(5_000_000, 6_000_000), st.integers(0, 60_000), st.sampled_from(ZONES))
def test_wall_times_are_those_of_pandas(first_step, steps, zone):
    times_s = step_times(first_step * 300, steps)
    local = pd.to_datetime(times_s, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    np.testing.assert_array_equal(wall_times(times_s, zone), local.as_unit("s").astype("int64"))


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_replans_keep_their_local_hours_when_the_clocks_change(day):
    span = Span(start=day, days=1)
    replans = [t for t in span.times_s().tolist() if is_replan_time(t, span.timezone)]
    assert [f"{local_time(t, span.timezone):%H:%M}" for t in replans] == ["05:00", "13:00", "21:00"]


def test_a_start_without_an_offset_is_local():
    assert Span(start="2024-07-01", timezone="Europe/Brussels").start.isoformat() == (
        "2024-06-30T22:00:00+00:00"
    )


def test_a_draw_depends_on_seed_purpose_and_time_alone():
    times_s = step_times(0, 3000).tolist()
    forwards = [normal_at(1, "a", t) for t in times_s]
    assert [normal_at(1, "a", t) for t in reversed(times_s)] == forwards[::-1]
    assert np.std(forwards) == pytest.approx(1, abs=0.05)
    for other in ([normal_at(2, "a", t) for t in times_s], [normal_at(1, "b", t) for t in times_s]):
        assert abs(np.corrcoef(forwards, other)[0, 1]) < 0.06
