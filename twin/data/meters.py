"""Telling a meter's readings from the energy of each interval, and turning them into power."""

import numpy as np

from heatlab.twin.arrays import Bools, Floats
from heatlab.twin.clock import iso
from heatlab.twin.data.context import Context, counted, shown

_HOME_W = 25_000  # about what a home's three-phase connection carries
_LONGEST_DIP_ROWS = 10_000
_PEAK_ROWS = 4


def is_meter(energy_j: Floats) -> bool:
    """Tell whether the values add up over time, though they may be reset now and then."""
    readings_j = energy_j[np.isfinite(energy_j)]
    return _adds_up(readings_j) or _adds_up_between_dips(readings_j)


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
        creeps = 100 * np.median(np.abs(changes_j[changes_j != 0])) < np.median(readings_j)
        return rises > 8 and rises >= 3 * resets + (4 if creeps else 20) * (falls - resets)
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
