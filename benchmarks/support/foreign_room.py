"""A synthetic room whose equations no controller shares.

It has three nodes, an envelope that loses heat itself, draughts that grow with the temperature
difference, windows to the west, people with habits and whims, and a heat pump that takes minutes to
warm up and gives less in the cold.

Importing this registers the plant. Run as a module, it is a study's worker that knows the plant.
"""

import math
from typing import Any

from heatlab.scenarios.study.worker import do_jobs
from heatlab.twin.core.randomness import normal_at
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, Span
from heatlab.twin.plants.room import PLANTS, Room
from heatlab.twin.plants.simulated import SimulatedRoom

PLANT = "foreign"
_SUBSTEP_S = 30
_WARMING_UP = 1 - math.exp(-_SUBSTEP_S / 360)


class ForeignRoom(SimulatedRoom):
    """Of the room's keys it uses the heater's, the sensor's and `initial_c`."""

    def __init__(self, room: Room, span: Span, *others: Any) -> None:
        super().__init__(room, span, *others)
        self.indoor_c = self._furniture_c = self._walls_c = room.initial_c
        self._time_s, self._delivered_w = span.start_s, 0.0
        self._whim_w = 20 * normal_at(self._seed, "people", self._time_s)

    def advance(self, wall_s: int, outdoor_c: float, ghi_w_m2: float, heat_w: float) -> None:
        self._time_s, hour = self._time_s + STEP_S, wall_s % DAY_S / HOUR_S
        self._whim_w = 0.98 * self._whim_w + 20 * normal_at(self._seed, "people", self._time_s)
        people_w = 120 + 450 * (17 < hour < 23) + 300 * (6.5 < hour < 8.5) + self._whim_w
        gains_w = people_w + ghi_w_m2 * (2.8 if hour > 12 else 1.2)
        heat_w *= 1 + 0.025 * (outdoor_c - 7)
        air_c, furniture_c, walls_c = self.indoor_c, self._furniture_c, self._walls_c
        for _ in range(STEP_S // _SUBSTEP_S):
            self._delivered_w += (heat_w - self._delivered_w) * _WARMING_UP
            draught_w = (air_c - outdoor_c) * (35 + abs(air_c - outdoor_c))
            furniture_w, walls_w = 1500 * (air_c - furniture_c), 900 * (air_c - walls_c)
            air_w = self._delivered_w + gains_w - draught_w - furniture_w - walls_w
            air_c += _SUBSTEP_S * air_w / 1.8e6
            furniture_c += _SUBSTEP_S * (furniture_w + ghi_w_m2) / 3e6
            walls_c += _SUBSTEP_S * (walls_w + 2 * ghi_w_m2 - 65 * (walls_c - outdoor_c)) / 1.6e7
        self.indoor_c, self._furniture_c, self._walls_c = air_c, furniture_c, walls_c


PLANTS[PLANT] = f"{__name__}:{ForeignRoom.__name__}"

if __name__ == "__main__":
    do_jobs()
