"""A learner's part in planning on a grid: tuples along the forecast, and shaping."""

from functools import partial

import numpy as np

from heatlab.controllers.history import History
from heatlab.controllers.learning.falling import make_falling
from heatlab.controllers.learning.settings import LearnerSettings
from heatlab.controllers.learning.support import Support, Tuples, measured_offsets_k
from heatlab.controllers.planning.grid import Grid, linear_moves
from heatlab.controllers.planning.planner import Dynamics, GridPlanner
from heatlab.controllers.planning.task import Task
from heatlab.controllers.planning.tracker import Tracker
from heatlab.controllers.protocol import Outlook
from heatlab.twin.arrays import Floats
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY
from heatlab.twin.randomness import generator

_WITHOUT_A_MODEL = 1.0  # the weight of an action's mean effect beside the tuples near a node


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

        moves = linear_moves(support.stepping, outlook)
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
