"""The trial's schedule, and what is made of its days."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from lab_folder import START_S, days_of, simulated

from heatlab import InputError
from heatlab.scenarios.live.savings import prove
from heatlab.scenarios.schema.live import Trial
from heatlab.twin.core.settings import parse

TRIAL = Trial(start=date(2024, 12, 1), block_days=2, pairs=8)
DAYS = 32


def test_blocks_are_whole_local_days_in_balanced_pairs():
    trial, zone = Trial(start=date(2025, 3, 25), pairs=40), "Europe/Brussels"
    blocks = trial.blocks(1, zone)
    assert blocks[0].start_s == pd.Timestamp("2025-03-24T23:00Z").timestamp()
    assert [(block.end_s - block.start_s) / 3600 for block in blocks[:3]] == [72, 71, 72]
    firsts, seconds = ([block.learner for block in blocks[place::2]] for place in (0, 1))
    assert firsts == [not learner for learner in seconds]
    assert 10 < sum(firsts) < 30
    assert blocks != trial.blocks(2, zone)
    assert blocks[:20] == trial.model_copy(update={"pairs": 10}).blocks(1, zone)
    for block in blocks:
        for time_s in (block.start_s, block.end_s - 300):
            assert trial.thermostat_rules(time_s, 1, zone) is not block.learner
    for time_s in (blocks[0].start_s - 300, blocks[-1].end_s):
        assert not any(trial.thermostat_rules(time_s, seed, zone) for seed in range(8))


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({}, "trial.start: this key is needed"),
        ({"start": "soon"}, "trial.start: should be a day"),
        ({"start": "2025-01-01", "block_days": 1}, r"washout_days \(1\) must be below"),
    ],
)
def test_bad_keys_are_named(keys, fault):
    with pytest.raises(InputError, match=fault):
        parse(Trial, keys, table="trial")


@pytest.fixture(scope="module")
def winter():
    return simulated(days_of(ok=DAYS)).assign(measured_c=21.0)


def billed(winter, seed, saving_eur, noise_w=0.0):
    """Rows whose power follows the weather, and in which the learner saves a known amount a day."""
    learner = np.repeat([block.learner for block in TRIAL.blocks(seed, "UTC")], 2 * 288)
    daily = winter.groupby(winter.index // 288)[["outdoor_c", "price_eur_mwh"]].transform("mean")
    noise = np.repeat(np.random.default_rng(seed).standard_normal(DAYS), 288)
    power_w = 40 * (21 - daily["outdoor_c"]) + noise_w * noise
    cost_eur = power_w * daily["price_eur_mwh"] / 12e6 - learner * saving_eur / 288
    quality = np.where(learner, "ok", "baseline")
    return winter.assign(power_w=power_w, cost_eur=cost_eur, quality=quality)


def proof_of(rows, seed=1):
    return prove(TRIAL, seed, "UTC", rows)


def test_weather_prices_and_the_washout_are_taken_out(winter):
    rows = billed(winter, 1, 0.1)
    rows.loc[rows.index // 288 % 2 == 0, "cost_eur"] *= 3
    proof = proof_of(rows)
    assert proof.daily_saving_eur == pytest.approx((0.1, 0.1, 0.1))
    unadjusted_eur = proof.means(False)["cost_eur"] - proof.means(True)["cost_eur"]
    assert unadjusted_eur != pytest.approx(0.1, abs=0.02)


def test_the_interval_is_students_and_mostly_holds_the_truth(winter):
    proofs = [proof_of(billed(winter, seed, 0.1, noise_w=40), seed) for seed in range(20)]
    assert sum(p.daily_saving_eur.low < 0.1 < p.daily_saving_eur.high for p in proofs) >= 17
    middle, _, high = proofs[0].daily_saving_eur
    assert high - middle == pytest.approx(2.365 * proofs[0].differences_eur.sem(), rel=1e-3)


def test_days_that_did_not_follow_the_schedule_prove_nothing(winter):
    rows = billed(winter, 1, 0.1)
    assert proof_of(rows.assign(quality="ok")).pairs == 0
    firsts = [[block.learner for block in TRIAL.blocks(seed, "UTC")[::2]] for seed in (1, 2)]
    assert proof_of(rows, seed=2).pairs == np.equal(*firsts).sum() < 8


def test_a_pair_counts_only_if_it_is_over_and_was_in_control(winter):
    rows = billed(winter, 1, 0.1)
    rows.loc[:100, "quality"] = "shadow"  # in the first washout
    rows.loc[2000:2010, "quality"] = "fallback+sensor"
    rows = rows.drop(range(12 * 288 + 300, 12 * 288 + 400))  # an outage
    proof = proof_of(rows)
    assert (proof.pairs_over, proof.differences_eur.index.tolist()) == (8, [1, 2, 4, 5, 6, 7])
    assert proof.daily_saving_eur.middle == pytest.approx(0.1)
    assert (proof_of(rows[:-1]).pairs, proof_of(rows[:-1]).daily_saving_eur) == (5, None)
    before = rows.assign(time=rows["time"] - pd.Timedelta(seconds=START_S))
    assert proof_of(before).pairs == proof_of(rows[:0]).pairs == 0
