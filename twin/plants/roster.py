"""A table of a fleet's homes: a row a home, and a column a key of `[home]` or `[room]`.

A key that has no column, and a cell that is empty, are as in the scenario.
"""

import copy
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, get_args

import numpy as np

from heatlab.twin.core.arrays import Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import MOST_HOMES
from heatlab.twin.core.settings import Settings, parse, suggestion, table_of
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.reader import blamed_on
from heatlab.twin.data.source import Context, Hints, listed, shown
from heatlab.twin.data.tables.cells import Grid, Table, is_number, parse_numbers
from heatlab.twin.feeds.household import MeterFile
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.sizing import Survey, heat_pump_w
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.fleet import FleetTable, Homes, drawn
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room

MOST_PLANES = 250  # each takes milliseconds for every 16 days, and its light is kept in memory
_NAMES = ("name", "id", "home")
_LABELS = (*_NAMES, "bus")
# What a run has once, however many homes it has.
_SHARED = re.compile(
    r"plant.*|file|(fmu|energyplus|control)\..*|heat_pump\.(steering|setpoint_changes_day|map\..*)"
    r"|zones\.\w+\.(low_c|high_c|derived)|tank\.draws\..*|.*sensor_resolution_k|.*schedule"
    r"|pv\.l(at|ong)itude"
)
_TOTAL = re.compile(r"(?i)(grand |sub[- ]?)?(total|totaal|summe|sum)s?( ?\(.*\))?:?")
_MEAN = re.compile(r"(?i)(mean|average|gemiddelde?)s?:?")  # above the last home, it is a name
_DERIVED = re.compile(r".*(_capacity_j_k|_conductance_w_k)|solar_aperture_m2|internal_gain_w")
_SIZES = {"tank": "litres", "pv": "peak_w", "battery": "capacity_kwh"}
_FROM_A_FILE = {"load.": "load", "pv.": "pv", "tank.draw_kwh_day": "tank.draws"}
_MOST_REMEMBERED = 3
_remembered: dict[object, Homes] = {}


class _Row(NamedTuple):
    place: str
    values: dict[str, Any]  # by dotted keys


def rows_in(fleet: FleetTable) -> int:
    """Return how many homes a fleet's file holds."""
    with blamed_on(f"fleet.file: {fleet.file}"):
        return len(_table(fleet))


def homes_of(
    base: HomeTable | Room, fleet: FleetTable, seed: int, comfort: Comfort, tariff: TariffTable
) -> Homes:
    """Return a fleet's homes, read or drawn. That is slow, so the last few are remembered."""
    with blamed_on(f"fleet.file: {fleet.file}"):
        source = (read_file(fleet.file), fleet.sheet, fleet.decimal) if fleet.file else seed
    key = source, fleet.homes, fleet.spread, repr((base, comfort, tariff))
    if (homes := _remembered.get(key)) is None:
        unnamed = ("",) * fleet.size
        if fleet.file:
            homes = Homes(*_read(base, fleet), comfort, tariff)
        else:
            homes = Homes(drawn(base, fleet, seed, comfort), unnamed, unnamed, comfort, tariff)
        for oldest in list(_remembered)[:-_MOST_REMEMBERED]:
            _remembered.pop(oldest, None)
        _remembered[key] = homes
    return homes


def _read(
    base: HomeTable | Room, fleet: FleetTable
) -> tuple[tuple[Any, ...], tuple[str, ...], tuple[str, ...]]:
    """Return the homes of a fleet's file, their names and buses, or say which line is at fault."""
    with blamed_on(f"fleet.file: {fleet.file}"):
        table = _table(fleet)
        if len(table) < fleet.size:
            raise InputError(f"it has {len(table):,} homes, but fleet.homes is {fleet.size:,}")
        table, usual = table.rows(np.arange(fleet.size)), base.model_dump(exclude_none=True)
        names, buses = _texts(table, *_NAMES), _texts(table, "bus")
        homes = tuple(_home(base, usual, row) for row in _rows(table, names, base, _context(fleet)))
        planes = {home.pv.plane for home in homes if isinstance(home, HomeTable) and home.pv}
        if len(planes) > MOST_PLANES:
            raise InputError(
                f"its PV faces {len(planes):,} ways, and a fleet's at most {MOST_PLANES}; "
                f"round pv.tilt_deg and pv.azimuth_deg, such as to 15 degrees"
            )
    return homes, names, buses


def _texts(table: Table, *headings: str) -> tuple[str, ...]:
    column = table.find(*headings)
    return ("",) * len(table) if column is None else tuple(map(str.strip, table.texts(column)))


def _context(fleet: FleetTable) -> Context:
    return Context(Hints(sheet=fleet.sheet, decimal=fleet.decimal), "fleet")


