"""Home Assistant's entities as sensors, heaters and controls."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.twin.core.settings import Settings, matching
from heatlab.twin.data.units import FAHRENHEIT
from heatlab.twin.devices.controls import SG_READY, ControlTable
from heatlab.twin.devices.driver import (
    SETPOINT_TOLERANCE_K,
    Answer,
    DeviceError,
    Driver,
    FailSafeError,
    HeaterTable,
    Held,
    LinkError,
    Raw,
    SensorTable,
    SetUpError,
    position,
    try_each,
)
from heatlab.twin.devices.home_assistant_api import SETTERS, Api, HomeAssistantLink, domain
from heatlab.twin.devices.meters import unit_of
from heatlab.twin.devices.settings import Devices
from heatlab.twin.devices.watchdog import ControlWatchdog, RelayWatchdog, Watchdog

ENTITY = r"[a-z_]{1,64}\.[a-z0-9_]{1,190}"
Entity = Annotated[str, matching(ENTITY, "an entity like sensor.room")]
_DOMAINS = {"relay": ("switch", "input_boolean"), "heat-pump": ("climate",)}
TAKES_A_TEMPERATURE = 1  # among the features of a climate entity, and of a water heater
_WHOLE_F = 1.0  # °F are often shown whole
_UNSTATED_ROUNDING_K = 0.5  # of a unit that states no step, and may hold whole degrees

# The REST API caches an entity's JSON, so its last_reported stands still until the value changes.
_LAST_REPORTS = (
    "[{{ now().timestamp() }}{% for each in entities %},"
    "{{ states[each].last_reported.timestamp() if states[each] else 0 }}{% endfor %}]"
)


class HomeAssistantSensor(SensorTable):
    """An entity's state, or one of its attributes."""

    entity: Entity
    """Its identifier, such as `sensor.lab_temperature`."""
    attribute: str | None = Field(default=None, min_length=1, max_length=100)
    """Read this instead of the state, such as a climate entity's `current_temperature`."""


class HomeAssistantHeater(HeaterTable):
    """A switch for a relay, or a climate entity for a heat pump."""

    only_for = {"relay": ("thermostat_entity",)}  # noqa: RUF012

    entity: Entity
    """Its identifier, such as `switch.heater` or `climate.lab`."""
    thermostat_entity: Entity | None = None
    """The room's own thermostat, which drives the same switch. It is off while heatlab commands."""

    @model_validator(mode="after")
    def _entity_suits_its_kind(self) -> Self:
        if domain(self.entity) not in _DOMAINS[self.kind]:
            domains = " or ".join(_DOMAINS[self.kind])
            raise ValueError(f'kind = "{self.kind}" needs a {domains} entity, not {self.entity}')
        if self.thermostat_entity == self.entity:
            raise ValueError("thermostat_entity must be another entity than the relay")
        return self

    @property
    def thermostat(self) -> str | None:
        return self.thermostat_entity

    @property
    def keeper(self) -> str | None:
        """A timer is enough where there is no thermostat to give the room back to."""
        is_needed = self.kind == "relay" and (self.has_thermostat or not self.timer_minutes)
        return "watchdog" if is_needed else None

    @property
    def watchdog(self) -> Watchdog:
        return RelayWatchdog(self.entity, self.thermostat_entity, self.exit_on)

    @property
    def target(self) -> str:
        return self.entity


class HomeAssistantPoint(Settings):
    """An entity that can be set."""

    entity: Entity
    """A `climate`, `water_heater` or `number` for a setting, a `select` for states or a mode, and a
    `switch` for a relay or a mode."""

    @property
    def key(self) -> str | None:
        """What its action calls the value; empty for a switch, and None if it cannot be set."""
        return SETTERS.get(domain(self.entity), (None, None))[1]

    def spelt(self, raw: Raw) -> str | float:
        """Return a value as its action takes it, and as its state shows it."""
        if self.key == "":
            return "on" if position(raw) else "off"
        return str(raw) if self.key == "option" else float(raw)


