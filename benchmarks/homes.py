"""What controllers save in the reference home and its variants: `python benchmarks/homes.py`.

Each case runs from 1 November to 31 March, and is scored from day 8. Name parts to run only those.
Results are kept in a folder, so that a stopped benchmark goes on, and a controller runs again only
once its code or the plant's has changed. All of it takes about 25 processor minutes.
"""

import argparse
import hashlib
import json
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from support.real_data import REPORTED_WINTERS, TUNING_WINTERS, require_data, winter_file
from support.tables import interval, print_table

from heatlab.controllers.home.optimum.search import bound_eur
from heatlab.controllers.registry import HOME_KINDS
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import hindsight, inputs_of, roll_out
from heatlab.scenarios.run.scores import amounts, bill_of, savings_share, unheated_grid_w
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import STEPS_PER_DAY, wall_times
from heatlab.twin.feeds.household import Use

CLONE = Path(__file__).resolve().parents[1]
DAYS, UNSCORED_DAYS = 151, 7
MONTHS = {11: "Nov", 12: "Dec", 1: "Jan", 2: "Feb", 3: "Mar"}
BASELINES, BOUND = ("thermostat", "optimum"), "bound"
PLANNERS = tuple(name for name in ("mpc", "mabrl") if name in HOME_KINDS)
STEERING = "home.heat_pump.steering"


def zone(share: float, **keys: Any) -> dict[str, Any]:
    """Return a share of the reference home as a zone."""
    whole = {
        "air_capacity_j_k": 5.4e6,
        "mass_capacity_j_k": 3.6e7,
        "air_conductance_w_k": 90,
        "mass_conductance_w_k": 1800,
        "envelope_conductance_w_k": 110,
        "solar_aperture_m2": 6,
        "internal_gain_w": 400,
    }
    return {key: share * value for key, value in whole.items()} | {"solar_to_air": 1} | keys


HOMES: dict[str, dict[str, Any]] = {
    "reference": {},
    "no PV": {"home.pv": False},
    "radiators": {
        "home.zones.living.emitter_capacity_j_k": 9e5,
        "home.zones.living.emitter_conductance_w_k": 200,
        "home.zones.living.water_conductance_w_k": 1100,
    },
    "battery": {"home.battery": True},
    "three zones": {
        "home.zones": {
            "living": zone(0.55),
            "bedrooms": zone(0.35, neighbours_w_k={"living": 60}, low_c=18),
            "bath": zone(0.1, neighbours_w_k={"living": 20, "bedrooms": 15}, low_c=21, high_c=24),
        }
    },
    "fixed tariff": {
        "tariff": {
            "fixed_eur_mwh": 100,
            "fee_eur_mwh": 135,
            "vat_percent": 6,
            "export_fixed_eur_mwh": 40,
            "peak_eur_kw_month": 4.45,
            "peak_floor_w": 2500,
        }
    },
    "foreseeable": {"weather.forecast_error": "none"},  # and the same load and draws every day
}


@dataclass(frozen=True)
class Row:
    """A line of a table: a home, how it is steered, and on how many of the winters."""

    home: str
    steering: str = "setpoint"
    winters: int = 5

    def __str__(self) -> str:
        return f"{self.home}, by {self.steering}"


PARTS = {
    "reference": [Row("reference"), Row("reference", "power")],
    "no-pv": [Row("no PV", winters=3)],
    "variants": [
        *(Row(home, winters=1) for home in ("radiators", "battery", "three zones", "fixed tariff")),
        Row("reference", "sg-ready", 1),
    ],
    "foresight": [Row("foreseeable", winters=1), Row("foreseeable", "power", 1)],
    "bound": [Row("reference", winters=1), Row("no PV", winters=1)],
}


@dataclass(frozen=True)
class Case:
    """One controller in one home and winter."""

    home: str
    steering: str
    winter: str
    controller: str
    days: int

    def keys(self) -> dict[str, Any]:
        """Return its changes to the bundled scenario. Each winter has a seed of its own."""
        year, file = int(self.winter[:4]), str(winter_file(self.winter))
        name = "optimum" if self.controller == BOUND else self.controller
        span = {"start": f"{year}-11-01T00:00:00Z", "days": self.days, "seed": year}
        data = {"prices.file": file, "weather.file": file}
        return span | data | {"controllers": [name], STEERING: self.steering} | HOMES[self.home]

    def file(self, folder: Path) -> Path:
        """Return where its result is kept."""
        told = json.dumps([self.keys(), self.controller, code_of(self.controller)])
        return folder / f"{hashlib.sha256(told.encode()).hexdigest()[:20]}.csv"


