"""Archived weather forecasts, each with the moment from which it was known."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data.clean import csv_text
from heatlab.twin.data.conversion import converted
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.forecast_tables import Issues, read_issues
from heatlab.twin.data.formats import open_meteo, recognise
from heatlab.twin.data.inputs import place_of
from heatlab.twin.data.quantities import Series, squashed
from heatlab.twin.data.reader import blamed_on, build
from heatlab.twin.data.source import Context, DataSource

# Forecasts by issue time, put together from Open-Meteo's series of fixed lead time.
#
# A value of `temperature_2m_previous_day2` comes from a run that began at least 48 hours before its
# time, and a run is published within 6 hours. So each issue gets, for every hour, the freshest
# series whose run was surely published by then. It is never fresher than what could be known.

VARIABLES = {"outdoor_c": "temperature_2m", "ghi_w_m2": "shortwave_radiation"}
LEAD_DAYS = (1, 2, 3)
ISSUE_EVERY_S = 6 * HOUR_S
HORIZON_S = 48 * HOUR_S
_PUBLISHED_WITHIN_S = 6 * HOUR_S

Leads = Mapping[tuple[str, int], Series]
"""The series of each quantity and lead in days."""


def read(document: Document) -> Issues | None:
    """Return the forecasts in a reply of the previous-runs service, or None for another file."""
    leads = leads_in(document)
    return stitched([leads], document.context) if leads else None


def leads_in(document: Document) -> Leads:
    context, leads = document.context, {}
    for channel in recognise(document).channels:
        for quantity, variable in VARIABLES.items():
            lead = re.match(squashed(variable) + "previousday([1-7])", squashed(channel.name))
            if lead and np.isfinite(channel.numbers().values).any():
                values, unit = converted(channel, quantity, context)
                leads[quantity, int(lead[1])] = build(channel, quantity, values, unit, context)
    return leads


def stitched(pages: Sequence[Leads], context: Context) -> Issues:
    """Return an issue every 6 hours, each as far as its hours are known without a gap."""
    every = [series for leads in pages for series in leads.values()]
    if not every:
        raise InputError("there are no past forecasts for these dates; most begin in 2024")
    first_s = min(series.time_s[0] for series in every) // ISSUE_EVERY_S * ISSUE_EVERY_S
    issued_s = np.arange(first_s, max(series.until_s[-1] for series in every), ISSUE_EVERY_S)
    time_s: Floats = issued_s[:, None] + np.arange(0, HORIZON_S + 1, HOUR_S)
    outdoor_c, ghi_w_m2 = (_freshest(pages, name, issued_s, time_s) for name in VARIABLES)
    known = np.logical_and.accumulate(np.isfinite(outdoor_c + ghi_w_m2), axis=1)
    if not known.any():
        raise InputError("no past forecast has both a temperature and an irradiance")
    context.note(
        "issues are put together from Open-Meteo's forecasts of one to three days before, "
        "so they are older and somewhat worse than a live forecast"
    )
    rows_s = np.broadcast_to(issued_s[:, None], time_s.shape)[known].astype(np.int64)
    weather = outdoor_c[known], ghi_w_m2[known]
    return Issues(rows_s, time_s[known].astype(np.int64), *weather, open_meteo.CREDIT)


def _freshest(pages: Sequence[Leads], quantity: str, issued_s: Floats, time_s: Floats) -> Floats:
    values = np.full(time_s.shape, np.nan)
    # The lead of radiation counts from the end of its hour.
    label_s = time_s + (HOUR_S if quantity == "ghi_w_m2" else 0)
    found = [(day, s) for leads in pages for (name, day), s in leads.items() if name == quantity]
    for day, series in sorted(found, key=lambda pair: pair[0]):
        published = label_s - day * DAY_S + _PUBLISHED_WITHIN_S <= issued_s[:, None]
        values = np.where(np.isnan(values) & published, series.at(time_s), values)
    return values


# Archived weather forecasts, each with the moment from which it was known.

_LAST_ROW_S = 6 * 3600


@dataclass(frozen=True, eq=False, kw_only=True)
class Forecasts(Issues):
    """The issues that a run uses, and where they came from."""

    origin: str
    sha256: str
    notes: list[str]


def load_forecasts(source: DataSource, start_s: int, end_s: int, *, table: str) -> Forecasts:
    """Return the forecasts that are issued before `end_s`, and reach `start_s`."""
    context = Context(source, table)
    with blamed_on(place_of(source, table)):
        if source.file is not None:
            content = read_file(source.file)
            document = Document(content, context)
            issues = read_issues(document) or read(document)
            if issues is None:
                raise InputError(
                    "no column says when each forecast was made; "
                    "head one 'issued', beside 'time', 'outdoor_c' and 'ghi_w_m2'"
                )
        else:
            from heatlab.twin.data.services import download_past_forecasts

            issues = download_past_forecasts(source, start_s, end_s, context)
            content = csv_text(issues.columns()).encode()
        rows = _useful_rows(issues, start_s, end_s)
    return Forecasts(
        issues.issued_s[rows],
        issues.time_s[rows],
        issues.outdoor_c[rows],
        issues.ghi_w_m2[rows],
        issues.credit,
        origin=source.file.name if source.file else str(source.source),
        sha256=hashlib.sha256(content).hexdigest(),
        notes=context.notes,
    )


def write_forecasts(path: Path, forecasts: Forecasts) -> None:
    """Store forecasts so that `load_forecasts` returns them bit for bit."""
    write_atomically(path, csv_text(forecasts.columns()))


def _useful_rows(issues: Issues, start_s: int, end_s: int) -> Ints:
    reaching_s = issues.issued_s[issues.time_s + _LAST_ROW_S > start_s]
    rows = np.flatnonzero(np.isin(issues.issued_s, reaching_s) & (issues.issued_s < end_s))
    if not len(rows):
        raise InputError(
            f"forecasts for {iso(start_s)} to {iso(end_s)} are needed, but those it holds "
            f"were issued from {iso(issues.issued_s[0])} to {iso(issues.issued_s[-1])}"
        )
    return rows
