"""The keys of Home Assistant's devices."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from heatlab.twin.devices.home_assistant_api import domain
from heatlab.twin.devices.home_assistant_watchdog import Watchdog
from heatlab.twin.devices.tables import HeaterTable, SensorTable
from heatlab.twin.settings import matching

Entity = Annotated[str, matching(r"[a-z_]{1,64}\.[a-z0-9_]{1,190}", "an entity like sensor.room")]
_DOMAINS = {"relay": ("switch", "input_boolean"), "heat-pump": ("climate",)}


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
