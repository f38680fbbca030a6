"""What each parameter does to the bill, the savings and the starts."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from heatlab.scenarios.report.charts import Section, colours_of
from heatlab.scenarios.report.study.answer import score_columns
from heatlab.scenarios.report.study.chart import Chart, Part, Series
from heatlab.scenarios.report.study.differences import Pair
from heatlab.scenarios.study.folder import Parameter, cell_in_words
from heatlab.scenarios.study.results import PERIOD, Results, Uncertain, percent_saved, pooled_share
from heatlab.scenarios.words import listed, number

_MOST_NUMBERS = 12  # more are put in groups
_GROUPS = 4
_MOST_LEVELS = 40
_MOST_NAMED = 7
_COMFORT = ("mean_indoor_c", "daily_discomfort_kh")
_OTHERS: dict[str, tuple[str, Callable[[pd.DataFrame], Uncertain]]] = {
    "share": ("Savings share", pooled_share),
    "saved": ("Saved on the thermostat's bill, %", percent_saved),
    "starts": ("Starts a day", lambda rows: Uncertain(rows["starts_per_day"].mean())),
}


def effects(results: Results) -> list[Part]:
    """Return a section for each parameter that has two or more values among the finished cases."""
    varied = (each for each in results.manifest.parameters if not each.is_period)
    return [_effect(results, each) for each in varied if results.values[each.name].nunique() > 1]


def _changes(rows: pd.DataFrame, first: pd.DataFrame) -> dict[str, Uncertain]:
    """Return the change of the bill in percent, and of comfort, between cases otherwise alike."""
    columns = ["daily_cost_eur", "daily_energy_kwh", *_COMFORT]
    now, before = (each.groupby([*PERIOD, "alike"])[columns].mean() for each in (rows, first))
    if now.equals(before):  # the first value itself, or a key that this controller never meets
        return dict.fromkeys(["bill", *_COMFORT], Uncertain(0))
    pair = Pair(*(each.reset_index() for each in now.align(before, join="inner", axis=0)))
    return {"bill": pair.percent("daily_cost_eur")} | {key: pair.gap(key) for key in _COMFORT}


def _effect(results: Results, parameter: Parameter) -> Part:
    levels, places = _levels(results.values[parameter.name], parameter.is_sampled)
    rows = _pairable(results, parameter).assign(level=levels)
    columns = score_columns(results)
    cells: list[list[str]] = []
    at_the_last: dict[str, dict[str, Uncertain]] = {}
    curves: dict[str, dict[str, dict[Any, Uncertain]]] = {key: {} for key in ("bill", *_OTHERS)}
    for name in results.types:
        own = rows[rows["controller"] == name]
        parts = {level: part for level in places if not (part := own[own["level"] == level]).empty}
        first = own[own["level"] == next(iter(places))]
        for level, part in parts.items():
            changes = _changes(part, first)
            change = changes["bill"]
            if level == [*places][-1] and not math.isnan(change.value):
                at_the_last[name] = changes
            cells.append([name, level, change.spelled(1), *(of(part) for of in columns.values())])
            figures = {"bill": change} | {key: of(part) for key, (_, of) in _OTHERS.items()}
            for key, figure in figures.items():
                curves[key].setdefault(name, {})[places[level]] = figure
    has_shares = any(not math.isnan(e.value) for c in curves["share"].values() for e in c.values())
    titles = {"bill": "Change in the bill, %"} | {key: title for key, (title, _) in _OTHERS.items()}
    del titles["saved" if has_shares and results.contenders else "share"]
    charts = [_chart(results, parameter.name, key, t, curves[key]) for key, t in titles.items()]
    headings = ["Controller", "Value", "Change in\nthe bill, %", *columns]
    section = Section(
        f"The effect of {parameter.name}",
        [*_finding(parameter.name, places, at_the_last), _method(parameter, next(iter(places)))],
        table=pd.DataFrame(cells, columns=headings),
        notes=[f"Only the first {_MOST_LEVELS} values are shown."]
        * (levels.nunique() > len(places)),
    )
    return Part(section, [chart for chart in charts if chart.series])


def _levels(values: pd.Series, is_sampled: bool) -> tuple[pd.Series, dict[str, Any]]:
    """Return each row's value or group in words, and where each of these lies on the axis."""
    if not pd.api.types.is_any_real_numeric_dtype(values):
        words = values.map(cell_in_words)
        return words, {level: level for level in words.unique()[:_MOST_LEVELS]}
    groups = values
    if values.nunique() > (_GROUPS if is_sampled else _MOST_NUMBERS):
        groups = pd.qcut(values.rank(method="dense"), _GROUPS, labels=False, duplicates="drop")
    spans = values.groupby(groups, sort=is_sampled or groups is not values).agg(
        ["min", "max", "mean"]
    )
    names = {
        group: cell_in_words(low) if low == high else f"{low:.4g} to {high:.4g}"
        for group, low, high, _ in spans.itertuples()
    }
    return groups.map(names), dict(zip(names.values(), spans["mean"], strict=True))


def _pairable(results: Results, parameter: Parameter) -> pd.DataFrame:
    """Mark the rows that are alike but for a parameter, or for all that were drawn with it."""
    others = [each for each in results.manifest.parameters if each != parameter]
    drawn = [each for each in others if each.is_sampled and parameter.is_sampled]
    rows = results.rows.assign(alike=results.alike_in([e.name for e in others if e not in drawn]))
    return rows.assign(start=rows["season"]) if any(each.is_period for each in drawn) else rows


def _finding(
    parameter: str, places: dict[str, Any], changes: dict[str, dict[str, Uncertain]]
) -> list[str]:
    """Compare the first value with the last. Picking the best one would flatter it."""
    first, *_, last = places
    bills = listed([f"{c['bill'].in_a_sentence(1, '%')} for {n}" for n, c in changes.items()])
    mean, outside = (
        listed([number(each[key].value, decimals) for each in changes.values()])
        for key, decimals in zip(_COMFORT, (1, 2), strict=True)
    )
    sentence = (
        f"With {parameter} at {last} instead of {first}, the bill changes by {bills}. The room's "
        f"mean changes by {mean} K, and its discomfort by {outside} K·h a day."
    )
    return [sentence] * (0 < len(changes) <= _MOST_NAMED)


def _method(parameter: Parameter, first: str) -> str:
    words = f"The change is against the same controller's bill at {first}"
    if parameter.is_sampled:
        return (
            f"{words}. The values were drawn at random, so the groups also differ by chance in the "
            f"other drawn keys. The intervals do not cover that; more samples lessen it."
        )
    return f"{words}, in cases that are otherwise alike."


def _chart(
    results: Results, parameter: str, key: str, title: str, curves: dict[str, dict[Any, Uncertain]]
) -> Chart:
    series, colours = [], colours_of(results.types)
    for name, curve in curves.items():
        x = [place for place, each in curve.items() if not math.isnan(each.value)]
        if x:
            x = x if isinstance(x[0], str) else sorted(x)
            series.append(
                Series(
                    name=name,
                    colour=colours[name],
                    style="joined",
                    x=x,
                    y=[curve[place].value for place in x],
                    low=[curve[place].value - curve[place].reach for place in x],
                    high=[curve[place].value + curve[place].reach for place in x],
                )
            )
    name = f"effect-{parameter}-{key}"
    return Chart(name=name, x_title=parameter, y_title=title, series=series, tile=True)