class HomeAssistantControl(HomeAssistantPoint, ControlTable):
    """A setting, or SG Ready's relays. Its fail-safe is heatlab's watchdog in Home Assistant."""

    second: HomeAssistantPoint | None = None
    """The `entity` of the second relay."""
    mode: HomeAssistantPoint | None = None
    """The `entity` of the mode."""

    def check_action(self, action: str) -> None:
        super().check_action(action)
        keys = ["value", *["temperature"] * (action.endswith("_c") and not self.offset_from_c)]
        if action == SG_READY:
            keys = [""] if self.is_relay else ["option", "value"]
        for role, point in self.points.items():
            suitable = ["option", "value", ""] if role == "mode" else keys
            if point.key not in suitable:
                domains = " or ".join(d for d, (_, key) in SETTERS.items() if key in suitable)
                raise ValueError(f"{point.entity} should be an entity of {domains}")
            options = self.modes if role == "mode" else self.states or []
            if point.key == "" and not set(options) <= {"on", "off"}:
                raise ValueError(f'the modes of {point.entity} are "on" and "off"')
            if point.key == "value" and any(isinstance(each, str) for each in options):
                raise ValueError(f"{point.entity} takes whole numbers, without quotes")

    def target_of(self, point: HomeAssistantPoint) -> str:
        return point.entity

    @property
    def keepers(self) -> tuple[str, ...]:
        return ("watchdog",)

    @property
    def watchdog(self) -> Watchdog:
        points = tuple((role, point.entity) for role, point in self.points.items())
        return ControlWatchdog(points, self.flash)


def watchdogs_of(devices: Devices) -> dict[str, Watchdog]:
    """Return the watchdog of each heater or control that needs one in Home Assistant."""
    return {
        name: each.watchdog
        for name, each in devices.commanded.items()
        if isinstance(each, HomeAssistantHeater | HomeAssistantControl)
        and "watchdog" in each.fail_safes
    }


