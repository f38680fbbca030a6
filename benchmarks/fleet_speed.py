"""The speed of a fleet: `python benchmarks/fleet_speed.py [PART ...] [--controller NAME]`.

Each figure is of a whole `heatlab run` of the bundled home on synthetic data, in a new process,
with its imports, set-up, records and report. Times are processor time.

CityLearn needs an environment of its own, and a data set from its repository:

    python -m venv citylearn-venv && citylearn-venv/bin/pip install --no-deps citylearn==3.0.2
    citylearn-venv/bin/pip install torch 'numpy<2' gymnasium==0.28.1 pandas scikit-learn \\
        pyyaml simplejson platformdirs requests
    git clone https://github.com/intelligent-environments-lab/CityLearn
    python benchmarks/fleet_speed.py one --citylearn citylearn-venv/bin/python \\
        CityLearn/data/datasets/citylearn_challenge_2022_phase_all/schema.json
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from support.tables import print_table

from heatlab.twin.core.time import STEPS_PER_DAY

DAYS, HOMES, MANY = 30, 1000, 10_000
LIMIT_W = 2200  # for each home, so that a coordinator has work to do
Row = tuple[str, str]


class Spent(NamedTuple):
    seconds: float
    peak_mb: float


@cache
def spent(controller: str, homes: int, days: float, scenario: str = "home") -> Spent:
    """Return what a run takes. Without homes it is of a single home, with no fleet."""
    keys = [f"days={days}", f"controllers={controller}"]
    keys += [f"fleet.homes={homes}", f"fleet.limit_w={LIMIT_W * homes}"] * bool(homes)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "heatlab", "run", scenario, "--out", folder]
        child = subprocess.Popen(
            [*command, *(f"--set={k}" for k in keys)], stdout=subprocess.DEVNULL
        )
        _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"the run of {homes:,} homes failed")
    return Spent(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)  # Linux counts in kB


def against_one(controller: str, scenario: str = "home") -> Iterator[Row]:
    one = spent("thermostat", 0, DAYS, scenario).seconds
    fleet = spent(controller, HOMES, DAYS, scenario).seconds
    kind = "home" if scenario == "home" else "room"
    what = f"{HOMES:,} {kind}s against one under thermostat, over {DAYS} days"
    yield what, f"{fleet / one:.1f} times {one:.0f} s"


def scaling(controller: str) -> Iterator[Row]:
    large = spent(controller, MANY, DAYS)
    yield f"{MANY:,} homes for {DAYS} days", f"{large.seconds:.0f} s, {large.peak_mb:,.0f} MB"
    for what, small in (
        (f"{HOMES:,} homes", spent(controller, HOMES, DAYS)),
        (f"{DAYS // 10} days", spent(controller, MANY, DAYS // 10)),
    ):
        times, memory = large.seconds / small.seconds, large.peak_mb / small.peak_mb
        yield f"The same against {what}", f"{times:.1f} times the time, {memory:.2f} the memory"


def against_citylearn(controller: str, python: Path, schema: Path) -> Iterator[Row]:
    script = Path(__file__).parent / "support" / "citylearn_steps.py"
    offline = os.environ | {"CITYLEARN_OFFLINE": "1"}
    printed = subprocess.check_output([python, "-P", script, schema], env=offline)
    other = json.loads(printed.splitlines()[-1])
    pace = HOMES * DAYS * STEPS_PER_DAY / spent(controller, HOMES, DAYS).seconds
    what = f"Home-steps a second of {HOMES:,} homes, against CityLearn {other['version']}'s"
    yield what, f"{pace:,.0f}: {pace / other['pace']:,.0f} times its {other['pace']:,.0f}"


PARTS: dict[str, Callable[[str], Iterator[Row]]] = {
    "one": against_one,
    "rooms": partial(against_one, scenario="demo"),
    "scaling": scaling,
}


def main() -> None:
    """Measure the chosen parts, and print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--controller", default="thermostat", help="that of the fleet")
    parser.add_argument("--citylearn", nargs=2, type=Path, metavar=("PYTHON", "SCHEMA"))
    given = parser.parse_args()
    for part in set(given.parts) - set(PARTS):
        parser.error(f"no part {part}; choose from {', '.join(PARTS)}")
    for path in (path for path in given.citylearn or () if not path.is_file()):
        parser.error(f"{path} does not exist")
    spent(given.controller, 2, 1)  # which compiles
    rows = [row for part in given.parts or PARTS for row in PARTS[part](given.controller)]
    rows += against_citylearn(given.controller, *given.citylearn) if given.citylearn else ()
    print_table(f"A fleet under {given.controller}", ["what", "measured"], rows)


if __name__ == "__main__":
    main()
