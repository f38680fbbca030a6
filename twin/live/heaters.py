"""Each heater's minimum times, what it did in a step, and whether it does as it is told.

Times are seconds of a steady clock, which no change of the wall clock moves.
"""

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, NamedTuple

from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.driver import Reading, Readings
from heatlab.twin.devices.settings import Devices
from heatlab.twin.live.safety import Decision, Safety
from heatlab.twin.live.sensors import POWER_W, flaw, usable

_LONG_AGO_S = -1e12
_TO_SHOW_S = 60  # a switch that is younger may not have reached the read-back or the meter yet


class Limits(NamedTuple):
    """What one heater needs."""

    min_on_s: float
    min_off_s: float
    renews: bool  # its timer switches it off unless "on" is repeated
    has_thermostat: bool = False  # which looks after the room once it is handed back
    timer_s: float = 0  # how long that timer runs; 0 if unknown


class Seen(NamedTuple):
    """What a heater showed at the end of a step. None is unknown."""

    switched: bool | None  # its relay or setpoint, which may be a mere echo of the command
    running: bool | None = None  # by its power meter
    foreign: bool = False  # it holds a setpoint or mode that heatlab never sends
    defrosting: bool = False
    interrupted: bool = (
        False  # it was out of reach in the step, so a fail-safe may have switched it
    )

    @property
    def ran(self) -> bool | None:
        return self.switched if self.running is None else self.running


@dataclass
class HeaterWatch:
    """One heater. Where the moment of a switch is in doubt, the latest possible one counts."""

    on: bool | None = None  # as last commanded, or as seen where someone else switched it
    since_s: float = _LONG_AGO_S
    since_before_s: float = _LONG_AGO_S  # which counts again if the last switch does not happen
    last_switched_to: bool | None = None
    switched: bool | None = None  # the last read-back
    in_touch: bool = False  # the last read-back and all commands since then got through
    confirmed: bool = False  # and that read-back agreed with a command that still stands
    has_obeyed: bool = True  # at some time since the last switch
    defied_steps: int = 0
    failed_to_be: bool | None = None  # the state that it has to show before it is trusted again
    may_time_out: bool = False  # in this step, if it has ignored the renewals of its timer

    def free_at_s(self, limits: Limits) -> float:
        """Return when its minimum time ends."""
        return self.since_s + (limits.min_on_s if self.on else limits.min_off_s)

    def switch(self, on: bool, now_s: float) -> None:
        """Note a command that changes its state, before it is sent."""
        if on != self.last_switched_to:
            self.defied_steps = 0
        self.since_before_s, self.since_s = self.since_s, now_s
        self.on = self.last_switched_to = on
        self.confirmed = self.has_obeyed = self.may_time_out = False

    def lose_touch(self) -> None:
        """Note that it may change unseen, as when its timer runs out."""
        self.in_touch = self.confirmed = False

    def follow(self, seen: Seen, now_s: float) -> None:
        """Take in a step in which it got no commands."""
        shown = seen.ran if seen.switched is None else seen.switched
        if shown is not None and shown != self.on:
            self.on, self.since_s = shown, now_s
        self.switched, self.in_touch, self.confirmed = seen.switched, shown is not None, False
        self.has_obeyed, self.defied_steps, self.failed_to_be = True, 0, None

    def read_back(self, seen: Seen, now_s: float) -> None:
        """Take in its position. If that changed while it was out of touch, it did so just now."""
        if seen.switched is not None:
            if not self.in_touch and not seen.switched == self.on == self.switched:
                self.on, self.since_s, self.has_obeyed = seen.switched, now_s, True
            self.switched = seen.switched
        self.in_touch = seen.switched is not None

    def changed_by_hand(self, seen: Seen) -> bool:
        """Tell whether it has left a state that it was known to be in, and not by a fail-safe."""
        has_left = seen.foreign or seen.switched not in (None, self.on)
        return self.confirmed and has_left and not self._fail_safe_may_have_acted(seen)

    def judge(self, seen: Seen, now_s: float, safety: Safety) -> None:
        """Take in a step in which it was under command."""
        if seen.ran is None and not seen.foreign:
            self.lose_touch()
            return
        if self._fail_safe_may_have_acted(seen):
            self.lose_touch()
        told = self.on
        obeys = seen.switched in (None, told) and not seen.foreign
        obeys = obeys and (seen.ran == told or seen.defrosting)
        if obeys and not self.has_obeyed and self.defied_steps:
            self.since_s = now_s
        # After an interruption its own thermostat may be in charge again, whatever it shows.
        self.confirmed = seen.switched == told and not seen.interrupted
        if not obeys and not self.has_obeyed and self.in_touch:
            if self.confirmed and not told and not self.defied_steps:
                self.since_s = now_s  # it may have run down in the course of the step
            elif now_s - self.since_s >= _TO_SHOW_S:
                # The next try is a switch like any other, with its minimum time and its stagger.
                self.on, self.since_s, self.confirmed = not told, self.since_before_s, False
                self.has_obeyed = True
        self.read_back(seen, now_s)
        self.has_obeyed |= obeys
        self.defied_steps = 0 if obeys else self.defied_steps + 1
        if obeys and self.failed_to_be == told:
            self.failed_to_be = None
        elif self.defied_steps * STEP_S >= safety.obey_minutes * 60:
            self.failed_to_be = told

    def _fail_safe_may_have_acted(self, seen: Seen) -> bool:
        return seen.interrupted or (self.may_time_out and seen.switched is False)


