"""A home's run: its record, its scores, its rollout, and going on with it."""

import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from influx_server import InfluxServer
from running import rows
from typer.testing import CliRunner

import heatlab
from heatlab.scenarios.cli.main import app
from heatlab.scenarios.run.rollout import inputs_of, roll_out, rolled_scores
from heatlab.scenarios.run.scores import own_scores
from heatlab.scenarios.schema.files import from_flags
from heatlab.scenarios.study.cases import plan
from heatlab.scenarios.study.folder import StudyFolder

SUNNY = f"{Path(__file__).parents[3]}/examples/sunny_tank.py:SunnyTank"
UPSTAIRS = {"air_capacity_j_k": 2e6, "air_conductance_w_k": 40, "neighbours_w_k": {"living": 60}}
# All that has a state, over the end of a month and a change of the clocks.
FULL = {
    "start": "2025-03-29T11:05:00Z",
    "days": 2.5,
    "home.pv.peak_w": 20_000,
    "controllers": ["thermostat", SUNNY],
    "home.battery": {"capacity_kwh": 4, "power_w": 2000, "wear_eur_kwh": 0.02},
    "home.zones.upstairs": UPSTAIRS | {"low_c": 17},
    "tariff.peak_floor_w": 0,
    "tariff.dimming": [{"start": "17:00", "end": "19:00", "limit_w": 1000}],
    "objective.discomfort_cost_eur_kh": 0.1,
}
SHORT = {"days": 0.25, "controllers": ["thermostat"]}


def run(out, keys, scenario="home"):
    with patch.object(heatlab.Run, "report"):
        return heatlab.run(scenario, keys, out=out, progress=False)


def resume(source, out):
    with patch.object(heatlab.Run, "report"):
        return heatlab.resume(source, out=out, progress=False)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return run(tmp_path_factory.mktemp("whole"), FULL)


def test_a_rollout_has_the_rows_and_scores_of_a_run(whole):
    inputs = inputs_of("home", FULL)
    recorded, rolled = whole.steps("SunnyTank"), roll_out(inputs, "SunnyTank").set_index("time")
    assert recorded["requested_setpoint_c"].notna().sum() > 10
    assert recorded["dimmed_w"].notna().sum() == 3 * 24
    pd.testing.assert_frame_equal(rolled, recorded, check_index_type=False, rtol=0, atol=1e-6)
    for name, scores in rolled_scores(inputs).items():
        stored = whole.summary()["controllers"][name]
        assert scores == pytest.approx({key: stored[key] for key in scores}, abs=1e-4)


def test_so_it_has_in_a_room(tmp_path):
    keys = {"days": 0.5, "controllers": ["price-rule"], "objective.start_cost_eur": 0.01}
    rolled = roll_out(inputs_of("demo", keys), "price-rule").set_index("time")
    recorded = run(tmp_path, keys, "demo").steps("price-rule")
    pd.testing.assert_frame_equal(rolled, recorded, check_index_type=False, rtol=0, atol=1e-6)


def test_the_scores_follow_from_the_rows(whole):
    steps, scores = whole.steps("thermostat"), whole.summary()["controllers"]["thermostat"]
    bought_w, sold_w = steps["grid_w"].clip(lower=0), -steps["grid_w"].clip(upper=0)
    energy_eur = (bought_w * steps["price_eur_mwh"] - sold_w * steps["export_eur_mwh"]).sum() / 12e6
    months = bought_w.groupby(steps.index.tz_convert("Europe/Brussels").month)
    peaks_w = {month: (w.resample("15min").sum() / 3).max() for month, w in months}
    steps_in = {3: 31 * 288 - 12, 4: 30 * 288}
    peak_eur = sum(4.45e-3 * peaks_w[m] * months.size()[m] / steps_in[m] for m in (3, 4))
    expected = {
        "cost_eur": energy_eur + peak_eur,
        "peak_eur": peak_eur,
        "import_kwh": bought_w.sum() / 12e3,
        "export_kwh": sold_w.sum() / 12e3,
        "heat_kwh": (steps["heat_w"] + steps["tank_heat_w"]).sum() / 12e3,
        "peak_w": steps["grid_w"].max(),
        "overridden_steps": 0,
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected, abs=1e-5)
    assert min(scores["export_kwh"], scores["battery_gain_eur"], scores["heating_cost_eur"]) > 0
    assert whole.summary()["inputs"]["home.load"]["synthetic"]


def test_a_cold_zone_counts_whichever_it_is(tmp_path):
    cold = {"home.zones.upstairs": UPSTAIRS | {"initial_c": 15}}
    result = run(tmp_path, SHORT | cold)
    below_k = (20 - result.steps("thermostat").filter(like="indoor_c")).clip(lower=0)
    assert below_k["upstairs_indoor_c"].sum() > 12
    assert result.scores()["too_cold_kh"].item() == pytest.approx(below_k.sum().sum() / 12)


