"""The backup rule, which turns a requested action into the applied one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heatlab.twin.arrays import Bools, Ints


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
