"""A hidden home is found again from the logs that owners have."""

from dataclasses import replace

import numpy as np
import pytest
from home_logs import as_exported, logs_of, seasonal_cop, varied, without_heat_meter

from heatlab import InputError
from heatlab.twin.estimation.home_calibration import fit_home

FLOOR = replace(varied(10), irregular=0.3)  # with a tank, and a setback at night
GROUND_SOURCE = {"cop": [8.0, 0.0, -0.09], "power_w": [2000, 0, 0]}


@pytest.fixture(scope="module")
def logs():
    pump = {"map": GROUND_SOURCE, "defrost": False, "heat_w": FLOOR.home.heat_pump.heat_w}
    ground = type(FLOOR.home)(**FLOOR.home.model_dump() | {"heat_pump": pump, "tank": None})
    return logs_of([FLOOR, replace(FLOOR, home=ground)], days=21)


@pytest.fixture(scope="module")
def week(logs):
    return logs[0].rows(slice(7 * 288))


@pytest.fixture(scope="module")
def metered(week):
    return fit_home(week)


def holds(figure, true):
    return figure.low < true < figure.high


def test_a_metered_week_gives_building_emitter_cop_and_habits(metered, week):
    home, true = metered.home, FLOOR.home
    assert metered.verdict.fit_for_whatifs and metered.electricity_error < 0.1
    assert holds(metered.figures["heat_loss_w_k"], FLOOR.heat_loss_w_k)
    assert home.zones["living"].heat_loss_w_k == pytest.approx(FLOOR.heat_loss_w_k, rel=0.1)
    assert home.zones["living"].emitter == "floor"
    assert home.zones["living"].sized_emitter() == pytest.approx(
        true.zones["living"].sized_emitter(), rel=0.25
    )
    assert home.heat_pump.carnot_share == pytest.approx(true.heat_pump.carnot_share, rel=0.03)
    assert holds(metered.figures["seasonal_cop"], seasonal_cop(week))
    assert home.tank.draw_kwh_day == pytest.approx(true.tank.draw_kwh_day, rel=0.25)
    assert home.load.kwh_year == pytest.approx(3600, rel=0.2)


def test_drawn_homes_spread_as_the_intervals_say(metered):
    homes = metered.uncertainty.homes(metered.home, 400, seed=1)
    drawn = {
        "heat_loss_w_k": [home.zones["living"].heat_loss_w_k for home in homes],
        "emitter_capacity_j_k": [home.zones["living"].emitter_capacity_j_k for home in homes],
        "carnot_share": [home.heat_pump.carnot_share for home in homes],
    }
    for key, values in drawn.items():
        inside = np.mean([holds(metered.figures[key], value) for value in values])
        assert inside == pytest.approx(0.9, abs=0.05), key


def test_without_a_heat_meter_loss_and_cop_are_open_but_their_ratio_is_not(logs):
    found = fit_home(without_heat_meter(as_exported(logs[0])))
    loss, cop = found.figures["heat_loss_w_k"], found.figures["seasonal_cop"]
    assert "cannot tell a leaky house" in found.verdict.assumed["seasonal_cop"]
    assert loss.high > 1.6 * loss.low and holds(loss, FLOOR.heat_loss_w_k)
    true_w_k = FLOOR.heat_loss_w_k / seasonal_cop(logs[0])
    assert loss.value / cop.value == pytest.approx(true_w_k, rel=0.15)
    homes = found.uncertainty.homes(found.home, 200, seed=1)
    pairs = [(home.zones["living"].heat_loss_w_k, home.heat_pump.carnot_share) for home in homes]
    assert np.corrcoef(np.log(pairs).T)[0, 1] > 0.4


def test_what_the_owner_knows_stands_and_a_told_cop_sets_the_scale(logs):
    known = {"cop": seasonal_cop(logs[0]), "heat_pump": {"heat_w": 7000}, "tank": {"litres": 300}}
    known["zones"] = {"house": {"emitter": "floor"}}
    found = fit_home(without_heat_meter(as_exported(logs[0])), known)
    assert found.figures["seasonal_cop"].value == pytest.approx(known["cop"], rel=0.02)
    assert found.home.zones["house"].heat_loss_w_k == pytest.approx(FLOOR.heat_loss_w_k, rel=0.1)
    assert (found.home.heat_pump.heat_w, found.home.tank.litres) == (7000, 300)
    assert not found.verdict.assumed.keys() & {"heat_w", "litres", "emitter"}


def test_energy_by_the_day_gives_the_heat_loss_and_no_more_storage_than_there_is(logs):
    exported = as_exported(logs[0])
    exported.power_w[48:72] = exported.heat_w[48:72] = exported.measured_c[100:130] = np.nan
    found = fit_home(exported)
    zone, true = found.home.zones["living"], FLOOR.home.zones["living"]
    assert zone.heat_loss_w_k == pytest.approx(FLOOR.heat_loss_w_k, rel=0.1)
    assert zone.mass_capacity_j_k < 1.5 * true.mass_capacity_j_k
    assert found.electricity_error < 0.1 and "by the day" in " ".join(found.notes)


def test_a_cop_that_ignores_the_weather_gets_a_map(logs):
    found = fit_home(as_exported(logs[1]))
    _, per_outdoor_k, per_supply_k = found.home.heat_pump.map.cop
    assert per_outdoor_k < 0.03 and per_supply_k < 0
    assert found.electricity_error < 0.1


def test_heat_in_kilowatts_makes_an_unfit_twin(logs):
    exported = as_exported(logs[0])
    verdict = fit_home(replace(exported, heat_w=exported.heat_w / 1e3)).verdict
    assert not verdict.fit_for_whatifs and "No building has a heat loss" in verdict.reasons[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda log: replace(log, power_w=0 * log.power_w), "never heats the home"),
        (lambda log: replace(log, power_w=log.power_w / 1e3), "power_w=kW"),
        (lambda log: replace(log, measured_c=0 * log.measured_c + 20), "never changes"),
        (lambda log: log.rows(slice(288)), "a calibration needs 36 h"),
        (as_exported, "only as 7 totals"),
    ],
)
def test_a_log_that_says_too_little_is_refused(week, change, cause):
    with pytest.raises(InputError, match=cause):
        fit_home(change(week))
