"""From a run to a twin file and its report, and from that to the next run."""

import json
import shlex
import shutil
import tomllib

import pandas as pd
import pytest
import run_files
import tomli_w
from browser import browser, opened  # noqa: F401
from data_services import DataServices, price
from room_logs import START_S, Room, errors, thermostat_table
from run_files import change_summary
from running import command, command_here, hourly_data, rows, run_undrawn, saved

import heatlab

pytestmark = pytest.mark.usefixtures("undrawn")
ROOM = {"air_conductance_w_k": 150, "heat_w": 7000, "cop": 2.5, "cop_slope_per_k": 0.08}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibrated")
    keys = {f"room.{key}": value for key, value in ROOM.items()}
    keys |= {"prices.file": saved(hourly_data(), folder / "prices.csv")["prices.file"]}
    run_undrawn(folder / "run", keys | {"days": 2, "prices.known": "afterwards"})
    done = command_here("calibrate", "run", "--out", "my room.toml", cwd=folder)
    assert (done.returncode, done.stderr) == (0, "")
    (folder / "printed.txt").write_text(done.stdout, "utf-8")
    return folder


def test_a_run_gives_its_room_back(folder):
    values = tomllib.loads((folder / "my room.toml").read_text("utf-8"))
    room, fit = values["room"], values["fit"]
    assert max(errors(room, Room(**ROOM)).values()) < 0.1
    assert (room["heat_w"], room["cop"], room["cop_slope_per_k"]) == (7000, 2.5, 0.08)
    assert values["format"] == 1
    assert fit["heat_loss_w_k"] == pytest.approx(150, rel=0.01)
    assert fit["synthetic"] and fit["uncertainty"]


def test_the_printed_command_lives_the_same_days_again(folder):
    printed = (folder / "printed.txt").read_text("utf-8").splitlines()
    _, _, scenario = shlex.split(next(line for line in printed if "heatlab run" in line))
    changes = {"controllers": ["thermostat"]}
    replay = heatlab.run(folder / scenario, changes, out=folder / "replay", progress=False)
    before, after = (
        json.loads((path / "summary.json").read_text()) for path in (folder / "run", replay.path)
    )
    assert after["controllers"]["thermostat"]["cost_eur"] == pytest.approx(
        before["controllers"]["thermostat"]["cost_eur"], rel=0.05
    )
    labels = {key: entry["synthetic"] for key, entry in after["inputs"].items()}
    assert labels == {"room.file": True, "weather": True, "prices": False}
    assert run_files.scenario(replay.path)["prices"]["known"] == "afterwards"


@pytest.mark.usefixtures("calibrate")  # which leaves out the report
def test_the_replay_of_a_labs_imbalance_prices_does_not_know_them_ahead(folder, tmp_path):
    lab = shutil.copytree(folder / "run", tmp_path / "lab")
    values = tomllib.loads((lab / "scenario.toml").read_text("utf-8"))
    values["prices"] = {"source": "elia-imbalance"}  # a lab stores its source, not a copy
    (lab / "scenario.toml").write_text(tomli_w.dumps(values), "utf-8")
    inputs = heatlab.Run(lab).summary()["inputs"]
    inputs["prices"]["imbalance"] = True
    change_summary(lab, inputs=inputs)
    twin = heatlab.calibrate(lab, out=tmp_path / "twin.toml")
    assert run_files.scenario(twin.replay)["prices"]["known"] == "afterwards"


@pytest.mark.usefixtures("calibrate")
def test_rows_of_poor_quality_are_skipped(folder, tmp_path):
    steps = pd.read_csv(folder / "run" / "thermostat" / "steps.csv")
    steps["quality"] = "shadow"
    steps.loc[200:260, ["measured_c", "quality"]] = 35.0, "shadow+sensor"
    steps = steps.drop(index=range(300, 310))
    steps.to_csv(tmp_path / "steps.csv", index=False, lineterminator="\r\n")
    twin = heatlab.calibrate(tmp_path / "steps.csv", out=tmp_path / "twin.toml", heat_w=7000)
    assert twin.fit["heat_loss_w_k"] == pytest.approx(150, rel=0.02)
    assert "61 rows left out" in str(twin)


