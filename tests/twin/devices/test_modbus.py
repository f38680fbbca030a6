"""The Modbus driver against pymodbus's server, with registers written out word by word."""

import asyncio
import threading

import pytest
from emulated_lab import hardware_of
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from services import free_port

COIL = {"address": 3}
FAIL_SAFE = COIL | {"thermostat_coil": 4, "watchdog_address": 6}
PUMP = {"kind": "heat-pump", "on_c": 24.5, "off_c": 18, "address": 0, "scale": 0.1}


class Server:
    """Device 1, which notes each write as (function, address, values). Others stay silent."""

    def __init__(self):
        self.port, self.writes, self.server, self.lacks = free_port(), [], None, ()
        self.link = {"protocol": "modbus", "host": "127.0.0.1", "port": self.port, "timeout_s": 60}
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()

    def start(self, holding=(0,) * 8, inputs=(0,)):
        async def note(function, _first, address, _count, _registers, values):
            if function in self.lacks:
                return ExcCodes.ILLEGAL_FUNCTION
            if values:
                self.writes.append((function, address, list(values)))
            return None

        async def listen():
            bits = [[SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2)]
            words = [
                [SimData(0, values=list(w), datatype=DataType.REGISTERS)] for w in (holding, inputs)
            ]
            device = SimDevice(1, (*bits, *words), action=note)
            address = "127.0.0.1", self.port
            self.server = ModbusTcpServer(device, address=address, ignore_missing_devices=True)
            assert await self.server.listen()

        self.wait(listen())

    def stop(self):
        self.wait(self.server.shutdown())
        self.wait(asyncio.sleep(0))

    def wait(self, work):
        asyncio.run_coroutine_threadsafe(work, self.loop).result()


@pytest.fixture
def server():
    server = Server()
    yield server
    server.stop()
    server.loop.call_soon_threadsafe(server.loop.stop)
    server.thread.join()
    server.loop.close()


@pytest.mark.parametrize(
    ("words", "keys", "value"),
    [
        ([215], {"scale": 0.1}, 21.5),
        ([0xFFCE], {"scale": 0.1}, -5),
        ([0xFFCE], {"type": "uint16"}, 65486),
        ([0xFFFF, 0xFFFE], {"type": "int32"}, -2),
        ([0x0002, 0x0001], {"type": "uint32", "word_order": "little"}, 65538),
        ([0x41AC, 0x0000], {"type": "float32"}, 21.5),
        ([0x0000, 0x41AC], {"type": "float32", "word_order": "little"}, 21.5),
        ([0, 0, 0x8000, 0x4035], {"type": "float64", "word_order": "little"}, 21.5),
        ([680], {"scale": 0.1, "unit": "°F"}, 20),
        ([0x7FC0, 0x0000], {"type": "float32"}, None),
    ],
)
@pytest.mark.parametrize("registers", ["holding", "input"])
def test_registers_are_decoded(server, registers, words, keys, value):
    server.start(**{"holding" if registers == "holding" else "inputs": [7, *words]})
    indoor = keys | {"address": 1, "registers": registers}
    with hardware_of(server.link, indoor, {"one": COIL}) as hardware:
        assert hardware.read().indoor.value == value


def test_a_wrong_address_spoils_one_reading_alone(server):
    server.start(holding=[15])
    meter = {"address": 0, "scale": 0.1, "unit": "kW"}
    with hardware_of(server.link, {"address": 900}, {"one": COIL}, power=meter) as hardware:
        readings = hardware.read()
    assert readings.indoor.problem == "the device has nothing at address 900"
    assert (readings.power.value, readings.heaters["one"].on) == (1500, False)


@pytest.mark.parametrize(
    ("heater", "on", "exit"),
    [
        (COIL, [(5, 3, [True])], [(5, 3, [False])]),
        (COIL | {"coil": False}, [(6, 3, [1])], [(6, 3, [0])]),
        (COIL | {"thermostat_coil": 4}, [(5, 3, [1]), (5, 4, [0])], [(5, 3, [0]), (5, 4, [1])]),
        (
            COIL | {"timer_minutes": 15, "timer_address": 5, "exit_on": True},
            [(6, 5, [900]), (5, 3, [True])],
            [(6, 5, [0]), (5, 3, [True])],
        ),
        (
            FAIL_SAFE,
            [(6, 6, [900]), (5, 3, [1]), (5, 4, [0])],
            [(5, 3, [0]), (5, 4, [1]), (6, 6, [0])],
        ),
        (
            PUMP | {"mode_address": 2, "heat_value": 4},
            [(6, 2, [4]), (6, 0, [245])],
            [(6, 0, [210])],
        ),
        (
            PUMP | {"type": "float32", "scale": 1, "word_order": "little", "exit_c": 21.5},
            [(16, 0, [0, 0x41C4])],
            [(16, 0, [0, 0x41AC])],
        ),
    ],
)
def test_commands_are_written_in_a_safe_order(server, heater, on, exit):
    server.start()
    with hardware_of(server.link, {"address": 7}, {"one": heater}) as hardware:
        assert not hardware.read().heaters["one"].on
        hardware.allow_commands()
        assert hardware.command("one", True) == ""
        assert hardware.read().heaters["one"].on
        assert hardware.hand_back() == {}
    assert server.writes == on + exit


def test_a_device_without_functions_5_and_6_is_written_by_15_and_16(server):
    server.lacks = (5, 6)
    server.start()
    with hardware_of(server.link, {"address": 7}, {"one": COIL, "two": PUMP}) as hardware:
        hardware.allow_commands()
        assert [hardware.command(name, True) for name in ("one", "two", "two")] == [""] * 3
    assert server.writes == [(15, 3, [True]), (16, 0, [245]), (16, 0, [245])]


def test_without_its_watchdog_a_relay_is_left_to_the_thermostat_but_can_be_stopped(server):
    server.start()
    heater = FAIL_SAFE | {"watchdog_address": 900}
    with hardware_of(server.link, {"address": 7}, {"one": heater}) as hardware:
        assert "watchdog_address: the device has nothing" in str(hardware.unready()["one"])
        hardware.allow_commands()
        assert all([hardware.command("one", True), hardware.command("one", False)])
        assert hardware.stop("one")
    assert server.writes == [(5, 4, [1]), (5, 4, [1]), (5, 4, [0]), (5, 3, [0])]


def test_it_finds_a_server_that_starts_late_or_restarts(server):
    with hardware_of(server.link, {"address": 0}, {"one": COIL}) as hardware:
        assert "Connection refused" in hardware.read().indoor.problem
        server.start(holding=[20])
        assert hardware.read().indoor.value == 20
        server.stop()
        server.start(holding=[21])
        assert hardware.read().indoor.value == 21


def test_a_silent_device_leaves_time_for_the_others(server):
    server.start()
    silent = {"device_id": 9, "address": 0}
    sensors = dict.fromkeys(("outdoor", "irradiance", "power"), silent)
    with hardware_of(server.link | {"timeout_s": 3}, silent, {"one": COIL}, **sensors) as hardware:
        readings = hardware.read()
    assert "does not answer" in readings.power.problem
    assert readings.heaters["one"].on is False
