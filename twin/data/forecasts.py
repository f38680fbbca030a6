"""Archived weather forecasts, each with the moment from which it was known."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from heatlab.twin.arrays import Ints
from heatlab.twin.clock import iso
from heatlab.twin.data import previous_runs
from heatlab.twin.data.clean import csv_text
from heatlab.twin.data.context import Context
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.issues import Issues, read_issues
from heatlab.twin.data.loading import place_of
from heatlab.twin.data.reading import blamed_on
from heatlab.twin.data.source import DataSource
from heatlab.twin.errors import InputError
from heatlab.twin.records.atomic import write_atomically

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
            issues = read_issues(document) or previous_runs.read(document)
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
