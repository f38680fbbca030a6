"""Archived weather forecasts, each with the moment from which it was known."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import DAY_S, HOUR_S, iso
from heatlab.twin.data.conversion import converted
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.formats import recognise
from heatlab.twin.data.formats.tables import channels_of
from heatlab.twin.data.formats.weather import (
    OPEN_METEO_CREDIT,
    is_open_meteo_name,
    open_meteo_contents,
)
from heatlab.twin.data.inputs import cells_of, csv_text, place_of, time_cells
from heatlab.twin.data.quantities import (
    QUANTITIES,
    WEATHER,
    Channel,
    Contents,
    Series,
    Times,
    squashed,
)
from heatlab.twin.data.reader import Chooser, blamed_on, missing_column
from heatlab.twin.data.series import build, labels_ends
from heatlab.twin.data.source import Context, DataSource, counted
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.times import TimeColumns, find_issue_column, read_times
from heatlab.twin.data.units import Unit

VARIABLES = {"outdoor_c": "temperature_2m", "ghi_w_m2": "shortwave_radiation"}
LEAD_DAYS = (1, 2, 3)
ISSUE_EVERY_S = 6 * HOUR_S
HORIZON_S = 48 * HOUR_S
_PUBLISHED_WITHIN_S = 6 * HOUR_S

Leads = Mapping[tuple[str, int], Series]
"""The series of each quantity and lead in days."""

_LAST_ROW_S = 6 * 3600


@dataclass(frozen=True, eq=False)
class Issues:
    """Rows of forecasts in order of issue, then of time. Each holds until its issue's next."""

    issued_s: Ints
    time_s: Ints
    outdoor_c: Floats
    ghi_w_m2: Floats
    credit: str | None = None

    def issued_within(self, start_s: int, end_s: int) -> "Issues":
        """Return the forecasts that were issued in a span, or refuse it if there are none."""
        rows = (self.issued_s >= start_s) & (self.issued_s < end_s)
        if not rows.any():
            raise InputError(f"no forecast was issued from {iso(start_s)} to {iso(end_s)}")
        return self.rows(rows)

    def rows(self, rows: Bools | Ints) -> "Issues":
        weather = self.outdoor_c[rows], self.ghi_w_m2[rows]
        return Issues(self.issued_s[rows], self.time_s[rows], *weather, self.credit)

    def columns(self) -> dict[str, list[str]]:
        """Return the clean form."""
        weather = {"outdoor_c": self.outdoor_c, "ghi_w_m2": self.ghi_w_m2}
        issued = {"issued": time_cells(self.issued_s.astype(float))}
        return issued | cells_of(self.time_s.astype(float), weather)


def read_issues(document: Document) -> Issues | None:
    """Return the forecasts of a table, or None if it has no column of issue times."""
    try:
        table, context = document.table, document.context
    except InputError:
        return None
    if (column := find_issue_column(table)) is None:
        return None
    issued_s = _issue_times_s(table, column, context)
    order = np.argsort(issued_s, kind="stable")
    issued_s, table = issued_s[order], table.rows(order)
    contents = Contents("forecasts", channels_of(table, context))
    if any(map(is_open_meteo_name, table.names)):
        contents = open_meteo_contents(contents.channels, contents.format)
    chooser = Chooser(contents, WEATHER, context)
    weather = {}
    for quantity in WEATHER:
        if (channel := chooser.channel(quantity)) is None:
            raise missing_column(quantity, table.names, context)
        weather[quantity] = channel, *converted(channel, quantity, context)
    edges = [0, *(np.flatnonzero(np.diff(issued_s)) + 1).tolist(), len(table)]
    parts = []
    for first, end in pairwise(edges):
        with blamed_on(f"the forecast of {iso(issued_s[first])}"):
            series = [_series(name, *weather[name], slice(first, end), context) for name in WEATHER]
        parts.append(_issue_rows(series, context))
    lengths = [len(part[0]) for part in parts]
    if not any(lengths):
        raise InputError("no forecast has both a temperature and an irradiance")
    if lengths.count(0):
        context.note(f"{counted(lengths.count(0), 'forecast')} without values left out")
    time_s, outdoor_c, ghi_w_m2 = np.concatenate(parts, axis=1)
    issued_s = np.repeat(issued_s[edges[:-1]], lengths)
    return Issues(issued_s, time_s.astype(np.int64), outdoor_c, ghi_w_m2, contents.credit)


