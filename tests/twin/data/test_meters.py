"""Energy as a meter's readings, or as the amount of each interval."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from data_files import Reading, moments, refusal, table


def read(kwh):
    return Reading(table("Electricity (kWh)", kwh))


def test_a_meter_may_be_reset_each_day():
    reading = read([hour % 24 / 2 for hour in range(60)])
    assert reading.kept("power_w") == [500] * 57
    assert "2 times, first at 2024-01-16T00:00:00Z" in reading.notes


@pytest.mark.parametrize("dropout", [[0], [0, 0], ["", 0, ""]])
def test_a_meter_that_comes_back_has_not_used_its_whole_reading(dropout):
    kwh = [1000 + hour / 2 for hour in range(30)]
    kwh[10 : 10 + len(dropout)] = dropout
    assert set(read(kwh).values("power_w")) == {500}


def test_a_meter_may_hardly_move():
    assert read([1234.5] * 20 + [1236.5] * 20).values("power_w") == [0] * 19 + [2000] + [0] * 19


@pytest.mark.parametrize(
    "kwh",
    [
        np.random.default_rng(1).integers(0, 4, 200).tolist(),
        [0, 0, 1, 2, 2, 0] * 30,
        [5, 6, 7, 8, 9] * 30,
    ],
)
def test_energy_that_often_falls_is_that_of_each_interval(kwh):
    assert read(kwh).values("power_w") == [1000 * amount for amount in kwh]


def total(first=3000, rows=48):
    return first + np.cumsum(np.resize([0.5, 1.5, 0, 1], rows))


@pytest.mark.parametrize("share", [1, 1 / 3, 0.01])
@pytest.mark.parametrize("firsts", [[20], [5, 14, 22, 31, 40]])
def test_a_short_dip_loses_no_energy(share, firsts):
    kwh = total()
    for first in firsts:
        kwh[first : first + 2] -= 3000 * share
    reading = read(kwh)
    assert sum(reading.values("power_w")) == pytest.approx(1000 * (kwh[-1] - kwh[0]))
    assert max(reading.values("power_w")) == 1500 and "dips and returns" in reading.notes


def test_a_long_dip_is_a_gap():
    kwh = total()
    kwh[10:20] -= 1000
    assert [gap.length_s / 3600 for gap in read(kwh).series["power_w"].gaps()] == [11]


@pytest.mark.parametrize("first", [12, 13_424])
@pytest.mark.parametrize("zeros", [1, 3])
def test_the_zeros_of_a_meter_that_starts_are_no_readings(first, zeros):
    assert read([0] * zeros + [*total(first)]).values("power_w") == read(total()).values("power_w")


def test_a_new_meter_does_start_at_zero():
    assert read([0, 0, *total(0)]).values("power_w")[:3] == [0, 500, 1500]


def test_a_meter_that_is_reset_replaced_or_spikes_loses_only_those_steps():
    spiked = total()
    spiked[20] = 99_000
    for kwh, lost in (([*total(), *total(0)], 1), ([*total(), *total(80_000)], 1), (spiked, 0)):
        power_w = read(kwh).kept("power_w")
        assert (len(power_w), max(power_w)) == (len(kwh) - 1 - lost, 1500)


@pytest.mark.parametrize(
    "names",
    [
        ("Bezug HT (kWh)", "Bezug NT (kWh)"),
        ("consumption_peak_kwh", "consumption_off_peak_kwh"),
        ("Consommation HP [kWh]", "Consommation HC [kWh]"),
        ("Verbruik normaal (kWh)", "Verbruik dal (kWh)"),
        ("ElectricityTariff1 kWh", "ElectricityTariff2 kWh"),
        ("electricity_delivered_1 (kWh)", "electricity_delivered_2 (kWh)"),
        ("1.8.1 (kWh)", "1.8.2 (kWh)"),
    ],
)
def test_registers_are_added(names):
    day, night = [0.5] * 15 + [0] * 15, [0] * 15 + [0.25] * 15
    expected = [500] * 15 + [250] * 15
    header = ",".join(names)
    assert Reading(table(header, day, [n or "" for n in night])).values("power_w") == expected
    readings = (first + np.cumsum([0, *used]) for first, used in ((400, day), (900, night)))
    assert Reading(table(header, *readings)).values("power_w") == expected


def test_registers_that_report_at_their_own_times():
    times = [f"{time:%FT%TZ}" for time in moments("2024-01-15T00:00", 9)]
    rows = [f"sensor.energy_tarif_1,{100 + n},{times[n]},kWh" for n in range(5)]
    rows += [f"sensor.energy_tarif_2,{50 + max(n - 4, 0)},{times[n]},kWh" for n in (0, 5, 6, 7, 8)]
    text = "\n".join(["entity_id,state,last_changed,unit_of_measurement", *rows])
    assert Reading(text, columns={"power_w": "energy"}).values("power_w") == [1000] * 8


def test_a_total_beside_its_registers_is_not_added_again():
    text = table(
        "Import kWh,Import T1 kWh,Import T2 kWh", range(100, 130), range(50, 80), [50] * 30
    )
    assert set(Reading(text).values("power_w")) == {1000}


def test_any_columns_are_added_on_request():
    text = table("L1 (W),L2 (W),L3 (kW)", [100, 200], [30, 40], [1, 2])
    assert Reading(text, columns={"power_w": "L1 + L2"}).values("power_w") == [130, 240]
    assert "differ in their unit" in refusal(text, columns={"power_w": "L1 + L3"})


def test_the_homes_meter_is_not_taken_for_a_heater_that_is_logged():
    assert list(Reading(table("heater_on,Import kWh", [0, 1], [1, 2])).series) == ["heater_on"]


def test_fluvius_across_the_clock_change_and_without_use():
    clocks = ["01:45", *["02:00", "02:15", "02:30", "02:45"] * 2, "03:00"]
    rows = [
        f"27-10-2024;{clock}:00;{register};{volume}"
        for n, clock in enumerate(clocks)
        for register, volume in (
            (
                "Offtake Night" if n < 9 else "Offtake Day",
                "0,25;kWh;Read" if n else ";kWh;No consumption",
            ),
            ("Injection Night", "0,5;kWh;Read"),
        )
    ]
    text = "\n".join(["From (date);From (time);Register;Volume;Unit;Validation status", *rows])
    assert Reading(text, timezone="Europe/Brussels").clean()["power_w"] == ["0.0"] + ["1000.0"] * 9


@pytest.mark.parametrize("every", [3, 4])
@pytest.mark.parametrize("share", [1, 1 / 3])
def test_a_meter_that_drops_out_all_the_time_is_still_a_meter(every, share):
    kwh = 3000 + np.arange(98) / 2
    kwh[2:-1:every] *= 1 - share
    assert read(kwh.round(3).tolist()).values("power_w") == pytest.approx([500] * 97)


@pytest.mark.parametrize(("rows", "false_kwh"), [(1, 8), (2, 8), (2, 90_000)])
def test_a_meter_that_leaps_up_and_returns_has_used_nothing_more(rows, false_kwh):
    kwh = 3000 + np.arange(60) / 2
    kwh[20 : 20 + rows] += false_kwh
    assert read(kwh.tolist()).values("power_w") == pytest.approx([500] * 59)


def test_a_french_export_is_timed_by_the_start_of_its_intervals():
    rows = [
        f"{start:%d-%m-%Y;%H:%M:%S};{start + timedelta(hours=1):%d-%m-%Y;%H:%M:%S};{start.hour % 2}"
        for start in (
            datetime(2025, 1, 20, tzinfo=UTC) + timedelta(hours=hour) for hour in range(48)
        )
    ]
    text = "\n".join(["Du (date);Du (heure);Au (date);Au (heure);Consommation (kWh)", *rows])
    reading = Reading(text, timezone="UTC", columns={"power_w": "Consommation"})
    assert reading.at("power_w", "2025-01-20T05:00") == 1000


def daily(name, kwh):
    return table(name, kwh, minutes=1440)


@pytest.mark.parametrize("kwh", [[24, 36, 60, 96], [0, 12, 24, 48, 72, 84, 120]])
def test_a_few_days_that_only_rise_are_asked_about(kwh):
    text = daily("Electricity (kWh)", kwh)
    assert "--unit 'power_w=kWh each' if each" in refusal(text)
    each = Reading(text, units={"power_w": "kWh each"})
    assert each.values("power_w") == pytest.approx(np.array(kwh) * 1000 / 24)
    meter = Reading(text, units={"power_w": "kWh meter"})
    assert meter.values("power_w") == pytest.approx(np.diff(kwh) * 1000 / 24)


@pytest.mark.parametrize(
    ("name", "first", "days"),
    [("Electricity meter", 24, 5), ("Electricity", 3000, 5), ("Electricity", 24, 20)],
)
def test_the_name_the_size_or_more_days_show_a_meter(name, first, days):
    text = daily(f"{name} (kWh)", first + 24 * np.arange(days))
    assert Reading(text).values("power_w") == [1000] * (days - 1)
