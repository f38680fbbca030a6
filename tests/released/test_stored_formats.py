"""What users stored with a release opens, whole. The samples are synthetic, and never edited."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from running import rows, run
from samples import points, run_lab_and_ask

import heatlab
from heatlab.scenarios.cli.run import report
from heatlab.scenarios.run.inputs import saved_state
from heatlab.twin.estimation.twin_file import read_twin
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.line_protocol import Backlog, Bookmark


@pytest.fixture(params=sorted(Path(__file__).parent.glob("format-*")), ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


@pytest.mark.parametrize("name", ["run", "fork", "lab"])
def test_a_folder_gives_its_scores_and_a_report(stored, name):
    result = heatlab.Run(stored / name)
    scores = result.scores()
    for controller, written in result.summary()["controllers"].items():
        numbers = {key: value for key, value in written.items() if isinstance(value, float)}
        assert scores.loc[controller, list(numbers)].to_dict() == pytest.approx(numbers)
    assert "Synthetic" in result.report().read_text("utf-8")


@pytest.mark.parametrize("scenario", ["scenario.toml", "run/scenario.toml"])
def test_a_scenario_gives_the_same_room(stored, tmp_path, scenario):
    keys = {"controllers": ["thermostat"]}
    again = heatlab.run(stored / scenario, keys, out=tmp_path / "again", progress=False)
    before = heatlab.Run(stored / "run").steps("thermostat")
    pd.testing.assert_frame_equal(again.steps("thermostat")[before.columns], before, atol=2e-6)


@pytest.mark.parametrize("name", ["run", "fork"])
def test_a_run_resumes_from_its_checkpoints(stored, tmp_path, name):
    before = heatlab.Run(stored / name)
    resumed = heatlab.resume(before.path, out=tmp_path / "resumed", progress=False)
    for controller in before.scores().index:
        assert rows(resumed, controller)[:-1] == rows(before, controller)[:-1]
        assert resumed.steps(controller)["applied"].equals(before.steps(controller)["applied"])


@pytest.mark.parametrize("kind", ["mabrl", "mabrl-paper", "mpc"])
def test_a_learner_starts_from_its_state(stored, tmp_path, kind):
    keys = {"controllers": [kind], f"controller.{kind}.state": stored / "run" / kind}
    result = run(tmp_path / "next", keys | {"start": "2024-12-03T00:00:00Z", "days": 0.01})
    state = saved_state(result.path / kind, kind).controller
    assert len(state["history"]["time_s"]) == 42 + 2  # the stored steps, and its own


def test_a_twin_file_gives_its_room_and_its_uncertainty(stored, tmp_path):
    twin = read_twin(stored / "twin.toml")
    assert twin.room.air_conductance_w_k == pytest.approx(110, rel=0.02)
    drawn = {room.air_conductance_w_k for room in twin.uncertainty.rooms(twin.room, 5, 1)}
    assert sorted(drawn) == pytest.approx([110] * 5, rel=0.05)
    result = run(tmp_path / "twin", {"room.file": stored / "twin.toml", "days": 0.01})
    assert result.summary()["inputs"]["room.file"]["synthetic"]


def test_a_study_gives_its_table_and_goes_on(stored):
    table = stored / "study" / "results.csv"
    before = pd.read_csv(table)
    table.unlink()
    report(stored / "study")
    pd.testing.assert_frame_equal(pd.read_csv(table)[before.columns], before)
    more = {"comfort.high_c": [22, 23, 24]}
    after = heatlab.study(stored / "study.toml", more, out=table.parent, workers=1, progress=False)
    assert after["cost_eur"][:2].tolist() == pytest.approx(before["cost_eur"].tolist())
    assert after["status"].tolist() == ["finished"] * 3


def test_a_lab_goes_on_and_its_status_has_every_key_that_it_had(stored):
    before = rows(heatlab.Run(stored / "lab"), "mpc")
    result, status = run_lab_and_ask(stored / "lab.toml", {"days": 1.1}, stored / "lab")
    assert rows(result, "mpc")[: len(before)] == before
    assert result.steps("mpc")["quality"].tolist()[len(before) - 1 :] == ["ok"] * 15
    assert "afresh" not in [event["kind"] for event in status["events"]]
    assert set(keys_in(json.loads((stored / "status.json").read_text()))) <= set(keys_in(status))


def keys_in(value, path=""):
    if isinstance(value, list):
        yield from (key for item in value for key in keys_in(item, path))
    for name, item in value.items() if isinstance(value, dict) else ():
        yield from (f"{path}.{name}", *keys_in(item, f"{path}.{name}"))


def test_rows_still_join_the_same_series_in_influxdb(stored):
    assert set((stored / "influxdb.lp").read_text().splitlines()) <= set(points(stored / "lab"))


def test_rows_that_influxdb_has_are_not_sent_again(stored):
    lab = RunFolder(stored / "lab")
    backlog = Backlog(lab)
    backlog.places = Bookmark(lab, InfluxDB()).read()
    assert backlog.peek(1000).steps == len(lab.steps("mpc")) - 10
