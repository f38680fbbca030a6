"""A grid of indoor temperature and memory, and where each of its nodes goes in a step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from heatlab.controllers.planning.task import Task
from heatlab.controllers.protocol import Outlook
from heatlab.twin.arrays import Floats
from heatlab.twin.estimation.grey_box import drivers

Asking = Callable[[int, bool, float, float], bool]
"""From step, previous action, indoor temperature and memory to a request."""

_MARGINS_K = np.array([0.3, 0.2])  # indoor, memory
_FARTHEST_K = 5.0  # from the band and the present state, whatever a young model believes


def linear_moves(stepping: Floats, outlook: Outlook) -> Floats:
    """Return a linear model's steps along the forecast.

    Indexed by step, action, and next temperature, it holds the weights of indoor, memory and 1.
    """
    moves = np.empty((len(outlook.time_s), 2, 2, 3))
    moves[..., :2] = stepping[:, :2]
    for on in (0, 1):
        acting = drivers(outlook.outdoor_c, outlook.ghi_w_m2, np.full(len(moves), on))
        moves[:, on, :, 2] = np.column_stack(acting) @ stepping[:, 2:].T
    return moves


@dataclass(frozen=True, eq=False)
class Grid:
    """Evenly spaced nodes, each the peak of a triangular membership function."""

    indoor_c: Floats
    memory_c: Floats

    @classmethod
    def around(cls, state_c: Floats, moves: Floats, task: Task, nodes: tuple[int, int]) -> Self:
        """Return a grid over the states between never asking for heat and always asking."""
        low_c, high_c = task.outlook.low_c, task.outlook.high_c
        reached_c = np.vstack([course(state_c, moves, task, ask) for ask in (_never, _always)])
        least_c, most_c = reached_c.min(axis=0), reached_c.max(axis=0)
        least_c[0], most_c[0] = min(least_c[0], low_c.min()), max(most_c[0], high_c.max())
        limits_c = (
            min(low_c.min(), *state_c) - _FARTHEST_K,
            max(high_c.max(), *state_c) + _FARTHEST_K,
        )
        first_c, last_c = np.clip([least_c, most_c], *limits_c)
        return cls(*map(np.linspace, first_c - _MARGINS_K, last_c + _MARGINS_K, nodes))


def course(state_c: Floats, moves: Floats, task: Task, ask: Asking) -> Floats:
    """Return the states, a row a step, that a policy is expected to lead to."""
    air_c, memory_c = state_c.tolist()
    mode, states_c = 0, []
    band = task.outlook.low_c.tolist(), task.outlook.high_c.tolist()
    for step, (move, low_c, high_c) in enumerate(zip(moves.tolist(), *band, strict=False)):
        states_c.append((air_c, memory_c))
        requested = ask(step, bool(task.rule.is_on[mode]), air_c, memory_c)
        on, mode = task.rule.step(mode, requested, air_c, low_c, high_c)
        air_c, memory_c = (min(max(a * air_c + b * memory_c + c, -99), 99) for a, b, c in move[on])
    return np.array(states_c)


def _never(*state: object) -> bool:
    return False


def _always(*state: object) -> bool:
    return True
