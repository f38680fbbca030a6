"""The tuples that a learner learns from.

Measured ones come from its history. Virtual ones are what a support model expects where nothing has
been measured.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from heatlab.controllers.base import Outlook
from heatlab.controllers.room.history import History
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import QUARTER_S, QUARTERS_PER_DAY, STEP_S
from heatlab.twin.home.guard import applied_action

STATE_COLUMNS = ("quarter", "measured_c", "outdoor_c", "ghi_w_m2", "was_on")
QUARTER, INDOOR, OUTDOOR, SUN, WAS_ON = range(len(STATE_COLUMNS))

SupportModel = Callable[[Floats, Bools], Floats]
"""From states and physical actions to the change of the indoor temperature over a step."""

_BEYOND_BAND_K = 0.5  # the backup rule's own states need tuples too


@dataclass(frozen=True, eq=False)
class Batch:
    """Tuples (x, u, x', physical action). A state is a row: `STATE_COLUMNS`, then any others."""

    states: Floats
    requested: Bools
    next_states: Floats

    def __len__(self) -> int:
        return len(self.states)

    def __add__(self, other: Self) -> Self:
        parts = ([getattr(batch, f.name) for batch in (self, other)] for f in fields(self))
        return type(self)(*map(np.concatenate, parts))

    @property
    def applied(self) -> Bools:
        """The physical actions, which the next states remember."""
        return self.next_states[:, WAS_ON] > 0


def quarters(states: Floats) -> Ints:
    """Return each state's quarter of the day, as an index."""
    return states[:, QUARTER].astype(np.int64)


def next_visits(outlook: Outlook) -> Ints:
    """Return, for each quarter of the day, where in the outlook it next comes.

    A quarter that does not come, as when the clocks go forward, takes the one before it.
    """
    seen, first = np.unique(outlook.quarter, return_index=True)
    return first[np.searchsorted(seen, np.arange(QUARTERS_PER_DAY), side="right") - 1]


def backup_action(states: Floats, requested: Bools, outlook: Outlook, latch: bool) -> Bools:
    """Return what the backup rule makes of requests, with the coming band of their quarter."""
    at = next_visits(outlook)[quarters(states)]
    low_c, high_c = outlook.low_c[at], outlook.high_c[at]
    return applied_action(requested, states[:, INDOOR], low_c, high_c, states[:, WAS_ON] > 0, latch)


def measured_batch(history: History, outlook: Outlook, latch: bool) -> Batch:
    """Return the history's transitions.

    Where the backup rule does not explain what was applied, someone else chose it. Then that
    choice is the tuple's action, so that a learner also learns while it only watches.
    """
    rows = history.transitions()
    table = np.column_stack([history[column] for column in STATE_COLUMNS])
    own = Batch(table[rows], history["requested"][rows] > 0, table[rows + 1])
    obeyed = backup_action(own.states, own.requested, outlook, latch) == own.applied
    return Batch(own.states, np.where(obeyed, own.requested, own.applied), own.next_states)


def running_power_w(history: History) -> float:
    """Return the heater's mean electric power while on, or 0 if it has not been seen to run."""
    power_w = history["power_w"][history["was_on"] > 0]
    return float(power_w.mean()) if len(power_w) else 0.0


def virtual_batch(
    measured: Batch,
    support: SupportModel,
    outlook: Outlook,
    latch: bool,
    rng: np.random.Generator,
    *,
    wanted: int,
    draws: int,
    radius: float,
) -> Batch:
    """Return the first `wanted` of `draws` random tuples that are far from all measured ones.

    Distances are taken with each feature scaled to [0, 1]. Further features, like the weather,
    stay as they are over the step.
    """
    low, high = _state_box(measured.states, outlook)
    states = rng.uniform(low, high, (draws, len(low)))
    states[:, QUARTER] = rng.integers(QUARTERS_PER_DAY, size=draws)
    states[:, WAS_ON] = rng.integers(2, size=draws)
    requested = rng.random(draws) < 0.5

    span = np.where(high > low, high - low, 1.0)
    far = is_far(states / span, requested, measured.states / span, measured.requested, radius)
    kept = np.flatnonzero(far)[:wanted]
    states, requested = states[kept], requested[kept]

    applied = backup_action(states, requested, outlook, latch)
    next_states = states.copy()
    next_states[:, INDOOR] += support(states, applied)
    next_states[:, WAS_ON] = applied
    # As with measured tuples, one step in three ends its quarter.
    ends_quarter = rng.random(len(kept)) < STEP_S / QUARTER_S
    next_states[:, QUARTER] = (states[:, QUARTER] + ends_quarter) % QUARTERS_PER_DAY
    return Batch(states, requested, next_states)


def is_far(
    states: Floats, actions: Bools, known_states: Floats, known_actions: Bools, radius: float
) -> Bools:
    """Tell for each pair whether every known one is beyond `radius`, by ‖x − x′‖ + ‖u − u′‖."""
    far = np.ones(len(states), dtype=bool)
    for action in np.unique(known_actions):
        reach = radius - (actions != action)
        rows = np.flatnonzero(reach >= 0)
        tree = KDTree(known_states[known_actions == action], balanced_tree=False)
        distance, _ = tree.query(states[rows], distance_upper_bound=radius + 1e-9)
        far[rows] &= distance > reach[rows]
    return far


def _state_box(states: Floats, outlook: Outlook) -> tuple[Floats, Floats]:
    """Return the corners of the state space: the band, and all weather seen or forecast."""
    low, high = states.min(axis=0), states.max(axis=0)
    for column, coming in ((OUTDOOR, outlook.outdoor_c), (SUN, outlook.ghi_w_m2)):
        low[column], high[column] = min(low[column], coming.min()), max(high[column], coming.max())
    low[[QUARTER, WAS_ON]], high[[QUARTER, WAS_ON]] = 0, (QUARTERS_PER_DAY - 1, 1)
    low[INDOOR] = outlook.low_c.min() - _BEYOND_BAND_K
    high[INDOOR] = outlook.high_c.max() + _BEYOND_BAND_K
    return low, high
