"""A meter's registers, such as those of the day and the night tariff, added up to one channel."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from heatlab.twin.data import meters
from heatlab.twin.data.contents import Channel, Numbers, Times
from heatlab.twin.data.context import listed
from heatlab.twin.data.naming import measure_of
from heatlab.twin.data.units import unit_in
from heatlab.twin.data.words import unaccented, words
from heatlab.twin.errors import InputError

# Registers belong together if their names differ only in the words of one of these.
_TARIFFS = [
    re.compile(rf"(?i)[ _-]*(?<![a-z0-9])(?:{spellings})(?![a-z0-9])")
    for spellings in (
        r"day|night|dag|nacht|tag|jour|nuit|natt|nat",
        r"(?:t|tarif+|tarief|rate|register)[ _]?[1-4]",
        r"(?:off|on|mid)[ _-]?peak|peak|shoulder|piek|dal|normaa?l|high|low|hoog|laag",
        r"ht|nt|hochtarif|niedertarif",
        r"hp|hc|heures (?:pleines|creuses)",
        r"(?<=[12][._]8[._])[1-4]",  # OBIS codes
        r"(?<=delivered[_ ])[12]",  # as DSMR-reader names them
    )
]


def with_totals(channels: list[Channel]) -> list[Channel]:
    """Return the channels with a total for each set of registers: the file's own, or their sum."""
    sets = defaultdict(list)
    for channel in channels:
        if channel.is_text or not _is_energy(channel):
            continue
        name = re.sub(r"(?<=[a-z])(?=[A-Z](?!h\b))", " ", unaccented(channel.name))
        for tariff in filter(lambda tariff: tariff.search(name), _TARIFFS):
            sets[tariff, tariff.sub("", name).strip(" _-"), words(channel.unit)].append(channel)
    by_name = {words(channel.name): channel for channel in channels}
    totals = {}
    for (_, name, _), parts in sets.items():
        if len(parts) > 1:
            own = by_name.get(words(name))
            whole = replace(own, parts=tuple(parts)) if own else total(parts, name)
            totals[whole.name] = whole
    return [*(channel for channel in channels if channel.name not in totals), *totals.values()]


def total(parts: list[Channel], name: str) -> Channel:
    """Return the sum of channels, which may each have rows of their own."""
    if len({unit_in(f"{part.name} ({part.unit})", "power") for part in parts}) > 1:
        raise InputError(f"{listed(part.name for part in parts)} differ in their unit")

    @cache
    def times() -> Times:
        own = [part.times() for part in parts]
        if all(one is own[0] for one in own):
            return own[0]
        return Times(
            np.unique(np.concatenate([one.utc_s for one in own])), own[0].zone, None, own[0].ends
        )

    @cache
    def numbers() -> Numbers:
        written = {unit for part in parts for unit in part.numbers().units}
        if len(written) > 1:
            raise InputError(f"{listed(part.name for part in parts)} differ in their unit")
        is_meter = any(meters.is_meter(_in_order(part)[1]) for part in parts)
        columns = np.array([_at(part, times(), holds=is_meter) / part.divisor for part in parts])
        # Each interval's energy stands in one register, and the others may then be empty.
        is_sparse = not is_meter and _is_energy(parts[0])
        summed = np.nansum(columns, 0) if is_sparse else columns.sum(0)
        summed = np.where(np.isnan(columns).all(0), np.nan, np.round(summed, 9))
        return Numbers(summed, dict.fromkeys(written, np.isfinite(summed)))

    own = unit_in(parts[0].name, "power")
    unit = parts[0].unit or (own.name if own else "")
    return replace(
        parts[0], name=name, times=times, numbers=numbers, unit=unit, divisor=1, parts=tuple(parts)
    )


def _is_energy(channel: Channel) -> bool:
    unit = unit_in(channel.unit, "power") or unit_in(channel.name, "power")
    if unit_in(f"{channel.name} {channel.unit}", "price") or "price" in words(channel.name):
        return False
    return unit.is_energy if unit else measure_of(channel.name) != "rate" and _is_used(channel.name)


def _is_used(name: str) -> bool:
    return bool(re.search(r"(?i)energ|import|cons[uo]m|verbr|afname|bezug|offtake", name))


def _in_order(channel: Channel) -> tuple[np.ndarray, np.ndarray]:
    rows = np.argsort(channel.times().utc_s, kind="stable")
    return channel.times().utc_s[rows], channel.numbers().values[rows]


def _at(channel: Channel, times: Times, *, holds: bool) -> np.ndarray:
    """Return the channel's values at these times. A meter's reading holds until its next."""
    if channel.times() is times:
        return channel.numbers().values
    own_s, values = _in_order(channel)
    if not channel.on_change and ((np.diff(own_s) == 0) & (np.abs(np.diff(values)) > 0)).any():
        raise InputError(f"{listed([channel.name])} has two values for one time; remove one")
    row = np.searchsorted(own_s, times.utc_s, side="right") - 1
    is_known = (row >= 0) & (holds or channel.on_change or own_s[row] == times.utc_s)
    return np.where(is_known, values[row], np.nan)
