import numpy as np
import pytest
from scipy.integrate import solve_ivp

from heatlab.twin.core.time import Span
from heatlab.twin.home.network import Heater, Home, Network, advance, reading_c
from heatlab.twin.plants.native import EtpRoom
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
    matrix = Room(solar_to_air=0.3).network().discretised()
    assert advance(matrix, 21, 19, 2, 300, 6000) == pytest.approx(exact, abs=1e-9)


def test_so_is_that_of_three_nodes_with_a_heated_floor():
    def rates(_, state):
        air, walls, floor = state
        return [
            (90 * (2 - air) + 1800 * (walls - air) + 1000 * (floor - air) + 4 * 300) / 5.4e6,
            (110 * (2 - walls) + 1800 * (air - walls)) / 3.6e7,
            (1000 * (air - floor) + 2 * 300 + 6000) / 2.2e7,
        ]

    network = Network(
        capacities_j_k=np.array([5.4e6, 3.6e7, 2.2e7]),
        conductances_w_k=np.array([[0, 1800, 1000], [1800, 0, 0], [1000, 0, 0]]),
        losses_w_k=np.array([90, 110, 0]),
        apertures_m2=np.array([4, 0, 2]),
        heat_shares=np.array([0, 0, 1]),
    )
    exact = solve_ivp(rates, (0, 300), [21, 19, 25], rtol=1e-12, atol=1e-12).y[:, -1]
    home = Home(network, Heater(heat_w=6000, cop=3))
    assert home.advance([21, 19, 25], 2, 300, 6000) == pytest.approx(exact, abs=1e-9)


def test_a_home_and_the_planners_two_nodes_agree_to_the_bit():
    home = Room(envelope_conductance_w_k=40).home()
    for values in np.random.default_rng(1).uniform(0, 30, (50, 5)).tolist():
        unrolled = advance(home.network.discretised(), *values)
        assert home.advance(values[:2], *values[2:]) == list(unrolled)


@pytest.mark.parametrize("cooling", [False, True])
def test_rooms_as_arrays_give_the_bits_of_each_alone(cooling):
    rooms = [
        Room(),
        Room(air_capacity_j_k=9e5, heat_w=2000, internal_gain_w=150, initial_c=18),
        Room(mass_conductance_w_k=0, cop=2, cop_slope_per_k=0.1),
    ]
    many = EtpRoom.of_many(rooms, Span(), cooling=cooling)
    alone = [EtpRoom(room, Span(), cooling=cooling) for room in rooms]
    for step, on in enumerate(np.random.default_rng(1).random((20, 3)) < 0.5):
        now, weather = (300 * step, 300 * step), {"outdoor_c": step - 5.0, "ghi_w_m2": 80.0}
        together = many.measure(*now, weather) | many.step(*now, weather | {"applied": on})
        for n, plant in enumerate(alone):
            own = plant.measure(*now, weather) | plant.step(*now, weather | {"applied": on[n]})
            assert own == {name: values[n] for name, values in together.items()}


def test_the_cop_follows_the_weather_but_never_falls_below_one():
    power_w = Room(cop_slope_per_k=0.1).power_w(np.array([17, 7, -3, -40]))
    assert power_w == pytest.approx([1500, 2000, 3000, 6000])


def test_a_sensor_rounds_after_its_noise():
    assert reading_c(20.12, 0.04, 0.1) == 20.2
    assert reading_c(20.12, 0.04, 0) == 20.16
