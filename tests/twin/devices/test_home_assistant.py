"""The Home Assistant driver against a real one that is set to °F."""

import json
import logging
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest
from emulated_lab import hardware_of
from home_assistant_server import HomeAssistant

pytestmark = pytest.mark.servers

ROOM, PLUG = {"entity": "sensor.room"}, {"entity": "switch.plug", "timer_minutes": 15}
SPLIT = {"entity": "climate.split", "kind": "heat-pump", "on_c": 24.5, "off_c": 18}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with HomeAssistant(tmp_path_factory.mktemp("devices"), fahrenheit=True) as server:
        yield server


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", running.environment["HOME_ASSISTANT_TOKEN"])
    running.commands()
    running.show(
        {
            "sensor.room": {"value": "20.0", "unit": "°C"},
            "sensor.meter": {"value": "1.25", "unit": "kW"},
            "sensor.energy": {"value": "7", "unit": "kWh"},
            "switch.plug": {"relay": False},
            "climate.split": {"mode": "off", "setpoint": 21, "indoor_c": 25},
        }
    )
    return running


def test_units_are_converted(server):
    headers = {"Authorization": f"Bearer {server.user_token}"}
    url = f"{server.url}/api/states/sensor.room"
    assert httpx.get(url, headers=headers, timeout=60, trust_env=False).json()["state"] == "68.0"
    sensors = {
        "outdoor": {"entity": "climate.split", "attribute": "current_temperature"},
        "power": {"entity": "sensor.meter"},
    }
    heaters = {"one": PLUG | {"power": {"entity": "sensor.energy"}}}
    with hardware_of(server.link, ROOM, heaters, **sensors) as hardware:
        readings = hardware.read()
    assert (readings.indoor.value, readings.outdoor.value, readings.power.value) == (20, 25, 1250)
    assert "'kWh' is no unit of power" in readings.heaters["one"].power.problem


@pytest.mark.parametrize(
    ("keys", "shown", "alive", "problem"),
    [
        (ROOM, {"available": False}, False, "sensor.room is unavailable"),
        (ROOM, {"value": None, "unit": "°C"}, None, "'unknown' is no number"),
        ({"entity": "sensor.rom"}, {}, False, "Home Assistant has no entity sensor.rom"),
        (ROOM | {"attribute": "t"}, {}, None, "sensor.room has no attribute t"),
    ],
)
def test_a_missing_value_is_explained(server, keys, shown, alive, problem):
    server.show({"sensor.room": shown})
    with hardware_of(server.link, keys, {"one": PLUG}) as hardware:
        readings = hardware.read()
    indoor = readings.indoor
    assert (indoor.value, indoor.alive, indoor.problem) == (None, alive, problem)
    assert readings.heaters["one"].on is False


@pytest.mark.parametrize("is_admin", [True, False])
def test_a_report_of_the_same_value_is_young_for_an_administrator(server, monkeypatch, is_admin):
    if not is_admin:
        monkeypatch.setenv("HOME_ASSISTANT_TOKEN", server.user_token)
    ahead_s = 0
    with hardware_of(server.link, ROOM, {"one": PLUG}, now_s=lambda: ahead_s) as hardware:
        hardware.read()
        ahead_s = 86_400
        assert hardware.read().indoor.age_s >= 86_400
        server.show({"sensor.room": {"value": "20.0", "unit": "°C"}})
        reading = hardware.read().indoor
    assert (reading.value, reading.age_s < 86_400) == (20, is_admin)


def test_an_age_is_known_from_the_first_reading_whatever_our_clock_says(server):
    before_s = time.time()
    server.show({"sensor.room": {"value": "20.0", "unit": "°C"}})
    after_s = time.time()
    with hardware_of(server.link, ROOM, {"one": PLUG}, now_s=lambda: 0) as hardware:
        least_s = time.time() - after_s
        assert least_s <= hardware.read().indoor.age_s <= time.time() - before_s


def test_a_heat_pump_gets_its_setpoints_in_the_systems_unit(server):
    with hardware_of(server.link, ROOM, {"one": SPLIT}) as hardware:
        assert hardware.read().heaters["one"].foreign
        hardware.allow_commands()
        for on in (True, False):
            assert hardware.command("one", on) == ""
            assert hardware.read().heaters["one"].on is on
        assert hardware.hand_back() == {}
        sent = [(what, value) for _, what, value in server.commands()]
        assert sent == [("mode", "heat"), ("setpoint", 24.5), ("setpoint", 18), ("setpoint", 21)]
        server.show({"climate.split": {"mode": "heat", "setpoint": 24.5, "defrosting": True}})
        assert hardware.read().heaters["one"].defrosting


def test_a_setpoint_at_the_end_of_the_range_is_sent_though_fahrenheit_rounds_it(server):
    server.show({"climate.split": {"mode": "heat", "setpoint": 21, "least": 16}})
    with hardware_of(server.link, ROOM, {"one": SPLIT | {"off_c": 16}}) as hardware:
        hardware.allow_commands()
        assert [hardware.command("one", on) for on in (True, False)] == ["", ""]
        assert hardware.read().heaters["one"].on is False


def test_a_heat_pump_that_cannot_take_its_off_gets_the_nearest_setpoint(server):
    server.show({"climate.split": {"mode": "heat", "setpoint": 24.5, "least": 20}})
    with hardware_of(server.link, ROOM, {"one": SPLIT}) as hardware:
        hardware.allow_commands()
        assert "takes 68 to 95 °F" in hardware.command("one", False)
    assert server.commands() == [["climate.split", "setpoint", 20]]


