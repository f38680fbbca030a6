"""Reading a file of any known format into series."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S, iso
from heatlab.twin.data import headings, meters, typical_year
from heatlab.twin.data.contents import Channel, Contents, Times
from heatlab.twin.data.conversion import converted, stated_unit
from heatlab.twin.data.document import Document
from heatlab.twin.data.formats import recognise
from heatlab.twin.data.headings import (
    ANY_TEMPERATURE,
    EXACT,
    POSSIBLE,
    REMOTE,
    is_bare_temperature,
    is_grid_meter,
    likelihoods,
    switch_likelihood,
)
from heatlab.twin.data.quantities import QUANTITIES, WEATHER, Dataset, Series, squashed, words
from heatlab.twin.data.screening import FAULTS, Fault, screened
from heatlab.twin.data.source import Context, counted, duration, listed, shown
from heatlab.twin.data.units import SHARE, Unit, unit_in

# Choosing the channel that holds each quantity.

NO_COLUMN = "none"
_WEATHER_WORDS = {"wind", "cloud", "precipitation", "rain", "windspeed", "wspd"}


class Chooser:
    """Matches a file's channels with the quantities that are `wanted`, or with all if none are."""

    def __init__(self, contents: Contents, wanted: Sequence[str], context: Context) -> None:
        self.contents, self.wanted, self.context = contents, wanted, context
        channels = meters.with_totals(contents.channels)
        hinted = (context.hints.columns or {}).items()
        self.named: dict[str, Channel] = {
            quantity: find_named(name, channels, quantity, context)
            for quantity, name in hinted
            if quantity != "time" and name != NO_COLUMN and (not wanted or quantity in wanted)
        }
        self.ranked: dict[str, list[tuple[int, Channel]]] = defaultdict(list)
        taken = {squashed(name) for _, name in hinted}
        parts = {part for channel in [*channels, *self.named.values()] for part in channel.parts}
        for channel in channels:
            if (
                channel in parts
                or channel in self.named.values()
                or squashed(channel.name) in taken
            ):
                continue
            if channel.quantity:
                self.ranked[channel.quantity].append((EXACT, channel))
            elif contents.guess_by_name:
                for quantity, rank in _likelihoods(channel).items():
                    self.ranked[quantity].append((rank, channel))

    def channel(self, quantity: str) -> Channel | None:
        """Return the one channel that holds the quantity, if any does."""
        is_named = self.context.column(quantity) is not None
        channel = self.named.get(quantity) if is_named else self._recognised(quantity)
        if channel and channel.parts:
            self.context.note(f"{quantity} is the sum of {listed(p.name for p in channel.parts)}")
        return channel

    def _recognised(self, quantity: str) -> Channel | None:
        found = self._likeliest(quantity)
        if not found and quantity in ("indoor_c", "outdoor_c"):
            found = self._unplaced_temperatures(quantity)
        if not found and quantity in ("power_w", "heat_w"):
            found = self._last_resort(quantity)
        if len(found) > 1 and not _all_alike(found):
            if quantity == "heater_on" and (self._holds("power_w") or self._holds("heat_w")):
                return None  # a meter says more than any switch
            raise InputError(
                f"{listed(channel.name for channel in found)} could each be {quantity}; choose "
                f"one, as in {self.context.setting(f'columns.{quantity}', found[0].name)}"
            )
        return found[0] if found else None

    def _likeliest(self, quantity: str) -> list[Channel]:
        for rank in range(EXACT, POSSIBLE - 1, -1):
            peers = [channel for its, channel in self.ranked[quantity] if its == rank]
            if found := list(filter(_has_values, peers)):
                return [channel for channel in found if not channel.is_text] or found
        return []

    def _last_resort(self, quantity: str) -> list[Channel]:
        """Return a channel that may be the heater's, if nothing else in the file tells of it."""
        found = [c for rank, c in self.ranked[quantity] if rank == REMOTE and _has_values(c)]
        if len(found) != 1:
            return []
        if is_grid_meter(found[0].name):
            if self._holds("heat_w") or self._holds("heater_on"):
                return []
            self.context.note(f"{shown(found[0].name)} is the whole home's use, not only heating")
        return found

    def _holds(self, quantity: str) -> bool:
        return self.context.column(quantity) is not None or bool(self._likeliest(quantity))

    def _unplaced_temperatures(self, quantity: str) -> list[Channel]:
        """Return the columns just called "temperature", if the rest of the file places them."""
        found = self._likeliest(ANY_TEMPERATURE)
        if self._holds("indoor_c"):  # "Attic temperature" is not the outdoors for want of another.
            found = [channel for channel in found if is_bare_temperature(channel.name)]
        if not found:
            return []
        place = self._place_of_temperature()
        if place is None:
            indoors, outdoors = (
                self.context.setting(f"columns.{name}", found[0].name)
                for name in ("indoor_c", "outdoor_c")
            )
            raise InputError(
                f"{shown(found[0].name)} could be indoors or outdoors; give {indoors} or {outdoors}"
            )
        if place != quantity:
            return []
        if len(found) == 1:
            self.context.note(f"{shown(found[0].name)} is taken as {quantity}")
        return found

    def _place_of_temperature(self) -> str | None:
        if self._holds("indoor_c"):
            return "outdoor_c"
        if self._holds("outdoor_c"):
            return "indoor_c"
        asked = {"indoor_c", "outdoor_c"}.intersection(self.wanted)
        if len(asked) == 1:
            return asked.pop()
        if self.contents.is_room_log:
            return "indoor_c"
        names = {word for channel in self.contents.channels for word in words(channel.name)}
        is_weather = (
            self._holds("ghi_w_m2") or self._holds("price_eur_mwh") or names & _WEATHER_WORDS
        )
        is_heated = any(map(self._holds, ("power_w", "heat_w", "heater_on")))
        return "outdoor_c" if is_weather and not is_heated else None


