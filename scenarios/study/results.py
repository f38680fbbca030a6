"""A study's results, pooled with intervals that resample winters, and start dates within them.

Days and seeds share their weather and prices, so resampling those would promise too much.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from heatlab.scenarios.run import scores
from heatlab.scenarios.run.scores import BASELINES, saving_percent, savings_share
from heatlab.scenarios.study.folder import (
    FINISHED,
    Conditions,
    Manifest,
    StudyFolder,
    conditions_of,
    outcomes_of,
)
from heatlab.scenarios.words import UNDEFINED, count, number
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.randomness import generator

FEWEST = 3  # winters or start dates; two give an interval that is far too wide to say anything
PERIOD = ["season", "start"]
_DRAWS = 1000
_BILLED = ["cost_eur", "objective_eur", "energy_kwh"]
_PAIRED = [
    *("daily_cost_eur", "daily_objective_eur", "daily_energy_kwh", "mean_indoor_c"),
    *("daily_too_cold_kh", "daily_too_warm_kh", "daily_hot_water_short_kwh", "starts_per_day"),
    "daily_over_limit_kwh",
]


@dataclass(frozen=True)
class Uncertain:
    """A figure, and how far its 95% interval reaches on either side. NaN is unknown."""

    value: float = math.nan
    reach: float = math.nan

    def __abs__(self) -> "Uncertain":
        return Uncertain(abs(self.value), self.reach)

    def times(self, factor: float) -> "Uncertain":
        """Return it in another unit."""
        return Uncertain(self.value * factor, self.reach * abs(factor))

    def spelled(self, decimals: int, unit: str = "") -> str:
        """Spell it as 1.2 ± 0.3."""
        if math.isnan(self.value):
            return UNDEFINED
        reach = "" if math.isnan(self.reach) else f" ± {number(self.reach, decimals)}"
        return number(self.value, decimals) + reach + unit

    def in_a_sentence(self, decimals: int, unit: str = "") -> str:
        """Spell it so that no line breaks within it."""
        return self.spelled(decimals, unit).replace(" ", "\N{NO-BREAK SPACE}")


def ratio(periods: pd.DataFrame, above: pd.Series, below: pd.Series | float = 1.0) -> Uncertain:
    """Return sum(above) / sum(below), which by default is a mean. Rows with a NaN are left out."""
    sums = periods[PERIOD].assign(above=above, below=below).dropna().groupby(PERIOD).sum()
    if sums.empty or sums["below"].sum() <= 0:
        return Uncertain()
    value, sizes = float(sums["above"].sum() / sums["below"].sum()), _clusters(sums.index)
    if (n := len(sizes)) < FEWEST:
        return Uncertain(value)
    drawn_above, drawn_below = (_weights(sizes) @ sums.to_numpy(float)).T
    with np.errstate(all="ignore"):
        error = np.std(drawn_above / drawn_below)
    # Resampling a few clusters understates their spread, and that spread is itself uncertain.
    return Uncertain(value, scores.reach(error * math.sqrt(n / (n - 1)), n))


def basis(periods: pd.DataFrame, days: float) -> str:
    """Say what the intervals rest on, or that there is too little for any."""
    dates = periods[PERIOD].drop_duplicates()
    winters = dates["season"].nunique()
    noun = "winter" if dates["season"].str.contains("-").any() else "summer"
    found = f"{count(len(dates), 'start date')} in {count(winters, noun)}"
    if winters >= FEWEST:
        return (
            f"± is a 95% interval that resamples {noun}s, and the start dates within each: {found}."
        )
    if len(dates) < FEWEST:
        return (
            f"There are no intervals: {found} {'is' if len(dates) == 1 else 'are'} too few, and "
            f"seeds alone would say nothing of other weather and prices. Vary start over at least "
            f"{FEWEST} dates, best in as many {noun}s."
        )
    overlap = pd.to_datetime(dates["start"]).sort_values().diff().min() < pd.Timedelta(days=days)
    return (
        f"± is a 95% interval that resamples {found}. These are too few {noun}s to resample, so "
        f"it says nothing of other {noun}s."
    ) + " The runs overlap in time, which makes it too narrow." * bool(overlap)


def _clusters(periods: pd.Index) -> tuple[int, ...]:
    """Return how many start dates each winter has. With too few winters, each date stands alone."""
    sizes = periods.get_level_values("season").value_counts().sort_index()
    return tuple(sizes) if len(sizes) >= FEWEST else (1,) * len(periods)


@lru_cache(maxsize=4)
def _weights(sizes: tuple[int, ...]) -> Floats:
    """Return how often each start date occurs in each draw."""
    random = generator(0, "resampling")
    winters = random.multinomial(len(sizes), [1 / len(sizes)] * len(sizes), _DRAWS).T
    draws = (random.multinomial(k * n, [1 / n] * n) for k, n in zip(winters, sizes, strict=True))
    return np.hstack(list(draws), dtype=float)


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
        rows = finished[["case", "seed", "controller", "type", *manifest.figures]]
        rows = rows.join(periods, on="case")
        rows["hot_water_short_kwh"] = rows.get("hot_water_short_kwh", 0.0)
        rows["daily_over_limit_kwh"] = rows.get("over_limit_kwh", 0.0) / rows["days"]
        for kind in BASELINES:
            first = rows[rows["type"] == kind].drop_duplicates("case").set_index("case")
            rows = rows.join(first[_BILLED].add_prefix(f"{kind}_"), on="case")
        for column in (
            *_BILLED,
            "too_cold_kh",
            "too_warm_kh",
            "discomfort_kh",
            "hot_water_short_kwh",
        ):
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
    def place(self) -> str:
        return "home" if self.manifest.has_homes else "room"

    @property
    def types(self) -> dict[str, str]:
        """Each controller's type, in the order of the scenario."""
        return dict(self.rows[["controller", "type"]].drop_duplicates("controller").to_numpy())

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


@dataclass(frozen=True)
class Pair:
    """Two controllers' figures, row by row on the same weather, prices, noise and settings."""

    one: pd.DataFrame
    other: pd.DataFrame

    def gap(self, column: str) -> Uncertain:
        """Return the mean of the one less the other."""
        return ratio(self.one, self.one[column] - self.other[column])

    def percent(self, column: str) -> Uncertain:
        """Return the gap in a cost as a percentage of the other's, unless that is near zero."""
        return percent_change(*self._costs(column))

    def euros(self, column: str) -> Uncertain:
        """Return the gap in a cost."""
        return euro_change(*self._costs(column))

    def _costs(self, column: str) -> tuple[pd.DataFrame, pd.Series, pd.Series, pd.Series]:
        return self.other, self.one[column], self.other[column], self.other["daily_energy_kwh"]


class Pairs:
    """Any two controllers of a study, over the cases that both ran in."""

    def __init__(self, results: Results) -> None:
        # Where the list of controllers is varied, cases that differ in nothing else are pairs too.
        others = [name for name in results.values if name != "controllers"]
        rows = results.rows.assign(pair=results.alike_in(list(map(str, others))))
        self._means = {
            name: own.groupby([*PERIOD, "pair", "seed"])[_PAIRED].mean()
            for name, own in rows.groupby("controller")
        }

    def of(self, one: str, other: str) -> Pair | None:
        """Return a pair, unless the two never met."""
        ones, others = self._means[one].align(self._means[other], join="inner", axis=0)
        return None if ones.empty else Pair(ones.reset_index(), others.reset_index())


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
