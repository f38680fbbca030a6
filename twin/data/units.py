"""Units as headings spell them, and their conversion."""

import re
from dataclasses import dataclass, replace

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.layout import J_PER_KWH, ZERO_C_K
from heatlab.twin.data.quantities import Kind, squashed, vocabulary, words

_CENT = r"(c|ct|cts|cents?|centimes?|eurocents?|eurct|ceur|snt)"
_EURO = r"(eur|euros?)"
_M2 = r"( per)? ?(m ?2|sqm)"
_OTHER_MONEY = vocabulary("usd gbp pence chf dkk sek nok ore pln czk huf ron bgn aud cad jpy")
_UNIT_WORDS = _OTHER_MONEY | vocabulary(
    "eur euro euros c ct cent cents per mwh kwh wh w kw mw watt m m2 2 cm2 j kj mj btu h deg degc "
    "degf f k celsius fahrenheit kelvin percent hpa mm s km ppm lux lx va kva gj watts "
    "kilowatt kilowatts hour hours wattstunden kilowattstunden wattuur kilowattuur wattheures "
    "kilowattheures degree degrees grad graden degres"
)
_FACTOR = re.compile(
    r"(?i)\b0[.,]0*1\b|[/*×]\s*10+(?!\d)|\bx\s*10+\b|\b10+\s*[*×x]|tenths?|hundredths?|zehntel|tienden|\bk(eur|€)"
)
_LEADING_FACTORS = {
    0.1: r"0[.,]1|1/10|tenths?|zehntel|tienden",
    0.01: r"0[.,]01|1/100|hundredths?",
    0.001: r"0[.,]001|1/1000",
}


@dataclass(frozen=True)
class Unit:
    """A value in this unit is `(value - zero) * scale` in the clean one."""

    name: str
    scale: float = 1
    zero: float = 0
    is_energy: bool = False
    """The value is an amount, to be divided by the seconds that it covers."""

    def convert(self, values: Floats) -> Floats:
        if (self.scale, self.zero) == (1, 0):
            return values
        # Rounded, so that 0.08532 EUR/kWh is 85.32 EUR/MWh and not its neighbour.
        with np.errstate(over="ignore"):
            return np.round((values - self.zero) * self.scale, 9)


CELSIUS = Unit("°C")

FAHRENHEIT = Unit("°F", 5 / 9, 32)

_KWH = Unit("kWh", J_PER_KWH, is_energy=True)

_WH = Unit("Wh", 3600, is_energy=True)

SHARE = Unit("share")

# Each pattern is sought among a heading's words, and the first that is found wins.
_PATTERNS: dict[Kind, list[tuple[str, Unit]]] = {
    "price": [
        (rf"{_CENT}( {_EURO})?( per)? kwh|kwh( in)?( {_EURO})? {_CENT}", Unit("ct/kWh", 10)),
        (rf"{_EURO}(?! {_CENT}\b).* kwh|kwh.* {_EURO}", Unit("EUR/kWh", 1000)),
        (rf"{_CENT}( per)? mwh", Unit("ct/MWh", 0.01)),
        (rf"{_EURO}.* mwh|mwh.* {_EURO}|(per|price|prijs|prix|preis) mwh", Unit("EUR/MWh")),
    ],
    "temperature": [
        (r"0 1 (deg )?c", Unit("0.1 °C", 0.1)),
        (r"(deg|degrees?) ?f|fahrenheit|tempf|f$", FAHRENHEIT),
        (r"(deg|degrees?|grad) ?c|celsius|tempc|o?c$", CELSIUS),
        (r"kelvin|(?<!\bw )k$", Unit("K", 1, ZERO_C_K)),
    ],
    "irradiance": [
        (rf"kwh{_M2}", Unit("kWh/m²", J_PER_KWH, is_energy=True)),
        (rf"wh{_M2}", Unit("Wh/m²", 3600, is_energy=True)),
        (r"j( per)? ?cm ?2", Unit("J/cm²", 1e4, is_energy=True)),
        (rf"mj{_M2}", Unit("MJ/m²", 1e6, is_energy=True)),
        (rf"kj{_M2}", Unit("kJ/m²", 1e3, is_energy=True)),
        (rf"j{_M2}", Unit("J/m²", is_energy=True)),
        (rf"kw({_M2}| m$)", Unit("kW/m²", 1000)),
        (rf"(w|watts?)({_M2}| m$)", Unit("W/m²")),
    ],
    "power": [
        (r"kilo ?watt? ?(hours?|stunden?|uur|uren|heures?|timmar)", _KWH),
        (r"watt? ?(hours?|stunden?|uur|uren|heures?|timmar)", _WH),
        (r"(kw|kilowatts?)(?! (per )?(m|m2|k)\b)", Unit("kW", 1000)),
        (r"mw", Unit("MW", 1e6)),
        (r"m w$|milliwatts?", Unit("mW", 0.001)),
        (r"btu( per)? ?(h|hr)", Unit("BTU/h", 0.29307107)),
        (r"(w|watts?)(?! (per )?(m|m2|k|sqm)\b)", Unit("W")),
        (r"kwh(?! m2?\b)", _KWH),
        (r"wh(?! m2?\b)", _WH),
        (r"mwh", Unit("MWh", 3.6e9, is_energy=True)),
        (r"gj", Unit("GJ", 1e9, is_energy=True)),
    ],
    "share": [(r"percent|pct", Unit("percent", 0.01)), (r"share|fraction", SHARE)],
}


