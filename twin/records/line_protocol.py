"""What a run folder holds that InfluxDB does not yet, as line protocol."""

import json
import math
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np
from influxdb_client import Point

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.layout import ROOM, Layout
from heatlab.twin.records import estimates, steps
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.influx_settings import InfluxDB
from heatlab.twin.records.series import columns_of, opened, part_files

FORMAT = 1
_LONGEST_TEXT = 4000  # a string field holds 64 kB
_EVENTS_REMEMBERED = 200

_BOOKMARK_FORMAT = 1
_CHECKED_BYTES = 256
_RESENT_BYTES = 100_000  # days of rows

Place = tuple[int, int]
"""The byte that a file has been read up to, and a checksum of the bytes just before it."""


class _Format(Protocol):
    """How the lines of one kind of file become points."""

    holds: str
    has_header: bool

    def take_header(self, line: str) -> None:
        """Take in the file's first line, or raise a ValueError."""

    def recall(self, earlier: Iterable[bytes]) -> None:
        """Take in the lines before the next one, if its point depends on them."""

    def point(self, line: str) -> str:
        """Return a line's point, "" if it has no values, or raise a ValueError."""


class _Rows:
    """A CSV file whose first column is the time."""

    has_header = True

    def __init__(self, holds: str, layout: Layout, series: str) -> None:
        self.holds, self._series = holds, series
        self._columns = self._known = layout.names
        self._kinds = {signal.name: signal.kind for signal in layout}

    def take_header(self, line: str) -> None:
        columns = line.split(",")
        self._columns = *self._known, *steps.further_columns(columns)
        if columns != ["time", *self._columns]:
            raise ValueError("the columns differ")

    def recall(self, earlier: Iterable[bytes]) -> None:
        pass

    def point(self, line: str) -> str:
        # A Point for each row would take several times as long, and take it from the run's thread.
        time, *cells = line.split(",")
        if len(cells) != len(self._columns):
            raise ValueError(f"a row has {len(cells) + 1} cells, not {len(self._columns) + 1}")
        fields = ",".join(filter(None, map(self._field, self._columns, cells)))
        return fields and f"{self._series} {fields} {_seconds(time)}"

    def _field(self, column: str, cell: str) -> str | None:
        if not cell:
            return None
        kind = self._kinds.get(column) or steps.kind_of(cell)
        if kind == "words":
            return f"{column}={_quoted(cell)}"
        if kind == "switch":
            return f"{column}={int(cell)}i"
        return f"{column}={cell}" if math.isfinite(float(cell)) else None


class _Events:
    """Points of one second replace each other, so the tag `nth` tells such events apart."""

    holds, has_header = "events", False

    def __init__(self, tags: dict[str, str]) -> None:
        self._tags = tags
        self._recent: deque[str] = deque(maxlen=_EVENTS_REMEMBERED)

    def take_header(self, line: str) -> None:
        pass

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


class _Homes:
    """A fleet's series. The place of a part counts its points, and has 1 once all are sent."""

    def __init__(self, folder: Path, tags: dict[str, str]) -> None:
        self._folder, self._tags = folder, tags
        self._open: tuple[Path, list[int], list[str], dict[str, np.ndarray]] | None = None

    def read(self, batch: "Batch", limit: int) -> None:
        """Add points to a batch, until it has `limit`."""
        for path in part_files(self._folder):
            sent, is_done = batch.places.get(path, (0, 0))
            if is_done or batch.read >= limit:
                continue
            try:
                times_s, heads, columns = self._part(path)
            except InputError as error:
                times_s, heads, columns, batch.damage = [], [], {}, batch.damage or error
            count = len(times_s) * len(heads)
            end = min(count, sent + limit - batch.read)
            cells = [
                [
                    f"{name}={value:d}i" if isinstance(value, bool) else f"{name}={value:.9g}"
                    for value in values.ravel()[sent:end].tolist()
                ]
                for name, values in columns.items()
            ]
            for place, row in enumerate(zip(*cells, strict=True), sent):
                step, home = divmod(place, len(heads))
                fields = ",".join(cell for cell in row if not cell.endswith(("=nan", "inf")))
                batch.lines.append(f"{heads[home]} {fields} {times_s[step]}")
            batch.read += max(end - sent, count == 0)
            batch.places[path] = end, int(end == count)

    def _part(self, path: Path) -> tuple[list[int], list[str], dict[str, np.ndarray]]:
        if self._open is None or self._open[0] != path:
            with opened(path) as part:
                homes = part["homes"].tolist()
                heads = [series("heatlab_home", self._tags | {"home": str(n)}) for n in homes]
                columns = {name: part[name] for name in columns_of(part)}
                self._open = path, part["time_s"].tolist(), heads, columns
        return self._open[1:]


def _tags(folder: RunFolder) -> dict[str, dict[str, str]]:
    """Return the tags of each controller's points."""
    summary = folder.summary()
    if not isinstance(summary.get("run_id"), str):
        raise InputError(f"{folder.summary_path}: not a run's summary (it has no run_id)")
    run = {
        "run_id": summary["run_id"],
        "synthetic": "true" if summary.get("synthetic") else "false",
    }
    return {name: run | {"controller": name} for name in summary["controllers"]}


