"""Weather from Open-Meteo and KNMI: what it was, what is forecast, and what was forecast."""

import math
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import partial

from heatlab.twin.core.settings import token_from
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data import forecasts
from heatlab.twin.data.forecasts import Issues
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.data.services.client import (
    Pages,
    Question,
    Request,
    Session,
    address,
    as_published,
)

# Open-Meteo's reanalysis replaces its first estimates five days late.
_FINAL_AFTER_S = 7 * DAY_S
_FORECAST_DAYS = 16
_read_weather = partial(as_published, wanted=WEATHER)


def open_meteo(question: Question, session: Session) -> Pages:
    # The last hour's radiation is labelled with the next hour.
    end_s = min(question.end_s + HOUR_S, _tomorrow_s())
    for days in session.parts(question.start_s, end_s, most_days=366):
        request = _request("archive-api", "archive", question, days, forecasts.VARIABLES.values())
        yield session.get(request, _read_weather, final_s=days[1] + _FINAL_AFTER_S)


def open_meteo_forecast(question: Question, session: Session) -> Pages:
    end_s = min(question.end_s + HOUR_S, _tomorrow_s() + (_FORECAST_DAYS - 1) * DAY_S)
    for days in session.parts(question.start_s, end_s, most_days=366):
        request = _request("api", "forecast", question, days, forecasts.VARIABLES.values())
        yield session.get(request, _read_weather, final_s=math.inf)


def past_forecasts(question: Question, session: Session) -> Issues:
    """Return the issues from the one in force at the start until the end."""
    names = forecasts.VARIABLES.values()
    variables = [f"{name}_previous_day{day}" for name in names for day in forecasts.LEAD_DAYS]
    start_s = question.start_s // forecasts.ISSUE_EVERY_S * forecasts.ISSUE_EVERY_S
    end_s = min(question.end_s, int(time.time()))
    pages = []
    for days in session.parts(start_s, end_s + forecasts.HORIZON_S + HOUR_S, most_days=366):
        request = _request("previous-runs-api", "forecast", question, days, variables)
        pages.append(session.get(request, forecasts.leads_in, final_s=days[1] + DAY_S) or {})
    issues = forecasts.stitched(pages, session.context)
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


def knmi(question: Question, session: Session) -> Pages:
    """Ask for the decades that hold the dates. They run from 2011 to 2020, and so on."""
    base = address("HEATLAB_KNMI_URL", "https://cdn.knmi.nl")
    folder = f"{base}/knmi/map/page/klimatologie/gegevens/uurgegevens"
    first, last = (time.gmtime(s).tm_year for s in (question.start_s, question.end_s - 1))
    for year in range(first - (first - 1) % 10, last + 1, 10):
        end_s = min(datetime(year + 10, 1, 1, tzinfo=UTC).timestamp(), question.end_s)
        yield session.get(
            Request("KNMI", f"{folder}/uurgeg_{question.station}_{year}-{year + 9}.zip", {}),
            _read_weather,
            final_s=end_s + _FINAL_AFTER_S,
        )
