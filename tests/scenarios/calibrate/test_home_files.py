"""A home's twin file in a scenario."""

import pytest
from running import run_undrawn

import heatlab
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.schema.files import find, load_scenario, stored_scenario
from heatlab.twin.records.folder import RunFolder

TWIN = """
format = 1
[home]
zones.living = { air_conductance_w_k = 180, emitter = "radiators" }
heat_pump = { heat_w = 7000, carnot_share = 0.4 }
tank = { litres = 300 }
pv = { peak_w = 3000 }
[fit]
heat_loss_w_k = 180
verdict = { fit_for_whatifs = true, assumed = { carnot_share = "Its COP is a guess." } }
uncertainty = { axes = ["log_heat_loss"], covariance = [[0.01]] }
"""
SHORT = {"days": 0.1, "controllers": ["thermostat", "price-rule"]}


@pytest.fixture(autouse=True)
def twin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "twin.toml").write_text(TWIN)
    return tmp_path / "twin.toml"


def home_of(scenario, changes=None):
    return load_scenario(find(scenario), changes).home


def test_keys_beside_the_file_win_at_any_depth():
    own = {"file": "twin.toml", "heat_pump": {"heat_w": 5000}, "tank": False, "battery": {}}
    home = home_of({"home": own}, {"home.zones.living.solar_aperture_m2": 1})
    assert (home.heat_pump.heat_w, home.heat_pump.carnot_share) == (5000, 0.4)
    assert (home.zones["living"].heat_loss_w_k, home.zones["living"].solar_aperture_m2) == (180, 1)
    assert home.tank is None and home.battery and home.pv.peak_w == 3000


@pytest.mark.parametrize("scenario", ["home", "starter-home", "demo"])
def test_a_twin_that_is_set_replaces_the_building(scenario):
    home = home_of(scenario, {"home.file": "twin.toml"})
    assert [zone.heat_loss_w_k for zone in home.zones.values()] == [180]
    assert (home.heat_pump.heat_w, home.tank.litres) == (7000, 300)


def test_a_run_keeps_its_twin_and_lacks_what_was_left_out(tmp_path, twin):
    keys = SHORT | {"home.file": "twin.toml", "home.pv": False}
    result = run_undrawn(tmp_path / "run", keys)
    twin.unlink()
    home = stored_scenario(RunFolder.open(result.path)).home
    assert home.pv is None and home.file.read_text() == TWIN
    assert "Its COP is a guess." in result.summary()["conditions"]
    assert result.summary()["controllers"]["price-rule"]["saving_eur"] is not None


def test_a_bill_has_the_interval_of_the_twins_uncertainty():
    keys = {"days": 1, "controllers": ["thermostat"], "home.file": "twin.toml", "home.pv": False}
    result = heatlab.run("home", keys, out="run", progress=False)
    summary = result.summary()
    low_eur, high_eur = summary["twin_intervals"]["thermostat"]["cost_eur"]
    bills_eur = [
        roll_out(
            inputs_of("home", keys | {"home.zones.living.air_conductance_w_k": w_k}), "thermostat"
        )["cost_eur"].sum()
        for w_k in (153, 212)  # 1.645 standard deviations either way
    ]
    assert high_eur - low_eur == pytest.approx(bills_eur[1] - bills_eur[0], rel=0.3)
    assert "90% interval, thermostat pays" in result.report().read_text("utf-8").replace(
        "&#39;", "'"
    )


def test_an_unfit_twin_gives_no_saving(tmp_path, twin):
    twin.write_text(TWIN.replace("true", "false"))
    summary = run_undrawn(tmp_path / "run", SHORT | {"home.file": "twin.toml"}).summary()
    assert summary["controllers"]["price-rule"]["saving_eur"] is None
    assert "no saving is given" in summary["conditions"][0] and "twin_intervals" not in summary


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"room": {"file": "twin.toml"}}, "is the twin of a home; give it as home.file"),
        ({"home": {"file": "twin.toml", "zones": {"house": {}}}}, "has the building already"),
        ({"home": {"file": "lost.toml"}}, "home.file: .*lost.toml"),
    ],
)
def test_a_misplaced_twin_is_refused(keys, cause):
    with pytest.raises(heatlab.InputError, match=cause):
        home_of(keys)
