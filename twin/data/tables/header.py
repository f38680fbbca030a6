"""Finding the header and the rows of data among titles, notes and totals."""

import io
import re
import warnings
from dataclasses import replace
from itertools import groupby, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Bools, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.headings import is_time_name, likelihoods
from heatlab.twin.data.quantities import squashed
from heatlab.twin.data.source import Context, counted, shown
from heatlab.twin.data.tables.cells import (
    HEAD_ROWS,
    Grid,
    Table,
    check_shape,
    is_number,
    marks_of,
    split_text,
    unique_names,
)
from heatlab.twin.data.tables.stamps import is_date
from heatlab.twin.data.units import is_only_a_unit

_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|totaal|sum|summe|gesamt|mean|average|avg|gemiddeld|moyenne|min|max)"
    r"(e|s|imum)?\b"
)
_DIVISORS = re.compile(r"(?i)[# ]*(divisors?|dividers?|divide by|teiler|delers?|diviseurs?):?")
_FACTORS = re.compile(r"(?i)[# ]*(multipliers?|(scale |scaling )?fa[ck]tor(s|en)?|scale|scaling):?")
_FOOTER_ROWS = 50

LEAST_BYTES = 100_000
_SPREAD_LINES = 100
_MOST_ODD_LINES = 10_000
_BEFORE_ODD_LINE = re.compile(rb'\n(?![ "]*+[\d\r\n])')
_MISSING_CELLS = ["", "NaN", "nan", "NA", "N/A", "null", "unavailable", "unknown", "-"]
# Older versions need to be told to read the last digit right.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    else {}
)


def data_rows(grid: Grid) -> tuple[int, list[int]]:
    """Return the column that marks rows of data, and the first run of such rows in the head."""
    rows = [index for index, row in enumerate(grid.head) if any(row) and not _is_comment(row)]
    probes = [grid.head[index] for index in rows[-25:]]
    columns = range(len(grid.columns))
    dates = [sum(is_date(row[column]) for row in probes) for column in columns]
    numbers = [sum(is_number(row[column]) for row in probes) for column in columns]
    if not any(dates) and not any(numbers):
        return 0, []
    counts, test = (dates, is_date) if 2 * max(dates) >= max(numbers) else (numbers, is_number)
    key = counts.index(max(counts))
    groups = groupby(rows, lambda index: test(grid.head[index][key]))
    runs = [list(run) for is_data, run in groups if is_data]
    long_enough = min(3, max(map(len, runs)))
    chosen = next(place for place, run in enumerate(runs) if len(run) >= long_enough)
    # A row whose time is mistyped does not end a run: it is reported with its line.
    while chosen and _is_mistyped(grid, runs[chosen - 1][-1], runs[chosen][0]):
        chosen -= 1
    return key, runs[chosen]


def find_table(grid: Grid, context: Context, lines: Ints | None = None) -> Table:
    """Return the table that a grid holds. For a part of a file, `lines` numbers its rows."""
    lines = np.arange(1, len(grid) + 1) if lines is None else lines
    grid, scales = _without_scales(grid, lines)
    key, run = data_rows(grid)
    if not run:
        raise InputError(
            f"no rows with a time and a value are found in the first {HEAD_ROWS} lines"
        )
    first = run[0]
    while first and _is_data_too(grid.head[first - 1], grid.head[run[0]]):
        first -= 1
    names, units, top = _header(grid.head[:first], grid.head[run[0]], key)
    body, asides = _body(grid, first, key, names)
    if asides:
        above = {tuple(map(squashed, row)) for row in grid.head[:first]}
        for index in asides:
            if index < body[-1] and _is_other_header(grid.row(index), key, names, above):
                raise InputError(
                    f"line {lines[index]} heads a second table, with other columns or units; "
                    "give both the same header, or save each in a file of its own"
                )
        example = shown(next(filter(None, grid.row(asides[0]))))
        context.note(
            f"{counted(len(asides), 'line')} without data left out, "
            f"the first {example} on line {lines[asides[0]]}"
        )
    is_block = len(body) == body[-1] - body[0] + 1
    columns = [cells[body[0] : body[-1] + 1] if is_block else cells[body] for cells in grid.columns]
    if grid.separator == "," and any(names):
        _check_width(grid, names, body, lines)
    kept = [i for i, cells in enumerate(columns) if names[i] or any(cells[:HEAD_ROWS])]
    unique = unique_names([names[index] for index in kept])
    others = [*grid.head[:top], *grid.head[top + 2 : first], *map(grid.row, asides[-_FOOTER_ROWS:])]
    return Table(
        unique,
        [units[index] for index in kept],
        [columns[index] for index in kept],
        lines[body],
        [row for row in grid.head[:top] if any(row)],
        grid.separator,
        remarks=tuple((grid.separator or " ").join(filter(None, row))[:500] for row in others),
        divisors=_divisors(scales, dict(zip(kept, unique, strict=True)), grid.head[run[0]]),
    )


