"""Writing a lab's folder so that neither a kill nor a full disk stops or garbles it."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from heatlab.twin.records.atomic import append_whole, write_atomically
from heatlab.twin.records.versions import check_format

FORMAT = 1  # of every file in PRIVATE: a lab reads its state before any other
PRIVATE = "live"  # the part of a lab's folder that is no record
_MOST_WAITING_BYTES = 10_000_000  # for each file: over 200 days of rows
_SLOT_BYTES = 131_072
_TAIL_BYTES = 200_000


class Spool:
    """Keeps in memory what the disk does not take, and writes it when there is room."""

    def __init__(self) -> None:
        self._contents: dict[Path, bytes] = {}
        self._lines: dict[Path, bytearray] = {}

    def append(self, path: Path, line: str) -> None:
        """Add to the end of a file."""
        waiting = self._lines.setdefault(path, bytearray())
        if len(waiting) < _MOST_WAITING_BYTES:
            waiting += line.encode()

    def replace(self, path: Path, content: bytes) -> None:
        """Give a file another content, once those that were replaced before it have theirs."""
        self._lines.pop(path, None)
        self._contents[path] = content

    def flush(self, sync: Path | None = None) -> str:
        """Write what is waiting. Return why some of it still is, or an empty text."""
        problem = ""
        try:
            for path in list(self._contents):
                write_atomically(path, self._contents[path])
                del self._contents[path]
        except OSError as error:
            problem = error.strerror or str(error)
        for path in [path for path in self._lines if path not in self._contents]:
            try:
                append_whole(path, bytes(self._lines[path]), sync=path == sync)
                del self._lines[path]
            except OSError as error:
                problem = error.strerror or str(error)
        return problem


def mended_tail(path: Path) -> str:
    """Cut off a last line that was left unfinished, and return the last whole one."""
    if not path.exists():
        return ""
    with path.open("r+b") as file:
        first = file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        tail = file.read()
        # A power cut can leave zeros in place of what was written last.
        whole = tail[: tail.partition(b"\0")[0].rfind(b"\n") + 1]
        if whole != tail and (whole or not first):
            file.truncate(first + len(whole))
    return whole[whole.rfind(b"\n", 0, -1) + 1 :].decode(errors="replace")


class StateFile:
    """A small state, written in turn over two files that keep their size.

    So it needs no free space, and a write that is cut short leaves the one before.
    """

    def __init__(self, folder: Path) -> None:
        self._paths = folder / "state-0.json", folder / "state-1.json"
        saved = max(filter(None, map(_read, self._paths)), key=_number, default=None)
        self._number = saved["number"] if saved else 0
        self.found: dict[str, Any] = json.loads(saved["state"]) if saved else {}

    def save(self, state: dict[str, Any]) -> None:
        """Store JSON values, or raise an OSError."""
        text, number = json.dumps(state), self._number + 1
        slot = {"format": FORMAT, "number": number, "crc": zlib.crc32(text.encode()), "state": text}
        path, other = self._paths[number % 2], self._paths[1 - number % 2]
        _overwrite(path, json.dumps(slot).encode())
        self._number = number
        if not other.exists():
            _overwrite(other, b"")


def _overwrite(path: Path, content: bytes) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.write(content.ljust(max(_SLOT_BYTES, os.fstat(file.fileno()).st_size)))
        file.flush()
        os.fsync(file.fileno())


def _number(slot: dict[str, Any]) -> int:
    return slot["number"]


def _read(path: Path) -> dict[str, Any] | None:
    try:
        slot = json.loads(path.read_bytes())
        check_format(slot["format"], FORMAT, path)
        return slot if zlib.crc32(slot["state"].encode()) == slot["crc"] else None
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
        return None
