"""The price document (A44) of the ENTSO-E Transparency Platform."""

import re
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S
from heatlab.twin.data.contents import Channel, Contents, Numbers, Times
from heatlab.twin.data.document import MAX_TREE_BYTES, Document, check_size
from heatlab.twin.data.source import Context, listed, shown

CREDIT = "ENTSO-E Transparency Platform"
PRICE = "price_eur_mwh"
_MAX_POINTS = 3_000_000
_QUARTER_HOURS_SINCE_S = datetime(2025, 9, 30, 22, tzinfo=UTC).timestamp()


class OtherAuctionError(InputError):
    """There are prices, but none of the coupled day-ahead auction."""


@dataclass(frozen=True, eq=False)
class _Period:
    start_s: float
    step_s: int
    prices: Floats


def _parse(text: str) -> Element:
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


def read(document: Document) -> Contents | None:
    if not document.is_xml or re.match(r"(?i)\s*<(!doctype )?html", document.text):
        return None
    if not re.search(r"_MarketDocument|<!DOCTYPE", document.text[:5000]):
        return None
    root = _parse(document.text)
    if reason := _refusal(root):
        raise InputError(f"ENTSO-E sent no prices, but this answer: {reason!r}")
    if not root.tag.endswith("Publication_MarketDocument"):
        return None
    markets: dict[tuple[str, str, str], list[_Period]] = defaultdict(list)
    room = _MAX_POINTS
    for series in root.iterfind("{*}TimeSeries"):
        unit = f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}"
        for element in series.iterfind("{*}Period"):
            period = _period(element, series, room)
            room -= len(period.prices)
            markets[_text(series, "in_Domain.mRID"), _auction(series), unit].append(period)
    if not markets:
        raise InputError("this document of ENTSO-E holds no prices")
    channels = [_channel(*market, periods, document.context) for market, periods in markets.items()]
    check_auction(channels, document.context)
    return Contents("ENTSO-E day-ahead prices (XML)", channels, CREDIT, guess_by_name=False)


def check_auction(channels: list[Channel], context: Context) -> None:
    """Refuse prices that lack the coupled auction, unless another one is asked for."""
    others = [channel.name for channel in channels if channel.quantity is None]
    if not others or context.column(PRICE) is not None:
        return
    if len(others) < len(channels):
        context.note(f"only the coupled day-ahead auction is read, not {listed(others)}")
        return
    raise OtherAuctionError(
        f"it lacks the coupled day-ahead auction, which tariffs follow, and holds only "
        f"{listed(others)}. In Germany and Austria, sequence 2 is EXAA's earlier auction. "
        f"Download it again later, or take it with {context.setting(f'columns.{PRICE}', others[0])}"
    )


def _auction(series: Element) -> str:
    """Name the auction of a series. The coupled day-ahead one has no name."""
    contract = _text(series, "contract_MarketAgreement.type")
    sequence = _text(series, "classificationSequence_AttributeInstanceComponent.position")
    if contract not in ("", "A01"):
        return f"contract {contract} sequence {sequence or 1}"
    return "" if sequence in ("", "1") else f"sequence {sequence}"


def _text(element: Element, *path: str) -> str:
    return element.findtext("/".join(f"{{*}}{name}" for name in path), "").strip()


def _period(element: Element, series: Element, room: int) -> _Period:
    ends = [_text(element, "timeInterval", name) for name in ("start", "end")]
    place = f"the period from {shown(ends[0])}"
    resolution = re.fullmatch(r"PT([1-9]\d{0,3})([MH])", _text(element, "resolution"))
    if resolution is None:
        raise InputError(f"{place} has no resolution in minutes or hours")
    step_s = int(resolution[1]) * (60 if resolution[2] == "M" else HOUR_S)
    try:
        start_s, end_s = (_utc_s(text) for text in ends)
        points = {
            int(_text(point, "position")): float(_text(point, "price.amount") or "nan")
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
    if _text(series, "curveType") == "A03":  # This type leaves out a price that repeats.
        prices = prices[np.maximum.accumulate(np.where(given, np.arange(length), 0))]
    return _Period(start_s, step_s, prices)


def _utc_s(text: str) -> float:
    time = datetime.fromisoformat(text)
    if not 1970 <= time.year < 2200:
        raise ValueError(f"the year {time.year}")
    return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()


def _channel(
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
    return Channel(name, lambda: times, lambda: numbers, unit, None if auction else PRICE)
