"""The learning controller: it gathers tuples, replans on them, and dispatches."""

from heatlab.controllers.history import History
from heatlab.controllers.learning.exploration import exploration_rate, random_request
from heatlab.controllers.learning.grid_planner import LearningPlanner
from heatlab.controllers.learning.plan import TreePlan
from heatlab.controllers.learning.settings import LearnerSettings
from heatlab.controllers.learning.tree_plan import elm_support, tree_plan
from heatlab.controllers.planning.plan import GridPlan
from heatlab.controllers.protocol import (
    Briefing,
    Controller,
    Observation,
    Outlook,
    PolicyMap,
    State,
)


class Learner(Controller):
    """Batch reinforcement learning, assisted by a support model if it may use virtual tuples."""

    def __init__(self, briefing: Briefing, settings: LearnerSettings) -> None:
        super().__init__(briefing)
        self.settings = settings
        self._history = History(settings.history_days)
        self._steps_lived = 0
        self._grid_planner = LearningPlanner(briefing, settings)
        self._plan: TreePlan | GridPlan | None = None

    def act(self, observation: Observation) -> bool:
        settings = self.settings
        requested, loss = self._greedy(observation)
        if loss <= settings.exploration_risk:
            rate = exploration_rate(
                self._steps_lived, settings.exploration, settings.exploration_days
            )
            coin = random_request(self.briefing.seed, observation.time_s, rate)
            requested = requested if coin is None else coin
        self._history.add(observation, requested)
        self._steps_lived += 1
        return requested

    def _greedy(self, observation: Observation) -> tuple[bool, float]:
        """Return the plan's request, and what the other would lose, as far as the plan can tell."""
        if isinstance(self._plan, GridPlan):
            advantage = self._plan.advantage(observation) or 0.0
            return advantage > 0, abs(advantage)
        return self._plan is not None and self._plan.request(observation), 0.0

    def replan(self, outlook: Outlook) -> None:
        if self.settings.q_function == "grid":
            self._plan = self._grid_planner.plan(self._history, outlook)
        else:
            told = self._history, outlook, self.briefing, self.settings
            self._plan = tree_plan(*told, elm_support(*told))

    def save_state(self) -> State:
        return {
            "history": self._history.save_state(),
            "steps_lived": self._steps_lived,
            "grid_planner": self._grid_planner.save_state(),
            "plan": None if self._plan is None else self._plan.save_state(),
        }

    def load_state(self, state: State) -> None:
        self._history.load_state(state["history"])
        self._steps_lived = state["steps_lived"]
        self._grid_planner.load_state(state["grid_planner"])
        plan = state["plan"]
        self._plan = plan and (GridPlan if "grid" in plan else TreePlan).from_state(plan)

    def policy_map(self) -> PolicyMap | None:
        return None if self._plan is None else self._plan.policy_map()
