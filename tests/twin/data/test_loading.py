import numpy as np
import pytest
from data_files import moments, seconds, table
from hypothesis import given
from hypothesis import strategies as st

from heatlab import InputError
from heatlab.twin.core.time import iso
from heatlab.twin.data.document import MAX_BYTES
from heatlab.twin.data.inputs import load, write_clean
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.source import DataSource

PRICE, HOUR_S = "price_eur_mwh", 3600
START_S = seconds("2024-01-15T00:00")


@pytest.fixture
def loaded(tmp_path):
    def loaded(text, hours, quantities=(PRICE,), *, start_s=START_S, margin_s=0, **hints):
        (tmp_path / "data.csv").write_text(text, "utf-8")
        source = DataSource(file=tmp_path / "data.csv", **hints)
        margins = {"before_s": margin_s, "after_s": margin_s}
        return load(
            source, quantities, start_s, start_s + hours * HOUR_S, table="prices", **margins
        )

    return loaded


def test_hours_are_held_and_minutes_averaged(loaded):
    assert loaded(table(PRICE, [0.1, 0.7]), 2).values[PRICE].tolist() == [0.1] * 12 + [0.7] * 12
    minutes = loaded(table(PRICE, range(60), minutes=1), 1).values[PRICE]
    assert minutes.tolist() == list(range(2, 60, 5))


def test_a_short_gap_is_filled_from_the_past_and_reported(loaded):
    result = loaded(table(PRICE, [1, "", "n/a", 4]), 4)
    assert result.values[PRICE][::12].tolist() == [1, 1, 1, 4]
    assert "2024-01-15T01:00:00Z to 2024-01-15T03:00:00Z" in result.notes[0]


def test_a_long_gap_is_refused_with_its_dates_and_the_key(loaded):
    text = table(PRICE, [1, "", "", "", "", 6])
    said = r"prices.file: .*01:00:00Z to 2024-01-15T05:00:00Z.*prices.max_gap_minutes = 240"
    with pytest.raises(InputError, match=said):
        loaded(text, 6)
    assert loaded(text, 6, max_gap_minutes=240).values[PRICE][59] == 1


def test_margins_stop_at_a_long_gap_and_at_the_end(loaded):
    text = table(PRICE, [1, "", "", "", "", 6, 7, 8])
    result = loaded(text, 1, start_s=START_S + 6 * HOUR_S, margin_s=9 * HOUR_S)
    assert result.start_s == START_S + 5 * HOUR_S and result.notes == []
    assert result.values[PRICE].tolist() == [6] * 12 + [7] * 12 + [8] * 12


@pytest.mark.parametrize("start_s", [START_S - 300, START_S + 300])
def test_dates_that_are_not_covered_are_refused(loaded, start_s):
    with pytest.raises(InputError, match=r"prices.file: .*00:00:00Z to 2024-01-15T02:00:00Z$"):
        loaded(table(PRICE, [1, 2]), 2, start_s=start_s)


def test_the_refusal_names_a_run_that_the_data_covers(loaded):
    text = table("temperature_2m,shortwave_radiation", [1] * 73, [0] * 73)
    with pytest.raises(InputError, match=r"start = 2024-01-15T00:00:00Z with up to days = 3$"):
        loaded(text, 24, WEATHER, start_s=START_S - HOUR_S)
    assert len(loaded(text, 72, WEATHER).values["ghi_w_m2"]) == 3 * 288


def test_weather_without_irradiance_is_used_only_if_that_is_left_out(loaded):
    text = table("outdoor_c", [3, 4])
    with pytest.raises(InputError, match=r'without sun with prices.columns.ghi_w_m2 = "none"'):
        loaded(text, 2, WEATHER)
    result = loaded(text, 2, WEATHER, columns={"ghi_w_m2": "none"})
    assert result.values["ghi_w_m2"].tolist() == [0] * 24 and result.values["outdoor_c"][12] == 4
    assert result.notes == ["ghi_w_m2 is left out, so the sun never shines"]


def test_every_question_names_its_key_at_once(loaded):
    with pytest.raises(InputError, match=r"(?s)prices.timezone = .*prices.units.price_eur_mwh = "):
        loaded(table("price", [1, 2]).replace("Z", ""), 2)


def test_columns_that_are_not_needed_raise_no_question(loaded):
    assert loaded(table(f"{PRICE},power,temp", [1], [2], ["x"], minutes=5), 0).origin == "data.csv"


def test_a_bare_temperature_is_what_is_asked_for(loaded):
    assert loaded(table("temp (°C)", [3, 4]), 1, ["outdoor_c"]).values["outdoor_c"][0] == 3


def test_a_run_may_use_the_whole_of_an_open_meteo_file(loaded):
    text = table("temperature_2m,shortwave_radiation", [1, 2, 3], [100, 200, 300])
    result = loaded(text, 3, WEATHER)
    assert result.values["ghi_w_m2"][::12].tolist() == [200, 300, 300]
    assert any("1 gap filled" in note for note in result.notes)


def typical_year():
    """Return an EPW file whose irradiance tells the day of the year, and its air the hour."""
    lines = [
        "LOCATION,Synthetic,-,-,generated,0,50,4,1.0,10",
        "DATA PERIODS,1,1,Data,Sunday,1/1,12/31",
    ]
    for time in moments("2019-01-01T00:00", 8760):
        date = f"{2000 + time.month},{time.month},{time.day},{time.hour + 1}"
        lines.append(f"{date},0,?,{time.hour + 1},0,0,0,0,0,0,{time.timetuple().tm_yday}")
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("start", "days"),
    [("2024-02-27T23:00", [59, 59, 60]), ("2030-12-30T23:00", [365, 1, 2])],
)
def test_a_typical_year_is_mapped_onto_the_dates(loaded, start, days):
    values = loaded(typical_year(), 72, WEATHER, start_s=seconds(start)).values
    assert values["ghi_w_m2"].tolist() == np.repeat(days, 288).tolist()
    assert values["outdoor_c"][::12].tolist() == [24, *range(1, 24)] * 3


@given(st.lists(st.floats(-60, 60), min_size=1, max_size=20), st.sampled_from([1, 1, 1, 3000]))
def test_the_clean_form_comes_back_bit_for_bit(tmp_path_factory, numbers, repeats):
    path = tmp_path_factory.mktemp("run") / "inputs" / "weather.csv"
    path.parent.mkdir()
    values = {PRICE: np.resize(numbers, len(numbers) + repeats - 1) * np.pi}
    values["outdoor_c"] = np.resize(numbers, len(values[PRICE]))
    write_clean(path, START_S, values)
    end_s = START_S + 300 * len(values[PRICE])
    back = load(DataSource(file=path), list(values), START_S, end_s, table="t", after_s=HOUR_S)
    assert {k: v.tobytes() for k, v in back.values.items()} == {
        k: v.tobytes() for k, v in values.items()
    }


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="200 MB"):
        load(DataSource(file=tmp_path / "huge.csv"), [PRICE], 0, 300, table="prices")


def test_the_run_that_a_refusal_offers_ends_before_a_long_gap(loaded):
    hours = [hour for hour in range(20 * 24) if not 5 * 24 <= hour < 6 * 24]
    text = f"time,{PRICE}\n" + "".join(f"{iso(START_S + h * HOUR_S)},{h % 90}\n" for h in hours)
    with pytest.raises(InputError, match=r"start = 2024-01-15T00:00:00Z with up to days = 5$"):
        loaded(text, 30 * 24)
    assert len(loaded(text, 5 * 24).values[PRICE]) == 5 * 288
