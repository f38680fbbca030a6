"""The numbers behind the figures."""

import numpy as np
import pandas as pd
import pytest

from heatlab.scenarios.report.charts import share_range, time_lines
from heatlab.scenarios.report.costs import cumulative_cost, learning_curve
from heatlab.scenarios.report.steps import policy_figure, policy_maps
from heatlab.scenarios.run.result import RunView

MIDNIGHT = "2024-11-30 23:00"  # in Brussels
MIDNIGHT_S = 1_733_007_600


def daily(*eur):
    return {"cost_eur": np.repeat(eur, 288) / 288}


def test_the_learning_curve_divides_sums_and_never_averages_ratios(make_run):
    controllers = {
        "thermostat": daily(*[10] * 10),
        "mabrl": daily(11, *[10] * 8, 2),
        "optimum": daily(*[9] * 9, 1),
    }
    run = RunView.read(make_run(controllers, steps=2880, start=MIDNIGHT))
    week, so_far = learning_curve(run).figures[0].data
    assert (so_far.x[0], so_far.x[-1]) == ("2024-12-02 00:00", "2024-12-11 00:00")
    assert so_far.y == pytest.approx([-1 / day for day in range(1, 10)] + [7 / 18])
    assert week.y == pytest.approx([np.nan] * 6 + [-1 / 7, 0, 0, 8 / 15], nan_ok=True, abs=1e-6)


def test_without_an_optimum_the_curve_is_in_percent(make_run):
    controllers = {"thermostat": daily(10, 30), "mabrl": daily(5, 30)}
    (curve,) = learning_curve(RunView.read(make_run(controllers, start=MIDNIGHT))).figures[0].data
    assert curve.y == pytest.approx([50, 12.5])


def test_cumulative_cost_runs_from_zero_to_the_bill(make_run):
    controllers = {"thermostat": daily(*[10] * 5), "mabrl": daily(*[7] * 5)}
    run = RunView.read(make_run(controllers, steps=1440, start=MIDNIGHT))
    traces = cumulative_cost(run).figures[0].data
    assert [trace.y[-1] for trace in traces] == pytest.approx([50, 35, 0, 15])
    assert {(t.x[0], t.y[0], t.x[-1]) for t in traces} == {
        ("2024-12-01 00:00", 0, "2024-12-06 00:00")
    }


@pytest.mark.parametrize(
    ("start", "pieces"),
    [
        ("2024-10-27", [("2024-10-27T02:00:00", 12), ("2024-10-27T02:00:00", 24)]),
        ("2025-03-30", [("2025-03-30T01:00:00", 12), ("2025-03-30T03:00:00", 24)]),
    ],
)
def test_lines_follow_a_change_of_the_clocks(start, pieces):
    times = pd.Series(pd.date_range(start, periods=36, freq="5min", tz="UTC"))
    lines = time_lines(times, range(36), "Europe/Brussels", name="a")
    assert [(line.x0, len(line.y)) for line in lines] == pieces


def test_missing_rows_leave_a_gap():
    times = pd.Series(pd.to_datetime([0, 300, 1200], unit="s", utc=True))
    (line,) = time_lines(times, [1, 2, 3], "UTC", name="a")
    assert line.y == pytest.approx([1, 2, np.nan, np.nan, 3], nan_ok=True)


def test_a_map_has_time_across_and_temperature_up(make_run):
    steps = make_run({"mabrl": {}}, start=MIDNIGHT).steps("mabrl")
    times_s = [MIDNIGHT_S, MIDNIGHT_S + 900]
    policy_map = {"time_s": times_s, "indoor_c": [20, 21, 22], "on": ["110", "100"]}
    heatmap = policy_figure("", policy_map, steps, "Europe/Brussels").data[0]
    assert heatmap.z.tolist() == [[1, 1], [1, 0], [0, 0]]
    assert [edge[11:16] for edge in heatmap.x] == ["00:00", "00:15", "00:30"]


def test_an_empty_map_says_so_and_its_prices_end_with_it(make_run):
    steps = make_run({"mabrl": {}}, start=MIDNIGHT).steps("mabrl")
    for on, says_so in ((["00", "00"], True), (["00", "10"], False)):
        policy_map = {"time_s": [MIDNIGHT_S, MIDNIGHT_S + 900], "indoor_c": [20, 21], "on": on}
        figure = policy_figure("", policy_map, steps, "Europe/Brussels")
        assert any("only waits" in note.text for note in figure.layout.annotations) == says_so
        assert len(figure.data[-1].y) == 6


def test_an_axis_of_shares_drops_a_wild_start_but_never_an_end():
    assert share_range(np.array([[np.nan, 0.5]])) == pytest.approx((-0.1, 1.1))
    assert share_range(np.array([[-40, 0.5], [9, np.nan]])) == pytest.approx((-3.5, 2.5))
    assert share_range(np.array([[-40, -9.0]])) == pytest.approx((-10, 2))


def test_the_first_middle_and_last_whole_maps_are_shown(make_run):
    maps = [
        {"time_s": [first_s, first_s + 90_000], "indoor_c": [20, 21], "on": ["10", "10"]}
        for first_s in range(MIDNIGHT_S, MIDNIGHT_S + 7 * 86_400, 86_400)
    ]
    run = RunView.read(make_run({"mabrl": {}}, steps=6 * 288, start=MIDNIGHT, maps={"mabrl": maps}))
    titles = [figure.layout.annotations[0].text for figure in policy_maps(run).figures]
    assert titles == [f"<b>mabrl, {day} Dec 2024</b>" for day in (1, 3, 5)]


def test_a_gap_of_years_is_one_break():
    times = pd.Series(pd.to_datetime([0, 300, 50 * 365 * 86_400], unit="s", utc=True))
    assert [list(line.y) for line in time_lines(times, [1, 2, 3], "UTC", name="a")] == [[1, 2], [3]]
