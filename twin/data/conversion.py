"""Settling the unit of a column: as given, as stated, or as the only one possible.

A unit is ruled out only by the column's name, or because it would make the values impossible.
That the values look usual in one unit rules out no other.
"""

import re
from collections.abc import Callable

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S, STEP_S
from heatlab.twin.data import headings, meters, units
from heatlab.twin.data.headings import measure_of
from heatlab.twin.data.quantities import QUANTITIES, Channel, Kind
from heatlab.twin.data.source import Context, shown
from heatlab.twin.data.units import CELSIUS, FAHRENHEIT, Unit, scaled_unit_in, unit_in

Indoor = Callable[[], tuple[Unit, bool] | None]
"""Gives the unit of a file's indoor temperature, and whether the file states it."""

_USUAL: dict[Kind, tuple[str, ...]] = {
    "price": ("EUR/MWh", "EUR/kWh", "ct/kWh"),
    "temperature": ("°C", "°F", "K", "0.1 °C", "0.01 °C"),
    "irradiance": ("W/m²", "kW/m²", "Wh/m²", "J/cm²", "kJ/m²", "MJ/m²", "J/m²"),
    "power": ("W", "kW", "Wh", "kWh"),
    "share": ("share", "percent"),
}
_MEDIAN_C = dict.fromkeys(("indoor_c", "setpoint_c"), (8, 40)) | {"outdoor_c": (-45, 38)}
_WATER_MEDIAN_C = (18, 64)
_HOTTEST_C, _HOTTEST_WATER_C = 50, 85
_PEAK_W_M2 = (10, 1500)
_HOME_W = 40_000

# What loggers write for "missing": nines, and the ends of a register's range.
_MISSING_CODES = (-99999, -32768, -9999, -999.9, -999, 9999, 32767, 65535, 99999, 2**32 - 1)
_CODE = re.compile(r"code:(\d+(?:,\d+)*)")
_MOST_CODE = 9


