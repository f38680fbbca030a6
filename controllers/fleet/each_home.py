"""A fleet in which each home has a controller of its own, which knows nothing of the others."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from heatlab.controllers.base import (
    Briefing,
    Controller,
    FleetBriefing,
    Observation,
    Outlook,
    Request,
    State,
)
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import is_replan_time


def stacked(answers: Sequence[Any], fleet: FleetBriefing) -> Request:
    """Return a fleet's request from each home's."""
    if not fleet.nameplates:
        return np.array(answers, bool)
    asked = {name for answer in answers for name in answer}
    return {
        name: np.array([answer.get(name, np.nan) for answer in answers], float)
        for name in fleet.actions
        if name in asked
    }


def each_state(states: Sequence[State], has_planned: bool = False) -> State:
    """Return the state of `EachHome` from that of each home's controller."""
    return {"homes": list(states), "has_planned": has_planned}


class EachHome(Controller):
    """Shows each home's controller its own readings, and neither limit nor requests.

    `check` takes an answer and the home's actions, and returns that answer in plain types.
    """

    def __init__(
        self,
        briefing: Briefing,
        new: Callable[[Briefing], Controller],
        check: Callable[[Any, tuple[str, ...] | None], Request] = lambda answer, actions: answer,
    ) -> None:
        super().__init__(briefing)
        assert briefing.fleet is not None
        self._fleet, self._check, self._has_planned = briefing.fleet, check, False
        briefings = [briefing.of_home(number) for number in range(self._fleet.homes)]
        self._actions = [None if own.home is None else tuple(own.home.actions) for own in briefings]
        self.controllers = [new(own) for own in briefings]
        self.number: int | None = None  # of the home that is being asked, for an error to name

    def act(self, observation: Observation) -> Request:
        seen = observation.each_home()
        answers = self._each(lambda own, k: self._check(own.act(seen[k]), self._actions[k]))
        return stacked(answers, self._fleet)

    def replan(self, outlook: Outlook) -> None:
        now_s = int(outlook.time_s[0])
        is_news = any(request.announced_s == now_s for request in outlook.requests)
        if is_news and self._has_planned and not is_replan_time(now_s, self.briefing.timezone):
            return
        self._has_planned = True
        self._each(lambda own, k: own.replan(outlook.for_a_home()))

    def save_state(self) -> State | None:
        states = self._each(lambda own, k: own.save_state())
        return (
            None if any(each is None for each in states) else each_state(states, self._has_planned)
        )

    def load_state(self, state: State) -> None:
        """Take a fleet's state, or one home's for all to start from."""
        is_a_fleets = isinstance(state, Mapping) and state.keys() == each_state([]).keys()
        states = state["homes"] if is_a_fleets else [state] * len(self.controllers)
        if len(states) != len(self.controllers):
            raise InputError(f"it is of {len(states):,} homes, not of {len(self.controllers):,}")
        self._has_planned = is_a_fleets and state["has_planned"]
        self._each(lambda own, k: own.load_state(copy.deepcopy(states[k])))

    def _each(self, call: Callable[[Controller, int], Any]) -> list[Any]:
        answers = []
        for number, controller in enumerate(self.controllers):
            self.number = number
            answers.append(call(controller, number))
        self.number = None
        return answers
