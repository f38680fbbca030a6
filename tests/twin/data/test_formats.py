"""Layouts that the real files do not show, written from their publishers' descriptions."""

import json

import numpy as np
import pytest
from data_files import Reading, refusal, seconds
from data_services import acknowledgement, price_document, time_series

PRICE = "price_eur_mwh"
DAY_S = seconds("2024-10-07T22:00")

ELIA = (
    "\ufeffDatetime;Resolution code;Quality status;ACE;System imbalance;Alpha;Alpha';"
    "Marginal incremental price;Marginal decremental price;Imbalance price\n"
    "2025-01-15T00:45:00+01:00;PT15M;NotValidated;1.5;-20.1;0.0;0.0;180.0;60.0;180.0\n"
    "2025-01-15T00:15:00+01:00;PT15M;Validated;1.5;20.1;0.0;0.0;170.0;-55.5;-55.5\n"
)


def test_elias_fields_since_may_2024():
    reading = Reading(ELIA)
    assert reading.clean() == {
        "time": ["2025-01-14T23:15:00Z", "2025-01-14T23:30:00Z", "2025-01-14T23:45:00Z"],
        PRICE: ["-55.5", "-55.5", "180.0"],
        "market": ["imbalance"] * 3,
    }
    assert reading.dataset.imbalance and "not validated 1" in reading.notes


def test_elias_two_prices_must_agree():
    record = {"datetime": "2019-01-01T00:00:00+00:00", "resolutioncode": "PT15M"}
    text = json.dumps([record | {"positiveimbalanceprice": 40, "negativeimbalanceprice": 45}])
    assert "--column" in refusal(text)
    assert Reading(text, columns={PRICE: "negativeimbalanceprice"}).values(PRICE) == [45]


def test_elias_minutes_are_estimates_that_are_not_averaged():
    records = [
        {"datetime": f"2025-08-17T00:{minute}:00Z", "quarterhour": "2025-08-17T00:15:00Z"}
        | {"resolutioncode": "PT1M", "imbalanceprice": price}
        for minute, price in ((29, None), (28, 70.0), (15, 10.0))
    ]
    reading = Reading(json.dumps({"total_count": 3, "results": records}))
    assert (
        reading.by_time(PRICE) == {seconds("2025-08-17T00:15"): 70} and "estimates" in reading.notes
    )


def test_entsoe_export_with_two_auctions_and_missing_prices():
    rows = [
        f'"01/02/2025 0{hour}:00:00 - 01/02/2025 0{hour + 1}:00:00","BZN|DE-LU",'
        f'"Sequence Sequence {sequence}","{price}"'
        for hour, prices in enumerate([(10, 11), ("n/e", 21), (30, 31)])
        for sequence, price in enumerate(prices, 1)
    ]
    header = '"MTU (UTC)","Area","Sequence","Day-ahead Price (EUR/MWh)"'
    clean = Reading("\n".join([header, *rows])).clean()
    assert (clean["time"][0], clean[PRICE]) == ("2025-02-01T00:00:00Z", ["10.0", "10.0", "30.0"])


def test_entsoe_fills_within_a_period_and_only_for_curve_type_a03():
    assert Reading(price_document(time_series(DAY_S, 60, {1: 5, 3: 7}, length=4))).values(
        PRICE
    ) == [5, 5, 7, 7]
    sparse = Reading(price_document(time_series(DAY_S, 60, {1: 5, 3: 7}, length=3, curve="A01")))
    assert list(sparse.series[PRICE].gaps()) == [(DAY_S + 3600, DAY_S + 7200)]
    days = [time_series(DAY_S + day * 86_400, 60, {1: 5}) for day in (0, 2)]
    assert "2024-10-08T22:00:00Z to 2024-10-09T22:00:00Z" in refusal(price_document(*days))


def test_entsoe_keeps_the_coupled_auction():
    text = price_document(
        time_series(DAY_S, 60, {1: 2}, sequence=2),
        time_series(DAY_S, 15, {1: 3}, length=96),
        time_series(DAY_S, 60, {1: 1}, sequence=1),
        time_series(DAY_S, 60, {1: 1}, sequence=1),
    )
    assert Reading(text).values(PRICE) == [1] * 24


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><a>&d;</a>', "entity"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b SYSTEM "absent.txt">]><a>&b;</a>', "entity"),
        (acknowledgement("No matching data found"), "No matching data"),
        (price_document(time_series(DAY_S, 60, {1: 5}))[:-9], "broken"),
        (price_document(time_series(DAY_S, 60, {25: 5})), "beyond its end"),
        (price_document(time_series(DAY_S, 1, {1: 5}, length=50_000_000)), "too large"),
        (price_document(time_series(DAY_S, 60, {1: 5})).replace("EUR", "GBP"), "GBP"),
    ],
    ids=range(7),
)
def test_bad_xml_is_refused(text, said):
    assert said in refusal(text)


