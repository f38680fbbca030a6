"""A run's results, read once, as reports and the paper's experiments take them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from heatlab.scenarios.run.conditions import conditions, gives_savings
from heatlab.scenarios.run.scores import (
    baseline,
    common_steps,
    compared_scores,
    missing_steps,
    paid_kwh,
    score_run,
)
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import COOLING, HEATING, HOME, Words
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.series import read_series
from heatlab.twin.records.steps import paired

_NEGLIGIBLE_SHARE = 0.001  # of the energy that a fleet buys, over its limit


@dataclass(frozen=True, kw_only=True)
class RunView:
    """The steps that every controller has finished, and their scores."""

    folder: RunFolder
    summary: dict[str, Any]
    scenario: Scenario
    steps: dict[str, pd.DataFrame]
    scores: dict[str, dict[str, Any]]
    thermostat: str | None
    optimum: str | None
    conditions: list[str]
    gives_savings: bool
    home: int | None = None  # its number, if these are the results of one of a fleet's homes
    fleets_ranking: list[str] | None = None  # which such a home's page follows

    @classmethod
    def read(cls, folder: RunFolder) -> Self:
        """Read a run, which may still be going. Words and figures agree, as rows are read once."""
        summary, steps = folder.summary(), common_steps(folder)
        return cls(
            folder=folder,
            summary=summary,
            scenario=stored_scenario(folder),
            steps=steps,
            scores=score_run(folder, steps),
            thermostat=baseline(summary, "thermostat"),
            optimum=baseline(summary, "optimum"),
            conditions=conditions(folder),
            gives_savings=gives_savings(summary, folder),
        )

    def of_home(self, home: int) -> Self:
        """Return the results of one of a fleet's homes, from its series."""
        if (fleet := self.scenario.fleet) is None:
            raise InputError(f"home: {self.folder.path} is not the run of a [fleet]")
        if type(home) is not int or home not in range(fleet.size):
            raise InputError(f"home: should be a number from 0 to {fleet.size - 1}, not {home!r}")
        tables = [
            read_series(self.folder, name, [home]).drop(columns="home") for name in self.steps
        ]
        steps = dict(zip(self.steps, paired(self.first_steps, *tables)[1:], strict=True))
        title = f"{self.scenario.title}: {self.words.place} {home}"
        scenario = self.scenario.alone(home).model_copy(update={"title": title})
        scores = compared_scores(steps, self.types if self.gives_savings else {}, scenario)
        scores = {name: {"type": self.types[name]} | each for name, each in scores.items()}
        own = replace(self, scenario=scenario, steps=steps, scores=scores)
        return replace(own, home=home, fleets_ranking=self.ranking)

    def keeps_the_limit(self, name: str) -> bool:
        """Tell whether a controller passed a feeder's limit by next to nothing, if at all."""
        scores = self.scores[name]
        return scores.get("over_limit_kwh", 0) <= _NEGLIGIBLE_SHARE * (paid_kwh(scores) or 0)

    @property
    def is_live(self) -> bool:
        return bool(self.summary.get("live"))

    @property
    def words(self) -> Words:
        return HOME if self.scenario.home else COOLING if self.scenario.comfort.cooling else HEATING

    @property
    def first_steps(self) -> pd.DataFrame:
        """The rows of the first controller. A lab has no other."""
        return next(iter(self.steps.values()))

    @property
    def times(self) -> pd.Series:
        return self.first_steps["time"]

    @property
    def missing_steps(self) -> int:
        return missing_steps(self.summary, self.times)

    @property
    def days(self) -> float:
        return len(self.times) / STEPS_PER_DAY

    @property
    def timezone(self) -> str:
        return self.scenario.timezone

    @property
    def contenders(self) -> list[str]:
        """The controllers that are no baseline."""
        return [name for name in self.steps if name not in (self.thermostat, self.optimum)]

    @property
    def informed(self) -> list[str]:
        """Those of them that knew the future."""
        return [n for n, each in self.summary["controllers"].items() if each["type"] == "informed"]

    @property
    def ranking(self) -> list[str]:
        """The contenders, from the lowest objective up. In a home, worse comfort comes later.

        So does passing a feeder's limit. Last are those that knew the future.
        """

        def place(name: str) -> tuple[bool, bool, float, float]:
            scores = self.scores[name]
            return (
                name in self.informed,
                scores.get("comfort_kept") is False,
                0 if self.keeps_the_limit(name) else scores["over_limit_kwh"],
                scores["objective_eur"],
            )

        return self.fleets_ranking or sorted(self.contenders, key=place)

    @property
    def subject(self) -> str:
        """The controller that the headline is about."""
        return next(filter(None, [*self.ranking, self.optimum, self.thermostat]))

    @property
    def compared(self) -> list[str]:
        """The thermostat, if one ran, and the subject, if that is another."""
        return list(dict.fromkeys(filter(None, [self.thermostat, self.subject])))

    @property
    def types(self) -> dict[str, str]:
        """Each controller's type, in the order of the scenario."""
        return {name: scores["type"] for name, scores in self.scores.items()}

    @property
    def bill_is_objective(self) -> bool:
        """Whether nothing but the bill counted."""
        return all(rows["cost_eur"].equals(rows["objective_eur"]) for rows in self.steps.values())
