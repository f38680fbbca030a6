"""Weather from Open-Meteo: what it was, what is forecast, and what was forecast."""

import math
import time
from collections.abc import Iterable, Iterator
from functools import partial

from heatlab.twin.clock import DAY_S, HOUR_S, iso
from heatlab.twin.data import previous_runs
from heatlab.twin.data.issues import Issues
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.series import Dataset
from heatlab.twin.data.services.client import Request, address
from heatlab.twin.data.services.session import Question, Session, as_published
from heatlab.twin.tokens import token_from

# The reanalysis that replaces the first estimates comes five days late.
_FINAL_AFTER_S = 7 * DAY_S
_FORECAST_DAYS = 16
_read_weather = partial(as_published, wanted=WEATHER)


def history(question: Question, session: Session) -> Iterator[Dataset | None]:
    # The last hour's radiation is labelled with the next hour.
    end_s = min(question.end_s + HOUR_S, _tomorrow_s())
    for days in session.parts(question.start_s, end_s, most_days=366):
        request = _request(
            "archive-api", "archive", question, days, previous_runs.VARIABLES.values()
        )
        yield session.get(request, _read_weather, final_s=days[1] + _FINAL_AFTER_S)


def forecast(question: Question, session: Session) -> Iterator[Dataset | None]:
    end_s = min(question.end_s + HOUR_S, _tomorrow_s() + (_FORECAST_DAYS - 1) * DAY_S)
    for days in session.parts(question.start_s, end_s, most_days=366):
        request = _request("api", "forecast", question, days, previous_runs.VARIABLES.values())
        yield session.get(request, _read_weather, final_s=math.inf)


def past_forecasts(question: Question, session: Session) -> Issues:
    """Return the issues from the one in force at the start until the end."""
    names = previous_runs.VARIABLES.values()
    variables = [f"{name}_previous_day{day}" for name in names for day in previous_runs.LEAD_DAYS]
    start_s = question.start_s // previous_runs.ISSUE_EVERY_S * previous_runs.ISSUE_EVERY_S
    end_s = min(question.end_s, int(time.time()))
    pages = []
    for days in session.parts(start_s, end_s + previous_runs.HORIZON_S + HOUR_S, most_days=366):
        request = _request("previous-runs-api", "forecast", question, days, variables)
        pages.append(session.get(request, previous_runs.leads_in, final_s=days[1] + DAY_S) or {})
    issues = previous_runs.stitched(pages, session.context)
    return issues.issued_within(start_s, end_s)


def _tomorrow_s() -> int:
    return (int(time.time()) // DAY_S + 1) * DAY_S


def _request(
    host: str, path: str, question: Question, days: tuple[int, int], variables: Iterable[str]
) -> Request:
    key = token_from("OPEN_METEO_API_KEY")
    base = address(
        "HEATLAB_OPEN_METEO_URL", f"https://{'customer-' if key else ''}{host}.open-meteo.com"
    )
    params = {
        "latitude": f"{question.latitude:.4f}",
        "longitude": f"{question.longitude:.4f}",
        "hourly": ",".join(variables),
        "start_date": iso(days[0])[:10],
        "end_date": iso(days[1] - 1)[:10],
        "timezone": "GMT",
        "timeformat": "unixtime",
    }
    return Request("Open-Meteo", f"{base}/v1/{path}", params, {"apikey": key} if key else {})
