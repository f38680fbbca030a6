"""The cluster's learner: its support model, its Q-iteration, and fleets under it."""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest

import heatlab
from heatlab.controllers.fleet.cluster import ClusterLog, SupportModel
from heatlab.controllers.fleet.iteration import Hours, Values
from heatlab.controllers.fleet.mabrl import FleetMabrl, FleetMabrlSettings
from heatlab.controllers.fleet.needs import HomeNeeds, Order
from heatlab.scenarios.run.rollout import Episode, inputs_of, roll_out
from heatlab.scenarios.run.scores import own_scores
from heatlab.twin.records.checkpoints import pack, unpack

DAY = 288
TRUE = SupportModel(
    lag_h=5.0,
    to_store=np.array([0.4, 0.0, 0.01]),
    to_air=np.array([0.5, 0.05, 1.0, 0.03, 0.05]),
    supply=np.zeros(3),
    per_heat=np.array([0.0, 1.0]),
    error_k=0.0,
)
UNUSED = dict.fromkeys(("tank_kw", "load_kw", "pv_kw", "supply_kw_c", "setpoint_c", "spread_k"), 0)


@cache
def logged(evening_k=0.0):
    """Return two weeks of the mean home TRUE, with a rise each evening that it knows nothing of."""
    log, random, state = ClusterLog(21), np.random.default_rng(1), (20.5, 21.0)
    log.add(0, 0, state[0], defaultdict(float))
    for hour in range(14 * 24):
        heat_kw = max(1.6 + 2 * (20.5 - state[0]) + random.normal(0, 0.6), 0)
        given = {"heat_kw": heat_kw, "sun_kw_m2": random.uniform(0, 0.1)}
        given["outdoor_c"] = 4 + 3 * np.sin(hour / 17)
        room_c, store_c = TRUE.step(*state, **given)
        state = room_c + evening_k * (hour % 24 == 18), store_c
        for step in range(1, 13):
            time_s = 3600 * hour + 300 * step
            log.add(time_s, time_s // 3600 % 24, state[0], UNUSED | given | {"zones_kw": heat_kw})
    return log


def course(price=0.25, limit_kw=np.inf, log=None, measured=False):
    hour, each = np.arange(24), np.ones(24)
    hours = Hours(
        hour=hour,
        outdoor_c=4 * each,
        sun_kw_m2=0 * each,
        import_eur_kwh=price * each,
        export_eur_kwh=price * each,
        others_kw=0 * each,
        limit_kw=limit_kw * each,
        low_c=20 * each,
        high_c=22 * each,
    )
    return Values(TRUE, log or logged(), hours, 6.0, measured).course(20.2, 20.8)


def test_the_support_model_finds_the_mean_home():
    model = SupportModel.fit(logged())
    assert model.lag_h == TRUE.lag_h and model.error_k < 0.01
    assert model.to_air[:2] == pytest.approx(TRUE.to_air[:2], rel=0.1)


def test_it_heats_ahead_of_dear_hours_and_of_a_low_limit():
    evening = np.isin(np.arange(24), [17, 18, 19])
    flat = course()["heat_kw"]
    for plan in course(np.where(evening, 0.6, 0.25)), course(limit_kw=np.where(evening, 0.3, 9)):
        assert plan["heat_kw"][evening].mean() < 0.3 * flat[evening].mean()
        assert plan["heat_kw"][:17].sum() > flat[:17].sum() + 2
        assert plan["room_c"].min() > 19.8


def test_measured_tuples_teach_it_of_gains_that_the_model_lacks():
    log = logged(evening_k=0.5)
    virtual, both = (course(log=log, measured=each)["heat_kw"] for each in (False, True))
    assert both[14:20].sum() < 0.9 * virtual[14:20].sum()


def fleet(base, days, **keys):
    keys = {key.replace("__", "."): value for key, value in keys.items()}
    both = {"days": days, "fleet.homes": 12, "controllers": ["thermostat", "fleet-mabrl"]}
    return inputs_of(base, both | keys)


@pytest.mark.parametrize("steering", ["setpoint", "power", "sg-ready"])
def test_it_holds_homes_back_at_the_limit_before_it_has_learned(steering):
    keys = {"start": "2025-01-10T12:00:00Z", "home__heat_pump__steering": steering}
    free = fleet("home", 0.5, **keys)
    peak_w = own_scores(roll_out(free, "thermostat"), free.scenario)["quarter_peak_w"]
    inputs = fleet("home", 0.5, fleet__limit_w=0.85 * peak_w, **keys)
    own, this = (
        own_scores(roll_out(inputs, n), inputs.scenario) for n in inputs.scenario.controllers
    )
    assert this["over_limit_kwh"] < 0.5 * own["over_limit_kwh"]
    assert this["worst_too_cold_kh"] < own["worst_too_cold_kh"] + 0.2


def test_a_limit_that_cannot_be_kept_is_passed():
    inputs = fleet("home", 1, fleet__limit_w=3000)
    scores = own_scores(roll_out(inputs, "fleet-mabrl"), inputs.scenario)
    assert scores["over_limit_kwh"] > 100 and scores["mean_indoor_c"] > 20
    assert scores["worst_too_cold_kh"] < 1


@pytest.mark.parametrize("base", ["home", "demo"])
def test_a_resumed_learner_answers_as_one_that_never_stopped(base):
    inputs = fleet(base, 2.8, fleet__homes=4, fleet__limit_w=9000)
    new = partial(FleetMabrl, inputs.scenario.briefing(), FleetMabrlSettings())
    episode, controller, resumed = Episode(inputs), new(), None
    while episode.steps_left:
        if episode.steps_left in (70, 31):
            resumed = new()
            resumed.load_state(unpack(pack(controller.save_state())))
        seen, outlook = episode.observe(), episode.outlook()
        request = controller.act(seen)
        if resumed:
            np.testing.assert_equal(resumed.act(seen), request)
        for each in filter(None, (controller, resumed) if outlook else ()):
            each.replan(outlook)
        episode.step(request)
    assert controller.save_state()["plan"]
    assert pack(resumed.save_state()) == pack(controller.save_state())


def asking(*windows, less_w=1e6, notice_hours=1):
    """Return requests between these hours of 3 January."""
    at = "2025-01-03T{}:00:00Z".format
    keys = {"less_w": less_w, "notice_hours": notice_hours}
    return [{"start": at(start), "end": at(end), **keys} for start, end in windows]


def learner(inputs, state=None):
    controller = FleetMabrl(inputs.scenario.briefing(), FleetMabrlSettings())
    if state:
        controller.load_state(unpack(state))
    return controller


@cache
def learned():
    """Return a state with a first plan, as of 13:00 on 3 January."""
    inputs = fleet("home", 2 + 157 / DAY)
    roll_out(inputs, controller := learner(inputs))
    return pack(controller.save_state())


def told(controller, **keys):
    """Return the promises after an outlook at the moment of `learned`."""
    episode = Episode(fleet("home", 0.5, start="2025-01-03T13:00:00Z", **keys))
    episode.observe()
    controller.replan(episode.outlook())
    return controller.promises()


def test_requests_that_overlap_do_not_sell_the_same_power_twice():
    controller = learner(fleet("home", 1), learned())
    first, second = told(controller, fleet__requests=asking((14, 16), (14, 16))).values()
    assert first.less_w > 1000 and second.less_w < first.less_w / 2
    assert second.expected_w < first.expected_w - 0.8 * first.less_w


def test_a_promise_ends_with_its_request():
    controller = learner(fleet("home", 1), learned())
    first = told(controller, fleet__requests=asking((14, 16), less_w=900))[1]
    moved = told(controller, fleet__requests=asking((14, 15), less_w=700))[1]
    assert (first.less_w, moved.less_w) == (900, 700) and not told(controller)


def test_what_it_learned_at_later_dates_is_kept_and_holds_no_home():
    inputs, state = fleet("home", 0.1), unpack(learned())
    state["needs"]["held_until_s"] = np.full(12, state["time_s"] + 900)
    rows = roll_out(inputs, controller := learner(inputs, pack(state)))
    assert len(controller.log) == 63 and controller.plan()
    assert rows["applied_setpoint_c"].min() > 19
    with pytest.raises(heatlab.InputError, match="does not hold in homes"):
        learner(fleet("demo", 1), learned())


def test_a_setback_does_not_leave_floor_heated_homes_cold():
    night = [{"start": "22:00", "end": "06:00", "low_c": 17}]
    inputs = fleet("home", 1.5, fleet__homes=4, comfort__schedule=night)
    assert own_scores(roll_out(inputs, "fleet-mabrl"), inputs.scenario)["too_cold_kh"] < 0.1


def test_a_home_with_a_cold_further_zone_is_not_held():
    inputs = fleet("home", 1, fleet__homes=2, home__zones__bed={"floor_m2": 30, "year_built": 1990})
    episode = Episode(inputs)
    episode.observe(), episode.step({})
    seen, warm_c = episode.observe(), np.full(2, 21.0)
    readings = dict(seen.readings, bed_measured_c=np.array([21.0, 19.9]))
    seen = replace(seen, measured_c=warm_c, power_w=np.full(2, 900.0), readings=readings)
    needs = HomeNeeds(inputs.scenario.briefing(), 2)
    actions, _ = needs.request(seen, Order(), np.full(2, 20.0), 22.0, headroom_w=0.0)
    assert np.isnan(actions["setpoint_c"]).tolist() == [False, True]


def test_export_at_a_negative_price_is_curtailed_though_the_first_home_has_no_pv(tmp_path):
    (table := tmp_path / "homes.csv").write_text("name,pv.peak_w\na,0\nb,8000\n")
    keys = {"start": "2025-06-01T10:00:00Z", "tariff__export_offset_eur_mwh": -900}
    rows = roll_out(fleet("home", 0.05, fleet__homes=2, fleet__file=table, **keys), "fleet-mabrl")
    assert rows["export_w"][0] > 100 and rows["export_w"][1:].max() < 1


def test_rooms_that_never_needed_heat_get_none():
    band = {"comfort__low_c": 5, "comfort__high_c": 30}
    assert not roll_out(fleet("demo", 0.6, **band), "fleet-mabrl")["power_w"].any()
