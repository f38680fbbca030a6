import numpy as np
import pytest
from plants import indoor_c
from running import hourly_data, inputs, saved
from services import library

from heatlab import HeatlabError, InputError
from heatlab.twin.core.time import Span, step_times
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.plants.energyplus import EnergyPlusRoom, Idf
from heatlab.twin.plants.room import BUNDLED_IDF, Room
from heatlab.twin.plants.weather_files import cloud_cover, split, sun_height

BUNDLED = {"room.plant": "energyplus", "days": 0.25}
ROOM = BUNDLED_IDF.read_text()
# As a model comes from elsewhere: with a clock, a place, design days and reports of its own.
FOREIGN = """
timestep, 4;  SimulationControl, No, No, No, Yes, No;
RunPeriod, Summer, 6, 1, , 6, 2, , Monday, No, No, No, No, No;
Site:Location, Denver, 39.7, -105, -7, 1600;
SizingPeriod:DesignDay, Cold, 1, 21, WinterDesignDay, -20, 0, , , Wetbulb, -20, , , , , 99000, 5,
    270, No, No, No, ASHRAEClearSky, , , , , 0;
Output:Variable, *, Zone Air Temperature, Timestep;  ! a comment; with, signs and 21 °C
"""


@pytest.fixture(autouse=True)
def _needs_energyplus():
    library("pyenergyplus", extra="energyplus")


@pytest.fixture(scope="module")
def unheated_c():
    library("pyenergyplus", extra="energyplus")
    return indoor_c(BUNDLED, [0])


def building(tmp_path, text, encoding="utf-8"):
    (tmp_path / "mine.idf").write_bytes(text.encode(encoding))
    return BUNDLED | {"room.energyplus.file": tmp_path / "mine.idf"}


def test_heat_arrives_in_its_own_step_and_cooling_is_its_mirror(unheated_c):
    warmer_k, cooler_k = (indoor_c(BUNDLED, [0, 0, w, 0])[:4] - unheated_c[:4] for w in (6e3, -6e3))
    assert unheated_c[0] == pytest.approx(21, abs=0.05)
    assert warmer_k[:3].tolist() == [0, 0, 0]
    # Less the little that reaches the walls so soon, it warms five times 308 m³ of air.
    stored_k = 6000 * 300 / (5 * 308.1 * 1.2 * 1006)
    assert 0.85 * stored_k < warmer_k[3] < stored_k
    assert cooler_k[3] == pytest.approx(-warmer_k[3], rel=0.05)


def test_gains_go_to_the_air_and_radiant_heat_does_not(unheated_c):
    radiant = {"room.energyplus.radiant_fraction": 1, "room.internal_gain_w": 1000}
    rise_k = indoor_c(BUNDLED | radiant, [0, 6000]) - unheated_c
    assert rise_k[1] == pytest.approx(0.15, abs=0.05)
    assert rise_k[2] < 0.5


@pytest.mark.parametrize(
    ("start", "timezone"),
    [
        ("2024-12-31T07:35:00Z", "Europe/Brussels"),
        ("2024-02-28T12:00:00Z", "America/Chicago"),
        ("2023-02-28T12:00:00Z", "Asia/Kathmandu"),
        ("2024-10-26T12:00:00Z", "Europe/Dublin"),
    ],
)
def test_its_weather_is_the_runs_through_new_year_leap_days_and_clock_changes(start, timezone):
    # The plant compares the two in every step, and fails if they differ.
    keys = {"start": start, "timezone": timezone, "days": 2, "room.initial_c": 18}
    course_c = indoor_c(BUNDLED | keys, [1500])
    assert len(course_c) == 577
    assert course_c[0] == pytest.approx(18, abs=0.1)


def test_other_weather_than_the_runs_is_not_taken_in_silence():
    plant = EnergyPlusRoom(Room(plant="energyplus"), Span(days=1), Weather())
    with pytest.raises(HeatlabError, match=r"and the run 40\.00 °C"):
        plant.advance(0, 40.0, 0.0, 0.0)


