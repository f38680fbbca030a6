"""One table, saved in the ways that people save it. Each reads as the clean one does."""

import gzip
import io
import json
import re
import zipfile
from datetime import timedelta
from zoneinfo import ZoneInfo

import openpyxl
import pytest
from data_files import Reading, moments, refusal, table

PRICES = [85.32, -3.5, 1234.56, 0.0, 120.25, 99.9]
AIR_C = [5.0, -2.5, 0.0, 10.0, 7.5, 12.5]
START = "2024-01-15T21:00"
TIMES = moments(START, len(PRICES))
CLEAN = table("price_eur_mwh,outdoor_c", PRICES, AIR_C, start=START)
EXPECTED = {
    "time": [f"{time:%FT%TZ}" for time in TIMES],
    "price_eur_mwh": list(map(str, PRICES)),
    "outdoor_c": list(map(str, AIR_C)),
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()
BRUSSELS = ZoneInfo("Europe/Brussels")


def with_times(spell, header="time"):
    rows = [f"{spell(t)};{p};{c}" for t, p, c in zip(TIMES, PRICES, AIR_C, strict=True)]
    return "\n".join([f"{header};price_eur_mwh;outdoor_c", *rows])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def zipped(**files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


SHEET = [["Time (UTC)", "Price (€/MWh)", "Outdoor (°C)"]]
SHEET += [[t.replace(tzinfo=None), p, c] for t, p, c in zip(TIMES, PRICES, AIR_C, strict=True)]
WITH_SIGNS = "\n".join(["Time,Prijs (€/MWh),Buitentemperatuur (°C)", *ROWS])
RECORDS = [dict(zip(EXPECTED, row, strict=True)) for row in zip(*EXPECTED.values(), strict=True)]
SAVINGS = {
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,56", "1.234,56"),
    "thousands spaces": EUROPEAN.replace("1234,56", "1\u202f234,56"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "quoted lines": re.sub(r".+", r'"\g<0>"', CLEAN),
    "minus signs": CLEAN.replace(",-", ",−"),
    "sep line": "sep=;\n" + EUROPEAN,
    "titles": "Prices, Belgium\nExported,2024-02-01 10:00\n\n" + CLEAN,
    "comments": "# made, by hand\n" + CLEAN.replace(ROWS[3], f"# checked\n{ROWS[3]}"),
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "totals": CLEAN + "Total,1536.53,32.5\nSource: market report 2024\n",
    "joined files": "\n".join([HEADER, *ROWS[:4], HEADER, *ROWS[2:]]),
    "newest first": "\n".join([HEADER, *ROWS[::-1]]),
    "capitals": CLEAN.upper(),
    "index column": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "units row": "\n".join(["time,price,outdoor temperature", "-,EUR/MWh,°C", *ROWS]),
    "units in cells": "\n".join(
        ["time,price,outside", *(re.sub(r",(.*),(.*)", r",\1 €/MWh,\2 °C", r) for r in ROWS)]
    ),
    "unit in title": "\n".join(["Prices in EUR/MWh", "time,price,outdoor_c", *ROWS]),
    "details above": "\n".join(["Export date,today", "Period,price_eur_mwh,outdoor_c", *ROWS]),
    "area column": CLEAN.replace("time,", "time,PriceArea,").replace("Z,", "Z,BE,"),
    "javascript": with_times(lambda t: f"{t:%a %b %d %Y %T} GMT+0000 (Greenwich Mean Time)"),
    "zone column": with_times(lambda t: f"{t:%F %T};UTC", "time;timezone"),
    "garbled signs": WITH_SIGNS.encode().decode("cp1252"),
    **{name: WITH_SIGNS.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "zip": zipped(prices=CLEAN),
    "excel": workbook(data=SHEET),
    "excel with notes": workbook(notes=[["Exported", "2024-02-01"]], data=[["Title"], [], *SHEET]),
    "excel with unsplit lines": workbook(data=[[line] for line in CLEAN.splitlines()]),
    "excel with date and time apart": workbook(
        data=[["Date", *SHEET[0]], *([row[0].date(), row[0].time(), *row[1:]] for row in SHEET[1:])]
    ),
    "json records": json.dumps({"data": RECORDS}),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "json lists": json.dumps(EXPECTED),
    "a row for each value": "\n".join(
        ["time,sensor,value", *(f"{r['time']},{k},{r[k]}" for r in RECORDS for k in list(r)[1:])]
    ),
    "offsets": with_times(lambda time: time.astimezone(BRUSSELS).isoformat(" ")),
    "offsets behind": with_times(
        lambda time: time.astimezone(ZoneInfo("America/Lima")).isoformat()
    ),
    "abbreviations": with_times(lambda time: f"{time.astimezone(BRUSSELS):%a, %d %b %Y %T %Z}"),
    "unix": with_times(lambda time: int(time.timestamp())),
    "unix ms": with_times(lambda time: int(time.timestamp()) * 1000),
    "unix ns": with_times(lambda time: int(time.timestamp()) * 10**9),
    "serial days": with_times(lambda time: round(time.timestamp() / 86400 + 25569, 5), "time_utc"),
    "zone in header": with_times(lambda t: f"{t.astimezone(BRUSSELS):%F %R}", "Date (GMT+1)"),
    "zone in title": "Time zone: Europe/Brussels\n"
    + with_times(lambda t: f"{t.astimezone(BRUSSELS):%F %R}"),
    "start and end": with_times(
        lambda t: f"{t + timedelta(hours=1):%FT%TZ};{t:%FT%TZ}", "end;start"
    ),
    "intervals": with_times(lambda t: f"{t:%F %R}-{t + timedelta(hours=1):%R}", "UTC"),
    "hours from 1": with_times(lambda time: f"{time:%F};{time.hour + 1}", "date (UTC);hour"),
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_a_saving_reads_as_the_clean_file(saving):
    assert Reading(SAVINGS[saving]).clean() == EXPECTED


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", form)
        for form in (
            "%F %T", "%d/%m/%Y %R", "%-m/%-d/%Y %-I:%M:%S %p", "%d.%m.%y %R", "%d-%m-%Y %H.%M",
            "%Y/%m/%d %-H:%M", "%-d %B %Y %R", "%b %-d, %Y %I:%M %p", "%d-%b-%y %R", "%Y%m%d%H",
            "%Y%m%dT%H%M%S", "%A %d/%m/%Y %Hh%M", "%FT%T.000", "%a %b %d %T %Y",
        )
    ]
    + [
        ("date;time", "%d/%m/%Y;%R"), ("Datum;Uur", "%d-%m-%Y;%-H"), ("date;time", "%Y%m%d;%T"),
        ("year;month;day;hour", "%Y;%-m;%-d;%-H"), ("date;from;to", "%F;%R;%H:59"),
    ],
)  # fmt: skip
def test_local_times_need_their_zone_and_nothing_else(header, form):
    text = with_times(lambda time: time.astimezone(BRUSSELS).strftime(form), header)
    assert "--timezone" in refusal(text)
    assert Reading(text, timezone="Europe/Brussels").clean() == EXPECTED


@pytest.mark.parametrize(
    ("header", "written", "quantity", "value"),
    [
        ("price_eur_kwh", 0.08532, "price_eur_mwh", 85.32),
        ("Prijs (€/kWh)", 0.08532, "price_eur_mwh", 85.32),
        ("price_ct_kwh", 8.532, "price_eur_mwh", 85.32),
        ("Price (c€/kWh)", 8.532, "price_eur_mwh", 85.32),
        ("Price [EUR cents per kWh]", 8.532, "price_eur_mwh", 85.32),
        ("Price (€ct/kWh)", 8.532, "price_eur_mwh", 85.32),
        ("Price (cEUR/kWh)", 8.532, "price_eur_mwh", 85.32),
        ("SpotPriceEURMWh", 85.32, "price_eur_mwh", 85.32),
        ("Belgium [€/MWh]", 85.32, "price_eur_mwh", 85.32),
        ("outdoor_f", 41, "outdoor_c", 5),
        ("Outside Temp (°F)", 41, "outdoor_c", 5),
        ("temperature_2m (°F)", 41, "outdoor_c", 5),
        ("outdoor_c (°F)", 41, "outdoor_c", 5),
        ("T_out [K]", 278.15, "outdoor_c", 5),
        ("Indoor degF", 68, "indoor_c", 20),
        ("Room temperature", 68, "indoor_c", 20),
        ("power_kw", 1.5, "power_w", 1500),
        ("Heat pump power (kW)", 1.5, "power_w", 1500),
        ("Heat output [kW]", 4.5, "heat_w", 4500),
        ("Heat Pump Energy (K Wh)", 1.5, "power_w", 1500),
        ("heatpump:heatpump_elec", 18, "power_w", 18),
        ("heatpump:heatpump_outsideT", 4.5, "outdoor_c", 4.5),
        ("heat_kw", 4.5, "heat_w", 4500),
        ("Consumption (kWh)", 1.5, "power_w", 1500),
        ("GHI (kW/m²)", 0.25, "ghi_w_m2", 250),
        ("Global radiation (J/cm2)", 90, "ghi_w_m2", 250),
    ],
)
def test_units_are_converted(header, written, quantity, value):
    reading = Reading(table(header, [written] * 3))
    assert {name: reading.values(name) for name in reading.series} == {quantity: [value] * 3}


def test_three_decimals_after_a_space_between_thousands_are_decimals():
    text = "time;power_w\n2024-01-15T00:00Z;3 000,105\n2024-01-15T01:00Z;1 003 000,250"
    assert Reading(text).values("power_w") == [3000.105, 1003000.25]


def test_a_meter_gives_the_power_between_its_readings():
    reading = Reading(table("Electricity (kWh)", [100, 100.5, 101.5, 101.5, 103], minutes=30))
    assert reading.values("power_w") == [1000, 2000, 0, 3000]


@pytest.mark.parametrize(
    ("text", "flag", "hints", "quantity", "value"),
    [
        (
            "time,price_eur_mwh\n01/02/2024 00:00Z,5\n01/02/2024 01:00Z,6",
            "--date-order",
            {"date_order": "day-first"},
            "price_eur_mwh",
            5,
        ),
        (
            table("price", [8.5, 9]),
            "--unit",
            {"units": {"price_eur_mwh": "ct/kWh"}},
            "price_eur_mwh",
            85,
        ),
        (
            table("price (EUR)", [8.5, 9]),
            "--unit",
            {"units": {"price_eur_mwh": "EUR/MWh"}},
            "price_eur_mwh",
            8.5,
        ),
        (table("outdoor", [41, 39]), "--unit", {"units": {"outdoor_c": "F"}}, "outdoor_c", 5),
        (table("power", [2, 0]), "--unit", {"units": {"power_w": "kW"}}, "power_w", 2000),
        (
            table("temp (°C)", [15, 16]),
            "--column",
            {"columns": {"indoor_c": "temp"}},
            "indoor_c",
            15,
        ),
        (
            table("BE (EUR/MWh),NL (EUR/MWh)", [1, 2], [3, 4]),
            "--column",
            {"columns": {"price_eur_mwh": "nl"}},
            "price_eur_mwh",
            3,
        ),
        (
            "time;power_w\n2024-01-15T00:00Z;1,500\n2024-01-15T01:00Z;900",
            "--decimal",
            {"decimal": "point"},
            "power_w",
            1500,
        ),
        (
            "time;power_w\n2024-01-15T00:00Z;1.500\n2024-01-15T01:00Z;900",
            "--decimal",
            {"decimal": "comma"},
            "power_w",
            1500,
        ),
        ("t,indoor_c\n0,20\n5,21\n10,22", "--unit", {"units": {"time": "min"}}, "indoor_c", 20),
        (
            "time (CET),outdoor_c\n2024-07-15 12:00,20\n2024-07-15 13:00,21",
            "--timezone",
            {"timezone": "UTC+1"},
            "outdoor_c",
            20,
        ),
        (workbook(a=SHEET, b=SHEET[:1] + SHEET[2:]), "--sheet", {"sheet": "B"}, "outdoor_c", -2.5),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_what_is_ambiguous_is_asked(text, flag, hints, quantity, value):
    assert flag in refusal(text)
    assert Reading(text, **hints).values(quantity)[0] == value


def test_a_series_that_pandas_saved_without_a_name():
    text = table("0", [5, 6]).removeprefix("time")
    hints = {"columns": {"price_eur_mwh": "0"}, "units": {"price_eur_mwh": "EUR/MWh"}}
    assert Reading(text, **hints).values("price_eur_mwh") == [5, 6]


def test_a_unit_in_a_column_of_its_own():
    text = table("marketprice,unit", [0.5, 0.6], ["Eur/kWh"] * 2)
    assert Reading(text).values("price_eur_mwh") == [500, 600]


def test_another_room_is_not_taken_for_the_outdoors():
    assert list(Reading(table("indoor_c,attic_c", [20, 21], [9, 8])).series) == ["indoor_c"]


def test_a_column_can_be_left_out():
    reading = Reading(table("indoor_c,power", [20, 21], [1, 2]), columns={"power_w": "none"})
    assert list(reading.series) == ["indoor_c"]


def test_times_at_the_end_move_means_and_leave_temperatures():
    reading = Reading(table("outdoor_c,ghi_w_m2", [1, 2], [100, 200]), label="end")
    assert reading.at("ghi_w_m2", "2024-01-14T23:00") == 100
    assert reading.at("outdoor_c", "2024-01-15T00:00") == 1


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (bytes(range(256)) * 4, "not text"),
        (CLEAN.replace("120.25", "about 120"), "line 6: 'about 120'"),
        (CLEAN.replace("2024-01-15T21", "2024-13-15T21"), "line 2:"),
        (CLEAN.replace("2024-01-15T23:00:00Z", "tomorrow"), "line 4: 'tomorrow'"),
        (CLEAN.replace("2024-01-15T23:00:00Z", ""), "line 4: no time"),
        (CLEAN.replace(".", ","), "more cells than the header"),
        (CLEAN.replace("99.9", '"99.9'), "quotation mark"),
        (CLEAN + ROWS[0].replace("85.32", "1"), "two values for 2024-01-15T21:00:00Z"),
        (CLEAN.replace("price_eur_mwh", "price (DKK/MWh)"), "DKK"),
        (table("outdoor_c", [280, 281]), "impossible"),
        ('{"time": [1, 2', "JSON is broken"),
        ("/" * 5000, "no rows"),
        ("[" * 100_000, "nested too deeply"),
        ("<!DOCTYPE html><html></html>", "web page"),
        (zipped(a=CLEAN, b=CLEAN), "unpack"),
        (workbook(data=SHEET)[:900], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), ".xlsx"),
        ("a," * 3000 + "\n" + "1," * 3000, "2,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_bad_input_is_refused_with_its_cause(content, said):
    assert said in refusal(content)
