import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

from heatlab.controllers.room.elm import fit_ensemble

LOW, HIGH = np.array([0, 19, 0]), np.array([95, 24, 600])


def samples(count, seed=0):
    return np.random.default_rng(seed).uniform(LOW, HIGH, (count, 3))


def smooth(inputs):
    return np.sin(inputs[:, 0] / 40) + 0.1 * (21 - inputs[:, 1]) + inputs[:, 2] / 1000


def fitted(inputs, targets, **settings):
    return fit_ensemble(inputs, targets, np.random.default_rng(1), **settings)


def layers(ensemble, inputs):
    members = zip(ensemble.input_weights, ensemble.biases, strict=True)
    return [expit(inputs @ weights.T + biases) for weights, biases in members]


@pytest.mark.parametrize("regularisation", [0.5, 100])
def test_the_prediction_is_the_mean_of_ridge_regressions_on_sigmoids(regularisation):
    inputs, unseen = samples(200), samples(30, seed=5)
    ensemble = fitted(inputs, smooth(inputs), members=6, regularisation=regularisation)
    ridge = Ridge(alpha=1 / regularisation, fit_intercept=False)
    expected = [
        ridge.fit(known, smooth(inputs)).predict(new)
        for known, new in zip(layers(ensemble, inputs), layers(ensemble, unseen), strict=True)
    ]
    assert ensemble.predict(unseen) == pytest.approx(np.mean(expected, axis=0), abs=1e-8)


def test_forty_members_draw_the_published_weights_for_scaled_inputs():
    inputs = np.vstack([samples(50), LOW, HIGH])
    ensemble = fitted(inputs, smooth(inputs), hidden_nodes=[40])
    weights = ensemble.input_weights * (HIGH - LOW) / 2
    biases = ensemble.biases + ensemble.input_weights @ (HIGH + LOW) / 2
    assert weights.shape == (40, 40, 3)
    assert np.quantile(weights, [0, 0.25, 0.5, 1]) == pytest.approx([-1, -0.5, 0, 1], abs=0.04)
    assert np.quantile(biases, [0, 0.25, 0.5, 1]) == pytest.approx([0, 0.25, 0.5, 1], abs=0.04)


@pytest.mark.parametrize(("noise", "expected_nodes"), [(0, 40), (30, 2)])
def test_cross_validation_takes_many_nodes_for_a_signal_and_few_for_noise(noise, expected_nodes):
    inputs = samples(60)
    targets = smooth(inputs) + np.random.default_rng(2).normal(0, noise, len(inputs))
    ensemble = fitted(inputs, targets, hidden_nodes=[2, 40], regularisation=1e6)
    assert ensemble.biases.shape[1] == expected_nodes


def test_it_predicts_a_smooth_function_at_new_points():
    inputs, unseen = samples(1000), samples(200, seed=5)
    errors = fitted(inputs, smooth(inputs)).predict(unseen) - smooth(unseen)
    assert errors.std() < 0.1 * smooth(unseen).std()


def test_a_feature_that_never_varied_is_ignored():
    inputs = samples(100) * [1, 1, 0]
    ensemble = fitted(inputs, smooth(inputs))
    assert ensemble.predict(inputs + np.array([0, 0, 500])) == pytest.approx(
        ensemble.predict(inputs)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 2, 7])
def test_few_samples_give_finite_answers_even_far_away(count):
    ensemble = fitted(samples(count), smooth(samples(count)))
    assert np.isfinite(ensemble.predict(1e6 * samples(5))).all()
