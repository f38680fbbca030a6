"""A bench whose controller misbehaves on request, and writes down what it has learned."""

import json

import numpy as np
from lab_bench import Bench

from heatlab.controllers.proxy import Proxy
from heatlab.controllers.worker import _Host

CONTROLLER = """
import json, os, threading, time
from pathlib import Path
import heatlab

class Own(heatlab.Controller):
    def __init__(self, briefing, folder, first_s, **plan):
        self.folder, self.first_s, self.plan = Path(folder), first_s, plan
        self.learned, self.plans = [], 0

    def act(self, seen):
        step = (seen.time_s - self.first_s) // 300
        if step == self.plan.get("raises"):
            raise ValueError("no idea")
        if step == self.plan.get("dies"):
            os._exit(3)
        while step == self.plan.get("hangs"):
            time.sleep(1)
        if step == self.plan.get("ponders_until"):
            (self.folder / "go").touch()
        for thread in threading.enumerate():  # so that no step depends on this machine's speed
            if thread.name == "replan" and (not self.plans or (self.folder / "go").exists()):
                thread.join()
        print("chatter")
        self.learned += [step] * seen.valid
        (self.folder / "knows.json").write_text(json.dumps([self.learned, self.plans]))
        return self.plans == 1

    def replan(self, outlook):
        while self.plans and "ponders_until" in self.plan and not (self.folder / "go").exists():
            time.sleep(0.01)
        self.plans += 1
"""


def bench_with(tmp_path, start="2024-12-02T00:00:00Z", changes=None, **plan):
    (tmp_path / "own.py").write_text(CONTROLLER)
    first_s = int(np.datetime64(start[:-1], "s").astype(int))
    table = {"type": f"{tmp_path}/own.py:Own", "folder": str(tmp_path), "first_s": first_s}
    keys = {"start": start, "controllers": ["own"], "controller.own": table | plan}
    return Bench(tmp_path, keys | (changes or {}))


class _WorkerHere:
    """A controller's worker without a process of its own. Calls and answers still pass as JSON."""

    is_alive = True

    def __init__(self, module, **_):
        self._host = _Host()

    def call(self, message, limit_s=None):
        arguments = _through_json(message)
        return _through_json(getattr(self._host, arguments.pop("call"))(**arguments))

    def close(self):
        self.is_alive = False


def _through_json(value):
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))


def keep_in_this_process(monkeypatch):
    """Let labs start no process for their controller, which must then neither hang nor die."""
    monkeypatch.setattr("heatlab.controllers.proxy.Worker", _WorkerHere)


def hurry(monkeypatch, bench, step):
    """Give the controller little time in this one step, so that a hang is soon given up."""
    usual, time_s = Proxy._limit_s, bench.scenario.start_s + step * 300

    def limit_s(self, call):
        return 0.2 if call["time_s"] == time_s else usual(self, call)

    monkeypatch.setattr(Proxy, "_limit_s", limit_s)


def knows(tmp_path):
    return json.loads((tmp_path / "knows.json").read_text())
