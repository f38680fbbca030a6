"""Reading a column of dates and times, however they are written, all rows at once.

A text's shape is the text with every digit a 9. Rows of one shape have their fields in the same
places, so a shape is matched once and its digits are read for all of those rows together.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.data.quantities import unaccented, words
from heatlab.twin.data.source import Context, shown, zone_named
from heatlab.twin.data.tables.cells import Table, parse_numbers

# English, Dutch, German and French, by their first letters and without accents.
_MONTHS = (
    "jan", "feb|fev", "mar|maa|mrt|mrz|mae", "apr|avr", "may|mei|mai", "jun|juin",
    "jul|juil", "aug|aou", "sep", "oct|okt", "nov", "dec|dez",
)  # fmt: skip
_OFFSETS_H = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2,
    "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6,
    "pst": -8, "pdt": -7,
}  # fmt: skip

_DAY = r"(?P<day>99?)(?:st|nd|rd|th|er|\.)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DATES = (
    r"(?P<year>9999)[-/.](?P<month>99?)[-/.](?P<day>99?)",
    r"(?P<first>99?)(?P<mark>[-/.]) ?(?P<second>99?)(?P=mark) ?(?P<third>9999|99)",
    rf"{_DAY}[-/ ]?{_NAME}[-/, ]*(?P<year>9999|99)",
    rf"{_NAME}[-/ ]?{_DAY}[-/, ]+(?P<year>9999|99)",
    rf"(?P<year>9999)[-/ ]{_NAME}[-/ ](?P<day>99?)",
    r"(?P<year>9999)(?P<month>99)(?P<day>99)",
)
_CLOCK = (
    r"(?P<hour>99?)(?:[:.hu]?(?P<minute>99)(?:[:.]?(?P<seconds>99)(?:[.,](?P<fraction>9+))?)?)?"
    r" *(?:h|uhr|uur|(?P<half>[ap])\.?m\.?)?"
)
_ZONE = (
    rf" *\(?(?P<zone>{'|'.join(_OFFSETS_H)})?"
    r"(?:(?P<sign>[+-])(?P<offset_h>99?)(?::?(?P<offset_min>99))?)?\)?"
    r"(?: ?\[[a-z_/]+\]| utc| [cew]es?t| \([a-z ]+ time\))?"
)
_WEEKDAY = r" *'?(?:[a-z]{2,10}\.?,? +)??"
_STAMPS = [
    re.compile(rf"{_WEEKDAY}{date}(?:(?:[t_:]|,? +|,| - | at |(?<=9{{8}})){_CLOCK}{_ZONE})? *")
    for date in _DATES
]
_STAMPS.append(re.compile(rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>9999) *"))  # of C
_END_CLOCK = re.compile(rf" *{_CLOCK}{_ZONE} *")

FIRST_YEAR, LAST_YEAR = 1900, 2199
_LONGEST = 90
_BLOCK_ROWS = 16_384
_SHAPE = bytes.maketrans(b"012345678\t", b"999999999 ").lower()
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_Codes = NDArray[np.uint8]

_UNITS_S = {
    name: seconds
    for names, seconds in (
        ("ms millis milliseconds", 0.001),
        ("s sec secs second seconds", 1),
        ("min mins minute minutes", 60),
        ("h hr hrs hour hours", HOUR_S),
        ("d day days", DAY_S),
    )
    for name in names.split()
}
_SPREADSHEET_DAY_OF_1970 = 25_569
UNIX_TIME = re.compile(r"1\d{9}(\d{3})?(\.\d+)?")
_LATEST_S = 7e9  # the year 2191
_ROUNDED = re.compile(r"\d([.,]\d{1,5})?E\+1[1-8]")


@dataclass(frozen=True)
class Format:
    """Where the digits of each field are, and what the letters say."""

    fields: dict[str, tuple[int, int]]
    month: int | None
    mark: str
    half: str | None
    zone_h: int | None
    sign: int
    end: "Format | None" = None
    """For an interval, the format of its end."""


@lru_cache(maxsize=4096)
def _format_of(shape: str) -> Format | None:
    """Return the format of a lower-case shape, if it is that of a moment or an interval."""
    if start := _stamp(shape, 0, len(shape)):
        return _format(start)
    for dash in re.finditer(r" to | bis | tot |[-/]", shape):
        start = _stamp(shape, 0, dash.start())
        end = _stamp(shape, dash.end(), len(shape)) or _END_CLOCK.fullmatch(shape, dash.end())
        if start and end:
            return _format(start, _format(end))
    return None


def _stamp(shape: str, start: int, end: int) -> re.Match[str] | None:
    for pattern in _STAMPS:
        match = pattern.fullmatch(shape, start, end)
        if match and ("name" not in pattern.groupindex or _month(match["name"])):
            return match
    return None


def _month(name: str) -> int | None:
    return next((n for n, start in enumerate(_MONTHS, 1) if re.match(start, name)), None)


def _format(match: re.Match[str], end: Format | None = None) -> Format:
    texts = {name: text for name, text in match.groupdict().items() if text}
    return Format(
        {name: match.span(name) for name, text in texts.items() if text[0] == "9"},
        _month(texts.get("name", "")),
        texts.get("mark", ""),
        texts.get("half"),
        _OFFSETS_H.get(texts.get("zone", "")),
        -1 if texts.get("sign") == "-" else 1,
        end,
    )


@dataclass(frozen=True, eq=False)
class Stamps:
    """Wall-clock readings. The offset and an interval's length are NaN where none is written."""

    wall_s: Floats
    offset_s: Floats
    span_s: Floats


