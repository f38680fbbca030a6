"""The scores of a run or of a batch of homes, with their intervals."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from heatlab.scenarios.run.conditions import gives_savings
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.home.tariff import energy_kwh, is_start, too_cold_kh, too_warm_kh
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.quality import SHADOW, STOP, has
from heatlab.twin.records.steps import paired

BASELINES = ("thermostat", "optimum")
CONFIDENCE = 0.95
LEAST_DAYS = 3  # for an interval
_NUMBERS = ("cost_eur", "objective_eur", "power_w", "low_c", "high_c")
SCORED = ("indoor_c", "measured_c", "applied", *_NUMBERS)  # the columns that `span_scores` reads
_MOST_SPELLS = 10
_NEVER_EMPTY = ["power_w", "cost_eur", "objective_eur"]
_OPTIMUM_TOLERANCE = 0.005
_LEAST_SAVING = 0.01  # of the thermostat's cost; a share of less would be noise
_MOST_PERCENT = 200  # an optimum that is paid to heat saves over 100%, and that is worth saying
_LEAST_EUR_KWH = 0.01  # a lower mean price is what remains when high and negative prices cancel

# A run's table, or a batch's arrays by the same names: a row a step, and a column a home.
Rows = pd.DataFrame | dict[str, np.ndarray]


class Interval(NamedTuple):
    """The best guess, and the range that should hold the truth at `CONFIDENCE`."""

    middle: float
    low: float
    high: float


def reach(standard_error: float, samples: int) -> float:
    """Return how far an interval extends on either side of a figure from so many samples."""
    return float(standard_error * stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def mean_interval(samples: ArrayLike) -> Interval:
    """Return the mean of two or more independent samples, with its interval."""
    values = np.asarray(samples, float)
    mean, count = float(values.mean()), len(values)
    half = reach(values.std(ddof=1) / math.sqrt(count), count)
    return Interval(mean, mean - half, mean + half)


def savings_share(thermostat_eur: float, this_eur: float, optimum_eur: float) -> float | None:
    """Return the part of the possible saving that was made, or None if hardly any was possible."""
    possible_eur = thermostat_eur - optimum_eur
    if possible_eur <= 0 or possible_eur < _LEAST_SAVING * abs(thermostat_eur):
        return None
    return (thermostat_eur - this_eur) / possible_eur


def saving_percent(
    baseline_eur: float, this_eur: float, baseline_kwh: float | None = None
) -> float | None:
    """Return the saving in percent of the baseline's bill, or None if that bill is near zero.

    It is near zero if it is small beside the saving, or beside the energy that it paid for.
    """
    saving_eur = baseline_eur - this_eur
    least_eur = max(abs(saving_eur) * 100 / _MOST_PERCENT, (baseline_kwh or 0) * _LEAST_EUR_KWH)
    return 100 * saving_eur / baseline_eur if baseline_eur > least_eur else None


def started(steps: pd.DataFrame) -> pd.Series:
    """Tell in which of a run's rows the heater starts."""
    return pd.Series(_started(steps, was_on=False), steps.index)


def room_c(steps: pd.DataFrame) -> pd.Series:
    """Return the true temperature or, as hardware has none, the measured one."""
    return pd.Series(_room_c(steps), steps.index)


def amounts(steps: pd.DataFrame) -> pd.DataFrame:
    """Return what each row adds to the scores that are sums."""
    return pd.DataFrame(_amounts(steps, was_on=False), steps.index)


def in_control(steps: pd.DataFrame) -> pd.Series:
    """Tell in which rows heatlab was in charge of the heater."""
    return ~has(steps["quality"], SHADOW, STOP)


def baseline(summary: dict[str, Any], kind: str) -> str | None:
    """Return the name of the run's first controller of a type."""
    names = (name for name, entry in summary["controllers"].items() if entry["type"] == kind)
    return next(names, None)


