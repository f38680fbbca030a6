"""Model-assisted batch reinforcement learning, and the learners that are named after the paper.

A learner gathers tuples, replans on them, and acts ε-greedily. The named learners are the same
method with other defaults.
"""

from statistics import NormalDist

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, PolicyMap, State
from heatlab.controllers.paper.policy import TreePlan, elm_support, tree_plan
from heatlab.controllers.room.history import History
from heatlab.controllers.room.planner import GridPlan
from heatlab.controllers.room.settings import LearnerSettings
from heatlab.controllers.room.support import LearningPlanner
from heatlab.twin.core.randomness import normal_at
from heatlab.twin.core.settings import with_defaults
from heatlab.twin.core.time import STEPS_PER_DAY

_NORMAL = NormalDist()

BrlPaper = with_defaults(LearnerSettings, virtual_tuples=0)
Mabrl = with_defaults(
    LearnerSettings,
    history_days=14,
    horizon_hours=24,
    memory_nodes=32,
    q_function="grid",
    memory="filter",
    support="grey-box+elm",
    elm_members=8,
    exploration=0.1,
    exploration_risk=0.01,
)


def exploration_rate(steps_lived: int, first_rate: float, decay_days: float) -> float:
    """Return ε = ε₀ς / (ς + j − 1) on day j of the learner's own experience, counted from 1."""
    return first_rate * decay_days / (decay_days + steps_lived // STEPS_PER_DAY)


def random_request(seed: int, time_s: int, rate: float) -> bool | None:
    """Return a fair coin's answer with probability `rate`, and otherwise None."""
    if _NORMAL.cdf(normal_at(seed, "exploration", time_s)) >= rate:
        return None
    return normal_at(seed, "coin", time_s) > 0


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
