"""The optimum as the paper states it: a mixed-integer linear programme, solved by HiGHS.

It shares no search with `labels`, so each checks the other. It proves hours optimal, not days.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from heatlab.controllers.optimum import Problem
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import STEP_H
from heatlab.twin.home.tariff import energy_cost_eur

_VARIABLES = ("air", "mass", "on", "above", "below", "start", "outside")
_BIG_K = 8.0  # farther than any reading is from the band
_STRICT_K = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """The best schedule that was found in time."""

    on: Bools
    objective_eur: float
    proven: bool


class _Constraints:
    """Rows that hold at every step. `name_before` is a variable's value a step earlier, or 0."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self.all: list[LinearConstraint] = []

    def add(self, least: Floats | float, most: Floats | float, **weights: float) -> None:
        now, before = sparse.eye_array(self._steps), sparse.eye_array(self._steps, k=-1)
        blocks = [
            weights.get(name, 0) * now + weights.get(f"{name}_before", 0) * before
            for name in _VARIABLES
        ]
        self.all.append(LinearConstraint(sparse.hstack(blocks), least, most))


def solve(problem: Problem, time_limit_s: float) -> Solution | None:
    """Return the cheapest schedule found, or None if there was none within the time."""
    room, rule, objective = problem.room, problem.rule, problem.objective
    if len(rule.is_on) > 2 or room.sensor_resolution_k:
        raise ValueError("the programme knows neither minimum times nor a sensor's resolution")
    if problem.initial_mode:
        raise ValueError("the programme starts with the heater off")
    rows = _Constraints(problem.steps)
    _add_physics(rows, problem)
    _add_backup_rule(rows, problem)
    rows.add(0, np.inf, start=1, on=-1, on_before=1)
    rows.add(problem.low_c, np.inf, outside=1, air=1)
    rows.add(-problem.high_c, np.inf, outside=1, air=-1)

    def each(default: float, **values: Floats | float) -> Floats:
        parts = [np.broadcast_to(values.get(name, default), problem.steps) for name in _VARIABLES]
        return np.concatenate(parts)

    result = milp(
        each(
            0,
            on=energy_cost_eur(problem.power_w, problem.price_eur_mwh),
            start=objective.start_cost_eur,
            outside=objective.discomfort_cost_eur_kh * STEP_H,
        ),
        constraints=rows.all,
        integrality=each(0, on=1, above=1, below=1),
        bounds=Bounds(each(0, air=-np.inf, mass=-np.inf), each(np.inf, on=1, above=1, below=1)),
        options={"time_limit": time_limit_s, "mip_rel_gap": 0},
    )
    if result.x is None:
        return None
    on = result.x.reshape(len(_VARIABLES), -1)[_VARIABLES.index("on")] > 0.5
    return Solution(on, float(result.fun), proven=result.status == 0)


def _add_physics(rows: _Constraints, problem: Problem) -> None:
    room = problem.room
    inputs = np.stack([problem.outdoor_c, problem.ghi_w_m2, problem.gain_w])
    nodes = zip(("air", "mass"), problem.initial_c, room.network().discretised(), strict=True)
    for node, initial_c, weights in nodes:
        given = np.append(initial_c, (weights[2:] @ inputs)[:-1])
        before = {"air_before": -weights[0], "mass_before": -weights[1]}
        rows.add(given, given, **{node: 1}, **before, on_before=-weights[4] * room.heat_w)


def _add_backup_rule(rows: _Constraints, problem: Problem) -> None:
    low_c, high_c = problem.low_c - problem.noise_k, problem.high_c - problem.noise_k
    rows.add(high_c + _STRICT_K - _BIG_K, high_c, air=1, above=-_BIG_K)
    rows.add(low_c + _STRICT_K, low_c + _BIG_K, air=1, below=_BIG_K)
    rows.add(0, np.inf, on=1, below=-1)
    rows.add(-np.inf, 1, on=1, above=1)
    if problem.rule.latch:
        rows.add(0, np.inf, on=1, on_before=-1, above=1)
