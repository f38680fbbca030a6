"""A file's bytes, and the views of them that formats ask for."""

import codecs
import gzip
import io
import json
import re
import stat
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.tables.bulk import LEAST_BYTES, bulk_table
from heatlab.twin.data.tables.cells import HEAD_ROWS, Grid, Table, split_text
from heatlab.twin.data.tables.header import find_table
from heatlab.twin.data.tables.records import tables_of_json
from heatlab.twin.data.tables.workbook import read_workbook

T = TypeVar("T")

MAX_BYTES = 200_000_000
MAX_TREE_BYTES = 50_000_000
"""JSON and XML take many times their size in memory."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
        try:
            self.content, self._is_workbook = _unpacked(content)
        except _DAMAGED:
            raise InputError("this archive or workbook is damaged or locked") from None

    @_View
    def text(self) -> str:
        """The decoded text, which is empty for a workbook."""
        if self._is_workbook:
            return ""
        text = decoded(self.content).lstrip("\ufeff").rstrip("\x1a\0")
        if not text or text.isspace():
            raise InputError("the file is empty")
        if "\0" in text[:4096] and text[:4096].count("\0") > 2:
            raise InputError("this is not text; save the data as CSV, JSON or .xlsx")
        return text

    @_View
    def _utf8(self) -> bytes:
        """The text as UTF-8, without a copy if only its beginning is more than ASCII."""
        start = self.content[:LEAST_BYTES]
        if len(self.content) > LEAST_BYTES and not self._is_workbook and b"\0" not in start:
            rest = np.frombuffer(self.content, dtype=np.uint8, offset=LEAST_BYTES - 4)
            if rest.max() < 128 and start.decode(errors="replace").encode() == start:
                return self.content
        return self.text.encode(errors="replace")

    @_View
    def _start(self) -> str:
        return self._utf8[: 10 * LEAST_BYTES].decode(errors="replace").lstrip("\ufeff")

    @property
    def is_xml(self) -> bool:
        return bool(re.match(r"\s*<[?!a-zA-Z]", self._start))

    @_View
    def json(self) -> Any:
        """The parsed JSON, or None if the text is none. Lines of JSON give a list."""
        start = _JSON_START.match(self._start)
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
        lines = self._start.split("\n", HEAD_ROWS)[:-1]
        try:
            return split_text("\n".join(lines)) if lines else self.grid
        except InputError:
            return self.grid

    @_View
    def grid(self) -> Grid | None:
        """The cells of a sheet or of separated text."""
        if self._is_workbook:
            return read_workbook(self.content, self.context)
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


def decoded(content: bytes) -> str:
    """Return a file's text, in whichever encoding it was saved."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if encoding is None and high_bytes.count(0) > 0.8 * len(high_bytes):
            encoding = name
    if encoding:
        return content.decode(encoding, errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
