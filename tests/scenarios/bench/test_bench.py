"""`heatlab bench`, on a form of the suite that lasts a few days."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from running import command_here

import heatlab
from heatlab.scenarios.bench import cases, suite
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.scores import compared_scores
from heatlab.scenarios.schema.files import BUNDLED
from heatlab.scenarios.study.folder import StudyFolder, key_of
from heatlab.twin.core.toml import read_values

# A new fingerprint needs a new version, since published results name the old one.
FINGERPRINTS = {1: "b1b02bf8364ea836b7fe"}
BRIEF = suite.Form(("swiss-house", "home"), (suite.SYNTHETIC,), ((1, 15),), 1, 3, 1)
MINE = """
import heatlab

class Warm(heatlab.Controller):
    def __init__(self, briefing, setpoint_c=21.0):
        super().__init__(briefing)
        self.setpoint_c = setpoint_c

    def act(self, observation):
        is_late = observation.time_s > 1737072000  # 17 January 2025, the last day
        return {"setpoint_c": self.setpoint_c} if is_late else {}

class Frail(heatlab.Controller):
    def act(self, observation):
        if observation.time_s == 1736942400:
            raise ValueError("<no> | good")
        return {"heat_pump_w": 700}

class Room(heatlab.Controller):
    def act(self, observation):
        return True
