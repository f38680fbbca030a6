"""The units that a column can be in if its file states none.

A unit is ruled out only by the column's name, or because it would make the values impossible.
That the values look usual in one unit rules out no other.
"""

from collections.abc import Callable

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import HOUR_S, STEP_S
from heatlab.twin.data import meters
from heatlab.twin.data.contents import Channel
from heatlab.twin.data.context import Context
from heatlab.twin.data.naming import measure_of
from heatlab.twin.data.quantities import QUANTITIES, Kind
from heatlab.twin.data.units import CELSIUS, FAHRENHEIT, Unit, scaled_unit_in
from heatlab.twin.errors import InputError

Indoor = Callable[[], tuple[Unit, bool] | None]
"""Gives the unit of a file's indoor temperature, and whether the file states it."""

_USUAL: dict[Kind, tuple[str, ...]] = {
    "price": ("EUR/MWh", "EUR/kWh", "ct/kWh"),
    "temperature": ("°C", "°F", "K", "0.1 °C", "0.01 °C"),
    "irradiance": ("W/m²", "kW/m²", "Wh/m²", "J/cm²", "kJ/m²", "MJ/m²", "J/m²"),
    "power": ("W", "kW", "Wh", "kWh"),
    "share": ("share", "percent"),
}
_MEDIAN_C = {"indoor_c": (8, 40), "outdoor_c": (-45, 38)}
_HOTTEST_C = 50
_PEAK_W_M2 = (10, 1500)
_HOME_W, _BUILDING_W = 40_000, 400_000


def possible_units(
    channel: Channel,
    values: Floats,
    quantity: str,
    context: Context,
    indoor: Indoor | None = None,
) -> list[Unit]:
    """Return the usual units that are not ruled out. Those that read alike count as one."""
    kind = QUANTITIES[quantity].kind
    usual = [unit for name in _USUAL[kind] if (unit := scaled_unit_in(name, kind))]
    if kind == "price":
        return usual
    if kind == "share":
        return usual[:1] if np.nanmax(values) <= 1 else usual[1:]
    if kind == "temperature":
        return _scales(values[np.isfinite(values)], usual, quantity, context, indoor)
    return usual[:1] if not np.nan_to_num(values).any() else _flows(channel, values, usual, kind)


def _scales(
    values: Floats,
    usual: list[Unit],
    quantity: str,
    context: Context,
    indoor: Indoor | None,
) -> list[Unit]:
    middle, top = np.percentile(values, [50, 90], method="lower")
    low_c, high_c = _MEDIAN_C[quantity]
    are_whole = not (values % 1).any()
    possible = [
        unit
        for unit in usual
        if low_c <= (middle - unit.zero) * unit.scale <= high_c
        and (top - unit.zero) * unit.scale <= _HOTTEST_C
        and (not unit.name[0].isdigit() or (are_whole and top >= 1 / unit.scale))
    ]
    if quantity == "indoor_c":
        return possible
    scale, is_stated = (indoor and indoor()) or (None, False)
    if scale in possible and not is_stated:  # A logger that states no unit uses one throughout.
        return [scale]
    # Where the room or the clock is metric, a hard frost in Fahrenheit is no reading to ask about.
    is_metric = scale == CELSIUS or (context.hints.timezone or "").lower().startswith("europe/")
    if is_metric and CELSIUS in possible:
        return [unit for unit in possible if unit != FAHRENHEIT or middle > 15]
    return possible


def _flows(channel: Channel, values: Floats, usual: list[Unit], kind: Kind) -> list[Unit]:
    """Weigh rates, such as W, against amounts for each interval and a meter's readings."""
    try:
        time_s = channel.times().utc_s
    except InputError:  # That fault is reported by itself.
        time_s = STEP_S * np.arange(len(values), dtype=float)
    rows = np.argsort(time_s, kind="stable")
    rows = rows[np.isfinite(values[rows])]
    values, steps_s = values[rows], np.diff(time_s[rows])
    step_s = float(np.median(steps_s)) if len(steps_s) else 0
    measure = measure_of(channel.name)
    is_meter = kind == "power" and meters.is_meter(values)
    is_meter &= measure != "rate" or len(values) > 12
    if is_meter:
        per_s, peak = meters.rates(time_s[rows], values)[1], values.max()
    else:
        peak = float(np.percentile(np.abs(values[values != 0]), 99.5, method="higher"))
        per_s = peak / max(step_s, 1)
    low, high = _PEAK_W_M2 if kind == "irradiance" else (0, _BUILDING_W)
    high = _HOME_W if channel.on_change and kind == "power" else high
    readings = {unit: unit.scale * (per_s if unit.is_energy else peak) for unit in usual}
    possible = [unit for unit in usual if low <= readings[unit] <= high]
    amounts = [unit for unit in possible if unit.is_energy]
    is_daily = step_s >= 23 * HOUR_S
    if is_meter and measure != "rate":
        possible = amounts
    elif measure == "amount" and (is_daily or len(amounts) > 1) and not channel.on_change:
        possible = amounts  # The name alone does not settle it: loggers call power "energy" too.
    elif not (is_meter or is_daily or measure == "amount"):
        # A log that reports on change has no intervals for an amount to cover.
        is_rate = measure == "rate" or channel.on_change or not step_s
        possible = [unit for unit in possible if not (is_rate and unit.is_energy)]
    if step_s == HOUR_S and not is_meter:  # An hour's Wh are its mean W.
        rates = {unit.scale * HOUR_S for unit in possible if not unit.is_energy}
        possible = [unit for unit in possible if not (unit.is_energy and unit.scale in rates)]
    # Home Assistant's meters count kWh, with decimals, unless they are set to something else.
    if channel.on_change and is_meter and measure == "amount" and (values % 1).any():
        return [unit for unit in possible if unit.name == "kWh"] or possible
    return possible
