"""Reading a table of forecasts that has a column of issue times."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S, iso
from heatlab.twin.data.clean import time_cells, value_cells
from heatlab.twin.data.contents import Channel, Contents, Times
from heatlab.twin.data.conversion import converted
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import open_meteo
from heatlab.twin.data.quantities import QUANTITIES, WEATHER, Series
from heatlab.twin.data.reader import Chooser, blamed_on, build, labels_ends, missing_column
from heatlab.twin.data.source import Context, counted
from heatlab.twin.data.tables.cells import Table
from heatlab.twin.data.tables.channels import channels_of
from heatlab.twin.data.tables.times import TimeColumns, find_issue_column, read_times
from heatlab.twin.data.units import Unit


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
        weather = self.outdoor_c[rows], self.ghi_w_m2[rows]
        return Issues(self.issued_s[rows], self.time_s[rows], *weather, self.credit)

    def columns(self) -> dict[str, list[str]]:
        """Return the clean form."""
        return {
            "issued": time_cells(self.issued_s.astype(float)),
            "time": time_cells(self.time_s.astype(float)),
            "outdoor_c": value_cells(self.outdoor_c),
            "ghi_w_m2": value_cells(self.ghi_w_m2),
        }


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
    if any(map(open_meteo.is_variable, table.names)):
        contents = open_meteo.contents_of(contents.channels, contents.format)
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
        parts.append(_rows(series, context))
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
    times = read_times(table, TimeColumns(column), replace(context, notes=[]))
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


def _rows(weather: list[Series | None], context: Context) -> Floats:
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
