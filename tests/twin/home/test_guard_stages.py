"""A home's guard keeps its limits whatever is asked, and leaves a planner room to work."""

import itertools
import math

import numpy as np
import pytest
from homes_plant import COMFORT, THREE_ZONES, Loop, home_of, kwh, too_cold_kh, winter

from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.tariff import TariffTable

DAYS = 3
SETBACK = Comfort(low_c=20, high_c=22, schedule=[{"start": "23:00", "end": "07:00", "low_c": 18}])


def hostile(kind, ranges, seed):
    rng = np.random.default_rng(seed)

    def answer(step, row):
        if kind == "random":
            return {
                name: rng.uniform(*edges) for name, edges in ranges.items() if rng.random() < 0.8
            }
        sign = {"off": -1, "full": 1, "flip": (-1) ** step}[kind]
        return dict.fromkeys(ranges, sign * 1e12) | ({"to_tank": 0} if "to_tank" in ranges else {})

    return answer


def most_changes_a_day(values):
    changes = np.cumsum(np.diff(values, prepend=values[0]) != 0)
    return (changes[STEPS_PER_DAY:] - changes[:-STEPS_PER_DAY]).max()


CASES = itertools.product(("setpoint", "power", "sg-ready"), ("off", "full", "flip", "random"))
BUILDINGS = ({}, {"zones.living.emitter": "radiators"}, THREE_ZONES, {}, THREE_ZONES)


@pytest.mark.parametrize(("seed", "case"), list(enumerate(CASES)))
def test_hostile_controllers_stay_within_the_limits(seed, case):
    steering, kind = case
    battery = {"capacity_kwh": 5, "power_w": 3000}
    home = home_of(BUILDINGS[seed % 5] | {"heat_pump.steering": steering, "battery": battery})
    comfort = SETBACK if seed % 3 == 2 else COMFORT
    answer = hostile(kind, home.nameplate(comfort).actions, seed)
    rows = Loop(home, comfort).run(*winter(DAYS * STEPS_PER_DAY, sun_w_m2=50), answer)

    for prefix in home.prefixes:
        assert (rows[prefix + "indoor_c"] > rows[prefix + "low_c"] - 0.9).all()
        assert (rows[prefix + "indoor_c"] < rows[prefix + "high_c"] + 2).all()
        assert too_cold_kh(rows, prefix) < 2 * DAYS
    assert (rows["tank_c"] < 44).mean() < 0.02 and kwh(rows["hot_water_short_w"]) < 0.1
    assert rows["tank_c"].max() < 60.2
    assert ((rows["battery_kwh"] >= 0) & (rows["battery_kwh"] <= 5)).all()
    assert abs(rows["battery_w"]).max() <= 3000
    for name in rows:
        if name.startswith("applied_") and name.endswith(("setpoint_c", "sg_ready")):
            assert most_changes_a_day(rows[name]) <= 48
    runs = [(on, len(list(steps))) for on, steps in itertools.groupby(rows["on"])][1:-1]
    assert all(steps >= (4 if on else 2) for on, steps in runs)


@pytest.mark.parametrize(
    ("steering", "action"),
    [
        ("setpoint", {"setpoint_c": 15}),
        ("power", {"heat_pump_w": 0}),
        ("sg-ready", {"sg_ready": 1}),
    ],
)
def test_withholding_heat_for_days_leaves_a_zone_hardly_cold(steering, action):
    home = home_of({"heat_pump.steering": steering})
    rows = Loop(home).run(*winter(4 * STEPS_PER_DAY, mean_c=-2, sun_w_m2=50), action)
    assert too_cold_kh(rows) < 4 * 0.5


SMALL_BATH = {
    "zones.bath": {
        "air_conductance_w_k": 15,
        "air_capacity_j_k": 5e5,
        "mass_capacity_j_k": 3e6,
        "mass_conductance_w_k": 200,
        "solar_aperture_m2": 0,
        "emitter": "air",
        "low_c": 21,
        "high_c": 24,
        "neighbours_w_k": {"living": 20},
    }
}


def test_one_zone_cannot_be_made_to_starve_another():
    def answer(step, row):
        return {"setpoint_c": 26 if step // 72 % 2 else 15}

    rows = Loop(home_of(SMALL_BATH)).run(*winter(2 * STEPS_PER_DAY, mean_c=-2), answer)
    assert too_cold_kh(rows, "bath_") < 8


def test_the_unit_starts_for_a_small_zone_alone():
    rows = Loop(home_of(SMALL_BATH)).run(*winter(2 * STEPS_PER_DAY, mean_c=11, sun_w_m2=400))
    assert too_cold_kh(rows, "bath_") < 1


def test_a_spent_budget_cannot_hold_a_zone_cold():
    def answer(step, row):
        return {"setpoint_c": 15 + (step % 2) * (step < 46) * 0.1 + (step > 100) * 6}

    rows = Loop(home_of()).run(np.full(2 * STEPS_PER_DAY, -3.0), 0, answer)
    assert most_changes_a_day(rows["applied_setpoint_c"]) <= 48
    assert rows["indoor_c"].min() > 19.3
    assert rows["applied_setpoint_c"][-1] == 21


def test_dimming_and_the_connection_bind_the_unit_and_the_battery():
    home = home_of(
        {"load": {}, "battery": {}, "zones.living.initial_c": 12, "heat_pump.heat_w": 5e3}
    )
    tariff = TariffTable(
        connection_w=4000, dimming=[{"start": "02:00", "end": "05:00", "limit_w": 900}]
    )
    rows = Loop(home, tariff=tariff).run(np.full(STEPS_PER_DAY, -10.0), 0, {"battery_w": 5000})
    is_dimmed = ~np.isnan(rows["dimmed_w"])
    assert (rows["power_w"] + rows["battery_w"])[is_dimmed] == pytest.approx(900)
    assert rows["grid_w"].max() == pytest.approx(max(4000, rows["load_w"].max()), abs=1e-6)


def test_a_planner_may_preheat_coast_and_ride_the_lower_edge():
    def answer(step, row):
        return {"setpoint_c": 21.7 if step < 288 else 15 if step < 336 else 20.15}

    rows = Loop(home_of({"tank": None})).run(np.full(3 * STEPS_PER_DAY, 6.0), 0, answer)
    assert (rows["applied_setpoint_c"] == rows["requested_setpoint_c"]).mean() > 0.98
    assert rows["indoor_c"][287] > 21.5 and not rows["power_w"][288:336].any()
    assert rows["indoor_c"][-100:] == pytest.approx(20.15, abs=0.05)


def test_without_readings_everything_goes_back_to_the_unit():
    asked = {"requested_setpoint_c": 15.0, "requested_tank_setpoint_c": 35.0}
    asked |= {"requested_heat_pump_w": 0.0, "requested_to_tank": 0.0, "measured_c": None}
    decided = home_of().guard(COMFORT).step(0, 0, asked)
    assert (decided["applied_setpoint_c"], decided["applied_tank_setpoint_c"]) == (20.3, 53)
    assert math.isnan(decided["applied_heat_pump_w"]) and math.isnan(decided["applied_to_tank"])
