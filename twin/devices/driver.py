"""What a protocol must offer: its tables, its driver, and what devices report.

`Hardware` adds units, time limits and the ban on commands in shadow mode.
"""

import math
import ssl
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import ROOM
from heatlab.twin.core.settings import Settings, matching
from heatlab.twin.home.guard import MinimumTime

SENSORS = {
    "indoor": ROOM["measured_c"],
    "outdoor": ROOM["outdoor_c"],
    "irradiance": ROOM["ghi_w_m2"],
    "power": ROOM["power_w"],
}
"""The signal that each of a room's sensors gives. A home's others are named as their signals."""

SETPOINT_TOLERANCE_K = 0.3  # a unit that counts whole °F is off by up to 0.28 K
WATCHDOG_S = 900  # three steps, so that a restart of heatlab does not set it off
_POSITIONS = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


Host = Annotated[
    str,
    matching(
        r"[\w-]{1,63}(\.[\w-]{1,63}){0,9}\.?|[0-9A-Fa-f]{0,4}(:[0-9A-Fa-f]{0,4}){2,7}",
        "a host's name or address alone, like 192.168.1.20, with no port or credentials",
    ),
]
Port = Annotated[int, Field(ge=1, le=65535)]
Setpoint = Annotated[float, Field(ge=5, le=40)]
HeaterKind = Literal["relay", "heat-pump"]
Raw = bool | float | int | str  # as a device takes it: a relay's position, a number, an option


class LinkTable(Settings):
    """A server or gateway that devices are reached through."""

    usual_ports: ClassVar[tuple[int, ...]] = ()
    """The ports on which one server commonly answers side by side."""

    protocol: str
    """One of those below. It decides the other keys, here and in each device."""
    timeout_s: float = Field(default=5, ge=0.05, le=60)
    """The longest wait for one answer. A command, or a round of readings, takes at most three."""

    @property
    def family(self) -> str:
        """What its heaters' addresses begin with."""
        return self.protocol

    @property
    def server(self) -> tuple[str, int]:
        """Its host and port. With a heater's `target` they tell that heater from any other."""
        raise NotImplementedError


class SensorTable(Settings):
    """A sensor or power meter."""

    link: str
    """The name of its link."""
    unit: str | None = Field(default=None, max_length=20)
    """The unit of its values, such as `°F` or `kW`, if the device states none.
    The default is its signal's. A home's meter may count `kWh` or `Wh`."""
    invert: bool = False
    """It has the other sign, as a meter has that counts export as positive."""


