"""A unit is what the file states, or the only one possible. Otherwise it is asked for."""

import re

import pytest
from data_files import Reading, refusal, table

DAY = 1440
ON_AND_OFF = [18, 1500, 900, 18, 1200, 18]
TOTAL = [round(812.3 + 0.3 * row, 1) for row in range(30)]


def offered(text, **hints):
    return re.findall(r"--unit '?\w+=((?:0\.0?1 )?[^\s']+)", refusal(text, **hints))


def history(entity, states):
    rows = table("state", states, minutes=15).splitlines()[1:]
    return "\n".join(["entity_id,last_changed,state", *(f"{entity},{row}" for row in rows)])


@pytest.mark.parametrize(
    ("remark", "heading", "quantity", "value"),
    [
        ("# All values are in Watt hours", "consumption", "power_w", 96),
        ("# Unit: kWh", "energy", "power_w", 96_000),
        ("Einheit;kWh", "Verbrauch", "power_w", 96_000),
        ("Unit,kWh", "Heat pump", "power_w", 96_000),
        ("Alle Werte in Wattstunden", "Stromverbrauch", "power_w", 96),
        ("# Eenheid = Wh", "verbruik", "power_w", 96),
        ("# Heat pump of 8 kW, export in Wh", "consumption", "power_w", 96),
        ("# Rated power (kW): 8\n# Rated input: 2 kW\n# Units: W", "power", "power_w", 24),
        ("# Power in W, energy in kWh", "power", "power_w", 24),
        ("# Power in W, energy in kWh", "electric energy", "power_w", 96_000),
        ("# temperatures in °F and power in kW", "power", "power_w", 24_000),
        ("# Temperatures in tenths of a degree", "outside", "outdoor_c", 2.4),
        ("# Temperaturen in 0,1 °C", "Aussentemperatur", "outdoor_c", 2.4),
        ("# Temperatures are in degrees Fahrenheit.", "outside", "outdoor_c", -40 / 9),
        ("# Tout = air temperature (in 0.1 degrees Celsius)", "Tout", "outdoor_c", 2.4),
        ("# radiation: sum over the interval [J/cm²]", "radiation", "ghi_w_m2", 800 / 3),
        ("# Prices in ct/kWh", "price", "price_eur_mwh", 240),
    ],
)
@pytest.mark.parametrize("above", [True, False])
def test_a_comment_states_the_unit(remark, heading, quantity, value, above):
    rows = table(heading, [24] * 6, minutes=15)
    assert Reading(f"{remark}\n{rows}" if above else rows + remark).values(
        quantity
    ) == pytest.approx([value] * 6)


def test_a_legend_gives_each_column_its_own_unit():
    reading = Reading("# Ti: °F\n# Ta: °C\n" + table("Ti,Ta", [68] * 3, [20] * 3))
    assert reading.values("indoor_c") == reading.values("outdoor_c") == [20] * 3
    assert offered("# Ti: °F\n" + table("Ti,Ta", [68] * 3, [20.5] * 3)) == ["C", "F"]


def test_a_heading_outranks_a_comment():
    assert Reading("# Unit: kW\n" + table("power (W)", [5] * 3)).values("power_w") == [5] * 3


@pytest.mark.parametrize("name", ["Eenheid", "Einheit", "Unité", "consumptionUnit"])
def test_a_column_states_the_unit(name):
    text = table(f"consumption,{name}", [0.5, 0.25], ["kWh"] * 2, minutes=15)
    assert Reading(text).values("power_w") == [2000, 1000]


@pytest.mark.parametrize("rows", [3, 6000])
@pytest.mark.parametrize(
    "form",
    ["Divisors,10,100\n{}", "{}\nDivisor,10,100", "# Teiler,10,100\n{}", "{}\nFactor,0.1,0.01"],
)
def test_a_row_of_divisors(form, rows):
    header, _, body = table("outside (°C),power (kW)", [-34] * rows, [150] * rows).partition("\n")
    reading = Reading(f"{form.format(header)}\n{body}")
    assert (set(reading.values("outdoor_c")), set(reading.values("power_w"))) == ({-3.4}, {1500})


