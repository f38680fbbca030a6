"""The clean form: a CSV table with times in UTC, and values that read back exactly."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.data import screening
from heatlab.twin.data.quantities import Dataset, Series
from heatlab.twin.data.source import Context

_MOST_FILLED_ROWS = 5_000_000


def time_cells(times_s: Floats) -> list[str]:
    """Spell moments in ISO 8601, with as many decimals as any of them needs."""
    micros = np.round(times_s * 1e6).astype(np.int64)
    unit = "us" if (micros % 1000).any() else "ms" if (micros % 10**6).any() else "s"
    moments = micros.astype("datetime64[us]").astype(f"datetime64[{unit}]")
    return np.datetime_as_string(moments, timezone="UTC").tolist()


def value_cells(values: Floats) -> list[str]:
    """Spell each value with the fewest digits that give it back. NaN is an empty cell."""
    codes, bits = pd.factorize(np.ascontiguousarray(values, dtype=float).view(np.int64))
    texts = [repr(value) if value == value else "" for value in bits.view(float).tolist()]
    return np.array(texts, dtype=object)[codes].tolist()


def csv_text(columns: Mapping[str, list[str]]) -> str:
    return "\n".join([",".join(columns), *map(",".join, zip(*columns.values(), strict=True)), ""])


def clean_columns(dataset: Dataset, context: Context, *, keep_gaps: bool) -> dict[str, list[str]]:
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
    values = {name: value_cells(series.at(times_s + 1e-6)) for name, series in bridged.items()}
    return {"time": time_cells(times_s)} | values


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


def check_new(path: Path) -> None:
    """Refuse a path that is taken, or whose folder is missing, before any work is done."""
    if path.exists() or path.is_symlink():
        raise InputError(f"{path} exists, and is never overwritten; name another file")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")


def write_new(path: Path, text: str) -> None:
    """Write a file that does not exist yet. If that fails, nothing is left."""
    check_new(path)
    with path.open("xb") as file:
        try:
            file.write(text.encode())
            file.flush()
        except BaseException:
            path.unlink()
            raise
