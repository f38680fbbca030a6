"""From a batch to a policy, as published: virtual tuples, fitted Q-iteration on trees, shaping.

Shaping redraws a policy on triangular membership functions, so that it falls with the temperature.
The result is a table, so acting on it costs next to nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded

from heatlab.controllers.base import Briefing, Observation, Outlook, PolicyMap, State
from heatlab.controllers.paper.batch import (
    INDOOR,
    OUTDOOR,
    SUN,
    WAS_ON,
    Batch,
    SupportModel,
    measured_batch,
    next_visits,
    quarters,
    running_power_w,
    virtual_batch,
)
from heatlab.controllers.paper.trees import fitted_q
from heatlab.controllers.room.elm import fit_ensemble
from heatlab.controllers.room.grid import has_seen_both_actions
from heatlab.controllers.room.history import History
from heatlab.controllers.room.settings import LearnerSettings
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.randomness import generator
from heatlab.twin.core.time import (
    QUARTER_S,
    STEP_S,
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    STEPS_PER_HOUR,
)
from heatlab.twin.home.tariff import Objective, is_start, step_objective_eur

_SWITCH_LEVEL = 0.5

# Least squares says nothing of a node without samples. These weights, far below a sample's 1,
# make it follow its neighbours in temperature, or else be off.
SMOOTHING = 1e-3
SHRINKING = 1e-6
_TOLERANCE = 1e-9
_MOST_ITERATIONS = 60

_TIE_EUR = 1e-9  # a smaller advantage is rounding, and no reason to heat


@dataclass(frozen=True, eq=False)
class TreePlan:
    """Asks for heat where its level, linear between the temperature nodes, is 0.5 or more."""

    start_s: int
    indoor_c: Floats
    levels: Floats  # previous action, step, temperature node

    def request(self, seen: Observation) -> bool:
        """Return whether to ask for heat. Outside the plan's time, the answer is no."""
        step = (seen.time_s - self.start_s) // STEP_S
        if not 0 <= step < self.levels.shape[1]:
            return False
        level = np.interp(seen.measured_c, self.indoor_c, self.levels[int(seen.was_on), step])
        return bool(level >= _SWITCH_LEVEL)

    def policy_map(self) -> PolicyMap:
        """Return where the plan starts a heater that is off, for each quarter-hour."""
        steps = np.arange(0, self.levels.shape[1] - 1, QUARTER_S // STEP_S)
        indoor_c = PolicyMap.temperatures(self.indoor_c[0], self.indoor_c[-1])
        levels = np.array(
            [np.interp(indoor_c, self.indoor_c, row) for row in self.levels[0, steps]]
        )
        time_s = self.start_s + STEP_S * steps
        return PolicyMap(time_s=time_s, indoor_c=indoor_c, on=levels >= _SWITCH_LEVEL)

    def save_state(self) -> State:
        """Return the table."""
        return {"start_s": self.start_s, "indoor_c": self.indoor_c, "levels": self.levels}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the plan that saved `state`."""
        return cls(state["start_s"], np.asarray(state["indoor_c"]), np.asarray(state["levels"]))


def memberships(values: Floats, nodes: Floats) -> sparse.csr_array:
    """Return each value's membership of each node: a row a value. Beyond the ends it is flat."""
    below, part = _locate(values, nodes)
    return _rows(np.column_stack([1 - part, part]), below[:, None] + [0, 1], len(nodes))


def shape(
    times: Floats, indoor_c: Floats, policy: Floats, time_nodes: Floats, indoor_nodes_c: Floats
) -> Floats:
    """Return the weights, a row a time node, that fit `policy` best without rising along a row.

    The first three arguments have a value a sample. Each axis needs two nodes or more.
    """
    rows, columns = len(time_nodes), len(indoor_nodes_c)
    (row, later), (column, warmer) = _locate(times, time_nodes), _locate(indoor_c, indoor_nodes_c)
    corners = [(1 - later) * (1 - warmer), (1 - later) * warmer, later * (1 - warmer)]
    design = _rows(
        np.column_stack([*corners, later * warmer]),
        (row * columns + column)[:, None] + [0, 1, columns, columns + 1],
        rows * columns,
    )
    # Only neighbouring nodes share samples, so the normal equations are a narrow band.
    gram = design.T @ design
    band = np.zeros((columns + 2, rows * columns))
    for offset in (0, 1, columns - 1, columns, columns + 1):
        band[offset, : rows * columns - offset] = gram.diagonal(offset)
    band[0] += SHRINKING
    return _falling_least_squares(band, (design.T @ policy).reshape(rows, columns))


def _locate(values: Floats, nodes: Floats) -> tuple[np.ndarray, Floats]:
    """Return the node below each value, and how far it is towards the next."""
    position = np.interp(values, nodes, np.arange(len(nodes)))
    below = np.minimum(position.astype(np.int64), len(nodes) - 2)
    return below, position - below


def _rows(values: Floats, columns: np.ndarray, width: int) -> sparse.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))


