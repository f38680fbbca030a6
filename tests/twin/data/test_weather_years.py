"""Typical years, Modelica's tables and the DWD's files."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from data_files import Reading, refusal, seconds

from heatlab.twin.data.inputs import load
from heatlab.twin.data.source import DataSource

PVLIB_DATA = Path(find_spec("pvlib").origin).with_name("data")
YEARS = [2016, 2012, 2020, 2007, 2007, 2022, 2012, 2011, 2022, 2021, 2011, 2009]


def typical_hours(first="01-01", last="12-31"):
    hours = pd.date_range(f"2001-{first}", f"2001-{last} 23:00", freq="h")
    return [
        (hour.replace(year=YEARS[hour.month - 1]), hour.month + hour.day / 100) for hour in hours
    ]


def as_csv(hours):
    return "time,outdoor_c\n" + "".join(f"{time:%FT%TZ},{value}\n" for time, value in hours)


def as_pvgis(hours):
    rows = [{"time(UTC)": f"{t:%Y%m%d:%H%M}", "T2m": value, "G(h)": 0.0} for t, value in hours]
    months = [{"month": month, "year": year} for month, year in enumerate(YEARS, 1)]
    return json.dumps({"outputs": {"months_selected": months, "tmy_hourly": rows}})


@pytest.mark.parametrize("form", [as_csv, as_pvgis])
def test_a_run_takes_each_date_from_a_typical_year(tmp_path, form):
    (path := tmp_path / "year").write_text(form(typical_hours()))
    span_s = seconds("2024-02-28T00:00"), seconds("2024-03-02T00:00")
    loaded = load(DataSource(file=path), ["outdoor_c"], *span_s, table="weather")
    assert loaded.values["outdoor_c"][::288] == pytest.approx([2.28, 2.28, 3.01])
    assert len(Reading(path).clean()["time"]) == 8760


def test_a_missing_year_in_a_record_stays_a_gap():
    assert "1 gap" in refusal(as_csv(typical_hours("05-20", "06-10")))


@pytest.mark.parametrize(("name", "first_c"), [("723170TYA.CSV", 10), ("12839.tm2", 20)])
def test_tmy3_and_tmy2(name, first_c):
    reading = Reading(PVLIB_DATA / name)
    air, sun = reading.series["outdoor_c"], reading.series["ghi_w_m2"]
    assert len(air.values) == 8760 and set(np.diff(air.time_s)) == {3600}
    assert (air.values[0], air.time_s[0] % 86_400) == (first_c, 6 * 3600)  # 01:00 in UTC-5
    # Both places lie at 80° west, where the sun is highest at 17:20 UTC.
    middle_h = np.average((sun.time_s + 1800 - 5 * 3600) % 86_400, weights=sun.values) / 3600 + 5
    assert middle_h == pytest.approx(17.33, abs=0.15)
    assert reading.dataset.typical_offset_s == -5 * 3600


def test_the_nsrdb():
    text = (
        "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
        "NSRDB,1,40.5,-108.5,-7,2168,-7\nYear,Month,Day,Hour,Minute,GHI,Temperature\n"
        "2023,1,5,11,30,400,-3.5\n2023,1,5,12,30,450,-2\n"
    )
    reading = Reading(text)
    assert reading.at("ghi_w_m2", "2023-01-05T18:00") == 400
    assert reading.at("outdoor_c", "2023-01-05T18:30") == -3.5
    assert "NSRDB file is damaged" in refusal(text.replace("450", "much"))


MODELICA = """#1
double tab1(3,4)
#LOCATION,Uccle,VLG,BEL,synthetic,064470,50.80,4.35,1.0,101.0
#C1 Time in seconds. Beginning of a year is 0s.
#C2 Dry bulb temperature in Celsius at indicated time
#C3 Extraterrestrial horizontal radiation in Wh/m2
#C4 Global horizontal radiation in Wh/m2
0.0\t7.1\t0\t0
3600.0\t7.2\t90\t30
7200.0\t7.3\t200\t60
"""


def test_modelica_weather_is_a_typical_year_on_the_places_clock():
    reading = Reading(MODELICA)
    assert reading.at("outdoor_c", "2001-01-01T00:00") == 7.2
    assert reading.at("ghi_w_m2", "2001-01-01T00:00") == 60
    assert reading.dataset.typical_offset_s == 3600
    assert "line 9 has 3 numbers" in refusal(MODELICA.replace("\t90", ""))


def test_of_several_modelica_tables_one_is_chosen():
    text = "#1\ndouble a(2,2) # one\n 0, 1\n 60, 2\nfloat b(2,2)\n 0 20; # start\n 60 21\n"
    assert "--sheet a" in refusal(text)
    reading = Reading(text, sheet="b", columns={"indoor_c": "column 2"})
    assert reading.by_time("indoor_c") == {0: 20, 60: 21}


@pytest.mark.parametrize(
    ("header", "rows", "quantity", "time", "value"),
    [
        (
            "QN_9;TT_TU;RF_TU",
            ["2024021210;3;21.5;80", "2024021211;3;-999;80"],
            "outdoor_c",
            "10:00",
            21.5,
        ),
        (
            "QN;TT_10;TM5_10",
            ["202402121000;3;2.5;1", "202402121010;3;2.6;1"],
            "outdoor_c",
            "10:10",
            2.6,
        ),
        (
            "FD_LBERG;FG_LBERG",
            ["2024021210:18;9;36", "2024021211:18;9;72"],
            "ghi_w_m2",
            "10:18",
            200,
        ),
    ],
)
def test_the_dwds_products(header, rows, quantity, time, value):
    text = f"STATIONS_ID;MESS_DATUM;{header};eor\n" + "".join(f"  44;{r};eor\n" for r in rows)
    assert Reading(text).at(quantity, f"2024-02-12T{time}") == value


@pytest.mark.parametrize("offset_h", [0.0, 0.1761, 0.5])
def test_pvgis_irradiance_is_centred_on_its_stated_offset(offset_h):
    rows = [f"20160128:{hour:02}00,3.0,{400.0 * (hour == 12)}" for hour in range(24)]
    heading = [f"Irradiance Time Offset (h): {offset_h}", "time(UTC),T2m,G(h)"]
    sun = Reading("\n".join([*heading, *rows])).series["ghi_w_m2"]
    assert sun.values.sum() == pytest.approx(400)
    middle_h = np.average(sun.time_s % 86_400 + 1800, weights=sun.values) / 3600
    assert middle_h == pytest.approx(12 + offset_h)
