"""What a notebook hands over in place of files: DataFrames, dicts and classes."""

import io
import threading

import numpy as np
import pandas as pd
import pytest
from running import SHORT, hourly_data, run, saved
from services import library

import heatlab
from heatlab.controllers.base import Plan
from heatlab.twin.core import held_classes

pytestmark = pytest.mark.usefixtures("undrawn")

DATA = hourly_data()
BRIEF = SHORT | {"days": 0.25}
CELL = """
import heatlab
LIMIT, log = 100, []
class Cheap(heatlab.Policy):
    def __init__(self, briefing, margin=0):
        super().__init__(briefing)
        self.margin = margin
    def choose(self, features):
        log.append(features[6])
        return int(features[6] < LIMIT + self.margin)
class Box(heatlab.Plant):
    air_c = 20.5
    def measure(self):
        return {"indoor_c": self.air_c}
    def step(self, inputs):
        self.air_c += (inputs["heat_w"] - LIMIT * (self.air_c - inputs["outdoor_c"])) / 2e4
        return {"power_w": inputs["heat_w"] / 3}
"""


def cell(text=CELL):
    """Run a cell, and return the notebook's globals."""
    exec(compile(text, "<cell>", "exec"), names := {"__name__": "__main__"})
    return names


def restart():
    held_classes._held.clear()


def rows(result, name="thermostat"):
    return result.steps(name)


@pytest.fixture(scope="module")
def from_file(tmp_path_factory, undrawn):
    folder = tmp_path_factory.mktemp("file")
    return run(folder / "run", BRIEF | saved(DATA, folder / "data.csv"))


LOCAL = DATA.tz_convert("Europe/Brussels")
NAIVE = {"prices.timezone": "Europe/Brussels", "weather.timezone": "Europe/Brussels"}


@pytest.mark.parametrize(
    ("frame", "hints"),
    [
        (DATA, {}),
        (LOCAL.rename_axis(None), {}),
        (LOCAL.tz_localize(None), NAIVE),
        (LOCAL.tz_localize(None).to_period("h"), NAIVE),
        (DATA.reset_index().iloc[3:], {}),
        (DATA.reset_index().set_index("time", drop=False), {}),
        (DATA[::-1], {}),
        (DATA.convert_dtypes(), {}),
    ],
)
def test_a_frame_gives_the_rows_of_its_file(tmp_path, from_file, frame, hints):
    before = frame.copy()
    result = run(tmp_path / "run", BRIEF | hints | {"prices": frame, "weather.file": frame})
    assert rows(result).equals(rows(from_file))
    pd.testing.assert_frame_equal(frame, before)
    assert result.summary()["inputs"]["prices"]["origin"].startswith("DataFrame-")
    assert not result.summary()["synthetic"]


def test_a_dict_is_a_scenario_and_a_series_is_data(tmp_path, from_file):
    prices = {"file": DATA["price_eur_mwh"].rename(None), "units": {"price_eur_mwh": "EUR/MWh"}}
    keys = BRIEF | {"prices": prices, "weather": DATA, "room": {"cop": 1}}
    result = heatlab.run(keys, {"room.cop": 3}, out=tmp_path / "run", progress=False)
    assert rows(result).equals(rows(from_file))
    assert rows(heatlab.resume(result.path, out=tmp_path / "again")).equals(rows(from_file))
    assert keys["room"] == {"cop": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"prices": DATA.tz_localize(None)}, r"DataFrame-\w+: .*prices.timezone"),
        ({"weather": DATA.drop(DATA.index[97:104])}, "max_gap_minutes"),
        ({"prices": DATA[:24]}, "is needed, but it holds"),
        ({"prices": DATA[["outdoor_c"]]}, "no column .* price_eur_mwh"),
        ({"prices": pd.DataFrame()}, "empty"),
        ({"room": DATA}, "room: only a series"),
        ({"controllers": [cell()["Cheap"](None)]}, "give the class Cheap itself"),
        ({"controllers": [dict]}, "dict must be a subclass of heatlab.Controller"),
    ],
)
def test_bad_input_is_named(tmp_path, changes, words):
    with pytest.raises(heatlab.InputError, match=words):
        run(tmp_path / "run", BRIEF | changes)


