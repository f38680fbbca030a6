"""`mabrl` in a home: what it learns beyond the grey box, and that it learns nothing untrue."""

from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from resuming_controllers import assert_resumes

from heatlab.controllers.home.mabrl import HomeMabrl, HomeMabrlSettings
from heatlab.controllers.home.stored_heat import Periods, Store, Values
from heatlab.controllers.home.support import Bends
from heatlab.scenarios.run.rollout import Episode, inputs_of, roll_out
from heatlab.scenarios.run.scores import own_scores
from heatlab.twin.records.checkpoints import pack

DAY = 288
EVENINGS = [{"start": "17:00", "end": "22:00", "internal_gain_w": 1600}]
HOMES = {"plain": {}, "evenings": {"home.zones.living.schedule": EVENINGS}}


@cache
def inputs(home):
    return inputs_of("home", {"days": 9, "start": "2025-02-10T00:00:00Z"} | HOMES[home])


def new(home, **settings):
    return HomeMabrl(inputs(home).scenario.briefing(), HomeMabrlSettings(**settings))


@cache
def ran(home):
    controller = new(home)
    return controller, roll_out(inputs(home), controller)


def relearned(home, **settings):
    controller = new(home, **settings)
    controller.load_state(deepcopy(ran(home)[0].save_state()))
    controller.learn()
    return controller


@pytest.mark.parametrize("home", HOMES)
def test_it_is_cheaper_than_the_units_own_control_and_no_colder(home):
    own, learned = (
        own_scores(rows, inputs(home).scenario)
        for rows in (roll_out(inputs(home), "thermostat"), ran(home)[1])
    )
    assert learned["cost_eur"] < own["cost_eur"] - 1
    assert learned["too_cold_kh"] <= own["too_cold_kh"] + 0.1
    assert learned["hot_water_short_kwh"] <= own["hot_water_short_kwh"]


def test_it_finds_the_hours_at_which_people_come_and_go():
    changes = np.diff(ran("evenings")[0].gains.habits[:24], prepend=0)
    assert (changes.argmax(), changes.argmin()) == (17, 22)


def test_it_adds_no_gains_where_the_grey_box_misses_none():
    gains = ran("plain")[0].gains
    assert not gains.habits.any()
    assert not gains.sun.any()


def test_each_part_can_be_turned_off():
    assert relearned("evenings").values
    controller = relearned("evenings", habits=False, sun=False, cop=False, stored_heat=False)
    correction = controller.correction(
        controller.model, controller.forecaster.forecast(controller.history)
    )
    assert not np.any([correction.gains_k, correction.sun_w_m2])
    assert (correction.power_share, correction.worth) == (None, None)


def test_it_finds_a_pump_whose_power_goes_with_the_cube_of_the_heat():
    controller = relearned("plain")
    history, model = controller.history, controller.model

    def with_pump(heat_w):
        return 1 + 0.6 * (heat_w / 8000) ** 2

    heat_w = history["heat_w"]
    heat_w[:] = 4000 + 2000 * np.sin(np.arange(len(heat_w)) / 30)
    supply_c = 23 + heat_w / model.building.water_w_k
    shares = model.performance.of_zones(history["outdoor_c"], supply_c, heat_w)
    history["power_w"][:] = heat_w * shares * with_pump(heat_w)
    bends = Bends.fit(history, model, np.full(len(history.means("heat_w")), 23.0))
    heats_w = np.array([2500.0, 4000, 5500])
    found = bends.power_share(np.full(3, 3.0), heats_w)
    assert found == pytest.approx(with_pump(heats_w), abs=0.01)


@cache
def steady_days():
    """Ten days on which nothing changes, and no tuple was measured."""
    ones = np.ones(80)
    return Periods(
        wall_s=np.arange(1, 81) % 8 * 10800.0,
        outdoor_c=5 * ones,
        need_w=2600 * ones,
        low_c=20 * ones,
        high_c=22 * ones,
        price_eur_kwh=0.25 * ones,
        export_eur_kwh=0.05 * ones,
        spare_w=0 * ones,
        heat_w=np.nan * ones,
        power_w=np.nan * ones,
        nodes_c=np.full((80, 3), np.nan),
    )


def worth_eur_kwh(periods, hour):
    store, day = Store(ran("plain")[0].model, None), np.array([2600, 0.25, 5])
    return Values.fit(periods, store).worth(store, hour * 3600, day, 20).eur_kwh


def test_stored_heat_is_worth_less_the_more_there_is_and_about_its_cost_at_first():
    eur_kwh = worth_eur_kwh(steady_days(), 12)
    assert eur_kwh[0] == pytest.approx(0.25 / 3, rel=0.25)
    assert (np.diff(eur_kwh) <= 0).all()
    assert eur_kwh[-1] < 0.7 * eur_kwh[0]


def test_stored_heat_is_worth_less_before_spare_sun_than_after_it():
    sunny = replace(steady_days(), spare_w=2000.0 * (steady_days().wall_s == 15 * 3600))
    assert worth_eur_kwh(sunny, 12)[1] < 0.9 * worth_eur_kwh(sunny, 15)[1]


def test_measured_tuples_in_which_stored_heat_vanishes_lower_its_worth():
    periods, store = steady_days(), Store(ran("plain")[0].model, None)
    levels_k = np.arange(80) % 2 * 1.0  # heat is paid for, and is gone a period later
    nodes_c = 20 + store.holding_k(periods.need_w) + levels_k[:, None]
    leaky = replace(periods, nodes_c=nodes_c, heat_w=periods.need_w, power_w=periods.need_w / 4)
    assert worth_eur_kwh(leaky, 12)[1] < 0.7 * worth_eur_kwh(periods, 12)[1]


def test_a_resumed_controller_answers_as_one_that_never_stopped():
    controller, episode = relearned("evenings"), Episode(inputs("evenings"))
    steps = DAY + 30  # with a fit in it
    resumed = assert_resumes(controller, lambda: new("evenings"), episode, steps, every=97)
    assert pack(resumed.save_state()) == pack(controller.save_state())
