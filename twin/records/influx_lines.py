"""The lines of a run folder's files as InfluxDB's line protocol."""

import json
import math
from collections import deque
from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Protocol

from influxdb_client import Point

from heatlab.twin.errors import InputError
from heatlab.twin.records import estimates, steps
from heatlab.twin.records.folder import RunFolder

FORMAT = 1
_INTEGER_FIELDS = {"requested", "applied", "drifting"}
_TEXT_FIELDS = {"quality"}
_LONGEST_TEXT = 4000  # a string field holds 64 kB
_EVENTS_REMEMBERED = 200


class Spelling(Protocol):
    """How the lines of one kind of file become points."""

    holds: str
    header: str

    def recall(self, earlier: Iterable[bytes]) -> None:
        """Take in the lines before the next one, if its point depends on them."""

    def point(self, line: str) -> str:
        """Return a line's point, "" if it has no values, or raise a ValueError."""


class _Rows:
    """A CSV file whose first column is the time."""

    def __init__(self, holds: str, columns: Sequence[str], series: str) -> None:
        self.holds, self.header = holds, ",".join(columns)
        self._columns, self._series = columns[1:], series

    def recall(self, earlier: Iterable[bytes]) -> None:
        pass

    def point(self, line: str) -> str:
        # A Point for each row would take several times as long, and take it from the run's thread.
        time, *cells = line.split(",")
        if len(cells) != len(self._columns):
            raise ValueError(f"a row has {len(cells) + 1} cells, not {len(self._columns) + 1}")
        fields = ",".join(filter(None, map(_field, self._columns, cells)))
        return fields and f"{self._series} {fields} {_seconds(time)}"


class _Events:
    """Points of one second replace each other, so the tag `nth` tells such events apart."""

    holds, header = "events", ""

    def __init__(self, tags: dict[str, str]) -> None:
        self._tags = tags
        self._recent: deque[str] = deque(maxlen=_EVENTS_REMEMBERED)

    def recall(self, earlier: Iterable[bytes]) -> None:
        self._recent.clear()
        for line in deque(earlier, _EVENTS_REMEMBERED):
            try:
                self.point(line.decode())
            except ValueError:
                continue

    def point(self, line: str) -> str:
        try:
            event = json.loads(line)
            time, kind, message = (str(event[key]) for key in ("time", "kind", "message"))
        except (LookupError, TypeError):
            raise ValueError("a line is no event") from None
        self._recent.append(time)
        tags = self._tags | {"kind": kind, "nth": str(self._recent.count(time))}
        return f"{series('heatlab_event', tags)} message={_quoted(message)} {_seconds(time)}"


def spellings(folder: RunFolder) -> dict[Path, Spelling]:
    """Return the files that are streamed. Some may not exist."""
    summary = folder.summary()
    if not isinstance(summary.get("run_id"), str):
        raise InputError(f"{folder.summary_path}: not a run's summary (it has no run_id)")
    found: dict[Path, Spelling] = {}
    for name in summary["controllers"]:
        tags = {
            "run_id": summary["run_id"],
            "controller": name,
            "synthetic": "true" if summary.get("synthetic") else "false",
        }
        found[folder.steps_path(name)] = _Rows("steps", steps.COLUMNS, series("heatlab_step", tags))
        found[folder.events_path(name)] = _Events(tags)
        twin = estimates.estimates_path(folder.steps_path(name).parent)
        found[twin] = _Rows("estimates", estimates.COLUMNS, series("heatlab_twin", tags))
    return found


def series(measurement: str, tags: dict[str, str]) -> str:
    """Return the start of a point's line."""
    # The versions of InfluxDB disagree on what a backslash in a tag means.
    tags = {key: _one_line(value).replace("\\", "/") for key, value in tags.items()}
    tags["format"] = str(FORMAT)
    point = Point.from_dict({"measurement": measurement, "tags": tags, "fields": {"n": 0}})
    return str(point.to_line_protocol().removesuffix(" n=0i"))


def _seconds(time: str) -> int:
    return int(datetime.fromisoformat(time).timestamp())


def _field(column: str, cell: str) -> str | None:
    if not cell:
        return None
    if column in _TEXT_FIELDS:
        return f"{column}={_quoted(cell)}"
    if column in _INTEGER_FIELDS:
        return f"{column}={int(cell)}i"
    return f"{column}={cell}" if math.isfinite(float(cell)) else None


def _quoted(text: str) -> str:
    escaped = _one_line(text[:_LONGEST_TEXT]).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def _one_line(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
