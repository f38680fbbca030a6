"""When the compressor runs: a dynamic programme around the convex plan.

A convex plan knows neither the unit's least heat nor the cost of a start. This one searches the
departures from it that respect both. Its state is whether the unit runs, and the heat that has been
given beyond the plan. The plan's multipliers say what each departure costs.
"""

from typing import NamedTuple

import numpy as np

from heatlab.twin.core.arrays import Floats
from heatlab.twin.home.compiled import compiled

_CELLS = 41  # of the surplus, in each of which the cheapest path is kept
_SHIFTS = (-0.5, -0.25, 0.0, 0.25, 0.5, 1.0)  # of the heat, in units of the least


class Departures(NamedTuple):
    """A convex plan, and what it costs to depart from it. Each has a value an interval."""

    hours: Floats
    heat_kw: Floats
    least_kw: Floats  # while it runs
    most_kw: Floats
    slope_eur_kwh: Floats  # for each kWh more than planned
    bend_eur_kw2: Floats  # and for the square of the difference in kW
    rest_eur: Floats  # for not running
    holding_eur_kwh: Floats  # for each kWh of surplus at the interval's end
    least_kwh: Floats  # of surplus, for the band's sake
    most_kwh: Floats


def committed_kw(
    plan: Departures, is_on: bool, start_eur: float, reach_kwh: float, breach_eur_kwh: float
) -> Floats:
    """Return the heat of each interval: none, or at least the least.

    The surplus is searched up to `reach_kwh` either way, and costs `breach_eur_kwh` an hour where
    it is outside its bounds.
    """
    return _search(np.array(plan), int(is_on), start_eur, reach_kwh, breach_eur_kwh)


@compiled
def _search(
    plan: Floats, was_on: int, start_eur: float, reach_kwh: float, breach_eur_kwh: float
) -> Floats:
    count, labels = plan.shape[1], 2 * _CELLS  # a label is a cell, times two, plus whether it runs
    cost, surplus = np.full((count + 1, labels), np.inf), np.zeros((count + 1, labels))
    heat, parent = np.zeros((count + 1, labels)), np.zeros((count + 1, labels), np.int64)
    cost[0, was_on] = 0.0
    for k in range(count):
        hours, planned, least, most, slope, bend, rest, holding, lowest, highest = plan[:, k]
        for choice in range(len(_SHIFTS) + 2):
            on = min(choice, 1)
            given = planned + least * _SHIFTS[choice - 2] if choice > 1 else on * least
            if choice > 1 and not least < given <= most + 1e-3:
                continue
            more = given - planned
            own = slope * more * hours + bend * more**2 + (1 - on) * rest
            for label in range(labels):
                if cost[k, label] == np.inf:
                    continue
                held = surplus[k, label] + more * hours
                breach = max(lowest - held, 0.0) + 0.2 * max(held - highest, 0.0)
                total = cost[k, label] + own + holding * held + breach_eur_kwh * breach * hours
                total += start_eur * max(on - label % 2, 0)
                cell = int(min(max(held / reach_kwh + 1, 0.0), 2.0) * (_CELLS - 1) / 2 + 0.5)
                to = 2 * cell + on
                if total < cost[k + 1, to]:
                    cost[k + 1, to], surplus[k + 1, to] = total, held
                    heat[k + 1, to], parent[k + 1, to] = given, label
    last, best = 0, np.inf
    for label in range(labels):
        total = cost[count, label] + start_eur * ((surplus[count, label] / reach_kwh) ** 2)
        total -= start_eur / 2 * (label % 2)
        if total < best:
            last, best = label, total
    chosen = np.zeros(count)
    for k in range(count, 0, -1):
        chosen[k - 1], last = heat[k, last], parent[k, last]
    return chosen
