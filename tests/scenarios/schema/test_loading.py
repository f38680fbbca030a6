import numpy as np
import pytest
from running import hourly_data, saved

import heatlab
from heatlab.scenarios.schema.files import BUNDLED, as_toml, from_flags, load_scenario

BAD = {
    "dayz = 3": "dayz: unknown key; did you mean days?",
    "[room]\nheat_W = 1": "room.heat_W: unknown key; did you mean heat_w?",
    "days = '3'": "days: should be a valid number",
    "high_c = 22": "high_c: unknown key; did you mean comfort.high_c?",
    "days = true": "days: should be a valid number",
    "days = 0": "days: should be greater",
    "days = 1e9": "days: should be less than or equal to 1100",
    "days = nan": "days: should be",
    "seed = -1": "seed: should be greater",
    "format = 2": "format: this heatlab reads format 1, not 2",
    "start = 2024-12-01T00:02:00Z": "start: should be in whole 5 minutes",
    "start = 2024-10-27T02:30:00": "start: the clocks change",
    "start = '01/12/2024'": "start: should be a date",
    "start = 0001-01-01": "start: should be in the years",
    "timezone = 'Brussels'": "timezone: 'Brussels' is no time zone",
    "room = 3": "room: should be a table",
    "[room]\nair_capacity_j_k = -1": "room.air_capacity_j_k: should be greater",
    "[comfort]\nlow_c = 24": "comfort: low_c (24) must be below high_c (23)",
    "[[comfort.schedule]]\ndays = ['sun']\nlow_c = 25": "on sun at 00:00, low_c (25)",
    "[[comfort.schedule]]\nstart = '25:00'": "comfort.schedule[1].start: should be a time",
    "[weather]\nforecast_error = 'some'": "weather.forecast_error: should be 'none'",
    "[weather]\nfile = 'nowhere.csv'": "weather.file",
    "start = 2025-01-01\n[prices]\nfile = 'data.csv'": "prices.file",
    "weather.file = 'nowhere.csv'\nprices.file = 'gone.csv'": "\nprices.file: ",
    "weather.bidding_zone = 'BE'": "weather.bidding_zone: unknown key",
    "prices.latitude = 50": "prices.latitude: unknown key",
    "weather.source = 'entsoe'": "weather.source: should be 'open-meteo'",
    "weather.archive.source = 'open-meteo'": "'open-meteo' needs latitude and longitude",
    "objective.extra.source = 'open-meteo'": "objective.extra.source: should be 'elia-imbalance'",
    "prices = {source = 'elia-imbalance', bidding_zone = 'NL'}": "has only 'BE', not 'NL'",
    "prices.columns.price = 'x'": "prices.columns.price: should be 'time'",
    "[objective.extra]": "objective.extra: needs a file",
    "[[tariff.schedule]]\nfixed_eur_mwh = 1": "tariff: a period has a fixed price",
    "controllers = []": "controllers: ",
    "controllers = ['mabrll']": "controllers: 'mabrll' is no controller; did you mean mabrl?",
    "controllers = ['mpc', 'mpc']": "controllers: mpc is listed twice",
    "controllers = ['gone.py:Mine']": "gone.py: No such file",
    "[controller.mine]": "controller.mine.type: 'mine' is neither",
    "[controller.mpc]\nhorizon = 3": "controller.mpc.horizon: unknown key; did you mean horizon_h",
    "[controller.mabrl]\nhorizon_hours = 99": "controller.mabrl.horizon_hours: should be less",
    "[controller.thermostat]\ngain = 1": "controller.thermostat.gain: unknown key",
    "[controller.'../up']\ntype = 'mpc'": "controller.../up: the name becomes a folder",
    "[controller.mpc]\nstate = 'data.csv'": "controller.mpc.state: ",
    "[influxdb]\ntoken = 'secret'": "influxdb.token: unknown key",
    "scenario = 'demo'": "it is a study; use heatlab study",
    "days = ": "not valid TOML",
    '[prices]\nfile = "C:\\Users\\me.csv"': "write a Windows path with /",
    "#" * 1_000_001: "at most 1 MB",
}


