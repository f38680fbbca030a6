"""Finding the header and the rows of data among titles, notes and totals."""

import re
from itertools import groupby

import numpy as np

from heatlab.twin.core.arrays import Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.headings import likelihoods
from heatlab.twin.data.quantities import squashed, vocabulary, words
from heatlab.twin.data.source import Context, counted, shown
from heatlab.twin.data.tables.cells import HEAD_ROWS, Grid, Table, unique_names
from heatlab.twin.data.tables.numbers import is_number
from heatlab.twin.data.tables.stamps import is_date
from heatlab.twin.data.units import is_only_a_unit

# What a heading says about a column of times.

_TIME = re.compile(r"time|date|datum|tijd|zeit|stamp|epoch|unix|^(ts|dt|mtu|utc|heure|elapsed)$")
_T = re.compile(r"t( (s|ms|sec|seconds|min|minutes|h|hr|hours|d|days|start|end))?")
_END = vocabulary("end ending stop to until till bis ende tot eind einde fin")
_START = vocabulary("start starting from begin von van")
_ISSUE = re.compile(r"issue|^(init|run|made|created|published|publication|reference|origin|base)")
_BOOKKEEPING = vocabulary("updated modified exported inserted received retrieved")


def is_time_name(name: str) -> bool:
    return any(map(_TIME.search, words(name))) or bool(_T.fullmatch(" ".join(words(name))))


def is_end_name(name: str) -> bool:
    is_end = bool(_END.intersection(words(name))) or words(name)[:1] == ("au",)  # "du ... au"
    return is_end and not _START.intersection(words(name))


def is_issue_name(name: str) -> bool:
    """Tell whether the column says when a forecast was made."""
    return any(map(_ISSUE.search, words(name)))


def is_secondary(name: str) -> bool:
    """Tell whether another column of times, if there is one, is more likely to be meant."""
    return is_end_name(name) or is_issue_name(name) or bool(_BOOKKEEPING.intersection(words(name)))


# Finding the header and the rows of data among titles, notes and totals.

_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(total|totaal|sum|summe|gesamt|mean|average|avg|gemiddeld|moyenne|min|max)"
    r"(e|s|imum)?\b"
)
_DIVISORS = re.compile(r"(?i)[# ]*(divisors?|dividers?|divide by|teiler|delers?|diviseurs?):?")
_FACTORS = re.compile(r"(?i)[# ]*(multipliers?|(scale |scaling )?fa[ck]tor(s|en)?|scale|scaling):?")
FOOTER_ROWS = 50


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
    others = [*grid.head[:top], *grid.head[top + 2 : first], *map(grid.row, asides[-FOOTER_ROWS:])]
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
    for index in np.flatnonzero(keep)[:-FOOTER_ROWS:-1][:-1].tolist():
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