@cache
def code_of(controller: str) -> str:
    """Return a hash of the code on which a controller's results depend."""
    places = ["twin/home", "twin/plants", "twin/feeds", "scenarios/run/rollout.py"]
    places += ["scenarios/run/scores.py", "scenarios/bundled/home.toml"]
    if controller in ("optimum", BOUND):
        places += ["controllers/home/optimum", "controllers/home/qp.py"]
    elif controller != "thermostat":
        places += ["controllers/home/rules.py" if controller == "price-rule" else "controllers"]
    paths = [CLONE / place for place in places]
    files = [
        f for path in paths for f in ([path] if path.is_file() else sorted(path.rglob("*.py")))
    ]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


def cases_of(row: Row, controllers: Sequence[str], args: argparse.Namespace) -> Iterator[Case]:
    """Yield a row's cases, on the latest winters. The baselines are the same by any steering."""
    for winter in args.winters[-row.winters :]:
        for name in (*BASELINES, *controllers):
            steering = "setpoint" if name in (*BASELINES, BOUND) else row.steering
            yield Case(row.home, steering, winter, name, args.days)


def with_mean_days(inputs: Inputs, folder: Path) -> dict[str, Any]:
    """Return the keys of files in which every day has the household's mean load and draws."""
    scenario, keys = inputs.scenario, {}
    assert scenario.home is not None and scenario.home.tank is not None
    times_s = np.append(scenario.times_s(), scenario.times_s()[-1] + 300)
    step_of_day = wall_times(times_s, scenario.timezone) // 300 % STEPS_PER_DAY
    uses = {
        ("home.load", "load_w"): Use.of_load(scenario.home.load, scenario),
        ("home.tank.draws", "draw_w"): Use.of_draws(
            scenario.home.tank.draw_kwh_day, None, scenario
        ),
    }
    for (table, column), use in uses.items():
        watts = pd.Series(use.over(scenario.start_s, len(times_s)), name=column)
        usual = watts.groupby(step_of_day).transform("mean")
        usual.set_axis(pd.to_datetime(times_s, unit="s", utc=True).rename("time")).to_csv(
            file := folder / f"{column}.csv"
        )
        keys[f"{table}.file"] = str(file)
    return keys


def work_out(case: Case, file: Path) -> None:
    """Run a case, and keep its sums for each month. Those of the first week are month 0."""
    with tempfile.TemporaryDirectory() as scratch:
        inputs = inputs_of("home", case.keys())
        if case.home == "foreseeable":
            inputs = inputs_of("home", case.keys() | with_mean_days(inputs, Path(scratch)))
        if case.controller == BOUND:
            sums = pd.DataFrame({"objective_eur": [bound_eur(hindsight(inputs, "optimum"))]})
        else:
            rows, scenario = roll_out(inputs, case.controller), inputs.scenario
            added = amounts(rows).assign(days=1 / STEPS_PER_DAY)
            unheated = bill_of(unheated_grid_w(rows, scenario), rows, scenario)
            added["heating_eur"] = added["cost_eur"] - unheated.cost_eur
            month = rows["time"].dt.tz_convert(scenario.timezone).dt.month.replace(4, 3)
            sums = added.groupby(month * (rows.index >= UNSCORED_DAYS * STEPS_PER_DAY)).sum()
    write_atomically(file, sums.to_csv(index_label="month").encode())


class Results:
    """The kept sums of a row's cases."""

    def __init__(self, row: Row, controllers: Sequence[str], args: argparse.Namespace) -> None:
        self.whole = pd.concat(
            pd.read_csv(case.file(args.folder)).assign(winter=case.winter, name=case.controller)
            for case in cases_of(row, controllers, args)
        )
        self.scored = self.whole[self.whole["month"] > 0]

    def sums(self, column: str, by: str | None) -> pd.DataFrame:
        """Return a column for each controller, by winter, by month, or pooled in one row."""
        table = self.scored.assign(pooled="all")
        return table.pivot_table(column, by or "pooled", "name", aggfunc="sum")

    def share(self, name: str, by: str | None = None) -> pd.Series:
        """Return the savings share."""
        eur = self.sums("objective_eur", by)[["thermostat", name, "optimum"]]
        return eur.apply(lambda each: savings_share(*each), axis=1).astype(float)

    def percent(self, name: str, by: str | None = None) -> pd.Series:
        """Return the saving in percent of the heat pump's part of the thermostat's bill."""
        eur, heating_eur = self.sums("cost_eur", by), self.sums("heating_eur", by)
        return 100 * (eur["thermostat"] - eur[name]) / heating_eur["thermostat"]

    def daily(self, column: str, name: str) -> float:
        """Return a mean for each day."""
        return self.sums(column, None)[name].item() / self.sums("days", None)[name].item()


def spread(pooled: pd.Series, winters: pd.Series, decimals: int) -> str:
    """Spell a pooled figure, with the winters' mean and its 95% interval."""
    said = f"{pooled.item():z.{decimals}f}"
    return said if len(winters) == 1 else f"{said} ({interval(winters, decimals)})"


