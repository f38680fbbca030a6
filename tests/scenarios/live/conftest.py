from functools import partial

import pytest

from heatlab.scenarios.live import lab


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing one takes longer than these labs run. The command's own test has it."""
    monkeypatch.setattr(lab, "conclude", partial(lab.conclude, report=False))