class Bank:
    """The heaters of a room, which follow one decision."""

    def __init__(
        self, limits: Mapping[str, Limits], safety: Safety, state: Mapping[str, Any] | None = None
    ) -> None:
        self._limits, self._safety = limits, safety
        self.watches = {name: HeaterWatch(**(state or {}).get(name, {})) for name in limits}
        self._told: set[str] = set()

    def rest(self, on: bool = False) -> None:
        """Take it as known that every heater has long been in one state."""
        self.watches = {name: HeaterWatch(on, switched=on, in_touch=True) for name in self._limits}

    def begin_step(self) -> None:
        """Allow each heater one more repeat of its command."""
        self._told.clear()

    def commands(
        self, decision: Decision, now_s: float, skip: Container[str] = frozenset()
    ) -> dict[str, bool]:
        """Return what to send now, to the heaters not in `skip`. Call it again at `due_s`."""
        commands = {}
        for name, watch in self.watches.items():
            if name in skip:
                continue
            if watch.on != decision.on and now_s >= self._allowed_at_s(name, decision):
                watch.switch(decision.on, now_s)
            elif name in self._told or not self._needs_repeat(name):
                continue
            self._told.add(name)
            commands[name] = bool(watch.on)
            timer_s = self._limits[name].timer_s or math.inf
            watch.may_time_out = bool(watch.on) and now_s + STEP_S >= watch.since_s + timer_s
        return commands

    def due_s(self, decision: Decision, skip: Container[str] = frozenset()) -> float:
        """Return when the next heater that has to wait may follow the decision."""
        waiting = (
            n for n, watch in self.watches.items() if watch.on != decision.on and n not in skip
        )
        return min((self._allowed_at_s(name, decision) for name in waiting), default=math.inf)

    def save_state(self) -> dict[str, Any]:
        """Return what `state` takes."""
        return {name: dict(vars(watch)) for name, watch in self.watches.items()}

    def _allowed_at_s(self, name: str, decision: Decision) -> float:
        at_s = _LONG_AGO_S
        if not decision.is_urgent:
            at_s = self.watches[name].free_at_s(self._limits[name])
        starts_s = [watch.since_s for watch in self.watches.values() if watch.on]
        if decision.on and starts_s:
            at_s = max(at_s, max(starts_s) + self._safety.stagger_seconds)
        return at_s

    def _needs_repeat(self, name: str) -> bool:
        watch = self.watches[name]
        in_doubt = not watch.confirmed or watch.defied_steps > 0
        return watch.on is not None and (in_doubt or (watch.on and self._limits[name].renews))


class Metered(NamedTuple):
    """A step of the heaters."""

    seen: dict[str, Seen]
    power_w: float | None  # of all together; None unless meters tell all of it
    own_w: dict[str, float | None]
    problems: list[str]


def metered(devices: Devices, samples: Sequence[Readings], safety: Safety) -> Metered:
    """Return the mean power, and whether each heater ran for half of the step, or at its end."""

    def sound_w(readings: list[Reading | None]) -> list[float]:
        values = (usable(reading, POWER_W, safety) for reading in readings)
        return [max(value, 0.0) for value in values if value is not None]

    shared_w, last = sound_w([sample.power for sample in samples]), samples[-1]
    seen, own_w, problems = {}, dict[str, float | None](), []
    for name, heater in devices.heaters.items():
        state = last.heaters[name]
        powers_w = sound_w([sample.heaters[name].power for sample in samples])
        own_w[name] = fmean(powers_w) if powers_w else None
        switched = None if state.alive is False else state.on
        running = _ran_by_the_shared_meter(devices, shared_w, switched, last)
        if powers_w:
            running = _ran(powers_w, heater.running_w, switched)
        seen[name] = Seen(switched, running, state.foreign, state.defrosting)
        meter = state.power or last.power
        if switched is None and not state.foreign:
            problems.append(f"{name} cannot be read ({state.problem or 'it is offline'})")
        elif meter and not (powers_w or shared_w) and (heater.setpoints_c or not heater.rated_w):
            problems.append(f"the meter of {name} fails ({flaw(meter, POWER_W, safety)})")
    known_w = [each for each in own_w.values() if each is not None]
    power_w = sum(known_w) if len(known_w) == len(own_w) else None
    return Metered(seen, fmean(shared_w) if shared_w else power_w, own_w, problems)


def _ran(powers_w: list[float], running_w: float, switched: bool | None) -> bool:
    running = [power_w > running_w for power_w in powers_w]
    return fmean(running) >= 0.5 or (running[-1] and switched is True)


def _ran_by_the_shared_meter(
    devices: Devices, shared_w: list[float], switched: bool | None, last: Readings
) -> bool | None:
    """One meter for two heaters shows that none runs, or that one does, but not which."""
    if not shared_w:
        return None
    running_w = sum(heater.running_w for heater in devices.heaters.values())
    if not _ran(shared_w, running_w, switched):
        return False
    return True if switched or not any(state.on for state in last.heaters.values()) else None
