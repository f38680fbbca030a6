"""`mabrl` in a home: what it learns beyond the grey box, and that it learns nothing untrue."""

from copy import deepcopy
from functools import cache

import numpy as np
import pytest
from resuming_controllers import assert_resumes

from heatlab.controllers.home.mabrl import HomeMabrl, HomeMabrlSettings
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
    controller = relearned("evenings", habits=False, sun=False, cop=False)
    correction = controller.correction(
        controller.model, controller.forecaster.forecast(controller.history)
    )
    assert not np.any([correction.gains_k, correction.sun_w_m2])
    assert correction.power_share is None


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


def test_a_resumed_controller_answers_as_one_that_never_stopped():
    controller, episode = relearned("evenings"), Episode(inputs("evenings"))
    steps = DAY + 30  # with a fit in it
    resumed = assert_resumes(controller, lambda: new("evenings"), episode, steps, every=97)
    assert pack(resumed.save_state()) == pack(controller.save_state())
