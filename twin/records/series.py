"""The series of a fleet's single homes: `NAME/series/`, in parts of up to a day.

A part is a NumPy archive, named after its first step. It holds `format`, `time_s`, `homes`, and for
each column an array with a row a step and a column a home. Nothing in it is pickled.
"""

import shutil
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import check_format, replacing
from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.time import STEPS_PER_DAY, file_stamp
from heatlab.twin.records.folder import RunFolder

FORMAT = 1
_MOST_VALUES = 8_000_000  # in memory, before they are written
_HEAD = ("format", "time_s", "homes")


class SeriesWriter:
    """Keeps the columns in which homes differ, for some of the homes."""

    def __init__(self, folder: Path, layout: Layout, homes: Sequence[int]) -> None:
        own = [s for s in layout if s.role not in ("disturbance", "total") and s.kind != "words"]
        self._folder, self._signals, self._homes = folder, own, np.array(homes, np.int64)
        steps = min(max(_MOST_VALUES // (len(own) * max(len(homes), 1)), 1), STEPS_PER_DAY)
        self._values = np.empty((len(own), steps, len(homes)))
        self._times_s: list[int] = []

    def add(self, time_s: int, row: Signals) -> None:
        """Take a step's columns, with a value for each of the fleet's homes or one for all."""
        if not len(self._homes):
            return
        kept = self._values[:, len(self._times_s)]
        for place, signal in enumerate(self._signals):
            values = row[signal.name]
            kept[place] = values[self._homes] if isinstance(values, np.ndarray) else values
        self._times_s.append(time_s)
        if len(self._times_s) == self._values.shape[1]:
            self.write()

    def write(self) -> None:
        """End the present part."""
        if not self._times_s:
            return
        times_s, self._times_s = self._times_s, []
        arrays = dict(zip(_HEAD, map(np.array, (FORMAT, times_s, self._homes)), strict=True))
        for signal, values in zip(self._signals, self._values[:, : len(times_s)], strict=True):
            arrays[signal.name] = values > 0 if signal.kind == "switch" else values
        self._folder.mkdir(exist_ok=True)
        with (
            replacing(self._folder / f"{file_stamp(times_s[0])}.npz") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, values in arrays.items():
                with archive.open(f"{name}.npy", "w") as member:
                    np.save(member, values, allow_pickle=False)


def part_files(folder: Path) -> list[Path]:
    """Return the parts in a controller's folder of series, oldest first."""
    return sorted(folder.glob("[0-9]*Z.npz"))


def copy_parts(source: Path, target: Path, before_s: int) -> None:
    """Copy the parts from before a checkpoint, at which one always ends."""
    for file in part_files(source):
        if file.stem < file_stamp(before_s):
            target.mkdir(exist_ok=True)
            shutil.copy(file, target)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Give a part's arrays by name. Each is read when it is asked for."""
    try:
        with np.load(path, allow_pickle=False) as part:
            check_format(part["format"].item(), FORMAT, path)
            yield part
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path}: not the series as heatlab wrote them") from None


def columns_of(part: Any) -> list[str]:
    """Return the names of a part's columns."""
    return [name for name in part.files if name not in _HEAD]


def kept_homes(folder: RunFolder, name: str) -> list[int]:
    """Return the homes of which a controller has series so far."""
    for file in part_files(folder.series(name))[:1]:
        with opened(file) as part:
            return part["homes"].tolist()
    return []


def read_series(folder: RunFolder, name: str, homes: Sequence[int] | None = None) -> pd.DataFrame:
    """Return `time`, `home` and a single home's columns of `steps.csv`, by time and then home."""
    kept = kept_homes(folder, name)
    if lacking := [home for home in homes or () if home not in kept]:
        raise InputError(
            f"{folder.path} has no series of home {lacking[0]!r}; to keep them, "
            f'run it with fleet.series = [{lacking[0]}] or "all"'
        )
    if not kept:
        raise InputError(
            f"{folder.path} has kept no home's series; fleet.series says whose to keep"
        )
    homes, parts = list(homes or kept), []
    places = np.searchsorted(kept, homes)
    for file in part_files(folder.series(name)):
        with opened(file) as part:
            times_s = part["time_s"]
            own = {"time": times_s.repeat(len(homes)), "home": np.tile(homes, len(times_s))}
            own |= {column: part[column][:, places].ravel() for column in columns_of(part)}
            parts.append(pd.DataFrame(own))
    table, steps = pd.concat(parts, ignore_index=True), folder.steps(name)
    table = table.astype(dict.fromkeys(table.select_dtypes(bool), np.int64))
    table["time"] = pd.to_datetime(table["time"], unit="s", utc=True).astype(steps["time"].dtype)
    columns = list(steps.columns[: list(steps.columns).index("limit_w", len(ROOM.names))])
    shared = [column for column in columns if column not in table]
    return table.merge(steps[["time", *shared]], on="time")[["time", "home", *columns[1:]]]
