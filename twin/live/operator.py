"""The operator's switch, and the record of stopped heaters.

The switch is a word in a file, which the lab looks at several times a second. A stop belongs to the
heater, so it is kept outside any lab. This imports little, so that `heatlab switch` acts at once.
"""

import hashlib
import json
import os
import signal
import threading
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

import platformdirs

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import warn
from heatlab.twin.live.state import PRIVATE, StateFile, overwrite

FORMAT = 1

Mode = Literal["stop", "shadow", "control"]
MEANINGS: dict[Mode, str] = {
    "stop": "The heaters are held off, whatever the temperature.",
    "shadow": "The room's own thermostat rules, and heatlab sends no command.",
    "control": "heatlab commands the heaters.",
}
HOME_MEANINGS: dict[Mode, str] = {
    "stop": "The heat pump follows its own control, until the lab is switched again.",
    "shadow": "The heat pump follows its own control, and heatlab sends no command.",
    "control": "heatlab steers the home.",
}
_ANSWER_BYTES = 4096
_WAY_OUT = (
    "Set these, and start the lab again. "
    "A change in a device alone needs no restart: the lab sees it at its next step."
)


class Stops:
    """The stops of some heaters, each of which is given as its address or as all its addresses.

    A stopped one has a file for each address, which counts whatever it holds.
    """

    def __init__(self, heaters: Iterable[str | Collection[str]]) -> None:
        home = os.environ.get("HEATLAB_STATE") or platformdirs.user_state_dir("heatlab")
        self.folder = Path(home, "stops")
        every = ([each] if isinstance(each, str) else each for each in heaters)
        self._files = {min(addresses): [*map(self._file, addresses)] for addresses in every}
        self._paths = [path for paths in self._files.values() for path in paths]

    def marks(self) -> list[str]:
        """Return the records that there are. No two stops leave the same."""
        return sorted({_text(path) for path in filter(os.path.exists, self._paths)})

    def where(self) -> str:
        """Return the folder of the lab that stopped one of the heaters; nothing if none did."""
        for mark in self.marks():
            with suppress(ValueError, LookupError, TypeError):
                return str(json.loads(mark)["lab"])
            return "an unknown folder"
        return ""

    def set(self, lab: Path) -> str:
        """Record a stop of them all. Return what follows if that fails, or an empty text."""
        try:
            for address, paths in self._files.items():
                record = {"heater": address, "lab": str(lab.absolute()), "id": uuid.uuid4().hex}
                self.folder.mkdir(parents=True, exist_ok=True)
                for path in paths:
                    path.write_text(json.dumps({"format": FORMAT, **record}) + "\n")
        except OSError as error:
            return (
                f"{self.folder} cannot be written ({error.strerror}), so a lab in another folder "
                f"will not know of this stop; set HEATLAB_STATE to a folder that can"
            )
        return ""

    def lift(self) -> str:
        """End their stop. Return what follows if that fails, or an empty text."""
        marks = self.marks()
        try:
            for path in self.folder.glob("*.json") if marks else ():
                # The lab that stopped it may have known it by more addresses.
                if path in self._paths or ((text := _text(path)) and text in marks):
                    path.unlink(missing_ok=True)
        except OSError as error:
            return f"{error.filename} cannot be removed ({error.strerror}), so the stop holds"
        return ""

    def _file(self, address: str) -> Path:
        return self.folder / f"{hashlib.sha256(address.encode()).hexdigest()[:32]}.json"


def _text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def lock_path(folder: Path) -> Path:
    """Return the file that a running lab holds."""
    return folder / PRIVATE / "lock"


def mode_path(folder: Path) -> Path:
    """Return the file that holds the word."""
    return folder / PRIVATE / "mode"


def switch(folder: Path, word: str) -> Mode:
    """Set a lab's mode from outside. Whether that took effect is in `answer_of`."""
    if not lock_path(folder).exists():
        raise InputError(f"{folder} is not the folder of a lab; that is the --out of heatlab live")
    bars = StateFile(folder / PRIVATE).found.get("bars", []) if word == "control" else []
    mode = _allowed(word, bars)
    overwrite(mode_path(folder), _spelled(mode))
    return mode


def answer_of(folder: Path, mode: Mode) -> dict[str, str] | None:
    """Return why each heater is not yet as the last switch asked; None until the lab says."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        answer = json.loads((folder / PRIVATE / "answer").read_bytes())
        if (answer["mode"], answer["switched_at_ns"]) == (mode, switched_at_ns(folder)):
            return dict(answer["pending"])
    return None


def spelled(problems: Mapping[str, str]) -> str:
    """Return what is wrong with each heater in one sentence."""
    return "; ".join(f"{name} {why}" for name, why in problems.items())


def switched_at_ns(folder: Path) -> int | None:
    """Return when the mode was last written, which tells of a switch to the same word too."""
    return _read(mode_path(folder))[1]


def last_mode(folder: Path, saved: Mapping[str, Any]) -> Mode:
    """Return the word of the switch, or else the mode in the lab's state. In doubt it is stop."""
    return _read(mode_path(folder))[0] or saved.get("mode", "stop")


