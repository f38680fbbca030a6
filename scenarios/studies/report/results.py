"""A study as the sections see it, and the figures that they pool from its rows."""

import math
from dataclasses import dataclass
from typing import Any, Self

import pandas as pd

from heatlab.scenarios.report.charts import colours
from heatlab.scenarios.runs.scores import BASELINES, saving_percent, savings_share
from heatlab.scenarios.studies.conditions import Conditions, conditions_of
from heatlab.scenarios.studies.folder import StudyFolder
from heatlab.scenarios.studies.manifest import Manifest
from heatlab.scenarios.studies.report.resampling import Uncertain, ratio
from heatlab.scenarios.studies.table import FIGURES, FINISHED, outcomes_of

_BILLED = ["cost_eur", "objective_eur", "energy_kwh"]


@dataclass(frozen=True, kw_only=True)
class Results:
    """The finished cases."""

    folder: StudyFolder
    manifest: Manifest
    table: pd.DataFrame  # results.csv
    rows: pd.DataFrame  # its finished rows, with their period, their baselines and daily means
    values: pd.DataFrame  # of the parameters, for the same rows
    unfit_rows: pd.DataFrame  # those on an unfit twin, which `rows` leaves out
    conditions: dict[int, Conditions]  # by case

    @classmethod
    def of(cls, folder: StudyFolder, manifest: Manifest, table: pd.DataFrame) -> Self:
        """Return the results that a table holds."""
        finished = table[table["status"] == FINISHED]
        periods = pd.DataFrame(
            [(case.season, case.start, case.days) for case in manifest.cases],
            index=[case.number for case in manifest.cases],
            columns=["season", "start", "days"],
        )
        rows = finished[["case", "seed", "controller", "type", *FIGURES]].join(periods, on="case")
        for kind in BASELINES:
            first = rows[rows["type"] == kind].drop_duplicates("case").set_index("case")
            rows = rows.join(first[_BILLED].add_prefix(f"{kind}_"), on="case")
        for column in (*_BILLED, "too_cold_kh", "too_warm_kh", "discomfort_kh"):
            rows[f"daily_{column}"] = rows[column] / rows["days"]
        numbers = set(rows["case"])
        conditions = {
            case.number: conditions_of(folder, case, outcomes)
            for case in manifest.cases
            if case.number in numbers and (outcomes := outcomes_of(folder, case))
        }
        counts = rows["case"].isin([n for n, case in conditions.items() if case.gives_savings])
        return cls(
            folder=folder,
            manifest=manifest,
            table=table,
            rows=rows[counts],
            values=finished[counts][[parameter.name for parameter in manifest.parameters]],
            unfit_rows=rows[~counts],
            conditions=conditions,
        )

    @property
    def types(self) -> dict[str, str]:
        """Each controller's type, in the order of the scenario."""
        return dict(self.rows[["controller", "type"]].drop_duplicates("controller").to_numpy())

    @property
    def colours(self) -> dict[str, str]:
        return colours(self.types)

    @property
    def contenders(self) -> list[str]:
        """The controllers that are no baseline."""
        return [name for name, kind in self.types.items() if kind not in BASELINES]

    @property
    def bill_is_objective(self) -> bool:
        """Whether nothing but the bill counted."""
        return self.rows["cost_eur"].equals(self.rows["objective_eur"])

    def by_controller(self) -> dict[str, pd.DataFrame]:
        """Return each controller's rows."""
        return {str(name): rows for name, rows in self.rows.groupby("controller", sort=False)}

    def alike_in(self, columns: list[str]) -> Any:
        """Return a number for each row, the same for rows with the same values of these."""
        return self.values.groupby(columns, dropna=False, sort=False).ngroup() if columns else 0


def pooled_share(rows: pd.DataFrame) -> Uncertain:
    """Return the savings share, with the runs added up before dividing."""
    eur = rows[["thermostat_objective_eur", "objective_eur", "optimum_objective_eur"]].dropna()
    if savings_share(*eur.sum()) is None:
        return Uncertain()
    thermostat, this, optimum = (eur[column] for column in eur)
    return _certain_for_baselines(ratio(rows, thermostat - this, thermostat - optimum), rows)


def percent_saved(rows: pd.DataFrame) -> Uncertain:
    """Return the saving on the thermostat's bill, with the runs added up before dividing."""
    thermostat = rows["thermostat_cost_eur"], rows["thermostat_energy_kwh"]
    saved = percent_change(rows, rows["cost_eur"], *thermostat).times(-1)
    return _certain_for_baselines(saved, rows)


def net_saved(rows: pd.DataFrame) -> Uncertain:
    """Return the saving on the thermostat's objective in euros a day, which the share is of."""
    columns = ("objective_eur", "thermostat_objective_eur", "thermostat_energy_kwh")
    saved = euro_change(rows, *(rows[column] / rows["days"] for column in columns)).times(-1)
    return _certain_for_baselines(saved, rows)


def euro_change(
    periods: pd.DataFrame, this_eur: pd.Series, base_eur: pd.Series, base_kwh: pd.Series
) -> Uncertain:
    """Return a cost's mean change. It is the percentage in euros, so both are equally clear.

    An interval of its own would mostly show that winters differ in price, not who is cheaper.
    """
    percent = percent_change(periods, this_eur, base_eur, base_kwh)
    if math.isnan(percent.value):
        return ratio(periods, this_eur - base_eur)
    return percent.times(base_eur.mean() / 100)


def percent_change(
    periods: pd.DataFrame, this_eur: pd.Series, base_eur: pd.Series, base_kwh: pd.Series
) -> Uncertain:
    """Return a cost's change in percent of another, unless that one is near zero."""
    both = this_eur.notna() & base_eur.notna()
    if saving_percent(base_eur[both].sum(), this_eur[both].sum(), base_kwh[both].sum()) is None:
        return Uncertain()
    return ratio(periods, 100 * (this_eur - base_eur), base_eur)


def _certain_for_baselines(estimate: Uncertain, rows: pd.DataFrame) -> Uncertain:
    by_definition = rows["type"].isin(BASELINES).all() and math.isclose(estimate.reach + 1, 1)
    return Uncertain(estimate.value) if by_definition else estimate
