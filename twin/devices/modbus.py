"""Modbus TCP."""

import logging
import socket
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from heatlab.twin.devices.driver import (
    Answer,
    DeviceError,
    Driver,
    GuardError,
    LinkError,
    cause_of,
    try_each,
)
from heatlab.twin.devices.modbus_tables import ModbusHeater, ModbusLink, ModbusSensor, Register
from heatlab.twin.devices.tables import WATCHDOG_S

# Every failure is reported in a reading. Without a handler, pymodbus prints it too.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())

_NO_SUCH_FUNCTION, _NO_SUCH_ADDRESS, _BAD_VALUE = _LASTING = 1, 2, 3
_REFUSALS = {
    _NO_SUCH_FUNCTION: "the device does not take this kind of request for address {address}",
    _NO_SUCH_ADDRESS: "the device has nothing at address {address}",
    _BAD_VALUE: "the device refuses the value for address {address}",
    4: "the device reports a fault of its own",
    6: "the device is busy",
    10: "there is no connection to the device behind {place}",
    11: "the device behind {place} does not answer",
}


class _RefusalError(DeviceError):
    def __init__(self, code: int, place: str, address: int) -> None:
        words = _REFUSALS.get(code, f"the device answers with the Modbus error {code}")
        super().__init__(words.format(place=place, address=address))
        self.code = code


