"""Which of a Home Assistant's entities could be bound to each of a home's signals.

An entity *fits* by its domain, unit and range. It is *likely* if its name says so too.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from heatlab.twin.devices.driver import DeviceError, number
from heatlab.twin.devices.home_assistant import ENTITY, TAKES_A_TEMPERATURE
from heatlab.twin.devices.home_assistant_api import domain
from heatlab.twin.devices.meters import unit_of

Keys = dict[str, Any]

_PUMP = "heat ?pump|w(ae|a|ä)rmepumpe|warmtepomp|pompe|compressor|hp|wp|ashp"
_TANK = "tank|dhw|hot ?water|water ?heater|warmwasser|boiler|cylinder|ecs|tapwater"
_OUTDOOR = "outdoor|outside|ambient|au(ss|ß)en.*|buiten.*|ext(é|e)rieure?"
_SUPPLY = "supply|flow|leaving|vorlauf.*|aanvoer.*"
_PV, _BATTERY = "pv|solar|photovoltaic|zonnepanelen", "battery|batterie|batterij|akku|ess"
_GRID = "grid|p1|netz.*|net|mains|smart ?meter"
_EXPORT = "export(ed)?|feed ?in|return(ed)?|inject(ion)?|einspeis.*|teruglever.*"
_DISCHARGE, _HEAT = "discharg(e|ed|ing)", "thermal|heat (output|w|power|produced)|produced heat"
_SG_READY = "sg|sg ?ready|smart ?grid|evu"
_SECOND = "2|b|second|boost"
_NO_READING = "target|set ?point|limit|max(imum)?|min(imum)?|forecast|l[123]|phase"
_SG_STATES = (
    "block|lock|sperr|off|^1$",
    "normal|standard|^2$",
    "encourag|recommend|empfehl|low.?price|^3$",
    "order|forc|befehl|over.?capacity|^4$",
)
_CHARGE, _STEERED = r"(?<!dis)charg", "manual|forc|remote|external|custom|passive"
_LEVEL = "soc|state of (charge|capacity)|kwh"  # any phone or sensor has a "battery level"
_CURRENT = "current_temperature"
_WIDEST_OFFSET = 20


@dataclass(frozen=True)
class Entity:
    """What Home Assistant shows of one. Anyone may have named it, so its name is only text."""

    id: str
    state: str
    attributes: Keys

    @classmethod
    def all_in(cls, states: Iterable[Keys]) -> list["Entity"]:
        found = [cls(each["entity_id"], each["state"], each["attributes"]) for each in states]
        own = (each for each in found if not each.id.partition(".")[2].startswith("heatlab_"))
        return sorted((each for each in own if re.fullmatch(ENTITY, each.id)), key=lambda e: e.id)

    @property
    def unit(self) -> str:
        return str(self.attributes.get("unit_of_measurement") or "")

    @property
    def options(self) -> list[str]:
        is_select = domain(self.id) in ("select", "input_select")
        return [str(each) for each in self.attributes.get("options", ())] if is_select else []

    @property
    def is_number(self) -> bool:
        return domain(self.id) in ("number", "input_number") and "min" in self.attributes

    @property
    def is_second(self) -> bool:
        """Whether its name is that of SG Ready's second contact."""
        return self.says(_SECOND)

    def says(self, words: str) -> bool:
        name = f"{self.id.partition('.')[2]} {self.attributes.get('friendly_name', '')}"
        return bool(re.search(rf"\b({words})\b", re.sub(r"[\W_]+", " ", name.lower())))

    def is_in(self, signal: str, may_count: bool = False) -> bool:
        """Tell whether its unit is one that this signal can have."""
        with suppress(ValueError):
            return bool(unit_of(self.unit, signal, may_count))
        return False

    def __str__(self) -> str:
        name = str(self.attributes.get("friendly_name", ""))[:60]
        shown = f"{self.state[:30]} {self.unit[:10]}".strip()
        said = f"{name}: {shown}" if name else shown
        return f"{self.id} ({''.join(filter(str.isprintable, said))})"


