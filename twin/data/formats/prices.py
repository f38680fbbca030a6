"""The formats of those who publish prices."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.data.document import MAX_TREE_BYTES, Document, check_size
from heatlab.twin.data.formats.tables import (
    any_table,
    channels_of,
    groups,
    with_units_from_elsewhere,
)
from heatlab.twin.data.quantities import Channel, Contents, Numbers, Times, squashed, words
from heatlab.twin.data.source import Context, listed, shown
from heatlab.twin.data.tables.cells import Table, is_number
from heatlab.twin.data.tables.records import table_of_json, table_of_lists
from heatlab.twin.data.tables.times import TimeColumns, read_times, zone_stated_in

_ENTSOE_CREDIT = "ENTSO-E Transparency Platform"
_PRICE = "price_eur_mwh"
_MAX_POINTS = 3_000_000
_QUARTER_HOURS_SINCE_S = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()

_ELIA_CREDIT = "Elia Open Data (opendata.elia.be)"
# The two older prices are equal under single pricing. Where they differ, the user has to choose.
_ELIA_PRICES = ("imbalanceprice", "negativeimbalanceprice", "positiveimbalanceprice")

_ENERGY_CHARTS_CREDIT = "Energy-Charts.info (Fraunhofer ISE)"


class OtherAuctionError(InputError):
    """There are prices, but none of the coupled day-ahead auction."""


@dataclass(frozen=True, eq=False)
class _Period:
    start_s: float
    step_s: int
    prices: Floats


def _xml_root(text: str) -> Element:
    """Return the root of an XML text. One that declares entities is refused unread."""
    check_size(len(text), MAX_TREE_BYTES)
    try:
        return fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException:
        raise InputError(
            "XML with a DOCTYPE or entity declarations is refused; a price document has none"
        ) from None
    except (ParseError, ValueError) as error:
        raise InputError(f"the XML is broken: {error}") from None


def _refusal(root: Element) -> str | None:
    """Return the reason, if the document is the platform's refusal of a request."""
    if not root.tag.endswith("Acknowledgement_MarketDocument"):
        return None
    return " ".join(root.findtext("{*}Reason/{*}text", "no reason is given").split())[:300]


def entsoe_xml(document: Document) -> Contents | None:
    """The price document (A44) of the ENTSO-E Transparency Platform."""
    if not document.is_xml or re.match(r"(?i)\s*<(!doctype )?html", document.text):
        return None
    if not re.search(r"_MarketDocument|<!DOCTYPE", document.text[:5000]):
        return None
    root = _xml_root(document.text)
    if reason := _refusal(root):
        raise InputError(f"ENTSO-E sent no prices, but this answer: {reason!r}")
    if not root.tag.endswith("Publication_MarketDocument"):
        return None
    markets: dict[tuple[str, str, str], list[_Period]] = defaultdict(list)
    room = _MAX_POINTS
    for series in root.iterfind("{*}TimeSeries"):
        unit = "/".join(
            _xml_text(series, f"{of}_Unit.name") for of in ("currency", "price_Measure")
        )
        for element in series.iterfind("{*}Period"):
            period = _period(element, series, room)
            room -= len(period.prices)
            markets[_xml_text(series, "in_Domain.mRID"), _auction(series), unit].append(period)
    if not markets:
        raise InputError("this document of ENTSO-E holds no prices")
    channels = [
        _joined_periods(*market, periods, document.context) for market, periods in markets.items()
    ]
    _check_auction(channels, document.context)
    return Contents("ENTSO-E day-ahead prices (XML)", channels, _ENTSOE_CREDIT, guess_by_name=False)


def _check_auction(channels: list[Channel], context: Context) -> None:
    """Refuse prices that lack the coupled auction, unless another one is asked for."""
    others = [channel.name for channel in channels if channel.quantity is None]
    if not others or context.column(_PRICE) is not None:
        return
    if len(others) < len(channels):
        context.note(f"only the coupled day-ahead auction is read, not {listed(others)}")
        return
    raise OtherAuctionError(
        f"it lacks the coupled day-ahead auction, which tariffs follow, and holds only "
        f"{listed(others)}. In Germany and Austria, sequence 2 is EXAA's earlier auction. "
        "Download it again later, or take it with "
        + context.setting(f"columns.{_PRICE}", others[0])
    )


