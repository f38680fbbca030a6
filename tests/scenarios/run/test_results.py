"""A run's rows and scores, checked by arithmetic that shares no code with it."""

import asyncio
import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from running import CONTROLLERS, HARD, hourly_data, rows, run, saved
from scipy.linalg import expm

import heatlab
from heatlab.scenarios.run.scores import (
    margin_eur,
    saving_percent,
    savings_share,
    undercut_warnings,
)

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return run(tmp_path_factory.mktemp("hard"), HARD | {"controllers": CONTROLLERS})


@pytest.mark.parametrize("name", CONTROLLERS)
def test_replaying_the_rows_gives_their_temperatures_actions_and_costs(result, name):
    rates = np.zeros((5, 5))
    rates[0] = np.array([-2110, 2000, 110, 2.5, 1]) / 2.5e6
    rates[1] = np.array([2000, -2000, 0, 2.5, 0]) / 1.2e7
    stepping, state, on, held = expm(rates * 300)[:2], [21, 21], False, 99
    steps = result.steps(name)
    assert steps.index.equals(pd.date_range(HARD["start"], periods=576, freq="5min"))
    for row in steps.itertuples():
        night = not 6 <= row.Index.tz_convert("Europe/Brussels").hour < 23
        assert (row.low_c, row.high_c) == ((18, 22) if night else (20, 23))
        assert row.indoor_c == pytest.approx(state[0], abs=2e-6)
        wanted = row.measured_c <= row.low_c or (
            row.measured_c <= row.high_c and (on or row.requested == 1)
        )
        switches = wanted != on and held >= (3 if on else 2)
        on, held = on != switches, 1 if switches else held + 1
        assert row.applied == on
        assert row.power_w == pytest.approx(on * 6000 / (3 + 0.05 * (row.outdoor_c - 7)))
        assert row.cost_eur == pytest.approx(row.power_w * row.price_eur_mwh / 12e6, abs=1e-8)
        state = stepping @ [*state, row.outdoor_c, row.ghi_w_m2, 6000 * on + 100]


def test_the_summary_follows_from_the_rows(result):
    scores = json.loads((result.path / "summary.json").read_text())["controllers"]
    for name, score in scores.items():
        steps = result.steps(name)
        starts = (np.diff(steps["applied"], prepend=0) == 1).sum()
        cold = (steps["low_c"] - steps["indoor_c"]).clip(lower=0).sum() / 12
        warm = (steps["indoor_c"] - steps["high_c"]).clip(lower=0).sum() / 12
        objective = steps["cost_eur"].sum() + 0.01 * starts + 0.05 * (cold + warm)
        thermostat, optimum = (scores[n]["objective_eur"] for n in ("thermostat", "optimum"))
        expected = {
            "cost_eur": steps["cost_eur"].sum(),
            "objective_eur": objective,
            "energy_kwh": steps["power_w"].sum() / 12_000,
            "mean_indoor_c": steps["indoor_c"].mean(),
            "too_cold_kh": cold,
            "too_warm_kh": warm,
            "discomfort_kh": cold + warm,
            "starts_per_day": starts / 2,
            "peak_w": steps["power_w"].to_numpy().reshape(-1, 3).mean(axis=1).max(),
            "savings_share": (thermostat - objective) / (thermostat - optimum),
            "objective_saving_eur": thermostat - objective,
            "optimum_ratio": scores["optimum"]["cost_eur"] / steps["cost_eur"].sum(),
        }
        assert {key: score[key] for key in expected} == pytest.approx(expected, abs=1e-4)


def test_nothing_undercuts_the_optimum_and_the_backup_never_overrides_it(result):
    scores = result.scores()
    assert scores["objective_eur"].idxmin() == "optimum"
    assert scores["overridden_steps"]["optimum"] == 0


@pytest.mark.parametrize(
    ("costs", "share"),
    [
        ((10, 9, 8), 0.5),
        ((10, 11, 8), -0.5),
        ((10, 10, 9.95), None),
        ((0, 0, 0), None),
        ((-4, -5, -8), 0.25),
    ],
)
def test_a_share_is_undefined_where_hardly_anything_can_be_saved(costs, share):
    assert savings_share(*costs) == share


@pytest.mark.parametrize(
    ("baseline_eur", "this_eur", "baseline_kwh", "percent"),
    [
        (10, 9, 100, 10),
        (10, -1, 100, 110),
        (10, 25, 100, -150),
        (0.02, 0.016, 0.2, 20),
        (0.05, 0.01, 100, None),  # high and negative prices have cancelled
        (0.05, 2, 0.5, None),  # the baseline hardly heated
        (0.05, -3, None, None),
        (0, 0, 0, None),
        (-4, -5, 100, None),
    ],
)
def test_a_bill_near_zero_gives_no_percentage(baseline_eur, this_eur, baseline_kwh, percent):
    assert saving_percent(baseline_eur, this_eur, baseline_kwh) == pytest.approx(percent)


@pytest.mark.parametrize("days", [3, 7.5, 24])
def test_an_interval_holds_the_true_saving_19_times_in_20(days):
    random, steps, held = np.random.default_rng(1), round(288 * days), []
    for _ in range(400):
        saved_eur = pd.Series(np.repeat(random.normal(1, 2, 4 * 24), 72)[:steps])
        held.append(abs(saved_eur.sum() - steps) <= margin_eur(saved_eur))
    assert np.mean(held) == pytest.approx(0.95, abs=0.03)


def test_a_run_on_a_users_file_records_it_and_needs_it_no_more(tmp_path):
    keys = saved(hourly_data(), tmp_path / "mine.csv") | {"controllers": ["price-rule"]}
    first = run(tmp_path / "first", keys)
    summary, digest = first.summary(), hashlib.sha256(keys["prices.file"].read_bytes()).hexdigest()
    assert (summary["inputs"]["prices"]["sha256"], summary["synthetic"]) == (digest, False)
    assert summary["controllers"]["price-rule"]["savings_share"] is None

    keys["prices.file"].unlink()
    moved = heatlab.Run(first.path.rename(tmp_path / "moved"))
    again = heatlab.run(moved.path / "scenario.toml", out=tmp_path / "again", progress=False)
    assert rows(again, "price-rule") == rows(moved, "price-rule")


def test_it_runs_inside_an_event_loop_as_in_jupyter(tmp_path):
    async def cell():
        return run(tmp_path, {"days": 0.1})

    result = asyncio.run(cell())
    assert len(result.steps("thermostat")) == 29
    assert "synthetic" in result._repr_html_()


def test_an_optimum_that_was_beaten_is_owned_up_to():
    costs = {"optimum": 10, "close": 9.96, "better": 9.9}
    entries = {name: {"type": name, "objective_eur": eur} for name, eur in costs.items()}
    assert [warning.split()[1] for warning in undercut_warnings(entries)] == ["better"]
