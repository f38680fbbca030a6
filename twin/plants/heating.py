"""heatlab's own plant for a home: its heating side, and the electric side behind the same meter."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints, at_least, where
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.randomness import uniforms
from heatlab.twin.core.time import STEP_H, STEP_S, Span, slot_of
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.heating import RESULTS, Heating
from heatlab.twin.home.tank import MIDDLE
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.home.unit import WEEK_STEPS
from heatlab.twin.home.zones import AIR, NODES
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.house import ACTIONS, House
from heatlab.twin.plants.native import State

_J_KWH = 3.6e6
_ROUNDING_W = 1e-6


def legionella_steps(span: Span, homes: Ints) -> Ints:
    """Return the steps from a run's start until each home's first forced legionella cycle."""
    phases = (WEEK_STEPS * uniforms(span.seed, "legionella", 0, homes, 1)[:, 0]).astype(np.int64)
    return (phases - span.start_s // STEP_S) % WEEK_STEPS


class HomePlant(House):
    """A home with the zones, heat pump and tank of `[home]`. Each has its own legionella time."""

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
        heating, electric = (state["heating"], state["electric"]) if state else (None, None)
        super().__init__(home, span, comfort, tariff, electric, homes)
        pump = home.heat_pump.model_copy(update=dict(self._plate.heat_pump))
        copies = [(home.zones, pump, home.tank)] * len(self._homes)
        self._heating = Heating(copies, legionella_steps(span, self._homes), heating)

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
        asked = [signals.get(name, math.nan) for name in ACTIONS]
        self._fill(
            heating.given, (signals["outdoor_c"], signals["ghi_w_m2"], most_w, wanted_w, *asked)
        )
        for z, (prefix, _) in enumerate(self._zones):
            gain_w, own_c, high_c = self._weeks[z][slot]
            gain_w += 0.0 if z else signals.get("extra_gain_w", 0.0)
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

    def _fill(self, rows: Floats, columns: Sequence[Any]) -> None:
        rows[:] = columns if self._is_one else np.column_stack(np.broadcast_arrays(*columns))

    def _indoor_c(self, zone: int) -> Any:
        return self._out(self._heating.nodes_c[:, NODES * zone + AIR])