def format_in(cell: str) -> Format | None:
    if not 6 <= len(cell) <= _LONGEST:
        return None
    return _format_of(_ascii(cell).encode().translate(_SHAPE).decode())


def is_date(cell: str) -> bool:
    """Tell whether a cell holds a date. Bare digits count as a number."""
    return not cell.replace(".", "", 1).isdigit() and format_in(cell) is not None


def days_since_1970(year: Ints, month: Ints, day: Ints) -> tuple[Ints, Bools]:
    """Return the number of each day, and whether there is such a day."""
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.arange(f"{FIRST_YEAR}-01", f"{LAST_YEAR + 1}-02", dtype="datetime64[M]")
    firsts = months.astype("datetime64[D]").astype(np.int32)
    index = (year.astype(np.intp) - FIRST_YEAR) * 12 + (month - 1)
    days = firsts.take(index, mode="clip") + (day - 1)
    return days, valid & (days < firsts[1:].take(index, mode="clip"))


def parse_stamps(
    cells: np.ndarray, place: Callable[[int], str], context: Context, order: str | None = None
) -> Stamps:
    """Read strings or bytes. `order` is the order of day and month that the format has."""

    def text(row: int) -> str:
        return cells[row] if cells.dtype.kind == "O" else cells[row].decode(errors="replace")

    def refuse(row: int) -> InputError:
        cause = f"{shown(text(row))} is no date and time" if text(row).strip() else "no time"
        return InputError(f"{place(row)}: {cause}; write one like 2024-01-15T10:00:00Z")

    date: np.ndarray = np.zeros((3, len(cells)), dtype=np.int32)
    clock_s, offset_s, span_s = np.full((3, len(cells)), np.nan)
    unordered = np.zeros(len(cells), dtype=bool)
    marks = set()
    for shape, rows, codes in _by_shape(cells):
        if (form := _format_of(shape)) is None:
            raise refuse(int(np.arange(len(cells))[rows][0]))
        fields = _fields(form, codes)
        if form.mark:
            unordered[rows] = True
            marks.add(form.mark)
        for index, part in enumerate(_date_parts(form, fields)):
            date[index, rows] = part
        clock_s[rows], offset_s[rows] = _clock_s(form, fields), _offset_s(form, fields)
        if form.end:
            end_s = _clock_s(form.end, _fields(form.end, codes))
            span_s[rows] = (end_s - clock_s[rows]) % DAY_S
    if marks:
        example = int(unordered.argmax())
        orders = _orders(date[:, unordered], marks, context.hints.date_order, order)
        if len(orders) > 1:
            settings = " or ".join(context.setting("date_order", order) for order in orders)
            raise InputError(
                f"{place(example)}: {shown(text(example))} could have the day or the month first; "
                f"give {settings}"
            )
        date[:, unordered] = _ordered(date[:, unordered], orders[0])
    days, valid = days_since_1970(*date)
    if _offsets_are_ends(clock_s, offset_s):
        span_s, offset_s = (-offset_s - clock_s) % DAY_S, np.full(len(cells), np.nan)
    valid &= np.isfinite(clock_s) & ~(np.abs(offset_s) > 14 * HOUR_S)
    if not valid.all():
        raise refuse(int(valid.argmin()))
    # An interval that a clock change cuts seems to run backwards.
    span_s[(span_s == 0) | (span_s > DAY_S - HOUR_S)] = np.nan
    return Stamps(days * float(DAY_S) + clock_s, offset_s, span_s)


