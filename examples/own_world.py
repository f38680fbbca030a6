"""heatlab in a mosaik world of your own, between a reader and a writer of mosaik-csv.

    pip install mosaik-csv
    python examples/own_world.py

The reader gives the outdoor temperature, and an oven that warms the room each evening. The sun
is a constant 0, and the prices are the scenario's. All data is synthetic.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import mosaik
import numpy as np
import pandas as pd

import heatlab

START = "2024-12-02 00:00:00"
SIMULATORS = {
    "Reader": {"python": "mosaik_csv:CSV"},
    "Writer": {"python": "mosaik_csv_writer:CSVWriter"},
}

with TemporaryDirectory() as scratch, mosaik.World(SIMULATORS, time_resolution=300) as world:
    hours = pd.date_range(START, periods=49, freq="h", name="time")
    columns = {
        "T": 4 - 3 * np.cos(hours.hour / 24 * 2 * np.pi),
        "oven": 2000.0 * (hours.hour == 18),
    }
    pd.DataFrame(columns, hours).to_csv(file := Path(scratch, "house.csv"))
    house = world.start("Reader", sim_start=START, datafile=str(file)).Data()

    keys = {
        "start": START,
        "timezone": "UTC",
        "days": 2,
        "controllers": ["thermostat", "price-rule"],
    }
    inputs = {"outdoor_c": (house, "T"), "gain_w": (house, "oven"), "ghi_w_m2": 0}
    lab = heatlab.wire(world, "demo", keys, inputs=inputs)

    writer = world.start("Writer", start_date=START, output_file=str(lab.path / "synthetic.csv"))
    world.connect(lab.outlets["price-rule"], writer.CSVWriter(), "indoor_c", "power_w")
    world.run(until=lab.until, print_progress=False)

print(heatlab.Run(lab.path).scores()[["cost_eur", "too_cold_kh"]])
print(f"Report: {lab.path / 'report.html'}")
