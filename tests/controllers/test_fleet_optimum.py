"""A fleet's optimum keeps the limit that each home's own would pass."""

import pytest

from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.scores import own_scores


def scores(base, name, **fleet):
    keys = {"days": 0.75, "start": "2025-01-10T12:00:00Z", "controllers": [name], "fleet.homes": 3}
    keys |= {"tariff.peak_eur_kw_month": 0} if base == "home" else {}
    inputs = inputs_of(base, keys | {f"fleet.{key}": value for key, value in fleet.items()})
    return own_scores(roll_out(inputs, name), inputs.scenario)


@pytest.mark.parametrize("base", ["home", "demo"])
def test_it_keeps_a_limit_and_comfort_at_a_cost(base):
    own, free = scores(base, "thermostat"), scores(base, "optimum")
    limit_w = 0.8 * free["quarter_peak_w"]
    held = scores(base, "optimum", limit_w=limit_w)
    assert held["quarter_peak_w"] < 1.05 * limit_w and held["over_limit_kwh"] < 0.05
    assert held["worst_too_cold_kh"] < own["worst_too_cold_kh"] + 0.05
    assert free["cost_eur"] < own["cost_eur"]
    assert held["cost_eur"] > 0.99 * free["cost_eur"]


def test_it_passes_a_limit_sooner_than_let_a_home_get_cold():
    held = scores("home", "optimum", limit_w=1000, homes=2)
    assert held["over_limit_kwh"] > 1 and held["worst_too_cold_kh"] < 0.2


def test_a_limit_that_falls_within_a_quarter_hour_counts_by_its_mean():
    # Each quarter-hour opens with a step of ample room.
    at = [f"{hour:02}:{minute:02}" for hour in range(13, 22) for minute in range(0, 60, 5)]
    schedule = [
        {"start": a, "end": b, "limit_w": 6000} for a, b in zip(at[::3], at[1::3], strict=True)
    ]
    keys = {"limit_w": 600, "homes": 2}
    uneven = scores("demo", "optimum", **keys, schedule=schedule)
    even = [{"start": "13:00", "end": "22:00", "limit_w": 2400}]
    assert uneven["cost_eur"] == scores("demo", "optimum", **keys, schedule=even)["cost_eur"]
