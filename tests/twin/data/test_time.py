"""Properties of time zones and of resampling."""

from datetime import UTC, datetime, timedelta
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from data_files import Reading, moments, refusal, seconds, table
from hypothesis import given
from hypothesis import strategies as st

from heatlab.twin.data.quantities import Series

CHANGES = [
    ("Europe/Brussels", "2024-03-31T01:00"),
    ("Europe/Brussels", "2024-10-27T01:00"),
    ("Europe/London", "2021-10-31T01:00"),
    ("America/New_York", "2023-11-05T06:00"),
    ("America/New_York", "2023-03-12T07:00"),
    ("Australia/Adelaide", "2024-04-06T16:30"),
    ("Asia/Kolkata", "2024-10-27T01:00"),
]
FORMS = ["%F %T", "%d.%m.%Y %R", "%b %d %Y %I:%M %p"]


@given(
    st.sampled_from(CHANGES),
    st.sampled_from([5, 15, 30, 60]),
    st.integers(2, 30),
    st.sampled_from(FORMS),
    st.sampled_from([1, -1]),
)
def test_local_times_over_a_clock_change_come_back_in_utc(change, minutes, hours, form, direction):
    zone, moment = change
    first = datetime.fromisoformat(moment) - timedelta(hours=hours)
    times = moments(first.isoformat(), 2 * hours * 60 // minutes, minutes)
    rows = [f"{time.astimezone(ZoneInfo(zone)):{form}},{i}" for i, time in enumerate(times)]
    reading = Reading("\n".join(["time,power_w", *rows[::direction]]), timezone=zone)
    assert reading.by_time("power_w") == {time.timestamp(): i for i, time in enumerate(times)}
    assert reading.notes == ""


@given(
    st.lists(st.integers(0, 4_000_000_000_000), min_size=1, max_size=20, unique=True),
    st.sampled_from([zone for zone, _ in CHANGES]),
)
def test_any_times_with_offsets_are_those_of_the_standard_library(millis, zone):
    times = [datetime(1975, 1, 1, tzinfo=UTC) + timedelta(milliseconds=ms) for ms in millis]
    rows = [f"{time.astimezone(ZoneInfo(zone)).isoformat()},1" for time in times]
    found_s = Reading("\n".join(["time,power_w", *rows])).series["power_w"].time_s
    assert found_s == pytest.approx(sorted(time.timestamp() for time in times), rel=0, abs=1e-6)


def test_a_repeated_hour_that_was_sorted_keeps_its_order():
    clocks = ["01:30", "02:00", "02:00", "02:30", "02:30", "03:00"]
    rows = [f"2024-10-27 {clock},{value}" for clock, value in zip(clocks, "013245", strict=True)]
    reading = Reading("\n".join(["time,power_w", *rows]), timezone="Europe/Brussels")
    assert reading.values("power_w") == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(("date", "hours"), [("2024-10-27", 25), ("2024-03-31", 23)])
def test_hours_that_are_counted_through_a_clock_change(date, hours):
    after = f"{datetime.fromisoformat(date) + timedelta(days=1):%F}"
    days = [(date, hour) for hour in range(1, hours + 1)] + [(after, h) for h in range(1, 25)]
    text = "\n".join(["date,hour,price_eur_mwh", *(f"{day},{hour},1" for day, hour in days)])
    time_s = Reading(text, timezone="Europe/Brussels").series["price_eur_mwh"].time_s
    assert np.diff(time_s).tolist() == [3600] * (hours + 23)


def test_a_clock_without_summer_time_is_not_read_as_one_with():
    text = table("outdoor_c", [1, 2, 3, 4], start="2024-03-31T00:00").replace("Z", "")
    assert "UTC+1" in refusal(text, timezone="Europe/Brussels")


@given(st.integers(1, 30), st.integers(4, 30), st.booleans())
def test_hours_and_quarter_hours_each_hold_for_their_own_interval(hours, quarters, hours_first):
    steps_s = ([3600] * (hours + 1) + [900] * 4 * quarters)[:: 1 if hours_first else -1]
    steps_s += steps_s[-1:]
    times_s = seconds("2025-09-30T00:00") + np.cumsum([0, *steps_s[:-1]])
    series = Reading("\n".join(["time,price_eur_mwh", *(f"{t},1" for t in times_s)])).series
    assert (series["price_eur_mwh"].until_s - times_s).tolist() == steps_s


SAMPLES = st.lists(
    st.tuples(st.integers(1, 2000), st.integers(-1000, 1000)), min_size=1, max_size=30
)


def held(samples):
    edges_s = np.cumsum([0.0, *(length_s for length_s, _ in samples)])
    values = np.array([value / 7 for _, value in samples])
    return Series(edges_s[:-1], edges_s[1:], values, "", "", False)


@given(SAMPLES)
def test_step_means_are_the_means_of_the_seconds(samples):
    series = held(samples)
    by_second = np.repeat(series.values, [length_s for length_s, _ in samples])
    steps = len(by_second) // 300
    exact = [sum(map(Fraction, by_second[300 * i :][:300])) / 300 for i in range(min(steps, 5))]
    if steps:
        means = series.step_means(0, steps)
        assert means[:5] == pytest.approx([float(mean) for mean in exact], abs=1e-9)
        assert means.sum() * 300 == pytest.approx(by_second[: 300 * steps].sum(), abs=1e-5)


@given(SAMPLES, SAMPLES)
def test_a_step_does_not_depend_on_later_values(past, future):
    steps = sum(length_s for length_s, _ in past) // 300
    if steps:
        assert np.array_equal(
            held(past).step_means(0, steps), held(past + future).step_means(0, steps)
        )
