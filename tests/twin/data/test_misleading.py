"""Tables that would give a wrong answer if they were taken at first sight."""

import pytest
from data_files import Reading, refusal, table

PRICE = "price_eur_mwh"
LATER = "2024-01-15T04:00"


@pytest.mark.parametrize(
    ("upper", "lower"),
    [
        ("outdoor_c,indoor_c", "indoor_c,outdoor_c"),
        ("price (EUR/MWh),x", "price (ct/kWh),x"),
        ("price,x\n,EUR/MWh,", "price,x\n,ct/kWh,"),
    ],
)
def test_a_second_table_must_have_the_header_of_the_first(upper, lower):
    first = table(upper, [5] * 4, [20] * 4)
    assert "heads a second table" in refusal(first + table(lower, [5] * 4, [20] * 4, start=LATER))
    again = table(upper.upper(), [5] * 4, [20] * 4, start=LATER)
    assert len(Reading(first + "Checked,yes\n,power cut\n" + again).clean()["time"]) == 8


def test_a_header_that_is_a_comment_is_a_header_too():
    text = "# STN,YYYYMMDD,HH,T,Q\n" + "".join(f"260,20240115,{h},40,0\n" for h in (1, 2, 3))
    assert "line 5 heads" in refusal(text + "# STN,YYYYMMDD,HH,Q,T\n260,20240115,4,0,40\n")


def test_tables_side_by_side_do_not_share_their_times():
    times = [f"2024-01-16T0{hour}:00Z" for hour in range(3)]
    text = table(f"{PRICE},weather time,outdoor_c", [50] * 3, times, [4] * 3)
    assert "--column time=" in refusal(text)
    assert Reading(text, columns={"time": "weather time"}).at("outdoor_c", "2024-01-16T00:00") == 4


@pytest.mark.parametrize(
    "heading",
    [
        "price (EUR/100kWh)",
        "price (kEUR/MWh)",
        "power (W x10)",
        "room temperature (°C*10)",
    ],
)
def test_a_factor_in_a_unit_is_not_overlooked(heading):
    assert "a unit with a factor" in refusal(table(heading, [20, 21, 22]))


@pytest.mark.parametrize(
    ("heading", "quantity", "value"),
    [
        ("power (mW)", "power_w", 0.01),
        ("outdoor temperature (0.1 °C)", "outdoor_c", 1),
        ("outdoor temperature (0.1 m) (°C)", "outdoor_c", 10),
        ("price (0.01 EUR/kWh)", PRICE, 100),
        ("power (0.1 kW)", "power_w", 1000),
        ("room temperature (1/10 °C)", "indoor_c", 1),
        ("outdoor temperature (tenths of a degree)", "outdoor_c", 1),
    ],
)
def test_figures_and_prefixes_that_are_understood(heading, quantity, value):
    assert Reading(table(heading, [10] * 3)).values(quantity) == [value] * 3


@pytest.mark.parametrize("heading", ["GHI (lux)", "radiation (mW/cm2)", "power (VA)"])
def test_a_foreign_unit_is_not_taken_for_none(heading):
    assert "which is no unit of" in refusal(table(heading, [500, 600, 700]))


def test_a_column_of_units_or_currencies_outranks_the_heading():
    assert Reading(table(f"{PRICE},unit", [0.1] * 3, ["EUR/kWh"] * 3)).values(PRICE) == [100] * 3
    assert "is in SEK" in refusal(table(f"{PRICE},currency", [50] * 3, ["SEK"] * 3))


@pytest.mark.parametrize(
    "heading",
    [
        "Raumsolltemperatur (°C)",
        "température consigne salon (°C)",
        "gevoelstemperatuur buiten (°C)",
        "Gaspreis (ct/kWh)",
    ],
)
def test_setpoints_and_gas_are_left_out_in_any_language(heading):
    assert list(Reading(table(f"power_w,{heading}", [5] * 3, [20] * 3)).series) == ["power_w"]


def test_unix_times_that_a_spreadsheet_rounded_are_refused():
    text = "time,outdoor_c\n1.70528E+12,4\n1.70529E+12,5\n1.7053E+12,6\n"
    assert "rounded the times" in refusal(text)
