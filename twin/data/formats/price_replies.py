"""Price replies whose unit and market price are told by their maker's documentation."""

import re
from dataclasses import replace
from typing import NamedTuple

from heatlab.twin.data.contents import Channel, Contents
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import general


class _Maker(NamedTuple):
    name: str
    key: str
    """A key that only this maker's replies have."""
    unit: str
    prices: tuple[str, ...]
    """Patterns for the names of prices, the one nearest to the market's first."""
    currency: str = ""
    """For replies that never state one."""


_MAKERS = (
    _Maker("Nord Pool", "multi(Area|Index)Entries", "MWh", (r"[A-Z0-9_-]{2,8}",)),
    _Maker("Tibber", "startsAt", "kWh", (r"(.* )?energy", r"(.* )?total")),
    _Maker("EnergyZero", "base_with_vat", "kWh", ("base price",), "EUR"),
)


def read(document: Document) -> Contents | None:
    if document.json is None:
        return None
    maker = next((m for m in _MAKERS if re.search(f'"{m.key}"', document.text)), None)
    if maker is None:
        return None
    channels = [_priced(channel, maker) for channel in general.read(document).channels]
    for pattern in maker.prices:
        if found := [channel for channel in channels if re.fullmatch(pattern, channel.name)]:
            channels = [replace(c, quantity="price_eur_mwh") if c in found else c for c in channels]
            return Contents(
                f"{maker.name} day-ahead prices", channels, maker.name, guess_by_name=False
            )
    return None


def _priced(channel: Channel, maker: _Maker) -> Channel:
    currency = channel.currency or maker.currency
    return replace(channel, unit=f"{currency}/{maker.unit}") if currency else channel
