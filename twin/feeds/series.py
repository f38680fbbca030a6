"""The series that feed a run: from a source or, if none is named, synthetic.

Synthetic prices and weather resemble Belgium's. Each value depends on its time alone.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.randomness import generator
from heatlab.twin.core.settings import Settings, SettingsT
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    STEP_S,
    STEPS_PER_DAY,
    Span,
    is_weekend,
    step_times,
)
from heatlab.twin.data.inputs import Loaded, load
from heatlab.twin.data.source import DataSource, PriceSource, WeatherSource

_LATITUDE_RAD, _LONGITUDE_DEG = np.radians(50.8), 4.35
_YEAR_DAYS = 365.2425
# EUR/MWh in each hour of a winter weekday, Central European Time: two peaks and a cheap night.
_PRICE_PROFILE = np.array([
    [84, 78, 73, 68, 68, 76, 94, 118, 130, 122, 108, 100],
    [94, 92, 98, 110, 124, 146, 148, 132, 114, 103, 98, 88],
]).ravel()  # fmt: skip

_AFTER_S = OUTLOOK_STEPS * STEP_S


def generate(times_s: Ints) -> dict[str, Floats]:
    """Return `price_eur_mwh`, `outdoor_c` and `ghi_w_m2`, held over each hour."""
    hours, at = np.unique(times_s // HOUR_S, return_inverse=True)
    days = (hours + 0.5) * HOUR_S / DAY_S
    clear = 1 / (1 + np.exp(0.4 - 1.6 * _spell("clouds", days, 0.5, 6)))
    ghi_w_m2 = _clear_sky_w_m2(days) * (0.22 + 0.78 * clear)
    wind = _spell("wind", days, 1.5, 12)

    summer = -np.cos(2 * np.pi * (days - 19) / _YEAR_DAYS)
    daily_k = (2.4 + 1.2 * summer) * (0.5 + clear) * np.cos(2 * np.pi * (days - 14 / 24))
    outdoor_c = 11 + 7.3 * summer + daily_k + 2.8 * _spell("air", days, 3, 30) + 1.2 * wind

    local_hours = hours + 1
    weekend = is_weekend(local_hours // 24)
    swing = (_PRICE_PROFILE[local_hours % 24] - 100) * np.where(weekend, 0.6, 1.0)
    price = 100 - 15 * weekend - 26 * wind - 0.08 * ghi_w_m2 + 7 * _spell("market", days, 0.1, 1)
    price += swing * np.exp(0.3 * _spell("scarcity", days, 2, 9))
    hourly = {"price_eur_mwh": price, "outdoor_c": outdoor_c, "ghi_w_m2": ghi_w_m2}
    return {name: values.round(2)[at] for name, values in hourly.items()}


def _spell(purpose: str, days: Floats, shortest_days: float, longest_days: float) -> Floats:
    """Return a smooth, irregular signal of unit variance: a sum of waves with fixed phases."""
    periods = np.geomspace(shortest_days, longest_days, 12)
    phases = generator(0, f"synthetic {purpose}").random(len(periods))
    waves = np.sin(2 * np.pi * (days[:, None] / periods + phases))
    return waves.sum(axis=1) * np.sqrt(2 / len(periods))


def _clear_sky_w_m2(days: Floats) -> Floats:
    declination = -np.radians(23.44) * np.cos(2 * np.pi * (days + 10) / _YEAR_DAYS)
    hour_angle = 2 * np.pi * (days - 0.5) + np.radians(_LONGITUDE_DEG)
    height = np.sin(_LATITUDE_RAD) * np.sin(declination)
    height += np.cos(_LATITUDE_RAD) * np.cos(declination) * np.cos(hour_angle)
    return 1000 * np.maximum(height, 0) ** 1.15


def is_named(source: DataSource) -> bool:
    """Tell whether the table says where its data is."""
    return source.file is not None or source.source is not None


def sources_in(settings: Settings, prefix: str = "") -> dict[str, DataSource]:
    """Return each table within `settings` that can name a series, by its dotted key."""
    found: dict[str, DataSource] = {}
    for key, table in settings:
        if isinstance(table, DataSource):
            found[prefix + key] = table
        if isinstance(table, Settings):
            found |= sources_in(table, f"{prefix}{key}.")
    return found


def with_sources(settings: SettingsT, sources: Mapping[str, DataSource]) -> SettingsT:
    """Return `settings` with other tables at some of the keys that `sources_in` gave."""
    changes: dict[str, Any] = {}
    for key, table in settings:
        inner = {k.partition(".")[2]: s for k, s in sources.items() if k.startswith(f"{key}.")}
        if inner or key in sources:
            changes[key] = with_sources(sources.get(key, table), inner)
    return settings.model_copy(update=changes)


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
