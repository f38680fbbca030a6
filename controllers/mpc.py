"""Model predictive control on a twin that the controller calibrates itself."""

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, PolicyMap, State
from heatlab.controllers.room.history import History
from heatlab.controllers.room.planner import GridPlan, GridPlanner
from heatlab.controllers.room.settings import PlanningSettings


class Mpc(Controller):
    """Refits its twin at each replan, and acts on the estimated temperatures in between."""

    def __init__(self, briefing: Briefing, settings: PlanningSettings) -> None:
        super().__init__(briefing)
        self._history = History(settings.history_days)
        self._planner = GridPlanner(briefing, settings)
        self._plan: GridPlan | None = None

    def act(self, observation: Observation) -> bool:
        requested = self._plan is not None and (self._plan.advantage(observation) or 0) > 0
        self._history.add(observation, requested)
        return requested

    def replan(self, outlook: Outlook) -> None:
        self._plan = self._planner.plan(self._history, outlook)

    def save_state(self) -> State:
        return {
            "history": self._history.save_state(),
            "grid_planner": self._planner.save_state(),
            "grid_plan": self._plan and self._plan.save_state(),
        }

    def load_state(self, state: State) -> None:
        self._history.load_state(state["history"])
        self._planner.load_state(state["grid_planner"])
        self._plan = state["grid_plan"] and GridPlan.from_state(state["grid_plan"])

    def policy_map(self) -> PolicyMap | None:
        return None if self._plan is None else self._plan.policy_map()
