"""Doing a study's jobs, in processes on this machine or on a Dask cluster."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import heatlab
from heatlab.scenarios.study.worker import Answer, Job
from heatlab.twin.core.errors import HeatlabError, InputError, require
from heatlab.twin.core.log import say

# Doing jobs in processes of their own, so that a crash costs one case and no more.
#
# They are new interpreters that import nothing of the caller's, so a script needs no main guard.

WORKER = "heatlab.scenarios.study.worker"
_ATTEMPTS = 2  # the first death may be no fault of the case
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Workers:
    """Where jobs go, and how many should be under way to keep all workers busy."""

    submit: Callable[[Job], Future[Answer]]
    wanted: Callable[[], int]


class Processes:
    """Starts a process when none is free, and keeps it for the next job."""

    def __init__(self, module: str = WORKER) -> None:
        self._command = [sys.executable, "-P", "-m", module]
        self._guard, self._stopped = threading.Lock(), False
        self._idle: list[subprocess.Popen[str]] = []
        self._busy: set[subprocess.Popen[str]] = set()

    def perform(self, job: Job) -> Answer:
        """Do a job. Any number of threads may call this at once."""
        for _ in range(_ATTEMPTS):
            process = self._take()
            if process is None:
                return Answer(error="the study was stopped")
            with tempfile.TemporaryDirectory(prefix="heatlab-", ignore_cleanup_errors=True) as path:
                line = _ask(process, job, Path(path))
            with self._guard:
                self._busy.remove(process)
                if line.endswith("\n") and not self._stopped:
                    self._idle.append(process)
                    return Answer(**json.loads(line))
            _end(process)
            status = process.returncode
        return Answer(error=f"its process died twice, {_how(status)}")

    def stop(self) -> None:
        """End every process, busy or not."""
        with self._guard:
            self._stopped = True
            for process in self._busy:
                process.kill()
            while self._idle:
                _end(self._idle.pop())

    def _take(self) -> subprocess.Popen[str] | None:
        with self._guard:
            if self._stopped:
                return None
            while self._idle and self._idle[-1].poll() is not None:
                _end(self._idle.pop())
            process = self._idle.pop() if self._idle else self._start()
            self._busy.add(process)
            return process

    def _start(self) -> subprocess.Popen[str]:
        return subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=_ONE_THREAD | dict(os.environ),
            process_group=0,  # Ctrl-C is for the study to handle
        )


@contextmanager
def on_this_machine(count: int, module: str = WORKER) -> Iterator[Workers]:
    """Give `count` workers. `module` is what each runs; it ends by calling `worker.serve`."""
    processes, threads = Processes(module), ThreadPoolExecutor(count)
    try:
        yield Workers(lambda job: threads.submit(processes.perform, job), lambda: count + 1)
    finally:
        processes.stop()
        threads.shutdown(cancel_futures=True)


def _ask(process: subprocess.Popen[str], job: Job, folder: Path) -> str:
    assert process.stdin and process.stdout
    for name, content in job.files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    request = {"scenario": job.scenario, "keys": job.keys, "claims_key": job.claims_key}
    with suppress(BrokenPipeError):
        print(json.dumps(request | {"folder": str(folder)}), file=process.stdin, flush=True)
    return process.stdout.readline()


def _end(process: subprocess.Popen[str]) -> None:
    with suppress(BrokenPipeError), process:  # which closes the pipes, and waits
        process.kill()


def _how(status: int) -> str:
    if status >= 0:
        return f"with exit status {status}"
    hint = "; was memory short?" * (-status == signal.SIGKILL)
    return f"by signal {-status} ({signal.strsignal(-status)}){hint}"


# Doing jobs on a Dask cluster. Each thread of a Dask worker drives one of our processes.

_COUNT_EVERY_S = 5
_NEEDS = f"the scheduler and every worker need heatlab {heatlab.__version__}"
_by_study: dict[str, Processes] = {}  # on a worker


def on_a_cluster(address: str) -> AbstractContextManager[Workers]:
    """Give the workers of the scheduler at an address. They may come and go."""
    if not re.fullmatch(r"((tcp|tls|wss?)://)?[^\s/]+:\d{1,5}", address):
        raise InputError(f"scheduler: {address!r} is no address like tcp://HOST:8786")
    return _hired(require("distributed", extra="dask", purpose="A study on a cluster"), address)


@contextmanager
def _hired(distributed: Any, address: str) -> Iterator[Workers]:
    study = uuid.uuid4().hex
    with _connected(distributed, address) as client:
        executor, counted_s, threads = client.get_executor(pure=False), -float("inf"), None

        def wanted() -> int:
            nonlocal counted_s, threads
            if client.status != "running":
                raise _lost(address)
            if time.monotonic() > counted_s + _COUNT_EVERY_S:
                before, counted_s = threads, time.monotonic()
                try:
                    threads = sum(client.nthreads().values())
                except OSError:
                    raise _lost(address) from None
                if not threads and before != 0:
                    say(f"{address} has no workers; waiting for one")
            return 2 * (threads or 1)

        try:
            _check_workers(client, address)
            yield Workers(
                lambda job: executor.submit(_perform, job, study, heatlab.__version__), wanted
            )
        finally:
            with suppress(Exception):  # without a scheduler, idle processes end by themselves
                executor.shutdown(wait=False)
                client.run(_stop, study, on_error="ignore")


def _connected(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise HeatlabError(f"no Dask scheduler answers at {address}: {error}") from None


def _check_workers(client: Any, address: str) -> None:
    try:
        versions = [client.run_on_scheduler(_version), *client.run(_version).values()]
    except Exception as error:  # Dask hands on a worker's ImportError as a plain Exception
        raise HeatlabError(f"{address}: {_NEEDS} ({error})") from None
    for version in set(versions) - {heatlab.__version__}:
        raise HeatlabError(f"{address}: {_NEEDS}, and one has {version}")


def _lost(address: str) -> HeatlabError:
    return HeatlabError(f"the scheduler at {address} was lost")


def _version() -> str:
    return heatlab.__version__


def _perform(job: Job, study: str, version: str) -> Answer:
    if version != heatlab.__version__:  # it joined after the check
        return Answer(error=f"its worker has heatlab {heatlab.__version__}, not {version}")
    return _by_study.setdefault(study, Processes()).perform(job)


def _stop(study: str) -> None:
    _by_study.setdefault(study, Processes()).stop()
