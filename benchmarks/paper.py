"""The tables of docs/paper.md: python benchmarks/paper.py [--resume] [--workers N]

The published learners and claims on Elia's imbalance prices, and on day-ahead prices.
"""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from support.real_data import IMBALANCE_FILE, require_data, winter_file
from support.tables import print_table

import heatlab
from heatlab.scenarios.report.study import tallies
from heatlab.scenarios.study.folder import FAILED, StudyFolder, claims_of
from heatlab.scenarios.study.results import Results, percent_saved, ratio
from heatlab.scenarios.words import number

RESULTS = Path(__file__).resolve().parent / "results" / "paper"
WINTER = winter_file("2024-25")
# Four spans of 40 days, end to end, so that no two share a day.
STARTS = [f"{day}T00:00:00Z" for day in ("2024-11-01", "2024-12-11", "2025-01-20", "2025-03-01")]
MARKETS = {
    "imbalance": (IMBALANCE_FILE, [1, 2]),
    "day-ahead": (WINTER, [1]),
}
LEARNING_DAYS = 20


def studied(market: str, workers: int | None) -> Results:
    """Run the bundled study on one market's prices, known in advance as the paper assumes."""
    prices, seeds = MARKETS[market]
    keys = {"prices.file": str(prices), "prices.known": "always", "weather.file": str(WINTER)}
    folder = StudyFolder(RESULTS / market)
    keys |= {"start": STARTS, "seeds": seeds}
    table = heatlab.study("paper", keys, out=folder.path, workers=workers)
    for error in table["error"][table["status"] == FAILED]:
        raise SystemExit(f"A case of {folder.results_path} failed: {error}")
    return Results.of(folder, folder.manifest(), table)


def savings(results: Results) -> Iterator[list[str]]:
    """Give each controller's row: pooled, with its interval over spans and its range over cases."""
    days = pd.read_csv(results.folder.days_path).query(f"day > {LEARNING_DAYS}")
    later_eur = days.pivot_table("cost_eur", "case", "controller", aggfunc="sum")
    possible_eur = later_eur["thermostat"] - later_eur["optimum"]
    for name, rows in results.by_controller().items():
        rows, saved_eur = rows.set_index("case"), later_eur["thermostat"] - later_eur[name]
        saved = share = ""
        if name != "thermostat":
            saved = percent_saved(rows).spelled(0) + spread(rows["saving_percent"], 0)
        if name in results.contenders:
            pooled = ratio(rows, saved_eur, possible_eur)
            share = pooled.spelled(2) + spread(saved_eur / possible_eur, 2)
        bill, cold = (rows[key].mean() for key in ("daily_cost_eur", "daily_too_cold_kh"))
        mean = number(rows["mean_indoor_c"].mean(), 1)
        yield [f"`{name}`", number(bill, 2), saved, share, mean, number(cold, 2)]


def spread(values: pd.Series, decimals: int) -> str:
    """Spell the lowest and the highest case."""
    return f" ({number(values.min(), decimals)} to {number(values.max(), decimals)})"


def main() -> None:
    """Run both studies, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs that are already done")
    parser.add_argument("--workers", type=int, help="the default is one a core")
    options = parser.parse_args()
    require_data(WINTER, IMBALANCE_FILE)
    if not options.resume:
        shutil.rmtree(RESULTS, ignore_errors=True)
    studies = {market: studied(market, options.workers) for market in MARKETS}

    counts = [tallies(claims_of(each.folder, each.manifest)) for each in studies.values()]
    rows = [
        [claim, *("{} of {}".format(*each.loc[claim]) for each in counts)]
        for claim in counts[0].index
    ]
    print_table("Reproduced, of the cases that decide it", ["claim", *MARKETS], rows)
    header = ["prices", "controller", "bill, EUR a day", "saved, %", "savings share, days 21–40"]
    rows = [[market, *row] for market, each in studies.items() for row in savings(each)]
    print_table("Savings", [*header, "mean, °C", "too cold, K·h a day"], rows)


if __name__ == "__main__":
    main()
