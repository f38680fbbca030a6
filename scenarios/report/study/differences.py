"""Paired differences between any two controllers."""

import math
from dataclasses import dataclass
from itertools import combinations

import pandas as pd

from heatlab.scenarios.report.charts import INK, Section
from heatlab.scenarios.report.study.chart import Chart, Part, Series
from heatlab.scenarios.study.results import (
    PERIOD,
    Results,
    Uncertain,
    euro_change,
    percent_change,
    ratio,
)

_MOST_DRAWN = 45
_COMFORT = {
    "daily_too_cold_kh": ("Too cold,\nK·h a day", 2),
    "daily_too_warm_kh": ("Too warm,\nK·h a day", 2),
    "starts_per_day": ("Starts\na day", 1),
}
_PAIRED = ["daily_cost_eur", "daily_objective_eur", "daily_energy_kwh", "mean_indoor_c", *_COMFORT]


@dataclass(frozen=True)
class Pair:
    """Two controllers' figures, row by row on the same weather, prices, noise and settings."""

    one: pd.DataFrame
    other: pd.DataFrame

    def gap(self, column: str) -> Uncertain:
        """Return the mean of the one less the other."""
        return ratio(self.one, self.one[column] - self.other[column])

    def percent(self, column: str) -> Uncertain:
        """Return the gap in a cost as a percentage of the other's, unless that is near zero."""
        return percent_change(*self._costs(column))

    def euros(self, column: str) -> Uncertain:
        """Return the gap in a cost."""
        return euro_change(*self._costs(column))

    def _costs(self, column: str) -> tuple[pd.DataFrame, pd.Series, pd.Series, pd.Series]:
        return self.other, self.one[column], self.other[column], self.other["daily_energy_kwh"]


class Pairs:
    """Any two controllers of a study, over the cases that both ran in."""

    def __init__(self, results: Results) -> None:
        # Where the list of controllers is varied, cases that differ in nothing else are pairs too.
        others = [name for name in results.values if name != "controllers"]
        rows = results.rows.assign(pair=results.alike_in(list(map(str, others))))
        self._means = {
            name: own.groupby([*PERIOD, "pair", "seed"])[_PAIRED].mean()
            for name, own in rows.groupby("controller")
        }

    def of(self, one: str, other: str) -> Pair | None:
        """Return a pair, unless the two never met."""
        ones, others = self._means[one].align(self._means[other], join="inner", axis=0)
        return None if ones.empty else Pair(ones.reset_index(), others.reset_index())


def paired_differences(results: Results) -> list[Part]:
    """Return each controller less each other."""
    costs = {"daily_cost_eur": "Bill,\nEUR a day"}
    if not results.bill_is_objective:
        costs["daily_objective_eur"] = "Objective,\nEUR a day"
    pairs, cells, percents = Pairs(results), [], dict[str, Uncertain]()
    for other, one in combinations(results.types, 2):
        if pair := pairs.of(one, other):
            name, percent = f"{one} − {other}", pair.percent("daily_cost_eur")
            cheaper = (pair.one["daily_cost_eur"] < pair.other["daily_cost_eur"]).sum()
            cells.append(
                [
                    *(name, percent.spelled(1)),
                    *(pair.euros(column).spelled(3) for column in costs),
                    *(pair.gap(column).spelled(n) for column, (_, n) in _COMFORT.items()),
                    f"{cheaper:,} of {len(pair.one):,}",
                ]
            )
            percents |= {} if math.isnan(percent.value) else {name: percent}
    if not cells:
        return []
    comfort = (heading for heading, _ in _COMFORT.values())
    headings = ["Pair", "Bill,\n%", *costs.values(), *comfort, "Cheaper\nin"]
    words = (
        "The first controller less the second, on the same weather, prices, noise and settings. "
        "Percentages are of the second's bill; below zero, the first is cheaper. An interval that "
        "holds zero shows no clear difference."
    )
    note = (
        "The euros are the percentages at the second's mean cost in these cases. So their "
        "intervals do not cover a winter with other price levels."
    )
    drawn = list(percents.values())[:_MOST_DRAWN]
    series = Series(
        name="",
        colour=INK,
        style="points",
        x=list(percents)[:_MOST_DRAWN],
        y=[each.value for each in drawn],
        low=[each.value - each.reach for each in drawn],
        high=[each.value + each.reach for each in drawn],
    )
    y_title = "Bill difference, %"
    chart = Chart(name="differences", x_title="", y_title=y_title, series=[series], sideways=True)
    table = pd.DataFrame(cells, columns=headings)
    section = Section("Paired differences", [words], table=table, notes=[note])
    return [Part(section, [chart] * bool(drawn))]
