import pytest

import heatlab


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)
