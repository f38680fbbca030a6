"""`steps.csv`: a row for each step of one controller."""

import io
import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.layout import ROOM, SIGNAL_NAME, Kind, Layout, Signals
from heatlab.twin.core.time import iso
from heatlab.twin.home.tariff import Bill, Tariff, energy_cost_eur
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.quality import OK, SENSOR, words_of

COLUMNS = ("time", *ROOM.names)
_TYPES = {"switch": "int64", "words": "str"}
_CELLS = {"switch": r"\d+", "words": "[a-z+]+"}
_METERED = ("grid_w", "load_w", "pv_w", "battery_w", "export_eur_mwh")  # in a home
_NUMBER = r"-?\d+\.\d+"
_ROW = re.compile(
    (
        "(?P<time>[^,]+)"
        # A temperature may be missing.
        + "".join(
            f",(?P<{s.name}>{_CELLS.get(s.kind, _NUMBER)}){'?' * (s.unit == '°C')}" for s in ROOM
        )
        + r"(?P<further>(?:,[-\w.]*)*)"
    ).encode()
)


def header(layout: Layout = ROOM) -> str:
    """Return the file's first line."""
    return ",".join(("time", *layout.names)) + "\n"


HEADER = header()


def further_columns(columns: Sequence[str]) -> list[str]:
    """Return the names in a header that follow the room's, and are those of a plant's signals."""
    if tuple(columns[: len(COLUMNS)]) != COLUMNS:
        return []
    return [name for name in columns[len(COLUMNS) :] if SIGNAL_NAME.fullmatch(name)]


def kind_of(cell: str) -> Kind:
    """Return the kind of a further signal, which shows in how its cells are written."""
    return "switch" if cell.isdigit() else "level"  # a fleet's switch is a count of homes


def row_values(
    time_s: int, signals: Mapping[str, Any], tariff: Tariff, layout: Layout = ROOM
) -> Signals:
    """Return a step's columns but its time. The tariff is moved on by this step."""
    row = {"quality": OK, **signals}
    if SENSOR in words_of(row["quality"]) and not layout.actions:  # a home has several sensors
        row["measured_c"] = None  # what the controller was shown is an older reading
    row |= tariff.step(row, time_s)
    return {name: row[name] for name in layout.names}


def format_row(time_s: int, values: Mapping[str, Any], layout: Layout = ROOM) -> str:
    """Return one line of the file. A value that is None or NaN is left empty."""
    cells = [
        "" if (value := values[name]) is None or value != value else spell(value)
        for name, spell in layout.spellings
    ]
    return f"{iso(time_s)},{','.join(cells)}\n"


def read_steps(path: Path) -> pd.DataFrame:
    """Return the whole rows so far, with `time` as a column of UTC timestamps."""
    content = path.content if isinstance(path, InMemory) else whole_lines(path) or HEADER.encode()
    try:
        return _parsed(content)
    except (KeyError, ValueError):
        place = _first_fault(content.splitlines())
        raise InputError(f"{path}: not the steps as heatlab wrote them ({place})") from None


def _parsed(content: bytes) -> pd.DataFrame:
    if b"\0" in content:  # left by a power cut; pandas would end a number there, and keep its head
        content = b"\n".join(line for line in content.splitlines() if b"\0" not in line)
    types = {signal.name: _TYPES.get(signal.kind, "float64") for signal in ROOM}
    steps = pd.read_csv(io.BytesIO(content), dtype=types)
    steps["time"] = pd.to_datetime(steps["time"], format="ISO8601", utc=True)
    further = further_columns(list(steps.columns))
    texts = [name for name in further if not pd.api.types.is_numeric_dtype(steps[name])]
    return steps[[*COLUMNS, *further]].astype(dict.fromkeys(texts, "float64"))


def _first_fault(lines: list[bytes]) -> str:
    def is_faulty(count: int) -> bool:
        try:
            _parsed(b"\n".join(lines[:count]))
        except (KeyError, ValueError):
            return True
        return False

    number = bisect_left(range(len(lines)), True, lo=1, key=is_faulty)
    return f"line {number} reads {lines[number - 1][:200].decode(errors='replace')!r}"


def is_sound_row(line: bytes, time_s: int, layout: Layout = ROOM) -> bool:
    """Tell whether a line can be a simulation's row of that step, cost and all."""
    row = _ROW.fullmatch(line)
    if row is None or row["further"].count(b",") != len(layout.further.names):
        return False
    if row["time"] != iso(time_s).encode():
        return False
    if max(map(int, row.group("requested", "applied"))) > (layout.homes or 1):
        return False
    if layout.homes:  # checksums vouch for its totals
        return True
    power_w, price_eur_mwh, cost_eur = map(float, row.group("power_w", "price_eur_mwh", "cost_eur"))
    if "grid_w" not in layout.names and "meter_w" not in layout.names:
        return abs(cost_eur - energy_cost_eur(power_w, price_eur_mwh)) < 1e-6
    cells = dict(zip(layout.further.names, row["further"].split(b",")[1:], strict=True))
    try:
        if "meter_w" in cells:
            meter_w, export_eur_mwh = float(cells["meter_w"]), float(cells["export_eur_mwh"])
            bill = Bill.of(meter_w, price_eur_mwh, export_eur_mwh, 0)
            return abs(cost_eur - bill.cost_eur) < 1e-6
        grid_w, load_w, pv_w, battery_w, export_eur_mwh = (float(cells[n]) for n in _METERED)
    except ValueError:
        return False
    # The peak charge, which only ever adds, follows from earlier rows; checksums vouch for it.
    peak_eur = cost_eur - Bill.of(grid_w, price_eur_mwh, export_eur_mwh, 0).cost_eur
    return peak_eur > -1e-6 and abs(power_w + load_w + battery_w - pv_w - grid_w) < 1e-3


def as_billed(flows: Any) -> Signals:
    """Return a home's powers with no gap, of a step or of rows. A lab need not meter them all.

    What is not known counts as 0. So without the grid's meter the bill is of what is metered, and
    without the load's, the load is the rest of what came from the grid.

    >>> nan = float("nan")
    >>> flows = {"power_w": 900.0, "load_w": nan, "pv_w": 200.0, "battery_w": 0.0, "grid_w": nan}
    >>> as_billed(flows)["grid_w"], as_billed(flows | {"grid_w": 1000.0})["load_w"]
    (700.0, 300.0)
    """
    grid_w, *others_w = (np.asarray(flows[name], float) for name in (*_METERED[:4], "power_w"))
    load_w, pv_w, battery_w, power_w = np.nan_to_num(others_w)
    grid_w = np.where(np.isnan(grid_w), power_w + load_w + battery_w - pv_w, grid_w)
    load_w = np.where(np.isnan(others_w[0]), grid_w - power_w - battery_w + pv_w, load_w)
    filled = grid_w, load_w, pv_w, battery_w, power_w
    return dict(zip((*_METERED[:4], "power_w"), (each.tolist() for each in filled), strict=True))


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
