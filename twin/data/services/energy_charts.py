"""Day-ahead prices from Energy-Charts, which needs no key."""

import re
from collections.abc import Iterator

from heatlab.twin.core.time import DAY_S
from heatlab.twin.data.quantities import Dataset
from heatlab.twin.data.services.client import (
    Question,
    Reply,
    Request,
    Session,
    address,
    as_published,
)


def pages(question: Question, session: Session) -> Iterator[Dataset | None]:
    """Ask for a year at a time, as the service allows two requests a minute."""
    base = address("HEATLAB_ENERGY_CHARTS_URL", "https://api.energy-charts.info")
    zone = str(question.bidding_zone)
    zone = zone if zone.startswith("IT-") else zone.upper()  # as in IT-North
    for start_s, end_s in session.parts(question.start_s, question.end_s, most_days=366):
        params = {"bzn": zone, "start": str(start_s), "end": str(end_s - 1)}
        yield session.get(
            Request("Energy-Charts", f"{base}/price", params),
            as_published,
            final_s=end_s + 2 * DAY_S,
            is_empty=_is_empty,
        )


def _is_empty(reply: Reply) -> bool:
    no_prices = re.search(rb'"price"\s*:\s*(null|\[[\s,nul]*\])', reply.content)
    return reply.status == 404 or (reply.status == 200 and no_prices is not None)
