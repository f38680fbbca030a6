"""Paired differences between any two controllers."""

from itertools import combinations

import pandas as pd

from heatlab.scenarios.report.charts import INK
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.studies.report.chart import Chart, Part, Series
from heatlab.scenarios.studies.report.resampling import PERIOD, ratio
from heatlab.scenarios.studies.report.results import Results

_MOST_DRAWN = 45
_COLUMNS = {
    "daily_cost_eur": ("Bill,\nEUR a day", 3),
    "daily_objective_eur": ("Objective,\nEUR a day", 3),
    "daily_too_cold_kh": ("Too cold,\nK·h a day", 2),
    "daily_too_warm_kh": ("Too warm,\nK·h a day", 2),
    "starts_per_day": ("Starts\na day", 1),
}


def paired_differences(results: Results) -> list[Part]:
    """Return each controller less each other, over the cases that both ran in."""
    columns = dict(_COLUMNS)
    if results.bill_is_objective:
        del columns["daily_objective_eur"]
    # Where the list of controllers is varied, cases that differ in nothing else are pairs too.
    others = [name for name in results.values if name != "controllers"]
    rows = results.rows.assign(pair=results.alike_in(list(map(str, others))))
    means = {
        name: own.groupby([*PERIOD, "pair", "seed"])[list(columns)].mean()
        for name, own in rows.groupby("controller")
    }
    cells, percents = [], {}
    for other, one in combinations(results.types, 2):
        gaps = (means[one] - means[other]).assign(bill=means[other]["daily_cost_eur"])
        gaps = gaps.dropna().reset_index()
        if not gaps.empty:
            name = f"{one} − {other}"
            percents[name] = ratio(gaps, 100 * gaps["daily_cost_eur"], gaps["bill"])
            cheaper = f"{(gaps['daily_cost_eur'] < 0).sum():,} of {len(gaps):,}"
            spelled = [ratio(gaps, gaps[key]).spelled(n) for key, (_, n) in columns.items()]
            cells.append([name, percents[name].spelled(1), *spelled, cheaper])
    if not cells:
        return []
    headings = ["Pair", "Bill,\n%", *(heading for heading, _ in columns.values()), "Cheaper\nin"]
    words = (
        "The first controller less the second, on the same weather, prices, noise and settings. "
        "Percentages are of the second's bill; below zero, the first is cheaper. An interval that "
        "holds zero shows no clear difference."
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
    return [Part(Section("Paired differences", [words], table=table), [chart])]