"""


@pytest.fixture(scope="module", autouse=True)
def _brief_and_without_outside_plants(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(suite, "QUICK", BRIEF)
        patch.setenv("HEATLAB_PLANTS", str(tmp_path_factory.mktemp("plants")))
        yield


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("user")
    (folder / "mine.py").write_text(MINE)
    result = command_here(
        *("bench", "price-rule", "mine.py:Warm", "mine.py:Frail", "--quick", "--no-yardsticks"),
        *("--workers=1", "--set=controller.Warm.setpoint_c=21.8"),
        cwd=folder,
    )
    out = folder / "runs" / "bench-quick"
    table = pd.read_csv(out / "results.csv", index_col="controller")
    return SimpleNamespace(**vars(result), folder=folder, out=out, table=table)


def planned(folder, controllers, **changes):
    chosen = {"settings": {}, "form": BRIEF, "plants": ["home"], "winters": BRIEF.winters}
    chosen |= {"data": folder, "yardsticks": False} | changes
    return cases.plan(cases.Selection(controllers=controllers, **chosen), StudyFolder(folder))


def test_the_version_changes_with_the_cases():
    def keys(entry):
        values = read_values(BUNDLED / f"{entry.scenario}.toml")
        return {k: v for k, v in values.items() if k not in ("title", "controllers")}

    plants = {name: [asdict(entry), keys(entry)] for name, entry in suite.PLANTS.items()}
    windows = [each.keys for each in suite.windows(suite.FULL, suite.FULL.winters, Path())]
    assert key_of([plants, windows, asdict(suite.FULL)]) == FINGERPRINTS[suite.VERSION]


def test_windows_are_scored_from_15_january_and_1_march_after_14_days():
    spans = [each.keys for each in suite.windows(suite.FULL, ["2015-16"], Path())]
    assert [(keys["start"][:10], keys["days"]) for keys in spans] == [
        ("2016-01-01", 44),
        ("2016-02-16", 44),
    ]
    assert not set(suite.FULL.winters) & set(suite.chosen_winters(["tuning"]))


def test_a_saving_is_that_of_a_run_over_the_scored_days(done):
    names = ["thermostat", "price-rule"]
    keys = {"start": "2025-01-14T00:00:00Z", "days": 4, "seed": 202501, "controllers": names}
    inputs = inputs_of("home", keys)
    rows = {name: roll_out(inputs, name)[288:].reset_index() for name in names}
    base, rule = compared_scores(rows, {name: name for name in names}, inputs.scenario).values()
    row = done.table.loc["price-rule"]
    assert row["saving_eur"] - row["left_eur"] == pytest.approx(10 * rule["saving_eur"], abs=0.2)
    assert row["left_eur"] == pytest.approx(10 * rule["left_eur"], abs=0.5)
    percent = 100 * rule["settled_saving_eur"] / base["heating_cost_eur"]
    assert row["saving_percent"] == pytest.approx(percent, abs=0.3)
    assert row["starts_per_day"] == pytest.approx(rule["starts_per_day"], abs=0.34)
    assert row["saving_margin_percent"] > 0


def test_warmth_and_the_heat_left_are_counted(done):
    warm, rule, base = (done.table.loc[name] for name in ("Warm", "price-rule", "thermostat"))
    extra_eur = warm["heating_cost_eur"] - base["heating_cost_eur"]
    assert warm["warmer_k"] > 0.1 and 0.4 * extra_eur < warm["left_eur"] < extra_eur
    assert warm["ahead_of"] == "price-rule"
    assert warm["ahead_percent"] == pytest.approx(warm["saving_percent"] - rule["saving_percent"])


def test_a_failure_is_shown_and_takes_no_other_with_it(done):
    assert done.returncode == 1 and "Frail failed" in done.stderr
    assert done.table["status"].tolist() == ["finished"] * 3 + ["failed"]
    assert pd.isna(done.table.loc["Frail", "saving_percent"])
    assert "ValueError: <no> | good (mine.py, line" in done.stdout
    assert r"\<no\> \| good" in (done.out / "results.md").read_text("utf-8")
    assert "<no>" not in (done.out / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "words",
    [
        "suite 1",
        "SYNTHETIC DATA",
        "Not installed: swiss-house. Run: heatlab fetch plants",
        'Frail runs in homes with steering = "power"',
        "controller.Warm.setpoint_c = 21.8",
    ],
)
def test_the_notes_say_what_the_table_rests_on(done, words):
    assert words in done.stdout


def test_a_saving_at_worse_comfort_does_not_count(done, tmp_path):
    folder = StudyFolder(shutil.copytree(done.out, tmp_path / "copy"))
    (key,) = next(c for c in folder.manifest().cases if "price-rule" in c.keys).needs
    outcome = folder.outcome(key)
    for day, counts in ((0, True), (2, False)):  # the first day is one of learning
        outcome["days"]["too_cold_kh"][day] += 1
        folder.store(key, outcome)
        assert command_here("report", folder.path).returncode == 0
        row = pd.read_csv(folder.results_path, index_col="controller").loc["price-rule"]
        assert row["counts"] is counts
    (line,) = (x for x in (folder.path / "results.md").open(encoding="utf-8") if "| price-" in x)
    assert "| (" in line and "colder" in line


def test_the_share_is_of_the_yardsticks_saving(done, tmp_path):
    folder = StudyFolder(shutil.copytree(done.out, tmp_path / "copy"))
    manifest = json.loads(folder.manifest_path.read_text())
    base = folder.outcome(manifest["cases"][0]["keys"]["thermostat"])
    for key, part in ((manifest["cases"][1]["keys"]["price-rule"], 0.95), ("twice", 0.9)):
        bills = {"heating_cost_eur": [part * eur for eur in base["days"]["heating_cost_eur"]]}
        folder.store(key, base | {"days": base["days"] | bills})
    best = manifest["cases"][1] | {"keys": {"optimum": "twice"}}
    manifest["cases"].append(best | {"cells": best["cells"] | {"controller": "optimum"}})
    folder.manifest_path.write_text(json.dumps(manifest))
    assert command_here("report", folder.path).returncode == 0
    row = pd.read_csv(folder.results_path, index_col="controller").loc["price-rule"]
    assert (row["yardstick"], row["share"]) == ("optimum", pytest.approx(0.5))
    assert row["saving_percent"] == pytest.approx(5)


def test_kept_results_are_reused(done):
    def kept():
        return {
            file: file.stat().st_mtime_ns for file in out.glob("outcomes/" + "?" * 20 + ".json")
        }

    out = shutil.copytree(done.out, done.folder / "again")
    before = kept()
    table = heatlab.bench("price-rule", quick=True, yardsticks=False, out=out, progress=False)
    assert kept() == before and len(before) == 3
    assert table["saving_eur"][1] == pytest.approx(done.table["saving_eur"]["price-rule"])


def test_an_edit_is_noticed_and_spares_the_baseline(tmp_path, monkeypatch):
    def keys():
        return [case.needs for case in planned(tmp_path, [f"{tmp_path}/mine.py:Warm"]).cases]

    source = tmp_path / "heatlab"
    for name in ("twin/plant.py", "controllers/mpc.py"):
        (source / name).parent.mkdir(parents=True)
        (source / name).touch()
    monkeypatch.setattr(cases, "_SOURCE", source)
    (tmp_path / "mine.py").write_text(MINE)
    last = keys()
    for file, is_baseline_kept in (
        (tmp_path / "mine.py", True),
        (source / "controllers/mpc.py", True),
        (source / "twin/plant.py", False),
    ):
        file.write_text(file.read_text() + "# edited\n")
        before, last = last, keys()
        assert (before[0] == last[0], before[1] == last[1]) == (is_baseline_kept, False)


def test_each_controller_gets_the_plants_that_it_suits(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    listed = ["mabrl-paper", "informed", f"{tmp_path}/mine.py:Room"]
    manifest = planned(tmp_path, listed, plants=["home", "room"], yardsticks=True)
    assert [f"{case.cells['plant']} {case.cells['controller']}" for case in manifest.cases] == [
        *("home thermostat", "home informed", "home optimum"),
        *("room thermostat", "room mabrl-paper", "room Room", "room optimum"),
    ]
    assert any(note.startswith("Room does not suit a home") for note in manifest.bench["notes"])


def test_an_outside_plant_is_measured_by_informed():
    assert {e.yardstick for e in suite.PLANTS.values() if e.is_outside} == {"informed"}
    outside = [entry.is_outside for entry in suite.PLANTS.values()]
    assert outside == sorted(outside, reverse=True)
    assert suite.PLANTS["home"].yardstick == "optimum"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--data nowhere", "heatlab fetch benchmarks 2016-17 2019-20"),
        ("--quick --plants swiss-house", "heatlab fetch plants"),
        ("--quick --plants hom", "did you mean home?"),
        ("--winters 1999-00", "'1999-00' is not in the suite"),
        ("--quick --winters tuning", "takes no winters"),
        ("mcp --quick", "'mcp' is no controller"),
        ("mpc mpc --quick", "listed twice"),
        ("lost.py:Mine --quick", "lost.py"),
        ("mpc --quick --set comfort.low_c=15", "the suite is fixed"),
        ("mpc --quick --set controller.mpc.nonsense=1", "unknown key"),
        ("mpc --quick --set controller.mabrl.sun=false", "mabrl does not run"),
        ("thermostat --quick --set controller.thermostat.type=mpc", "cannot be changed"),
        ("mabrl-paper --quick", "nothing is left to run"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, words):
    result = command_here("bench", *arguments.split(), cwd=tmp_path)
    assert result.returncode == 2 and words in result.stderr, result.stderr
    assert not list(tmp_path.iterdir())
