"""Reading a file of any known format: which channel holds each quantity, and its series."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from heatlab.twin.core.errors import InputError
from heatlab.twin.data import headings, meters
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
from heatlab.twin.data.quantities import (
    HOME_SERIES,
    UNASKED,
    WEATHER,
    Channel,
    Contents,
    Dataset,
    Series,
    squashed,
    words,
)
from heatlab.twin.data.screening import FAULTS, Fault, screened
from heatlab.twin.data.series import build, joined_year
from heatlab.twin.data.source import Context, listed, shown
from heatlab.twin.data.units import SHARE, Unit, unit_in

_NO_COLUMN = "none"
_WEATHER_WORDS = {"wind", "cloud", "precipitation", "rain", "windspeed", "wspd"}

_SUN = "ghi_w_m2"


class Chooser:
    """Matches a file's channels with the quantities that are `wanted`, or with all if none are."""

    def __init__(self, contents: Contents, wanted: Sequence[str], context: Context) -> None:
        self.contents, self.wanted, self.context = contents, wanted, context
        channels = meters.with_totals(contents.channels)
        hinted = (context.hints.columns or {}).items()
        self.named: dict[str, Channel] = {
            quantity: find_named(name, channels, quantity, context)
            for quantity, name in hinted
            if quantity != "time" and name != _NO_COLUMN and (not wanted or quantity in wanted)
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
            for quantity in set(HOME_SERIES).intersection(wanted):
                if its := headings.series_likelihood(quantity, channel):
                    self.ranked[quantity].append((its, channel))

    def channel(self, quantity: str) -> Channel | None:
        """Return the one channel that holds the quantity, if any does."""
        is_named = self.context.column(quantity) is not None
        channel = self.named.get(quantity) if is_named else self._recognised(quantity)
        if channel and channel.parts:
            self.context.note(f"{quantity} is the sum of {listed(p.name for p in channel.parts)}")
        if channel and quantity == "load_w" and is_grid_meter(channel.name):
            self.context.note(
                f"{shown(channel.name)} is what came from the grid, which is the household's "
                "load only if no heat pump, PV or battery was behind that meter"
            )
        return channel

    def _recognised(self, quantity: str) -> Channel | None:
        found = self._likeliest(quantity)
        if not found and quantity in ("indoor_c", "outdoor_c"):
            found = self._unplaced_temperatures(quantity)
        if not found and quantity in ("power_w", "heat_w"):
            found = self._last_resort(quantity)
        if len(found) > 1 and not all_alike(found):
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
            if found := list(filter(has_values, peers)):
                return [channel for channel in found if not channel.is_text] or found
        return []

    def _last_resort(self, quantity: str) -> list[Channel]:
        """Return a channel that may be the heater's, if nothing else in the file tells of it."""
        found = [c for rank, c in self.ranked[quantity] if rank == REMOTE and has_values(c)]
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
        lambda channel: channel.key.lower() == name.lower(),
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


def has_values(channel: Channel) -> bool:
    try:
        return bool(np.isfinite(channel.numbers().values).any())
    except InputError:
        return True  # The fault is reported if this channel is chosen.


def all_alike(channels: list[Channel]) -> bool:
    first = channels[0]
    try:
        return all(
            np.array_equal(first.numbers().values, other.numbers().values, equal_nan=True)
            and (first.times is other.times)
            for other in channels[1:]
        )
    except InputError:
        return False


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
    return _dataset_of(recognise(document), wanted, document.context, optional, faults)


def _dataset_of(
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
    for quantity in [*wanted, *optional] or dict.fromkeys([*UNASKED, *chooser.named]):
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
        series[_SUN] = replace(
            air, values=np.zeros_like(air.values), column=_NO_COLUMN, unit="W/m²"
        )
    price = chosen.get("price_eur_mwh")
    imbalance = price is not None and (contents.imbalance or "imbalance" in squashed(price.name))
    used = {one.name for channel in chosen.values() for one in (channel, *channel.parts)}
    unused = [channel.name for channel in contents.channels if channel.name not in used]
    stated = contents.credit, imbalance, typical_offset_s, contents.place
    return Dataset(contents.format, series, zone, unused, *stated)


def _in_one_year(chosen: dict[str, Channel], *, is_known: bool) -> dict[str, Channel] | None:
    """Return weather whose months come from several years as one year, or else None."""
    if not chosen or not chosen.keys() <= set(WEATHER):
        return None
    joined = {}
    for quantity, channel in chosen.items():
        if (utc_s := joined_year(channel.times().utc_s, is_known=is_known)) is None:
            return None
        joined[quantity] = replace(channel, times=partial(replace, channel.times(), utc_s=utc_s))
    return joined


def _unit_indoors(chooser: Chooser, context: Context) -> tuple[Unit, bool] | None:
    """Return the unit of the file's indoor temperature, and whether the file states it."""
    try:
        if (channel := chooser.channel("indoor_c")) is None:
            return None
        unit = converted(channel, "indoor_c", context.quiet())[1]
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
    if context.column(_SUN) != _NO_COLUMN:
        raise InputError(
            f"{error}, or do without sun with {context.setting(f'columns.{_SUN}', _NO_COLUMN)}"
        )
