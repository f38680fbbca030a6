"""A home battery: its limits, its losses, and what it does when left to itself.

The functions serve numbers and arrays over homes alike. Power is at the AC side; charging is
positive.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from pydantic import Field

from heatlab.twin.core.arrays import Floats, at_least, at_most, one_or_each, where
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import STEP_H

_KWH_PER_W = STEP_H / 1e3
_NONE = {"capacity_kwh": 0, "power_w": 0, "efficiency": 1, "initial_kwh": 0, "wear_eur_kwh": 0}


class Battery(Settings):
    """A battery. Unless a controller steers it, it stores surplus PV and covers the home's use."""

    capacity_kwh: float = Field(default=10, gt=0, le=1000)
    """The charge that can be used."""
    power_w: float = Field(default=5000, ge=100, le=1e6)
    """The most that it takes or gives."""
    round_trip: float = Field(default=0.9, ge=0.25, le=1)
    """The share of what it takes that it gives back. Charging and discharging lose alike."""
    wear_eur_kwh: float = Field(default=0, ge=0, le=10)
    """The cost of each kWh that it gives. It counts in the objective, and not in the bill."""
    initial_share: float = Field(default=0, ge=0, le=1)
    """How full it is at the start."""

    @property
    def efficiency(self) -> float:
        """The share that is left after charging, and again after discharging."""
        return float(self.round_trip**0.5)

    @property
    def initial_kwh(self) -> float:
        return self.initial_share * self.capacity_kwh

    def self_consumption_w(self, net_w: Floats, charge_kwh: float | None = None) -> Floats:
        """Return its power in consecutive steps, left to itself in a home that takes `net_w`."""
        charge_kwh = self.initial_kwh if charge_kwh is None else charge_kwh
        powers_w = []
        for wanted_w in (-net_w).tolist():
            powers_w.append(possible_w(self, charge_kwh, wanted_w))
            charge_kwh = charge_after_kwh(self, charge_kwh, powers_w[-1])
        return np.array(powers_w)


def ratings_of(batteries: Sequence[Battery | None]) -> Any:
    """Return the figures of each home's battery as one's. A home without one has one of no size."""
    each = {key: [getattr(own, key, none) for own in batteries] for key, none in _NONE.items()}
    return SimpleNamespace(**{key: one_or_each(values) for key, values in each.items()})


def possible_w(battery: Any, charge_kwh: Any, wanted_w: Any) -> Any:
    """Return the power nearest to `wanted_w` that a battery can hold for a step.

    `battery` has `capacity_kwh`, `power_w` and `efficiency`, as numbers or arrays.
    """
    room_w = (battery.capacity_kwh - charge_kwh) / battery.efficiency / _KWH_PER_W
    stock_w = charge_kwh * battery.efficiency / _KWH_PER_W
    most_w, least_w = at_most(room_w, battery.power_w), -at_most(stock_w, battery.power_w)
    return at_least(at_most(wanted_w, most_w), least_w) + 0.0  # never a negative zero


def charge_after_kwh(battery: Any, charge_kwh: Any, battery_w: Any) -> Any:
    """Return the charge after a step at a possible power."""
    stored_w = battery_w * where(battery_w > 0, battery.efficiency, 1 / battery.efficiency)
    return at_least(at_most(charge_kwh + stored_w * _KWH_PER_W, battery.capacity_kwh), 0.0)
