from itertools import product

import numpy as np
import pytest
from milp import solve
from running import inputs

from heatlab.controllers.optimum import best_schedule
from heatlab.twin.home.network import advance, reading_c


def outcome(problem, requests):
    """Return the objective and the applied actions of a series of requests."""
    p, room, rates = problem, problem.room, problem.objective
    matrix = room.network().discretised().tolist()
    (air, mass), mode = p.initial_c, p.initial_mode
    total, applied = 0.0, [p.rule.is_on[mode]]
    for k, request in enumerate(requests):
        seen = reading_c(air, p.noise_k[k], room.sensor_resolution_k)
        on, mode = p.rule.step(mode, request, seen, p.low_c[k], p.high_c[k])
        total += on * p.power_w[k] * p.price_eur_mwh[k] / 12e6
        total += rates.start_cost_eur * (on and not applied[-1])
        total += rates.discomfort_cost_eur_kh * max(p.low_c[k] - air, air - p.high_c[k], 0) / 12
        heat_w = on * room.heat_w + p.gain_w[k]
        air, mass = advance(matrix, air, mass, p.outdoor_c[k], p.ghi_w_m2[k], heat_w)
        applied.append(on)
    return total, applied[1:]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"comfort.latch": False, "objective.start_cost_eur": 0.004},
        {"comfort.latch": False, "comfort.min_on_minutes": 15, "comfort.min_off_minutes": 10},
        {"objective.discomfort_cost_eur_kh": 2, "room.sensor_resolution_k": 0.1},
        {"tariff.markup_eur_mwh": -300, "room.cop_slope_per_k": 0.1, "room.internal_gain_w": 300},
    ],
)
def test_it_finds_the_best_of_all_schedules(changes):
    small = {"start": "2024-12-02T04:30Z", "room.initial_c": 20.2, "comfort.high_c": 21}
    problem = inputs(small | {"days": 11 / 288} | changes).problem()
    best = min(outcome(problem, each)[0] for each in product([False, True], repeat=11))
    assert best_schedule(problem)[1] == pytest.approx(best, abs=1e-9)
    assert best != 0


@pytest.mark.parametrize("mode", ["heating", "cooling"])
def test_it_can_start_from_a_running_heater_and_a_mass_of_its_own(mode):
    given = inputs({"days": 9 / 288, "comfort.high_c": 21, "comfort.mode": mode})
    running = int(given.problem().rule.is_on.argmax())
    problem = given.problem(start=(20.5, 19.0, running))
    assert np.abs(problem.initial_c).tolist() == [20.5, 19.0]
    best = min(outcome(problem, each)[0] for each in product([False, True], repeat=9))
    on, objective_eur = best_schedule(problem)
    assert on[0], "the latch holds"
    assert objective_eur == pytest.approx(best, abs=1e-9)


def test_its_schedule_passes_the_backup_rule_unchanged_at_the_cost_it_claims():
    problem = inputs(
        {"days": 3, "comfort.min_on_minutes": 15, "room.sensor_noise_k": 0.2}
    ).problem()
    on, objective_eur = best_schedule(problem, refinement=1)
    assert outcome(problem, on) == (pytest.approx(objective_eur), on.tolist())


@pytest.mark.parametrize(
    ("start", "changes"),
    [
        ("2024-12-01T02:00Z", {}),
        ("2024-12-03T06:00Z", {}),
        ("2024-12-05T14:00Z", {"objective.start_cost_eur": 0.01}),
        ("2024-12-07T03:00Z", {"objective.discomfort_cost_eur_kh": 0.5}),
        pytest.param(
            "2024-12-09T12:00Z",
            {"comfort.latch": False, "objective.start_cost_eur": 0.02},
            marks=pytest.mark.servers,
        ),
    ],
)
def test_it_agrees_with_a_proven_mixed_integer_optimum_over_four_hours(start, changes):
    problem = inputs({"start": start, "days": 1 / 6, "room.initial_c": 20.3} | changes).problem()
    solution = solve(problem, time_limit_s=600)
    assert solution.proven
    assert solution.on.any()
    assert outcome(problem, solution.on)[0] == pytest.approx(solution.objective_eur, rel=1e-4)
    assert best_schedule(problem)[1] == pytest.approx(solution.objective_eur, rel=0.005)


@pytest.mark.parametrize(
    ("winter", "latch", "thermostat_eur", "optimum_eur"),
    [
        ("2015-16", True, 23.24, 19.47),
        ("2022-23", True, 189.50, 173.60),
        ("2024-25", True, 97.48, 85.40),
        ("2015-16", False, 21.70, 18.17),
        ("2022-23", False, 178.12, 162.04),
        ("2024-25", False, 91.51, 79.57),
    ],
)
@pytest.mark.servers
def test_the_reference_case_costs_what_an_independent_script_found(
    shared_data, winter, latch, thermostat_eur, optimum_eur
):
    file = shared_data / "winters" / f"be-{winter}.csv"
    case = {"prices.file": file, "weather.file": file, "start": f"{winter[:4]}-12-01T00:00:00Z"}
    problem = inputs(
        case | {"days": 60, "room.sensor_noise_k": 0, "comfort.latch": latch}
    ).problem()
    never = np.zeros(problem.steps, bool)
    assert outcome(problem, never)[0] == pytest.approx(thermostat_eur, rel=0.002)
    assert best_schedule(problem)[1] == pytest.approx(optimum_eur, rel=0.002)


@pytest.mark.parametrize("heavy", [{"room.air_capacity_j_k": 3e8}, {"room.mass_capacity_j_k": 2e8}])
def test_it_stores_heat_in_a_room_that_a_step_of_heating_hardly_moves(heavy):
    problem = inputs({"comfort.latch": False, "room.initial_c": 20.01} | heavy).problem()
    in_the_cheapest = [
        outcome(problem, problem.price_eur_mwh <= price)[0] for price in set(problem.price_eur_mwh)
    ]
    coarse_eur, fine_eur = (best_schedule(problem, refinement)[1] for refinement in (1, 2.5))
    assert coarse_eur <= min(in_the_cheapest)
    assert coarse_eur == pytest.approx(fine_eur, rel=0.015)
