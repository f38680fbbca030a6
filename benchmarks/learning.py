"""The learning tables of docs/benchmarks.md: python benchmarks/learning.py [--resume]"""

import argparse
import shutil

import pandas as pd
from support import designs
from support.designs import EVERY_DATE, ONE_A_WINTER, TUNING_DATES
from support.experiments import RESULTS, run_all
from support.real_data import IMBALANCE_FILE, require_data
from support.tables import (
    EARLY,
    LATE,
    Costs,
    interval,
    mean_of,
    percent_saved,
    print_table,
    shares,
    sums,
    with_costs,
)

FREE, PRICED, RETAIL = Costs(), Costs(start_eur=0.01), Costs(fee_eur_mwh=150)
LEARNERS = ("mabrl", "mpc")
Picks = dict[str, dict[Costs, str]]


def tuned(days: pd.DataFrame) -> dict[Costs, str]:
    """Return, for each way of counting, the controller with the lowest cost over the winters."""
    costs = {
        each: sums(with_costs(days, each), "cost_eur", LATE) for each in (FREE, PRICED, RETAIL)
    }
    return {key: eur.div(eur.min(axis=1), axis=0).mean().idxmin() for key, eur in costs.items()}


def one_a_winter(days: pd.DataFrame) -> pd.DataFrame:
    """Return the runs that the smaller experiments share with the main one."""
    return days[days.set_index(["winter", "month"]).index.isin(ONE_A_WINTER)]


def headline(rivals: pd.DataFrame, picks: Picks) -> None:
    """Print the shares, and what they cost in comfort and starts."""
    free = pd.concat([designs.FREE_STARTS.days(), rivals])
    priced = with_costs(pd.concat([designs.PRICED_STARTS.days(), rivals]), PRICED)
    paper = pd.concat([one_a_winter(free), designs.PAPER.days()])
    names = {name: (name, name) for name in LEARNERS}
    names |= {words: (best[FREE], best[PRICED]) for words, best in picks.items()}
    rows = [
        [
            words,
            *(interval(shares(free, a, s)) for s in (EARLY, LATE)),
            interval(shares(priced, b, LATE)),
        ]
        for words, (a, b) in names.items()
    ]
    rows += [
        [name, *(interval(shares(paper, name, s)) for s in (EARLY, LATE)), "not run"]
        for name in designs.PAPER.controllers
    ]
    print_table(
        "Savings share", ["", "days 3–10", "days 21–60", "days 21–60, 1 cent a start"], rows
    )

    columns = [(free, EARLY), (free, LATE), (priced, LATE)]
    each = pd.concat([shares(d, name, span) for name in LEARNERS for d, span in columns], axis=1)
    header = [f"{name}, {words}" for name in LEARNERS for words in ("3–10", "21–60", "1 cent")]
    print_table("By winter", ["", *header], each.map("{:.2f}".format).itertuples())

    rows = [
        [f"{name}{words}", f"{60 * mean_of(days, name, 'cost_eur'):.2f}", *comfort(days, name)]
        for days, words, chosen in (
            (free, "", ["thermostat", *(a for a, _ in names.values()), "optimum"]),
            (designs.PRICED_STARTS.days(), ", 1 cent a start", [*LEARNERS, "optimum"]),
        )
        for name in chosen
    ]
    header = ["bill, EUR", "saved, %", "mean °C", "too cold, K·h", "too warm, K·h", "starts a day"]
    print_table("A run of 60 days", ["", *header], rows)
    rows = [[name, *limits([free, priced], name)] for name in LEARNERS]
    print_table(
        "Worst case", ["", "more too cold, K·h", "starts / optimum", "too warm / optimum"], rows
    )


def comfort(days: pd.DataFrame, name: str) -> list[str]:
    """Return a controller's saving, comfort and starts in a mean run."""
    per_run = (f"{60 * mean_of(days, name, key):.1f}" for key in ("too_cold_kh", "too_warm_kh"))
    mean_c, starts = (f"{mean_of(days, name, key):.1f}" for key in ("mean_indoor_c", "starts"))
    return [f"{percent_saved(days, name, (1, 60)).mean():.1f}", mean_c, *per_run, starts]


def limits(experiments: list[pd.DataFrame], name: str) -> list[str]:
    """Return the worst single run's cold beyond the thermostat's, and ratios to the optimum."""
    runs = pd.concat(
        days.groupby(["winter", "month", "controller"]).sum().unstack() for days in experiments
    )
    cold = runs["too_cold_kh"][name] - runs["too_cold_kh"]["thermostat"]
    ratios = (runs[key][name] / runs[key]["optimum"] for key in ("starts", "too_warm_kh"))
    return [f"{values.max():.2f}" for values in (cold, *ratios)]


