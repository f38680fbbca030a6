"""Prices from Elia, Energy-Charts and ENTSO-E."""

import math
import os
import re
import time
from datetime import UTC, datetime

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.settings import token_from
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats.prices import OtherAuctionError
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.services.client import (
    Pages,
    Question,
    Reply,
    Request,
    Session,
    address,
    as_published,
)

_ELIA_NEW_FIELDS_S = int(datetime(2024, 5, 21, 22, tzinfo=UTC).timestamp())
# Announced subject to the regulator's approval, without word of the dataset that then settles.
_NEW_FORMULA_S = int(datetime(2026, 11, 24, 9, tzinfo=UTC).timestamp())
_DATASET_VARIABLE = "HEATLAB_ELIA_DATASET"
# A month is validated in the second half of the next.
_ELIA_FINAL_AFTER_S = 62 * DAY_S
_AUCTION_FINAL_AFTER_S = 2 * DAY_S
_NO_ROWS = ([b"[]"], [b"[", b"]"])

_AREAS = {
    "AT": "10YAT-APG------L",
    "BE": "10YBE----------2",
    "CH": "10YCH-SWISSGRIDZ",
    "CZ": "10YCZ-CEPS-----N",
    "DE-LU": "10Y1001A1001A82H",
    "DK1": "10YDK-1--------W",
    "DK2": "10YDK-2--------M",
    "ES": "10YES-REE------0",
    "FI": "10YFI-1--------U",
    "FR": "10YFR-RTE------C",
    "NL": "10YNL----------L",
    "NO1": "10YNO-1--------2",
    "NO2": "10YNO-2--------T",
    "PL": "10YPL-AREA-----S",
    "PT": "10YPT-REN------W",
    "SE3": "10Y1001A1001A46L",
    "SE4": "10Y1001A1001A47J",
}
_ENTSOE_PAGE = 100
_ENTSOE_LAST_OFFSET = 4800


