"""The figures of docs/studies.md: python benchmarks/studies.py [cores] [memory]"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from support.tables import print_table

# Synthetic data. Every case differs in its room, so no result is shared.
STUDY = """
scenario = "demo"
samples = {samples}
[set]
days = {days}
controllers = {controllers}
[grid]
start = [2021-12-01, 2022-12-01, 2023-12-01, 2024-12-01]
[random]
"room.mass_capacity_j_k" = {{ low = 6e6, high = 2.4e7 }}
"""
COORDINATOR = """
import resource, sys, heatlab
table = heatlab.study(sys.argv[1], out=sys.argv[2], workers=int(sys.argv[3]), progress=False)
assert set(table["status"]) == {"finished"}
unit = 1 if sys.platform == "darwin" else 1024
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)
"""


def study(cases: int, days: float, controllers: list[str], workers: int) -> tuple[float, float]:
    """Return a whole study's seconds on the clock, and its coordinator's peak memory in MB."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "study.toml")
        file.write_text(STUDY.format(samples=cases // 4, days=days, controllers=controllers))
        command = [sys.executable, "-c", COORDINATOR, file, Path(folder, "out"), str(workers)]
        began_s = time.perf_counter()
        peak_mb = float(subprocess.check_output(command))
        return time.perf_counter() - began_s, peak_mb


def cores() -> None:
    """Print two workers against one, from the start of Python to the written report."""
    controllers = ["thermostat", "mabrl", "optimum"]
    study(4, 1, controllers, 1)  # fills numba's cache
    one_s, two_s = (study(16, 7, controllers, workers)[0] for workers in (1, 2))
    row = ["16 cases of 7 days", f"{one_s:.1f}", f"{two_s:.1f}", f"{one_s / two_s:.2f}"]
    print_table("Two cores against one", ["", "one, s", "two, s", "ratio"], [row])


def memory() -> None:
    """Print the coordinator's peak memory, report included."""
    few_mb, many_mb = (
        study(cases, 1 / 24, ["thermostat", "price-rule"], 1)[1] for cases in (100, 1000)
    )
    row = ["cases of an hour", f"{few_mb:.0f}", f"{many_mb:.0f}", f"{many_mb / few_mb:.2f}"]
    print_table("The coordinator's memory", ["", "100, MB", "1,000, MB", "ratio"], [row])


def main() -> None:
    """Run the parts that are named, or both."""
    parts = {"cores": cores, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="cores (on an idle machine), memory, or both")
    names = parser.parse_args().parts or list(parts)
    for name in set(names) - set(parts):
        parser.error(f"{name} is no part; choose from {', '.join(parts)}")
    for name in names:
        parts[name]()


if __name__ == "__main__":
    main()
