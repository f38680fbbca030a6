"""What a heading or a comment says of a column: its quantity, its unit, or that it is a time."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal

from heatlab.twin.data.quantities import UNASKED, Channel, Kind, squashed, vocabulary, words
from heatlab.twin.data.units import (
    is_multiple,
    is_only_a_unit,
    other_currency,
    scaled_unit_in,
    unit_in,
)

EXACT, LIKELY, POSSIBLE, REMOTE = 3, 2, 1, 0
ANY_TEMPERATURE = "temperature"
"""Stands for a temperature whose name does not say whether it is indoors."""

# Symbols of the literature on building identification, and of weather services.
_SYMBOLS = {
    "outdoor_c": vocabulary(
        "ta te to tout text tamb toa oat t2m temperature2m tempair drybulb bt1"
    ),
    "indoor_c": vocabulary("ti yti tin tint troom tz tzone bt50"),
    "ghi_w_m2": vocabulary("isol ps gh ghi ssrd"),
    "heat_w": vocabulary("ph phea pheat qh qheat phih"),
    "power_w": vocabulary("pel pelec php"),
}
_ALL_SYMBOLS = frozenset().union(*_SYMBOLS.values())
_BARE = vocabulary("t temp temperature temperatuur temperatur air")
_PRICE = re.compile(r"price|prijs|prijzen|prix|preis|precio|prezzo|dayahead|belpex|epex|elspot")
_NO_PRICE = vocabulary("gas gaz gasprijs gaspreis gasprice volume volumes co2 marginal")
_TEMPERATURE = re.compile(r"temp(?!s\b|o)|\bt\b|\bdry ?bulb")
_NO_AIR = vocabulary(
    "setpoint set target soll min max low high dew dewpoint apparent feels wet soil ground supply "
    "return flow water tank boiler dhw cpu device battery humidity wind pressure co2 surface wall "
    "floor offset delta percent 80m 120m 180m"
)
# Dutch and German write these as one word with "temperature".
_NO_AIR_PARTS = re.compile(
    r"soll|setpoint|consigne|gewenst|vorlauf|rucklauf|aanvoer|retour|kessel|wasser|watertemp|"
    r"boden|bodem|vloer|taupunkt|dauwpunt|gevoel|gefuhl|ressenti"
)
_OUTDOORS = re.compile(
    r"\b(out|ext|amb|ambient|oa|weather)\b|outdoor|outside|exter|buiten|aussen|\b2 ?m\b|dry ?bulb"
)
_INDOORS = re.compile(r"\b(int|zone)\b|\b(t|temp) in$|indoor|inside|inter[in]|binnen|innen")
_ROOMS = re.compile(
    r"room|living|kitchen|office|bath|hall|lounge|study|kamer|keuken|zimmer|raum|salon|chambre|"
    r"measured|thermostat|climate"
)
_SUN = re.compile(r"\bghi\b|irradia|radiation|straling|strahlung|rayonnement|insolation")
_NO_GLOBAL = re.compile(
    r"direct|diffus|\bd[nh]i\b|tilt|normal|terrestrial|long ?wave|infrared|clear|south|north|east|"
    r"west|vertical|\b(uv|poa|sum|net)\b"
)
_NO_POWER = vocabulary(
    "factor apparent reactive pv solar battery signal max min limit price eur cost percent add "
    "additional aux auxiliary backup immersion booster dhw environment environmental"
)
_NO_HEATING = re.compile(
    r"hot water|warm ?wasser|tapwater|zusatz|heizstab|bijverwarm|export|inje[ck]t|einspeis|"
    r"teruglever|returned|\b2 8\b"
)
_GRID = re.compile(
    r"\bimport|afname|offtake|prelevement|bezug|\blevering|\b1 8\b|electricity delivered"
)
_AMOUNT = re.compile(r"energ|meter\b|zahler|counter|volume|yield|\bsum\b|cumul")
_EITHER = re.compile(r"cons[uo]m|verbr|usage|\bused?\b|total")
_RATE = re.compile(r"irradiance|\bghi\b|\b(load|output|input|elec|heatpump heat)\b")
_POWER = re.compile(r"power|vermogen|leistung|puissance")
_ELECTRIC = re.compile(
    r"electr|elektr|\b(el|elec|hp)\b|pump|cons[uo]m|verbruik|verbrauch|compressor"
)
_HEAT = re.compile(r"\bheat(ing)?\b(?! pump)|thermal|warmte(?!pomp)|warme(?!pumpe)|heiz|chauff")
_RAW_THERMAL = re.compile(r"thermal|output|delivered|\bheat$")
_HEATER = re.compile(
    r"heat|heiz|verwarm|chauff|boiler|furnace|burner|compressor|radiator|hvac action|\b(ac|hp)\b|"
    r"air ?co|cool"
)
_SWITCH = vocabulary("on off onoff is state status relay switch applied action running duty u")
_NO_SWITCH = vocabulary("climate mode enabled lock led fault alarm error water dhw requested")

_HOME_SERIES = {  # a name is taken for the first that it fits
    "pv_w": re.compile(
        r"\bpv|photovolt|solar|zonne|produc(tion|tie|ed)|generat|erzeug|opbrengst|opwek|inverter"
    ),
    "draw_w": re.compile(r"\bdraws?\b|\bdhw\b|hot water|warm ?wa(ss|t)er|tapwater"),
    "load_w": re.compile(r"load\b|house|\bhome\b|\bhaus|\bhuis|cons[uo]m|verbr|usage|demand"),
}
_NO_SERIES = re.compile(
    r"\b(max|min|peak|limit|factor|apparent|reactive|price|cost|eur|percent|battery|gas|self)\b|"
    r"forecast|temp|export|inje[ck]t|einspeis|teruglever|returned|\b2 8\b"
)

_CLAUSE_END = re.compile(r"[;\t|]|,(?!\d)|\.(?:\s|$)|\s(?:and|en|und|et)\s(?=.*\s(?:in|en)\s)")
# A unit follows one of these. One that is followed by a figure, as in "Rated (kW): 8", is its.
_OPENING = re.compile(r"(?i)[(\[:=]|\b(?:in|en|i|are|is|as|units?)\s")
_OF_A_FIGURE = re.compile(r"[)\]]\s*[:=]?\s*-?\d|[:=]\s*-?(?!0[.,]0*1\b|1/10)\d[\d.,]*\s*\S*$")
_TWO_CELLS = re.compile(r"^([^;,\t:=(\[\d]+)[;,\t] *([^;,\t ]+)$")  # as in "Unit;kWh"
_MOST_WORDS = 5

_TIME = re.compile(r"time|date|datum|tijd|zeit|stamp|epoch|unix|^(ts|dt|mtu|utc|heure|elapsed)$")
_T = re.compile(r"t( (s|ms|sec|seconds|min|minutes|h|hr|hours|d|days|start|end))?")
_END = vocabulary("end ending stop to until till bis ende tot eind einde fin")
_START = vocabulary("start starting from begin von van")
_ISSUE = re.compile(r"issue|^(init|run|made|created|published|publication|reference|origin|base)")
_BOOKKEEPING = vocabulary("updated modified exported inserted received retrieved")


def likelihoods(name: str, unit: str) -> dict[str, int]:
    """Return the quantities that a column may hold, each with how surely its name says so."""
    if exact := [quantity for quantity in UNASKED if squashed(quantity) == squashed(name)]:
        return {exact[0]: EXACT}
    stem = list(words(name))
    while len(stem) > 1 and is_only_a_unit(stem[-1]) and "".join(stem) not in _ALL_SYMBOLS:
        stem.pop()
    heading = f"{name} ({unit})" if unit else name
    for quantity, symbols in _SYMBOLS.items():
        if "".join(stem) in symbols:
            return {quantity: LIKELY}
    text = " ".join(stem)
    for find in (_price, _irradiance, _temperature, _power):
        if found := find(text, heading):
            is_forecast = re.search(r"forecast|predict|previous day|instant", text)
            return dict.fromkeys(found, POSSIBLE) if is_forecast else found
    return {}


def series_likelihood(quantity: str, channel: Channel) -> int | None:
    """Return how surely a channel's name says that it is a home's load, PV or hot water."""
    if squashed(channel.name) == squashed(quantity):
        return EXACT
    text, found = " ".join(words(channel.name)), likelihoods(channel.name, channel.unit)
    if quantity == "limit_w":
        return LIKELY if re.search(r"limit|\bcap\b|capacity|\bmax", text) else found.get("power_w")
    is_other = found and not found.keys() & {"power_w", "heat_w"}
    if channel.is_switch or is_other or _NO_SERIES.search(text):
        return None
    if quantity != "draw_w" and _HEATER.search(re.sub(r"\bac\b", "", text)):
        return None
    if named := next((name for name, said in _HOME_SERIES.items() if said.search(text)), None):
        return LIKELY if named == quantity else None
    if is_grid_meter(channel.name):
        return POSSIBLE if quantity == "load_w" else None
    return POSSIBLE if found else None


def switch_likelihood(name: str) -> int | None:
    """Return how surely a name says that a column of on and off is the heater's."""
    said = set(words(name))
    if "hvac action" in " ".join(words(name)):
        return POSSIBLE  # what a thermostat asks for, where a switch tells what happens
    if said & _NO_SWITCH:
        return None
    if squashed(name) in ("heateron", "applied"):
        return EXACT
    if _HEATER.search(" ".join(words(name))):
        return LIKELY
    return POSSIBLE if said and said <= _SWITCH else None