def _auction(series: Element) -> str:
    """Name the auction of a series. The coupled day-ahead one has no name."""
    contract = _xml_text(series, "contract_MarketAgreement.type")
    sequence = _xml_text(series, "classificationSequence_AttributeInstanceComponent.position")
    if contract not in ("", "A01"):
        return f"contract {contract} sequence {sequence or 1}"
    return "" if sequence in ("", "1") else f"sequence {sequence}"


def _xml_text(element: Element, *path: str) -> str:
    return element.findtext("/".join(f"{{*}}{name}" for name in path), "").strip()


def _period(element: Element, series: Element, room: int) -> _Period:
    ends = [_xml_text(element, "timeInterval", name) for name in ("start", "end")]
    place = f"the period from {shown(ends[0])}"
    resolution = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", _xml_text(element, "resolution"))
    if resolution is None:
        raise InputError(f"{place} has no resolution in minutes or hours")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else HOUR_S)
    try:
        start_s, end_s = (_utc_s(text) for text in ends)
        points = {
            int(_xml_text(point, "position")): float(_xml_text(point, "price.amount") or "nan")
            for point in element.iterfind("{*}Point")
        }
    except ValueError as error:
        raise InputError(f"{place} has a bad time, position or price: {str(error)[:120]}") from None
    length = int((end_s - start_s) // step_s)
    if length > room or end_s - start_s > 3660 * DAY_S:
        raise InputError(f"it is too large: the limit is {_MAX_POINTS:,} prices")
    if length < 1 or not all(1 <= position <= length for position in points):
        raise InputError(f"{place} has points beyond its end")
    prices, given = np.full(length, np.nan), np.zeros(length, dtype=bool)
    rows = np.array(list(points), dtype=int) - 1
    prices[rows], given[rows] = list(points.values()), True
    if _xml_text(series, "curveType") == "A03":  # This type leaves out a price that repeats.
        prices = prices[np.maximum.accumulate(np.where(given, np.arange(length), 0))]
    return _Period(start_s, step_s, prices)


def _utc_s(text: str) -> float:
    time = datetime.fromisoformat(text)
    if not 1970 <= time.year < 2200:
        raise ValueError(f"the year {time.year}")
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _joined_periods(
    area: str, auction: str, unit: str, periods: list[_Period], context: Context
) -> Channel:
    """Join the periods. Where they overlap, the resolution at which the auction traded wins."""
    by_step: dict[tuple[bool, int], list[_Period]] = defaultdict(list)
    for period in periods:
        traded_s = QUARTER_S if period.start_s >= _QUARTER_HOURS_SINCE_S else HOUR_S
        by_step[period.step_s != traded_s, period.step_s].append(period)
    time_s, span_s, prices = np.zeros((3, 0))
    for (_, step_s), group in sorted(by_step.items()):
        own_s = np.concatenate([p.start_s + step_s * np.arange(len(p.prices)) for p in group])
        free = np.ones(len(own_s), dtype=bool)
        if len(time_s):
            order = np.argsort(time_s)
            before = np.searchsorted(time_s[order], own_s + step_s) - 1
            free = (before < 0) | ((time_s + span_s)[order][before] <= own_s)
        if not free.all():
            context.note(f"prices by {step_s // 60} minutes left out where the auction's own exist")
        time_s, span_s = np.r_[time_s, own_s[free]], np.r_[span_s, np.full(free.sum(), step_s)]
        prices = np.r_[prices, np.concatenate([period.prices for period in group])[free]]
    times = Times(time_s, "UTC (by the format)", span_s)
    numbers = Numbers(np.where(np.isfinite(prices), prices, np.nan))
    name = " ".join(filter(None, ("price.amount", area, auction)))
    return Channel(name, lambda: times, lambda: numbers, unit, None if auction else _PRICE)


def entsoe_csv(document: Document) -> Contents | None:
    """The ENTSO-E Transparency Platform's export of day-ahead prices, in its old and new layout."""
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
                quantity = None if auction else _PRICE
                prices.append(replace(channel, name=name, unit=unit, quantity=quantity))
    _check_auction(prices, context)
    channels = [*prices, *rest]
    return Contents(
        "ENTSO-E day-ahead prices (export)", channels, _ENTSOE_CREDIT, guess_by_name=False
    )


def _auctions(table: Table, sequence: int | None) -> list[tuple[str, Table]]:
    """Part the rows by auction, of which Germany and Austria have two. The coupled has no name."""
    if sequence is None:
        return [("", table)]
    numbers = (re.search(r"\b([2-9])\s*$", cell) for cell in table.texts(sequence))
    names = np.array([f"sequence {number[1]}" if number else "" for number in numbers])
    return [(str(name), table.rows(names == name)) for name in np.unique(names)]


def _is_day_ahead(name: str) -> bool:
    return squashed(name).startswith(("dayahead", "price"))


def elia(document: Document) -> Contents | None:
    """Elia's imbalance prices, as CSV or JSON, with the fields before and since 22 May 2024."""
    table, context = document.table, document.context
    time, price = table.find("datetime"), table.find(*_ELIA_PRICES)
    is_elias = table.find("resolutioncode", "qualitystatus", "systemimbalance") is not None
    # An export of chosen fields is known by Elia's spelling of them.
    if time is None or price is None or not (is_elias or table.names[price] in _ELIA_PRICES):
        return None
    total = document.json.get("total_count") if isinstance(document.json, dict) else None
    if isinstance(total, int) and total > len(table):
        context.note(f"this reply is one page: {len(table):,} of {total:,} records")
    _note_quality(table, context)
    if (quarter := table.find("quarterhour")) is not None:
        table, time = _last_estimates(table, time, quarter, price, context), quarter
    channels = [
        channel.holding(_PRICE, "EUR/MWh")
        if squashed(channel.name) in _ELIA_PRICES
        else replace(channel, unit="EUR/MWh" if "price" in squashed(channel.name) else "MW")
        for channel in channels_of(table, context, TimeColumns(time))
    ]
    quarters = channels[0].spanning(QUARTER_S).times
    channels = [replace(c, times=quarters) if c.quantity else c for c in channels]
    return Contents(
        "Elia imbalance prices", channels, _ELIA_CREDIT, guess_by_name=False, imbalance=True
    )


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


def energy_charts(document: Document) -> Contents | None:
    """Replies of the Energy-Charts price service."""
    if not isinstance(document.json, dict):
        return None
    reply = {squashed(key): value for key, value in document.json.items()}
    if "unixseconds" in reply and "price" in reply:
        if not all(isinstance(reply[key], list) for key in ("unixseconds", "price")):
            raise InputError("this reply of Energy-Charts holds no prices")
        table = table_of_lists({"unix_seconds": reply["unixseconds"], "price": reply["price"]})
    elif "license" in reply and "day_ahead_price" in document.text and "data" in reply:
        table = table_of_json(reply["data"])
    else:
        return None
    if reply.get("deprecated") is True:
        document.context.note("Energy-Charts marks this kind of reply as deprecated")
    unit = str(reply.get("unit") or "EUR/MWh")
    channels = [replace(channel, unit=unit) for channel in channels_of(table, document.context)]
    licence = str(reply.get("licenseinfo") or reply.get("license") or "")
    credit = (
        f"{_ENERGY_CHARTS_CREDIT}; {''.join(filter(str.isprintable, licence))[:300]}"
        if licence
        else _ENERGY_CHARTS_CREDIT
    )
    return Contents("Energy-Charts prices", channels, credit)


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


def price_reply(document: Document) -> Contents | None:
    """Price replies whose unit and market price are told by their maker's documentation."""
    if document.json is None:
        return None
    maker = next((m for m in _MAKERS if re.search(f'"{m.key}"', document.text)), None)
    if maker is None:
        return None
    channels = [_priced(channel, maker) for channel in any_table(document).channels]
    for pattern in maker.prices:
        if found := [channel for channel in channels if re.fullmatch(pattern, channel.name)]:
            channels = [replace(c, quantity=_PRICE) if c in found else c for c in channels]
            return Contents(
                f"{maker.name} day-ahead prices", channels, maker.name, guess_by_name=False
            )
    return None


def _priced(channel: Channel, maker: _Maker) -> Channel:
    currency = channel.currency or maker.currency
    return replace(channel, unit=f"{currency}/{maker.unit}") if currency else channel
