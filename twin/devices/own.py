"""The public protocol of a device of one's own, and the driver that holds it to a lab's rules.

Its tables are the same for every class, so that reading a lab's folder never runs the file.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.user_code import (
    CodeName,
    check_settings,
    check_storable,
    class_in,
    describe,
    file_and_class,
    keywords_of,
)
from heatlab.twin.devices.controls import ControlTable
from heatlab.twin.devices.driver import (
    WATCHDOG_S,
    Answer,
    DeviceError,
    Driver,
    HeaterTable,
    Held,
    Host,
    LinkError,
    LinkTable,
    Raw,
    SensorTable,
    try_each,
)

Channel = Annotated[str, Field(min_length=1, max_length=200)]


class Device:
    """The way to a lab's sensors and heaters. Subclass it, and name it as a link's `protocol`.

    It is built as `MyDevice(link, **settings)`, and may connect then. `link` has `host`, `port`
    and `timeout_s`. Calls come one at a time. After any exception it is closed, and built anew.

    Attributes
    ----------
    fail_safes : tuple of str
        What the hardware does by itself if heatlab falls silent: "timer" if `switch` and `write`
        pass their timer on, and "watchdog" if it has `arm`. Relays and a home's settings need one.

    Examples
    --------
    >>> import heatlab
    >>> class Thermometer(heatlab.Device):
    ...     def read(self, channel):
    ...         return 20.5
    >>> Thermometer(None).read("room")
    20.5
    """

    fail_safes: ClassVar[tuple[str, ...]] = ()

    def __init__(self, link: Any) -> None:
        self.link = link

    def read(self, channel: str) -> float | bool | str | None:
        """Return a sensor's value, a relay's position, a setting or a mode; None if unknown.

        Ask the hardware, and send it no command.
        """
        raise NotImplementedError

    def age_s(self, channel: str) -> float | None:
        """Return how old the value of the last `read` is, if it may be an old one."""
        return 0.0

    def switch(self, channel: str, on: bool, timer_s: int) -> None:
        """Close or open a relay. Unless `timer_s` is 0, the hardware opens it that much later.

        Each command starts the timer anew.
        """
        raise NotImplementedError

    def write(self, channel: str, value: float | str, timer_s: int) -> None:
        """Set a home's setting. Unless `timer_s` is 0, the hardware drops it that much later."""
        raise NotImplementedError

    def arm(self, channel: str, seconds: int, on: Any) -> None:
        """Have the hardware set a relay to `on` unless this is called again in time; 0 disarms.

        For a home's setting or mode, `on` is the value that it goes back to.
        """
        raise NotImplementedError

    def set_setpoint(self, channel: str, setpoint_c: float, mode: str) -> None:
        """Put a heat pump in the mode "heat" or "cool", and then give it a setpoint."""
        raise NotImplementedError

    def close(self) -> None:
        """Drop the connection, and leave the hardware as it is."""


class OwnLink(LinkTable):
    """A link of your own class. Any other key is a setting of that class."""

    model_config = ConfigDict(extra="allow")

    protocol: CodeName
    host: Host = "localhost"
    """Its name or address. With `port` and a heater's channel, it tells that heater from others."""
    port: int = Field(default=0, ge=0, le=65535)
    """Its port, if it has one."""

    @model_validator(mode="after")
    def _can_be_stored(self) -> Self:
        try:
            check_storable(self.model_extra or {}, "")
        except InputError as error:
            raise ValueError(str(error).removeprefix(".")) from None
        return self

    @property
    def family(self) -> str:
        return "own"  # a copy of the file reaches the same heater

    @property
    def server(self) -> tuple[str, int]:
        return self.host, self.port


class OwnSensor(SensorTable):
    """A value that the class reads."""

    channel: Channel
    """What the class is asked for."""


class OwnHeater(HeaterTable):
    """A heater that the class commands."""

    only_for = {"relay": ("watchdog_minutes",)}  # noqa: RUF012
    remedy = (
        "give it watchdog_minutes, or timer_minutes if it has no thermostat (docs/extending.md)"
    )

    channel: Channel
    """What the class is asked for, and told."""
    watchdog_minutes: float | None = Field(default=None, ge=6, le=1000)
    """The hardware hands the relay back this long after heatlab's last sign of life."""

    @property
    def target(self) -> str:
        return self.channel

    @property
    def sends_timer(self) -> bool:
        return True

    @property
    def keeper(self) -> str | None:
        return "watchdog" if self.watchdog_minutes else None


class OwnPoint(Settings):
    """A value that the class reads and writes."""

    channel: Channel
    """What the class is asked for, and told."""


class OwnControl(OwnPoint, ControlTable):
    """A setting, or SG Ready's relays."""

    remedy = "give it watchdog = true or timer_minutes (docs/extending.md)"

    second: OwnPoint | None = None
    """The `channel` of the second relay."""
    mode: OwnPoint | None = None
    """The `channel` of the mode."""
    watchdog: bool = False
    """The hardware puts it back 15 minutes after heatlab's last sign of life."""

    def target_of(self, point: OwnPoint) -> str:
        return point.channel

    @property
    def keepers(self) -> tuple[str, ...]:
        return ("watchdog",) * self.watchdog


