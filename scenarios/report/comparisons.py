"""A study's comparisons: between values of a parameter, controllers, days and winters."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.report.charts import INK, Series, chart, colours_of, share_range
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.scores import BASELINES, saving_percent, savings_share
from heatlab.scenarios.study.folder import OPTION, Case, Parameter, cell_in_words, outcomes_of
from heatlab.scenarios.study.results import (
    PERIOD,
    Pair,
    Pairs,
    Results,
    Uncertain,
    net_saved,
    percent_saved,
    pooled_share,
)
from heatlab.scenarios.words import listed, number
from heatlab.twin.core.arrays import Floats

# The heading and the decimals of each figure that is a mean over cases.
MEANS = {
    "daily_cost_eur": ("Bill,\nEUR a day", 3),
    "mean_indoor_c": ("Mean,\n°C", 1),
    "daily_too_cold_kh": ("Too cold,\nK·h a day", 2),
    "daily_too_warm_kh": ("Too warm,\nK·h a day", 2),
    "daily_hot_water_short_kwh": ("Water short,\nkWh a day", 2),
    "starts_per_day": ("Starts\na day", 1),
    "daily_over_limit_kwh": ("Over limit,\nkWh a day", 1),
}
NET = "Net saving,\nEUR a day"
SAVED, SHARE = "Saved,\n%", "Savings\nshare"
_MOST_NUMBERS = 12  # of a parameter; more are put in groups
_GROUPS = 4
_MOST_LEVELS = 40
_MOST_NAMED = 7
_FELT = ("mean_indoor_c", "daily_discomfort_kh")
_OTHERS: dict[str, tuple[str, Callable[[pd.DataFrame], Uncertain]]] = {
    "share": ("Savings share", pooled_share),
    "saved": ("Saved on the thermostat's bill, %", percent_saved),
    "starts": ("Starts a day", lambda rows: Uncertain(rows["starts_per_day"].mean())),
}
_MOST_DRAWN = 45
_WINDOW_DAYS = {14: 7, 6: 3, 2: 1}  # by the shortest run that gets it
_SPREAD = [0.1, 0.9]
_MOST_SETTINGS = 6
_MOST_DAYS_NAMED = 10  # on so short an axis, numbers would get ticks between the days
_BILL = "daily_cost_eur"
_AGAINST = {
    "daily_too_cold_kh": ("cold", "Too cold, K·h a day", 2),
    "daily_too_warm_kh": ("warm", "Too warm, K·h a day", 2),
    "starts_per_day": ("starts", "Starts a day", 1),
}
_LACKS = ("daily_discomfort_kh", "daily_hot_water_short_kwh", "daily_over_limit_kwh")
_MOST_ON_THE_FRONT = 15


def _comfort(results: Results) -> list[str]:
    water = ["daily_hot_water_short_kwh"] * results.manifest.has_homes
    limit = ["daily_over_limit_kwh"] * results.manifest.has_fleets
    return ["daily_too_cold_kh", "daily_too_warm_kh", *water, "starts_per_day", *limit]


def score_columns(results: Results) -> dict[str, Callable[[pd.DataFrame], str]]:
    """Return each heading, and what spells its figure for some rows of one controller."""

    def mean(column: str) -> dict[str, Callable[[pd.DataFrame], str]]:
        heading, decimals = MEANS[column]
        return {heading: lambda rows: number(rows[column].mean(), decimals)}

    columns = mean(_BILL) | {
        SAVED: lambda rows: percent_saved(rows).spelled(1),
        NET: lambda rows: net_saved(rows).spelled(3),
        SHARE: lambda rows: pooled_share(rows).spelled(2),
    }
    for column in ("mean_indoor_c", *_comfort(results)):
        columns |= mean(column)
    kinds = set(results.types.values())
    shown = {
        SAVED: "thermostat" in kinds,
        NET: "thermostat" in kinds and not results.bill_is_objective,
        SHARE: kinds >= set(BASELINES),
    }
    return {heading: of for heading, of in columns.items() if shown.get(heading, True)}


def by_period(results: Results) -> list[Section]:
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
    return [Section(f"By {noun.lower()}", table=table, notes=[note])]


# What each parameter does to the bill, the savings and the starts.


def effects(results: Results, drawn: bool = True) -> list[Section]:
    """Return a section for each parameter that has two or more values among the finished cases."""
    varied = (
        e for e in results.manifest.parameters if not e.is_period and not _is_option(e, results)
    )
    return [
        _effect(results, each, drawn) for each in varied if results.values[each.name].nunique() > 1
    ]


def _is_option(parameter: Parameter, results: Results) -> bool:
    return parameter.name == OPTION and bool(results.manifest.options)


def _changes(rows: pd.DataFrame, first: pd.DataFrame) -> dict[str, Uncertain]:
    """Return the change of the bill in percent, and of comfort, between cases otherwise alike."""
    columns = ["daily_cost_eur", "daily_energy_kwh", *_FELT]
    now, before = (each.groupby([*PERIOD, "alike"])[columns].mean() for each in (rows, first))
    if now.equals(before):  # the first value itself, or a key that this controller never meets
        return dict.fromkeys(["bill", *_FELT], Uncertain(0))
    pair = Pair(*(each.reset_index() for each in now.align(before, join="inner", axis=0)))
    return {"bill": pair.percent("daily_cost_eur")} | {key: pair.gap(key) for key in _FELT}


def _effect(results: Results, parameter: Parameter, drawn: bool) -> Section:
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
    charts = [
        _effect_chart(results, parameter.name, key, t, curves[key])
        for key, t in titles.items()
        if drawn
    ]
    headings = ["Controller", "Value", "Change in\nthe bill, %", *columns]
    return Section(
        f"The effect of {parameter.name}",
        [
            *_finding(parameter.name, places, at_the_last, results.place),
            _method(parameter, next(iter(places))),
        ],
        [figure for figure in charts if figure.data],
        table=pd.DataFrame(cells, columns=headings),
        notes=[f"Only the first {_MOST_LEVELS} values are shown."]
        * (levels.nunique() > len(places)),
    )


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
    parameter: str, places: dict[str, Any], changes: dict[str, dict[str, Uncertain]], place: str
) -> list[str]:
    """Compare the first value with the last. Picking the best one would flatter it."""
    first, *_, last = places
    bills = listed([f"{c['bill'].in_a_sentence(1, '%')} for {n}" for n, c in changes.items()])
    mean, outside = (
        listed([number(each[key].value, decimals) for each in changes.values()])
        for key, decimals in zip(_FELT, (1, 2), strict=True)
    )
    sentence = (
        f"With {parameter} at {last} instead of {first}, the bill changes by {bills}. "
        f"The {place}'s mean changes by {mean} K, and its discomfort by {outside} K·h a day."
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


def _effect_chart(
    results: Results, parameter: str, key: str, title: str, curves: dict[str, dict[Any, Uncertain]]
) -> Figure:
    series, colours = [], colours_of(results.types)
    for name, curve in curves.items():
        x = [place for place, each in curve.items() if not math.isnan(each.value)]
        if x:
            x = x if isinstance(x[0], str) else sorted(x)
            series.append(_with_bars(name, colours[name], "joined", {at: curve[at] for at in x}))
    return chart(f"effect-{parameter}-{key}", parameter, title, series, tile=True)


# Paired differences between any two controllers.


def paired_differences(results: Results) -> list[Section]:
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
                    *(pair.gap(column).spelled(MEANS[column][1]) for column in _comfort(results)),
                    f"{cheaper:,} of {len(pair.one):,}",
                ]
            )
            percents |= {} if math.isnan(percent.value) else {name: percent}
    if not cells:
        return []
    comfort = (MEANS[column][0] for column in _comfort(results))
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
    series = _with_bars("", INK, "points", dict(list(percents.items())[:_MOST_DRAWN]))
    figure = chart("differences", "", "Bill difference, %", [series], sideways=True)
    table = pd.DataFrame(cells, columns=headings)
    return [Section("Paired differences", [words], [figure] * bool(percents), table, [note])]


def _with_bars(
    name: str, colour: str, style: Literal["points", "joined"], values: dict[Any, Uncertain]
) -> Series:
    return Series(
        name=name,
        colour=colour,
        style=style,
        x=list(values),
        y=[each.value for each in values.values()],
        low=[each.value - each.reach for each in values.values()],
        high=[each.value + each.reach for each in values.values()],
    )


# Learning curves: the savings day by day, with their spread over the runs.


def learning_curves(results: Results) -> list[Section]:
    """Return each contender's pooled score over a moving window, in a band of single runs."""
    kinds, days = set(results.types.values()), math.ceil(results.rows["days"].max())
    window = next((window for least, window in _WINDOW_DAYS.items() if days >= least), None)
    if "thermostat" not in kinds or window is None:
        return []
    totals = _daily_objectives(results, days, BASELINES if "optimum" in kinds else BASELINES[:1])
    # A controller keeps its colour, unless it has a curve for each of its settings.
    series, colours = [], colours_of(results.types)
    if not totals.keys() <= colours.keys():
        colours = colours_of(dict.fromkeys(totals, ""))
    x = [str(day) if days <= _MOST_DAYS_NAMED else day for day in range(1, days + 1)]
    for name, runs in totals.items():
        pooled = _scores(np.sum(list(runs.values()), axis=0), window)
        if not np.isnan(pooled).all():
            spread = pd.DataFrame(_scores(each, window) for each in runs.values()).quantile(_SPREAD)
            low, high = spread.to_numpy().tolist() if len(runs) > 1 else ((), ())
            y, colour = pooled.tolist(), colours[name]
            series.append(
                Series(name=name, colour=colour, style="line", x=x, y=y, low=low, high=high)
            )
    if not series:
        return []
    score = "Savings share" if "optimum" in kinds else "Saved on the thermostat's objective, %"
    runs_each = max(map(len, totals.values()))
    span = f"over the last {window} days" if window > 1 else "on each day"
    words = f"{score.partition(',')[0]} {span}, with all cases added up before dividing. " + (
        f"A band holds the middle 80% of the {runs_each} combinations of start date and seed."
        if runs_each > 1
        else "With one start date and one seed, there is no spread to show."
    )
    curves = np.array([curve for s in series for curve in (s.y, s.low, s.high) if curve])
    y_range = share_range(curves) if "optimum" in kinds else None
    figure = chart("learning", "Day", score, series, y_range=y_range)
    return [Section("Learning curves", [words], [figure])]


