"""Scores over winters, and their spelling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd
from scipy.stats import t

from heatlab.scenarios.run.scores import savings_share

EARLY, LATE, WHOLE = (3, 10), (21, 60), (1, 60)


@dataclass(frozen=True)
class Costs:
    """What is counted beside the market price."""

    start_eur: float = 0.0
    fee_eur_mwh: float = 0.0


def sums(days: pd.DataFrame, column: str, span: tuple[int, int] = WHOLE) -> pd.DataFrame:
    """Return a column's sum for each winter (rows) and controller (columns)."""
    chosen = days[days["day"].between(*span)]
    return chosen.pivot_table(column, "winter", "controller", aggfunc="sum")


def with_costs(days: pd.DataFrame, costs: Costs) -> pd.DataFrame:
    """Add starts and fees to `cost_eur`."""
    added_eur = costs.start_eur * days["starts"] + costs.fee_eur_mwh * days["energy_kwh"] / 1e3
    return days.assign(cost_eur=days["cost_eur"] + added_eur)


def shares(days: pd.DataFrame, name: str, span: tuple[int, int]) -> pd.Series:
    """Return each winter's savings share, with its runs pooled before dividing."""
    eur = sums(days, "cost_eur", span)[["thermostat", name, "optimum"]]
    return eur.apply(lambda winter: savings_share(*winter), axis=1).astype(float)


def percent_saved(days: pd.DataFrame, name: str, span: tuple[int, int] = LATE) -> pd.Series:
    """Return each winter's saving against the thermostat."""
    eur = sums(days, "cost_eur", span)
    return 100 * (1 - eur[name] / eur["thermostat"])


def mean_of(days: pd.DataFrame, name: str, column: str) -> float:
    """Return a controller's mean over all days."""
    return float(days[column][days["controller"] == name].mean())


def interval(values: pd.Series, decimals: int = 2) -> str:
    """Spell the mean over winters, with its 95% interval and how many were undefined."""
    known = values.dropna()
    if len(known) < 2:
        return "–" if known.empty else f"{known.iloc[0]:z.{decimals}f}"
    half = t.ppf(0.975, len(known) - 1) * known.sem()
    note = f" ({len(known)} winters)" if len(known) < len(values) else ""
    return f"{known.mean():z.{decimals}f} ± {half:.{decimals}f}{note}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table as Markdown."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
