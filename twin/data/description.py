"""What `heatlab inspect` says about a file."""

from collections.abc import Iterator

import numpy as np

from heatlab.twin.arrays import Bools, Floats
from heatlab.twin.clock import iso
from heatlab.twin.data import gaps
from heatlab.twin.data.context import Context, counted, duration, listed, shown
from heatlab.twin.data.issues import Issues
from heatlab.twin.data.quantities import QUANTITIES
from heatlab.twin.data.series import Dataset, Series

_SPIKE_K = 8
_FAR_SPREADS = 4
_ENOUGH = 50_000  # values to take percentiles from


def describe(dataset: Dataset, context: Context) -> str:
    """Return the format, the zone, and each quantity's column, unit, span, gaps and outliers."""
    lines = [line("format", dataset.format), line("time zone", dataset.zone)]
    if dataset.typical_offset_s is not None:
        lines.append(line("year", "typical: a run maps it onto its own dates"))
    if dataset.imbalance:
        lines.append(line("market", "imbalance: each price is known only after its quarter-hour"))
    for quantity, series in dataset.series.items():
        lines += ["", quantity, *(line(f"  {k}", v) for k, v in _facts(quantity, series, context))]
    lines.append("")
    if dataset.unused:
        lines.append(line("not used", listed(dataset.unused, most=30)))
    return "\n".join(lines + closing_lines(dataset.credit, context)).rstrip()


def describe_forecasts(issues: Issues, context: Context) -> str:
    issued_s = np.unique(issues.issued_s)
    lines = [
        line("format", "weather forecasts by their issue time"),
        line("issues", f"{len(issued_s):,}, from {iso(issued_s[0])} to {iso(issued_s[-1])}"),
        line("span", f"{iso(int(issues.time_s.min()))} to {iso(int(issues.time_s.max()))}"),
        line("horizon", f"up to {duration(int((issues.time_s - issues.issued_s).max()))}"),
        line("outdoor_c", f"{issues.outdoor_c.min():g} to {issues.outdoor_c.max():g} °C"),
        line("ghi_w_m2", f"{issues.ghi_w_m2.min():g} to {issues.ghi_w_m2.max():g} W/m²"),
    ]
    return "\n".join(lines + closing_lines(issues.credit, context))


def line(label: str, text: str) -> str:
    return f"{label + ':':<14}{text}"


def closing_lines(credit: str | None, context: Context) -> list[str]:
    notes = [line("note", note) for note in context.notes]
    return [*notes, line("credit", credit)] if credit else notes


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
        yield "gaps", f"{len(short):,} filled with the last value: {gaps.dates_of(short)}"
    if long := [gap for gap in every if gap.length_s > context.max_gap_s]:
        yield (
            "gaps",
            f"{len(long):,} too long to fill, and refused if needed: {gaps.dates_of(long)}",
        )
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
