"""The real data, which is no part of the project: `heatlab fetch benchmarks` brings it."""

import shlex
import sys
from pathlib import Path
from typing import Any

from heatlab.twin.core.log import warn
from heatlab.twin.data import benchmark_data
from heatlab.twin.data.benchmark_data import REPORTED_WINTERS, TUNING_WINTERS, is_as_measured

DATA = benchmark_data.data_folder()
IMBALANCE_FILE = DATA / "prices" / "elia-imbalance-2024-25-15min.csv"
MONTHS = (11, 12, 2)


def winter_file(winter: str) -> Path:
    """Return the file of a winter's prices and weather."""
    return benchmark_data.winter_file(winter, DATA)


def require_data(*files: Path) -> None:
    """Fail unless these files are there; by default, those of all winters."""
    files = files or tuple(map(winter_file, TUNING_WINTERS + REPORTED_WINTERS))
    if missing := [file for file in files if not file.is_file()]:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        sys.exit(
            f"error: this benchmark needs {missing[0]}{more}. Get the data with:\n"
            f"  heatlab fetch benchmarks --out {shlex.quote(str(DATA))}"
        )
    for file in files:
        if not is_as_measured(DATA, file.relative_to(DATA).as_posix()):
            warn(f"{file} differs from the file behind the published figures")


def reference_case(winter: str, month: int = 12) -> dict[str, Any]:
    """Return the keys of 60 days in the reference room. Each winter and month has its own seed."""
    file = str(winter_file(winter))
    year = int(winter[:4]) + (month < 7)
    return {
        "start": f"{year}-{month:02}-01T00:00:00Z",
        "days": 60,
        "seed": 100 * year + month,
        "prices.file": file,
        "weather.file": file,
        "objective.start_cost_eur": 0,
    }