class OwnDriver(Driver):
    """Builds the user's class within a call's time limit, since building may connect."""

    link_table, sensor_table, heater_table = OwnLink, OwnSensor, OwnHeater
    control_table = OwnControl

    def __init__(self, link: OwnLink, devices: Sequence[Any], now_s: Callable[[], float]) -> None:
        settings, (self._path, _) = link.model_extra or {}, file_and_class(link.protocol)
        found = class_in(link.protocol, Device, "protocol", settings)
        try:
            check_settings(found, "link", keywords_of(settings), "settings")
            keywords = keywords_of(settings, "settings")
        except InputError as error:  # the settings stand in the link's own table
            words = str(error).replace("settings: ", "protocol: ", 1).removeprefix("settings.")
            raise InputError(words) from None
        _check_abilities(found, [each for each in devices if not isinstance(each, OwnSensor)])
        self._build = partial(found, link, **keywords)
        self._device: Device | None = None

    def refresh(self) -> None:
        if self._device is None:
            try:
                self._device = self._build()
            except (Exception, SystemExit) as error:
                raise LinkError(self._cause(error)) from None

    def read_sensor(self, sensor: OwnSensor | OwnHeater | OwnPoint) -> Answer:
        value, age_s = self._call("read", sensor.channel), self._call("age_s", sensor.channel)
        if value is None:
            raise DeviceError("it gives no value", alive=None)
        if not (age_s is None or (isinstance(age_s, int | float) and age_s >= 0)):
            raise DeviceError("age_s must answer seconds, or None", alive=None)
        value = value.item() if isinstance(value, np.generic) else value
        # A wrong value is shown in the fault, and may be a whole reply.
        return Answer(value if isinstance(value, int | float) else scrubbed(str(value)), age_s)

    def read_heater(self, heater: OwnHeater) -> Answer:
        return self.read_sensor(heater)

    def switch(self, heater: OwnHeater, on: bool) -> None:
        if on:
            self.beat(heater)
            self._call("switch", heater.channel, True, heater.timer_s)
        else:
            try_each(partial(self.beat, heater), partial(self._set, heater, False))

    def beat(self, heater: OwnHeater) -> None:
        self._arm(heater, round(60 * (heater.watchdog_minutes or 0)))

    def stop(self, heater: OwnHeater) -> None:
        try_each(partial(self._arm, heater, 0), partial(self._set, heater, False))

    def release(self, heater: OwnHeater) -> None:
        self._set(heater, heater.exit_on)
        self._arm(heater, 0)

    def set_setpoint(self, heater: OwnHeater, setpoint_c: float, mode: str) -> None:
        self._call("set_setpoint", heater.channel, setpoint_c, mode)

    def read_point(self, control: OwnControl, point: OwnPoint) -> Held:
        answer = self.read_sensor(point)
        return Held(answer.value, answer.age_s)

    def write_point(self, control: OwnControl, point: OwnPoint, raw: Raw, timer_s: int) -> None:
        self._call("switch" if control.is_relay else "write", point.channel, raw, timer_s)

    def arm(self, control: OwnControl, rest: Sequence[tuple[str, Raw]]) -> None:
        for role, raw in rest if control.watchdog else ():
            self._call("arm", control.points[role].channel, WATCHDOG_S, raw)

    def let_go(self, control: OwnControl, is_at_rest: bool) -> None:
        for point in control.points.values() if control.watchdog and is_at_rest else ():
            self._call("arm", point.channel, 0, None)

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            with suppress(Exception, SystemExit):
                device.close()

    def _set(self, heater: OwnHeater, on: bool) -> None:
        self._call("switch", heater.channel, on, 0)

    def _arm(self, heater: OwnHeater, seconds: int) -> None:
        if heater.keeper:
            self._call("arm", heater.channel, seconds, heater.exit_on)

    def _call(self, method: str, *arguments: Any) -> Any:
        self.refresh()
        self.check_deadline()
        try:
            return getattr(self._device, method)(*arguments)
        except (Exception, SystemExit) as error:
            self.close()  # a late answer must not meet the next question
            raise DeviceError(f"{method}: {self._cause(error)}") from None

    def _cause(self, error: BaseException) -> str:
        is_worded = isinstance(error, HeatlabError)
        return (scrubbed(str(error)) if is_worded else describe(error, self._path))[-300:]


def _check_abilities(found: type[Device], commanded: Sequence[OwnHeater | OwnControl]) -> None:
    """Raise an InputError unless the class has each method and fail-safe that its tables need."""
    name, declared = found.__name__, found.fail_safes
    is_list = isinstance(declared, tuple | list | set | frozenset)
    if not is_list or any(each not in ("timer", "watchdog") for each in declared):
        raise InputError(f'protocol: {name}.fail_safes should be ("timer",), ("watchdog",) or both')
    methods = {"read"} | set(map(_method_for, commanded))
    for method in sorted(methods | ({"arm"} if "watchdog" in declared else set())):
        if getattr(found, method) is getattr(Device, method):
            raise InputError(f"protocol: {name} needs a method {method}")
    for each in commanded:
        is_heater = isinstance(each, OwnHeater)
        for needed in sorted({"timer", "watchdog"} & set(each.fail_safes) - set(declared)):
            key = f"{needed}_minutes" if is_heater or needed == "timer" else needed
            raise InputError(
                f"protocol: the {'heater' if is_heater else 'control'} on {each.channel} "
                f'has {key}, but {name}.fail_safes does not declare "{needed}"'
            )


def _method_for(table: OwnHeater | OwnControl) -> str:
    if isinstance(table, OwnControl):
        return "switch" if table.is_relay else "write"
    return "switch" if table.kind == "relay" else "set_setpoint"
