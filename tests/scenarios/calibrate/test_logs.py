"""Logs as users have them, each from a room whose keys are known."""

import tomllib

import httpx
import numpy as np
import pandas as pd
import pytest
from influx_server import InfluxServer
from room_logs import Room, coarser, errors, thermostat_table, with_gaps

import heatlab


@pytest.fixture(scope="module")
def table():
    return thermostat_table(days=6)


def worst(twin, room=None):
    return max(errors(twin.room, room or Room()).values())


def test_14_noisy_days_of_a_thermostat_give_every_key_within_5_percent(calibrate):
    twin = calibrate(thermostat_table(Room(sensor_noise_k=0.1)), mode=None)
    assert twin.fit["structure"] == "etp" and worst(twin) < 0.05
    assert twin.room["solar_to_air"] == pytest.approx(0.5, rel=0.05)
    assert twin.room["sensor_noise_k"] == pytest.approx(0.1, rel=0.05)
    assert (twin.room["heat_w"], twin.fit["unidentified"]) == (6000, ["cop"])


def test_people_who_come_home_each_evening_are_not_taken_for_mass(calibrate):
    room = Room(schedule=[{"start": "18:00", "end": "22:00", "internal_gain_w": 600}])
    twin = calibrate(thermostat_table(room, days=7), timezone="UTC")
    gains_w = Room(**tomllib.loads(twin.path.read_text("utf-8"))["room"]).weekly_gain_w()
    assert worst(twin) < 0.05 and twin.fit["timezone"] == "UTC"
    assert gains_w == pytest.approx(room.weekly_gain_w(), abs=60)


def test_gains_at_irregular_hours_are_not_taken_for_mass_either(calibrate):
    days = {"sat": 3, "sun": 11, "mon": 17, "tue": 7}
    periods = [{"days": [d], "start": f"{h}:00", "end": f"{h + 6}:00"} for d, h in days.items()]
    room = Room(schedule=[period | {"internal_gain_w": 400} for period in periods])
    twin = calibrate(thermostat_table(room, days=4, band=(20, 22)))
    assert twin.room["mass_capacity_j_k"] == pytest.approx(room.mass_capacity_j_k, rel=0.3)


def test_gaps_and_spikes_teach_nothing_false(calibrate, table):
    spoilt = with_gaps(table).copy()
    spoilt.iloc[[100, 700], 1] = 12, 85
    twin = calibrate(spoilt)
    assert worst(twin) < 0.05
    assert "1 lone spike" in str(twin) and "1 impossible outlier" in str(twin)


def test_a_logger_that_writes_once_an_hour(calibrate, table):
    twin = calibrate(coarser(table, 60), heat_w=6000)
    assert worst(twin) < 0.1 and "one burst" in str(twin) and "--heat-w" not in str(twin)


def test_a_rating_below_the_logged_heat_is_pointed_out(calibrate, table):
    said = str(calibrate(table[:600], heat_w=2000))
    assert "reaches 6,000 W, but the twin's heater gives only the 2,000 W of --heat-w" in said


def test_heat_that_is_labelled_by_the_end_of_its_step_is_found_out(calibrate, table):
    twin = calibrate(table.assign(heat_w=table["heat_w"].shift(1)), mode=None)
    assert worst(twin) < 0.05 and "the step before its time" in str(twin)


def test_a_heater_that_is_only_on_or_off_needs_its_output_for_watts(calibrate, table):
    switched = table.assign(heater=np.where(table["heat_w"] > 0, "on", "off"))
    twin = calibrate(switched.drop(columns="heat_w"), heat_w=3000)
    assert twin.fit["heat_loss_w_k"] == pytest.approx(55, rel=0.02)
    assert twin.room["heat_w"] == 3000 and "heat_w" not in twin.fit["unidentified"]


def test_electric_power_by_elapsed_time_without_sun(calibrate):
    room = Room(solar_aperture_m2=0)
    table = thermostat_table(room, days=5)
    columns = {"t (s)": np.arange(len(table)) * 300, "power_w": table["heat_w"] / 3}
    twin = calibrate(table[["indoor_c", "outdoor_c"]].assign(**columns))
    assert worst(twin, room) < 0.05
    assert twin.fit["unidentified"] == ["cop", "solar_aperture_m2"]
    assert twin.replay is None and "heatlab run --set room.file=twin.toml" in str(twin)