def _daily_objectives(
    results: Results, days: int, kinds: tuple[str, ...]
) -> dict[str, dict[tuple[str, int], Floats]]:
    """Return, by contender, start and seed: its objective on each day, and then the baselines'."""
    totals: dict[str, dict[tuple[str, int], Floats]] = defaultdict(dict)
    contenders, apart = results.contenders, _settings_to_tell_apart(results)
    counted = set(results.rows["case"])
    for case in results.manifest.cases:
        outcomes = outcomes_of(results.folder, case) if case.number in counted else None
        baselines = list(filter(None, map(case.first_of, kinds)))
        if outcomes is None or len(baselines) < len(kinds):
            continue
        for name in filter(outcomes.__contains__, contenders):
            names = [name, *baselines]
            eur = np.array([outcomes[each]["days"]["objective_eur"] for each in names])[:, :days]
            total = totals[_label(name, case, apart)].setdefault(
                (case.start, case.seed), np.zeros((len(names), days))
            )
            total[:, : eur.shape[1]] += eur
    return totals


def _settings_to_tell_apart(results: Results) -> list[str]:
    """Return the controllers' own keys that are varied, if each value can have a curve."""
    keys = [
        each.name for each in results.manifest.parameters if each.name.startswith("controller.")
    ]
    return keys if len(results.values[keys].drop_duplicates()) <= _MOST_SETTINGS else []


