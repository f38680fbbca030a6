import shutil
from pathlib import Path

import pytest
from lab_folder import days_of, simulated, stored_lab
from report_text import text
from running import run_undrawn

import heatlab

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
def test_one_sentence_says_what_controllers_knew(tmp_path, keys, words):
    result = run_undrawn(tmp_path, keys | {"days": 1 / 288, "controllers": ["price-rule"]})
    assert words in " ".join(result.summary()["conditions"])


@pytest.mark.parametrize("name", ["run", "fork", "lab"])
def test_released_runs_get_their_sentence(tmp_path, name):
    released = heatlab.Run(shutil.copytree(RELEASED / name, tmp_path / name))
    assert "from 13:00 the day before" in text(released)


def test_a_lab_on_imbalance_prices_did_not_know_them_ahead(tmp_path):
    lab = stored_lab(
        tmp_path,
        simulated(days_of(ok=0.01)),
        inputs={"prices": {"origin": "Elia", "imbalance": True}},
    )
    said = text(lab)
    assert "only afterwards" in said and "with a simulated" not in said
