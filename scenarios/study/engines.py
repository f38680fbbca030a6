"""Doing a study's jobs, in processes on this machine or on a Dask cluster."""

import base64
import re
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import heatlab
from heatlab.scenarios.study.worker import PATIENCE_S, Answer, Job
from heatlab.twin.core.errors import HeatlabError, InputError, require
from heatlab.twin.core.log import say
from heatlab.twin.core.worker import LostError, Worker

_WORKER = "heatlab.scenarios.study.worker"
_ATTEMPTS = 2  # the first death may be no fault of the case
_IDLE_S = 120  # on a cluster, the workers' parent outlives a study that is killed
_COUNT_EVERY_S = 5
_NEEDS = f"the scheduler and every worker need heatlab {heatlab.__version__}"

_by_study: dict[str, "_Pool"] = {}  # on a Dask worker, each of whose threads drives one of ours


@dataclass(frozen=True)
class Workers:
    """Where jobs go, and how many should be under way to keep all workers busy."""

    submit: Callable[[Job], Future[Answer]]
    wanted: Callable[[], int]


class _Pool:
    """Starts a worker when none is free, and keeps it a while for the next job."""

    def __init__(self, module: str = _WORKER) -> None:
        self._module = module
        self._lock, self._stopped = threading.Lock(), False
        self._idle: dict[Worker, threading.Timer] = {}
        self._busy: set[Worker] = set()

    def perform(self, job: Job) -> Answer:
        """Do a job. Any number of threads may call this at once."""
        files = {name: base64.b64encode(content).decode() for name, content in job.files.items()}
        call = vars(job) | {"files": files}
        for _ in range(_ATTEMPTS):
            if (worker := self._take()) is None:
                return Answer(error="the study was stopped")
            try:
                return Answer(**worker.call(call | {"site": str(worker.folder)}, PATIENCE_S))
            except LostError as error:
                if error.hung:  # a second attempt would cost as long again
                    return Answer(error=_too_long(job.timeout_s))
                status = error.status
            finally:
                self._put_back(worker)
        return Answer(error=f"its process died twice, {_how(status)}")

    def stop(self) -> None:
        """End every worker, busy or not."""
        with self._lock:
            self._stopped = True
            for timer in self._idle.values():
                timer.cancel()
            for worker in (*self._idle, *self._busy):
                worker.close()

    def _take(self) -> Worker | None:
        with self._lock:
            if self._stopped:
                return None
            while self._idle:
                worker, timer = self._idle.popitem()
                timer.cancel()
                if worker.is_alive:
                    break
                worker.close()
            else:
                worker = Worker(self._module, has_folder=True)
            self._busy.add(worker)
            return worker

    def _put_back(self, worker: Worker) -> None:
        with self._lock:
            self._busy.remove(worker)
            if worker.close.alive:
                self._idle[worker] = timer = threading.Timer(_IDLE_S, self._retire, [worker])
                timer.daemon = True
                timer.start()

    def _retire(self, worker: Worker) -> None:
        with self._lock:
            if self._idle.pop(worker, None):
                worker.close()


@contextmanager
def on_this_machine(count: int, module: str = _WORKER) -> Iterator[Workers]:
    """Give `count` workers. `module` is what each runs; it ends by calling `worker.do_jobs`."""
    pool, threads = _Pool(module), ThreadPoolExecutor(count)
    try:
        yield Workers(lambda job: threads.submit(pool.perform, job), lambda: count + 1)
    finally:
        pool.stop()
        threads.shutdown(cancel_futures=True)


def _too_long(timeout_s: float | None) -> str:
    if timeout_s is None:
        return (
            f"it took no step for {PATIENCE_S / 60:g} minutes, and was ended as hung; "
            f"if it needs longer, set case_timeout_s"
        )
    return f"it was ended after {timeout_s:g} s, which is the study's case_timeout_s"


def _how(status: int) -> str:
    if status >= 0:
        return f"with exit status {status}"
    hint = "; was memory short?" * (-status == signal.SIGKILL)
    return f"by signal {-status} ({signal.strsignal(-status)}){hint}"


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
    return _by_study.setdefault(study, _Pool()).perform(job)


def _stop(study: str) -> None:
    _by_study.setdefault(study, _Pool()).stop()
