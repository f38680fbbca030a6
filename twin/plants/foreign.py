"""A plant that another program computes."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
import weakref
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEP_S, Span, iso
from heatlab.twin.plants import keeper
from heatlab.twin.plants.native import SimulatedPlant
from heatlab.twin.plants.room import Room

# A plant's own process: it may crash or hang, and nothing of it outlasts the run.

_IMPORTS_S = 120.0  # on a busy machine
_GOODBYE_S = 2.0  # for a plant to end by itself, and perhaps give back a licence
_TICK_S = 0.25
_LOG = "plant.log"
_LOG_BYTES, _LOG_LINES = 2000, 12


class PlantProcess:
    """Runs a module that calls `serving.serve`, in a temporary folder."""

    def __init__(self, module: str, title: str, timeout_s: float, timeout_key: str) -> None:
        self._title, self._timeout_s, self._timeout_key = title, timeout_s, timeout_key
        self.folder = Path(tempfile.gettempdir(), f"heatlab-plant-{uuid.uuid4().hex}")
        self._parts = _Parts(self.folder)
        self.close = weakref.finalize(self, self._parts.end)  # at exit at the latest
        try:
            self._worker = self._parts.start(module)
            self._answer("while loading", _IMPORTS_S)
        except BaseException:
            self.close()
            raise

    def ask(self, order: Any, when: str) -> Any:
        """Return the answer to an order. On any failure the process is ended."""
        assert self._worker.stdin is not None
        try:
            with suppress(OSError):  # if it has died, the missing answer tells
                self._worker.stdin.write(json.dumps(order).encode() + b"\n")
                self._worker.stdin.flush()
            return self._answer(when, self._timeout_s)
        except BaseException:
            self.close()
            raise

    def _answer(self, when: str, timeout_s: float) -> Any:
        assert self._worker.stdout is not None
        self._parts.awaited = _Awaited(timeout_s)
        line = self._worker.stdout.readline()
        if line.endswith(b"\n"):
            self._parts.awaited = None
            reply = json.loads(line)
            if "error" not in reply:
                return reply["value"]
            kind = InputError if reply["bad_input"] else HeatlabError
            said = scrubbed(reply["error"])
            raise kind(f"{self._title} failed {when}: {said}{self._last_words()}")
        code = self._worker.wait()
        if self._parts.hung:
            what = f"hung {when}: no answer in {timeout_s:g} s"
            what += f"; if it is only slow, raise {self._timeout_key}"
        else:
            cause = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            what = f"crashed {when}: {cause}"
        raise HeatlabError(f"{self._title} {what}{self._last_words()}")

    def _last_words(self) -> str:
        try:
            with (self.folder / _LOG).open("rb") as log:
                log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
                lines = scrubbed(log.read().decode(errors="replace")).splitlines()
        except OSError:
            return ""
        last = [f"\n  {line.strip()}" for line in lines if line.strip()][-_LOG_LINES:]
        return f"\nIts last output:{''.join(last)}" if last else ""


@dataclass
class _Awaited:
    left_s: float


class _Parts:
    """The process, its keeper and its watchdog."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._ended = folder, threading.Event()
        self.awaited: _Awaited | None = None
        self.hung = False
        self._worker: subprocess.Popen[bytes] | None = None
        # Sessions of their own keep Ctrl-C from both: the run ends them in turn.
        self._keeper = subprocess.Popen(
            [sys.executable, "-I", "-S", keeper.__file__, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def start(self, module: str) -> subprocess.Popen[bytes]:
        self._folder.mkdir(mode=0o700)
        scratch = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self._folder))
        with (self._folder / _LOG).open("ab") as log:
            self._worker = subprocess.Popen(
                [sys.executable, "-P", "-u", "-Wignore::SyntaxWarning", "-m", module],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=self._folder,
                env=os.environ | scratch | {"OMP_NUM_THREADS": "1"},
                start_new_session=True,
            )
        self._tell_keeper(f"{self._worker.pid}\n")
        threading.Thread(target=self._watch, args=[self._worker.pid], daemon=True).start()
        return self._worker

    def end(self) -> None:
        self._ended.set()
        if self._worker is not None and self._worker.stdin is not None:
            with suppress(OSError):
                self._worker.stdin.close()
            if self.awaited is None:
                with suppress(subprocess.TimeoutExpired):
                    self._worker.wait(_GOODBYE_S)
            keeper.end_process(self._worker.pid)
            self._worker.wait()
        self._tell_keeper("\n")  # a forked copy of this process would keep the pipe from ending
        self._keeper.communicate()
        if self._worker is not None and self._worker.stdout is not None:
            self._worker.stdout.close()

    def _tell_keeper(self, line: str) -> None:
        assert self._keeper.stdin is not None
        with suppress(OSError):
            self._keeper.stdin.write(line.encode())

    def _watch(self, pid: int) -> None:
        # Ticks are counted, not the clock's time, so that Ctrl-Z or a closed laptop is no hang.
        while not self._ended.wait(_TICK_S):
            if (awaited := self.awaited) is None:
                continue
            if awaited.left_s <= 0:
                self.hung = True
                keeper.end_process(pid)
                return
            awaited.left_s -= _TICK_S


# A plant that another program computes.

_POSSIBLE_C = (-100, 200)


class ForeignPlant(SimulatedPlant):
    """Sends each step to a process, and believes only a possible temperature."""

    def __init__(
        self, room: Room, span: Span, cooling: bool, engine: str, title: str, timeout_s: float
    ) -> None:
        super().__init__(room, span, cooling=cooling)
        self._title, self._time_s = title, span.start_s
        self._process = PlantProcess(engine, title, timeout_s, f"room.{room.plant}.timeout_s")

    def close(self) -> None:
        self._process.close()

    def _start(self, order: dict[str, Any]) -> Any:
        return self._process.ask(order, "at its start")

    def _step(self, *order: Any) -> Any:
        when = f"in the step {iso(self._time_s)}"
        self._time_s += STEP_S
        return self._process.ask(order, when)

    def _take(self, indoor_c: float, hint: str = "") -> None:
        if not _POSSIBLE_C[0] < indoor_c < _POSSIBLE_C[1]:
            self._fail(
                f"gives a room temperature of {indoor_c:.5g} °C at {iso(self._time_s)}{hint}"
            )
        self.indoor_c = indoor_c

    def _fail(self, what: str) -> None:
        self.close()
        raise HeatlabError(f"{self._title} {what}")
