"""The status page in a real browser, before a real lab on Modbus, mosquitto or Home Assistant."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from home_assistant_server import HomeAssistant
from lab_bench import FAST, HOME, Bench, BenchClock
from mosquitto_server import Mosquitto
from samples import run_lab_and_ask
from services import free_port
from status_page import TOKEN, legend, on_a_phone, press, shows
from waiting import eventually

from heatlab import Run
from heatlab.scenarios.api import run_lab
from heatlab.scenarios.live import server

CLIENT = httpx.Client(trust_env=False, timeout=120)
SERVERS = {"mqtt": Mosquitto, "home-assistant": HomeAssistant}
COLD = {"room.initial_c": 17}


class HeldClock(BenchClock):
    """Stands still until the test moves `until_s` on. Meanwhile the devices answer."""

    def __init__(self, bench, lockstep):
        super().__init__((bench.room.time_s, 0, 0), bench.tick, lockstep)
        self._room, self.until_s, self.rests_at_s = bench.room, bench.room.time_s, None

    def settle(self):
        self._room.settle()

    def nap(self, longest_s):
        if self._now_s < self.until_s:
            super().nap(min(longest_s, self.until_s - self._now_s))
        else:
            self.rests_at_s = self._now_s
            time.sleep(0.02)

    def go(self, seconds):
        self.until_s += seconds
        eventually(lambda: self.rests_at_s == self.until_s)


@contextmanager
def watched(bench, port, lockstep=True):
    """Run the bench's lab beside the test, and yield its clock."""
    clock, exiting = HeldClock(bench, lockstep), threading.Event()
    page = {"live.status.enabled": True, "live.status.port": port}
    with ThreadPoolExecutor(1) as pool:
        lab = pool.submit(run_lab, bench.file, page, bench.out, clock, exiting)
        try:
            eventually(lambda: clock.rests_at_s or (lab.done() and lab.result()))
            yield clock
        finally:
            exiting.set()
        lab.result()


def status(port):
    return CLIENT.get(f"http://127.0.0.1:{port}/status").json()


@pytest.fixture
def port(monkeypatch):
    monkeypatch.setenv("HEATLAB_TOKEN", TOKEN)
    monkeypatch.setattr(Run, "report", lambda run: None)
    return free_port()


@pytest.fixture
def page(browser, port):
    with on_a_phone(browser, f"http://127.0.0.1:{port}") as page:
        yield page


@pytest.fixture(params=["modbus", *SERVERS])
def bench(request, tmp_path, monkeypatch):
    """A cold room, so that its heater runs."""
    with ExitStack() as stack:
        emulation, server = {}, None
        if request.param in SERVERS:
            server = stack.enter_context(SERVERS[request.param](tmp_path))
            for name, value in server.environment.items():
                monkeypatch.setenv(name, value)
            emulation = {"links": {"link": server.link}, "sensor_link": "link"}
            emulation["heaters"] = {"heater": {"link": "link"}}
        yield stack.enter_context(Bench(tmp_path, COLD, emulation))


@pytest.mark.servers
def test_a_stop_shows_what_the_heater_does(bench, page, port, monkeypatch):
    def health():
        return CLIENT.get(f"http://127.0.0.1:{port}/health").json()["status"]

    def stop():
        headers = {"Authorization": f"Bearer {TOKEN}"}
        return CLIENT.post(f"http://127.0.0.1:{port}/stop", headers=headers)

    with watched(bench, port) as clock:
        bench.room.announce()
        clock.go(3 * 300)
        page.goto("/")
        shows(page, ".well", "All is well. The heater is on: the room has reached an edge")
        shows(page, "#plan", "thermostat needs no plan: it starts the heater at 20.0 °C.")
        shows(page, "#devices", re.compile(r"reports on, \d+\ss old; draws 2000\sW, \d+\ss old"))

        bench.room.inject("ignored-commands")
        press(page, "Stop")
        shows(page, ".alarm", "The stop is NOT confirmed. The heater is STILL ON, and draws 2000 W")
        shows(page, "#now", "HeaterOndraws 2000 W")
        with monkeypatch.context() as patch:
            patch.setattr(server, "CONFIRMATION_S", 0.1)
            refused = stop()
        assert (refused.status_code, health()) == (504, "troubled")
        assert "the stop is not confirmed: heater" in refused.json()["error"]

        bench.room.repair("ignored-commands")
        shows(page, ".stopped", "Stopped. The heater is off")
        shows(page, "#now", "HeaterOffdraws 0 W")
        assert (stop().json(), health()) == ({"mode": "stop", "confirmed": True}, "ok")

        press(page, "Control")
        shows(page, "#switched", "Control is asked for")
        page.reload()
        shows(page, "#mode", "stop → control")
        shows(page, ".caution", "Control is asked for, and begins with the next step, at 01:20.")
        clock.go(4 * 300)
        shows(page, ".well", "The heater is on")

        bench.room.inject("link-down")
        clock.go(4 * 300)
        shows(
            page,
            ".alarm #headline",
            re.compile(r"^heatlab cannot reach the heater or the indoor sensor\.$"),
        )
        shows(page, "#reason", re.compile("may be on or off.* is left to its"))
        shows(page, "#now", "HeaterUnknown")
        above_the_events = page.inner_text("main").partition("Events")[0]
        assert ("thermostat rule" in above_the_events, health()) == (False, "troubled")
        bench.room.repair("link-down")
        clock.go(300)