def _possible_units(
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
    low_c, high_c = _MEDIAN_C.get(quantity, _WATER_MEDIAN_C)
    hottest_c = _HOTTEST_C if quantity in _MEDIAN_C else _HOTTEST_WATER_C
    are_whole = not (values % 1).any()
    possible = [
        unit
        for unit in usual
        if low_c <= (middle - unit.zero) * unit.scale <= high_c
        and (top - unit.zero) * unit.scale <= hottest_c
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
    low, high = _PEAK_W_M2 if kind == "irradiance" else (0, meters.BUILDING_W)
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


def converted(
    channel: Channel, quantity: str, context: Context, indoor: Indoor | None = None
) -> tuple[Floats, Unit]:
    """Return a channel's values in the clean unit, and the unit that they were in.

    `indoor` gives the unit of the file's indoor temperature, which is a clue to the outdoor one.
    """
    numbers = channel.numbers()
    raw = _without_codes(numbers.values, quantity, context)
    if np.isnan(raw).all():
        raise InputError(f"{shown(channel.name)} holds no values")
    _check_currency(channel, quantity, *numbers.units)
    is_switch = QUANTITIES[quantity].kind == "share"
    if is_switch and (decoded := _decoded(channel, raw, quantity, context)):
        return decoded
    given = _given(quantity, context)
    # A given unit with a factor already says what the file's divisor says.
    if channel.divisor != 1 and not (given and given.name[0].isdigit()):
        raw = raw / channel.divisor

    def usual() -> Unit:
        return stated_unit(channel, quantity) or _only_possible(
            channel, raw, quantity, context, indoor
        )

    if given or not numbers.units:
        unit = given or usual()
        return unit.convert(raw), unit
    values, bare, found = np.full(len(raw), np.nan), np.isfinite(raw), []
    for written, rows in numbers.units.items():
        if (own := stated_unit(channel, quantity, written)) is None:
            raise _question(channel, raw, quantity, context, written)
        found.append(own)
        values[rows] = own.convert(raw[rows])
        bare &= ~rows
    if bare.any():
        alike = found[0] if len(set(found)) == 1 else None
        found.append(stated_unit(channel, quantity) or alike or usual())
        values[bare] = found[-1].convert(raw[bare])
    if len({unit.is_energy for unit in found}) > 1:
        raise InputError(f"{shown(channel.name)} mixes power and energy; keep one of them")
    return values, found[0]


def stated_unit(channel: Channel, quantity: str, written: str = "") -> Unit | None:
    """Return the unit beside a value, or else in the heading, or else in a comment."""
    kind = QUANTITIES[quantity].kind
    for text in (channel.unit, *units.bracketed(channel.name)):
        if units.is_multiple(text, kind):
            return _scaled(channel, text, quantity)
    texts = [written, channel.unit, channel.name, f"{written} {channel.unit} {channel.name}"]
    # A unit beside the value outranks the heading's, unless it is a mere currency sign.
    if written and kind != "price":
        return unit_in(written, kind)
    if unit := next(filter(None, (unit_in(text, kind) for text in texts)), None):
        return unit
    text = "" if _foreign(channel) else headings.unit_text(channel, kind)
    return _scaled(channel, text, quantity) if text else None


def _scaled(channel: Channel, text: str, quantity: str) -> Unit:
    _check_currency(channel, quantity, text)
    if unit := scaled_unit_in(text, QUANTITIES[quantity].kind):
        return unit
    raise InputError(
        f"{shown(channel.name)} is in {shown(text)}, a unit with a factor that could multiply or "
        f"divide; write it as in '0.1 {QUANTITIES[quantity].unit}'"
    )


def _check_currency(channel: Channel, quantity: str, *written: str) -> None:
    texts = (*written, channel.unit, channel.name) if quantity == "price_eur_mwh" else ()
    if currency := next(filter(None, map(units.other_currency, texts)), None):
        raise InputError(f"{shown(channel.name)} is in {currency}; convert the prices to euros")


def _given(quantity: str, context: Context) -> Unit | None:
    name = context.unit(quantity)
    if name is None:
        return None
    kind = QUANTITIES[quantity].kind
    if unit := scaled_unit_in(name, kind):
        return unit
    raise InputError(
        f"{context.setting(f'units.{quantity}', name)} is no unit of {kind}; "
        f"choose from {', '.join(units.unit_names(kind))}"
    )


def _without_codes(values: Floats, quantity: str, context: Context) -> Floats:
    """Leave out codes for "missing", unless other values come near. Prices do reach -999."""
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    for code in _MISSING_CODES if quantity != "price_eur_mwh" else ():
        is_code = values == code if low <= code <= high else np.False_
        if is_code.any() and not (np.abs(values[~is_code] - code) < 0.2 * abs(code)).any():
            context.note(f"{quantity}: {code} is taken as a code for a missing value")
            values = np.where(is_code, np.nan, values)
    return values


def _decoded(
    channel: Channel, values: Floats, quantity: str, context: Context
) -> tuple[Floats, Unit] | None:
    """Read a column of modes, if the user has said which of its codes mean "on"."""
    if given := _CODE.fullmatch(context.unit(quantity) or ""):
        is_on = np.isin(values, [float(code) for code in given[1].split(",")])
        return np.where(np.isnan(values), np.nan, is_on), Unit(given[0])
    if not 1 < np.nanmax(values) <= _MOST_CODE or stated_unit(channel, quantity):
        return None
    codes = np.unique(values[np.isfinite(values)])
    if (codes % 1).any():
        return None
    meaning = "that the heater runs" if quantity == "heater_on" else quantity.replace("_", " ")
    raise InputError(
        f"{shown(channel.name)} holds the codes {', '.join(f'{code:g}' for code in codes[:12])}, "
        f"which differ between makers; name those that mean {meaning}, as in "
        f"{context.setting(f'units.{quantity}', 'code:1')}"
    )


def _foreign(channel: Channel) -> str:
    """Return a unit in the heading, which is asked for only if it is none of the quantity's."""
    # Brackets such as "(2 m)" or "(N)" tell a place, and no unit.
    parts = [part for part in units.bracketed(channel.name) if part[1:] and not part[0].isdigit()]
    found = next(filter(units.is_only_a_unit, [channel.unit, *parts]), "")
    return "" if units.is_only_money(found) else found


def _only_possible(
    channel: Channel,
    values: Floats,
    quantity: str,
    context: Context,
    indoor: Indoor | None,
) -> Unit:
    if foreign := _foreign(channel):
        raise _question(channel, values, quantity, context, foreign)
    possible = _possible_units(channel, values, quantity, context, indoor)
    if usual := [unit for unit in possible if unit.name == channel.usual_unit]:
        return usual[0]
    # Tenths of a degree are offered, but a column of hundreds may as well be the wrong one.
    if len(possible) != 1 or possible[0].name[0].isdigit() or possible[0].name == "percent":
        raise _question(channel, values, quantity, context, "", possible)
    if possible[0] != units.SHARE:
        context.note(
            f"{shown(channel.name)} states no unit, and is read as {possible[0].name}, since no "
            f"other usual one is possible; if that is wrong, give "
            f"{context.setting(f'units.{quantity}', 'UNIT')}"
        )
    return possible[0]


def _question(
    channel: Channel,
    values: Floats,
    quantity: str,
    context: Context,
    written: str,
    possible: list[Unit] | None = None,
) -> InputError:
    offered = [unit.name for unit in possible or ()] or units.unit_names(QUANTITIES[quantity].kind)
    typed = [name.replace("°", "").replace("²", "2") for name in offered]
    if QUANTITIES[quantity].kind == "share":
        typed.append(f"code:{np.nanmax(values):g}")
    cause = f"is in {shown(written)}, which is no unit of {quantity}" if written else "has no unit"
    settings = [context.setting(f"units.{quantity}", name) for name in typed]
    return InputError(
        f"{shown(channel.name)} {cause}, and its values ({np.nanmin(values):g} to "
        f"{np.nanmax(values):g}) do not settle it; give {' or '.join(settings)}"
    )
