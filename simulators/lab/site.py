"""What the boxes of a lab share: its parts, and the step in hand."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from heatlab.controllers.apart.proxy import Proxy
from heatlab.simulators.base import Now, Signals
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY, is_replan_time, wall_s
from heatlab.twin.emulation.lab import EmulatedLab
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.lab.commanding import Commander
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.lab.pacing import EndedError, Pace
from heatlab.twin.safety.mode import Mode
from heatlab.twin.span import Span

_SOURCE_S = 5  # how long a step waits for a file or a service
_LOCKSTEP_SOURCE_S = 600


@dataclass(eq=False)
class Lab:
    """A running lab. `next_step` moves `now` on."""

    span: Span
    feeds: Feeds
    commander: Commander
    controller: Proxy
    keeper: Keeper
    emulator: EmulatedLab | None
    operator: Callable[[], Mode]
    exiting: threading.Event
    is_baseline: Callable[[int], bool] = lambda time_s: False  # a trial's block
    show: Callable[..., None] = lambda **news: None  # for the status page
    after_step: Sequence[Callable[[], None]] = ()
    now: Now = field(init=False)
    saved: Signals = field(default_factory=dict)  # the supervisor, as the step began

    def __post_init__(self) -> None:
        self.supervisor = self.commander.supervisor
        self.pace = Pace(self.span, self.commander, self.keeper, self.emulator is not None)
        if self.emulator is None:  # an emulated lab goes back to the step's start along with us
            self.commander.before_switching = lambda: self.keeper.save(self.save_state())

    def mode(self) -> Mode:
        """Return what the operator wants, unless that is for the lab to exit."""
        if self.exiting.is_set():
            raise EndedError("it was asked to exit")
        return self.operator()

    def next_step(self) -> None:
        """Go to the step that the clock shows."""
        span, pace = self.span, self.pace
        if pace.time_s is not None:
            for chore in self.after_step:
                chore()
        time_s = pace.advance(self.mode)
        step = (time_s - span.start_s) // STEP_S
        day_before = (self.keeper.next_s - STEP_S - span.start_s) // STEP_S // STEPS_PER_DAY
        needs_plan = step == 0 or not pace.is_continued or self.controller.owes_replan
        self.now = Now(
            step,
            time_s,
            wall_s(time_s, span.timezone),
            replans=needs_plan or is_replan_time(time_s, span.timezone),
            checkpoints=step > 0 and (step // STEPS_PER_DAY > day_before or step == span.steps - 1),
        )
        lockstep = self.commander.clock.lockstep
        self.feeds.advance(time_s, _LOCKSTEP_SOURCE_S if lockstep else _SOURCE_S)

    def save_state(self) -> dict[str, Any]:
        """Return what the next process needs."""
        return {
            "supervisor": self.supervisor.save_state(),
            "timeline": self.commander.timeline.save_state(),
            "holding": self.commander.holding,
            "emulator": self.emulator and self.emulator.state(),
        }
