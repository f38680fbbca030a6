"""The lab's end of the conversation with a controller's process. No call here can hang."""

import json
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from typing import Any

Message = dict[str, Any]
_NAP_S = 0.1


class LostError(Exception):
    """The process has died, or does not answer. `call` is what it was busy with."""

    def __init__(self, why: str, call: Message) -> None:
        super().__init__(why)
        self.call = call


class Process:
    """Takes calls, and gives their answers in order."""

    def __init__(self) -> None:
        self._child = subprocess.Popen(
            # -P keeps the user's folder from hiding modules.
            [sys.executable, "-P", "-m", "heatlab.controllers.apart.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the lab, which ends this in turn
        )
        self._calls: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.waiting: deque[tuple[Message, float]] = deque()  # each with its time limit
        self._busy_since_s = 0.0
        for work in (self._write, self._read):
            threading.Thread(target=work, name="controller", daemon=True).start()

    def send(self, call: Message, limit_s: float, **more: Any) -> None:
        """Queue a call, which may take this long once its turn has come."""
        if not self.waiting:
            self._busy_since_s = time.monotonic()
        self.waiting.append((call, limit_s))
        self._calls.put(call | more)

    def answer(self) -> tuple[Message, Message] | None:
        """Return the oldest call with its answer, or None if that does not come in a moment."""
        call, limit_s = self.waiting[0]
        try:
            line = self._answers.get(timeout=_NAP_S)
        except queue.Empty:
            if time.monotonic() - self._busy_since_s > limit_s:
                raise LostError(f"no answer to {call['call']} within {limit_s:g} s", call) from None
            return None
        if not line.endswith(b"\n"):
            raise LostError("its process died", call)
        self.waiting.popleft()
        self._busy_since_s = time.monotonic()
        return call, json.loads(line)

    def end(self) -> None:
        """End the process, whatever it is doing."""
        self._child.kill()
        self._child.wait()
        self._calls.put(None)

    def _write(self) -> None:
        assert self._child.stdin is not None
        with suppress(OSError), self._child.stdin as pipe:
            while call := self._calls.get():
                pipe.write(json.dumps(call).encode() + b"\n")
                pipe.flush()

    def _read(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as pipe:
            for line in pipe:
                self._answers.put(line)
        self._answers.put(b"")
