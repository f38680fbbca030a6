"""Asking a run's learner afterwards what it would have planned on other data or forecasts."""

from collections.abc import Iterator

import pandas as pd

from heatlab.controllers.history import History
from heatlab.controllers.learning.settings import LearnerSettings
from heatlab.controllers.protocol import Observation, Outlook
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.runs.outlooks import outlook_at
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import STEPS_PER_DAY, quarter_of_day, wall_s
from heatlab.twin.settings import parse


class Hindsight:
    """What one learner of a run was told, rebuilt from its rows and the run's inputs."""

    def __init__(self, scenario: Scenario, name: str, steps: pd.DataFrame) -> None:
        self.name, self.steps, self._scenario = name, steps, scenario
        self.settings = parse(LearnerSettings, scenario.controller[name].settings)
        self.briefing = scenario.briefing()
        self._inputs = Inputs.load(scenario.model_copy(update={"controller": {}}))

    def observations(self, first: int, end: int) -> Iterator[Observation]:
        """Give what it saw at these steps."""
        rows, before = self.steps.iloc[first:end], self.steps.shift().iloc[first:end]
        for time_s, measured_c, outdoor_c, ghi_w_m2, was_on, power_w in zip(
            self._scenario.times_s()[first:end].tolist(),
            rows["measured_c"],
            rows["outdoor_c"],
            rows["ghi_w_m2"],
            before["applied"] > 0,
            before["power_w"].fillna(0),
            strict=False,
        ):
            yield Observation(
                time_s=time_s,
                quarter=quarter_of_day(wall_s(time_s, self.briefing.timezone)),
                measured_c=measured_c,
                outdoor_c=outdoor_c,
                ghi_w_m2=ghi_w_m2,
                was_on=was_on,
                power_w=power_w,
            )

    def history(self, days: int) -> History:
        """Return all that it saw and asked for in its first days."""
        history, seen = History(days), self.observations(0, days * STEPS_PER_DAY)
        for observation, requested in zip(seen, self.steps["requested"], strict=False):
            history.add(observation, requested)
        return history

    def outlook(self, time_s: int) -> Outlook:
        """Return the outlook that it got at a replan."""
        return outlook_at(self._inputs, time_s)
