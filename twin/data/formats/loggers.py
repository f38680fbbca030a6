"""The formats of Home Assistant and InfluxDB, in which rooms are logged."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats.tables import channel_of, channels_of, groups
from heatlab.twin.data.quantities import UNASKED, Channel, Contents, Numbers, squashed
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import (
    Grid,
    Table,
    are_states,
    holds_values,
    is_number,
    parse_numbers,
)
from heatlab.twin.data.tables.records import table_of_json
from heatlab.twin.data.tables.times import TimeColumns, read_times
from heatlab.twin.data.units import is_only_a_unit

_ATTRIBUTES = ("current_temperature", "hvac_action")

_BOOKKEEPING = ("", "result", "table", "start", "stop")
_MEANS = re.compile(r"(?i)#default\W+(mean|median)\b")


def home_assistant(document: Document) -> Contents | None:
    """Home Assistant's history: the panel's CSV download, and replies of its REST interface."""
    table = _table_of_history(document.json) or document.table
    entity, state = table.find("entity_id"), table.find("state")
    time = table.find("last_changed", "last_updated")
    if entity is None or state is None or time is None:
        return None
    channels = [
        _entity_channel(name, part, column, time, document.context)
        for key, part in groups(table, [entity])
        for name, column in _entity_columns(key[0], part, state).items()
    ]
    return Contents("Home Assistant history", channels, is_room_log=True)


def _table_of_history(reply: Any) -> Table | None:
    """Flatten a list of states for each entity. A minimal reply names each entity only once."""
    if not isinstance(reply, list) or not reply or not all(isinstance(s, list) for s in reply):
        return None
    records = []
    for states in reply:
        lasting: dict[str, Any] = {}
        for state in states:
            if not isinstance(state, dict) or "state" not in state:
                return None
            attributes = state.get("attributes")
            attributes = attributes if isinstance(attributes, dict) else {}
            lasting |= {"entity_id": state["entity_id"]} if "entity_id" in state else {}
            lasting |= {k: v for k, v in attributes.items() if k == "unit_of_measurement"}
            # A thermostat's reading is an attribute, whose change moves last_updated alone.
            time = state.get("last_updated") or state.get("last_changed")
            own = {"state": state["state"], "last_changed": time}
            records.append(lasting | own | {name: attributes.get(name) for name in _ATTRIBUTES})
    if not records:
        raise InputError("this history holds no states")
    return table_of_json(records)


def _entity_columns(entity: str, table: Table, state: int) -> dict[str, int]:
    """Return the columns of an entity's values. A thermostat's state is only its mode."""
    columns = {f"{entity} {name}": table.find(name) for name in _ATTRIBUTES}
    filled = {name: i for name, i in columns.items() if i is not None and table.samples[i]}
    return filled or {entity: state}


def _entity_channel(entity: str, table: Table, state: int, time: int, context: Context) -> Channel:
    times = cache(partial(read_times, table, TimeColumns(time), context))
    numbers = cache(partial(_state_numbers, table, state, context))
    channel = replace(
        channel_of(table, state, times, context), name=entity, numbers=numbers, on_change=True
    )
    unit = table.find("unit_of_measurement")
    units = [] if unit is None else table.samples[unit]
    return replace(channel, unit=units[0]) if units else channel


def _state_numbers(table: Table, column: int, context: Context) -> Numbers:
    """Read states, of which any that is no number is missing. A user may switch a sensor's unit."""
    codes, texts = pd.factorize(table.texts(column))
    columns = list(table.raw)
    if not are_states(texts):
        columns[column] = np.array([t if is_number(t) else "" for t in texts], object)[codes]
    numbers = parse_numbers(replace(table, raw=columns), column, context)
    if (unit := table.find("unit_of_measurement")) is None:
        return numbers
    units = table.texts(unit)
    return replace(numbers, units={name: units == name for name in dict.fromkeys(units) if name})


def influxdb(document: Document) -> Contents | None:
    """InfluxDB's answers: the annotated CSV of Flux, and the JSON of InfluxQL."""
    context = document.context
    if document.head and (marker := _time_name(document.head)) and document.grid:
        _check_for_error(document.grid)
        name, tables = "InfluxDB annotated CSV", list(_flux_tables(document.grid, marker))
        are_means = any(_MEANS.search(" ".join(row)) for row in document.grid.head)
        if are_means and context.hints.label is None:
            context.note(
                "these look like means of windows, which Flux labels by their end; to move power "
                f"and irradiance to the start, give {context.setting('label', 'end')}"
            )
    elif _is_influxql(document.json):
        name, tables = "InfluxDB reply", list(_influxql_tables(document.json["results"]))
    else:
        return None
    channels = [channel for table in tables for channel in _influxdb_channels(table, context)]
    if not channels:
        raise InputError("this answer of InfluxDB holds no values")
    return Contents(name, channels, is_room_log=True)


