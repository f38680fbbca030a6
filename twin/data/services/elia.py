"""Belgian imbalance prices from Elia's open data."""

import math
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from heatlab.twin.clock import DAY_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.reading import read
from heatlab.twin.data.series import Dataset
from heatlab.twin.data.services.client import Request, address
from heatlab.twin.data.services.session import Question, Session

_NEW_FIELDS_S = int(datetime(2024, 5, 21, 22, tzinfo=UTC).timestamp())
# A month is validated in the second half of the next.
_FINAL_AFTER_S = 62 * DAY_S
_NO_ROWS = ([b"[]"], [b"[", b"]"])


def pages(question: Question, session: Session) -> Iterator[Dataset | None]:
    """Ask for exports, which have no cap on rows, in the datasets that hold these dates."""
    base = address("HEATLAB_ELIA_URL", "https://opendata.elia.be")
    today_s = time.time() // DAY_S * DAY_S
    for start_s, end_s in session.parts(question.start_s, question.end_s, most_days=92):
        spans = {
            "ods047": (start_s, min(end_s, _NEW_FIELDS_S)),
            "ods134": (max(start_s, _NEW_FIELDS_S), end_s),
            "ods162": (max(start_s, int(today_s) - DAY_S), end_s),
        }
        for dataset, (first_s, last_s) in spans.items():
            if first_s >= last_s:
                continue
            where = f"datetime >= date'{iso(first_s)}' AND datetime < date'{iso(last_s)}'"
            request = Request(
                "Elia",
                f"{base}/api/explore/v2.1/catalog/datasets/{dataset}/exports/json",
                {"where": where, "order_by": "datetime ASC", "timezone": "UTC"},
            )
            yield session.get(
                request,
                _prices,
                final_s=math.inf if dataset == "ods162" else last_s + _FINAL_AFTER_S,
                is_empty=lambda reply: reply.status == 200 and reply.content.split() in _NO_ROWS,
            )


def _prices(document: Document) -> Dataset:
    """Read a reply. Where the two old prices differ, a consumer pays the one for being short."""
    for record in document.json if isinstance(document.json, list) else []:
        if isinstance(record, dict) and "negativeimbalanceprice" in record:
            long = record.pop("positiveimbalanceprice", None)
            if long != record["negativeimbalanceprice"]:
                document.context.note("Elia's two prices differ; the negative imbalance's is used")
    return read(document, ["price_eur_mwh"])