def tariffs(rivals: pd.DataFrame, picks: Picks) -> None:
    """Print what is left with retail fees, and on imbalance prices."""
    days = pd.concat([designs.RETAIL.days(), with_costs(one_a_winter(rivals), RETAIL)])
    names = [*LEARNERS, *(best[RETAIL] for best in picks.values()), "optimum"]
    rows = [
        [
            n,
            interval(shares(days, n, LATE)),
            interval(percent_saved(days, n), 1),
            comfort(days, n)[-1],
        ]
        for n in names
    ]
    print_table("Fees of 150 EUR/MWh", ["", "share", "saved, %", "starts a day"], rows)
    rows = [
        [words, name, interval(shares(days, name, LATE)), interval(percent_saved(days, name), 1)]
        for words, experiment in designs.IMBALANCE.items()
        for days in [experiment.days()]
        for name in (*LEARNERS, "optimum")
    ]
    print_table("Imbalance prices", ["forecast", "", "share", "saved, %"], rows)


def variants() -> None:
    """Print the ablation, and the trade between savings and starts."""
    days = pd.concat(
        [one_a_winter(designs.FREE_STARTS.days()), designs.VARIANTS.days(), designs.TREES.days()]
    )
    names = {words: f"without-{i}" for i, words in enumerate(designs.ABLATIONS)}
    rows = [
        [
            words,
            *(interval(shares(days, name, s) - shares(days, "mabrl", s)) for s in (EARLY, LATE)),
        ]
        for words, name in (names | {"no past in the state, and trees": "trees"}).items()
    ]
    print_table("Change in mabrl's share", ["", "days 3–10", "days 21–60"], rows)
    names = {"0": "mabrl"} | {str(r): f"reluctant-{i}" for i, r in enumerate(designs.RELUCTANCES)}
    rows = [
        [words, f"{mean_of(days, name, 'starts'):.1f}", interval(shares(days, name, LATE))]
        for words, name in (names | {"thermostat": "thermostat"}).items()
    ]
    print_table("Savings against starts", ["start_reluctance", "starts a day", "share"], rows)


def rooms() -> None:
    """Print how the same settings fare elsewhere."""
    rows = []
    for words, experiment in designs.UNLIKE.items():
        days = experiment.days()
        late = [shares(days, name, LATE) for name in LEARNERS]
        least = min(percent_saved(days, name, (1, 60)).min() for name in LEARNERS)
        lowest = min(each.min() for each in late)
        rows.append([words, *map(interval, late), f"{lowest:.2f}", f"{least:.1f}"])
    print_table("Unlike rooms", ["", *LEARNERS, "lowest share", "least saved, %"], rows)

    days = designs.FOREIGN.days()
    rows = [
        [name, interval(percent_saved(days, name), 1), f"{mean_of(days, name, 'starts'):.1f}"]
        for name in designs.FOREIGN.controllers
    ]
    print_table("A foreign room (synthetic)", ["", "saved, %", "starts a day"], rows)
    both = {
        "as usual": one_a_winter(designs.PRICED_STARTS.days()),
        "with neither": designs.CERTAIN.days(),
    }
    rows = [
        [words, interval(shares(with_costs(d, PRICED), "mpc", LATE))] for words, d in both.items()
    ]
    print_table("mpc at 1 cent a start: sensor noise and forecast error", ["", "share"], rows)


def main() -> None:
    """Tune the rivals, run everything, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true", help="keep the runs that are already done")
    parser.add_argument("--workers", type=int, help="the default is one a core")
    options = parser.parse_args()
    require_data()
    require_data(IMBALANCE_FILE)
    if not options.resume:
        shutil.rmtree(RESULTS, ignore_errors=True)

    all_rules = designs.rules(TUNING_DATES, designs.RULES)
    all_bands = designs.bands(TUNING_DATES, designs.BANDS)
    run_all([all_rules, all_bands], options.workers)
    picks = {"tuned price-rule": tuned(all_rules.days()), "tuned band": tuned(all_bands.days())}
    rules, bands = (sorted(set(best.values())) for best in picks.values())
    rivals = [designs.rules(EVERY_DATE, rules), designs.bands(EVERY_DATE, bands)]
    # The longest runs go first, so that no core waits for one at the end.
    longest = [designs.VARIANTS, designs.TREES, designs.PAPER]
    usual = [designs.FREE_STARTS, designs.PRICED_STARTS, designs.RETAIL, designs.CERTAIN]
    elsewhere = [*designs.IMBALANCE.values(), *designs.UNLIKE.values(), designs.FOREIGN]
    run_all([*longest, *usual, *elsewhere, *rivals], options.workers)

    rows = [[words, *best.values()] for words, best in picks.items()]
    print_table("Tuned settings", ["", "free starts", "1 cent a start", "retail"], rows)
    rival_days = pd.concat(each.days() for each in rivals)
    headline(rival_days, picks)
    tariffs(rival_days, picks)
    variants()
    rooms()


if __name__ == "__main__":
    main()