def test_every_series_of_a_home_takes_a_frame(tmp_path):
    meter = pd.DataFrame({"load_w": 321.0, "pv_w": 55.0, "draw_w": 200.0}, DATA.index)
    meter = meter.add(DATA.index.hour, axis="index")
    keys = {"home.load": meter, "home.pv": meter, "home.tank.draws": meter}
    keys |= {"objective.extra": DATA["price_eur_mwh"], "home.pv.peak_w": 4000}
    env = heatlab.make_env("home", BRIEF | keys)
    env.reset()
    row = env.step({})[-1]
    assert (row["load_w"], row["pv_w"], row["draw_w"]) == pytest.approx((321, 55, 200))
    assert row["objective_eur"] != row["cost_eur"]


def test_an_archive_of_forecasts_may_be_indexed_by_issue_and_time(tmp_path):
    weather = DATA[["outdoor_c", "ghi_w_m2"]].assign(outdoor_c=-12.5)
    issues = {at: weather[at:][:48] for at in weather.index[90:110:6]}
    archive = pd.concat(issues, names=["issued"])
    env = heatlab.make_env("demo", BRIEF | {"weather.archive": archive})
    env.reset()
    assert env.step(0)[0][env.feature_names.index("outdoor_c+12h")] == -12.5


def test_a_whatif_takes_a_frame(tmp_path, from_file):
    fork = heatlab.whatif(from_file.path, {"prices": 2 * DATA}, out=tmp_path / "fork")
    assert rows(fork)["cost_eur"].sum() == pytest.approx(2 * rows(from_file)["cost_eur"].sum())
    assert fork.summary()["inputs"]["prices"]["origin"].startswith("DataFrame-")


def test_a_class_needs_passing_only_to_go_on_after_a_restart(tmp_path):
    names = cell()
    keys = {"controllers": [names["Cheap"]], "controller.Cheap.margin": 5}
    first = run(tmp_path / "run", BRIEF | keys | {"room.plant": names["Box"]})
    assert len(names["log"]) == 72
    assert rows(heatlab.resume(first.path, out=tmp_path / "a"), "Cheap").equals(
        rows(first, "Cheap")
    )
    names["LIMIT"] = 50
    with pytest.raises(heatlab.InputError, match="Cheap, or a global that it reads, has changed"):
        heatlab.resume(first.path, out=tmp_path / "b")

    restart()
    assert "Cheap" in heatlab.Run(first.path).report().read_text("utf-8")
    with pytest.raises(heatlab.InputError, match=r"classes=\[Cheap\]"):
        heatlab.whatif(first.path, out=tmp_path / "b")
    with pytest.raises(heatlab.InputError, match="has changed"):
        edited = cell(CELL.replace("<", ">"))
        heatlab.resume(first.path, classes=[edited["Cheap"], edited["Box"]], out=tmp_path / "b")
    names = cell("\n# in another cell\n" + CELL)
    again = heatlab.resume(first.path, classes=[names["Cheap"], names["Box"]], out=tmp_path / "b")
    assert rows(again, "Cheap").equals(rows(first, "Cheap"))


def test_a_fault_names_its_line_in_the_cell(tmp_path):
    broken = cell(CELL.replace("LIMIT + self", "LIMIT / self"))["Cheap"]
    with pytest.raises(heatlab.HeatlabError, match=r"ZeroDivisionError.*in choose, line 10"):
        run(tmp_path / "run", BRIEF | {"controllers": [broken]})


