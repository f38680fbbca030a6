"""Checkpoints: all that one controller's part of a run needs to go on from the start of a step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from heatlab.twin.clock import file_stamp
from heatlab.twin.errors import InputError
from heatlab.twin.records.atomic import write_atomically
from heatlab.twin.records.state import MOST_BYTES, pack, unpack


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """The states as they were when the step at `time_s` began."""

    time_s: int
    room: dict[str, float] | None  # None if the plant cannot be restored
    backup: dict[str, int]
    heater: dict[str, Any]  # what it did in the step before
    controller: dict[str, Any] | None  # None if it cannot save its state
    twin: dict[str, Any] | None = None  # None if no twin follows the run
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