def _falling_least_squares(band: Floats, moment: Floats) -> Floats:
    """Solve the normal equations under the constraints, by a primal-dual interior-point method.

    Each constraint ties two neighbours, so a Newton step is one banded solve, whatever the grid.
    """
    weights = np.zeros_like(moment)
    slack = np.ones((moment.shape[0], moment.shape[1] - 1))
    force = np.ones_like(slack)
    for _ in range(_MOST_ITERATIONS):
        gap = float((slack * force).mean())
        if gap < _TOLERANCE:
            break
        stiffness = force / slack
        pull = force + 0.1 * gap / slack
        goal = _solve(band, stiffness + SMOOTHING, moment + _spread(pull))
        slack_step = -np.diff(goal) - slack
        force_step = 0.1 * gap / slack - force - stiffness * slack_step
        steepest = max((-slack_step / slack).max(), (-force_step / force).max())
        length = 0.99 / max(steepest, 0.99)
        weights += length * (goal - weights)
        slack, force = slack + length * slack_step, force + length * force_step
    return np.minimum.accumulate(weights, axis=1)  # exactly falling, rounding included


def _spread(on_drops: Floats) -> Floats:
    """Apply the transpose of taking each row's drops."""
    return np.diff(on_drops, prepend=0, append=0)


def _solve(band: Floats, springs: Floats, right: Floats) -> Floats:
    """Solve the banded system with a spring added between neighbours in each row."""
    to_next = np.column_stack([springs, np.zeros(len(springs))]).ravel()
    system = band.copy()
    system[0] += to_next + np.roll(to_next, 1)
    system[1] -= to_next
    return solveh_banded(system, right.ravel(), lower=True, check_finite=False).reshape(right.shape)


def elm_support(
    history: History, outlook: Outlook, briefing: Briefing, settings: LearnerSettings
) -> SupportModel | None:
    """Return the ELM ensemble of the history, or None if it is not wanted or has no data."""
    batch = measured_batch(history, outlook, briefing.rule.latch)
    if not settings.virtual_tuples or not len(batch):
        return None
    ensemble = fit_ensemble(
        np.column_stack([batch.states, batch.applied]),
        batch.next_states[:, INDOOR] - batch.states[:, INDOOR],
        generator(briefing.seed, "support model", outlook.time_s[0]),
        members=settings.elm_members,
        regularisation=settings.elm_regularisation,
    )
    return lambda states, applied: ensemble.predict(np.column_stack([states, applied]))


def tree_plan(
    history: History,
    outlook: Outlook,
    briefing: Briefing,
    settings: LearnerSettings,
    support: SupportModel | None,
) -> TreePlan | None:
    """Return a plan from now on, or None until the heater has been seen both off and on."""
    if not has_seen_both_actions(history):
        return None
    batch = measured_batch(history, outlook, briefing.rule.latch)
    if support is not None:
        batch += virtual_tuples(batch, outlook, briefing, settings, support)
    return batch_plan(batch, running_power_w(history), outlook, briefing, settings)


def virtual_tuples(
    measured: Batch,
    outlook: Outlook,
    briefing: Briefing,
    settings: LearnerSettings,
    support: SupportModel,
) -> Batch:
    """Return the virtual tuples of this replan."""
    return virtual_batch(
        measured,
        support,
        outlook,
        briefing.rule.latch,
        generator(briefing.seed, "virtual tuples", outlook.time_s[0]),
        wanted=settings.virtual_tuples,
        draws=settings.virtual_draws,
        radius=settings.virtual_radius,
    )


