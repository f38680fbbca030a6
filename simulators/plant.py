"""The two boxes of a plant: the room gives a step's start, and the heater goes through the step.

In heatlab's own runs they share one plant. In a user's world each stands alone, joined by `heat_w`.
"""

from typing import Any

import numpy as np

from heatlab.simulators.base import Entity, Now, Ports, StepSimulator
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import Span
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.guard import Comfort, Guard
from heatlab.twin.plants.base import InstrumentedPlant
from heatlab.twin.plants.room import Room, plant_of


class _LoneRoom(InstrumentedPlant):
    """A room that hears of a step's heat only once that step is over."""

    def __init__(self, span: Span, room: Room, weather: Weather) -> None:
        self._plant = plant_of(room)(room, span, weather)
        self._held: tuple[int, float, float] | None = None

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        if self._held is not None:
            self._plant.advance(*self._held, signals.get("heat_w", 0.0))
        self._held = wall_s, signals["outdoor_c"], signals["ghi_w_m2"]
        return self._plant.measure(time_s, wall_s, signals)

    def close(self) -> None:
        self._plant.close()


class _LoneHeater(InstrumentedPlant):
    """A heater that draws its rated power, and has no room."""

    def __init__(self, room: Room, comfort: Comfort) -> None:
        self._heater = room.home(comfort.cooling).heater

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heat_w, power_w = self._heater.run(bool(signals["applied"]), signals["outdoor_c"])
        return {"heat_w": float(heat_w), "power_w": float(power_w)}


class _Room(Entity):
    params = ("room", "weather", "_plant", "_guard")

    def __init__(
        self,
        span: Span,
        room: dict[str, Any] | None = None,
        weather: dict[str, Any] | None = None,
        _plant: InstrumentedPlant | None = None,
        _guard: Guard | None = None,
    ) -> None:
        self._guard = _guard
        self._plant = _plant or _LoneRoom(
            span,
            parse(Room, room or {}, table="room"),
            parse(Weather, weather or {}, table="weather"),
        )

    @staticmethod
    def ports(layout: Layout) -> Ports:
        # A shared plant knows its heat. Yet `heat_w` makes the room wait for the heater's step.
        measured = layout.select("measurement", over_step=False).names
        judged = "shown" if layout.actions else "valid"  # under the safety logic
        ports = Ports((*WEATHER, "heat_w"), (*measured, "room_state"), own_outputs=(judged,))
        if not layout.is_coupled:
            return ports
        feeds = (*WEATHER, "price_eur_mwh", "extra_eur_mwh", *layout.terms)
        own_inputs = (*feeds[len(WEATHER) :], "late_news", "fed")
        return ports._replace(own_inputs=own_inputs, own_outputs=(judged, *feeds, "news"))

    def step(self, now: Now, signals: Signals) -> Signals:
        states = None
        if now.checkpoints and self._guard:  # taken here, as the safety logic judges each reading
            states = {"room": self._plant.state(), "backup": self._guard.state()}
        return self._plant.measure(now.time_s, now.wall_s, signals) | {"room_state": states}

    def close(self) -> None:
        self._plant.close()


class RoomSimulator(StepSimulator):
    """Reports the temperature at the start of each step.

    Connect `heat_w` time-shifted: a step integrates the interval that has just ended, with that
    interval's weather. So a heater switches in the same step as the reading that led to it.

    Parameters
    ----------
    room, weather : dict, optional
        The scenario's tables of these names. Only EnergyPlus needs `weather`.

    Attributes
    ----------
    outdoor_c, ghi_w_m2 : float
        Input. The weather over the step, in °C and W/m².
    heat_w : float
        Input. The heat of the step before, in W. Several sources add up.
    indoor_c, measured_c : float
        Output. The true temperature and the sensor's reading, in °C.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.RoomSimulator()
    >>> _ = box.init("Room", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Room", name="a", room={"initial_c": 19.5})
    >>> given = {"outdoor_c": 5.0, "ghi_w_m2": 0.0}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["indoor_c"]
    19.5
    """

    model, entity = "Room", _Room


class _Heater(Entity):
    params = ("room", "comfort", "_plant")

    def __init__(
        self,
        span: Span,
        room: dict[str, Any] | None = None,
        comfort: dict[str, Any] | None = None,
        _plant: InstrumentedPlant | None = None,
    ) -> None:
        self._plant = _plant or _LoneHeater(
            parse(Room, room or {}, table="room"), parse(Comfort, comfort or {}, table="comfort")
        )

    @staticmethod
    def ports(layout: Layout) -> Ports:
        measured = layout.select("measurement", over_step=True).names
        outputs = tuple(dict.fromkeys(("on", "heat_w", *measured, *layout.decided)))
        inputs = (*(layout.decided or ["applied"]), "outdoor_c", *layout.terms)
        asked = tuple(layout.requests({})) if layout.is_coupled else ()
        return Ports(inputs, outputs, ("ghi_w_m2", *asked), ("quality",))

    def step(self, now: Now, signals: Signals) -> Signals:
        # A plant that may not do as it is told has an `on`, or applied actions, of its own.
        applied = signals.get("applied")
        told = signals | {"on": applied if isinstance(applied, np.ndarray) else bool(applied)}
        return told | self._plant.step(now.time_s, now.wall_s, signals)


class HeaterSimulator(StepSimulator):
    """Turns the applied action into heat and electric power, both held over the step.

    Parameters
    ----------
    room, comfort : dict, optional
        The scenario's tables of these names.

    Attributes
    ----------
    applied : bool
        Input. Whether it is to run.
    outdoor_c : float
        Input. The outdoor temperature in °C, on which the COP depends.
    on : bool
        Output. Whether it runs.
    heat_w, power_w : float
        Output. The heat into the room and the electric power, in W.

    Examples
    --------
    >>> import heatlab
    >>> box = heatlab.HeaterSimulator()
    >>> _ = box.init("Heater", 300, start="2024-12-01", days=1)
    >>> _ = box.create(1, "Heater", name="a", room={"heat_w": 6000, "cop": 3})
    >>> given = {"applied": True, "outdoor_c": 7.0}
    >>> _ = box.step(0, {"a": {key: {"source": value} for key, value in given.items()}}, 1)
    >>> found = box.get_data({"a": []})["a"]
    >>> found["heat_w"], found["power_w"]
    (6000.0, 2000.0)
    """

    model, entity = "Heater", _Heater
