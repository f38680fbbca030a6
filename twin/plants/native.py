"""heatlab's own models of a room and of a home, each of which can also step many as arrays."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints, as_lists, at_least, one_or_each, where
from heatlab.twin.core.layout import APPLIED, J_PER_KWH, Signals
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import STEP_H, STEP_S, STEPS_PER_WEEK, Span, slot_of
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home import unit_control
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.network import Home, reading_c
from heatlab.twin.home.tank import MIDDLE
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.zones import AIR, NODES, weekly_gains_w
from heatlab.twin.plants.base import State
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room, sensor_normals
from heatlab.twin.plants.simulated import ASKED, SimulatedHome, SimulatedRoom

_ROUNDING_W = 1e-6


class EtpRoom(SimulatedRoom):
    """Equivalent thermal parameters: a home with an air and a mass temperature."""

    _noise_k: Any  # of each of many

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
    ) -> "EtpRoom":
        """Return rooms as one plant, whose signals are arrays. All have the first one's sensor."""
        plant = cls(rooms[0], span, None, state, cooling)
        plant._home = Home.stack([room.home(cooling) for room in rooms])
        plant._gain_w = weekly_gains_w(rooms)
        initial_c = [room.initial_c for room in rooms]
        starts_c = (plant.indoor_c, plant.mass_c) if state else (initial_c, initial_c)
        plant.indoor_c, plant.mass_c = (np.full(len(rooms), each, float) for each in starts_c)
        plant._noise_k = one_or_each([room.sensor_noise_k for room in rooms])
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


class EtpCopies(EtpRoom):
    """Many rooms, each with its own sensor noise. The first has that of a run."""

    def measured_c(self, time_s: int) -> Any:
        room, numbers = self._room, np.arange(len(self.indoor_c))
        noise_k = self._noise_k * sensor_normals(self._seed, time_s, numbers)
        noise_k[0] = room.noise_k(self._seed, time_s)
        return reading_c(self.indoor_c, noise_k, room.sensor_resolution_k)


def legionella_steps(span: Span, homes: Ints) -> Ints:
    """Return the steps from a run's start until each home's first forced legionella cycle."""
    phases = (STEPS_PER_WEEK * uniforms(span.seed, "legionella", 0, homes, 1)[:, 0]).astype(
        np.int64
    )
    return (phases - span.start_s // STEP_S) % STEPS_PER_WEEK


class NativeHome(SimulatedHome):
    """A home with the zones, heat pump and tank of `[home]`. Each has its own legionella time."""

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable | None = None,
        state: State | None = None,
        homes: Ints | None = None,
        each: Sequence[HomeTable] = (),
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        from heatlab.twin.home.heating import RESULTS, Heating  # a room is spared numba's import

        heating, electric = (state["heating"], state["electric"]) if state else (None, None)
        super().__init__(home, span, comfort, tariff, electric, homes, each)
        distinct = {id(own): own for own in self._each}.items()  # copies are worked out once
        sides = {key: (own.zones, own.pump_under(comfort), own.tank) for key, own in distinct}
        parts = [sides[id(own)] for own in self._each]
        self._heating = Heating(parts, legionella_steps(span, self._homes), heating)
        self._with_tank = one_or_each([own.tank is not None for own in self._each])
        self._lacks_tanks = not np.all(self._with_tank)
        self._flows = RESULTS[:-1]  # the last is the stored heat

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating = self._heating
        measured = self._zone_readings(time_s) | self._electric.measure()
        measured["stored_heat_kwh"] = self._out(heating.results[:, -1]) / J_PER_KWH
        measured["tank_c"] = self._out(heating.layers_c[:, -1]) if self._draws else math.nan
        if self._draws:
            measured["tank_middle_c"] = self._out(heating.layers_c[:, MIDDLE])
            measured["legionella_due_h"] = at_least(self._out(heating.due_steps), 0.0) * STEP_H
            if self._lacks_tanks:
                for name in ("tank_c", "tank_middle_c", "legionella_due_h"):
                    measured[name] = np.where(self._with_tank, measured[name], math.nan)
        return measured

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating, slot, read = self._heating, slot_of(wall_s), self._zone_readings(time_s)
        wanted_w = self._draws.at(time_s, wall_s) * self._with_tank if self._draws else 0.0
        most_w = self._electric.most_power_w(time_s, wall_s, signals)
        asked = [signals.get(ASKED[name], math.nan) for name in unit_control.ASKED]
        self._fill(
            heating.given, (signals["outdoor_c"], signals["ghi_w_m2"], most_w, wanted_w, *asked)
        )
        for z, (prefix, _) in enumerate(self._zones):
            gain_w, own_c, high_c = self._weeks[z][slot]
            gain_w = gain_w if z else gain_w + signals.get("extra_gain_w", 0.0)
            asked_c = signals.get(f"{APPLIED}{prefix}setpoint_c", math.nan)
            given = gain_w, asked_c, own_c, high_c, read[prefix + "measured_c"]
            self._fill(heating.zones_given[:, z], given)
        heating.step()

        results = heating.results[0].tolist() if self._is_one else heating.results.T.copy()
        flows = dict(zip(self._flows, results, strict=False))
        flows |= self._electric.step(time_s, wall_s, signals | flows)
        flows["on"] = self._out(heating.is_on) > 0
        if self._draws:
            short_w = wanted_w - flows["draw_w"]
            flows["hot_water_short_w"] = where(short_w > _ROUNDING_W, short_w, 0.0)
        else:
            del flows["draw_w"]
        if not self._has_pv:
            del flows["curtailed_w"]
        return flows

    def state(self) -> State:
        heating = as_lists(self._heating.state()) if self._is_one else self._heating.state()
        return {"heating": heating, "electric": self._electric.state()}

    def _fill(self, rows: Floats, columns: Sequence[Any]) -> None:
        if self._is_one:
            rows[:] = columns
            return
        for place, column in enumerate(columns):
            rows[:, place] = column

    def _indoor_c(self, zone: int) -> Any:
        return self._out(self._heating.nodes_c[:, NODES * zone + AIR])