class HeaterTable(Settings):
    """A heater. It is a relay, or a heat pump whose on and off are two setpoints."""

    only_for: ClassVar[dict[HeaterKind, tuple[str, ...]]] = {}
    """A protocol's keys that suit one kind of heater."""
    remedy: ClassVar[str] = "give it a timer, and timer_minutes"
    """What makes a relay of this protocol safe."""

    link: str
    """The name of its link."""
    kind: HeaterKind = "relay"
    """A `relay` is switched. A `heat-pump` keeps its mains, and is given setpoints."""
    on_c: Setpoint | None = None
    """The setpoint at which a heat pump runs. Choose it beyond the band."""
    off_c: Setpoint | None = None
    """The setpoint at which a heat pump rests. Choose it beyond the band's other edge."""
    exit_c: Setpoint | None = None
    """The setpoint that a heat pump is left with. The default is the whole degree midway."""
    timer_minutes: float | None = Field(default=None, ge=6, le=1000)
    """The relay opens by itself this long after it was last told to close."""
    exit_on: bool = False
    """Leave the relay closed on exit, for a heater behind it that has its own thermostat."""
    min_on_minutes: MinimumTime | None = None
    """Its shortest run. The default is that of `[comfort]`."""
    min_off_minutes: MinimumTime | None = None
    """Its shortest pause. The default is that of `[comfort]`."""
    rated_w: float | None = Field(default=None, gt=0, le=1e7)
    """Its electric power while on, for when no meter tells."""
    running_w: float = Field(default=100, gt=0, le=1e7)
    """Metered power above this means that it runs."""
    power: SerializeAsAny[SensorTable] | None = None
    """Its own power meter."""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        other: HeaterKind = "heat-pump" if self.kind == "relay" else "relay"
        common = {"relay": ("timer_minutes", "exit_on"), "heat-pump": ("on_c", "off_c", "exit_c")}
        for key in (*common[other], *self.only_for.get(other, ())):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'{key} is for kind = "{other}", and this is a {self.kind}')
        if self.kind == "heat-pump":
            if self.on_c is None or self.off_c is None:
                raise ValueError("a heat pump needs on_c and off_c, its two setpoints")
            if abs(self.on_c - self.off_c) < 2:
                raise ValueError("on_c and off_c must be at least 2 K apart")
        if self.exit_on and self.timer_minutes and not self.sends_timer:
            raise ValueError("exit_on cannot hold, since the timer in the device would end it")
        return self

    def check_mode(self, mode: str) -> None:
        """Raise ValueError if it cannot work in this mode, which is "heat" or "cool"."""
        if self.setpoints_c and (self.setpoints_c[0] > self.setpoints_c[1]) != (mode == "heat"):
            raise ValueError(
                f"on_c must be {'above' if mode == 'heat' else 'below'} off_c to {mode}"
            )

    @property
    def target(self) -> str:
        """What is commanded, in words that tell it from every other thing on its link."""
        raise NotImplementedError

    @property
    def sends_timer(self) -> bool:
        """Whether the timer comes with each command, and is not a setting of the device."""
        return False

    @property
    def thermostat(self) -> str | int | None:
        """Where the room's own thermostat is switched, if one drives the same relay."""
        return None

    @property
    def has_thermostat(self) -> bool:
        """Whether handing it back leaves the room under a thermostat."""
        return self.kind == "heat-pump" or self.exit_on or self.thermostat is not None

    @property
    def timer_s(self) -> int:
        return round(60 * (self.timer_minutes or 0))

    @property
    def setpoints_c(self) -> tuple[float, ...]:
        """Every setpoint that it may be sent: for on, for off and on exit. A relay has none."""
        if self.on_c is None or self.off_c is None:
            return ()
        return self.on_c, self.off_c, self.exit_c or float(round((self.on_c + self.off_c) / 2))

    @property
    def keeper(self) -> str | None:
        """The fail-safe that hands a relay back when heatlab falls silent, if it has one."""
        return None

    @property
    def acts_on_silence(self) -> bool:
        """Whether a fail-safe may have handed it back while heatlab was away."""
        return self.keeper is not None

    @property
    def fail_safes(self) -> tuple[str, ...]:
        """What acts if no further command comes."""
        if self.kind == "heat-pump":
            return ("setpoint",)
        return tuple(filter(None, ("timer" if self.timer_minutes else None, self.keeper)))

    @property
    def danger(self) -> str:
        """Why a command is not safe as the last one, and what helps; empty if each is safe."""
        if self.kind == "heat-pump" or self.keeper:
            return ""
        if not self.timer_minutes:
            return f"if heatlab dies, nothing switches this relay again; {self.remedy}"
        if self.has_thermostat:
            return f"if heatlab dies, its timer leaves the room without heat; {self.remedy}"
        return ""


class DeviceError(HeatlabError):
    """A device cannot be read or told. The message holds no secret."""

    def __init__(self, problem: str, alive: bool | None = False) -> None:
        super().__init__(problem)
        self.alive = alive


class LinkError(DeviceError):
    """No device of a link can be reached."""


class SetUpError(DeviceError):
    """A heater does not suit its table. Waiting will not mend that."""


class FailSafeError(SetUpError):
    """A relay's or a control's fail-safe is not in place."""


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
    """A fail-safe may have acted since the last answer."""


@dataclass(frozen=True)
class Held(Answer):
    """What a point of a home's control holds, and what it takes, in the device's own numbers."""

    least: float = -math.inf
    most: float = math.inf
    step: float = 0
    origin: float = 0
    """Where its steps count from."""
    rounding: float = 0
    """How far `value` may be from what it was sent."""
    options: tuple[str, ...] = ()
    is_temperature: bool = False
    """In °F, even an offset then counts from 32."""