def find_named(name: str, channels: list[Channel], quantity: str, context: Context) -> Channel:
    """Return the channel that a user means by a name, or by enough of its words."""
    tests = (
        lambda channel: channel.name == name,
        lambda channel: squashed(channel.name) == squashed(name),
        lambda channel: name.lower() in channel.name.lower().split(),
        lambda channel: words(name) and set(words(name)) <= set(words(channel.name)),
    )
    found = next(filter(None, (list(filter(test, channels)) for test in tests)), [])
    if not any(channel.name == name for channel in found):
        if " + " in name:
            parts = [find_named(part, channels, quantity, context) for part in name.split(" + ")]
            return meters.total(parts, name)
        found = [one for one in found if not any(one in other.parts for other in found)]
    if len(found) == 1:
        return found[0]
    cause = "fits several columns:" if found else "fits no column; there are"
    names = listed((channel.name for channel in found or channels), most=30)
    raise InputError(f"{context.setting(f'columns.{quantity}', name)} {cause} {names}")


def _likelihoods(channel: Channel) -> dict[str, int]:
    """Tell by its values a heater's on and off from its power, as both may be called "heat"."""
    rank = switch_likelihood(channel.name)
    if rank and (channel.is_switch or _is_mostly_zero_or_one(channel)):
        return {"heater_on": rank}
    if channel.is_switch:
        return {}
    if (found := likelihoods(channel.name, channel.unit)) or channel.unit:
        return found
    unit = headings.unit_text(channel, "power")
    return dict.fromkeys(likelihoods(channel.name, unit), REMOTE) if unit else {}


def _is_mostly_zero_or_one(channel: Channel) -> bool:
    heading = f"{channel.name} ({channel.unit})"
    if unit_in(heading, "power"):
        return False
    try:
        numbers = channel.numbers()
    except InputError:
        return False
    values = (unit_in(heading, "share") or SHARE).convert(
        numbers.values[np.isfinite(numbers.values)]
    )
    if numbers.units or not len(values) or values.min() < 0 or values.max() != 1:
        return False
    return bool(np.mean(values == values.round()) > 0.25)


def _has_values(channel: Channel) -> bool:
    try:
        return bool(np.isfinite(channel.numbers().values).any())
    except InputError:
        return True  # The fault is reported if this channel is chosen.


