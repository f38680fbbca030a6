"""Short runs for tests, in this process or as the command."""

import io
import json
import runpy
import signal
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import heatlab
from heatlab.controllers.registry import KINDS
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.twin.feeds.series import generate

HEATLAB = [sys.executable, "-m", "heatlab"]
CONTROLLERS = list(KINDS)  # so that a new type is tested as soon as it is registered
START = "2024-12-02T00:00:00Z"
SHORT = {"start": START, "days": 1, "controllers": ["thermostat"], "objective.start_cost_eur": 0}
HARD = {
    "start": "2024-10-26T00:00:00Z",  # the clocks go back in the second night
    "days": 2,
    "room.internal_gain_w": 100,
    "room.cop_slope_per_k": 0.05,
    "room.sensor_resolution_k": 0.1,
    "comfort.min_on_minutes": 15,
    "comfort.min_off_minutes": 10,
    "comfort.schedule": [{"start": "23:00", "end": "06:00", "low_c": 18, "high_c": 22}],
    "objective.start_cost_eur": 0.01,
    "objective.discomfort_cost_eur_kh": 0.05,
    "tariff.vat_percent": 6,
}


def run(out, changes=None):
    """Run a day of the thermostat in the reference room, with some keys changed."""
    return heatlab.run("demo", SHORT | (changes or {}), out=out, progress=False)


def undrawn():
    """Return a context in which a run ends without its report. `Run.report` still draws one."""
    return patch("heatlab.scenarios.api._draw", lambda folder: None)


def run_undrawn(out, changes=None):
    """Run that day without the report, which takes longer than such a run."""
    with undrawn():
        return run(out, changes)


def inputs(changes=None):
    """Return what that run would start from."""
    return Inputs.load(load_scenario(find("demo"), SHORT | (changes or {})))


def command(*arguments, cwd):
    """Run the command to its end."""
    return subprocess.run(
        [*HEATLAB, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, timeout=300
    )


def command_here(*arguments, cwd="."):
    """Likewise in this process, which saves the seconds that a new one takes to load."""
    arguments, out, errors = ["heatlab", *map(str, arguments)], io.StringIO(), io.StringIO()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
    try:
        with (
            patch("sys.argv", arguments),
            chdir(cwd),
            redirect_stdout(out),
            redirect_stderr(errors),
        ):
            runpy.run_module("heatlab")
    except SystemExit as end:
        return subprocess.CompletedProcess(arguments, end.code, out.getvalue(), errors.getvalue())
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def flags(changes):
    """Return dotted keys and their values as the command takes them."""
    return [f"--set={key}={json.dumps(value, default=str)}" for key, value in changes.items()]


def shown(*arguments):
    """Run a command that makes a run. Return that `heatlab.Run`, with what was `printed`."""
    done = command_here(*arguments)
    assert done.returncode == 0, done.stderr
    result = heatlab.Run(Path(done.stdout.rpartition("Report: ")[2].strip()).parent)
    result.printed = done.stdout
    return result


def rows(result, name):
    """Return a controller's steps.csv as it is on disk."""
    return (result.path / name / "steps.csv").read_text().splitlines()


def hourly_data(first="2024-11-28", days=12):
    """Return synthetic prices and weather, to be changed and saved as a user's file."""
    times = pd.date_range(first, periods=24 * days, freq="h", tz="UTC", name="time")
    return pd.DataFrame(generate(np.array([int(time.timestamp()) for time in times])), times)


def saved(data, path):
    """Save a table, and return the keys that make a scenario use it."""
    data.to_csv(path, date_format="%Y-%m-%dT%H:%M:%SZ")
    return {"prices.file": path, "weather.file": path}
