"""A file's bytes, unpacked, and the views of them that formats ask for."""

import gzip
import io
import json
import re
import stat
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.text import decoded
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.tables.cells import (
    HEAD_ROWS,
    Grid,
    Table,
    check_shape,
    grid_of_rows,
    spelt,
    split_text,
)
from heatlab.twin.data.tables.header import LEAST_BYTES, bulk_table, data_rows, find_table
from heatlab.twin.data.tables.records import tables_of_json

T = TypeVar("T")

MAX_BYTES = 200_000_000
MAX_TREE_BYTES = 50_000_000
"""JSON and XML take many times their size in memory."""

_NO_TEXT = "this is not text; save the data as CSV, JSON or .xlsx"
_JSON_START = re.compile(r'\s*+(?://.*+\s*+)*+(?=\{\s*["}]|\[\s*(?:[\[{"]|\]\s*$))')
_DAMAGED = (
    OSError,
    ValueError,
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    NotImplementedError,
    RuntimeError,
)


def read_file(path: Path) -> bytes:
    """Return a file's bytes, or refuse it before reading if it is too large."""
    if isinstance(path, InMemory):
        check_size(len(path.content))
        return path.content
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a folder or a device, not a file")
        check_size(status.st_size)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("there is no such file") from None
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None


def check_size(size: int, limit: int = MAX_BYTES) -> None:
    if size > limit:
        raise InputError(
            f"it is too large: the limit for such a file is {limit // 10**6} MB; "
            "export fewer columns or a shorter period"
        )


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Say so if an archive cannot be unpacked."""
    try:
        yield
    except _DAMAGED:
        raise InputError("this archive or workbook is damaged or locked") from None


class NoSuchViewError(InputError):
    """A document is no text, JSON or table. It may yet be of a format that needs none."""


class _View(Generic[T]):
    """A property that is made once, when it is first asked for. A failure is remembered too."""

    def __init__(self, make: Callable[["Document"], T]) -> None:
        self._make = make

    def __get__(self, document: "Document", _: object) -> T:
        name = self._make.__name__
        if name not in document.faults:
            try:
                view = vars(document)[name] = self._make(document)
                return view
            except InputError as error:
                document.faults[name] = str(error)
        raise NoSuchViewError(document.faults[name])


class Document:
    """An unpacked file."""

    def __init__(self, content: bytes, context: Context) -> None:
        self.context = context
        self.faults: dict[str, str] = {}
        with refusing_damage():
            self.content, self._is_workbook = _unpacked(content)

    @_View
    def text(self) -> str:
        """The decoded text, which is empty for a workbook."""
        if self._is_workbook:
            return ""
        try:
            text = decoded(self.content).rstrip("\x1a\0")
        except InputError:
            raise InputError(_NO_TEXT) from None
        if not text or text.isspace():
            raise InputError("the file is empty")
        if text[:4096].count("\0") > 2:
            raise InputError(_NO_TEXT)
        return text

    @_View
    def _utf8(self) -> bytes:
        """The text as UTF-8. A large file that is so already is not copied, which saves a fifth."""
        head = self.content[:LEAST_BYTES]
        if len(self.content) > LEAST_BYTES and not self._is_workbook and b"\0" not in head:
            rest = np.frombuffer(self.content, dtype=np.uint8, offset=LEAST_BYTES - 4)
            if rest.max() < 128 and head.decode(errors="replace").encode() == head:
                return self.content
        return self.text.encode(errors="replace")

    @_View
    def start(self) -> str:
        """The beginning of the text, which is quick to search."""
        return self._utf8[: 10 * LEAST_BYTES].decode("utf-8-sig", errors="replace")

    @property
    def is_xml(self) -> bool:
        return bool(re.match(r"\s*<[?!a-zA-Z]", self.start))

    @_View
    def json(self) -> Any:
        """The parsed JSON, or None if the text is none. Lines of JSON give a list."""
        start = _JSON_START.match(self.start)
        if start is None:
            return None
        check_size(len(self.text), MAX_TREE_BYTES)
        text = "\n" * start[0].count("\n") + self.text[start.end() :]
        try:
            try:
                return json.loads(text)
            except json.JSONDecodeError as error:
                if error.msg != "Extra data":
                    raise
                return json.loads("[" + re.sub(r"(?<=\})(?=\s*\n\s*\{)", ",", text) + "]")
        except json.JSONDecodeError as error:
            raise InputError(f"line {error.lineno}: the JSON is broken: {error.msg}") from None
        except (RecursionError, ValueError):
            raise InputError("the JSON is nested too deeply, or holds a huge number") from None

    @_View
    def head(self) -> Grid | None:
        """The cells of at least the first rows, which are enough to tell the format."""
        if len(self._utf8) < LEAST_BYTES or self.is_xml or self.json is not None:
            return self.grid
        lines = self.start.split("\n", HEAD_ROWS)[:-1]
        try:
            return split_text("\n".join(lines)) if lines else self.grid
        except InputError:
            return self.grid

    @_View
    def grid(self) -> Grid | None:
        """The cells of a sheet or of separated text."""
        if self._is_workbook:
            return _read_workbook(self.content, self.context)
        return None if self.is_xml or self.json is not None else split_text(self.text)

    @_View
    def table(self) -> Table:
        """The named columns of a sheet, of separated text or of JSON."""
        if self.head is not None and (table := bulk_table(self._utf8, self.context)):
            return table
        if self.grid is not None:
            return find_table(self.grid, self.context)
        if self.json is not None:
            return max(self.tables, key=len)
        raise InputError("this is a web page or XML, but no price document of ENTSO-E")

    @_View
    def tables(self) -> list[Table]:
        """The table, and the shorter ones that JSON may hold beside it."""
        return [self.table] if self.json is None else tables_of_json(self.json)


def _unpacked(content: bytes) -> tuple[bytes, bool]:
    """Return the file that an archive holds, and whether it is a workbook."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this workbook is locked or of the old .xls kind; save it as .xlsx or CSV")
    if content.startswith(b"\x1f\x8b"):
        with gzip.open(io.BytesIO(content)) as packed:
            content = packed.read(MAX_BYTES + 1)
    elif content.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/", n)]
            if "[Content_Types].xml" in names:
                return content, True
            if "content.xml" in names:
                raise InputError("this is an OpenDocument file; save it as .xlsx or CSV")
            weather = [name for name in names if name.lower().endswith(".epw")]
            if len(weather or names) != 1:
                raise InputError(f"the archive holds {listed(names)}; unpack the one that you mean")
            with archive.open((weather or names)[0]) as member:
                content = member.read(MAX_BYTES + 1)
    check_size(len(content))
    return content, False


