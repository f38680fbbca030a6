"""The speed table of docs/benchmarks.md: python benchmarks/speed.py [PART ...]

Times are processor time, after a warm-up that compiles and imports.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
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
from heatlab.controllers.registry import KINDS
from heatlab.scenarios.run import world
from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import find, load_scenario

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests" / "support"))
from milp import solve

Row = tuple[str, str, str]
CASE = reference_case("2024-25")


def spent_s(work: Callable[..., object], *arguments: Any) -> float:
    before_s = time.process_time()
    work(*arguments)
    return time.process_time() - before_s


def run(keys: dict[str, Any]) -> None:
    """Do a whole run: reading, stepping, checkpoints, scores and report."""
    with tempfile.TemporaryDirectory() as folder:
        heatlab.run("demo", CASE | keys, out=folder, progress=False)


def overhead() -> Iterator[Row]:
    keys = {"controllers": ["thermostat"], "days": 30}
    scenario = load_scenario(find("demo"), CASE | keys)
    run({"controllers": ["mpc", "mabrl"], "days": 1})
    with patch.dict(world.SIMULATORS, dict.fromkeys(world.SIMULATORS, f"{empty.__name__}:Empty")):
        empty_s = spent_s(step_through, scenario, Start(), Path(), lambda done: None)
    for name, most in (("thermostat", 1.5), ("mabrl", 5), ("mpc", 5)):
        ratio = spent_s(run, keys | {"controllers": [name]}) / empty_s
        figure = f"{ratio:.2f} times {empty_s:.1f} s"
        yield f"A whole 30-day run of {name}, against empty simulators", figure, f"at most {most}"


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
            "above −0.5%",
        )


def _time_and_memory(keys: dict[str, Any]) -> tuple[float, float]:
    run(keys | {"days": 1})
    return spent_s(run, keys), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def in_a_new_process(keys: dict[str, Any]) -> tuple[float, float]:
    """Return a run's seconds, and its process's peak memory in MB as Linux reports it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_time_and_memory, keys).result()


def scaling() -> Iterator[Row]:
    for name in ("mabrl", "mpc", "mabrl-paper"):
        keys = {"controllers": [name], "start": "2024-10-02"}
        short, long = (in_a_new_process(keys | {"days": days}) for days in (20, 200))
        figure = f"{long[0] / short[0]:.1f} times the time, {long[1] / short[1]:.2f} the memory"
        yield f"{name}: 200 days against 20", figure, "at most 12 and 2"


def together() -> Iterator[Row]:
    seconds, peak_mb = in_a_new_process({"controllers": list(KINDS)})
    what = f"The reference case with all {len(KINDS)} controllers"
    yield what, f"{seconds:.0f} s, {peak_mb:.0f} MB", "under 600 s and 1,000 MB"


PARTS: dict[str, Callable[[], Any]] = {
    "overhead": overhead,
    "optimum": optimum,
    "scaling": scaling,
    "together": together,
    "replanning": replanning.measure,
    "reading": lambda: [(a, f"{b:.2f} times pandas.read_csv", c) for a, b, c in reading.measure()],
}

if __name__ == "__main__":
    require_data()
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    rows = [row for part in sys.argv[1:] or PARTS for row in PARTS[part]()]
    print_table("Speed", ["", "measured", "target"], rows)
