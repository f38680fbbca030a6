"""Model predictive control on a twin that the controller calibrates itself."""

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, PolicyMap, State
from heatlab.controllers.room.history import History
from heatlab.controllers.room.planner import GridPlan, GridPlanner
from heatlab.controllers.room.settings import PlanningSettings


class Mpc(Controller):
    """Refits its twin at each replan, and acts on the estimated temperatures in between."""

    def __init__(self, briefing: Briefing, settings: PlanningSettings) -> None:
        super().__init__(briefing)
        self.history = History(settings.history_days)
        self.planner = GridPlanner(briefing, settings)
        self.grid_plan: GridPlan | None = None

    def act(self, observation: Observation) -> bool:
        return self.advantage(observation) > 0

    def advantage(self, observation: Observation) -> float:
        """Take in a step, and return what heating now saves by the plan, in steps' costs."""
        saved = (self.grid_plan and self.grid_plan.advantage(observation)) or 0.0
        self.history.add(observation, saved > 0)
        return saved

    def replan(self, outlook: Outlook) -> None:
        self.grid_plan = self.planner.plan(self.history, outlook)

    def save_state(self) -> State:
        return {
            "history": self.history.save_state(),
            "grid_planner": self.planner.save_state(),
            "grid_plan": self.grid_plan and self.grid_plan.save_state(),
        }

    def load_state(self, state: State) -> None:
        self.history.load_state(state["history"])
        self.planner.load_state(state["grid_planner"])
        self.grid_plan = state["grid_plan"] and GridPlan.from_state(state["grid_plan"])

    def policy_map(self) -> PolicyMap | None:
        return None if self.grid_plan is None else self.grid_plan.policy_map()
