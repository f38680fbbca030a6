"""`mpc` in a home: what it finds out, what it saves, and when it leaves the unit alone."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from resuming_controllers import assert_resumes

from heatlab.controllers.home.commitment import Departures, committed_kw
from heatlab.controllers.home.mpc import HomeMpc, HomeMpcSettings
from heatlab.scenarios.run.rollout import Episode, inputs_of, roll_out
from heatlab.scenarios.run.scores import own_scores
from heatlab.twin.records.checkpoints import pack, unpack

DAY = 288
LIVING = "home.zones.living."
HOMES = {
    "floor": {},
    "radiators": {
        LIVING + "emitter_capacity_j_k": 9e5,
        LIVING + "emitter_conductance_w_k": 200,
        LIVING + "water_conductance_w_k": 1100,
        "home.heat_pump.steering": "power",
    },
    "everything": {
        "home.battery": True,
        "home.zones.attic.low_c": 18,
        "home.zones.attic.air_conductance_w_k": 40,
        "home.zones.attic.solar_aperture_m2": 1,
        "tariff.connection_w": 9000,
    },
    "sg-ready": {"home.heat_pump.steering": "sg-ready"},
}
LIGHT = HOMES["radiators"] | {
    LIVING + "mass_capacity_j_k": 2e6,
    LIVING + "air_capacity_j_k": 1.5e6,
    "home.heat_pump.steering": "setpoint",
}


@cache
def inputs(home, days=6):
    return inputs_of("home", {"days": days, "start": "2025-02-10T00:00:00Z"} | HOMES[home])


def new(home):
    return HomeMpc(inputs(home).scenario.briefing(), HomeMpcSettings())


@cache
def ran(home):
    controller = new(home)
    return controller, roll_out(inputs(home), controller)


def requests(controller, episode, steps, seen_as=lambda seen: seen):
    for _ in range(steps):
        request = controller.act(seen_as(episode.observe()))
        if outlook := episode.outlook():
            controller.replan(outlook)
        episode.step(request)
        yield request


@pytest.mark.parametrize("home", HOMES)
def test_it_is_cheaper_than_the_units_own_control_and_no_colder(home):
    scenario, rows = inputs(home).scenario, ran(home)[1]
    own = own_scores(roll_out(inputs(home), "thermostat"), scenario)
    planned = own_scores(rows, scenario)
    assert rows["requested"][3 * DAY :].mean() > 0.9
    assert planned["cost_eur"] < own["cost_eur"] - 0.3
    assert planned["too_cold_kh"] <= own["too_cold_kh"] + 0.1
    assert planned["hot_water_short_kwh"] <= own["hot_water_short_kwh"]


@pytest.mark.parametrize("home", ["floor", "radiators"])
def test_it_finds_the_emitter_the_heat_loss_and_the_draws(home):
    controller, rows = ran(home)
    zone, building = inputs(home).scenario.home.zones["living"], controller.model.building
    assert building.emitter == home
    assert building.loss_w_k == pytest.approx(zone.outer_w_k, rel=0.15)
    assert building.resistance_k_w == pytest.approx(zone.sized_emitter().resistance_k_w, rel=0.1)
    assert np.nanmean(controller.history["draw_w"]) == pytest.approx(rows["draw_w"].mean(), rel=0.1)


def test_it_asks_for_nothing_until_it_has_a_model_and_keeps_to_the_budget_of_changes():
    rows = ran("floor")[1]
    assert not rows["requested"][: 2 * DAY].any()
    changes = rows["requested_setpoint_c"].fillna(0).diff().ne(0)
    assert 5 < changes.rolling(DAY).sum().max() < 48


def test_a_resumed_controller_answers_as_one_that_never_stopped():
    controller, episode = new("everything"), Episode(inputs("everything"))
    list(requests(controller, episode, 2 * DAY + 50))
    assert_resumes(controller, lambda: new("everything"), episode, DAY, every=41)


def test_what_it_learned_serves_in_a_home_with_other_devices_and_at_an_earlier_date():
    controller = new("everything")
    controller.load_state(unpack(pack(ran("radiators")[0].save_state())))
    asked = list(requests(controller, Episode(inputs("everything")), DAY // 2))
    assert {"setpoint_c", "attic_setpoint_c"} <= set().union(*asked)


def test_it_steers_without_meters_of_heat_and_without_the_tanks_sensors():
    def bare(seen):
        kept = {name: each for name, each in seen.readings.items() if name.startswith("applied")}
        return replace(seen, readings=kept | {"tank_c": math.nan})

    asked = list(requests(new("floor"), Episode(inputs("floor")), 4 * DAY, bare))[3 * DAY :]
    assert np.mean(["setpoint_c" in request for request in asked]) > 0.8
    assert not any("tank_setpoint_c" in request for request in asked)


def asked_for(keys):
    keys = keys | {"days": 6, "start": "2025-02-10T00:00:00Z"}
    rows = roll_out(inputs_of("home", keys), "mpc").iloc[5 * DAY :]
    names = ("setpoint_c", "tank_setpoint_c")
    return {name for name in names if rows[f"requested_{name}"].notna().any()}


def test_it_leaves_a_tank_to_the_unit_that_has_little_above_the_taps():
    assert asked_for({"home.tank.low_c": 42}) == {"setpoint_c"}


def test_it_leaves_a_light_home_on_a_flat_price_to_the_unit():
    assert not asked_for(LIGHT | {"home.pv": False, "tariff.fee_eur_mwh": 1000})


def test_in_a_light_home_it_only_adds_heat_and_the_unit_keeps_the_band():
    keys = {"home.tank": False, "tariff.peak_eur_kw_month": 0, "home.pv.peak_w": 12000}
    given = inputs_of("home", LIGHT | keys | {"days": 8, "start": "2025-02-10T00:00:00Z"})
    rows, own = roll_out(given, "mpc"), roll_out(given, "thermostat")
    assert rows["requested_setpoint_c"].min() > own["applied_setpoint_c"].max()
    assert rows["cost_eur"].sum() < 1.005 * own["cost_eur"].sum()
    assert rows["indoor_c"].min() > own["indoor_c"].min() - 0.1


@pytest.mark.parametrize("steering", ["setpoint", "power", "sg-ready"])
def test_in_summer_it_moves_reheats_into_the_sun_with_any_steering(steering):
    keys = {"days": 6, "start": "2025-07-01T00:00:00Z", "home.heat_pump.steering": steering}
    given = inputs_of("home", keys | {"tariff.peak_eur_kw_month": 0})
    rows, own = roll_out(given, "mpc"), roll_out(given, "thermostat")
    assert rows["cost_eur"].sum() < own["cost_eur"].sum() - 0.4
    assert rows["hot_water_short_w"].sum() <= own["hot_water_short_w"].sum()


def test_it_does_not_believe_a_fit_whose_store_has_grown_tenfold():
    state = unpack(pack(ran("floor")[0].save_state()))
    holds_band = []
    for growth in (1, 20):
        state["model"]["building"] = state["model"]["building"].copy()
        state["model"]["building"][[2, 3, 7]] += math.log(growth)  # the capacities
        controller = new("floor")
        controller.load_state(state | {"account": state["account"] | {"expected_eur_day": 99.0}})
        holds_band.append(controller.programme().schedule().holds_band)
    assert holds_band == [True, False]


def test_its_account_claims_a_part_of_what_was_really_saved_and_no_more():
    controller, rows = ran("floor")
    saved_eur = roll_out(inputs("floor"), "thermostat")["cost_eur"].sum() - rows["cost_eur"].sum()
    assert 0.1 * saved_eur < controller.account.saved_eur < saved_eur


def test_it_steps_back_from_zones_whose_steering_has_lost_money():
    controller, episode = new("floor"), Episode(inputs("floor"))
    list(requests(controller, episode, 3 * DAY))
    assert controller.account.saved_eur > -0.5

    def wasteful(seen):  # the unit takes each setpoint as a call for 23 °C
        return {"setpoint_c": 23.0} if "setpoint_c" in seen else {}

    for _ in range(2 * DAY + 48):
        request = controller.act(episode.observe())
        if outlook := episode.outlook():
            controller.replan(outlook)
        episode.step(request | wasteful(request))
    assert controller.account.saved_eur < -1
    assert "setpoint_c" not in request


BOUND = {
    "battery and meter": ({"battery_w"}, {"grid_w", "battery_w", "battery_kwh"}),
    "tank": ({"tank_setpoint_c"}, {"measured_c", "power_w", "tank_c", "tank_middle_c"}),
    "first zone": ({"setpoint_c"}, {"measured_c", "power_w", "grid_w", "battery_w", "battery_kwh"}),
}


@pytest.mark.parametrize("bound", BOUND)
def test_it_plans_just_what_is_bound_from_just_the_sensors_that_are(bound):
    (actions, sensors), given = BOUND[bound], inputs("everything")
    briefing = given.scenario.briefing()
    home = briefing.home.model_copy(
        update={"actions": {a: briefing.home.actions[a] for a in actions}}
    )
    controller = HomeMpc(replace(briefing, home=home), HomeMpcSettings())

    def partly(seen):
        own = {"measured_c", "power_w", "outdoor_c", "ghi_w_m2"}
        unread = {name for name in seen.readings if not name.startswith("applied")} - sensors
        readings = seen.readings | dict.fromkeys(unread, math.nan)
        return replace(seen, readings=readings, **dict.fromkeys(own - sensors, math.nan))

    asked = list(requests(controller, Episode(given), 4 * DAY, partly))
    assert set().union(*asked[3 * DAY :]) == actions
    series = controller.plan().series
    assert controller.schedule.holds_band == ("setpoint_c" in actions)
    assert series["tank_heat_w"].any() == ("tank_setpoint_c" in actions)
    if "battery_w" not in actions:  # by itself it takes only spare PV
        assert (series["battery_w"] <= np.maximum(series["pv_w"] - series["load_w"], 0) + 5).all()


def test_it_steps_back_while_readings_are_not_valid_and_then_goes_on():
    controller, episode = new("floor"), Episode(inputs("floor"))
    list(requests(controller, episode, 2 * DAY + 30))
    assert not any(requests(controller, episode, 60, lambda seen: replace(seen, valid=False)))
    assert any(list(requests(controller, episode, 24)))


def test_it_steers_only_the_tank_where_it_cannot_predict_the_room():
    def wandering(seen):
        hours = seen.time_s / 3600
        return replace(seen, measured_c=21 + math.sin(hours * 1.1) + math.sin(hours * 0.7))

    asked = requests(new("floor"), Episode(inputs("floor")), 4 * DAY, wandering)
    assert set().union(*asked) - {"export_limit_w"} == {"tank_setpoint_c"}


def test_it_cuts_the_heat_pump_while_a_load_would_raise_the_peak():
    def spiked(seen):
        return replace(seen, readings=seen.readings | {"load_w": 9000.0, "grid_w": 9000.0})

    controller, episode = new("radiators"), Episode(inputs("radiators"))
    assert list(requests(controller, episode, 3 * DAY))[-1]["heat_pump_w"] > 0
    assert list(requests(controller, episode, 3, spiked))[-1]["heat_pump_w"] == 0


def test_the_plan_for_the_report_keeps_the_band_and_the_batterys_limits():
    plan = ran("everything")[0].plan()
    assert plan.time_s[-1] - plan.time_s[0] > 30 * 3600
    assert plan.series["indoor_c"][8:] == pytest.approx(21, abs=1)  # the first hours are given
    assert plan.series["battery_kwh"] == pytest.approx(5, abs=5.01)


def test_a_need_below_the_least_heat_is_met_in_runs_that_lengthen_with_the_cost_of_a_start():
    ones = np.ones(24)
    plan = Departures(*(each * ones for each in (1, 1, 2, 8, 0, 0.001, 0, 0.002, 0, 6)))
    starts = []
    for start_eur in (0.001, 0.5):
        heat_kw = committed_kw(plan, False, start_eur, reach_kwh=10.0, breach_eur_kwh=1.0)
        assert ((heat_kw == 0) | (heat_kw >= 2)).all()
        assert (np.cumsum(heat_kw - 1) >= 0).all()
        starts.append((np.diff(heat_kw > 0, prepend=False) & (heat_kw > 0)).sum())
    assert starts[1] <= 3 < starts[0]
