"""A scenario's inputs, one value for each step, and the clean form in which they are stored.

The clean form is a CSV table with times in UTC, and values that read back exactly.
"""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import DAY_S, STEP_S, iso, step_times
from heatlab.twin.data import screening
from heatlab.twin.data.document import Document, read_file
from heatlab.twin.data.quantities import Dataset, Gap, Series
from heatlab.twin.data.reader import blamed_on, read
from heatlab.twin.data.screening import FAULTS, Fault
from heatlab.twin.data.series import mapped_year
from heatlab.twin.data.source import Context, DataSource, counted

_WEEK_S, _YEAR_S = 7 * DAY_S, 365.2425 * DAY_S
_TWO_CLEAN_ROWS = re.compile(rb"time(?:,[a-z0-9_]+)+\n([\dT:-]{19})Z,.*\n([\dT:-]{19})Z,")


@dataclass(frozen=True, eq=False)
class Loaded:
    """Finite values for consecutive steps, and where they came from."""

    start_s: int
    values: dict[str, Floats]
    origin: str
    sha256: str
    notes: list[str]
    credit: str | None
    imbalance: bool
    gaps: Sequence[tuple[float, float]] = ()
    """The start and end of each stretch for which the source has no value."""
    place: tuple[float, float] | None = None
    """The latitude and longitude that a weather file states."""


