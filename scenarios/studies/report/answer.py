"""The controllers over all cases, and winter by winter."""

import math
from dataclasses import replace

import pandas as pd

from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import count, number
from heatlab.scenarios.studies.report.chart import Part
from heatlab.scenarios.studies.report.resampling import basis, ratio
from heatlab.scenarios.studies.report.results import Results, percent_saved, pooled_share

SCORE_HEADINGS = [
    *("Bill,\nEUR a day", "Saved,\n%", "Savings\nshare", "Mean,\n°C"),
    *("Too cold,\nK·h a day", "Too warm,\nK·h a day", "Starts\na day"),
]


def score_cells(rows: pd.DataFrame) -> list[str]:
    """Spell the figures under SCORE_HEADINGS, for some rows of one controller."""
    return [
        number(rows["daily_cost_eur"].mean(), 3),
        percent_saved(rows).spelled(1),
        pooled_share(rows).spelled(2),
        number(rows["mean_indoor_c"].mean(), 1),
        number(rows["daily_too_cold_kh"].mean(), 2),
        number(rows["daily_too_warm_kh"].mean(), 2),
        number(rows["starts_per_day"].mean(), 1),
    ]


def overview(results: Results) -> list[Part]:
    """Return each controller's figures, pooled over the cases that it ran in."""
    parts = results.by_controller()
    table = pd.DataFrame(
        [[name, f"{len(rows):,}", *score_cells(rows)] for name, rows in parts.items()],
        columns=["Controller", "Cases", *SCORE_HEADINGS],
    )
    notes = [
        "Costs are added up over the cases before dividing. “Saved” is the bill against the "
        "thermostat's in the same cases. The savings share is 0 for the thermostat and 1 for the "
        "optimum, and undefined where that gains less than 1%."
        + " It counts the whole objective, such as the cost of starts, too."
        * (not results.bill_is_objective)
    ]
    paragraphs = [_headline(results), basis(results.rows, results.rows["days"].max())]
    return [Part(Section("Over all cases", paragraphs, table=table, notes=notes))]


def _headline(results: Results) -> str:
    """Say what the best contender saved. As in a run's report, best is by the objective."""
    parts, cases = results.by_controller(), count(results.rows["case"].nunique(), "case")

    def objective_ratio(name: str) -> float:
        rows = parts[name]
        return ratio(rows, rows["objective_eur"], rows["thermostat_objective_eur"]).value

    known = [n for n in results.contenders if not math.isnan(percent_saved(parts[n]).value)]
    if not known:
        return f"{cases.capitalize()} of {count(len(parts), 'controller')}."
    best = min(known, key=objective_ratio)
    saved, share = percent_saved(parts[best]), pooled_share(parts[best])
    percent = replace(saved, value=abs(saved.value)).in_a_sentence(1, "%")
    if saved.value < 0:
        sentence = f"Over {cases}, {best} pays {percent} more than the thermostat."
    else:
        sentence = f"Over {cases}, {best} saves {percent} of the thermostat's bill."
    if math.isnan(share.value):
        return sentence
    opening = "Its" if results.bill_is_objective else "Counting the whole objective, its"
    return f"{sentence} {opening} savings share is {share.in_a_sentence(2)}."


def by_period(results: Results) -> list[Part]:
    """Return the same figures for each winter or, within one, for each start date."""
    column = "season" if results.rows["season"].nunique() > 1 else "start"
    if results.rows[column].nunique() < 2:
        return []
    cells = [
        # The intervals of one winter would not be those that the other tables have.
        [name, period, *(cell.partition(" ±")[0] for cell in score_cells(rows))]
        for name, own in results.by_controller().items()
        for period, rows in own.groupby(column)
    ]
    noun = "Season" if column == "season" else "Start"
    table = pd.DataFrame(cells, columns=["Controller", noun, *SCORE_HEADINGS])
    return [Part(Section(f"By {noun.lower()}", table=table))]
