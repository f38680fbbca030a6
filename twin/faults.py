"""The `[[faults]]` of a scenario."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from heatlab.twin.clock import HOUR_S, STEP_H, STEP_S
from heatlab.twin.settings import Settings
from heatlab.twin.span import as_datetime

Kind = Literal[
    "dead-sensor",
    "frozen-sensor",
    "absurd-sensor",
    "ignored-commands",
    "link-down",
    "switched-on",
    "switched-off",
    "late-prices",
    "missing-forecast",
    "controller-down",
    "lab-down",
]


class Fault(Settings):
    """Something that goes wrong on purpose, in a simulation or a rehearsal."""

    kind: Kind
    """What goes wrong."""
    start: Annotated[datetime, BeforeValidator(as_datetime)]
    """When it begins. Without an offset it is local time."""
    hours: float = Field(default=1, ge=STEP_H, le=24 * 1100)
    """How long it lasts. A switch by hand is over at once."""


class Faults:
    """Tells which faults hold in a step."""

    def __init__(self, faults: Sequence[Fault], timezone: str) -> None:
        self._spans = []
        for fault in faults:
            start = fault.start.replace(tzinfo=fault.start.tzinfo or ZoneInfo(timezone))
            start_s = -(-int(start.timestamp()) // STEP_S) * STEP_S
            lasts_s = STEP_S if fault.kind.startswith("switched") else fault.hours * HOUR_S
            self._spans.append((start_s, start_s + lasts_s, fault.kind))
        self._spans.sort(reverse=True)

    def at(self, time_s: float) -> dict[Kind, int]:
        """Return each kind that holds, with the step in which it began."""
        return {kind: start_s for start_s, end_s, kind in self._spans if start_s <= time_s < end_s}