@pytest.mark.parametrize("text", BAD, ids=lambda text: text[:40])
def test_a_bad_scenario_is_refused_before_anything_runs(tmp_path, text):
    saved(hourly_data(), tmp_path / "data.csv")
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(heatlab.InputError) as refusal:
        heatlab.run(tmp_path / "bad.toml", out=tmp_path / "run")
    assert BAD[text] in str(refusal.value)
    assert "secret" not in str(refusal.value)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_scenario_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "s.toml").write_text('title = "Liège"\ndays =\xa03\n', encoding, newline=newline)
    scenario = load_scenario(tmp_path / "s.toml")
    assert (scenario.title, scenario.days) == ("Liège", 3)


@pytest.mark.parametrize("path", sorted(BUNDLED.glob("*.toml")), ids=lambda path: path.stem)
def test_a_stored_scenario_reads_back_the_same(tmp_path, path):
    scenario = load_scenario(path, {"title": 'a "b"\n<c>'})
    (tmp_path / "s.toml").write_text(as_toml(scenario, tmp_path), "utf-8")
    assert load_scenario(tmp_path / "s.toml").model_dump() == scenario.model_dump()


def test_what_the_starter_leaves_in_comments_is_valid_too(tmp_path):
    lines = heatlab.init(tmp_path).read_text().splitlines()
    keys = [
        x[2:] if x.startswith("# [") or (x.split()[2:3] == ["="] and x[0] == "#") else x
        for x in lines
    ]
    (tmp_path / "all.toml").write_text("\n".join(keys))
    scenario = load_scenario(tmp_path / "all.toml")
    assert scenario.influxdb.org == "my-lab"
    assert scenario.comfort.schedule[0].low_c == 17
    assert scenario.objective.start_cost_eur == 0.01


def test_tables_run_when_no_list_is_given(tmp_path):
    (tmp_path / "s.toml").write_text("[controller.slow]\ntype = 'price-rule'")
    assert load_scenario(tmp_path / "s.toml").controllers[-1] == "slow"


def test_flags_take_toml_or_plain_text():
    flags = [
        "a.b=22",
        "c = low",
        "d=False",
        "title=2024",
        "controllers=mpc, mabrl",
        "e=[1]",
        "f=x=y",
    ]
    assert list(from_flags(flags).values()) == [
        22,
        "low",
        False,
        "2024",
        ["mpc", "mabrl"],
        [1],
        "x=y",
    ]


def test_paths_are_relative_to_the_file_and_a_flags_first_to_here(tmp_path, monkeypatch):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / "s.toml").write_text(
        "[weather]\nfile = 'a.csv'\n[prices]\nsynthetic = true"
    )
    (tmp_path / "a.csv").touch()
    monkeypatch.chdir(tmp_path)
    scenario = load_scenario(tmp_path / "sub" / "s.toml", {"prices.file": "a.csv"})
    assert scenario.weather.file == tmp_path / "sub" / "a.csv"
    assert (scenario.prices.file, scenario.prices.synthetic) == (tmp_path / "a.csv", False)


def test_numpy_values_and_bare_decimals_are_numbers():
    changes = from_flags(["days=.5"]) | {"seed": np.int64(2), "room.cop": np.float32(2)}
    scenario = load_scenario(BUNDLED / "demo.toml", changes)
    assert (scenario.days, scenario.seed, scenario.room.cop) == (0.5, 2, 2)


def test_a_setting_for_a_controller_that_does_not_run_is_no_silent_nothing():
    with pytest.raises(heatlab.InputError, match=r"^controller\.mpc\.horizon_hours: mpc does not"):
        load_scenario(BUNDLED / "demo.toml", {"controller.mpc.horizon_hours": 12})