def test_energy_charts_download_and_second_version():
    text = (
        'Date (GMT+1),Day Ahead Auction (BE)\n,"Price (EUR/MWh, EUR/tCO2)"\n'
        "2024-07-01T00:00+02:00,90.5\n2024-07-01T01:00+02:00,80\n"
    )
    assert Reading(text).at(PRICE, "2024-06-30T22:00") == 90.5
    data = [{"timestamp": "2024-07-01T00:00:00+02:00", "values": {"day_ahead_price": 90.5}}]
    assert Reading(json.dumps({"license": "CC BY 4.0", "data": data})).values(PRICE) == [90.5]


def test_knmi_from_its_script_service_with_two_stations():
    text = (
        "# SOURCE: ROYAL NETHERLANDS METEOROLOGICAL INSTITUTE (KNMI)\n"
        "# 260         5.180       52.100      1.90        De Bilt\n"
        "# STN,YYYYMMDD,    H,    T,    Q\n"
        "  260,20240115,   24,  -15,    0\n  260,20240116,    1,  -16,   36\n"
        "  380,20240115,   24,   20,    0\n  380,20240116,    1,   21,    0\n"
    )
    assert "'260 T', '380 T'" in refusal(text)
    reading = Reading(text, columns={"outdoor_c": "260 T", "ghi_w_m2": "260 Q"})
    assert reading.at("outdoor_c", "2024-01-16T00:00") == -1.5
    assert reading.at("ghi_w_m2", "2024-01-16T00:00") == 100


def test_open_meteo_with_several_blocks_and_radiation_in_parts():
    text = (
        "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n"
        "50.8,4.3,26.0,7200,Europe/Brussels,CEST\n\n"
        "time,temperature_2m (°F),direct_radiation (W/m²),diffuse_radiation (W/m²)\n"
        + "".join(f"2024-07-01T{hour}:00,68,{hour}0,5\n" for hour in range(10, 20))
        + "\ntime,temperature_2m_max (°F)\n2024-07-01,80\n"
    )
    reading = Reading(text)
    assert reading.at("outdoor_c", "2024-07-01T08:00") == 20
    assert reading.at("ghi_w_m2", "2024-07-01T09:00") == 125


def test_instant_radiation_is_not_moved():
    text = "time,shortwave_radiation_instant (W/m²)\n2024-07-01T10:00Z,500\n2024-07-01T11:00Z,600"
    assert Reading(text).at("ghi_w_m2", "2024-07-01T10:00") == 500


HISTORY = """entity_id,state,last_changed,current_temperature,hvac_action,temperature
climate.hall,heat,2025-01-15T00:00:00.000Z,20.5,heating,23
climate.hall,unavailable,2025-01-15T06:00:00.000Z,,,
climate.hall,heat,2025-01-15T06:30:00.000Z,21,idle,23
sensor.heat_pump_power,1500,2025-01-15T00:10:00.000Z
sensor.heat_pump_power,0,2025-01-15T01:00:00.000Z
sensor.outdoor_temperature,3.5,2025-01-15T00:00:00.000Z
sensor.outdoor_temperature,85,2025-01-15T07:00:00.000Z
sensor.outdoor_temperature,4,2025-01-15T07:01:00.000Z
switch.heater,on,2025-01-15T09:00:00.000Z
"""


def test_home_assistant_states_hold_until_they_change_or_fail():
    reading = Reading(HISTORY)
    late = np.array([seconds("2025-01-15T05:59"), seconds("2025-01-15T08:59")], dtype=float)
    found = {name: series.at(late).tolist() for name, series in reading.series.items()}
    del found["heater_on"]
    assert found == {"indoor_c": [20.5, 21], "outdoor_c": [3.5, 4], "power_w": [0, 0]}
    assert reading.at("heater_on", "2025-01-15T09:00") == 1
    gaps = list(reading.series["indoor_c"].gaps())
    assert gaps == [(seconds("2025-01-15T06:00"), seconds("2025-01-15T06:30"))]


def test_a_temperature_that_stands_still_for_days_is_a_gap():
    message = refusal(HISTORY + "climate.hall,heat,2025-01-20T00:00:00.000Z,19,idle,23\n")
    assert "indoor_c has 1 gap" in message and "power_w" not in message


