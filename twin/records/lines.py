"""Reading files that grow a line at a time."""

import json
import re
import zlib
from collections.abc import Mapping
from itertools import takewhile
from pathlib import Path
from typing import Any

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import iso

_GROWING = ("steps.csv", "replans.jsonl", "events.jsonl", "twin.csv", "grid.csv")
_TIME = re.compile(rb"\d{4}-\d\d-\d\dT[\d:]{8}Z")


def whole_lines(path: Path) -> bytes:
    """Return the file without a last line that is still being written, or was cut off."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return content[: content.rfind(b"\n") + 1]


def read_json_lines(path: Path, what: str, needed: str) -> list[dict[str, Any]]:
    """Return the whole lines so far of a file that holds `what`, each with the key `needed`."""
    entries = []
    for number, line in enumerate(whole_lines(path).splitlines(), 1):
        if (entry := json_line(line, needed)) is None:
            raise InputError(f"{path}: not the {what} as heatlab wrote them (line {number})")
        entries.append(entry)
    return entries


def json_line(line: bytes, needed: str) -> dict[str, Any] | None:
    """Return what a line holds, or None if it is damaged."""
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) and needed in entry else None


class Checksums:
    """The size and CRC-32 of the files that grow in a folder. Each byte is read once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._known: dict[str, list[int]] = {}

    def before(self, time_s: int) -> dict[str, list[int]]:
        """Return both for each file by its name, over the lines from before a step."""

        def is_earlier(line: bytes) -> bool:
            time = _TIME.search(line)
            return time is None or time[0] < iso(time_s).encode()

        for path in (self._folder / name for name in _GROWING):
            if path.exists():
                size, crc = self._known.get(path.name, (0, 0))
                with path.open("rb") as file:
                    file.seek(size)
                    lines = list(takewhile(is_earlier, file))
                added = b"".join(lines)
                self._known[path.name] = [size + len(added), zlib.crc32(added, crc)]
        return dict(self._known)


def changed_files(folder: Path, checksums: Mapping[str, list[int]]) -> list[Path]:
    """Return the files that no longer begin as they did when `Checksums` read them."""
    return [
        folder / name
        for name, (size, crc) in checksums.items()
        if zlib.crc32(surviving_lines(folder / name)[:size]) != crc
    ]


def surviving_lines(path: Path) -> bytes:
    """Return the whole lines of a file that may be lost, with heatlab's own line ends."""
    return whole_lines(path).replace(b"\r\n", b"\n") if path.exists() else b""
