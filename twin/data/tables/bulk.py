"""A quick way through large, tidy files.

The layout is found in a sample of lines, which includes those that look like comments or totals.
pandas then reads numbers and times without making a string of each cell. Whatever does not fit
the sample goes the ordinary way, with its messages.
"""

import io
import re
import warnings
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Bools, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import HEAD_ROWS, Grid, Table, check_shape, split_text
from heatlab.twin.data.tables.header import FOOTER_ROWS, find_table
from heatlab.twin.data.tables.numbers import marks_of

LEAST_BYTES = 100_000
_SPREAD_LINES = 100
_MOST_ODD_LINES = 10_000
_BEFORE_ODD_LINE = re.compile(rb'\n(?![ "]*+[\d\r\n])')
_MISSING = ["", "NaN", "nan", "NA", "N/A", "null", "unavailable", "unknown", "-"]
# Older versions need to be told to read the last digit right.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


def bulk_table(content: bytes, context: Context) -> Table | None:
    """Return the table in UTF-8 text, or None if it is small or not tidy."""
    if len(content) < LEAST_BYTES or (lines := _sample_lines(content)) is None:
        return None
    trial, numbers = Context(context.hints), np.array(list(lines))
    try:
        grid = split_text(b"\n".join(lines.values()).decode("utf-8-sig"))
        if len(grid) != len(lines):
            return None
        sample = find_table(grid, trial, numbers)
    except (InputError, UnicodeDecodeError):
        return None
    is_data = np.isin(numbers, sample.lines)
    width = lines[sample.lines[-1]].count(sample.separator.encode()) + 1
    if width < 2 or not _is_whole(grid, sample, is_data, width):
        return None
    blank_end = content[-200:].removeprefix(content[-200:].rstrip())
    line_count = int(numbers[-1]) + blank_end.removesuffix(b"\n").count(b"\n")
    check_shape(line_count // 2, width)
    data_lines = np.delete(np.arange(1, line_count + 1), numbers[~is_data] - 1)
    table = _read(content, sample, numbers[~is_data], data_lines, width, context)
    for note in trial.notes if table else ():
        context.note(note)
    return table


def _sample_lines(content: bytes) -> dict[int, bytes] | None:
    """Return by number the first lines, some from all over, the odd ones and the last."""
    head = content[: 10 * LEAST_BYTES].split(b"\n", HEAD_ROWS)[:-1]
    start = sum(map(len, head)) + len(head)
    end = len(content) - 200 + len(content[-200:].rstrip())
    if len(head) < HEAD_ROWS or start >= end:
        return None
    places = np.linspace(start, end - 1, _SPREAD_LINES).astype(int).tolist()
    for _ in range(FOOTER_ROWS):
        places.append(max(start, content.rfind(b"\n", 0, places[-1])))
    starts = {content.rfind(b"\n", 0, place) + 1 for place in places}
    odd = list(islice(_BEFORE_ODD_LINE.finditer(content, start - 1, end), _MOST_ODD_LINES))
    if len(odd) < _MOST_ODD_LINES:  # If not, the rows of data themselves start with a word.
        starts.update(match.end() for match in odd)
    lines, number = dict(enumerate(head, 1)), len(head) + 1
    for before, at in pairwise([start, *sorted(starts)]):
        number += content.count(b"\n", before, at)
        lines[number] = content[at : at + 10_000].partition(b"\n")[0]
    return {number: line.rstrip(b"\r") for number, line in lines.items()}


def _is_whole(grid: Grid, sample: Table, is_data: Bools, width: int) -> bool:
    """Tell whether the table's columns are the file's, but for empty ones at the end."""
    pairs = zip(grid.columns, sample.raw, strict=False)
    return len(sample.raw) <= width and all(np.array_equal(a[is_data], b) for a, b in pairs)


def _read(
    content: bytes, sample: Table, skipped: Ints, lines: Ints, width: int, context: Context
) -> Table | None:
    marks = marks_of(cell[:60] for cells in sample.raw for cell in set(cells))
    given = {"point": {"."}, "comma": {","}, None: set()}[context.hints.decimal]
    marks = marks | given or ({"."} if sample.separator == "," else set())
    decimal = "," if marks == {","} and sample.separator != "," else "."
    plain = re.compile(rf"-?\d+([{decimal}]\d+)?(e[+-]\d+)?")
    types: dict[Any, Any] = dict.fromkeys(range(width), "S1")
    for column, cells in enumerate(sample.raw):
        filled = set(cells).difference(_MISSING)
        is_float = marks == {decimal} and filled and all(map(plain.fullmatch, filled))
        types[column] = float if is_float else f"S{max(len(c.encode()) for c in cells) + 1}"
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            frame = pd.read_csv(
                io.BytesIO(content),
                sep=sample.separator,
                decimal=decimal,
                skiprows=(skipped - 1).tolist(),
                header=None,
                names=range(width),
                index_col=False,
                dtype=types,
                keep_default_na=False,
                na_values={column: _MISSING for column, kind in types.items() if kind is float},
                skip_blank_lines=False,
                skipinitialspace=True,
                **_EXACT,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    if len(frame) != len(lines):  # A quoted cell spans several lines.
        return None
    check_shape(len(frame), width)
    raw = [np.ascontiguousarray(frame[column], dtype=kind) for column, kind in types.items()]
    rows = _rows_of_data(raw, sample)
    if rows is None:
        return None
    table = replace(sample, raw=raw[: len(sample.raw)], lines=lines, decimal=decimal)
    return table if rows.all() else table.rows(rows)


def _rows_of_data(raw: list[np.ndarray], sample: Table) -> np.ndarray | None:
    """Mark the rows that are not empty. Return None if a cell was cut, or a row is no data."""
    empty = np.ones(len(raw[0]), dtype=bool)
    undated = np.zeros(len(raw[0]), dtype=bool)
    for column, cells in enumerate(raw):
        if cells.dtype.kind == "f":
            empty &= np.isnan(cells)
            continue
        codes = cells.view(np.uint8).reshape(len(cells), -1)
        if codes[:, -1].any() or (column == 0 and (codes[:, 0] == ord("#")).any()):
            return None
        empty &= codes[:, 0] == 0
        if column < len(sample.raw) and all(cell[:1].isdigit() for cell in sample.raw[column]):
            undated |= codes[:, 0] - np.uint8(ord("0")) > 9
    return None if (undated & ~empty).any() else ~empty
