from functools import cache

import numpy as np
import pytest

from heatlab.twin.core.time import step_times
from heatlab.twin.feeds.forecast_error import with_error
from heatlab.twin.feeds.series import generate

START_S = 1_740_000_000 // 3600 * 3600
TRUTH = generate(step_times(START_S, 432))


@cache
def forecasts(level, count, correlation=0.9, issued_s=START_S):
    truth = generate(step_times(issued_s, 432))
    weather = truth["outdoor_c"], truth["ghi_w_m2"]
    return np.array([with_error(*weather, level, correlation, n, issued_s) for n in range(count)])


# BOPTEST's first error, and the limits K / sqrt(1 - F²) and mu / (1 - F) of its process.
@pytest.mark.parametrize(
    ("level", "first", "late"),
    [
        ("low", (0, 0.6), (0, 1.02)),
        ("medium", (0.15, 1.2), (0, 1.63)),
        ("high", (-0.58, 1.5), (-0.3, 2.24)),
    ],
)
def test_temperature_errors_have_boptests_bias_and_spread(level, first, late):
    errors_k = TRUTH["outdoor_c"] - forecasts(level, 1200, 0.9 if level == "medium" else 0)[:, 0]
    for step, (mean_k, spread_k) in ((0, first), (420, late)):
        assert errors_k[:, step].mean() == pytest.approx(mean_k, abs=0.1 * spread_k)
        assert errors_k[:, step].std() == pytest.approx(spread_k, rel=0.07)


def test_sun_is_off_by_day_within_bounds_and_right_by_night():
    sun, true = forecasts("high", 30)[:, 1], TRUTH["ghi_w_m2"]
    assert (sun >= 0.2 * true).all() and (sun <= 2 * true).all()
    assert (sun - true)[:, true > 100].std() > 20


def test_sharing_errors_leaves_the_suns_distribution_as_boptest_draws_it():
    true, by_day = TRUTH["ghi_w_m2"], TRUTH["ghi_w_m2"] > 50
    shared, anew = ((forecasts("medium", 1200, c)[:, 1] - true)[:, by_day] for c in (0.9, 0))
    assert shared.std(axis=0) == pytest.approx(anew.std(axis=0), rel=0.1)
    assert shared.mean(axis=1).std() == pytest.approx(anew.mean(axis=1).std(), rel=0.1)
    shares = [5, 25, 50, 75, 95]
    assert np.percentile(shared, shares) == pytest.approx(np.percentile(anew, shares), abs=6)


@pytest.mark.parametrize(("correlation", "air", "sun"), [(0.9, 0.9, 0.75), (0, 0, 0)])
def test_successive_forecasts_err_alike_for_the_same_hour(correlation, air, sun):
    first = forecasts("medium", 1200, correlation)[:300, :, 96:]
    second = forecasts("medium", 300, correlation, START_S + 8 * 3600)

    def alike(quantity, step):
        return np.corrcoef(first[:, quantity, step], second[:, quantity, step])[0, 1]

    for step in (0, 96, 300):
        assert alike(0, step) == pytest.approx(air, abs=0.04 if correlation else 0.15)
    assert alike(1, TRUTH["ghi_w_m2"][96:].argmax()) == pytest.approx(sun, abs=0.15)


def test_no_error_gives_the_truth():
    np.testing.assert_array_equal(forecasts("none", 1)[0], [TRUTH["outdoor_c"], TRUTH["ghi_w_m2"]])


def test_synthetic_data_depends_on_time_alone():
    times_s = step_times(1_733_011_200, 3000)
    for name, values in generate(times_s).items():
        np.testing.assert_array_equal(generate(times_s[1700:])[name], values[1700:])