def is_readable(folder: Path) -> bool:
    """Tell whether the switch holds a word."""
    return _read(mode_path(folder))[0] is not None


def first_mode(
    folder: Path,
    asked: Mode,
    asked_before: str | None,
    just_switched: bool,
    saved: Mapping[str, Any],
    stops: Stops,
) -> Mode:
    """Return the mode to start in. A switch outlasts restarts, until `live.mode` is changed.

    A stop outlasts that too, and so does a switch that came while the lab was starting.
    """
    has_word, marks = is_readable(folder), stops.marks()
    last = last_mode(folder, saved) if has_word or asked_before else asked
    # Another user's switch cannot reach this user's records, so it lifts those that the lab knew.
    is_lifted = has_word and (just_switched or marks == saved.get("stops"))
    if last == "stop" or (marks and not is_lifted):
        return "stop"
    return last if just_switched or asked == asked_before else asked


class Operator:
    """Follows the switch for a running lab. `bars` are what stands in the way of control."""

    def __init__(
        self,
        folder: Path,
        mode: Mode,
        bars: list[str],
        stops: Stops,
        tell: Callable[[str, str], None],
        meanings: Mapping[Mode, str] = MEANINGS,
    ) -> None:
        self.meanings = meanings
        self._folder, self._bars, self._stops, self._tell = folder, bars, stops, tell
        # Through its descriptor, the folder is found under any name that it is given later.
        self._at = os.open(folder / PRIVATE, os.O_RDONLY) if os.name == "posix" else None
        self._private = folder / PRIVATE if self._at is None else Path()
        self._answered: object = None
        self._write(mode)
        self._take(mode)
        self.switched_at_ns: int | None = None

    def __call__(self) -> Mode:
        mode, self.switched_at_ns = self._word()
        if mode == self._mode != "stop" and self._stops.marks():  # by a switch in another folder
            mode = "stop"
            with suppress(OSError):
                self._write(mode)
        if mode != self._mode:
            self._take(mode)
            self.announce()
        return self._mode

    def asked(self) -> Mode:
        """Return the mode that the lab has, or is about to take. Any thread may ask."""
        return self._word()[0]

    def announce(self) -> None:
        """Record the mode."""
        self._tell(self._mode, f"The mode is {self._mode}. {self.meanings[self._mode]}")

    def switch(self, word: str) -> None:
        """Set the mode from another thread."""
        self._write(_allowed(word, self._bars))

    def answer(self, pending: Mapping[str, str]) -> None:
        """Tell whoever switched why each heater is not yet as asked."""
        answer = {"mode": self._mode, "switched_at_ns": self.switched_at_ns, "pending": {**pending}}
        if answer != self._answered:
            with suppress(OSError):
                content = json.dumps(answer).encode().ljust(_ANSWER_BYTES)
                overwrite(self._private / "answer", content, self._at, sync=False)
                self._answered = answer

    def save_state(self) -> dict[str, Any]:
        """Return what `first_mode` takes."""
        return {"mode": self._mode, "stops": self._marks}

    def close(self) -> None:
        """Let go of the folder. A stop that was lifted elsewhere meanwhile is recorded again."""
        if self._mode == self.asked() == "stop" and not self._stops.marks():
            self._stops.set(self._folder)
        if self._at is not None:
            os.close(self._at)

    def _word(self) -> tuple[Mode, int | None]:
        mode, at_ns = _read(self._private / "mode", self._at)
        return self._mode if mode is None or (mode == "control" and self._bars) else mode, at_ns

    def _take(self, mode: Mode) -> None:
        self._mode = mode
        if problem := self._stops.set(self._folder) if mode == "stop" else self._stops.lift():
            warn(problem)
        self._marks = self._stops.marks() if mode == "stop" else []

    def _write(self, mode: Mode) -> None:
        overwrite(self._private / "mode", _spelled(mode), self._at)


@contextmanager
def exit_on_signals(exiting: threading.Event) -> Iterator[None]:
    """Make a signal set `exiting`, so that none cuts short the handing back of a heater."""
    is_main = threading.current_thread() is threading.main_thread()
    names = ("SIGINT", "SIGTERM", "SIGHUP") if is_main else ()
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    for number in before:
        signal.signal(number, lambda *_: exiting.set())
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _allowed(word: str, bars: list[str]) -> Mode:
    for mode in (mode for mode in MEANINGS if mode == word):
        if mode == "control" and bars:
            raise InputError("\n".join([*bars, _WAY_OUT]))
        return mode
    raise InputError(f"{word[:40]!r} is no mode; choose from {', '.join(MEANINGS)}")


def _read(path: Path, at: int | None = None) -> tuple[Mode | None, int | None]:
    try:
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags, dir_fd=at)) as file:
            written_ns = os.fstat(file.fileno()).st_mtime_ns  # first, so the word is no older
            word = file.read(20).decode(errors="replace").strip()
    except OSError:
        return None, None
    return next((mode for mode in MEANINGS if mode == word), None), written_ns


def _spelled(mode: Mode) -> bytes:
    return f"{mode:7}\n".encode()
