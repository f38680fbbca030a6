"""Text as cells, and cells as named columns."""

import io
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heatlab.twin.core.arrays import Bools, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.quantities import squashed

# Splitting text into cells.

Cells = NDArray[np.object_]

MAX_CELLS = 30_000_000
MAX_COLUMNS = 2000
HEAD_ROWS = 300
_HEAD_CHARACTERS = 200_000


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
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"it is too large: the limit is {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells; "
            "export fewer columns or a shorter period"
        )


def grid_of_rows(rows: Sequence[Sequence[str]]) -> Grid:
    width = max(map(len, rows), default=0)
    check_shape(len(rows), width)
    cells = np.full((len(rows), width), "", dtype=object)
    for index, row in enumerate(rows):
        cells[index, : len(row)] = row
    return resplit(Grid(list(cells.T)))


def split_text(text: str) -> Grid:
    """Return the cells of text that commas, semicolons, tabs, bars or spaces separate."""
    return resplit(_split(text))


def resplit(grid: Grid) -> Grid:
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
                width = max(int(wider[1]), min(2 * width, MAX_COLUMNS), width + 1)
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

_SAMPLE_ROWS = 60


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
