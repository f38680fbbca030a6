"""Values that cannot be true become gaps. Their true look-alikes are kept."""

import numpy as np
import pytest
from data_files import Reading, refusal, seconds, table

from heatlab import InputError
from heatlab.twin.data.inputs import load, write_clean
from heatlab.twin.data.source import DataSource

PRICE = "price_eur_mwh"
START_S = seconds("2024-01-15T00:00")


def wave(mean, swing, minutes, days=4, grain=0.1, period_h=24):
    hours = np.arange(0, days * 24, minutes / 60)
    noise = np.random.default_rng(1).normal(0, swing / 40, len(hours))
    values = mean + swing * np.sin(2 * np.pi * hours / period_h) + noise
    return np.round(np.round(values / grain) * grain, 4)


def missing_h(quantity, values, minutes, **hints):
    reading = Reading(table(quantity, values, minutes=minutes), **hints)
    lost = len(values) - len(reading.kept(quantity))
    assert bool(lost) == ("missing" in reading.notes)
    return lost * minutes / 60


def held(values, minutes, first_h, hours, value=None):
    rows = slice(first_h * 60 // minutes, (first_h + hours) * 60 // minutes)
    values[rows] = values[rows][0] if value is None else value
    return values


@pytest.mark.parametrize("minutes", [5, 60])
@pytest.mark.parametrize("first_h", [0, 40, 86])
@pytest.mark.parametrize(
    ("quantity", "mean", "value"),
    [("outdoor_c", 6, -40), ("outdoor_c", 6, 50), ("outdoor_c", 14, 0), ("indoor_c", 20, 0)],
)
def test_a_lost_sensor(quantity, mean, value, first_h, minutes):
    values = held(wave(mean, 2, minutes), minutes, first_h, 10, value)
    assert missing_h(quantity, values, minutes) == 10
    assert missing_h(quantity, values, minutes, keep_suspect=True) == 0


def test_a_sensor_that_is_lost_most_of_the_time_or_for_one_reading():
    values = held(held(wave(6, 3, 60), 60, 10, 30, -40), 60, 41, 45, -40)
    assert missing_h("outdoor_c", values, 60) == 75
    assert missing_h("indoor_c", held(wave(20, 1, 60), 60, 10, 1, 0), 60) == 1


def test_a_lost_sensor_in_a_log_that_reports_on_change():
    rows = table("state", [3.1, 3.3, 3.2, -40, 2.8, 2.9], minutes=200).splitlines()[1:]
    text = "\n".join(["entity_id,last_changed,state", *(f"sensor.outdoor_c,{r}" for r in rows)])
    assert Reading(text).values("outdoor_c") == [3.1, 3.3, 3.2, 2.8, 2.9]


@pytest.mark.parametrize("minutes", [5, 15, 60])
@pytest.mark.parametrize("grain", [0.1, 0.01])
@pytest.mark.parametrize(
    ("quantity", "mean", "swing", "period_h"),
    [("outdoor_c", 4, 4, 24), ("indoor_c", 20.5, 0.7, 3.3), ("ghi_w_m2", 300, 200, 24)],
)
def test_a_frozen_sensor(quantity, mean, swing, period_h, grain, minutes):
    values = held(wave(mean, swing, minutes, 4, grain, period_h), minutes, 31, 10)
    assert 10 <= missing_h(quantity, values, minutes) <= 11


@pytest.mark.parametrize(("grain", "gaps"), [(0.1, 1), (0.5, 0)])
def test_a_lively_sensor_that_falls_silent(grain, gaps):
    values = held(wave(20.5, 0.7, 5, 4, grain, 3.3), 5, 31, 10)
    rows = np.array(table("state", values, minutes=5).splitlines()[1:])
    changes = (f"sensor.indoor_c,{row}" for row in rows[np.diff(values, prepend=0) != 0])
    reading = Reading("\n".join(["entity_id,last_changed,state", *changes]))
    assert len(list(reading.series["indoor_c"].gaps())) == gaps


@pytest.mark.parametrize(("first_h", "hours"), [(72, 24), (24, 23), (0, 48)])
@pytest.mark.parametrize("minutes", [15, 60])
def test_days_of_zeros_are_prices_not_yet_known(first_h, hours, minutes):
    assert (
        missing_h(PRICE, held(wave(80, 30, minutes), minutes, first_h, hours, 0), minutes) == hours
    )


def test_a_file_of_one_unknown_day_is_refused():
    assert "not yet known" in refusal(table(PRICE, [0.0] * 24))


@pytest.mark.parametrize("code", [-999, -9999, 9999, 32767, 65535])
def test_codes_for_missing_are_known_in_any_unit(code):
    reading = Reading(table("power (kW)", [1.5, code, 0.5]))
    assert reading.kept("power_w") == [1500, 500] and str(code) in reading.notes


@pytest.mark.parametrize(
    ("quantity", "values", "minutes"),
    [
        (PRICE, held(wave(80, 30, 60), 60, 30, 14, 0), 60),
        (PRICE, held(wave(80, 30, 60), 60, 30, 2, -999), 60),
        (PRICE, [250.0] * 96, 60),
        (PRICE, [0.0] * 96, 60),
        (PRICE, ([180] * 7 + [260] * 17) * 6 + [0] * 24, 60),
        ("ghi_w_m2", held(wave(0, 300, 10).clip(0), 10, 24, 48, 0), 10),
        ("indoor_c", held(wave(20.5, 0.8, 5, grain=0.5, period_h=3), 5, 30, 20), 5),
        ("indoor_c", wave(20.5, 0.2, 5, grain=0.5, period_h=40), 5),
        ("indoor_c", np.repeat([20.1, 20.2] * 8, [9, 70, 30, 130, 50, 20, 90, 60] * 2), 5),
        ("indoor_c", wave(21, 2, 10, grain=0.01).clip(None, 21), 10),
        ("indoor_c", ([16] * 8 + [21] * 16) * 8, 60),
        ("indoor_c", [20, 20.1, 20.2, 20.1, 13.5, 15, 18, 19.5, 20, 20.1, 20.2, 20.3], 10),
        ("outdoor_c", held(wave(-38, 2, 60), 60, 18, 3, -40), 60),
        ("outdoor_c", wave(3, 1, 10, grain=1), 10),
        ("outdoor_c", np.random.default_rng(1).normal(8, 9, 3000).round(1), 60),
        ("outdoor_c", [0] * 48 + [-10] * 48 + [5] * 48, 60),
        ("power_w", held(wave(9500, 600, 60, grain=1), 60, 30, 40, 9999), 60),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_true_is_kept(quantity, values, minutes):
    assert missing_h(quantity, values, minutes) == 0


def test_a_run_reads_its_stored_inputs_whole(tmp_path):
    values = {
        PRICE: held(wave(80, 30, 5), 5, 24, 24, 0),
        "outdoor_c": held(wave(4, 4, 5), 5, 9, 12),
    }

    def loaded(folder, quantity):
        (tmp_path / folder).mkdir(exist_ok=True)
        write_clean(path := tmp_path / folder / "data.csv", START_S, values)
        source, end_s = DataSource(file=path), START_S + 4 * 86_400
        return load(source, [quantity], START_S, end_s, table="prices").values[quantity].tolist()

    assert loaded("inputs", PRICE) == values[PRICE].tolist()
    assert loaded("replay", "outdoor_c") == values["outdoor_c"].tolist()
    with pytest.raises(InputError, match=r"not yet known.*prices.keep_suspect = true"):
        loaded("mine", PRICE)


@pytest.mark.parametrize(
    ("start", "before", "after", "kept"),
    [
        ("2024-01-15T00:00", 85, [], 23),
        ("2024-07-14T23:00", 85, [], 23),
        ("2024-01-15T00:00", 27, [], 25),  # as on a windy night
        ("2024-01-14T12:00", 85, [], 25),  # at noon
        ("2024-01-15T00:00", 85, [40], 26),
    ],
)
def test_a_sudden_zero_from_midnight_to_the_end_is_not_yet_known(start, before, after, kept):
    text = table(PRICE, [*range(70, 92), before, 0, 0, *after], start=start)
    reading = Reading(text)
    assert len(reading.values(PRICE)) == kept
    assert ("not yet known" in reading.notes) == (kept == 23)
    assert Reading(text, keep_suspect=True).values(PRICE)[23:25] == [0, 0]
