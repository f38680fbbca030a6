"""A sparse quadratic programme, written in blocks of variables and rows, and solved by piqp."""

from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
import piqp
from scipy.sparse import csc_matrix

from heatlab.twin.core.arrays import Floats, Ints

Term = tuple[Ints, Any]
"""Variables, one for each row of a block, and their coefficients: a number, or one a row."""

NONE = -1
"""In place of a variable, it leaves a term out of that row."""


@dataclass(frozen=True)
class Solution:
    """The variables at the optimum, and what the constraints cost."""

    values: Floats
    marginals: Floats  # the rise in cost for each unit of an equation's total
    reliefs: Floats  # the fall in cost for each unit of an inequality's limit
    reduced_costs: Floats  # the rise in cost for each unit of a variable that is at a bound
    cost: float


class _Entries:
    """The entries of a sparse matrix. Those at one place add up."""

    def __init__(self) -> None:
        self._rows: list[Ints] = [np.zeros(0, np.int64)]
        self._columns: list[Ints] = [np.zeros(0, np.int64)]
        self._values: list[Floats] = [np.zeros(0)]

    def add(self, rows: Ints, columns: Ints, values: Any) -> None:
        self._rows.append(rows)
        self._columns.append(columns)
        self._values.append(_filled(len(rows), values))

    def copy(self) -> "_Entries":
        other = _Entries()
        other._rows, other._columns, other._values = (
            self._rows[:],
            self._columns[:],
            self._values[:],
        )
        return other

    def matrix(self, shape: tuple[int, int]) -> csc_matrix:
        rows, columns = np.concatenate(self._rows), np.concatenate(self._columns)
        places, blank = _pattern(rows.tobytes(), columns.tobytes(), shape)
        matrix = copy(blank)  # making one anew would check its pattern again
        matrix.data = np.bincount(places, np.concatenate(self._values), len(blank.data) + 1)[:-1]
        return matrix


@lru_cache(maxsize=128)
def _pattern(row_bytes: bytes, column_bytes: bytes, shape: tuple[int, int]) -> tuple[Any, ...]:
    """Return each entry's place in a matrix of zeros, or one past its end, and that matrix."""
    rows, columns = np.frombuffer(row_bytes, np.int64), np.frombuffer(column_bytes, np.int64)
    height, width = shape
    keys = columns * height + rows
    kept = np.unique(keys[columns != NONE])
    places = np.where(columns == NONE, len(kept), np.searchsorted(kept, keys))
    starts = np.searchsorted(kept, height * np.arange(width + 1))
    indices = (kept % max(height, 1)).astype(np.int32)
    return places, csc_matrix((np.zeros(len(kept)), indices, starts.astype(np.int32)), shape)


def _filled(count: int, values: Any) -> Floats:
    filled = np.empty(count)
    filled[:] = values
    return filled


class QuadraticProgramme:
    """Minimises a convex cost. Programmes of one form share their matrices' patterns.

    >>> programme = QuadraticProgramme()
    >>> x, y = programme.variables(1, 0, 9), programme.variables(1, 0, 9, cost=2)
    >>> programme.square(1, 0, (x, 1))
    >>> row = programme.equal(5, (x, 1), (y, 1))
    >>> found = programme.solve()
    >>> found.values.round(2).tolist(), found.marginals[row].round(2).tolist()
    ([1.0, 4.0], [2.0])
    """

    def __init__(self) -> None:
        self._count = self._equations = self._inequalities = 0
        self._least: list[Floats] = []
        self._most: list[Floats] = []
        self._totals: list[Floats] = [np.zeros(0)]
        self._limits: list[Floats] = [np.zeros(0)]
        self._costs: list[tuple[Ints, Floats]] = []
        self._hessian, self._equal, self._at_most = _Entries(), _Entries(), _Entries()

    def copy(self) -> Self:
        """Return a programme to which more can be added, while this one stays as it is."""
        other = copy(self)
        for name, part in vars(self).items():
            setattr(other, name, part if isinstance(part, int) else part.copy())
        return other

    def variables(
        self, count: int, least: Any = -np.inf, most: Any = np.inf, cost: Any = 0.0
    ) -> Ints:
        """Add variables with their bounds and linear costs, and return their numbers."""
        numbers = np.arange(self._count, self._count + count)
        self._count += count
        self._least.append(_filled(count, least))
        self._most.append(_filled(count, most))
        self.cost(numbers, cost)
        return numbers

    def cost(self, variables: Ints, each: Any) -> None:
        """Add a cost for each unit of these variables."""
        self._costs.append((variables, _filled(len(variables), each)))

    def square(self, weight: Any, centre: Any, *terms: Term) -> None:
        """Add weight × (sum of terms - centre)² to the cost, for each row."""
        for place, (first, factor) in enumerate(terms):
            self.cost(first, -2 * weight * factor * centre)
            for second, other in terms[place:]:
                upper = np.minimum(first, second), np.maximum(first, second)
                self._hessian.add(*upper, 2 * weight * factor * other)

    def equal(self, total: Any, *terms: Term) -> Ints:
        """Add rows in which the terms sum to `total`, and return their numbers."""
        rows = np.arange(self._equations, self._equations + len(terms[0][0]))
        self._equations += len(rows)
        self._totals.append(_filled(len(rows), total))
        for term in terms:
            self._equal.add(rows, *term)
        return rows

    def at_most(self, limit: Any, *terms: Term) -> Ints:
        """Add rows in which the terms sum to no more than `limit`, and return their numbers."""
        rows = np.arange(self._inequalities, self._inequalities + len(terms[0][0]))
        self._inequalities += len(rows)
        self._limits.append(_filled(len(rows), limit))
        for term in terms:
            self._at_most.add(rows, *term)
        return rows

    def solve(self, tolerance: float = 1e-5) -> Solution | None:
        """Return the optimum, or None if the solver finds none."""
        count = self._count
        numbers, costs = (np.concatenate(parts) for parts in zip(*self._costs, strict=True))
        # A solver that is kept answers slightly otherwise, so a resumed run would differ.
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = tolerance
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 10 * tolerance
        solver.setup(
            self._hessian.matrix((count, count)),
            np.bincount(numbers, costs, count),
            self._equal.matrix((self._equations, count)),
            np.concatenate(self._totals),
            self._at_most.matrix((self._inequalities, count)),
            np.full(self._inequalities, -np.inf),
            np.concatenate(self._limits),
            np.concatenate(self._least),
            np.concatenate(self._most),
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        result = solver.result
        reduced = result.z_bl - result.z_bu
        return Solution(
            result.x.copy(), -result.y, result.z_u.copy(), reduced, result.info.primal_obj
        )


def before(variables: Ints) -> Ints:
    """Return each interval's variable of the interval before. The first has none."""
    return np.concatenate([[NONE], variables[:-1]])