def _table(fleet: FleetTable) -> Table:
    """Return the rows below the first line that has a key in it. Titles may stand above that."""
    assert fleet.file is not None
    document = Document(read_file(fleet.file), _context(fleet))
    if (grid := document.grid) is None:
        table = document.table
    else:
        filled = [n for n in range(len(grid)) if _holds_cells(grid.row(n))]
        headers = (n for n in filled if any(map(_is_heading, grid.row(n))))
        if (top := next(headers, None)) is None:
            raise InputError("no line names its columns; head each with a key, such as heat_w")
        lines, names = _without_totals(grid, [n for n in filled if n > top]), grid.row(top)
        kept = [c for c, cells in enumerate(grid.columns) if names[c] or any(cells[lines])]
        cells = [grid.columns[column][lines] for column in kept]
        names = [names[column] for column in kept]
        table = Table(names, [""] * len(kept), cells, lines + 1, separator=grid.separator)
    if not 0 < len(table) <= MOST_HOMES:
        raise InputError(f"it has {len(table):,} homes, and a fleet has 1 to {MOST_HOMES:,}")
    return table


def _holds_cells(row: list[str]) -> bool:
    is_comment = row[0].startswith(("# ", "```")) or (row[0].startswith("#") and not any(row[1:]))
    return any(row) and not is_comment


def _without_totals(grid: Grid, lines: list[int]) -> Ints:
    """Drop the sums and means of a table. A last line of one cell could be a home or a note."""
    lines = [line for line in lines if not _TOTAL.fullmatch(next(filter(None, grid.row(line))))]
    while lines and _MEAN.fullmatch(next(filter(None, grid.row(lines[-1])))):
        lines = lines[:-1]
    counts = [sum(map(bool, grid.row(line))) for line in lines]
    if (
        lines
        and counts[-1] == 1 < max(counts)
        and not is_number(first := grid.row(lines[-1])[0] or "0")
    ):
        raise InputError(
            f"line {lines[-1] + 1} holds only {shown(first)}; "
            f"give that home a value, or delete the line if it is a note"
        )
    return np.array(lines, int)


def _is_heading(cell: str) -> bool:
    return cell.lower() in _LABELS or bool(
        re.fullmatch(r"(?i)[a-z]\w*[._][\w.]+|cop|litres|emitter", cell)
    )


def _rows(
    table: Table, names: Sequence[str], base: HomeTable | Room, context: Context
) -> Iterator[_Row]:
    kinds, columns = _keys_of(base), dict[str, list[Any]]()
    for column, heading in enumerate(table.names):
        if heading.lower() not in _LABELS and (heading or column):  # pandas heads no index
            if (key := _key(table, column, base, kinds)) is None:
                continue
            if key in columns:
                raise InputError(f"two columns give {key}")
            columns[key] = _values(table, column, key, kinds[key], context)
    if (
        len(names) > 2
        and not names[-1]
        and all(names[:-1])
        and any(map(_ends_in_its_sum, columns.values()))
    ):
        raise InputError(
            f"{table.place(len(names) - 1)} holds the sum of the rows above it; "
            f"delete it, or give it a name if it is a home"
        )
    for row, name in enumerate(names):
        values = {key: cells[row] for key, cells in columns.items() if cells[row] is not None}
        yield _Row(table.place(row) + (f" ({shown(name)})" if name else ""), values)


def _ends_in_its_sum(cells: Sequence[Any]) -> bool:
    parts = [cell for cell in cells[:-1] if isinstance(cell, float) and cell]
    return len(parts) > 1 and isinstance(cells[-1], float) and math.isclose(sum(parts), cells[-1])


def _keys_of(base: HomeTable | Room) -> dict[str, Any]:
    """Return the type of each dotted key of a home or a room."""

    def keys(model: type[Settings], prefix: str) -> Iterator[tuple[str, Any]]:
        for key, field in model.model_fields.items():
            inner = table_of(field.annotation)
            if inner is None or key.endswith("schedule"):
                yield prefix + key, field.annotation
            elif isinstance(base, HomeTable) and key == "zones":
                for name in base.zones:
                    yield from keys(inner, f"zones.{name}.")
                    others = (other for other in base.zones if other != name)
                    yield from ((f"zones.{name}.neighbours_w_k.{each}", float) for each in others)
            else:
                yield from keys(inner, f"{prefix}{key}.")

    return dict(keys(type(base), ""))


