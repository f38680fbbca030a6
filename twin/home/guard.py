"""The guard, which turns requested into applied actions, and its backup rule and comfort band."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.layout import APPLIED, REQUESTED, Signals
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import (
    STEP_S,
    STEPS_PER_DAY,
    WEEKDAYS,
    Period,
    slot_of,
    week_of,
    whole_steps,
)

BandEdge = Annotated[float, Field(ge=0, le=40)]
MinimumTime = Annotated[float, Field(ge=0, le=120)]


class Stage(Protocol):
    """A rule with a memory, which may overrule an action."""

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Take `applied` as the stages before left it. Return its own, and any other signals."""

    def state(self) -> dict[str, Any]:
        """Return JSON values to go on from, under keys that no other stage has."""


class Guard:
    """Stages in a row, of which the last has the last word.

    >>> guard = Guard(Backup(Comfort(low_c=20, high_c=23)))
    >>> guard.step(0, 0, {"requested": False, "measured_c": 19.5})
    {'applied': True, 'low_c': 20.0, 'high_c': 23.0}
    """

    def __init__(self, *stages: Stage, actions: Sequence[str] = ()) -> None:
        """A home has named `actions`. A room has only its switch."""
        self._stages = stages
        self._columns = [(APPLIED + name, REQUESTED + name) for name in actions]

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Return what the stages make of a step's request and measurements."""
        if self._columns:
            decided = {applied: signals.get(asked, math.nan) for applied, asked in self._columns}
        else:
            decided = {"applied": signals.get("requested", False)}
        for stage in self._stages:
            decided |= stage.step(time_s, wall_s, signals | decided)
        return decided

    def state(self) -> dict[str, Any]:
        """Return the states of all stages."""
        return {key: value for stage in self._stages for key, value in stage.state().items()}


def applied_action(
    requested: Any,
    measured_c: Any,
    low_c: Any,
    high_c: Any,
    was_on: Any,
    latch: Any,
    locked: Any = False,
) -> Any:
    """Return whether the heater runs: minimum times first, then band, latch and request.

    Written without branches, so that it serves scalars, arrays and compiled planners alike.
    """
    wanted = (measured_c <= low_c) | ((measured_c <= high_c) & ((latch & was_on) | requested))
    return (locked & was_on) | ((locked ^ True) & wanted)


def as_heating(measured_c: Any, low_c: Any, high_c: Any, cooling: Any) -> tuple[Any, Any, Any]:
    """Return a reading and its band for `applied_action`, which knows only heating.

    A change of sign is exact, so a reading on the band's edge stays on it.
    """
    return (-measured_c, -high_c, -low_c) if cooling else (measured_c, low_c, high_c)


@dataclass(frozen=True)
class BackupRule:
    """The rule's options. All that it remembers is a *mode*: on or off, and for how long.

    Mode 0 is off and mode 1 is on, both free to switch. Higher modes count down a minimum time.
    """

    latch: bool = True
    min_on_steps: int = 0
    min_off_steps: int = 0
    cooling: bool = False  # mirrors the band: on at or above its top, off below its bottom

    @cached_property
    def _modes(self) -> list[tuple[bool, int]]:
        """Each mode as (on, steps for which it is still locked)."""
        off = [(False, wait) for wait in range(1, self.min_off_steps)]
        on = [(True, wait) for wait in range(1, self.min_on_steps)]
        return [(False, 0), (True, 0), *off, *on]

    @cached_property
    def is_on(self) -> Bools:
        """Whether the heater ran in the step before, for each mode."""
        return np.array([on for on, _ in self._modes])

    @cached_property
    def is_locked(self) -> Bools:
        """Whether a minimum time forbids switching, for each mode."""
        return np.array([wait > 0 for _, wait in self._modes])

    @cached_property
    def next_mode(self) -> Ints:
        """The mode after a step, indexed by mode and applied action."""

        def after(was_on: bool, wait: int, on: bool) -> int:
            if on != was_on:
                wait = self.min_on_steps if on else self.min_off_steps
            return self._modes.index((on, max(wait - 1, 0)))

        return np.array([[after(*mode, on) for on in (False, True)] for mode in self._modes])

    def step(
        self, mode: int, requested: bool, measured_c: float, low_c: float, high_c: float
    ) -> tuple[bool, int]:
        """Return the applied action and the next mode."""
        was_on, wait = self._modes[mode]
        measured_c, low_c, high_c = as_heating(measured_c, low_c, high_c, self.cooling)
        on = bool(
            applied_action(requested, measured_c, low_c, high_c, was_on, self.latch, wait > 0)
        )
        return on, int(self.next_mode[mode, int(on)])

    def step_all(
        self, modes: Any, requested: Any, measured_c: Floats, low_c: Any, high_c: Any
    ) -> tuple[Bools, Ints]:
        """Likewise, for an array of readings."""
        seen = as_heating(measured_c, low_c, high_c, self.cooling)
        asked, locked = np.asarray(requested, bool), self.is_locked[modes]
        on = applied_action(asked, *seen, self.is_on[modes], self.latch, locked)
        return on, self.next_mode[modes, on.astype(int)]