class HomeAssistant(Driver):
    """Polls the REST API. An entity that is not `unavailable` counts as alive."""

    link_table = HomeAssistantLink
    sensor_table, heater_table = HomeAssistantSensor, HomeAssistantHeater
    control_table = HomeAssistantControl

    def __init__(
        self, link: HomeAssistantLink, devices: Sequence[Any], now_s: Callable[[], float]
    ) -> None:
        self._api, self._now_s = Api(link, self.check_deadline, now_s), now_s
        self._entities = sorted({device.entity for device in devices})
        self._may_render = True
        self._degrees, self._is_starting = "°C", False
        self._modes: dict[str, str] = {}  # in which each of the room's thermostats last ruled
        self._wound: dict[str, str] = {}  # the last change that is known of each watchdog's timer
        self._leaving: set[str] = set()  # thermostats told to go off, and not yet seen to be
        self._stopped: set[str] = set()  # thermostats that have to stay off
        self._units: dict[str, str | None] = {}  # of the controls' entities
        self._server_s = 0.0
        self._reported_s: dict[str, float] = {}  # on the server's clock
        self._first_seen: dict[str, tuple[float, float]] = {}  # that, and the same on ours

    def refresh(self) -> None:
        self._read_config()
        self._reported_s = {}
        if self._may_render:
            body = {"template": _LAST_REPORTS, "variables": {"entities": self._entities}}
            reply = self._api.request("template", body)
            if reply.status_code == 200:
                self._server_s, *reported_s = json.loads(reply.text)
                self._reported_s = dict(zip(self._entities, reported_s, strict=True))
                return
            # Only administrators may, and each refusal counts as a failed login.
            self._may_render = reply.status_code != 401
        self._server_s = parsedate_to_datetime(self._api.request("").headers["date"]).timestamp()

    def read_sensor(self, sensor: HomeAssistantSensor) -> Answer:
        state = self._api.state(sensor.entity)
        value, attributes = state["state"], state["attributes"]
        unit = attributes.get("unit_of_measurement")
        if sensor.attribute:
            if sensor.attribute not in attributes:
                raise DeviceError(f"{sensor.entity} has no attribute {sensor.attribute}", None)
            value, unit = attributes[sensor.attribute], attributes.get(f"{sensor.attribute}_unit")
            if domain(sensor.entity) in ("climate", "water_heater") and "temp" in sensor.attribute:
                unit = self._degrees
        return Answer(value, self._age_s(state), unit=unit)

    def read_heater(self, heater: HomeAssistantHeater) -> Answer:
        state = self._api.state(heater.entity)
        if state["state"] == "unknown":
            raise DeviceError(f"the state of {heater.entity} is unknown", alive=None)
        if heater.kind == "relay":
            interrupted = any([self._has_stirred(heater), self._thermostat_lingers(heater)])
            return Answer(state["state"], self._age_s(state), interrupted=interrupted)
        return Answer(
            state["attributes"].get("temperature"),
            self._age_s(state),
            unit=self._degrees,
            mode=state["state"],
            defrosting=state["attributes"].get("hvac_action") == "defrosting",
        )

    def check_heater(self, heater: HomeAssistantHeater, mode: str) -> None:
        self._check_it_has_started()
        state = self._api.json(f"states/{heater.entity}")
        if heater.kind == "heat-pump":
            self._check_heat_pump(heater, state, mode)
        if heater.thermostat_entity:
            self._api.json(f"states/{heater.thermostat_entity}")
        if heater.keeper:
            heater.watchdog.check(self._api)

    def switch(self, heater: HomeAssistantHeater, on: bool) -> None:
        self._stopped.discard(heater.thermostat_entity or "")
        try:
            self.beat(heater)
        except (FailSafeError, LinkError):
            raise
        except DeviceError:
            if not on:
                self._turn(heater.entity, False)
            raise
        self._take_over(heater, on)

    def beat(self, heater: HomeAssistantHeater) -> None:
        if not heater.keeper:
            return
        self._check_it_has_started()
        rules = self._thermostat_rules(heater)
        try:
            heater.watchdog.check(self._api)
        except FailSafeError:
            if not rules:  # nobody would do it after heatlab
                self.release(heater)
            raise
        heater.watchdog.arm(self._api, self._mode_before(heater))
        self._wound[heater.entity] = heater.watchdog.last_changed(self._api)

    def stop(self, heater: HomeAssistantHeater) -> None:
        if heater.thermostat_entity:
            self._stopped.add(heater.thermostat_entity)
        try_each(partial(self._disarm, heater), partial(self._take_over, heater, False))
        if heater.keeper:
            self._api.save_states()

    def switch_unit_off(self, heater: HomeAssistantHeater, mode: str) -> None:
        if "off" in self._api.state(heater.entity)["attributes"].get("hvac_modes", ()):
            self._api.call(heater.entity, "set_hvac_mode", hvac_mode="off")
        else:
            super().switch_unit_off(heater, mode)

    def release(self, heater: HomeAssistantHeater) -> None:
        # The thermostat will find its relay again if that is unavailable now.
        try_each(
            partial(self._turn, heater.entity, heater.exit_on), partial(self._let_rule, heater)
        )
        if heater.keeper:
            self._disarm(heater)
            self._api.save_states()
        self._modes.pop(heater.thermostat_entity or "", None)

    def set_setpoint(self, heater: HomeAssistantHeater, setpoint_c: float, mode: str) -> None:
        self._read_config()
        state = self._api.state(heater.entity)
        if setpoint_c == heater.on_c:  # what could not rest must not start
            self._check_heat_pump(heater, state, mode)
        target, fault = self._nearest(state, setpoint_c)
        # Many integrations ignore a mode that comes with a setpoint.
        set_mode = partial(self._api.call, heater.entity, "set_hvac_mode", hvac_mode=mode)
        set_target = partial(self._api.call, heater.entity, "set_temperature", temperature=target)
        try_each(*([] if state["state"] == mode else [set_mode]), set_target)
        if fault:
            raise SetUpError(fault)

    def catch_up(self) -> None:
        self._check_it_has_started()

    def read_point(self, control: HomeAssistantControl, point: HomeAssistantPoint) -> Held:
        state = self._api.state(point.entity)
        attributes, age_s = state["attributes"], self._age_s(state)
        if point.key not in ("temperature", "value"):
            return Held(state["state"], age_s, options=tuple(attributes.get("options", ())))
        held = _number(state) if point.key == "value" else _target(state, self._degrees)
        self._units[point.entity] = held.unit
        if held.unit == "°F":
            held = replace(held, rounding=_WHOLE_F)
            # A step stays in the device's own unit. No device in °F has these.
            if 0 < held.step < 1 or (control.offset_from_c and held.is_temperature):
                held = replace(held, step=held.step / FAHRENHEIT.scale, origin=FAHRENHEIT.zero)
        return replace(held, age_s=age_s)

    def write_point(
        self, control: HomeAssistantControl, point: HomeAssistantPoint, raw: Raw, timer_s: int
    ) -> None:
        (service, key), value = SETTERS[domain(point.entity)], point.spelt(raw)
        if key:
            self._api.call(point.entity, service, **{key: value})
        else:
            self._api.call(point.entity, f"{service}{value}")

    def arm(self, control: HomeAssistantControl, rest: Sequence[tuple[str, Raw]]) -> None:
        control.watchdog.check(self._api)
        values = {role: control.points[role].spelt(raw) for role, raw in rest}
        values["within"] = _WHOLE_F / 2 if self._units.get(control.entity) == "°F" else 1e-4
        control.watchdog.arm(self._api, json.dumps(values, ensure_ascii=False))
        self._wound[control.entity] = control.watchdog.last_changed(self._api)

    def let_go(self, control: HomeAssistantControl, is_at_rest: bool) -> None:
        self._wound.pop(control.entity, None)
        if is_at_rest and control.watchdog.is_armed(self._api):
            control.watchdog.disarm(self._api)
            self._api.save_states()

    def check_control(self, control: HomeAssistantControl) -> None:
        self._check_it_has_started()
        for point in control.points.values():
            state = self._api.json(f"states/{point.entity}")
            features = state["attributes"].get("supported_features", 0)
            if point.key == "temperature" and not features & TAKES_A_TEMPERATURE:
                raise SetUpError(f"{point.entity} takes no single target temperature")
        control.watchdog.check(self._api)

    def is_armed(self, control: HomeAssistantControl) -> bool:
        return control.watchdog.is_armed(self._api)

    def was_interrupted(self, control: HomeAssistantControl) -> bool:
        return self._has_stirred(control)

    def save_state(self) -> dict[str, Any]:
        return {"modes": dict(self._modes)}

    def load_state(self, state: dict[str, Any], away_s: float | None) -> None:
        self._modes = dict(state.get("modes", {}))

    def close(self) -> None:
        self._api.close()

    def _check_heat_pump(
        self, heater: HomeAssistantHeater, state: dict[str, Any], mode: str
    ) -> None:
        if mode not in state["attributes"].get("hvac_modes", [mode]):
            raise SetUpError(f"{heater.entity} has no mode {mode}")
        for key, setpoint_c in zip(("on_c", "off_c", "exit_c"), heater.setpoints_c, strict=True):
            if fault := self._nearest(state, setpoint_c)[1]:
                raise SetUpError(f"{key}: {fault}")

    def _nearest(self, state: dict[str, Any], setpoint_c: float) -> tuple[float, str]:
        """Return the nearest setpoint that the unit takes, and the fault if that is not near."""
        unit = unit_of(self._degrees, "setpoint_c")
        wanted = round(setpoint_c / unit.scale + unit.zero, 1)
        low, high = (state["attributes"].get(key, wanted) for key in ("min_temp", "max_temp"))
        target = min(max(wanted, low), high)
        if abs(target - wanted) * unit.scale <= SETPOINT_TOLERANCE_K:  # in °F its ends are rounded
            return target, ""
        return target, f"{state['entity_id']} takes {low:g} to {high:g} {unit.name}, not {wanted:g}"

    def _take_over(self, heater: HomeAssistantHeater, on: bool) -> None:
        def keep_the_thermostat_out() -> None:
            if thermostat and self._thermostat_rules(heater):
                self._leaving.add(thermostat)
                self._api.call(thermostat, "turn_off")
                self._turn(heater.entity, on)  # a thermostat opens its relay as it is turned off
            elif thermostat:
                self._api.state(thermostat)  # one that is unavailable may well be on

        thermostat = heater.thermostat_entity
        try_each(partial(self._turn, heater.entity, on), keep_the_thermostat_out)

    def _thermostat_rules(self, heater: HomeAssistantHeater) -> bool:
        """Tell whether the room's thermostat is on, and note its mode for its return."""
        if not (thermostat := heater.thermostat_entity):
            return False
        mode = self._api.json(f"states/{thermostat}")["state"]
        if domain(thermostat) == "climate" and mode not in ("off", "unknown", "unavailable"):
            self._modes[thermostat] = mode
        return mode not in ("off", "unavailable")

    def _thermostat_lingers(self, heater: HomeAssistantHeater) -> bool:
        thermostat = heater.thermostat_entity
        if thermostat in self._stopped:  # a restart may switch it on, by its initial_hvac_mode
            return self._thermostat_rules(heater)
        if thermostat in self._leaving and not self._thermostat_rules(heater):
            self._leaving.discard(thermostat)
        return thermostat in self._leaving

    def _mode_before(self, heater: HomeAssistantHeater) -> str | None:
        """Return it, if known. After a crash, only the watchdog may know it."""
        if not (thermostat := heater.thermostat_entity):
            return None
        if thermostat not in self._modes and (mode := heater.watchdog.mode(self._api)):
            self._modes[thermostat] = mode
        return self._modes.get(thermostat)

    def _let_rule(self, heater: HomeAssistantHeater) -> None:
        if not (thermostat := heater.thermostat_entity):
            return
        self._leaving.discard(thermostat)
        self._stopped.discard(thermostat)
        self._thermostat_rules(heater)
        if mode := self._mode_before(heater):  # turn_on would choose a mode of its own
            self._api.state(thermostat)
            self._api.call(thermostat, "set_hvac_mode", hvac_mode=mode)
        else:
            self._turn(thermostat, True)

    def _disarm(self, heater: HomeAssistantHeater) -> None:
        if heater.keeper:
            self._check_it_has_started()
            self._mode_before(heater)
            self._wound.pop(heater.entity, None)
            heater.watchdog.disarm(self._api)

    def _has_stirred(self, heater: HomeAssistantHeater | HomeAssistantControl) -> bool:
        """Tell whether the watchdog ran out, or Home Assistant restarted: both change its timer."""
        before = self._wound.get(heater.entity)
        if before is not None:
            self._wound[heater.entity] = heater.watchdog.last_changed(self._api)
        return self._is_starting or self._wound.get(heater.entity) != before

    def _check_it_has_started(self) -> None:
        """While it starts it answers, but may lack any entity."""
        self._read_config()
        if self._is_starting:
            raise DeviceError("Home Assistant is still starting")

    def _read_config(self) -> None:
        """Climate entities state no unit, and use the system's, which may change at any time."""
        try:
            config = self._api.json("config")
        except DeviceError as error:
            raise LinkError(str(error)) from None
        self._degrees = config["unit_system"]["temperature"]
        self._is_starting = config.get("state", "RUNNING") != "RUNNING"

    def _age_s(self, state: dict[str, Any]) -> float:
        """Take the age on the server's clock, which may be set wrong, and let it grow on ours."""
        entity, cached = state["entity_id"], state.get("last_reported") or state["last_updated"]
        reported_s = max(
            self._reported_s.get(entity, 0), datetime.fromisoformat(cached).timestamp()
        )
        age_s = max(self._server_s - reported_s, 0.0)
        if abs(self._first_seen.get(entity, (0, 0))[0] - reported_s) > 1e-5:
            self._first_seen[entity] = reported_s, self._now_s() - age_s
        return max(age_s, self._now_s() - self._first_seen[entity][1])

    def _turn(self, entity: str, on: bool) -> None:
        self._api.state(entity)  # a call to an unavailable entity succeeds, and does nothing
        self._api.call(entity, "turn_on" if on else "turn_off")


def _number(state: dict[str, Any]) -> Held:
    attributes = state["attributes"]
    return Held(
        state["state"],
        unit=attributes.get("unit_of_measurement"),
        least=attributes["min"],
        most=attributes["max"],
        step=attributes["step"],
        origin=attributes["min"],
        is_temperature=attributes.get("device_class") == "temperature",
    )


def _target(state: dict[str, Any], degrees: str) -> Held:
    """Return that of a climate entity or a water heater, which shows it rounded."""
    attributes = state["attributes"]
    step = attributes.get("target_temp_step", 0)
    # Limits are rounded too, and a climate entity refuses what is outside the true ones.
    margin = _WHOLE_F / 2 * (degrees == "°F")
    return Held(
        attributes.get("temperature"),
        unit=degrees,
        mode=state["state"],
        least=attributes.get("min_temp", -math.inf) + margin,
        most=attributes.get("max_temp", math.inf) - margin,
        step=step,
        rounding=0 if step else _UNSTATED_ROUNDING_K,
    )
