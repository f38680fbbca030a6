"""A lab's rows, events and state, kept in step with each other over a kill at any moment."""

import json
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

from heatlab.twin.clock import STEP_S
from heatlab.twin.errors import InputError
from heatlab.twin.lab.record import PRIVATE, Spool, StateFile, mended_tail
from heatlab.twin.records.events import event_line
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import HEADER

_MARKET_HEADER = "time,price_eur_mwh\n"


class Keeper:
    """A step counts once the state is saved. That holds its lines, in case they never arrive."""

    def __init__(self, folder: RunFolder, name: str, start_s: int) -> None:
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
        self._mend()

    def tell(self, time_s: float, kind: str, message: str) -> None:
        """Record an event."""
        line = event_line(time_s, kind, message)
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
        try:
            self._file.save(state | self.notes | own)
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

    def _key(self, path: Path) -> str:
        return path.relative_to(self.folder.path).as_posix()

    def _mend(self) -> None:
        for path in (self.folder.events_path(self.name), self.folder.replans_path(self.name)):
            mended_tail(path)
        for path, header in ((self.steps_path, HEADER), (self.market_path, _MARKET_HEADER)):
            last, line = mended_tail(path), self._lines.get(self._key(path))
            if not last:
                self.spool.append(path, header)
            after_s = 0 if last.strip() in ("", header.strip()) else _time_s(last, path) + STEP_S
            if line and after_s < self.found["next_s"]:
                self.spool.append(path, line)
            self.next_s = max(self.next_s, after_s)


def _time_s(line: str, path: Path) -> int:
    try:
        return int(datetime.fromisoformat(line.partition(",")[0]).timestamp())
    except ValueError:
        raise InputError(f"{path}: its last line is no row as heatlab wrote it") from None
