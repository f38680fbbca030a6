"""A home's bill against sums that are worked by hand."""

import json
from datetime import datetime

import numpy as np
import pytest

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span, step_times, wall_times
from heatlab.twin.feeds.prices import PriceFeed, Prices
from heatlab.twin.home.tariff import Objective, Peak, Tariff, TariffTable

ZONE = "Europe/Brussels"
FLEMISH = TariffTable(
    fee_eur_mwh=135,
    vat_percent=6,
    export_offset_eur_mwh=-15,
    peak_eur_kw_month=4.45,
    peak_floor_w=2500,
)
QUIET = {"applied": False, "indoor_c": 21, "low_c": 20, "high_c": 22}


def moment(text):
    return int(datetime.fromisoformat(text).timestamp())


def bill(start, grid_w, market_eur_mwh=100, table=FLEMISH):
    times_s = step_times(moment(start), len(grid_w))
    market = np.full(len(grid_w), float(market_eur_mwh)), wall_times(times_s, ZONE)
    prices = table.paid_eur_mwh(*market), table.export_eur_mwh(*market)
    return Tariff(table=table, timezone=ZONE).bill(times_s, np.array(grid_w, float), *prices)


def step(tariff, time_s, grid_w, **more):
    prices = {"price_eur_mwh": 250, "export_eur_mwh": 50}
    return tariff.step(QUIET | prices | {"grid_w": grid_w} | more, time_s)


@pytest.mark.parametrize(
    ("market", "import_eur", "export_eur"),
    [(100, 2 * 0.235 * 1.06, 3 * 0.085), (-200, 2 * -0.065 * 1.06, 3 * -0.215)],
)
def test_an_hour_of_import_and_one_of_export(market, import_eur, export_eur):
    found = bill("2025-01-10T10:00+01:00", [2000] * 12 + [-3000] * 12, market)
    floor_eur = 4.45 * 2.5 * 2 / 744
    assert [part.sum() for part in found] == pytest.approx([import_eur, export_eur, floor_eur])
    assert found.cost_eur.sum() == pytest.approx(import_eur - export_eur + floor_eur)


@pytest.mark.parametrize(
    ("grid_w", "peak_kw"),
    [
        ([9000, 0, 0, 0, 0, 0], 3),
        ([0, 0, 9000, 9000, 0, 0], 3),  # quarter-hours follow the clock
        ([0, 9000, 9000, 0, 0, 0], 6),
        ([9000, -9000, 3000, 0, 0, 0], 4),  # export does not offset import
        ([0, 6000, 0, 0, 0, 0], 2.5),
    ],
)
def test_the_peak_is_a_quarter_hours_mean_of_import(grid_w, peak_kw):
    found = bill("2025-01-10T10:00+01:00", grid_w)
    assert found.peak_eur.sum() == pytest.approx(4.45 * peak_kw * 0.5 / 744)


def test_each_local_month_pays_its_own_peak_for_the_part_that_is_covered():
    grid_w = [0] * 285 + [8000] * 3 + [4000] * 3 + [0] * 573
    peak_eur = bill("2025-01-31T00:00+01:00", grid_w).peak_eur
    assert peak_eur[:288].sum() == pytest.approx(4.45 * 8 * 1 / 31)
    assert peak_eur[288:].sum() == pytest.approx(4.45 * 4 * 2 / 28)


@pytest.mark.parametrize(
    ("start", "hours"),
    [
        ("2025-03-01T00:00+01:00", 743),
        ("2024-10-01T00:00+02:00", 745),
        ("2024-12-01T00:00+01:00", 744),
    ],
)
def test_a_whole_month_pays_the_rate_once_though_the_clocks_change(start, hours):
    found = bill(start, [1000] * (hours * 12 - 3) + [5000] * 3 + [0])
    assert found.peak_eur[:-1].sum() == pytest.approx(4.45 * 5)
    assert found.peak_eur[-1] == pytest.approx(4.45 * 2.5 / 12 / 730, rel=0.02)  # the next month's


