"""Files that outlast a crash: whole writes, locks, and the version of each format."""

import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, Self

from heatlab.twin.core.errors import InputError

_DRAFT = ".draft"

if TYPE_CHECKING:
    _Path = Path
else:
    _Path = type(Path())  # Python 3.11 cannot subclass Path itself


class InMemory(_Path):
    """Stands where a file's path would, for what a caller hands over: CSV bytes, or TOML values."""

    content: Any

    @classmethod
    def of(cls, name: str, content: Any) -> Self:
        """Return one that messages and provenance call by this name."""
        file = cls(name)
        file.content = content
        return file

    @property
    def parent(self) -> Any:
        return Path()

    def __deepcopy__(self, memo: object) -> Self:
        return self


@contextmanager
def locked(path: Path, if_busy: str) -> Iterator[None]:
    """Hold a lock on a file, or raise InputError(if_busy). The system frees it if the process dies.

    Nothing is written, so this works on a full disk, and on a file that holds something.
    """
    from filelock import lock_descriptor  # slow to import

    with path.open("ab") as file:
        if not lock_descriptor(file.fileno(), blocking=False):
            raise InputError(if_busy)
        yield


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a file that takes the place of `path` once it is whole."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Put `content` at `path`, in place of what was there."""
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def append_whole(path: Path, content: bytes, sync: bool = False) -> None:
    """Add all of `content` to a file or, as when the disk is full, none of it."""
    with path.open("ab", buffering=0) as file:
        size, rest = file.tell(), memoryview(content)
        try:
            while rest:
                rest = rest[file.write(rest) :]
            if sync:
                os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def make_whole(path: Path, fill: Callable[[Path], object], last: str) -> None:
    """Let `fill` make a folder elsewhere, and put that at `path`, which must be new or empty.

    A folder that exists may be a mount or someone's working directory, so it is kept: it gets the
    entries one by one, and `last` at the end. What a killed attempt left is cleared by the next.
    """
    taken = f"{path} already exists; choose another folder with --out"
    site = path / _DRAFT if path.is_dir() else draft_beside(path)
    try:
        if not _is_free(path, site, last):
            raise InputError(taken)
        site.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder ({error.strerror})") from None
    draft = site / "new" / path.resolve().name
    with locked(site / "lock", taken):
        try:
            _take_back(path, site, last)
            if not _is_free(path, site, last):  # another run was quicker
                raise InputError(taken)
            shutil.rmtree(draft.parent, ignore_errors=True)
            draft.parent.mkdir()
            fill(draft)
            if site.parent == path:
                entries = sorted(draft.iterdir(), key=lambda entry: entry.name == last)
                write_atomically(site / "moving", "\n".join(entry.name for entry in entries))
                for entry in entries:
                    entry.rename(path / entry.name)
            else:
                draft.rename(path)
        finally:
            _take_back(path, site, last)
            shutil.rmtree(site, ignore_errors=True)


def draft_beside(path: Path) -> Path:
    """Return where `make_whole` works on a folder that does not exist yet."""
    return path.parent / f"{_DRAFT}-{zlib.crc32(os.fsencode(path.name)):08x}"


def _is_free(path: Path, site: Path, last: str) -> bool:
    if not path.is_dir():
        return not os.path.lexists(path)
    return {entry.name for entry in path.iterdir()} <= {_DRAFT, *_half_moved(path, site, last)}


def _half_moved(path: Path, site: Path, last: str) -> list[str]:
    """Return the entries that an attempt was moving into a folder when it was cut short."""
    if (path / last).exists() or not (site / "moving").exists():
        return []
    names = (site / "moving").read_text(encoding="utf-8").splitlines()
    return [entry.name for entry in path.iterdir() if entry.name in names]


def _take_back(path: Path, site: Path, last: str) -> None:
    for name in _half_moved(path, site, last):
        (path / name).rename(site / "new" / uuid.uuid4().hex)


def check_format(version: object, newest: int, origin: object) -> None:
    """Raise an InputError, which names `origin`, unless this heatlab reads that version."""
    if version != newest:
        raise InputError(
            f"{origin}: format {version!r} needs a newer heatlab; this one reads format {newest}"
        )