def _formats(folder: RunFolder) -> dict[Path, _Format]:
    """Return the files that are streamed. Some may not exist."""
    found: dict[Path, _Format] = {}
    for name, tags in _tags(folder).items():
        found[folder.steps_path(name)] = _Rows("steps", ROOM, series("heatlab_step", tags))
        found[folder.events_path(name)] = _Events(tags)
        twin = estimates.estimates_path(folder.steps_path(name).parent)
        found[twin] = _Rows("estimates", estimates.LAYOUT, series("heatlab_twin", tags))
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


def _quoted(text: str) -> str:
    escaped = _one_line(text[:_LONGEST_TEXT]).replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"'


def _one_line(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


@dataclass
class Batch:
    """Points to send, and the place that each file has been read up to."""

    places: dict[Path, Place]
    lines: list[str] = field(default_factory=list)
    steps: int = 0  # how many of the lines are rows of a steps.csv
    read: int = 0  # lines of the files, of which some give no point
    damage: InputError | None = None  # the first line that was skipped


class Backlog:
    """The lines that are on disk and not yet sent. It holds none of them in memory."""

    def __init__(self, folder: RunFolder, with_homes: bool = False) -> None:
        self._formats = _formats(folder)
        each = _tags(folder).items() if with_homes else ()
        self._homes = [_Homes(folder.series(name), tags) for name, tags in each]
        self.places: dict[Path, Place] = {}

    def peek(self, limit: int) -> Batch:
        """Return the next lines, at most `limit`. They stay in the backlog until dropped."""
        batch = Batch(dict(self.places))
        for path, file_format in self._formats.items():
            try:
                with path.open("rb") as file:
                    _read(file, path, file_format, batch, limit - batch.read)
            except FileNotFoundError:
                continue  # its controller has not begun, or has had no event
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}") from None
        for homes in self._homes:
            homes.read(batch, limit)
        return batch

    def drop(self, batch: Batch) -> None:
        """Move past a batch."""
        self.places = batch.places


class Bookmark:
    """`influxdb.json`: how far one database has got. Without it, all is sent again."""

    def __init__(self, folder: RunFolder, settings: InfluxDB) -> None:
        self._folder, self._path = folder.path, folder.path / "influxdb.json"
        database = settings.model_dump(include={"url", "org", "bucket"})
        self._head = {"format": _BOOKMARK_FORMAT, "database": database}

    def read(self) -> dict[Path, Place]:
        """Return the places that this database has confirmed."""
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError, OverflowError):
            saved = json.loads(self._path.read_bytes())
            if self._head.items() <= saved.items():
                sent = saved["sent"].items()
                return {self._folder / name: (max(int(at), 0), crc) for name, (at, crc) in sent}
        return {}

    def write(self, places: dict[Path, Place]) -> None:
        """Keep the places, if the disk allows."""
        sent = {path.relative_to(self._folder).as_posix(): at for path, at in places.items()}
        with suppress(OSError):
            write_atomically(self._path, json.dumps(self._head | {"sent": sent}) + "\n")


def _read(file: BinaryIO, path: Path, file_format: _Format, batch: Batch, limit: int) -> None:
    def damaged(cause: object) -> InputError:
        return InputError(f"{path}: not the {file_format.holds} as heatlab wrote them ({cause})")

    if file_format.has_header:
        header = file.readline()
        if not header.endswith(b"\n"):
            return
        try:
            file_format.take_header(header.strip().decode(errors="replace"))
        except ValueError as error:
            raise damaged(error) from None
    first = file.tell()
    offset, checksum = batch.places.get(path, (first, 0))
    size = file.seek(0, 2)
    if path in batch.places and (offset > size or _place(file, offset)[1] != checksum):
        # A restart or a power cut has taken back the file's last lines.
        file.seek(max(min(offset, size) - _RESENT_BYTES, first))
        offset = file.tell() + (len(file.readline()) if file.tell() > first else 0)
    if offset == size:
        return
    file_format.recall(_lines_before(file, offset))
    file.seek(offset)
    for line in islice(file, limit):
        if not line.endswith(b"\n"):  # still being written
            break
        offset += len(line)
        batch.read += 1
        try:
            if point := file_format.point(line.decode().strip()):
                batch.lines.append(point)
                batch.steps += file_format.holds == "steps"
        except ValueError as error:
            batch.damage = batch.damage or damaged(error)
    batch.places[path] = _place(file, offset)


def _place(file: BinaryIO, offset: int) -> Place:
    start = file.seek(max(offset - _CHECKED_BYTES, 0))
    return offset, zlib.crc32(file.read(offset - start))


def _lines_before(file: BinaryIO, offset: int) -> Iterator[bytes]:
    file.seek(0)
    while file.tell() < offset and (line := file.readline()):
        yield line