def test_steps_give_the_rows_bill_even_through_a_saved_state():
    grid_w = np.random.default_rng(1).uniform(-4000, 9000, 40)
    times_s = step_times(moment("2025-01-31T22:05+01:00"), 40)
    tariff, costs_eur = Tariff(table=FLEMISH, timezone=ZONE), []
    whole = tariff.bill(times_s, grid_w, np.full(40, 250), np.full(40, 50))
    for time_s, watts in zip(times_s.tolist(), grid_w.tolist(), strict=True):
        costs_eur.append(step(tariff, time_s, watts)["cost_eur"])
        tariff = Tariff(None, json.loads(json.dumps(tariff.state())), table=FLEMISH, timezone=ZONE)
    assert costs_eur == whole.cost_eur.tolist()


def test_an_array_of_homes_is_billed_as_each_alone():
    grid_w = np.random.default_rng(2).uniform(-4000, 9000, (9, 3))

    def costs_eur(rows):
        tariff = Tariff(table=FLEMISH)
        return [step(tariff, 300 * n, row)["cost_eur"] for n, row in enumerate(rows)]

    assert np.array(costs_eur(grid_w)).T.tolist() == [costs_eur(one) for one in grid_w.T]


def test_wear_and_every_zones_discomfort_count_in_the_objective_alone():
    rates = Objective(discomfort_cost_eur_kh=1.2)
    tariff = Tariff(rates, wear_eur_kwh=0.05, further_zones=["attic"])
    attic = {"attic_indoor_c": 15, "attic_low_c": 17, "attic_high_c": 22}
    found = step(tariff, 0, -1200, battery_w=-2400, **attic)
    assert found == pytest.approx({"cost_eur": -0.005, "objective_eur": -0.005 + 0.01 + 0.2})


def test_headroom_is_what_the_rest_of_a_quarter_hour_can_take_for_free():
    peak = Peak(ZONE, 2500)
    peak.add(0, 4500)
    assert peak.headroom_w(300) == pytest.approx(1500)


@pytest.mark.parametrize(
    ("keys", "eur_mwh"),
    [
        ({}, 70),
        ({"export_fixed_eur_mwh": 40}, 40),
        ({"fixed_eur_mwh": 120, "export_fixed_eur_mwh": 40}, 40),
        ({"fixed_eur_mwh": 120, "export_offset_eur_mwh": -15}, 105),
        ({"fixed_eur_mwh": 120}, 0),
    ],
)
def test_what_export_is_paid(keys, eur_mwh):
    table = TariffTable(vat_percent=21, fee_eur_mwh=100, markup_eur_mwh=9, **keys)
    assert table.export_eur_mwh(np.array([70.0]), np.array([0])).item() == eur_mwh


def test_export_prices_are_estimates_until_they_are_published():
    span = Span(start=datetime.fromisoformat("2025-01-10T05:00+01:00"), days=2)
    feed = PriceFeed.load(span, Prices(), FLEMISH, None)
    seen, true = feed.outlook(span.start_s, True), feed.export_eur_mwh(span.start_s, 432)
    is_estimate = seen["price_is_estimate"]
    assert is_estimate.sum() == 17 * 12
    assert ((seen["export_eur_mwh"] != true) == is_estimate).all()


def test_dimming_follows_the_local_week():
    table = parse(TariffTable, {"dimming": [{"days": ["mon"], "start": "17:00", "end": "19:00"}]})
    times_s = step_times(moment("2025-03-30T00:00+01:00"), 2 * 288)
    cap_w = table.dimmed_w(wall_times(times_s, ZONE))
    assert times_s[cap_w == 4200].tolist() == [*step_times(moment("2025-03-31T17:00+02:00"), 24)]
    assert set(cap_w) == {4200, np.inf}


def test_a_tariff_that_cannot_be_billed_is_refused():
    with pytest.raises(ValueError, match=r"tariff.peak_floor_w: only a \[home\]"):
        TariffTable(peak_floor_w=2500).check_for(is_home=False)
    with pytest.raises(ValueError, match=r"tariff\.export_fixed_eur_mwh"):
        TariffTable(fixed_eur_mwh=300).check_for(is_home=True, has_pv=True)
    with pytest.raises(InputError, match="not both"):
        parse(TariffTable, {"export_fixed_eur_mwh": 1, "export_offset_eur_mwh": 0})
