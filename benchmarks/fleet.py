"""How controllers keep a feeder's limit, and what that costs: `python benchmarks/fleet.py`.

The fleet is drawn around the reference home, on real prices and weather. Its bill has no peak
charge unless asked, so only a coordinator keeps the homes apart. Each limit is a share of the
fleet's highest quarter-hour under `thermostat`. A planner takes about 20 processor seconds for each
day of 100 homes, and a coordinator runs once for each limit.
"""

import argparse
import time
from typing import Any, NamedTuple

import pandas as pd
from support.real_data import require_data, winter_file
from support.tables import print_table

from heatlab.controllers.registry import FLEET_KINDS, FORESEEING
from heatlab.scenarios.run.rollout import inputs_of, roll_out_fleet
from heatlab.scenarios.run.scores import left_eur, own_scores, quarter_means
from heatlab.twin.core.time import QUARTERS_PER_DAY, STEPS_PER_DAY

MONTH_DAYS = 30


class Outcome(NamedTuple):
    """What one controller did."""

    quarters: pd.DataFrame
    scores: dict[str, Any]  # of the scored days
    homes: pd.DataFrame
    rounds: float | None
    processor_s: float


def outcome(name: str, limit_w: float | None, args: argparse.Namespace) -> Outcome:
    """Run the fleet under one controller."""
    file = str(winter_file(args.winter))
    year = int(args.winter[:4]) + (args.start < "07")
    keys = {"start": f"{year}-{args.start}T00:00:00Z", "days": args.days, "seed": year}
    keys |= {"prices.file": file, "weather.file": file, "controllers": [name]}
    keys |= {"fleet.homes": args.homes, "fleet.spread": 0.2}
    keys |= {} if limit_w is None else {"fleet.limit_w": limit_w}
    keys |= {} if args.peak_charge or args.rooms else {"tariff.peak_eur_kw_month": 0}
    inputs, began_s = inputs_of("demo" if args.rooms else "home", keys), time.process_time()
    controller: Any = name if name in FORESEEING else inputs.scenario.new_controller(name)
    rows, homes = roll_out_fleet(inputs, controller)
    said = {} if name in FORESEEING else controller.remarks(inputs.scenario.end_s)
    return Outcome(
        quarter_means(rows),
        own_scores(rows[(args.from_day - 1) * STEPS_PER_DAY :], inputs.scenario),
        homes,
        said.get("notes", {}).get("rounds_per_replan"),
        time.process_time() - began_s,
    )


def saving_eur(this: Outcome, thermostat: Outcome) -> float:
    """Return the saving, with the worth of the heat that is left."""
    own, base = this.scores, thermostat.scores
    left = left_eur(own, base) if "left_heat_kwh" in own else 0.0
    return base["cost_eur"] - own["cost_eur"] + left


def row(
    name: str, outcomes: dict[str, Outcome], limit_w: float, args: argparse.Namespace
) -> list[str]:
    """Return a controller's figures under a limit."""
    this, thermostat = outcomes[name], outcomes["thermostat"]
    quarters, first = this.quarters, (args.from_day - 1) * QUARTERS_PER_DAY
    over_kwh = (quarters["feeder_w"] - limit_w).clip(lower=0) * quarters["hours"] / 1e3
    colder_kh = (this.homes["too_cold_kh"] - thermostat.homes["too_cold_kh"]).max()
    saved_eur = saving_eur(this, thermostat)
    shares = [
        f"{saved_eur / saving_eur(outcomes[other], thermostat):z.3f}" if other in outcomes else "–"
        for other in ("mpc", "optimum")
    ]
    return [
        f"`{name}`",
        f"{quarters['feeder_w'][first:].max() / 1e3:.0f}",
        f"{over_kwh[first:].sum():.1f}",
        f"{over_kwh[:first].sum():.1f}",
        f"{saved_eur:z.0f}",
        *shares,
        f"{colder_kh * MONTH_DAYS / args.days:.2f}",
        f"{this.scores.get('hot_water_short_kwh', 0):.1f}",
        f"{this.scores['starts_per_day']:.1f}",
        "–" if this.rounds is None else f"{this.rounds:.2f}",
        f"{this.processor_s:.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("controllers", nargs="*", default=["mpc", "fleet-mpc"])
    parser.add_argument("--homes", type=int, default=100)
    parser.add_argument("--winter", default="2023-24")
    parser.add_argument("--start", default="01-01", help="month and day")
    parser.add_argument("--days", type=int, default=10)
    parser.add_argument("--from-day", type=int, default=3, help="the first day that is scored")
    parser.add_argument("--limits", type=float, nargs="+", default=[1, 0.75])
    parser.add_argument("--peak-charge", action="store_true", help="keep the home's own")
    parser.add_argument(
        "--rooms", action="store_true", help="the paper's rooms, at wholesale prices"
    )
    args = parser.parse_args()
    require_data(winter_file(args.winter))

    coordinators = [n for n in args.controllers if n in FLEET_KINDS and n != "thermostat"]
    names = list(dict.fromkeys(["thermostat", *args.controllers]))
    outcomes = {name: outcome(name, None, args) for name in names if name not in coordinators}
    peak_w = float(outcomes["thermostat"].quarters["feeder_w"].max())
    header = ["controller", "peak, kW", "over the limit, kWh", f"before day {args.from_day}"]
    header += ["saved, EUR", "of `mpc`'s", "of `optimum`'s", "most colder, K·h a month"]
    header += ["hot water short, kWh", "starts a day", "rounds a replan", "processor, s"]
    for share in args.limits:
        limit_w = share * peak_w
        outcomes |= {name: outcome(name, limit_w, args) for name in coordinators}
        title = (
            f"{args.homes} homes under {limit_w / 1e3:.1f} kW, {share:g} of the thermostat's peak"
        )
        print_table(title, header, [row(name, outcomes, limit_w, args) for name in names])


if __name__ == "__main__":
    main()
