"""Fitted Q-iteration on extremely randomized trees (Geurts, Ernst and Wehenkel, 2006).

The trees are grown by the rule of scikit-learn's ExtraTreesRegressor, but kept only as who shares a
leaf. The points to predict at are known beforehand, so they go down the tree as it grows and no
tree needs storing. And equal targets are split further: that changes no prediction now, and later
targets will differ.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.home.compiled import compiled

Points = NDArray[np.float32]  # a row a feature, a column a point
Indices = NDArray[np.uint32]  # unsigned, which spares compiled loops the check for wrapping round

TreeFitting = Literal["rolling", "refit"]


class Forest:
    """Trees whose leaves can average any targets. Once it is full, a new tree ousts the oldest."""

    def __init__(self, inputs: Floats, queries: Floats, trees: int, min_split: int) -> None:
        self._points = np.ascontiguousarray(np.vstack([inputs, queries]).T, dtype=np.float32)
        self._min_split = min_split
        self._grown = 0
        self._leaves = np.empty((trees, self._points.shape[1]), dtype=np.uint32)
        self._shares = np.empty((trees, len(inputs)))  # one over each leaf's number of inputs
        self._leaf_counts = np.empty(trees, dtype=np.int64)

    def grow(self, targets: Floats, rng: np.random.Generator) -> None:
        """Add a tree that splits the inputs to fit `targets`."""
        tree = self._grown % len(self._leaves)
        leaves = self._leaves[tree]
        draws = rng.random((len(targets), 2, len(self._points)), dtype=np.float32)
        order = np.arange(len(leaves), dtype=np.uint32)
        pending = np.empty((len(targets) + 1, 4), dtype=np.int64)
        _grow(self._points, targets, self._min_split, draws, order, pending, leaves)
        sizes = np.bincount(leaves[: len(targets)])
        self._leaf_counts[tree] = len(sizes)
        self._shares[tree, : len(sizes)] = 1 / sizes
        self._grown += 1

    def predict(self, targets: Floats) -> Floats:
        """Return for each query the mean target of its leaf, averaged over the trees."""
        leaves = self._leaves[: self._grown]
        total = np.zeros(self._points.shape[1] - len(targets))
        means = np.empty(len(targets))
        _add_leaf_means(leaves, self._leaf_counts, self._shares, targets, means, total)
        return total / len(leaves)


# The compiled functions are handed their arrays and use plain loops: so they compile in seconds.


@compiled
def _add_leaf_means(
    leaves: Indices,
    leaf_counts: NDArray[np.int64],
    shares: Floats,
    targets: Floats,
    means: Floats,
    total: Floats,
) -> None:
    for tree in range(len(leaves)):
        of_input, of_query = leaves[tree, : len(targets)], leaves[tree, len(targets) :]
        for leaf in range(leaf_counts[tree]):
            means[leaf] = 0.0
        for row in range(len(targets)):
            means[of_input[row]] += targets[row]
        for leaf in range(leaf_counts[tree]):
            means[leaf] *= shares[tree, leaf]
        for row in range(len(total)):
            total[row] += means[of_query[row]]


@compiled
def _grow(
    points: Points,
    targets: Floats,
    min_split: int,
    draws: Points,
    order: Indices,
    pending: NDArray[np.int64],
    leaves: Indices,
) -> None:
    """Fill `leaves`. A node is a stretch of `order` for its inputs, and another for its queries."""
    node = (0, len(targets), len(targets), len(order))
    waiting = splits = leaf = 0
    while True:
        inputs, queries = order[node[0] : node[1]], order[node[2] : node[3]]
        feature, cut = -1, 0.0
        if len(inputs) >= min_split:
            feature, cut = _best_random_cut(points, targets, inputs, draws[splits])
        if feature >= 0:
            middle = node[0] + _partition(inputs, points[feature], cut)
            query_middle = node[2] + _partition(queries, points[feature], cut)
            right = pending[waiting]
            right[0], right[1], right[2], right[3] = middle, node[1], query_middle, node[3]
            node = (node[0], middle, node[2], query_middle)
            waiting, splits = waiting + 1, splits + 1
            continue
        for point in inputs:
            leaves[point] = leaf
        for point in queries:
            leaves[point] = leaf
        if waiting == 0:
            return
        waiting, leaf = waiting - 1, leaf + 1
        right = pending[waiting]
        node = (right[0], right[1], right[2], right[3])


@compiled
def _best_random_cut(
    points: Points, targets: Floats, rows: Indices, draws: Points
) -> tuple[int, float]:
    """Cut each feature at random, and return the cut that leaves least variance, or feature -1.

    `draws` has a row for the cuts, and one that breaks ties, which are common in small nodes.
    """
    total = 0.0
    for row in rows:
        total += targets[row]
    best_feature, best_cut, best_score = -1, 0.0, -1.0
    for feature in range(len(points)):
        values = points[feature]
        low = high = values[rows[0]]
        for row in rows:
            low = values[row] if values[row] < low else low
            high = values[row] if values[row] > high else high
        cut = np.float64(low) + draws[0, feature] * np.float64(high - low)
        if cut >= high:
            continue
        count, left = 0, 0.0
        for row in rows:
            goes_left = values[row] <= cut
            count += goes_left
            left += goes_left * targets[row]
        excess = left - total * count / len(rows)
        score = excess * excess / (count * (len(rows) - count))
        score = (score + 1e-100) * (1 + 1e-9 * draws[1, feature])
        if score > best_score:
            best_feature, best_cut, best_score = feature, cut, score
    return best_feature, best_cut


@compiled
def _partition(rows: Indices, values: Points, cut: float) -> int:
    """Move the rows at or below the cut to the front, without a branch, and count them."""
    front = 0
    for position in range(len(rows)):
        row = rows[position]
        rows[position], rows[front] = rows[front], row
        front += values[row] <= cut
    return front


def fitted_q(
    states: Floats,
    actions: Bools,
    costs: Floats,
    next_states: Floats,
    queries: Floats,
    rng: np.random.Generator,
    *,
    iterations: int,
    trees: int,
    min_split: int,
    fitting: TreeFitting,
) -> Floats:
    """Return the cost of `iterations` steps from each of `queries`: a row for off, one for on.

    `refit` grows scikit-learn's trees anew at every iteration. `rolling` does so only at the
    first and last. In between it renews the oldest tree; the others keep their splits and average
    the new targets over their leaves. Trees that are never renewed would suit only the first
    step's cost, and miss most of the preheating that `refit` finds.
    """
    inputs, following = np.column_stack([states, actions]), _with_each_action(next_states)
    asked = _with_each_action(queries)
    targets = costs
    if fitting == "refit":
        for _ in range(iterations - 1):
            q = _refit(inputs, targets, following, trees, min_split, rng)
            targets = costs + q.reshape(2, -1).min(axis=0)
        return _refit(inputs, targets, asked, trees, min_split, rng).reshape(2, -1)

    forest = Forest(inputs, following, trees, min_split)
    for iteration in range(iterations - 1):
        for _ in range(1 if iteration else trees):
            forest.grow(targets, rng)
        targets = costs + forest.predict(targets).reshape(2, -1).min(axis=0)
    last = Forest(inputs, asked, trees, min_split)
    for _ in range(trees):
        last.grow(targets, rng)
    return last.predict(targets).reshape(2, -1)


def _with_each_action(states: Floats) -> Floats:
    return np.column_stack([np.tile(states, (2, 1)), np.repeat([0.0, 1.0], len(states))])


def _refit(
    inputs: Floats,
    targets: Floats,
    queries: Floats,
    trees: int,
    min_split: int,
    rng: np.random.Generator,
) -> Floats:
    from sklearn.ensemble import ExtraTreesRegressor  # a second to import, and seldom wanted

    seed = int(rng.integers(2**32))
    forest = ExtraTreesRegressor(trees, min_samples_split=min_split, random_state=seed)
    return forest.fit(inputs, targets).predict(queries)
