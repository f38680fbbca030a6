"""Tunes the own control of the published houses, and so checks the bundled scenarios' settings.

    python benchmarks/baselines.py swiss-house [--rounds 2]

It searches one key at a time, from the bundled values, for the lowest bill at equal comfort in the
tuning winters. It prints each trial, and at the end the keys to write into the scenario.
"""

import argparse
import re
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from support.real_data import TUNING_WINTERS, require_data, winter_file

from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.core.time import STEP_H, STEP_S, STEPS_PER_DAY

TOO_COLD_KH_DAY = 0.1
SHORT_KWH_DAY = 0.01
STARTS = dict(zip(TUNING_WINTERS, ("2016-01-13", "2023-03-01", "2025-02-07"), strict=True))
LEAST_GAIN = 0.001  # a smaller one is chance
OFFSET, PROBE_K = "control.offset_k", 0.2

# The values that each key is tried at.
_FEEDBACK = {"control.room_feedback": [0, 1.5, 3, 4.5, 6, 10, 16, 25, 40, 60]}
_CURVE = _FEEDBACK | {
    "control.ahead_hours": [0, 0.25, 0.5, 1, 2, 4, 8],
    "control.integral_hours": [0.25, 0.5, 1.5, 4, 10, 24, 72, 200],
    "control.outdoor_hours": [0, 2, 6, 24, 48, 72],
    "control.free_k": [-10, -6, -3, -1, 1, 3, 5],
}
_LIGHT = {"control.smoothing_minutes": [5, 10, 15, 30]} | _CURVE
_LIGHT |= {"control.design_w": [2600, 2900, 3200, 3500, 3800]}
HOUSES: dict[str, dict[str, list[float]]] = {
    "swiss-house": _CURVE | {"control.design_w": [600, 700, 800, 900, 1000, 1150]},
    "radiator-house": _LIGHT | {"control.supply_feedback": [0, 0.5, 1, 2]},
    "slab-house": _LIGHT,
    "tank-house": {
        "control.tank_w": [300, 400, 500, 650, 800],
        "tank.low_c": [35, 37, 39, 41, 43, 45],
        "plant_settings.constants.uRSla": [0.15, 0.3, 0.5, 0.8],
        "control.design_w": [750, 900, 1050, 1200],
    }
    | _FEEDBACK,
    "bungalow": {
        "plant_settings.curve.level_k": [-3, 0, 1.5, 3, 4, 4.8, 6],
        "plant_settings.curve.slope": [0.7, 0.78, 0.844, 0.9, 1],
        "plant_settings.curve.room_feedback": [0, 2, 5, 10, 20, 35],
    },
}
# The days that a house gets to settle in each winter, and the days that count.
DAYS = dict.fromkeys(HOUSES, (1, 4)) | {
    "swiss-house": (2, 10),
    "bungalow": (1, 2),
    "tank-house": (3, 9),
}


@dataclass(frozen=True)
class Trial:
    """What a tuning gave in a mean day."""

    cost_eur: float
    short_kwh: float
    above_k: np.ndarray  # each zone's temperature less its band's lower edge, by step

    def too_cold_kh(self, shift_k: float = 0) -> float:
        lack_k = np.maximum(-self.above_k - shift_k, 0).sum(axis=1)
        return float(lack_k.mean() * STEP_H * STEPS_PER_DAY)

    @property
    def shift_k(self) -> float:
        """How much warmer the house has to be for the wanted comfort."""
        return brentq(lambda k: self.too_cold_kh(k) - TOO_COLD_KH_DAY, -10, 10)


