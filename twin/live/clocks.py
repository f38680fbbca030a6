"""A lab's time: the machine's own, or that of an emulated lab."""

import time
from collections.abc import Mapping
from typing import Any

from heatlab.twin.core.time import STEP_S
from heatlab.twin.emulator.lab import FAULTS, EmulatedLab
from heatlab.twin.feeds.faults import Faults

_NAP_S = 0.2  # of real time, so that an operator never waits longer
_JUMP_S = 60


class Clock:
    """The machine's clocks."""

    lockstep = False  # whether its time stands still while heatlab works
    poll_s = 30  # between two readings of the power meters
    step_wall_s: float = STEP_S

    def wall_s(self) -> float:
        """Return the time of day, which may jump."""
        return time.time()

    def steady_s(self) -> float:
        """Return a time that never jumps. It may stand still while the machine is suspended."""
        return time.monotonic()

    def asleep_s(self) -> float:
        """Return for how long that time has stood still, as far as the system tells."""
        if not hasattr(time, "CLOCK_BOOTTIME"):
            return 0
        # In whole seconds, since the two are not read at one moment.
        return round(time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic())

    def nap(self, longest_s: float) -> None:
        """Let some time pass."""
        time.sleep(min(longest_s, _NAP_S))

    def settle(self) -> None:
        """Let the devices show what they were just told."""


class EmulatedClock(Clock):
    """Steps an emulated lab while heatlab waits. So a slow machine only makes it slower."""

    lockstep = True
    poll_s = STEP_S

    def __init__(self, lab: EmulatedLab, speed: float, faults: Faults, end_s: int) -> None:
        self._lab, self._speed, self._faults, self._end_s = lab, speed, faults, end_s
        self._now_s = float(lab.time_s)
        self._real_s = time.monotonic()
        self.step_wall_s = STEP_S / speed
        self._inject()

    def wall_s(self) -> float:
        return self._now_s

    def steady_s(self) -> float:
        return self._now_s

    def asleep_s(self) -> float:
        return 0

    def settle(self) -> None:
        self._lab.settle()

    def nap(self, longest_s: float) -> None:
        step_end_s = self._lab.time_s + STEP_S
        until_s = min(self._now_s + min(longest_s, _NAP_S * self._speed), step_end_s)
        # Time that was lost is not made up, beyond the step in hand.
        self._real_s = max(self._real_s, time.monotonic() - self.step_wall_s)
        self._real_s += (until_s - self._now_s) / self._speed
        time.sleep(max(self._real_s - time.monotonic(), 0))
        self._now_s = until_s
        while self._now_s >= step_end_s:
            self._lab.step()
            self._now_s = self._lab.time_s
            if "lab-down" not in self._inject() or self._now_s >= self._end_s:
                break

    def _inject(self) -> Mapping[Any, int]:
        lab = self._lab
        now, before = (self._faults.at(lab.time_s - ago_s) for ago_s in (0, STEP_S))
        for fault in FAULTS:
            if (fault in now) != (fault in before):
                (lab.inject if fault in now else lab.repair)(fault)
        if "switched-on" in now or "switched-off" in now:
            lab.switch_by_hand(next(iter(lab.devices().heaters)), "switched-on" in now)
        return now


class Timeline:
    """A steady time that goes on over restarts, and a watch for jumps of the wall clock."""

    def __init__(self, clock: Clock, state: Mapping[str, float] | None = None) -> None:
        self._clock = clock
        before_s = state["steady_s"] + self._least_down_s(state) if state else 0
        self._offset_s = before_s - self._machine_s()
        self._lead_s = self._lead_now_s()

    def now_s(self) -> float:
        """Return the steady time."""
        return self._machine_s() + self._offset_s

    def jump_s(self) -> float:
        """Return how far the wall clock has jumped since the last call; 0 if it only drifted."""
        before_s, self._lead_s = self._lead_s, self._lead_now_s()
        return self._lead_s - before_s if abs(self._lead_s - before_s) > _JUMP_S else 0

    def save_state(self) -> dict[str, float]:
        """Return what `state` takes."""
        machine_s = self._machine_s()
        steady_s = machine_s + self._offset_s
        return {"wall_s": self._clock.wall_s(), "steady_s": steady_s, "machine_s": machine_s}

    def _machine_s(self) -> float:
        return self._clock.steady_s() + self._clock.asleep_s()

    def _least_down_s(self, state: Mapping[str, float]) -> float:
        """Return a time for which the lab was surely down. The wall clock alone may be wrong."""
        by_wall_s, machine_s = self._clock.wall_s() - state["wall_s"], self._machine_s()
        if "machine_s" not in state:
            return max(by_wall_s, 0)
        has_rebooted = machine_s < state["machine_s"]
        by_machine_s = machine_s if has_rebooted else machine_s - state["machine_s"]
        return min(by_wall_s, by_machine_s) if by_wall_s >= 0 else by_machine_s

    def _lead_now_s(self) -> float:
        return self._clock.wall_s() - self._clock.steady_s()
