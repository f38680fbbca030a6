"""The front of cost against comfort and starts: the choices that no other one beats."""

import numpy as np
import pandas as pd

from heatlab.scenarios.report.charts import INK, Section, colours_of
from heatlab.scenarios.report.study.chart import Chart, Part, Series
from heatlab.scenarios.study.folder import cell_in_words
from heatlab.scenarios.study.results import Results
from heatlab.scenarios.words import number

_BILL = "daily_cost_eur"
_AGAINST = {
    "daily_too_cold_kh": ("cold", "Too cold, K·h a day", 2),
    "daily_too_warm_kh": ("warm", "Too warm, K·h a day", 2),
    "starts_per_day": ("starts", "Starts a day", 1),
}
_MOST_LISTED = 15


def front(results: Results) -> list[Part]:
    """Return a point for each controller and setting, and list those on the front."""
    points = _points(results)
    real = points[points["type"] != "optimum"]
    if len(points) < 2 or real.empty:
        return []
    best = undominated(real, [_BILL, "daily_discomfort_kh", "starts_per_day"])
    listed = best.iloc[np.unique(np.linspace(0, len(best) - 1, _MOST_LISTED).round().astype(int))]
    columns = {_BILL: ("", "Bill, EUR a day", 3), **_AGAINST}
    table = pd.DataFrame({"Controller": listed["controller"], "Setting": listed["setting"]})
    for column, (_, title, decimals) in columns.items():
        table[title.replace(", ", ",\n")] = [number(value, decimals) for value in listed[column]]
    words = (
        "Each point is a controller with one setting, as a mean over start dates and seeds. The "
        "table lists those that no other beats in bill, discomfort and starts at once. In each "
        "figure, a dotted line joins those that none beats in its two."
    )
    notes = ["Discomfort counts against each case's own band."]
    if len(real) < len(points):
        notes.append("The optimum is drawn, but is no choice: it needs hindsight.")
    if len(results.table) > len(results.rows):
        notes.append("A setting that lacks a start date which others have is left out.")
    if len(best) > len(listed):
        notes.append(f"The table has {len(listed)} of the {len(best)} points on the front.")
    shown = table if listed["setting"].any() else table.drop(columns="Setting")
    section = Section("Cost against comfort and starts", [words], table=shown, notes=notes)
    return [Part(section, [_chart(results, points, real, column) for column in _AGAINST])]


def undominated(points: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the rows that no other equals or beats in every column, sorted by the first."""
    ordered = points.sort_values(columns)
    values, kept = ordered[columns].to_numpy(), list[int]()
    for row, point in enumerate(values):
        if not (values[kept] <= point).all(axis=1).any():
            kept.append(row)
    return ordered.iloc[kept]


def _points(results: Results) -> pd.DataFrame:
    names = [each.name for each in results.manifest.parameters if not each.is_period]
    settings = [
        ", ".join(
            f"{name} = {cell_in_words(value)}" for name, value in zip(names, row[1:], strict=True)
        )
        for row in results.values[names].itertuples()
    ]
    groups = results.rows.assign(setting=settings).groupby(["controller", "setting"], sort=False)
    points = groups[[_BILL, "daily_discomfort_kh", *_AGAINST]].mean()
    points = points.assign(type=groups["type"].first(), dates=groups["start"].nunique())
    if any(each.is_period and each.is_sampled for each in results.manifest.parameters):
        return points.reset_index()
    # A setting that lacks its coldest winter would look cheap.
    return points[points["dates"] == points["dates"].max()].reset_index()


def _chart(results: Results, points: pd.DataFrame, real: pd.DataFrame, column: str) -> Chart:
    edge, colours = undominated(real, [column, _BILL]), colours_of(results.types)
    x, y = edge[column].tolist(), edge[_BILL].tolist()
    series = [Series(name="", colour=INK, style="dotted", x=x, y=y)] + [
        Series(
            name=str(name),
            colour=colours[str(name)],
            style="points",
            x=own[column].tolist(),
            y=own[_BILL].tolist(),
            labels=own["setting"].tolist(),
        )
        for name, own in points.groupby("controller", sort=False)
    ]
    word, title, _ = _AGAINST[column]
    name = f"front-{word}"
    return Chart(name=name, x_title=title, y_title="Bill, EUR a day", series=series, tile=True)
