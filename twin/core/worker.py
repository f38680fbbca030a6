"""Workers: child processes that may crash or hang at no cost to their parent.

The parent holds a `Worker`, and the child a `Channel`. Each call is a line of JSON, and so is its
answer. A worker is a new interpreter that imports nothing of the caller's, so a script needs no
main guard.

Run as a program, this module is a worker's keeper: a small second process that removes the worker
and its folder. It also does so when heatlab is killed, which a worker that hangs could not act on.
"""

import ctypes
import json
import math
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NoReturn

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed

Prints = Literal["stdout", "stderr", "log"]

_TICK_S = 0.25
_RENEWAL = b'{"limit_s"'
_REMOVALS, _REMOVAL_PAUSE_S = 50, 0.1
_LOG, _LOG_BYTES, _LOG_LINES = "worker.log", 2000, 12
# One thread is quicker on small matrices, and gives the same sums on any machine.
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
_PYTHON = (sys.executable, "-P")  # -P keeps the user's folder from hiding modules

_started_by: weakref.WeakKeyDictionary["Program", threading.Thread] = weakref.WeakKeyDictionary()


class LostError(HeatlabError):
    """A worker has died, or was ended because it `hung`. A negative `status` is a signal."""

    def __init__(self, status: int, hung: bool) -> None:
        super().__init__("its process hung" if hung else "its process died")
        self.status, self.hung = status, hung

    @property
    def ending(self) -> str:
        """How a process that did not hang has ended."""
        if self.status < 0:
            return str(signal.strsignal(-self.status))
        return f"exit status {self.status}"


class Program:
    """Runs a command in `cwd`, with its prints in a log. Any thread may close it.

    It keeps its temporary files in its `folder`, which is removed with it. One that is closed
    while idle has `goodbye_s` to end by itself, and perhaps give back a licence.
    """

    def __init__(self, command: Sequence[str], cwd: Path | None, goodbye_s: float = 2.0) -> None:
        self._begin(_Process(True, goodbye_s), lambda process: process.run(command, cwd))

    def _begin(self, process: "_Process", start: Callable[["_Process"], None]) -> None:
        self._process = process
        self.close = weakref.finalize(self, process.end)  # at exit at the latest
        _started_by[self] = threading.current_thread()
        try:
            start(process)
        except BaseException:
            self.close()
            raise

    @property
    def folder(self) -> Path:
        """Its temporary folder, if it was given one."""
        assert self._process.folder is not None
        return self._process.folder

    @property
    def is_alive(self) -> bool:
        """Whether its process still runs."""
        return self._process.child.poll() is None

    @property
    def last_output(self) -> list[str]:
        """The end of its log, once it is closed."""
        return self._process.last_output

    @contextmanager
    def awaited(self, limit_s: float) -> Iterator[None]:
        """Kill it if the block takes longer than this. That ends any connection to it."""
        self._process.awaited = _Awaited(limit_s)
        try:
            yield
        except BaseException:  # after Ctrl-C, the next call would get this one's answer
            self.close()
            raise
        self._process.awaited = None

    def lost(self) -> LostError:
        """Close a program that does not answer, and return what became of it."""
        self.close()
        return LostError(self._process.child.wait(), self._process.hung)


class Worker(Program):
    """Runs a module that opens a `Channel`. One thread may call it.

    `prints` says where its prints go. With "log" it is taken for a foreign program, which works in
    its `folder`.
    """

    def __init__(
        self,
        module: str,
        *,
        prints: Prints = "stderr",
        has_folder: bool = False,
        goodbye_s: float = 2.0,
    ) -> None:
        process = _Process(has_folder or prints == "log", goodbye_s)
        self._begin(process, lambda process: process.start(module, prints))

    def call(self, message: Any, limit_s: float = math.inf) -> Any:
        """Return the answer to a message, or raise the worker's error or a LostError."""
        return self._exchange(_line(message), limit_s)

    def wait_until_ready(self, limit_s: float) -> None:
        """Wait for the answer that some workers give unasked, when their libraries are loaded."""
        self._exchange(b"", limit_s)

    def _exchange(self, line: bytes, limit_s: float) -> Any:
        with self.awaited(limit_s):
            line = self._process.exchange(line)
            while line.startswith(_RENEWAL) and line.endswith(b"\n"):
                self._process.awaited = _Awaited(json.loads(line)["limit_s"])
                line = self._process.exchange(b"")
        if not line.endswith(b"\n"):
            raise self.lost()
        reply = json.loads(line)
        if "error" in reply:
            raise (InputError if reply["bad_input"] else HeatlabError)(scrubbed(reply["error"]))
        return reply["value"]


