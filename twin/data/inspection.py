"""Describing a file or a download, and writing its clean form: `heatlab inspect` and `fetch`."""

import re
import time
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, STEP_S, iso
from heatlab.twin.data import screening
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.forecasts import Issues, read_issues
from heatlab.twin.data.formats.tables import ANY_TABLE, holds_several_forecasts
from heatlab.twin.data.inputs import cells_of, csv_text
from heatlab.twin.data.quantities import QUANTITIES, UNASKED, Dataset, Series
from heatlab.twin.data.reader import blamed_on, read
from heatlab.twin.data.screening import BY_CONTENT, IN_DOUBT, market_of
from heatlab.twin.data.services import fetch, influxdb
from heatlab.twin.data.services.client import Question, Session, Tell
from heatlab.twin.data.services.weather import past_forecasts
from heatlab.twin.data.source import Context, counted, duration, listed, shown
from heatlab.twin.records.influx_settings import InfluxDB

_SPIKE_K = 8
_FAR_SPREADS = 4
_ENOUGH = 50_000  # values to take percentiles from

_JUDGED_S = 366 * DAY_S

_PAST_FORECASTS = "open-meteo-past-forecasts"
_MOST_YEARS = 30
_DEFAULT_DAYS = 7

_MOST_FILLED_ROWS = 5_000_000


def _describe(dataset: Dataset, context: Context) -> str:
    """Return the format, the zone, and each quantity's column, unit, span, gaps and outliers."""
    lines = [_line("format", dataset.format), _line("time zone", dataset.zone)]
    if dataset.typical_offset_s is not None:
        lines.append(_line("year", "typical: a run maps it onto its own dates"))
    if dataset.imbalance:
        lines.append(_line("market", "imbalance: each price is known only after its quarter-hour"))
    for quantity, series in dataset.series.items():
        lines += ["", quantity, *(_line(f"  {k}", v) for k, v in _facts(quantity, series, context))]
    lines.append("")
    if dataset.unused:
        lines.append(_line("not used", listed(dataset.unused, most=30)))
    return "\n".join(lines + _closing_lines(dataset.credit, context)).rstrip()


def _describe_forecasts(issues: Issues, context: Context) -> str:
    issued_s = np.unique(issues.issued_s)
    lines = [
        _line("format", "weather forecasts by their issue time"),
        _line("issues", f"{len(issued_s):,}, from {iso(issued_s[0])} to {iso(issued_s[-1])}"),
        _line("span", f"{iso(int(issues.time_s.min()))} to {iso(int(issues.time_s.max()))}"),
        _line("horizon", f"up to {duration(int((issues.time_s - issues.issued_s).max()))}"),
        _line("outdoor_c", f"{issues.outdoor_c.min():g} to {issues.outdoor_c.max():g} °C"),
        _line("ghi_w_m2", f"{issues.ghi_w_m2.min():g} to {issues.ghi_w_m2.max():g} W/m²"),
    ]
    return "\n".join(lines + _closing_lines(issues.credit, context))


def _line(label: str, text: str) -> str:
    return f"{label + ':':<14}{text}"


def _closing_lines(credit: str | None, context: Context) -> list[str]:
    notes = [_line("note", note) for note in context.notes]
    return [*notes, _line("credit", credit)] if credit else notes


