"""A room's log as calibration takes it, and what the user knows beyond it."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal

import numpy as np
from pydantic import Field

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.coordinates import room_with
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.data.context import Context
from heatlab.twin.errors import InputError
from heatlab.twin.plant.room import Room
from heatlab.twin.settings import FilePath, Settings, parse
from heatlab.twin.span import Span


class Options(Settings):
    """What the user knows beyond the log. Each key is a flag of `heatlab calibrate`."""

    heat_w: float | None = Field(default=None, gt=0, le=1e7)
    cop: float | None = Field(default=None, ge=0.1, le=20)
    mode: Literal["heating", "cooling"] | None = None
    weather: FilePath | None = None
    controller: str | None = None

    @property
    def cooling(self) -> bool | None:
        return None if self.mode is None else self.mode == "cooling"

    def rated(self, room: Room) -> Room:
        """Return a room whose heater is as the user says."""
        return room.model_copy(update=self.model_dump(include={"heat_w", "cop"}, exclude_none=True))


@dataclass(frozen=True, eq=False)
class Measurements:
    """A log, and what is known of its heater and its origin."""

    log: RoomLog
    heater: Room  # only its rating counts
    cooling: bool | None  # None if the log has to tell
    origin: str
    guessed: tuple[str, ...] = ()  # of "heat_w" and "cop", those that nobody gave or measured
    is_metered: bool = False  # the log has electric power
    is_rated_by_a_lab: bool = False  # nothing but a real room's scenario gives the heater
    sha256: str | None = None
    synthetic: bool = False  # the room is a model
    generated: frozenset[str] = frozenset()  # of "weather" and "prices"
    is_a_run: bool = False
    run: Scenario | None = None
    prices_eur_mwh: Floats | None = None
    is_imbalance: bool = False  # of a lab's prices
    credits: list[str] = field(default_factory=list)


def timezone_of(start_s: float, context: Context) -> str | None:
    """Return the zone of a scenario for this log, or None if it counts elapsed time."""
    if datetime.fromtimestamp(max(start_s, 0), UTC).year <= 1970:
        return None
    try:
        return parse(Span, {"timezone": context.hints.timezone}).timezone
    except InputError:
        return Span().timezone


def with_cop(heater: Room, heat_w: Floats, power_w: Floats) -> Room:
    """Return the heater with the COP that its heat and its power show."""
    both = np.isfinite(heat_w + power_w)
    if not power_w[both].sum() > 0:
        return heater
    cop = np.abs(heat_w[both]).sum() / power_w[both].sum()
    return room_with(heater, {"cop": cop, "cop_slope_per_k": 0})
