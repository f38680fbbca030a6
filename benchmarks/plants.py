"""Savings on EnergyPlus buildings: python benchmarks/plants.py [--resume] [WINTER ...]"""

import argparse
import shutil
import sys
from pathlib import Path

import pandas as pd
from support.hindsight import hindsight
from support.real_data import REPORTED_WINTERS, reference_case, require_data, winter_file
from support.tables import LATE, interval, print_table

import heatlab
from heatlab.scenarios.run.scores import own_scores
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.plants.room import BUNDLED_IDF
from heatlab.twin.records.folder import RunFolder

RESULTS = Path(__file__).resolve().parent / "results" / "plants"
CONTROLLERS = ["thermostat", "price-rule", "mabrl", "mpc"]
FIRST_STEP = (LATE[0] - 1) * STEPS_PER_DAY
# The same room, built as most Belgian houses are, and heated by a panel radiator.
MASONRY = {
    "WallInsulation, Plasterboard;": "WallInsulation, Brick;",
    "RoofInsulation, Plasterboard;": "RoofInsulation, Slab;",
    "Material, Slab,": "Material, Brick, MediumRough, 0.14, 0.7, 1700, 850;\nMaterial, Slab,",
}
RADIATOR_FRACTION = 0.3


def buildings() -> dict[str, dict[str, object]]:
    """Return the keys of each building."""
    text, masonry = BUNDLED_IDF.read_text(), RESULTS / "masonry.idf"
    for old, new in MASONRY.items():
        assert old in text
        text = text.replace(old, new)
    masonry.write_text(text)
    radiator = {"file": masonry, "radiant_fraction": RADIATOR_FRACTION}
    return {"bundled": {}, "masonry": {"room.energyplus": radiator}}


def rows_of(label: str, keys: dict[str, object]) -> dict[str, pd.DataFrame]:
    """Return each controller's rows in a run, which is made unless it is there already."""
    folder = RunFolder(RESULTS / label)
    if not (folder.summary_path.exists() and folder.summary()["status"] == "finished"):
        print(f"running {folder.path.name}", file=sys.stderr, flush=True)
        shutil.rmtree(folder.path, ignore_errors=True)
        heatlab.run("demo", keys, out=folder.path, progress=False)
    return {name: folder.steps(name) for name in folder.names()}


def check_hindsight(winter: str) -> None:
    """Print the estimate beside the true optimum, in an ETP room that is like the bundled one."""
    room = {"air_capacity_j_k": 2e6, "mass_conductance_w_k": 600, "mass_capacity_j_k": 1e7}
    keys = {"room": room, "controllers": ["thermostat", "price-rule", "optimum"]}
    rows = rows_of(f"etp-{winter}", reference_case(winter) | keys)
    eur = {name: steps["cost_eur"].iloc[FIRST_STEP:].sum() for name, steps in rows.items()}
    estimate = hindsight(rows["thermostat"], [rows["price-rule"]], FIRST_STEP)
    print(
        f"\nIn a like ETP room in {winter}, hindsight is estimated at "
        f"{estimate.saved_percent:.2f}%, and optimum saves "
        f"{100 * (1 - eur['optimum'] / eur['thermostat']):.2f}%."
    )


def scores(building: str, keys: dict[str, object], winter: str) -> pd.DataFrame:
    """Return a row for each controller, and one for hindsight, from day 21 on."""
    plant = {"room.plant": "energyplus", "controllers": CONTROLLERS}
    rows = rows_of(f"{building}-{winter}", reference_case(winter) | plant | keys)
    table = pd.DataFrame({name: own_scores(rows[name].iloc[FIRST_STEP:]) for name in rows}).T
    table["saved_percent"] = 100 * (1 - table["cost_eur"] / table["cost_eur"]["thermostat"])
    best = hindsight(rows.pop("thermostat"), list(rows.values()), FIRST_STEP)
    table.loc["hindsight", ["saved_percent", "misfit_k"]] = best.saved_percent, best.misfit_k
    return table


def report(building: str, table: pd.DataFrame) -> None:
    """Print a building's figures, which are indexed by winter and controller."""
    saved, cold = table["saved_percent"].unstack(), table["too_cold_kh"].unstack()
    means = table.groupby(level=1).mean()
    columns = ["mean_indoor_c", "too_cold_kh", "too_warm_kh", "starts_per_day"]
    print_table(
        f"{building}, days {LATE[0]}–{LATE[1]}",
        ["saved, %", *saved.index, "mean", "°C", "cold, K·h", "warm, K·h", "starts a day"],
        (
            [
                name,
                *(f"{percent:.1f}" for percent in saved[name]),
                interval(saved[name], 1),
                *("" if pd.isna(mean) else f"{mean:.1f}" for mean in means.loc[name, columns]),
            ]
            for name in [*CONTROLLERS, "hindsight"]
        ),
    )
    print(f"\nThe model of hindsight is off by at most {table['misfit_k'].max():.2f} K (RMS).")
    for name in ("mabrl", "mpc"):
        print(
            f"{name}, of {len(saved)} winters: saves 5% in {(saved[name] >= 5).sum()}, "
            f"is no colder in {(cold[name] <= cold['thermostat']).sum()}; "
            f"share of hindsight's saving {interval(saved[name] / saved['hindsight'])}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("winters", nargs="*", default=REPORTED_WINTERS)
    parser.add_argument("--resume", action="store_true", help="keep finished runs")
    arguments = parser.parse_args()
    require_data(*map(winter_file, arguments.winters))
    if not arguments.resume:
        shutil.rmtree(RESULTS, ignore_errors=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    for building, keys in buildings().items():
        report(building, pd.concat({w: scores(building, keys, w) for w in arguments.winters}))
    check_hindsight(arguments.winters[0])


if __name__ == "__main__":
    main()
