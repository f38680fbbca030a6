"""What the boxes of a lab share: its parts, and the step in hand."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from heatlab.controllers.apart.proxy import Proxy
from heatlab.simulators.base import Now, Signals
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY, is_replan_time, wall_s
from heatlab.twin.emulation.lab import EmulatedLab
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.lab.commanding import Commander
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.lab.operator import Operator
from heatlab.twin.lab.pacing import EndedError, MisdatedError, Pace
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.state import pack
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
    operator: Operator
    exiting: threading.Event
    is_baseline: Callable[[int], bool] = lambda time_s: False  # a trial's block
    show: Callable[..., None] = lambda **news: None  # for the status page
    after_step: Sequence[Callable[[], None]] = ()
    keep_feeds: Callable[[], None] = lambda: None
    twin_state: Callable[[], Any] = lambda: None  # as the record has it
    now: Now = field(init=False)
    saved: Signals = field(default_factory=dict)  # the supervisor, as the step began

    def __post_init__(self) -> None:
        self.supervisor = self.commander.supervisor
        is_emulated, saved = self.emulator is not None, self.keeper.found
        self.pace = Pace(self.span, self.commander, self.keeper, is_emulated, saved.get("pace"))
        self._switch: tuple[Mode, int | None] | None = None
        if self.emulator is None:  # an emulated lab goes back to the step's start along with us
            self.commander.save = lambda: self.keeper.save(self.save_state())

    def mode(self) -> Mode:
        """Return what the operator wants, unless that is for the lab to exit.

        A stop or a hand-back is carried out here, so that no wait of the lab holds it up.
        """
        if self.exiting.is_set():
            raise EndedError("it was asked to exit")
        mode = self.operator()
        before, self._switch = self._switch, (mode, self.operator.switched_at_ns)
        if before and mode != before[0]:
            self.keeper.amend(self.operator.save_state())
        self.commander.attend(mode, is_asked_anew=self._switch != before)
        self.operator.answer(self.commander.pending)
        return mode

    def next_step(self) -> None:
        """Go to the step that the clock shows."""
        span, pace = self.span, self.pace
        if pace.time_s is not None:
            for chore in self.after_step:
                chore()
        self.mode()
        time_s = pace.advance(self.mode)
        if pace.rewound_to_s is not None:
            self.controller.forget(pace.rewound_to_s, self._checkpointed_controller())
            self.keeper.spool.flush()
            self.keeper.save(self.save_state())
            if pace.rewound_to_s < span.start_s:
                raise MisdatedError("its start was misdated, and it starts again at once")
        self.controller.keep_state(pace.doubt_s > 0)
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
        self.keep_feeds()

    def save_state(self) -> dict[str, Any]:
        """Return what the next process needs."""
        return self.operator.save_state() | {
            "pace": self.pace.save_state(),
            "hardware": self.commander.hardware.save_state(),
            "supervisor": self.supervisor.save_state(),
            "timeline": self.commander.timeline.save_state(),
            "holding": self.commander.holding,
            "emulator": self.emulator and self.emulator.state(),
        }

    def _checkpointed_controller(self) -> tuple[int, bytes] | None:
        for file in reversed(checkpoint_files(self.keeper.folder.checkpoints(self.keeper.name))):
            with suppress(InputError):
                if (checkpoint := Checkpoint.read(file)).controller is not None:
                    return checkpoint.time_s, pack(checkpoint.controller)
        return None
