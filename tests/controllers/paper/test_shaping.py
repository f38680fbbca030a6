import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from heatlab.controllers.paper.policy import SHRINKING, SMOOTHING, memberships, shape

TIMES = np.array([0.0, 6, 12])
INDOOR_C = np.linspace(20, 23, 7)


def triangles(values, nodes):
    return np.maximum(1 - np.abs(values[:, None] - nodes) / (nodes[1] - nodes[0]), 0)


def test_memberships_are_triangles_and_flat_beyond_the_ends():
    values = np.array([18, 20, 20.1, 21.5, 22.99, 23, 30])
    expected = triangles(values.clip(20, 23), INDOOR_C)
    assert memberships(values, INDOOR_C).toarray() == pytest.approx(expected)


@pytest.mark.parametrize(("seed", "count", "columns"), [(0, 300, 7), (1, 12, 7), (2, 50, 2)])
def test_the_weights_are_those_of_a_general_solver(seed, count, columns):
    rng, nodes_c = np.random.default_rng(seed), np.linspace(20, 23, columns)
    times, indoor_c = rng.uniform(0, 12, count), rng.uniform(20, 23, count)
    policy = (indoor_c + rng.normal(0, 1.5, count) < 20 + times / 4).astype(float)
    design = np.einsum("st,sc->stc", triangles(times, TIMES), triangles(indoor_c, nodes_c))
    design = design.reshape(count, -1)
    rises = np.kron(np.eye(len(TIMES)), np.diff(np.eye(columns), axis=0))

    def loss(weights):
        misfit = np.square(design @ weights - policy).sum()
        return misfit + SMOOTHING * np.square(rises @ weights).sum() + SHRINKING * weights @ weights

    general = minimize(
        loss,
        np.zeros(design.shape[1]),
        method="SLSQP",
        constraints=LinearConstraint(rises, ub=0),
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    weights = shape(times, indoor_c, policy, TIMES, nodes_c).ravel()
    assert (rises @ weights <= 0).all()
    assert loss(weights) == pytest.approx(general.fun, abs=1e-6)
    assert design @ weights == pytest.approx(design @ general.x, abs=1e-3)


def test_a_gap_closes_and_a_speck_goes():
    times, indoor_c = (axis.ravel() for axis in np.meshgrid(TIMES, np.linspace(20, 23, 31)))
    policy = (indoor_c < 21.75) ^ np.isin(indoor_c.round(1), [20.5, 22.5])
    weights = shape(times, indoor_c, policy.astype(float), TIMES, INDOOR_C)
    assert ((weights >= 0.5) == (INDOOR_C < 21.75)).all()


def test_without_samples_the_policy_is_off():
    nothing = np.empty(0)
    assert (shape(nothing, nothing, nothing, TIMES, INDOOR_C) < 0.1).all()
