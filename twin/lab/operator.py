"""The operator's switch: a word in a file, which the lab looks at several times a second.

This imports little, so that `heatlab switch DIR stop` acts at once.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from heatlab.twin.errors import InputError
from heatlab.twin.lab.record import PRIVATE, StateFile
from heatlab.twin.records.lock import locked
from heatlab.twin.safety.mode import Mode

_MEANINGS: dict[Mode, str] = {
    "stop": "The heaters are held off, whatever the temperature.",
    "shadow": "The room's own thermostat rules, and heatlab sends no command.",
    "control": "heatlab commands the heaters.",
}


def lock_path(folder: Path) -> Path:
    """Return the file that a running lab holds."""
    return folder / PRIVATE / "lock"


def switch(folder: Path, word: str) -> str:
    """Set a lab's mode from outside, and return what follows from that."""
    if not _mode_path(folder).exists():
        raise InputError(f"{folder} is not the folder of a lab; that is the --out of heatlab live")
    bars = StateFile(folder / PRIVATE).found.get("bars", []) if word == "control" else []
    mode = _allowed(word, bars)
    _write(_mode_path(folder), mode)
    with suppress(InputError), locked(lock_path(folder), ""):
        return f"The lab is NOT RUNNING, so no command was sent. It will start in {mode}."
    return f"{_MEANINGS[mode]} This holds {'from the next step' if mode == 'control' else 'now'}."


def first_mode(folder: Path, asked: Mode, asked_before: str | None, just_switched: bool) -> Mode:
    """Return the mode to start in. A switch outlasts restarts, until `live.mode` is changed.

    A stop outlasts that too, and so does a switch that came while the lab was starting.
    """
    switched = _read(_mode_path(folder))
    stands = just_switched or (asked_before and (switched == "stop" or asked == asked_before))
    return switched if switched and stands else asked


def switched_at_ns(folder: Path) -> int | None:
    """Return when the mode was last written, which tells of a switch to the same word too."""
    try:
        return _mode_path(folder).stat().st_mtime_ns
    except OSError:
        return None


class Operator:
    """Follows the switch for a running lab. `bars` are what stands in the way of control."""

    def __init__(
        self, folder: Path, mode: Mode, bars: list[str], tell: Callable[[str, str], None]
    ) -> None:
        self._path, self._mode, self._bars, self._tell = _mode_path(folder), mode, bars, tell
        _write(self._path, mode)

    def __call__(self) -> Mode:
        mode = _read(self._path)
        if mode and mode != self._mode and not (mode == "control" and self._bars):
            self._mode = mode
            self.announce()
        return self._mode

    def announce(self) -> None:
        """Record the mode."""
        self._tell(self._mode, f"The mode is {self._mode}. {_MEANINGS[self._mode]}")

    def switch(self, word: str) -> None:
        """Set the mode from another thread."""
        _write(self._path, _allowed(word, self._bars))


def _allowed(word: str, bars: list[str]) -> Mode:
    for mode in (mode for mode in _MEANINGS if mode == word):
        if mode == "control" and bars:
            raise InputError("\n".join([*bars, "Set these, and start the lab again."]))
        return mode
    raise InputError(f"{word[:40]!r} is no mode; choose from {', '.join(_MEANINGS)}")


def _mode_path(folder: Path) -> Path:
    return folder / PRIVATE / "mode"


def _read(path: Path) -> Mode | None:
    try:
        word = path.read_bytes()[:20].decode(errors="replace").strip()
    except OSError:
        return None
    return next((mode for mode in _MEANINGS if mode == word), None)


def _write(path: Path, mode: Mode) -> None:
    """Write it over the old one, which also works on a full disk."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
        file.write(f"{mode:7}\n".encode())
        file.truncate()
        os.fsync(file.fileno())
