"""One simulated home's log, as its owner's systems would have saved it."""

import json
import tomllib
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from room_logs import Room, coarser, thermostat_table
from running import undrawn

import heatlab
from heatlab.scenarios.calibrate.home_logs import HomeMeasurements, home_log_of
from heatlab.scenarios.calibrate.logs import measurements_of
from heatlab.scenarios.calibrate.sources import Options
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.twin.data.source import Context, Hints

ROOM = ["measured_c", "outdoor_c", "ghi_w_m2"]


@cache
def simulated(has_tank=True):
    keys = {"days": 7, "home.zones.living.sensor_resolution_k": 0.1, "home.tank.litres": 200}
    keys = keys if has_tank else {"days": 7, "home.tank": False}
    rows = roll_out(inputs_of("home", keys | {"controllers": ["thermostat"]}), "thermostat")
    rows = rows.set_index("time").round(2)
    to_tank = (rows["heat_w"] == 0) & (rows["power_w"] > 300)
    return rows.assign(to_tank=to_tank, all_heat_w=rows["heat_w"] + rows["tank_heat_w"])


@pytest.fixture
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return simulated()


def saved(table, name="log.csv", **how):
    table.to_csv(name, **how)
    return Path(name)


def history(entities, name="history.csv"):
    """Save series as Home Assistant does: a row for each change, and no units."""
    parts = [
        pd.DataFrame({"entity_id": entity, "state": states[states != states.shift()]})
        for entity, states in entities.items()
    ]
    table = pd.concat(parts).rename_axis("last_changed").reset_index()
    return saved(table[["entity_id", "state", "last_changed"]], name, index=False)


def kwh(power_w):
    return power_w.cumsum().shift(fill_value=0) / 12e3


def assert_like(log, rows, names, within=0.02):
    for name in names.split():
        assert np.nanmean(getattr(log, name)) == pytest.approx(rows[name].mean(), rel=within), name


def tank_share(log):
    return np.nansum(log.hot_water * log.power_w) / np.nansum(log.power_w)


def true_share(rows):
    return rows["power_w"][rows["to_tank"]].sum() / rows["power_w"].sum()


@pytest.mark.parametrize("supply", ["supply", "Vorlauf"])
def test_a_plain_table_may_name_each_column_in_one_word(rows, supply):
    names = {"measured_c": "indoor", "outdoor_c": "outdoor", "power_w": "power", "heat_w": "heat"}
    names |= {"supply_c": supply, "tank_c": "tank"}
    log = home_log_of([saved(rows[list(names)].rename(columns=names))])
    assert_like(log, rows, " ".join(names))


def test_a_reheat_is_found_that_ends_within_a_row(rows):
    log = rows[ROOM].iloc[::3].assign(power_w=500.0, supply_c=24.0)
    log["power_w"] += 100 * np.sin(np.arange(len(log)) / 9)
    log["supply_c"] += (log["power_w"] - 500) / 100
    for n, reheat in enumerate([(1500, 37), (1670, 42), (1830, 47), (1350, 40)]):
        log.iloc[52 + n :: 96, -2:] = reheat
    to_tank = log["supply_c"] > 30
    share = log["power_w"][to_tank].sum() / log["power_w"].sum()
    assert tank_share(home_log_of([saved(log)])) == pytest.approx(share, abs=0.01)


def test_a_history_and_a_smart_meter_give_the_household_load(rows):
    modes = np.where(rows["to_tank"], "Hot water", np.where(rows["heat_w"] < 0, "Defrost", "Heat"))
    entities = {
        "sensor.living_room_temperature": rows["measured_c"],
        "sensor.heat_pump_outdoor_temperature": rows["outdoor_c"].round(1),
        "sensor.heat_pump_return_temperature": rows["supply_c"] - 5,
        "sensor.heat_pump_power": (rows["power_w"] / 1e3).round(3),
        "sensor.heat_pump_heat_produced_energy": (kwh(rows["all_heat_w"].clip(0)) + 80).round(1),
        "sensor.heat_pump_operating_mode": pd.Series(modes, rows.index),
        "sensor.solar_power": -rows["pv_w"].round(),
        "sensor.washing_machine_power": rows["load_w"].round(-2),
    }
    quarters = rows["grid_w"].resample("15min").mean().tz_convert("Europe/Brussels") / 4e3
    lines = ["Van (datum);Van (tijdstip);Register;Volume;Eenheid"] + [
        f"{time:%d-%m-%Y;%H:%M:%S};{way} {'Dag' if 7 <= time.hour < 22 else 'Nacht'};"
        + f"{max(sign * value, 0):.3f};kWh".replace(".", ",")
        for time, value in quarters.items()
        for way, sign in (("Afname", 1), ("Injectie", -1))
    ]
    Path("fluvius.csv").write_text("\n".join(lines))
    files = [history(entities), Path("fluvius.csv")]
    log = home_log_of(files, timezone="Europe/Brussels", date_order="day-first")
    assert_like(log, rows, "power_w pv_w load_w grid_w measured_c")
    assert_like(log, rows, "tank_heat_w heat_w", within=0.15)  # a counter never counts down
    assert tank_share(log) == pytest.approx(true_share(rows), abs=0.002) and log.supply_c is None
    assert log.defrosts.sum() == pytest.approx((rows["heat_w"] < 0).sum(), abs=1)


