import pytest

import heatlab


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing one takes longer than these labs run. The command's own test has it."""
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
