import pytest
from running import flags, shown

import heatlab


@pytest.fixture(scope="module", autouse=True)
def _without_reports(undrawn):
    """A test that wants the page asks for it."""


@pytest.fixture
def fork(tmp_path):
    """Fork a run into a new folder."""

    def forked(source, at=None, changes=None):
        out = tmp_path / f"fork-{len(list(tmp_path.glob('fork-*')))}"
        return heatlab.whatif(
            getattr(source, "path", source), changes, at=at, out=out, progress=False
        )

    return forked


@pytest.fixture
def fork_shown(tmp_path):
    """Fork a run by the command. The result also has what was `printed`."""

    def forked(source, at=None, changes=None):
        out = tmp_path / f"fork-{len(list(tmp_path.glob('fork-*')))}"
        moment = ["--at", at] if at else []
        return shown("whatif", source.path, *moment, *flags(changes or {}), "--out", out)

    return forked
