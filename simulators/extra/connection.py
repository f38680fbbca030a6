"""Calls of mosaik's API, to a class in this process or to a program in another.

Each call waits for its answer, so that a simulator can be stepped outside a mosaik world too.
"""

import json
import re
import socket
import sys
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from importlib import import_module
from inspect import getfile
from itertools import count
from pathlib import Path
from typing import Any, Protocol

from heatlab.simulators.extra.table import ADDRESS
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.user_code import class_in, describe, is_custom
from heatlab.twin.core.worker import HungError, Program, SideThread

_REQUEST, _SUCCESS, _FAILURE = range(3)  # the kinds of message in mosaik's low-level API
_HEAD_BYTES, _MOST_BYTES = 4, 500_000_000
_POLL_S = 0.05
_PLACE = re.compile(r'File "(.+?)", line (\d+)')
_NO_REQUESTS = "asks mosaik for {}, but here it can only take inputs and give outputs"


class CallError(HeatlabError):
    """A call has failed. The message goes after the simulator's name."""


class Connection(Protocol):
    """The way to one running simulator."""

    def call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        """Return a method's answer, or raise a CallError."""

    def close(self) -> None:
        """End the simulator."""


def _hung(method: str, timeout_s: float) -> str:
    return f"hung in {method}: no answer in {timeout_s:g} s; if it is only slow, raise timeout_s"


class _NoWorld:
    """What a simulator in this process has as `self.mosaik`."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        def refuse(*arguments: Any, **keywords: Any) -> None:
            raise CallError(_NO_REQUESTS.format(name))

        return refuse


class Local:
    """A class, named as `file.py:Class` or `module:Class`."""

    def __init__(self, kind: str, key: str, timeout_s: float) -> None:
        self._class, self._timeout_s = _class_of(kind, key), timeout_s
        self._simulator: Any = None
        self._thread = SideThread(key, timeout_s)

    def call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return self._thread.call(lambda: self._called(method, arguments, keywords))
        except HungError:
            raise CallError(_hung(method, self._timeout_s)) from None
        except CallError:
            raise
        except (Exception, SystemExit) as error:
            raise CallError(f"raised {describe(error, self._file())} in {method}") from error

    def close(self) -> None:
        if self._simulator is not None and not self._thread.is_busy:
            with suppress(CallError):
                self.call("finalize")
        self._simulator = None
        self._thread.close()

    def _called(self, method: str, arguments: Any, keywords: dict[str, Any]) -> Any:
        if self._simulator is None:
            from mosaik_api_v3 import check_api_compliance

            self._simulator = self._class()
            self._simulator.mosaik = _NoWorld()
            if not check_api_compliance(self._simulator):  # of version 2
                del keywords["time_resolution"]
        answer = getattr(self._simulator, method)(*arguments, **keywords)
        if isinstance(answer, Generator):  # so written that it could ask mosaik
            try:
                next(answer)
            except StopIteration as end:
                return end.value
            raise CallError(_NO_REQUESTS.format("something"))
        return answer

    def _file(self) -> Path | None:
        with suppress(TypeError, OSError):
            return Path(getfile(self._class))
        return None


def _class_of(kind: str, key: str) -> type:
    if is_custom(kind):
        found = class_in(kind, object, key, {})
    else:
        module, _, name = kind.partition(":")
        try:
            found = getattr(import_module(module), name)
        except (Exception, SystemExit) as error:
            hint = f"; for a file, write {module}.py:{name}" * (module not in sys.modules)
            cause = describe(error, None)
            raise InputError(f"{key}: {kind} cannot be loaded: {cause}{hint}") from None
    if not (isinstance(found, type) and hasattr(found, "init") and hasattr(found, "step")):
        raise InputError(f"{key}: {kind} must be a subclass of mosaik_api_v3.Simulator")
    return found


class Remote:
    """A program that connects to the address in its command, as mosaik's `cmd` has it."""

    def __init__(
        self, command: Sequence[str], cwd: Path | None, key: str, timeout_s: float
    ) -> None:
        self._timeout_s, self._numbers = timeout_s, count()
        self._socket: socket.socket | None = None
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(_POLL_S)
        address = "{}:{}".format(*self._server.getsockname())
        words = [w.replace(ADDRESS, address).replace("%(python)s", sys.executable) for w in command]
        try:
            self._program = Program(words, cwd)
        except OSError as error:
            self._server.close()
            what = error.filename or words[0]
            raise InputError(f"{key}: cannot be started: {what}: {error.strerror}") from None

    def call(self, method: str, /, *arguments: Any, **keywords: Any) -> Any:
        number, message = next(self._numbers), None
        with self._program.awaited(self._timeout_s), suppress(OSError):
            if self._socket or self._accept():
                self._send(_REQUEST, number, [method, arguments, keywords])
                message = self._receive()
        match message:
            case None:
                raise CallError(self._loss(method))
            case [int(kind), _, [str(name), list(), dict()]] if kind == _REQUEST:
                raise CallError(_NO_REQUESTS.format(name[:60]))
            case [int(kind), answered, content] if kind == _SUCCESS and answered == number:
                return content
            case [int(kind), _, content] if kind == _FAILURE:
                raise CallError(f"raised {_failure(content)} in {method}")
        raise CallError(f"answered {method} with something that is no message of mosaik's API")

    def close(self) -> None:
        self._server.close()
        if self._socket:
            with suppress(OSError):
                self._send(_REQUEST, next(self._numbers), ["stop", [], {}])
            self._program.close()
            self._stream.close()
            self._socket.close()
        self._program.close()

    def _accept(self) -> bool:
        with self._server:
            while self._program.is_alive:
                with suppress(TimeoutError):
                    self._socket, _ = self._server.accept()
                    self._socket.settimeout(None)
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._stream = self._socket.makefile("rb")
                    return True
        return False

    def _send(self, *message: Any) -> None:
        assert self._socket is not None
        text = json.dumps(message).encode()
        self._socket.sendall(len(text).to_bytes(_HEAD_BYTES, "big") + text)

    def _receive(self) -> Any:
        """Return the next message, None if the connection has ended, or False if it is none."""
        head = self._stream.read(_HEAD_BYTES)
        if (length := int.from_bytes(head, "big")) > _MOST_BYTES:
            return False
        text = self._stream.read(length)
        if len(head) < _HEAD_BYTES or len(text) < length:
            return None
        try:
            return json.loads(text) or False
        except (ValueError, RecursionError):
            return False

    def _loss(self, method: str) -> str:
        lost = self._program.lost()
        if not self._socket:
            limit = f"within {self._timeout_s:g} s; if it is only slow, raise timeout_s"
            what = f"did not connect {limit}" if lost.hung else f"ended at once ({lost.ending})"
        elif lost.hung:
            what = _hung(method, self._timeout_s)
        else:
            what = f"crashed in {method} ({lost.ending})"
        last = "".join(f"\n  {line}" for line in self._program.last_output)
        return what + (last and f"\nIts last output:{last}")


def _failure(content: Any) -> str:
    """Return a remote exception in a line. Python's API sends its type, text and traceback."""
    match content:
        case [str(kind), str(text), *lines]:
            places = [
                f" ({Path(file).name}, line {line})"
                for file, line in _PLACE.findall("".join(map(str, lines)))
                if "mosaik_api" not in file
            ]
            own = [place for place in places if place.split(",")[0] == places[0].split(",")[0]]
            content = f"{kind}: {text[:1000]}{own[-1] if own else ''}"
    return scrubbed(str(content))[:1200]
