"""What a protocol must offer. `Hardware` adds units, time limits and the ban in shadow mode."""

import math
import ssl
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from heatlab.twin.devices.tables import HeaterTable, LinkTable, SensorTable
from heatlab.twin.errors import HeatlabError, InputError


class DeviceError(HeatlabError):
    """A device cannot be read or told. The message holds no secret."""

    def __init__(self, problem: str, alive: bool | None = False) -> None:
        super().__init__(problem)
        self.alive = alive


class LinkError(DeviceError):
    """No device of a link can be reached."""


class SetUpError(DeviceError):
    """A heater does not suit its table. Waiting will not mend that."""


class GuardError(SetUpError):
    """A relay's guard is not in place."""


@dataclass(frozen=True)
class Answer:
    """A sensor's value, a relay's position or a heat pump's setpoint, as the device put it."""

    value: object
    age_s: float | None = 0.0
    alive: bool | None = True
    unit: str | None = None
    mode: str | None = None
    """A heat pump's mode, such as "heat", "cool" or "off"; None if it tells none."""
    defrosting: bool = False
    interrupted: bool = False
    """A guard may have acted since the last answer."""


class Driver(ABC):
    """One link. Calls come one at a time, and raise DeviceError. Only the commands may send."""

    link_table: ClassVar[type[LinkTable]]
    sensor_table: ClassVar[type[SensorTable]]
    heater_table: ClassVar[type[HeaterTable]]

    deadline_s = math.inf
    """When the caller stops waiting, on the monotonic clock."""

    @abstractmethod
    def __init__(self, link: Any, devices: Sequence[Any], now_s: Callable[[], float]) -> None:
        """Take the tables of the link and its devices. Reach nothing yet."""

    @abstractmethod
    def refresh(self) -> None:
        """Begin a round of readings, connecting if need be."""

    @abstractmethod
    def read_sensor(self, sensor: Any) -> Answer: ...

    @abstractmethod
    def read_heater(self, heater: Any) -> Answer: ...

    @abstractmethod
    def switch(self, heater: Any, on: bool) -> None:
        """Arm a relay's guards, command it, and keep the room's own thermostat out."""

    @abstractmethod
    def release(self, heater: Any) -> None:
        """Leave a relay in its exit state with no timer, and let the room's own thermostat in."""

    @abstractmethod
    def set_setpoint(self, heater: Any, setpoint_c: float, mode: str) -> None:
        """Command a heat pump. The mode goes first: in another, the setpoint may not be safe."""

    @abstractmethod
    def close(self) -> None: ...

    def check_heater(self, heater: Any, mode: str) -> None:  # noqa: B027
        """Raise SetUpError if it could not take every command. This only reads."""

    def stop(self, heater: Any) -> None:
        """Open a relay, and disarm each guard that could close it or let the thermostat in."""
        self.switch(heater, False)

    def switch_unit_off(self, heater: Any, mode: str) -> None:
        """Stop a heat pump: by its mode if that can be, since at `off_c` it runs in the cold."""
        self.set_setpoint(heater, heater.off_c, mode)

    def beat(self, heater: Any) -> None:  # noqa: B027
        """Tell a relay's guards that heatlab still holds it."""

    def save_state(self) -> dict[str, Any]:
        """Return what has to outlast a restart, as JSON values. Any thread may call this."""
        return {}

    def load_state(self, state: dict[str, Any], away_s: float | None) -> None:  # noqa: B027
        """Take what `save_state` gave that long ago; None if the clock has gone back since."""

    def check_deadline(self) -> None:
        """Call between connecting and sending, so that a command given up on is not sent."""
        if time.monotonic() > self.deadline_s:
            raise LinkError("no answer in time")


def try_each(*steps: Callable[[], object]) -> None:
    """Take every step, though a device refuses one, and then raise the first refusal."""
    refusals = []
    for step in steps:
        try:
            step()
        except LinkError:
            raise
        except DeviceError as error:
            refusals.append(error)
    if refusals:
        raise refusals[0]


def number(value: object) -> float:
    """Return a device's value as a finite number."""
    if isinstance(value, str | int | float) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            if math.isfinite(result := float(value)):
                return result
    raise DeviceError(f"{repr(value)[:40]} is no number", alive=None)


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """Return a context that checks the server's certificate and name."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        cause = "is no certificate in PEM form" if isinstance(error, ssl.SSLError) else None
        raise InputError(f"ca_file: {ca_file}: {cause or error.strerror}") from None


def cause_of(error: BaseException) -> str:
    """Say why a connection failed, in the system's words: a library's may repeat a request."""
    inner: BaseException | None = error
    while inner is not None:
        if isinstance(inner, ssl.SSLCertVerificationError):
            return f"its certificate is not trusted ({inner.verify_message}); see ca_file"
        if isinstance(inner, TimeoutError):
            return "no answer in time"
        if isinstance(inner, OSError) and inner.strerror:
            return inner.strerror
        inner = inner.__cause__ or inner.__context__
    return "the connection broke"
