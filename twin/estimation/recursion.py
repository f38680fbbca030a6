"""The Kalman filter's recursion, compiled. It stands apart, since numba is slow to import."""

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.home.compiled import compiled, inlined

# A vector, or a matrix row by row; of a covariance, only the upper triangle counts. A tuple's
# length is part of its type, so the compiler unrolls the loops for each number of nodes, and keeps
# the numbers in registers. With arrays the filter takes half as long again.
_Flat = tuple[float, ...]
_FEW = 2  # states. With more, the compiler no longer unrolls the whole of `_spread`.


@compiled
def recursion(
    a: _Flat,
    process: _Flat,
    unknown: float,
    nodes: int,
    forcing_k: Floats,
    measured_c: Floats,
    follows: Bools,
    doubts: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the fields of `Filtered`."""
    rows, n = len(measured_c), len(process)
    states_c, innovations_k, variances = np.empty((rows, n)), np.zeros(rows), np.ones(rows)
    x, p = _started(a, process, 0.0, unknown, nodes)  # the state, and its covariance
    for row in range(rows):
        if row == 0 or not follows[row] or np.isnan(x[0]):
            x, p = _started(a, process, measured_c[row], unknown, nodes)
        else:
            p = _spread(a, process, p) if n <= _FEW else _spread_by_rows(a, process, p)
            x = _moved(a, x)
            for i in range(n):
                x = tuple_setitem(x, i, x[i] + forcing_k[row - 1, i])
            p = tuple_setitem(p, 0, p[0] + doubts[row - 1])
            if not np.isnan(measured_c[row]):
                innovation_k = measured_c[row] - x[0]
                innovations_k[row], variances[row] = innovation_k, p[0] + 1
                x, p = _corrected(x, p, innovation_k)
        for i in range(n):
            states_c[row, i] = x[i]
    return states_c, innovations_k, variances, np.array([p[i] for i in range(n)])


@inlined
def _started(
    a: _Flat, process: _Flat, reading_c: float, unknown: float, nodes: int
) -> tuple[_Flat, _Flat]:
    """Return a first state and covariance. What is no node starts at 0, with its usual spread."""
    n, x, p = len(process), process, a
    for i in range(n):
        x = tuple_setitem(x, i, reading_c if i < nodes else 0.0)
        hidden = unknown if i < nodes else process[i] / (1 - a[i * n + i] ** 2)
        for j in range(n):
            p = tuple_setitem(p, i * n + j, 0.0 if i != j else hidden if i else 1.0)
    return x, p


@inlined
def _moved(a: _Flat, x: _Flat) -> _Flat:
    """Return A x. A sum starts at -0.0, which the compiler need not add."""
    n, next_x = len(x), x
    for i in range(n):
        total = -0.0
        for k in range(n):
            total += a[i * n + k] * x[k]
        next_x = tuple_setitem(next_x, i, total)
    return next_x


@inlined
def _spread_by_rows(a: _Flat, process: _Flat, p: _Flat) -> _Flat:
    """Return A P Aᵀ + Q, by way of each row of A P."""
    n, next_p, row = len(process), p, process
    for i in range(n):
        for m in range(n):
            total = -0.0
            for k in range(n):
                total += a[i * n + k] * p[min(k, m) * n + max(k, m)]
            row = tuple_setitem(row, m, total)
        moved = _moved(a, row)
        for j in range(n):
            next_p = tuple_setitem(next_p, i * n + j, moved[j] + process[i] if i == j else moved[j])
    return next_p


@inlined
def _spread(a: _Flat, process: _Flat, p: _Flat) -> _Flat:
    """Return the same in one pass."""
    n, next_p = len(process), p
    for ij in range(n * n):
        i, j, total = ij // n, ij % n, -0.0
        for km in range(n * n):
            k, m = km // n, km % n
            if i <= j and k <= m:
                mirror = a[i * n + m] * a[j * n + k] if k < m else -0.0
                total += (a[i * n + k] * a[j * n + m] + mirror) * p[km]
        next_p = tuple_setitem(next_p, ij, total + process[i] if i == j else total)
    return next_p


@inlined
def _corrected(x: _Flat, p: _Flat, innovation_k: float) -> tuple[_Flat, _Flat]:
    n, variance, next_p = len(x), p[0] + 1, p
    for i in range(n):
        # With the sensor's variance as the unit, the air's new covariances are also the gains.
        next_p = tuple_setitem(next_p, i, p[i] / variance)
        x = tuple_setitem(x, i, x[i] + next_p[i] * innovation_k)
        for j in range(n):
            if 0 < i <= j:
                next_p = tuple_setitem(next_p, i * n + j, p[i * n + j] - p[i] * p[j] / variance)
    return x, next_p
