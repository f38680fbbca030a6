"""A lab's rows, events and state, kept whole over a kill or damage at any moment."""

import json
import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import count, pairwise
from pathlib import Path
from typing import Any, NamedTuple

from heatlab.twin.core.layout import ROOM, Layout
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEP_S, file_stamp
from heatlab.twin.live.state import PRIVATE, Spool, StateFile
from heatlab.twin.records import estimates
from heatlab.twin.records.checkpoints import checkpoint_files
from heatlab.twin.records.folder import RunFolder, event_line

_TIME = rb"\d{4}-\d\d-\d\dT\d\d:\d[05]:00Z"
_NUMBER = rb"(?:-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf|nan))"
_CELLS = {"time": _TIME, "quality": rb"[a-z+-]+"}
_CELLS |= dict.fromkeys(("requested", "applied", "drifting"), rb"[01]")
_CELLS |= dict.fromkeys(("price_eur_mwh", "low_c", "high_c"), _NUMBER)


class Lines(NamedTuple):
    """What a file's lines look like."""

    header: bytes  # rows under one are in the order of their times
    start: re.Pattern[bytes]
    is_sound: Callable[[bytes], bool]


def csv_lines(columns: Sequence[str]) -> Lines:
    """Describe a table."""
    cells = _CELLS | ({} if "grid_w" in columns else {"power_w": _NUMBER})  # a room guesses it
    row = re.compile(b",".join(cells.get(column, _NUMBER + b"?") for column in columns) + b"\n")

    def is_sound(line: bytes) -> bool:
        return bool(row.fullmatch(line)) and _has_a_time(line)

    return Lines(f"{','.join(columns)}\n".encode(), re.compile(_TIME), is_sound)


def _json_lines(**types: type) -> Lines:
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


def _time_s_of(line: bytes) -> int:
    """Return the time of a sound line."""
    text = json.loads(line)["time"] if line.startswith(b"{") else line.partition(b",")[0].decode()
    return int(datetime.fromisoformat(text).timestamp())


def _has_a_time(line: bytes) -> bool:
    try:
        return _time_s_of(line) >= 0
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