def test_without_heating_nothing_is_put_down_to_it():
    idle = {"home.tank": False, "home.battery": True, "comfort.low_c": 5, "days": 1}
    keys = SHORT | idle | {"start": "2025-06-01"}
    scores = rolled_scores(inputs_of("home", keys))["thermostat"]
    assert scores["heat_kwh"] == 0 < scores["battery_gain_eur"]
    assert scores["heating_cost_eur"] == pytest.approx(0, abs=1e-9)


def test_a_heat_pump_that_is_too_small_runs_and_shows_it():
    small = {"home.heat_pump.heat_w": 1500, "home.heat_pump.backup_w": 0, "days": 2}
    usual, weak = (rolled_scores(inputs_of("home", SHORT | k))["thermostat"] for k in ({}, small))
    assert weak["spare_heat_w"] < 0 < usual["spare_heat_w"]
    assert weak["too_cold_kh"] > 1 > usual["too_cold_kh"]


def test_ending_cold_and_empty_saves_nothing_once_it_is_settled(tmp_path):
    (tmp_path / "miser.py").write_text(
        "import heatlab\n"
        "class Miser(heatlab.Controller):\n"
        "  def act(self, seen): return {'setpoint_c': 15, 'battery_w': -2000}\n"
    )
    keys = {"controllers": ["thermostat", f"{tmp_path}/miser.py:Miser"], "days": 0.2}
    keys |= {"home.battery": {"initial_share": 1}, "home.pv": False}
    scores = rolled_scores(inputs_of("home", keys | {"tariff.fixed_eur_mwh": 100}))["Miser"]
    assert scores["settled_saving_eur"] < 0 < scores["saving_eur"]


@pytest.mark.parametrize("steps", [300, 600])
def test_a_run_that_was_cut_off_repeats_its_rows(whole, tmp_path, steps):
    source = shutil.copytree(whole.path, tmp_path / "cut")
    for path in source.glob("*/steps.csv"):
        path.write_text("\n".join(path.read_text().splitlines()[: steps + 2])[:-9])
    resumed = resume(source, tmp_path / "resumed")
    for name in ("thermostat", "SunnyTank"):
        assert rows(resumed, name) == rows(whole, name)
    # The old timing of the first replan shows that it went on from a checkpoint.
    first, again = ((r.path / "thermostat" / "replans.jsonl").read_text() for r in (whole, resumed))
    assert first[:150] == again[:150]


def test_a_meter_file_is_kept_with_the_run(tmp_path):
    times = pd.date_range("2025-01-01", periods=12, freq="h", tz="UTC", name="time")
    pd.DataFrame({"power_w": 300 + 100 * np.arange(12)}, times).to_csv(tmp_path / "load.csv")
    first = run(tmp_path / "first", SHORT | {"home.load.file": tmp_path / "load.csv"})
    assert first.steps("thermostat")["load_w"].iloc[[0, -1]].tolist() == [300, 800]
    assert not first.summary()["inputs"]["home.load"]["synthetic"]
    (tmp_path / "load.csv").unlink()
    again = run(tmp_path / "again", {}, first.path / "scenario.toml")
    assert rows(again, "thermostat") == rows(first, "thermostat")


def test_devices_come_and_go_by_a_flag(tmp_path):
    flags = ["home.pv=false", "home.tank=false", "home.battery=true", "home.battery.power_w=900"]
    result = run(tmp_path, SHORT | {"start": "2025-06-01T08:00Z"} | from_flags(flags))
    steps = result.steps("thermostat")
    assert steps["tank_c"].isna().all() and not steps["pv_w"].any()
    assert "requested_battery_w" in steps and "requested_export_limit_w" not in steps


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"room.cop": 3}, r"room: a scenario has a \[room\] or a \[home\]"),
        ({"comfort.mode": "cooling"}, "comfort.mode: .* does not cool"),
        ({"comfort.latch": True}, "comfort.latch: "),
        ({"twin.follow": True}, "twin.follow: "),
        ({"report.paper": True}, "report.paper: "),
        ({"controllers": ["mabrl-paper"]}, r"mabrl-paper controls only a \[room\]"),
        ({"home.heat_pump": False}, "home.heat_pump: should be a table"),
        ({"home.zones.living.low_c": 25}, "home.zones.living: low_c"),
        ({"home.zones": {}}, "home.zones: should not be empty"),
        ({"home.pv.peak_w": 5}, "home.pv.peak_w: .* for 5 kW, write 5000"),
        ({"home.load.kwh_year": 3.6}, "home.load.kwh_year: 3.6 kWh is less"),
        ({"home.zones.living.emitter": "radiators"}, "take emitter_capacity_j_k = 900000"),
        ({"tariff.peak_floor_w": 2.5}, "tariff.peak_floor_w: .* write 2500"),
        ({"tariff.fee_eur_mwh": 0.135}, "tariff.fee_eur_mwh: .* write 135$"),
        (
            {"tariff.dimming": [{"start": "17:00", "end": "19:00", "limit_w": 4.2}]},
            r"tariff.dimming\[1\].limit_w: .* write 4200",
        ),
    ],
)
def test_what_a_home_lacks_is_refused(tmp_path, keys, words):
    with pytest.raises(heatlab.InputError, match=words):
        run(tmp_path / "run", SHORT | keys)
    assert not (tmp_path / "run").exists()