def tried(house: str, keys: dict[str, float], days: int | None) -> Trial:
    """Return what the house's own control gives with these keys of `[home]`."""
    parts, lost_j, (settling, usual) = [], 0.0, DAYS[house]
    for winter, start in STARTS.items():
        file = str(winter_file(winter))
        case: dict[str, Any] = {"start": f"{start}T00:00:00Z", "days": settling + (days or usual)}
        case |= {"prices.file": file, "weather.file": file, "controllers": ["thermostat"]}
        inputs = inputs_of(house, case | {f"home.{key}": value for key, value in keys.items()})
        parts.append(part := roll_out(inputs, "thermostat")[settling * STEPS_PER_DAY :])
        if tank := inputs.scenario.home.tank:
            lost_j += tank.capacity_j_k * -np.diff(part["tank_middle_c"]).sum()
    rows = pd.concat(parts)
    zones = [name.removesuffix("indoor_c") for name in rows if name.endswith("indoor_c")]
    above_k = np.column_stack([rows[f"{zone}indoor_c"] - rows[f"{zone}low_c"] for zone in zones])
    short_w = rows["hot_water_short_w"].mean() if "hot_water_short_w" in rows else 0.0
    cost_eur = rows["cost_eur"].sum()
    if lost_j:  # a large tank that ends cooler has to be paid for, as its reheats were
        reheats = rows[rows["tank_heat_w"] > 0]
        cost_eur += lost_j * reheats["cost_eur"].sum() / (reheats["tank_heat_w"].sum() * STEP_S)
    return Trial(cost_eur / len(rows) * STEPS_PER_DAY, short_w * 24 / 1000, above_k)


def tune(
    house: str, rounds: int, days: int | None, first: dict[str, float], pattern: str
) -> dict[str, float]:
    """Return the best keys that were found."""
    home = load_scenario(find(house), {}).home.model_dump()
    keys = {key: reduce(dict.get, key.split("."), home) for key in [*HOUSES[house], OFFSET]} | first
    best = tried(house, keys, days)
    warmer = tried(house, keys | {OFFSET: keys[OFFSET] + PROBE_K}, days)
    eur_per_k = (warmer.cost_eur - best.cost_eur) / (warmer.above_k.mean() - best.above_k.mean())

    def fair_eur(trial: Trial) -> float:
        """Return the bill at the wanted comfort. That saves a search for each trial's offset."""
        is_short = trial.short_kwh > SHORT_KWH_DAY
        return np.inf if is_short else trial.cost_eur + eur_per_k * trial.shift_k

    def tell(what: str, trial: Trial) -> None:
        print(
            f"{what:45} {trial.cost_eur:.4f} EUR, {trial.too_cold_kh():.3f} K·h and "
            f"{trial.short_kwh:.3f} kWh short a day; at equal comfort {fair_eur(trial):.4f} EUR",
            flush=True,
        )

    tell(f"at first ({eur_per_k:.3f} EUR a day for 1 K)", best)
    searched = [item for item in HOUSES[house].items() if re.search(pattern, item[0])]
    for key, values in searched * rounds:
        higher, lower = [v for v in values if v > keys[key]], [v for v in values if v < keys[key]]
        before = best
        for way in (higher, lower[::-1]):
            for value in way if best is before else []:
                tell(f"{key} = {value}", trial := tried(house, keys | {key: value}, days))
                if fair_eur(trial) > fair_eur(best) * (1 - LEAST_GAIN):
                    break
                best, keys[key] = trial, value
    for _ in range(3):
        if abs(best.shift_k) > 0.01:
            keys[OFFSET] = round(keys[OFFSET] + best.shift_k, 2)
            tell(f"{OFFSET} = {keys[OFFSET]}", best := tried(house, keys, days))
    return keys


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("houses", nargs="+", choices=HOUSES)
    parser.add_argument("--rounds", type=int, default=1, help="how often each key is searched")
    parser.add_argument("--days", type=int, help="that count in each winter")
    parser.add_argument("--set", action="append", default=[], help="a first KEY=NUMBER of [home]")
    parser.add_argument("--keys", default="", help="search only keys that match this pattern")
    given = parser.parse_args()
    require_data(*map(winter_file, TUNING_WINTERS))
    first = {key: float(value) for key, value in (each.split("=") for each in given.set)}
    for house in given.houses:
        print(house)
        for key, value in tune(house, given.rounds, given.days, first, given.keys).items():
            print(f"home.{key} = {value:g}")


if __name__ == "__main__":
    main()