def _label(name: str, case: Case, keys: list[str]) -> str:
    prefix = f"controller.{name}."
    own = (
        f"{k.removeprefix(prefix)} = {cell_in_words(case.cells[k])}"
        for k in keys
        if k.startswith(prefix)
    )
    return ", ".join([name, *own])


def _scores(eur: Floats, window: int) -> Floats:
    this, thermostat, *optimum = (np.convolve(row, np.ones(window))[: len(row)] for row in eur)
    score = savings_share if optimum else saving_percent
    return np.array(list(map(score, thermostat, this, *optimum)), float)


# The front of cost against comfort and starts: the choices that no other one beats.


def front(results: Results) -> list[Section]:
    """Return a point for each controller and setting, and list those on the front."""
    points = _front_points(results)
    real = points[points["type"] != "optimum"]
    if len(points) < 2 or real.empty:
        return []
    best = undominated(real, [_BILL, *_LACKS, "starts_per_day"])
    chosen = best.iloc[
        np.unique(np.linspace(0, len(best) - 1, _MOST_ON_THE_FRONT).round().astype(int))
    ]
    columns = {_BILL: ("", "Bill, EUR a day", 3), **_AGAINST}
    table = pd.DataFrame({"Controller": chosen["controller"], "Setting": chosen["setting"]})
    if results.manifest.has_homes:
        columns["daily_hot_water_short_kwh"] = "", "Water short, kWh a day", 2
    if results.manifest.has_fleets:
        columns["daily_over_limit_kwh"] = "", "Over limit, kWh a day", 1
    for column, (_, title, decimals) in columns.items():
        table[title.replace(", ", ",\n")] = [number(value, decimals) for value in chosen[column]]
    words = (
        "Each point is a controller with one setting, as a mean over start dates and seeds. The "
        "table lists those that no other beats in bill, discomfort and starts at once. In each "
        "figure, a dotted line joins those that none beats in its two."
    )
    notes = ["Discomfort counts against each case's own band."]
    notes += ["Energy over a feeder's limit counts too."] * results.manifest.has_fleets
    if len(real) < len(points):
        notes.append("The optimum is drawn, but is no choice: it needs hindsight.")
    if len(results.table) > len(results.rows):
        notes.append("A setting that lacks a start date which others have is left out.")
    if len(best) > len(chosen):
        notes.append(f"The table has {len(chosen)} of the {len(best)} points on the front.")
    shown = table if chosen["setting"].any() else table.drop(columns="Setting")
    figures = [_front_chart(results, points, real, column) for column in _AGAINST]
    return [Section("Cost against comfort and starts", [words], figures, shown, notes)]


