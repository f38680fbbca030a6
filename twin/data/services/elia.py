"""Belgian imbalance prices from Elia's open data."""

import math
import os
import re
import time
from collections.abc import Iterator
from datetime import UTC, datetime

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data.document import Document
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.services.client import (
    Question,
    Reply,
    Request,
    Session,
    address,
    as_published,
)

_NEW_FIELDS_S = int(datetime(2024, 5, 21, 22, tzinfo=UTC).timestamp())
# Announced subject to the regulator's approval, without word of the dataset that then settles.
_NEW_FORMULA_S = int(datetime(2026, 11, 24, 9, tzinfo=UTC).timestamp())
_DATASET_VARIABLE = "HEATLAB_ELIA_DATASET"
# A month is validated in the second half of the next.
_FINAL_AFTER_S = 62 * DAY_S
_NO_ROWS = ([b"[]"], [b"[", b"]"])


def pages(question: Question, session: Session) -> Iterator[Dataset | None]:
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
            _export("ods047", start_s, min(end_s, _NEW_FIELDS_S), session),
            _export("ods134", max(start_s, _NEW_FIELDS_S), usual_end_s, session),
            _export("ods162", max(start_s, now_s // DAY_S * DAY_S - DAY_S), usual_end_s, session),
        ]
        yield from found
        if named:
            yield _export(named, max(start_s, _NEW_FORMULA_S), end_s, session, is_named=True)
            continue
        ends_s = [int(page.series["price_eur_mwh"].until_s[-1]) for page in found if page]
        held_s = max(start_s, _NEW_FORMULA_S, *ends_s)
        # Until the change this dataset is a simulation, so it only follows where the others end.
        if held_s < min(end_s, now_s - HOUR_S) and (
            page := _export("ods212", held_s, end_s, session)
        ):
            session.context.note(
                f"Elia's usual datasets lack prices from {iso(held_s)}; those of its new formula "
                f"(ods212) follow, which may be simulated. {_DATASET_VARIABLE} names another"
            )
            yield page


def _export(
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

    final_s = math.inf if dataset == "ods162" else end_s + _FINAL_AFTER_S
    return session.get(request, _prices, final_s=final_s, is_empty=is_empty)


def _prices(document: Document) -> Dataset:
    """Read a reply. Where the two old prices differ, a consumer pays the one for being short."""
    for record in document.json if isinstance(document.json, list) else []:
        if isinstance(record, dict) and "negativeimbalanceprice" in record:
            long = record.pop("positiveimbalanceprice", None)
            if long != record["negativeimbalanceprice"]:
                document.context.note("Elia's two prices differ; the negative imbalance's is used")
    return as_published(document)
