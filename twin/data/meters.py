"""Energy meters: telling their readings from amounts, their faults, and their registers."""

import re
from collections import defaultdict
from dataclasses import replace
from functools import cache

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import HOUR_S, iso
from heatlab.twin.data.headings import measure_of
from heatlab.twin.data.quantities import Channel, Numbers, Times, squashed, unaccented, words
from heatlab.twin.data.source import Context, counted, listed, shown
from heatlab.twin.data.units import Unit, unit_in

_HOME_W = 25_000  # about what a home's three-phase connection carries
_LONGEST_DIP_ROWS = 10_000
_PEAK_ROWS = 4
BUILDING_W = 400_000
_MOST_RISING_AMOUNTS = 14
_METER = re.compile(r"meter|zahler|counter|compteur|cumul|reading")

# Registers belong together if their names differ only in the words of one of these.
_TARIFFS = [
    re.compile(rf"(?i)[ _-]*(?<![a-z0-9])(?:{pattern})(?![a-z0-9])")
    for pattern in (
        r"day|night|dag|nacht|tag|jour|nuit|natt|nat",
        r"(?:t|tarif+|tarief|rate|register)[ _]?[1-4]",
        r"(?:off|on|mid)[ _-]?peak|peak|shoulder|piek|dal|normaa?l|high|low|hoog|laag",
        r"ht|nt|hochtarif|niedertarif",
        r"hp|hc|heures (?:pleines|creuses)",
        r"(?<=[12][._]8[._])[1-4]",  # OBIS codes
        r"(?<=delivered[_ ])[12]",  # as DSMR-reader names them
    )
]


def is_meter(energy_j: Floats) -> bool:
    """Tell whether the values add up over time, though they may be reset now and then."""
    readings_j = energy_j[np.isfinite(energy_j)]
    return _adds_up(readings_j) or _adds_up_between_dips(readings_j)


def settled(
    channel: Channel, quantity: str, time_s: Floats, energy_j: Floats, unit: Unit, context: Context
) -> bool:
    """Tell whether a channel is a meter: as given, or by its values. If both fit, ask."""
    if said := {"meter", "each"}.intersection(words(context.unit(quantity) or "")):
        return "meter" in said
    if channel.on_change or not is_meter(energy_j):
        return channel.on_change
    known = np.isfinite(energy_j)
    if _may_be_amounts(time_s[known], energy_j[known]) and not _METER.search(
        squashed(channel.name)
    ):
        each, meter = (
            context.setting(f"units.{quantity}", f"{unit.name} {word}")
            for word in ("each", "meter")
        )
        raise InputError(
            f"{shown(channel.name)} only rises, but in {known.sum()} rows that may be chance; give "
            f"{each} if each row has its own amount, or {meter} if they are a meter's readings"
        )
    return True


def _may_be_amounts(time_s: Floats, energy_j: Floats) -> bool:
    """The use of a few days or months can rise throughout, as it does when the cold comes."""
    if len(time_s) > _MOST_RISING_AMOUNTS:
        return False
    step_s = np.median(np.diff(time_s))
    is_possible = step_s >= 23 * HOUR_S and energy_j.max() / step_s <= BUILDING_W
    return bool(is_possible and not _creeps(energy_j))


def _creeps(readings_j: Floats) -> bool:
    changes_j = np.diff(readings_j)
    return bool(100 * np.median(np.abs(changes_j[changes_j != 0])) < np.median(readings_j))


def _adds_up_between_dips(readings_j: Floats) -> bool:
    """However often a total drops out, it comes back to a new high. An interval's energy cannot."""
    if len(readings_j) < 24:
        return False
    highs_j = np.maximum.accumulate(readings_j)
    is_high, rises = readings_j == highs_j, np.diff(highs_j) > 0
    return bool(is_high.mean() > 0.5 and min(map(np.mean, np.array_split(rises, 3))) > 0.25)


def _adds_up(readings_j: Floats) -> bool:
    changes_j = np.diff(readings_j)
    rises, falls = int((changes_j > 0).sum()), int((changes_j < 0).sum())
    if falls:  # Each interval's own energy would fall about as often as it rises.
        resets = int((changes_j < np.minimum(0, -readings_j[:-1] / 2)).sum())
        rises_a_fall = 4 if _creeps(readings_j) else 20
        return rises > 8 and rises >= 3 * resets + rises_a_fall * (falls - resets)
    return rises > 2 or bool(len(changes_j) > 24 and 0 < 10 * changes_j.sum() < readings_j[0])