@pytest.mark.servers
def test_classes_and_frames_reach_other_processes(tmp_path):
    names = cell()
    keys = BRIEF | {"controllers": [names["Cheap"]], "room.plant": names["Box"]}
    apart = run(tmp_path / "run", keys | {"prices": DATA, "controller.Cheap.process": True})
    assert not names["log"]
    study = {"scenario": "demo", "set": keys, "grid": {"prices": [DATA, DATA + 100]}}
    table = heatlab.study(study, out=tmp_path / "study", workers=1, progress=False)
    assert table["cost_eur"][0] == pytest.approx(apart.scores().loc["Cheap", "cost_eur"])
    assert table["cost_eur"][1] > 1.5 * table["cost_eur"][0]

    library("matplotlib", extra="figures")
    assert "effect-prices-bill" in heatlab.figures(tmp_path / "study")

    names["LIMIT"] = threading.Lock()
    with pytest.raises(heatlab.InputError, match="Cheap cannot go to another process"):
        heatlab.study(study, out=tmp_path / "other", workers=1, progress=False)


def test_a_runs_rows_calibrate_as_its_folder_does(tmp_path):
    library("matplotlib", extra="figures")
    log = run(tmp_path / "run", {"days": 2})
    of_frame = heatlab.calibrate(rows(log), out=tmp_path / "frame.toml")
    of_folder = heatlab.calibrate(log.path, out=tmp_path / "folder.toml")
    assert of_frame.fit["heat_loss_w_k"] == pytest.approx(of_folder.fit["heat_loss_w_k"])
    assert {each.get_supxlabel() for each in of_frame.figures().values()} == {"Synthetic log"}


def test_figures_hold_the_runs_numbers_and_name_what_is_synthetic(tmp_path):
    library("matplotlib", extra="figures")
    result = run(tmp_path / "run", BRIEF | {"prices": DATA})
    figures = result.figures()
    assert {each.get_supxlabel() for each in figures.values()} == {"Synthetic weather"}
    (bill,) = figures["cumulative-cost"].axes[0].lines
    assert bill.get_ydata()[-1] == pytest.approx(rows(result)["cost_eur"].sum())
    (indoors,) = figures["step-by-step"].axes[0].lines
    assert indoors.get_ydata() == pytest.approx(rows(result)["indoor_c"].to_numpy(), abs=0.006)
    ends = pd.to_datetime(indoors.get_xdata()[[0, -1]], unit="D").round("s")
    assert list(ends.strftime("%d %H:%M")) == ["02 01:00", "02 06:55"]  # in Brussels
    figures["step-by-step"].savefig(pdf := io.BytesIO(), format="pdf")
    assert pdf.getvalue().startswith(b"%PDF") and b"/Type3" not in pdf.getvalue()


def test_a_homes_stacked_power_adds_up_to_its_meter(tmp_path):
    library("matplotlib", extra="figures")
    result = heatlab.run("home", BRIEF | {"home.pv": False}, out=tmp_path, progress=False)
    power = result.figures()["a-days-power"].axes[1]
    top_kw = max(area.get_paths()[0].vertices[:, 1].max() for area in power.collections)
    assert top_kw == pytest.approx(power.lines[0].get_ydata().max(), abs=0.02)


def test_a_homes_plan_is_drawn(tmp_path):
    library("matplotlib", extra="figures")

    class Planner(heatlab.Controller):
        def act(self, observation):
            self.time_s = observation.time_s
            return {}

        def plan(self):
            return Plan(self.time_s + 900 * np.arange(4), {"indoor_c": np.arange(20.0, 24)})

    keys = {"start": "2024-12-02T19:00:00Z", "controllers": [Planner]}
    figures = heatlab.run("home", BRIEF | keys, out=tmp_path, progress=False).figures()
    (name,) = (name for name in figures if "plan" in name)
    planned = next(line for line in figures[name].axes[-1].lines if line.get_label() == "planned")
    assert list(planned.get_ydata()) == [20, 21, 22, 23]
