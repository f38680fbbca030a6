"""The tables that describe a lab's devices. A link's protocol decides which keys they take.

Each protocol is loaded when a link names it, so that a simulation loads none.
"""

import re
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any, NoReturn, Self

from pydantic import (
    BeforeValidator,
    Field,
    SerializeAsAny,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from heatlab.twin.core.addresses import plain_host
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import Settings, parse, suggestion
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.devices.driver import KINDS, Driver, HeaterTable, LinkTable, SensorTable, unit_of

PROTOCOLS = {
    "home-assistant": "heatlab.twin.devices.home_assistant:HomeAssistant",
    "modbus": "heatlab.twin.devices.modbus:Modbus",
    "mqtt": "heatlab.twin.devices.mqtt:Mqtt",
    "file.py:Class": "heatlab.twin.devices.own:OwnDriver",
}

MOST_HEATERS = 2
MOST_LINKS = 8


def driver_of(protocol: str) -> type[Driver]:
    return resolve_name(PROTOCOLS["file.py:Class" if is_custom(protocol) else protocol])


def _refuse(*faults: str) -> NoReturn:
    """Report faults, each spelt `key: cause`, at their keys within the table being checked."""
    errors: list[Any] = [
        {"type": "value_error", "loc": (key,), "input": None, "ctx": {"error": cause}}
        for key, _, cause in (fault.partition(": ") for fault in faults)
    ]
    raise ValidationError.from_exception_data("Devices", errors)


def _parsed(model: type[Settings], values: Any, key: str, info: ValidationInfo) -> Any:
    try:
        return parse(model, values, table=key, folder=(info.context or {}).get("folder", Path()))
    except InputError as error:
        _refuse(*str(error).splitlines())


def _choice(values: Any, key: str, name: str, choices: list[str]) -> str:
    """Return the value of the key `name`, on which the other keys of the table depend."""
    if not isinstance(values, dict):
        _refuse(f"{key}: should be a table of keys")
    if name not in values:
        _refuse(f"{key}.{name}: this key is needed; {suggestion('', choices)}")
    if values[name] not in choices:
        _refuse(f"{key}.{name}: there is no such {name}; {suggestion(str(values[name]), choices)}")
    return values[name]


def named(tables: Any) -> dict[str, Any]:
    """Check the names of `[table.NAME]` tables, which end up in records and topics."""
    if not isinstance(tables, dict):
        raise ValueError("should be tables that each have a name, not a list or a value")
    for name in tables:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,31}", name):
            raise ValueError(f"the name {name[:40]!r} should be up to 32 letters, digits, - or _")
    return tables


def _links(tables: Any, info: ValidationInfo) -> dict[str, LinkTable]:
    def link(name: str, values: Any) -> LinkTable:
        if isinstance(values, LinkTable):
            return values
        protocol = values.get("protocol") if isinstance(values, dict) else None
        if not (isinstance(protocol, str) and is_custom(protocol)):
            protocol = _choice(values, name, "protocol", list(PROTOCOLS))
        return _parsed(driver_of(protocol).link_table, values, name, info)

    return {name: link(name, values) for name, values in named(tables).items()}


Links = Annotated[
    dict[str, SerializeAsAny[LinkTable]], Field(max_length=MOST_LINKS), BeforeValidator(_links)
]


def _driver(values: Any, key: str, info: ValidationInfo) -> type[Driver]:
    links = info.data["links"]
    return driver_of(links[_choice(values, key, "link", list(links))].protocol)


def _sensor(values: Any, key: str, info: ValidationInfo) -> SensorTable | None:
    if values is None or isinstance(values, SensorTable):
        return values
    sensor = _parsed(_driver(values, key, info).sensor_table, values, key, info)
    try:
        if sensor.unit is not None:
            unit_of(sensor.unit, KINDS[key.rpartition(".")[2]])
    except ValueError as error:
        _refuse(f"{key}.unit: {error}")
    return sensor


def _heater(values: Any, key: str, info: ValidationInfo) -> HeaterTable:
    if isinstance(values, HeaterTable):
        return values
    model = _driver(values, key, info).heater_table
    meter = _sensor(values.get("power"), f"{key}.power", info)
    return _parsed(model, values | {"power": meter}, key, info)


class Sensors(Settings):
    """The lab's sensors."""

    indoor: SerializeAsAny[SensorTable] | None = None
    """The room's temperature."""
    outdoor: SerializeAsAny[SensorTable] | None = None
    """The outdoor temperature."""
    irradiance: SerializeAsAny[SensorTable] | None = None
    """Global horizontal irradiance."""
    power: SerializeAsAny[SensorTable] | None = None
    """One power meter for all heaters."""


class Devices(Settings):
    """A lab's sensors and heaters, and the links that reach them."""

    links: Links = Field(default={})
    sensors: Sensors = Field(default_factory=Sensors)
    heaters: dict[str, SerializeAsAny[HeaterTable]] = Field(default={}, max_length=MOST_HEATERS)

    # Without valid links nothing can be said of a device, and the links' faults are reported.

    @field_validator("sensors", mode="before")
    @classmethod
    def _sensors_by_protocol(cls, tables: Any, info: ValidationInfo) -> Any:
        if "links" not in info.data:
            return {}
        if not isinstance(tables, dict):
            return tables
        return tables | {key: _sensor(tables[key], key, info) for key in KINDS if key in tables}

    @field_validator("heaters", mode="before")
    @classmethod
    def _heaters_by_protocol(cls, tables: Any, info: ValidationInfo) -> Any:
        if "links" not in info.data:
            return {}
        return {name: _heater(values, name, info) for name, values in named(tables).items()}

    @model_validator(mode="after")
    def _heaters_differ(self) -> Self:
        addresses = list(self.heater_addresses().values())
        if len(set(addresses)) < len(addresses):
            raise ValueError(f"both heaters are the same device, {addresses[0]}")
        return self

    def heater_addresses(self) -> dict[str, str]:
        """Return which thing each heater is, whatever its name and other keys. None is secret."""
        return {name: self.heater_address(name) for name in self.heaters}

    def heater_address(self, name: str, host: str | None = None) -> str:
        """Return that of one heater, with another `host` for its server if one is given."""
        heater = self.heaters[name]
        link = self.links[heater.link]
        own_host, port = link.server
        port = link.usual_ports[0] if port in link.usual_ports else port
        return f"{link.family} {plain_host(host or own_host)}:{port} {heater.target}"