def test_home_assistant_reply_that_is_minimal_or_switches_its_unit():
    def state(value, minute, unit=None):
        full = {"entity_id": "sensor.plug", "attributes": {"unit_of_measurement": unit}}
        return {"state": value, "last_changed": f"2025-01-15T00:{minute}:00Z"} | (
            full if unit else {}
        )

    reply = [
        [state("900", 10, "W"), state("800", 11), state("unknown", 12), state("1.5", 13, "kW")]
    ]
    assert Reading(json.dumps(reply), columns={"power_w": "plug"}).values("power_w") == [
        900,
        800,
        1500,
    ]


def test_annotated_csv_with_two_headers_one_of_them_pivoted():
    text = (
        "#datatype,string,long,dateTime:RFC3339,double,string,string,string\n"
        ",result,table,_time,_value,_field,_measurement,entity_id\n"
        ",,0,2025-01-15T00:00:00Z,68,value,°F,living_room\n"
        ",,0,2025-01-15T00:07:00Z,69.8,value,°F,living_room\n\n"
        "#group,false,false,false,true,false,false\n"
        "#datatype,string,long,dateTime:RFC3339,string,double,double\n"
        ",result,table,_time,_measurement,power_w,outdoor_c\n"
        ",,1,2025-01-15T00:00:00Z,plant,10,3\n,,1,2025-01-15T00:05:00Z,plant,20,4\n"
    )
    reading = Reading(text)
    found = {name: reading.kept(name) for name in reading.series}
    assert found == {"indoor_c": [20, 21], "power_w": [10, 20], "outdoor_c": [3, 4]}


def test_a_log_with_jitter_has_its_gaps_reported():
    times_s = [1_700_000_000 + 300 * row + row * 7 % 5 for row in range(40) if not 20 <= row < 26]
    text = "\n".join(["time,indoor_c", *(f"{time_s},{20 + time_s % 9}" for time_s in times_s)])
    (gap,) = Reading(text).series["indoor_c"].gaps()
    assert gap.end_s == times_s[20] and gap.length_s == pytest.approx(1800, abs=10)


def test_elias_export_of_chosen_fields_needs_no_unit():
    reading = Reading("datetime;imbalanceprice\n2025-01-15T00:15:00+01:00;-55.5\n")
    assert reading.at(PRICE, "2025-01-14T23:15") == -55.5 and reading.dataset.imbalance


def test_entsoes_currency_column_outranks_its_heading():
    text = (
        "MTU (UTC),Day-ahead Price [EUR/MWh],Currency,BZN|PL\n"
        "01.03.2019 00:00 - 01.03.2019 01:00,180.5,PLN\n"
    )
    assert "is in PLN" in refusal(text)
    assert Reading(text.replace("PLN", "EUR")).values(PRICE) == [180.5]


@pytest.mark.parametrize(
    ("day", "hours", "first"),
    [
        ("2024-03-31", (0, 1, 3, 4), "2024-03-30T23:00"),
        ("2024-10-27", (1, 2, 2, 3), "2024-10-26T23:00"),
        ("2024-03-31", (0, 1, 2, 3), "2024-03-30T22:00"),
    ],
)
def test_open_meteos_times_follow_the_clock_only_if_they_show_its_change(day, hours, first):
    times = [f"{day}T0{hour}:00" for hour in hours]
    place = {"utc_offset_seconds": 7200, "timezone": "Europe/Brussels"}
    reply = json.dumps(place | {"hourly": {"time": times, "temperature_2m": [0, 1, 2, 3]}})
    rows = "".join(f"{time},{value}\n" for value, time in enumerate(times))
    text = f"utc_offset_seconds,timezone\n7200,Europe/Brussels\n\ntime,temperature_2m\n{rows}"
    expected = {seconds(first) + 3600 * value: value for value in range(4)}
    assert Reading(reply).by_time("outdoor_c") == Reading(text).by_time("outdoor_c") == expected


def test_a_fault_below_open_meteos_location_is_told_with_the_files_line():
    rows = "".join(f"2024-07-01T1{hour}:00,20{',5' * (hour == 2)}\n" for hour in range(4))
    text = f"utc_offset_seconds,timezone\n0,GMT\n\ntime,temperature_2m\n{rows}"
    assert "line 7 has more cells" in refusal(text)


def test_home_assistants_units_may_be_the_first_column():
    text = (
        "unit_of_measurement,entity_id,state,last_changed\nEUR/kWh,sensor.a,0.1,2025-01-15T00:00Z"
    )
    assert Reading(text).values(PRICE) == [100]


def test_means_of_windows_are_pointed_out_until_a_label_is_given():
    text = "#default,mean,,,,\n,result,table,_time,_value,_field\n,,0,2025-01-15T00:00Z,900,power_w"
    assert "--label end" in Reading(text).notes
    assert "--label end" not in Reading(text, label="end").notes