def _sensor(signal: str, entity: Entity) -> Keys | None:
    is_sensor = domain(entity.id) == "sensor" and entity.is_in(signal, may_count=True)
    return {} if is_sensor else None


def _thermometer(owner: str, attribute: str, entity: Entity) -> Keys | None:
    if domain(entity.id) == owner and entity.attributes.get(attribute) is not None:
        return {"attribute": attribute}
    return _sensor("measured_c", entity)


def _charge(entity: Entity) -> Keys | None:
    is_level = entity.attributes.get("device_class") in (None, "battery", "energy_storage")
    return _sensor("battery_kwh", entity) if is_level else None


def _setpoint(owner: str, entity: Entity) -> Keys | None:
    if domain(entity.id) == owner:
        return {} if entity.attributes.get("supported_features", 0) & TAKES_A_TEMPERATURE else None
    return {} if entity.is_number and entity.is_in("setpoint_c") else None


def _zone_setpoint(own_c: float, entity: Entity) -> Keys | None:
    if entity.is_number and entity.says("offset|curve|shift|niveau|verschiebung"):
        with suppress(DeviceError, ValueError):
            offset, least = number(entity.state), entity.attributes["min"]
            if entity.unit == "°F":
                zero = 32 * (entity.attributes.get("device_class") == "temperature")
                offset, least = (offset - zero) / 1.8, (least - zero) / 1.8
            if -_WIDEST_OFFSET <= least < 0:  # as it is set now, the house is taken to be right
                return {"offset_from_c": round(own_c - offset, 1)}
        return None
    return _setpoint("climate", entity)


def _switch(entity: Entity) -> Keys | None:
    return {} if domain(entity.id) in ("switch", "input_boolean") else None


def _sg_ready(entity: Entity) -> Keys | None:
    states = [_option(entity, words) for words in _SG_STATES]
    if None not in states and len(set(states)) == len(states):
        return {"states": states}
    return _switch(entity)


def _power_setting(entity: Entity) -> Keys | None:
    return {} if entity.is_number and entity.is_in("battery_w") else None


def _export_limit(peak_w: float, entity: Entity) -> Keys | None:
    is_share = entity.is_number and entity.unit == "%"
    return {"percent_of_w": peak_w} if is_share else _power_setting(entity)


def _battery_mode(entity: Entity) -> Keys | None:
    charge, discharge = _option(entity, _CHARGE), _option(entity, "discharg")
    modes = {"steered_mode": _option(entity, _STEERED)}
    if charge and discharge:
        modes = {"steered_mode": charge, "discharge_mode": discharge}
    own = entity.state if entity.state not in modes.values() else _option(entity, "self|auto")
    is_whole = None not in modes.values() and own in entity.options and own not in modes.values()
    return {"own_mode": own} | modes if is_whole else None


def _option(entity: Entity, words: str) -> str | None:
    return next((each for each in entity.options if re.search(words, each.lower())), None)


class Candidate(NamedTuple):
    """An entity that fits, with the further keys of its table."""

    entity: Entity
    keys: Keys
    is_likely: bool


@dataclass(frozen=True)
class Slot:
    """A table within `[live]`. A likely entity has all of `words`, and none of `unless`."""

    key: str
    meaning: str
    fit: Callable[[Entity], Keys | None]
    words: tuple[str, ...]
    unless: str = _NO_READING
    natural: str = ""  # a domain that is made for it

    def candidates(self, entities: Iterable[Entity]) -> list[Candidate]:
        """Return those that fit, the likely ones first."""
        found = [
            Candidate(each, keys, self._is_likely(each))
            for each in entities
            if (keys := self.fit(each)) is not None
        ]
        return sorted(found, key=lambda each: not each.is_likely)

    def _is_likely(self, entity: Entity) -> bool:
        is_named = domain(entity.id) == self.natural or all(map(entity.says, self.words))
        return is_named and not entity.says(self.unless)


