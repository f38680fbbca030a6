"""What a column of a home's log holds, by the names that owners' systems give it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.data import headings
from heatlab.twin.data.headings import ANY_TEMPERATURE, EXACT, LIKELY, POSSIBLE, REMOTE
from heatlab.twin.data.quantities import QUANTITIES, Channel, Numbers, squashed, words
from heatlab.twin.data.units import unit_in

OF_A_HOME = tuple(name for name in QUANTITIES if name not in ("heater_on", "draw_w", "limit_w"))
IN_FILE = " @ "  # between a column's name and its file's, where several files have such a column
_BY_OWN_NAME = {squashed(name): name for name in OF_A_HOME}
_OF_THE_RECORD = re.compile(
    r"(requested|applied)_.*|.*_indoor_c|.*_measured_c|(.*_)?(low|high)_c|battery_kwh|"
    r"stored_heat_kwh|(draw|curtailed|dimmed|hot_water_short)_w|(export|extra)_eur_mwh"
)

# Each is sought in a name's words. Dutch, German and Swedish join theirs.
_PUMP = re.compile(
    r"heat ?pump|warmtepomp|warmepumpe|varmepump|pompe a chaleur|\b(a?s?hp|wp|pac)\b|compr|"
    r"verdichter|altherma|ecodan|aro ?therm|aquarea|heishamon|vitocal|luxtronik|nibe|vaillant|"
    r"daikin|panasonic|whole system"
)
_TANK = re.compile(
    r"\b(dhw|hwc?|sww|ecs|ww|bt[67])\b|hot ?water|tank|cylinder|water heater|warm ?wa(ss|t)er|"
    r"brauchwasser|tapwater|varmvatten|eau chaude"
)
_FOR_ZONES = re.compile(r"\b(heating|space|ch|cv)\b|heizen|heizung|verwarm|chauffage")
_SUPPLY = re.compile(
    r"flow|supply|vorlauf|aanvoer|leaving water|\b(lwt|bt2)\b|outlet|water out|depart|framledning"
)
_BARE = re.compile(r"supply( water)?|leaving water|vorlauf|aanvoer|framledning|tank")
_SETPOINT = re.compile(r"set ?point|\bset\b|target|desired|soll|gewenst|consigne")
_NO_SENSOR = re.compile(
    r"\b(calc\w*|max\w*|min|minimum|average|avg|delta|offset|limit|forecast|brine|source|exhaust|"
    r"buffer|pool|hysteresis|return)\b|berechnet|puffer"
)
_LOWER_DOWN = re.compile(r"\b(bt6|middle|mid|bottom|lower|charging|unten|mitte|manual)\b")
_NO_FLOW = re.compile(
    r"forecast|price|cost|environment|umwelt|cool|kuhl|koel|remaining|capacity|voltage|"
    r"\b(max\w*|min|limit|factor|apparent|reactive|eur|percent|gas|soc|s?cop|target|average|"
    r"self|direct|peak demand|yesterday|month\w*|year\w*|week\w*|circulation|l[123]|phase)\b"
)
_FLOW = re.compile(
    r"power|energ|vermogen|leistung|puissance|cons[uo]m|verbr|heat (gen|prod|out)|yield|"
    r"\b(elec|heat|use|solar|pv|grid|load|"
    r"import|export|afname|injectie|charge|discharge|int add)$"
)
_THERMAL = re.compile(
    r"\bheat\b(?! pump)|thermal|thermi|output|produc|generated|yield|deliver|warme(?!pumpe)|"
    r"warmte(?!pomp)|heizleistung"
)
_ELECTRIC = re.compile(r"electr|elektr|\bel(ec)?\b|cons[uo]m|verbr|input|\bused?\b|strom|aufnahme")
_BACKUP = re.compile(
    r"back ?up|\baux|immersion|\badd(itional)?\b|booster|element|zusatz|heizstab|"
    r"bijverwarm|tillsats"
)
_BATTERY = re.compile(r"batter|\baccu|powerwall")
_EXPORT = re.compile(r"export|inje[ck]t|einspeis|teruglever|returned|feed ?in|to grid|\b2 8\b")
_METER = re.compile(r"\b(grid|p1|dsmr|mains|netz\w*|net)\b|(smart|electricity|slimme) meter")
_PV = re.compile(r"\bpv|photovolt|solar|zonne|inverter|omvormer|wechselrichter|envoy|opwek")
_PRODUCED = re.compile(r"produc|generation|erzeug|opbrengst")
_LOAD = re.compile(r"\b(load|use|home|usage)\b|house|\bhaus|\bhuis")
_RESETS = re.compile(r"today|daily|heute|vandaag")

_MODE = re.compile(r"mode|stat(e|us)|valve|action|prio|activity|betrieb|operation")
_NO_STATE = re.compile(r"enable|allow|boost|force|eco|schedule|holiday|count|time|error|lock")
_DEFROST = re.compile(r"defrost|abtau|ontdooi|degivr|avfrost")
_UNKNOWN = ("", "unavailable", "unknown", "nan")
_NIBE_HOT_WATER = 20  # of its register "Prio"


class Role(NamedTuple):
    """What a channel may hold. Of several for one quantity, those of the highest rank count."""

    quantity: str
    rank: tuple[int, ...]
    channel: Channel


def _text(name: str) -> str:
    return " ".join(words(name.partition(IN_FILE)[0]))


def is_of_a_heat_pump(name: str) -> bool:
    return bool(_PUMP.search(_text(name)))


def is_for_zones(name: str) -> bool:
    """Tell whether a name speaks of space heating alone."""
    return bool(_FOR_ZONES.search(_text(name)))


def has_own_name(quantity: str, name: str) -> bool:
    """Tell whether a column is named as in a run's record, whose meaning it then has."""
    return squashed(name.partition(IN_FILE)[0]) == squashed(quantity)