def _without_scales(grid: Grid, lines: Ints) -> tuple[Grid, list[str]]:
    """Take out a row of divisors or factors. Logs that were joined repeat it."""
    labels = {
        row[0] for row in grid.head if _DIVISORS.fullmatch(row[0]) or _FACTORS.fullmatch(row[0])
    }
    rows = np.flatnonzero(np.isin(grid.columns[0], list(labels))).tolist() if labels else []
    if not rows:
        return grid, []
    for index in rows:
        if grid.row(index) != grid.row(rows[0]):
            raise InputError(f"line {lines[index]} has other divisors than line {lines[rows[0]]}")
    columns = [cells.copy() for cells in grid.columns]
    for cells in columns:
        cells[rows] = ""
    return Grid(columns, grid.separator), grid.row(rows[0])


def _divisors(scales: list[str], names: dict[int, str], data: list[str]) -> dict[str, float]:
    if not scales:
        return {}
    figures = {i: cell.replace(",", ".") for i, cell in enumerate(scales) if i and cell}
    are_sound = all(re.fullmatch(r"\d*\.?\d+", cell) and float(cell) for cell in figures.values())
    is_in_line = all(i in names and not is_date(data[i]) and ":" not in data[i] for i in figures)
    if not (are_sound and is_in_line):
        raise InputError(f"the row {shown(scales[0])} should have a number above each value")
    power = 1 if _DIVISORS.fullmatch(scales[0]) else -1
    return {names[index]: float(cell) ** power for index, cell in figures.items()}


def _is_comment(row: list[str]) -> bool:
    return bool(re.match(r"#(?![A-Z/0]+[!?]|N/A)|//", next(filter(None, row), "")))


def _is_mistyped(grid: Grid, before: int, after: int) -> bool:
    between = [row for row in grid.head[before + 1 : after] if any(row)]
    return all(any(map(is_number, row)) for row in between)


def _is_data_too(row: list[str], data: list[str]) -> bool:
    """Tell a first row with a bad time from a header: it has numbers wherever data has."""
    numeric = [own for own, cell in zip(row, data, strict=True) if is_number(cell)]
    if not row[0] and numeric == [str(index) for index in range(len(numeric))]:
        return False  # as pandas heads columns without a name
    return 0 < len(numeric) < 20 and all(map(is_number, numeric)) and not _is_comment(row)


def _header(above: list[list[str]], data: list[str], key: int) -> tuple[list[str], list[str], int]:
    """Return the names, the units, and the row at which they begin."""
    blank = [""] * len(data)
    filled = sum(map(bool, data))
    rows = [
        index
        for index, row in enumerate(above)
        if sum(map(bool, row)) >= (min(2, filled) if _is_comment(row) else 1)
        and any(re.search(r"\w", cell) for cell in row)
    ]
    if not rows:
        return blank, blank, 0
    lower = [cell.lstrip("# ") for cell in above[rows[-1]]]
    upper = [cell.lstrip("# ") for cell in above[rows[-2]]] if len(rows) > 1 else blank
    if sum(map(bool, upper)) > 1:
        cells = [cell for index, cell in enumerate(lower) if index != key and cell.strip("-")]
        are_units = 2 * sum(map(is_only_a_unit, cells)) >= len(cells)
        is_time_unit = re.fullmatch(r"(?i)\W*|.*(yy|hh|utc|gmt|iso).*", lower[key])
        if are_units or (
            is_time_unit and is_time_name(upper[key]) and not is_time_name(lower[key])
        ):
            names = [name or unit for name, unit in zip(upper, lower, strict=True)]
            return names, [unit.strip("-") for unit in lower], rows[-2]
    return lower, blank, rows[-1]


