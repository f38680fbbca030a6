"""Q-iteration backwards in time, with a Q-function a step on a grid of two temperatures.

Each node and action has one tuple a step, so fitting Q to the targets is storing them. Q is smooth
where the backup rule is not, so the rule is applied exactly at each tuple's next state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from heatlab.controllers.base import Briefing, Outlook
from heatlab.controllers.room.history import History
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import STEPS_PER_HOUR
from heatlab.twin.estimation.room_log import inputs_of
from heatlab.twin.home.compiled import compiled, compiled_loosely, inlined
from heatlab.twin.home.guard import BackupRule, applied_action
from heatlab.twin.home.tariff import energy_cost_eur, is_start, step_objective_eur

_POWER_RIDGE_K2 = 10.0  # holds the slope at 0 until the heater has run in varied weather

Asking = Callable[[int, bool, float, float], bool]
"""From step, previous action, indoor temperature and memory to a request."""

_MARGINS_K = np.array([0.3, 0.2])  # indoor, memory
_FARTHEST_K = 5.0  # from the band and the present state, whatever a young model believes

_CHANCES = ndtr(np.linspace(-4, 4, 257))  # that noise, in its standard deviations, stays below
_FORBIDDEN_EUR = 1e12


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A planning problem without the room."""

    outlook: Outlook
    rule: BackupRule
    power_w: Floats  # that heating takes in each step
    start_cost_eur: float
    discomfort_cost_eur_kh: float
    step_cost_eur: float  # of heating for a typical step: the scale of all advantages

    @classmethod
    def of(
        cls,
        history: History,
        outlook: Outlook,
        briefing: Briefing,
        horizon_hours: int,
        start_reluctance: float,
    ) -> Self:
        """Return the task of a replan. The heater must have been seen both off and on."""
        outlook = outlook.first(horizon_hours * STEPS_PER_HOUR)
        power_w = _expected_power_w(history, outlook.outdoor_c)
        costs_eur = energy_cost_eur(power_w, outlook.price_eur_mwh + outlook.extra_eur_mwh)
        step_cost_eur = max(float(np.abs(costs_eur).mean()), 1e-6)
        return cls(
            outlook=outlook,
            rule=briefing.rule,
            power_w=power_w,
            start_cost_eur=briefing.objective.start_cost_eur + start_reluctance * step_cost_eur,
            discomfort_cost_eur_kh=float(briefing.objective.discomfort_cost_eur_kh),
            step_cost_eur=step_cost_eur,
        )


def has_seen_both_actions(history: History) -> bool:
    """Tell whether there is anything to plan on."""
    applied = history["was_on"][history.follows()]
    return bool(applied.any() and not applied.all())


def _expected_power_w(history: History, outdoor_c: Floats) -> Floats:
    """Return the power above standby, as a line in the outdoor temperature."""
    rows = history.transitions()
    on, power_w = history["was_on"][rows + 1] > 0, history["power_w"][rows + 1]
    running_w, then_c = power_w[on] - power_w[~on].mean(), history["outdoor_c"][rows][on]
    spread_k = then_c - then_c.mean()
    slope_w_k = spread_k @ running_w / (spread_k @ spread_k + _POWER_RIDGE_K2)
    line_w = running_w.mean() + slope_w_k * (outdoor_c - then_c.mean())
    return np.maximum(line_w, running_w.mean() / 2)


def linear_moves(matrix: Floats, outlook: Outlook) -> Floats:
    """Return a linear model's steps along the forecast.

    Indexed by step, action, and next temperature, it holds the weights of indoor, memory and 1.
    """
    moves = np.empty((len(outlook.time_s), 2, 2, 3))
    moves[..., :2] = matrix[:, :2]
    for on in (0, 1):
        inputs = inputs_of(outlook.outdoor_c, outlook.ghi_w_m2, np.full(len(moves), on))
        moves[:, on, :, 2] = np.column_stack(inputs) @ matrix[:, 2:].T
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
        reached_c = reached_c[:, :2]
        least_c, most_c = reached_c.min(axis=0), reached_c.max(axis=0)
        least_c[0], most_c[0] = min(least_c[0], low_c.min()), max(most_c[0], high_c.max())
        limits_c = (
            min(low_c.min(), *state_c) - _FARTHEST_K,
            max(high_c.max(), *state_c) + _FARTHEST_K,
        )
        first_c, last_c = np.clip([least_c, most_c], *limits_c)
        return cls(*map(np.linspace, first_c - _MARGINS_K, last_c + _MARGINS_K, nodes))


