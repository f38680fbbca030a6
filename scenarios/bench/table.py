"""The benchmark's table: each controller against a plant's own control, over the same days."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from heatlab.scenarios.bench.suite import BASELINE, SYNTHETIC, Entry
from heatlab.scenarios.run.scores import left_eur, savings_share, worse_comfort
from heatlab.scenarios.study.folder import (
    FAILED,
    FINISHED,
    PENDING,
    Case,
    Manifest,
    StudyFolder,
    outcomes_of,
)
from heatlab.scenarios.study.results import PERIOD, Uncertain, ratio
from heatlab.scenarios.words import FELT_KH_A_DAY

_MONTH_DAYS = 30
_USUAL_COP = 3.0  # of a plant that meters no heat
_COMFORT = ["too_cold_kh", "too_warm_kh", "hot_water_short_kwh"]
_SUMS = ["heating_cost_eur", "starts", "mean_indoor_c", *_COMFORT]
_FIGURES = (
    *("saving_percent", "saving_margin_percent", "saving_eur", "saving_margin_eur", "left_eur"),
    *("share", "share_margin", "ahead_percent", "ahead_margin_percent", "heating_cost_eur"),
    *(f"{name}_day" for name in _COMFORT),
    *("warmer_k", "starts_per_day"),
)
_ABOUT = ("outside", "tuned_on", "winters", "synthetic", "yardstick", "ahead_of")
COLUMNS = ("suite", "plant", "controller", "status", "counts", "worse", *_FIGURES, *_ABOUT, "error")


@dataclass(frozen=True)
class Scores:
    """What a benchmark's folder holds so far."""

    folder: StudyFolder
    manifest: Manifest
    table: pd.DataFrame  # a row for each plant and controller
    cases: pd.DataFrame  # the same for each window

    @classmethod
    def of(cls, folder: StudyFolder, manifest: Manifest) -> Self:
        """Return the scores of the cases that are finished."""
        runs = [_Run.of(folder, case) for case in manifest.cases]
        table, cases = list[dict[str, Any]](), list[dict[str, Any]]()
        for plant in dict.fromkeys(run.cells["plant"] for run in runs):
            own = [run for run in runs if run.cells["plant"] == plant]
            table += _rows(own, manifest.bench)
            for first in dict.fromkeys(run.cells["first"] for run in own):
                window = [run for run in own if run.cells["first"] == first]
                cases += [
                    row | {"first": first, "processor_s": run.outcome.get("processor_s")}
                    for run, row in zip(window, _rows(window, manifest.bench), strict=True)
                ]
        by_window = [*COLUMNS[:2], "first", *COLUMNS[2:], "processor_s"]
        return cls(folder, manifest, _frame(table, COLUMNS), _frame(cases, by_window))

    @property
    def periods(self) -> pd.DataFrame:
        """The winter and the first scored day of each window."""
        cells = (case.cells for case in self.manifest.cases)
        return pd.DataFrame(cells)[["winter", "first"]].drop_duplicates()


@dataclass(frozen=True)
class _Run:
    cells: Mapping[str, Any]
    outcome: dict[str, Any]  # empty unless it is finished
    error: str | None

    @classmethod
    def of(cls, folder: StudyFolder, case: Case) -> Self:
        outcomes = outcomes_of(folder, case)
        failure = None if outcomes else folder.failure(case)
        outcome = next(iter(outcomes.values())) if outcomes else {}
        return cls(case.cells, outcome, failure["error"] if failure else None)


def _frame(rows: list[dict[str, Any]], columns: Any) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(columns)).astype(dict.fromkeys(_FIGURES, float))