def _time_name(grid: Grid) -> str | None:
    """Return how the header spells `_time`, if it is Flux's."""
    for row in grid.head[:20]:
        names = [squashed(cell) for cell in row]
        if _is_error_header(row):
            _check_for_error(grid)
        if {"table", "time"} <= set(names) or {"time", "value", "field"} <= set(names):
            return row[names.index("time")]
    return None


def _answered(error: str) -> InputError:
    return InputError(f"InfluxDB answered with an error: {error[:300]!r}")


def _is_error_header(row: list[str]) -> bool:
    return {squashed(cell) for cell in row} - {""} == {"error", "reference"}


def _check_for_error(grid: Grid) -> None:
    """Fail with the text of an error, which comes as a last table if rows were already sent."""
    for top in np.flatnonzero(np.any([cells == "error" for cells in grid.columns], 0)).tolist():
        if _is_error_header(grid.row(top)):
            said = " ".join(grid.row(min(top + 1, len(grid) - 1)))
            raise _answered(said.strip())


def _flux_tables(grid: Grid, marker: str) -> Iterator[Table]:
    """Yield the tables, each of which may have a header of its own."""
    is_header = np.any([(cells == marker) | (cells == f"{marker} ") for cells in grid.columns], 0)
    headers = np.flatnonzero(is_header).tolist()
    for top, end in zip(headers, [*headers[1:], len(grid)], strict=True):
        names = grid.row(top)
        rows = np.arange(top + 1, end)
        rows = rows[[bool(cell.strip()) for cell in grid.columns[names.index(marker)][rows]]]
        while len(rows) and any(re.match(r"#[a-z]+$", cell) for cell in grid.row(rows[-1])):
            rows = rows[:-1]
        kept = [i for i, name in enumerate(names) if squashed(name) not in _BOOKKEEPING]
        if len(rows):
            columns = [grid.columns[index][rows] for index in kept]
            names = [names[index] for index in kept]
            yield Table(names, [""] * len(kept), columns, rows + 1, separator=grid.separator)


def _is_influxql(reply: Any) -> bool:
    results = reply.get("results") if isinstance(reply, dict) else None
    if not isinstance(results, list) or not all(isinstance(result, dict) for result in results):
        return False
    return any("statement_id" in result or "series" in result for result in results)


def _influxql_tables(results: list[dict[str, Any]]) -> Iterator[Table]:
    for result in results:
        if "error" in result:
            raise _answered(str(result["error"]))
        try:
            for series in result.get("series", []):
                if series.get("partial") or result.get("partial"):
                    raise InputError("InfluxDB cut its answer short; ask for a shorter period")
                tags = {"_measurement": series.get("name")}
                tags |= {key: f"{key}={tag}" for key, tag in series.get("tags", {}).items()}
                rows = (dict(zip(series["columns"], row, strict=True)) for row in series["values"])
                yield table_of_json([tags | row for row in rows])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError("this answer of InfluxDB has a broken series") from None


def _influxdb_channels(table: Table, context: Context) -> Iterator[Channel]:
    """Name each series by its measurement, tags and field."""
    if (time := table.find("time")) is None:
        raise InputError("this answer of InfluxDB has no column of times")
    field = table.find("field")
    value = table.find("value") if field is not None else None
    others = [column for column in range(len(table.names)) if column not in (time, field, value)]
    tags = [i for i in others if value is not None or not holds_values(table.samples[i])]
    tags.sort(key=lambda i: (squashed(table.names[i]) != "measurement", table.names[i]))
    keys = tags if field is None else [*tags, field]
    for key, part in groups(table, keys):
        unit = key[0] if key and is_only_a_unit(key[0]) else ""  # as Home Assistant stores it
        for channel in channels_of(part, context, TimeColumns(time)):
            if table.names.index(channel.name) not in keys:
                parts = key if squashed(channel.name) == "value" else [*key, channel.name]
                name = " ".join(filter(None, parts)) or channel.name
                quantity = next((q for q in parts[-1:] if q in UNASKED), None)
                yield replace(channel, name=name, unit=unit, quantity=quantity)
