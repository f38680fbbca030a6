"""The keys of MQTT's links and devices."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from heatlab.twin.core.settings import FilePath, Settings, Variable, matching
from heatlab.twin.devices.controls import ControlTable
from heatlab.twin.devices.driver import HeaterTable, Host, LinkTable, Port, Raw, SensorTable

_LONGEST_ON_TIME_S = 6553  # Zigbee2MQTT sends it in tenths of a second, in 16 bits
Payload = Annotated[str, Field(min_length=1, max_length=2000)]
Key = Annotated[str, Field(min_length=1, max_length=200)]


def _one_topic(topic: str) -> str:
    if "#" in topic or "+" in topic or not topic.isprintable():
        raise ValueError("should be one topic, without the wildcards # and +")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(_one_topic)]


class MqttLink(LinkTable):
    """An MQTT broker."""

    usual_ports = (1883, 8883)

    host: Host
    """Its name or address."""
    port: Port | None = None
    """Its port. The default is 1883, or 8883 with TLS."""
    username: str | None = Field(default=None, min_length=1, max_length=200)
    """The user to log in as."""
    password_env: Variable | None = None
    """The environment variable that holds that user's password."""
    tls: bool = False
    """Encrypt the connection, and check the broker's certificate and name."""
    ca_file: FilePath | None = None
    """The certificate, in PEM form, of the authority to trust. The default is the system's."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.password_env and not self.username:
            raise ValueError("password_env needs a username")
        if self.ca_file and not self.tls:
            raise ValueError("ca_file needs tls = true")
        return self

    @property
    def server(self) -> tuple[str, int]:
        return self.host, self.port or (8883 if self.tls else 1883)


class Publishing(Settings):
    """Shows the lab's state, plan and saving in Home Assistant, by MQTT discovery."""

    link: str
    """The name of the link to the MQTT broker that Home Assistant uses."""
    id: (
        Annotated[str, matching(r"[a-z0-9]+(_[a-z0-9]+)*", "small letters, digits and _")] | None
    ) = Field(default=None, max_length=60)
    """What tells this lab from others on the broker. The default is the name of its folder."""
    prefix: Topic = "homeassistant"
    """The discovery prefix of Home Assistant's MQTT integration."""


class Publisher(Settings):
    """What sensors and heaters share."""

    topic: Topic
    """Where it reports: a sensor its value, a relay its position, a heat pump its setpoint."""
    key: Key | None = None
    """Where the value is in a JSON payload, such as `ENERGY.Power`. Lists count from 0.
    Without it, the payload is the value."""
    availability_topics: list[Topic] = Field(default=[], max_length=4)
    """Where it, and any bridge to it, says `online` or `offline`, or `true` or `false`."""

    @property
    def places(self) -> list[tuple[str, str | None]]:
        """The topic and key of each value that it reports."""
        return [(self.topic, self.key)]


class MqttSensor(Publisher, SensorTable):
    """A number on a topic."""


class Subscriber(Publisher):
    """What heaters and the points of controls share."""

    command_topic: Topic
    """Where it takes commands. They are never retained."""
    on_payload: Payload = "ON"
    """What closes the relay."""
    off_payload: Payload = "OFF"
    """What opens it."""
    timed_on_payload: Payload | None = None
    """What closes it for `{timer_s}` seconds.
    Without it, `timer_minutes` states what is set in the device."""

    @model_validator(mode="after")
    def _can_be_commanded(self) -> Self:
        if "{timer_s}" not in (self.timed_on_payload or "{timer_s}"):
            raise ValueError("timed_on_payload should hold {timer_s}")
        for key in ("on_payload", "off_payload"):
            if "{timer_s}" in getattr(self, key):
                raise ValueError(f"{key} cannot hold {{timer_s}}: that is for timed_on_payload")
        if self.on_payload == self.off_payload:
            raise ValueError("on_payload and off_payload must differ: a toggle cannot be repeated")
        if self.topic == self.command_topic:
            raise ValueError("topic must be where the device reports, not its command_topic")
        return self

    def switching(self, on: bool, timer_s: int) -> str:
        """Return what closes or opens its relay."""
        timed = (self.timed_on_payload or "").replace("{timer_s}", str(timer_s))
        return (timed or self.on_payload) if on else self.off_payload

    def _target(self, payload: str) -> str:
        # The channels of one device may share a topic, and differ only in their payloads.
        return f"{self.command_topic} {''.join(payload.lower().split())}"


