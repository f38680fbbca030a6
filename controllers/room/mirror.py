"""Lets a controller that only knows heating cool a room."""

from collections.abc import Callable
from dataclasses import replace

from heatlab.controllers.base import Briefing, Controller, Observation, Outlook, PolicyMap, State
from heatlab.twin.home.network import mirrored_c


class Mirrored(Controller):
    """Shows a controller the mirror image of a cooled room, which is a heated one."""

    def __init__(self, briefing: Briefing, build: Callable[[Briefing], Controller]) -> None:
        super().__init__(briefing)
        self._heating = build(replace(briefing, rule=replace(briefing.rule, cooling=False)))

    def act(self, observation: Observation) -> bool:
        image = replace(
            observation,
            measured_c=mirrored_c(observation.measured_c),
            outdoor_c=mirrored_c(observation.outdoor_c),
            ghi_w_m2=-observation.ghi_w_m2,
        )
        return self._heating.act(image)

    def replan(self, outlook: Outlook) -> None:
        image = replace(
            outlook,
            outdoor_c=mirrored_c(outlook.outdoor_c),
            ghi_w_m2=-outlook.ghi_w_m2,
            low_c=mirrored_c(outlook.high_c),
            high_c=mirrored_c(outlook.low_c),
        )
        self._heating.replan(image)

    def save_state(self) -> State:
        # Under a key of its own, so that what was learned while cooling cannot start a heater.
        return {"cooling": self._heating.save_state()}

    def load_state(self, state: State) -> None:
        self._heating.load_state(state["cooling"])

    def policy_map(self) -> PolicyMap | None:
        image = self._heating.policy_map()
        if image is None:
            return None
        return replace(image, indoor_c=mirrored_c(image.indoor_c[::-1]), on=image.on[:, ::-1])