def undominated(points: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return the rows that no other equals or beats in every column, sorted by the first."""
    ordered = points.sort_values(columns)
    values, kept = ordered[columns].to_numpy(), list[int]()
    for row, point in enumerate(values):
        if not (values[kept] <= point).all(axis=1).any():
            kept.append(row)
    return ordered.iloc[kept]


def _front_points(results: Results) -> pd.DataFrame:
    names = [each.name for each in results.manifest.parameters if not each.is_period]
    settings = [
        ", ".join(
            f"{name} = {cell_in_words(value)}" for name, value in zip(names, row[1:], strict=True)
        )
        for row in results.values[names].itertuples()
    ]
    groups = results.rows.assign(setting=settings).groupby(["controller", "setting"], sort=False)
    points = groups[[_BILL, *_LACKS, *_AGAINST]].mean()
    points = points.assign(type=groups["type"].first(), dates=groups["start"].nunique())
    if any(each.is_period and each.is_sampled for each in results.manifest.parameters):
        return points.reset_index()
    # A setting that lacks its coldest winter would look cheap.
    return points[points["dates"] == points["dates"].max()].reset_index()


def _front_chart(results: Results, points: pd.DataFrame, real: pd.DataFrame, column: str) -> Figure:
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
    return chart(f"front-{word}", title, "Bill, EUR a day", series, tile=True)
