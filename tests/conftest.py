"""Fixtures for every test."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _no_stop_reaches_the_user(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HEATLAB_STATE", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(autouse=True)
def _no_stop_reaches_another_test(_no_stop_reaches_the_user):
    yield
    shutil.rmtree(Path(os.environ["HEATLAB_STATE"], "stops"), ignore_errors=True)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real prices, weather and room logs, which is no part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is absent: it belongs in ../shared/data")
    return folder