def _facts(quantity: str, series: Series, context: Context) -> Iterator[tuple[str, str]]:
    values, unit = series.values, QUANTITIES[quantity].unit
    lengths_s = series.until_s - series.time_s
    mean = values @ lengths_s / lengths_s.sum()
    yield "column", shown(series.column)
    yield "unit", unit if series.unit == unit else f"{series.unit}, converted to {unit}"
    yield "span", f"{iso(series.time_s[0])} to {iso(series.until_s[-1])}"
    yield "resolution", f"{_resolution(lengths_s, series.regular)}; {counted(len(values), 'value')}"
    yield "range", f"{values.min():g} to {values.max():g} {unit}, mean {float(f'{mean:.4g}'):g}"
    every = list(series.gaps())
    if short := [gap for gap in every if gap.length_s <= context.max_gap_s]:
        yield "gaps", f"{len(short):,} filled with the last value: {screening.dates_of(short)}"
    if long := [gap for gap in every if gap.length_s > context.max_gap_s]:
        dates = screening.dates_of(long)
        yield "gaps", f"{len(long):,} too long to fill, and refused if needed: {dates}"
    if not every:
        yield "gaps", "none"
    odd = np.flatnonzero(_outliers(quantity, values))
    if len(odd):
        worst = odd[np.argmax(np.abs(values[odd] - mean))]
        example = f"{values[worst]:g} {unit} at {iso(series.time_s[worst])}"
        yield "outliers", f"{len(odd):,} kept, the furthest {example}"
    else:
        yield "outliers", "none among the values kept"


def _resolution(lengths_s: Floats, regular: bool) -> str:
    if not regular:
        return f"irregular, typically {duration(float(np.median(lengths_s)))}"
    if lengths_s.min() == lengths_s.max():
        return duration(lengths_s[0])
    steps_s, counts = np.unique(np.round(lengths_s, 3), return_counts=True)
    return " and ".join(duration(step_s) for step_s in steps_s[np.argsort(-counts)[:3]])


