"""Telling a meter's readings from the energy of each interval, and turning them into power."""

import numpy as np

from heatlab.twin.arrays import Floats
from heatlab.twin.clock import iso
from heatlab.twin.data.context import Context, counted, shown


def is_meter(energy_j: Floats) -> bool:
    """Tell whether the values add up over time, though they may be reset now and then."""
    readings_j = energy_j[np.isfinite(energy_j)]
    changes_j = np.diff(readings_j)
    rises, falls = int((changes_j > 0).sum()), int((changes_j < 0).sum())
    if falls:  # Each interval's own energy would fall about as often as it rises.
        resets = int((changes_j < np.minimum(0, -readings_j[:-1] / 2)).sum())
        return rises > 8 and rises >= 3 * resets + 20 * (falls - resets)
    return rises > 2 or bool(len(changes_j) > 24 and 0 < 10 * changes_j.sum() < readings_j[0])


def power_w(time_s: Floats, energy_j: Floats, name: str, context: Context) -> Floats:
    """Return the mean power between each two readings. It is missing where the meter fell."""
    mean_w = np.diff(energy_j) / np.diff(time_s)
    rows = np.flatnonzero(np.isfinite(energy_j))
    changed = np.diff(energy_j[rows]) != 0
    befores, afters = rows[:-1][changed], rows[1:][changed]
    falls = np.flatnonzero(energy_j[afters] < energy_j[befores]).tolist()
    for fall in falls:
        # A meter that drops out comes back at its old reading, which is no use of energy.
        following = afters[min(fall + 1, len(afters) - 1)]
        is_back = energy_j[following] >= energy_j[befores[fall]]
        mean_w[befores[fall] : following if is_back else afters[fall]] = np.nan
    if falls:
        context.note(
            f"{shown(name)} is read as a meter that is reset or drops out "
            f"{counted(len(falls), 'time')}, first at {iso(time_s[afters[falls[0]]])}; "
            "the power there is taken as missing"
        )
    else:
        context.note(f"{shown(name)} only rises, so it is read as a meter")
    return mean_w
