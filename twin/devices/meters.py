"""From what a sensor says to its signal: units, signs, energy counters and a battery's percent."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from heatlab.twin.core.layout import Signal
from heatlab.twin.data.quantities import Kind
from heatlab.twin.data.units import Unit, is_multiple, unit_in
from heatlab.twin.devices.driver import (
    SENSORS,
    Answer,
    DeviceError,
    Reading,
    SensorTable,
    number,
)

OUTFLOWS = {"grid_export_w": "grid_w", "battery_discharge_w": "battery_w"}
"""A meter for the other direction, and the signal that it is taken from."""

_KINDS: dict[str, Kind] = {"_c": "temperature", "_w_m2": "irradiance", "_w": "power"}
_USUAL = {"temperature": "°C or °F", "irradiance": "W/m²", "power": "W or kW"}
PERCENT = Unit("%", 0.01)
_PLAIN_UNITS = {
    "battery_kwh": [Unit("kWh"), Unit("Wh", 0.001), PERCENT],
    "legionella_due_h": [Unit("h"), Unit("d", 24), Unit("min", 1 / 60)],
}
_SHORTEST_S, _LONGEST_S = 4, 900  # between two counts that give a power
_MOST_W = 1e6


def signal_of(sensor: str) -> str:
    """Return the name of what a key of `[live.sensors]` measures."""
    known: Signal | None = SENSORS.get(sensor)
    return known.name if known else sensor


@lru_cache(maxsize=256)
def unit_of(text: str, signal: str, may_count: bool = False) -> Unit:
    """Return the unit that a text names, or raise a ValueError if the signal cannot have it."""
    if units := _PLAIN_UNITS.get(signal):
        if found := next((unit for unit in units if unit.name == text.strip()), None):
            return found
        raise ValueError(f"{text[:20]!r} is none of {', '.join(unit.name for unit in units)}")
    kind = next((kind for ending, kind in _KINDS.items() if signal.endswith(ending)), None)
    if kind is None:
        raise ValueError(f"{signal} has no unit")
    unit = unit_in(text, kind)
    is_counter = may_count and kind == "power"
    if unit is None or (unit.is_energy and not is_counter) or is_multiple(text, kind):
        raise ValueError(f"{text[:20]!r} is no unit of {kind}, such as {_USUAL[kind]}")
    return unit


def unit_stated(text: str | None, signal: str, may_count: bool = False) -> Unit:
    """Likewise for what a device states. Without a text, it is the signal's own unit."""
    try:
        return unit_of(text, signal, may_count) if text else Unit("")
    except ValueError as error:
        raise DeviceError(str(error), alive=None) from None


def converted(value: object, unit: Unit) -> float:
    """Return a device's value in its signal's unit, or in J if it counts energy."""
    return number(float(unit.convert(np.array(number(value)))))


class Meter:
    """One sensor. A home's may count energy, and then gives the mean power since its last count."""

    def __init__(
        self,
        signal: str,
        table: SensorTable,
        now_s: Callable[[], float],
        may_count: bool = False,
        capacity_kwh: float = math.nan,
    ) -> None:
        self.table, self._signal, self._now_s = table, signal, now_s
        self._may_count, self._capacity_kwh = may_count, capacity_kwh
        self._counted_j, self._counted_s = math.nan, -math.inf
        self._power_w: float | None = None

    def reading(self, answer: Answer) -> Reading:
        unit = unit_stated(answer.unit or self.table.unit, self._signal, self._may_count)
        value = converted(answer.value, unit)
        if unit is PERCENT:
            value *= self._capacity_kwh
        elif unit.is_energy:
            value = self._mean_w(value)
        value = 0.0 - value if self.table.invert else value
        return Reading(value, age_s=answer.age_s, alive=answer.alive)

    def _mean_w(self, count_j: float) -> float:
        now_s = self._now_s()
        if (passed_s := now_s - self._counted_s) >= _SHORTEST_S:
            power_w = (count_j - self._counted_j) / passed_s
            is_sound = passed_s <= _LONGEST_S and 0 <= power_w <= _MOST_W
            self._power_w = power_w if is_sound else None
            # Many counters show 0 for a moment as they restart, and then go on where they were.
            if not (count_j == 0 < self._counted_j and passed_s <= _LONGEST_S):
                self._counted_j, self._counted_s = count_j, now_s
        if self._power_w is None:
            raise DeviceError("its counter gives a power from its next count on", alive=True)
        return self._power_w


def net(inflow: Reading, outflow: Reading) -> Reading:
    """Return one meter less another."""
    if inflow.value is None or outflow.value is None:
        return inflow if inflow.value is None else outflow
    # The meter of the direction in which nothing flows has no change to report.
    moving = [each for each in (inflow, outflow) if each.value] or [inflow, outflow]
    oldest = max(moving, key=lambda each: math.inf if each.age_s is None else each.age_s)
    return Reading(inflow.value - outflow.value, age_s=oldest.age_s, alive=oldest.alive)