def measure_of(name: str) -> Literal["rate", "amount"] | None:
    """Tell whether a name speaks of a rate, such as power, or of an amount, such as energy."""
    text = " ".join(words(name))
    is_symbol = squashed(name) in _ALL_SYMBOLS - {"ssrd", "qh", "qheat"}
    is_rate, is_amount = is_symbol or bool(_POWER.search(text)), bool(_AMOUNT.search(text))
    if is_amount:
        return None if is_rate else "amount"
    return "rate" if (is_rate or _RATE.search(text)) and not _EITHER.search(text) else None


def is_grid_meter(name: str) -> bool:
    """Tell whether a name speaks of all that a home takes from the grid."""
    return bool(_GRID.search(" ".join(words(name))))


def is_bare_temperature(name: str) -> bool:
    """Tell whether a name says "temperature" and nothing about where."""
    return {word for word in words(name) if not is_only_a_unit(word)} <= _BARE


def _price(text: str, heading: str) -> dict[str, int]:
    if _NO_PRICE.intersection(text.split()):
        return {}
    per_energy = other_currency(heading) and {"mwh", "kwh"}.intersection(words(heading))
    if unit_in(heading, "price") or per_energy or _PRICE.search(text.replace(" ", "")):
        return {"price_eur_mwh": LIKELY}
    return {"price_eur_mwh": POSSIBLE} if text in ("spot", "tariff", "tarief", "rate") else {}


