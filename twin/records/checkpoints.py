"""Saved states, and the checkpoints that a run goes on from.

A state is nested JSON values and numeric arrays in one zip file. Nothing is ever pickled.
"""

import base64
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import check_format, write_atomically
from heatlab.twin.core.time import file_stamp

FORMAT = 1
MOST_BYTES = 500_000_000
_INDEX = "state.json"
_ARRAY = "$array"


def pack(state: Any, *, compress: bool = False) -> bytes:
    """Return `state` as a file's content. Raises TypeError if it holds anything else."""
    arrays: list[np.ndarray] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            arrays.append(value)
            return {_ARRAY: f"{len(arrays)}.npy"}
        if isinstance(value, np.generic):
            return plain(value.item())
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError(
            f"a state holds numbers, text, lists, dicts with text keys and numeric arrays, "
            f"not this {type(value).__name__}"
        )

    index = json.dumps({"format": FORMAT, "state": plain(state)})
    content = io.BytesIO()
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(content, "w", method, compresslevel=1) as archive:
        with archive.open(_INDEX, "w") as member:  # `writestr` would add the time of writing
            member.write(index.encode())
        for number, array in enumerate(arrays, 1):
            with archive.open(f"{number}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return content.getvalue()


def unpack(content: bytes, origin: object = "saved state") -> Any:
    """Return what `pack` was given, with lists for tuples. Errors name `origin`."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(f"{origin}: a state may hold at most {MOST_BYTES // 10**6} MB")

            def with_array(value: dict[str, Any]) -> Any:
                if value.keys() != {_ARRAY}:
                    return value
                return np.load(io.BytesIO(archive.read(value[_ARRAY])), allow_pickle=False)

            index = json.loads(archive.read(_INDEX), object_hook=with_array)
        version, state = index["format"], index["state"]
    except InputError:
        raise
    except Exception as error:  # a damaged byte can name any codec or feature, each with its error
        raise InputError(f"{origin}: not a state that heatlab saved ({error})") from None
    check_format(version, FORMAT, origin)
    return state


def as_text(packed: bytes) -> str:
    """Return a packed state as text, which is how it passes between simulators."""
    return base64.b64encode(packed).decode()


def from_text(text: str) -> Any:
    """Return the state itself from what `as_text` gave."""
    return unpack(base64.b64decode(text))


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """The states as they were when the step at `time_s` began."""

    time_s: int
    room: dict[str, Any] | None  # the plant's, a home's too; None if it cannot be restored
    backup: dict[str, Any]
    heater: dict[str, Any]  # what it did in the step before, and the tariff's state
    controller: dict[str, Any] | None  # None if it cannot save its state
    twin: dict[str, Any] | None = None  # the follower's, if the run has one
    grid: dict[str, Any] | None = None  # each element's worst so far, if the run has a grid
    checksums: dict[str, list[int]] | None = None  # of the records so far, if they were taken

    def write(self, folder: Path) -> Path:
        """Store it in a folder of checkpoints, and return its path."""
        path = folder / f"{file_stamp(self.time_s)}.zip"
        folder.mkdir(exist_ok=True)
        write_atomically(path, pack(vars(self), compress=True))
        return path

    @classmethod
    def read(cls, path: Path) -> Self:
        """Return the checkpoint in a file."""
        try:
            if path.stat().st_size > MOST_BYTES:
                raise InputError(f"{path}: a checkpoint is at most {MOST_BYTES // 10**6} MB")
            return cls(**unpack(path.read_bytes(), path))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except TypeError:
            raise InputError(f"{path}: not a checkpoint") from None


def checkpoint_files(folder: Path) -> list[Path]:
    """Return the files in a controller's folder of checkpoints, oldest first."""
    return sorted(folder.glob("[0-9]*Z.zip"))