def test_feeds_of_emoncms_have_their_names_from_their_files(rows):
    feeds = {"heatpump_elec": "power_w", "heatpump_heat": "all_heat_w", "solar": "pv_w"}
    feeds |= {"heatpump_flowT": "supply_c", "heatpump_dhwT": "tank_c", "use": "use_w"}
    feeds |= {"heatpump_roomT": "measured_c", "heatpump_outsideT": "outdoor_c"}
    table = rows.assign(use_w=rows["load_w"] + rows["power_w"])
    table.index = table.index.as_unit("s").astype(int)
    Path("feeds").mkdir()
    for number, (feed, column) in enumerate(feeds.items()):
        if number % 2:
            saved(table[column], f"feeds/{feed}.csv", header=False)
        else:
            data = [[1000 * time_s, value] for time_s, value in table[column].items()]
            Path(f"feeds/{feed}.json").write_text(json.dumps([{"feedid": "7", "data": data}]))
    log = home_log_of([Path("feeds")])
    assert_like(log, rows, "power_w load_w pv_w supply_c tank_c heat_w")
    assert log.defrosts[rows["heat_w"] < 0].all()


def test_a_makers_export_has_hours_days_and_a_column_for_each_month(rows):
    hours, days = rows.tz_localize(None).resample("h"), rows.tz_localize(None).resample("D")
    for_tank_w = (rows["power_w"] * rows["to_tank"]).tz_localize(None).resample("D").mean()
    energy = 24 * pd.DataFrame(
        {
            "ConsumedElectricalEnergy:Heating": days["power_w"].mean() - for_tank_w,
            "ConsumedElectricalEnergy:DomesticHotWater": for_tank_w,
            "HeatGenerated:Heating": days["heat_w"].mean(),
            "HeatGenerated:DomesticHotWater": days["tank_heat_w"].mean(),
            "EarnedEnvironmentEnergy:Heating": days["heat_w"].mean() / 2,
        }
    )
    tables = {
        "energy": pd.concat([energy[:3], energy[3:]], axis=1),
        "zone_0": hours["measured_c"].first().rename("CurrentRoomTemperature"),
        "system": hours["outdoor_c"].mean().rename("OutdoorTemperature"),
        "water": hours["tank_c"].first().rename("DhwTankTemperature"),
    }
    with zipfile.ZipFile("export.zip", "w") as archive:
        for name, table in tables.items():
            title = "# All values are given in Watt hours (Wh)\n" * (name == "energy")
            archive.writestr(f"{name}.csv", title + table.to_csv(sep=";", index_label="DateTime"))
    log = home_log_of([Path("export.zip")], timezone="UTC")
    assert_like(log, rows, "power_w heat_w tank_heat_w tank_c")
    assert log.step_s == 3600 and len(set(log.spans["power_w"])) == 7
    assert tank_share(log) == pytest.approx(true_share(rows))


def test_files_of_consecutive_periods_are_joined_and_rival_columns_are_asked_about(rows):
    table = rows[[*ROOM, "power_w", "supply_c"]]
    files = [saved(table[900:], "later.csv"), saved(table[:1000], "earlier.csv")]
    assert home_log_of(files).power_w == pytest.approx(rows["power_w"].to_numpy())
    files.append(saved(rows["measured_c"] - 2, "upstairs.csv"))
    with pytest.raises(heatlab.InputError, match=r"could each be indoor_c.*--column 'indoor_c="):
        home_log_of(files)
    log = home_log_of(files, columns={"indoor_c": "upstairs"})
    assert log.measured_c.mean() == pytest.approx(rows["measured_c"].mean() - 2)


