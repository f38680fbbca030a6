import numpy as np
import pytest

from heatlab.twin.core.time import step_times
from heatlab.twin.feeds.series import generate
from heatlab.twin.feeds.weather import with_error

TRUTH = generate(step_times(1_740_000_000 // 3600 * 3600, 432))


def forecasts(level, count):
    return np.array(
        [with_error(TRUTH["outdoor_c"], TRUTH["ghi_w_m2"], level, 1, 300 * t) for t in range(count)]
    )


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
    errors_k = TRUTH["outdoor_c"] - forecasts(level, 1200)[:, 0]
    for step, (mean_k, spread_k) in ((0, first), (420, late)):
        assert errors_k[:, step].mean() == pytest.approx(mean_k, abs=0.1 * spread_k)
        assert errors_k[:, step].std() == pytest.approx(spread_k, rel=0.07)


def test_sun_is_off_by_day_within_bounds_and_right_by_night():
    sun, true = forecasts("high", 30)[:, 1], TRUTH["ghi_w_m2"]
    assert (sun >= 0.2 * true).all() and (sun <= 2 * true).all()
    assert (sun - true)[:, true > 100].std() > 20


def test_no_error_gives_the_truth():
    np.testing.assert_array_equal(forecasts("none", 1)[0], [TRUTH["outdoor_c"], TRUTH["ghi_w_m2"]])


def test_synthetic_data_depends_on_time_alone():
    times_s = step_times(1_733_011_200, 3000)
    for name, values in generate(times_s).items():
        np.testing.assert_array_equal(generate(times_s[1700:])[name], values[1700:])
