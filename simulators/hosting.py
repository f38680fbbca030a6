"""The program that runs a controller in a process of its own: `hosting HOST:PORT FAULT_FILE`."""

import asyncio
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import mosaik_api_v3
import scipy.linalg  # noqa: F401 - loaded first, so that its threads can be limited
from threadpoolctl import threadpool_limits

from heatlab.simulators.controller import ControllerSimulator
from heatlab.twin.core.errors import HeatlabError


class _Hosted(ControllerSimulator):
    """mosaik drops the text of another process's error, so it is left in a file for the run."""

    fault_path: Path

    @contextmanager
    def _telling(self) -> Iterator[None]:
        try:
            yield
        except HeatlabError as error:
            self.fault_path.write_text(str(error), encoding="utf-8")
            raise

    def create(self, num: int, model: str, name: str = "", **params: Any) -> list[dict[str, str]]:
        with self._telling():
            return super().create(num, model, name, **params)

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        with self._telling():
            return super().step(time, inputs, max_advance)


def main(address: str, fault_path: str) -> None:
    """Serve one controller until the run ends or goes away."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the run, which ends this in turn
    host, _, port = address.rpartition(":")
    simulator = _Hosted()
    simulator.fault_path = Path(fault_path)
    with threadpool_limits(1), suppress(ConnectionError, EOFError):
        asyncio.run(mosaik_api_v3.run_as_client(simulator, host, int(port)))


if __name__ == "__main__":
    main(*sys.argv[1:])
