"""Learning curves: the savings day by day, with their spread over the runs."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from heatlab.scenarios.report.charts import Section, colours_of, share_range
from heatlab.scenarios.report.study.chart import Chart, Part, Series
from heatlab.scenarios.run.scores import BASELINES, saving_percent, savings_share
from heatlab.scenarios.study.folder import Case, cell_in_words, outcomes_of
from heatlab.scenarios.study.results import Results
from heatlab.twin.core.arrays import Floats

_WINDOW_DAYS = {14: 7, 6: 3, 2: 1}  # by the shortest run that gets it
_SPREAD = [0.1, 0.9]
_MOST_SETTINGS = 6
_MOST_DAYS_NAMED = 10  # on so short an axis, numbers would get ticks between the days


def learning_curves(results: Results) -> list[Part]:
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
    chart = Chart(name="learning", x_title="Day", y_title=score, series=series, y_range=y_range)
    return [Part(Section("Learning curves", [words]), [chart])]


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
