"""Doing jobs on a Dask cluster. Each thread of a Dask worker drives one of our processes."""

import re
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import heatlab
from heatlab.scenarios.studies.job import Answer, Job
from heatlab.scenarios.studies.processes import Processes, Workers
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.extras import require
from heatlab.twin.log import say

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
