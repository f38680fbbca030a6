"""The `[[faults]]` of a scenario."""

from collections.abc import Container, Sequence
from datetime import datetime
from typing import Annotated, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, model_validator

from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import HOUR_S, STEP_H, STEP_S, as_datetime

Kind = Literal[
    "dead-sensor",
    "frozen-sensor",
    "absurd-sensor",
    "zero-sensor",
    "stuck-low-sensor",
    "stuck-high-sensor",
    "fallen-sensor",
    "sinking-sensor",
    "rising-sensor",
    "ignored-commands",
    "link-down",
    "switched-on",
    "switched-off",
    "late-prices",
    "missing-forecast",
    "controller-down",
    "lab-down",
]
SENSOR_FAULTS = tuple(kind for kind in get_args(Kind) if kind.endswith("-sensor"))
TANK = "tank"  # names its sensors, as a zone's name does that zone's

_POWER_ON_C = 85.0  # what a DS18B20 reports before its first measurement
_UNAVAILABLE_S = 1200
_STUCK_OFF_K, _FLICKER_K = 2.0, 0.1
_OUTDOOR_SHARE = 0.4  # of the air in the draught that a fallen sensor lies in
_DRIFT_K_H = 0.5


class Fault(Settings):
    """Something that goes wrong on purpose, in a simulation or a rehearsal."""

    kind: Kind
    """What goes wrong."""
    start: Annotated[datetime, BeforeValidator(as_datetime)]
    """When it begins. Without an offset it is local time."""
    hours: float = Field(default=1, ge=STEP_H, le=24 * 1100)
    """How long it lasts. A switch by hand is over at once."""
    sensor: str | None = Field(default=None, max_length=60)
    """In a home, the zone whose sensor fails, or `tank`. The default is the first zone."""

    @model_validator(mode="after")
    def _names_a_sensor_only_if_one_fails(self) -> Self:
        if self.sensor is not None and self.kind not in SENSOR_FAULTS:
            raise ValueError(f"{self.kind} is no fault of a sensor, so it takes no key sensor")
        return self


class Faults:
    """Tells which faults hold in a step."""

    def __init__(self, faults: Sequence[Fault], timezone: str) -> None:
        self._spans = []
        for fault in faults:
            start = fault.start.replace(tzinfo=fault.start.tzinfo or ZoneInfo(timezone))
            start_s = -(-int(start.timestamp()) // STEP_S) * STEP_S
            lasts_s = STEP_S if fault.kind.startswith("switched") else fault.hours * HOUR_S
            self._spans.append((start_s, start_s + lasts_s, fault.kind, fault.sensor or ""))
        self._spans.sort(reverse=True)

    def at(self, time_s: float, sensors: Container[str] = ("",)) -> dict[Kind, int]:
        """Return each kind that holds, with the step in which it began.

        Of the faults of sensors, those count that name one of `sensors`; "" stands for no name.
        """
        return {
            kind: start_s
            for start_s, end_s, kind, sensor in self._spans
            if start_s <= time_s < end_s and (sensor in sensors or kind not in SENSOR_FAULTS)
        }


def misread_c(
    kind: str, lasted_s: float, first_c: float, measured_c: float, outdoor_c: float
) -> float | None:
    """Return what the indoor sensor says under a fault that began when it said `first_c`."""
    flicker_k = _FLICKER_K * (lasted_s // STEP_S % 2)
    drift_k = _DRIFT_K_H * lasted_s / HOUR_S
    return {
        "dead-sensor": None,
        "frozen-sensor": first_c,
        "absurd-sensor": _POWER_ON_C,
        "zero-sensor": None if lasted_s < _UNAVAILABLE_S else 0.0,
        "stuck-low-sensor": first_c - _STUCK_OFF_K + flicker_k,
        "stuck-high-sensor": first_c + _STUCK_OFF_K + flicker_k,
        "fallen-sensor": measured_c + _OUTDOOR_SHARE * (outdoor_c - measured_c),
        "sinking-sensor": measured_c - drift_k,
        "rising-sensor": measured_c + drift_k,
    }[kind]