def _irradiance(text: str, heading: str) -> dict[str, int]:
    if _NO_GLOBAL.search(text):
        return {}
    if _SUN.search(text):
        return {"ghi_w_m2": LIKELY}
    is_sun = text in ("solar", "sun", "zon") and not unit_in(heading, "power")
    return {"ghi_w_m2": POSSIBLE} if is_sun or unit_in(heading, "irradiance") else {}


def _temperature(text: str, heading: str) -> dict[str, int]:
    if _NO_AIR.intersection(words(heading)) or _NO_AIR_PARTS.search(text):
        return {}
    if unit_in(heading, "power"):
        return {}
    is_temperature = (_TEMPERATURE.search(text) and text != "t") or unit_in(heading, "temperature")
    if not is_temperature and text not in ("indoor", "inside", "outdoor", "outside", "room"):
        return {}
    if _OUTDOORS.search(text):
        return {"outdoor_c": LIKELY}
    if _INDOORS.search(text):
        return {"indoor_c": LIKELY}
    return {"indoor_c" if _ROOMS.search(text) else ANY_TEMPERATURE: POSSIBLE}


def _power(text: str, heading: str) -> dict[str, int]:
    unit = unit_in(heading, "power")
    if _NO_POWER.intersection(words(heading)) or (unit and unit.name == "MW"):
        return {}
    if _NO_HEATING.search(text) or (unit and unit.name == "MWh" and not _HEAT.search(text)):
        return {}
    if unit and _GRID.search(text) and not (_ELECTRIC.search(text) or _POWER.search(text)):
        return {"power_w": REMOTE}
    is_feed = re.search(r"\bheat ?pump (elec|heat)$", text)  # as emoncms names them
    if not (
        unit or is_feed or _POWER.search(text) or text in ("heat", "heat output", "heat input")
    ):
        return {}
    rank = POSSIBLE if unit and unit.is_energy else LIKELY
    is_electric = _ELECTRIC.search(text) and not _RAW_THERMAL.search(text)
    if unit and "electricity delivered" in text:
        return {"power_w": REMOTE}
    if not is_electric and (_HEAT.search(text) or _RAW_THERMAL.search(text)):
        return {"heat_w": rank}
    if is_electric or _POWER.search(text):
        return {"power_w": rank}
    if "heater" in text:
        return {"heat_w": POSSIBLE}
    return {"power_w": POSSIBLE} if text in ("p", "w", "kw", "load", "energy") else {}