def _key(table: Table, column: int, base: HomeTable | Room, kinds: Mapping[str, Any]) -> str | None:
    """Return the key that a heading names, in full or by its end. A column of remarks has none."""
    if not (heading := table.names[column]):
        raise InputError(f"column {column + 1} has values, but no key above them")
    said, kind = "_".join(heading.lower().split()), "room" if isinstance(base, Room) else "home"
    said, column_in_words = said.removeprefix(f"{kind}."), f"the column {shown(heading)}"
    found = [said] if said in kinds else [key for key in kinds if key.endswith(f".{said}")]
    own = [key for key in found if not _is_shared(key)]
    if len(own) > 1:
        raise InputError(f"{column_in_words} could be {listed(own)}; write one in full")
    if found and not own:
        raise InputError(f"{column_in_words}: all homes share this; set it in the scenario")
    if not own:
        choices = [key for key in kinds if not _is_shared(key)]
        hint = suggestion(said, [*choices, *(key.rpartition(".")[2] for key in choices)])
        if not (hint.endswith("?") or table.has_numbers(column)):
            return None
        hint = hint if hint.endswith("?") else "leave it out, or call a column of labels name"
        raise InputError(f"{column_in_words} is no key of [{kind}]; {hint}")
    key, device = own[0], own[0].partition(".")[0]
    if getattr(base, device) is None and "." in key:
        raise InputError(
            f"{column_in_words} needs a [home.{device}] in the scenario; "
            f"a home without one then has the size 0"
        )
    for start, place in _FROM_A_FILE.items():
        series: Any = key.startswith(start) and reduce(getattr, place.split("."), base)
        if series and series.file:
            raise InputError(f"{column_in_words}: home.{place}.file gives that for all homes")
    return key


def _is_shared(key: str) -> bool:
    device, _, last = key.partition(".")
    reads_a_file = device in ("pv", "load") and last in MeterFile.model_fields
    return reads_a_file or bool(_SHARED.fullmatch(key))


def _values(table: Table, column: int, key: str, kind: Any, context: Context) -> list[Any]:
    """Return a column's values in the key's type, with None for an empty cell."""
    types, texts = set(_plain_types(kind)), [text.strip() for text in table.texts(column)]
    if not types & {float, int, bool}:
        return [(text if key.endswith("product") else text.lower()) or None for text in texts]
    numbers = parse_numbers(table, column, context)
    for unit, rows in numbers.units.items():
        if not _is_unit_of(key, unit):
            row = int(rows.argmax())
            raise InputError(
                f"{table.place(row)}: write {shown(texts[row])} as a plain number, "
                f"in the unit that {key} ends in"
            )
    for row in np.flatnonzero(np.isnan(numbers.values)).tolist():
        if texts[row].strip("-"):  # such as #REF!, which must not pass for the scenario's value
            raise InputError(
                f"{table.place(row)}: {shown(texts[row])} in {key} is no number; "
                f"correct it, or leave the cell empty"
            )
    whole: Any = bool if bool in types else int if float not in types else float
    return [
        None if value != value else whole(value) if whole(value) == value else value
        for value in numbers.values.tolist()
    ]


def _plain_types(kind: Any) -> Iterator[Any]:
    yield kind
    for inner in get_args(kind):
        yield from _plain_types(inner)


def _is_unit_of(key: str, unit: str) -> bool:
    return key.endswith("_" + "_".join(re.findall(r"[a-z0-9]+", unit.lower())))


def _home(base: HomeTable | Room, usual: dict[str, Any], row: _Row) -> Any:
    """Return the scenario's home with a row's keys, checked as a scenario's own would be."""
    keys = copy.deepcopy(usual)
    for key, value in row.values.items():
        *parents, last = key.split(".")
        reduce(lambda table, name: table[name], parents, keys)[last] = value
    if isinstance(base, HomeTable):
        _derive_anew(base, keys, row.values)
    try:
        home = parse(type(base), keys)
    except InputError as error:
        raise InputError(f"{row.place}: {'; '.join(str(error).splitlines())}") from None
    for key, why in home.slips():
        if key in row.values:
            raise InputError(f"{row.place}: {key}: {why}")
    return home


def _derive_anew(base: HomeTable, keys: dict[str, Any], given: Mapping[str, Any]) -> None:
    """Drop the devices of no size, and those of the scenario's values that a row's keys imply."""
    for device, size in _SIZES.items():
        if given.get(f"{device}.{size}") == 0:
            del keys[device]
    is_sized = base.heat_pump.heat_w == heat_pump_w(base.zones.values())
    is_surveyed = False
    for name, zone in keys["zones"].items():
        own = {key.split(".")[2] for key in given if key.startswith(f"zones.{name}.")}
        is_surveyed |= bool(own & Survey.model_fields.keys())
        if "floor_m2" in own and "derived" not in zone:
            is_sized = True
            implied = [key for key in zone if _DERIVED.fullmatch(key)]
        else:
            implied = [key for key in zone if "emitter" in own and "derived" not in zone]
            implied = [key for key in implied if key.startswith(("emitter_", "water_"))]
        for key in set(implied) - own:
            del zone[key]
    if "heat_pump.heat_w" not in given and (
        "heat_pump.product" in given or (is_surveyed and is_sized)
    ):
        del keys["heat_pump"]["heat_w"]
