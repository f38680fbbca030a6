import math

import numpy as np
import pytest

from heatlab.twin.core.time import Span
from heatlab.twin.feeds.household import Load, Pv
from heatlab.twin.home.battery import Battery
from heatlab.twin.plants.electric import ElectricSide
from heatlab.twin.records.checkpoints import pack, unpack

SPAN, NOON_S = Span(), 1_742_470_200
DARK = {"ghi_w_m2": 0.0, "outdoor_c": 5.0, "power_w": 0.0}
SUNNY = DARK | {"ghi_w_m2": 600.0}
HALF_FULL = Battery(initial_share=0.5)


def step(side, signals):
    return side.step(NOON_S, NOON_S, signals)


def test_a_battery_gives_back_its_round_trip():
    side = ElectricSide(None, None, Battery(capacity_kwh=9, power_w=4000, round_trip=0.81), SPAN)
    taken, given = (
        [step(side, DARK | {"applied_battery_w": watts})["battery_w"] for _ in range(40)]
        for watts in (1e5, -1e5)
    )
    assert (max(taken), min(given)) == (4000, -4000)
    assert (sum(taken) / 12e3, sum(given) / 12e3) == pytest.approx((10, -8.1))


def test_left_to_itself_a_battery_keeps_the_meter_still():
    side = ElectricSide(Load(), Pv(), HALF_FULL, SPAN)
    by_day, by_night = step(side, SUNNY), step(side, DARK | {"power_w": 1500.0})
    assert by_day["battery_w"] > 0 > by_night["battery_w"]
    assert by_day["grid_w"] == by_night["grid_w"] == 0


def test_pv_is_curtailed_only_for_what_the_home_cannot_use():
    free = step(ElectricSide(None, Pv(), None, SPAN), SUNNY)
    asked = {"power_w": 1000.0, "applied_export_limit_w": 500.0, "applied_battery_w": 700.0}
    held = step(ElectricSide(None, Pv(), HALF_FULL, SPAN), SUNNY | asked)
    assert (held["pv_w"], held["grid_w"]) == pytest.approx((2200, -500))
    assert held["pv_w"] + held["curtailed_w"] == pytest.approx(free["pv_w"])


def test_the_heat_pump_goes_before_the_battery_when_dimmed():
    side = ElectricSide(None, None, HALF_FULL, SPAN)
    signals = DARK | {"power_w": 3000.0, "dimmed_w": 4200.0, "applied_battery_w": 5000.0}
    assert side.most_power_w(NOON_S, NOON_S, signals) == 4200
    assert step(side, signals)["battery_w"] == 1200


def random_signals(rng):
    def or_not(value):
        return value if rng.random() < 0.6 else math.nan

    return {
        "ghi_w_m2": rng.choice([0, rng.uniform(0, 800)]).item(),
        "outdoor_c": 5.0,
        "power_w": rng.uniform(0, 6000),
        "applied_battery_w": or_not(rng.uniform(-9000, 9000)),
        "applied_export_limit_w": or_not(rng.uniform(0, 3000)),
        "dimmed_w": or_not(2000.0),
    }


def test_whatever_is_asked_power_balances_and_limits_hold():
    rng, battery = np.random.default_rng(1), Battery(capacity_kwh=2)
    side = ElectricSide(Load(kwh_year=2000), Pv(peak_w=9000), battery, SPAN, 4000)
    for time_s in range(NOON_S, NOON_S + 300 * 2000, 300):
        signals, before_kwh = random_signals(rng), side.battery_kwh
        signals["power_w"] = min(signals["power_w"], side.most_power_w(time_s, time_s, signals))
        load_w, pv_w, battery_w, grid_w, _ = side.step(time_s, time_s, signals).values()
        assert grid_w == pytest.approx(load_w + signals["power_w"] + battery_w - pv_w, abs=1e-6)
        assert abs(grid_w) <= max(4000, load_w) + 1e-6 and pv_w >= 0
        assert not -grid_w > signals["applied_export_limit_w"] + 1e-6
        assert not signals["power_w"] + battery_w > signals["dimmed_w"] + 1e-6
        stored_w = battery_w * 0.9 ** (0.5 if battery_w > 0 else -0.5)
        assert side.battery_kwh - before_kwh == pytest.approx(stored_w / 12e3, abs=1e-9)
        assert 0 <= side.battery_kwh <= 2


def test_an_array_of_homes_goes_as_a_single_one_does_even_through_a_saved_state():
    loads, pvs = [Load(), None, Load()], [Pv(), Pv(azimuth_deg=90), None]
    tables, rng = (loads, pvs, [HALF_FULL, None, Battery()]), np.random.default_rng(2)
    one, state = ElectricSide(Load(), Pv(), HALF_FULL, SPAN, 5000), None
    for time_s in range(NOON_S, NOON_S + 300 * 30, 300):
        many = ElectricSide.of_many(*tables, SPAN, np.arange(3), 5000, state)
        signals = random_signals(rng)
        flows = many.step(time_s, time_s, signals)
        assert {k: v[0] for k, v in flows.items()} == one.step(time_s, time_s, signals)
        assert flows["load_w"][1] == flows["battery_w"][1] == flows["pv_w"][2] == 0
        state = unpack(pack(many.state()))


def test_self_consumption_over_rows_is_that_of_the_steps():
    side, rng = ElectricSide(Load(), Pv(), HALF_FULL, SPAN), np.random.default_rng(3)
    rows = [step(side, DARK | {"ghi_w_m2": sun}) for sun in rng.uniform(0, 600, 99).tolist()]
    net_w = np.array([row["load_w"] - row["pv_w"] for row in rows])
    assert HALF_FULL.self_consumption_w(net_w).tolist() == [row["battery_w"] for row in rows]
