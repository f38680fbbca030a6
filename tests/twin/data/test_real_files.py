"""The real exports, against their raw text and what their publishers say of them."""

import csv
import json
import re
from datetime import datetime

import numpy as np
import pytest
from data_files import Reading, refusal, seconds

PRICE = "price_eur_mwh"


def rows_of(path, delimiter=","):
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines(), delimiter=delimiter))


def steps_s(reading, quantity=PRICE):
    return set(np.diff(reading.series[quantity].time_s).tolist())


def test_every_winter_equals_its_text(shared_data):
    paths = sorted((shared_data / "winters").glob("*.csv"))
    assert len(paths) >= 8
    for path in paths:
        reading, rows = Reading(path), rows_of(path)
        for name in (PRICE, "outdoor_c", "ghi_w_m2"):
            assert reading.by_time(name) == {seconds(r["time"]): float(r[name]) for r in rows}
        assert reading.notes == ""


def test_elias_export_is_newest_first_across_a_clock_change(shared_data):
    path = shared_data / "prices/elia-ods047-2023-03.csv"
    reading = Reading(path)
    assert reading.by_time(PRICE) == {
        datetime.fromisoformat(row["DateTime"]).timestamp(): float(row["Negative imbalance price"])
        for row in rows_of(path, ";")
    }
    assert steps_s(reading) == {900}
    assert reading.dataset.imbalance


@pytest.mark.parametrize(
    ("name", "column", "first", "step_s"),
    [
        ("elia-imbalance-2024-25-15min", PRICE, "2024-10-01T00:00", 900),
        ("be-day-ahead-15min-2025-10", PRICE, "2025-09-30T22:00", 900),
        (
            "entsoe-be-2020-autumn-clock-change",
            "Day-ahead Price [EUR/MWh]",
            "2020-10-18T22:00",
            3600,
        ),
        (
            "entsoe-be-2020-spring-clock-change",
            "Day-ahead Price [EUR/MWh]",
            "2020-03-22T23:00",
            3600,
        ),
        ("entsoe-fi-2025-15min-clock-change", "Day-ahead Price (EUR/MWh)", "2025-10-22T22:00", 900),
    ],
)
def test_price_tables_run_on_without_a_shift(shared_data, name, column, first, step_s):
    path = shared_data / f"prices/{name}.csv"
    prices = [float(row[column]) for row in rows_of(path) if row[column]]
    expected = {seconds(first) + step_s * index: price for index, price in enumerate(prices)}
    assert Reading(path).by_time(PRICE) == expected


def test_entsoe_documents_hold_a_price_until_the_next_point(shared_data):
    path = shared_data / "prices/entsoe-be-a44-60min.xml"
    amounts = [float(text) for text in re.findall(r"<price.amount>(.*?)<", path.read_text())]
    assert Reading(path).values(PRICE) == amounts

    path = shared_data / "prices/entsoe-be-a44-mixed.xml"
    mixed = Reading(path)
    given = [float(text) for text in re.findall(r"<price.amount>(.*?)<", path.read_text())]
    hours = seconds("2024-10-05T22:00") + 3600.0 * np.arange(72)
    # The first day has no point at position 57, its fifteenth hour.
    assert mixed.series[PRICE].at(hours + 1800).tolist() == [*given[:14], given[13], *given[14:]]
    assert steps_s(mixed) == {900, 3600}


def test_energy_charts(shared_data):
    path = shared_data / "prices/energy-charts-price.json"
    reply, reading = json.loads(path.read_text()), Reading(path)
    assert reading.by_time(PRICE) == dict(zip(reply["unix_seconds"], reply["price"], strict=True))
    assert "SMARD.de" in reading.dataset.credit


def test_a_row_for_each_day_leaves_out_the_day_that_does_not_fit(shared_data):
    path = shared_data / "prices/epex-be-15min-2025-wide.csv"
    assert "--timezone" in refusal(path) and "--unit" in refusal(path)
    wide = Reading(path, timezone="Europe/Brussels", units={PRICE: "EUR/MWh"})
    long = Reading(shared_data / "prices/be-day-ahead-15min-2025-10.csv").by_time(PRICE)
    both = wide.by_time(PRICE).keys() & long.keys()
    assert len(both) == 192 and all(wide.by_time(PRICE)[time] == long[time] for time in both)
    assert wide.at(PRICE, "2025-11-08T23:00") == 93.68
    gaps = list(wide.series[PRICE].gaps())
    assert gaps == [(seconds("2025-10-25T22:00"), seconds("2025-10-26T23:00"))]


def test_epw_hours_end_in_standard_time(shared_data):
    (path,) = (shared_data / "weather").glob("*.epw")
    rows = [line.split(",") for line in path.read_text("latin-1").splitlines()[8:]]
    reading = Reading(path)
    assert reading.values("ghi_w_m2") == [float(row[13]) for row in rows]
    assert reading.values("outdoor_c") == [float(row[6]) for row in rows[-1:] + rows[:-1]]
    assert reading.at("outdoor_c", "2019-01-01T00:00") == 7.1  # hour 1 ends at 01:00 UTC+1
    assert reading.series["ghi_w_m2"].time_s[0] == seconds("2018-12-31T23:00")


