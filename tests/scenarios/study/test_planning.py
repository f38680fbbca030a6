"""From a study file to its cases. Nothing runs here."""

import shutil
import tomllib

import numpy as np
import pytest
from data_services import DataServices, price
from running import run

import heatlab
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.schema.files import load_scenario
from heatlab.scenarios.study.cases import plan
from heatlab.scenarios.study.design import BUNDLED_STUDIES
from heatlab.scenarios.study.folder import StudyFolder
from heatlab.scenarios.study.scheduler import opened
from heatlab.twin.plants.energyplus import Idf

RANDOM = """
samples = {}
[random]
room.mass_capacity_j_k = {{ low = 1e6, high = 1e8, log = true }}
"comfort.high_c" = {{ low = 21, high = 24 }}
"controller.probe.tag" = {{ low = 1, high = 3, integer = true }}
"weather.forecast_error" = ["none", "high"]
start = {{ low = 2024-12-01, high = 2024-12-03 }}
"""


def column(manifest, key):
    return [case.cells.get(key) for case in manifest.cases]


def laid_out(lab, text):
    """Return the scenario of case 1, once the user's own files are gone."""
    with opened(lab.write(text), {}, lab.out) as (folder, _):
        shutil.rmtree(lab.home)
        return load_scenario(folder.scenario_path(1))


def test_every_combination_is_a_case_and_dots_need_no_quotes(lab):
    manifest = lab.plan('seeds = [7, 8]\n[grid]\ncomfort.high_c = [22, 23]\n"room.cop" = [2, 4]')
    assert manifest.columns == ["comfort.high_c", "room.cop"]
    assert [(*case.cells.values(),) for case in manifest.cases] == [
        (high_c, cop, seed) for high_c in (22, 23) for cop in (2, 4) for seed in (7, 8)
    ]
    assert [case.seed for case in manifest.cases] == [7, 8] * 4
    assert len({case.keys["probe"] for case in manifest.cases}) == 8


def test_keys_vary_together_and_paths_are_relative_to_the_study(lab, tmp_path, monkeypatch):
    (tmp_path / "late.csv").write_text("a file of the same name, in the current folder")
    monkeypatch.chdir(tmp_path)
    late = shutil.copy(lab.home / "winter.csv", lab.home / "late.csv").read_bytes()
    text = """
    [together.period.late]
    start = 2025-02-01
    prices.file = "late.csv"
    [together.period.next]
    start = 2025-11-01
    """
    manifest = lab.plan(text)
    assert manifest.columns == ["period", "start", "prices.file"]
    assert column(manifest, "prices.file") == ["late.csv", None]
    assert [case.season for case in manifest.cases] == ["2024-25", "2025-26"]
    assert manifest.parameters[0].is_period
    assert laid_out(lab, text).prices.file.read_bytes() == late


def test_a_sample_fills_its_ranges_and_grows_without_changing(lab):
    few, many = lab.plan(RANDOM.format(5)), lab.plan(RANDOM.format(80))
    assert few.cases == many.cases[:5]
    assert lab.plan("sample_seed = 2" + RANDOM.format(5)).cases[0] != few.cases[0]
    masses, highs = (np.array(column(many, key)) for key in many.columns[:2])
    assert masses.min() >= 1e6 and masses.max() <= 1e8 and 0.35 < (masses < 1e7).mean() < 0.65
    assert 21 <= highs.min() < 21.3 and 23.7 < highs.max() <= 24 and len(set(highs)) == 80
    assert set(column(many, "controller.probe.tag")) == {1, 2, 3}
    assert set(column(many, "weather.forecast_error")) == {"none", "high"}
    assert set(column(many, "start")) == {"2024-12-01", "2024-12-02", "2024-12-03"}