def course(state_c: Floats, moves: Floats, task: Task, ask: Asking) -> Floats:
    """Return the two states that a policy is expected to lead to, and the action, a row a step."""
    air_c, memory_c = state_c.tolist()
    mode, states_c = 0, []
    band = task.outlook.low_c.tolist(), task.outlook.high_c.tolist()
    for step, (move, low_c, high_c) in enumerate(zip(moves.tolist(), *band, strict=False)):
        requested = ask(step, bool(task.rule.is_on[mode]), air_c, memory_c)
        on, mode = task.rule.step(mode, requested, air_c, low_c, high_c)
        states_c.append((air_c, memory_c, on))
        air_c, memory_c = (min(max(a * air_c + b * memory_c + c, -99), 99) for a, b, c in move[on])
    return np.array(states_c)


def _never(*state: object) -> bool:
    return False


def _always(*state: object) -> bool:
    return True


def advantages_eur(
    grid: Grid, moves: Floats, offsets_k: Floats | None, task: Task, noise_k: float, steps: int
) -> Floats:
    """Return what heating saves over not heating, by step, previous action and node.

    A node's next state is its `moves` plus its `offsets_k`, which are indexed by action and node.
    Only the first `steps` steps are returned.
    """
    rule, outlook = task.rule, task.outlook
    if offsets_k is None:
        offsets_k = np.zeros((2, len(grid.indoor_c), len(grid.memory_c), 2))
    if not (np.isfinite(moves).all() and np.isfinite(offsets_k).all()):
        raise ValueError("the model of the room is not finite")  # it would index outside Q
    # What the rule makes of each request, in each mode, below, inside and above a band of 0 to 2.
    on, locked = rule.is_on[:, None, None], rule.is_locked[:, None, None]
    zone, asked = np.array([[-1], [1], [3]]), np.array([False, True])
    applied = applied_action(asked, zone, 0, 2, on, rule.latch, locked)
    following = rule.next_mode[np.arange(len(applied))[:, None, None], applied.astype(int)]
    # An edge that is sharper than the grid would fall between its nodes by chance.
    blur_k = max(noise_k, (grid.indoor_c[1] - grid.indoor_c[0]) / 2)
    prices = outlook.price_eur_mwh + outlook.extra_eur_mwh
    return _iterate(
        grid.indoor_c,
        grid.memory_c,
        moves,
        offsets_k,
        np.column_stack([task.power_w, prices, outlook.low_c, outlook.high_c]),
        rule.is_on,
        rule.next_mode,
        following,
        task.start_cost_eur,
        task.discomfort_cost_eur_kh,
        blur_k,
        min(steps, len(moves)),
    )


@compiled
def _iterate(
    indoor_c: Floats,
    memory_c: Floats,
    moves: Floats,
    offsets_k: Floats,
    series: Floats,
    is_on: Bools,
    next_mode: Ints,
    following: Ints,
    start_eur: float,
    discomfort_eur_kh: float,
    blur_k: float,
    steps: int,
) -> Floats:
    """Q is indexed by the mode that an action leads to, and leaves out that action's start."""
    modes, rows, columns = len(is_on), len(indoor_c), len(memory_c)
    q, later = np.zeros((modes, rows, columns)), np.zeros((modes, rows, columns))
    advantages = np.empty((steps, 2, rows, columns))
    for step in range(len(moves) - 1, -1, -1):
        power_w, price, low_c, high_c = series[step]
        _, _, next_low_c, next_high_c = series[min(step + 1, len(moves) - 1)]
        for mode in range(modes):
            on = int(is_on[mode])
            stay, switch = next_mode[mode, on], next_mode[mode, 1 - on]
            tolls_eur = np.full((3, 2), _FORBIDDEN_EUR)
            for zone in range(3):
                for reached in following[mode, zone]:
                    starts = is_start(is_on[reached], is_on[mode])
                    tolls_eur[zone, int(reached != stay)] = start_eur * starts
            _expect(
                q[mode],
                later[stay].ravel(),
                later[switch].ravel(),
                tolls_eur,
                indoor_c,
                memory_c,
                moves[step, on],
                offsets_k[on],
                (next_low_c, next_high_c, blur_k),
            )
            for row in range(rows):
                now_eur = step_objective_eur(
                    on * power_w, price, 0, indoor_c[row], low_c, high_c, 0.0, discomfort_eur_kh
                )
                for column in range(columns):
                    q[mode, row, column] += now_eur
        if step < steps:
            for was_on in range(2):
                off, heating = q[next_mode[was_on, 0]], q[next_mode[was_on, 1]]
                for row in range(rows):
                    for column in range(columns):
                        saved_eur = off[row, column] - heating[row, column]
                        advantages[step, was_on, row, column] = saved_eur - start_eur * (1 - was_on)
        q, later = later, q
    return advantages


