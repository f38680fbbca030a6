"""Measured weather from KNMI, which publishes each station's hours in a file for each decade."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial

from heatlab.twin.core.time import DAY_S
from heatlab.twin.data.quantities import WEATHER, Dataset
from heatlab.twin.data.services.client import Question, Request, Session, address, as_published


def pages(question: Question, session: Session) -> Iterator[Dataset | None]:
    """Ask for the decades that hold the dates. They run from 2011 to 2020, and so on."""
    base = address("HEATLAB_KNMI_URL", "https://cdn.knmi.nl")
    folder = f"{base}/knmi/map/page/klimatologie/gegevens/uurgegevens"
    first, last = (time.gmtime(s).tm_year for s in (question.start_s, question.end_s - 1))
    for year in range(first - (first - 1) % 10, last + 1, 10):
        end_s = min(datetime(year + 10, 1, 1, tzinfo=UTC).timestamp(), question.end_s)
        yield session.get(
            Request("KNMI", f"{folder}/uurgeg_{question.station}_{year}-{year + 9}.zip", {}),
            partial(as_published, wanted=WEATHER),
            final_s=end_s + 7 * DAY_S,
        )