@pytest.mark.servers
def test_the_printed_route_with_a_markets_prices_ends_in_a_saving(tmp_path, monkeypatch):
    table = thermostat_table(days=2)
    table[["time", "indoor_c", "heat_w"]].to_csv(tmp_path / "log.csv", index=False)
    hours = table.resample("h", on="time").mean()
    open_meteo = {
        "utc_offset_seconds": 0,
        "hourly_units": {"time": "iso8601", "temperature_2m": "°C", "shortwave_radiation": "W/m²"},
        "hourly": {
            "time": hours.index.strftime("%Y-%m-%dT%H:%M").tolist(),
            "temperature_2m": hours["outdoor_c"].tolist(),
            "shortwave_radiation": hours["ghi_w_m2"].shift(fill_value=0).tolist(),
        },
    }
    (tmp_path / "weather.json").write_text(json.dumps(open_meteo))
    calibrated = command("calibrate", "log.csv", "--weather", "weather.json", cwd=tmp_path)
    route = next(line for line in calibrated.stdout.splitlines() if "heatlab run" in line)
    assert "prices.source" in route and route.strip() in (tmp_path / "twin.html").read_text("utf-8")
    with DataServices() as services:
        services.stand_in(monkeypatch, tmp_path / "cache")
        done = command(*shlex.split(route)[1:], "--out", "run", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "The twin is fit" in done.stdout and "A COP of 3 is assumed" in done.stdout
    replay = heatlab.Run(tmp_path / "run")
    assert replay.steps("mpc")["price_eur_mwh"].iloc[0] == pytest.approx(price(START_S))
    assert replay.summary()["controllers"]["optimum"]["objective_saving_eur"] > 0
    report = (replay.path / "report.html").read_text("utf-8")
    assert "Open-Meteo" in report and "Energy-Charts" in report


@pytest.mark.parametrize(("width", "theme"), [(320, "dark"), (390, "light")])
@pytest.mark.servers
def test_the_report_shows_its_verdict_first_and_its_estimates_on_a_phone(
    folder,
    browser,  # noqa: F811
    width,
    theme,
):
    with opened(browser, folder / "my room.html", width, color_scheme=theme) as page:
        text = page.inner_text("main")
        assert page.locator(".plot .main-svg:first-child").count() == 3
        estimate = page.locator("tbody td").first
        box = estimate.bounding_box()
        assert "W/K" in estimate.inner_text() and box["x"] + box["width"] <= width
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert text.split()[:4] == ["Verdict", "The", "twin", "is"]
    for phrase in ("Slow time constant", "24 hours ahead", "ARX", "one-node"):
        assert phrase in text


@pytest.mark.parametrize("taken", ["twin.toml", "twin.html", "twin-replay"])
def test_nothing_is_overwritten(folder, tmp_path, taken):
    (tmp_path / taken).write_text("mine")
    with pytest.raises(heatlab.InputError, match="never overwritten"):
        heatlab.calibrate(folder / "run", out=tmp_path / "twin.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_scenarios_own_keys_win_unless_the_twin_is_set(folder, tmp_path):
    shutil.copy(folder / "my room.toml", tmp_path / "twin.toml")
    path, twin = (
        tmp_path / "scenario.toml",
        tomllib.loads((tmp_path / "twin.toml").read_text("utf-8")),
    )
    path.write_text('[room]\nfile = "twin.toml"\nheat_w = 1000\ninitial_c = 18\n')

    def room_of(name, changes):
        keys = {"days": 0.01, "controllers": ["thermostat"]} | changes
        result = heatlab.run(path, keys, out=tmp_path / name, progress=False)
        return run_files.scenario(result.path)["room"]

    room = room_of("own", {})
    assert (room["heat_w"], room["air_conductance_w_k"]) == (
        1000,
        twin["room"]["air_conductance_w_k"],
    )
    room = room_of("set", {"room.cop": 4, "room.file": "twin.toml"})
    assert (room["heat_w"], room["cop"], room["initial_c"]) == (7000, 4, 18)


def test_a_stored_run_does_not_follow_its_twin_file(tmp_path):
    twin = tmp_path / "twin.toml"
    twin.write_text("[room]\nair_conductance_w_k = 200\n")
    first = run_undrawn(tmp_path / "first", {"room.file": twin, "days": 0.1})
    twin.write_text("[room]\nair_conductance_w_k = 50\n")
    again = heatlab.run(first.path, out=tmp_path / "again", progress=False)
    assert rows(again, "thermostat") == rows(first, "thermostat")
    assert run_files.scenario(again.path)["room"]["air_conductance_w_k"] == 200


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("format = 2\n[room]", "format: this heatlab reads format 1, not 2"),
        ("[fit]", "room: this key is needed"),
        ("[room]\nheat_w = -1", "room.heat_w: should be greater than 0"),
        ("[room]\nfile = 'twin.toml'", "cannot name another"),
        ("[room]\n[fit.uncertainty]\naxes = ['gain_w']\ncovariance = [[-1]]", "positive definite"),
    ],
)
def test_a_bad_twin_file_is_named_with_its_fault(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "twin.toml").write_text(text)
    (tmp_path / "scenario.toml").write_text('room.file = "twin.toml"')
    with pytest.raises(heatlab.InputError, match=r"room\.file: .*twin\.toml: ") as refusal:
        heatlab.run(tmp_path / "scenario.toml", out=tmp_path / "run")
    assert cause in str(refusal.value)
