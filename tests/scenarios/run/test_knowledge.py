from pathlib import Path

import pytest
from running import inputs

from heatlab.scenarios.run.conditions import what_was_known
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.twin.records.folder import RunFolder

RELEASED = Path(__file__).parents[2] / "released" / "format-1"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "prices from 13:00 the day before, and had weather forecasts with a simulated"),
        ({"prices.known": "always"}, "all prices from the start"),
        ({"prices.known": "afterwards"}, "only afterwards, planned on the last two weeks' means"),
        ({"tariff.fixed_eur_mwh": 250}, "knew the fixed tariff"),
        ({"weather.forecast_error": "none"}, "knew the coming weather exactly"),
    ],
)
def test_one_sentence_says_what_controllers_knew(keys, words):
    assert words in what_was_known(inputs(keys).scenario)


@pytest.mark.parametrize("name", ["run", "fork", "lab"])
def test_released_runs_get_their_sentence(name):
    folder = RunFolder(RELEASED / name)
    assert "from 13:00 the day before" in what_was_known(stored_scenario(folder), folder.summary())


def test_a_lab_on_imbalance_prices_did_not_know_them_ahead():
    summary = {"live": {"emulated": False}, "inputs": {"prices": {"imbalance": True}}}
    said = what_was_known(inputs({}).scenario, summary)
    assert "only afterwards" in said and "simulated" not in said