def test_cooling_is_told_from_the_log(calibrate):
    twin = calibrate(thermostat_table(days=5, band=(23, 26), cooling=True), mode=None)
    assert twin.fit["mode"] == "cooling" and worst(twin) < 0.05
    scenario = (twin.replay / "scenario.toml").read_text()
    assert 'mode = "cooling"' in scenario and "low_c = 23." in scenario


def test_a_coarse_thermostat_in_home_assistant_with_weather_from_elsewhere(calibrate):
    table = thermostat_table(Room(sensor_resolution_k=0.5), days=10, band=(20, 22.9))
    table[["time", "outdoor_c", "ghi_w_m2"]].to_csv("weather.csv", index=False)
    changes = table[table[["indoor_c", "heat_w"]].diff().ne(0).any(axis=1)]
    history = {
        "entity_id": "climate.hall",
        "state": "heat",
        "last_changed": changes["time"],
        "current_temperature": changes["indoor_c"],
        "hvac_action": np.where(changes["heat_w"] > 0, "heating", "idle"),
    }
    twin = calibrate(pd.DataFrame(history), weather="weather.csv")
    assert worst(twin) < 0.07 and twin.room["sensor_resolution_k"] == 0.5
    assert "heat_w" in twin.fit["unidentified"] and "6,000 W is assumed" in str(twin)


@pytest.mark.servers
def test_influxdb(tmp_path, table):
    lines = [
        f"room indoor_c={row.indoor_c},outdoor_c={row.outdoor_c},ghi_w_m2={row.ghi_w_m2},"
        f"heater={row.heat_w > 0} {row.time.timestamp():.0f}"
        for row in table.itertuples()
    ]
    with InfluxServer(tmp_path) as server:
        server.create_database("home")
        url = f"{server.url}/write?db=home&precision=s"
        httpx.post(url, content="\n".join(lines), trust_env=False, timeout=120).raise_for_status()
        home = {"url": server.url, "bucket": "home"}
        twin = heatlab.calibrate("SELECT * FROM room", out=tmp_path / "t.toml", influxdb=home)
    assert worst(twin) < 0.05


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[:200], "known for 16.7 h; a calibration needs 36 h"),
        (lambda t: t[:1], "a calibration needs 36 h"),
        (lambda t: t.assign(heat_w=0), "the heater is never on"),
        (lambda t: t.assign(indoor_c=21), "is it a setpoint"),
        (lambda t: t.drop(columns="heat_w"), "--column heater_on=NAME"),
        (lambda t: t.drop(columns="outdoor_c"), "--weather FILE"),
        (lambda t: t[::72], "a reading every 6 h"),
        (lambda t: t.assign(time=t["time"].where(t.index > 0, "2001-01-01T00:00Z")), "at most"),
    ],
)
def test_a_log_that_cannot_be_used_is_refused_with_its_cause(
    calibrate, table, tmp_path, change, cause
):
    with pytest.raises(heatlab.InputError, match=r"^log\.csv: ") as refusal:
        calibrate(change(table))
    assert cause in str(refusal.value)
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]


def test_armadillo_loses_what_pysip_says(calibrate, shared_data):
    table = pd.read_csv(shared_data / "rooms" / "armadillo.csv")[:-1].drop(columns="I_sol")
    twin = calibrate(table)
    assert twin.fit["heat_loss_w_k"] == pytest.approx(51.1, rel=0.05)
    assert twin.verdict["fit_for_whatifs"]


def test_flexhouse_is_predicted_as_well_as_by_arx(calibrate, shared_data):
    table = pd.read_csv(shared_data / "rooms" / "flexhouse-prbs1.csv")
    twin = calibrate(table, timezone="UTC+1", units={"ghi_w_m2": "kW/m2", "heat_w": "kW"})
    errors_k = twin.fit["held_out_error_k"]["8h"]
    assert errors_k["twin"] < min(1.1 * errors_k["arx"], errors_k["persistence"])
    assert twin.verdict["fit_for_whatifs"]