def _ascii(cell: str) -> str:
    if cell.isascii():
        return cell
    plain = unaccented(cell).replace("–", "-").replace("−", "-").replace("\ufeff", "")
    return plain.encode("ascii", "replace").decode()


def _as_bytes(cells: np.ndarray) -> np.ndarray:
    """Return the cells in ASCII, cut off where they are too long to be a time."""
    if cells.dtype.kind == "S":
        if cells.view(np.uint8).max() < 128:
            return cells
        cells = np.char.decode(cells, errors="replace").astype(object)
    try:
        return cells.astype(f"S{min(max(map(len, cells)), _LONGEST + 1) or 1}")
    except UnicodeEncodeError:
        return np.array([_ascii(cell) for cell in cells], dtype=f"S{_LONGEST + 1}")


def _by_shape(cells: np.ndarray) -> Iterator[tuple[str, Ints | slice, _Codes]]:
    """Yield each shape with its rows and their characters, in blocks that fit the cache."""
    texts = _as_bytes(cells)
    for start in range(0, len(texts), _BLOCK_ROWS):
        block = texts[start : start + _BLOCK_ROWS]
        codes = block.view(np.uint8).reshape(len(block), -1)
        joined = block.tobytes().translate(_SHAPE)
        shapes = np.frombuffer(joined, dtype=block.dtype)
        if joined == joined[: block.itemsize] * len(block):
            yield shapes[0].decode(), slice(start, start + len(block)), codes
            continue
        kinds, names = pd.factorize(shapes.astype(object))
        for kind, shape in enumerate(names):
            rows = np.flatnonzero(kinds == kind)
            yield shape.decode(), start + rows, codes[rows]


def _fields(form: Format, codes: _Codes) -> dict[str, Ints]:
    """Return the number in each field, which is 0 for one that is not written."""
    zeros = np.zeros(len(codes), dtype=np.int32)
    fields: dict[str, np.ndarray] = defaultdict(lambda: zeros)
    digits = codes & 15
    for name, (start, end) in form.fields.items():
        number = digits[:, start].astype(np.int32)
        for column in range(start + 1, start + 6 if name == "fraction" else end):
            number *= 10
            if column < end:
                number += digits[:, column]
        fields[name] = number
    return fields


def _date_parts(form: Format, fields: dict[str, Ints]) -> tuple[Ints, Ints | int, Ints]:
    if form.mark:
        return fields["first"], fields["second"], fields["third"]
    return _full_year(fields["year"]), form.month or fields["month"], fields["day"]


def _full_year(year: Ints) -> Ints:
    return year if year.min() >= 100 else year + np.select([year < 70, year < 100], [2000, 1900])


def _clock_s(form: Format, fields: dict[str, Ints]) -> Floats:
    hour, minute, seconds = fields["hour"], fields["minute"], fields["seconds"]
    valid = (minute < 60) & (seconds <= 60)
    if form.half:
        valid &= hour <= 12
        hour = hour % 12 + (12 if form.half == "p" else 0)
    clock_s = hour * HOUR_S + minute * 60 + seconds + fields["fraction"] / 1e6
    return np.where(valid & (clock_s <= DAY_S), clock_s, np.nan)


def _offset_s(form: Format, fields: dict[str, Ints]) -> Ints | float:
    if "offset_h" in form.fields:
        return form.sign * (fields["offset_h"] * HOUR_S + fields["offset_min"] * 60)
    return np.nan if form.zone_h is None else form.zone_h * HOUR_S


def _offsets_are_ends(clock_s: Floats, offset_s: Floats) -> bool:
    """Tell "10:00-11:00", an interval, from a time eleven hours behind UTC."""
    if len(clock_s) < 2 or not (offset_s <= 0).all() or offset_s[0] == offset_s[1]:
        return False
    spans_s = (-offset_s - clock_s) % DAY_S
    return bool(np.mean((spans_s > 0) & (spans_s <= HOUR_S)) > 0.9)


def _ordered(parts: Ints, order: str) -> Ints:
    year, month, day = (parts[index] for index in _ORDERS[order])
    return np.array([_full_year(year), month, day])


