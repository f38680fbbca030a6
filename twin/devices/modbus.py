"""Modbus TCP."""

import logging
import math
import socket
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator
from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ConnectionException, ModbusException

from heatlab.twin.core.settings import Settings
from heatlab.twin.devices.controls import ControlTable
from heatlab.twin.devices.driver import (
    WATCHDOG_S,
    Answer,
    DeviceError,
    Driver,
    FailSafeError,
    HeaterTable,
    Held,
    Host,
    LinkError,
    LinkTable,
    Port,
    Raw,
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

    @property
    def span(self) -> tuple[float, float, float]:
        """The least and the most that it can hold, and its step."""
        if "float" in self.type:
            return -math.inf, math.inf, 0
        values = 2 ** (16 * self.count)
        lowest = 0 if self.type.startswith("u") else -values // 2
        least, most = sorted(self.scale * raw for raw in (lowest, lowest + values - 1))
        return least, most, abs(self.scale)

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


class ModbusPoint(Register):
    """A holding register, or a relay's coil."""

    coil: bool = True
    """A relay is a coil. Otherwise it is a holding register that takes 1 and 0."""
    timer_address: Word | None = None
    """A holding register that takes the timer in seconds.
    Without it, `timer_minutes` states what is set in the device."""


class ModbusControl(ModbusPoint, ControlTable):
    """A setting in holding registers, or SG Ready's relays."""

    remedy = (
        "the device needs a timer (timer_minutes) or a watchdog (watchdog_address); "
        "if it has neither, bind it through Home Assistant (docs/home-devices.md)"
    )

    second: ModbusPoint | None = None
    """The keys that place the second relay. It has the same `device_id` unless it names one."""
    mode: ModbusPoint | None = None
    """The keys that place the mode's register, likewise."""
    watchdog_address: Word | None = None
    """A holding register that takes a number of seconds, and 0 for never. Once these pass without
    another write, the device must go back to its own setting."""

    @model_validator(mode="before")
    @classmethod
    def _shares_its_device(cls, keys: Any) -> Any:
        own = {"device_id": keys.get("device_id", 1)}
        parts = [role for role in ("second", "mode") if isinstance(keys.get(role), dict)]
        return keys | {role: own | keys[role] for role in parts}

    @model_validator(mode="after")
    def _can_be_written(self) -> Self:
        if any(isinstance(option, str) for option in [*self.modes, *(self.states or [])]):
            raise ValueError("a register's modes and states are whole numbers, without quotes")
        points = self.points.values()
        if any(each.timer_address is not None for each in points) and not self.timer_minutes:
            raise ValueError("timer_address needs timer_minutes")
        used = [(each.device_id, each.timer_address) for each in points]
        used += [(each.device_id, each.address) for each in points if not self.is_coil(each)]
        used = [each for each in [*used, self.watchdog] if each[1] is not None]
        if len(set(used)) < len(used):
            raise ValueError("setting, mode, timer and watchdog each need a register of their own")
        if self.second and self.second.device_id != self.device_id and not self.timer_minutes:
            raise ValueError("relays in two devices need timer_minutes: no watchdog opens both")
        return self

    def is_coil(self, point: ModbusPoint) -> bool:
        return self.is_relay and point.coil

    def target_of(self, point: ModbusPoint) -> str:
        place = "coil" if self.is_coil(point) else "register"
        return f"device {point.device_id} {place} {point.address}"

    @property
    def watchdog(self) -> tuple[int, int | None]:
        return self.device_id, self.watchdog_address

    @property
    def keepers(self) -> tuple[str, ...]:
        return () if self.watchdog_address is None else ("watchdog",)


# Every failure is reported in a reading. Without a handler, pymodbus prints it too.
logging.getLogger("pymodbus").addHandler(logging.NullHandler())


class _RefusalError(DeviceError):
    def __init__(self, code: int, place: str, address: int) -> None:
        words = _REFUSALS.get(code, f"the device answers with the Modbus error {code}")
        super().__init__(words.format(place=place, address=address))
        self.code = code


@contextmanager
def _as_fail_safe() -> Iterator[None]:
    """Take a lasting refusal of a watchdog's register to mean that there is no watchdog."""
    try:
        yield
    except _RefusalError as refusal:
        if refusal.code in _LASTING:
            raise FailSafeError(f"watchdog_address: {refusal}") from None
        raise


class Modbus(Driver):
    """Polls. The protocol has no ages: a device that answers is taken at its word."""

    link_table, sensor_table, heater_table = ModbusLink, ModbusSensor, ModbusHeater
    control_table = ModbusControl
    lag_s = 0

    def __init__(
        self, link: ModbusLink, devices: Sequence[Any], now_s: Callable[[], float]
    ) -> None:
        self._link = link
        self._client = ModbusTcpClient(link.host, port=link.port, timeout=link.timeout_s, retries=0)
        self._leaving: set[str] = set()  # relays whose thermostat is not yet seen to be off
        self._wants_lists: set[tuple[int, str]] = set()  # by device and function
        self._silent: set[int] = set()  # so that one dead device leaves time for the others
        self._watchdogs = [each.watchdog for each in devices if isinstance(each, ModbusControl)]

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
        self.check_control(heater)

    def check_control(self, control: ModbusHeater | ModbusControl) -> None:
        self.refresh()
        if control.watchdog_address is not None:
            with _as_fail_safe():
                self._ask(control, "read_holding_registers", control.watchdog_address)

    def switch(self, heater: ModbusHeater, on: bool) -> None:
        self.beat(heater)
        self._set_relay(heater, on, heater.timer_s)
        self._set_thermostat(heater, False)

    def beat(self, heater: ModbusHeater) -> None:
        self.refresh()
        try:
            self.arm(heater, ())
        except FailSafeError:
            # Nobody would hand it back after heatlab.
            if heater.thermostat_coil is None:
                self._set_relay(heater, heater.exit_on)
            self._set_thermostat(heater, True)
            raise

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

    def read_point(self, control: ModbusControl, point: ModbusPoint) -> Held:
        if control.is_relay:
            return Held(
                self._read_coil(point, point.address) if point.coil else self._read(point) != 0
            )
        least, most, step = point.span
        return Held(self._read(point), least=least, most=most, step=step)

    def write_point(
        self, control: ModbusControl, point: ModbusPoint, raw: Raw, timer_s: int
    ) -> None:
        if timer_s and (address := point.timer_address) is not None:
            (held_s,) = self._ask(point, "read_holding_registers", address).registers
            if held_s != timer_s:  # a device may keep its timer's length in flash
                self._write(point, address, [timer_s])
        if control.is_coil(point):
            self._write(point, point.address, [bool(raw)], "write_coil")
        else:
            self._write(point, point.address, point.encode(float(raw)))

    def arm(self, control: ModbusHeater | ModbusControl, rest: Sequence[tuple[str, Raw]]) -> None:
        with _as_fail_safe():
            self._set_watchdog(control, WATCHDOG_S)

    def is_armed(self, control: ModbusControl) -> bool:
        if (address := control.watchdog_address) is not None:
            with suppress(_RefusalError):
                return self._ask(control, "read_holding_registers", address).registers != [0]
        return False

    def let_go(self, control: ModbusControl, is_at_rest: bool) -> None:
        if is_at_rest and self._watchdogs.count(control.watchdog) == 1:  # others may need it
            self._set_watchdog(control, 0)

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

    def _set_watchdog(self, device: ModbusHeater | ModbusControl, seconds: int) -> None:
        if device.watchdog_address is not None:
            self._write(device, device.watchdog_address, [seconds])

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