def _issue_times_s(table: Table, column: int, context: Context) -> Ints:
    """Return when each row was known. In doubt that is later, never earlier."""
    times = read_times(table, TimeColumns(column), context.quiet())
    doubt_s = 0 if times.unsure is None else HOUR_S * times.unsure
    if table.names[column].lower().startswith(("init", "run", "reference", "base")):
        context.note(
            f"{table.names[column]!r} is taken as the moment from which a forecast was known; "
            "a model's run is published hours after its nominal time"
        )
    return np.ceil(times.utc_s + doubt_s).astype(np.int64)


def _series(
    quantity: str, channel: Channel, values: Floats, unit: Unit, rows: slice, context: Context
) -> Series | None:
    if not np.isfinite(values[rows]).any():
        return None
    whole = channel.times()
    ends = not QUANTITIES[quantity].is_instant and labels_ends(channel, context)
    span_s = _spans_s(whole.utc_s[rows], ends)
    skipped = None if whole.skipped is None else whole.skipped[rows]
    times = Times(whole.utc_s[rows], whole.zone, span_s, whole.ends, skipped)
    return build(replace(channel, times=lambda: times), quantity, values[rows], unit, context)


def _spans_s(times_s: Floats, ends: bool) -> Floats | None:
    """Let each row reach its neighbour, as the steps of a forecast grow with its horizon."""
    distinct_s, row = np.unique(times_s, return_inverse=True)
    steps_s = np.diff(distinct_s)
    if not len(steps_s):
        return None
    return (np.r_[steps_s[0], steps_s] if ends else np.r_[steps_s, steps_s[-1]])[row]


def _issue_rows(weather: list[Series | None], context: Context) -> Floats:
    """Return times and values for as long as both quantities last without a long gap."""
    known = [series for series in weather if series is not None]
    if len(known) < len(weather):
        return np.zeros((3, 0))
    times_s = np.union1d(*(series.time_s for series in known))
    values = [series.bridged(context.max_gap_s).at(times_s) for series in known]
    complete = np.isfinite(np.sum(values, axis=0))
    first = int(complete.argmax())
    end = first + int(np.argmin(np.r_[complete[first:], False]))
    if complete[end:].any():
        context.note("forecasts with a long gap are used up to that gap")
    return np.array([times_s, *values])[:, first:end]


# Forecasts by issue time, put together from Open-Meteo's series of fixed lead time.
#
# A value of `temperature_2m_previous_day2` comes from a run that began at least 48 hours before its
# time, and a run is published within 6 hours. So each issue gets, for every hour, the freshest
# series whose run was surely published by then. It is never fresher than what could be known.


def _read_leads(document: Document) -> Issues | None:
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
    return Issues(rows_s, time_s[known].astype(np.int64), *weather, OPEN_METEO_CREDIT)


def _freshest(pages: Sequence[Leads], quantity: str, issued_s: Floats, time_s: Floats) -> Floats:
    values = np.full(time_s.shape, np.nan)
    # The lead of radiation counts from the end of its hour.
    label_s = time_s + (HOUR_S if quantity == "ghi_w_m2" else 0)
    found = [(day, s) for leads in pages for (name, day), s in leads.items() if name == quantity]
    for day, series in sorted(found, key=lambda pair: pair[0]):
        published = label_s - day * DAY_S + _PUBLISHED_WITHIN_S <= issued_s[:, None]
        values = np.where(np.isnan(values) & published, series.at(time_s), values)
    return values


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
            issues = read_issues(document) or _read_leads(document)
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
        **vars(issues.rows(rows)),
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