def power_w(time_s: Floats, energy_j: Floats, name: str, context: Context) -> Floats:
    """Return the mean power from each row to the next, or NaN where the meter does not tell it."""
    rows = np.flatnonzero(np.isfinite(energy_j))
    dipped = _peaks(time_s[rows], energy_j[rows])
    strays = "strays" if dipped.any() else "dips"
    dipped[~dipped] = _dips(time_s[rows[~dipped]], energy_j[rows[~dipped]])
    dips, rows = rows[dipped], rows[~dipped]
    spans_s, used_j = np.diff(time_s[rows]), np.diff(energy_j[rows])
    broken = (used_j < 0) | _leaps(time_s[rows], energy_j[rows])
    # The readings on both sides of a short hole tell the energy that was used within it.
    unread = (np.diff(rows) > 1) & (spans_s > context.max_gap_s)
    mean_w = np.full(len(time_s) - 1, np.nan)
    mean_w[rows[0] : rows[-1]] = np.repeat(
        np.where(broken | unread, np.nan, used_j / spans_s), np.diff(rows)
    )
    context.note(f"{shown(name)} adds up over time, so it is read as a meter")
    if len(dips):
        context.note(
            f"{shown(name)} {strays} and returns; {counted(len(dips), 'reading')} "
            f"taken as missing, the first at {iso(time_s[dips[0]])}"
        )
    if broken.any():
        context.note(
            f"{shown(name)} is reset or jumps {counted(int(broken.sum()), 'time')}, first at "
            f"{iso(time_s[rows[broken.argmax() + 1]])}; the power there is taken as missing"
        )
    return mean_w


def rates(time_s: Floats, readings_j: Floats) -> tuple[Floats, float]:
    """Return the power between readings, and a high one that faults do not sway."""
    # Two reports within a moment say nothing of the power between them.
    rates_w = np.diff(readings_j) / np.maximum(np.diff(time_s), 60)
    moving_w = rates_w[rates_w != 0]
    is_return = np.r_[False, moving_w < 0][:-1]  # The rise after a fall may only undo it.
    rising_w = moving_w[(moving_w > 0) & ~is_return]
    rising_w = rising_w if len(rising_w) else moving_w[moving_w > 0]
    return rates_w, float(np.percentile(rising_w, 80, method="lower")) if len(rising_w) else 0


def _peaks(time_s: Floats, readings_j: Floats) -> Bools:
    """Mark a few readings that leap up, after which the meter goes on from where it was."""
    rates_w, high_w = rates(time_s, readings_j)
    peaked = np.zeros(len(readings_j), dtype=bool)
    for last in np.flatnonzero(rates_w < 0).tolist():
        fallen_j, after_j = readings_j[last + 1], readings_j[last + 1 : last + _PEAK_ROWS + 2]
        first = last
        while first > max(last - _PEAK_ROWS, 0) and readings_j[first - 1] > fallen_j:
            first -= 1
        # Between two dips, the true readings look like a peak. But the meter returns to those.
        is_left = fallen_j > 0 and after_j.max() < readings_j[last]
        before_j = readings_j[max(first - _PEAK_ROWS, 0) : first]
        if first and is_left and before_j.max() <= fallen_j and rates_w[first - 1] > 2 * high_w:
            peaked[first : last + 1] = True
    return peaked


def _dips(time_s: Floats, readings_j: Floats) -> Bools:
    """Mark the readings from a fall until a leap back. After a reset, a meter only climbs."""
    rates_w, high_w = rates(time_s, readings_j)
    dipped = np.zeros(len(readings_j), dtype=bool)
    for last in np.flatnonzero(rates_w < 0).tolist():
        level_j, fallen_j = readings_j[last : last + 2]
        is_back = readings_j[last + 1 : last + _LONGEST_DIP_ROWS] >= level_j
        if dipped[last] or not is_back.any():
            continue
        back = last + 1 + int(is_back.argmax())
        is_slip = back == last + 2 and fallen_j > level_j / 2
        leap_j = readings_j[back] - readings_j[back - 1]
        if is_slip or (rates_w[back - 1] > 2 * high_w and leap_j > (level_j - fallen_j) / 4):
            dipped[last + 1 : back] = True
    return dipped


def _leaps(time_s: Floats, readings_j: Floats) -> Bools:
    """Mark rises that are no use of energy, and the standstill before each."""
    rates_w, high_w = rates(time_s, readings_j)
    leaps = rates_w > max(_HOME_W, 20 * high_w)
    changes = np.flatnonzero(rates_w)
    if len(changes) > 3 and readings_j[0] == 0:  # A meter may report 0 while it starts.
        leaps[changes[0]] |= rates_w[changes[0]] > 3 * rates_w[changes[1:]].max()
    for place in np.flatnonzero(leaps[changes]).tolist():
        leaps[changes[place - 1] + 1 if place else 0 : changes[place]] = True
    return leaps


# A meter's registers, such as those of the day and the night tariff, added up to one channel.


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
        are_meters = any(is_meter(_in_order(part)[1]) for part in parts)
        columns = np.array([_at(part, times(), holds=are_meters) / part.divisor for part in parts])
        # Each interval's energy stands in one register, and the others may then be empty.
        is_sparse = not are_meters and _is_energy(parts[0])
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
