"""JSON as tables: lists of records, of pairs or of equal length, at any depth."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.headings import likelihoods
from heatlab.twin.data.quantities import squashed, vocabulary
from heatlab.twin.data.tables.cells import Table, check_series, check_shape, spelt
from heatlab.twin.data.tables.stamps import UNIX_TIME, is_date

_DEEPEST = 20
_VALUE_KEYS = vocabulary("value values val amount v y")
_NAME_KEYS = vocabulary("id feedid entityid name label title target sensor parameter")
_TAG_KEYS = ("metric", "tags", "labels")
_UNIT_KEYS = ("uom", "units", "unit", "unitofmeasurement")  # the most telling last
_STATED = dict.fromkeys(_UNIT_KEYS, "unit") | {"currency": "currency"}

_Record = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Rows:
    """Records, and what the objects around them say."""

    records: Sequence[_Record] = ()
    path: tuple[str, ...] = ()
    ids: tuple[str, ...] = ()
    stated: tuple[tuple[str, str], ...] = ()
    """Keys such as "unit" and "currency"."""
    units: Mapping[str, Any] | None = None
    columns: Sequence[Any] = ()
    """Names for the cells of rows that are lists."""


def table_of_lists(
    lists: Mapping[str, Sequence[Any]], units: Mapping[str, Any] | None = None
) -> Table:
    """Return the table whose columns are these lists."""
    lengths = sorted({len(values) for values in lists.values()})
    if len(lengths) > 1:
        raise InputError(f"its lists differ in length, from {lengths[0]} to {lengths[-1]} values")
    if not any(lengths):
        raise InputError("it holds no rows of data")
    return Table(
        list(lists),
        [spelt((units or {}).get(name)) for name in lists],
        [np.array([spelt(value) for value in values], dtype=object) for values in lists.values()],
        np.arange(1, lengths[0] + 1),
        row_word="record",
    )


def table_of_json(tree: Any) -> Table:
    """Return the longest table in a JSON document."""
    return max(tables_of_json(tree), key=len)


def tables_of_json(tree: Any) -> list[Table]:
    """Return the series in a JSON document. Those that continue one another are one."""
    found = list(_search(tree, _Rows()))
    timed = [rows for rows in found if _time_key(rows)]
    if not found:
        raise InputError("it holds no rows of data: no list of records, or of times and values")
    chains = _chained(timed) if timed else [max(found, key=lambda rows: len(rows.records))]
    longest = max(len(rows.records) for rows in chains)
    # A handful of rows beside the series are its summaries, such as the means of peak hours.
    chains = [rows for rows in chains if rows.ids or len(rows.records) >= min(5, longest / 4)]
    shared = set.intersection(*({*rows.path, *rows.ids} for rows in chains))
    labels = [
        " ".join(rows.ids) or " ".join(key for key in rows.path if key not in shared)
        for rows in chains
    ]
    repeated = Counter(labels)
    return [
        _table(rows, f"{label} {nth}".strip() if repeated[label] > 1 else label)
        for nth, (rows, label) in enumerate(zip(chains, labels, strict=True), 1)
    ]


def _search(node: Any, around: _Rows, depth: int = 0) -> Iterator[_Rows]:
    if depth > _DEEPEST or not node or not isinstance(node, dict | list):
        return
    if isinstance(node, dict):
        yield from _search_object(node, around, depth)
    elif all(isinstance(item, list) for item in node) and any(map(_is_time, node[0])):
        at = next(place for place, cell in enumerate(node[0]) if _is_time(cell))
        names = [f"column {n}" if len(node[0]) > 2 else "value" for n in range(1, len(node[0]) + 1)]
        names[at] = "time"
        names = list(map(str, around.columns)) if len(around.columns) == len(names) else names
        yield replace(around, records=[dict(zip(names, row, strict=False)) for row in node])
    elif all(isinstance(item, dict) for item in node) and not any(
        _time_key(rows) and len(rows.records) > 1
        for item in (node[0], node[-1])
        for rows in _search(item, around, depth + 1)
    ):
        yield replace(around, records=node)
    else:
        for item in node:
            yield from _search(item, around, depth + 1)


def _search_object(node: _Record, around: _Rows, depth: int) -> Iterator[_Rows]:
    if all(map(_is_time, node)) and not any(isinstance(value, list) for value in node.values()):
        cells = (value if isinstance(value, dict) else {"value": value} for value in node.values())
        yield replace(around, records=[{"time": t} | c for t, c in zip(node, cells, strict=True)])
        return
    around = _with_facts(around, node, is_top=not depth)
    lists = {key: value for key, value in node.items() if isinstance(value, list) and value}
    plain = {key: value for key, value in lists.items() if not isinstance(value[0], dict | list)}
    if len(plain) > 1 and (len(plain) == len(lists) or any(_is_time(v[0]) for v in plain.values())):
        lengths = [len(values) for values in plain.values()]
        if len(set(lengths)) > 1 and any(_is_time(values[0]) for values in plain.values()):
            table_of_lists(plain)  # refuses them
        rows = zip(*plain.values(), strict=False)
        yield replace(around, records=[dict(zip(plain, row, strict=True)) for row in rows])
    for key, value in node.items():
        if isinstance(value, dict | list) and key not in plain:
            yield from _search(value, replace(around, path=(*around.path, key)), depth + 1)


def _with_facts(around: _Rows, node: _Record, *, is_top: bool) -> _Rows:
    """Add what an object and its metadata say of the lists within it."""
    own = {squashed(key): value for key, value in node.items()}
    metadata = {key: value for key, value in own.items() if isinstance(value, dict)}
    for key in metadata.keys() & {"meta", "metadata"}:
        own = {squashed(name): value for name, value in metadata[key].items()} | own
    scalars = {key: str(value) for key, value in own.items() if isinstance(value, str | int)}
    stated = dict(around.stated)
    stated |= {_STATED[key]: scalars[key] for key in _STATED if key in scalars}
    ids = [value for key, value in scalars.items() if key in _NAME_KEYS and not is_top]
    ids += [str(tag) for key in _TAG_KEYS for tag in metadata.get(key, {}).values()]
    units = next((v for k, v in own.items() if k.endswith("units") and isinstance(v, dict)), None)
    return replace(
        around,
        ids=(*around.ids, *ids),
        stated=tuple(sorted(stated.items())),
        units=units or around.units,
        columns=own["columns"] if isinstance(own.get("columns"), list) else (),
    )


def _is_time(value: Any) -> bool:
    is_scalar = isinstance(value, str | int | float)
    return is_scalar and (is_date(str(value)) or bool(UNIX_TIME.fullmatch(str(value))))


def _time_key(rows: _Rows) -> str | None:
    return next((key for key, value in _flat(rows.records[0]).items() if _is_time(value)), None)


def _chained(found: list[_Rows]) -> list[_Rows]:
    """Join lists with the same fields and other times, such as today's and tomorrow's."""
    chains: list[tuple[object, str, str, _Rows]] = []
    for rows in found:
        key = _time_key(rows) or ""
        ends = [_flat(rows.records[row]) for row in (0, -1)]
        first, last = sorted(str(record.get(key)) for record in ends)
        quantities = set(likelihoods("".join(rows.path[-1:]), ""))
        kind = set(_flat(rows.records[len(rows.records) // 2])), rows.ids, rows.stated, quantities
        fitting = [
            place
            for place, (its_kind, its_first, its_last, _) in enumerate(chains)
            if its_kind == kind and (first > its_last or last < its_first)
        ]
        if not fitting:
            chains.append((kind, first, last, replace(rows, records=list(rows.records))))
            check_series(len(chains))
            continue
        place = max(fitting, key=lambda place: (chains[place][3].path == rows.path, place))
        _, its_first, its_last, chain = chains[place]
        assert isinstance(chain.records, list)
        chain.records.extend(rows.records)
        chains[place] = kind, min(first, its_first), max(last, its_last), chain
    return [chain for *_, chain in chains]


def _table(rows: _Rows, label: str) -> Table:
    records = [_flat(record) for record in rows.records]
    names = dict.fromkeys(name for record in records for name in record)
    check_shape(len(records), len(names))
    lists = {name: [record.get(name) for record in records] for name in names}
    lists |= {key: [text] * len(records) for key, text in rows.stated if key not in lists}
    is_nameless = not label and not any(squashed(name) in _NAME_KEYS for name in names)
    keys = {}
    if is_nameless and "value" in names and rows.path and rows.path[-1] not in ("data", *lists):
        lists = {rows.path[-1] if name == "value" else name: cells for name, cells in lists.items()}
        keys = {rows.path[-1]: "value"}
    return replace(table_of_lists(lists, rows.units), keys=keys, label=label)


def _flat(record: _Record, depth: int = 0) -> _Record:
    """Lift nested fields. One gets its parent's name where its own is taken or says nothing."""
    if depth > _DEEPEST or not any(isinstance(value, dict) for value in record.values()):
        return record
    nested = {key: _flat(v, depth + 1) for key, v in record.items() if isinstance(v, dict)}
    flat = {key: value for key, value in record.items() if key not in nested}
    uses = Counter([*flat, *(name for fields in nested.values() for name in fields)])
    for key, fields in nested.items():
        for name, value in fields.items():
            is_clear = uses[name] == 1 and name not in _UNIT_KEYS
            flat[key if name in _VALUE_KEYS else name if is_clear else f"{key} {name}"] = value
    return flat
