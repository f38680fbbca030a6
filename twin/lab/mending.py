"""Telling the sound lines of a lab's files from those that a crash or a bad disk has damaged."""

import json
import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from datetime import datetime
from typing import NamedTuple

_TIME = rb"\d{4}-\d\d-\d\dT\d\d:\d[05]:00Z"
_NUMBER = rb"(?:-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf|nan))"
_CELLS = {"time": _TIME, "quality": rb"[a-z+-]+"}
_CELLS |= dict.fromkeys(("requested", "applied", "drifting"), rb"[01]")
_CELLS |= dict.fromkeys(("price_eur_mwh", "power_w", "low_c", "high_c"), _NUMBER)


class Lines(NamedTuple):
    """What a file's lines look like."""

    header: bytes  # rows under one are in the order of their times
    start: re.Pattern[bytes]
    is_sound: Callable[[bytes], bool]


def csv_lines(columns: Sequence[str]) -> Lines:
    """Describe a table."""
    row = re.compile(b",".join(_CELLS.get(column, _NUMBER + b"?") for column in columns) + b"\n")

    def is_sound(line: bytes) -> bool:
        return bool(row.fullmatch(line)) and _has_a_time(line)

    return Lines(f"{','.join(columns)}\n".encode(), re.compile(_TIME), is_sound)


def json_lines(**types: type) -> Lines:
    """Describe lines of JSON that have at least these keys."""

    def is_sound(line: bytes) -> bool:
        try:
            values = json.loads(line)
            has_all = all(isinstance(values[key], kind) for key, kind in types.items())
        except (ValueError, LookupError, TypeError):
            return False
        return has_all and ("time" not in types or _has_a_time(line))

    return Lines(b"", re.compile(rf'\{{"{next(iter(types))}"'.encode()), is_sound)


def sound_lines(content: bytes, lines: Lines) -> tuple[list[bytes], int]:
    """Return the sound lines but the header, and how many are damaged.

    A last line that is merely unfinished is neither: any kill may leave one.
    """
    *whole, rest = content.replace(b"\r\n", b"\n").split(b"\n")
    sound, damaged = [], int(not (rest.isascii() and rest.decode().isprintable()))
    for number, line in enumerate(line + b"\n" for line in whole):
        if lines.is_sound(line):
            sound.append(line)
        elif number or line != lines.header:
            damaged += 1
            # Damage to a line's end runs it into the next, which may be whole.
            ends = (line[found.start() :] for found in lines.start.finditer(line))
            sound += [end for end in ends if lines.is_sound(end)][:1]
    kept = _in_order(sound) if lines.header else sound
    return kept, damaged + len(sound) - len(kept)


def time_s_of(line: bytes) -> int:
    """Return the time of a sound line."""
    text = json.loads(line)["time"] if line.startswith(b"{") else line.partition(b",")[0].decode()
    return int(datetime.fromisoformat(text).timestamp())


def _has_a_time(line: bytes) -> bool:
    try:
        return time_s_of(line) >= 0
    except (ValueError, OverflowError):
        return False


def _in_order(rows: list[bytes]) -> list[bytes]:
    """Return the most rows whose times rise, so that one wrong digit costs one row."""
    times = [row.partition(b",")[0] for row in rows]
    ends: list[int] = []  # of the rising run of each length that ends earliest
    before: list[int | None] = []
    for number, time in enumerate(times):
        length = len(ends)
        if ends and time <= times[ends[-1]]:
            length = bisect_left(ends, time, key=times.__getitem__)
        before.append(ends[length - 1] if length else None)
        if length == len(ends) or times[ends[length]] != time:
            ends[length : length + 1] = [number]
    kept, last = [], ends[-1] if ends else None
    while last is not None:
        kept.append(rows[last])
        last = before[last]
    return kept[::-1]
