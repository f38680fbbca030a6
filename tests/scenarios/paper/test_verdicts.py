"""Each verdict on made-up results where the claim holds, and where it does not."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_1samp

import heatlab
from heatlab.controllers.base import PolicyMap
from heatlab.scenarios.paper import experiments
from heatlab.scenarios.paper.claims import Claim, Effect, LacksDataError, headline, tally
from heatlab.scenarios.paper.evidence import joined

UNCLEAR = "Not reproduced: no clear difference"
OPPOSITE = "Not reproduced: the opposite holds"


def heats_below(column):
    return np.tile(np.arange(10) < column, (8, 1))


def daily_bills(thermostat, brl, mabrl, optimum):
    """Thirty days, of which the first twenty cost 5 EUR under any controller."""
    later = {"thermostat": thermostat, "brl-paper": brl, "mabrl-paper": mabrl, "optimum": optimum}
    return pd.DataFrame({kind: [5.0] * 20 + [bill] * 10 for kind, bill in later.items()})


def test_the_interval_is_that_of_a_t_test():
    samples = [0.01, 0.04, -0.01, 0.03, 0.02]
    effect = Effect.of(samples)
    assert (effect.low, effect.high) == pytest.approx(ttest_1samp(samples, 0).confidence_interval())
    assert (effect.spelled(), effect.verdict()) == ("1.8 points (−0.6 to 4.2)", UNCLEAR)


def test_an_end_near_zero_shows_its_side():
    assert Effect(0.003, -0.0002, 0.0062).spelled() == "0.30 points (−0.02 to 0.62)"


@pytest.mark.parametrize(
    ("bills", "verdict"),
    [
        ((2.0, 1.05, 1.05, 1.0), "Reproduced"),
        ((2.0, 1.2, 1.05, 1.0), "Not reproduced by BRL"),
        ((2.0, 1.05, 1.2, 1.0), "Not reproduced by MABRL"),
        # Learners that are as good as a thermostat, whose bill is within 5% of the optimum's.
        ((1.0, 1.0, 1.0, 0.95), "Not reproduced"),
        # The optimum pays nothing, or is paid; and then so is everyone.
        ((1.2, 1.0, 1.0, 0.0), "Not reproduced"),
        ((1.2, 0.0, 0.0, -0.1), "Reproduced"),
        ((-1.0, -1.95, -1.95, -2.0), "Reproduced"),
        ((1.0, 1.0, 1.0, 0.999), "Undecided: even the optimum saves next to nothing"),
    ],
)
def test_within_90_percent_is_of_the_optimums_saving_after_day_20(bills, verdict):
    assert experiments.near_the_optimum(daily_bills(*bills)).verdict == verdict


def test_the_ratio_of_the_bills_stands_beside_the_cost_claim_where_it_exists():
    assert experiments.near_the_optimum(daily_bills(2.0, 1.6, 1.25, 1.0)).here == (
        "Over days 21 to 30, the thermostat pays €20.00, BRL €16.00, MABRL €12.50 and the optimum "
        "€10.00. BRL makes 40.0% of the optimum's saving, and MABRL 75.0%. The optimum's bill is "
        "62.5% of BRL's, 80.0% of MABRL's and 50.0% of the thermostat's."
    )
    assert experiments.near_the_optimum(daily_bills(2.0, 1.6, 1.0, -2.0)).here.endswith(
        "the optimum −€20.00. BRL makes 10.0% of the optimum's saving, and MABRL 25.0%."
    )


def test_a_claim_that_cannot_be_decided_is_not_counted_as_tested():
    findings = [
        experiments.near_the_optimum(daily_bills(1, 1, 1, 1)),
        experiments.gaps_close(heats_below(5), heats_below(5)),
        experiments.less_when_cold(forecast_days(0, 0)),
        experiments.starts_when_cheap(days_with_starts(3).assign(price_eur_mwh=80.0), 2),
        experiments.mabrl_ahead(daily_bills(1, 1, 0.9, 1)),
        experiments.mabrl_ahead(daily_bills(1, 1, 1.1, 1)),
    ]
    paper = tally([Claim("", "", each.here, each.verdict) for each in findings])
    assert headline(paper) == (
        "This run tests 2 of the 6 published claims, and reproduces 1. It cannot decide the rest."
    )


@pytest.mark.parametrize(("mabrl", "verdict"), [(0.9, "Reproduced"), (1, UNCLEAR), (1.1, OPPOSITE)])
def test_mabrl_is_ahead_if_it_pays_less(mabrl, verdict):
    assert experiments.mabrl_ahead(daily_bills(1, 1, mabrl, 1)).verdict == verdict


def forecast_days(cold, mild):
    return [np.array([[heats_below(cold)] * 2, [heats_below(mild)] * 2])] * 6


def test_dependence_on_the_forecast_is_told_from_noise():
    finding = experiments.depends(forecast_days(3, 3), forecast_days(2, 5))
    assert finding.verdict == "Reproduced"
    assert "0.0% of the map after 2 days and 30.0% after 16" in finding.here
    noise = list(np.random.default_rng(0).random((6, 2, 2, 96, 31)) < 0.5)
    assert experiments.depends(forecast_days(3, 3), noise).verdict == UNCLEAR


@pytest.mark.parametrize(("cold", "verdict"), [(2, "Reproduced"), (4, UNCLEAR), (6, OPPOSITE)])
def test_less_preheating_is_less_of_the_map(cold, verdict):
    assert experiments.less_when_cold(forecast_days(cold, 4)).verdict == verdict


def test_shaping_must_close_gaps_and_keep_some_heating():
    whole, gapped = heats_below(5), heats_below(5) ^ np.isin(np.arange(10), [1, 3])
    finding = experiments.gaps_close(gapped, whole)
    assert finding.verdict == "Reproduced"
    assert "from 16 to 0, and the heating from 30.0% of the map to 50.0%" in finding.here
    assert experiments.gaps_close(whole, whole).verdict == "Undecided: there were no gaps to close"
    assert experiments.gaps_close(gapped, gapped).verdict.endswith("gaps remain")
    assert experiments.gaps_close(gapped, heats_below(0)).verdict.endswith("erases all heating")


@pytest.mark.parametrize(
    ("helped", "figure", "verdict"), [(4, "90.0%", "Reproduced"), (9, "60.0%", OPPOSITE)]
)
def test_virtual_tuples_must_raise_the_overlap(helped, figure, verdict):
    finding = experiments.overlap_rises(*([heats_below(edge)] * 6 for edge in (3, helped, 5)))
    assert finding.here.startswith(f"The overlap goes from 80.0% to {figure}")
    assert finding.verdict == verdict


def days_with_starts(*hours):
    """Six days that are cheap from 02:00 to 10:00, with a short run at each of these hours."""
    hour = np.arange(6 * 288) % 288 / 12
    price = np.where((hour >= 2) & (hour < 10), 50.0, 100.0)
    return pd.DataFrame({"price_eur_mwh": price, "applied": np.isin(hour, hours).astype(int)})


def test_a_start_counts_in_the_first_hour_of_a_cheap_period_only():
    finding = experiments.starts_when_cheap(days_with_starts(2.5, 15), 2)
    assert finding.verdict == "Reproduced"
    assert "50.0% of the 8 starts" in finding.here
    assert "by chance 4.2%" in finding.here
    assert experiments.starts_when_cheap(days_with_starts(1.75, 3), 2).verdict == OPPOSITE
    with pytest.raises(LacksDataError, match="never started"):
        experiments.starts_when_cheap(days_with_starts(), 2)


def test_a_flat_price_has_no_cheap_period():
    assert not experiments.cheap_beginnings(pd.Series(np.full(600, 80.0))).any()


def test_a_joined_map_shows_each_plan_until_the_next():
    def plan(times_s, indoor_c):
        on = np.ones((len(times_s), 3), bool)
        return PolicyMap(time_s=np.array(times_s), indoor_c=np.array(indoor_c), on=on)

    day = joined([plan([0, 900, 1800], [16, 18, 20]), plan([900, 1800], [20, 22, 24])])
    assert (day.time_s.tolist(), day.indoor_c.tolist()) == ([0, 900, 1800], [16, 20, 24])
    assert day.on.tolist() == [[True, True, False], [True] * 3, [True] * 3]
    with pytest.raises(LacksDataError, match="both off and on"):
        joined([plan([0], [16, 18, 20]), None])


def test_a_run_of_an_hour_without_the_learners_still_gets_its_report(tmp_path):
    heatlab.run("paper", {"days": 1 / 24, "controllers": ["thermostat"]}, out=tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "This run tests 0 of the 7 published claims." in page
    assert "No data: it needs the controller brl-paper" in page
    assert "No data: it needs 16 days, and the run has 1 hour" in page
