"""Holding the devices through a step, and stopping them until they confirm it."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.devices.driver import Readings
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.home.guard import Comfort
from heatlab.twin.live.clocks import Clock, Timeline
from heatlab.twin.live.heaters import HeaterWatch, Limits, Metered, Seen, metered
from heatlab.twin.live.home_supervisor import HomeSupervisor
from heatlab.twin.live.operator import Mode, spelled
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.sensors import POWER_W, flaw
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.records import quality

RETRY_S = 2.0  # of real time, while a stop or a hand-back is not through

LATE_S = 60  # a step that begins or ends later than this is partial
_SECOND_LOOKS_S = (1, 3, 10)  # of real time after a switch, to show what came of it
_ALARM_S = 60  # a stop that is not confirmed by then is a trouble
_REPORT_LAG_S = 45  # Home Assistant polls some plugs every 30 s
_TIMER_ERROR_S = 10


class Stop:
    """`unconfirmed` says, in words that follow its name, why a heater is not known to be off."""

    def __init__(self, devices: Devices, hardware: Hardware, safety: Safety) -> None:
        self._devices, self._hardware, self._safety = devices, hardware, safety
        self.owed = set(devices.heaters)  # also one that reads off: a fail-safe may still be armed
        self.undelivered: dict[str, str] = {}
        self.unconfirmed = dict.fromkeys(devices.heaters, "has not answered yet")

    def send(self) -> None:
        """Give the stop to each heater that is owed it."""
        self._hardware.allow_commands()
        sent = {name: self._hardware.stop(name) for name in sorted(self.owed)}
        self.undelivered = {name: problem for name, problem in sent.items() if problem}
        self.owed = set(self.undelivered)

    def take(self, readings: Readings) -> None:
        """Judge by readings that were taken after the last command."""
        whys = {name: self._why_not(name, readings) for name in self._devices.heaters}
        self.unconfirmed = {name: why for name, why in whys.items() if why}
        for name in self.unconfirmed:
            state = readings.heaters[name]
            if state.on is not False or state.interrupted:
                self.owed.add(name)

    def attempt(self) -> dict[str, str]:
        """Send and read once, and return `unconfirmed`."""
        self.send()
        self.take(self._hardware.read())
        return self.unconfirmed

    def _why_not(self, name: str, readings: Readings) -> str:
        state, heaters = readings.heaters[name], self._devices.heaters
        meter = state.power or readings.power
        fault = meter and flaw(meter, POWER_W, self._safety)
        power_w = meter.value if meter and not fault else None
        metered = [heaters[name]] if state.power else heaters.values()
        if name in self.undelivered:
            was = " and is still on" if state.on else " and may still be on" * (state.on is None)
            return f"did not get the stop ({self.undelivered[name]}){was}"
        if power_w is not None and power_w > sum(heater.running_w for heater in metered):
            return f"still draws {power_w:.0f} W" + ", by the shared meter" * (not state.power)
        if state.alive is False or (state.on is None and not state.foreign):
            return f"cannot be read ({state.problem or 'it is offline'})"
        if state.on:
            return "is still on"
        if state.foreign:
            return "still has another mode or setpoint"
        if fault:
            return f"reads off, but its meter cannot confirm that ({fault})"
        if state.interrupted or name in self.owed:
            return "was out of reach a moment ago, or its thermostat is on"
        return ""


def insist(attempt: Callable[[], dict[str, str]], patience_s: float) -> dict[str, str]:
    """Try until nothing fails, or for this much real time. Return what still fails."""
    deadline_s = time.monotonic() + patience_s
    while (problems := attempt()) and time.monotonic() < deadline_s:
        time.sleep(min(RETRY_S, patience_s))
    return problems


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


@dataclass
class _Timer:
    """When a heater's timer would end its run, by the commands that got through."""

    lasts_s: float
    known_since_s: float  # earlier commands were another process's
    _ends_s: list[float] = field(default_factory=list)  # one for each "on", which it may ignore
    _seen_on_s: float | None = None

    def command(self, on: bool, now_s: float) -> None:
        self._ends_s = [*self._ends_s[-STEPS_PER_DAY:], now_s + self.lasts_s] if on else []

    def runs(self, now_s: float) -> bool:
        return bool(self._ends_s) and now_s <= self._ends_s[-1]

    def shows_another_cause(self, on: bool | None, now_s: float) -> bool:
        """Take a read-back. Tell whether the relay has just opened when no timer was due."""
        seen_on_s, self._seen_on_s = self._seen_on_s, now_s if on else None
        if on is not False or seen_on_s is None:
            return False
        first_s, last_s = seen_on_s - _REPORT_LAG_S, now_s + _TIMER_ERROR_S
        is_due = any(first_s <= end_s <= last_s for end_s in self._ends_s)
        return not is_due and first_s > self.known_since_s + self.lasts_s


