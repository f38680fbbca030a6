"""A fleet on its grid: in a run, a resumed one, a what-if, and a user's own world."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from networks import hamlet
from report_text import text
from services import library

import heatlab

KEYS = {"days": 0.25, "controllers": ["thermostat"], "fleet.homes": 3, "fleet.series": "all"}
FILES = ("steps.csv", "grid.csv", "grid_elements.csv")


@pytest.fixture(scope="module", autouse=True)
def _with_the_extra_and_no_report():
    library("power_grid_model", extra="grid")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heatlab.scenarios.api._draw", lambda folder: None)
        yield


def run(out, scenario="demo", **keys):
    return heatlab.run(scenario, KEYS | keys, out=out, progress=False)


def record(result, name):
    return pd.read_csv(result.path / "thermostat" / name)


@pytest.mark.parametrize(("scenario", "load"), [("demo", "power_w"), ("home", "grid_w")])
def test_the_grid_carries_each_steps_power_and_never_acts_back(tmp_path, scenario, load):
    plain, result = run(tmp_path / "a", scenario), run(tmp_path / "b", scenario, grid=True)
    steps, flows = result.steps("thermostat"), record(result, "grid.csv")
    assert steps.equals(plain.steps("thermostat")) and steps[load].nunique() > 1
    taken_w = flows["supply_w"] - flows["losses_w"]
    assert taken_w.tolist() == pytest.approx(steps[load].tolist(), abs=0.2)
    summary = result.summary()
    scores, elements = summary["controllers"]["thermostat"], record(result, "grid_elements.csv")
    assert scores["losses_kwh"] == pytest.approx(flows["losses_w"].mean() * 6 / 1e3)
    assert scores["lowest_voltage_pu"] == elements["lowest_voltage_pu"].min()
    assert scores["line_peak_percent"] == flows["line_percent"].max() > 0
    assert scores["worst_transformer"] == "transformer 0 (substation 1)"
    assert summary["inputs"]["grid"]["synthetic"] and "losses_kwh" not in plain.scores()


def test_a_run_keeps_its_network_and_resumes_to_the_same_files(tmp_path):
    (tmp_path / "homes.csv").write_text("name,bus\na,barn\nb,pond\nc,barn\n")
    files = {"fleet.file": tmp_path / "homes.csv", "grid.file": hamlet(tmp_path / "net.json")}
    whole = run(tmp_path / "whole", days=1.1, **files)
    housed = record(whole, "grid_elements.csv").dropna(subset="homes").set_index("name")["homes"]
    assert housed.to_dict() == {"barn": "0 2", "pond": "1"}
    assert "steady 2.0 kW" in whole.summary()["inputs"]["grid"]["notes"][1]
    files["grid.file"].unlink()

    stopped = shutil.copytree(whole.path, tmp_path / "stopped") / "thermostat"
    max((stopped / "checkpoints").iterdir()).unlink()
    (stopped / "grid.csv").write_bytes((stopped / "grid.csv").read_bytes()[:-200])
    (stopped / "grid_elements.csv").unlink()
    again = heatlab.resume(stopped.parent, out=tmp_path / "again", progress=False)
    for name in FILES:
        assert record(again, name).equals(record(whole, name)), name

    network = json.loads((path := stopped.parent / "inputs" / "network.net.json").read_text())
    path.write_text(json.dumps(network | {"edited": True}))
    with pytest.raises(heatlab.InputError, match="inputs have changed"):
        heatlab.resume(stopped.parent, out=tmp_path / "never")


def test_a_network_that_cannot_be_used_is_refused_before_any_folder(tmp_path):
    weak = hamlet(tmp_path / "weak.json", line={1: {"length_km": 3000}})
    for keys, words in (
        ({"grid.file": weak}, r"weak\.json: the power flow does not converge"),
        ({"grid.file": tmp_path / "lost.json"}, r"lost\.json: there is no such file"),
        ({"grid": True, "fleet": False}, r"a \[grid\] carries a \[fleet\]"),
    ):
        with pytest.raises(heatlab.InputError, match=words):
            run(tmp_path / "out", **keys)
    assert not (tmp_path / "out").exists()


def test_without_the_extra_the_street_runs_and_a_users_own_grid_names_it(tmp_path, monkeypatch):
    assert "losses_kwh" in run(tmp_path / "with", "street", days=0.01).scores()
    monkeypatch.setitem(sys.modules, "power_grid_model", None)
    monkeypatch.setattr("heatlab.scenarios.schema.files._say_once", (notes := []).append)
    assert "losses_kwh" not in run(tmp_path / "without", "street", days=0.01).scores()
    assert 'pip install ".[grid]"' in notes[0]
    for scenario in ("street", tmp_path / "with"):
        with pytest.raises(heatlab.HeatlabError, match="needs the extra 'grid'"):
            run(tmp_path / "out", scenario, **{"grid.power_factor": 1})
    assert "Where the grid is loaded" in text(heatlab.Run(tmp_path / "with"))


@pytest.mark.servers
def test_the_example_puts_cars_between_a_fleet_and_its_grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = Path(__file__).parents[3] / "examples" / "own_street.py"
    found = runpy.run_path(str(example), run_name="__main__")
    flows, result = found["flows"], heatlab.Run(found["street"].path)
    homes_w = result.steps("thermostat")["grid_w"].to_numpy()
    cars_kw = ((flows["supply_w"] - flows["losses_w"] - homes_w) / 1e3).round()
    assert cars_kw.tolist() == [0] * 216 + [74] * 36 + [0] * 36
    assert result.summary()["status"] == "finished"