@dataclass(frozen=True, eq=False)
class Band:
    """The edges of the band for each step of the week."""

    low_c: Floats
    high_c: Floats

    def at(self, wall_s: int | Ints) -> tuple[Any, Any]:
        """Return the lower and upper edge at readings of the wall clock."""
        slot = slot_of(wall_s)
        return self.low_c[slot], self.high_c[slot]


class ComfortPeriod(Period):
    """Another band for part of the week, such as a night setback."""

    low_c: BandEdge | None = None
    """The lower edge during this period."""
    high_c: BandEdge | None = None
    """The upper edge during this period."""


class Comfort(Settings):
    """The band that the backup controller keeps, whatever a controller asks."""

    mode: Literal["heating", "cooling"] = "heating"
    """With `cooling`, the heater takes heat out, and the backup rule is mirrored."""
    low_c: BandEdge = 20
    """At or below this measured temperature the heater is on."""
    high_c: BandEdge = 23
    """Above this measured temperature the heater is off."""
    latch: bool = True
    """Once on, the heater stays on until the room is above the band."""
    min_on_minutes: MinimumTime = 0
    """The shortest run, rounded up to whole steps. It outranks the band."""
    min_off_minutes: MinimumTime = 0
    """The shortest pause, rounded up to whole steps. It outranks the band."""
    schedule: list[ComfortPeriod] = Field(default=[], max_length=200)
    """Periods of the week with another band."""

    @model_validator(mode="after")
    def _low_is_below_high(self) -> Self:
        if self.low_c >= self.high_c:
            raise ValueError(f"low_c ({self.low_c:g}) must be below high_c ({self.high_c:g})")
        band = self.band()
        for slot in np.flatnonzero(band.low_c >= band.high_c)[:1]:
            day, step = divmod(int(slot), STEPS_PER_DAY)
            hour, minute = divmod(step * STEP_S // 60, 60)
            raise ValueError(
                f"schedule: on {WEEKDAYS[day]} at {hour:02}:{minute:02}, "
                f"low_c ({band.low_c[slot]:g}) must be below high_c ({band.high_c[slot]:g})"
            )
        return self

    @property
    def cooling(self) -> bool:
        return self.mode == "cooling"

    def band(self) -> Band:
        """Return the band over the week."""
        return Band(
            week_of(self.schedule, "low_c", self.low_c),
            week_of(self.schedule, "high_c", self.high_c),
        )

    def rule(self) -> BackupRule:
        """Return the backup rule with these options."""
        on_steps, off_steps = whole_steps(self.min_on_minutes), whole_steps(self.min_off_minutes)
        return BackupRule(self.latch, on_steps, off_steps, self.cooling)


class Backup:
    """The stage that keeps the comfort band, in one home or in an array of them."""

    def __init__(self, comfort: Comfort, state: dict[str, Any] | None = None) -> None:
        band = comfort.band()
        self._bands_c = list(zip(band.low_c.tolist(), band.high_c.tolist(), strict=True))
        self._rule, self._mode = comfort.rule(), state["mode"] if state else 0

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        """Return the applied action, and the band at this time."""
        asked, measured_c = signals["applied"], signals["measured_c"]
        low_c, high_c = self._bands_c[slot_of(wall_s)]
        applied: Any
        if isinstance(measured_c, np.ndarray):
            applied, self._mode = self._rule.step_all(self._mode, asked, measured_c, low_c, high_c)
        else:
            applied, self._mode = self._rule.step(
                self._mode, bool(asked), measured_c, low_c, high_c
            )
        return {"applied": applied, "low_c": low_c, "high_c": high_c}

    def state(self) -> dict[str, Any]:
        """Return the rule's mode."""
        return {"mode": self._mode}