# Excel workbooks.


def _read_workbook(content: bytes, context: Context) -> Grid:
    """Return the sheet that the hints name, or else the only one that holds a table."""
    import openpyxl  # slow to import, and seldom needed

    with _refusing_a_bad_workbook():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        return grid_of_rows(list(_sheet_rows(sheets[_chosen_sheet(sheets, context)])))


@contextmanager
def _refusing_a_bad_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"this is no readable Excel workbook ({type(error).__name__})") from None


def _chosen_sheet(sheets: dict[str, Any], context: Context) -> str:
    if (name := context.hints.sheet) is not None:
        for title in sheets:
            if title.strip().casefold() == name.strip().casefold():
                return title
        raise InputError(f"{context.setting('sheet', name)} is none of {listed(sheets)}")
    lengths = {
        title: len(data_rows(grid_of_rows(list(islice(_sheet_rows(sheet), HEAD_ROWS))))[1])
        for title, sheet in sheets.items()
    }
    tables = [title for title, rows in lengths.items() if rows >= min(3, max(lengths.values()))]
    if len(tables) > 1:
        raise InputError(
            f"the sheets {listed(tables)} could each be meant; "
            f"choose one, as in {context.setting('sheet', tables[0])}"
        )
    return tables[0]


def _sheet_rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    for count, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        check_shape(count, max(len(cells), 1))
        yield cells


def _cell_text(value: object) -> str:
    if isinstance(value, time):
        value = timedelta(hours=value.hour, minutes=value.minute, seconds=_seconds(value))
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime):
        # A time that was filled down a column drifts by milliseconds.
        if abs(_seconds(value) - 30) > 29.9:
            value = (value + timedelta(seconds=1)).replace(second=0, microsecond=0)
        return value.isoformat(" ")
    return spelt(value)


def _seconds(value: time | datetime) -> float:
    return value.second + value.microsecond / 1e6