class MqttHeater(Subscriber, HeaterTable):
    """A relay or heat pump that takes commands on a topic."""

    only_for = {  # noqa: RUF012
        "relay": (
            *("on_payload", "off_payload", "timed_on_payload", "last_will"),
            *("thermostat_topic", "thermostat_on_payload", "thermostat_off_payload"),
        ),
        "heat-pump": (
            "setpoint_payload",
            "mode_command_topic",
            "mode_payload",
            "mode_topic",
            "mode_key",
        ),
    }

    remedy = "leave out last_will = false"

    last_will: bool | None = None
    """If heatlab vanishes, the broker lets the room's own thermostat in, or else puts the relay
    in its exit state. The default is true."""
    thermostat_topic: Topic | None = None
    """Where the room's own thermostat is switched. It is off while heatlab commands."""
    thermostat_on_payload: Payload = "ON"
    """What lets that thermostat rule."""
    thermostat_off_payload: Payload = "OFF"
    """What keeps it out."""
    setpoint_payload: Payload = "{setpoint_c}"
    """What sets a heat pump to `{setpoint_c}`. It may also hold `{mode}`."""
    mode_command_topic: Topic | None = None
    """Where it takes its mode, if that is a command of its own."""
    mode_payload: Payload = "{mode}"
    """That command. `{mode}` stands for `heat` or `cool`, and in a stop for `off`."""
    mode_topic: Topic | None = None
    """Where it reports its mode. The default is `topic`, if there is a `mode_key`."""
    mode_key: Key | None = None
    """Where the mode is in a JSON payload."""

    @model_validator(mode="after")
    def _payloads_are_whole(self) -> Self:
        if self.timed_on_payload and not self.timer_minutes:
            raise ValueError("timed_on_payload needs timer_minutes")
        if "{setpoint_c}" not in self.setpoint_payload:
            raise ValueError("setpoint_payload should hold {setpoint_c}")
        return self

    @property
    def thermostat(self) -> str | None:
        return self.thermostat_topic

    @property
    def target(self) -> str:
        return self._target(self.off_payload if self.kind == "relay" else self.setpoint_payload)

    @property
    def sends_timer(self) -> bool:
        return self.timed_on_payload is not None

    @property
    def keeper(self) -> str | None:
        return "last will" if self.kind == "relay" and self.last_will is not False else None

    @property
    def has_zigbee_timer(self) -> bool:
        """Whether it is Zigbee's countdown, which only "off" cancels."""
        return '"on_time"' in (self.timed_on_payload or "")

    @property
    def timer_fault(self) -> str:
        """Why the timer that is sent cannot work, if that is so."""
        if self.has_zigbee_timer and self.timer_s > _LONGEST_ON_TIME_S:
            return f"timer_minutes can be {_LONGEST_ON_TIME_S // 60} at most with Zigbee's on_time"
        return ""

    @property
    def danger(self) -> str:
        if self.has_zigbee_timer and self.exit_on:
            return (
                "if heatlab dies, Zigbee's on_time opens the relay in spite of exit_on; "
                "leave out timer_minutes and timed_on_payload"
            )
        return super().danger

    @property
    def places(self) -> list[tuple[str, str | None]]:
        tells_mode = self.mode_topic or self.mode_key
        return super().places + [(self.mode_topic or self.topic, self.mode_key)] * bool(tells_mode)


class MqttPoint(Subscriber):
    """A value that is reported on one topic, and set on another."""

    payload: Payload = "{value}"
    """What sets it to `{value}`, unless it is a relay. It may also hold `{timer_s}`."""

    def setting(self, raw: Raw, timer_s: int) -> str:
        """Return the message that gives it a value."""
        if isinstance(raw, bool):
            return self.switching(raw, timer_s)
        text = str(int(raw) if isinstance(raw, float) and raw.is_integer() else raw)
        return self.payload.replace("{timer_s}", str(timer_s)).replace("{value}", text)


class MqttControl(MqttPoint, ControlTable):
    """A setting, or SG Ready's relays."""

    remedy = "leave out last_will = false, or give it timer_minutes or a watchdog_topic"

    second: MqttPoint | None = None
    """The topics and payloads of the second relay."""
    mode: MqttPoint | None = None
    """The topics and payload of the mode."""
    last_will: bool | None = None
    """If heatlab vanishes, the broker puts back what was found. The default is to use that, but
    not to trust it alone if the broker is on this machine."""
    watchdog_topic: Topic | None = None
    """Where the device takes a number of seconds, and 0 for never. Once these pass without
    another, it must go back to its own setting."""

    @model_validator(mode="after")
    def _payloads_are_whole(self) -> Self:
        for point in self.points.values():
            if "{value}" not in point.payload:
                raise ValueError("payload should hold {value}")
            if (point.timed_on_payload or "{timer_s}" in point.payload) and not self.timer_minutes:
                raise ValueError("{timer_s} needs timer_minutes")
        return self

    def target_of(self, point: MqttPoint) -> str:
        return point._target(point.off_payload if self.is_relay else point.payload)

    @property
    def keepers(self) -> tuple[str, ...]:
        return ("watchdog",) * bool(self.watchdog_topic) + ("last will",) * self._uses_wills

    @property
    def opens_in_order(self) -> bool:
        """Two last wills come in any order."""
        return self.second is None or self.fail_safes != ("last will",)

    @property
    def _uses_wills(self) -> bool:
        return self.last_will is not False

    def has_will(self, role: str) -> bool:
        """Whether this point gets a will. The second relay waits for another fail-safe, if any."""
        return self._uses_wills and not (role == "second" and self.opens_in_order)
