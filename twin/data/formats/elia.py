"""Elia's imbalance prices, as CSV or JSON, with the fields before and since 22 May 2024."""

from dataclasses import replace
from functools import partial

import numpy as np

from heatlab.twin.core.time import QUARTER_S
from heatlab.twin.data.contents import Channel, Contents, Times
from heatlab.twin.data.document import Document
from heatlab.twin.data.quantities import squashed
from heatlab.twin.data.source import Context
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.numbers import is_number
from heatlab.twin.data.tables.times import TimeColumns, read_times

CREDIT = "Elia Open Data (opendata.elia.be)"
# The two older prices are equal under single pricing. Where they differ, the user has to choose.
_PRICES = ("imbalanceprice", "negativeimbalanceprice", "positiveimbalanceprice")


def read(document: Document) -> Contents | None:
    table, context = document.table, document.context
    time, price = table.find("datetime"), table.find(*_PRICES)
    is_elias = table.find("resolutioncode", "qualitystatus", "systemimbalance") is not None
    # An export of chosen fields is known by Elia's spelling of them.
    if time is None or price is None or not (is_elias or table.names[price] in _PRICES):
        return None
    total = document.json.get("total_count") if isinstance(document.json, dict) else None
    if isinstance(total, int) and total > len(table):
        context.note(f"this reply is one page: {len(table):,} of {total:,} records")
    _note_quality(table, context)
    if (quarter := table.find("quarterhour")) is not None:
        table, time = _last_estimates(table, time, quarter, price, context), quarter
    channels = channels_of(table, context, TimeColumns(time))
    times = partial(_quarters, channels[0])
    channels = [
        replace(channel, times=times, unit="EUR/MWh", quantity="price_eur_mwh")
        if squashed(channel.name) in _PRICES
        else replace(channel, unit="EUR/MWh" if "price" in squashed(channel.name) else "MW")
        for channel in channels
    ]
    return Contents("Elia imbalance prices", channels, CREDIT, guess_by_name=False, imbalance=True)


def _quarters(channel: Channel) -> Times:
    times = channel.times()
    return replace(times, span_s=np.full(len(times.utc_s), float(QUARTER_S)))


def _note_quality(table: Table, context: Context) -> None:
    if (column := table.find("qualitystatus")) is not None:
        pending = sum(status.strip().lower() != "validated" for status in table.texts(column))
        if pending:
            context.note(f"Elia has not validated {pending:,} of the rows, so they may change")


def _last_estimates(table: Table, time: int, quarter: int, price: int, context: Context) -> Table:
    """Keep each quarter's last minute. Such rows are running estimates, not parts to average."""
    context.note(
        "these are running estimates by the minute, not settled prices; "
        "the last one of each quarter-hour is used"
    )
    minute_s, quarter_s = (
        read_times(table, TimeColumns(i), context).utc_s for i in (time, quarter)
    )
    priced = np.array([is_number(cell) for cell in table.texts(price)])
    rows = np.lexsort((minute_s, priced, quarter_s))
    return table.rows(rows[np.r_[np.diff(quarter_s[rows]) != 0, True]])
