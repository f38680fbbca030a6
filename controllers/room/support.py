"""The support model of `mabrl`, and its part in planning on a grid.

The model has a linear part, and extreme learning machines (ELMs) for what that leaves over. It
gives each node a virtual tuple along the forecast. Shaping then takes the nearest advantages that
never rise with the indoor temperature.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from heatlab.controllers.base import Outlook
from heatlab.controllers.room.elm import Ensemble, fit_ensemble
from heatlab.controllers.room.grid import Grid, Task, linear_moves
from heatlab.controllers.room.history import History
from heatlab.controllers.room.planner import Dynamics, GridPlanner, Tracker
from heatlab.controllers.room.settings import LearnerSettings
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.randomness import generator
from heatlab.twin.core.time import QUARTERS_PER_DAY, STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.room_log import HEAT
from heatlab.twin.home.compiled import compiled

_HIDDEN_NODES = (5, 10, 20)
_LINEAR_RIDGE = 1e-3

_WITHOUT_A_MODEL = 1.0  # the weight of an action's mean effect beside the tuples near a node


@dataclass(frozen=True, eq=False)
class Tuples:
    """Measured tuples, a row each, in the state that the tracker keeps."""

    states_c: Floats
    inputs: Floats
    quarters: Floats
    next_states_c: Floats

    @classmethod
    def of(cls, history: History, states_c: Floats) -> Self:
        """Return the history's transitions, with the physical action, whoever chose it."""
        rows = history.transitions()
        inputs = history.log().inputs[rows]
        return cls(states_c[rows], inputs, history["quarter"][rows], states_c[rows + 1])

    @property
    def on(self) -> Floats:
        return self.inputs[:, HEAT]

    @property
    def regressors(self) -> Floats:
        """What a grey box's matrix multiplies."""
        return np.hstack([self.states_c, self.inputs])


@dataclass(frozen=True, eq=False)
class Support:
    """Predicts the next state.

    What the linear part misses of the indoor temperature also reaches the memory, in the
    tracker's own proportion. So one output of the ELMs corrects both.
    """

    matrix: Floats
    spread: Floats
    ensemble: Ensemble | None
    seen: Floats  # the least and the greatest of each of the ELMs' features
    residuals_k: Floats  # of each measured tuple's next indoor temperature

    @classmethod
    def fit(
        cls, tuples: Tuples, tracker: Tracker, settings: LearnerSettings, rng: np.random.Generator
    ) -> Self:
        """Return the model that the settings ask for. Without virtual tuples it knows little."""
        parts = settings.support.split("+") if settings.virtual_tuples else []
        spread, regressors = tracker.gain / tracker.gain[0], tuples.regressors
        matrix = tracker.matrix.copy()

        def left_k() -> Floats:
            return tuples.next_states_c[:, 0] - regressors @ matrix[0]

        if "grey-box" not in parts:  # start from a room that stays as it is
            matrix += np.outer(spread, np.eye(1, matrix.shape[1]) - matrix[0])
        if not parts or "linear" in parts:
            # Without a model, all that tuples say beyond their place is each action's mean effect.
            used = np.arange(regressors.shape[1]) if parts else np.array([2 + HEAT, -1])
            matrix[:, used] += np.outer(spread, _line(regressors[:, used], left_k()))
        residuals_k, ensemble = left_k(), None
        features = _features(tuples.states_c, tuples.inputs[:, : HEAT + 1], tuples.quarters)
        if "grey-box" in parts:
            # Here the ELMs learn habits and weather alone. Given state and action, they take
            # a heater's lag for heat that is lost at each start, and the plan stops storing any.
            features[:, [0, 1, 2 + HEAT]] = 0
        if "elm" in parts:
            ensemble = fit_ensemble(
                features,
                residuals_k,
                rng,
                members=settings.elm_members,
                regularisation=settings.elm_regularisation,
                hidden_nodes=_HIDDEN_NODES,
            )
            residuals_k = residuals_k - ensemble.predict(features)
        seen = np.array([features.min(axis=0), features.max(axis=0)])
        return cls(matrix, spread, ensemble, seen, residuals_k)

    def corrections(self, outlook: Outlook, around_c: Floats) -> Floats:
        """Return the ELMs' part of each step's moves: their tangent plane at a state."""
        steps = len(outlook.time_s)
        if self.ensemble is None:
            return np.zeros((steps, 2, 2, 3))
        probes_c = around_c + np.array([[0, 0], [1, 0], [-1, 0], [0, 0.5], [0, -0.5]])
        step, on, probe = np.indices((steps, 2, len(probes_c))).reshape(3, -1)
        inputs = np.column_stack([outlook.outdoor_c[step], outlook.ghi_w_m2[step], on])
        features = _features(probes_c[probe], inputs, outlook.quarter[step])
        # Sigmoids say nothing sound beyond their data; there the linear part is on its own.
        changes_k = self.ensemble.predict(np.clip(features, *self.seen)).reshape(steps, 2, -1)
        planes = changes_k @ np.linalg.pinv(np.column_stack([probes_c, np.ones(len(probes_c))])).T
        return self.spread[:, None] * planes[:, :, None, :]