def load(
    source: DataSource,
    quantities: Sequence[str],
    start_s: int,
    end_s: int,
    *,
    table: str,
    before_s: int = 0,
    after_s: int = 0,
    shift_weeks: int | None = None,
) -> Loaded:
    """Return `quantities` from `start_s` to `end_s`, and over the margins as far as they reach.

    `shift_weeks` moves the data later. It is None for a table that has no such key.
    """
    context = Context(source, table)
    earliest_s, latest_s = start_s - before_s, end_s + after_s
    with blamed_on(place_of(source, table)):
        if source.file is not None:
            content = read_file(source.file)
            dataset = read(
                Document(content, context), quantities, faults=_faults(source.file, content)
            )
        else:
            from heatlab.twin.data.services import download

            dataset = download(source, earliest_s, latest_s, context)
        series = _on_these_dates(dataset, earliest_s, latest_s, context)
        if shift_weeks is not None:
            series = {
                name: _shifted(name, each, shift_weeks, start_s, end_s, context)
                for name, each in series.items()
            }
        reaches = [_reach(name, series, start_s, end_s, context) for name in quantities]
    first_s = start_s - int(min(before_s, *(start_s - r[0] for r in reaches)) // STEP_S) * STEP_S
    last_s = min(latest_s, *(reach[1] for reach in reaches))
    steps = max(int((last_s - first_s) // STEP_S), -((first_s - end_s) // STEP_S))
    for name in quantities:
        _note_filled(name, series[name], first_s, first_s + steps * STEP_S, context)
    values = {name: series[name].step_means(first_s, steps) for name in quantities}
    if source.file is None:
        content = _clean_text(first_s, values).encode()
    origin = source.file.name if source.file else str(source.source)
    digest = hashlib.sha256(content).hexdigest()
    told = origin, digest, context.notes, dataset.credit, dataset.imbalance
    missing = [(gap.start_s, gap.end_s) for name in quantities for gap in series[name].gaps()]
    return Loaded(first_s, values, *told, missing, dataset.place)


def write_clean(path: Path, start_s: int, values: Mapping[str, Floats]) -> None:
    """Store values of consecutive steps so that `load` returns them bit for bit."""
    write_atomically(path, _clean_text(start_s, values))


def place_of(source: DataSource, table: str) -> str:
    """Return the key and the value that errors about a source begin with."""
    if source.file is None and source.source is None:
        raise InputError(f"{table}: give a file or a source")
    return f"{table}.file: {source.file}" if source.file else f"{table}.source: {source.source}"


def _faults(path: Path, content: bytes) -> tuple[Fault, ...]:
    """Return what to look for. What `write_clean` stored has had its gaps filled on purpose."""
    rows = _TWO_CLEAN_ROWS.match(content)
    with suppress(ValueError):
        if rows and np.ptp(np.array(rows.groups(), "datetime64[s]")).astype(int) == STEP_S:
            # A run's own inputs are its record, which must open whole.
            return () if path.parent.name == "inputs" else ("placeholder",)
    return FAULTS


def _clean_text(start_s: int, values: Mapping[str, Floats]) -> str:
    times_s = step_times(start_s, len(next(iter(values.values())))).astype(float)
    return csv_text(cells_of(times_s, values))


def _on_these_dates(
    dataset: Dataset, start_s: int, end_s: int, context: Context
) -> dict[str, Series]:
    offset_s = dataset.typical_offset_s
    if offset_s is None:
        return dataset.series
    context.note("the file's year is mapped onto the run's dates")
    return {
        name: mapped_year(series, offset_s, start_s, end_s) or series
        for name, series in dataset.series.items()
    }


def _shifted(
    name: str, series: Series, weeks: int, start_s: int, end_s: int, context: Context
) -> Series:
    """Move a series by whole weeks. If it then misses the run, say which shift would serve."""
    first_s, last_s = float(series.time_s[0]), float(series.until_s[-1])
    least, most = math.ceil((end_s - last_s) / _WEEK_S), math.floor((start_s - first_s) / _WEEK_S)
    if least <= most and not least <= weeks <= most:
        whole_years_s = round((least + most) / 2 * _WEEK_S / _YEAR_S) * _YEAR_S
        best = min(max(round(whole_years_s / _WEEK_S), least), most)
        is_in_season = abs(best * _WEEK_S - whole_years_s) < 5 * _WEEK_S
        raise InputError(
            f"{iso(start_s)} to {iso(end_s)} is needed, but it holds {name} from {iso(first_s)} "
            f"to {iso(last_s)}; to move it onto the run's dates, "
            f"{'in the same season' if is_in_season else 'though from another season'}, "
            f"give {context.setting('shift_weeks', best)}"
        )
    if weeks:
        way = "later" if weeks > 0 else "earlier"
        context.note(f"its times are moved {counted(abs(weeks), 'week')} {way}")
    shift_s = weeks * _WEEK_S
    return replace(series, time_s=series.time_s + shift_s, until_s=series.until_s + shift_s)


def _reach(
    name: str, all_series: dict[str, Series], start_s: int, end_s: int, context: Context
) -> tuple[float, float]:
    """Return the stretch without a long gap that holds the run, or refuse the data."""
    series = all_series[name].bridged(context.max_gap_s)
    first_s, last_s = float(series.time_s[0]), float(series.until_s[-1])
    # Irradiance that was moved to its interval's start ends a row before the temperature does.
    file_end_s = max(float(other.until_s[-1]) for other in all_series.values())
    if last_s < end_s <= file_end_s and end_s - last_s <= context.max_gap_s:
        last_s = end_s
    if start_s < first_s or end_s > last_s:
        advice = "".join(f"; {note}" for note in context.notes if "elapsed time" in note)
        raise InputError(
            f"{iso(start_s)} to {iso(end_s)} is needed, "
            f"but it holds {name} from {iso(first_s)} to {iso(last_s)}"
            + (advice or _covered_run(all_series, start_s, end_s, context.max_gap_s))
            + screening.causes(name, context)
        )
    long = list(series.gaps())
    if within := [gap for gap in long if gap.end_s > start_s and gap.start_s < end_s]:
        raise InputError(screening.refused(name, within, context))
    first_s = max([first_s, *(gap.end_s for gap in long if gap.end_s <= start_s)])
    return first_s, min([last_s, *(gap.start_s for gap in long if gap.start_s >= end_s)])


def _covered_run(all_series: dict[str, Series], start_s: int, end_s: int, max_gap_s: float) -> str:
    """Return the keys of a run in whole days that the data would cover, as a clause."""
    first_s = math.ceil(max(series.time_s[0] for series in all_series.values()) / STEP_S) * STEP_S
    ends_s = [series.until_s[-1] for series in all_series.values()]
    for series in all_series.values():
        ends_s += [gap.start_s for gap in series.bridged(max_gap_s).gaps() if gap.end_s > first_s]
    days = int((min(ends_s) - first_s) // DAY_S)
    if days < 1 or end_s - start_s <= STEP_S:  # A lab asks for its present step, and has no choice.
        return ""
    return f"; that allows start = {iso(first_s)} with up to days = {days}"


def _note_filled(name: str, series: Series, first_s: int, last_s: int, context: Context) -> None:
    candidates = [*series.gaps(), Gap(float(series.until_s[-1]), last_s)]
    if used := [gap for gap in candidates if gap.end_s > first_s and gap.start_s < last_s]:
        context.note(screening.filled(name, used))


def time_cells(times_s: Floats) -> list[str]:
    """Spell moments in ISO 8601, with as many decimals as any of them needs."""
    micros = np.round(times_s * 1e6).astype(np.int64)
    unit = "us" if (micros % 1000).any() else "ms" if (micros % 10**6).any() else "s"
    moments = micros.astype("datetime64[us]").astype(f"datetime64[{unit}]")
    return np.datetime_as_string(moments, timezone="UTC").tolist()


def _value_cells(values: Floats) -> list[str]:
    """Spell each value with the fewest digits that give it back. NaN is an empty cell."""
    codes, bits = pd.factorize(np.ascontiguousarray(values, dtype=float).view(np.int64))
    texts = [repr(value) if value == value else "" for value in bits.view(float).tolist()]
    return np.array(texts, dtype=object)[codes].tolist()


def cells_of(times_s: Floats, values: Mapping[str, Floats]) -> dict[str, list[str]]:
    """Return the columns of the clean form."""
    return {"time": time_cells(times_s)} | {name: _value_cells(v) for name, v in values.items()}


def csv_text(columns: Mapping[str, list[str]]) -> str:
    return "\n".join([",".join(columns), *map(",".join, zip(*columns.values(), strict=True)), ""])