@pytest.mark.parametrize(
    ("columns", "within"),
    [
        ("heat_w tank_heat_w", 0.005),
        ("heat_w", 0.005),
        ("supply_c tank_c", 0.03),
        ("supply_c", 0.03),
        ("all_heat_w", 0.04),
        ("tank_c", 0.05),
    ],
)
def test_hot_water_is_found_by_whatever_is_logged(rows, columns, within):
    table = rows[[*ROOM, "power_w", *columns.split()]].rename(columns={"all_heat_w": "heat_w"})
    assert tank_share(home_log_of([saved(table)])) == pytest.approx(true_share(rows), abs=within)


def test_no_hot_water_is_found_in_a_home_without_a_tank(rows):
    table = simulated(has_tank=False)[[*ROOM, "power_w", "heat_w", "supply_c"]]
    assert home_log_of([saved(table)]).hot_water is None


def is_a_home(table, **options):
    found = measurements_of([saved(table)], Options(**options), Context(Hints()), None)
    return isinstance(found, HomeMeasurements)


def test_a_modulating_heat_pump_is_a_homes_and_one_that_switches_a_rooms(rows):
    assert is_a_home(simulated(has_tank=False)[[*ROOM, "power_w"]])
    assert is_a_home(rows[[*ROOM, "power_w", "heat_w"]].resample("h").mean())
    assert not is_a_home(rows[[*ROOM, "power_w"]], kind="room")
    assert not is_a_home(rows[[*ROOM, "power_w"]], cop=1)
    room = thermostat_table(Room(), days=4)
    for table in (room, coarser(room, 15), coarser(room, 60)):
        cop = 3 + 0.075 * (table["outdoor_c"] - 7)
        table = table.assign(heat_pump_power=table["heat_w"] / cop, solar_power=table["ghi_w_m2"])
        assert not is_a_home(table.set_index("time"))


@pytest.mark.parametrize(
    ("columns", "options", "cause"),
    [
        ("supply_c grid_w", {}, "recognised as power_w.*A smart meter shows the whole home"),
        ("power_w", {"home": {"tank": {"litres": 1}}}, r"home\.tank\.litres: should be greater"),
        ("power_w", {"home": {"plant": "x"}}, r"home\.plant: a calibration takes only"),
    ],
)
def test_what_is_lacking_or_wrong_is_named(rows, columns, options, cause):
    with pytest.raises(heatlab.InputError, match=cause):
        heatlab.calibrate(saved(rows[[*ROOM, *columns.split()]]), **options)
    assert [path.name for path in Path().iterdir()] == ["log.csv"]


@pytest.mark.servers
def test_a_log_gives_a_twin_and_a_replay_with_the_logged_load_and_sun(rows):
    unit, meters = [*ROOM, "power_w", "heat_w", "supply_c", "tank_c"], ["pv_w", "grid_w"]
    twin = heatlab.calibrate([rows[unit], rows[meters]], home={"tank": {"litres": 250}})
    stored = tomllib.loads(twin.path.read_text("utf-8"))
    assert (stored["format"], stored["home"], twin.room) == (1, twin.home, {})
    assert stored["fit"]["heat_loss_w_k"] == pytest.approx(193.7, rel=0.1)
    assert twin.verdict["fit_for_whatifs"] and twin.home["tank"]["litres"] == 250
    assert "supply_c       'supply_c', in °C" in str(
        twin
    ) and "Electricity" in twin.report.read_text("utf-8")
    again = roll_out(inputs_of(twin.replay, {"controllers": ["thermostat"]}), "thermostat")
    for name in ("load_w", "pv_w", "outdoor_c"):
        assert again[name].to_numpy() == pytest.approx(rows[name].to_numpy(), abs=0.1)
    assert again["power_w"].sum() == pytest.approx(rows["power_w"].sum(), rel=0.07)


@pytest.mark.servers
def test_heat_alone_that_fits_no_room_is_a_homes(rows):
    twin = heatlab.calibrate(saved(rows[[*ROOM, "heat_w"]]))
    assert twin.fit["heat_loss_w_k"] == pytest.approx(193.7, rel=0.1)
    assert "no electricity of the heat pump" in twin.verdict["assumed"]["carnot_share"]


@pytest.mark.parametrize("part", [".", "thermostat/steps.csv"])
def test_a_run_gives_its_rows_its_labels_and_no_true_parameter(tmp_path, part):
    with undrawn():
        run = heatlab.run(
            "home", {"days": 0.1, "controllers": ["thermostat"]}, out=tmp_path / "run"
        )
    found = measurements_of([run.path / part], Options(), Context(Hints()), None)
    assert found.log.heat_w == pytest.approx(run.steps("thermostat")["heat_w"].to_numpy())
    assert found.synthetic and found.tariff["fee_eur_mwh"] == 135
    assert found.known["tank"]["litres"] == 200 and "carnot_share" not in found.known["heat_pump"]