def common_steps(folder: RunFolder) -> dict[str, pd.DataFrame]:
    """Return each controller's rows for the steps that all of them have, in order of time."""
    summary = folder.summary()
    tables = [folder.steps(name) for name in summary["controllers"]]
    if not summary.get("live"):  # a simulation has a whole row for each of its steps, and no other
        planned = pd.date_range(
            summary["start"], periods=summary["steps_planned"], freq=f"{STEP_S}s"
        )
        tables = [
            rows[rows["time"].isin(planned) & rows[_NEVER_EMPTY].abs().lt(np.inf).all(axis=1)]
            for rows in tables
        ]
    return dict(zip(summary["controllers"], paired(*tables), strict=True))


def missing_steps(summary: dict[str, Any], times: pd.Series) -> int:
    """Return how many steps of a simulation are not among the times of its `common_steps`."""
    if summary.get("live"):  # its gaps are real: the lab was not running
        return 0
    if summary["status"] == "finished":
        return summary["steps_planned"] - len(times)
    if times.empty:
        return 0
    last = (times.iloc[-1] - pd.Timestamp(summary["start"])) // pd.Timedelta(seconds=STEP_S)
    return last + 1 - len(times)


def span_scores(parts: Iterable[Rows]) -> dict[str, Any]:
    """Return the sums and means of a span: numbers for a run, and arrays over homes for a batch.

    The rows come in consecutive parts, so that a long batch need not fit in memory.
    A mean of no values is NaN.
    """
    sums: dict[str, Any] = {}
    steps, was_on = 0, False
    for rows in parts:
        indoor_c, applied = _room_c(rows), np.asarray(rows["applied"])
        added = _amounts(rows, was_on) | {"indoor_c": indoor_c, "readings": ~np.isnan(indoor_c)}
        sums = {name: sums.get(name, 0) + np.nansum(added[name], axis=0) for name in added}
        steps, was_on = steps + len(applied), applied[-1] if len(applied) else was_on
    with np.errstate(invalid="ignore"):
        return {
            **{name: sums[name] for name in ("cost_eur", "objective_eur", "energy_kwh")},
            "mean_indoor_c": sums["indoor_c"] / sums["readings"],
            **{name: sums[name] for name in ("too_cold_kh", "too_warm_kh")},
            "discomfort_kh": sums["too_cold_kh"] + sums["too_warm_kh"],
            "starts_per_day": sums["starts"] * STEPS_PER_DAY / steps,
        }


def own_scores(steps: pd.DataFrame) -> dict[str, Any]:
    """Return a run's scores that need no baseline, as JSON values. A mean of no values is None."""
    quarter_means_w = steps["power_w"].groupby(steps["time"].dt.floor(f"{QUARTER_S}s")).mean()
    return {
        **{name: _known(value) for name, value in span_scores([steps]).items()},
        "peak_w": _known(quarter_means_w.max()),
        "overridden_steps": int((steps["requested"] != steps["applied"])[in_control(steps)].sum()),
    }