@dataclass(eq=False)
class Commander(ABC):
    """Carries out the operator's and the supervisor's decisions. Nothing else sends a command."""

    devices: Devices
    hardware: Hardware
    supervisor: Supervisor | HomeSupervisor
    clock: Clock
    timeline: Timeline
    holding: bool  # commands may have been sent since the devices were last handed back
    save: Callable[[], str] = lambda: ""  # what has to outlast a kill; it says why that failed
    on_change: Callable[[], None] = lambda: None
    jump_s: float = 0  # of the wall clock, if that cut the last step short
    readings: Readings = field(init=False)
    read_at_s: float = field(init=False)  # by the clock's steady time
    _mode: Mode | None = None  # that is carried out; control only begins with a step
    _stopped_at_s: float = 0  # when the stop began, or was last confirmed
    _looks_s: list[float] = field(default_factory=list)  # when to try or read again, in real time

    @property
    @abstractmethod
    def unconfirmed(self) -> dict[str, str]:
        """Why each device is not known to follow a stop, in words that follow its name."""

    @property
    @abstractmethod
    def pending(self) -> dict[str, str]:
        """Likewise for a stop or a hand-back, whichever is asked."""

    @property
    def is_stopped(self) -> bool:
        """Whether a stop holds, and every device confirms it."""
        return self._mode == "stop" and not self.unconfirmed

    def read(self) -> None:
        """Read the devices outside a step."""
        self._read()

    @abstractmethod
    def look(self, missed_steps: int) -> None:
        """Read the devices after a time in which they were not watched."""

    def state(self) -> dict[str, Any]:
        """Return what the next process needs of it, as keys of the lab's state."""
        return {"hardware": self.hardware.save_state(), "holding": self.holding}

    def attend(self, mode: Mode, is_asked_anew: bool = False) -> None:
        """Carry out a stop or a hand-back at once, and repeat it until it is through.

        Call this often, within a step or not.
        """
        is_new = mode != "control" and (mode != self._mode or is_asked_anew)
        if is_new:
            self._enter(mode)
        if is_new or (self._looks_s and time.monotonic() >= self._looks_s[0]):
            self._let_go()
            self.clock.settle()
            self._read()

    def run_step(self, time_s: int, operator: Callable[[], Mode]) -> Signals:
        """Return the step's signals at its end. `operator` is polled, and calls `attend`."""
        supervisor, clock, end_s = self.supervisor, self.clock, time_s + STEP_S
        samples, polls_s = [], list(range(end_s - clock.poll_s, time_s, -clock.poll_s))
        is_late, self.jump_s = clock.wall_s() - time_s > LATE_S, 0
        self._heed(operator())
        self._begin_step()
        while not self.jump_s and clock.wall_s() < end_s:
            if self._due_s() <= self.timeline.now_s():
                self._send()
            if polls_s and clock.wall_s() >= polls_s[-1]:
                samples.append(self._read())
                self._take_again()
                polls_s = [poll_s for poll_s in polls_s if poll_s > clock.wall_s()]
            wait_s = (polls_s[-1] if polls_s else end_s) - clock.wall_s()
            clock.nap(max(min(wait_s, self._due_s() - self.timeline.now_s()), 0.001))
            self.jump_s = self.timeline.jump_s()
            if not self.jump_s and clock.wall_s() < end_s:
                self._heed(operator())
        if self.jump_s or clock.wall_s() - end_s > LATE_S:
            is_late = True
            supervisor.miss_steps(0)
        if is_late:
            supervisor.words.add(quality.PARTIAL)
        return self._outcome([*samples, self._read()])

    def leave(self, mode: Mode, patience_s: float) -> dict[str, str]:
        """Hand the devices back, or after a stop leave them stopped. Return `pending`."""
        final: Mode = "stop" if mode == "stop" else "shadow"

        def attempt() -> dict[str, str]:
            self.attend(final, is_asked_anew=True)
            return self.pending

        return insist(attempt, 0 if self.clock.lockstep else patience_s)

    @abstractmethod
    def _enter(self, mode: Mode) -> None:
        """Make this the mode that is carried out."""

    @abstractmethod
    def _begin_step(self) -> None:
        """Send a step's first commands."""

    @abstractmethod
    def _let_go(self) -> None:
        """Stop or hand back each device that is to be, and is not yet."""

    @abstractmethod
    def _take(self, readings: Readings) -> None:
        """Take in what the devices show."""

    @abstractmethod
    def _outcome(self, samples: list[Readings]) -> Signals:
        """End the supervisor's step, and return what the devices did in it."""

    def _due_s(self) -> float:
        """Return when there is more to send."""
        return math.inf

    def _send(self) -> None:  # noqa: B027
        """Send what is due."""

    def _take_again(self) -> None:  # noqa: B027
        """Command what is back in reach."""

    def _read(self) -> Readings:
        self.readings, self.read_at_s = self.hardware.read(), self.clock.steady_s()
        self._take(self.readings)
        self._raise_the_alarm()
        self.on_change()
        return self.readings

    def _heed(self, mode: Mode) -> None:
        if mode != self.supervisor.mode and mode != "control":
            self.supervisor.interrupt(mode)

    def _plan_looks(self) -> None:
        now_s = time.monotonic()
        self._looks_s = [look_s for look_s in self._looks_s if look_s > now_s]
        if self.pending and min(self._looks_s, default=math.inf) > now_s + RETRY_S:
            self._looks_s.insert(0, now_s + RETRY_S)

    def _is_overdue(self) -> bool:
        return self.timeline.now_s() - self._stopped_at_s >= _ALARM_S

    def _raise_the_alarm(self) -> None:
        if not (whys := spelled(self.unconfirmed)):
            self._stopped_at_s = self.timeline.now_s()
        if not whys or self._is_overdue():
            message = f"The stop is NOT confirmed: {whys}. It is repeated."
            self.supervisor.troubles.note(self.clock.wall_s(), "unconfirmed", message * bool(whys))


