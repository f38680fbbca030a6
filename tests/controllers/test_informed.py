"""`informed`, the yardstick that knows the future."""

import numpy as np
import pytest

import heatlab
from heatlab.controllers.home import informed
from heatlab.scenarios.run.conditions import what_was_known
from heatlab.scenarios.run.rollout import first_states, hindsight, inputs_of, roll_out
from heatlab.scenarios.run.scores import compared_scores
from heatlab.twin.records.checkpoints import pack

KEYS = {"start": "2025-03-01T00:00:00Z", "days": 3, "controllers": ["thermostat", "informed"]}


@pytest.fixture(scope="module", autouse=True)
def _short_log():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(informed, "LOG_DAYS", 6)
        yield


@pytest.fixture(scope="module")
def inputs():
    return inputs_of("home", KEYS)


@pytest.fixture(scope="module")
def rows(inputs):
    return {name: roll_out(inputs, name) for name in KEYS["controllers"]}


def test_it_saves_without_a_time_of_learning(inputs, rows):
    scores = compared_scores(rows, {name: name for name in rows}, inputs.scenario)["informed"]
    assert scores["comfort_kept"] and scores["settled_saving_eur"] > 0.3
    assert rows["informed"]["requested_heat_pump_w"][144:].notna().mean() > 0.9


def test_forecasts_mean_nothing_to_it(rows):
    other = roll_out(inputs_of("home", KEYS | {"weather.forecast_error": "high"}), "informed")
    assert other["cost_eur"].equals(rows["informed"]["cost_eur"])


def test_it_knows_the_true_load_and_can_store_that(inputs, rows):
    state = first_states(inputs)["informed"]
    load_w = rows["thermostat"]["load_w"].to_numpy().reshape(-1, 3).mean(axis=1)
    np.testing.assert_allclose(state["future"]["load_w"], load_w)
    assert pack(state)


def test_its_log_is_from_other_dates(inputs):
    log = hindsight(inputs, "informed").new_log(1)
    assert log.observe().time_s < inputs.scenario.start_s - 365 * 86400


def test_results_say_that_it_knew_the_future(inputs):
    assert "informed knew the future" in what_was_known(inputs.settled())


def test_a_room_refuses_it():
    with pytest.raises(heatlab.InputError, match=r"informed controls only a \[home\]"):
        inputs_of("demo", {"controllers": ["informed"]})
