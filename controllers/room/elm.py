"""An ensemble of extreme learning machines: random sigmoid layers with a ridge read-out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heatlab.twin.core.arrays import Floats

HIDDEN_NODES = (5, 10, 20, 40)
_FOLDS = 5
_VALIDATED_MEMBERS = 4  # enough to rank the sizes, at a tenth of the cost of all


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Fitted machines. Their weights take unscaled inputs."""

    input_weights: Floats  # member, node, feature
    biases: Floats  # member, node
    output_weights: Floats  # member, node

    def predict(self, inputs: Floats) -> Floats:
        """Return the members' mean output for each row of `inputs`."""
        members = zip(self.input_weights, self.biases, self.output_weights, strict=True)
        outputs = [beta @ _hidden(weights, biases, inputs) for weights, biases, beta in members]
        return np.mean(outputs, axis=0)


def fit_ensemble(
    inputs: Floats,
    targets: Floats,
    rng: np.random.Generator,
    *,
    members: int = 40,
    regularisation: float = 100.0,
    hidden_nodes: Sequence[int] = HIDDEN_NODES,
) -> Ensemble:
    """Fit machines of the size in `hidden_nodes` that cross-validates best.

    `inputs` has a row a sample, in order of time. A larger `regularisation` (C) penalises less.
    """
    weights, biases = _random_layers(inputs, members, max(hidden_nodes), rng)
    few = slice(_VALIDATED_MEMBERS)
    errors = _validation_errors(
        weights[few], biases[few], inputs, targets, regularisation, hidden_nodes
    )
    nodes = hidden_nodes[int(errors.argmin())]
    weights, biases = weights[:, :nodes].copy(), biases[:, :nodes].copy()
    layers = (_hidden(*member, inputs) for member in zip(weights, biases, strict=True))
    betas = [_ridge(layer @ layer.T, layer @ targets, regularisation) for layer in layers]
    return Ensemble(weights, biases, np.array(betas))


def _random_layers(
    inputs: Floats, members: int, nodes: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw weights from U(-1, 1) and biases from U(0, 1), for inputs scaled to [-1, 1]."""
    low, high = inputs.min(axis=0), inputs.max(axis=0)
    # A feature that never varied, such as the sun in the first night, teaches nothing.
    scale = np.divide(2, high - low, out=np.zeros(len(low)), where=high - low > 1e-9)
    weights = rng.uniform(-1, 1, (members, nodes, len(low))) * scale
    return weights, rng.uniform(0, 1, (members, nodes)) - weights @ (low + high) / 2


def _hidden(weights: Floats, biases: Floats, inputs: Floats) -> Floats:
    """Return the sigmoids' outputs, a row a node. In place, as most of a fit is spent here."""
    layer = -weights @ inputs.T
    layer -= biases[:, None]
    with np.errstate(over="ignore"):  # far outside the data, 1 / inf is the right answer
        np.exp(layer, out=layer)
    layer += 1
    return np.reciprocal(layer, out=layer)


def _ridge(gram: Floats, moment: Floats, regularisation: float) -> Floats:
    return np.asarray(np.linalg.solve(gram + np.eye(len(gram)) / regularisation, moment), float)


def _validation_errors(
    weights: Floats,
    biases: Floats,
    inputs: Floats,
    targets: Floats,
    regularisation: float,
    sizes: Sequence[int],
) -> Floats:
    """Return the squared error of the members' mean on held-out samples, for each size.

    Folds are stretches of time, since neighbouring steps give each other away. A small machine
    is the first nodes of a large one, so one Gram matrix serves all sizes.
    """
    edges = np.linspace(0, len(targets), _FOLDS + 1).astype(int)
    predicted = np.zeros((len(sizes), len(targets)))
    for member in zip(weights, biases, strict=True):
        layer = _hidden(*member, inputs)
        all_gram, all_moment = layer @ layer.T, layer @ targets
        for fold in map(slice, edges[:-1], edges[1:]):
            held = layer[:, fold]
            gram, moment = all_gram - held @ held.T, all_moment - held @ targets[fold]
            for row, size in enumerate(sizes):
                beta = _ridge(gram[:size, :size], moment[:size], regularisation)
                predicted[row, fold] += beta @ held[:size] / len(weights)
    return np.square(predicted - targets).sum(axis=1)
