"""Modbus TCP."""

import logging
import socket
import struct
from collections.abc import Callable, Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from heatlab.twin.core.settings import Settings
from heatlab.twin.devices.driver import (
    WATCHDOG_S,
    Answer,
    DeviceError,
    Driver,
    FailSafeError,
    HeaterTable,
    Host,
    LinkError,
    LinkTable,
    Port,
    SensorTable,
    cause_of,
    try_each,
)

Word = Annotated[int, Field(ge=0, le=65535)]
_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
    "float64": "d",
}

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


class ModbusLink(LinkTable):
    """A Modbus TCP device or gateway."""

    host: Host
    """Its name or address."""
    port: Port = 502
    """Its TCP port."""

    @property
    def server(self) -> tuple[str, int]:
        return self.host, self.port


class Register(Settings):
    """What sensors and heaters share."""

    device_id: int = Field(default=1, ge=0, le=255)
    """The unit identifier, or slave address."""
    address: Word
    """The address on the wire, which counts from 0: holding register 40001 is 0."""
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] = "int16"
    """How the number is held."""
    word_order: Literal["big", "little"] = "big"
    """With `big`, the first register of several holds the highest bits."""
    scale: float = Field(default=1, ge=-1e9, le=1e9)
    """The value is the number times this: 0.1 for tenths of a degree."""

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if abs(self.scale) < 1e-9:
            raise ValueError("scale must not be 0")
        if self.address + self.count > 65536:
            raise ValueError(f"a {self.type} at address {self.address} ends past the last register")
        return self

    @property
    def count(self) -> int:
        return struct.calcsize(f">{_FORMATS[self.type]}") // 2

    def decode(self, words: list[int]) -> float:
        ordered = words if self.word_order == "big" else words[::-1]
        (raw,) = struct.unpack(f">{_FORMATS[self.type]}", struct.pack(f">{self.count}H", *ordered))
        return raw if self.scale == 1 else round(raw * self.scale, 9)

    def encode(self, value: float) -> list[int]:
        raw = value / self.scale if "float" in self.type else round(value / self.scale)
        words = struct.unpack(f">{self.count}H", struct.pack(f">{_FORMATS[self.type]}", raw))
        return list(words if self.word_order == "big" else words[::-1])


class ModbusSensor(Register, SensorTable):
    """A number in one or more registers."""

    registers: Literal["holding", "input"] = "holding"
    """Holding registers are read with function 3, and input registers with function 4."""


class ModbusHeater(Register, HeaterTable):
    """A relay's coil or holding register, or the holding register of a heat pump's setpoint."""

    only_for = {  # noqa: RUF012
        "relay": ("coil", "timer_address", "thermostat_coil", "watchdog_address"),
        "heat-pump": ("mode_address", "heat_value", "cool_value", "off_value"),
    }

    remedy = "the device needs a watchdog, and its register in watchdog_address (docs/devices.md)"

    coil: bool = True
    """The relay is a coil. Otherwise it is a holding register that takes 1 and 0."""
    timer_address: Word | None = None
    """A holding register that takes the relay's timer in seconds, and 0 for none.
    Without it, `timer_minutes` states what is set in the device."""
    thermostat_coil: Word | None = None
    """A coil that lets the room's own thermostat rule. It is off while heatlab commands."""
    watchdog_address: Word | None = None
    """A holding register that takes a number of seconds, and 0 for never. Once these pass without
    another write, the device must let the room's own thermostat in, or else take the exit state."""
    mode_address: Word | None = None
    """The holding register of a heat pump's mode. Without it, set the mode on the unit."""
    heat_value: Word | None = None
    """What that register holds for heating."""
    cool_value: Word | None = None
    """What that register holds for cooling."""
    off_value: Word | None = None
    """What that register holds for off. Without it, a stop can only send `off_c`."""

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if self.timer_address is not None and not self.timer_minutes:
            raise ValueError("timer_address needs timer_minutes")
        own = [self.timer_address, *([] if self.coil else [self.address])]
        if self.watchdog_address is not None and self.watchdog_address in own:
            raise ValueError("watchdog_address must be a register of its own")
        if (self.mode_address is None) != (not self.modes):
            raise ValueError("mode_address goes together with heat_value or cool_value")
        for value in self.setpoints_c or (() if self.coil else (1,)):
            try:
                fits = abs(self.decode(self.encode(value)) - value) < 0.05
            except struct.error:
                fits = False
            if not fits:
                raise ValueError(f"{self.type} with scale {self.scale:g} cannot hold {value:g}")
        return self

    def check_mode(self, mode: str) -> None:
        super().check_mode(mode)
        if self.modes and mode not in self.modes:
            raise ValueError(f"{mode}_value is needed to {mode}")

    @property
    def thermostat(self) -> int | None:
        return self.thermostat_coil

    @property
    def target(self) -> str:
        place = "coil" if self.kind == "relay" and self.coil else "register"
        return f"device {self.device_id} {place} {self.address}"

    @property
    def keeper(self) -> str | None:
        return None if self.watchdog_address is None else "watchdog"

    @property
    def sends_timer(self) -> bool:
        return self.timer_address is not None

    @property
    def modes(self) -> dict[str, int]:
        values = {"heat": self.heat_value, "cool": self.cool_value, "off": self.off_value}
        return {mode: value for mode, value in values.items() if value is not None}


# Every failure is reported in a reading. Without a handler, pymodbus prints it too.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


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
                raise FailSafeError(f"watchdog_address: {refusal}") from None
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
            raise FailSafeError(f"watchdog_address: {refusal}") from None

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
