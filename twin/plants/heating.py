"""heatlab's own plant for a home: its heating side, and the electric side behind the same meter."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from heatlab.twin.core.arrays import Floats, Ints, at_least, where
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import DAY_S, STEP_H, STEP_S, STEPS_PER_DAY, Span, slot_of
from heatlab.twin.feeds.household import Use
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.heating import RESULTS, Heating
from heatlab.twin.home.nameplate import own_setpoints_c
from heatlab.twin.home.network import reading_c
from heatlab.twin.home.tank import MIDDLE
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.unit import WEEK_STEPS
from heatlab.twin.home.zones import AIR, NODES
from heatlab.twin.plants.electric import ElectricSide
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import Plant, State

# In the order of `unit.ASKED`.
_ACTIONS = [APPLIED + name for name in ("tank_setpoint_c", "sg_ready", "heat_pump_w", "to_tank")]
_J_KWH = 3.6e6
_ROUNDING_W = 1e-6


def legionella_steps(span: Span, homes: Ints) -> Ints:
    """Return the steps from a run's start until each home's first forced legionella cycle."""
    phases = (WEEK_STEPS * uniforms(span.seed, "legionella", 0, homes, 1)[:, 0]).astype(np.int64)
    return (phases - span.start_s // STEP_S) % WEEK_STEPS


class HomePlant(Plant):
    """A home of `[home]`. An action that is NaN, or is left out, is left to the unit.

    With the numbers of several `homes`, it is that many copies whose signals are arrays. Each
    has its own load, draws, legionella time and sensor noise. A single home is number 0.
    """

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable | None = None,
        state: State | None = None,
        homes: Ints | None = None,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        self.layout, self._seed, self._is_one = home.layout(tariff), span.seed, homes is None
        self._homes = np.zeros(1, np.int64) if homes is None else homes
        plate, tank, count = home.nameplate(comfort, tariff), home.tank, len(self._homes)
        pump = home.heat_pump.model_copy(update=dict(plate.heat_pump))
        heating, electric = (state["heating"], state["electric"]) if state else (None, None)
        due_steps = legionella_steps(span, self._homes)
        self._heating = Heating([(home.zones, pump, tank)] * count, due_steps, heating)
        load, pv, battery, most_w = home.load, home.pv, home.battery, plate.connection_w
        if homes is None:
            self._electric = ElectricSide(load, pv, battery, span, most_w, electric)
        else:
            self._electric = ElectricSide.of_many(
                [load] * count, [pv] * count, [battery] * count, span, homes, most_w, electric
            )
        numbers = 0 if homes is None else homes
        self._draws = Use.of_draws(tank.draw_kwh_day, tank.draws, span, numbers) if tank else None
        self._has_pv = pv is not None
        self._zones = list(zip(home.prefixes, home.zones.values(), strict=True))
        self._weeks = [
            np.column_stack(
                (zone.weekly_gain_w(), own_setpoints_c(b.low_c, b.high_c, hours), b.high_c)
            ).tolist()
            for (_, zone), b, hours in zip(
                self._zones, home.bands(comfort).values(), plate.preheat_h, strict=True
            )
        ]
        self._read: tuple[int | None, Signals] = None, {}
        self._noise: tuple[int | None, list[Floats]] = None, []

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating = self._heating
        measured = self._zone_readings(time_s) | self._electric.measure()
        measured["stored_heat_kwh"] = self._out(heating.results[:, -1]) / _J_KWH
        measured["tank_c"] = self._out(heating.layers_c[:, -1]) if self._draws else math.nan
        if self._draws:
            measured["tank_middle_c"] = self._out(heating.layers_c[:, MIDDLE])
            measured["legionella_due_h"] = at_least(self._out(heating.due_steps), 0.0) * STEP_H
        return measured

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating, slot, read = self._heating, slot_of(wall_s), self._zone_readings(time_s)
        wanted_w = self._draws.at(time_s, wall_s) if self._draws else 0.0
        most_w = self._electric.most_power_w(time_s, wall_s, signals)
        asked = [signals.get(name, math.nan) for name in _ACTIONS]
        self._fill(
            heating.given, (signals["outdoor_c"], signals["ghi_w_m2"], most_w, wanted_w, *asked)
        )
        for z, (prefix, _) in enumerate(self._zones):
            gain_w, own_c, high_c = self._weeks[z][slot]
            asked_c = signals.get(f"{APPLIED}{prefix}setpoint_c", math.nan)
            given = gain_w, asked_c, own_c, high_c, read[prefix + "measured_c"]
            self._fill(heating.zones_given[:, z], given)
        heating.step()

        results = heating.results[0].tolist() if self._is_one else heating.results.T.copy()
        flows = dict(zip(RESULTS[:-1], results, strict=False))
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
        return {"heating": self._heating.state(), "electric": self._electric.state()}

    def _out(self, values: Floats) -> Any:
        return values.item() if self._is_one else values.copy()

    def _fill(self, rows: Floats, columns: Sequence[Any]) -> None:
        rows[:] = columns if self._is_one else np.column_stack(np.broadcast_arrays(*columns))

    def _zone_readings(self, time_s: int) -> Signals:
        """Return each zone's temperature, and its sensor's reading, which the unit also takes."""
        if self._read[0] != time_s:
            read, noises = {}, self._noises(time_s - time_s % DAY_S)
            for z, (prefix, zone) in enumerate(self._zones):
                indoor_c = self._out(self._heating.nodes_c[:, NODES * z + AIR])
                noise_k = zone.sensor_noise_k * self._out(noises[z][:, time_s % DAY_S // STEP_S])
                measured_c = reading_c(indoor_c, noise_k, zone.sensor_resolution_k)
                read[prefix + "indoor_c"] = indoor_c
                read[prefix + "measured_c"] = float(measured_c) if self._is_one else measured_c
            self._read = time_s, read
        return self._read[1]

    def _noises(self, day_s: int) -> list[Floats]:
        """Return each zone's standard normal draws, for each home and each step of a day."""
        if self._noise[0] != day_s:
            purposes = [prefix + "sensor" for prefix, _ in self._zones]
            shares = [uniforms(self._seed, p, day_s, self._homes, STEPS_PER_DAY) for p in purposes]
            self._noise = day_s, list(ndtri(shares))
        return self._noise[1]
