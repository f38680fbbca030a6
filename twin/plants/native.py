"""What every plant is, what simulated ones share, and heatlab's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.time import Span, slot_of
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.network import Home, reading_c
from heatlab.twin.plants.room import Room

State = dict[str, Any]


class Plant:
    """What a controller acts on: a model, or hardware. Each step is `measure`, then `step`.

    A step starts at `time_s`, when the local clock reads `wall_s`.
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


class SimulatedPlant(Plant):
    """A modelled building, with the heater, sensor and gains of `[room]`. `PLANTS` names each.

    A subclass writes `_integrate`, which keeps `indoor_c` up to date. So it does with an attribute
    for each signal that it adds to `layout`, and with `metered_w` if the model has a meter.
    """

    indoor_c: Any  # the true temperature now
    metered_w: float | None = None  # the mean over the last step
    _extra_gain_w: float | None = None  # from extra simulators

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        self._room, self._seed, self._home = room, span.seed, room.home(cooling)
        self._gain_w: Any = room.weekly_gain_w().tolist()
        further = self.layout.further
        self._at_start = further.select("measurement", over_step=False).names
        self._over_step = further.select("measurement", over_step=True).names

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        """Raise an InputError, before anything runs, if the plant cannot be made."""

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        measured = {"indoor_c": self.indoor_c, "measured_c": self.measured_c(time_s)}
        return self._with(self._at_start, measured)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heat_w, rated_w = self._home.heater.run(signals["applied"], signals["outdoor_c"])
        self._extra_gain_w = signals.get("extra_gain_w")
        self.advance(wall_s, signals["outdoor_c"], signals["ghi_w_m2"], heat_w)
        power_w = rated_w if self.metered_w is None else self.metered_w
        return self._with(self._over_step, {"heat_w": heat_w, "power_w": power_w})

    def advance(self, wall_s: int, outdoor_c: float, ghi_w_m2: float, heat_w: float) -> None:
        """Go through a step with the heat of any heater, which is negative when it cools."""
        self._integrate(outdoor_c, ghi_w_m2, heat_w, self.gain_w(wall_s))

    def gain_w(self, wall_s: int) -> Any:
        """Return the internal gains of a step."""
        gain_w = self._gain_w[slot_of(wall_s)]
        return gain_w + self._extra_gain_w if self._extra_gain_w else gain_w

    def measured_c(self, time_s: int) -> Any:
        """Return what the sensor reads now, with the noise of the step at `time_s`."""
        noise_k = self._room.noise_k(self._seed, time_s)
        read_c = reading_c(self.indoor_c, noise_k, self._room.sensor_resolution_k)
        return read_c if read_c.ndim else float(read_c)

    def _with(self, names: tuple[str, ...], signals: Signals) -> Signals:
        for name in names:
            signals[name] = getattr(self, name)
        return signals

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        raise NotImplementedError


class EtpPlant(SimulatedPlant):
    """Equivalent thermal parameters: a home with an air and a mass temperature."""

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        super().__init__(room, span, cooling=cooling)
        self.indoor_c, self.mass_c = self._start(room, state)

    @classmethod
    def of_many(
        cls, rooms: Sequence[Room], span: Span, state: State | None = None, cooling: bool = False
    ) -> "EtpPlant":
        """Return rooms as one plant, whose signals are arrays. All have the first one's sensor."""
        plant = cls(rooms[0], span, None, state, cooling)
        plant._home = Home.stack([room.home(cooling) for room in rooms])
        plant._gain_w = np.column_stack([room.weekly_gain_w() for room in rooms])
        starts = [cls._start(room, state) for room in rooms]
        plant.indoor_c, plant.mass_c = np.array(starts, float).T
        return plant

    def state(self) -> State:
        return {"air_c": self.indoor_c, "mass_c": self.mass_c}

    @staticmethod
    def _start(room: Room, state: State | None) -> tuple[Any, Any]:
        return (state["air_c"], state["mass_c"]) if state else (room.initial_c, room.initial_c)

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        self.indoor_c, self.mass_c = self._home.advance(
            (self.indoor_c, self.mass_c), outdoor_c, ghi_w_m2, heat_w + gain_w
        )