@dataclass(eq=False)
class RoomCommander(Commander):
    """Switches a room's heaters, each within its minimum times. A stop holds them off."""

    supervisor: Supervisor
    latest: Metered = field(init=False)
    _stop: Stop | None = None
    _undelivered: dict[str, str] = field(default_factory=dict)  # commands of this step
    _unreturned: dict[str, str] = field(default_factory=dict)  # hand-backs
    _interrupted: set[str] = field(default_factory=set)  # in this step
    _timers: dict[str, _Timer] = field(init=False)
    _last_try: object = None  # of a stop or a hand-back

    def __post_init__(self) -> None:
        began_s, heaters = self.timeline.now_s(), self.devices.heaters.items()
        self._timers = {name: _Timer(each.timer_s or math.inf, began_s) for name, each in heaters}

    @property
    def unconfirmed(self) -> dict[str, str]:
        return stop.unconfirmed if (stop := self._stop) else {}

    @property
    def pending(self) -> dict[str, str]:
        return self.unconfirmed or {
            name: f"could not be handed back ({why})" for name, why in self._unreturned.items()
        }

    def read(self) -> None:
        self.latest = metered(self.devices, [self._read()], self.supervisor.safety)

    def look(self, missed_steps: int) -> None:
        self.read()
        watches, now_s = self.supervisor.bank.watches, self.timeline.now_s()
        for name, seen in self.latest.seen.items():
            is_in_doubt = seen.switched is None and self._fail_safe_may_have_acted(
                name, missed_steps
            )
            if self.holding and watches[name].on is not None and not is_in_doubt:
                watches[name].read_back(seen, now_s)
            else:  # its own thermostat or its fail-safe may have switched it a moment ago
                watches[name] = HeaterWatch(since_s=now_s)
                watches[name].follow(seen, now_s)

    def _fail_safe_may_have_acted(self, name: str, missed_steps: int) -> bool:
        heater = self.devices.heaters[name]
        is_timed = heater.timer_s > 0 and bool(self.supervisor.bank.watches[name].on)
        # It was renewed as the last recorded step began, and this one may be nearly over.
        has_run_out = is_timed and (missed_steps + 2) * STEP_S >= heater.timer_s
        return has_run_out or heater.acts_on_silence

    def _enter(self, mode: Mode) -> None:
        if mode == self._mode:
            return
        self._mode, self._stop, self._unreturned, self._last_try = mode, None, {}, None
        if mode == "stop":
            self._stop = Stop(self.devices, self.hardware, self.supervisor.safety)
            self._stopped_at_s = self.timeline.now_s()
        for watch in self.supervisor.bank.watches.values():
            watch.confirmed = False  # so control begins with a command, which arms the fail-safes
        if mode != "shadow" and not self.holding:
            self.holding = True
            self.save()

    def _begin_step(self) -> None:
        self._undelivered = {}
        self._enter(self.supervisor.mode)
        if self._stop and self._is_overdue():  # also to one that only echoes the stop
            self._stop.owed.update(self._stop.unconfirmed)
        self._let_go()
        if self._mode == "control":
            self._send()
            for name, problem in self.hardware.beat().items():
                self._lose_touch(name)
                self._undelivered.setdefault(name, problem)
        self.on_change()

    def _let_go(self) -> None:
        stop, released = self._stop, self.supervisor.released
        if stop and stop.owed:
            for name in stop.owed:
                if (watch := self.supervisor.bank.watches[name]).on is not False:
                    watch.switch(False, self.timeline.now_s())
            stop.send()
            for name in self._timers.keys() - stop.owed:
                self._timers[name].command(False, self.timeline.now_s())
            self._tried(stop.undelivered)
        elif self._mode == "shadow" and self.holding:
            self.hardware.allow_commands()
            self._unreturned = self.hardware.hand_back()
            self.holding = bool(self._unreturned)
            self._tried(self._unreturned)
        elif self._mode == "control":
            self.hardware.allow_commands()
            self._unreturned = self.hardware.hand_back(released)
            self._tried(self._unreturned, released)
        self._plan_looks()

    def _tried(self, problems: dict[str, str], *more: object) -> None:
        before, self._last_try = self._last_try, (self._mode, set(problems), *more)
        if self._last_try != before:  # a mere repeat is not worth a write every few seconds
            self._switched()

    def _switched(self) -> None:
        """Read again soon, and keep what the hardware has noted, such as a thermostat's mode."""
        self._looks_s = [time.monotonic() + after_s for after_s in _SECOND_LOOKS_S]
        self.save()

    def _due_s(self) -> float:
        return self.supervisor.due_s() if self._mode == "control" else math.inf

    def _send(self) -> None:
        now_s, watches = self.timeline.now_s(), self.supervisor.bank.watches
        commands = self.supervisor.commands(now_s)
        if any(watches[name].since_s == now_s for name in commands):
            self.save()
        takes_over = any(not watches[name].confirmed for name in commands)
        for name, on in commands.items():
            self._command(name, on, now_s)
        if takes_over:
            self._switched()
        self.on_change()

    def _command(self, name: str, on: bool, now_s: float) -> None:
        watch = self.supervisor.bank.watches[name]
        if problem := self.hardware.command(name, on):
            self._undelivered[name] = problem
            self._lose_touch(name)
            return
        if watch.since_s == now_s:  # the device has switched no earlier than this
            watch.since_s = self.timeline.now_s()
        self._timers[name].command(on, self.timeline.now_s())

    def _lose_touch(self, name: str) -> None:
        self._interrupted.add(name)
        self.supervisor.bank.watches[name].lose_touch()

    def _take_again(self) -> None:
        """Command each heater that is back in reach: a fail-safe may have given it away."""
        supervisor, now_s = self.supervisor, self.timeline.now_s()
        if self._mode != "control" or not supervisor.drives:
            return
        for name in sorted(self._interrupted - supervisor.released):
            watch, state = supervisor.bank.watches[name], self.readings.heaters[name]
            if not watch.in_touch and state.on is not None and state.alive is not False:
                watch.read_back(Seen(state.on), now_s)
                self._command(name, bool(watch.on), now_s)

    def _take(self, readings: Readings) -> None:
        for name, state in readings.heaters.items():
            if state.interrupted:
                self._lose_touch(name)
            if self._timers[name].shows_another_cause(state.on, self.timeline.now_s()):
                self.supervisor.bank.watches[name].may_time_out = False
        if self._stop:
            self._stop.take(readings)
            self._plan_looks()

    def _outcome(self, samples: list[Readings]) -> Signals:
        now_s = self.timeline.now_s()
        self.latest = found = metered(self.devices, samples, self.supervisor.safety)
        seen = {n: s._replace(interrupted=n in self._interrupted) for n, s in found.seen.items()}
        self._interrupted = set()
        ran = {
            name: self._timers[name].runs(now_s) if each.ran is None else each.ran
            for name, each in seen.items()
        }
        power_w = found.power_w
        if power_w is None:
            rated_w = {n: (h.rated_w or 0.0) * ran[n] for n, h in self.devices.heaters.items()}
            power_w = sum(rated_w[n] if w is None else w for n, w in found.own_w.items())
        failed = (
            self._undelivered | self._unreturned | (self._stop.undelivered if self._stop else {})
        )
        failures = [f"{name} took no command ({why})" for name, why in failed.items()]
        problem, on = "; ".join(found.problems or failures), any(ran.values())
        words = self.supervisor.end_step(now_s, seen, on, power_w, problem)
        return {"on": on, "power_w": power_w, "quality": words}
