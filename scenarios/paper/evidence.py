"""A run as the experiments see it, and the policies that its learners would have made."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from heatlab.controllers.base import Observation, Outlook, PolicyMap
from heatlab.controllers.paper.policy import elm_support, tree_plan
from heatlab.controllers.room.history import History
from heatlab.controllers.room.settings import LearnerSettings
from heatlab.scenarios.paper.claims import LacksDataError
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import baseline
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import count, duration
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import (
    REPLAN_HOURS,
    STEP_S,
    STEPS_BETWEEN_REPLANS,
    STEPS_PER_DAY,
    is_replan_time,
    local_time,
    quarter_of_day,
    wall_s,
)
from heatlab.twin.plants.room import Room

TEST_DAYS = 6

Day = tuple[int, ...]
"""The three replans from one morning to the next."""


class Hindsight:
    """What one learner of a run was told, rebuilt from its rows and the run's inputs."""

    def __init__(self, scenario: Scenario, name: str, steps: pd.DataFrame) -> None:
        self.name, self.steps, self._scenario = name, steps, scenario
        self.settings = parse(LearnerSettings, scenario.controller[name].settings)
        self.briefing = scenario.briefing()
        # A report is drawn from this, so it must touch neither controllers nor the plant.
        self._inputs = Inputs.load(scenario.model_copy(update={"controller": {}, "room": Room()}))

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


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What to plan on: the learner's first days, and a test day's prices and forecasts."""

    data_days: int
    day: Day
    virtual_tuples: int = 0
    shaping: bool = False
    mean_outdoor_c: float | None = None  # shifts the forecasts
    other_seed: bool = False


class Evidence:
    """The steps so far. Whatever they lack is a LacksDataError."""

    def __init__(self, run: RunView) -> None:
        # The experiments count days by rows, so they end where a step is missing.
        planned_s = run.scenario.times_s()[: len(run.times)]
        in_place = run.times == pd.to_datetime(planned_s, unit="s", utc=True)
        unbroken = int(in_place.cumprod().sum())
        self.run = replace(run, steps={name: rows[:unbroken] for name, rows in run.steps.items()})
        self._has_gap = unbroken < len(run.times)
        self._maps: dict[Situation, PolicyMap] = {}

    def name(self, kind: str) -> str:
        """Return the name of the run's controller of a type."""
        name = baseline(self.run.summary, kind)
        if name is None:
            raise LacksDataError(f"it needs the controller {kind}")
        return name

    def need_days(self, days: int) -> None:
        """Insist on a run of this length."""
        if self.run.days < days:
            lived = duration(len(self.run.times)) + " before a step is missing" * self._has_gap
            raise LacksDataError(f"it needs {count(days, 'day')}, and the run has {lived}")

    @cached_property
    def learner(self) -> Hindsight:
        """The controller whose measurements stand in for those of the paper's lab."""
        name = self.name("mabrl-paper")
        return Hindsight(self.run.scenario, name, self.run.steps[name])

    @cached_property
    def days(self) -> list[Day]:
        """The days whose last plan has run its course."""
        zone, ended = self.run.timezone, max(len(self.run.times) - STEPS_BETWEEN_REPLANS + 1, 0)
        replans = [
            t for t in self.run.scenario.times_s()[:ended].tolist() if is_replan_time(t, zone)
        ]
        return [
            day
            for day in zip(replans, replans[1:], replans[2:], strict=False)
            if local_time(day[0], zone).hour == REPLAN_HOURS[0]
        ]

    @cached_property
    def test_days(self) -> list[Day]:
        """Days spread evenly over the run, whose prices and forecasts policies are made for."""
        return [self.days[round(at)] for at in np.linspace(0, len(self.days) - 1, TEST_DAYS)]

    def step_of(self, time_s: int) -> int:
        """Return the row of a moment."""
        return (time_s - self.run.scenario.start_s) // STEP_S

    def day_after(self, days: int) -> Day:
        """Return the first day that starts with this much experience."""
        for day in self.days:
            if self.step_of(day[0]) >= days * STEPS_PER_DAY:
                return day
        raise LacksDataError(f"it needs a whole day, from morning to morning, after day {days}")

    def map_of(self, policy: Situation) -> PolicyMap:
        """Return a whole day's map, from its three plans."""
        if policy not in self._maps:
            self._maps[policy] = joined(self._plans(policy))
        return self._maps[policy]

    def _plans(self, policy: Situation) -> list[PolicyMap | None]:
        learner = self.learner
        history = learner.history(policy.data_days)
        briefing = replace(learner.briefing, seed=learner.briefing.seed + policy.other_seed)
        changes = {"virtual_tuples": policy.virtual_tuples, "shaping": policy.shaping}
        settings = learner.settings.model_copy(update=changes)
        outlooks = [learner.outlook(time_s) for time_s in policy.day]
        shift_k = 0.0
        if policy.mean_outdoor_c is not None:
            forecast_c = np.mean(
                [outlook.outdoor_c[:STEPS_BETWEEN_REPLANS] for outlook in outlooks]
            )
            shift_k = policy.mean_outdoor_c - float(forecast_c)
        maps = []
        for outlook in outlooks:
            told = history, replace(outlook, outdoor_c=outlook.outdoor_c + shift_k), briefing
            plan = tree_plan(*told, settings, elm_support(*told, settings))
            maps.append(None if plan is None else plan.policy_map())
        return maps


def joined(maps: list[PolicyMap | None]) -> PolicyMap:
    """Return consecutive plans as one map. Each is off beyond its own band."""
    plans = [each for each in maps if each is not None]
    if len(plans) < len(maps):
        raise LacksDataError("the learner has not seen the heater both off and on")
    all_c = np.concatenate([plan.indoor_c for plan in plans])
    indoor_c = np.linspace(all_c.min(), all_c.max(), len(plans[0].indoor_c))
    time_s, rows = [], []
    for plan, end_s in zip(plans, [*(p.time_s[0] for p in plans[1:]), np.inf], strict=True):
        in_force = plan.time_s < end_s
        time_s += plan.time_s[in_force].tolist()
        rows += [np.interp(indoor_c, plan.indoor_c, row, right=0) for row in plan.on[in_force]]
    return PolicyMap(time_s=np.array(time_s), indoor_c=indoor_c, on=np.array(rows) >= 0.5)
