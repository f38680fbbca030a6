"""A table's columns as channels."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Channel, Times
from heatlab.twin.data.headings import likelihoods
from heatlab.twin.data.quantities import words
from heatlab.twin.data.source import Context, listed
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.header import is_time_name
from heatlab.twin.data.tables.numbers import are_states, is_number, parse_numbers
from heatlab.twin.data.tables.records import MAX_SERIES
from heatlab.twin.data.tables.times import TimeColumns, find_time_columns, holds_dates, read_times
from heatlab.twin.data.units import other_currency, unit_in

# The feeds of emoncms's heat pump monitor.
_USUAL_UNITS = {r"heatpump_(elec|heat)\b": "W", r"heatpump_[a-z]+T\b": "°C"}
_UNIT_NAMES = (
    "unit",
    "units",
    "unit of measurement",
    "uom",
    "eenheid",
    "einheit",
    "unité",
    "enhet",
)


def channel_of(table: Table, column: int, times: Callable[[], Times], context: Context) -> Channel:
    numbers = cache(partial(parse_numbers, table, column, context))
    is_text = bool(table.samples[column]) and not any(map(is_number, table.samples[column]))
    is_switch = is_text and are_states(table.samples[column])
    name, unit = table.names[column], table.units[column]
    usual = next((unit for pattern, unit in _USUAL_UNITS.items() if re.search(pattern, name)), "")
    if name in table.divisors and re.match(r"(\w+-)?BT\d+\b", name):
        usual = "°C"  # NIBE's logs, which have divisors, call their temperature sensors BT.
    return Channel(
        name,
        times,
        numbers,
        unit,
        usual_unit=usual,
        is_text=is_text,
        is_switch=is_switch,
        divisor=table.divisors.get(name, 1),
        remarks=table.remarks,
        peers=tuple(table.names) if table.remarks else (),
    )


def channels_of(
    table: Table,
    context: Context,
    time: TimeColumns | None = None,
    *,
    zone: tzinfo | None = None,
    order: str | None = None,
) -> list[Channel]:
    """Return a channel for each column that does not tell the time."""
    time = time or find_time_columns(table, context)
    times = cache(partial(read_times, table, time, context, zone=zone, order=order))
    columns = [i for i in range(len(table.names)) if not (i in time.all or holds_dates(table, i))]
    if not columns:
        raise InputError("there are times, but no values beside them")
    return [channel_of(table, column, times, context) for column in columns]


def groups(table: Table, keys: Sequence[int]) -> Iterator[tuple[list[str], Table]]:
    """Split a table that holds several series, one below the other or mixed, by its `keys`."""
    group = np.zeros(len(table), dtype=np.int64)
    for key in keys:
        codes, texts = pd.factorize(table.texts(key))
        same = pd.factorize(
            np.array([" ".join(text.lower().split()) for text in texts], dtype=object)
        )[0]
        group = pd.factorize(group * len(texts) + same[codes])[0]
    if group.max() >= MAX_SERIES:
        raise InputError(f"it holds more than {MAX_SERIES:,} series; export only those you need")
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        yield [table.cell(key, rows[0]).strip() for key in keys], table.rows(rows)


def with_units_from_elsewhere(table: Table) -> Table:
    """Give the values the unit that a column of its own states, or prices that of the title."""
    shared, currency = _only_text(table, *_UNIT_NAMES), currency_of(table)
    title = next((cell for row in table.titles for cell in row if unit_in(cell, "price")), "")
    units = list(table.units)
    for column, name in enumerate(table.names):
        if units[column] or is_time_name(name):
            continue
        unit = _only_text(table, f"{name} unit") or shared
        if unit_in(name, "price"):  # ENTSO-E heads prices in złoty with "EUR/MWh" too.
            written = f"{currency} {unit}".strip()
            units[column] = written if other_currency(written) or unit_in(written, "price") else ""
        elif "price_eur_mwh" in likelihoods(name, ""):
            units[column] = f"{currency} {unit}".strip() or title
        elif any(map(is_number, table.samples[column])):
            units[column] = unit
    return replace(table, units=units) if units != table.units else table


def currency_of(table: Table) -> str:
    return _only_text(table, "currency")


def _only_text(table: Table, *names: str) -> str:
    if (column := table.find(*names)) is None:
        return ""
    texts = sorted({text.strip() for text in pd.unique(table.texts(column))} - {""})
    if len(set(map(words, texts))) > 1:
        raise InputError(f"its rows differ in their {names[0]}: {listed(texts)}")
    return texts[0] if texts else ""
