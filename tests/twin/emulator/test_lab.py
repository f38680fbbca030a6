"""The emulated room and its heaters, on the lab's own Modbus server."""

import json
import socket

import pytest
from emulated_lab import emulated
from pymodbus.client import ModbusTcpClient
from services import free_port

from heatlab import HeatlabError, InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.emulator.settings import Emulation

SPLIT = {"kind": "heat-pump"}
TWO = {"heaters": {"relay": {}, "split": SPLIT}}


def run(lab, steps):
    for _ in range(steps):
        lab.step()
    return list(lab.history)[-steps:]


@pytest.mark.parametrize(("heater", "low_c", "high_c"), [({}, 20, 23), (SPLIT, 21, 22)])
def test_the_rooms_own_thermostat_keeps_it_warm(heater, low_c, high_c):
    with emulated({"heaters": {"one": heater}}) as (lab, _):
        indoor_c = [each.indoor_c for each in run(lab, 288)]
    assert min(indoor_c) == pytest.approx(low_c, abs=0.5)
    assert max(indoor_c) == pytest.approx(high_c, abs=0.5)


@pytest.mark.parametrize(
    ("outdoor_c", "heat_minutes"), [(0, [2, 5, 3, 2, 5]), (8, [2, 5, 5, 5, 5])]
)
def test_a_split_unit_starts_late_and_defrosts_in_frost(outdoor_c, heat_minutes):
    heater = SPLIT | {"defrost_after_minutes": 10}
    # A room that loses nothing, and gains 0.01 K from each minute of heat.
    room = {"air_conductance_w_k": 0, "mass_conductance_w_k": 0, "air_capacity_j_k": 3.6e7}
    with emulated({"heaters": {"one": heater}}, room, outdoor_c=outdoor_c) as (lab, hardware):
        hardware.allow_commands()
        hardware.command("one", True)
        for minutes in heat_minutes:
            before_c = lab.indoor_c
            lab.step()
            assert lab.indoor_c - before_c == pytest.approx(0.01 * minutes)
        hardware.command("one", False)
        lab.step()
        lab.step()
        power_w = [each.power_w for each in lab.history]
    assert power_w[:5] == pytest.approx([(3 * 10 + 2 * 2000) / 5, 2000, 2000, 2000, 2000])
    assert power_w[-1] == 10


def test_two_relays_share_the_rooms_heat():
    ends = []
    for heaters in ({"a": {}}, {"a": {}, "b": {}}):
        with emulated({"heaters": heaters}) as (lab, _):
            ends.append([(each.indoor_c, each.power_w) for each in run(lab, 100)])
    assert ends[0] == ends[1]
    assert {power_w for _, power_w in ends[0]} == {0, 2000}


def test_a_restored_lab_goes_on_as_the_first_would():
    with emulated(TWO) as (lab, hardware):
        run(lab, 30)
        hardware.allow_commands()
        hardware.command("relay", True)
        hardware.command("split", True)
        lab.inject("frozen-sensor")
        lab.inject("ignored-commands", "split")
        lab.step()
        state = json.loads(json.dumps(lab.state()))
        expected = run(lab, 30), hardware.read(), lab.state()
    with emulated(TWO, state=state) as (lab, hardware):
        assert (run(lab, 30), hardware.read(), lab.state()) == expected
    for table, change, cause in (({}, {}, "other heaters"), (TWO, {"format": 2}, "format 1")):
        with pytest.raises(InputError, match=cause), emulated(table, state=state | change):
            pass


def test_its_server_refuses_what_no_heater_takes():
    with emulated(TWO) as (lab, _):
        link = lab.devices().links["modbus"]
        assert link.host == "127.0.0.1"
        with ModbusTcpClient(link.host, port=link.port, timeout=60) as client:
            for device_id, address, value in ((1, 0, 1), (2, 2, 1), (3, 0, 9900), (3, 1, 7)):
                assert client.write_register(address, value, device_id=device_id).isError()
            assert client.write_coil(0, True, device_id=3).isError()
        assert not lab.commands


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(HeatlabError, match=f"port {port}"), emulated({"modbus_port": port}):
            pass


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"links": {"b": {"protocol": "mqtt", "host": "broker.invalid"}}}, "on this machine"),
        ({"links": {"b": {"protocol": "modbus", "host": "127.0.0.1"}}}, "brings its own link"),
        ({"sensor_link": "modbs"}, "sensor_link: there is no such link; did you mean modbus"),
        ({"heaters": {"a": {"link": "b"}}}, "heaters.a.link: there is no such link"),
        ({"heaters": {"a": {}, "b": {}, "c": {}}}, "at most 2"),
        ({"heaters": {"a/b": {}}}, "letters, digits"),
        ({"heaters": {"a": {"timer_minutes": 5}}}, "outlast a step"),
    ],
)
def test_bad_tables_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        parse(Emulation, table)


def test_a_missing_secret_is_named_with_its_link(monkeypatch):
    monkeypatch.delenv("HOME_ASSISTANT_TOKEN", raising=False)
    link = {"protocol": "home-assistant", "url": f"http://127.0.0.1:{free_port()}"}
    table = {"links": {"house": link}, "sensor_link": "house"}
    with pytest.raises(InputError, match=r"^live.emulator.links.house.token_env"), emulated(table):
        pass


def test_an_unknown_fault_is_refused():
    with emulated() as (lab, _), pytest.raises(InputError, match="did you mean dead-sensor"):
        lab.inject("dead_sensor")
