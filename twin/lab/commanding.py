"""Holding the heaters through a step: commands when they are due, and readings in between."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from heatlab.twin.clock import STEP_S
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.readings import Readings
from heatlab.twin.devices.settings import Devices
from heatlab.twin.lab.clocks import Clock, Timeline
from heatlab.twin.lab.metering import Metered, metered
from heatlab.twin.records import quality
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.safety.heaters import HeaterWatch, Limits
from heatlab.twin.safety.mode import Mode
from heatlab.twin.safety.supervisor import Supervisor

LATE_S = 60  # a step that begins or ends later than this is partial


class Outcome(NamedTuple):
    """What the heaters did in a step."""

    on: bool
    power_w: float
    quality: str


def limits_of(devices: Devices, comfort: Comfort) -> dict[str, Limits]:
    """Return each heater's own minimum times, or else those of `[comfort]`."""

    def seconds(own: float | None, common: float) -> float:
        return 60 * (common if own is None else own)

    return {
        name: Limits(
            seconds(heater.min_on_minutes, comfort.min_on_minutes),
            seconds(heater.min_off_minutes, comfort.min_off_minutes),
            renews=heater.kind == "relay",
            has_thermostat=heater.has_thermostat,
            timer_s=heater.timer_s,
        )
        for name, heater in devices.heaters.items()
    }


@dataclass(eq=False)
class Commander:
    """Carries out a supervisor's decisions. Nothing else sends a command."""

    devices: Devices
    hardware: Hardware
    supervisor: Supervisor
    clock: Clock
    timeline: Timeline
    holding: bool  # commands may have been sent since the heaters were last handed back
    before_switching: Callable[[], object] = lambda: None  # saves what has to outlast a kill
    on_change: Callable[[], None] = lambda: None
    jump_s: float = 0  # of the wall clock, if that cut the last step short
    readings: Readings = field(init=False)
    latest: Metered = field(init=False)
    _undelivered: dict[str, str] = field(default_factory=dict)
    _on_until_s: dict[str, float] = field(default_factory=dict)

    def read(self) -> None:
        """Read the devices outside a step."""
        self.readings = self.hardware.read()
        self.latest = metered(self.devices, [self.readings], self.supervisor.safety)

    def look(self, missed_steps: int) -> None:
        """Read the devices after a time in which they were not watched."""
        self.read()
        watches, now_s = self.supervisor.bank.watches, self.timeline.now_s()
        for name, seen in self.latest.seen.items():
            is_in_doubt = seen.switched is None and self._guard_may_have_acted(name, missed_steps)
            if self.holding and watches[name].on is not None and not is_in_doubt:
                watches[name].read_back(seen, now_s)
            else:  # its own thermostat or its guard may have switched it a moment ago
                watches[name] = HeaterWatch(since_s=now_s)
                watches[name].follow(seen, now_s)

    def run_step(self, time_s: int, outdoor_c: float, operator: Callable[[], Mode]) -> Outcome:
        """Return when the step is over. `operator` is asked all the while."""
        supervisor, clock, end_s = self.supervisor, self.clock, time_s + STEP_S
        samples, polls_s = [], list(range(end_s - clock.poll_s, time_s, -clock.poll_s))
        is_late, self.jump_s = clock.wall_s() - time_s > LATE_S, 0
        self._undelivered = {}
        self._obey_the_operator()
        while not self.jump_s and clock.wall_s() < end_s:
            if supervisor.due_s() <= self.timeline.now_s():
                self._send()
            if polls_s and clock.wall_s() >= polls_s[-1]:
                self.readings = self.hardware.read()
                samples.append(self.readings)
                self.on_change()
                polls_s = [poll_s for poll_s in polls_s if poll_s > clock.wall_s()]
            wait_s = (polls_s[-1] if polls_s else end_s) - clock.wall_s()
            clock.nap(max(min(wait_s, supervisor.due_s() - self.timeline.now_s()), 0.001))
            self.jump_s = self.timeline.jump_s()
            if (mode := operator()) != supervisor.mode and mode != "control":
                supervisor.interrupt(mode)
                self._obey_the_operator()
        if self.jump_s or clock.wall_s() - end_s > LATE_S:
            is_late = True
            supervisor.miss_steps(0)
        if is_late:
            supervisor.words.add(quality.PARTIAL)
        self.readings = self.hardware.read()
        return self._outcome([*samples, self.readings], outdoor_c)

    def hand_back(self) -> dict[str, str]:
        """Leave the heaters to their own thermostats, if they are held. Return what failed."""
        if not self.holding:
            return {}
        self.hardware.allow_commands()
        problems = self.hardware.hand_back()
        self.holding = bool(problems)
        return problems

    def stop(self) -> dict[str, str]:
        """Tell each heater to stop that is not known to have done so. Return what failed."""
        watches = self.supervisor.bank.watches
        names = [n for n, w in watches.items() if not (self.holding and w.confirmed and not w.on)]
        self.holding = True
        self.hardware.allow_commands()
        return {name: problem for name in names if (problem := self.hardware.command(name, False))}

    def _guard_may_have_acted(self, name: str, missed_steps: int) -> bool:
        heater = self.devices.heaters[name]
        if heater.guard == "timer" and self.supervisor.bank.watches[name].on:
            # It was renewed as the last recorded step began, and this one may be nearly over.
            return (missed_steps + 2) * STEP_S >= heater.timer_s
        return heater.guard == "last will"

    def _obey_the_operator(self) -> None:
        if self.supervisor.mode == "shadow":
            self._undelivered = self.hand_back()
        else:
            if not self.holding:
                self.holding = True
                self.before_switching()
            self.hardware.allow_commands()
        self._send()

    def _send(self) -> None:
        now_s, watches = self.timeline.now_s(), self.supervisor.bank.watches
        commands = self.supervisor.commands(now_s)
        if any(watches[name].since_s == now_s for name in commands):
            self.before_switching()
        for name, on in commands.items():
            if problem := self.hardware.command(name, on):
                self._undelivered[name] = problem
                watches[name].lose_touch()
                continue
            if watches[name].since_s == now_s:  # the device has switched no earlier than this
                watches[name].since_s = self.timeline.now_s()
            lasts_s = self.devices.heaters[name].timer_s or math.inf
            self._on_until_s[name] = now_s + lasts_s if on else now_s
        self.on_change()

    def _outcome(self, samples: list[Readings], outdoor_c: float) -> Outcome:
        now_s = self.timeline.now_s()
        self.latest = found = metered(self.devices, samples, self.supervisor.safety)
        ran = {
            name: now_s <= self._on_until_s.get(name, -math.inf) if seen.ran is None else seen.ran
            for name, seen in found.seen.items()
        }
        power_w = found.power_w
        if power_w is None:
            rated_w = {n: (h.rated_w or 0.0) * ran[n] for n, h in self.devices.heaters.items()}
            power_w = sum(rated_w[n] if w is None else w for n, w in found.own_w.items())
        failures = [f"{name} took no command ({why})" for name, why in self._undelivered.items()]
        problem, on = "; ".join(found.problems or failures), any(ran.values())
        words = self.supervisor.end_step(now_s, found.seen, on, outdoor_c, problem)
        return Outcome(on, power_w, words)