def batch_plan(
    batch: Batch, power_w: float, outlook: Outlook, briefing: Briefing, settings: LearnerSettings
) -> TreePlan:
    """Return the plan that fitted Q-iteration finds on a batch, shaped if the settings say so."""
    horizon = settings.horizon_hours * STEPS_PER_HOUR
    # One step more, since the next plan takes effect a step after it is made.
    forecast = outlook.first(min(max(horizon, STEPS_BETWEEN_REPLANS) + 1, STEPS_PER_DAY))

    def greedy(steps: Ints, indoor_c: Floats) -> Bools:
        """Tell where heating has the lower Q along the forecast: a row a previous action."""
        off_eur, on_eur = fitted_q(
            batch.states,
            batch.requested,
            coming_costs_eur(batch, outlook, power_w, briefing.objective),
            with_forecast(batch.next_states, forecast),
            _states_along(forecast, steps, indoor_c),
            generator(briefing.seed, "trees", outlook.time_s[0]),
            iterations=horizon,
            trees=settings.trees,
            min_split=settings.tree_min_split,
            fitting=settings.tree_fitting,
        )
        return (on_eur < off_eur - _TIE_EUR).reshape(2, -1)

    visits = next_visits(forecast)
    quarter_starts = visits[forecast.quarter]  # the state's clock stands still within a quarter
    indoor_c = PolicyMap.temperatures(forecast.low_c.min(), forecast.high_c.max())
    if settings.shaping:
        indoor_c = np.linspace(indoor_c[0], indoor_c[-1], settings.shaping_temperatures)
        states = batch.states[_can_choose(batch.states, forecast)]
        steps, sample_c = visits[quarters(states)], states[:, INDOOR]
        spacing = settings.shaping_minutes * 60 / STEP_S
        nodes = np.arange(0, len(forecast.time_s) - 1 + spacing, spacing)
        along = memberships(quarter_starts.astype(float), nodes)
        policies = greedy(steps, sample_c).astype(float)
        samples = steps.astype(float), sample_c
        levels = [along @ shape(*samples, policy, nodes, indoor_c) for policy in policies]
    else:
        steps, grid_c = np.meshgrid(quarter_starts, indoor_c, indexing="ij")
        levels = list(greedy(steps.ravel(), grid_c.ravel()).reshape(2, *steps.shape))
    return TreePlan(int(outlook.time_s[0]), indoor_c, np.array(levels, dtype=float))


def coming_costs_eur(
    batch: Batch, outlook: Outlook, power_w: float, objective: Objective
) -> Floats:
    """Return what each tuple would cost when its quarter of the day next comes."""
    at = next_visits(outlook)[quarters(batch.states)]
    return step_objective_eur(
        power_w * batch.applied,
        (outlook.price_eur_mwh + outlook.extra_eur_mwh)[at],
        is_start(batch.applied, batch.states[:, WAS_ON] > 0),
        batch.states[:, INDOOR],
        outlook.low_c[at],
        outlook.high_c[at],
        objective.start_cost_eur,
        objective.discomfort_cost_eur_kh,
    )


def with_forecast(states: Floats, forecast: Outlook) -> Floats:
    """Return the states with the forecast's weather, in the quarters that it covers."""
    covered = np.isin(quarters(states), forecast.quarter)
    at = next_visits(forecast)[quarters(states)[covered]]
    states = states.copy()
    states[covered, OUTDOOR], states[covered, SUN] = forecast.outdoor_c[at], forecast.ghi_w_m2[at]
    return states


def _can_choose(states: Floats, forecast: Outlook) -> Bools:
    """Tell which states are in the forecast's quarters, and within their band."""
    at, indoor_c = next_visits(forecast)[quarters(states)], states[:, INDOOR]
    in_band = (forecast.low_c[at] < indoor_c) & (indoor_c <= forecast.high_c[at])
    return in_band & np.isin(quarters(states), forecast.quarter)


def _states_along(forecast: Outlook, steps: Ints, indoor_c: Floats) -> Floats:
    """Return states at steps of the forecast: first all after off, then all after on."""
    weather = forecast.outdoor_c[steps], forecast.ghi_w_m2[steps]
    columns = (forecast.quarter[steps], indoor_c, *weather)
    return np.vstack([np.column_stack([*columns, np.full(len(steps), on)]) for on in (0.0, 1.0)])
