"""A fleet of homes in a mosaik world of your own, where cars share their grid.

    pip install ".[grid]"
    python examples/own_street.py

heatlab gives each home's power. Your simulator adds a car to every fourth home, and heatlab's grid
simulator carries both. All data is synthetic.
"""

import mosaik
import mosaik_api_v3
import numpy as np
import pandas as pd

import heatlab

HOMES, SPAN = 40, {"start": "2025-01-13", "days": 1}


class Cars(mosaik_api_v3.Simulator):
    """They charge at 7.4 kW from 18:00 to 21:00."""

    def __init__(self):
        model = {"public": True, "params": [], "attrs": ["grid_w", "with_cars_w"]}
        super().__init__({"type": "time-based", "models": {"Cars": model}})

    def create(self, num, model):
        return [{"eid": "cars", "type": model}]

    def step(self, time, inputs, max_advance):
        (homes_w,) = inputs["cars"]["grid_w"].values()
        charging = (np.arange(HOMES) % 4 == 0) & (18 <= time / 60 % 24 < 21)
        self.power_w = homes_w + 7400 * charging
        return time + 5

    def get_data(self, outputs):
        return {"cars": {"with_cars_w": self.power_w}}


SIMULATORS = {"Cars": {"python": "__main__:Cars"}, "Grid": {"python": "heatlab:GridSimulator"}}

with mosaik.World(SIMULATORS, time_resolution=60, skip_greetings=True) as world:
    keys = SPAN | {"fleet.homes": HOMES, "controllers": ["thermostat"]}
    street = heatlab.wire(world, "home", keys)

    cars = world.start("Cars").Cars()
    grid = world.start("Grid", **SPAN).Grid(name="cars", homes=HOMES, folder=str(street.path))
    world.connect(street.meters["thermostat"], cars, "grid_w")
    world.connect(cars, grid, ("with_cars_w", "grid_w"))
    world.run(until=street.until, print_progress=False)

flows = pd.read_csv(street.path / "cars" / "grid.csv")
print(f"With the cars, the transformer reaches {flows['transformer_percent'].max():.0f}%.")
print(f"Report of the homes: {street.path / 'report.html'}")
