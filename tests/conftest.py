"""Fixtures for every test."""

import gc
import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

from heatlab.twin.core import log

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# Hypothesis also draws the constants of each of our modules that is loaded by then, so its examples
# would depend on which tests ran before. It has no setting for that.
providers.is_local_module_file = lambda path: False

_MARK = "HEATLAB_TEST_MODULE"
_TO_END_S = 10  # a helper that clears up after a killed process ends a moment after it


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keep the libraries that the tests load from the garbage collector, which would crawl them."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="module", autouse=True)
def _no_secret_reaches_another_module():
    """A process hides each secret that it has ever read, also from a later test's messages."""
    yield
    log._known.clear()


@pytest.fixture(scope="module", autouse=True)
def _no_process_is_left_behind():
    """Fail a module whose processes outlive it, and end them."""
    mark, earlier = uuid.uuid4().hex, set(psutil.process_iter())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(_MARK, mark)
        yield
    started = _started(mark, set(psutil.process_iter()) - earlier)
    left = []
    for process in psutil.wait_procs(started, _TO_END_S)[1]:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                left.append(f"{process.pid}: {' '.join(process.cmdline())}")
                process.kill()
    if left:
        pytest.fail("\n".join(["this module left processes behind:", *left]), pytrace=False)


def _started(mark, processes):
    """Return our descendants. One whose parent has ended is known by the mark that it inherited."""
    children, ours = psutil.Process().children(recursive=True), []
    for process in processes:
        with suppress(psutil.Error):
            is_ours = process in children or process.environ().get(_MARK) == mark
            # Python's own tracker serves, and ends with, the interpreter.
            if is_ours and "resource_tracker" not in " ".join(process.cmdline()):
                ours.append(process)
    return ours


@pytest.fixture(scope="session", autouse=True)
def _no_stop_reaches_the_user(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HEATLAB_STATE", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def _no_stop_reaches_another_test(_no_stop_reaches_the_user):
    yield
    shutil.rmtree(Path(os.environ["HEATLAB_STATE"], "stops"), ignore_errors=True)


@pytest.fixture(scope="module")
def undrawn():
    """Let a module's runs end without a report, which takes longer than a short run."""
    import running

    with running.undrawn():
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real prices, weather and room logs, which is no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is absent: it belongs in ../shared/data")
    return folder
