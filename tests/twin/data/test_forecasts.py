import numpy as np
import pytest
from data_files import seconds, table
from data_services import radiation, temperature

from heatlab import InputError
from heatlab.twin.data.forecasts import load_forecasts, write_forecasts
from heatlab.twin.data.inputs import load
from heatlab.twin.data.source import DataSource, WeatherSource

START_S, HOUR_S, DAY_S = seconds("2024-10-27T00:00"), 3600, 86_400
ARRAYS = ("issued_s", "time_s", "outdoor_c", "ghi_w_m2")
ARCHIVE = """valid_time,issue_time,Temperature (°F),GHI (W/m2)
2024-10-27T01:00Z,2024-10-27T00:00Z,50,10
2024-10-27T00:00Z,2024-10-26T18:00Z,32,0
2024-10-27T01:00Z,2024-10-26T18:00Z,,1
2024-10-27T02:00Z,2024-10-26T18:00Z,41,2
2024-10-27T08:00Z,2024-10-26T18:00Z,59,8
2024-10-27T02:00Z,2024-10-27T00:00Z,50,20
2024-10-29T02:00Z,2024-10-29T00:00Z,50,20
"""


@pytest.fixture
def source(tmp_path):
    def source(text, **hints):
        (tmp_path / "archive.csv").write_text(text, "utf-8")
        return DataSource(file=tmp_path / "archive.csv", **hints)

    return source


def forecasts_of(source):
    return load_forecasts(source, START_S, START_S + DAY_S, table="weather.archive")


def test_rows_are_sorted_converted_and_held_within_their_issue(source):
    found = forecasts_of(source(ARCHIVE))
    assert ((found.issued_s - START_S) // HOUR_S).tolist() == [-6, -6, -6, -6, 0, 0]
    assert ((found.time_s - START_S) // HOUR_S).tolist() == [0, 1, 2, 8, 1, 2]
    assert found.outdoor_c.tolist() == [0, 0, 5, 15, 10, 10]
    assert found.ghi_w_m2.tolist() == [0, 1, 2, 8, 10, 20]


def test_an_issue_in_the_repeated_hour_is_taken_as_the_later(source):
    text = "issued,time,outdoor_c,ghi_w_m2\n2024-10-27 02:30,2024-10-27T06:00Z,1,0"
    found = forecasts_of(source(text, timezone="Europe/Brussels"))
    assert found.issued_s.tolist() == [seconds("2024-10-27T01:30")]


def test_an_archive_and_a_plain_series_are_not_taken_for_each_other(source):
    with pytest.raises(InputError, match=r"weather.archive.file: .* when each forecast was made"):
        forecasts_of(source(table("outdoor_c,ghi_w_m2", [1], [2])))
    with pytest.raises(InputError, match="several forecasts"):
        load(source(ARCHIVE), ["outdoor_c"], START_S, START_S + 300, table="weather")


def test_other_dates_are_refused(source):
    with pytest.raises(InputError, match="issued from 2023-10-26T18:00:00Z"):
        forecasts_of(source(ARCHIVE.replace("2024", "2023")))


@pytest.fixture
def past(services):
    return forecasts_of(WeatherSource(source="open-meteo", latitude=50.8, longitude=4.4))


def test_past_forecasts_are_the_freshest_that_were_published_by_their_issue(past):
    assert np.unique(past.issued_s).tolist() == [START_S + 6 * HOUR_S * i for i in range(4)]
    assert (past.time_s - past.issued_s).max() == 48 * HOUR_S
    # The mock's values tell from how many days before they are.
    ends_s = past.time_s + HOUR_S
    for label_s, lead_days in (
        (past.time_s, 4 * (past.outdoor_c - temperature(past.time_s))),
        (ends_s, past.ghi_w_m2 - radiation(ends_s)),
    ):
        published_s = label_s - lead_days * DAY_S + 6 * HOUR_S
        assert (published_s <= past.issued_s).all()
        assert ((published_s + DAY_S > past.issued_s) | (lead_days == 1)).all()
        assert set(lead_days) == {1, 2, 3}


def test_forecasts_come_back_bit_for_bit(past, tmp_path):
    write_forecasts(tmp_path / "kept.csv", past)
    back = forecasts_of(DataSource(file=tmp_path / "kept.csv"))
    for name in ARRAYS:
        assert getattr(back, name).tobytes() == getattr(past, name).tobytes()
