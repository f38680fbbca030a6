"""The best schedule in hindsight, by forward label setting.

A label is an exact state (air, mass, mode of the backup rule) with the cost of the way there. Each
step takes every label through both requests, and keeps the cheapest in each small cell of states.
So the schedule is exactly feasible, and only as far from the best as the cells are wide.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, slot_of, wall_times
from heatlab.twin.data.inputs import Loaded
from heatlab.twin.feeds.prices import PriceFeed
from heatlab.twin.feeds.series import window
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.guard import BackupRule, Comfort, applied_action
from heatlab.twin.home.network import advance, reading_c
from heatlab.twin.home.tariff import Objective, is_start, step_objective_eur
from heatlab.twin.plants.room import Room

_CELL_K = np.array([0.05, 0.02])  # air, mass
# A step of heating must cross several cells, or the label that waits would always oust it.
_CELLS_PER_STEP_OF_HEAT = np.array([8, 3.75])
# Where the states spread further or the labels grow more numerous than this, the cells widen.
_MOST_CELLS = 4_000_000
_MOST_LABEL_STEPS = 7e8
_BLOCK_STEPS = 60  # the actions of a block fit in one integer, so the way back costs little memory
_AIR, _MASS, _COST = range(3)
_MODE, _PARENT, _ACTIONS = range(3)


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """A room, its rules, and for each step all that will happen to it."""

    room: Room
    rule: BackupRule
    objective: Objective
    outdoor_c: Floats
    ghi_w_m2: Floats
    gain_w: Floats
    noise_k: Floats
    power_w: Floats  # while on
    price_eur_mwh: Floats  # with any extra cost
    low_c: Floats
    high_c: Floats
    initial_c: tuple[float, float]  # air and mass
    initial_mode: int  # of the backup rule

    @classmethod
    def of(
        cls,
        span: Span,
        room: Room,
        comfort: Comfort,
        objective: Objective,
        weather: Loaded,
        prices: PriceFeed,
        start: tuple[float, float, int] | None = None,
    ) -> Self:
        """Return the problem of a run. One of cooling is mirrored into one of heating.

        `start` is the air and mass temperature and the backup rule's mode, if not a new run's.
        """
        air_c, mass_c, mode = start or (room.initial_c, room.initial_c, 0)
        steps = span.start_s, span.steps
        wall_s = wall_times(span.times_s(), span.timezone)
        low_c, high_c = comfort.band().at(wall_s)
        outdoor_c = window(weather, "outdoor_c", *steps)
        problem = cls(
            room=room,
            rule=comfort.rule(),
            objective=objective,
            outdoor_c=outdoor_c,
            ghi_w_m2=window(weather, "ghi_w_m2", *steps),
            gain_w=room.weekly_gain_w()[slot_of(wall_s)],
            noise_k=np.array(
                [room.noise_k(span.seed, t, span.home_number) for t in span.times_s().tolist()]
            ),
            power_w=room.power_w(outdoor_c, comfort.cooling),
            price_eur_mwh=prices.paid_eur_mwh(*steps) + prices.extra_eur_mwh(*steps),
            low_c=low_c,
            high_c=high_c,
            initial_c=(air_c, mass_c),
            initial_mode=mode,
        )
        return problem._mirrored() if comfort.cooling else problem

    def _mirrored(self) -> Self:
        """Turn every temperature and gain over. Around zero, that changes no rounding."""
        return replace(
            self,
            initial_c=(-self.initial_c[0], -self.initial_c[1]),
            rule=replace(self.rule, cooling=False),
            outdoor_c=-self.outdoor_c,
            ghi_w_m2=-self.ghi_w_m2,
            gain_w=-self.gain_w,
            noise_k=-self.noise_k,
            low_c=-self.high_c,
            high_c=-self.low_c,
        )

    @property
    def steps(self) -> int:
        return len(self.outdoor_c)


def best_schedule(problem: Problem, refinement: float | None = None) -> tuple[Bools, float]:
    """Return the action of each step, and the objective. `refinement` divides the cells' sides."""
    if refinement is None:  # in a short run one lost label weighs more, and time is no concern
        refinement = float(np.clip(np.sqrt(25 * STEPS_PER_DAY / problem.steps), 1, 5))
    room, rule, objective = problem.room, problem.rule, problem.objective
    weather = problem.outdoor_c, problem.ghi_w_m2, problem.gain_w, problem.noise_k
    series = np.column_stack(
        [*weather, problem.power_w, problem.price_eur_mwh, problem.low_c, problem.high_c]
    )
    plant = room.network().discretised(), float(room.heat_w), float(room.sensor_resolution_k)
    modes = rule.is_on, rule.is_locked, rule.next_mode
    rates = float(objective.start_cost_eur), float(objective.discomfort_cost_eur_kh)
    heated_k = room.heat_w * STEP_S / np.array([room.air_capacity_j_k, room.mass_capacity_j_k])
    cell_k = np.minimum(_CELL_K, heated_k / _CELLS_PER_STEP_OF_HEAT) / refinement
    cells, widening = np.full(_MOST_CELLS, -1, np.int32), 1.0
    most_labels = np.clip(_MOST_LABEL_STEPS / problem.steps, 10_000, 300_000)

    states, links = np.array([[*problem.initial_c, 0.0]]), np.zeros((1, 3), np.int64)
    links[0, _MODE] = problem.initial_mode
    blocks = []
    for first in range(0, problem.steps, _BLOCK_STEPS):
        links[:, _PARENT], links[:, _ACTIONS] = np.arange(len(links)), 0
        for bit, now in enumerate(series[first : first + _BLOCK_STEPS]):
            states, links = _branch(states, links, bit, now, *plant, rule.latch, *modes, *rates)
            kept = _cheapest(states, links, cell_k * widening, len(rule.is_on), cells)
            states, links = states.take(kept, axis=0), links.take(kept, axis=0)
            widening = max(widening * (1.05 if len(kept) > most_labels else 0.999), 1.0)
        blocks.append((links[:, _PARENT].astype(np.int32), links[:, _ACTIONS].copy()))

    label, backwards = int(states[:, _COST].argmin()), []
    for parents, actions in reversed(blocks):
        backwards.append((actions[label] >> np.arange(_BLOCK_STEPS)) & 1)
        label = parents[label]
    return np.concatenate(backwards[::-1])[: problem.steps] > 0, float(states[:, _COST].min())


