"""A fleet's report: its feeder, its requests, its grid, and its single homes."""

import re

import numpy as np
import pandas as pd
import pytest
from browser import opened
from networks import hamlet
from report_text import figures, text
from services import library

import heatlab
from heatlab.scenarios.report.terminal import outcome
from heatlab.scenarios.run.result import RunView
from heatlab.twin.records.folder import RunFolder

REQUEST = {"start": "2024-12-02T03:00:00Z", "end": "2024-12-02T04:00:00Z", "less_w": 2000}
KEYS = {"start": "2024-12-02T00:00:00Z", "days": 0.25, "timezone": "UTC"}


class Eager(heatlab.Controller):
    def act(self, observation):
        return True


class Pausing(heatlab.Coordinator):
    """Heats the coldest room, unless it is asked for less."""

    requests = ()

    def replan(self, outlook):
        self.requests = outlook.requests

    def promises(self):
        return {each.number: (2500, 1500) for each in self.requests}

    def act(self, observation):
        waits = any(each.start_s <= observation.time_s < each.end_s for each in self.requests)
        return (observation.measured_c == observation.measured_c.min()) & (not waits)


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    library("power_grid_model", extra="grid")
    folder = tmp_path_factory.mktemp("street")
    (folder / "rooms.csv").write_text("name,initial_c\n<i>mill,21\nfarm,20.6\nbarn,21.4\n")
    keys = KEYS | {"controllers": ["thermostat", Eager, Pausing], "fleet.series": [0, 1]}
    keys |= {"fleet.file": folder / "rooms.csv", "fleet.limit_w": 1500, "fleet.requests": [REQUEST]}
    keys |= {"grid.file": hamlet(folder / "net.json", line={1: {"max_i_ka": 0.001}})}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("heatlab.scenarios.api._draw", lambda folder: None)
        result = heatlab.run("demo", keys, out=folder / "run", progress=False)
    result.text, result.charts = text(result), figures(result)
    return result


def chart(street, name):
    found = next(f for f in street.charts if f["layout"].get("meta", {}).get("name") == name)
    return {trace["name"]: trace for trace in found["data"] if trace.get("name")}


def test_the_page_and_the_terminal_tell_of_feeder_request_grid_and_worst_room(street):
    scores, (request,) = street.scores(), street.requests("Pausing").itertuples()
    view = RunView.read(RunFolder(street.path))
    assert scores["over_limit_kwh"]["Eager"] > scores["over_limit_kwh"]["Pausing"]
    assert view.subject == "Pausing" and request.delivered_w > 100
    terminal = outcome(view.summary, view)
    for words in (
        "Over 6 hours in 3 rooms, Pausing",
        f"Under Eager it peaked at {scores['quarter_peak_w']['Eager'] / 1e3:.1f} kW",
        f"by {scores['over_limit_kwh']['Eager']:.1f} kWh",
        f"and the worst for {street.homes('Pausing')['too_cold_kh'].max():.1f}",
        f"Pausing promised 1.5 kW and delivered {request.delivered_w / 1e3:.1f} kW",
    ):
        assert words in street.text and words in terminal
    assert f"line 1 reached {scores['line_peak_percent']['Eager']:.0f}%" in street.text
    assert f"{scores['losses_kwh']['Eager']:.1f}" in terminal.partition("transformer")[2]
    assert "Requests change nothing under thermostat and Eager" in street.text
    assert "<i>mill" not in (street.path / "report.html").read_text("utf-8")


def test_the_curves_hold_the_sorted_loads_and_savings(street):
    curve = chart(street, "duration-curve")
    quarters_kw = street.steps("Eager")["power_w"].resample("15min").mean() / 1e3
    assert curve["Eager"]["y"] == pytest.approx(sorted(quarters_kw, reverse=True))
    assert list(curve["limit"]["y"]) == [1.5, 1.5] and curve["limit"]["x"][-1] == 6
    saved_eur = street.homes("thermostat")["cost_eur"] - street.homes("Eager")["cost_eur"]
    assert chart(street, "spread-saving_eur")["Eager"]["y"] == pytest.approx(sorted(saved_eur))


def test_the_grid_is_drawn_at_its_own_places_and_coloured_by_its_worst(street):
    overloaded = chart(street, "grid-loading-Eager")["over"]
    assert (list(overloaded["x"][:2]), list(overloaded["y"][:2])) == ([5, 6], [2, 0])  # line 1
    assert len(overloaded["x"]) == 3
    told = " ".join(chart(street, "grid-voltage-Eager")["≤4%"]["hovertext"])
    assert re.search(r"bus 5 \(=mill\): [\d.]+ to [\d.]+%, home 0", told) and "ruin" not in told


def test_a_kept_room_has_a_report_of_its_own(street):
    page = street.report(home=1)
    bill_eur = street.homes("Eager")["cost_eur"][1]
    words = page.read_text("utf-8").partition("<script>")[0]
    assert page.name == "home-1.html" and "room 1</h1>" in words and "The feeder" not in words
    assert "Over 6 hours, Pausing" in words
    assert f"€{bill_eur:.3f}" in words or f"€{bill_eur:.2f}" in words
    for home, cause in ((2, r"fleet\.series = \[2\]"), (3, "from 0 to 2")):
        with pytest.raises(heatlab.InputError, match=cause):
            street.report(home=home)


@pytest.mark.servers
def test_a_what_if_shows_both_feeders_and_each_chart_is_a_figure(street, tmp_path, browser):
    library("matplotlib", extra="figures")
    keys, at = {"fleet.limit_w": 1e5, "grid.file": False}, "2024-12-02T01:00Z"
    keys["fleet.requests"] = [REQUEST | {"notice_hours": 1}]  # news to the fork, so it is scored
    fork = heatlab.whatif(street.path, keys, at=at, out=tmp_path / "fork", progress=False)
    before = fork.summary()["fork"]["comparison"]["Eager"]["unchanged"]
    words = text(fork)
    assert "Over limit kWh" in words and f"−{before['over_limit_kwh']:.1f}" in words
    drawn = fork.figures()
    assert {"what-if", "the-feeder", "duration-curve", "flexibility", "one-room"} <= set(drawn)
    assert not drawn["grid-loading-Eager"].axes[0].axison
    with opened(browser, fork.path / "report.html") as page:
        assert page.locator(".plot .main-svg:first-child").count() == len(drawn)


@pytest.mark.servers
def test_the_page_of_a_thousand_homes_stays_small(tmp_path):
    library("power_grid_model", extra="grid")
    keys = KEYS | {"days": 1, "fleet.homes": 1000, "fleet.requests": [], "fleet.limit_w": 2e6}
    keys |= {"controllers": ["thermostat", "a", "b"]}
    keys |= {f"controller.{name}.type": "thermostat" for name in "ab"}
    result = heatlab.run("street", keys, out=tmp_path / "run", progress=False)
    assert (result.path / "report.html").stat().st_size < 6e6
    named = {f["layout"].get("meta", {}).get("name"): f["data"] for f in figures(result)}
    places = np.hstack([[t["x"], t["y"]] for t in named["grid-voltage-a"] if t.get("name")]).T
    elements = pd.read_csv(result.path / "a" / "grid_elements.csv")
    assert len(np.unique(places[~np.isnan(places[:, 0])], axis=0)) == sum(elements["kind"] == "bus")
    homes = result.homes("a")["mean_indoor_c"]
    assert named["spread-mean_indoor_c"][0]["y"][[0, -1]].tolist() == [homes.min(), homes.max()]
