"""The simulated room and its heater."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.network import into_room_w
from heatlab.twin.plants.room import Room, plant_of

# The simulated plant: a room with its sensor.


class _Room(Entity):
    params = ("room", "weather", "_state")
    inputs = ("outdoor_c", "ghi_w_m2", "heat_w")
    outputs = ("indoor_c", "measured_c", "room_state")

    def __init__(
        self,
        span: Span,
        room: dict[str, Any] | None = None,
        weather: dict[str, Any] | None = None,
        _state: Signals | None = None,
    ) -> None:
        settings = parse(Room, room or {}, table="room")
        outdoors = parse(Weather, weather or {}, table="weather")
        self._plant = plant_of(settings)(settings, span, outdoors, _state)
        self._held: tuple[int, float, float] | None = None

    def step(self, now: Now, signals: Signals) -> Signals:
        plant = self._plant
        if self._held is not None:
            plant.advance(*self._held, signals.get("heat_w", 0.0))
        self._held = now.wall_s, signals["outdoor_c"], signals["ghi_w_m2"]
        return {
            "indoor_c": plant.indoor_c,
            "measured_c": plant.measured_c(now.time_s),
            "room_state": plant.state(),
        }

    def close(self) -> None:
        self._plant.close()


class RoomSimulator(StepSimulator):
    """Reports the temperature at the start of each step.

    Connect `heat_w` time-shifted: a step integrates the interval that has just ended, with that
    interval's weather. So a heater switches in the same step as the reading that led to it.
    """

    model, entity = "Room", _Room


# The modelled heater.


class _Heater(Entity):
    params = ("room", "comfort")
    inputs = ("applied", "outdoor_c")
    outputs = ("on", "heat_w", "power_w")

    def __init__(
        self, span: Span, room: dict[str, Any] | None = None, comfort: dict[str, Any] | None = None
    ) -> None:
        self._room = parse(Room, room or {}, table="room")
        self._cooling = parse(Comfort, comfort or {}, table="comfort").cooling
        self._heat_w = into_room_w(self._room.heat_w, self._cooling)

    def step(self, now: Now, signals: Signals) -> Signals:
        if not signals["applied"]:
            return {"on": False, "heat_w": 0.0, "power_w": 0.0}
        power_w = float(self._room.power_w(signals["outdoor_c"], self._cooling))
        return {"on": True, "heat_w": self._heat_w, "power_w": power_w}


class HeaterSimulator(StepSimulator):
    """Turns the applied action into heat and electric power, both held over the step."""

    model, entity = "Heater", _Heater