def unit_in(text: str, kind: Kind) -> Unit | None:
    """Return the unit of this kind that a heading states."""
    if kind == "price" and other_currency(text):
        return None
    # A unit in brackets may be followed by more words, as in "Temp (F) hall".
    for part in [*bracketed(text), text]:
        spelt = " ".join(words(part))
        for pattern, unit in _PATTERNS[kind]:
            if re.search(rf"\b(?:{pattern})\b", spelt):
                return unit
    return None


def scaled_unit_in(text: str, kind: Kind) -> Unit | None:
    """Return the unit that a text states, which may start with a factor, as "0.1 kW" does."""
    for factor, pattern in _LEADING_FACTORS.items():
        if match := re.fullmatch(rf"(?i)\s*(?:{pattern})(?!\d)\s*(?:of |an? )*(.+)", text):
            unit = None if _FACTOR.search(match[1]) else _base_unit(match[1], kind)
            if unit is None:
                return None
            name = f"{factor} {unit.name}"
            return replace(unit, name=name, scale=unit.scale * factor, zero=unit.zero / factor)
    return None if is_multiple(text, kind) else unit_in(text, kind)


def _base_unit(text: str, kind: Kind) -> Unit | None:
    """Whoever counts in tenths of a degree, and names no scale, means Celsius."""
    is_degree = kind == "temperature" and re.fullmatch(r"deg(rees?)?|grad(en)?", squashed(text))
    return CELSIUS if is_degree else unit_in(text, kind)


def bracketed(text: str) -> list[str]:
    return re.findall(r"[(\[]([^)\]]*)[)\]]", text[:300])


def is_multiple(text: str, kind: Kind) -> bool:
    """Tell whether the text is a unit with a factor, such as "0.1 kW", that is not converted."""
    unit = unit_in(text, kind) or unit_in(_FACTOR.sub(" ", text), kind)
    unit = unit or _base_unit(re.sub(r"\b(of|an?)\b", "", _FACTOR.sub(" ", text)), kind)
    return bool(_FACTOR.search(text)) and unit is not None and not _FACTOR.search(unit.name)


def other_currency(text: str) -> str | None:
    """Return the currency that a heading states, unless it is the euro."""
    return next((word.upper() for word in words(text) if word in _OTHER_MONEY), None)


def is_only_a_unit(text: str) -> bool:
    """Tell whether the text is a unit and nothing else."""
    return bool(words(text)) and _UNIT_WORDS.issuperset(words(text))


def is_only_money(text: str) -> bool:
    """Tell whether the text names euros, but not what they are paid for."""
    return bool(re.fullmatch(_EURO, squashed(text)))


def unit_names(kind: Kind) -> list[str]:
    return list(dict.fromkeys(unit.name for _, unit in _PATTERNS[kind]))
