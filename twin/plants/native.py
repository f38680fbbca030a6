"""What every simulated plant is, and heatlab's own."""

from typing import Any

from heatlab.twin.core.time import Span, slot_of
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.network import advance, reading_c
from heatlab.twin.plants.room import Room

# What every simulated plant is: a room that takes heat for a step, with a sensor in it.

State = dict[str, Any]


class Plant:
    """A subclass keeps `indoor_c` up to date, and is named in `registry.PLANTS`."""

    indoor_c: float  # the true temperature now

    def __init__(
        self, room: Room, span: Span, weather: Weather | None = None, state: State | None = None
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        self._room, self._seed = room, span.seed
        self._gain_w = room.weekly_gain_w().tolist()

    @classmethod
    def check(cls, room: Room, span: Span, weather: Loaded) -> None:
        """Raise an InputError, before anything runs, if the plant cannot be made."""

    def advance(self, wall_s: int, outdoor_c: float, ghi_w_m2: float, heat_w: float) -> None:
        """Go through the step that starts when the local clock reads `wall_s`.

        The inputs hold over the step. `heat_w` is the heater's alone, and negative when it cools.
        """
        self._integrate(outdoor_c, ghi_w_m2, heat_w, self._gain_w[slot_of(wall_s)])

    def measured_c(self, time_s: int) -> float:
        """Return what the sensor reads now, with the noise of the step at `time_s`."""
        noise_k = self._room.noise_k(self._seed, time_s)
        return float(reading_c(self.indoor_c, noise_k, self._room.sensor_resolution_k))

    def state(self) -> State | None:
        """Return JSON values to go on from, or None if the plant cannot be restored."""
        return None

    def close(self) -> None:
        """Release what it holds."""

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        raise NotImplementedError


# The room of two nodes as a plant.


class EtpPlant(Plant):
    """Equivalent thermal parameters: an air and a mass temperature."""

    def __init__(
        self, room: Room, span: Span, weather: Weather | None = None, state: State | None = None
    ) -> None:
        super().__init__(room, span)
        self._stepping = room.network().stepping().tolist()
        state = state or dict.fromkeys(("air_c", "mass_c"), room.initial_c)
        self.indoor_c, self.mass_c = state["air_c"], state["mass_c"]

    def state(self) -> State:
        return {"air_c": self.indoor_c, "mass_c": self.mass_c}

    def _integrate(self, outdoor_c: float, ghi_w_m2: float, heat_w: float, gain_w: float) -> None:
        self.indoor_c, self.mass_c = advance(
            self._stepping, self.indoor_c, self.mass_c, outdoor_c, ghi_w_m2, heat_w + gain_w
        )
