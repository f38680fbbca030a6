import re
import tomllib

import numpy as np
import pytest
from homes_plant import Loop, kwh

import heatlab
from heatlab.scenarios.schema.files import as_toml, find, load_scenario
from heatlab.twin.home import sizing

ZONE = "home.zones.house"


def scenario_of(**zone):
    return load_scenario(find("starter-home"), {ZONE: zone})


def zone_of(**zone):
    return scenario_of(**zone).home.zones["house"]


def test_init_writes_a_home_whose_comments_are_valid_too(tmp_path):
    path = heatlab.init(tmp_path, home=True)
    assert "_j_k" not in path.read_text()
    assert load_scenario(path).home.zones["house"].floor_m2 == 140
    text = re.sub(r"(?m)^# (?!gas_|oil_)(\w+ = |\[)", r"\1", path.read_text())
    path.write_text(text)
    assert load_scenario(path).home.battery.capacity_kwh == 10


def test_a_house_like_tabulas_example_loses_what_that_does():
    # DE.N.SFH.06.Gen.ReEx.001: 493 W/K through the envelope, or 198 renovated, and 88 by air.
    like = {"floor_m2": 173.2, "year_built": 1975}
    assert zone_of(**like).heat_loss_w_k == pytest.approx(493 + 88, abs=1)
    assert zone_of(**like, renovation="usual").heat_loss_w_k == pytest.approx(198 + 88, abs=1)


@pytest.mark.parametrize("floor_m2", [40, 400])
@pytest.mark.parametrize("year", [1900, 2025])
def test_radiators_and_heat_pump_are_sized_to_the_house(floor_m2, year):
    home = scenario_of(floor_m2=floor_m2, year_built=year, emitter="radiators").home
    rows = Loop(home.model_copy(update={"tank": None, "pv": None})).run(np.full(576, -7.0))
    assert rows["indoor_c"][288:].min() > 20
    assert 45 < rows["supply_c"][288:].mean() < 56
    assert kwh(rows["backup_w"]) == 0


def test_a_home_uses_about_the_yearly_heat_that_it_was_given():
    home = scenario_of(floor_m2=140, heat_kwh_year=14000, emitter="radiators").home
    loop, used_kwh = Loop(home.model_copy(update={"tank": None, "pv": None})), 0
    day = np.maximum(-np.cos(np.linspace(0, 4 * np.pi, 576)), 0) * np.pi
    for outdoor_c, ghi_w_m2 in zip(sizing._OUTDOOR_C, sizing._GHI_W_M2, strict=True):
        used_kwh += kwh(loop.run(np.full(576, outdoor_c), ghi_w_m2 * day)["heat_w"]) * 365 / 24
    assert used_kwh == pytest.approx(14000, rel=0.07)


def test_gas_and_oil_count_less_the_boilers_loss_and_hot_water():
    uses = {"heat_kwh_year": 16600, "gas_kwh_year": 22000, "gas_m3_year": 2000}
    uses["oil_litres_year"] = 22000 / 10.6
    losses_w_k = [zone_of(floor_m2=140, **{k: v}).heat_loss_w_k for k, v in uses.items()]
    assert losses_w_k == pytest.approx([losses_w_k[0]] * 4)


def test_a_stored_home_keeps_its_values_until_its_answers_change(tmp_path, monkeypatch):
    first = scenario_of(floor_m2=140, year_built=1960, internal_gain_w=123, emitter="radiators")
    path = tmp_path / "scenario.toml"
    path.write_text(as_toml(first, tmp_path))
    assert tomllib.loads(path.read_text())["home"]["zones"]["house"]["air_capacity_j_k"] == 6.3e6
    renovated = load_scenario(path, {f"{ZONE}.renovation": "deep"}, is_stored=True).home
    fresh = zone_of(floor_m2=140, year_built=1960, renovation="deep")
    assert renovated.zones["house"].heat_loss_w_k == fresh.heat_loss_w_k
    assert renovated.zones["house"].internal_gain_w == 123
    assert renovated.zones["house"].sized_emitter() == first.home.zones["house"].sized_emitter()
    assert renovated.heat_pump == first.home.heat_pump
    monkeypatch.setattr(sizing, "_VENTILATION_W_M2_K", 2)  # as a later release might
    assert load_scenario(path, is_stored=True).home.model_dump() == first.home.model_dump()


@pytest.mark.parametrize(
    ("zone", "cause"),
    [
        ({"year_built": 1980}, "year_built needs floor_m2"),
        ({"floor_m2": 100}, "floor_m2 needs year_built"),
        ({"floor_m2": "big", "year_built": 1980}, "floor_m2: "),
        ({"floor_m2": 100, "gas_m3_year": 1, "heat_kwh_year": 9000}, "not both"),
        ({"floor_m2": 100, "gas_kwh_year": 1500}, "gas_kwh_year = 1500 .* check its unit"),
        ({"floor_m2": 100, "gas_m3_year": 19000}, "gas_m3_year = 19000 .* check its unit"),
    ],
)
def test_answers_that_give_no_house_are_refused(zone, cause):
    with pytest.raises(heatlab.InputError, match=f"{ZONE}.*{cause}"):
        scenario_of(**zone)
