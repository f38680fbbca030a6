"""From a history and an outlook to a plan on a grid.

A plan is a table of advantages. It is read at two temperatures, which a tracker keeps up to date
between replans.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from heatlab.controllers.base import Briefing, Observation, Outlook, PolicyMap, State
from heatlab.controllers.room.grid import (
    Grid,
    Task,
    advantages_eur,
    course,
    has_seen_both_actions,
    linear_moves,
)
from heatlab.controllers.room.history import Blender, History
from heatlab.controllers.room.settings import PlanningSettings
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEP_S, STEPS_BETWEEN_REPLANS, STEPS_PER_HOUR
from heatlab.twin.estimation.grey_box import GreyBox, RelativeFit
from heatlab.twin.estimation.room_log import inputs_of

_PLAN_STEPS = 12 * STEPS_PER_HOUR  # past the next replan, also in the night that has an extra hour
_LEVELS_PER_STEP_COST = 254  # only advantages near zero matter, so a byte each will do


@dataclass(eq=False)
class Tracker:
    """Follows the indoor temperature and a slower one that sums up the past: the *memory*.

    Each step it predicts both, and corrects them by `gain` times the reading's innovation.
    """

    matrix: Floats  # as a grey box's
    gain: Floats
    state_c: Floats
    time_s: int
    weather: list[float]  # outdoor temperature and irradiance since `time_s`

    @classmethod
    def of_grey_box(cls, model: GreyBox, history: History) -> tuple[Self, Floats]:
        """Return a tracker whose memory is the model's hidden mass, and its states so far."""
        found = model.filter(history.log())
        return cls._after(history, model.matrix, found.gain, found.states_c), found.states_c

    @classmethod
    def of_running_mean(cls, weight: float, history: History) -> tuple[Self, Floats]:
        """Return a tracker whose memory moves `weight` of the way to each reading, likewise."""
        measured_c = history["measured_c"]
        memory_c = measured_c[0] + lfilter([weight], [1, weight - 1], measured_c - measured_c[0])
        matrix = np.zeros((2, 2 + len(inputs_of(0, 0, 0))))
        matrix[:, :2] = np.array([[1, 0], [weight, 1 - weight]])
        states_c = np.column_stack([measured_c, memory_c])
        return cls._after(history, matrix, np.array([1, weight]), states_c), states_c

    @classmethod
    def _after(cls, history: History, matrix: Floats, gain: Floats, states_c: Floats) -> Self:
        weather = [float(history[column][-1]) for column in ("outdoor_c", "ghi_w_m2")]
        return cls(matrix, gain, states_c[-1].copy(), int(history["time_s"][-1]), weather)

    def follow(self, seen: Observation) -> None:
        """Take in a step's readings."""
        trusted = seen.valid and math.isfinite(seen.measured_c + seen.outdoor_c + seen.ghi_w_m2)
        if seen.time_s == self.time_s + STEP_S:
            inputs = inputs_of(self.weather[0], self.weather[1], seen.was_on)
            self.state_c = self.matrix @ np.array([*self.state_c.tolist(), *inputs])
            if trusted:
                self.state_c += self.gain * (seen.measured_c - self.state_c[0])
        elif trusted:
            self.state_c[0] = seen.measured_c
        self.time_s = seen.time_s
        if trusted:
            self.weather = [seen.outdoor_c, seen.ghi_w_m2]

    def save_state(self) -> State:
        """Return its fields."""
        state = vars(self) | {"state_c": self.state_c.copy()}
        state["stepping"] = state.pop("matrix")
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the tracker that saved `state`."""
        return cls(*(state[key] for key in ("stepping", "gain", "state_c", "time_s", "weather")))


@dataclass(frozen=True, eq=False)
class GridPlan:
    """Asks for heat where that is expected to cost less than waiting."""

    start_s: int
    grid: Grid
    levels: np.ndarray  # by step, previous action and node
    tracker: Tracker
    band_c: Floats
    expected_memory_c: Floats

    @classmethod
    def of(
        cls, advantages_eur: Floats, grid: Grid, moves: Floats, task: Task, tracker: Tracker
    ) -> Self:
        """Return the plan with these advantages."""
        scaled = advantages_eur * (_LEVELS_PER_STEP_COST / task.step_cost_eur)
        levels = np.rint(np.clip(scaled, -127, 127)).astype(np.int8)
        outlook = task.outlook.first(min(len(levels), STEPS_BETWEEN_REPLANS))
        band_c = np.array([outlook.low_c.min(), outlook.high_c.max()])
        plan = cls(int(outlook.time_s[0]), grid, levels, tracker, band_c, np.zeros(0))
        expected_c = course(tracker.state_c, moves[: len(outlook.time_s)], task, plan._asks)
        return replace(plan, expected_memory_c=expected_c[:, 1])

    def advantage(self, seen: Observation) -> float | None:
        """Take in a step, and return what heating now saves, up to half a step's cost either way.

        It is in steps' costs, and None outside the plan's time. Call it once in every step.
        """
        self.tracker.follow(seen)
        step = (seen.time_s - self.start_s) // STEP_S
        if not 0 <= step < len(self.levels):
            return None
        return self._level(step, seen.was_on, *self.tracker.state_c) / _LEVELS_PER_STEP_COST

    def policy_map(self) -> PolicyMap:
        """Return where it starts a heater that is off, along the memory that it expects."""
        memory_c = self.expected_memory_c
        steps, indoor_c = range(0, len(memory_c), 3), PolicyMap.temperatures(*self.band_c)
        on = [[self._asks(step, False, c, memory_c[step]) for c in indoor_c] for step in steps]
        time_s = self.start_s + STEP_S * np.array(steps)
        return PolicyMap(time_s=time_s, indoor_c=indoor_c, on=np.array(on))

    def _asks(self, step: int, was_on: bool, indoor_c: float, memory_c: float) -> bool:
        return self._level(step, was_on, indoor_c, memory_c) > 0

    def _level(self, step: int, was_on: bool, indoor_c: float, memory_c: float) -> float:
        (i, di), (j, dj) = _cell(indoor_c, self.grid.indoor_c), _cell(memory_c, self.grid.memory_c)
        (a, b), (c, d) = self.levels[step, int(was_on), i : i + 2, j : j + 2].tolist()
        return (1 - di) * (a + dj * (b - a)) + di * (c + dj * (d - c))

    def save_state(self) -> State:
        """Return the table and the tracker."""
        return vars(self) | {"grid": vars(self.grid), "tracker": self.tracker.save_state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Return the plan that saved `state`."""
        grid, tracker = Grid(**state["grid"]), Tracker.from_state(state["tracker"])
        drawn = state["band_c"], state["expected_memory_c"]
        return cls(state["start_s"], grid, state["levels"], tracker, *drawn)


