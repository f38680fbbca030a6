"""Studies of a home, and of options that may pay."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from running import command_here, flags, hourly_data, saved, undrawn

import heatlab
from heatlab.scenarios.report.study import outcome
from heatlab.scenarios.study.cases import plan
from heatlab.scenarios.study.design import find_study
from heatlab.scenarios.study.folder import StudyFolder, write_tables
from heatlab.scenarios.study.payback import yearly
from heatlab.scenarios.study.results import Results

BRIEF = {"months": 4, "controllers": ["thermostat"]}


def planned(folder, keys, study="upgrades"):
    """Return a study's folder and manifest, with nothing run."""
    folder.mkdir(exist_ok=True)
    return StudyFolder(folder), plan(find_study(study), keys, StudyFolder(folder))


def test_a_case_takes_its_files_along_and_gives_the_scores_of_its_run(tmp_path):
    hours = hourly_data("2024-12-30", 6)[[]]
    for name, watts in {"load": 700, "pv": 900, "draw": 200}.items():
        hours.assign(**{f"{name}_w": watts + np.arange(len(hours)) % 2}).to_csv(
            tmp_path / f"{name}.csv"
        )
    (tmp_path / "study.toml").write_text(
        'scenario = "home"\n[set]\ndays = 0.25\ncontrollers = ["thermostat", "price-rule"]\n'
        'home.load.file = "load.csv"\nhome.pv.file = "pv.csv"\nhome.tank.draws.file = "draw.csv"\n'
        '[grid]\n"home.battery" = [false, true]\n"home.battery.capacity_kwh" = [2]'
    )
    done = command_here("study", tmp_path / "study.toml", "--workers=1", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "the home averages" in done.stdout and "of hot water short" in done.stdout
    assert "and a battery of 2 kWh" in done.stdout and "room" not in done.stdout
    table = pd.read_csv(tmp_path / "out" / "results.csv").set_index(["case", "controller"])
    assert table["load_kwh"].tolist() == pytest.approx([4.2] * 4, rel=0.01)
    assert table.loc[1, "left_battery_kwh"].eq(0).all()
    for name in ("load", "pv", "draw"):
        (tmp_path / f"{name}.csv").unlink()
    with undrawn():
        run = heatlab.run(tmp_path / "out/cases/2.toml", out=tmp_path / "run", progress=False)
    scores, row = run.summary()["controllers"]["price-rule"], table.loc[2, "price-rule"]
    shared = [key for key in scores if key in row and isinstance(scores[key], float)]
    assert {"import_kwh", "heating_cost_eur", "battery_gain_eur", "peak_eur"} < set(shared)
    assert row[shared].tolist() == pytest.approx([scores[key] for key in shared], abs=1e-3)


def test_months_spread_over_the_year_or_over_what_the_files_cover(tmp_path):
    def spans(name, keys):
        return sorted({(c.start, c.days) for c in planned(tmp_path / name, BRIEF | keys)[1].cases})

    year = [("2024-04-01", 30), ("2024-07-01", 31), ("2024-10-01", 31), ("2025-01-01", 31)]
    assert spans("year", {}) == year
    winter = saved(hourly_data("2024-12-20", 80), tmp_path / "winter.csv")
    assert spans("winter", winter) == [("2025-01-01", 31), ("2025-02-01", 28)]


def answer(folder, keys, cost_eur):
    """Return what the terminal says, had each case the daily bill `cost_eur(option, month)`."""
    folder, manifest = planned(folder, BRIEF | keys)
    scores = dict.fromkeys(manifest.figures, 1.0)
    for case in reversed(manifest.cases):  # the home as it is comes last, where results are shared
        days = dict.fromkeys(("energy_kwh", "import_kwh"), [10.0] * int(case.days))
        days["cost_eur"] = [cost_eur(case.cells["option"], int(case.start[5:7]))] * int(case.days)
        stored = {"scores": scores, "days": days, "inputs": {}, "versions": {}, "known": "Known."}
        folder.outcomes.mkdir(exist_ok=True)
        folder.store(case.keys["thermostat"], stored)
    return outcome(Results.of(folder, manifest, write_tables(folder, manifest)))


def bill_eur(option, month):
    return 5 + {"battery": -1 - (month == 7), "larger-tank": 0.1, "fixed-tariff": 0.212}.get(
        option, 0
    )


def test_options_are_scaled_to_a_year_and_set_against_their_price(tmp_path):
    words = answer(tmp_path, {"option.battery.price_eur": 4000}, bill_eur)
    assert (
        "At €4,000, the battery pays. At €1,000, the larger tank does not pay. "
        "The home has the dynamic tariff already. The fixed tariff does not pay."
    ) in words
    assert "saves €457 ± 0 a year" in words  # 1.25 a day
    assert "If it lasts 15 years, it pays at a price below €6,848" in words and " 8.8\n" in words
    assert "before fees and VAT, it is below 80 EUR/MWh" in words  # 0.212 / 1.06 on 10 kWh


def test_a_winter_alone_gives_no_payback_and_no_tank_gives_no_verdict(tmp_path):
    words = answer(tmp_path, {"start": ["2025-01-01"], "home.tank": False}, bill_eur)
    assert "The battery saves €31.00 over 31 days." in words and "a year under" not in words
    assert "lack a week of Mar–May, Jun–Aug and Sep–Nov" in words
    assert "The larger tank cannot be judged" in words


def test_a_home_of_ones_own_goes_from_day_and_night_rates_to_the_market(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text(
        "[home.zones.all]\n[home.heat_pump]\n[tariff]\nfixed_eur_mwh = 120\n"
        'schedule = [{ start = "22:00", end = "07:00", fixed_eur_mwh = 80, fee_eur_mwh = 9 }]'
    )
    keys = {"scenario": "mine.toml", "months": 1, "option.battery": False}
    folder, manifest = planned(tmp_path / "out", keys)
    numbers = {case.cells["option"]: case.number for case in manifest.cases}
    assert list(numbers) == ["as it is", "larger-tank", "dynamic-tariff", "fixed-tariff"]
    tariff = tomllib.loads(folder.scenario_path(3).read_text())["tariff"]
    assert "fixed_eur_mwh" not in str(tariff) and tariff["schedule"][0]["fee_eur_mwh"] == 9


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"option.batery": False}, "option.batery: there is no such option"),
        ({"option.battery.price_eur": -1}, "option.battery.price_eur"),
        ({"option.battery.set.days": 3}, "options are compared over the same days"),
        ({"option.battery.set.home.battery.kwh": 3}, "home.battery.kwh"),
        ({"scenario": "nowhere.toml"}, "no such scenario"),
    ],
)
def test_a_faulty_option_is_refused_before_anything_runs(keys, cause, tmp_path):
    done = command_here("study", "upgrades", "--out", tmp_path / "out", *flags(keys))
    assert done.returncode == 2 and cause in done.stderr and not (tmp_path / "out").exists()


def test_the_interval_of_a_year_holds_the_truth():
    random, days = np.random.default_rng(1), pd.date_range("2025-01-01", periods=365)
    spread = np.where(days.month.isin([12, 1, 2]), 5, 0.2)
    years = [yearly(pd.Series(random.normal(1, spread), days)) for _ in range(150)]
    assert 0.9 <= np.mean([abs(each.value - 365.25) < each.reach for each in years]) < 1
