"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Numbers
from heatlab.twin.data.quantities import vocabulary
from heatlab.twin.data.source import Context, listed, shown
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.units import is_only_a_unit

_MISSING = re.compile(
    r"(?i)|-+|[.?–—]|n[/.]?[ae]\.?|[+-]?(nan|inf|infinity)|nat|<na>|null|none|nil|missing|unknown"
    r"|unavailable|error|#[a-z/0]+[!?]?"
)
_NUMBER = re.compile(
    r"(?P<open>\()?(?P<sign>[+-])? ?(?P<before>[€$£]|EUR)? ?(?P<late_sign>-)?"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>[eE][+-]?\d{1,3})?"
    r"(?P<last_sign>-)? ?(?P<after>[^\d\s().,:+/-][^()]{0,15})?(?(open)\))"
)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WITH_MARK = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "º": "°"})
# Of Home Assistant's actions, defrosting and drying bring the room no heat.
_ON = vocabulary("on true yes aan ein heating cooling preheating")
_OFF = vocabulary("off false no uit aus idle fan defrosting drying")
_STATES = dict.fromkeys(_ON, 1.0) | dict.fromkeys(_OFF, 0.0)


def are_states(cells: Iterable[str]) -> bool:
    """Tell whether the cells are words such as "on" and "off". Beside both, others may be too."""
    said = {cell.strip().lower() for cell in cells}
    others = said - _STATES.keys()
    if said & _ON and said & _OFF:
        return not any(map(is_number, others))
    return others != said and all(map(_MISSING.fullmatch, others))


def is_number(cell: str) -> bool:
    return _parts(cell) is not None


def holds_values(cells: list[str]) -> bool:
    """Tell a column of numbers or states from one of names."""
    return any(map(is_number, cells)) or are_states(cells)


def parse_numbers(table: Table, column: int, context: Context) -> Numbers:
    """Return a column's numbers. Text that is neither a number nor "missing" is refused."""
    if table.raw[column].dtype.kind == "f":
        return Numbers(_finite(table.raw[column]))
    cells = table.texts(column)
    if _is_plain(table, column, context):
        try:
            return Numbers(_finite(np.where(cells == "", "nan", cells).astype(float)))
        except ValueError:
            pass
    codes, texts = pd.factorize(cells)
    if are_states(texts):
        said = [text.strip() for text in texts if text.strip().lower() not in _STATES]
        if unknown := [text for text in said if not _MISSING.fullmatch(text)]:
            name = shown(table.names[column])
            context.note(f"{name} has unknown states, which are gaps: {listed(unknown)}")
        return Numbers(
            np.array([_STATES.get(text.strip().lower(), np.nan) for text in texts])[codes]
        )
    parts = [_parts(text) for text in texts]
    for code, (text, part) in enumerate(zip(texts, parts, strict=True)):
        if part is None and not _MISSING.fullmatch(text.strip()):
            place = table.place(int(np.argmax(codes == code)))
            raise InputError(
                f"{place}: {shown(text)} in {shown(table.names[column])} is no number; "
                "correct it, or leave the cell empty"
            )
    mark = "."
    unsure = [code for code, part in enumerate(parts) if part and _EITHER.fullmatch(part[1])]
    if unsure:
        marks = marks_of(part[1] for part in parts if part)
        mark = _decimal_mark(table, column, marks, int(np.argmax(codes == unsure[0])), context)
    values = np.array([_value(part, mark) if part else np.nan for part in parts])
    written = np.array([part[3] if part else "" for part in parts], dtype=object)
    units = {unit: (written == unit)[codes] for unit in dict.fromkeys(written) if unit}
    return Numbers(_finite(values[codes]), units)


def _finite(values: Floats) -> Floats:
    infinite = np.isinf(values)
    return np.where(infinite, np.nan, values) if infinite.any() else values


def _is_plain(table: Table, column: int, context: Context) -> bool:
    """Tell whether a point in this column is surely the decimal mark."""
    if "." in marks_of(table.samples[column]):
        return True
    is_csv = table.separator in (",", "") and "," not in _table_marks(table)
    return is_csv and context.hints.decimal != "comma"


def _parts(cell: str) -> tuple[str, str, str, str] | None:
    """Return a number's sign, digits with their marks, exponent and unit."""
    if len(cell) > 60:
        return None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_SIGNS))
    match = _NUMBER.fullmatch(cell.strip().lstrip("'"))
    if match is None or not any(form.fullmatch(match["digits"]) for form in _WITH_MARK.values()):
        return None
    unit = f"{match['before'] or ''}{match['after'] or ''}".strip()
    if unit and not is_only_a_unit(unit):
        return None
    is_negative = match["open"] or "-" in match.group("sign", "late_sign", "last_sign")
    return "-" if is_negative else "", match["digits"], match["exponent"] or "", unit


def marks_of(numbers: Iterable[str]) -> set[str]:
    """Return the decimal marks that these numbers prove."""
    marks = set()
    for digits in numbers:
        fits = [mark for mark, form in _WITH_MARK.items() if form.fullmatch(digits.lstrip("-"))]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


def _table_marks(table: Table) -> set[str]:
    return marks_of(cell[:60] for sample in table.samples for cell in sample)


def _decimal_mark(table: Table, column: int, marks: set[str], row: int, context: Context) -> str:
    if context.hints.decimal:
        return "." if context.hints.decimal == "point" else ","
    cell = table.cell(column, row)
    marks = marks or _table_marks(table)
    if len(marks) == 1:
        return marks.pop()
    if not marks and table.separator in (",", "") and "." in cell:
        return "."
    raise InputError(
        f"{table.place(row)}: the mark in {shown(cell)} could be the decimal mark or set off "
        f"thousands; give {context.setting('decimal', 'point')} or "
        f"{context.setting('decimal', 'comma')}"
    )


def _value(parts: tuple[str, str, str, str], mark: str) -> float:
    sign, digits, exponent, _ = parts
    if not _WITH_MARK[mark].fullmatch(digits):
        mark = "," if mark == "." else "."
    whole, _, fraction = digits.partition(mark)
    return float(f"{sign}{''.join(filter(str.isdigit, whole))}.{fraction}0{exponent}")
