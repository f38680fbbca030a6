"""What each learned part of a home's `mabrl` adds: `python benchmarks/ablation.py`.

Each case learns for 14 days, and is scored over the next 16. Every controller meets the same
weather, prices, load and noise, so cases are compared in pairs. With all homes it takes about 12
processor minutes. The Swiss house needs `heatlab fetch plants`.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import pandas as pd
from support.real_data import REPORTED_WINTERS, TUNING_WINTERS, require_data, winter_file
from support.tables import interval, print_table

from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.scores import own_scores
from heatlab.twin.core.time import STEPS_PER_DAY

LEARNING_DAYS, SCORED_DAYS, STARTS = 14, 16, ("01-01", "02-15")
PARTS = ("habits", "sun", "cop")
WORKDAYS, WEEKEND = ["mon", "tue", "wed", "thu", "fri"], ["sat", "sun"]
HABITS = {
    "home.zones.living.internal_gain_w": 150,
    "home.zones.living.schedule": [
        {"days": WORKDAYS, "start": "06:30", "end": "08:00", "internal_gain_w": 900},
        {"days": WORKDAYS, "start": "17:00", "end": "22:30", "internal_gain_w": 1200},
        {"days": WEEKEND, "start": "08:00", "end": "23:00", "internal_gain_w": 1400},
    ],
}
HOMES: dict[str, tuple[str, dict[str, Any]]] = {
    "habits": ("home", HABITS),
    "swiss-house": ("swiss-house", {}),
}
TABLES = {f"no-{part}": {"type": "mabrl", part: False} for part in PARTS}
CONTROLLERS = ["thermostat", "mpc", "mabrl", *TABLES]


def scored(case: tuple[str, str, str]) -> list[dict[str, Any]]:
    """Return each controller's scores in a home, from a day of a winter."""
    home, winter, day = case
    (scenario, keys), file = HOMES[home], str(winter_file(winter))
    keys = keys | {
        "start": f"{int(winter[:4]) + 1}-{day}T00:00:00Z",
        "days": LEARNING_DAYS + SCORED_DAYS,
        "seed": int(winter[:4] + day[:2]),
        "prices.file": file,
        "weather.file": file,
        "controllers": CONTROLLERS,
        "controller": TABLES,
    }
    inputs, found = inputs_of(scenario, keys), []
    for name in CONTROLLERS:
        rows = roll_out(inputs, name).iloc[LEARNING_DAYS * STEPS_PER_DAY :]
        scores = own_scores(rows.reset_index(drop=True), inputs.scenario)
        found.append(scores | {"home": home, "case": f"{winter} {day}", "controller": name})
    return found


def column(scores: pd.DataFrame) -> list[str]:
    """Return a home's figures: savings and differences in percent of the heat pump's bill."""
    eur, heating, cold = (
        scores.pivot_table(key, "case", "controller")
        for key in ("cost_eur", "heating_cost_eur", "too_cold_kh")
    )
    saved = 100 * eur.rsub(eur["thermostat"], axis=0).div(heating["thermostat"], axis=0)
    added = [saved["mabrl"] - saved[other] for other in ("mpc", *TABLES)]
    comfort = " / ".join(f"{cold[name].mean():.2f}" for name in CONTROLLERS[:3])
    return [*map(interval, (saved["mpc"], saved["mabrl"], *added)), comfort]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", nargs="+", choices=HOMES, default=list(HOMES))
    winters = TUNING_WINTERS + REPORTED_WINTERS
    parser.add_argument("--winters", nargs="+", choices=winters, default=TUNING_WINTERS)
    parser.add_argument("--workers", type=int, default=1)
    given = parser.parse_args()
    require_data(*map(winter_file, given.winters))
    with ProcessPoolExecutor(given.workers) as pool:
        cases = pool.map(scored, product(given.homes, given.winters, STARTS))
        scores = pd.DataFrame([row for case in cases for row in case])
    labels = ["`mpc` saves", "`mabrl` saves", "`mabrl` less `mpc`"]
    labels += [f"`{part}` adds" for part in PARTS]
    labels += ["too cold, K·h a case: `thermostat` / `mpc` / `mabrl`"]
    columns = [column(scores[scores["home"] == home]) for home in given.homes]
    title = "Percent of the heat pump's bill, with 95% intervals over cases"
    print_table(title, ["", *given.homes], zip(labels, *columns, strict=True))


if __name__ == "__main__":
    main()