def test_knmi_agrees_with_the_winter_that_was_made_from_it(shared_data):
    knmi = Reading(shared_data / "weather/knmi-uurgeg-380-2024-10.txt")
    winter = Reading(shared_data / "winters/be-2024-25.csv")
    sun, air = knmi.series["ghi_w_m2"], knmi.series["outdoor_c"]
    assert knmi.at("outdoor_c", "2024-10-14T01:00") == 6.0 and len(sun.values) == 28 * 24
    assert sun.values == pytest.approx(winter.series["ghi_w_m2"].at(sun.time_s), abs=0.06)
    means_c = (air.values[:-1] + air.values[1:]) / 2
    assert means_c == pytest.approx(winter.series["outdoor_c"].at(air.time_s[:-1]))


def test_open_meteo_radiation_moves_back_and_temperature_stays(shared_data):
    path = shared_data / "weather/open-meteo-brussels-2024-25.csv"
    reading, rows = Reading(path), rows_of(path)
    air = {seconds(row["date"]): float(row["temperature_2m"]) for row in rows}
    sun = {seconds(row["date"]) - 3600: float(row["shortwave_radiation"]) for row in rows}
    assert (reading.by_time("outdoor_c"), reading.by_time("ghi_w_m2")) == (air, sun)

    path = shared_data / "weather/open-meteo-forecast.json"
    reading, hourly = Reading(path), json.loads(path.read_text())["hourly"]
    assert hourly["time"][12] == "2026-03-02T12:00"
    assert reading.at("outdoor_c", "2026-03-02T11:00") == hourly["temperature_2m"][12]
    assert reading.at("ghi_w_m2", "2026-03-02T10:00") == hourly["shortwave_radiation"][12]


def test_open_meteo_tables_without_global_irradiance(shared_data):
    berlin = Reading(shared_data / "weather/open-meteo-berlin-hourly.csv")
    assert (
        list(berlin.series) == ["outdoor_c"] and berlin.at("outdoor_c", "2024-11-14T01:00") == 2.6
    )
    path = shared_data / "weather/open-meteo-brussels-15min.csv"
    assert "--timezone" in refusal(path)
    brussels = Reading(path, timezone="UTC+1")
    assert list(brussels.series) == ["outdoor_c"] and steps_s(brussels, "outdoor_c") == {900}
    assert brussels.at("outdoor_c", "2025-10-27T22:45") == 8.9
    assert "UTC+1" in Reading(path, timezone="Europe/Brussels").notes


@pytest.mark.parametrize(
    ("name", "hints", "first", "step_s", "columns"),
    [
        (
            "armadillo",
            {},
            "1970-01-01T00:00",
            1800,
            {"outdoor_c": "T_ext", "ghi_w_m2": "I_sol", "indoor_c": "T_int", "heat_w": "P_hea"},
        ),
        (
            "flexhouse-prbs1",
            {"timezone": "UTC", "units": {"heat_w": "kW", "ghi_w_m2": "kW/m2"}},
            "2009-02-05T14:26",
            300,
            {"outdoor_c": "Ta", "ghi_w_m2": "Ps", "indoor_c": "yTi", "heat_w": "Ph"},
        ),
        (
            "twin-house-n2-exp1",
            {"timezone": "UTC+1", "columns": {"indoor_c": "living_c"}},
            "2013-08-20T23:00",
            600,
            {"outdoor_c": "outdoor_c", "ghi_w_m2": "ghi_w_m2"}
            | {"indoor_c": "living_c", "heat_w": "heater_total_w"},
        ),
        (
            "darkgreybox-demo",
            {"units": {"heat_w": "kW"}},
            "2019-12-23T00:00",
            3600,
            {"outdoor_c": "Ta", "indoor_c": "Ti", "heat_w": "Ph"},
        ),
    ],
)
def test_rooms(shared_data, name, hints, first, step_s, columns):
    path = shared_data / f"rooms/{name}.csv"
    reading, rows = Reading(path, **hints), rows_of(path)
    assert reading.series.keys() == columns.keys()
    for quantity, column in columns.items():
        scale = 1000 if quantity in hints.get("units", {}) else 1
        assert reading.values(quantity) == pytest.approx([scale * float(r[column]) for r in rows])
        assert reading.series[quantity].time_s[0] == seconds(first)
        assert steps_s(reading, quantity) == {step_s}


def test_home_assistant(shared_data):
    path = shared_data / "formats/home-assistant-history-power.csv"
    times = [datetime.fromisoformat(row["last_changed"]).timestamp() for row in rows_of(path)]
    reading = Reading(path)
    assert reading.values("power_w") == [float(row["state"]) for row in rows_of(path)]
    assert reading.series["power_w"].time_s == pytest.approx(times, rel=0, abs=1e-6)
    path = shared_data / "formats/home-assistant-history-period.json"
    states = [float(state["state"]) for state in json.loads(path.read_text())[0]]
    assert Reading(path).values("power_w") == states


def test_influxdb_series_are_told_apart_by_their_tags(shared_data):
    reading = Reading(shared_data / "formats/influxdb-annotated-spreadsheet.csv")
    assert len(reading.kept("indoor_c")) == 21 and reading.at("outdoor_c", "2025-05-08T13:56") == 46
    path = shared_data / "formats/influxdb-annotated.csv"
    assert Reading(path).series == {}
    named = Reading(path, columns={"ghi_w_m2": "bedroom"}, units={"ghi_w_m2": "W/m2"})
    assert named.kept("ghi_w_m2")[-2:] == [67.38682269001255, 87.91730117428317]
