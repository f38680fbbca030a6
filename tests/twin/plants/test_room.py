import numpy as np
import pytest
from scipy.integrate import solve_ivp

from heatlab.twin.home.network import advance, reading_c
from heatlab.twin.plants.room import Room


def test_a_step_is_the_solution_of_the_published_equations():
    def rates(_, state):
        air, mass = state
        sun_w = 5 * 300
        return [
            (110 * (2 - air) + 2000 * (mass - air) + 0.3 * sun_w + 6000) / 2.5e6,
            (2000 * (air - mass) + 0.7 * sun_w) / 1.2e7,
        ]

    exact = solve_ivp(rates, (0, 300), [21, 19], rtol=1e-12, atol=1e-12).y[:, -1]
    stepping = Room(solar_to_air=0.3).network().discretised()
    assert advance(stepping, 21, 19, 2, 300, 6000) == pytest.approx(exact, abs=1e-9)


def test_the_cop_follows_the_weather_but_never_falls_below_one():
    power_w = Room(cop_slope_per_k=0.1).power_w(np.array([17, 7, -3, -40]))
    assert power_w == pytest.approx([1500, 2000, 3000, 6000])


def test_a_sensor_rounds_after_its_noise():
    assert reading_c(20.12, 0.04, 0.1) == 20.2
    assert reading_c(20.12, 0.04, 0) == 20.16