class Driver(ABC):
    """One link. Calls come one at a time, and raise DeviceError. Only the commands may send."""

    link_table: ClassVar[type[LinkTable]]
    sensor_table: ClassVar[type[SensorTable]]
    heater_table: ClassVar[type[HeaterTable]]
    control_table: ClassVar[Any] = None
    """A `ControlTable`, if it can bind a home's actions. It then has the methods for points."""

    lag_s: ClassVar[float] = 2
    """How long to wait for a point to show what it was sent, where that must be seen."""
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
        """Arm a relay's fail-safes, command it, and keep the room's own thermostat out."""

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
        """Open a relay, and disarm each fail-safe that could close it or let the thermostat in."""
        self.switch(heater, False)

    def switch_unit_off(self, heater: Any, mode: str) -> None:
        """Stop a heat pump: by its mode if that can be, since at `off_c` it runs in the cold."""
        self.set_setpoint(heater, heater.off_c, mode)

    def beat(self, heater: Any) -> None:  # noqa: B027
        """Tell a relay's fail-safes that heatlab still holds it."""

    def catch_up(self) -> None:
        """Get ready to read the points of a control that is about to be commanded."""
        self.refresh()

    def read_point(self, control: Any, point: Any) -> Held:
        raise NotImplementedError

    def write_point(self, control: Any, point: Any, raw: Raw, timer_s: int) -> None:
        """Send a value, which the device is to drop after `timer_s` unless that is 0."""
        raise NotImplementedError

    def arm(self, control: Any, rest: Sequence[tuple[str, Raw]]) -> None:  # noqa: B027
        """Give a sign of life. Without another, the points of these roles get these values."""

    def let_go(self, control: Any, is_at_rest: bool) -> None:  # noqa: B027
        """Disarm a control's fail-safes if it is at rest, and else leave it to them."""

    def check_control(self, control: Any) -> None:  # noqa: B027
        """Raise SetUpError if its fail-safe is not in place. This only reads."""

    def is_armed(self, control: Any) -> bool:
        """Tell whether its fail-safe is known to be waiting to restore something."""
        return False

    def was_interrupted(self, control: Any) -> bool:
        """Tell whether a fail-safe may have acted since the last call."""
        return False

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


def position(value: object) -> bool:
    """Return whether a relay says that it is closed."""
    on = _POSITIONS.get(str(value).strip().lower())
    if on is None:
        raise DeviceError(f"{repr(value)[:40]} is neither on nor off", alive=None)
    return on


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


@dataclass(frozen=True, kw_only=True)
class Report:
    """How far a device's word can be trusted."""

    age_s: float | None = None
    """The time since the device last reported; None if that is unknown."""
    alive: bool | None = None
    """Whether the device is there, be its report old; None if the protocol cannot tell."""
    problem: str = ""
    """Why the value is missing."""


@dataclass(frozen=True)
class Reading(Report):
    """A sensor's value in its signal's unit. It is finite or None, but need not be plausible."""

    value: float | None = None


@dataclass(frozen=True)
class HeaterState(Report):
    """What a heater says that it was told. What it did is in `power`."""

    on: bool | None = None
    """None if that is unknown, or the heater is `foreign`."""
    foreign: bool = False
    """A heat pump holds a setpoint or mode that is neither its on nor its off."""
    setpoint_c: float | None = None
    defrosting: bool = False
    power: Reading | None = None
    interrupted: bool = False
    """A fail-safe may have switched it since the last reading, or a thermostat still holds it."""


@dataclass(frozen=True)
class ControlState(Report):
    """What a home's control holds, and what it takes, in its action's unit."""

    value: float | None = None
    """NaN if the device is in its own mode; None if that is unknown, or it is `foreign`."""
    foreign: bool = False
    """It is in a mode or state that its table does not name."""
    interrupted: bool = False
    """A fail-safe may have acted since the last reading."""
    inherited: bool = False
    """An earlier process has left its fail-safe armed, so the value may be heatlab's."""
    least: float = -math.inf
    most: float = math.inf
    step: float = 0
    origin: float = 0
    rounding: float = 0

    def nearest(self, value: float) -> float:
        """Return what the device would hold if it were asked for this."""
        value = min(max(value, self.least), self.most)
        if not self.step or math.isnan(value):
            return value
        steps = round((value - self.origin) / self.step)
        near = (round(self.origin + (steps + n) * self.step, 9) for n in (0, -1, 1))
        return next((float(each) for each in near if self.least <= each <= self.most), value)

    def holds(self, value: float) -> bool:
        """Tell whether it shows what it would after being asked for this."""
        if self.value is None or math.isnan(value):
            return self.value is not None and math.isnan(self.value)
        return min(abs(self.value - each) for each in (value, self.nearest(value))) <= self.rounding


@dataclass(frozen=True)
class Readings:
    """Every device at one moment. A sensor that the lab lacks is None."""

    indoor: Reading
    heaters: dict[str, HeaterState]
    outdoor: Reading | None = None
    irradiance: Reading | None = None
    power: Reading | None = None
    signals: dict[str, Reading] = field(default_factory=dict)
    """Every sensor, by the name of its signal."""
    controls: dict[str, ControlState] = field(default_factory=dict)
