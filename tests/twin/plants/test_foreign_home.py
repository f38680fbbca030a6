"""Homes in an FMU and in EnergyPlus, with models that the tests make."""

import shutil

import numpy as np
import pytest
import tomli_w
from plants import fmi2_unit
from running import undrawn
from services import library

import heatlab
from heatlab import HeatlabError, InputError
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.twin.plants.room import BUNDLED_IDF

KEYS = "home.plant_settings"
HOUSE = {
    "plant": "fmu",
    "plant_settings": {
        "file": "House.fmu",
        "rated_w": 2000,
        "weather": {"resource": "resources/weather.mos"},
        "inputs": {"heat_pump_share": "u", "to_tank": "valve", "draw_kg_s": "tap"},
        "outputs": {
            "indoor_k": "room",
            "tank_k": "top",
            "energy_j": "counter",
            "power_kw": "pump",
            "heat_pump_heat_w": "heat",
            "outdoor_k": "outside",
            "its_sun": "sun",
            "its_clock": "clock",
            "tapped_w": "tapped",
        },
    },
    "heat_pump": {"heat_w": 6000},
    "tank": {},
    "control": {"design_w": 1100, "free_k": 0, "bend": 1},
}
ZONES = {"": "Room", "shed_": "Shed"}
TWO_ZONES = """
Zone, Shed, 0, 0, 0, 0, 1, 1, 3, 60, 20;
BuildingSurface:Detailed, ShedWall, Wall, Wall, Shed, , Outdoors, , NoSun, WindExposed, , 4,
    20, 0, 3,  20, 0, 0,  40, 0, 0,  40, 0, 3;
Schedule:File, Warm, , warm.csv, 1, 0, 8784;
ThermostatSetpoint:SingleHeating, Heating, Warm;
PythonPlugin:Instance, Unwanted, Yes, nowhere, Nothing;
""" + "".join(
    f"""
ZoneControl:Thermostat, {zone} control, {zone}, Always, ThermostatSetpoint:SingleHeating, Heating;
ZoneHVAC:EquipmentConnections, {zone}, {zone} list, , , {zone} air;
ZoneHVAC:EquipmentList, {zone} list, , ZoneHVAC:Baseboard:Convective:Electric, {zone} heater, 1, 1;
ZoneHVAC:Baseboard:Convective:Electric, {zone} heater, Always, HeatingDesignCapacity, 9000, , , 0.5;
"""
    for zone in ZONES.values()
)
BUILDING = {
    "plant": "energyplus",
    "plant_settings": {
        "file": "house.idf",
        "drop": ["PythonPlugin:"],
        "inputs": {
            f"{prefix}setpoint_c": f"{zone},Zone Temperature Control,Heating Setpoint"
            for prefix, zone in ZONES.items()
        },
        "outputs": {f"{p}indoor_c": f"{zone}, Zone Air Temperature" for p, zone in ZONES.items()}
        | {"power_w": "Electricity:Facility", "heat_w": "Baseboard:EnergyTransfer"},
    },
    "zones": {"living": {"emitter": "air"}, "shed": {"low_c": 15}},
}


def scenario(folder, home):
    keys = {"start": "2024-12-31T06:00:00Z", "days": 1, "controllers": ["thermostat"], "home": home}
    (folder / "s.toml").write_text(tomli_w.dumps(keys | {"comfort": {"low_c": 20, "high_c": 22}}))
    return folder / "s.toml"


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    weather = tmp_path_factory.mktemp("weather") / "weather.mos"
    weather.write_text("#1\n0 30 0 0 0 0 0 0 0\n")
    folder = tmp_path_factory.mktemp("house")
    fmi2_unit(folder, "fmu_house.py", weather)
    return scenario(folder, HOUSE)


@pytest.fixture(scope="module")
def building(tmp_path_factory):
    library("pyenergyplus", extra="energyplus")
    folder = tmp_path_factory.mktemp("building")
    (folder / "house.idf").write_text(BUNDLED_IDF.read_text() + TWO_ZONES)
    (folder / "warm.csv").write_text("21\n" * 8784)
    return scenario(folder, BUILDING)


@pytest.fixture(scope="module")
def run(house, tmp_path_factory):
    with undrawn():
        changes = {"home.pv": {"peak_w": 3000}, "home.load": {"kwh_year": 3000}}
        return heatlab.run(house, changes, out=tmp_path_factory.mktemp("runs"), progress=False)


def test_a_unit_has_the_scenarios_weather_on_its_own_clock_through_new_year(run):
    rows = run.steps("thermostat")
    assert rows["ghi_w_m2"].max() > 20
    assert rows["its_sun"].to_numpy() == pytest.approx(rows["ghi_w_m2"], abs=0.06)
    assert rows["its_clock"].tolist() == [(365 * 24 + 7) * 3600 + 300 * n for n in range(288)]