def test_the_panels_stand_where_the_weather_is():
    keys = SHORT | {"weather.latitude": 60.0, "weather.longitude": 10.0}
    assert inputs_of("home", keys).scenario.briefing().home.pv.latitude == 60


SYDNEY = "-33.9", "151.2"
PLACES = {
    "a.csv": "latitude,longitude,elevation,utc_offset_seconds,timezone\n{0},{1},3,0,GMT\n\n"
    "time,temperature_2m (°C),shortwave_radiation (W/m²)\n"
    + "".join(f"2025-01-01T{hour:02}:00,{20 + hour / 9},0\n" for hour in range(24)),
    "a.epw": "LOCATION,Sydney,,AUS,IWEC,1,{0},{1},0,3\nDATA PERIODS,1,1,Data,Sunday,1/1,1/1\n"
    + "".join(f"2025,1,1,{hour + 1},0,?,{20 + hour / 9}{',0' * 28}\n" for hour in range(24)),
}


@pytest.mark.parametrize("name", PLACES)
def test_the_panels_stand_where_a_weather_file_says(tmp_path, name):
    (file := tmp_path / name).write_text(PLACES[name].format(*SYDNEY), "utf-8")
    keys = SHORT | {"start": "2025-01-01T03:00:00Z", "weather.file": str(file)}
    stored = inputs_of(run(tmp_path / "run", keys).path / "scenario.toml")
    assert stored.scenario.briefing().home.pv.plane[:2] == (-33.9, 151.2)
    assert inputs_of("home", keys | {"home.pv.latitude": -30}).scenario.home.pv.latitude == -30


def test_so_they_do_in_a_study(tmp_path):
    (tmp_path / "a.epw").write_text(PLACES["a.epw"].format(*SYDNEY), "utf-8")
    (file := tmp_path / "study.toml").write_text(
        'scenario = "home"\n[set]\nstart = 2025-01-01T03:00:00Z\ndays = 0.25\n'
        'controllers = ["thermostat"]\nweather.file = "a.epw"\n'
    )
    folder = StudyFolder(tmp_path)
    plan(file, {}, folder)
    assert inputs_of(folder.scenario_path(1)).scenario.home.pv.plane[:2] == (-33.9, 151.2)


def test_a_device_of_no_size_is_lacking():
    home = inputs_of("home", SHORT | {"home.pv.peak_w": 0, "home.battery.capacity_kwh": 0})
    assert home.scenario.home.pv is home.scenario.home.battery is None


def test_a_peak_from_before_a_fork_is_not_charged_to_its_heating():
    inputs = inputs_of("home", SHORT)
    steps = roll_out(inputs, "thermostat")
    forked = steps.assign(cost_eur=steps["cost_eur"] + 0.01)  # as a higher peak adds to each step
    heating_eur = [own_scores(s, inputs.scenario)["heating_cost_eur"] for s in (steps, forked)]
    assert heating_eur[0] == heating_eur[1] > 0


def test_the_docs_name_every_score_and_column(whole):
    page = (Path(__file__).parents[3] / "docs" / "scenarios.md").read_text("utf-8")
    columns = whole.steps("thermostat").filter(regex="^(?!requested_|applied_)").columns
    names = {*whole.scores(), *(name.replace("upstairs", "NAME") for name in columns)}
    assert {name for name in names if f"`{name}`" not in page} == {"type", "sha256"}


@pytest.mark.servers
def test_influxdb_gets_every_field_streamed_or_sent(whole, tmp_path):
    with InfluxServer(tmp_path) as server:
        server.create_database("lab")
        streamed = run(tmp_path / "run", SHORT | {"influxdb": {"url": server.url, "bucket": "lab"}})
        sent = heatlab.Run(shutil.copytree(whole.path, tmp_path / "sent"))
        flags = ["--url", server.url, "--bucket", "lab"]
        assert CliRunner().invoke(app, ["send", str(sent.path), *flags]).exit_code == 0
        points = pd.DataFrame(server.query("SELECT * FROM heatlab_step", "lab"))
    series = points.groupby(["run_id", "controller"])
    for result, name in ((streamed, "thermostat"), (sent, "SunnyTank")):
        steps = result.steps(name).reset_index(drop=True).dropna(axis=1, how="all")
        found = series.get_group((result.summary()["run_id"], name)).reset_index(drop=True)
        pd.testing.assert_frame_equal(found[steps.columns], steps, check_dtype=False, atol=1e-10)
