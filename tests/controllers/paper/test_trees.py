import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor

from heatlab.controllers.paper.trees import Forest, fitted_q


def forest_prediction(inputs, targets, queries, trees, min_split):
    forest, rng = Forest(inputs, queries, trees, min_split), np.random.default_rng(0)
    for _ in range(trees):
        forest.grow(targets, rng)
    return forest.predict(targets)


@pytest.mark.parametrize("min_split", [2, 20])
def test_the_trees_predict_what_scikit_learns_do(min_split):
    rng = np.random.default_rng(1)
    inputs, queries = rng.random((150, 3)), rng.uniform(-0.2, 1.2, (100, 3))
    targets = np.sin(6 * inputs[:, 0]) + (inputs[:, 1] > 0.5) + rng.normal(0, 0.2, len(inputs))
    theirs, other_seed = (
        ExtraTreesRegressor(300, min_samples_split=min_split, random_state=seed)
        .fit(inputs, targets)
        .predict(queries)
        for seed in (1, 2)
    )
    ours = forest_prediction(inputs, targets, queries, 300, min_split)
    assert np.abs(ours - theirs).mean() < 1.5 * np.abs(other_seed - theirs).mean()


def test_of_two_equally_good_features_neither_is_preferred():
    inputs, between = np.array([[0.0, 0], [1, 1]]), np.array([[0.0, 1]])
    predicted = forest_prediction(inputs, np.array([0.0, 1]), between, 400, 2)
    assert predicted == pytest.approx(0.5, abs=0.08)


def test_equal_inputs_share_a_leaf_and_all_others_have_their_own():
    inputs = np.array([[0.0, 1], [0, 1], [0, 2], [5, 1]])
    predicted = forest_prediction(inputs, np.array([1.0, 3, 7, 9]), inputs, 4, 2)
    assert predicted == pytest.approx([2, 2, 7, 9])


def test_a_new_tree_ousts_the_oldest():
    inputs, rng = np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]]), np.random.default_rng(0)
    forest, seen = Forest(inputs, inputs, 2, 4), []
    for feature in (0, 1, 1):  # each tree has one split, on the feature that is its target
        forest.grow(inputs[:, feature].copy(), rng)
        seen.append(forest.predict(4 * inputs[:, 1]).tolist())
    assert seen == [[2, 2, 2, 2], [1, 3, 1, 3], [0, 4, 0, 4]]


@pytest.mark.parametrize("fitting", ["rolling", "refit"])
@pytest.mark.parametrize("iterations", [1, 2, 12])
def test_fitted_q_is_value_iteration_when_every_move_is_in_the_batch(fitting, iterations):
    rng, size = np.random.default_rng(3), 15
    # Each state and action has two equally likely outcomes.
    leads_to, costs = rng.integers(size, size=(2, size, 2)), rng.uniform(-1, 1, (2, size, 2))
    expected = np.zeros((2, size))
    for _ in range(iterations):
        expected = (costs + expected.min(axis=0)[leads_to]).mean(axis=2)

    features = np.column_stack(np.divmod(np.arange(size), 4)).astype(float)
    action, state, _ = np.indices(costs.shape).reshape(3, -1)
    found = fitted_q(
        features[state],
        action > 0,
        costs.ravel(),
        features[leads_to.ravel()],
        features,
        rng,
        iterations=iterations,
        trees=3,
        min_split=2,
        fitting=fitting,
    )
    assert found == pytest.approx(expected)
