"""Named columns of text."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from heatlab.twin.arrays import Bools, Ints
from heatlab.twin.data.tables.grid import Cells, spelt
from heatlab.twin.data.words import squashed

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
