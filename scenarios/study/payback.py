"""What each option of a study saves against the scenario as it is, and whether that pays."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heatlab.scenarios.run.scores import reach, relative_scores, worse_comfort
from heatlab.scenarios.study.design import dotted
from heatlab.scenarios.study.folder import AS_IT_IS, OPTION, Case, Price, outcomes_of
from heatlab.scenarios.study.results import Results, Uncertain
from heatlab.twin.core.toml import read_values

SEASONS = ("Dec–Feb", "Mar–May", "Jun–Aug", "Sep–Nov")
LEAST_DAYS = 7  # of each season, for a yearly figure
_SEASON_DAYS = 365.25 / len(SEASONS)
_MONTH_DAYS = 30
_SPELLS = 4  # of a season, whose spread gives the interval
_COMFORT = ("too_cold_kh", "hot_water_short_kwh")


@dataclass(frozen=True, kw_only=True)
class Change:
    """One option under one controller."""

    option: str
    controller: str
    price: Price
    before: dict[str, Any]  # the scenario's values, by their dotted keys
    after: dict[str, Any]
    days: pd.DataFrame  # a row a date: `saving_eur`, and figures with `before_` and `after_`

    @property
    def changed(self) -> dict[str, tuple[Any, Any]]:
        """The keys that differ, with both values. None is a key that is left out."""
        both = {k: (self.before.get(k), self.after.get(k)) for k in self.before | self.after}
        return {key: (a, b) for key, (a, b) in both.items() if a != b and key != "title"}

    @property
    def changes_hot_water(self) -> bool:
        """Whether only one of the two heats water, so that their bills do not compare."""
        return None in self.changed.get("home.tank.litres", ())

    @property
    def span_days(self) -> float:
        return self.days["length_days"].sum()

    def daily(self, column: str) -> pd.Series:
        """Return a figure of the days that ran whole."""
        return self.days.loc[self.days["length_days"] == 1, column]

    @property
    def yearly_eur(self) -> Uncertain:
        return yearly(self.daily("saving_eur"))

    @property
    def pays_below_eur(self) -> Uncertain:
        """What it saves over its life, without interest."""
        return self.yearly_eur.times(self.price.life_years)

    @property
    def payback_years(self) -> float:
        """How long it takes to earn its price: inf for never, and NaN if that is unknown."""
        yearly_eur = self.yearly_eur.value
        return math.inf if yearly_eur <= 0 else self.price.price_eur / yearly_eur

    @property
    def worse(self) -> dict[str, float]:
        """The scores of comfort that it makes worse, and by how much."""
        after, before = (
            {key: self.days[f"{side}_{key}"].sum() for key in _COMFORT}
            for side in ("after", "before")
        )
        months = max(self.span_days / _MONTH_DAYS, 1)  # what goes unnoticed is so in each month
        monthly = ({key: each[key] / months for key in each} for each in (after, before))
        return {key: after[key] - before[key] for key in worse_comfort(*monthly)}

    def even_fixed_eur_mwh(self) -> float | None:
        """Return the fixed price that costs as much as the market's, if it swaps those two."""
        key = "tariff.fixed_eur_mwh"
        if None not in self.changed.get(key, ()):
            return None
        side, values = ("after", self.after) if key in self.after else ("before", self.before)
        has_periods = any("fixed_eur_mwh" in each for each in values.get("tariff.schedule", []))
        if has_periods or "tariff.export_offset_eur_mwh" in values:  # one price is not all of it
            return None
        is_year = not math.isnan(self.yearly_eur.value)
        saving_eur, kwh = (
            yearly(self.daily(column)).value if is_year else self.days[column].sum()
            for column in ("saving_eur", f"{side}_import_kwh")
        )
        taxed_mwh = kwh / 1e3 * (1 + values["tariff.vat_percent"] / 100)
        gain_eur = saving_eur if side == "after" else -saving_eur
        return values[key] + gain_eur / taxed_mwh if taxed_mwh > 0 else None


