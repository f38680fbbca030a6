"""Home Assistant's sensors, switches and climate entities."""

import json
from collections.abc import Callable, Sequence
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.twin.devices.driver import Answer, DeviceError, Driver, LinkError
from heatlab.twin.devices.home_assistant_api import Api, HomeAssistantLink
from heatlab.twin.devices.tables import HeaterTable, SensorTable
from heatlab.twin.devices.units import unit_of
from heatlab.twin.settings import matching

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
        if _domain(self.entity) not in _DOMAINS[self.kind]:
            domains = " or ".join(_DOMAINS[self.kind])
            raise ValueError(f'kind = "{self.kind}" needs a {domains} entity, not {self.entity}')
        if self.thermostat_entity == self.entity:
            raise ValueError("thermostat_entity must be another entity than the relay")
        return self

    @property
    def thermostat(self) -> str | None:
        return self.thermostat_entity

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
        self._api, self._now_s = Api(link, self.check_deadline), now_s
        self._entities = sorted({device.entity for device in devices})
        self._may_render = True
        self._degrees = "°C"
        self._server_s = 0.0
        self._reported_s: dict[str, float] = {}  # on the server's clock
        self._first_seen: dict[str, tuple[float, float]] = {}  # that, and the same on ours

    def refresh(self) -> None:
        self._read_degrees()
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
        state = self._state(sensor.entity)
        value, attributes = state["state"], state["attributes"]
        unit = attributes.get("unit_of_measurement")
        if sensor.attribute:
            if sensor.attribute not in attributes:
                raise DeviceError(f"{sensor.entity} has no attribute {sensor.attribute}", None)
            value, unit = attributes[sensor.attribute], attributes.get(f"{sensor.attribute}_unit")
            if _domain(sensor.entity) == "climate" and "temp" in sensor.attribute:
                unit = self._degrees
        return Answer(value, self._age_s(state), unit=unit)

    def read_heater(self, heater: HomeAssistantHeater) -> Answer:
        state = self._state(heater.entity)
        if state["state"] == "unknown":
            raise DeviceError(f"the state of {heater.entity} is unknown", alive=None)
        if heater.kind == "relay":
            return Answer(state["state"], self._age_s(state))
        return Answer(
            state["attributes"].get("temperature"),
            self._age_s(state),
            unit=self._degrees,
            mode=state["state"],
            defrosting=state["attributes"].get("hvac_action") == "defrosting",
        )

    def switch(self, heater: HomeAssistantHeater, on: bool) -> None:
        self._turn(heater.entity, on)
        thermostat = heater.thermostat_entity
        if thermostat and self._state(thermostat)["state"] != "off":
            self._turn(thermostat, False)
            self._turn(heater.entity, on)  # a thermostat opens its relay as it is turned off

    def release(self, heater: HomeAssistantHeater) -> None:
        try:
            self._turn(heater.entity, heater.exit_on)
        finally:  # the thermostat will find its relay again if that is unavailable now
            if heater.thermostat_entity:
                self._turn(heater.thermostat_entity, True)

    def set_setpoint(self, heater: HomeAssistantHeater, setpoint_c: float, mode: str) -> None:
        self._read_degrees()
        unit, state = unit_of(self._degrees, "temperature"), self._state(heater.entity)
        target = round(setpoint_c / unit.scale + unit.zero, 1)
        low, high = (state["attributes"].get(key, target) for key in ("min_temp", "max_temp"))
        if not low <= target <= high:
            problem = f"{heater.entity} takes {low:g} to {high:g} {unit.name}, not {target:g}"
            raise DeviceError(problem)
        if state["state"] != mode:  # many integrations ignore a mode that comes with a setpoint
            self._call(heater.entity, "set_hvac_mode", hvac_mode=mode)
        self._call(heater.entity, "set_temperature", temperature=target)

    def close(self) -> None:
        self._api.close()

    def _read_degrees(self) -> None:
        """Climate entities state no unit, and use the system's, which may change at any time."""
        try:
            self._degrees = self._api.json("config")["unit_system"]["temperature"]
        except DeviceError as error:
            raise LinkError(str(error)) from None

    def _state(self, entity: str) -> dict[str, Any]:
        state = self._api.json(f"states/{entity}")
        if state["state"] == "unavailable":
            raise DeviceError(f"{entity} is unavailable")
        return state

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
        self._state(entity)  # a call to a missing or unavailable entity succeeds, and does nothing
        self._call(entity, "turn_on" if on else "turn_off")

    def _call(self, entity: str, service: str, **data: Any) -> None:
        self._api.json(f"services/{_domain(entity)}/{service}", {"entity_id": entity, **data})


def _domain(entity: str) -> str:
    return entity.partition(".")[0]
