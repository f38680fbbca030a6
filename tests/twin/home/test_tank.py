"""The layered tank against closed forms, and its thermostat and legionella cycle."""

import math

import numpy as np
import pytest
from homes_plant import Loop, home_of, kwh, winter

from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.home import tank

LAYER_J_K = 40 * 4186.0


def test_a_draw_leaves_the_top_hot_and_takes_its_heat():
    layers_c = np.full(5, 50.0)
    assert tank.draw(layers_c, LAYER_J_K, 6000) == pytest.approx(6000)
    assert layers_c[-1] == 50 and layers_c[0] < 40
    assert (250 - layers_c.sum()) * LAYER_J_K == pytest.approx(6000 * STEP_S)


def test_lukewarm_water_lacks_the_heat_to_40_c():
    assert tank.draw(np.full(5, 30.0), LAYER_J_K, 3000) == pytest.approx(3000 * 20 / 30)


def test_a_draw_larger_than_the_tank_empties_it():
    layers_c = np.full(5, 50.0)
    assert tank.draw(layers_c, LAYER_J_K, 1e6) * STEP_S == pytest.approx(5 * 40 * LAYER_J_K)
    assert layers_c == pytest.approx(10)


def test_heat_rises_only_into_colder_water():
    layers_c = np.array([10.0, 20, 30, 50, 55])
    tank.heat(layers_c, LAYER_J_K, 45 * LAYER_J_K / STEP_S)
    assert layers_c == pytest.approx([35, 35, 35, 50, 55])


def test_an_idle_tank_cools_exponentially():
    home = home_of({"tank.draw_kwh_day": 0, "tank.loss_w_k": 1.5})
    rows = Loop(home).run(np.full(145, 22.0))
    assert rows["tank_c"][-1] == pytest.approx(20 + 33 * math.exp(-1.5 * 43_200 / (200 * 4186)))


def test_the_thermostat_reheats_from_2_to_8_k_above_the_low_limit():
    rows = Loop(home_of({"tank.draw_kwh_day": 0, "tank.loss_w_k": 8})).run(np.full(200, 22.0))
    assert rows["tank_middle_c"].min() == pytest.approx(47, abs=0.2)
    assert rows["tank_middle_c"][100:].max() == pytest.approx(53, abs=0.7)


def cycles(rows):
    return np.flatnonzero(np.diff((rows["tank_c"] >= 60).astype(int)) > 0) / STEPS_PER_DAY


@pytest.mark.parametrize(
    ("changes", "asked"),
    [
        ({}, {"heat_pump_w": 0, "to_tank": 0}),
        ({"heat_pump.max_supply_c": 50, "tank.high_c": 50}, {"tank_setpoint_c": 45}),
        ({"heat_pump.steering": "sg-ready"}, {"sg_ready": 1}),
    ],
)
def test_no_controller_skips_the_legionella_cycle(changes, asked):
    rows = Loop(home_of(changes), guarded=False).run(np.full(15 * STEPS_PER_DAY, 5.0), 0, asked)
    due = rows["legionella_due_h"][0] / 24
    assert cycles(rows)[:2] == pytest.approx([due, due + 7], abs=0.3)
    assert rows["tank_c"].max() < 60.2


@pytest.mark.parametrize(
    ("steering", "asked"),
    [
        ("setpoint", {"tank_setpoint_c": 60}),
        ("power", {"heat_pump_w": 1500, "to_tank": 1}),
        ("sg-ready", {"sg_ready": 4}),
    ],
)
def test_a_controller_may_bring_it_forward_by_two_days(steering, asked):
    rows = Loop(home_of({"heat_pump.steering": steering})).run(*winter(12 * STEPS_PER_DAY), asked)
    assert np.diff(cycles(rows))[0] == pytest.approx(5, abs=0.2)
    assert rows["tank_c"][rows["legionella_due_h"] < 120][:50].max() <= 58 + 1e-6
    assert kwh(rows["hot_water_short_w"]) == 0