@pytest.mark.parametrize(
    ("heater", "problem"),
    [
        (PLUG, "switch.plug is unavailable"),
        (PLUG | {"entity": "switch.plg"}, "Home Assistant has no entity switch.plg"),
        (SPLIT | {"on_c": 38}, "on_c: climate.split takes 45 to 95 °F, not 100.4"),
        (SPLIT | {"off_c": 6}, "off_c: climate.split takes 45 to 95 °F, not 42.8"),
        (SPLIT | {"exit_c": 6}, "exit_c: climate.split takes 45 to 95 °F, not 42.8"),
        (PLUG | {"thermostat_entity": "climate.rom"}, "Home Assistant has no entity climate.rom"),
    ],
)
def test_a_command_that_can_do_nothing_is_not_called_delivered(server, heater, problem):
    server.show({"switch.plug": {"available": False}})
    with hardware_of(server.link, ROOM, {"one": heater}) as hardware:
        hardware.allow_commands()
        assert hardware.command("one", True) == problem
        unready = [str(fault) for fault in hardware.unready().values()]
    assert unready == ([] if "unavailable" in problem else [problem])
    assert server.commands() == []


def test_a_wrong_token_or_address_is_explained_without_the_token(server, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", "hunter2")
    for url, cause in [
        (server.url, "refuses the token in HOME_ASSISTANT_TOKEN"),
        (f"{server.url}/lovelace", "/lovelace/api/config answers 404"),
        (server.url.replace("http", "https"), "cannot reach Home Assistant"),
    ]:
        with hardware_of(server.link | {"url": url}, ROOM, {"one": PLUG}) as hardware:
            problem = hardware.read().heaters["one"].problem
        assert cause in problem
        assert "hunter2" not in problem + caplog.text


@contextmanager
def stand_in(answer):
    """Serve what the real server does only after a ban or with a slow device. `answer` takes a
    path, and gives a status and a body, or None for silence."""
    paths = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            paths.append(self.path)
            self.rfile.read(int(self.headers.get("content-length", 0)))
            if reply := answer(self.path):
                self.send_response(reply[0])
                self.end_headers()
                self.wfile.write(json.dumps(reply[1]).encode())
            else:
                self.rfile.read()  # until the caller gives up

        def do_POST(self):
            self.do_GET()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as web:
        thread = threading.Thread(target=web.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield (
                {"protocol": "home-assistant", "url": f"http://127.0.0.1:{web.server_port}"},
                paths,
            )
        finally:
            web.shutdown()
            thread.join()


def a_split_unit(services, state="RUNNING"):
    def answer(path):
        if path == "/api/config":
            return 200, {"unit_system": {"temperature": "°C"}, "state": state}
        if "/services/" in path:
            return services(path)
        return 200, {"entity_id": "climate.split", "state": "off", "attributes": {}}

    return answer


@pytest.fixture
def token(monkeypatch):
    monkeypatch.setenv("HOME_ASSISTANT_TOKEN", "hunter2hunter2")


def test_a_revoked_token_is_tried_too_seldom_for_a_ban(token):
    now_s = 0
    with (
        stand_in(lambda _: (401, "401: Unauthorized")) as (link, paths),
        hardware_of(link, ROOM, {"one": PLUG}, now_s=lambda: now_s) as hardware,
    ):
        hardware.allow_commands()
        for now_s in range(0, 7 * 86_400, 3600):  # noqa: B007
            assert "refuses the token" in hardware.read().indoor.problem
            assert "refuses the token" in hardware.command("one", False)
    assert len(paths) == 3


def test_a_ban_is_not_blamed_on_the_token(token):
    with (
        stand_in(lambda _: (403, "403: Forbidden")) as (link, _),
        hardware_of(link, ROOM, {"one": PLUG}) as hardware,
    ):
        problem = hardware.read().indoor.problem
    assert "ip_bans.yaml" in problem
    assert "token" not in problem


def test_a_slow_mode_is_no_dead_link_and_the_setpoint_still_follows(token):
    answer = a_split_unit(lambda path: None if "hvac_mode" in path else (200, []))
    with (
        stand_in(answer) as (link, paths),
        hardware_of(link | {"timeout_s": 2}, ROOM, {"one": SPLIT}) as hardware,
    ):
        hardware.allow_commands()
        assert "timeout_s, 2 s; it may still" in hardware.command("one", True)
    assert paths[-1] == "/api/services/climate/set_temperature"


def test_home_assistants_own_words_are_passed_on_short_and_without_secrets(token):
    message = "The unit is locked.\nSent with hunter2hunter2. " + "More. " * 500
    with (
        stand_in(a_split_unit(lambda _: (400, {"message": message}))) as (link, _),
        hardware_of(link, ROOM, {"one": SPLIT}) as hardware,
    ):
        hardware.allow_commands()
        problem = hardware.command("one", True)
    assert "climate.set_hvac_mode" in problem
    assert "The unit is locked. Sent with ***." in problem
    assert len(problem) < 300


def test_a_server_that_is_still_starting_bars_nothing_and_confirms_no_stop(token):
    answer = a_split_unit(lambda _: (200, []), state="NOT_RUNNING")
    with (
        stand_in(answer) as (link, paths),
        hardware_of(link, ROOM, {"one": {"entity": "switch.plug"}}) as hardware,
    ):
        assert hardware.unready() == {}
        hardware.allow_commands()
        assert hardware.stop("one") == "Home Assistant is still starting"
    assert "/api/services/switch/turn_off" in paths
