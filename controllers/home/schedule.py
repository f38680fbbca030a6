"""What goes into a home's plan beside model and forecast, and the schedule that comes out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from heatlab.controllers.base import State
from heatlab.twin.core.arrays import Floats, Ints

TANK_RATE = 0.5  # the heat of a reheat, as a share of the rated heat

PowerShare = Callable[[Floats, Floats], Floats]
"""True over modelled electricity for the zones, by outdoor temperature and heat."""


class Zones(Enum):
    """What a plan does with the zones' heat."""

    PLANNED = auto()
    RAISED = auto()  # the unit holds the band's lower edge, and the plan only adds heat
    LEFT = auto()  # to the unit: the plan only reckons with its power


@dataclass(frozen=True, kw_only=True)
class Start:
    """Where a plan begins. A tank or battery that is NaN is left out of it."""

    nodes_c: Floats  # the four states of the building's filter
    zones: Zones = Zones.PLANNED
    level_k: float = 0.0  # where the unit holds the room, above its own setpoint
    is_on: bool = False
    start_cost_eur: float = 0.0  # the owner's, beside the plan's own reluctance
    tank_c: float = math.nan  # the mean of all its water
    tank_waits: bool = False  # it is too warm for a reheat to begin
    legionella_due_h: float = math.inf
    battery_kwh: float = math.nan
    peak_w: float = 0.0  # the import that costs no peak charge
    month_left_h: float = 720.0
    raised_k: float = 0.0  # added to the band's lower edge
    doubt: float = 1.0  # scales the margins for the errors of forecasts
    firmness: float = 1.0  # scales how sharply a plan turns from the band's lower edge


@dataclass(frozen=True, kw_only=True)
class Correction:
    """What a learner adds to the model. A number may be an array, with a value an interval."""

    gains_k: Any = 0.0  # heat that the building's model misses, as kelvins outdoors
    sun_w_m2: Any = 0.0  # the same, as irradiance
    power_share: PowerShare | None = None


class Nudge(NamedTuple):
    """What a fleet's coordinator adds to the price of a home's import, in each interval."""

    eur_mwh: Floats
    eur_mwh_per_w: Floats  # and this for each watt by which the import is above `around_w`
    around_w: Floats

    def at(self, import_w: Floats) -> Floats:
        """Return what it adds to the price of one more unit, at this import."""
        return self.eur_mwh + self.eur_mwh_per_w * (import_w - self.around_w)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """A plan. Powers are means over each interval, and temperatures and charge are at its end."""

    time_s: Ints
    end_s: Ints
    heat_w: Floats  # none, or no less than the unit can give
    smooth_heat_w: Floats  # were there no least heat and no cost of a start
    smooth_indoor_c: Floats
    smooth_emitter_c: Floats
    dip_k: Floats  # how far the room falls for a quarter of an hour without heat
    tank_heat_w: Floats
    power_share: Floats  # electricity for each unit of heat to the zones
    tank_power_w: Floats  # while the tank is heated
    least_power_w: Floats  # for the zones at the unit's least heat
    indoor_c: Floats
    emitter_c: Floats  # its mean over the interval
    low_c: Floats  # the band, with its margins
    high_c: Floats
    tank_c: Floats  # the mean of all its water
    least_tank_c: Floats
    battery_w: Floats
    battery_kwh: Floats
    load_w: Floats
    pv_w: Floats
    grid_w: Floats
    price_eur_mwh: Floats
    export_eur_mwh: Floats
    marginal_eur_mwh: Floats  # of one more unit of electricity
    power_w_per_eur_mwh: Floats  # how much more the zones would take, were that cheaper
    heat_eur_kwh: Floats  # the worth of one more kWh in the emitter
    raise_k: Floats  # what it adds to the unit's own setpoint; NaN if it takes charge of the zones
    peak_w: float  # the import that is worth defending

    @property
    def holds_band(self) -> bool:
        """Whether it takes charge of the zones."""
        return math.isnan(self.raise_k[0])

    def index(self, time_s: Any) -> Any:
        """Return the interval of a moment. Outside the plan it is the first or the last."""
        return self.time_s[1:].searchsorted(time_s, "right")

    def leaves_short(self, k: int, tank_c: float) -> bool:
        """Tell whether a tank with this mean is well below what is kept in it in an interval."""
        return bool(tank_c < self.least_tank_c[k] - 1)

    def save_state(self) -> State:
        """Return its arrays, as one."""
        arrays = [getattr(self, each.name) for each in fields(self)[:-1]]
        return {"table": np.array(arrays), "peak_w": self.peak_w}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the schedule that `save_state` gave."""
        arrays = dict(zip((each.name for each in fields(cls)), state["table"], strict=False))
        arrays |= {name: arrays[name].astype(np.int64) for name in ("time_s", "end_s")}
        return cls(**arrays, peak_w=state["peak_w"])
