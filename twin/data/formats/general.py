"""Any table with a time and values: one column for each series, or one row for each value."""

from dataclasses import replace

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Channel, Contents
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import open_meteo
from heatlab.twin.data.quantities import squashed, vocabulary
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import (
    channels_of,
    currency_of,
    groups,
    with_units_from_elsewhere,
)
from heatlab.twin.data.tables.numbers import holds_values, is_number
from heatlab.twin.data.tables.times import (
    TimeColumns,
    find_issue_column,
    find_time_columns,
    holds_dates,
    is_clock,
)

FORMAT = "table"
_KEY_NAMES = vocabulary(
    "entity entityid sensor sensorid sensorname variable field parameter metric series quantity "
    "measurement statisticid"
)
_VALUE_NAMES = vocabulary("value values state reading val mean waarde wert valeur")


def read(document: Document) -> Contents:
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
    if any(map(open_meteo.is_variable, table.names)):
        return open_meteo.contents_of(channels, "Open-Meteo table")
    market = table.find("market")
    imbalance = market is not None and {*map(str.lower, table.samples[market])} == {"imbalance"}
    return Contents(FORMAT, channels, imbalance=imbalance)


def _channels(table: Table, context: Context) -> list[Channel]:
    time, label = find_time_columns(table, context), [table.label] if table.label else []
    if (keys := _keys(table, time)) or label:
        parts = groups(table, keys)
        return [c for key, part in parts for c in _series([*label, *key], part, time, context)]
    currency = currency_of(table)
    channels = channels_of(with_units_from_elsewhere(table), context, time)
    return [replace(channel, currency=currency) for channel in channels]


def holds_several_forecasts(table: Table, context: Context) -> bool:
    if (issue := find_issue_column(table)) is None:
        return False
    time = find_time_columns(table, context).all
    return _repeated_share(table, time) > _repeated_share(table, [*time, issue])


def _series(key: list[str], table: Table, time: TimeColumns, context: Context) -> list[Channel]:
    table, currency = _with_zeros(with_units_from_elsewhere(table)), currency_of(table)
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


def _numeric(cells: list[str]) -> bool:
    return any(map(is_number, cells))


def _keys(table: Table, time: TimeColumns) -> list[int]:
    """Return the columns that tell apart several series in one column of values."""
    texts = [
        column
        for column, cells in enumerate(table.samples)
        if cells and column not in time.all and not (_numeric(cells) or holds_dates(table, column))
        if not is_clock(cells[0])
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
