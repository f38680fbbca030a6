"""The steps from a history and an outlook to a plan on a grid."""

from collections.abc import Callable
from typing import NamedTuple

from heatlab.controllers.history import History
from heatlab.controllers.planning.forecast import Blender
from heatlab.controllers.planning.grid import Grid, linear_moves
from heatlab.controllers.planning.iteration import advantages_eur
from heatlab.controllers.planning.plan import PLAN_STEPS, GridPlan
from heatlab.controllers.planning.settings import PlanningSettings
from heatlab.controllers.planning.task import Task, has_seen_both_actions
from heatlab.controllers.planning.tracker import Tracker, log_of
from heatlab.controllers.protocol import Briefing, Outlook, State
from heatlab.twin.arrays import Floats
from heatlab.twin.estimation.grey_box import GreyBox, fit


class Dynamics(NamedTuple):
    """How the room is expected to move along the forecast, as `advantages_eur` takes it."""

    tracker: Tracker
    moves: Floats
    noise_k: float
    offsets_k: Callable[[Grid], Floats] | None = None


class GridPlanner:
    """Plans on a grey box that it fits itself, and keeps what carries over to the next plan."""

    def __init__(self, briefing: Briefing, settings: PlanningSettings) -> None:
        self._briefing, self._settings = briefing, settings
        self._forecasts = Blender(settings.forecast_memory)
        self._grey_box: GreyBox | None = None

    def plan(self, history: History, outlook: Outlook) -> GridPlan | None:
        """Return a plan from now on, or None until the heater has been seen both off and on."""
        settings = self._settings
        outlook = self._forecasts.blend(outlook, history)
        if not has_seen_both_actions(history):
            return None
        task = Task.of(
            history, outlook, self._briefing, settings.horizon_hours, settings.start_reluctance
        )
        tracker, moves, noise_k, offsets_k = self._dynamics(history, task.outlook)
        nodes = settings.indoor_nodes, settings.memory_nodes
        grid = Grid.around(tracker.state_c, moves, task, nodes)
        offsets = offsets_k(grid) if offsets_k else None
        advantages = advantages_eur(grid, moves, offsets, task, noise_k, PLAN_STEPS)
        self._shape(advantages, grid, task)
        return GridPlan.of(advantages, grid, moves, task, tracker)

    def save_state(self) -> State:
        """Return the earlier forecasts and the last fit."""
        grey_box = self._grey_box and vars(self._grey_box)
        return {"forecasts": self._forecasts.save_state(), "grey_box": grey_box}

    def load_state(self, state: State) -> None:
        """Take what `save_state` returned."""
        self._forecasts.load_state(state["forecasts"])
        self._grey_box = GreyBox(**state["grey_box"]) if state["grey_box"] else None

    def _refit(self, history: History) -> GreyBox:
        self._grey_box = fit(log_of(history), self._grey_box)
        return self._grey_box

    def _dynamics(self, history: History, outlook: Outlook) -> Dynamics:
        grey_box = self._refit(history)
        tracker, _ = Tracker.of_grey_box(grey_box, history)
        return Dynamics(tracker, linear_moves(tracker.stepping, outlook), grey_box.sensor_noise_k)

    def _shape(self, advantages_eur: Floats, grid: Grid, task: Task) -> None:
        """Leave the advantages as they are. A learner may redraw them in place."""