class HungError(HeatlabError):
    """A call in a `SideThread` has not returned in time."""


class SideThread:
    """Makes calls in a thread of its own, so that one that hangs can be left behind."""

    def __init__(self, name: str, limit_s: float) -> None:
        self._limit_s, self.is_busy = limit_s, False
        self._calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        queues = self._calls, self._answers
        self._thread = threading.Thread(target=_call_each, args=queues, name=name, daemon=True)
        self._thread.start()
        self._end = weakref.finalize(self, self._calls.put, None)

    def call(self, function: Callable[[], Any]) -> Any:
        """Return what a function returns, or raise what it raises, or a HungError."""
        assert self._end.alive and not self.is_busy
        self.is_busy = True
        self._calls.put(function)
        for _ in range(math.ceil(self._limit_s / _TICK_S)):  # in ticks, so that Ctrl-Z is no hang
            with suppress(queue.Empty):
                answer, error = self._answers.get(timeout=_TICK_S)
                break
        else:
            raise HungError(f"no answer in {self._limit_s:g} s")
        self.is_busy = False
        if error is not None:
            raise error
        return answer

    def close(self) -> None:
        """End the thread."""
        if self._end.alive and self.is_busy:  # a loop that never ends would go on to use a core
            thread = ctypes.c_ulong(self._thread.ident or 0)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))
        self._end()


def _call_each(calls: queue.SimpleQueue[Any], answers: queue.SimpleQueue[Any]) -> None:
    while call := calls.get():
        try:
            answers.put((call(), None))
        except BaseException as error:
            answers.put((None, error))
        del call  # it may hold the owner of this thread, which could then never be dropped


def end_workers_of(thread: threading.Thread) -> None:
    """End the workers that a thread has started. This frees it from a call that hangs."""
    for reference in _started_by.keyrefs():
        if (worker := reference()) and _started_by.get(worker) is thread:
            worker.close()


@dataclass
class _Awaited:
    left_s: float


class _Process:
    """A worker's child, keeper and watchdog. They stand apart so that a dropped `Worker` ends."""

    child: subprocess.Popen[bytes]

    def __init__(self, has_folder: bool, goodbye_s: float) -> None:
        name = f"heatlab-{uuid.uuid4().hex[:16]}"  # a longer one would be scrubbed as a secret
        self.folder = Path(tempfile.gettempdir(), name) if has_folder else None
        self.hung, self.last_output = False, list[str]()
        self.awaited: _Awaited | None = None
        self._goodbye_s, self._ended = goodbye_s, threading.Event()
        # Sessions of their own keep Ctrl-C from keeper and child: the parent ends them in turn.
        self._keeper = subprocess.Popen(
            [*_PYTHON, "-m", __name__, self.folder or ""],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def start(self, module: str, prints: Prints) -> None:
        options, output = dict[str, Any](), 2
        with ExitStack() as stack:
            if prints == "log":
                options = self._foreign(stack, None)
            elif self.folder:
                self.folder.mkdir(mode=0o700)
            if prints == "stdout" and sys.platform != "win32":
                stack.callback(os.close, output := os.dup(1))
                options = {"pass_fds": [output]}
            command = [*_PYTHON, "-u", "-Wignore::SyntaxWarning", "-m", module, str(output)]
            self._open(command, stdout=subprocess.PIPE, **options)

    def run(self, command: Sequence[str], cwd: Path | None) -> None:
        with ExitStack() as stack:
            options = self._foreign(stack, cwd)
            options["env"]["PYTHONUNBUFFERED"] = "1"  # or a crash would lose its last prints
            self._open(command, stdout=options["stderr"], **options)

    def _foreign(self, stack: ExitStack, cwd: Path | None) -> dict[str, Any]:
        assert self.folder is not None
        self.folder.mkdir(mode=0o700)
        temporary = dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(self.folder))
        log = stack.enter_context((self.folder / _LOG).open("ab"))
        return {"cwd": cwd or self.folder, "stderr": log, "env": temporary}

    def _open(self, command: Sequence[str], **options: Any) -> None:
        options["env"] = os.environ | _ONE_THREAD | options.get("env", {})
        self.child = subprocess.Popen(
            command, stdin=subprocess.PIPE, start_new_session=True, **options
        )
        self._tell_keeper(f"{self.child.pid}\n")
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()

    def exchange(self, line: bytes) -> bytes:
        """Send a line, and return the answer. It is cut off if the child is lost."""
        assert self.child.stdin and self.child.stdout
        answer = b""
        with suppress(OSError, ValueError):  # it has died, or another thread has closed it
            self.child.stdin.write(line)
            self.child.stdin.flush()
        with suppress(ValueError):
            answer = self.child.stdout.readline()
        return answer

    def end(self) -> None:
        self._ended.set()
        if hasattr(self, "child"):
            self._end_the_child()
        self._tell_keeper("\n")  # a forked copy of this process would keep the pipe from ending
        self._keeper.communicate()

    def _end_the_child(self) -> None:
        assert self.child.stdin
        if self.awaited is None:
            with suppress(OSError):
                self.child.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self.child.wait(self._goodbye_s)
        _kill(self.child.pid)
        self.child.wait()
        for pipe in filter(None, (self.child.stdin, self.child.stdout)):
            with suppress(OSError):
                pipe.close()
        self.last_output = _last_lines(self.folder / _LOG) if self.folder else []

    def _tell_keeper(self, line: str) -> None:
        assert self._keeper.stdin is not None
        with suppress(OSError):
            self._keeper.stdin.write(line.encode())

    def _watch(self) -> None:
        # Ticks are counted, not the clock's time, so that Ctrl-Z or a closed laptop is no hang.
        while not self._ended.wait(_TICK_S):
            if (awaited := self.awaited) is None:
                continue
            self.hung = awaited.left_s <= 0
            if self.hung or self.child.poll() is not None:  # its own children may hold the pipe
                _kill(self.child.pid)
                return
            awaited.left_s -= _TICK_S


