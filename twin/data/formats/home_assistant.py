"""Home Assistant's history: the panel's CSV download, and replies of its REST interface."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from heatlab.twin.core.errors import InputError
from heatlab.twin.data.contents import Channel, Contents, Numbers
from heatlab.twin.data.document import Document
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channel_of, groups
from heatlab.twin.data.tables.numbers import are_states, is_number, parse_numbers
from heatlab.twin.data.tables.records import table_of_json
from heatlab.twin.data.tables.times import TimeColumns, read_times

_ATTRIBUTES = ("current_temperature", "hvac_action")


def read(document: Document) -> Contents | None:
    table = _table_of_reply(document.json) or document.table
    entity, state = table.find("entity_id"), table.find("state")
    time = table.find("last_changed", "last_updated")
    if entity is None or state is None or time is None:
        return None
    channels = [
        _channel(name, part, column, time, document.context)
        for key, part in groups(table, [entity])
        for name, column in _series(key[0], part, state).items()
    ]
    return Contents("Home Assistant history", channels, is_room_log=True)


def _table_of_reply(reply: Any) -> Table | None:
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


def _series(entity: str, table: Table, state: int) -> dict[str, int]:
    """Return the columns of an entity's values. A thermostat's state is only its mode."""
    columns = {f"{entity} {name}": table.find(name) for name in _ATTRIBUTES}
    filled = {name: i for name, i in columns.items() if i is not None and table.samples[i]}
    return filled or {entity: state}


def _channel(entity: str, table: Table, state: int, time: int, context: Context) -> Channel:
    times = cache(partial(read_times, table, TimeColumns(time), context))
    numbers = cache(partial(_numbers, table, state, context))
    channel = replace(
        channel_of(table, state, times, context), name=entity, numbers=numbers, on_change=True
    )
    unit = table.find("unit_of_measurement")
    units = [] if unit is None else table.samples[unit]
    return replace(channel, unit=units[0]) if units else channel


def _numbers(table: Table, column: int, context: Context) -> Numbers:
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