@compiled_loosely
def _expect(
    expected_eur: Floats,
    staying_q: Floats,
    switching_q: Floats,
    tolls_eur: Floats,
    indoor_c: Floats,
    memory_c: Floats,
    move: Floats,
    offsets_k: Floats,
    band: tuple[float, float, float],
) -> None:
    """Fill in the cost from each node's next state on, where the better allowed action is taken.

    `tolls_eur` has a row for a reading below, inside and above the band: what staying and
    switching cost there. Nearly all of a replan is spent here.
    """
    rows, columns = expected_eur.shape
    per_indoor_k, per_memory_k = 1 / (indoor_c[1] - indoor_c[0]), 1 / (memory_c[1] - memory_c[0])
    (a, b, c), (d, e, f), (low_c, high_c, blur_k) = move[0], move[1], band
    (stay_below, switch_below), (stay, switch), (stay_above, switch_above) = (
        tolls_eur[0],
        tolls_eur[1],
        tolls_eur[2],
    )
    for row in range(rows):
        for column in range(columns):
            air_c = a * indoor_c[row] + b * memory_c[column] + c + offsets_k[row, column, 0]
            slow_c = d * indoor_c[row] + e * memory_c[column] + f + offsets_k[row, column, 1]
            i, di = _cell((air_c - indoor_c[0]) * per_indoor_k, rows)
            j, dj = _cell((slow_c - memory_c[0]) * per_memory_k, columns)
            # The memory moves a small part of a cell in a step. Straight lines would blur it a
            # little at each of hundreds of steps, so along it the weights are those of a cubic.
            inner = 0 < j < columns - 2
            bend = inner * dj * (1 - dj) / 6
            w0, w3 = -bend * (2 - dj), -bend * (1 + dj)
            weights = w0, 1 - dj - 2 * w0 + w3, dj + w0 - 2 * w3, w3
            at = i * columns + j
            nodes = at - inner, at, at + 1, at + 1 + inner
            staying = _between(staying_q, nodes, weights, columns, di)
            if low_c + 4 * blur_k < air_c < high_c - 4 * blur_k and switch == _FORBIDDEN_EUR:
                expected_eur[row, column] = staying + stay
                continue
            switching = _between(switching_q, nodes, weights, columns, di)
            below, above = _chance((low_c - air_c) / blur_k), _chance((air_c - high_c) / blur_k)
            expected_eur[row, column] = (
                below * min(staying + stay_below, switching + switch_below)
                + (1 - below - above) * min(staying + stay, switching + switch)
                + above * min(staying + stay_above, switching + switch_above)
            )


@inlined
def _cell(position: float, nodes: int) -> tuple[int, float]:
    position = min(max(position, 0.0), nodes - 1.000001)
    return int(position), position - int(position)


@inlined
def _between(
    q: Floats, nodes: tuple[int, ...], weights: tuple[float, ...], columns: int, di: float
) -> float:
    cooler = warmer = 0.0
    for k in range(4):  # unsigned positions spare the check for counting from the end
        cooler += weights[k] * q[np.uint64(nodes[k])]
        warmer += weights[k] * q[np.uint64(nodes[k] + columns)]
    return cooler + di * (warmer - cooler)


@inlined
def _chance(deviations: float) -> float:
    return _CHANCES[np.uint64(min(max(deviations * 32 + 128.5, 0.0), 256.0))]
