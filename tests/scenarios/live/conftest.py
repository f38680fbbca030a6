import pytest
from lab_controller import keep_in_this_process

import heatlab


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Drawing one takes longer than these labs run. The command's own test has it."""
    monkeypatch.setattr(heatlab.Run, "report", lambda run: None)


@pytest.fixture(autouse=True)
def no_worker(request, monkeypatch):
    """Starting one is most of a short lab's work. test_controller.py and real servers keep it."""
    if not request.node.get_closest_marker("servers"):
        keep_in_this_process(monkeypatch)
