"""The heat pump against closed forms, published points and hplib itself."""

import numpy as np
import pytest
from homes_plant import Loop, home_of, kwh, starts

import heatlab
from heatlab.twin.core.settings import parse
from heatlab.twin.home import heat_pump
from heatlab.twin.home.heat_pump import HeatPump, capacity_w, cop, frost_share

PRODUCT = "VWL 57/5 230V"
STILL = {"tank": None, "zones.living.sensor_noise_k": 0}


def test_the_cop_is_a_share_of_carnots_with_a_supply_of_at_least_25_c():
    pump = HeatPump(carnot_share=0.47).ratings()
    assert cop(pump, -7, 35) == pytest.approx(0.47 * 313.15 / 54)
    assert cop(pump, 2, 18) == cop(pump, 2, 25) == pytest.approx(0.47 * 303.15 / 35)
    assert 1 <= cop(pump, -60, 90) < cop(pump, 50, 25) < 15


def test_capacity_is_the_rated_one_at_its_rating_and_falls_with_lift():
    pump = HeatPump(heat_w=8000).ratings()
    assert capacity_w(pump, -7, 35) == 8000
    assert 0 < capacity_w(pump, -20, 55) < capacity_w(pump, -7, 55) < 8000 < capacity_w(pump, 2, 35)


def test_frost_is_worst_just_above_freezing():
    shares = frost_share(HeatPump().ratings(), np.array([-15, 0.8869, 7, 15]))
    assert shares == pytest.approx([0, 0.1534, 0.0366, 0], abs=1e-4)


def test_defrosts_take_their_share_of_the_heat_now_and_then():
    rows = Loop(home_of(STILL), guarded=False).run(np.full(600, 1.0), 0, {"heat_pump_w": 1000})
    gross_w = 1000 * 0.47 * (rows["supply_c"] + 278.15) / (rows["supply_c"] + 11)
    is_defrost = rows["heat_w"] < gross_w - 1
    assert 10 < is_defrost.sum() < 100 and (rows["heat_w"][is_defrost] < 0).all()
    assert rows["heat_w"].sum() / gross_w.sum() == pytest.approx(1 - 0.1533, abs=0.005)
    assert rows["power_w"] == pytest.approx(1000, abs=1e-3)


@pytest.mark.parametrize("asked_w", [100, 200, 300])
def test_cycling_costs_what_en_14825_gives(asked_w):
    # So large an emitter keeps the supply at 25 °C, and the COP with it.
    large = {"zones.living.water_conductance_w_k": 1e5, "zones.living.emitter_capacity_j_k": 1e6}
    home = home_of(STILL | large | {"heat_pump.defrost": False})
    rows = Loop(home, guarded=False).run(np.full(1500, 2.0), 0, {"heat_pump_w": asked_w})
    full_cop, ratio = 0.47 * 303.15 / 35, rows["heat_w"].mean() / 2000
    assert set(rows["heat_w"]) == {0, 2000} and starts(rows) > 5
    assert ratio == pytest.approx(asked_w * full_cop / 2000, abs=0.02)
    part_load = ratio / (0.9 * ratio + 0.1)
    assert kwh(rows["heat_w"]) / kwh(rows["power_w"]) == pytest.approx(full_cop * part_load)


def test_a_unit_that_is_not_needed_draws_nothing():
    assert not Loop(home_of(STILL)).run(np.full(200, 22.0))["power_w"].any()


def test_a_products_map_gives_what_hplib_gives():
    hplib = pytest.importorskip("hplib.hplib")
    theirs = hplib.HeatPump(hplib.get_parameters(PRODUCT))
    pump = HeatPump(product=PRODUCT).ratings()
    for outdoor_c, supply_c in [(-10, 35), (-7, 35), (-7, 52), (2, 35), (7, 55)]:
        tested, kept = theirs.simulate(outdoor_c, supply_c - 5, outdoor_c), 1
        kept -= frost_share(pump, outdoor_c)
        assert kept * cop(pump, outdoor_c, supply_c) == pytest.approx(tested["COP"])
        if outdoor_c <= -7:
            heat_w = kept * capacity_w(pump, outdoor_c, supply_c)
            assert heat_w == pytest.approx(tested["P_th"], rel=1e-3)


def test_a_stored_product_needs_hplib_no_more(monkeypatch):
    pytest.importorskip("hplib")
    pump = HeatPump(product=PRODUCT)
    with pytest.raises(heatlab.InputError, match=r"no air-to-water.*'vaillant'.*it has 'VWL"):
        parse(HeatPump, {"product": "vaillant"})
    other = parse(HeatPump, pump.model_dump() | {"product": "VWL 37/5 230V"})
    assert other.map.cop != pump.map.cop
    monkeypatch.delattr(heat_pump, "_database")
    assert parse(HeatPump, pump.model_dump()).ratings() == pump.ratings()
