"""Text as cells, cells as named columns, and the numbers that people write in them."""

import io
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.quantities import Numbers, squashed, vocabulary
from heatlab.twin.data.source import Context, listed, shown
from heatlab.twin.data.units import is_only_a_unit

Cells = NDArray[np.object_]

_MAX_CELLS = 30_000_000
_MAX_COLUMNS = 2000
_MAX_SERIES = 1000
HEAD_ROWS = 300
_HEAD_CHARACTERS = 200_000

_SAMPLE_ROWS = 60

_MISSING = re.compile(
    r"(?i)|-+|[.?–—]|n[/.]?[ae]\.?|[+-]?(nan|inf|infinity)|nat|<na>|null|none|nil|missing|unknown"
    r"|unavailable|error|#[a-z/0]+[!?]?"
)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])? ?(?P<before>[€$£]|EUR)? ?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>[eE][+-]?\d{1,3})?"
    r"(?P<last_sign>-)? ?(?P<after>[^\d\s().,:+/-][^()]{0,15})?(?(open)\))"
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "º": "°"})
# Of Home Assistant's actions, defrosting and drying bring the room no heat.
_ON = vocabulary("on true yes aan ein heating cooling preheating")
_OFF = vocabulary("off false no uit aus idle fan defrosting drying")
_STATES = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0)


