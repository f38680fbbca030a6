"""Good twins are called fit, wrong ones are not, and nothing on a wrong one passes as a saving."""

import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from room_logs import SLIPS, Room, coarser, late, thermostat_table
from running import START, flags, shown

import heatlab

pytestmark = pytest.mark.usefixtures("undrawn")
RELEASED = Path(__file__).parents[2] / "released" / "format-1" / "twin.toml"
OFFICE_HOURS = {"start": "08:00", "end": "17:00", "internal_gain_w": 400}
SHORT = {"days": 0.1, "controllers": ["thermostat", "price-rule"]}


@pytest.fixture(scope="module")
def table():
    return thermostat_table(days=4)


def said(twin):
    return " ".join(twin.verdict["reasons"] + twin.verdict["next_steps"])


def replayed(twin, changes):
    return shown("run", twin.replay, *flags(changes), "--out", "replay")


@pytest.mark.parametrize(
    ("room", "minutes"),
    [
        (Room(sensor_noise_k=0.3), 5),
        (Room(sensor_resolution_k=1, sensor_noise_k=0.1), 5),
        (Room(sensor_resolution_k=0.5, air_conductance_w_k=0, envelope_conductance_w_k=150), 15),
        (Room(sensor_resolution_k=0.1, internal_gain_w=300), 60),
    ],
)
def test_a_good_twin_is_fit_whatever_its_sensor(calibrate, room, minutes):
    twin = calibrate(coarser(thermostat_table(room, days=6), minutes), mode=None)
    assert str(twin).startswith("The twin is fit for what-ifs.")
    assert tomllib.loads(twin.path.read_text("utf-8"))["fit"]["verdict"] == twin.verdict
    assert twin.verdict["fit_for_whatifs"]


@pytest.mark.parametrize(
    ("slip", "named"),
    [
        ("heater 1 hour late", "heater's column looks about 1 hour late"),
        ("heater 2 hours early", "heater's column looks about 2 hours early"),
        ("weather 2 hours late", "weather looks about 2 hours late"),
        ("weather 2 hours early", "weather looks about 2 hours early"),
        ("heater inverted", "looks inverted"),
        ("indoor and outdoor swapped", "look swapped"),
        ("outdoor in Fahrenheit", "--unit outdoor_c=F"),
        ("heat in kW", "--unit heat_w=kW"),
    ],
)
def test_a_slip_is_named(calibrate, table, slip, named):
    twin = calibrate(SLIPS[slip](table), mode=None)
    assert str(twin).startswith("The twin is not fit for what-ifs.") and named in said(twin)
    assert "heatlab run" not in str(twin)
    if slip == "heater 1 hour late":  # which is not to be taken for a cooler
        assert twin.fit["mode"] == "heating"


def test_a_shift_of_the_weather_that_hardly_changes_the_twin_is_only_mentioned(calibrate, table):
    twin = calibrate(SLIPS["weather 1 hour early"](table))
    assert twin.verdict["fit_for_whatifs"] and "about 1 hour early" in said(twin)
    assert twin.fit["heat_loss_w_k"] == pytest.approx(110, rel=0.02)


@pytest.mark.parametrize("late_h", [0, -1])
def test_two_days_without_noise_show_a_slip_only_if_there_is_one(calibrate, late_h):
    log = thermostat_table(Room(sensor_noise_k=0), days=2)
    twin = calibrate(late(log, ["outdoor_c", "ghi_w_m2"], late_h))
    assert twin.verdict["fit_for_whatifs"] == (late_h == 0)
    assert ("weather looks about 1 hour early" in said(twin)) == (late_h != 0)


@pytest.mark.parametrize(
    ("room", "is_fit"),
    [
        (Room(), False),
        (Room(solar_aperture_m2=0), True),
        (Room(solar_aperture_m2=0, schedule=[OFFICE_HOURS]), True),
    ],
)
def test_a_log_without_irradiance_is_unfit_if_the_room_gets_sun(calibrate, room, is_fit):
    twin = calibrate(thermostat_table(room, days=3).drop(columns="ghi_w_m2"))
    assert twin.verdict["fit_for_whatifs"] == is_fit
    assert ("as from the sun" in said(twin)) != is_fit


def test_hourly_heat_that_is_one_row_late_is_moved_and_said_to_be(calibrate):
    twin = calibrate(SLIPS["heater 1 hour late"](coarser(thermostat_table(days=6), 60)))
    assert twin.verdict["fit_for_whatifs"] and "about 1 hour late" in said(twin)
    assert twin.fit["heat_loss_w_k"] == pytest.approx(110, rel=0.02)
    assert twin.room["mass_capacity_j_k"] == pytest.approx(Room().mass_capacity_j_k, rel=0.1)


def test_a_heater_that_is_called_a_cooler_is_found_out(calibrate, table):
    assert "--mode heating" in said(calibrate(table, mode="cooling"))


def test_a_column_that_slips_when_the_clocks_change_is_found_in_its_week(calibrate):
    table = coarser(thermostat_table(days=15), 15)
    table.loc[1000:, "heat_w"] = table["heat_w"].shift(4)
    assert "1 hour late between 2025-02-11 and 2025-02-15" in said(calibrate(table))


def test_a_heater_whose_state_is_sampled_too_seldom_is_unfit(calibrate):
    twin = calibrate(thermostat_table(days=8)[::6])
    assert not twin.verdict["fit_for_whatifs"] and "Log each switch" in said(twin)


def test_a_heater_too_weak_for_the_logs_energy_is_unfit(calibrate, table):
    twin = calibrate(table, heat_w=1000)
    assert not twin.verdict["fit_for_whatifs"] and "Leave out --heat-w" in said(twin)