def _body(grid: Grid, first: int, key: int, names: list[str]) -> tuple[Ints, list[int]]:
    """Return the rows of data from `first` on, and the comments, totals and headers among them."""
    keep = np.arange(len(grid)) >= first
    empty = np.flatnonzero(keep & (grid.columns[key] == ""))
    for cells in grid.columns:
        empty = empty[cells[empty] == ""]
    keep[empty] = False
    initials = grid.columns[key].astype("U1")
    odd = np.flatnonzero(keep & ((initials < "0") | (initials > "9"))).tolist()
    asides = [
        index
        for index, cell in zip(odd, grid.columns[key][odd], strict=True)
        if (cell.startswith("#") or not re.search(r"\d", cell))
        and _is_aside(grid.row(index), names)
    ]
    keep[asides] = False
    for index in np.flatnonzero(keep)[:-_FOOTER_ROWS:-1][:-1].tolist():
        row = grid.row(index)
        if not _is_aside(row, names) and (is_date(row[key]) or any(map(is_number, row))):
            break
        keep[index] = False
        asides.append(index)
    if not keep.any():
        raise InputError("there are no rows of data below the header")
    return np.flatnonzero(keep), [index for index in sorted(asides) if any(grid.row(index))]


def _is_other_header(
    row: list[str], key: int, names: list[str], above: set[tuple[str, ...]]
) -> bool:
    """Tell whether a row gives names or units to the rows below it, and not those of the top."""
    others = [cell for index, cell in enumerate(row) if cell and index != key]
    if not others or tuple(map(squashed, row)) in above or any(map(is_number, row)):
        return False
    if names[key] and squashed(row[key]) == squashed(names[key]):
        return True
    if _is_comment(row):
        return False
    if list(map(bool, row)) == list(map(bool, names)):
        return is_time_name(row[key]) or any(likelihoods(cell, "") for cell in others)
    return any(map(is_only_a_unit, others))


def _is_aside(row: list[str], names: list[str]) -> bool:
    if not any(row) or _is_comment(row) or row == names:
        return True
    if any(map(is_date, row)):
        return False
    return any(map(_SUMMARY.match, row)) or not any(map(is_number, row))


def _check_width(grid: Grid, names: list[str], body: Ints, lines: Ints) -> None:
    """Refuse numbers beyond the header's end, as a decimal comma may have split a cell."""
    width = max(index for index, name in enumerate(names) if name) + 1
    for cells in grid.columns[width : width + 1]:
        for index in body[cells[body] != ""][:HEAD_ROWS].tolist():
            if is_number(cells[index].strip()):
                raise InputError(
                    f"line {lines[index]} has more cells than the header has names; if commas are "
                    "also the decimal mark, save the file with semicolons between cells"
                )


# A quick way through large, tidy files.
#
# The layout is found in a sample of lines, which includes those that look like comments or totals.
# pandas then reads numbers and times without making a string of each cell. Whatever does not fit
# the sample goes the ordinary way, with its messages.


def bulk_table(content: bytes, context: Context) -> Table | None:
    """Return the table in UTF-8 text, or None if it is small or not tidy."""
    if len(content) < LEAST_BYTES or (lines := _sample_lines(content)) is None:
        return None
    trial, numbers = context.quiet(), np.array(list(lines))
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
    table = _read_bulk(content, sample, numbers[~is_data], data_lines, width, context)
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
    for _ in range(_FOOTER_ROWS):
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


def _read_bulk(
    content: bytes, sample: Table, skipped: Ints, lines: Ints, width: int, context: Context
) -> Table | None:
    marks = marks_of(cell[:60] for cells in sample.raw for cell in set(cells))
    given = {"point": {"."}, "comma": {","}, None: set()}[context.hints.decimal]
    marks = marks | given or ({"."} if sample.separator == "," else set())
    decimal = "," if marks == {","} and sample.separator != "," else "."
    plain = re.compile(rf"-?\d+([{decimal}]\d+)?(e[+-]\d+)?")
    types: dict[Any, Any] = dict.fromkeys(range(width), "S1")
    for column, cells in enumerate(sample.raw):
        filled = set(cells).difference(_MISSING_CELLS)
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
                na_values={
                    column: _MISSING_CELLS for column, kind in types.items() if kind is float
                },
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
