import runpy
from pathlib import Path

import pandas as pd
import pytest
from running import run
from services import library


def test_the_example_is_a_run_with_the_oven_as_an_internal_gain(tmp_path, monkeypatch):
    library("mosaik_csv", extra="test")
    example = Path(__file__).parents[2] / "examples" / "own_world.py"
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example))
    written = pd.read_csv(tmp_path / "runs" / "own-world" / "synthetic.csv")

    oven = [{"start": "18:00", "end": "19:00", "internal_gain_w": 2000}]
    keys = {"days": 2, "timezone": "UTC", "controllers": ["price-rule"], "room.schedule": oven}
    steps = run(tmp_path / "run", keys).steps("price-rule")
    for column in ("Room.kitchen-indoor_c", "Heater.pump-power_w"):
        expected = steps[column.partition("-")[2]].tolist()
        assert written[column].tolist() == pytest.approx(expected, abs=1e-6)