def roles_of(channel: Channel) -> Iterator[Role]:
    """Yield what a channel may hold. A column of modes may tell of hot water and of defrosts."""
    name = channel.name.partition(IN_FILE)[0]
    text = _text(name)
    if own := _BY_OWN_NAME.get(squashed(name)):
        yield Role(own, (EXACT,), channel)
    elif name == "measured_c":  # a simulation's `indoor_c` is a truth that no owner has
        yield Role("indoor_c", (EXACT + 1,), channel)
    elif _OF_THE_RECORD.fullmatch(name):
        return
    elif set(text.split()) == {"solar"} and not channel.unit:
        yield from (Role("pv_w", (LIKELY,), channel), Role("ghi_w_m2", (REMOTE,), channel))
    elif states := list(_states(channel, text)):
        yield from states
    elif not channel.is_switch and (found := _temperature(channel, text) or _flow(channel, text)):
        yield Role(found[0], found[1:], channel)


def _temperature(channel: Channel, text: str) -> tuple[str, int] | None:
    heading = f"{channel.name} ({channel.unit})" if channel.unit else channel.name
    usual = headings.likelihoods(channel.name, channel.unit)
    if found := usual.keys() & {"ghi_w_m2", "price_eur_mwh"}:
        return next((quantity, usual[quantity]) for quantity in found)
    is_named = re.search(r"temp(?!s\b|o)|\bt\b|\bbt\d|\blwt\b|set ?point", text)
    if unit_in(heading, "power") or _NO_SENSOR.search(text):
        return None
    rank = POSSIBLE if _LOWER_DOWN.search(text) else LIKELY
    if is_named or unit_in(heading, "temperature") or (_BARE.fullmatch(text) and not channel.unit):
        is_tank, is_supply = _TANK.search(text), _SUPPLY.search(text) and " air" not in text
        if _SETPOINT.search(text):
            return None if is_tank or is_supply else ("setpoint_c", rank)
        if is_supply:
            return ("supply_c", REMOTE if is_tank else LIKELY)
        if is_tank or "boiler" in text:  # which is a tank in Dutch and German
            return "tank_c", rank if is_tank else REMOTE
    if ANY_TEMPERATURE in usual:
        return "indoor_c", REMOTE
    return next(((q, its) for q, its in usual.items() if q.endswith("_c")), None)


def _flow(channel: Channel, text: str) -> tuple[str, int, int, int] | None:
    """A power says more than a counter of the same, and a total more than one that resets."""
    unit = unit_in(channel.unit, "power") or unit_in(channel.name, "power")
    usual = headings.likelihoods(channel.name, channel.unit)
    is_flow = unit or _FLOW.search(text) or usual.keys() & {"power_w", "heat_w"}
    if not is_flow or _NO_FLOW.search(text) or re.search(r"temp(?!s\b|o)", text):
        return None
    found = _of_the_house(text) or _of_the_unit(text, usual)
    is_rate = not unit.is_energy if unit else headings.measure_of(channel.name) != "amount"
    return found and (*found, is_rate, not _RESETS.search(text))


