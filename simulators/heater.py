"""The modelled heater."""

from typing import Any

from heatlab.simulators.base import Entity, Now, Signals, StepSimulator
from heatlab.twin.plant.room import Room
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.rules.cooling import into_room_w
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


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