def _outliers(quantity: str, values: Floats) -> Bools:
    """Mark what is possible but odd: a lone jump in temperature, or a value far from the rest."""
    if QUANTITIES[quantity].is_instant and len(values) > 2:
        change = np.diff(values)
        up, down = change > _SPIKE_K, change < -_SPIKE_K
        return np.r_[False, (up[:-1] & down[1:]) | (down[:-1] & up[1:]), False]
    low, high = np.percentile(values[:: len(values) // _ENOUGH | 1], [5, 95])
    reach = _FAR_SPREADS * (high - low)
    return (reach > 0) & ((values < low - reach) | (values > high + reach))


def inspect_file(path: Path, context: Context, out: Path | None, *, keep_gaps: bool = False) -> str:
    """Return the description of a file. With `out`, also write its clean form there."""
    if out is not None:
        _check_new(out)
    with blamed_on(str(path)):
        if path.suffix == ".toml":
            raise InputError("this holds settings, not data; inspect the files that it names")
        document = Document(read_file(path), context)
        if issues := _several_forecasts(document):
            return _describe_forecasts(issues, context) + _written(issues.columns(), out)
        dataset = _with_market(read(document), context)
        if not dataset.series:
            if out is not None or dataset.format == ANY_TABLE:
                raise InputError(_nothing_known(dataset, context))
            context.note(_nothing_known(dataset, context))
        columns = _clean_columns(dataset, context, keep_gaps=keep_gaps) if out else {}
    return _describe(dataset, context) + _written(columns, out)


def _with_market(dataset: Dataset, context: Context) -> Dataset:
    """Judge prices by their values, unless the file or its publisher says what they are."""
    prices = dataset.series.get("price_eur_mwh")
    if prices is None or dataset.imbalance or dataset.credit:
        return dataset
    start_s = -int(-prices.time_s[0] // STEP_S) * STEP_S
    steps = int(min(prices.until_s[-1] - start_s, _JUDGED_S) // STEP_S)
    market = market_of(start_s, prices.step_means(start_s, max(steps, 1)))
    if market != "ahead":
        context.note(BY_CONTENT if market == "imbalance" else f"{IN_DOUBT}; set prices.known")
    return replace(dataset, imbalance=market == "imbalance")


def _several_forecasts(document: Document) -> Issues | None:
    """Return the forecasts of a table that has more than one for some time."""
    try:
        is_archive = holds_several_forecasts(document.table, document.context)
    except InputError:
        return None  # It may yet be of a format that is no table.
    return read_issues(document) if is_archive else None


def _written(columns: dict[str, list[str]], out: Path | None) -> str:
    """Write the columns if there is a file to write, and return a line that says so."""
    if out is None:
        return ""
    _write_new(out, csv_text(columns))
    return "\n" + _line("written", f"{out}, {counted(len(columns['time']), 'row')}")


def _nothing_known(dataset: Dataset, context: Context) -> str:
    return (
        f"none of {listed(dataset.unused, most=30)} is recognised and has values; name a column as "
        f"one of {', '.join(UNASKED)}, as in {context.setting('columns.indoor_c', 'NAME')}"
    )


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
    _check_new(out)
    context = session.context
    with blamed_on(service):
        if service == _PAST_FORECASTS:
            issues = past_forecasts(question, session)
            return _describe_forecasts(issues, context) + _written(issues.columns(), out)
        dataset = fetch(service, question, session)
        _note_shortfall(dataset, question, context)
        columns = _clean_columns(dataset, context, keep_gaps=True)
    return _describe(dataset, context) + _written(columns, out)


def query_file(server: InfluxDB, query: str, context: Context, tell: Tell, out: Path) -> str:
    """Write the answer to a query in clean form, and return its description."""
    _check_new(out)
    dataset = influxdb.query(server, query, context, tell=tell)
    if not dataset.series:
        raise InputError(_nothing_known(dataset, context))
    columns = _clean_columns(dataset, context, keep_gaps=True)
    return _describe(dataset, context) + _written(columns, out)


def _note_shortfall(dataset: Dataset, question: Question, context: Context) -> None:
    first_s = max(series.time_s[0] for series in dataset.series.values())
    last_s = min(series.until_s[-1] for series in dataset.series.values())
    if first_s > question.start_s or last_s < question.end_s:
        context.note(f"the service has data only from {iso(first_s)} to {iso(last_s)}")


# The clean form of a dataset, in a new file.


def _clean_columns(dataset: Dataset, context: Context, *, keep_gaps: bool) -> dict[str, list[str]]:
    """Return a dataset at its own resolution. Long gaps are refused, or else left empty."""
    faults, times, bridged = [], [], {}
    for quantity, series in dataset.series.items():
        bridged[quantity] = series.bridged(context.max_gap_s)
        long = list(bridged[quantity].gaps())
        if long and not keep_gaps:
            faults.append(
                f"{screening.refused(quantity, long, context)}, or to leave it empty --keep-gaps"
            )
        times += [series.time_s, _filled_rows(series, context.max_gap_s)]
        times.append(np.array([gap.start_s for gap in long]))
    if faults:
        raise InputError("\n".join(faults))
    times_s: Floats = np.unique(np.round(np.concatenate(times), 6))
    # The rounding must not put a moment before the row that it stands for.
    values = {name: series.at(times_s + 1e-6) for name, series in bridged.items()}
    # The mark keeps a run from showing imbalance prices ahead.
    mark = {"market": ["imbalance"] * len(times_s)} if dataset.imbalance else {}
    return cells_of(times_s, values) | mark


def _filled_rows(series: Series, max_gap_s: float) -> Floats:
    """Return the moments at which a regular series lacks a row, within its short gaps."""
    missing_s = series.time_s[1:] - series.until_s[:-1]
    before = np.flatnonzero((missing_s > 0) & (missing_s <= max_gap_s) & series.regular)
    step_s = (series.until_s - series.time_s)[before]
    counts = np.ceil(missing_s[before] / step_s - 1e-6).astype(np.int64)
    if counts.sum() > _MOST_FILLED_ROWS:
        raise InputError(f"filling its gaps would take more than {_MOST_FILLED_ROWS:,} rows")
    nth = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(series.until_s[before], counts) + nth * np.repeat(step_s, counts)


def _check_new(path: Path) -> None:
    """Refuse a path that is taken, or whose folder is missing, before any work is done."""
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists, and is never overwritten; name another file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def _write_new(path: Path, text: str) -> None:
    """Write a file that does not exist yet. If that fails, nothing is left."""
    _check_new(path)
    with path.open("xb") as file:
        try:
            file.write(text.encode())
            file.flush()
        except BaseException:
            path.unlink()
            raise