class Modbus(Driver):
    """Polls. The protocol has no ages: a device that answers is taken at its word."""

    link_table, sensor_table, heater_table = ModbusLink, ModbusSensor, ModbusHeater

    def __init__(
        self, link: ModbusLink, devices: Sequence[Any], now_s: Callable[[], float]
    ) -> None:
        self._link = link
        self._client = ModbusTcpClient(link.host, port=link.port, timeout=link.timeout_s, retries=0)
        self._leaving: set[str] = set()  # relays whose thermostat is not yet seen to be off
        self._wants_lists: set[tuple[int, str]] = set()  # by device and function
        self._silent: set[int] = set()  # so that one dead device leaves time for the others

    def refresh(self) -> None:
        self._silent.clear()

    def read_sensor(self, sensor: ModbusSensor) -> Answer:
        return Answer(self._read(sensor, sensor.registers))

    def read_heater(self, heater: ModbusHeater) -> Answer:
        if heater.kind == "relay":
            if heater.target in self._leaving and not self._thermostat_rules(heater):
                self._leaving.discard(heater.target)
            on = self._read_coil(heater, heater.address) if heater.coil else self._read(heater) != 0
            return Answer(on, interrupted=heater.target in self._leaving)
        return Answer(self._read(heater), mode=self._mode(heater))

    def check_heater(self, heater: ModbusHeater, mode: str) -> None:
        self.refresh()
        try:
            if heater.watchdog_address is not None:
                self._ask(heater, "read_holding_registers", heater.watchdog_address)
        except _RefusalError as refusal:
            if refusal.code in _LASTING:
                raise GuardError(f"watchdog_address: {refusal}") from None
            raise

    def switch(self, heater: ModbusHeater, on: bool) -> None:
        self.beat(heater)
        self._set_relay(heater, on, heater.timer_s)
        self._set_thermostat(heater, False)

    def beat(self, heater: ModbusHeater) -> None:
        self.refresh()
        try:
            self._set_watchdog(heater, WATCHDOG_S)
        except _RefusalError as refusal:
            if refusal.code not in _LASTING:
                raise
            # Nobody would hand it back after heatlab.
            if heater.thermostat_coil is None:
                self._set_relay(heater, heater.exit_on)
            self._set_thermostat(heater, True)
            raise GuardError(f"watchdog_address: {refusal}") from None

    def stop(self, heater: ModbusHeater) -> None:
        self.refresh()
        try_each(
            partial(self._set_watchdog, heater, 0),
            partial(self._set_thermostat, heater, False),
            partial(self._set_relay, heater, False),
        )

    def release(self, heater: ModbusHeater) -> None:
        self.refresh()
        self._set_relay(heater, heater.exit_on)
        self._set_thermostat(heater, True)
        self._set_watchdog(heater, 0)

    def set_setpoint(self, heater: ModbusHeater, setpoint_c: float, mode: str) -> None:
        self.refresh()
        if heater.mode_address is not None and self._mode(heater) != mode:
            self._write(heater, heater.mode_address, [heater.modes[mode]])
        # Also if it reads the same: a gateway may show a setpoint that its unit never heard.
        self._write(heater, heater.address, heater.encode(setpoint_c))

    def switch_unit_off(self, heater: ModbusHeater, mode: str) -> None:
        if heater.mode_address is None or heater.off_value is None:
            super().switch_unit_off(heater, mode)
        else:
            self.refresh()
            self._write(heater, heater.mode_address, [heater.off_value])

    def close(self) -> None:
        self._client.close()

    def _set_relay(self, heater: ModbusHeater, on: bool, timer_s: int = 0) -> None:
        if on and heater.timer_address is not None:
            self._write(heater, heater.timer_address, [timer_s])
        if heater.coil:
            self._write(heater, heater.address, [on], "write_coil")
        else:
            self._write(heater, heater.address, heater.encode(on))

    def _set_thermostat(self, heater: ModbusHeater, on: bool) -> None:
        if heater.thermostat_coil is not None:
            self._write(heater, heater.thermostat_coil, [on], "write_coil")
            if not on and self._thermostat_rules(heater):
                self._leaving.add(heater.target)
            else:
                self._leaving.discard(heater.target)

    def _thermostat_rules(self, heater: ModbusHeater) -> bool:
        coil = heater.thermostat_coil
        try:
            return coil is not None and self._read_coil(heater, coil)
        except _RefusalError as refusal:
            if refusal.code in _LASTING:  # some coils can only be written
                return False
            raise

    def _read_coil(self, device: Register, address: int) -> bool:
        return self._ask(device, "read_coils", address).bits[0]

    def _set_watchdog(self, heater: ModbusHeater, seconds: int) -> None:
        if heater.watchdog_address is not None:
            self._write(heater, heater.watchdog_address, [seconds])

    def _mode(self, heater: ModbusHeater) -> str | None:
        if heater.mode_address is None:
            return None
        (held,) = self._ask(heater, "read_holding_registers", heater.mode_address).registers
        return next((mode for mode, value in heater.modes.items() if value == held), "other")

    def _read(self, device: Register, registers: str = "holding") -> float:
        reply = self._ask(device, f"read_{registers}_registers", device.address, count=device.count)
        return device.decode(reply.registers)

    def _write(
        self, device: Register, address: int, values: list[int], function: str = "write_register"
    ) -> None:
        """Some devices lack functions 5 and 6, and take even one value only by 15 or 16."""
        if len(values) == 1 and (device.device_id, function) not in self._wants_lists:
            try:
                self._ask(device, function, address, values[0])
                return
            except _RefusalError as refusal:
                if refusal.code != _NO_SUCH_FUNCTION:
                    raise
        self._ask(device, f"{function}s", address, values)
        if len(values) == 1:
            self._wants_lists.add((device.device_id, function))

    def _ask(self, device: Register, function: str, address: int, *values: Any, **more: Any) -> Any:
        unit, place = device.device_id, f"{self._link.host}:{self._link.port}"
        while unit not in self._silent:
            was_open = self._connect()
            self.check_deadline()
            try:
                reply = getattr(self._client, function)(address, *values, device_id=unit, **more)
            except (ModbusException, OSError) as error:
                self._client.close()  # a late answer must not meet the next question
                # Servers drop idle connections, which shows only when one is used.
                if not (was_open and isinstance(error, ConnectionException | OSError)):
                    self._silent.add(unit)
                continue
            if reply.isError():
                raise _RefusalError(reply.exception_code, place, address)
            return reply
        raise DeviceError(f"the device at {place} does not answer")

    def _connect(self) -> bool:
        """Return whether there was a connection already. pymodbus's own would hide the cause."""
        if self._client.connected:
            return True
        host, port = self._link.host, self._link.port
        try:
            self._client.socket = socket.create_connection((host, port), self._link.timeout_s)
        except OSError as error:
            raise LinkError(
                f"cannot reach the device at {host}:{port}: {cause_of(error)}"
            ) from None
        return False
