"""KNMI's hourly station data. Hour 1 runs from 00:00 to 01:00 UTC."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S
from heatlab.twin.data.contents import Channel, Contents, Times
from heatlab.twin.data.document import Document
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channel_of, groups
from heatlab.twin.data.tables.numbers import parse_numbers
from heatlab.twin.data.tables.times import TimeColumns, read_times

CREDIT = "Royal Netherlands Meteorological Institute (KNMI)"


def read(document: Document) -> Contents | None:
    table, context = document.table, document.context
    station, date = table.find("STN", "station_code"), table.find("YYYYMMDD", "date")
    if station is None or date is None or table.find("T", "Q", "TG") is None:
        return None
    if (hour := table.find("HH", "H", "hour")) is None:
        raise InputError("these are KNMI's daily values; download the hourly ones (uurgegevens)")
    stations = list(groups(table, [station]))
    channels = [
        replace(channel, name=f"{key[0]} {channel.name}") if len(stations) > 1 else channel
        for key, part in stations
        for channel in _channels(part, date, hour, context)
    ]
    return Contents("KNMI hourly weather", channels, CREDIT, guess_by_name=False)


def _channels(table: Table, date: int, hour: int, context: Context) -> list[Channel]:
    hours = parse_numbers(table, hour, context).values
    if (bad := ~((hours >= 1) & (hours <= 24))).any():
        raise InputError(f"{table.place(int(bad.argmax()))}: the hour should be from 1 to 24")
    in_utc = Context(context.hints.model_copy(update={"timezone": None}), context.table)
    end_s = read_times(table, TimeColumns(date), in_utc, zone=UTC).utc_s + hours * HOUR_S
    times = Times(end_s, "UTC (by the format)", np.full(len(table), float(HOUR_S)), ends=True)
    known = {table.find("T"): ("0.1 °C", "outdoor_c"), table.find("Q"): ("J/cm²", "ghi_w_m2")}
    channels = []
    for column in range(len(table.names)):
        unit, quantity = known.get(column, ("", None))
        channel = channel_of(table, column, lambda: times, context)
        if column not in (date, hour):
            channels.append(replace(channel, unit=unit, quantity=quantity))
    return channels
