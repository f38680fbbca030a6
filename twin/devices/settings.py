"""The tables that describe a lab's devices. A link's protocol decides which keys they take.

Each protocol is loaded when a link names it, so that a simulation loads none.
"""

import re
from pathlib import Path
from pkgutil import resolve_name
from typing import Annotated, Any, NoReturn, Self

from pydantic import (
    BeforeValidator,
    ConfigDict,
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
from heatlab.twin.devices.controls import ControlTable
from heatlab.twin.devices.driver import Driver, HeaterTable, LinkTable, SensorTable
from heatlab.twin.devices.meters import OUTFLOWS, signal_of, unit_of

PROTOCOLS = {
    "home-assistant": "heatlab.twin.devices.home_assistant:HomeAssistant",
    "modbus": "heatlab.twin.devices.modbus:Modbus",
    "mqtt": "heatlab.twin.devices.mqtt:Mqtt",
    "file.py:Class": "heatlab.twin.devices.own:OwnDriver",
}

MOST_HEATERS = 2
MOST_LINKS = 8
_ACTIONS = ["setpoint_c", "tank_setpoint_c", "sg_ready", "heat_pump_w", "to_tank"]
_ACTIONS += ["battery_w", "export_limit_w"]
_ZONE = "[a-z][a-z0-9_]{0,31}_"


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
            may_count = "." not in key and not info.data.get("heaters")
            unit_of(sensor.unit, signal_of(key.rpartition(".")[2]), may_count)
    except ValueError as error:
        _refuse(f"{key}.unit: {error}")
    return sensor


def _heater(values: Any, key: str, info: ValidationInfo) -> HeaterTable:
    if isinstance(values, HeaterTable):
        return values
    model = _driver(values, key, info).heater_table
    meter = _sensor(values.get("power"), f"{key}.power", info)
    return _parsed(model, values | {"power": meter}, key, info)


def _control(values: Any, action: str, info: ValidationInfo) -> ControlTable:
    if isinstance(values, ControlTable):
        return values
    if action not in _ACTIONS and not re.fullmatch(f"{_ZONE}setpoint_c", action):
        _refuse(f"{action}: there is no such action; {suggestion(action, _ACTIONS)}")
    if (model := _driver(values, action, info).control_table) is None:
        _refuse(f"{action}.link: its protocol has no controls")
    is_stored = action.endswith("_c") or "states" in values
    control = _parsed(model, {"flash": is_stored} | values, action, info)
    try:
        control.check_action(action)
    except ValueError as error:
        _refuse(f"{action}: {error}")
    return control


class Sensors(Settings):
    """The lab's sensors. All but the first four are a home's, as is `ZONE_measured_c`."""

    model_config = ConfigDict(extra="allow")

    indoor: SerializeAsAny[SensorTable] | None = None
    """The temperature of the room, or of a home's first zone."""
    outdoor: SerializeAsAny[SensorTable] | None = None
    """The outdoor temperature."""
    irradiance: SerializeAsAny[SensorTable] | None = None
    """Global horizontal irradiance."""
    power: SerializeAsAny[SensorTable] | None = None
    """One power meter for all heaters, or for a home's heat pump with its backup element."""
    tank_c: SerializeAsAny[SensorTable] | None = None
    """The top of the hot-water tank."""
    tank_middle_c: SerializeAsAny[SensorTable] | None = None
    """What the tank's thermostat reads."""
    legionella_due_h: SerializeAsAny[SensorTable] | None = None
    """The time until the next legionella cycle."""
    supply_c: SerializeAsAny[SensorTable] | None = None
    """The supply water."""
    heat_w: SerializeAsAny[SensorTable] | None = None
    """The heat to the zones."""
    tank_heat_w: SerializeAsAny[SensorTable] | None = None
    """The heat to the tank."""
    backup_w: SerializeAsAny[SensorTable] | None = None
    """The backup element."""
    load_w: SerializeAsAny[SensorTable] | None = None
    """The household, without heat pump and battery."""
    pv_w: SerializeAsAny[SensorTable] | None = None
    """What the PV gives."""
    battery_w: SerializeAsAny[SensorTable] | None = None
    """The battery's power. Charging is positive."""
    battery_discharge_w: SerializeAsAny[SensorTable] | None = None
    """Its discharging, if `battery_w` meters only its charging."""
    battery_kwh: SerializeAsAny[SensorTable] | None = None
    """Its charge, which may be in `%`."""
    grid_w: SerializeAsAny[SensorTable] | None = None
    """The power from the grid. Import is positive."""
    grid_export_w: SerializeAsAny[SensorTable] | None = None
    """The export, if `grid_w` meters only the import."""

    @model_validator(mode="after")
    def _have_both_directions(self) -> Self:
        for outflow, inflow in OUTFLOWS.items():
            if getattr(self, outflow) and not getattr(self, inflow):
                raise ValueError(f"{outflow} needs {inflow}, the meter of the other direction")
        return self

    def bound(self) -> dict[str, SensorTable]:
        """Return those that it has, by the names of their signals."""
        return {signal_of(key): table for key, table in self if table is not None}


class Devices(Settings):
    """A lab's sensors, its heaters or controls, and the links that reach them."""

    links: Links = Field(default={})
    heaters: dict[str, SerializeAsAny[HeaterTable]] = Field(default={}, max_length=MOST_HEATERS)
    sensors: Sensors = Field(default_factory=Sensors)
    controls: dict[str, SerializeAsAny[ControlTable]] = Field(default={})
    """A home's settings, as a table for each action that is bound."""

    # Without valid links nothing can be said of a device, and the links' faults are reported.

    @field_validator("sensors", mode="before")
    @classmethod
    def _sensors_by_protocol(cls, tables: Any, info: ValidationInfo) -> Any:
        if "links" not in info.data:
            return {}
        if not isinstance(tables, dict):
            return tables
        known = list(Sensors.model_fields)
        for key in tables:
            if key not in known and not re.fullmatch(f"{_ZONE}measured_c", key):
                meant = next((each for each in known if signal_of(each) == key), key)
                _refuse(f"{key}: unknown key; {suggestion(meant, known)}")
        return {key: _sensor(values, key, info) for key, values in tables.items()}

    @field_validator("controls", mode="before")
    @classmethod
    def _controls_by_protocol(cls, tables: Any, info: ValidationInfo) -> Any:
        if "links" not in info.data:
            return {}
        if not isinstance(tables, dict):
            return tables
        return {action: _control(values, action, info) for action, values in tables.items()}

    @field_validator("heaters", mode="before")
    @classmethod
    def _heaters_by_protocol(cls, tables: Any, info: ValidationInfo) -> Any:
        if "links" not in info.data:
            return {}
        return {name: _heater(values, name, info) for name, values in named(tables).items()}

    @model_validator(mode="after")
    def _heaters_differ(self) -> Self:
        addresses = [self.heater_address(name) for name in self.heaters]
        if len(set(addresses)) < len(addresses):
            raise ValueError(f"both heaters are the same device, {addresses[0]}")
        return self

    @model_validator(mode="after")
    def _controls_differ(self) -> Self:
        if self.heaters and self.controls:
            raise ValueError("heaters are for a room, and controls for a home: give one of them")
        users: dict[tuple[str, str], str] = {}
        for action, control in self.controls.items():
            for target in map(control.target_of, control.points.values()):
                if other := users.get((control.link, target)):
                    raise ValueError(f"controls.{action}: {target} is already used by {other}")
                users[control.link, target] = action
        return self

    @property
    def commanded(self) -> dict[str, HeaterTable | ControlTable]:
        """A room's heaters, or a home's controls."""
        return {**self.heaters, **self.controls}

    def heater_addresses(self) -> dict[str, str]:
        """Return which thing each heater or control is, whatever its other keys. None is secret."""
        return {name: self.heater_address(name) for name in self.commanded}

    def heater_address(self, name: str, host: str | None = None) -> str:
        """Return that of one heater, with another `host` for its server if one is given."""
        heater = self.commanded[name]
        link = self.links[heater.link]
        own_host, port = link.server
        port = link.usual_ports[0] if port in link.usual_ports else port
        return f"{link.family} {plain_host(host or own_host)}:{port} {heater.target}"