class Keeper:
    """A step counts once the state is saved. That holds its lines, in case they never arrive."""

    def __init__(self, folder: RunFolder, name: str, start_s: int, layout: Layout = ROOM) -> None:
        self.folder, self.name, self.spool = folder, name, Spool()
        self.steps_path, self.market_path = folder.steps_path(name), folder.inputs / "prices.csv"
        self._file = StateFile(folder.path / PRIVATE)
        self.found = self._file.found
        self.listeners: list[Callable[[dict[str, str]], None]] = []
        self.notes: dict[str, Any] = {}  # saved with each state, for `heatlab switch`
        self.problem = ""  # why the last step is not on disk
        self.next_s: int = self.found.get("next_s", start_s)
        self.heater: dict[str, Any] | None = self.found.get("heater")
        self._lines: dict[str, str] = self.found.get("lines", {})
        self._last = self.found
        self._timed = {
            self.steps_path: csv_lines(("time", *layout.names)),
            self.market_path: csv_lines(("time", "price_eur_mwh")),
            estimates.estimates_path(self.steps_path.parent): csv_lines(estimates.COLUMNS),
            folder.replans_path(name): _json_lines(time=str),
        }
        self._appended: dict[Path, Lines] = self._timed | {
            folder.events_path(name): _json_lines(time=str, kind=str, message=str),
            folder.path / PRIVATE / "calls.jsonl": _json_lines(call=str, time_s=int),
        }
        self._damage: list[str] = []
        self.mend()

    def tell(self, time_s: float, kind: str, message: str) -> None:
        """Record an event."""
        line = event_line(time_s, kind, scrubbed(message))
        self.spool.append(self.folder.events_path(self.name), line)
        self.spool.flush()
        self.pass_on(json.loads(line))

    def pass_on(self, event: dict[str, str]) -> None:
        """Give the listeners an event that is in the record."""
        for listener in self.listeners:
            listener(event)

    def save(self, state: dict[str, Any]) -> str:
        """Store the lab's state. Return why that failed, or an empty text."""
        own = {"next_s": self.next_s, "heater": self.heater, "lines": self._lines}
        self._last = {}
        return self.amend(state | self.notes | own)

    def amend(self, changes: dict[str, Any]) -> str:
        """Store the last state again, with changes. Return why that failed, or an empty text."""
        self._last = self._last | changes
        try:
            self._file.save(self._last)
        except OSError as error:
            return error.strerror or str(error)
        return ""

    def end_step(self, time_s: int, lines: dict[Path, str], state: dict[str, Any]) -> None:
        """Record a step: a line for each of some files, and the state that follows."""
        self.spool.flush()
        self.next_s = time_s + STEP_S
        self._lines = {self._key(path): lines[path] for path in (self.steps_path, self.market_path)}
        unsaved = self.save(state)
        for path, line in lines.items():
            self.spool.append(path, line)
        self.problem = self.spool.flush(sync=self.steps_path) or unsaved

    def gap_around(self, time_s: int) -> range | None:
        """Return the seconds without rows that hold this time, if rows follow them."""
        rows, _ = sound_lines(self.spool.content(self.steps_path), self._timed[self.steps_path])
        for before_s, after_s in pairwise(map(_time_s_of, rows)):
            if before_s < time_s < after_s:
                return range(before_s + STEP_S, after_s)
        return None

    def set_aside(self, since_s: int) -> tuple[int, str]:
        """Take all from this time on out of the record. Return how many rows, and where to."""
        moved = 0, ""
        for path, lines in self._timed.items():
            sound, _ = sound_lines(self.spool.content(path), lines)
            if wrong := [line for line in sound if _time_s_of(line) >= since_s]:
                copy = self._aside("aside", since_s, path, lines.header + b"".join(wrong))
                right = (line for line in sound if _time_s_of(line) < since_s)
                self.spool.replace(path, lines.header + b"".join(right))
                moved = (len(wrong), copy) if path == self.steps_path else moved
        for file in checkpoint_files(self.folder.checkpoints(self.name)):
            if file.stem >= file_stamp(since_s):
                with suppress(OSError):
                    file.replace(self.folder.path / PRIVATE / f"aside-checkpoint-{file.name}")
        self.next_s, self._lines = since_s, {}
        return moved

    def tell_of_damage(self, time_s: float) -> None:
        """Record what `mend` has found."""
        while self._damage:
            self.tell(time_s, "mended", self._damage.pop(0))

    def mend(self) -> None:
        """Leave only sound lines in each file that is appended to, and keep a copy of the rest."""
        for path, lines in self._appended.items():
            content = self.spool.content(path)
            sound, damaged = sound_lines(content, lines)
            if damaged:
                copy = self._aside("damaged", self.next_s, path, content)
                some = "1 damaged line was" if damaged == 1 else f"{damaged} damaged lines were"
                self._damage.append(
                    f"{some} taken out of {self._key(path)}, and its {len(sound)} sound ones "
                    f"are kept. The file as it was is {copy}."
                )
            last = self._lines.get(self._key(path), "").encode()
            if last and (not sound or _time_s_of(sound[-1]) < _time_s_of(last)):
                sound.append(last)
            whole = lines.header + b"".join(sound)
            if whole != content and (content or path in (self.steps_path, self.market_path)):
                self._become(path, content, whole)
            if sound and path in (self.steps_path, self.market_path):
                self.next_s = max(self.next_s, _time_s_of(sound[-1]) + STEP_S)

    def _key(self, path: Path) -> str:
        return path.relative_to(self.folder.path).as_posix()

    def _become(self, path: Path, content: bytes, whole: bytes) -> None:
        if whole.startswith(content):  # which needs no room for a second copy
            self.spool.append(path, whole[len(content) :].decode())
        else:
            self.spool.replace(path, whole)

    def _aside(self, why: str, time_s: int, path: Path, content: bytes) -> str:
        names = (f"{why}-{file_stamp(time_s)}{f'-{n}' * (n > 1)}-{path.name}" for n in count(1))
        paths = (self.folder.path / PRIVATE / name for name in names)
        copy = next(each for each in paths if not self.spool.holds(each))
        self.spool.replace(copy, content)
        return self._key(copy)
