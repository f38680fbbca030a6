import re
import shutil

import numpy as np
import pandas as pd
import pytest
from running import hourly_data, inputs, run_undrawn, saved

from heatlab import InputError
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.schema.files import as_toml, load_scenario
from heatlab.twin.data.inspection import inspect_file
from heatlab.twin.data.screening import market_of
from heatlab.twin.data.source import Context, Hints

HOURS = np.arange(24 * 12)


def erratic(days=12):
    """Synthetic prices that fall and rise at random, as with a grid that is long or short."""
    data = hourly_data(days=days)
    data["price_eur_mwh"] += np.random.default_rng(1).normal(0, 90, len(data))
    return data


def known(data, path, changes=None):
    return inputs(saved(data, path) | (changes or {})).prices.known


@pytest.mark.parametrize("name", ["prices.csv", "imbalance.csv", "day-ahead.csv"])
def test_the_values_decide_and_never_the_name(tmp_path, name):
    assert known(erratic(), tmp_path / name) == "afterwards"
    assert known(hourly_data(), tmp_path / name) == "day-ahead"


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"prices.known": "day-ahead"}, "afterwards"),
        ({"prices.known": "always"}, "always"),
        ({"prices.known": "day-ahead", "prices.synthetic": True}, "day-ahead"),
    ],
)
def test_what_the_scenario_says_of_imbalance_prices(tmp_path, changes, expected):
    assert known(erratic(), tmp_path / "prices.csv", changes) == expected


@pytest.mark.parametrize(
    "tariff",
    [
        np.full(len(HOURS), 250.0),
        np.where(HOURS % 24 < 7, 200.0, 300.0),
        np.where(HOURS % 24 == 18, 900.0, 300.0),
        np.where(HOURS % 2, 200.0, 300.0),
        np.random.default_rng(1).uniform(100, 400, 24)[HOURS % 24],
    ],
    ids=["fixed", "night", "peak", "alternating", "by the hour"],
)
def test_a_tariff_is_known_ahead(tariff):
    assert {market_of(0, np.repeat(tariff[: 24 * days], 12)) for days in (2, 12)} == {"ahead"}


def test_a_file_too_short_to_tell_asks_also_once_its_scenario_is_copied(tmp_path):
    day = hourly_data()["2024-12-02":"2024-12-02"]
    with pytest.raises(InputError, match=r'day\.csv: .* set prices\.known = "day-ahead" if'):
        known(day, tmp_path / "day.csv")
    for answer in ("day-ahead", "afterwards"):
        assert known(day, tmp_path / "day.csv", {"prices.known": answer}) == answer
    assert known(day, tmp_path / "day.csv", {"tariff.fixed_eur_mwh": 250}) == "day-ahead"
    assert not re.search(r"(?m)^known", as_toml(inputs().scenario, tmp_path))


def test_imbalance_prices_are_no_estimate_of_themselves(tmp_path):
    with pytest.raises(InputError, match=r"prices\.estimate\.file: .* these are imbalance prices"):
        known(erratic(), tmp_path / "p.csv", {"prices.estimate.file": tmp_path / "p.csv"})


def test_a_stored_run_goes_on_as_it_began(tmp_path):
    keys = {"prices.known": "day-ahead", "prices.synthetic": True}
    stored = run_undrawn(tmp_path / "run", saved(erratic(), tmp_path / "p.csv") | keys).path
    as_real = load_scenario(stored / "scenario.toml", {"prices.synthetic": False})
    assert Inputs.load(as_real).prices.known == "day-ahead"


def test_the_clean_form_keeps_the_mark_even_in_a_slice_too_short_to_tell(tmp_path):
    saved(erratic(), tmp_path / "prices.csv")
    said = inspect_file(tmp_path / "prices.csv", Context(Hints()), tmp_path / "clean.csv")
    assert "known only after" in said
    day = pd.read_csv(tmp_path / "clean.csv", index_col="time")[96:120]
    assert known(day, tmp_path / "day.csv") == "afterwards"


def test_elias_prices_under_a_plain_name(shared_data, tmp_path):
    file = shutil.copy(shared_data / "prices" / "elia-imbalance-2024-25-15min.csv", tmp_path / "p")
    result = run_undrawn(tmp_path / "run", {"prices.file": file})
    assert load_scenario(result.path / "scenario.toml").prices.known == "afterwards"


@pytest.mark.parametrize("days", [1, 2, 3, 7, 14])
def test_no_slice_of_real_prices_is_misjudged(shared_data, days):
    def verdicts(file, steps_a_row, **options):
        table = pd.read_csv(shared_data / file, **options)
        prices = np.repeat(table.filter(regex="^price|^Negative").to_numpy()[:, 0], steps_a_row)
        starts = range(0, len(prices) - 288 * days + 1, 288)
        return {market_of(0, prices[start : start + 288 * days]) for start in starts}

    ahead = verdicts("prices/be-day-ahead-15min-2025-10.csv", 3)
    ahead = ahead.union(*(verdicts(file, 12) for file in shared_data.glob("winters/*.csv")))
    imbalance = verdicts("prices/elia-imbalance-2024-25-15min.csv", 3)
    imbalance |= verdicts("prices/elia-ods047-2023-03.csv", 3, sep=";")
    assert "imbalance" not in ahead and "ahead" not in imbalance
    if days == 14:
        assert (ahead, imbalance) == ({"ahead"}, {"imbalance"})
