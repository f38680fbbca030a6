"""Writing a lab's folder so that neither a kill nor a full disk stops or garbles it."""

import json
import os
import zlib
from pathlib import Path
from typing import Any

from heatlab.twin.core.files import append_whole, check_format, write_atomically

FORMAT = 1  # of every file in PRIVATE: a lab reads its state before any other
PRIVATE = "live"  # the part of a lab's folder that is no record
_MOST_WAITING_BYTES = 10_000_000  # for each file: over 200 days of rows
_SLOT_BYTES = 131_072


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

    def content(self, path: Path) -> bytes:
        """Return what a file holds once all is written. One that is missing holds nothing."""
        if (written := self._contents.get(path)) is None:
            written = path.read_bytes() if path.exists() else b""
        return written + self._lines.get(path, b"")

    def holds(self, path: Path) -> bool:
        """Tell whether a file is there, or is to be."""
        return path in self._contents or path.exists()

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


class StateFile:
    """A small state, written in turn over two files that keep their size.

    So it needs no free space, and a write that is cut short leaves the one before.
    """

    def __init__(self, folder: Path) -> None:
        self._paths = folder / "state-0.json", folder / "state-1.json"
        self._number, text = max(filter(None, map(_read, self._paths)), default=(0, "{}"))
        self.found: dict[str, Any] = json.loads(text)

    def save(self, state: dict[str, Any]) -> None:
        """Store JSON values, or raise an OSError."""
        text, number = json.dumps(state), self._number + 1
        slot = {"format": FORMAT, "number": number, "crc": zlib.crc32(text.encode()), "state": text}
        slot["seal"] = _seal(number, text)
        path, other = self._paths[number % 2], self._paths[1 - number % 2]
        overwrite(path, json.dumps(slot).encode().ljust(_SLOT_BYTES))
        self._number = number
        if not other.exists():
            overwrite(other, b"".ljust(_SLOT_BYTES))


def overwrite(path: Path, content: bytes, at: int | None = None, sync: bool = True) -> None:
    """Write over a file's old content, which works on a full disk. `at` is an open folder."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666, dir_fd=at), "wb") as file:
        file.write(content)
        file.truncate()
        if sync:
            os.fsync(file.fileno())


def _seal(number: int, text: str) -> int:
    """Return a checksum that covers the format and the number too."""
    return zlib.crc32(f"{FORMAT} {number} {text}".encode())


def _read(path: Path) -> tuple[int, str] | None:
    try:
        slot = json.loads(path.read_bytes())
        if "seal" in slot and slot["seal"] == _seal(slot.get("number"), slot.get("state")):
            return slot["number"], slot["state"]
        check_format(slot["format"], FORMAT, path)
        is_sound = "seal" not in slot and zlib.crc32(slot["state"].encode()) == slot["crc"]
        return (int(slot["number"]), slot["state"]) if is_sound else None
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
        return None
