"""heatlab's own plant for a home: its heating side, and the electric side behind the same meter."""

import math

import numpy as np

from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.randomness import normal_at, uniforms
from heatlab.twin.core.time import STEP_H, STEP_S, Span, slot_of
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


def legionella_steps(span: Span, home: int = 0) -> int:
    """Return the steps from a run's start until a home's unit first forces its legionella cycle."""
    phase = int(WEEK_STEPS * uniforms(span.seed, "legionella", 0, np.array([home]), 1).item())
    return (phase - span.start_s // STEP_S) % WEEK_STEPS


class HomePlant(Plant):
    """A home of `[home]`. An action that is NaN, or is left out, is left to the unit."""

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable | None = None,
        state: State | None = None,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        self.layout, self._seed = home.layout(tariff), span.seed
        plate, tank = home.nameplate(comfort, tariff), home.tank
        pump = home.heat_pump.model_copy(update=dict(plate.heat_pump))
        self._heating = Heating(
            [(home.zones, pump, tank)], [legionella_steps(span)], state and state["heating"]
        )
        self._electric = ElectricSide(
            home.load, home.pv, home.battery, span, plate.connection_w, state and state["electric"]
        )
        self._draws = Use.of_draws(tank.draw_kwh_day, tank.draws, span) if tank else None
        self._has_pv = home.pv is not None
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

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating = self._heating
        measured = self._zone_readings(time_s) | self._electric.measure()
        measured["stored_heat_kwh"] = heating.results.item(0, -1) / _J_KWH
        measured["tank_c"] = heating.layers_c.item(0, -1) if self._draws else math.nan
        if self._draws:
            measured["tank_middle_c"] = heating.layers_c.item(0, MIDDLE)
            measured["legionella_due_h"] = max(heating.due_steps.item(0), 0.0) * STEP_H
        return measured

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        heating, slot, read = self._heating, slot_of(wall_s), self._zone_readings(time_s)
        wanted_w = self._draws.at(time_s, wall_s) if self._draws else 0.0
        heating.given[0] = (
            signals["outdoor_c"],
            signals["ghi_w_m2"],
            self._electric.most_power_w(time_s, wall_s, signals),
            wanted_w,
            *[signals.get(name, math.nan) for name in _ACTIONS],
        )
        for z, (prefix, _) in enumerate(self._zones):
            gain_w, own_c, high_c = self._weeks[z][slot]
            asked_c = signals.get(f"{APPLIED}{prefix}setpoint_c", math.nan)
            heating.zones_given[0, z] = gain_w, asked_c, own_c, high_c, read[prefix + "measured_c"]
        heating.step()

        flows = dict(zip(RESULTS[:-1], heating.results[0].tolist(), strict=False))
        flows |= self._electric.step(time_s, wall_s, signals | flows)
        flows["on"] = heating.is_on.item(0) > 0
        if self._draws:
            flows["hot_water_short_w"] = max(round(wanted_w - flows["draw_w"], 6), 0.0) + 0.0
        else:
            del flows["draw_w"]
        if not self._has_pv:
            del flows["curtailed_w"]
        return flows

    def state(self) -> State:
        return {"heating": self._heating.state(), "electric": self._electric.state()}

    def _zone_readings(self, time_s: int) -> Signals:
        """Return each zone's temperature, and its sensor's reading, which the unit also takes."""
        if self._read[0] != time_s:
            self._read = time_s, {}
            for z, (prefix, zone) in enumerate(self._zones):
                indoor_c = self._heating.nodes_c.item(0, NODES * z + AIR)
                noise_k = zone.sensor_noise_k * normal_at(self._seed, prefix + "sensor", time_s)
                measured_c = float(reading_c(indoor_c, noise_k, zone.sensor_resolution_k))
                self._read[1].update(
                    {prefix + "indoor_c": indoor_c, prefix + "measured_c": measured_c}
                )
        return self._read[1]
