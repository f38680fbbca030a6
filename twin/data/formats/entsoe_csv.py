"""Day-ahead prices as the ENTSO-E Transparency Platform exports them, in its old and new layout."""

import re
from dataclasses import replace

import numpy as np

from heatlab.twin.data.contents import Contents
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats.entsoe_xml import CREDIT, PRICE, check_auction
from heatlab.twin.data.quantities import squashed, words
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channels_of, groups, with_units_from_elsewhere
from heatlab.twin.data.tables.times import TimeColumns
from heatlab.twin.data.zones import zone_stated_in


def read(document: Document) -> Contents | None:
    table, context = document.table, document.context
    time = next((i for i, name in enumerate(table.names) if words(name)[:1] == ("mtu",)), None)
    if time is None or not any(map(_is_day_ahead, table.names)):
        return None
    area, sequence = table.find("area"), table.find("sequence")
    has_areas = area is not None and len(set(table.texts(area))) > 1
    zone = zone_stated_in(table.names[time])
    prices, rest = [], []
    for auction, rows in _auctions(table, sequence):
        for key, part in groups(rows, [] if area is None else [area]):
            part = with_units_from_elsewhere(part)
            for channel in channels_of(
                part, context, TimeColumns(time), zone=zone, order="day-first"
            ):
                name = " ".join(filter(None, [*(key if has_areas else []), channel.name, auction]))
                if not _is_day_ahead(channel.name):
                    rest += [] if auction else [replace(channel, name=name, quantity=None)]
                    continue
                unit = f"{channel.unit} per MWh" if channel.unit else channel.unit
                quantity = None if auction else PRICE
                prices.append(replace(channel, name=name, unit=unit, quantity=quantity))
    check_auction(prices, context)
    channels = [*prices, *rest]
    return Contents("ENTSO-E day-ahead prices (export)", channels, CREDIT, guess_by_name=False)


def _auctions(table: Table, sequence: int | None) -> list[tuple[str, Table]]:
    """Part the rows by auction, of which Germany and Austria have two. The coupled has no name."""
    if sequence is None:
        return [("", table)]
    numbers = (re.search(r"\b([2-9])\s*$", cell) for cell in table.texts(sequence))
    names = np.array([f"sequence {number[1]}" if number else "" for number in numbers])
    return [(str(name), table.rows(names == name)) for name in np.unique(names)]


def _is_day_ahead(name: str) -> bool:
    return squashed(name).startswith(("dayahead", "price"))