def _all_alike(channels: list[Channel]) -> bool:
    first = channels[0]
    try:
        return all(
            np.array_equal(first.numbers().values, other.numbers().values, equal_nan=True)
            and (first.times is other.times)
            for other in channels[1:]
        )
    except InputError:
        return False


# For how long each row holds: its own step, or until the next row of an irregular log.

ON_CHANGE_S = DAY_S
"""For how long a sensor that reports on change may be silent."""


def reach(
    time_s: Floats, values: Floats, stated_s: Floats | None, context: Context
) -> tuple[Floats, bool]:
    """Return the moment until which each row holds, and whether the rows keep a rhythm."""
    if stated_s is None and len(time_s) > 1:
        until_s = time_s + (time_s[1] - time_s[0])
        if until_s[0] - time_s[0] <= DAY_S and np.array_equal(until_s[:-1], time_s[1:]):
            return until_s, True  # the usual case, quickly
    next_s = np.r_[time_s[1:], math.inf]
    step_s = _own_steps(time_s)
    if stated_s is not None and np.isfinite(stated_s).any():
        fallback_s = np.nanmedian(stated_s) if step_s is None else step_s
        step_s = np.where(np.isfinite(stated_s), stated_s, fallback_s)
    if step_s is not None:
        return np.where(next_s - time_s < step_s + 0.001, next_s, time_s + step_s), True
    usual_s = _usual_s(time_s)
    if np.mean(np.abs(np.diff(time_s) - usual_s) < 0.2 * usual_s) > 0.8:
        patience_s = 1.5 * usual_s  # a rhythm with jitter
    elif (np.diff(values) != 0).all():
        return reach_on_change(time_s, time_s[-1], ON_CHANGE_S, context), False
    else:
        patience_s = usual_s + context.max_gap_s
    return np.where(next_s - time_s > patience_s, time_s + usual_s, next_s), False


def calendar_spans_s(time_s: Floats, are_amounts: bool, *, ends: bool) -> Floats | None:
    """Return the lengths of rows that are local days, or amounts by the week or the month."""
    if len(time_s) < 2 or time_s[-1] - time_s[0] < (DAY_S - HOUR_S) * (len(time_s) - 1):
        return None
    steps_s = np.diff(time_s)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    is_whole = np.isin(steps_s % DAY_S, (0, HOUR_S, DAY_S - HOUR_S)).all()
    if not is_whole or not (are_amounts or usual_s <= DAY_S + HOUR_S):
        return None
    spans_s = np.where(steps_s < 1.12 * usual_s, steps_s, usual_s)
    outer_s = round(usual_s / DAY_S) * DAY_S
    if 28 * DAY_S <= outer_s <= 31 * DAY_S:
        within_s = time_s[0] - outer_s / 2 if ends else time_s[-1] + outer_s / 2
        outer_s = pd.Timestamp(within_s, unit="s").days_in_month * DAY_S
    return np.r_[outer_s, spans_s] if ends else np.r_[spans_s, outer_s]


def reach_on_change(
    time_s: Floats, log_end_s: float, patience_s: float, context: Context
) -> Floats:
    """Hold each state until the next one or the log's end, unless that tries the patience."""
    usual_s = _usual_s(time_s)
    next_s = np.r_[time_s[1:], log_end_s + min(usual_s, STEP_S)]
    until_s = np.where(next_s - time_s > patience_s, time_s + usual_s, next_s)
    quiet = int(np.argmax(until_s - time_s))
    if (quiet_s := until_s[quiet] - time_s[quiet]) > context.max_gap_s:
        context.note(
            f"the log reports on change, so the state of {iso(time_s[quiet])} "
            f"is held for {duration(quiet_s)}"
        )
    return until_s


def _usual_s(time_s: Floats) -> float:
    return min(float(np.median(np.diff(time_s))), HOUR_S) if len(time_s) > 1 else STEP_S