def _orders(parts: Ints, marks: set[str], given: str | None, usual: str | None) -> list[str]:
    """Return the orders that can be meant. If none fits every date, return the best."""
    if given:
        return [given]
    orders = ["day-first", "month-first"]
    if marks == {"-"} and parts[2].max() < 100:
        orders.append("year-first")
    valid = {order: days_since_1970(*_ordered(parts, order))[1] for order in orders}
    fitting = [order for order in orders if valid[order].all()]
    usual = "day-first" if marks == {"."} else usual
    if usual in fitting:
        return [usual]
    return fitting or [max(orders, key=lambda order: valid[order].sum())]


# Times that are written as a number: Unix time, a spreadsheet's days, or elapsed time.


def parse_counts(table: Table, column: int, context: Context) -> tuple[Stamps, str]:
    """Return the moments in a column of numbers, and what kind of count it is."""
    counts = parse_numbers(table, column, context).values
    if np.isnan(counts).any():
        raise InputError(f"{table.place(int(np.isnan(counts).argmax()))}: there is no time")
    if all(map(_ROUNDED.fullmatch, table.samples[column])):
        raise InputError(
            f"{table.place(0)}: a spreadsheet has rounded the times, as in "
            f"{shown(table.cell(column, 0))}; use the file as it was before it was saved"
        )
    middle = float(np.median(counts))
    nothing = np.full(len(counts), np.nan)
    is_elapsed = context.hints.elapsed_from is not None
    if not is_elapsed and _is_packed_date(table.samples[column]):
        return parse_stamps(table.texts(column), table.place, context), ""
    scale = next((10.0**power for power in (0, 3, 6, 9) if 3e8 < middle / 10**power < _LATEST_S), 0)
    if scale and not is_elapsed:
        wall_s, offset_s, kind = np.round(counts / scale, 6), np.zeros(len(counts)), "Unix time"
    elif not is_elapsed and counts.min() > 20_000 and middle < 80_000 and _step(counts) <= 1:
        wall_s, offset_s, kind = _snapped((counts - _SPREADSHEET_DAY_OF_1970) * DAY_S), nothing, ""
    else:
        wall_s = _start_s(table, column, context) + _elapsed_s(counts, table, column, context)
        offset_s, kind = np.zeros(len(counts)), "elapsed time"
    if (wild := np.abs(wall_s) > _LATEST_S).any():
        row = int(wild.argmax())
        raise InputError(f"{table.place(row)}: {shown(table.cell(column, row))} is no time")
    return Stamps(wall_s, offset_s, nothing), kind


def _is_packed_date(sample: list[str]) -> bool:
    """Tell 2024011510 from Unix time, which reaches such figures in 2030."""
    return all(
        cell.isdigit()
        and len(cell) in (8, 10, 12, 14)
        and "1950" <= cell[:4] <= "2099"
        and "01" <= cell[4:6] <= "12"
        and "01" <= cell[6:8] <= "31"
        for cell in sample
    )


def _step(counts: Floats) -> float:
    return float(np.median(np.abs(np.diff(counts)))) if len(counts) > 1 else 0


def _snapped(times_s: Floats) -> Floats:
    """Undo the rounding of days or hours to a few decimals."""
    for grain_s, slack_s in ((300, 5), (60, 0.5), (1, 0.05)):
        snapped_s = np.round(times_s / grain_s) * grain_s
        if np.abs(snapped_s - times_s).max() < slack_s:
            return snapped_s
    return np.round(times_s, 3)


def _elapsed_s(counts: Floats, table: Table, column: int, context: Context) -> Floats:
    stated = context.unit("time") or table.heading(column)
    unit_s = next((_UNITS_S[word] for word in reversed(words(stated)) if word in _UNITS_S), None)
    # In minutes, such steps would be hours long. In milliseconds, they would start at 1000.
    if unit_s is None and context.unit("time") is None and 180 < _step(counts) <= HOUR_S:
        context.note(f"{shown(table.names[column])} states no unit, and its steps fit seconds")
        unit_s = 1
    if unit_s is None:
        raise InputError(
            f"{shown(table.names[column])} seems to count elapsed time, which could be in s, min, "
            f"h or d; give one, as in {context.setting('units.time', 's')}"
        )
    return _snapped(counts * unit_s) if unit_s > 1 else counts * unit_s


def _start_s(table: Table, column: int, context: Context) -> float:
    start = context.hints.elapsed_from
    if start is None:
        context.note(
            f"{shown(table.names[column])} counts elapsed time, and is dated from 1970; give its "
            f"start, as in {context.setting('elapsed_from', '2024-01-15T00:00:00Z')}"
        )
        return 0
    if start.tzinfo is None:
        start = start.replace(tzinfo=zone_named(context.hints.timezone or "") or UTC)
    return start.timestamp()
