"""The table that describes an emulated lab."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from heatlab.twin.core.addresses import is_loopback
from heatlab.twin.core.settings import Settings, suggestion
from heatlab.twin.devices.driver import HeaterKind, Setpoint
from heatlab.twin.devices.settings import MOST_HEATERS, Links, named

OWN_LINK = "modbus"
FRONTS = {
    "home-assistant": "heatlab.twin.emulator.home_assistant:HomeAssistantFront",
    "modbus": "heatlab.twin.emulator.modbus:ModbusFront",
    "mqtt": "heatlab.twin.emulator.mqtt:MqttFront",
}


class EmulatedHeater(Settings):
    """An emulated heater with its own power meter. Two share `room.heat_w` equally."""

    link: str = OWN_LINK
    """The name of its link."""
    kind: HeaterKind = "relay"
    """A `relay` heats at once. A `heat-pump` is a split unit with its own thermostat."""
    timer_minutes: int = Field(default=15, ge=0, le=1000)
    """A relay opens this long after it was last told to close; 0 for no timer."""
    thermostat: bool = True
    """The room's own thermostat drives a relay while heatlab does not."""
    on_c: Setpoint | None = None
    """The setpoint that makes a split unit run. The default is 2 K beyond the band."""
    off_c: Setpoint | None = None
    """The setpoint that makes it rest. The default is 2 K beyond the band's other edge."""
    start_delay_minutes: int = Field(default=3, ge=0, le=60)
    """The time from a split unit's decision to its first heat."""
    defrost_after_minutes: int = Field(default=60, ge=1, le=1440)
    """It defrosts after heating this long at less than 5 °C outdoors."""
    defrost_minutes: int = Field(default=5, ge=0, le=60)
    """A defrost draws full power for this long, and gives no heat."""
    standby_w: float = Field(default=10, ge=0, le=1000)
    """A split unit's power at rest."""

    @model_validator(mode="after")
    def _timer_outlasts_a_step(self) -> Self:
        if 0 < self.timer_minutes < 6:
            raise ValueError("timer_minutes should be 0, or at least 6 to outlast a step")
        return self


class Emulation(Settings):
    """An emulated lab: the `[room]` or `[home]` behind real protocols, on this machine alone."""

    links: Links = Field(default={})
    """An MQTT broker or Home Assistant on this machine. The link `modbus` is always there."""
    modbus_port: int = Field(default=0, ge=0, le=65535)
    """The port of its own Modbus server; 0 for any free one."""
    sensor_link: str = OWN_LINK
    """The link of the sensors, and of a home's meters."""
    report_on_change: bool = False
    """The indoor sensor reports only when its value changes. See `room.sensor_resolution_k`."""
    heaters: Annotated[dict[str, EmulatedHeater], BeforeValidator(named)] = Field(
        default_factory=lambda: {"heater": EmulatedHeater()}, min_length=1, max_length=MOST_HEATERS
    )
    control_link: str | None = None
    """The link of a home's controls. The default is `sensor_link`."""
    control_links: dict[str, str] = Field(default={}, max_length=100)
    """Another link for some of them, by their actions."""
    unbound: list[str] = Field(default=[], max_length=100)
    """The signals and actions of a home that get no device."""
    sg_ready: Literal["relays", "states"] = "relays"
    """SG Ready is two relays, or one setting with four states."""
    curve_offset: bool = False
    """A zone is steered by its heating curve's offset, in place of a setpoint."""
    counters: bool = False
    """Electricity meters count kWh, with each direction apart, and the battery shows percent."""
    coarse: bool = False
    """Settings have steps: 0.5 K for a zone, 1 K for the tank, and 10 W."""

    def link_of(self, action: str) -> str:
        """Return the name of a control's link."""
        return self.control_links.get(action) or self.control_link or self.sensor_link

    @model_validator(mode="after")
    def _links_are_local(self) -> Self:
        for name, link in self.links.items():
            if OWN_LINK in (name, link.protocol):
                raise ValueError(f"links.{name}: the emulator brings its own link {OWN_LINK}")
            if link.protocol not in FRONTS:
                raise ValueError(f"links.{name}: the emulator has no devices for {link.protocol}")
            if not is_loopback(link.server[0]):
                raise ValueError(f"links.{name}: should be on this machine, at 127.0.0.1")
        known = [OWN_LINK, *self.links]
        used = {f"heaters.{name}.link": heater.link for name, heater in self.heaters.items()}
        used |= {f"control_links.{action}": link for action, link in self.control_links.items()}
        used |= {"control_link": self.control_link} if self.control_link else {}
        for key, name in (used | {"sensor_link": self.sensor_link}).items():
            if name not in known:
                raise ValueError(f"{key}: there is no such link; {suggestion(name, known)}")
        return self