def test_all_of_a_units_meters_make_the_bill(run):
    rows = run.steps("thermostat")
    compressor_w = (rows["heat_w"] + rows["tank_heat_w"]) / 3
    assert rows["power_w"].to_numpy() == pytest.approx(compressor_w + 40 * rows["applied"], abs=0.1)
    bought_w = rows["power_w"] + rows["load_w"] - rows["pv_w"]
    assert rows["grid_w"].to_numpy() == pytest.approx(bought_w, abs=0.2)
    assert rows["indoor_c"].between(19.5, 21).all()


def test_a_units_tank_gives_the_draws_and_is_reheated(run):
    rows = run.steps("thermostat")
    assert rows["draw_w"].max() > 1000 and rows["tank_heat_w"].max() > 1000
    assert rows["tapped_w"].to_numpy() == pytest.approx(rows["draw_w"], abs=0.1)


def test_the_run_folder_keeps_the_unit_and_runs_again_without_the_first(run, house, tmp_path):
    hidden = shutil.move(house.with_name("House.fmu"), tmp_path / "gone")
    try:
        again = roll_out(inputs_of(run.path), "thermostat")
    finally:
        shutil.move(hidden, house.with_name("House.fmu"))
    assert again["power_w"].to_numpy() == pytest.approx(run.steps("thermostat")["power_w"], abs=0.1)


def test_a_dead_band_keeps_the_compressor_steady(run, house):
    rows = roll_out(inputs_of(house, {f"{KEYS}.dead_band_w": 50}), "thermostat")
    for power_w, is_steady in (
        (rows["power_w"], True),
        (run.steps("thermostat")["power_w"], False),
    ):
        assert power_w.diff().abs().between(1e-3, 49.9).any() != is_steady


@pytest.mark.parametrize("tank_first", [False, True])
def test_a_cool_zone_interrupts_a_reheat_unless_the_tank_goes_first(house, tank_first):
    keys = {"days": 0.125, "comfort.low_c": 20.4, "home.tank.low_c": 48.1}
    keys |= {"home.control.tank_w": 500, "home.control.tank_first": tank_first}
    rows = roll_out(inputs_of(house, keys), "thermostat")
    assert (rows["tank_heat_w"][:5] > 0).all() == tank_first


def test_a_unit_that_keeps_its_own_weather_is_stopped(house):
    keys = {key: value for key, value in HOUSE["plant_settings"].items() if key != "weather"}
    keys["file"] = str(house.with_name("House.fmu"))
    with pytest.raises(HeatlabError, match=r"had 30\.00 °C outdoors .* forecasts of other weather"):
        roll_out(inputs_of(house, {KEYS: keys}), "thermostat")


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("outputs.indoor_k", "rooom", "outputs.indoor_k: House.fmu has no .* did you mean room"),
        ("outputs.energy_kwh", "counter", "counter is named twice"),
        ("outputs.indoor_k", 3, "should be a variable's name, or a list of names"),
        ("inputs.too_tank", "valve", "inputs.too_tank: unknown key; did you mean to_tank"),
        ("inputs.to_tank", "u", "u is given two values"),
        ("inputs.to_tank", "room", "room is no input"),
        ("weather.resource", "weather.mos", "did you mean resources/weather.mos"),
        ("latitude", 95, "latitude: should be less than or equal to 90"),
        ("longitude", -170, "falls in the night"),
        ("published", "energym/x.fmu", "give file or published, and not both"),
        ("libraries", ["libnone.so.9"], "Install libnone.so.9, or put it anywhere in"),
    ],
)
def test_a_slip_in_a_units_keys_is_named(house, key, value, message):
    with pytest.raises(InputError, match=message):
        inputs_of(house, {f"{KEYS}.{key}": value}).try_plant()


def test_a_buildings_zones_follow_their_setpoints_and_its_meter_is_billed(building, tmp_path):
    night = [{"start": "22:00", "end": "06:00", "low_c": 18}]
    with undrawn():
        done = heatlab.run(building, {"comfort.schedule": night}, out=tmp_path, progress=False)
    rows = done.steps("thermostat")
    assert rows["shed_indoor_c"].iloc[-1] == pytest.approx(15.3, abs=0.05)
    assert np.median(rows["indoor_c"][:100]) == pytest.approx(20.3, abs=0.05)
    assert rows["indoor_c"].min() < 19.5
    assert rows["heat_w"].mean() > 1000
    assert rows["grid_w"].to_numpy() == pytest.approx(2 * rows["heat_w"], abs=0.2)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("outputs.indoor_c", "Room", "should be a variable's key and name"),
        ("inputs.setpoint_c", "Room", "should be an actuator's name, type and control"),
        ("outputs.power_w", "Electricity:Facilty", "no meter .* did you mean Electricity:Facility"),
        ("inputs.setpoint_c", "Rom,Zone Temperature Control,Heating Setpoint", "mean ROOM,Zone"),
    ],
)
def test_a_slip_in_a_buildings_keys_is_named(building, key, value, message):
    with pytest.raises(InputError, match=message):
        inputs_of(building, {f"{KEYS}.{key}": value}).try_plant()