class Channel:
    """The worker's end. It takes over standard input and output, so that no print gets in."""

    def __init__(self) -> None:
        self._calls, self._answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(nothing := os.open(os.devnull, os.O_RDWR), 0)
        os.dup2(int(sys.argv.pop()), 1)
        if sys.platform != "win32":  # a forked copy that held the pipe would hide this one's death
            answers = self._answers.fileno()
            os.register_at_fork(after_in_child=lambda: os.dup2(nothing, answers))

    def receive(self) -> Any:
        """Return the next message, or None when the parent has no more."""
        line = self._calls.readline()
        return json.loads(line) if line.endswith(b"\n") else None

    def answer(self, value: Any) -> None:
        """Answer the last message."""
        self._send({"value": value})

    def renew(self, limit_s: float) -> None:
        """Give the call in hand a new time limit, counted from now."""
        self._send({"limit_s": limit_s})

    def answer_each(self, function: Callable[..., Any]) -> None:
        """Call a function with the keys of each message, and answer with its result or error."""
        while message := self.receive():
            try:
                self.answer(function(**message))
            except HeatlabError as error:
                self._refuse(str(error), isinstance(error, InputError))

    def fail(self, message: str, *, bad_input: bool = False) -> NoReturn:
        """Answer with an error, and end the process, also from within a callback."""
        try:
            self._refuse(message, bad_input)
        finally:
            os._exit(1)

    def _refuse(self, message: str, bad_input: bool) -> None:
        # Both ends scrub, as each knows secrets that the other does not.
        self._send({"error": scrubbed(message), "bad_input": bad_input})

    def _send(self, reply: dict[str, Any]) -> None:
        try:
            self._answers.write(_line(reply))
            self._answers.flush()
        except BrokenPipeError:
            os._exit(0)


def serve(work: Callable[[Channel], None]) -> NoReturn:
    """Do a worker's work, and answer any exception as its last error."""
    channel = Channel()
    try:
        work(channel)
    except Exception as error:
        channel.fail(str(error) or type(error).__name__)
    os._exit(0)  # foreign libraries are apt to crash or hang as they are unloaded


def _line(message: Any) -> bytes:
    return json.dumps(message, default=lambda array: array.tolist()).encode() + b"\n"


def _last_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _LOG_BYTES, 0))
            lines = scrubbed(log.read().decode(errors="replace")).splitlines()
    except OSError:
        return []
    return [line.strip() for line in lines if line.strip()][-_LOG_LINES:]


def _kill(pid: int) -> None:
    """Kill a worker, and the processes that it started."""
    with suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def _keep(folder: str) -> None:
    """Read the worker's process id, wait for one more line or the input's end, and clear up."""
    for stop in (signal.SIGINT, signal.SIGTERM):  # a batch system sends these to every process
        signal.signal(stop, signal.SIG_IGN)
    if pid := sys.stdin.readline().strip():
        sys.stdin.readline()
        _kill(int(pid))
    for _ in range(_REMOVALS if folder else 0):  # a process that is dying can still write a file
        shutil.rmtree(folder, ignore_errors=True)
        if not Path(folder).exists():
            return
        time.sleep(_REMOVAL_PAUSE_S)


if __name__ == "__main__":
    _keep(sys.argv[1])