def by_season(daily: pd.Series) -> dict[str, pd.Series]:
    """Return the days of each season that has any."""
    seasons = pd.DatetimeIndex(daily.index).month % 12 // 3
    return {name: daily[seasons == n] for n, name in enumerate(SEASONS) if n in seasons}


def yearly(daily: pd.Series) -> Uncertain:
    """Return a year's sum from each season's mean day, unless a season has too few days.

    >>> yearly(pd.Series(2.0, pd.date_range("2025-01-01", periods=300))).value
    730.5
    """
    seasons = [days.to_numpy() for days in by_season(daily).values() if len(days) >= LEAST_DAYS]
    if len(seasons) < len(SEASONS):
        return Uncertain()
    spells = [[spell.mean() for spell in np.array_split(days, _SPELLS)] for days in seasons]
    variances = np.var(spells, axis=1, ddof=1) / _SPELLS
    total = sum(days.mean() for days in seasons)
    if not variances.any():
        return Uncertain(float(total * _SEASON_DAYS), 0)
    # By Welch and Satterthwaite, as one season may hold nearly all the spread.
    freedom = (_SPELLS - 1) * variances.sum() ** 2 / (variances**2).sum()
    margin = reach(math.sqrt(variances.sum()), int(freedom) + 1)
    return Uncertain(float(total * _SEASON_DAYS), margin * _SEASON_DAYS)


def changes(results: Results) -> list[Change]:
    """Return each option under each controller, over the cases that are finished both ways."""
    found: dict[tuple[str, str], list[pd.DataFrame]] = defaultdict(list)
    values: dict[str, list[dict[str, Any]]] = {}
    for base, case in _pairs(results):
        before, after = (outcomes_of(results.folder, each) or {} for each in (base, case))
        option = str(case.cells[OPTION])
        if option not in values:
            paths = (results.folder.scenario_path(each.number) for each in (base, case))
            values[option] = [dotted(read_values(path)) for path in paths]
        for name in filter(after.__contains__, before):
            found[option, name].append(_days(case, before[name], after[name]))
    return [
        Change(
            option=option,
            controller=name,
            price=results.manifest.options[option],
            before=values[option][0],
            after=values[option][1],
            days=pd.concat(found[option, name]).groupby(level=0).mean(),
        )
        for option in results.manifest.options
        for name in results.types
        if (option, name) in found
    ]


def _pairs(results: Results) -> Iterator[tuple[Case, Case]]:
    """Give each option's cases, each after the one that is alike without the option."""

    def setting(case: Case) -> str:
        return repr([cell for column, cell in case.cells.items() if column != OPTION])

    counted = set(results.rows["case"])
    cases = [case for case in results.manifest.cases if case.number in counted]
    bases = {setting(case): case for case in cases if case.cells[OPTION] == AS_IT_IS}
    for case in cases:
        if case.cells[OPTION] != AS_IT_IS and setting(case) in bases:
            yield bases[setting(case)], case


def _days(case: Case, before: Mapping[str, Any], after: Mapping[str, Any]) -> pd.DataFrame:
    def figures(outcome: Mapping[str, Any]) -> pd.DataFrame:
        days = pd.DataFrame(outcome["days"])
        days["import_kwh"] = days.get("import_kwh", days["energy_kwh"])  # a room buys all it uses
        return days.reindex(columns=["cost_eur", "import_kwh", *_COMFORT], fill_value=0)

    days = figures(before).add_prefix("before_").join(figures(after).add_prefix("after_")).dropna()
    # A battery that ends a month full has not wasted that charge.
    left_eur = relative_scores(after["scores"], before["scores"], None).get("left_eur", 0)
    days["saving_eur"] = days["before_cost_eur"] - days["after_cost_eur"] + left_eur / len(days)
    days["length_days"] = np.minimum(case.days - np.arange(len(days)), 1)
    return days.set_axis(pd.date_range(case.start, periods=len(days)))
