"""The controllers over all cases, and winter by winter."""

import math
from collections.abc import Callable

import pandas as pd

from heatlab.scenarios.report.charts import Section
from heatlab.scenarios.report.study.chart import Part
from heatlab.scenarios.report.study.conditions import caveats
from heatlab.scenarios.report.study.headline import headline
from heatlab.scenarios.run.scores import BASELINES
from heatlab.scenarios.study.results import Results, basis, net_saved, percent_saved, pooled_share
from heatlab.scenarios.words import number

_NET = "Net saving,\nEUR a day"
_SAVED, _SHARE = "Saved,\n%", "Savings\nshare"
_NOTES = {
    _SAVED: "“Saved” is the bill against the thermostat's, in the same cases.",
    _NET: "“Net saving” is the saving on the whole objective. The savings share is of that.",
    _SHARE: "The savings share is 0 for the thermostat and 1 for the optimum. It is left out "
    "where the optimum gains less than 1%.",
}


def score_columns(results: Results) -> dict[str, Callable[[pd.DataFrame], str]]:
    """Return each heading, and what spells its figure for some rows of one controller."""

    def mean(column: str, decimals: int) -> Callable[[pd.DataFrame], str]:
        return lambda rows: number(rows[column].mean(), decimals)

    columns = {
        "Bill,\nEUR a day": mean("daily_cost_eur", 3),
        _SAVED: lambda rows: percent_saved(rows).spelled(1),
        _NET: lambda rows: net_saved(rows).spelled(3),
        _SHARE: lambda rows: pooled_share(rows).spelled(2),
        "Mean,\n°C": mean("mean_indoor_c", 1),
        "Too cold,\nK·h a day": mean("daily_too_cold_kh", 2),
        "Too warm,\nK·h a day": mean("daily_too_warm_kh", 2),
        "Starts\na day": mean("starts_per_day", 1),
    }
    kinds = set(results.types.values())
    shown = {
        _SAVED: "thermostat" in kinds,
        _NET: "thermostat" in kinds and not results.bill_is_objective,
        _SHARE: kinds >= set(BASELINES),
    }
    return {heading: of for heading, of in columns.items() if shown.get(heading, True)}


def overview(results: Results) -> list[Part]:
    """Return each controller's figures, pooled over the cases that it ran in."""
    rows, columns = results.rows, score_columns(results)
    table = pd.DataFrame(
        [
            [name, f"{len(own):,}", *(of(own) for of in columns.values())]
            for name, own in results.by_controller().items()
        ],
        columns=["Controller", "Cases", *columns],
    )
    notes = ["Costs are added up over the cases before dividing."]
    notes += [note for heading, note in _NOTES.items() if heading in columns]
    if rows["thermostat_cost_eur"].notna().any() and math.isnan(percent_saved(rows).value):
        notes.append("There are no percentages, as the thermostat's bill is too near zero.")
    paragraphs = [*headline(results), " ".join(caveats(results)), basis(rows, rows["days"].max())]
    return [Part(Section("Over all cases", paragraphs, table=table, notes=notes))]


def by_period(results: Results) -> list[Part]:
    """Return the same figures for each winter or, within one, for each start date."""
    column = "season" if results.rows["season"].nunique() > 1 else "start"
    if results.rows[column].nunique() < 2:
        return []
    columns = score_columns(results)
    cells = [
        # The intervals of one winter would not be those that the other tables have.
        [name, period, *(of(rows).partition(" ±")[0] for of in columns.values())]
        for name, own in results.by_controller().items()
        for period, rows in own.groupby(column)
    ]
    noun = "Season" if column == "season" else "Start"
    table = pd.DataFrame(cells, columns=["Controller", noun, *columns])
    note = (
        f"A single {noun.lower()} has no interval. The spread between them is in the first table."
    )
    return [Part(Section(f"By {noun.lower()}", table=table, notes=[note]))]