def measured_offsets_k(
    tuples: Tuples, support: Support, grid: Grid, virtual_weight: float
) -> Floats:
    """Return how far the measured tuples near each node, for each action, move its virtual one.

    A node's tuple is the weighted mean of its virtual tuple and of the measured ones, which count
    by their membership and are carried to the forecast's weather by the support model.
    """
    indoor, indoor_nodes = _memberships(tuples.states_c[:, 0], grid.indoor_c, 9)
    memory, memory_nodes = _memberships(tuples.states_c[:, 1], grid.memory_c, 5)
    offsets_k = []
    for on in (0, 1):
        weighted = indoor.T * (tuples.on == on)
        total_k, count = (weighted * support.residuals_k) @ memory, weighted @ memory
        offsets_k.append(indoor_nodes @ (total_k / (count + virtual_weight)) @ memory_nodes.T)
    return np.array(offsets_k)[..., None] * support.spread


def _memberships(values_c: Floats, nodes_c: Floats, count: int) -> tuple[Floats, Floats]:
    """Return how values, and nodes, belong to a few wide triangles. Narrow ones would fit noise."""
    peaks_c, width_k = np.linspace(nodes_c[0], nodes_c[-1], count, retstep=True)
    values, nodes = (
        np.maximum(1 - np.abs(c[:, None] - peaks_c) / width_k, 0) for c in (values_c, nodes_c)
    )
    return values, nodes


def _features(states_c: Floats, inputs: Floats, quarters: np.ndarray) -> Floats:
    angle = 2 * np.pi * quarters / QUARTERS_PER_DAY
    return np.column_stack([states_c, inputs, np.sin(angle), np.cos(angle)])


def _line(regressors: Floats, targets: Floats) -> Floats:
    """Return least-squares weights. The last regressor is 1; one that never varied gets none."""
    centres = regressors[:, :-1].mean(axis=0)
    varying = regressors[:, :-1] - centres
    gram = varying.T @ varying
    ridge = np.diag(_LINEAR_RIDGE * gram.diagonal() / len(targets) + 1e-6)
    slopes = np.linalg.solve(gram + ridge, varying.T @ targets)
    return np.append(slopes, targets.mean() - slopes @ centres)


def make_falling(advantages_eur: Floats, grid: Grid, task: Task) -> None:
    """Shape in place. The nodes are the membership functions, so this is isotonic regression."""
    for step, table in enumerate(advantages_eur):
        band_c = task.outlook.low_c[step], task.outlook.high_c[step]
        chosen = table[:, slice(*np.searchsorted(grid.indoor_c, band_c))]
        _pool_rises(chosen.swapaxes(1, 2))


@compiled
def _pool_rises(tables: Floats) -> None:
    """Pool adjacent violators along the last axis. scipy's does one line a call: far too slow."""
    sums, counts = np.empty(tables.shape[2]), np.empty(tables.shape[2], np.int64)
    for table in range(tables.shape[0]):
        for line in range(tables.shape[1]):
            pools = 0
            for node in range(tables.shape[2]):
                total, count = tables[table, line, node], 1
                while pools and total * counts[pools - 1] > sums[pools - 1] * count:
                    pools -= 1
                    total, count = total + sums[pools], count + counts[pools]
                sums[pools], counts[pools], pools = total, count, pools + 1
            node = 0
            for pool in range(pools):
                for _ in range(counts[pool]):
                    tables[table, line, node], node = sums[pool] / counts[pool], node + 1


class LearningPlanner(GridPlanner):
    """Each node's tuple is a support model's virtual one, moved by the measured ones near it."""

    _settings: LearnerSettings

    def _dynamics(self, history: History, outlook: Outlook) -> Dynamics:
        settings = self._settings
        grey_box = self._refit(history) if settings.memory == "filter" else None
        if grey_box:
            tracker, states_c = Tracker.of_grey_box(grey_box, history)
        else:
            tracker, states_c = Tracker.of_running_mean(_mean_weight(settings), history)
        tuples = Tuples.of(history, states_c)
        rng = generator(self._briefing.seed, "support model", outlook.time_s[0])
        support = Support.fit(tuples, tracker, settings, rng)

        moves = linear_moves(support.matrix, outlook)
        moves += support.corrections(outlook, states_c[-STEPS_PER_DAY:].mean(axis=0))
        weight = settings.virtual_weight if settings.virtual_tuples else _WITHOUT_A_MODEL
        offsets_k = partial(measured_offsets_k, tuples, support, virtual_weight=weight)
        noise_k = grey_box.sensor_noise_k if grey_box else support.residuals_k.std()
        return Dynamics(tracker, moves, noise_k, offsets_k)

    def _shape(self, advantages_eur: Floats, grid: Grid, task: Task) -> None:
        if self._settings.shaping:
            make_falling(advantages_eur, grid, task)


def _mean_weight(settings: LearnerSettings) -> float:
    """Return how far the running mean moves to each reading."""
    return 0.0 if settings.memory == "none" else 1 - np.exp(-STEP_S / 60 / settings.memory_minutes)