def margin_eur(differences_eur: pd.Series) -> float | None:
    """Return how far the 95% interval of a sum of differences reaches, or None under three days.

    It rests on the spread between spells of whole days. Single days would not be independent, as
    each lives off the heat that the last one stored, and a spell of weather outlasts a day.
    """
    day = np.arange(len(differences_eur)) // STEPS_PER_DAY
    days = len(differences_eur) // STEPS_PER_DAY
    if days < LEAST_DAYS:
        return None
    spells = min(days, _MOST_SPELLS)
    spell = np.minimum(day * spells // days, spells - 1)
    residuals_eur = np.bincount(spell, differences_eur - differences_eur.mean())
    return reach(np.sqrt(spells / (spells - 1) * (residuals_eur**2).sum()), spells)


def score_run(folder: RunFolder, steps: dict[str, pd.DataFrame]) -> dict[str, dict[str, Any]]:
    """Return each controller's entry in the summary, with the scores of its `common_steps`."""
    summary = folder.summary()
    own = {name: own_scores(rows) for name, rows in steps.items()}
    thermostat = optimum = ""
    if gives_savings(summary, folder):
        thermostat, optimum = (baseline(summary, kind) or "" for kind in BASELINES)
    return {
        name: summary["controllers"][name]
        | scores
        | relative_scores(scores, own.get(thermostat), own.get(optimum))
        | _margins(steps[name], steps.get(thermostat))
        | {"replan_s": _mean_replan_s(folder, name)}
        for name, scores in own.items()
    }


def undercut_warnings(entries: dict[str, dict[str, Any]]) -> list[str]:
    """Return a warning for each controller that shows the optimum's search to be too coarse."""
    optima_eur = [e["objective_eur"] for e in entries.values() if e["type"] == "optimum"]
    return [
        f"Warning: {name} beat optimum, whose search is too coarse for this room. "
        f"The savings shares are too high."
        for optimum_eur in optima_eur[:1]
        for name, entry in entries.items()
        if entry["objective_eur"] < optimum_eur - _OPTIMUM_TOLERANCE * abs(optimum_eur)
    ]


def relative_scores(
    this: dict[str, Any], thermostat: dict[str, Any] | None, optimum: dict[str, Any] | None
) -> dict[str, float | None]:
    """Return the scores that compare `own_scores` with those of the baselines that ran."""
    scores = dict.fromkeys(
        ("savings_share", "optimum_ratio", "saving_eur", "saving_percent", "objective_saving_eur")
    )
    if thermostat and optimum:
        objectives_eur = (each["objective_eur"] for each in (thermostat, this, optimum))
        scores["savings_share"] = savings_share(*objectives_eur)
    if optimum and min(optimum["cost_eur"], this["cost_eur"]) > 0:
        scores["optimum_ratio"] = optimum["cost_eur"] / this["cost_eur"]
    if thermostat:
        scores["saving_eur"] = thermostat["cost_eur"] - this["cost_eur"]
        scores["objective_saving_eur"] = thermostat["objective_eur"] - this["objective_eur"]
        scores["saving_percent"] = saving_percent(
            thermostat["cost_eur"], this["cost_eur"], thermostat.get("energy_kwh")
        )
    return scores


def _started(rows: Rows, was_on: ArrayLike) -> Bools:
    applied = np.asarray(rows["applied"])
    return is_start(applied, np.insert(applied, 0, was_on, axis=0)[:-1])


def _room_c(rows: Rows) -> Floats:
    indoor_c = np.asarray(rows["indoor_c"], float)
    return np.where(np.isnan(indoor_c), np.asarray(rows["measured_c"], float), indoor_c)


def _amounts(rows: Rows, was_on: ArrayLike) -> dict[str, np.ndarray]:
    cost_eur, objective_eur, power_w, low_c, high_c = (np.asarray(rows[n], float) for n in _NUMBERS)
    indoor_c = _room_c(rows)
    return {
        "cost_eur": cost_eur,
        "objective_eur": objective_eur,
        "energy_kwh": energy_kwh(power_w),
        "too_cold_kh": too_cold_kh(indoor_c, low_c),
        "too_warm_kh": too_warm_kh(indoor_c, high_c),
        "starts": _started(rows, was_on).astype(int),
    }


def _margins(steps: pd.DataFrame, thermostat: pd.DataFrame | None) -> dict[str, float | None]:
    columns = {"saving_margin_eur": "cost_eur", "objective_saving_margin_eur": "objective_eur"}
    return {
        key: None if thermostat is None else margin_eur(thermostat[column] - steps[column])
        for key, column in columns.items()
    }


def _known(value: float) -> float | None:
    return None if pd.isna(value) else float(value)


def _mean_replan_s(folder: RunFolder, name: str) -> float | None:
    durations_s = [replan["duration_s"] for replan in folder.replans(name)]
    return float(np.mean(durations_s)) if durations_s else None