# Units that a file states in its titles, comments and legend.


def unit_text(channel: Channel, kind: Kind) -> str:
    """Return the unit that the remarks give this column, or else all columns of its kind."""
    name, measure = words(channel.name), measure_of(channel.name)
    own, general = [], []
    for subject, text in _statements(channel.remarks, kind):
        named = [other for other in channel.peers if _mentions(subject, words(other))]
        is_other_measure = {measure, measure_of(" ".join(subject))} == {"rate", "amount"}
        if _mentions(subject, name):
            own.append(text)
        elif not named and not is_other_measure:
            general.append(text)
    found = own or general
    # Remarks that disagree settle nothing.
    readings = {scaled_unit_in(text, kind) for text in found}
    return found[0] if len(readings) == 1 else ""


@lru_cache(maxsize=16)
def _statements(remarks: tuple[str, ...], kind: Kind) -> list[tuple[tuple[str, ...], str]]:
    """Return each unit of this kind that is stated, after the words that lead up to it."""
    found = []
    for remark in remarks:
        lead = ""
        for clause in _CLAUSE_END.split(_TWO_CELLS.sub(r"\1: \2", remark)):
            stated = [] if _OF_A_FIGURE.search(clause) else list(_units(clause, kind))
            found += [(words(f"{lead} {clause[:at]}"), text) for at, text in stated[:1]]
            lead = "" if _OPENING.search(clause) and stated else f"{lead} {clause}"[-150:]
    return found


def _units(clause: str, kind: Kind) -> Iterator[tuple[int, str]]:
    for opening in _OPENING.finditer(clause):
        tokens = re.split(r"[()\[\]]", clause[opening.end() :])[0].split()[:_MOST_WORDS]
        for text in (" ".join(tokens[:count]) for count in range(len(tokens), 0, -1)):
            is_money = kind == "price" and other_currency(text) and "wh" in text.lower()
            unit = scaled_unit_in(text, kind)
            is_plain = unit and is_only_a_unit(text) and not text[0].isdigit()
            has_factor = is_multiple(text, kind) or (unit and unit.name[0].isdigit())
            if (is_plain or is_money or has_factor) and not _OPENING.match(text):
                yield opening.start(), text
                break


def _mentions(subject: tuple[str, ...], name: tuple[str, ...]) -> bool:
    return bool(name) and f" {' '.join(name)} " in f" {' '.join(subject)} "


# What a heading says about a column of times.


def is_time_name(name: str) -> bool:
    return any(map(_TIME.search, words(name))) or bool(_T.fullmatch(" ".join(words(name))))


def is_end_name(name: str) -> bool:
    is_end = bool(_END.intersection(words(name))) or words(name)[:1] == ("au",)  # "du ... au"
    return is_end and not _START.intersection(words(name))


def is_issue_name(name: str) -> bool:
    """Tell whether the column says when a forecast was made."""
    return any(map(_ISSUE.search, words(name)))


def is_secondary(name: str) -> bool:
    """Tell whether another column of times, if there is one, is more likely to be meant."""
    return is_end_name(name) or is_issue_name(name) or bool(_BOOKKEEPING.intersection(words(name)))
