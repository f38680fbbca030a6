"""Files as the owners of heat pumps have them. The layouts are real, and the values synthetic."""

import io
import shlex
from pathlib import Path

import pandas as pd
import pytest
from data_files import run_command

CASES = Path(__file__).with_name("cases")
PRICE = "price_eur_mwh"
BRUSSELS, STOCKHOLM = "--timezone Europe/Brussels", "--timezone Europe/Stockholm"
PER_KWH = f"--unit {PRICE}=EUR/kWh"
HEATING = "--column power_w=ConsumedElectricalEnergy:Heating"
READINGS = [
    ("dwd-solar.txt", "", "ghi_w_m2", "2024-02-11T23:50", 288, 77.691),
    ("nordpool.json", "", PRICE, "2025-01-13T23:00", 24, 99.9),
    ("energyzero.json", "", PRICE, "2025-01-05T23:00", 24, 93.9442),
    ("energyzero.json", f"--column {PRICE}=base {PER_KWH}", PRICE, "2025-01-05T23:00", 24, 93.9442),
    ("tibber.json", "", PRICE, "2025-01-05T23:00", 48, 101.8771),
    ("tibber.json", f"--column {PRICE}=energy {PER_KWH}", PRICE, "2025-01-05T23:00", 48, 101.8771),
    (
        "emoncms-feed.json",
        "--column power_w=1 --unit power_w=W",
        "power_w",
        "2025-01-06T00:00",
        144,
        483,
    ),
    ("emoncms-csv.csv", "", "power_w", "2025-02-03T00:00", 144, 473.6111),
    ("fluvius.csv", BRUSSELS, "power_w", "2025-01-14T11:00", 96, 1463.7917),
    (
        "fluvius.csv",
        f"{BRUSSELS} --column power_w=Afname",
        "power_w",
        "2025-01-14T11:00",
        96,
        1463.7917,
    ),
    ("fluvius-one-day.csv", BRUSSELS, "power_w", "2025-01-20T23:00", 96, 1581.625),
    ("p1-two-tariffs.csv", BRUSSELS, "power_w", "2025-01-05T23:00", 192, 1278.25),
    (
        "p1-two-tariffs.csv",
        f"{BRUSSELS} --column power_w=Import",
        "power_w",
        "2025-01-05T23:00",
        192,
        1278.25,
    ),
    ("pvgis-tmy.csv", "", "outdoor_c", "2016-01-28T00:00", 168, 2.9879),
    (
        "modelica-table.mos",
        "--elapsed-from 2023-01-01T00:00:00Z",
        "outdoor_c",
        "2023-01-01T00:00",
        72,
        4,
    ),
    (
        "hvac-mode.csv",
        "--column heater_on=hvac_mode --unit heater_on=code:1",
        "heater_on",
        "2025-01-20T00:00",
        288,
        0.3125,
    ),
    (
        "vaillant-energy.csv",
        "--timezone Europe/London",
        "power_w",
        "2025-01-06T00:00",
        30,
        449.2863,
    ),
    (
        "vaillant-energy.csv",
        f"--timezone Europe/London {HEATING}",
        "power_w",
        "2025-01-06T00:00",
        30,
        449.2863,
    ),
    (
        "vaillant-minus-40.csv",
        "--timezone UTC --unit outdoor_c=C --keep-gaps",
        "outdoor_c",
        "2025-02-03T00:00",
        436,
        6.6124,
    ),
    ("nibe-log.log", STOCKHOLM, "outdoor_c", "2025-01-05T23:00", 288, 1.2063),
    (
        "nibe-log.log",
        f"{STOCKHOLM} --column outdoor_c=BT1 --unit 'outdoor_c=0.1 °C'",
        "outdoor_c",
        "2025-01-05T23:00",
        288,
        1.2063,
    ),
    ("nibe-log-named.log", STOCKHOLM, "outdoor_c", "2025-01-05T23:00", 288, 1.2003),
    (
        "ha-energy-meter.csv",
        "--column power_w=sensor.heat_pump_energy",
        "power_w",
        "2025-01-06T00:00",
        144,
        1200,
    ),
    ("meter-dip.csv", "", "power_w", "2025-02-03T00:00", 192, 1169.375),
    ("meter-zero-first.csv", "", "power_w", "2025-02-03T00:15", 191, 1205.0681),
]


def inspect(capsys, tmp_path, name, flags):
    out = tmp_path / "clean.csv"
    status, _, error = run_command(
        capsys, "inspect", CASES / name, "--csv", out, *shlex.split(flags)
    )
    return error if status else pd.read_csv(io.StringIO(out.read_text()), index_col="time")


@pytest.mark.parametrize(("name", "flags", "quantity", "first", "rows", "mean"), READINGS)
def test_a_file_gives_its_right_values(capsys, tmp_path, name, flags, quantity, first, rows, mean):
    clean = inspect(capsys, tmp_path, name, flags)
    assert not isinstance(clean, str), clean
    values = clean[quantity].dropna()
    assert (clean.index[0], len(values)) == (f"{first}:00Z", rows)
    assert values.mean() == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "flags", "quantities"),
    [
        ("nibe-log-named.log", STOCKHOLM, ["outdoor_c", "indoor_c"]),
        ("emoncms-csv.csv", "", ["outdoor_c", "indoor_c", "power_w", "heat_w"]),
        ("pvgis-tmy.csv", "", ["outdoor_c", "ghi_w_m2"]),
    ],
)
def test_the_other_columns_are_told_apart(capsys, tmp_path, name, flags, quantities):
    assert list(inspect(capsys, tmp_path, name, flags)) == quantities


@pytest.mark.parametrize("unit", ["", "--unit heater_on=percent", "--unit heater_on=share"])
def test_codes_are_no_share(capsys, tmp_path, unit):
    said = inspect(capsys, tmp_path, "hvac-mode.csv", f"--column heater_on=hvac_mode {unit}")
    assert "holds the codes 0, 1, 2" in said and "heater_on=code:1" in said


@pytest.mark.parametrize("name", ["nordpool.json", "tibber.json", "energyzero.json"])
def test_a_day_ahead_publisher_is_believed(capsys, name):
    out = run_command(capsys, "inspect", CASES / name)[1]
    assert "day-ahead prices" in out and "imbalance" not in out and "prices.known" not in out


def test_a_refusal_says_why_there_is_a_gap(capsys, tmp_path):
    said = inspect(capsys, tmp_path, "vaillant-minus-40.csv", "--timezone UTC --unit outdoor_c=C")
    assert "-40 °C, like a lost sensor" in said and "--keep-suspect" in said
