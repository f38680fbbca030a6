"""A run's money over time: the bills as they grow, and the learning curve."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from heatlab.scenarios.report.charts import (
    colours_of,
    panels,
    plain,
    share_range,
    wall_clock,
    wall_clock_texts,
    y_axis,
)
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import amounts, saving_percent, savings_share
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import DAY_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.records.steps import times_s_of

_MOST_POINTS = 1000
_WINDOW_DAYS = {120: 28, 42: 14, 10: 7}  # by the shortest run that gets it


def cumulative_cost(run: RunView) -> Section:
    """Return each bill so far, and what it saves against the thermostat's."""
    marks = np.unique(np.linspace(0, len(run.times), _MOST_POINTS).round().astype(np.int64))
    bills = {name: _totals(rows["cost_eur"])[marks] for name, rows in run.steps.items()}
    curves = {"Bill so far, EUR": bills}
    paragraphs = []
    if run.thermostat and run.gives_savings and len(bills) > 1:
        savings = {name: bills[run.thermostat] - bill for name, bill in bills.items()}
        curves["Saved against the thermostat, EUR"] = savings
        paragraphs.append(
            f"Savings dip whenever a controller buys {run.words.stored} ahead of the thermostat, "
            f"and recover when it lives off that {run.words.stored}."
        )
    figure = curves_figure(run, marks, curves, mode="lines", yhoverformat=",.3f")
    return Section("Cumulative cost", paragraphs, [figure])


def learning_curve(run: RunView) -> Section | None:
    """Return, for each day's end, the score of the last days and of all days so far."""
    if not run.contenders or not run.thermostat or not run.gives_savings:
        return None
    if run.days < 2:
        return Section("Learning curve", ["A learning curve needs at least two days."])
    marks = _day_ends(run)
    starts = {"since the start": np.zeros_like(marks)}
    if days := next((days for least, days in _WINDOW_DAYS.items() if run.days >= least), None):
        times_s = times_s_of(run.first_steps)
        firsts_s = times_s[marks - 1] + STEP_S - days * DAY_S
        firsts = np.where(firsts_s < times_s[0], -1, times_s.searchsorted(firsts_s))
        starts = {f"over the last {days} days": firsts, **starts}
    percent = "Saved, %" if run.bill_is_objective else "Net saving, %"
    score = "Savings share" if run.optimum else percent
    curves = {
        f"{score} {span}": {name: _pooled(run, name, first, marks) for name in run.contenders}
        for span, first in starts.items()
    }
    drawn = [curve for panel in curves.values() for curve in panel.values()]
    if np.isnan(drawn).all():
        cause = "the optimum gains" if run.optimum else "the thermostat paid nothing, or"
        return Section("Learning curve", [f"There is no curve to draw, since {cause} too little."])
    mode = "lines+markers" if len(marks) <= 70 else "lines"
    figure = curves_figure(run, marks, curves, mode=mode, marker={"size": 4}, yhoverformat=".2f")
    notes = []
    if run.optimum:
        notes = _frame_shares(figure, [np.array(list(panel.values())) for panel in curves.values()])
        notes.append("Where the optimum gains less than 1% on the thermostat, there is no share.")
    measure = "bill" if run.bill_is_objective else "objective"
    meaning = (
        f"The part of the optimum's saving on the {measure} that each controller reached: "
        "0 is the thermostat, and 1 the optimum."
        if run.optimum
        else f"What each controller saved, in percent of the thermostat's {measure}."
    )
    method = (
        "Costs are summed over the days first and divided after, since a single day says little."
    )
    return Section("Learning curve", [f"{meaning} {method}"], [figure], notes=notes)


def _totals(amounts: pd.Series) -> Floats:
    """Return the sum over the first 0, 1, 2 and so on steps."""
    return np.concatenate([[0.0], amounts.fillna(0).cumsum()])


def _day_ends(run: RunView) -> Ints:
    """Return the number of steps done at each local midnight, and at the end.

    A first or last day of a few hours is joined to its neighbour.
    """
    days = wall_clock(run.times, run.timezone).dt.normalize()
    ends = np.flatnonzero(days.ne(days.shift(-1))) + 1
    return np.append(ends[np.minimum(ends, len(days) - ends) >= STEPS_PER_DAY / 2], len(days))


def _pooled(run: RunView, name: str, firsts: Ints, ends: Ints) -> Floats:
    def sums(name: str, amount: str = "objective_eur") -> list[float]:
        totals = _totals(amounts(run.steps[name])[amount])
        return (totals[ends] - totals[firsts.clip(0)]).tolist()

    thermostat, this = sums(str(run.thermostat)), sums(name)
    if run.optimum:
        scores = list(map(savings_share, thermostat, this, sums(run.optimum)))
    else:
        thermostat_kwh = sums(str(run.thermostat), "energy_kwh")
        scores = list(map(saving_percent, thermostat, this, thermostat_kwh))
    return np.where(firsts >= 0, np.array(scores, np.float64), np.nan)


def curves_figure(
    run: RunView, marks: Ints, curves: dict[str, dict[str, Floats]], **style: Any
) -> Figure:
    """Draw a panel for each entry of `curves`, whose values hold after `marks` steps."""
    after = run.times.iloc[(marks - 1).clip(0)] + pd.to_timedelta(STEP_S * (marks > 0), unit="s")
    moments = wall_clock_texts(after, run.timezone)
    colours = colours_of(run.types)
    ends = run.times.iloc[[0, -1]] + pd.to_timedelta([0, STEP_S], unit="s")
    start, end = wall_clock(ends, run.timezone)
    view = [start.isoformat(), (end + (end - start) / 200).isoformat()]
    return (
        panels(list(curves), [200] * len(curves))
        .add_traces(
            [
                Scatter(
                    x=moments,
                    y=values.astype(np.float32),
                    yaxis=y_axis(panel),
                    name=plain(name),
                    legendgroup=plain(name),
                    showlegend=panel == 0,
                    line={"color": colours[name], "width": 1.8},
                    **style,
                )
                for panel, lines in enumerate(curves.values())
                for name, values in lines.items()
            ]
        )
        .update_layout(showlegend=True, xaxis={"range": view})
    )


def _frame_shares(figure: Figure, shares: Sequence[Floats]) -> list[str]:
    """Set each panel's range and mark the baselines. Return a note if a share is out of view."""
    cut = False
    for panel, values in enumerate(shares):
        axis = y_axis(panel)
        low, high = share_range(values)
        cut |= bool(((values < low) | (values > high)).any())
        figure.layout[axis.replace("y", "yaxis")].range = [low, high]
        for level in (0, 1):
            figure.add_shape(
                {"type": "line", "layer": "between", "line": {"width": 1, "dash": "dot"}}
                | {"xref": "paper", "x0": 0, "x1": 1, "yref": axis, "y0": level, "y1": level}
            )
    return ["Some shares lie beyond the axis; point at their day to read them."] if cut else []
