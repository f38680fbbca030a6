"""Units that a file states in its titles, comments and legend."""

import re
from collections.abc import Iterator
from functools import lru_cache

from heatlab.twin.data.contents import Channel
from heatlab.twin.data.naming import measure_of
from heatlab.twin.data.quantities import Kind
from heatlab.twin.data.units import is_multiple, is_only_a_unit, other_currency, scaled_unit_in
from heatlab.twin.data.words import words

_CLAUSE_END = re.compile(r"[;\t|]|,(?!\d)|\.(?:\s|$)|\s(?:and|en|und|et)\s(?=.*\s(?:in|en)\s)")
# A unit follows one of these. One that is followed by a figure, as in "Rated (kW): 8", is its.
_OPENING = re.compile(r"(?i)[(\[:=]|\b(?:in|en|i|are|is|as|units?)\s")
_OF_A_FIGURE = re.compile(r"[)\]]\s*[:=]?\s*-?\d|[:=]\s*-?(?!0[.,]0*1\b|1/10)\d[\d.,]*\s*\S*$")
_TWO_CELLS = re.compile(r"^([^;,\t:=(\[\d]+)[;,\t] *([^;,\t ]+)$")  # as in "Unit;kWh"
_MOST_WORDS = 5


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