def test_joined_logs_must_have_the_same_divisors():
    first, second = (table("BT1", [34] * 3, start=f"2024-01-15T0{hour}:00") for hour in (0, 3))
    assert Reading(f"Divisors,10\n{first}Divisors,10\n{second}").values("outdoor_c") == [3.4] * 6
    assert "line 6 has other divisors" in refusal(f"Divisors,10\n{first}Divisors,1\n{second}")


@pytest.mark.parametrize(
    ("heading", "values", "minutes", "quantity", "units"),
    [
        ("heating", [6474, 8218, 6117, 9113], DAY, "power_w", ["W", "Wh", "kWh"]),
        ("power", [6474, 82180, 6117, 119130], DAY, "power_w", ["W", "Wh"]),
        ("consumption", ON_AND_OFF, 15, "power_w", ["W", "Wh"]),
        ("energy", [0.2, 0.4, 0.1, 0.3], 15, "power_w", ["Wh", "kWh"]),
        ("energy", ON_AND_OFF, 15, "power_w", ["W", "Wh"]),
        ("heat pump", TOTAL, 15, "power_w", ["Wh", "kWh"]),
        ("power", TOTAL, 15, "power_w", ["W", "Wh", "kWh"]),
        ("outside", [-5, 3, 12, 34], 60, "outdoor_c", ["C", "F", "0.1 C"]),
        ("outside", [4.5, 9.1, 12.2], 60, "outdoor_c", ["C", "F"]),
        ("room", [211, 215, 209], 60, "indoor_c", ["0.1 C"]),
        ("radiation", [0, 4.5, 20.1, 3], 10, "ghi_w_m2", ["W/m2", "Wh/m2", "J/cm2", "kJ/m2"]),
        ("radiation", [0, 450, 900, 30], 60, "ghi_w_m2", ["W/m2", "kJ/m2"]),
        ("heater", [0, 40, 100, 35], 5, "heater_on", ["percent", "code:100"]),
    ],
)
def test_the_units_that_can_be_right_are_offered(heading, values, minutes, quantity, units):
    text, columns = table(heading, values, minutes=minutes), {quantity: heading}
    assert offered(text, columns=columns) == units
    for unit in units:
        assert Reading(text, columns=columns, units={quantity: unit}).values(quantity)


@pytest.mark.parametrize(
    ("text", "hints", "quantity", "first"),
    [
        (table("power", ON_AND_OFF, minutes=5), {}, "power_w", 18),
        (table("irradiance", [30, 400, 200], minutes=10), {}, "ghi_w_m2", 30),
        (table("inside,outside", [20.5] * 3, [24.5] * 3), {}, "outdoor_c", 24.5),
        (table("inside,outside", [68] * 3, [14] * 3), {}, "outdoor_c", -10),
        (table("indoor_c,outside", [20] * 3, [4.5] * 3), {}, "outdoor_c", 4.5),
        (table("outside", [4.5] * 3), {"timezone": "Europe/Oslo"}, "outdoor_c", 4.5),
        (table("outside", [278.15] * 3), {}, "outdoor_c", 5),
        (history("sensor.energy", TOTAL), {"columns": {"power_w": "energy"}}, "power_w", 1200),
        (
            history("sensor.energy", range(900, 9000, 300)),
            {"columns": {"power_w": "energy"}},
            "power_w",
            1200,
        ),
    ],
)
def test_the_only_possible_unit_is_taken_with_a_note(text, hints, quantity, first):
    reading = Reading(text, **hints)
    assert reading.values(quantity)[0] == pytest.approx(first) and "states no unit" in reading.notes


def test_a_given_unit_does_not_turn_crowns_into_euros():
    text = table("price,currency", [1.2] * 3, ["SEK"] * 3)
    assert "is in SEK" in refusal(text, units={"price_eur_mwh": "EUR/kWh"})


def test_energy_by_the_day_or_the_month_is_spread_over_its_hours():
    days = "date,consumption (kWh)\n2024-10-26,24\n2024-10-27,25\n2024-10-28,24\n"
    assert Reading(days, timezone="Europe/Brussels").values("power_w") == [1000] * 3
    months = "date,consumption (kWh)\n2024-01-01,744\n2024-02-01,696\n2024-03-01,744\n"
    assert Reading(months, timezone="UTC").values("power_w") == [1000] * 3
