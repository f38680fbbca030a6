"""The speed table of docs/benchmarks.md: python benchmarks/speed.py [PART ...]

Times are processor time, after a warm-up that compiles and imports.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import reading
import replanning
from support import empty
from support.real_data import reference_case, require_data
from support.tables import print_table

import heatlab
from heatlab.controllers.optimum import best_schedule
from heatlab.controllers.registry import KINDS, kinds_in
from heatlab.scenarios.run import world
from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.rollout import inputs_of, roll_out
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import find, load_scenario

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from milp import solve

Row = tuple[str, str]
CASE = reference_case("2024-25")


def spent_s(work: Callable[..., object], *arguments: Any) -> float:
    before_s = time.process_time()
    work(*arguments)
    return time.process_time() - before_s


def run(keys: dict[str, Any], scenario: str = "demo") -> None:
    """Do a whole run: reading, stepping, checkpoints, scores and report."""
    with tempfile.TemporaryDirectory() as folder:
        heatlab.run(scenario, CASE | keys, out=folder, progress=False)


def overhead(place: str = "demo") -> Iterator[Row]:
    keys = {"controllers": ["thermostat"], "days": 30}
    scenario = load_scenario(find(place), CASE | keys)
    names = [name for name in ("thermostat", "mabrl", "mpc") if name in kinds_in(scenario.home)]
    run({"controllers": names, "days": 1}, place)
    with patch.dict(world.SIMULATORS, dict.fromkeys(world.SIMULATORS, f"{empty.__name__}:Empty")):
        empty_s = spent_s(step_through, scenario, Start(), Path(), lambda done: None)
    for name in names:
        ratio = spent_s(run, keys | {"controllers": [name]}, place) / empty_s
        figure = f"{ratio:.2f} times {empty_s:.1f} s"
        yield f"{place}: a whole 30-day run of {name}, against empty simulators", figure


def optimum() -> Iterator[Row]:
    # For a day HiGHS seldom finds any schedule, so the shorter window is the real test.
    for hours in (24, 8):
        keys = {"controllers": ["optimum"], "days": hours / 24}
        problem = Inputs.load(load_scenario(find("demo"), CASE | keys)).problem()
        _, objective_eur = best_schedule(problem)
        time_s = spent_s(best_schedule, problem)
        found = solve(problem, time_limit_s=100 * time_s)
        figure = (
            "no schedule" if found is None else f"{found.objective_eur / objective_eur - 1:+.2%}"
        )
        yield (
            f"HiGHS's cost of {hours} hours, in 100 times optimum's {time_s:.1f} s",
            figure,
        )


def _time_and_memory(keys: dict[str, Any], scenario: str) -> tuple[float, float]:
    run(keys | {"days": 1}, scenario)
    return spent_s(run, keys, scenario), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def in_a_new_process(keys: dict[str, Any], scenario: str = "demo") -> tuple[float, float]:
    """Return a run's seconds, and its process's peak memory in MB as Linux reports it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_time_and_memory, keys, scenario).result()


def scaling(place: str, *names: str) -> Iterator[Row]:
    for name in names:
        keys = {"controllers": [name], "start": "2024-10-02"}
        short, long = (in_a_new_process(keys | {"days": days}, place) for days in (20, 200))
        figure = f"{long[0] / short[0]:.1f} times the time, {long[1] / short[1]:.2f} the memory"
        yield f"{place}: 200 days of {name} against 20", figure


def together() -> Iterator[Row]:
    seconds, peak_mb = in_a_new_process({"controllers": list(KINDS)})
    what = f"The reference case with all {len(KINDS)} controllers"
    yield what, f"{seconds:.0f} s, {peak_mb:.0f} MB"


def home() -> Iterator[Row]:
    inputs = inputs_of("home", CASE | {"controllers": ["thermostat"], "days": 30})
    roll_out(inputs, "thermostat")
    step_s = spent_s(roll_out, inputs, "thermostat") / inputs.scenario.steps
    yield "home: a step of thermostat without mosaik", f"{step_s * 1e6:.0f} µs"
    with tempfile.TemporaryDirectory() as folder:
        began_s, cold = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
        command = [sys.executable, "-m", "heatlab", "run", "home", "--out", f"{folder}/run"]
        subprocess.run(command, env=cold, check=True, capture_output=True)
        yield (
            "heatlab run home on the clock, compiling included",
            f"{time.perf_counter() - began_s:.0f} s",
        )


PARTS: dict[str, Callable[[], Any]] = {
    "overhead": overhead,
    "optimum": optimum,
    "scaling": partial(scaling, "demo", "mabrl", "mpc", "mabrl-paper"),
    "home": home,
    "home-overhead": partial(overhead, "home"),
    "home-scaling": partial(scaling, "home", "thermostat", "mpc"),
    "together": together,
    "replanning": replanning.measure,
    "reading": reading.measure,
}

if __name__ == "__main__":
    require_data()
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    rows = [row for part in sys.argv[1:] or PARTS for row in PARTS[part]()]
    print_table("Speed", ["", "measured"], rows)
