"""The keys that links, sensors and heaters have in every protocol."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, SerializeAsAny, model_validator

from heatlab.twin.rules.comfort import MinimumTime
from heatlab.twin.settings import Settings, matching

SETPOINT_TOLERANCE_K = 0.3  # a unit that counts whole °F is off by up to 0.28 K
WATCHDOG_S = 900  # three steps, so that a restart of heatlab does not set it off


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


class LinkTable(Settings):
    """A server or gateway that devices are reached through."""

    usual_ports: ClassVar[tuple[int, ...]] = ()
    """The ports on which one server commonly answers side by side."""

    protocol: str
    """One of those below. It decides the other keys, here and in each device."""
    timeout_s: float = Field(default=5, ge=0.05, le=60)
    """The longest wait for one answer. A command, or a round of readings, takes at most three."""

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
    The default is °C, W or W/m²."""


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
        """The guard that hands a relay back when heatlab falls silent, if it has one."""
        return None

    @property
    def acts_on_silence(self) -> bool:
        """Whether a guard may have handed it back while heatlab was away."""
        return self.keeper is not None

    @property
    def guards(self) -> tuple[str, ...]:
        """What acts if no further command comes."""
        if self.kind == "heat-pump":
            return ("setpoint",)
        return tuple(filter(None, ("timer" if self.timer_minutes else None, self.keeper)))

    @property
    def guard(self) -> str | None:
        """The first of its guards."""
        return next(iter(self.guards), None)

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
