"""What a controller is told of a home: its labels, its settings and its tariff, but no building."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, over_homes
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEPS_PER_HOUR
from heatlab.twin.home.battery import Battery
from heatlab.twin.home.heat_pump import HeatPumpLabel, Steering
from heatlab.twin.home.pv import PvArray
from heatlab.twin.home.tank import LEGIONELLA_C, LEGIONELLA_EARLY_H, TankLabel

SETPOINT_ABOVE_K = 0.3
SG_BLOCKED, SG_NORMAL, SG_ENCOURAGED, SG_ORDERED = 1.0, 2.0, 3.0, 4.0


class Nameplate(Settings):
    """The data of a home that its owner can read off labels, menus and the energy contract."""

    zones: list[str]
    """The zones' names. The first one's signals have no prefix."""
    steering: Steering
    """How the heat pump is steered."""
    actions: dict[str, list[float]]
    """The least and the most of each action that a controller may ask for."""
    heat_pump: HeatPumpLabel
    tank: TankLabel | None = None
    pv: PvArray | None = None
    battery: Battery | None = None
    peak_eur_kw_month: float = 0
    """The charge on a calendar month's highest quarter-hour mean of import."""
    peak_floor_w: float = 0
    """The least peak that is charged."""
    connection_w: float | None = None
    """The most that the connection carries."""
    setpoint_changes_day: int = 48
    """How often each setpoint may change in any 24 hours. The last is kept for handing back."""
    setpoint_above_k: float = SETPOINT_ABOVE_K
    """How far above a zone's `low_c` the unit's own setpoint is."""
    preheat_h: list[int]
    """For each zone, how long before its `low_c` rises the unit raises its own setpoint."""
    legionella_c: float = LEGIONELLA_C
    """What the whole tank reaches once a week."""
    legionella_early_h: float = LEGIONELLA_EARLY_H
    """A controller may bring that cycle forward once `legionella_due_h` is no more than this."""

    @property
    def prefixes(self) -> list[str]:
        """What stands before the names of each zone's signals, such as `measured_c`."""
        return prefixes_of(self.zones)


def prefixes_of(zones: list[str]) -> list[str]:
    """Return what stands before the names of each zone's signals."""
    return ["", *(f"{name}_" for name in zones[1:])]


def own_setpoints_c(low_c: Floats, high_c: Floats, preheat_h: int) -> Floats:
    """Return the unit's own setpoint for each step of the week, from a zone's band.

    It changes only on the hour, and rises early enough for the emitter to warm the zone in time.
    """
    own_c = np.minimum(low_c + SETPOINT_ABOVE_K, (low_c + high_c) / 2)
    hourly_c = own_c.reshape(-1, STEPS_PER_HOUR).max(axis=1)
    ahead_c = np.max([np.roll(hourly_c, -hours) for hours in range(preheat_h + 1)], axis=0)
    tops_c = high_c.reshape(-1, STEPS_PER_HOUR).min(axis=1) - SETPOINT_ABOVE_K
    return np.maximum(hourly_c, np.minimum(ahead_c, tops_c)).repeat(STEPS_PER_HOUR)


def week_by_preheat(week_of: Callable[[int], Floats], preheat_h: Sequence[int]) -> list[Any]:
    """Return each step of a week that depends on each home's time for preheating."""
    hours, group_of = np.unique(preheat_h, return_inverse=True)
    return over_homes(np.column_stack([week_of(each) for each in hours.tolist()]), group_of)
