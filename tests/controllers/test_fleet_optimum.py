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
