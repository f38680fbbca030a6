"""The series that feed a run: loaded from a source or, if none is named, generated."""

import hashlib
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import DAY_S, OUTLOOK_STEPS, STEP_S, STEPS_PER_DAY, step_times
from heatlab.twin.data.loading import Loaded, load
from heatlab.twin.data.source import DataSource, PriceSource, WeatherSource
from heatlab.twin.feeds.synthetic import generate
from heatlab.twin.span import Span

_AFTER_S = OUTLOOK_STEPS * STEP_S


def is_named(source: DataSource) -> bool:
    """Tell whether the table says where its data is."""
    return source.file is not None or source.source is not None


def _named(source: DataSource) -> DataSource:
    if not is_named(source):
        raise ValueError("needs a file or a source")
    return source


# Data for which there is no synthetic stand-in.
NamedPrices = Annotated[PriceSource, AfterValidator(_named)]
NamedWeather = Annotated[WeatherSource, AfterValidator(_named)]


def load_series(
    source: DataSource, quantities: Sequence[str], span: Span, table: str, days_before: int = 0
) -> Loaded:
    """Return values for the run and, as far as the data reaches, for its last outlook."""
    before_s = days_before * DAY_S
    if is_named(source):
        return load(
            source,
            quantities,
            span.start_s,
            span.end_s,
            table=table,
            before_s=before_s,
            after_s=_AFTER_S,
        )
    first_s = span.start_s - before_s
    generated = generate(step_times(first_s, (span.end_s + _AFTER_S - first_s) // STEP_S))
    return made_up(first_s, {name: generated[name] for name in quantities}, "synthetic generator")


def made_up(start_s: int, values: dict[str, Floats], origin: str) -> Loaded:
    """Wrap values that come from no file."""
    digest = hashlib.sha256(np.concatenate(list(values.values())).tobytes()).hexdigest()
    return Loaded(
        start_s=start_s,
        values=values,
        origin=origin,
        sha256=digest,
        notes=[],
        credit=None,
        imbalance=False,
    )


def window(series: Loaded, name: str, start_s: int, steps: int) -> Floats:
    """Return the values of consecutive steps. Past the end of the data, its last day repeats."""
    values = series.values[name]
    rows = (start_s - series.start_s) // STEP_S + np.arange(steps)
    period = min(STEPS_PER_DAY, len(values))
    repeated = len(values) - period + (rows - len(values)) % period
    return values[np.where(rows < len(values), rows, repeated)]
