"""A home's optimum and price rule."""

import numpy as np
import pandas as pd
import piqp
import pytest
from scipy.optimize import linprog
from scipy.sparse import diags

import heatlab
from heatlab.controllers.home.optimum import search
from heatlab.controllers.home.optimum.programme import Course
from heatlab.controllers.home.optimum.truth import TrueState, Truth
from heatlab.controllers.registry import build
from heatlab.scenarios.run.rollout import (
    first_states,
    hindsight,
    inputs_of,
    roll_out,
    rolled_scores,
)
from heatlab.twin.records.checkpoints import pack, unpack

SPRING = {"start": "2025-03-20T00:00:00Z"}
EVERY_DAY = {"start": "17:00", "end": "19:00"}
ROOM = {"air_conductance_w_k": 90, "neighbours_w_k": {"living": 50}, "low_c": 18}
HOMES = {
    "reference": {},
    "spring, off the quarter": {"start": "2025-03-20T00:05:00Z"},
    "over a month's end, bare": {
        "start": "2025-01-31T00:00:00Z",
        **dict.fromkeys(("home.tank", "home.pv", "home.load"), False),
    },
    "radiators in a further zone": {"home.zones.study": ROOM | {"emitter": "radiators"}},
    "battery, dimming, connection": {
        "home.battery": True,
        "tariff.dimming": [EVERY_DAY | {"limit_w": 300}],
        "tariff.connection_w": 5000,
    },
    "negative prices": SPRING | {"tariff.fee_eur_mwh": -80, "tariff.export_offset_eur_mwh": -200},
    "costs of starts and discomfort": SPRING
    | {"objective.start_cost_eur": 0.3, "objective.discomfort_cost_eur_kh": 1},
    "low supply, on or off": {"home.heat_pump.max_supply_c": 52, "home.heat_pump.min_share": 1},
}


def home(keys, *controllers, days=2):
    return inputs_of("home", {"days": days, "controllers": ["thermostat", *controllers]} | keys)


@pytest.mark.parametrize("keys", HOMES.values(), ids=HOMES)
def test_optimum_lies_between_its_bound_and_the_thermostat_at_no_worse_comfort(keys):
    inputs = home(keys, "optimum")
    thermostat, optimum = rolled_scores(inputs).values()
    assert search.bound_eur(hindsight(inputs, "optimum")) < optimum["objective_eur"]
    assert optimum["objective_eur"] < thermostat["objective_eur"] - 0.2
    assert optimum["comfort_kept"]
    assert optimum["starts_per_day"] <= thermostat["starts_per_day"] + 2


def test_optimum_leaves_a_unit_that_is_too_small_its_backup():
    _, optimum = rolled_scores(home({"home.heat_pump.heat_w": 1500}, "optimum")).values()
    assert optimum["backup_kwh"] > 1
    assert optimum["comfort_kept"]


@pytest.mark.parametrize("days", [1 / 288, 4 / 288])
def test_optimum_runs_for_less_than_half_an_hour(days):
    inputs = home({"start": "2025-01-01T00:05:00Z"}, "optimum", days=days)
    assert len(roll_out(inputs, "optimum")) == round(days * 288)


def test_highs_finds_nothing_cheaper_than_the_programme_s_answer(monkeypatch):
    """A point solves a convex programme if it solves the linear one of its own gradient."""
    given, found = [], []

    class Watched(piqp.SparseSolver):
        def setup(self, *problem):
            given.extend(problem)
            found.append(self)
            super().setup(*problem)

    monkeypatch.setattr(piqp, "SparseSolver", Watched)
    known = hindsight(home(SPRING | {"home.battery": True}, "optimum", days=3), "optimum")
    truth = Truth(known)
    span, start = slice(0, truth.count), TrueState.of(known.new_episode(), truth.time_s[0])
    search.relaxed(truth, span, start, Course.guessed(truth, span)).solve(1e-8)
    upper, cost, equal, totals, at_most, _, limits, least, most = given
    x = found[0].result.x
    gradient = (upper + upper.T - diags(upper.diagonal())) @ x + cost
    highs = linprog(gradient, at_most, limits, equal, totals, np.column_stack([least, most]))
    assert highs.success
    assert gradient @ x == pytest.approx(highs.fun, abs=1e-3)  # EUR
    assert np.abs(equal @ x - totals).max() < 1e-6
    assert (at_most @ x - limits).max() < 1e-6


@pytest.mark.parametrize("name", ["optimum", "price-rule"])
def test_a_saved_state_goes_on_with_the_same_requests(name):
    inputs = home(SPRING | {"home.heat_pump.steering": "power"}, name, days=1)

    def new(state):
        controller = build(name, inputs.scenario.briefing(), {}, name)
        if state:
            controller.load_state(unpack(pack(state)))
        return controller

    class Restarted(heatlab.Controller):
        inner = new(first_states(inputs, [name]).get(name))

        def act(self, observation):
            if observation.time_s % 5100 == 0:
                self.inner = new(self.inner.save_state())
            return self.inner.act(observation)

        def replan(self, outlook):
            self.inner.replan(outlook)

    restarted = roll_out(inputs, Restarted(inputs.scenario.briefing()))
    pd.testing.assert_frame_equal(restarted, roll_out(inputs, name), check_exact=True)


@pytest.mark.parametrize(
    ("steering", "action"),
    [("setpoint", "setpoint_c"), ("power", "heat_pump_w"), ("sg-ready", "sg_ready")],
)
def test_price_rule_boosts_in_the_cheap_hours_of_a_two_rate_tariff(steering, action):
    night = {"start": "01:00", "end": "04:00", "fixed_eur_mwh": 10}
    tariff = {"tariff": {"fixed_eur_mwh": 300, "schedule": [night]}, "home.pv": False}
    keys = tariff | {"home.heat_pump.steering": steering, "start": "2025-03-20T12:00:00Z"}
    rows = roll_out(home(keys, "price-rule"), "price-rule")
    boosted = rows[rows[f"requested_{action}"].notna()]
    assert len(boosted) >= 12
    assert (boosted["price_eur_mwh"] == 10).all()


def test_price_rule_boosts_on_spare_pv_within_a_small_budget_of_changes():
    flat = {"tariff": {"fixed_eur_mwh": 300, "export_fixed_eur_mwh": 0}}
    keys = SPRING | flat | {"home.heat_pump.setpoint_changes_day": 12, "home.pv.peak_w": 20_000}
    rows = roll_out(home(keys, "price-rule"), "price-rule")
    boosted = rows[rows["requested_tank_setpoint_c"].notna()]
    assert boosted["pv_w"].mean() > 1.5 * rows["pv_w"].mean()
    assert (boosted["requested_tank_setpoint_c"] == boosted["applied_tank_setpoint_c"]).all()


def test_a_search_that_fails_leaves_the_home_to_its_unit(monkeypatch):
    monkeypatch.setattr(search.Tracker, "request", lambda *_: {"heat_pump_w": 8000.0})
    thermostat, optimum = rolled_scores(home({}, "optimum", days=0.25)).values()
    assert optimum["objective_eur"] == thermostat["objective_eur"]