def _own_steps(time_s: Floats) -> Floats | None:
    """Return the resolution at each of these rising moments, or None if they are irregular.

    A spacing counts as a resolution where it repeats, so that a change from hours to
    quarter-hours is told from missing rows.
    """
    if len(time_s) == 1:
        return np.array([float(STEP_S)])
    spacing_s = np.round(np.diff(time_s), 3)
    starts = np.flatnonzero(np.r_[True, spacing_s[1:] != spacing_s[:-1]])
    lengths = np.diff(np.r_[starts, len(spacing_s)])
    usual_s = np.sort(spacing_s)[(len(spacing_s) - 1) // 2]
    run_s = spacing_s[starts]
    repeats = (lengths >= np.where(run_s == HOUR_S, 2, 3)) & (run_s <= HOUR_S)
    settled = np.repeat(repeats | (run_s == usual_s), lengths)
    if settled.mean() < 0.5 or usual_s > DAY_S + HOUR_S or (usual_s < 1 and not repeats.any()):
        return None
    # Rows off the rhythm are a sign of a log that reports on change.
    latest = np.maximum.accumulate(np.where(settled, np.arange(len(settled)), settled.argmax()))
    step_s = spacing_s[latest]
    if step_s.min() <= 0 or np.mean(spacing_s % step_s.min() != 0) > 0.1:
        return None
    return np.r_[step_s, min(step_s[-1], spacing_s[-1])]


# Turning a channel's rows into a series: in order, without faults, each with its interval.


def build(
    channel: Channel,
    quantity: str,
    values: Floats,
    unit: Unit,
    context: Context,
    log_end_s: float | None = None,
) -> Series:
    """Return the series of a channel, given its converted values.

    `log_end_s` is the last moment of a log that reports on change.
    """
    times = channel.times()
    rows = _rising_rows(times, values, channel.name, context, keep_last=log_end_s is not None)
    time_s, values = times.utc_s[rows], values[rows]
    stated_s = times.span_s[rows] if times.span_s is not None else None
    is_meter = unit.is_energy and QUANTITIES[quantity].kind == "power"
    is_meter = is_meter and (channel.on_change or meters.is_meter(values))
    if stated_s is None and not is_meter and log_end_s is None:
        stated_s = calendar_spans_s(time_s, unit.is_energy, ends=labels_ends(channel, context))
    if labels_ends(channel, context) and not (QUANTITIES[quantity].is_instant or is_meter):
        mirrored_s = None if stated_s is None else stated_s[::-1]
        reach_s, regular = reach(-time_s[::-1], values[::-1], mirrored_s, context)
        time_s, until_s = -reach_s[::-1], time_s
        context.note(f"{quantity} is labelled by the end of its interval; it is moved to the start")
    elif log_end_s is not None:
        # A heater may be off for weeks, but a temperature that stands still has a dead sensor.
        patience_s = ON_CHANGE_S if QUANTITIES[quantity].is_instant else math.inf
        until_s, regular = reach_on_change(time_s, log_end_s, patience_s, context), False
    else:
        until_s, regular = reach(time_s, values, stated_s, context)
    if is_meter:
        values = meters.power_w(time_s, values, channel.name, context)
        is_daily = np.diff(time_s) >= 23 * HOUR_S
        is_daily &= is_daily.mean() > 0.5  # Readings by the day or the month leave no gaps.
        time_s, until_s = time_s[:-1], np.where(is_daily, time_s[1:], until_s[:-1])
    elif unit.is_energy:
        values = values / (until_s - time_s)
    series = Series(time_s, until_s, values, channel.name, unit.name, regular)
    return _without_faults(series, quantity, context)


def labels_ends(channel: Channel, context: Context) -> bool:
    """Tell whether the channel's times are the ends of its intervals."""
    if context.hints.label is not None:
        return context.hints.label == "end"
    return channel.ends or channel.times().ends


def _rising_rows(
    times: Times, values: Floats, name: str, context: Context, *, keep_last: bool
) -> Ints | slice:
    """Return the rows to keep, in order of time. Repeated rows must agree."""
    has_skipped = times.skipped is not None and times.skipped.any()
    if not has_skipped and (times.utc_s[1:] > times.utc_s[:-1]).all():
        return slice(None)
    if not has_skipped and (times.utc_s[1:] < times.utc_s[:-1]).all():
        return slice(None, None, -1)
    rows = np.arange(len(values))
    if times.skipped is not None and has_skipped:
        _check_skipped_hour(times, values, context)
        rows = rows[~times.skipped | np.isfinite(values)]
    # Of rows with one time the last is kept, so empty ones go first unless they are news.
    filled = np.isfinite(values[rows]) | keep_last
    rows = rows[np.lexsort((filled, times.utc_s[rows]))]
    repeated = np.diff(times.utc_s[rows]) == 0
    earlier, later = rows[:-1][repeated], rows[1:][repeated]
    clashes = np.flatnonzero(np.abs(values[earlier] - values[later]) > 0)
    if len(clashes) and not keep_last:
        one, other = earlier[clashes[0]], later[clashes[0]]
        raise InputError(
            f"{shown(name)} has two values for {iso(times.utc_s[one])}, {values[one]:g} and "
            f"{values[other]:g}; remove one, or if the clock went back there, name its zone, as in "
            f"{context.setting('timezone', 'Europe/Brussels')}"
        )
    if len(earlier):
        context.note(f"{counted(len(earlier), 'repeated row')} left out")
    return rows[np.r_[~repeated, True]]


def _check_skipped_hour(times: Times, values: Floats, context: Context) -> None:
    assert times.skipped is not None
    filled_s = times.utc_s[times.skipped & np.isfinite(values)]
    # A clock may show 02:00 at the very moment at which it jumps to 03:00.
    if np.isin(filled_s, times.utc_s[~times.skipped]).any() or (filled_s % 3600 != 0).any():
        raise InputError(
            f"there are values in the hour that the clock skipped at {iso(filled_s.min())}, so "
            f"the times are not in {times.zone}; for a clock without summer time, give its offset, "
            f"as in {context.setting('timezone', 'UTC+1')}"
        )


def _without_faults(series: Series, quantity: str, context: Context) -> Series:
    limits, values = QUANTITIES[quantity], series.values
    faulty = (values < limits.low) | (values > limits.high)
    good = np.isfinite(values) & ~faulty
    if faulty.any():
        first = int(faulty.argmax())
        example = f"{values[first]:g} {limits.unit} at {iso(series.time_s[first])}"
        if faulty.sum() > good.sum():
            raise InputError(
                f"most values of {shown(series.column)} are impossible in {series.unit}, such as "
                f"{example}; give its unit with {context.setting(f'units.{quantity}', 'UNIT')}"
            )
        context.note(
            f"{quantity}: {counted(int(faulty.sum()), 'impossible outlier')} taken as missing, "
            f"the first {example}"
        )
    if not good.any():
        raise InputError(f"{shown(series.column)} holds no values")
    if limits.kind == "price" and 0 < max(np.nanmax(values), -np.nanmin(values)) < 1:
        context.note(
            "every price is below 1 EUR/MWh; if they are by the kWh, "
            f"give {context.setting(f'units.{quantity}', 'EUR/kWh')}"
        )
    for side, rows in (("first", good.argmax()), ("last", good[::-1].argmax())):
        if rows:
            context.note(f"{quantity} has no value in the {side} {counted(int(rows), 'row')}")
    return series if good.all() else series.rows(good)


# Reading a file of any known format.

_SUN = "ghi_w_m2"


@contextmanager
def blamed_on(place: str) -> Iterator[None]:
    """Put the file's name before each line of an InputError."""
    try:
        yield
    except InputError as error:
        lines = str(error).splitlines()
        raise InputError("\n".join(f"{place}: {line}" for line in lines)) from None


def read(
    document: Document,
    wanted: Sequence[str] = (),
    optional: Sequence[str] = (),
    faults: Collection[Fault] = FAULTS,
) -> Dataset:
    """Return the `wanted` quantities and any of the `optional` ones, or all that there are.

    Stretches that show one of the `faults` are left out.
    """
    return dataset_of(recognise(document), wanted, document.context, optional, faults)


def dataset_of(
    contents: Contents,
    wanted: Sequence[str],
    context: Context,
    optional: Sequence[str] = (),
    faults: Collection[Fault] = FAULTS,
) -> Dataset:
    """Choose and convert channels. One error lists every question, so that one retry will do."""
    questions: dict[str, None] = {}

    @contextmanager
    def noting_questions() -> Iterator[None]:
        try:
            yield
        except InputError as error:
            questions[str(error)] = None

    chooser = Chooser(contents, [*wanted, *optional], context)
    chosen: dict[str, Channel] = {}
    for quantity in [*wanted, *optional] or QUANTITIES:
        with noting_questions():
            if channel := chooser.channel(quantity):
                chosen[quantity] = channel
            elif quantity in wanted:
                _check_dispensable(quantity, contents, context)
    zone, log_end_s, typical_offset_s = "", None, contents.typical_offset_s
    with noting_questions():
        zone = next(iter([*chosen.values(), *contents.channels])).times().zone
        if contents.channels[0].on_change:
            log_end_s = max(float(channel.times().utc_s.max()) for channel in contents.channels)
        elif joined := _in_one_year(chosen, is_known=typical_offset_s is not None):
            chosen, typical_offset_s = joined, typical_offset_s or 0
            context.note("the months come from several years, and are joined to a typical year")
    indoor = partial(_unit_indoors, chooser, context)
    series: dict[str, Series] = {}
    for quantity, channel in chosen.items():
        with noting_questions():
            values, unit = converted(channel, quantity, context, indoor)
            series[quantity] = build(channel, quantity, values, unit, context, log_end_s)
            if typical_offset_s is None:  # Its makers have checked it, and filled its holes.
                series[quantity] = screened(series[quantity], quantity, faults, context)
    if questions:
        raise InputError("\n".join(questions))
    if _SUN in wanted and _SUN not in series:
        context.note(f"{_SUN} is left out, so the sun never shines")
        air = series["outdoor_c"]
        series[_SUN] = replace(air, values=np.zeros_like(air.values), column=NO_COLUMN, unit="W/m²")
    price = chosen.get("price_eur_mwh")
    imbalance = price is not None and (contents.imbalance or "imbalance" in squashed(price.name))
    used = {one.name for channel in chosen.values() for one in (channel, *channel.parts)}
    unused = [channel.name for channel in contents.channels if channel.name not in used]
    return Dataset(
        contents.format, series, zone, unused, contents.credit, imbalance, typical_offset_s
    )


def _in_one_year(chosen: dict[str, Channel], *, is_known: bool) -> dict[str, Channel] | None:
    """Return weather whose months come from several years as one year, or else None."""
    if not chosen or not chosen.keys() <= set(WEATHER):
        return None
    joined = {}
    for quantity, channel in chosen.items():
        if (utc_s := typical_year.joined(channel.times().utc_s, is_known=is_known)) is None:
            return None
        joined[quantity] = replace(channel, times=partial(replace, channel.times(), utc_s=utc_s))
    return joined


def _unit_indoors(chooser: Chooser, context: Context) -> tuple[Unit, bool] | None:
    """Return the unit of the file's indoor temperature, and whether the file states it."""
    try:
        if (channel := chooser.channel("indoor_c")) is None:
            return None
        unit = converted(channel, "indoor_c", replace(context, notes=[]))[1]
        return unit, bool(stated_unit(channel, "indoor_c") or channel.numbers().units)
    except InputError:
        return None


def missing_column(quantity: str, names: list[str], context: Context) -> InputError:
    return InputError(
        f"no column with values is recognised as {quantity} among {listed(names, most=30)}; "
        f"name one with {context.setting(f'columns.{quantity}', 'NAME')}"
    )


def _check_dispensable(quantity: str, contents: Contents, context: Context) -> None:
    """Refuse the lack of a wanted quantity, unless it is the sun and the user has left it out."""
    error = missing_column(quantity, [channel.name for channel in contents.channels], context)
    if quantity != _SUN:
        raise error
    if context.column(_SUN) != NO_COLUMN:
        raise InputError(
            f"{error}, or do without sun with {context.setting(f'columns.{_SUN}', NO_COLUMN)}"
        )
