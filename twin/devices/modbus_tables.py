"""The keys of Modbus's links and devices, and how registers hold numbers."""

import struct
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from heatlab.twin.devices.tables import HeaterTable, Host, LinkTable, Port, SensorTable
from heatlab.twin.settings import Settings

Word = Annotated[int, Field(ge=0, le=65535)]
_FORMATS = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
    "float64": "d",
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
