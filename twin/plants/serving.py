"""The plant's side of the pipes: a line of JSON in, and a line of JSON out."""

import json
import os
import sys
from collections.abc import Callable
from typing import Any, NoReturn


class Channel:
    """Takes over standard input and output, so that what a plant prints goes to its log."""

    def __init__(self) -> None:
        self._orders, self._answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)

    def receive(self) -> Any:
        """Return the next order, or None when the run is over."""
        line = self._orders.readline()
        return json.loads(line) if line else None

    def answer(self, value: Any) -> None:
        """Answer the last order."""
        self._send({"value": value})

    def fail(self, message: str, *, bad_input: bool = False) -> NoReturn:
        """Answer with an error, and end the process, also from within a callback."""
        try:
            sys.stdout.flush()
            self._send({"error": message, "bad_input": bad_input})
        finally:
            os._exit(1)

    def _send(self, reply: dict[str, Any]) -> None:
        self._answers.write(json.dumps(reply).encode() + b"\n")
        self._answers.flush()


def serve(work: Callable[[Channel], None]) -> None:
    """Do a plant's work. It answers once when its libraries are loaded, and then each order."""
    channel = Channel()
    try:
        work(channel)
    except Exception as error:
        channel.fail(str(error) or type(error).__name__)
    os._exit(0)  # foreign libraries are apt to crash or hang as they are unloaded
