"""The emulated lab's own Modbus TCP server.

Device 1 has the sensors, as float64 in input registers 0, 4 and 8. Devices 2 and 3 are the heaters:
power as float64 in input register 0; a relay in coil 0, the room's thermostat in coil 1, the
timer in holding register 0 and the watchdog in 1; a split unit's setpoint in holding register 0,
and its mode in 1.
"""

import asyncio
import struct
import threading
from collections.abc import Coroutine
from functools import partial
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import MODES, SENSORS, EmulatedRoom, Relay
from heatlab.twin.emulator.settings import Emulation

_HOST = "127.0.0.1"
_SENSOR_ID, _FIRST_HEATER_ID = 1, 2
_WORDS = 4  # of a float64, which carries the simulation's numbers unchanged
_FLOAT = {"registers": "input", "type": "float64"}
_COILS = ("relay", "thermostat")
_SETPOINT_K = 0.01
_COIL_FUNCTIONS, _READ_INPUTS = (1, 5, 15), 4


class ModbusFront(Front):
    """Answers from the model as it is asked, so there is nothing to collect or to report."""

    def __init__(self, name: str, emulation: Emulation, model: EmulatedRoom) -> None:
        super().__init__(name, emulation, model)
        self._port = emulation.modbus_port
        self._ids = {heater: _FIRST_HEATER_ID + i for i, heater in enumerate(self.heaters)}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._server = self._await(self._listen())
        except HeatlabError:
            self._end_loop()
            raise

    def link_keys(self) -> dict[str, Any]:
        return {"protocol": "modbus", "host": _HOST, "port": self._port, "timeout_s": 30}

    def sensor_keys(self, name: str) -> dict[str, Any]:
        return {"device_id": _SENSOR_ID, "address": _WORDS * SENSORS.index(name), **_FLOAT}

    def heater_keys(self, name: str) -> dict[str, Any]:
        keys, table = {"device_id": self._ids[name], "address": 0}, self.heaters[name]
        if table.kind == "relay":
            fail_safes = {
                "timer_address": 0 if table.timer_minutes else None,
                "watchdog_address": 1,
            }
            return keys | {"thermostat_coil": 1 if table.thermostat else None} | fail_safes
        modes = {f"{mode}_value": value for value, mode in enumerate(MODES)}
        return keys | {"scale": _SETPOINT_K, "mode_address": 1} | modes

    def meter_keys(self, name: str) -> dict[str, Any]:
        return {"device_id": self._ids[name], "address": 0, **_FLOAT}

    def collect(self) -> None:
        pass

    def report(self) -> None:
        pass

    def close(self) -> None:
        if not self._loop.is_closed():
            self._await(self._server.shutdown())
            self._await(asyncio.sleep(0))  # sockets are closed in the loop's next turn
            self._end_loop()

    def _await(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def _end_loop(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _listen(self) -> ModbusTcpServer:
        devices = [_device(_SENSOR_ID, _WORDS * len(SENSORS), partial(self._serve, None))]
        devices += [_device(i, _WORDS, partial(self._serve, n)) for n, i in self._ids.items()]
        server = ModbusTcpServer(devices, address=(_HOST, self._port))
        if not await server.listen():
            raise HeatlabError(f"the emulated lab cannot listen on port {self._port}: it is taken")
        listener: Any = server.transport
        self._port = listener.sockets[0].getsockname()[1]
        return server

    async def _serve(
        self,
        heater: str | None,
        function: int,
        _first: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[Any] | None,
    ) -> ExcCodes | None:
        with self.model.lock:
            if self.is_down:
                return ExcCodes.GATEWAY_PATH_UNAVIABLE
            if heater is None:
                values = [self.model.sensor(name) for name in SENSORS]
                if function != _READ_INPUTS:
                    return ExcCodes.ILLEGAL_FUNCTION
                if values[0] is None and address < _WORDS:
                    return ExcCodes.GATEWAY_NO_RESPONSE
                words = [word for value in values for word in _words(value or 0.0)]
            else:
                for place, value in enumerate(written or [], address):
                    if not self._take(heater, function, place, value):
                        return ExcCodes.ILLEGAL_VALUE
                words = self._held(heater, function)
            registers[: len(words)] = words
            return None

    def _take(self, heater: str, function: int, address: int, value: Any) -> bool:
        match self.heaters[heater].kind, function in _COIL_FUNCTIONS, address:
            case "relay", True, 0 | 1:
                return self.model.receive(heater, _COILS[address], bool(value))
            case "relay", False, 0:
                return self.model.receive(heater, "timer", value)
            case "relay", False, 1:
                cast(Relay, self.model.heaters[heater]).set_watchdog(value, self.model.time_s)
                return True
            case "heat-pump", False, 0:
                return self.model.receive(heater, "setpoint", round(value * _SETPOINT_K, 2))
            case "heat-pump", False, 1 if value < len(MODES):
                return self.model.receive(heater, "mode", MODES[value])
        return False

    def _held(self, name: str, function: int) -> list[int]:
        heater = self.model.heaters[name]
        shown = heater.shown()
        if function == _READ_INPUTS:
            return _words(heater.power_w)
        if function in _COIL_FUNCTIONS:
            return [sum(shown.get(what, 0) << bit for bit, what in enumerate(_COILS))]
        if "timer" in shown:
            return [shown["timer"]]
        return [round(shown["setpoint"] / _SETPOINT_K), MODES.index(shown["mode"])]


def _words(value: float) -> list[int]:
    return list(struct.unpack(f">{_WORDS}H", struct.pack(">d", value)))


def _device(device_id: int, inputs: int, action: Any) -> SimDevice:
    coils, discrete = ([SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2))
    holding, read_only = ([SimData(0, count=n, datatype=DataType.REGISTERS)] for n in (2, inputs))
    return SimDevice(device_id, (coils, discrete, holding, read_only), action=action)
