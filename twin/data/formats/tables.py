"""Tables of no one maker: a column for each series, a row for each value, or a row for each day."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import tzinfo
from functools import cache, partial

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.headings import is_time_name, likelihoods
from heatlab.twin.data.quantities import Channel, Contents, Times, squashed, vocabulary, words
from heatlab.twin.data.source import Context, listed, zone_named
from heatlab.twin.data.tables.cells import (
    Table,
    are_states,
    check_series,
    holds_values,
    parse_numbers,
)
from heatlab.twin.data.tables.stamps import is_date
from heatlab.twin.data.tables.times import (
    TimeColumns,
    find_issue_column,
    find_time_columns,
    is_clock,
    localise,
    read_times,
    zone_stated_in,
)
from heatlab.twin.data.units import other_currency, unit_in

ANY_TABLE = "table"
_KEY_NAMES = vocabulary(
    "entity entityid sensor sensorid sensorname variable field parameter metric series quantity "
    "measurement statisticid"
)
_VALUE_NAMES = vocabulary("value values state reading val mean waarde wert valeur")

_HOUR = re.compile(r"(?i)(?:h|he|hour|uur)?[ _]?(\d\d?)[ab]?")

# The feeds of emoncms's heat pump monitor.
_USUAL_UNITS = {r"heatpump_(elec|heat)\b": "W", r"heatpump_[a-z]+T\b": "°C"}
_UNIT_NAMES = ("unit", "units", "unitofmeasurement", "uom", "eenheid", "einheit", "unité", "enhet")


def any_table(document: Document) -> Contents:
    """Any table with a time and values: a column for each series, or a row for each value."""
    table, context = document.table, document.context
    if holds_several_forecasts(table, context):
        raise InputError("it holds several forecasts for each time, and one value is needed here")
    channels = []
    for other in document.tables:
        try:
            channels += _channels(other, context)
        except InputError:
            if other is table:  # The shorter lists of a JSON document may be anything.
                raise
    if not channels:
        raise InputError("there are times, but no values beside them")
    market = table.find("market")
    imbalance = market is not None and {*map(str.lower, table.samples[market])} == {"imbalance"}
    return Contents(ANY_TABLE, channels, imbalance=imbalance)


def _channels(table: Table, context: Context) -> list[Channel]:
    time, label = find_time_columns(table, context), [table.label] if table.label else []
    if (keys := _keys(table, time)) or label:
        parts = groups(table, keys)
        return [c for key, part in parts for c in _series([*label, *key], part, time, context)]
    currency = _currency_of(table)
    channels = channels_of(with_units_from_elsewhere(table), context, time)
    return [replace(channel, currency=currency) for channel in channels]


def holds_several_forecasts(table: Table, context: Context) -> bool:
    if (issue := find_issue_column(table)) is None:
        return False
    time = find_time_columns(table, context).all
    return _repeated_share(table, time) > _repeated_share(table, [*time, issue])


def _series(key: list[str], table: Table, time: TimeColumns, context: Context) -> list[Channel]:
    table, currency = _with_zeros(with_units_from_elsewhere(table)), _currency_of(table)
    channels = channels_of(table, context, time)
    valued = {n for n, cells in zip(table.names, table.samples, strict=True) if holds_values(cells)}
    return [
        replace(
            c,
            name=" ".join(key if squashed(c.name) in _VALUE_NAMES else [*key, c.name]),
            currency=currency,
        )
        for c in channels
        if c.name in valued
    ]


def _with_zeros(table: Table) -> Table:
    """Fluvius leaves the volume empty where its status says that nothing was used."""
    volume, status = table.find("volume"), table.find("validatiestatus", "validation status")
    if volume is None or status is None:
        return table
    is_idle = np.isin(table.texts(status), ["Geen verbruik", "No consumption"])
    raw = list(table.raw)
    raw[volume] = np.where(is_idle & (table.texts(volume) == ""), "0", table.texts(volume))
    return replace(table, raw=raw)


def _keys(table: Table, time: TimeColumns) -> list[int]:
    """Return the columns that tell apart several series in one column of values."""
    texts = [
        column
        for column, cells in enumerate(table.samples)
        if cells and column not in time.all and not table.has_numbers(column)
        if not (table.mostly(column, is_date) or is_clock(cells[0]))
    ]
    has_values = any(squashed(name) in _VALUE_NAMES for name in table.names)
    keys = [
        column for column in texts if has_values and squashed(table.names[column]) in _KEY_NAMES
    ]
    varied = [column for column in texts if len(set(table.samples[column])) > 1]
    for column in varied:
        if (before := _repeated_share(table, [*time.all, *keys])) < 0.2:
            break
        if _repeated_share(table, [*time.all, *keys, column]) < before - 0.1:
            keys.append(column)
    return keys


def _repeated_share(table: Table, columns: list[int]) -> float:
    frame = pd.DataFrame({i: pd.factorize(table.texts(i))[0] for i in columns})
    return float(np.mean(frame.duplicated()))


def daily_rows(document: Document) -> Contents | None:
    """A table with a row for each day, and a column for each hour or quarter-hour."""
    table, context = document.table, document.context
    # A name that comes twice, as the repeated hour's may, has been numbered.
    names = [re.sub(r" column \d+$", "", name) for name in table.names]
    hours = {i: match[1] for i, name in enumerate(names) if (match := _HOUR.fullmatch(name))}
    clocks = {i: name for i, name in enumerate(names) if is_clock(name)}
    slots = max(hours, clocks, key=len)
    if len(slots) < 23:
        return None
    date = find_time_columns(table, context).main
    if len(slots) % 24 == 0:
        table = _without_long_days(table, date, context)
    titles = " ".join(cell for row in table.titles for cell in row)
    long = Table(
        [table.names[date], "hour", "values"],
        [table.units[date], "", titles if unit_in(titles, "price") else ""],
        [
            np.repeat(table.texts(date), len(slots)),
            np.tile(np.array(list(slots.values()), dtype=object), len(table)),
            np.column_stack([table.texts(column) for column in slots]).ravel(),
        ],
        np.repeat(table.lines, len(slots)),
        table.titles,
        table.separator,
    )
    time = TimeColumns(0, hour=1) if slots is hours else TimeColumns(0, clock=1)
    (channel,) = channels_of(long, context, time)
    return Contents("table with a row for each day", [replace(channel, quantity="price_eur_mwh")])


def _without_long_days(table: Table, date: int, context: Context) -> Table:
    """Leave out days of 25 hours: nothing tells which of their values have no column."""
    zone = zone_named(context.hints.timezone or "") or zone_stated_in(table.heading(date))
    if zone is None:
        return table
    days_s = read_times(table, TimeColumns(date), context.quiet().with_hints(timezone="UTC")).utc_s
    too_long = localise(days_s + DAY_S, zone).utc_s - localise(days_s, zone).utc_s > DAY_S
    for day_s in days_s[too_long]:
        context.note(f"{iso(day_s)[:10]} is left out: it has 25 hours, and columns for 24")
    return table if too_long.all() else table.rows(~too_long)


# A table's columns as channels, which the other formats build on too.


def channel_of(table: Table, column: int, times: Callable[[], Times], context: Context) -> Channel:
    numbers = cache(partial(parse_numbers, table, column, context))
    is_text = bool(table.samples[column]) and not table.has_numbers(column)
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
        key=table.keys.get(name, name),
        remarks=table.remarks,
        peers=tuple(table.names) if table.remarks else (),
        texts=partial(table.texts, column),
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
    columns = [
        i for i in range(len(table.names)) if not (i in time.all or table.mostly(i, is_date))
    ]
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
    check_series(group.max() + 1)
    for rows in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        yield [table.cell(key, rows[0]).strip() for key in keys], table.rows(rows)


def with_units_from_elsewhere(table: Table) -> Table:
    """Give the values the unit that a column of its own states, or prices that of the title."""
    shared, currency = _only_text(table, *_UNIT_NAMES), _currency_of(table)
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
        elif table.has_numbers(column):
            units[column] = unit
    return replace(table, units=units) if units != table.units else table


def _currency_of(table: Table) -> str:
    return _only_text(table, "currency")


def _only_text(table: Table, *names: str) -> str:
    if (column := table.find(*names)) is None:
        return ""
    texts = sorted({text.strip() for text in pd.unique(table.texts(column))} - {""})
    if len(set(map(words, texts))) > 1:
        raise InputError(f"its rows differ in their {names[0]}: {listed(texts)}")
    return texts[0] if texts else ""
