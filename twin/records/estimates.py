"""`twin.csv`: what the follower made of each step of one controller's room."""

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
from heatlab.twin.records.steps import format_row, header

DRIFT, DRIFT_ENDED, FAULT = "drift", "drift-ended", "twin-fault"  # its kinds of event
LAYOUT = Layout(
    (
        Signal("estimate_c", "°C", decimals=4),
        Signal("mass_c", "°C", decimals=4),
        Signal("error_k", "K", decimals=4),
        Signal("unexplained_percent", "%", decimals=1),
        Signal("drifting", kind="switch"),
    )
)
COLUMNS = ("time", *LAYOUT.names)
_HEADER = header(LAYOUT).encode()
_TAIL_BYTES = 1000


@dataclass(frozen=True, slots=True)
class Estimate:
    """A row. What the follower cannot say yet is None."""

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
    values = {}
    for signal in LAYOUT:
        value = getattr(estimate, signal.name)
        # Never a negative zero.
        values[signal.name] = None if value is None else round(float(value), signal.decimals) + 0.0
    with estimates_path(folder).open("ab", buffering=0) as file:
        file.write(format_row(time_s, values, LAYOUT).encode())


def read_estimates(folder: Path) -> pd.DataFrame:
    """Return the rows so far, which are none without a follower."""
    path = estimates_path(folder)
    content = whole_lines(path) if path.exists() else b""
    try:
        rows = pd.read_csv(io.BytesIO(content or _HEADER), dtype=dict.fromkeys(LAYOUT.names, float))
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
        named = zip(LAYOUT.names, cells, strict=True)
        row = {name: float(cell) if cell else None for name, cell in named}
    except (OSError, IndexError, ValueError):
        return None
    return {"time": time, **row, "drifting": bool(row["drifting"])}
