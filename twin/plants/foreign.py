"""A plant that another program computes, and the checks of its model's file and names."""

import difflib
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.core.time import STEP_S, Span, iso
from heatlab.twin.core.worker import LostError, Worker
from heatlab.twin.plants.room import Room
from heatlab.twin.plants.simulated import POSSIBLE_C, SimulatedRoom

# What a meter's reading, or a counter's rise over a step, is in watts.
WATTS = {"power_w": 1.0, "power_kw": 1e3, "energy_j": 1 / STEP_S, "energy_kwh": J_PER_KWH / STEP_S}

_IMPORTS_S = 120.0  # on a busy machine
_MOST_NAMES = 12


class PlantProcess:
    """A plant's worker. Any failure ends it, and is told with the plant's last output.

    Its module answers once when its libraries are loaded, and then each order.
    """

    def __init__(self, module: str, title: str, timeout_s: float, timeout_key: str) -> None:
        self._title, self._timeout_s, self._timeout_key = title, timeout_s, timeout_key
        self._worker = Worker(module, prints="log")
        self.folder, self.close = self._worker.folder, self._worker.close
        with self._explained("while loading", _IMPORTS_S):
            self._worker.wait_until_ready(_IMPORTS_S)

    def ask(self, order: Any, when: str) -> Any:
        """Return the answer to an order."""
        with self._explained(when, self._timeout_s):
            return self._worker.call(order, self._timeout_s)

    @contextmanager
    def _explained(self, when: str, timeout_s: float) -> Iterator[None]:
        try:
            yield
        except LostError as error:
            if error.hung:
                what = f"hung {when}: no answer in {timeout_s:g} s"
                what += f"; if it is only slow, raise {self._timeout_key}"
            elif error.status < 0:
                what = f"crashed {when}: {signal.strsignal(-error.status)}"
            else:
                what = f"crashed {when}: exit status {error.status}"
            raise HeatlabError(self._with_last_output(what)) from None
        except HeatlabError as error:
            self.close()
            raise type(error)(self._with_last_output(f"failed {when}: {error}")) from None

    def _with_last_output(self, what: str) -> str:
        last = "".join(f"\n  {line}" for line in self._worker.last_output)
        return f"{self._title} {what}" + (last and f"\nIts last output:{last}")


class ForeignRoom(SimulatedRoom):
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
        if not POSSIBLE_C[0] < indoor_c < POSSIBLE_C[1]:
            self._fail(
                f"gives a room temperature of {indoor_c:.5g} °C at {iso(self._time_s)}{hint}"
            )
        self.indoor_c = indoor_c

    def _fail(self, what: str) -> None:
        self.close()
        raise HeatlabError(f"{self._title} {what}")


def check_file(path: Path, key: str, most_mb: int) -> None:
    """Raise an InputError unless this is a file that can be read, and not too large."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{key}: {path} is no file")
        path.open("rb").close()
        if path.stat().st_size > most_mb * 10**6:
            raise InputError(f"{key}: {path} is over the limit of {most_mb} MB")
    except OSError as error:
        raise InputError(f"{key}: {path}: {error.strerror}") from None


def nearest(word: str, names: list[str]) -> str:
    """Suggest one of a model's names, which come in any case and by the thousand."""
    by_lower = {name.lower(): name for name in reversed(names)}
    for near in difflib.get_close_matches(word.lower(), by_lower, n=1):
        return f"did you mean {by_lower[near]}?"
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return f"choose from {', '.join(names[:_MOST_NAMES])}{more}" if names else "it has none"
