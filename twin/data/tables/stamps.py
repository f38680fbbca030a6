"""Reading a column of dates and times, all rows at once."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heatlab.twin.arrays import Bools, Floats, Ints
from heatlab.twin.clock import DAY_S, HOUR_S
from heatlab.twin.data.context import Context, shown
from heatlab.twin.data.tables.spellings import Spelling, spelling_of
from heatlab.twin.data.words import unaccented
from heatlab.twin.errors import InputError

FIRST_YEAR, LAST_YEAR = 1900, 2199
_LONGEST = 90
_BLOCK_ROWS = 16_384
_SHAPE = bytes.maketrans(b"012345678\t", b"999999999 ").lower()
_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
_Codes = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Stamps:
    """Wall-clock readings. The offset and an interval's length are NaN where none is written."""

    wall_s: Floats
    offset_s: Floats
    span_s: Floats


def spelling_in(cell: str) -> Spelling | None:
    if not 6 <= len(cell) <= _LONGEST:
        return None
    return spelling_of(_ascii(cell).encode().translate(_SHAPE).decode())


def is_date(cell: str) -> bool:
    """Tell whether a cell holds a date. Bare digits count as a number."""
    return not cell.replace(".", "", 1).isdigit() and spelling_in(cell) is not None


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
        if (spelling := spelling_of(shape)) is None:
            raise refuse(int(np.arange(len(cells))[rows][0]))
        fields = _fields(spelling, codes)
        if spelling.mark:
            unordered[rows] = True
            marks.add(spelling.mark)
        for index, part in enumerate(_date_parts(spelling, fields)):
            date[index, rows] = part
        clock_s[rows], offset_s[rows] = _clock_s(spelling, fields), _offset_s(spelling, fields)
        if spelling.end:
            end_s = _clock_s(spelling.end, _fields(spelling.end, codes))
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


def _fields(spelling: Spelling, codes: _Codes) -> dict[str, Ints]:
    """Return the number in each field, which is 0 for one that is not written."""
    zeros = np.zeros(len(codes), dtype=np.int32)
    fields: dict[str, np.ndarray] = defaultdict(lambda: zeros)
    digits = codes & 15
    for name, (start, end) in spelling.fields.items():
        number = digits[:, start].astype(np.int32)
        for column in range(start + 1, start + 6 if name == "fraction" else end):
            number *= 10
            if column < end:
                number += digits[:, column]
        fields[name] = number
    return fields


def _date_parts(spelling: Spelling, fields: dict[str, Ints]) -> tuple[Ints, Ints | int, Ints]:
    if spelling.mark:
        return fields["first"], fields["second"], fields["third"]
    return _full_year(fields["year"]), spelling.month or fields["month"], fields["day"]


def _full_year(year: Ints) -> Ints:
    return year if year.min() >= 100 else year + np.select([year < 70, year < 100], [2000, 1900])


def _clock_s(spelling: Spelling, fields: dict[str, Ints]) -> Floats:
    hour, minute, seconds = fields["hour"], fields["minute"], fields["seconds"]
    valid = (minute < 60) & (seconds <= 60)
    if spelling.half:
        valid &= hour <= 12
        hour = hour % 12 + (12 if spelling.half == "p" else 0)
    clock_s = hour * HOUR_S + minute * 60 + seconds + fields["fraction"] / 1e6
    return np.where(valid & (clock_s <= DAY_S), clock_s, np.nan)


def _offset_s(spelling: Spelling, fields: dict[str, Ints]) -> Ints | float:
    if "offset_h" in spelling.fields:
        return spelling.sign * (fields["offset_h"] * HOUR_S + fields["offset_min"] * 60)
    return np.nan if spelling.zone_h is None else spelling.zone_h * HOUR_S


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
