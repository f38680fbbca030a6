"""What was not yet known at a moment changes no action before it."""

import pytest
from running import CONTROLLERS, hourly_data, run_undrawn, saved

CAUSAL = [kind for kind in CONTROLLERS if kind != "optimum"]
KEYS = {"controllers": CAUSAL, "days": 1.75}
AFTERWARDS = KEYS | {
    "prices.known": "afterwards",
    "controllers": ["price-rule", "mpc"],
    "days": 2.3,
}
FIRST_KNOWN = "2024-12-03T12:00Z"  # 13:00 local time on Tuesday


def requests(folder, data, keys):
    result = run_undrawn(folder / "run", keys | saved(data, folder / "data.csv"))
    return {kind: result.steps(kind)["requested"] for kind in keys["controllers"]}


@pytest.fixture(scope="module")
def unchanged(tmp_path_factory):
    return requests(tmp_path_factory.mktemp("unchanged"), hourly_data(), KEYS)


def assert_they_part_only_once_it_is_known(before, after):
    for kind in before:
        assert before[kind][:FIRST_KNOWN].equals(after[kind][:FIRST_KNOWN]), kind
    assert any(not before[kind].equals(after[kind]) for kind in before)


def test_wednesdays_prices_change_nothing_before_they_appear(tmp_path, unchanged):
    data = hourly_data()
    data.loc["2024-12-03T23:00Z":, "price_eur_mwh"] *= -3
    assert_they_part_only_once_it_is_known(unchanged, requests(tmp_path, data, KEYS))


def test_weather_beyond_the_mornings_forecast_changes_nothing_before_the_next(tmp_path, unchanged):
    data = hourly_data()
    data.loc["2024-12-04T16:00Z":, ["outdoor_c", "ghi_w_m2"]] *= [-3, 3]
    assert_they_part_only_once_it_is_known(unchanged, requests(tmp_path, data, KEYS))


def test_prices_that_are_known_afterwards_change_nothing_before_the_next_replan(tmp_path_factory):
    data = hourly_data()
    before = requests(tmp_path_factory.mktemp("before"), data, AFTERWARDS)
    data.loc["2024-12-03T04:00Z":, "price_eur_mwh"] *= -3
    after = requests(tmp_path_factory.mktemp("after"), data, AFTERWARDS)
    assert_they_part_only_once_it_is_known(before, after)
