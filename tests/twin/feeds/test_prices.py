import numpy as np
import pandas as pd
import pytest
from running import hourly_data, inputs, saved


def at(local):
    return int(pd.Timestamp(local, tz="Europe/Brussels").timestamp())


def feed(tmp_path, first="2024-11-28", changes=None):
    """Prices that count the hours, so that each tells where it came from."""
    data = hourly_data(first).assign(price_eur_mwh=np.arange(288.0))
    start = (pd.Timestamp(first) + pd.Timedelta(days=2)).date().isoformat()
    keys = saved(data, tmp_path / "data.csv") | {"start": start, "days": 10} | (changes or {})
    return inputs(keys).prices


@pytest.mark.parametrize(
    ("first", "now", "known_hours"),
    [
        ("2024-11-28", "2024-12-02T12:55", 11 + 1 / 12),
        ("2024-11-28", "2024-12-02T13:00", 35),
        ("2024-10-22", "2024-10-26T21:00", 28),  # tomorrow has 25 hours
        ("2024-03-26", "2024-03-30T21:00", 26),  # tomorrow has 23
    ],
)
def test_tomorrows_prices_appear_at_one(tmp_path, first, now, known_hours):
    prices = feed(tmp_path, first)
    seen, is_estimate = prices.known_at(at(now))
    known = round(known_hours * 12)
    assert is_estimate.tolist() == [False] * known + [True] * (432 - known)
    np.testing.assert_array_equal(seen[:known], prices.paid_eur_mwh(at(now), known))
    assert seen[known:].max() <= seen[known - 1]


def test_the_estimate_is_the_last_known_day(tmp_path):
    prices = feed(tmp_path)
    seen, _ = prices.known_at(at("2024-12-02T05:00"))
    np.testing.assert_array_equal(seen[19 * 12 :], prices.paid_eur_mwh(at("2024-12-02"), 17 * 12))


def test_prices_that_are_always_known_end_with_the_data(tmp_path):
    prices = feed(tmp_path, changes={"prices.known": "always"})
    assert not prices.known_at(at("2024-12-02T05:00"))[1].any()
    assert (~prices.known_at(at("2024-12-09T21:00"))[1]).sum() == 4 * 12


def test_prices_known_afterwards_are_estimated_from_the_past_alone(tmp_path):
    prices, now_s = feed(tmp_path, changes={"prices.known": "afterwards"}), at("2024-12-02T05:00")
    seen, is_estimate = prices.known_at(now_s)
    assert is_estimate.all()
    assert seen[0] == np.mean([4, 28, 52, 76])  # this hour on each earlier day
    assert seen.max() < prices.paid_eur_mwh(now_s, 1)[0]


def test_day_ahead_prices_can_stand_in_for_them(tmp_path):
    saved(hourly_data().assign(price_eur_mwh=777.0), tmp_path / "ahead.csv")
    changes = {"prices.known": "afterwards", "prices.estimate.file": tmp_path / "ahead.csv"}
    prices, now_s = feed(tmp_path, changes=changes), at("2024-12-02T05:00")
    assert set(prices.known_at(now_s)[0]) == {777}
    assert prices.paid_eur_mwh(now_s, 1)[0] == 100


def test_a_real_imbalance_export_is_only_known_afterwards(shared_data):
    export = shared_data / "prices" / "elia-ods047-2023-03.csv"
    assert (
        inputs(
            {"prices.file": export, "start": "2023-03-20", "prices.known": "day-ahead"}
        ).prices.known
        == "afterwards"
    )


def test_a_tariff_adds_markup_fees_by_time_of_use_and_vat(tmp_path):
    peak = {"start": "17:00", "end": "20:00", "fee_eur_mwh": 90}
    tariff = {"markup_eur_mwh": 10, "fee_eur_mwh": 50, "vat_percent": 6, "schedule": [peak]}
    prices, now_s = feed(tmp_path, changes={"tariff": tariff}), at("2024-12-02T16:55")
    expected = [(111 + 10 + 50) * 1.06, (112 + 10 + 90) * 1.06]
    assert prices.paid_eur_mwh(now_s, 2) == pytest.approx(expected)
    assert prices.known_at(now_s)[0][:2] == pytest.approx(expected)


def test_a_day_and_night_tariff_needs_no_market_and_is_never_an_estimate():
    night = {"start": "22:00", "end": "07:00", "fixed_eur_mwh": 200}
    given = inputs({"tariff": {"fixed_eur_mwh": 300, "schedule": [night]}})
    seen, is_estimate = given.prices.known_at(at("2024-12-02T05:00"))
    assert seen[::12].tolist() == [200] * 2 + [300] * 15 + [200] * 9 + [300] * 10
    assert not is_estimate.any()
    assert not given.provenance()["prices"]["synthetic"]
