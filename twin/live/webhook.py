"""The webhook and the heartbeat. Their addresses are secrets, so no message repeats one."""

import os
import threading
import time
from collections import deque
from typing import Any

import httpx

from heatlab.twin.core.addresses import is_loopback
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import keep_secret

_TIMEOUT_S = 10
_LONGEST_PAUSE_S = 300
_PATIENCE_S = 3.0
_TRY_AGAIN = (408, 429)


def address_in(variable: str, key: str) -> str:
    """Return the address that an environment variable holds."""
    url = os.environ.get(variable, "").strip()
    try:
        if httpx.URL(url).scheme in ("http", "https") and httpx.URL(url).host:
            return keep_secret(url)
    except httpx.InvalidURL:
        pass
    cause = "should hold an address that begins with https://" if url else "is not set"
    raise InputError(f"{key}: the environment variable {variable} {cause}")


def call(url: str, body: dict[str, Any] | None) -> tuple[str, bool]:
    """Post a body, or fetch the address. Return what failed, and whether that may pass."""
    try:
        with httpx.stream(
            "GET" if body is None else "POST",
            url,
            json=body,
            timeout=_TIMEOUT_S,
            trust_env=not is_loopback(httpx.URL(url).host),
        ) as response:
            status = response.status_code
    except Exception as error:
        return f"it cannot be reached ({type(error).__name__})", True
    return "" if status < 300 else f"it answered {status}", status >= 500 or status in _TRY_AGAIN


class Outbox:
    """Calls one address beside the loop, in order, until it answers. The newest `most` wait."""

    def __init__(self, url: str, most: int) -> None:
        self._url = url
        self._waiting: deque[dict[str, Any] | None] = deque(maxlen=most)
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._work, name="outbox", daemon=True)
        self._thread.start()

    def send(self, body: dict[str, Any] | None = None) -> None:
        """Queue a call."""
        with self._changed:
            self._waiting.append(body)
            self._changed.notify()

    def close(self) -> None:
        """Give what is waiting one more chance."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(_PATIENCE_S)

    def _work(self) -> None:
        pause_s, again_at_s = 1.0, 0.0
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                self._changed.wait_for(lambda: self._closing, again_at_s - time.monotonic())
                if not self._waiting:
                    return
                body, is_last_chance = self._waiting.popleft(), self._closing
            if not call(self._url, body)[1]:
                pause_s = 1.0
            elif is_last_chance:
                return
            else:
                pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)
                again_at_s = time.monotonic() + pause_s
                with self._changed:
                    if len(self._waiting) != self._waiting.maxlen:
                        self._waiting.appendleft(body)
