"""Home Assistant's sensors, switches and climate entities."""

import json
from collections.abc import Callable, Sequence
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.twin.core.settings import matching
from heatlab.twin.devices.driver import (
    SETPOINT_TOLERANCE_K,
    Answer,
    DeviceError,
    Driver,
    FailSafeError,
    HeaterTable,
    LinkError,
    SensorTable,
    SetUpError,
    try_each,
    unit_of,
)
from heatlab.twin.devices.home_assistant_api import Api, HomeAssistantLink, domain
from heatlab.twin.devices.watchdog import Watchdog

Entity = Annotated[str, matching(r"[a-z_]{1,64}\.[a-z0-9_]{1,190}", "an entity like sensor.room")]
_DOMAINS = {"relay": ("switch", "input_boolean"), "heat-pump": ("climate",)}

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
        return Watchdog(self.entity, self.thermostat_entity, self.exit_on)

    @property
    def target(self) -> str:
        return self.entity


class HomeAssistant(Driver):
    """Polls the REST API. An entity that is not `unavailable` counts as alive."""

    link_table = HomeAssistantLink
    sensor_table, heater_table = HomeAssistantSensor, HomeAssistantHeater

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
            if domain(sensor.entity) == "climate" and "temp" in sensor.attribute:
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
        unit = unit_of(self._degrees, "temperature")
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

    def _has_stirred(self, heater: HomeAssistantHeater) -> bool:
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