def surest(candidates: list[Candidate]) -> Candidate | None:
    """Return the one likely entity. A power goes before a counter, a sensor before an attribute."""
    likely = [each for each in candidates if each.is_likely]
    direct = [
        each
        for each in likely
        if "attribute" not in each.keys and not each.entity.unit.endswith("Wh")
    ]
    best = direct or likely
    return best[0] if len(best) == 1 else None


def slots(own_c: float, peak_w: float) -> list[Slot]:
    """Return a home's slots. `own_c` is its usual setpoint, and `peak_w` the size of its PV."""

    def sensor(name: str, meaning: str, *words: str, unless: str = "") -> Slot:
        fit = partial(_sensor, {"power": "power_w", "irradiance": "ghi_w_m2"}.get(name, name))
        return Slot(f"sensors.{name}", meaning, fit, words, f"{_NO_READING}|{unless}".rstrip("|"))

    def thermometer(name: str, meaning: str, owner: str, words: str, unless: str) -> Slot:
        fit = partial(_thermometer, owner, "temperature" if owner == "weather" else _CURRENT)
        return Slot(f"sensors.{name}", meaning, fit, (words,), f"{_NO_READING}|{unless}", owner)

    room = "indoor|inside|living|lounge|room|wohnzimmer|woonkamer"
    no_room = f"{_TANK}|{_OUTDOOR}|{_SUPPLY}"
    return [
        thermometer("indoor", "The living room's temperature", "climate", room, no_room),
        thermometer("outdoor", "The outdoor temperature", "weather", _OUTDOOR, _TANK),
        sensor("irradiance", "The sunshine", ".+"),
        thermometer("tank_c", "The hot water", "water_heater", _TANK, "middle|bottom"),
        sensor("tank_middle_c", "The middle of the tank", _TANK, "middle"),
        sensor("supply_c", "The supply water", _SUPPLY),
        sensor("power", "The heat pump's electricity", _PUMP, unless=f"{_HEAT}|backup"),
        sensor("heat_w", "The heat pump's heat", _HEAT, unless=_TANK),
        sensor("grid_w", "The grid's meter, or its import", _GRID, unless=_EXPORT),
        sensor("grid_export_w", "The export, if it has its own meter", _GRID, _EXPORT),
        sensor("pv_w", "The PV's power", _PV, unless=f"{_BATTERY}|{_GRID}"),
        sensor("battery_w", "The battery's power, or its charging", _BATTERY, unless=_DISCHARGE),
        sensor("battery_discharge_w", "Its discharging, if that is apart", _BATTERY, _DISCHARGE),
        Slot("sensors.battery_kwh", "The battery's charge", _charge, (_BATTERY, _LEVEL)),
        Slot(
            "controls.setpoint_c",
            "The room's setpoint, or the heating curve's offset",
            partial(_zone_setpoint, own_c),
            ("(curve|heating|heat) (offset|shift)|room (set ?point|target)",),
            f"{_TANK}|cool(ing)?",
            "climate",
        ),
        Slot(
            "controls.tank_setpoint_c",
            "The hot water's setpoint",
            partial(_setpoint, "water_heater"),
            (_TANK, "target|set ?point"),
            "legionella|disinfect.*|max|min",
            "water_heater",
        ),
        Slot("controls.sg_ready", "SG Ready, or its first relay", _sg_ready, (_SG_READY,), _SECOND),
        Slot("controls.sg_ready.second", "Its second relay", _switch, (_SG_READY, _SECOND)),
        Slot(
            "controls.battery_w",
            "The battery's power setting",
            _power_setting,
            (_BATTERY,),
            f"limit|max(imum)?|{_EXPORT}",
        ),
        Slot("controls.battery_w.mode", "The battery's mode", _battery_mode, (_BATTERY,)),
        Slot(
            "controls.export_limit_w",
            "The limit on export",
            partial(_export_limit, peak_w),
            (_EXPORT, "limit.*|max(imum)?"),
            _BATTERY,
        ),
    ]