def _of_the_house(text: str) -> tuple[str, int] | None:
    if _PUMP.search(text) or _TANK.search(text) or _BACKUP.search(text):
        return None
    is_meter = _METER.search(text) or headings.is_grid_meter(text)
    if _BATTERY.search(text):
        return "discharge_w" if re.search(r"discharg|entlad|ontla", text) else "battery_w", LIKELY
    if _EXPORT.search(text) or (is_meter and _PRODUCED.search(text)):
        return "export_w", LIKELY
    if is_meter:
        return "grid_w", LIKELY
    if _LOAD.search(text) and not _FOR_ZONES.search(text) and not _THERMAL.search(text):
        return "load_w", LIKELY
    if _PV.search(text):
        return ("load_w", POSSIBLE) if "consum" in text else ("pv_w", LIKELY)
    is_heat = re.search(r"heat|therm|warm", text)
    return ("pv_w", POSSIBLE) if _PRODUCED.search(text) and not is_heat else None


def _of_the_unit(text: str, usual: dict[str, int]) -> tuple[str, int] | None:
    if _BACKUP.search(text):
        return "backup_w", POSSIBLE if _TANK.search(text) or "immersion" in text else LIKELY
    is_heat = _THERMAL.search(text) and not _ELECTRIC.search(text)
    if _TANK.search(text):
        return "tank_heat_w" if is_heat else "tank_power_w", LIKELY
    if is_heat or ("heat_w" in usual and not _PUMP.search(text) and not _ELECTRIC.search(text)):
        return "heat_w", LIKELY - is_for_zones(text) * bool(_PUMP.search(text))
    if _PUMP.search(text):  # the whole unit before its compressor, or its space heating
        is_part = re.search(r"compr|verdichter|^power heat", text) or is_for_zones(text)
        return "power_w", LIKELY - bool(is_part)
    if is_for_zones(text):
        return "power_w", POSSIBLE
    return ("power_w", REMOTE) if "power_w" in usual or _ELECTRIC.search(text) else None


# Whether the unit heats the tank, or defrosts.


def _states(channel: Channel, text: str) -> Iterator[Role]:
    if _NO_STATE.search(text) or unit_in(f"{channel.name} ({channel.unit})", "power"):
        return
    if channel.is_text and _MODE.search(text):
        for quantity in ("hot_water", "defrost"):
            if flag := flag_in_words(channel, quantity):
                yield Role(quantity, (POSSIBLE,), flag)
    quantity = "defrost" if _DEFROST.search(text) else "hot_water" if _TANK.search(text) else ""
    if text == "prio":
        yield Role("hot_water", (POSSIBLE,), _flagged(channel, _NIBE_HOT_WATER))
    elif quantity and not _FLOW.search(text) and _is_on_or_off(channel):
        yield Role(quantity, (LIKELY,), channel)


def flag_in_words(channel: Channel, quantity: str) -> Channel | None:
    """Return a column of modes as 1 where it says hot water or defrost, if it ever does."""
    if channel.texts is None or not channel.is_text:
        return None
    codes, cells = pd.factorize(channel.texts())
    said = [_text(cell) for cell in cells]
    pattern = _DEFROST if quantity == "defrost" else _TANK
    # "Heat+DHW" is what the unit may do, not what it does.
    is_on = [bool(pattern.search(s)) and "+" not in c for s, c in zip(said, cells, strict=True)]
    if not any(is_on):
        return None
    values = np.where(np.isin(said, _UNKNOWN), np.nan, is_on)[codes]
    return replace(channel, numbers=lambda: Numbers(values), unit="share")


def _flagged(channel: Channel, code: int) -> Channel:
    def numbers() -> Numbers:
        codes = channel.numbers().values
        return Numbers(np.where(np.isnan(codes), np.nan, codes == code))

    return replace(channel, numbers=numbers, unit="share")


def _is_on_or_off(channel: Channel) -> bool:
    try:
        values = channel.numbers().values
    except InputError:
        return False
    known = values[np.isfinite(values)]
    return bool(len(known)) and known.min() == 0 and 0 < known.max() <= 1
