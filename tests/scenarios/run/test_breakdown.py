"""The parts of a home's saving: they add up, and each cause lands in its own."""

import numpy as np
import pandas as pd
import pytest

from heatlab.scenarios.run.breakdown import Account, Breakdown
from heatlab.scenarios.run.scores import bill_of
from heatlab.scenarios.schema.files import find, load_scenario

STEPS = 24
FIRST = np.arange(STEPS) < 12
NO_PEAK = {"tariff.peak_eur_kw_month": False}


def parts(before, after, keys=NO_PEAK, **shared):
    """Return the breakdown and the saving. By default, 1 kW gives 4 kW of heat at 200 EUR/MWh."""
    scenario, both = load_scenario(find("home"), keys), []
    for columns in (before, after):
        rows = pd.DataFrame(
            {"time": pd.date_range("2025-01-01", periods=STEPS, freq="5min", tz="UTC")}
        )
        plain = dict.fromkeys(("tank_heat_w", "load_w", "pv_w", "battery_w"), 0.0)
        plain |= {"power_w": 1e3, "heat_w": 4e3, "price_eur_mwh": 200.0, "export_eur_mwh": 50.0}
        rows = rows.assign(**plain | shared | columns)
        rows["grid_w"] = rows["power_w"] + rows["load_w"] + rows["battery_w"] - rows["pv_w"]
        both.append(rows.assign(cost_eur=bill_of(rows["grid_w"], rows, scenario).cost_eur))
    saving_eur = (both[0]["cost_eur"] - both[1]["cost_eur"]).sum()
    return Breakdown.of(*(Account.of(rows, scenario) for rows in both)), saving_eur


@pytest.mark.parametrize(
    ("part", "eur", "after", "shared"),
    [
        ("prices_eur", 0.2, {"power_w": 2e3 * FIRST}, {"price_eur_mwh": 300 - 200.0 * FIRST}),
        ("cop_eur", 0.08, {"power_w": 800.0}, {}),
        ("heat_eur", 0.2, {"power_w": 500.0, "heat_w": 2e3}, {}),
        ("heat_eur", 0.4, {"power_w": 0.0, "heat_w": 0.0}, {}),
        ("pv_eur", 0.15, {"power_w": 2e3 * FIRST}, {"pv_w": 2e3 * FIRST}),
        ("battery_eur", 0.15, {"battery_w": np.where(FIRST, 1e3, -1e3)}, {"pv_w": 2e3 * FIRST}),
    ],
)
def test_one_cause_lands_in_its_own_part(part, eur, after, shared):
    found, _ = parts({}, after, **shared)
    assert found._asdict() == pytest.approx(dict.fromkeys(found._fields, 0) | {part: eur})


def test_a_lower_peak_saves_its_share_of_the_month():
    found, _ = parts({"power_w": 2e3 * FIRST}, {}, {"tariff.peak_floor_w": 0})
    assert found == pytest.approx((0, 0, 0, 0, 4.45 * 2 / (31 * 24), 0, 0))


@pytest.mark.parametrize("seed", range(5))
def test_the_parts_add_up_and_turn_with_the_order(seed):
    def drawn(**ranges):
        return {name: random.uniform(*ends, STEPS) for name, ends in ranges.items()}

    random = np.random.default_rng(seed)
    shared = drawn(price_eur_mwh=(-100, 400), export_eur_mwh=(-100, 200))
    own = {"power_w": (0, 4e3), "heat_w": (-1e3, 9e3), "pv_w": (0, 7e3), "battery_w": (-3e3, 3e3)}
    own["load_w"] = 0, 6e3
    one, other = drawn(**own), drawn(**own)
    found, saving_eur = parts(one, other, {}, **shared)
    assert all(found) and sum(found) == pytest.approx(saving_eur, abs=1e-12)
    assert parts(other, one, {}, **shared)[0] == pytest.approx([-part for part in found])
