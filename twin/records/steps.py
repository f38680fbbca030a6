"""`steps.csv`: a row for each step of one controller."""

import io
import re
from bisect import bisect_left
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import iso
from heatlab.twin.home.tariff import Objective, energy_cost_eur, is_start, step_objective_eur
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.quality import OK, SENSOR, words_of

_FORMATS = {
    "indoor_c": ".6f",
    "measured_c": ".6f",
    "outdoor_c": ".6f",
    "ghi_w_m2": ".6f",
    "price_eur_mwh": ".6f",
    "low_c": ".6f",
    "high_c": ".6f",
    "requested": "d",
    "applied": "d",
    "power_w": ".6f",
    "cost_eur": ".9f",
    "quality": "s",
    "objective_eur": ".9f",
}
COLUMNS = ("time", *_FORMATS)
HEADER = ",".join(COLUMNS) + "\n"
_TYPES = {"d": "int64", "s": "str", "f": "float64"}
_CELLS = {"d": "[01]", "s": "[a-z+]+", "f": r"-?\d+\.\d+"}
_ROW = re.compile(
    (
        "(?P<time>[^,]+)"
        + "".join(
            f",(?P<{column}>{_CELLS[spelling[-1]]}){'?' * column.endswith('_c')}"
            for column, spelling in _FORMATS.items()
        )
    ).encode()
)


def row_values(signals: Mapping[str, Any], was_on: bool, rates: Objective) -> dict[str, Any]:
    """Return a step's columns but its time: those among the signals, and what the step cost."""
    power_w, price_eur_mwh = signals["power_w"], signals["price_eur_mwh"]
    row = {"quality": OK, **signals}
    if SENSOR in words_of(row["quality"]):
        row["measured_c"] = None  # what the controller was shown is an older reading
    room_c = row["measured_c"] if row["indoor_c"] is None else row["indoor_c"]
    row["objective_eur"] = step_objective_eur(
        power_w,
        price_eur_mwh + signals.get("extra_eur_mwh", 0.0),
        is_start(signals["applied"], was_on),
        signals["low_c"] if room_c is None else room_c,
        signals["low_c"],
        signals["high_c"],
        rates.start_cost_eur,
        rates.discomfort_cost_eur_kh,
    )
    row["cost_eur"] = energy_cost_eur(power_w, price_eur_mwh) + 0.0  # never a negative zero
    return {column: row[column] for column in _FORMATS}


def format_row(time_s: int, values: Mapping[str, Any]) -> str:
    """Return one line of the file. A value that is None is left empty."""
    cells = (
        "" if values[column] is None else format(values[column], spelling)
        for column, spelling in _FORMATS.items()
    )
    return f"{iso(time_s)},{','.join(cells)}\n"


def read_steps(path: Path) -> pd.DataFrame:
    """Return the whole rows so far, with `time` as a column of UTC timestamps."""
    content = whole_lines(path) or HEADER.encode()
    try:
        return _parsed(content)
    except (KeyError, ValueError):
        place = _first_fault(content.splitlines())
        raise InputError(f"{path}: not the steps as heatlab wrote them ({place})") from None


def _parsed(content: bytes) -> pd.DataFrame:
    if b"\0" in content:  # left by a power cut; pandas would end a number there, and keep its head
        content = b"\n".join(line for line in content.splitlines() if b"\0" not in line)
    types = {column: _TYPES[spelling[-1]] for column, spelling in _FORMATS.items()}
    steps = pd.read_csv(io.BytesIO(content), dtype=types)
    steps["time"] = pd.to_datetime(steps["time"], format="ISO8601", utc=True)
    return steps[list(COLUMNS)]


def _first_fault(lines: list[bytes]) -> str:
    def is_faulty(count: int) -> bool:
        try:
            _parsed(b"\n".join(lines[:count]))
        except (KeyError, ValueError):
            return True
        return False

    number = bisect_left(range(len(lines)), True, lo=1, key=is_faulty)
    return f"line {number} reads {lines[number - 1][:200].decode(errors='replace')!r}"


def is_sound_row(line: bytes, time_s: int) -> bool:
    """Tell whether a line can be a simulation's row of that step, cost and all."""
    row = _ROW.fullmatch(line)
    if row is None or row["time"] != iso(time_s).encode():
        return False
    power_w, price_eur_mwh, cost_eur = map(float, row.group("power_w", "price_eur_mwh", "cost_eur"))
    return abs(cost_eur - energy_cost_eur(power_w, price_eur_mwh)) < 1e-6


def paired(*tables: pd.DataFrame) -> list[pd.DataFrame]:
    """Return each table's rows for the times that all have, so that row n is one step in all.

    A row that is repeated counts once. A time with two rows that disagree has no row to trust.
    """
    trusted = [
        rows.dropna(subset="time").drop_duplicates().drop_duplicates("time", keep=False)
        if rows["time"].hasnans or not rows["time"].is_unique
        else rows
        for rows in tables
    ]
    shared = reduce(np.intersect1d, map(times_s_of, trusted))
    return [
        rows[np.isin(times_s_of(rows), shared)].sort_values("time", ignore_index=True)
        for rows in trusted
    ]


def times_s_of(steps: pd.DataFrame) -> Ints:
    """Return the rows' times in seconds."""
    return steps["time"].dt.as_unit("s").astype("int64").to_numpy()