def elia(question: Question, session: Session) -> Pages:
    """Ask the datasets that hold these dates. For a time in several, the first one counts."""
    now_s = int(time.time())
    named = os.environ.get(_DATASET_VARIABLE, "").strip()
    if not re.fullmatch(r"[\w-]{0,64}", named, re.ASCII):
        raise InputError(f"{_DATASET_VARIABLE} should be the name of a dataset, like ods134")
    if question.start_s < _NEW_FORMULA_S < min(question.end_s, now_s):
        session.context.note(
            f"Elia announced a new formula from {iso(_NEW_FORMULA_S)}, so the prices before and "
            "after may not compare"
        )
    for start_s, end_s in session.parts(question.start_s, question.end_s, most_days=92):
        usual_end_s = min(end_s, _NEW_FORMULA_S) if named else end_s
        found = [
            _elia_export("ods047", start_s, min(end_s, _ELIA_NEW_FIELDS_S), session),
            _elia_export("ods134", max(start_s, _ELIA_NEW_FIELDS_S), usual_end_s, session),
            _elia_export(
                "ods162", max(start_s, now_s // DAY_S * DAY_S - DAY_S), usual_end_s, session
            ),
        ]
        yield from found
        if named:
            yield _elia_export(named, max(start_s, _NEW_FORMULA_S), end_s, session, is_named=True)
            continue
        ends_s = [int(page.series["price_eur_mwh"].until_s[-1]) for page in found if page]
        held_s = max(start_s, _NEW_FORMULA_S, *ends_s)
        # Until the change this dataset is a simulation, so it only follows where the others end.
        if held_s < min(end_s, now_s - HOUR_S) and (
            page := _elia_export("ods212", held_s, end_s, session)
        ):
            session.context.note(
                f"Elia's usual datasets lack prices from {iso(held_s)}; those of its new formula "
                f"(ods212) follow, which may be simulated. {_DATASET_VARIABLE} names another"
            )
            yield page


def _elia_export(
    dataset: str, start_s: int, end_s: int, session: Session, *, is_named: bool = False
) -> Dataset | None:
    """Ask for an export, which has no cap on rows."""
    if start_s >= end_s:
        return None
    base = address("HEATLAB_ELIA_URL", "https://opendata.elia.be")
    where = f"datetime >= date'{iso(start_s)}' AND datetime < date'{iso(end_s)}'"
    request = Request(
        "Elia",
        f"{base}/api/explore/v2.1/catalog/datasets/{dataset}/exports/json",
        {"where": where, "order_by": "datetime ASC", "timezone": "UTC"},
    )
    may_be_gone = end_s > _NEW_FORMULA_S and not is_named

    def is_empty(reply: Reply) -> bool:
        return (
            reply.content.split() in _NO_ROWS
            if reply.status == 200
            else (reply.status == 404 and may_be_gone)
        )

    final_s = math.inf if dataset == "ods162" else end_s + _ELIA_FINAL_AFTER_S
    return session.get(request, _elia_prices, final_s=final_s, is_empty=is_empty)


def _elia_prices(document: Document) -> Dataset:
    """Read a reply. Where the two old prices differ, a consumer pays the one for being short."""
    for record in document.json if isinstance(document.json, list) else []:
        if isinstance(record, dict) and "negativeimbalanceprice" in record:
            long = record.pop("positiveimbalanceprice", None)
            if long != record["negativeimbalanceprice"]:
                document.context.note("Elia's two prices differ; the negative imbalance's is used")
    return as_published(document)


def energy_charts(question: Question, session: Session) -> Pages:
    """Ask for a year at a time, as the service allows two requests a minute."""
    base = address("HEATLAB_ENERGY_CHARTS_URL", "https://api.energy-charts.info")
    zone = str(question.bidding_zone)
    zone = zone if zone.startswith("IT-") else zone.upper()  # as in IT-North
    for start_s, end_s in session.parts(question.start_s, question.end_s, most_days=366):
        params = {"bzn": zone, "start": str(start_s), "end": str(end_s - 1)}
        yield session.get(
            Request("Energy-Charts", f"{base}/price", params),
            as_published,
            final_s=end_s + _AUCTION_FINAL_AFTER_S,
            is_empty=_has_no_prices,
        )


def _has_no_prices(reply: Reply) -> bool:
    no_prices = re.search(rb'"price"\s*:\s*(null|\[[\s,nul]*\])', reply.content)
    return reply.status == 404 or (reply.status == 200 and no_prices is not None)


def entsoe(question: Question, session: Session) -> Pages:
    """Ask for at most a year, and page through it by 100 series."""
    area = _area(str(question.bidding_zone))
    url = address("HEATLAB_ENTSOE_URL", "https://web-api.tp.entsoe.eu") + "/api"
    if not (token := token_from("ENTSOE_TOKEN")):
        raise InputError("ENTSO-E needs a token in ENTSOE_TOKEN; energy-charts needs none")
    for start_s, end_s in session.parts(question.start_s, question.end_s, most_days=365):
        params = {
            "documentType": "A44",
            "in_Domain": area,
            "out_Domain": area,
            "contract_MarketAgreement.type": "A01",
            "periodStart": _minute(start_s),
            "periodEnd": _minute(end_s),
        }
        for offset in range(0, _ENTSOE_LAST_OFFSET + 1, _ENTSOE_PAGE):
            request = Request(
                "ENTSO-E", url, params | {"offset": str(offset)}, {"securityToken": token}
            )
            page = session.get(
                request,
                _entsoe_page,
                final_s=end_s + _AUCTION_FINAL_AFTER_S,
                is_empty=_has_no_match,
                is_worth_keeping=lambda page: page[0] is not None,
            )
            if page is None:
                break
            yield page[0]
            if page[1] < _ENTSOE_PAGE:
                break
        else:
            raise HeatlabError("ENTSO-E keeps sending pages; ask for a shorter period")


def _area(zone: str) -> str:
    code = _AREAS.get(zone.upper().replace("_", "-"), zone)
    if not re.fullmatch(r"\d\d[A-Z0-9-]{14}", code):
        raise InputError(
            f"{zone!r} is no known bidding zone; give its EIC code, or one of {', '.join(_AREAS)}"
        )
    return code


def _minute(time_s: int) -> str:
    return re.sub(r"\D", "", iso(time_s))[:12]


def _entsoe_page(document: Document) -> tuple[Dataset | None, int]:
    """Return the coupled auction's prices, if the page has any, and its number of series."""
    series = len(re.findall(r"<(?:\w+:)?TimeSeries[\s>]", document.text))
    try:
        return as_published(document), series
    except OtherAuctionError:
        return None, series


def _has_no_match(reply: Reply) -> bool:
    """The platform says this with status 200 or 400."""
    return reply.status in (200, 400) and b"No matching data found" in reply.content