def test_the_sun_warms_the_room_in_the_hour_that_it_shines(tmp_path):
    data = hourly_data().assign(ghi_w_m2=0.0, outdoor_c=0.0)
    keys = {"days": 1.6, "timezone": "America/New_York"}
    dark_c = indoor_c(BUNDLED | keys | saved(data, tmp_path / "dark.csv"), [2800])
    data.loc["2024-12-03T11:00Z", "ghi_w_m2"] = 250
    sunny_c = indoor_c(BUNDLED | keys | saved(data, tmp_path / "sunny.csv"), [2800])
    # A clearer day has a colder sky, but the window to the south more than makes up for it.
    warming_k = np.diff(sunny_c - dark_c)[288:][: 14 * 12].reshape(14, 12).sum(1)
    assert warming_k.argmax() == 11
    assert warming_k[11] > 0.3
    assert np.abs(warming_k[:11]).max() < 0.05


def test_the_sun_stands_where_the_almanac_says():
    # The example of NREL's Solar Position Algorithm: Golden, 17 October 2003, 19:30:30 UTC.
    height = sun_height(np.array([1066419030 - 150]), 39.742476, -105.1786)
    assert np.degrees(np.arccos(height)) == pytest.approx(50.11, abs=0.05)


def test_the_split_keeps_the_global_figure_and_tells_clear_from_overcast():
    height = sun_height(step_times(1718928000, 288), 50.8, 4.35)
    for clearness, direct_part, cover in ((0.75, 0.8, 0), (0.1, 0.01, 1)):
        ghi_w_m2 = clearness * 1361 * np.maximum(height, 0)
        direct, diffuse = split(ghi_w_m2, height)
        assert direct * height + diffuse == pytest.approx(ghi_w_m2)
        assert min(direct.min(), diffuse.min()) >= 0
        assert (direct * height).sum() / ghi_w_m2.sum() == pytest.approx(direct_part, abs=0.1)
        assert cloud_cover(ghi_w_m2, height) == pytest.approx(cover)
    assert split(np.array([150.0]), np.array([0.06]))[0] < 200, "no fierce beam at sunrise"


def test_a_users_building_gets_the_runs_clock_and_weather(tmp_path, unheated_c):
    assert indoor_c(building(tmp_path, FOREIGN + ROOM), [0]).tolist() == unheated_c.tolist()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_an_idf_is_read_however_it_was_saved(tmp_path, encoding, newline):
    building(tmp_path, ("! 21 °C\n" + ROOM).replace("\n", newline), encoding)
    assert Idf.read(tmp_path / "mine.idf").objects == Idf.read(BUNDLED_IDF).objects


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        (ROOM, {"zone": "Rom"}, "room.energyplus.zone: mine.idf has no .* did you mean Room"),
        (ROOM + "Zone, Hall;", {}, "has several zones, so name one; choose from Room, Hall"),
        (ROOM + "Space, A, Room; Space, B, ROOM;", {}, "divides Room into Spaces"),
        ("time,price\n", {}, "it has no Zone"),
        ('{"Zone": {}}', {}, "is epJSON"),
        (ROOM.rstrip()[:-4], {}, "is cut short"),
        (ROOM + "Schedule:File, A, , gone.csv, 1, 0;", {}, "a schedule of mine.idf: .*gone.csv"),
        (ROOM, {"longitude": -105}, "sunshine falls in the night .* set latitude and longitude"),
        (ROOM.replace("Material, Slab", "Material, Slap"), {}, r"(?is)mine\.idf.*Severe.*slab"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_a_wrong_building_is_refused_before_anything_runs(tmp_path, text, keys, message):
    changes = {f"room.energyplus.{key}": value for key, value in keys.items()}
    with pytest.raises(InputError, match=message):
        inputs(building(tmp_path, text) | changes | {"days": 1})


def test_a_fatal_error_midway_comes_in_its_own_words():
    with pytest.raises(HeatlabError, match=r"(?s)EnergyPlus failed in the step.*Severe") as failure:
        indoor_c(BUNDLED | {"room.energyplus.radiant_fraction": 1}, [0, 0, 1e7])
    assert not isinstance(failure.value, InputError)
