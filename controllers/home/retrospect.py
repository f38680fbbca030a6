"""What a whole log without noise tells of a building, which a filter cannot see as it goes."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from heatlab.controllers.home.building import AIR, EMITTER, OFFSET, Building, BuildingLog
from heatlab.controllers.home.qp import QuadraticProgramme
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import HeatlabError

_PHYSICS = 10  # the first of a building's parameters, which make its network
_LASTING = 0.9  # the share of an error that is still there a quarter of an hour later
_AIR_K, _SUPPLY_K, _LOSS_SHARE = 0.03, 2.0, 0.02  # the errors that weigh alike
_MOST_ROUNDS, _MOST_MOVE = 20, 6.0  # the latter in logarithms, from the first guess
_READING_K, _JUMP_K = 0.01, 2.0  # how far a reading may be missed, and free heat may change


def refined(building: Building, log: BuildingLog, habits: Floats, sun: Floats) -> Building:
    """Return the building whose free run, with no filter, follows a log best.

    `habits` and `sun` have a row for each thing that may add to the outdoor temperature or to the
    irradiance. Their weights are fitted too, so that they do not bend the building, and dropped.
    """
    inputs = np.nan_to_num(log.table[:, :3]).T
    is_read, has_supply = np.isfinite(log.measured_c), np.isfinite(log.supply_c)
    pairs = is_read[1:] & is_read[:-1]
    pulse = np.eye(1, len(is_read))

    def weighed(air_c: Floats, emitter_c: Floats) -> Floats:
        changes_k = (air_c[..., 1:] - _LASTING * air_c[..., :-1])[..., pairs]
        return np.concatenate([changes_k / _AIR_K, emitter_c[..., has_supply] / _SUPPLY_K], -1)

    def with_physics(physics: Floats) -> Building:
        return replace(building, parameters=np.append(physics, building.parameters[_PHYSICS:]))

    def errors(physics: Floats) -> Floats:
        tried = with_physics(physics)
        matrix = tried.quarter
        poles, shapes = (each.real for each in np.linalg.eig(matrix[:, :OFFSET]))
        forced = np.linalg.solve(shapes, matrix[:, OFFSET:])
        # For each mode: the known inputs, each term, and each mode's start.
        modes = [
            lfilter([1], [1, -pole], np.vstack([by @ inputs, by[0] * habits, by[1] * sun, start]))
            for pole, by, start in zip(
                poles, forced, np.eye(OFFSET)[..., None] * pulse, strict=True
            )
        ]
        rows = weighed(*np.tensordot(shapes[[AIR, EMITTER]], np.array(modes), 1))
        left = weighed(log.measured_c, log.supply_c - log.heat_w / tried.water_w_k) - rows[0]
        terms = np.vstack([rows[1:], weighed(0 * pulse, 1 + 0 * pulse)])  # a supply may be off
        weights = np.linalg.solve(terms @ terms.T + 1e-3 * np.eye(len(terms)), terms @ left)
        # A plan takes `loss_w_k` for the loss in steady state, so the mass must not cut it off.
        steady_k_w = np.linalg.solve(np.eye(OFFSET) - matrix[:, :OFFSET], matrix[:, -1])[AIR]
        off = np.log(tried.loss_w_k * steady_k_w) / _LOSS_SHARE
        return np.concatenate([left - weights @ terms, physics - first, [off]])

    first = building.parameters[:_PHYSICS]
    bounds = first - _MOST_MOVE, first + _MOST_MOVE
    return with_physics(least_squares(errors, first, bounds=bounds, max_nfev=_MOST_ROUNDS).x)


def free_heat_k(building: Building, log: BuildingLog) -> Floats:
    """Return the heat that a building misses in each quarter-hour of a log, as kelvins outdoors."""
    qp, count, matrix = QuadraticProgramme(), len(log.heat_w), building.quarter
    inputs, is_read = np.nan_to_num(log.table[:, :3]), np.isfinite(log.measured_c)
    inputs[:, 0] += building.gains_k(log.wall_s)
    nodes, free = [qp.variables(count + 1) for _ in range(OFFSET)], qp.variables(count)
    for node, row in zip(nodes, matrix, strict=True):
        before = [(each[:-1], -factor) for each, factor in zip(nodes, row, strict=False)]
        qp.equal(inputs @ row[OFFSET:], (node[1:], 1), (free, -row[OFFSET]), *before)
        qp.square(0.1, log.measured_c[is_read][0], (node[:1], 1))
    qp.square(_READING_K**-2, log.measured_c[is_read], (nodes[AIR][1:][is_read], 1))
    qp.square(_JUMP_K**-2, 0, (free[1:], 1), (free[:-1], -1))
    qp.square(0.01, 0, (free, 1))
    if (found := qp.solve()) is None:
        raise HeatlabError("the solver found no account of this home's free heat")
    return found.values[free]
