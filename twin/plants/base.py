"""What a plant is: `Plant`, the model that a user writes, and `InstrumentedPlant` around it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.time import STEP_S
from heatlab.twin.home.nameplate import Nameplate

State = dict[str, Any]

# What `home.plant` can name besides a file. Each is a `Plant`, imported only when it is used.
HOME_PLANTS = {
    "energyplus": "heatlab.twin.plants.energyplus:EnergyPlusHome",
    "fmu": "heatlab.twin.plants.fmu:FmuHome",
    "ochre": "heatlab.simulators.ochre.plant:Ochre",
}


@dataclass(frozen=True, kw_only=True)
class Site:
    """What a plant is told once, when it is built.

    Attributes
    ----------
    start_s, steps, step_s : int
        The first step's start in UTC seconds since 1970, the number of steps, and their length.
    timezone : str
        The scenario's time zone.
    seed : int
        The scenario's seed, for anything random.
    zones : tuple of str
        The names of a home's zones. A room has none.
    heat_w : float
        The heater's or heat pump's rated heat, in W.
    home : Nameplate or None
        What a home's controllers are told of its devices, as `Briefing.home`.
    folder : pathlib.Path
        The folder of the plant's file.
    weather : callable
        Returns arrays of `time_s`, `outdoor_c` and `ghi_w_m2`, for each step and 36 hours more.
        It is for a model that needs a weather file beforehand.

    Examples
    --------
    >>> import heatlab
    >>> heatlab.Site(start_s=0, steps=288, weather=dict).step_s
    300
    """

    start_s: int
    steps: int
    weather: Callable[[], dict[str, np.ndarray]]
    step_s: int = STEP_S
    timezone: str = "UTC"
    seed: int = 0
    zones: tuple[str, ...] = ()
    heat_w: float = 0.0
    home: Nameplate | None = None
    folder: Path = Path()


class Plant:
    """A model of a room or a home. Subclass it, and name it as `room.plant` or `home.plant`.

    It is built as `MyPlant(site, **plant_settings)`. Each step is `measure`, then `step`.

    Attributes
    ----------
    takes : str
        How a home's plant is steered: "power", "setpoint" or "sg-ready". One that takes power gets
        heatlab's heating curve and tank thermostat around it.
    measures, meters : dict
        The name and unit of each signal that `measure` and `step` give beyond the needed ones.
    files : tuple of str
        The settings that name a file. Each arrives as a path, found from the scenario, and the run
        folder keeps a copy.

    Examples
    --------
    >>> import heatlab
    >>> class Box(heatlab.Plant):
    ...     indoor_c = 20.0
    ...
    ...     def measure(self):
    ...         return {"indoor_c": self.indoor_c}
    ...
    ...     def step(self, inputs):
    ...         lost_w = 100 * (self.indoor_c - inputs["outdoor_c"])
    ...         self.indoor_c += (inputs["heat_w"] - lost_w) * 300 / 3e6
    ...         return {"power_w": inputs["heat_w"] / 3}
    >>> box = Box(heatlab.Site(start_s=0, steps=1, weather=dict))
    >>> box.step({"heat_w": 6000, "outdoor_c": 10}), box.measure()
    ({'power_w': 2000.0}, {'indoor_c': 20.5})
    """

    takes: ClassVar[str] = "power"
    measures: ClassVar[Mapping[str, str]] = {}
    meters: ClassVar[Mapping[str, str]] = {}
    files: ClassVar[tuple[str, ...]] = ()

    def __init__(self, site: Site) -> None:
        self.site = site

    @classmethod
    def signals(cls, **settings: Any) -> tuple[str, Mapping[str, str], Mapping[str, str]]:
        """Return `takes`, `measures` and `meters`. Override it if they depend on the settings."""
        return cls.takes, cls.measures, cls.meters

    def measure(self) -> Mapping[str, float]:
        """Return the true values as a step begins, and change nothing.

        Needed are `indoor_c`, `NAME_indoor_c` of each further zone, and `tank_c` with a tank.
        """
        raise NotImplementedError

    def step(self, inputs: dict[str, Any]) -> Mapping[str, float]:
        """Hold the inputs for 5 minutes, and return the means over them.

        Needed is `power_w`: all the electricity of the heating, with its pumps and fans.
        """
        raise NotImplementedError

    def save_state(self) -> dict[str, Any] | None:
        """Return all that it needs to go on. Without this, heatlab replays it from the start."""
        return None

    def load_state(self, state: dict[str, Any]) -> None:
        """Go on from what `save_state` returned."""

    def close(self) -> None:
        """Release what it holds, such as a process."""


class InstrumentedPlant:
    """A model or hardware with its sensors and actuators, as a run steps it. It is not public.

    Each step is `measure`, then `step`. It starts at `time_s`, when the local clock reads `wall_s`.
    """

    layout: Layout = ROOM

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Take a step's disturbances, and return the measurements at its start."""
        raise NotImplementedError

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Hold actions and disturbances for a step, and return the measurements over it.

        Its own electricity is among them, as `power_w`.
        """
        raise NotImplementedError

    def state(self) -> State | None:
        """Return JSON values to go on from, or None if the plant cannot be restored."""
        return None

    def close(self) -> None:
        """Release what it holds."""
