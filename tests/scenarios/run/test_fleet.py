"""A fleet's homes, its record and its scores."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from influx_server import InfluxServer

import heatlab
from heatlab.scenarios.run.rollout import (
    inputs_of,
    roll_out,
    roll_out_fleet,
    rolled_scores,
)
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.line_protocol import Backlog

pytestmark = pytest.mark.usefixtures("undrawn")

# Over a midnight and a replan, with a setback that each home's guard meets in its own time.
SPAN = {"start": "2025-03-10T11:00:00Z", "days": 0.6, "controllers": ["thermostat", "price-rule"]}
SETBACK = {"comfort.schedule": [{"start": "14:00", "end": "22:00", "low_c": 18}]}
TABLE = """name,pv.peak_w,battery.capacity_kwh,litres,emitter,sensor_noise_k,tank.low_c
=first,,,,,,
bare,0,0,0,radiators,0.2,
large,8000,4,300,air,,48
"""


def run(out, scenario, keys):
    return heatlab.run(scenario, SPAN | keys, out=out, progress=False)


@pytest.fixture(scope="module", params=["home", "demo"])
def street(request, tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("fleet"), {"fleet.limit_w": 2500} | SETBACK
    if request.param == "home":
        (folder / "homes.csv").write_text(TABLE)
        keys |= {"home.battery": True, "fleet.file": folder / "homes.csv"}
    else:
        keys |= {"fleet.homes": 3}
    result = run(folder / "run", request.param, keys)
    result.inputs = inputs_of(request.param, SPAN | keys)
    return result


@pytest.mark.parametrize("home", [1, 2])
def test_a_home_has_the_rows_and_scores_that_it_has_alone(street, home):
    alone = replace(street.inputs, scenario=street.inputs.scenario.alone(home))
    rows = roll_out(alone, "price-rule").set_index("time").select_dtypes("number")
    series = street.series("price-rule", home)[rows.columns]
    np.testing.assert_allclose(series, rows, rtol=0, atol=1e-6)
    own, scores = street.homes("price-rule").loc[home], rolled_scores(alone)["price-rule"]
    shared = own.index.intersection(list(scores))
    assert len(shared) >= 10
    assert own[shared].tolist() == pytest.approx([scores[key] for key in shared], abs=1e-5)


@pytest.mark.parametrize("scenario", ["home", "demo"])
def test_a_drawn_home_does_not_depend_on_its_company(scenario):
    few, many = (
        roll_out_fleet(inputs_of(scenario, SPAN | {"fleet.homes": n, "days": 0.2}), "price-rule")[1]
        for n in (2, 7)
    )
    pd.testing.assert_frame_equal(few, many[:2], check_exact=True)
    assert many["mean_indoor_c"].is_unique


def test_the_first_home_of_a_table_is_the_scenarios_own(tmp_path):
    keys = SPAN | {"days": 0.2, "room.air_conductance_w_k": 150}
    frame = pd.DataFrame({"air_conductance_w_k": [150, 90]})
    fleet = run(tmp_path / "run", "demo", {"days": 0.2, "fleet.file": frame})
    plain = roll_out(inputs_of("demo", keys), "thermostat")
    assert fleet.series("thermostat", 0)["indoor_c"].tolist() == plain["indoor_c"].tolist()


def test_rows_are_totals_and_scores_add_up_over_homes(street):
    steps, homes = street.steps("price-rule"), street.homes("price-rule")
    by_time, scores = street.series("price-rule").groupby("time"), street.scores().loc["price-rule"]
    for name in steps.columns.intersection(["power_w", "grid_w", "cost_eur", "applied"]):
        np.testing.assert_allclose(steps[name], by_time[name].sum(), atol=1e-5)
    for name in steps.columns.intersection(["indoor_c", "tank_c"]):
        np.testing.assert_allclose(steps[name], by_time[name].mean(), atol=1e-5)
    for name in homes.columns.intersection(scores.index).drop("peak_w"):
        is_mean = name.endswith(("_c", "_kh", "_day"))
        total = homes[name].mean() if is_mean else homes[name].sum()
        assert scores[name] == pytest.approx(total, abs=1e-4), name
    assert scores["worst_too_cold_kh"] == pytest.approx(homes["too_cold_kh"].max(), abs=1e-6)
    load_w = steps["grid_w" if "grid_w" in steps else "power_w"].resample("15min")
    over_kwh = ((load_w.mean() - 2500).clip(lower=0) * load_w.count()).sum() / 12e3
    assert scores["over_limit_kwh"] == pytest.approx(over_kwh) and over_kwh > 0
    assert scores["quarter_peak_w"] == pytest.approx(load_w.mean().max())
    assert street.summary()["controllers"]["price-rule"]["homes"] == 3


def test_a_name_is_no_formula(street):
    assert street.homes("thermostat")["name"][0] in ("", "'=first")


def test_a_rollout_gives_the_rows_of_a_run(street):
    rows = roll_out(street.inputs, "price-rule").set_index("time").select_dtypes("number")
    np.testing.assert_allclose(rows, street.steps("price-rule")[rows.columns], atol=1e-6)


@pytest.mark.parametrize("scenario", ["home", "demo"])
def test_resuming_is_exact(scenario, tmp_path):
    # An announcement leaves a checkpoint.
    request = {"start": "2025-03-10T15:00", "end": "2025-03-10T16:00", "less_w": 900}
    keys = {"days": 0.25, "fleet.homes": 3, "fleet.requests": [request | {"notice_hours": 0.5}]}
    keys |= {"controllers": ["price-rule"]} | ({"home.battery": True} if scenario == "home" else {})
    whole = run(tmp_path / "whole", scenario, keys)
    stopped = shutil.copytree(whole.path, tmp_path / "stopped")
    max(stopped.glob("*/checkpoints/*")).unlink()
    resumed = heatlab.resume(stopped, out=tmp_path / "resumed", progress=False)
    files = [*whole.path.glob("price-rule/*.csv"), *whole.path.glob("*/series/*")]
    assert len(files) == 6
    for file in files:
        assert file.read_bytes() == (resumed.path / file.relative_to(whole.path)).read_bytes()


def test_drawn_homes_stay_sensible():
    scenario = inputs_of("home", {"fleet.homes": 300, "controllers": ["thermostat"]}).scenario
    homes = scenario.homes()
    labels = pd.DataFrame(homes.labels())
    loss_w_k = labels["heat_loss_w_k"] / scenario.home.zones["living"].heat_loss_w_k
    assert (loss_w_k.mean(), loss_w_k.std()) == pytest.approx((1, 0.2), abs=0.03)
    assert (labels["rated_heat_w"] / 8000 / loss_w_k).between(0.88, 1.13).all()
    for home in homes.tables[:20]:
        assert not list(type(home).model_validate(home.model_dump(exclude_none=True)).slips())
    assert len({home.zones["living"].initial_c for home in homes.tables}) == 300


def test_a_stored_fleet_is_drawn_the_same_by_every_release():
    keys = {"fleet.homes": 2, "days": 1, "controllers": ["thermostat"]}
    labels = inputs_of("home", keys).scenario.homes().labels()
    assert labels["heat_loss_w_k"] == pytest.approx([157.606628, 199.098145])
    assert labels["rated_heat_w"] == pytest.approx([6510.391, 8221.055782])


def test_the_limit_follows_a_schedule_and_a_file():
    times = pd.date_range("2025-03-10", periods=72, freq="h", tz="UTC")
    keys = {"fleet.homes": 2, "fleet.limit_w": 9000}
    keys["fleet.schedule"] = [{"start": "13:00", "end": "14:00", "limit_w": 7000}]
    keys["fleet.limit"] = pd.DataFrame({"Limit (kW)": np.where(times.hour == 13, 5, 20)}, times)
    steps = roll_out(inputs_of("demo", SPAN | keys | {"days": 0.15}), "thermostat")
    assert steps["limit_w"][::12].tolist() == [9000, 7000, 5000, 9000]


def test_influxdb_gets_homes_on_request(street):
    def points(with_homes):
        backlog, lines = Backlog(RunFolder(street.path), with_homes), []
        while (batch := backlog.peek(200)).read:
            lines += batch.lines
            backlog.drop(batch)
        return [line for line in lines if line.startswith("heatlab_home,controller=thermostat")]

    series, lines = street.series("thermostat"), points(True)
    assert len(set(lines)) == len(lines) == len(series) and not points(False)
    assert ",home=2," in lines[-1] and f"indoor_c={series['indoor_c'].iloc[-1]:.9g}," in lines[-1]


@pytest.mark.servers
def test_a_real_influxdb_takes_totals_and_homes(tmp_path, monkeypatch):
    monkeypatch.delenv("INFLUXDB_TOKEN", raising=False)
    with InfluxServer(tmp_path) as server:
        server.create_database("heatlab")
        keys = {"days": 0.1, "fleet.homes": 3, "controllers": ["price-rule"]}
        keys |= {"influxdb": {"url": server.url, "homes": True}}
        result = run(tmp_path / "run", "home", keys)
        (total,) = server.query("SELECT sum(cost_eur) FROM heatlab_step", "heatlab")
        (own,) = server.query("SELECT sum(cost_eur) FROM heatlab_home WHERE home='1'", "heatlab")
    bills_eur = result.homes("price-rule")["cost_eur"]
    assert (total["sum"], own["sum"]) == pytest.approx((bills_eur.sum(), bills_eur[1]), abs=1e-5)


def test_a_damaged_series_and_one_that_was_not_kept_are_named(tmp_path):
    result = run(tmp_path / "run", "demo", {"days": 0.05, "fleet.homes": 9, "fleet.series": [7]})
    with pytest.raises(heatlab.InputError, match=r"no series of home 1; .*fleet\.series = \[1\]"):
        result.series("thermostat", 1)
    min(result.path.glob("thermostat/series/*")).write_bytes(b"PK")
    with pytest.raises(heatlab.InputError, match=r"Z\.npz: not the series"):
        result.series("thermostat")


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fleet.homes": 20_001}, "at most 20,000"),
        ({"fleet.homes": 301, "controllers": ["mpc"]}, "mpc runs at most 300 homes"),
        ({"fleet.series": [3]}, "no home 3"),
        ({"fleet.homes": 5000, "days": 30, "fleet.series": "all"}, "3,333 homes"),
        ({"fleet.limit_w": 220}, "for 220 kW, write 220000"),
        ({"faults": [{"kind": "zero-sensor", "start": "2025-03-10T12:00:00Z"}]}, "faults: a"),
        ({"room.plant": "energyplus"}, r"room.plant: a \[fleet\] runs only"),
        ({"twin.follow": True}, "twin.follow"),
        (
            {"fleet.requests": [{"start": "2025-03-11", "end": "2025-03-10", "less_w": 1e3}]},
            r"fleet.requests\[1\].end: should be after",
        ),
    ],
)
def test_what_a_fleet_cannot_have_is_refused(keys, words, tmp_path):
    with pytest.raises(heatlab.InputError, match=words):
        run(tmp_path / "run", "demo", {"fleet.homes": 3} | keys)
    assert not (tmp_path / "run").exists()


def homes_in(tmp_path, text, scenario="home"):
    (path := tmp_path / "homes.csv").write_text(text)
    return inputs_of(scenario, SPAN | {"fleet.file": path}).scenario.homes()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,heat_w\na,8000\nb,-1\n", r"line 3 \('b'\): heat_pump.heat_w: should be greater"),
        ("name,heat_w\na,8\n", "line 2 .*for 8 kW, write 8000"),
        ("name,heat_w\na,8 kW\n", "line 2: write '8 kW' as a plain number"),
        ("name,heat_w\na,lots\n", "line 2: 'lots' in 'heat_w' is no number"),
        ("name,heat_w\na,#REF!\n", "line 2: '#REF!' in heat_pump.heat_w is no number"),
        ("name,heet_w\na,1\n", "'heet_w' is no key of .home.; did you mean heat_w"),
        ("name,steering\na,power\n", "all homes share this"),
        ("name,battery.power_w\na,900\n", r"needs a \[home.battery\]"),
        ("heat_w,heat_pump.heat_w\n8000,9000\n", "two columns give"),
        ("name,heat_w\na,8000\nFrom our survey\n", "line 3 holds only 'From our survey'"),
        ("name,heat_w\na,8000\nb,9000\n,17000\n", "line 4 holds the sum of the rows above"),
        ("name,heat_w\n", "it has 0 homes"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(text, words, tmp_path):
    with pytest.raises(heatlab.InputError, match=f"fleet.file: .*homes.csv: .*{words}"):
        homes_in(tmp_path, text)


def test_a_table_is_read_as_a_spreadsheet_saves_it(tmp_path):
    text = "Our street;;\r\n\r\nName;Bus;room.cop;Remarks\r\nNo. 1;12;2,5;new\r\n;;\r\n"
    text += "Subtotal;;2,5\r\n#2;07;\r\nTotal (2 homes);;2,5\r\n"
    homes = homes_in(tmp_path, text, "demo")
    assert (homes.names, homes.buses) == (("No. 1", "#2"), ("12", "07"))
    assert [room.cop for room in homes.tables] == [2.5, 3]


def test_a_surveyed_row_gets_its_own_network_and_heat_pump(tmp_path):
    old, new = homes_in(tmp_path, "floor_m2,year_built\n150,1950\n90,2020\n").tables
    assert old.zones["living"].heat_loss_w_k > 4 * new.zones["living"].heat_loss_w_k
    assert old.heat_pump.heat_w > 3 * new.heat_pump.heat_w