def _rows(runs: list[_Run], bench: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a row for each controller of one plant. It has figures only if all its runs ended."""
    plant, by_name = runs[0].cells["plant"], dict[str, list[_Run]]()
    entry = Entry(**bench["plants"][plant])
    for run in runs:
        by_name.setdefault(run.cells["controller"], []).append(run)
    whole = {name: own for name, own in by_name.items() if all(run.outcome for run in own)}
    spells = {
        name: pd.concat(
            [_spells(*pair, entry, bench) for pair in zip(own, whole[BASELINE], strict=True)],
            ignore_index=True,
        )
        for name, own in whole.items()
        if BASELINE in whole
    }
    winters = list(dict.fromkeys(run.cells["winter"] for run in runs))
    rivals = [name for name in bench["controllers"] if name not in (BASELINE, entry.yardstick)]
    for name, own in by_name.items():
        errors = [f"from {run.cells['first']}: {run.error}" for run in own if run.error]
        row = {
            "suite": bench["suite"],
            "plant": plant,
            "controller": name,
            "status": FAILED if errors else FINISHED if name in spells else PENDING,
            "error": errors[0] if errors else None,
            "outside": entry.is_outside,
            "tuned_on": entry.is_tuned_on,
            "winters": " ".join(winters),
            "synthetic": SYNTHETIC in winters,
        }
        if name in spells:
            row |= _own(spells[name])
        if name in spells and name != BASELINE:
            row |= _saved(spells[name], spells[BASELINE], len(winters))
            if name != entry.yardstick and entry.yardstick in spells:
                row |= _share(*(spells[each] for each in (BASELINE, name, entry.yardstick)))
                row["yardstick"] = entry.yardstick
            if name in rivals[1:] and rivals[0] in spells:
                ahead = _percent(spells[name], spells[rivals[0]], spells[BASELINE])
                row |= {"ahead_percent": ahead.value, "ahead_margin_percent": ahead.reach}
                row["ahead_of"] = rivals[0]
        yield row


def _spells(run: _Run, baseline: _Run, entry: Entry, bench: Mapping[str, Any]) -> pd.DataFrame:
    """Return the sums of each spell of a run's scored days, and its bill with what it left."""
    learning, length = bench["learning_days"], bench["spell_days"]

    def summed(outcome: Mapping[str, Any]) -> pd.DataFrame:
        days = pd.DataFrame(outcome["days"])
        stored_kwh = days["stored_heat_kwh"] + entry.storage_kwh_k * days["late_indoor_c"]
        added = days.reindex(columns=[*_SUMS, "price_eur_mwh"], fill_value=0.0).assign(
            left_heat_kwh=stored_kwh.diff(),
            left_battery_kwh=days["usable_charge_kwh"].diff(),
            unbilled_eur=days["objective_eur"] - days["cost_eur"],
            days=1,
        )[learning:]
        return added.groupby((added.index - learning) // length).sum()

    own, base = summed(run.outcome), summed(baseline.outcome)
    rates = {
        "cop": baseline.outcome["scores"].get("cop") or _USUAL_COP,
        "mean_price_eur_mwh": base["price_eur_mwh"].sum() / base["days"].sum(),
    }
    own["left_eur"] = left_eur(own, {str(name): sums for name, sums in base.items()} | rates)
    own["settled_eur"] = own["heating_cost_eur"] - own["left_eur"]
    starts = [f"{run.cells['first']} {spell}" for spell in own.index]
    return own.assign(**dict(zip(PERIOD, (run.cells["winter"], starts), strict=True)))


def _daily(spells: pd.DataFrame, column: str) -> float:
    return float(spells[column].sum() / spells["days"].sum())


def _own(spells: pd.DataFrame) -> dict[str, float]:
    return {f"{column}_day": _daily(spells, column) for column in _COMFORT} | {
        "heating_cost_eur": _MONTH_DAYS * _daily(spells, "heating_cost_eur"),
        "starts_per_day": _daily(spells, "starts"),
    }


def _percent(this: pd.DataFrame, other: pd.DataFrame, base: pd.DataFrame) -> Uncertain:
    """Return how much cheaper one is than another, in percent of the own control's bill."""
    return ratio(base, 100 * (other["settled_eur"] - this["settled_eur"]), base["settled_eur"])


def _saved(this: pd.DataFrame, base: pd.DataFrame, winters: int) -> dict[str, Any]:
    percent = _percent(this, base, base)
    euros = percent.times(_MONTH_DAYS * _daily(base, "settled_eur") / 100)
    if math.isnan(euros.value):  # the own control was paid to heat
        saved_eur = _MONTH_DAYS * (base["settled_eur"] - this["settled_eur"])
        euros = ratio(base, saved_eur, base["days"])
    worse = worse_comfort(*(dict(each[_COMFORT].sum() / winters) for each in (this, base)))
    if _daily(this, "too_warm_kh") > _daily(base, "too_warm_kh") + FELT_KH_A_DAY:
        worse.append("too_warm_kh")
    return {
        "saving_percent": percent.value,
        "saving_margin_percent": percent.reach,
        "saving_eur": euros.value,
        "saving_margin_eur": euros.reach,
        "left_eur": _MONTH_DAYS * _daily(this, "left_eur"),
        "warmer_k": _daily(this, "mean_indoor_c") - _daily(base, "mean_indoor_c"),
        "counts": not worse,
        "worse": " ".join(worse),
    }


def _share(*spells: pd.DataFrame) -> dict[str, float]:
    """Return the savings share. It is of the objective, in which a battery's wear counts too."""
    base, this, best = (each["settled_eur"] + each["unbilled_eur"] for each in spells)
    if savings_share(base.sum(), this.sum(), best.sum()) is None:
        return {}
    share = ratio(spells[0], base - this, base - best)
    if share.reach > 1:  # the yardstick's saving is lost in the noise
        return {}
    return {"share": share.value, "share_margin": share.reach}