@pytest.mark.servers
def test_a_frozen_sensor_shows_in_its_row(tmp_path, page, port):
    with Bench(tmp_path, COLD) as bench, watched(bench, port) as clock:
        bench.room.inject("frozen-sensor")
        clock.go(36 * 300)
        page.goto("/")
        shows(page, ".alarm", "The indoor sensor cannot be trusted.")
        shows(page, "#devices .bad", re.compile("indoor.*not believed: it"))
        shows(page, "#now", "no sound reading")
        eventually(lambda: clock.go(1) or status(port)["sensors"][0]["age_s"] > 0)


@pytest.mark.servers
def test_the_plan_is_told_from_the_start_and_over_a_restart(tmp_path, page, port):
    with Bench(tmp_path, {"controllers": ["mpc"]}) as bench:
        with watched(bench, port) as clock:
            page.goto("/")
            shows(
                page, "#plan", "mpc has no plan yet: it must first see the heater both on and off"
            )
            shows(page, "#plan", "tries again at 05:00.")
            assert legend(page) == ["comfort band", "price"]
            clock.go(62 * 300)
            shows(page, "#plan", re.compile("^mpc plans to start .*; it plans again at 13:00.$"))
        with watched(bench, port, lockstep=False) as clock:
            page.reload()
            shows(page, "#plan", re.compile("^mpc plans to start .*; a new plan is due at 06:15.$"))
            assert "where the plan starts the heater" in legend(page)
            assert page.evaluate("chart.querySelector('.plan-hours').getBBox().width") > 80


def test_a_rehearsal_that_goes_on_has_its_plan_before_it_replans(tmp_path, port):
    keys = FAST | {"controllers": ["price-rule"]}
    _, before = run_lab_and_ask("rehearsal", keys | {"days": 0.1}, tmp_path / "lab")
    _, after = run_lab_and_ask("rehearsal", keys | {"days": 0.125}, tmp_path / "lab")
    assert after["policy_map"] == before["policy_map"]
    assert after["plan"]["text"].startswith("price-rule would start")
    assert after["outlook"]["time_s"][0] > before["outlook"]["time_s"][0]


PLANNER = """import heatlab
import numpy as np
from heatlab.controllers.base import Plan

class Planner(heatlab.Controller):
    def act(self, seen):
        self.now_s = seen.time_s
        return {"setpoint_c": 21.5, "tank_setpoint_c": 55}

    def plan(self):
        series = {"heat_w": [0, 4000, 0], "tank_heat_w": [3000, 0, 0], "power_w": [900, 1000, 0]}
        times_s = self.now_s + 3600 * np.arange(3)
        return Plan(times_s, {name: np.array(each, float) for name, each in series.items()})
"""


@pytest.mark.servers
def test_a_home_shows_its_flows_its_settings_and_its_plan(tmp_path, page, port):
    (tmp_path / "planner.py").write_text(PLANNER)
    keys = {"controllers": [f"{tmp_path / 'planner.py'}:Planner"], "home.battery": True}
    with (
        Bench(tmp_path, keys, {"unbound": ["load_w"]}, 1, HOME) as bench,
        watched(bench, port) as clock,
    ):
        clock.go(4 * 300)
        page.goto("/")
        shows(page, ".well", "holds the room's setpoint at 21.5 °C and the tank's setpoint at 55.0")
        shows(page, "#plan", re.compile(r"most heat from \S+ to \S+ and heat the tank from now"))
        shows(page, "#now", re.compile("Tank.*Battery.*Month's peak"))
        shows(page, "#flows", re.compile(r"Gridsupplies.*PV.*Heat pump.*Householdtakes"))
        assert {"heat pump", "grid", "planned"} <= set(legend(page))
        now = status(port)
        assert now["home"]["flows"]["load_w"] == pytest.approx(bench.truth()["load_w"].iloc[-1])
        assert now["history"][-1]["tank_c"] > 40
        bench.room.inject("dead-sensor", "tank")
        clock.go(12 * 300)
        shows(
            page, ".alarm", "The tank's sensor fails. heatlab holds the room's setpoint at 21.5 °C."
        )
        press(page, "Stop")
        shows(page, ".stopped", "Each setting is back as it was found")
