"""Downloading from a service into a file, for `heatlab fetch`."""

import re
import time
from datetime import datetime
from pathlib import Path

from heatlab.twin.clock import DAY_S, iso
from heatlab.twin.data.clean import check_new, clean_columns
from heatlab.twin.data.context import Context
from heatlab.twin.data.description import describe, describe_forecasts
from heatlab.twin.data.inspection import marked_columns, nothing_known, written
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.data.series import Dataset
from heatlab.twin.data.services import fetch, influxdb, open_meteo
from heatlab.twin.data.services.client import Tell
from heatlab.twin.data.services.session import Question, Session
from heatlab.twin.errors import InputError
from heatlab.twin.records.influx_settings import InfluxDB

PAST_FORECASTS = "open-meteo-past-forecasts"
_MOST_YEARS = 30
_DEFAULT_DAYS = 7


def span_of(start: str | None, end: str | None) -> tuple[int, int]:
    """Read `--start` and `--end`. Without them, the span is today and the coming six days."""
    start_s = _moment_s("--start", start) if start else int(time.time()) // DAY_S * DAY_S
    end_s = _moment_s("--end", end) if end else start_s + _DEFAULT_DAYS * DAY_S
    if end_s <= start_s:
        raise InputError("--end is before --start")
    if end_s - start_s > _MOST_YEARS * 366 * DAY_S:
        raise InputError(f"the limit is {_MOST_YEARS} years at a time")
    return start_s, end_s


def _moment_s(flag: str, text: str) -> int:
    is_date = re.fullmatch(r"\d{4}-\d\d-\d\d", text) is not None
    try:
        when = datetime.fromisoformat(f"{text}T00:00Z" if is_date else text)
    except ValueError:
        when = None
    if when is None or when.tzinfo is None or not 1940 <= when.year < 2200:
        raise InputError(
            f"{flag} {text!r} should be a date like 2024-12-01, "
            "or a time with its zone like 2024-12-01T00:00+01:00"
        )
    return int(when.timestamp()) + (DAY_S if is_date and flag == "--end" else 0)


def fetch_file(service: str, question: Question, session: Session, out: Path | None) -> str:
    """Write what a service has in clean form, and return its description."""
    dates = f"{iso(question.start_s)[:10]}-{iso(question.end_s - 1)[:10]}"
    place = question.bidding_zone or ""
    if question.latitude is not None:
        place = f"{question.latitude:g}_{question.longitude:g}"
    out = out or Path("-".join(filter(None, (service, place, dates))) + ".csv")
    check_new(out)
    context = session.context
    with blamed_on(service):
        if service == PAST_FORECASTS:
            issues = open_meteo.past_forecasts(question, session)
            return describe_forecasts(issues, context) + written(issues.columns(), out)
        dataset = fetch(service, question, session)
        _note_shortfall(dataset, question, context)
        columns = marked_columns(dataset, context, keep_gaps=True)
    return describe(dataset, context) + written(columns, out)


def query_file(server: InfluxDB, query: str, context: Context, tell: Tell, out: Path) -> str:
    """Write the answer to a query in clean form, and return its description."""
    check_new(out)
    dataset = influxdb.query(server, query, context, tell=tell)
    if not dataset.series:
        raise InputError(nothing_known(dataset, context))
    return describe(dataset, context) + written(
        clean_columns(dataset, context, keep_gaps=True), out
    )


def _note_shortfall(dataset: Dataset, question: Question, context: Context) -> None:
    first_s = max(series.time_s[0] for series in dataset.series.values())
    last_s = min(series.until_s[-1] for series in dataset.series.values())
    if first_s > question.start_s or last_s < question.end_s:
        context.note(f"the service has data only from {iso(first_s)} to {iso(last_s)}")