def _cell(value_c: float, nodes_c: Floats) -> tuple[int, float]:
    position = (float(value_c) - nodes_c.item(0)) / (nodes_c.item(1) - nodes_c.item(0))
    position = min(max(position, 0.0), len(nodes_c) - 1.000001)
    return int(position), position % 1


class Dynamics(NamedTuple):
    """How the room is expected to move along the forecast, as `advantages_eur` takes it."""

    tracker: Tracker
    moves: Floats
    noise_k: float
    offsets_k: Callable[[Grid], Floats] | None = None


class Draft(NamedTuple):
    """A planning problem with its room. A fleet's coordinator has it solved at several prices."""

    task: Task
    grid: Grid
    dynamics: Dynamics
    offsets_k: Floats | None


class GridPlanner:
    """Plans on a grey box that it fits itself, and keeps what carries over to the next plan."""

    def __init__(self, briefing: Briefing, settings: PlanningSettings) -> None:
        self._briefing, self._settings = briefing, settings
        self._forecasts = Blender(settings.forecast_memory)
        self._fit: RelativeFit | None = None

    def plan(self, history: History, outlook: Outlook) -> GridPlan | None:
        """Return a plan from now on, or None until the heater has been seen both off and on."""
        draft = self.draft(history, outlook)
        return draft and self._solved(draft, _PLAN_STEPS)

    def plan_and_course(self, draft: Draft) -> tuple[GridPlan, Floats]:
        """Return a draft's plan, and whether it is expected to heat in each step of the horizon."""
        tracker, moves, *_ = draft.dynamics
        plan = self._solved(draft, len(moves))
        on = course(tracker.state_c, moves, draft.task, plan._asks)[:, 2]
        return replace(plan, levels=plan.levels[:_PLAN_STEPS]), on

    def draft(self, history: History, outlook: Outlook) -> Draft | None:
        """Fit the room, and return the problem of a plan. Call it once for each outlook."""
        settings = self._settings
        outlook = self._forecasts.blend(outlook, history)
        if not has_seen_both_actions(history):
            return None
        task = Task.of(
            history, outlook, self._briefing, settings.horizon_hours, settings.start_reluctance
        )
        tracker, moves, _, offsets_k = dynamics = self._dynamics(history, task.outlook)
        nodes = settings.indoor_nodes, settings.memory_nodes
        grid = Grid.around(tracker.state_c, moves, task, nodes)
        return Draft(task, grid, dynamics, offsets_k(grid) if offsets_k else None)

    def save_state(self) -> State:
        """Return the earlier forecasts and the last fit."""
        grey_box = self._fit and vars(self._fit)
        return {"forecasts": self._forecasts.save_state(), "grey_box": grey_box}

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        self._forecasts.load_state(state["forecasts"])
        self._fit = RelativeFit(**state["grey_box"]) if state["grey_box"] else None

    def _solved(self, draft: Draft, steps: int) -> GridPlan:
        task, grid, (tracker, moves, noise_k, _), offsets_k = draft
        advantages = advantages_eur(grid, moves, offsets_k, task, noise_k, steps)
        self._shape(advantages, grid, task)
        return GridPlan.of(advantages, grid, moves, task, tracker)

    def _refit(self, history: History) -> GreyBox:
        self._fit = RelativeFit.of(history.log(), self._fit)
        return self._fit.grey_box()

    def _dynamics(self, history: History, outlook: Outlook) -> Dynamics:
        grey_box = self._refit(history)
        tracker, _ = Tracker.of_grey_box(grey_box, history)
        return Dynamics(tracker, linear_moves(tracker.matrix, outlook), grey_box.sensor_noise_k)

    def _shape(self, advantages_eur: Floats, grid: Grid, task: Task) -> None:
        """Leave the advantages as they are. A learner may redraw them in place."""