def test_an_override_replaces_a_keys_values_or_fixes_it(lab):
    text = '[grid]\n"room.cop" = [2, 4]\ncontrollers = [["probe"], ["thermostat"]]'
    manifest = lab.plan(text, {"room.cop": np.array([3, 5, 6]), "controllers": ["mpc"]})
    assert column(manifest, "room.cop") == [3, 5, 6]
    assert {name for case in manifest.cases for name in case.keys} == {"mpc"}
    assert [c.seed for c in lab.plan("", {"seeds": range(2), "days": 2}).cases] == [0, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 2", "format: this heatlab reads format 1, not 2"),
        ("seed = 1", "seed: unknown key; did you mean seeds?"),
        ("seeds = [1, 1]", "seeds: 1 is listed twice"),
        ("[grid]\nseeds = [1, 2]", "seeds: write this key above the first"),
        ("seeds = [1]\n[grid]\nseed = [2]", "seed is varied by grid.seed already"),
        ("[grid]\ndays = 2", "grid.days: should be a list"),
        ("[set]\nroom.cop = [2, 3]", "to vary room.cop, list its values under [grid]"),
        ("[grid]\ndays = []", "grid.days: should be a list"),
        ("[grid]\ncomfort.hgih_c = [22]", "comfort.hgih_c: unknown key; did you mean high_c?"),
        ("[grid]\ncomfort.high_c = [22, 10]", "case 2 (comfort.high_c = 10)"),
        ('[grid]\nroom.cop = [2]\n"room.cop" = [3]', "room.cop: this key is given twice"),
        ('[grid]\nprices.file = ["winter.csv", "lost.csv"]', "lost.csv: there is no such file"),
        ("[grid]\ncontroller.probe.tga = [1]", "controller.probe.tga: unknown key; did you mean"),
        ("[together.status.a]\ndays = 1", "results.csv has a column status of its own"),
        ("[together.days.a]\ndays = 1", "days is a key; give the group another name"),
        ("[together.x]\ndays = 1", "together.x.days: should be a table"),
        ("samples = 3", "samples: there is no [random] table"),
        ("[random]\ndays = { low = 2, high = 1 }", "random.days: low should be below high"),
        ("[random]\ndays = { low = 2 }", "random.days.high: this key is needed"),
        ("[random]\ndays = { low = 1, high = inf }", "should be two numbers, or two dates"),
        ("[random]\ndays = { low = 0, high = 1, log = true }", "log needs numbers above 0"),
        ("[grid]\n" + "".join(f"k{i} = [1, 2]\n" for i in range(60)), "has at most 10,000"),
        ("[grid]\n" + "".join(f"k{i} = [1]\n" for i in range(201)), "varies at most 200 keys"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_study_is_refused_before_anything_is_written(lab, text, words):
    with pytest.raises(heatlab.InputError) as refusal:
        heatlab.study(lab.write(text), out=lab.out)
    assert str(refusal.value).startswith(f"{lab.file}: ") and words in str(refusal.value)
    assert not lab.out.exists()


def test_a_scenario_is_no_study_and_a_lost_base_is_named(lab):
    with pytest.raises(heatlab.InputError, match="a study names its base"):
        heatlab.study(lab.home / "base.toml")
    (lab.home / "base.toml").rename(lab.home / "bass.toml")
    with pytest.raises(heatlab.InputError, match=r"scenario: .*did you mean bass\.toml"):
        lab.plan()


@pytest.mark.parametrize(
    ("file", "new"),
    [
        ("winter.csv", {"thermostat", "probe"}),
        ("probe.py", {"probe"}),
        ("tuning/edge.py", {"probe"}),
        ("tuning/data/edge.txt", {"probe"}),
        ("base.toml", set()),  # its values stay the same
    ],
)
def test_a_changed_file_makes_new_just_what_depends_on_it(lab, file, new):
    before = lab.plan().cases[0].keys
    with (lab.home / file).open("a") as edited:
        edited.write("\n")
    assert {name for name, key in lab.plan().cases[0].keys.items() if key != before[name]} == new


def test_moving_the_folder_or_writing_a_log_makes_nothing_new(lab):
    before = lab.plan().cases
    (lab.watch / "log").write_text("a line\n")
    lab.file = lab.home.rename(lab.home.with_name("elsewhere")) / lab.file.name
    assert lab.plan().cases == before


def test_a_saved_state_a_twin_and_a_settings_file_travel_but_no_secret(lab):
    run(lab.home / "earlier", {"controllers": ["mpc"], "days": 0.05})
    (lab.home / "twin.toml").write_text("[room]\ncop = 4.5")
    (lab.home / "weights.txt").write_text("1")
    (lab.home / ".env").write_text("TOKEN=secret")
    scenario = laid_out(
        lab,
        """
        [set]
        controllers = ["mpc", "probe"]
        controller.mpc.state = "earlier/mpc"
        controller.probe.tag = ["weights.txt", ".env"]
        room.file = "twin.toml"
        influxdb = { org = "lab", bucket = "heat" }
        """,
    )
    assert Inputs.load(scenario).learned["mpc"].controller
    assert scenario.room.cop == 4.5 and scenario.influxdb is None
    names = {file.name for file in lab.out.rglob("*")}
    assert "weights.txt" in names and ".env" not in names


def test_a_building_travels_with_its_schedules(lab, tmp_path):
    (tmp_path / "people.csv").write_text("1\n")
    schedule = "Schedule:File, people, , ../people.csv, 1, 0;"
    (lab.home / "house.idf").write_text(f"Zone, living;\n{schedule}")
    text = '[set]\nroom.plant = "energyplus"\nroom.energyplus.file = "house.idf"'
    idf = laid_out(lab, text).room.energyplus.file
    (tmp_path / "people.csv").unlink()
    assert Idf.read(idf).schedule_files()["../people.csv"].read_text() == "1\n"


def test_a_service_is_asked_here_and_its_data_travels_as_a_file(lab, tmp_path, monkeypatch):
    text = 'seeds = [1, 2]\n[set]\nprices.source = "energy-charts"\nprices.bidding_zone = "BE"'
    with DataServices() as services:
        services.stand_in(monkeypatch, tmp_path / "cache")
        assert lab.plan(text).downloads[0]["credit"]
        scenario = laid_out(lab, text)
    assert scenario.prices.source is None
    market = Inputs.load(scenario).prices.market
    assert market.values["price_eur_mwh"][0] == price(market.start_s)


@pytest.mark.parametrize("file", sorted(BUNDLED_STUDIES.glob("*.toml")), ids=lambda file: file.stem)
def test_a_bundled_study_has_winters_to_resample_and_takes_real_files(file, lab, tmp_path):
    folders = [StudyFolder(tmp_path / name) for name in ("synthetic", "real")]
    for folder in folders:
        folder.path.mkdir()
    manifest = plan(file, {}, folders[0])
    if manifest.options:  # these are scaled to a year, not pooled over winters
        assert len({case.start[5:7] for case in manifest.cases}) == 12
    else:
        assert len({case.season for case in manifest.cases}) >= 3
    real = {"prices.file": lab.home / "winter.csv", "start": ["2024-12-01", "2024-12-03"]}
    assert {c.start for c in plan(file, real, folders[1]).cases} == {*real["start"]}
    prices = tomllib.loads(folders[1].scenario_path(1).read_text("utf-8"))["prices"]
    assert prices["file"].endswith("winter.csv") and not prices["synthetic"]
