"""The grid's record: `grid.csv` has a row a step, and `grid_elements.csv` each element's worst."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import append_whole, write_atomically
from heatlab.twin.core.layout import Layout, Signal, Signals
from heatlab.twin.core.text import as_cell
from heatlab.twin.core.time import STEPS_PER_HOUR
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.steps import format_row, header

FLOWS, ELEMENTS = "grid.csv", "grid_elements.csv"
VOLTAGE_BAND_PU = 0.9, 1.1  # EN 50160
LAYOUT = Layout(
    (
        Signal("supply_w", "W", decimals=1),
        Signal("losses_w", "W", decimals=1),
        Signal("transformer_percent", "%", decimals=3),
        Signal("line_percent", "%", decimals=3),
        Signal("lowest_voltage_pu", "p.u."),
        Signal("highest_voltage_pu", "p.u."),
    )
)
WORST = ("peak_percent", "lowest_voltage_pu", "highest_voltage_pu")
_TEXTS = ("kind", "name", "homes")
_WHOLE = ("number", "from_bus", "to_bus", "closed", "source")
_COLUMNS = ["kind", "number", "name", *WORST, "homes", *_WHOLE[1:], "rated_v", "x", "y"]


def label(kind: str, number: int, name: str) -> str:
    """Name an element for people, as in "line 12 (Mill Lane)"."""
    return f"{kind} {number}" + f" ({name[:60]})" * bool(name)


def append_flow(folder: Path, time_s: int, values: Signals) -> None:
    """Add a step's row to a controller's folder."""
    path, row = folder / FLOWS, format_row(time_s, values, LAYOUT)
    append_whole(path, (row if path.exists() else header(LAYOUT) + row).encode())


def read_flows(folder: Path) -> pd.DataFrame:
    """Return the rows so far, which are none without a grid."""
    path = folder / FLOWS
    content = (whole_lines(path) if path.exists() else b"") or header(LAYOUT).encode()
    try:
        rows = pd.read_csv(io.BytesIO(content), dtype=dict.fromkeys(LAYOUT.names, float))
        rows["time"] = pd.to_datetime(rows["time"], format="ISO8601", utc=True)
        return rows[["time", *LAYOUT.names]].drop_duplicates("time")
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the flows as heatlab wrote them ({error})") from None


def write_elements(folder: Path, elements: pd.DataFrame) -> None:
    """Replace the table of buses and branches."""
    table = elements.reindex(columns=_COLUMNS).astype(dict.fromkeys(_WHOLE, "Int64"))
    table["name"] = table["name"].map(as_cell)
    write_atomically(folder / ELEMENTS, table.to_csv(index=False).encode(errors="replace"))


def read_elements(folder: Path) -> pd.DataFrame:
    """Return the buses and branches, which are none without a grid."""
    path = folder / ELEMENTS
    content = whole_lines(path) if path.exists() else ",".join(_COLUMNS).encode()
    numbers = [column for column in _COLUMNS if column not in _TEXTS]
    types: Any = dict.fromkeys(numbers, float) | dict.fromkeys(_TEXTS, str) | {"number": int}
    try:
        empty = {column: [""] for column in numbers}
        table = pd.read_csv(
            io.BytesIO(content), dtype=types, keep_default_na=False, na_values=empty
        )
        return table[_COLUMNS].assign(
            name=table["name"].str.replace("^'(?=[-=+@])", "", regex=True)
        )
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the grid as heatlab wrote it ({error})") from None


def grid_scores(folder: Path, times: pd.Series) -> dict[str, Any]:
    """Return the scores of these steps as JSON values, or none without a grid."""
    if not (folder / FLOWS).exists():
        return {}
    rows, elements = read_flows(folder), read_elements(folder)
    if (rows := rows[rows["time"].isin(times)]).empty:
        return {}
    low_pu, high_pu = VOLTAGE_BAND_PU
    is_overloaded = rows[["transformer_percent", "line_percent"]].max(axis=1) > 100
    is_outside = (rows["lowest_voltage_pu"] < low_pu) | (rows["highest_voltage_pu"] > high_pu)
    figures = {
        "transformer_peak_percent": rows["transformer_percent"].max(),
        "line_peak_percent": rows["line_percent"].max(),
        "overload_h": is_overloaded.sum() / STEPS_PER_HOUR,
        "lowest_voltage_pu": rows["lowest_voltage_pu"].min(),
        "highest_voltage_pu": rows["highest_voltage_pu"].max(),
        "voltage_outside_h": is_outside.sum() / STEPS_PER_HOUR,
        "losses_kwh": rows["losses_w"].sum() / 1e3 / STEPS_PER_HOUR,
    }
    scores = {key: None if np.isnan(value) else float(value) for key, value in figures.items()}
    strain = elements["peak_percent"].fillna(-elements["lowest_voltage_pu"]).dropna()
    worst = elements.loc[strain.groupby(elements["kind"]).idxmax()]
    names = {row[0]: label(*row) for row in worst[["kind", "number", "name"]].to_numpy()}
    return scores | {f"worst_{kind}": names.get(kind) for kind in ("transformer", "line", "bus")}
