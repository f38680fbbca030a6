"""A status server in front of a lab whose state the test sets."""

import time
from contextlib import ExitStack

import pytest
from browser import browser  # noqa: F401
from lab_folder import NAME, START_S, days_of, simulated, stored_lab
from status_page import TOKEN

from heatlab import InputError
from heatlab.scenarios.api import lab_savings
from heatlab.scenarios.live.server import serving
from heatlab.scenarios.schema.live import StatusPage
from heatlab.twin.core.time import iso, step_times


class Lab(ExitStack):
    token = TOKEN

    def __init__(self, path):
        super().__init__()
        self.folder = stored_lab(path, simulated(days_of(shadow=1.5)))
        self.switches, self.warnings, self.refusal = [], [], None
        self.confirms = True
        self.now_s = START_S + 432 * 300
        coming_s = step_times(self.now_s, 432).tolist()
        self.now = {
            "title": "The lab",
            "controller": NAME,
            "mode": "shadow",
            "asked_mode": "shadow",
            "stop": None,
            "plan": {"text": "It plans to wait.", "until_s": self.now_s + 3 * 3600},
            "drawn_w": 0.0,
            "emulated": False,
            "timezone": "Europe/Brussels",
            "time": iso(self.now_s),
            "stepped_at_s": time.time(),
            "step_wall_s": 3600,
            "measured_c": 21.26,
            "outdoor_c": -3.0,
            "low_c": 20.0,
            "high_c": 23.0,
            "price_eur_mwh": 80.0,
            "requested": True,
            "on": True,
            "cause": "request",
            "applied": False,
            "power_w": 0.0,
            "reason": "Power is cheap.",
            "troubles": [],
            "sensors": [
                {"name": "indoor", "value": 21.26, "unit": "°C", "age_s": 240, "problem": ""}
            ],
            "heaters": [
                {"name": "left", "on": False, "switched": False, "answers": True, "age_s": 5}
                | {"power_w": 0.0, "power_age_s": 5, "unconfirmed": "", "problem": ""}
                | {"held": False}
            ],
            "outlook": {
                "time_s": coming_s,
                "price_eur_mwh": [80.0 + step // 12 % 7 * 9 for step in range(432)],
                "price_is_estimate": [step >= 144 for step in range(432)],
                "outdoor_c": [1.0] * 432,
                "low_c": [20.0] * 432,
                "high_c": [23.0] * 432,
            },
            "policy_map": {
                "time_s": coming_s[:36:12],
                "indoor_c": [20.0, 21.5, 23.0],
                "on": ["110", "000", "101"],
            },
        }

    def serve(self, **settings):
        table = StatusPage(**{"port": 0} | settings)
        given = (table, self.folder, lambda: self.now, self._switch, self.warnings.append)
        return self.enter_context(serving(*given, lab_savings))

    def _switch(self, mode):
        if self.refusal:
            raise InputError(self.refusal)
        self.switches.append(mode)
        stop = {"confirmed": self.confirms} if mode == "stop" else None
        self.now = self.now | {"mode": mode, "asked_mode": mode, "stop": stop}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.setenv("HEATLAB_TOKEN", Lab.token)
    with Lab(tmp_path / "lab") as lab:
        yield lab
