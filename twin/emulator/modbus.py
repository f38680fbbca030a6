"""The emulated lab's own Modbus TCP server.

Device 1 has the sensors, as float64 in input registers 0, 4, 8 and so on.

A room's heaters are devices 2 and 3: power as float64 in input register 0; a relay in coil 0, the
room's thermostat in coil 1, the timer in holding register 0 and the watchdog in 1; a split unit's
setpoint in holding register 0, and its mode in 1.

A home's controls are devices from 2 on: relays in coils 0 and 1, and in holding registers a value
as float64 in 0 or a state in 0, the mode in 4, the timers in 5 and 6, and the watchdog in 7.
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
from heatlab.twin.devices.driver import WATCHDOG_S
from heatlab.twin.emulator.home import Setting
from heatlab.twin.emulator.lab import Front
from heatlab.twin.emulator.room import MODES, Model, Relay
from heatlab.twin.emulator.settings import Emulation

_HOST = "127.0.0.1"
_SENSOR_ID, _FIRST_HEATER_ID = 1, 2
_WORDS = 4  # of a float64, which carries the simulation's numbers unchanged
_FLOAT = {"registers": "input", "type": "float64"}
_COILS = ("relay", "thermostat")
_SETPOINT_K = 0.01
_COIL_FUNCTIONS, _READ_INPUTS = (1, 5, 15), 4
_MODE, _TIMERS, _WATCHDOG = 4, {"value": 5, "second": 6}, 7


class ModbusFront(Front):
    """Answers from the model as it is asked, so there is nothing to collect or to report."""

    def __init__(self, name: str, emulation: Emulation, model: Model) -> None:
        super().__init__(name, emulation, model)
        self._port = emulation.modbus_port
        self._ids = {n: i for i, n in enumerate([*self.heaters, *self.controls], _FIRST_HEATER_ID)}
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
        return {"device_id": _SENSOR_ID, "address": _WORDS * self.sensors.index(name), **_FLOAT}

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

    def control_keys(self, action: str) -> dict[str, Any]:
        control = self.controls[action]
        keys = control.keys() | {"device_id": self._ids[action], "address": 0}
        keys |= (
            {"watchdog_address": _WATCHDOG}
            if control.flash
            else {"timer_address": _TIMERS["value"]}
        )
        if "second" in control.points:
            return keys | {"second": {"address": 1, "timer_address": _TIMERS["second"]}}
        if states := control.points["value"].options:
            return keys | {"states": list(range(len(states)))}
        if "mode" in control.points:
            keys |= {"mode": {"address": _MODE}, "own_mode": 0, "steered_mode": 1}
        return keys | {"type": "float64"}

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
        devices = [_device(_SENSOR_ID, _WORDS * len(self.model.units), partial(self._serve, None))]
        count = _WATCHDOG + 1 if self.controls else 2
        devices += [
            _device(i, _WORDS, partial(self._serve, n), count) for n, i in self._ids.items()
        ]
        server = ModbusTcpServer(devices, address=(_HOST, self._port))
        if not await server.listen():
            raise HeatlabError(f"the emulated lab cannot listen on port {self._port}: it is taken")
        listener: Any = server.transport
        self._port = listener.sockets[0].getsockname()[1]
        return server

    async def _serve(
        self,
        name: str | None,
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
            if name is None:
                if function != _READ_INPUTS:
                    return ExcCodes.ILLEGAL_FUNCTION
                return self._show_sensors(address, count, registers)
            if control := self.controls.get(name):
                if function == _READ_INPUTS:
                    return ExcCodes.ILLEGAL_FUNCTION
                if written and not self._set(control, function, address, written):
                    return ExcCodes.ILLEGAL_VALUE
                words = _settings(control, function)
            else:
                for place, value in enumerate(written or [], address):
                    if not self._take(name, function, place, value):
                        return ExcCodes.ILLEGAL_VALUE
                words = self._held(name, function)
            registers[: len(words)] = words
            return None

    def _show_sensors(self, address: int, count: int, registers: list[int]) -> ExcCodes | None:
        asked = range(address // _WORDS, (address + count - 1) // _WORDS + 1)
        for place, name in enumerate(self.model.units):
            if place in asked:
                if (value := self.model.sensor(name)) is None:
                    return ExcCodes.GATEWAY_NO_RESPONSE
                registers[_WORDS * place : _WORDS * (place + 1)] = _words(value)
        return None

    def _set(self, control: Setting, function: int, address: int, written: list[Any]) -> bool:
        """Write one point, timer or watchdog of a control, and return whether it took that."""
        timers, first = {place: role for role, place in _TIMERS.items()}, written[0]
        role = "mode" if address == _MODE else "value"
        if function in _COIL_FUNCTIONS:
            return self.model.receive(control.action, "second" if address else role, bool(first))
        if address == _WATCHDOG:
            control.set_watchdog(first, self.model.time_s)
        elif timers.get(address) in control.points:
            control.timers_s[timers[address]] = first
        elif role not in control.points or address not in (0, _MODE):
            return False
        elif options := control.points[role].options:
            return first < len(options) and self.model.receive(control.action, role, options[first])
        else:
            is_whole = len(written) == _WORDS
            return is_whole and self.model.receive(control.action, role, _number(written))
        return True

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


def _settings(control: Setting, function: int) -> list[int]:
    shown: dict[str, Any] = {role: control.shown(role) for role in control.points}
    if function in _COIL_FUNCTIONS:
        return [sum((on is True) << bit for bit, on in enumerate(shown.values()))]
    words = [0] * _WATCHDOG + [WATCHDOG_S * bool(control.watchdog)]
    for role, point in control.points.items():
        if point.options:
            words[_MODE * (role == "mode")] = point.options.index(shown[role])
        elif not point.is_relay:
            words[:_WORDS] = _words(shown[role])
        if role in _TIMERS:
            words[_TIMERS[role]] = control.timers_s[role]
    return words


def _number(words: list[int]) -> float:
    return struct.unpack(">d", struct.pack(f">{_WORDS}H", *words))[0]


def _words(value: float) -> list[int]:
    return list(struct.unpack(f">{_WORDS}H", struct.pack(">d", value)))


def _device(device_id: int, inputs: int, action: Any, holding_count: int = 2) -> SimDevice:
    coils, discrete = ([SimData(0, values=[False] * 16, datatype=DataType.BITS)] for _ in range(2))
    holding, read_only = (
        [SimData(0, count=n, datatype=DataType.REGISTERS)] for n in (holding_count, inputs)
    )
    return SimDevice(device_id, (coils, discrete, holding, read_only), action=action)