def test_the_held_out_period_is_one_in_which_the_heater_ran(calibrate):
    bands = np.where(np.arange(6 * 288)[:, None] < 4 * 288, (20, 23), (-50, -40))
    table = thermostat_table(days=6, band=bands)
    twin = calibrate(table)
    tested = table[table["time"].between(*map(pd.Timestamp, twin.fit["held_out"]))]
    assert tested["heat_w"].sum() > 0.05 * table["heat_w"].sum()
    assert twin.verdict["fit_for_whatifs"] and "an earlier one is held out" in str(twin)


def test_a_heater_that_ran_once_leaves_the_twin_untested(calibrate):
    bands = np.where(np.arange(4 * 288)[:, None] // 4 == 60, (50, 60), (-50, -40))
    twin = calibrate(thermostat_table(days=4, band=bands))
    assert not twin.verdict["fit_for_whatifs"] and "ran too seldom" in said(twin)


@pytest.mark.parametrize(
    ("column", "options", "guessed"),
    [
        ("heat_w", {}, {"cop": "3 times as high"}),
        ("heat_w", {"cop": 1}, {}),
        ("heater_on", {}, {"heat_w": "6,000 W is assumed", "cop": "3 times as high"}),
        ("heater_on", {"heat_w": 6000}, {"cop": "3 times as high"}),
        ("power_w", {}, {"cop": "not the euros"}),
    ],
)
def test_each_guess_stands_beside_the_replays_euros(calibrate, table, column, options, guessed):
    log = table[:576].rename(columns={"heat_w": column})
    log[column] /= {"heater_on": 6000, "power_w": 3}.get(column, 1)
    twin = calibrate(log, **options)
    assert twin.verdict["assumed"].keys() == guessed.keys()
    replay = replayed(twin, SHORT).printed
    assert all(words in replay and words in str(twin) for words in guessed.values())
    assert ("assumed" in replay) == bool(guessed)


def test_the_replays_energy_is_foretold_beside_the_logs(calibrate, table):
    twin = calibrate(table[:576], cop=1)
    replay = replayed(twin, {"controllers": ["thermostat"]})
    replay_kwh = replay.summary()["controllers"]["thermostat"]["energy_kwh"]
    logged_kwh = table["heat_w"][:576].sum() / 12_000
    assert f"{replay_kwh:.1f} kWh of heat, and the log has {logged_kwh:.1f}." in str(twin)


def test_nothing_on_an_unfit_twin_gives_a_saving(calibrate, table):
    twin = calibrate(SLIPS["heater 1 hour late"](table))
    replay = replayed(twin, SHORT)
    assert replay.summary()["controllers"]["price-rule"]["saving_eur"] is None
    for number, changes in enumerate([{"comfort.low_c": 18}, {"room.file": RELEASED}]):
        fork = shown("whatif", replay.path, *flags(changes), "--out", f"fork-{number}")
        entry = fork.summary()["fork"]["comparison"]["thermostat"]
        assert (entry["difference"], entry["interval"], entry["margin_eur"]) == (None, None, None)
        for text in (fork.printed, fork.report().read_text("utf-8")):
            assert "no saving is given" in text and "1 hour late" in text
            assert "thermostat pays" not in text
        assert fork.printed.count("no saving is given") == 1


@pytest.mark.parametrize(
    ("change", "is_fit", "words"),
    [
        ({}, True, "fit for what-ifs"),
        ({"unidentified": ["cop"]}, True, "A COP of 3 is assumed"),
        ({"held_out_error_k": {"8h": {"twin": 0.7, "persistence": 0.6}}}, False, "no better"),
        ({"held_out_error_k": {}}, False, "untested"),
        ({"interval_90": {"heat_loss_w_k": [4.0, 70.0]}}, False, "from 4 to 70 W/K"),
        ({"mode": "cooling", "room": {"internal_gain_w": 5900}}, False, "inverted"),
    ],
)
def test_a_twin_file_without_a_verdict_is_judged_by_its_figures(tmp_path, change, is_fit, words):
    values = tomllib.loads(RELEASED.read_text("utf-8"))
    values["fit"] |= change
    values["room"] |= values["fit"].pop("room", {})
    (tmp_path / "twin.toml").write_text(tomli_w.dumps(values), "utf-8")
    keys = SHORT | {
        "start": START,
        "objective.start_cost_eur": 0,
        "room.file": tmp_path / "twin.toml",
    }
    result = shown("run", *flags(keys), "--out", tmp_path / "run")
    assert (result.summary()["controllers"]["price-rule"]["saving_eur"] is not None) == is_fit
    assert words in result.printed


@pytest.mark.servers
def test_a_killed_calibration_leaves_its_name_free(table, tmp_path):
    table[:576].to_csv(tmp_path / "log.csv", index=False)
    killed_while_drawing = (
        "import heatlab, signal; from heatlab.scenarios.report import calibration as plots;"
        "plots.write_page = lambda *_, **__: signal.raise_signal(signal.SIGKILL);"
        "heatlab.calibrate('log.csv')"
    )
    done = subprocess.run([sys.executable, "-c", killed_while_drawing], cwd=tmp_path, check=False)
    assert done.returncode == -signal.SIGKILL and not list(tmp_path.glob("twin*"))
    heatlab.calibrate(tmp_path / "log.csv", out=tmp_path / "twin.toml")
    left = sorted(path.name for path in tmp_path.iterdir())
    assert left == ["log.csv", "twin-replay", "twin.html", "twin.toml"]