@dataclass(frozen=True, eq=False)
class Grid:
    """Columns of text, equally long."""

    columns: list[Cells]
    separator: str = ""

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def row(self, index: int) -> list[str]:
        return [column[index].strip() for column in self.columns]

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, in which the header has to be."""
        return [self.row(index) for index in range(min(len(self), HEAD_ROWS))]


def spelt(value: object) -> str:
    """Spell a typed value as a cell. A float gets a form that cannot be taken for thousands."""
    if isinstance(value, float):
        text = repr(value) if value == value else ""
        return text + "0" if text[-4:-3] == "." else text
    return "" if value is None or isinstance(value, list | dict) else str(value)


def check_shape(rows: int, columns: int) -> None:
    if columns > _MAX_COLUMNS or rows * columns > _MAX_CELLS:
        raise InputError(
            f"it is too large: the limit is {_MAX_COLUMNS:,} columns and {_MAX_CELLS:,} cells; "
            "export fewer columns or a shorter period"
        )


def check_series(count: int) -> None:
    if count > _MAX_SERIES:
        raise InputError(f"it holds more than {_MAX_SERIES:,} series; export only those you need")


def grid_of_rows(rows: Sequence[Sequence[str]]) -> Grid:
    width = max(map(len, rows), default=0)
    check_shape(len(rows), width)
    cells = np.full((len(rows), width), "", dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = row
    return _resplit(Grid(list(cells.T)))


def split_text(text: str) -> Grid:
    """Return the cells of text that commas, semicolons, tabs, bars or spaces separate."""
    return _resplit(_split(text))


def _resplit(grid: Grid) -> Grid:
    """Split again what a spreadsheet took for one column."""
    filled = [column for column in grid.columns if any(column[:HEAD_ROWS])]
    if len(filled) == 1 and any(re.search(r"[,;\t]", cell) for cell in filled[0][:HEAD_ROWS]):
        return _split("\n".join(filled[0]))
    return grid


def _split(text: str) -> Grid:
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        text = text.replace("\0", "\ufffd")
    if declared := re.match(r'(?i)"?sep=([,;|\t])"?[,;\t ]*(?=\n)', text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _separator(text[:_HEAD_CHARACTERS])
    lines = text.count("\n") + 1
    check_shape(lines, 1)
    if separator == " ":
        # The space inside "2024-01-15 10:00" separates nothing.
        spaces = r"(?m)(?<=\S)(?: {2,}|(?<!\d) | (?!\d\d?:\d\d))(?=[^\s(\[])"
        separator, text = "\t", re.sub(spaces, "\t", text)
    width = 1 + max(line.count(separator) for line in text[:_HEAD_CHARACTERS].split("\n"))
    content = text.encode(errors="replace")
    while True:
        check_shape(lines, width)
        try:
            return Grid(_columns(content, separator, width), separator)
        except pd.errors.ParserError as error:
            if wider := re.search(r"saw (\d+)", str(error)):
                width = max(int(wider[1]), min(2 * width, _MAX_COLUMNS), width + 1)
                continue
            place = re.search(r"row (\d+)", str(error))
            line = f"line {int(place[1]) + 1}: " if place else ""
            raise InputError(f"{line}a quotation mark is never closed") from None


def _columns(content: bytes, separator: str, width: int) -> list[Cells]:
    with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=separator,
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    return [frame[index].to_numpy() for index in range(width)]


def _separator(head: str) -> str:
    lines = re.sub(r'"[^"]*"', lambda cell: re.sub(r"\D", "", cell[0]), head).split("\n")
    lines = [line.strip(" ") for line in lines if not line.startswith("#")]
    data = [line for line in lines[:HEAD_ROWS] if re.search(r"\d\D*\d", line[:1000])][-40:]
    # A comma comes late, as it may be the decimal mark.
    for least_share in (0.9, 0.4):
        for separator in "\t;,|":
            if sum(separator in line for line in data) > least_share * len(data):
                return separator
    return " " if any(" " in line for line in data) else ","


# Named columns of text.


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of data, without titles, empty rows and totals."""

    names: list[str]
    units: list[str]
    """The row of units below the names, or empty texts."""
    raw: list[np.ndarray]
    """Each column as strings or, in a large file, as UTF-8 bytes or as floats."""
    lines: Ints
    """The line or record of the file that each row comes from."""
    titles: list[list[str]] = field(default_factory=list)
    """The rows above the header."""
    separator: str = ""
    row_word: str = "line"
    decimal: str = "."
    """The mark with which the floats were written."""
    remarks: tuple[str, ...] = ()
    """The titles, comments and legend, each as one text."""
    divisors: dict[str, float] = field(default_factory=dict)
    """By a column's name, what the file says that its numbers are to be divided by."""
    keys: dict[str, str] = field(default_factory=dict)
    """By a column's name, its key in the file, where that says nothing and was replaced."""
    label: str = ""
    """What tells this table from the others of its file."""

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> int | None:
        """Return the column of the first of these names that there is, however it is spelt."""
        own = [squashed(name) for name in self.names]
        return next((own.index(squashed(name)) for name in names if squashed(name) in own), None)

    def heading(self, column: int) -> str:
        return f"{self.names[column]} {self.units[column]}".strip()

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.lines[row]}"

    def rows(self, index: Bools | Ints) -> Self:
        return replace(self, raw=[cells[index] for cells in self.raw], lines=self.lines[index])

    def texts(self, column: int, rows: Ints | slice = slice(None)) -> Cells:
        """Return a column's cells as strings."""
        cells = self.raw[column][rows]
        if cells.dtype.kind == "O":
            return cells
        distinct, index = np.unique(cells, return_inverse=True)
        return np.array(list(map(self._text, distinct.tolist())), dtype=object)[index]

    def cell(self, column: int, row: int) -> str:
        return self.texts(column, slice(row, row + 1))[0]

    def _text(self, cell: bytes | float) -> str:
        if isinstance(cell, bytes):
            return cell.decode(errors="replace")
        return str(int(cell)) if cell.is_integer() else spelt(cell).replace(".", self.decimal)

    def mostly(self, column: int, test: Callable[[str], bool]) -> bool:
        """Tell whether most of a column's filled cells pass a test."""
        return 2 * sum(map(test, self.samples[column])) > len(self.samples[column])

    def has_numbers(self, column: int) -> bool:
        return any(map(is_number, self.samples[column]))

    @cached_property
    def samples(self) -> list[list[str]]:
        """For each column, the filled cells of the first rows and of some from all over."""
        spread = np.linspace(0, len(self) - 1, min(len(self), _SAMPLE_ROWS)).astype(np.int64)
        rows = np.union1d(np.arange(min(len(self), _SAMPLE_ROWS // 2)), spread)
        columns = (self.texts(column, rows) for column in range(len(self.raw)))
        return [list(filter(None, map(str.strip, cells))) for cells in columns]


def unique_names(names: list[str]) -> list[str]:
    """Number the columns that have no name, or another's."""
    return [
        name if name and names.count(name) == 1 else f"{name} column {index}".strip()
        for index, name in enumerate(names, 1)
    ]


# Numbers as people and spreadsheets write them.


def are_states(cells: Iterable[str]) -> bool:
    """Tell whether the cells are words such as "on" and "off". Beside both, others may be too."""
    said = {cell.strip().lower() for cell in cells}
    others = said - _STATES.keys()
    if said & _ON and said & _OFF:
        return not any(map(is_number, others))
    return others != said and all(map(_MISSING.fullmatch, others))


def is_number(cell: str) -> bool:
    return _parts(cell) is not None


def holds_values(cells: list[str]) -> bool:
    """Tell a column of numbers or states from one of names."""
    return any(map(is_number, cells)) or are_states(cells)


def parse_numbers(table: Table, column: int, context: Context) -> Numbers:
    """Return a column's numbers. Text that is neither a number nor "missing" is refused."""
    if table.raw[column].dtype.kind == "f":
        return Numbers(_finite(table.raw[column]))
    cells = table.texts(column)
    if _is_plain(table, column, context):
        try:
            return Numbers(_finite(np.where(cells == "", "nan", cells).astype(float)))
        except ValueError:
            pass
    codes, texts = pd.factorize(cells)
    if are_states(texts):
        said = [text.strip() for text in texts if text.strip().lower() not in _STATES]
        if unknown := [text for text in said if not _MISSING.fullmatch(text)]:
            name = shown(table.names[column])
            context.note(f"{name} has unknown states, which are gaps: {listed(unknown)}")
        return Numbers(
            np.array([_STATES.get(text.strip().lower(), np.nan) for text in texts])[codes]
        )
    parts = [_parts(text) for text in texts]
    for code, (text, part) in enumerate(zip(texts, parts, strict=True)):
        if part is None and not _MISSING.fullmatch(text.strip()):
            place = table.place(int(np.argmax(codes == code)))
            raise InputError(
                f"{place}: {shown(text)} in {shown(table.names[column])} is no number; "
                "correct it, or leave the cell empty"
            )
    mark = "."
    unsure = [code for code, part in enumerate(parts) if part and _EITHER.fullmatch(part[1])]
    if unsure:
        marks = marks_of(part[1] for part in parts if part)
        mark = _decimal_mark(table, column, marks, int(np.argmax(codes == unsure[0])), context)
    values = np.array([_value(part, mark) if part else np.nan for part in parts])
    written = np.array([part[3] if part else "" for part in parts], dtype=object)
    units = {unit: (written == unit)[codes] for unit in dict.fromkeys(written) if unit}
    return Numbers(_finite(values[codes]), units)


def _finite(values: Floats) -> Floats:
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def _is_plain(table: Table, column: int, context: Context) -> bool:
    """Tell whether a point in this column is surely the decimal mark."""
    if "." in marks_of(table.samples[column]):
        return True
    is_csv = table.separator in (",", "") and "," not in _table_marks(table)
    return is_csv and context.hints.decimal != "comma"


def _parts(cell: str) -> tuple[str, str, str, str] | None:
    """Return a number's sign, digits with their marks, exponent and unit."""
    if len(cell) > 60:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_SIGNS))
    match = _NUMBER.fullmatch(cell.strip().lstrip("'"))
    if match is None or not any(form.fullmatch(match["digits"]) for form in _WITH_MARK.values()):
        return None
    unit = f"{match['before'] or ''}{match['after'] or ''}".strip()
    if unit and not is_only_a_unit(unit):
        return None
    is_negative = match["open"] or "-" in match.group("sign", "late_sign", "last_sign")
    return "-" if is_negative else "", match["digits"], match["exponent"] or "", unit


def marks_of(numbers: Iterable[str]) -> set[str]:
    """Return the decimal marks that these numbers prove."""
    marks = set()
    for digits in numbers:
        fits = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(digits.lstrip("-"))]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _table_marks(table: Table) -> set[str]:
    return marks_of(cell[:60] for sample in table.samples for cell in sample)


def _decimal_mark(table: Table, column: int, marks: set[str], row: int, context: Context) -> str:
    if context.hints.decimal:
        return "." if context.hints.decimal == "point" else ","
    cell = table.cell(column, row)
    marks = marks or _table_marks(table)
    if len(marks) == 1:
        return marks.pop()
    if not marks and table.separator in (",", "") and "." in cell:
        return "."
    raise InputError(
        f"{table.place(row)}: the mark in {shown(cell)} could be the decimal mark or set off "
        f"thousands; give {context.setting('decimal', 'point')} or "
        f"{context.setting('decimal', 'comma')}"
    )


def _value(parts: tuple[str, str, str, str], mark: str) -> float:
    sign, digits, exponent, _ = parts
    if not _WITH_MARK[mark].fullmatch(digits):
        mark = "," if mark == "." else "."
    whole, _, fraction = digits.partition(mark)
    return float(f"{sign}{''.join(filter(str.isdigit, whole))}.{fraction}0{exponent}")
