"""What a controller is told, and what it answers."""

from dataclasses import dataclass, fields
from typing import Any, Protocol, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import (
    OUTLOOK_STEPS,
    STEP_S,
    Span,
    quarter_of_day,
    step_times,
    wall_times,
)
from heatlab.twin.home.guard import BackupRule, Band, Comfort
from heatlab.twin.home.tariff import Objective

# What a controller is told, and what it answers. It never learns whether its plant is real.

State = dict[str, Any]
"""Nested dicts and lists of JSON values and numeric numpy arrays."""


@dataclass(frozen=True, kw_only=True)
class Briefing:
    """What a controller is told once. Nothing in it describes the room."""

    seed: int
    timezone: str
    rule: BackupRule
    objective: Objective

    @classmethod
    def of(cls, span: Span, comfort: Comfort, objective: Objective) -> Self:
        """Return the briefing for a run."""
        return cls(seed=span.seed, timezone=span.timezone, rule=comfort.rule(), objective=objective)


@dataclass(frozen=True, kw_only=True, slots=True)
class Observation:
    """What is known at the start of a step."""

    time_s: int  # UTC seconds since 1970
    quarter: int  # of the local day, 0 to 95
    measured_c: float
    outdoor_c: float
    ghi_w_m2: float
    was_on: bool  # applied in the step that just ended, whoever chose it
    power_w: float  # electric, in the step that just ended
    valid: bool = True  # false if these readings must not be learned from


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """The coming 36 hours, as known now. Each array has a value a step, the present one first."""

    time_s: Ints
    quarter: Ints
    outdoor_c: Floats
    ghi_w_m2: Floats
    price_eur_mwh: Floats  # what will be paid, tariff included
    price_is_estimate: Bools  # true where the price is not published yet
    extra_eur_mwh: Floats  # counts in the objective, but not on the bill
    low_c: Floats
    high_c: Floats

    @classmethod
    def of(cls, now_s: int, timezone: str, band: Band, **feeds: Any) -> Self:
        """Return the outlook from now on. `feeds` are the fields of forecast and prices."""
        time_s = step_times(now_s, OUTLOOK_STEPS)
        wall_s = wall_times(time_s, timezone)
        low_c, high_c = band.at(wall_s)
        arrays = {name: np.array(values) for name, values in feeds.items()}
        quarter = quarter_of_day(wall_s)
        return cls(time_s=time_s, quarter=quarter, low_c=low_c, high_c=high_c, **arrays)

    def index(self, time_s: int) -> int | None:
        """Return the position of a step in the arrays, or None if they do not cover it."""
        position = (time_s - int(self.time_s[0])) // STEP_S
        return position if 0 <= position < len(self.time_s) else None

    def first(self, steps: int) -> Self:
        """Return a shorter outlook."""
        return type(self)(**{f.name: getattr(self, f.name)[:steps] for f in fields(self)})


@dataclass(frozen=True, kw_only=True)
class PolicyMap:
    """Where a plan would start a heater that is off: a row a moment, a column a temperature."""

    time_s: Ints
    indoor_c: Floats
    on: Bools

    @staticmethod
    def temperatures(low_c: float, high_c: float) -> Floats:
        """Return the usual columns across a band."""
        return np.linspace(low_c, high_c, 31)


class Controller:
    """Base of all controllers. Only `act` must be written.

    A controller is built as `Class(briefing, **settings)`.
    """

    def __init__(self, briefing: Briefing) -> None:
        self.briefing = briefing

    def act(self, observation: Observation) -> bool:
        """Return whether to ask for heat in the step that starts now."""
        raise NotImplementedError("a controller needs its own act(observation)")

    def replan(self, outlook: Outlook) -> None:
        """Plan anew. Called after `act` at a run's first step, and at 05:00, 13:00 and 21:00."""

    def save_state(self) -> State | None:
        """Return all that is needed to carry on, or None to be replayed from the run's start."""
        return None

    def load_state(self, state: State) -> None:
        """Carry on from what `save_state` returned, maybe at another date or in another room."""
        raise NotImplementedError("it has no load_state")

    def policy_map(self) -> PolicyMap | None:
        """Return a picture of the present plan for the report, if there is one."""
        return None


# A recorded past, told to a controller again so that it knows what it knew, or learns from it.

_KEY = "$past"
_FIELDS = [field.name for field in fields(Observation)]


class Listener(Protocol):
    """The part of a controller that hears a past."""

    def act(self, observation: Observation) -> bool: ...

    def replan(self, outlook: Outlook) -> None: ...

    def load_state(self, state: State) -> None: ...


@dataclass(frozen=True, eq=False)
class Past:
    """Observations, oldest first, and the outlooks of the steps in which there was a replan."""

    observations: list[Observation]
    outlooks: list[Outlook]
    before: State | None = None  # what the controller knew when they began

    def replay(self, controller: Listener) -> None:
        """Call a controller as a run does. What it asks for changes nothing."""
        if self.before is not None:
            controller.load_state(self.before)
        outlooks = {int(outlook.time_s[0]): outlook for outlook in self.outlooks}
        for observation in self.observations:
            controller.act(observation)
            if observation.time_s in outlooks:
                controller.replan(outlooks[observation.time_s])

    def as_state(self) -> State:
        """Return what stands for the state of a controller that saves none."""
        seen = {f: np.array([getattr(each, f) for each in self.observations]) for f in _FIELDS}
        outlooks = [vars(outlook) for outlook in self.outlooks]
        return {_KEY: {"observations": seen, "outlooks": outlooks, "before": self.before}}

    @classmethod
    def in_state(cls, state: State) -> Self | None:
        """Return the past that `as_state` stored, or None for a controller's own state."""
        if _KEY not in state:
            return None
        seen, outlooks = state[_KEY]["observations"], state[_KEY]["outlooks"]
        rows = zip(*(column.tolist() for column in seen.values()), strict=True)
        return cls(
            [Observation(**dict(zip(seen, row, strict=True))) for row in rows],
            [Outlook(**each) for each in outlooks],
            state[_KEY]["before"],
        )