def print_savings(part: str, args: argparse.Namespace) -> None:
    """Print a part's pooled figures, and then those of each month."""
    pooled, monthly = [], []
    for row in PARTS[part]:
        found = Results(row, controllers_of(part, args), args)
        for name in ("thermostat", *controllers_of(part, args), "optimum"):
            shares = (
                spread(found.share(name), found.share(name, "winter"), 2)
                if name not in BASELINES
                else ""
            )
            percents = spread(found.percent(name), found.percent(name, "winter"), 1)
            columns = "heating_eur", "too_cold_kh", "too_warm_kh", "hot_water_short_kwh", "starts"
            daily = (f"{found.daily(column, name):.3f}" for column in columns)
            pooled.append([row, len(args.winters[-row.winters :]), name, shares, percents, *daily])
            if name != "thermostat":
                months = found.percent(name, "month").map("{:z.1f}%".format)
                if name != "optimum":
                    months += found.share(name, "month").map(", {:z.2f}".format)
                monthly.append([row, name, *months.reindex(list(MONTHS), fill_value="–")])
    header = ["home", "winters", "controller", "savings share", "saved, %", "heat pump, EUR a day"]
    header += ["too cold, K·h a day", "too warm", "hot water short, kWh a day", "starts a day"]
    print_table(f"{part}: pooled (mean of the winters ± 95%)", header, pooled)
    title = f"{part}: saved of the heat pump's part, and savings share, by month"
    print_table(title, ["home", "controller", *MONTHS.values()], monthly)


def print_foresight(args: argparse.Namespace) -> None:
    """Print how much of the share that a planner lacks it gains once nothing can surprise it."""
    lines = []
    for row in PARTS["foresight"]:
        names = controllers_of("foresight", args)
        real, foreseeable = (Results(each, names, args) for each in (as_it_is(row), row))
        for name in names:
            share, at_best = real.share(name).item(), foreseeable.share(name).item()
            figures = share, at_best, at_best - share, 1 - at_best
            lines.append([row.steering, name, *(f"{each:z.2f}" for each in figures)])
    header = ["steering", "controller", "share", "if foreseeable", "needs foresight", "the rest"]
    print_table("What only foresight could win", header, lines)


def print_bound(args: argparse.Namespace) -> None:
    """Print the optimum's gap to its bound, over whole runs."""
    lines = []
    for row in PARTS["bound"]:
        sums = Results(row, [BOUND], args).whole.groupby("name").sum(numeric_only=True)
        eur, heating_eur = sums["objective_eur"], sums["heating_eur"]["thermostat"]
        saved = [
            f"{100 * (eur['thermostat'] - eur[n]) / heating_eur:.1f}" for n in ("optimum", BOUND)
        ]
        gap = f"{100 * (eur['optimum'] / eur[BOUND] - 1):.1f}"
        lines.append([row.home, *(f"{eur[n]:.2f}" for n in (*BASELINES, BOUND)), gap, *saved])
    header = ["home", "thermostat, EUR", "optimum", "bound", "gap, %", "optimum saves, %", "bound"]
    print_table("The optimum against its bound", header, lines)


def as_it_is(row: Row) -> Row:
    """Return the reference home's row on the same winters."""
    return replace(row, home="reference")


def controllers_of(part: str, args: argparse.Namespace) -> list[str]:
    """Return what a part runs beside the baselines."""
    if part == "bound":
        return [BOUND]
    return [name for name in args.controllers if part != "foresight" or name in PLANNERS]


def main() -> None:
    """Work out the cases that are not kept yet, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--tuning", action="store_true", help="use the tuning winters")
    parser.add_argument("--winters", nargs="+", help="other winters, such as 2024-25")
    parser.add_argument("--controllers", nargs="*", default=["price-rule", *PLANNERS])
    parser.add_argument("--days", type=int, default=DAYS, help="fewer, for a trial")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=CLONE / "runs" / "benchmark-homes")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    if not UNSCORED_DAYS < args.days <= DAYS:
        parser.error(f"--days must be from {UNSCORED_DAYS + 1} to {DAYS}")
    args.winters = args.winters or (TUNING_WINTERS if args.tuning else REPORTED_WINTERS)
    require_data(*map(winter_file, args.winters))
    args.folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(args.processes) as pool:
        for part in args.parts or PARTS:
            rows = PARTS[part] + [as_it_is(row) for row in PARTS[part] if part == "foresight"]
            cases = [c for row in rows for c in cases_of(row, controllers_of(part, args), args)]
            new = {c: file for c in cases if not (file := c.file(args.folder)).exists()}
            list(pool.map(work_out, new, new.values()))
            if part == "bound":
                print_bound(args)
            elif part == "foresight":
                print_foresight(args)
            else:
                print_savings(part, args)


if __name__ == "__main__":
    main()
