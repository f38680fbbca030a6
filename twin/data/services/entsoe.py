"""Day-ahead prices from the ENTSO-E Transparency Platform, which needs a token."""

import re
from collections.abc import Iterator

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.settings import token_from
from heatlab.twin.core.time import DAY_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats.entsoe_xml import OtherAuctionError
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.services.client import (
    Question,
    Reply,
    Request,
    Session,
    address,
    as_published,
)

AREAS = {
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
_PAGE = 100
_LAST_OFFSET = 4800


def pages(question: Question, session: Session) -> Iterator[Dataset | None]:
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
        for offset in range(0, _LAST_OFFSET + 1, _PAGE):
            request = Request(
                "ENTSO-E", url, params | {"offset": str(offset)}, {"securityToken": token}
            )
            page = session.get(
                request,
                _page,
                final_s=end_s + 2 * DAY_S,
                is_empty=_is_empty,
                is_worth_keeping=lambda page: page[0] is not None,
            )
            if page is None:
                break
            yield page[0]
            if page[1] < _PAGE:
                break
        else:
            raise HeatlabError("ENTSO-E keeps sending pages; ask for a shorter period")


def _area(zone: str) -> str:
    code = AREAS.get(zone.upper().replace("_", "-"), zone)
    if not re.fullmatch(r"\d\d[A-Z0-9-]{14}", code):
        raise InputError(
            f"{zone!r} is no known bidding zone; give its EIC code, or one of {', '.join(AREAS)}"
        )
    return code


def _minute(time_s: int) -> str:
    return re.sub(r"\D", "", iso(time_s))[:12]


def _page(document: Document) -> tuple[Dataset | None, int]:
    """Return the coupled auction's prices, if the page has any, and its number of series."""
    series = len(re.findall(r"<(?:\w+:)?TimeSeries[\s>]", document.text))
    try:
        return as_published(document), series
    except OtherAuctionError:
        return None, series


def _is_empty(reply: Reply) -> bool:
    """The platform says this with status 200 or 400."""
    return reply.status in (200, 400) and b"No matching data found" in reply.content
