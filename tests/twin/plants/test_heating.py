"""A home's plant as a whole: steady states, the energy balance, its own control, and restoring."""

import json

import numpy as np
import pandas as pd
import pytest
import tomli_w
from homes_plant import (
    COMFORT,
    THREE_ZONES,
    Loop,
    home_of,
    kwh,
    starts,
    tables_of,
    too_cold_kh,
    winter,
)

import heatlab
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.heating import Heating

LOSS_W_K = 90 + 1 / (1 / 1800 + 1 / 110)
STILL = {"tank": None, "zones.living.sensor_noise_k": 0, "heat_pump.defrost": False}


def at_random(home, seed):
    ranges = home.nameplate(COMFORT).actions

    def answer(step, row):
        rng = np.random.default_rng([seed, step // 6])
        return {name: rng.uniform(*edges) for name, edges in ranges.items() if rng.random() < 0.7}

    return answer


@pytest.mark.parametrize(
    ("emitter", "resistance_k_w"),
    [("floor", 1 / 1000 + 1 / 550), ("radiators", 1 / 200 + 1 / 1100), ("air", 2 / 500)],
)
def test_the_curve_holds_the_setpoint_in_steady_state(emitter, resistance_k_w):
    rows = Loop(home_of(STILL | {"zones.living.emitter": emitter})).run(np.full(1200, -5.0))
    heat_w = LOSS_W_K * 25.3 - 400
    supply_c = 20.3 + heat_w * resistance_k_w
    power_w = heat_w * (supply_c + 17) / (0.47 * (supply_c + 278.15))
    found = [rows[name][-1] for name in ("indoor_c", "heat_w", "supply_c", "power_w")]
    assert found == pytest.approx([20.3, heat_w, supply_c, power_w], rel=1e-3)


def test_an_unheated_zone_settles_between_its_neighbour_and_outdoors():
    hall = {"air_conductance_w_k": 40, "low_c": 5, "neighbours_w_k": {"living": 120}}
    hall |= {"air_capacity_j_k": 5e5, "mass_capacity_j_k": 1e6, "emitter": "radiators"}
    rows = Loop(home_of(STILL | {"zones.hall": hall})).run(np.zeros(1200))
    assert rows["indoor_c"][-1] == pytest.approx(20.3, abs=0.01)
    assert rows["hall_indoor_c"][-1] == pytest.approx(20.3 * 120 / 160, abs=0.01)


@pytest.mark.parametrize("seed", range(9))
def test_energy_is_conserved_in_odd_homes(seed):
    rng = np.random.default_rng(seed)

    def spread(least, most):
        return float(np.exp(rng.uniform(np.log(least), np.log(most))))

    zones = {
        f"z{n}": {
            "air_conductance_w_k": 0,  # so that all heat must be found in the nodes
            "air_capacity_j_k": spread(1e5, 1e7),
            "mass_conductance_w_k": spread(10, 1e4),
            "emitter_capacity_j_k": spread(100, 1e8),
            "emitter_conductance_w_k": spread(5, 1e5),
            "water_conductance_w_k": spread(5, 1e5),
            "internal_gain_w": 100,
            "solar_aperture_m2": 2,
            "initial_c": 15,
            "neighbours_w_k": {"z0": spread(1, 1e4)} if n else {},
        }
        for n in range(1 + seed % 4)
    }
    pump = {"heat_w": spread(500, 5e4), "steering": ("setpoint", "power", "sg-ready")[seed % 3]}
    water = {"litres": spread(20, 2000), "loss_w_k": 0, "draw_kwh_day": 12}
    home = home_of({"zones": zones, "heat_pump": pump, "tank": water})
    rows = Loop(home, guarded=seed % 2).run(*winter(400, 0, 30), at_random(home, seed))

    gained_w = len(zones) * (100 + 2 * rows["ghi_w_m2"])
    net_w = rows["heat_w"] + rows["tank_heat_w"] + gained_w - rows["draw_w"]
    assert np.diff(rows["stored_heat_kwh"]) == pytest.approx(net_w[:-1] / 12e3, abs=1e-6)
    assert kwh(rows["heat_w"]) > 0 and not (rows["heat_w"] * rows["tank_heat_w"]).any()
    assert (rows["power_w"] >= rows["backup_w"]).all() and (rows["backup_w"] >= 0).all()
    assert rows["tank_c"].min() >= 10 and rows["tank_c"].max() < 60.2
    assert (rows["supply_c"][rows["on"] & (rows["backup_w"] == 0)] <= 70).all()


@pytest.mark.parametrize("steering", ["setpoint", "power", "sg-ready"])
def test_any_moment_is_restored_to_the_bit(steering):
    home = home_of(THREE_ZONES | {"heat_pump.steering": steering, "battery": {}, "load": {}})
    (outdoor_c, ghi_w_m2), answer = winter(400), at_random(home, 1)
    whole, loop = Loop(home).run(outdoor_c, ghi_w_m2, answer), Loop(home)
    for part in np.split(np.arange(400), [1, 37, 150, 151, 333]):
        rows = loop.run(outdoor_c[part], ghi_w_m2[part], answer)
        np.testing.assert_equal(rows, {name: values[part] for name, values in whole.items()})
        loop = Loop(home, state=json.loads(json.dumps(loop.state(), allow_nan=False)))


@pytest.mark.parametrize("steering", ["setpoint", "power", "sg-ready"])
def test_an_array_of_homes_under_its_guard_gives_each_its_own_rows(steering):
    home = home_of(THREE_ZONES | {"heat_pump.steering": steering, "battery": {}, "load": {}})
    ranges, rng = home.nameplate(COMFORT).actions, np.random.default_rng(0)
    asked = {name: rng.uniform(*edges, (300, 3)) for name, edges in ranges.items()}
    for values in asked.values():
        values[rng.random(values.shape) < 0.2] = np.nan

    def rows_of(homes, columns):
        def answer(step, row):
            return {name: v[step, columns] for name, v in asked.items()}

        return Loop(home, homes=homes).run(*winter(300), answer)

    many, first, last = rows_of(np.arange(3), ...), rows_of(None, 0), rows_of(np.array([2]), [2])
    for name, values in many.items():
        np.testing.assert_array_equal(values[:, 0], first[name], name)
        np.testing.assert_array_equal(values[:, 2:], last[name], name)
    for name in ("load_w", "draw_w", "legionella_due_h", "measured_c"):
        assert (many[name][:, 0] != many[name][:, 1]).any()


def test_unlike_homes_in_an_array_step_as_each_alone():
    homes = [home_of(), home_of({"zones.living.emitter": "radiators", "tank": None})]
    parts = [(home.zones, home.heat_pump, home.tank) for home in homes]
    sides = [Heating(parts, [20, 40]), Heating(parts[:1], [20]), Heating(parts[1:], [40])]
    for side in sides:
        side.given[:] = 2, 0, np.inf, 500, *[np.nan] * 4
        side.zones_given[:] = 400, np.nan, 20.3, 22, 20.2
        for _ in range(100):
            side.step()
    assert sides[0].results[:, 0].all()
    assert sides[0].results.tolist() == [side.results[0].tolist() for side in sides[1:]]


@pytest.mark.parametrize(
    "changes",
    [{}, {"zones.living.emitter": "radiators"}, {"zones.living.emitter": "air"}, THREE_ZONES],
)
def test_the_units_own_control_is_warm_calm_and_not_wasteful(changes):
    home = home_of(changes)
    rows = Loop(home).run(*winter(7 * STEPS_PER_DAY, 5, 100))
    for prefix in home.prefixes:
        assert too_cold_kh(rows, prefix) < 7 * 0.1
    assert np.median(rows["indoor_c"]) == pytest.approx(20.3, abs=0.07)
    assert starts(rows) < 7 * 5
    assert kwh(rows["hot_water_short_w"]) == kwh(rows["backup_w"]) == 0


@pytest.mark.parametrize("emitter", ["floor", "radiators"])
def test_it_is_warm_in_time_after_a_setback(emitter):
    night = Comfort(low_c=20, high_c=22, schedule=[{"start": "22:00", "end": "07:00", "low_c": 17}])
    rows = Loop(home_of({"zones.living.emitter": emitter}), night).run(*winter(4 * STEPS_PER_DAY))
    assert too_cold_kh(rows) < 0.2


@pytest.mark.parametrize("emitter", ["floor", "radiators"])
def test_a_setpoint_moves_the_heat_at_once_and_by_degrees(emitter):
    def heat_w(setpoint_c):
        loop = Loop(home_of(STILL | {"zones.living.emitter": emitter}))
        loop.run(np.zeros(300))
        return loop.run(np.zeros(6), 0, {"setpoint_c": setpoint_c})["heat_w"].mean()

    heats_w = [heat_w(setpoint_c) for setpoint_c in (18, 20.1, 20.3, 20.5, 21)]
    assert heats_w[0] == 0 and np.diff(heats_w).min() > 400


def test_the_bill_agrees_with_an_independent_hourly_model(shared_data):
    # That model has a tank of one node, and neither cycles nor defrosts. It gives 374 EUR.
    hours = pd.read_csv(shared_data / "winters" / "be-2024-25.csv", index_col="time")
    home, bill_eur = home_of({"heat_pump.defrost": False, "heat_pump.min_share": 0.01}), 0
    for month in ("2024-11", "2025-01", "2025-03"):
        steps = hours[hours.index.str.startswith(month)].pipe(lambda h: h.loc[h.index.repeat(12)])
        rows = Loop(home).run(steps["outdoor_c"].to_numpy(), steps["ghi_w_m2"].to_numpy())
        bill_eur += kwh(rows["power_w"] * (steps["price_eur_mwh"].to_numpy() + 135) * 1.06) / 1e3
    assert bill_eur == pytest.approx(374, rel=0.05)


def test_the_element_helps_only_a_heat_pump_that_is_too_small():
    outdoor_c = np.full(600, -8.0)
    helped, alone = (
        Loop(home_of({"heat_pump.heat_w": 3500, "heat_pump.backup_w": w})).run(outdoor_c)
        for w in (3000, 0)
    )
    assert alone["indoor_c"][-1] < 17 and 19.5 < helped["indoor_c"][-1] < 20.3
    assert 1000 < helped["backup_w"][-200:].mean() < 3000
    assert not Loop(home_of()).run(outdoor_c, 0, {"setpoint_c": 26})["backup_w"].any()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tank.low_c": 59}, r"home.tank: low_c \(59\) must be below high_c \(58\)"),
        ({"zones.hall.neighbours_w_k.livng": 5}, "hall.neighbours_w_k.livng: no other.*living"),
        ({"zones.living.neighbours_w_k.living": 5}, "no other zone has this name"),
        (THREE_ZONES | {"zones.bed.neighbours_w_k.living": 5}, "is 80, but bed says 5"),
        ({"zones.Living room": {}}, "home.zones: 'Living room' cannot name a zone"),
        ({"zones.tank": {}}, "'tank' cannot name a zone"),
        ({"zones": {f"z{n}": {} for n in range(17)}}, "home.zones: .*at most 16"),
        ({"heat_pump": None}, "home.heat_pump: this key is needed"),
        ({"heat_pump": {"backup_w": 0, "max_supply_c": 55}}, "max_supply_c .* at least 65"),
        ({"heat_pump.map": {"cop": [0, 0, 0], "power_w": [1, 0, 0]}}, "map: .* COP of 1"),
        ({"zones.living.low_c": 23}, r"home.zones.living: low_c \(23\) must be below"),
        ({"heat_pump.heat_w": 8}, "home.heat_pump.heat_w: .* write 8000"),
        ({"heat_pump.backup_w": 3}, "home.heat_pump.backup_w: .* write 3000"),
        ({"zones.living.emitter_capacity_j_k": 21600}, "emitter_capacity_j_k: .* write 21600000"),
        ({"zones.living.water_conductance_w_k": 0.55}, "water_conductance_w_k: .* write 550"),
        ({"zones.living.air_capacity_j_k": 5400}, "air_capacity_j_k: .* write 5400000"),
        ({"zones.living.internal_gain_w": 0.4}, "internal_gain_w: .* write 400"),
    ],
)
def test_an_impossible_home_is_refused_with_key_and_cause(changes, words, tmp_path):
    file = tmp_path / "home.toml"
    keys = {"days": 1, "controllers": ["thermostat"], "comfort": {"high_c": 22}}
    file.write_text(tomli_w.dumps(keys | {"home": tables_of(changes)}))
    with pytest.raises(heatlab.InputError, match=words):
        heatlab.run(file, out=tmp_path / "run")