@compiled
def _branch(
    states: Floats,
    links: Ints,
    bit: int,
    now: Floats,
    matrix: Floats,
    heat_w: float,
    resolution_k: float,
    latch: bool,
    is_on: Bools,
    is_locked: Bools,
    next_mode: Ints,
    start_eur: float,
    discomfort_eur_kh: float,
) -> tuple[Floats, Ints]:
    """Return the labels one step on: one for each action that the backup rule lets through."""
    outdoor_c, ghi_w_m2, gain_w, noise_k, power_w, price, low_c, high_c = now
    new_states, new_links = np.empty((2 * len(states), 3)), np.empty((2 * len(states), 3), np.int64)
    count = 0
    for label in range(len(states)):
        air_c, mass_c, mode = states[label, _AIR], states[label, _MASS], links[label, _MODE]
        seen_c = reading_c(air_c, noise_k, resolution_k)
        for on in (False, True):
            if applied_action(on, seen_c, low_c, high_c, is_on[mode], latch, is_locked[mode]) != on:
                continue
            new_states[count, _AIR], new_states[count, _MASS] = advance(
                matrix, air_c, mass_c, outdoor_c, ghi_w_m2, on * heat_w + gain_w
            )
            started = is_start(on, is_on[mode])
            new_states[count, _COST] = states[label, _COST] + step_objective_eur(
                on * power_w, price, started, air_c, low_c, high_c, start_eur, discomfort_eur_kh
            )
            new_links[count, _MODE] = next_mode[mode, int(on)]
            new_links[count, _PARENT] = links[label, _PARENT]
            new_links[count, _ACTIONS] = links[label, _ACTIONS] | (int(on) << bit)
            count += 1
    return new_states[:count], new_links[:count]


@compiled
def _cheapest(states: Floats, links: Ints, cell_k: Floats, modes: int, cells: np.ndarray) -> Ints:
    """Return the cheapest label of each cell. `cells` is scratch space, -1 before and after."""
    air_k, mass_k = cell_k
    least_air_c = most_air_c = states[0, _AIR]
    least_mass_c = most_mass_c = states[0, _MASS]
    for label in range(len(states)):
        air_c, mass_c = states[label, _AIR], states[label, _MASS]
        least_air_c, most_air_c = min(least_air_c, air_c), max(most_air_c, air_c)
        least_mass_c, most_mass_c = min(least_mass_c, mass_c), max(most_mass_c, mass_c)
    while True:
        first_row, first_column = np.floor(least_air_c / air_k), np.floor(least_mass_c / mass_k)
        rows = np.floor(most_air_c / air_k) - first_row + 1
        columns = np.floor(most_mass_c / mass_k) - first_column + 1
        if rows * columns * modes <= len(cells):
            break
        air_k, mass_k = 1.25 * air_k, 1.25 * mass_k

    used, count = np.empty(len(states), np.int64), 0
    for label in range(len(states)):
        row = np.floor(states[label, _AIR] / air_k) - first_row
        column = np.floor(states[label, _MASS] / mass_k) - first_column
        cell = int(row * columns + column) * modes + links[label, _MODE]
        if cells[cell] < 0:
            cells[cell], used[count], count = label, cell, count + 1
        elif states[label, _COST] < states[cells[cell], _COST]:
            cells[cell] = label
    for position in range(count):
        cell = used[position]
        used[position], cells[cell] = cells[cell], -1
    return used[:count]
