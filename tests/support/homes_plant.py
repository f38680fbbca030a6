"""The reference home, and its plant and guard in a loop with any answers of a controller."""

import copy
import math

import numpy as np

from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_H, Span, wall_times
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import NativeHome

LIVING = {
    "air_capacity_j_k": 5.4e6,
    "mass_capacity_j_k": 3.6e7,
    "air_conductance_w_k": 90,
    "mass_conductance_w_k": 1800,
    "envelope_conductance_w_k": 110,
    "solar_aperture_m2": 6,
    "solar_to_air": 1,
    "internal_gain_w": 400,
}
REFERENCE = {"zones": {"living": LIVING}, "heat_pump": {}, "tank": {}}
COMFORT = Comfort(low_c=20, high_c=22)


def _part(share, **keys):
    return {key: share * value for key, value in LIVING.items()} | {"solar_to_air": 1} | keys


THREE_ZONES = {
    "zones.living": _part(0.5, neighbours_w_k={"bed": 80, "bath": 30}),
    "zones.bed": _part(0.35, emitter="radiators", low_c=17, high_c=21),
    "zones.bath": _part(0.15, emitter="radiators", low_c=21, high_c=24),
}


def home_of(changes=None):
    return parse(HomeTable, tables_of(changes), table="home")


def tables_of(changes):
    """Return the reference home without PV and load. Dotted keys change it; None removes one."""
    tables = copy.deepcopy(REFERENCE)
    for key, value in (changes or {}).items():
        *path, last = key.split(".")
        table = tables
        for part in path:
            table = table.setdefault(part, {})
        if value is None:
            table.pop(last)
        else:
            table[last] = copy.deepcopy(value)
    return tables


def winter(steps, mean_c=4.0, sun_w_m2=200.0):
    """Return synthetic outdoor temperatures and irradiance, from midnight."""
    hours = np.arange(steps) * STEP_H
    daily = -np.cos(2 * np.pi * (hours - 2) / 24)
    outdoor_c = mean_c + 3 * daily + 4 * np.sin(2 * np.pi * hours / 110)
    return outdoor_c, sun_w_m2 * np.maximum(-2 * np.cos(2 * np.pi * hours / 24) - 1, 0)


class Loop:
    """A home's plant and guard. `run` goes on from where the last one ended."""

    def __init__(self, home, comfort=COMFORT, tariff=None, guarded=True, state=None, **options):
        self.span, self.tariff = options.get("span", Span(days=60)), tariff or TariffTable()
        (plant, guard, self.steps), homes = state or (None, None, 0), options.get("homes")
        self.plant = NativeHome(home, self.span, comfort, self.tariff, plant, homes)
        self.guard = home.guard(comfort, self.tariff, guard, None if homes is None else len(homes))
        self.guarded, self.shape = guarded, np.shape(homes)

    def state(self):
        return self.plant.state(), self.guard.state(), self.steps

    def run(self, outdoor_c, ghi_w_m2=0.0, answer=None):
        """Return each signal as an array. `answer` is a dict, or makes one of step and row."""
        times_s = self.span.times_s()[self.steps :][: len(outdoor_c)]
        walls_s = wall_times(times_s, self.span.timezone)
        dimmed_w = np.nan_to_num(self.tariff.dimmed_w(walls_s), posinf=math.nan)
        columns = np.broadcast_arrays(times_s, walls_s, outdoor_c, ghi_w_m2, dimmed_w)
        rows = []
        for time_s, wall_s, *given in zip(*(each.tolist() for each in columns), strict=True):
            row = dict(zip(("outdoor_c", "ghi_w_m2", "dimmed_w"), given, strict=True))
            row |= self.plant.measure(time_s, wall_s, row)
            asked = answer(self.steps, row) if callable(answer) else answer or {}
            row |= self.plant.layout.requests(asked)
            row |= self.guard.step(time_s, wall_s, row)
            if not self.guarded:
                row |= {f"applied_{name}": value for name, value in asked.items()}
            rows.append(row | self.plant.step(time_s, wall_s, row))
            self.steps += 1
        if self.shape:
            rows = [{key: np.broadcast_to(v, self.shape) for key, v in row.items()} for row in rows]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def kwh(power_w):
    return float(np.sum(power_w)) * STEP_H / 1e3


def too_cold_kh(rows, prefix=""):
    return np.maximum(rows[prefix + "low_c"] - rows[prefix + "indoor_c"], 0).sum() * STEP_H


def starts(rows):
    return int(np.sum(np.diff(rows["on"].astype(int), prepend=0) > 0))
