"""`twin.csv`: what the following twin made of each step of one controller's room."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import Layout, Signal
from heatlab.twin.core.time import iso
from heatlab.twin.records.lines import whole_lines

DRIFT, DRIFT_ENDED, FAULT = "drift", "drift-ended", "twin-fault"  # its kinds of event
_FORMATS = {
    "estimate_c": ".4f",
    "mass_c": ".4f",
    "error_k": "z.4f",
    "unexplained_percent": "z.1f",
    "drifting": "d",
}
LAYOUT = Layout(
    tuple(Signal(name, kind="switch" if name == "drifting" else "level") for name in _FORMATS)
)
COLUMNS = ("time", *_FORMATS)
_HEADER = f"{','.join(COLUMNS)}\n".encode()
_TAIL_BYTES = 1000


@dataclass(frozen=True, slots=True)
class Estimate:
    """A row. What the twin cannot say yet is None."""

    estimate_c: float | None = None
    mass_c: float | None = None
    error_k: float | None = None  # the reading less its prediction of an hour earlier
    unexplained_percent: float | None = None  # heat of the last hours, over the heater's output
    drifting: bool = False


def estimates_path(folder: Path) -> Path:
    """Return the file in a controller's folder."""
    return folder / "twin.csv"


def begin_estimates(folder: Path, time_s: int) -> None:
    """Ready the file for the row of `time_s`: that row, later ones and a torn one are cut off."""
    folder.mkdir(parents=True, exist_ok=True)
    path, moment = estimates_path(folder), iso(time_s).encode()
    lines = whole_lines(path).splitlines(keepends=True) if path.exists() else []
    while len(lines) > 1 and not b"1" < lines[-1] < moment:
        lines.pop()
    with path.open("ab") as file:
        file.truncate(sum(map(len, lines)))
        file.write(b"" if lines else _HEADER)


def append_estimate(folder: Path, time_s: int, estimate: Estimate) -> None:
    """Add a row."""
    cells = (
        "" if (value := getattr(estimate, column)) is None else format(value, spelling)
        for column, spelling in _FORMATS.items()
    )
    with estimates_path(folder).open("ab", buffering=0) as file:
        file.write(f"{iso(time_s)},{','.join(cells)}\n".encode())


def read_estimates(folder: Path) -> pd.DataFrame:
    """Return the rows so far, which are none if no twin followed."""
    path = estimates_path(folder)
    content = whole_lines(path) if path.exists() else b""
    try:
        rows = pd.read_csv(io.BytesIO(content or _HEADER), dtype=dict.fromkeys(_FORMATS, float))
        rows["time"] = pd.to_datetime(rows["time"], format="ISO8601", utc=True)
        return rows[list(COLUMNS)].astype({"drifting": bool})
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the estimates as heatlab wrote them ({error})") from None


def latest_estimate(folder: Path) -> dict[str, Any] | None:
    """Return the last row as JSON values, or None if there is none. Only the file's end is read."""
    try:
        with estimates_path(folder).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            time, *cells = file.read().decode().split("\n")[-2].split(",")
        row = {n: float(cell) if cell else None for n, cell in zip(_FORMATS, cells, strict=True)}
    except (OSError, IndexError, ValueError):
        return None
    return {"time": time, **row, "drifting": bool(row["drifting"])}
