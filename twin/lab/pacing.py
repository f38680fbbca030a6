"""Which step a lab is in, by a clock that may jump and on a machine that may sleep."""

from collections.abc import Callable

from heatlab.twin.clock import STEP_S, iso
from heatlab.twin.errors import HeatlabError
from heatlab.twin.lab.commanding import LATE_S, Commander
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.span import Span

_SHORTEST_STEP_S = 30


class EndedError(HeatlabError):
    """The lab has come to its end, or was asked to exit."""


class Pace:
    """Follows the clock from step to step. Those that were missed are not made up."""

    def __init__(self, span: Span, commander: Commander, keeper: Keeper, is_emulated: bool) -> None:
        self._span, self._commander, self._keeper = span, commander, keeper
        self._is_emulated = is_emulated  # so its room stood still while the lab was down
        self.time_s: int | None = None
        self.is_late = False
        self.is_continued = False  # the room was watched until this step began

    @property
    def is_recorded(self) -> bool:
        """False while the clock, which was set back, repeats steps that have their rows."""
        return self.time_s is not None and self.time_s >= self._keeper.next_s

    def advance(self, poll: Callable[[], object]) -> int:
        """Go to the step that the clock shows, and return its start. `poll` is called in a wait."""
        commander, clock = self._commander, self._commander.clock
        has_waited = False
        while 0 < -clock.wall_s() % STEP_S < _SHORTEST_STEP_S:
            poll()
            clock.nap(-clock.wall_s() % STEP_S)
            has_waited = True
        time_s = int(clock.wall_s() // STEP_S * STEP_S)
        if time_s >= self._span.end_s:
            raise EndedError("it has run all its days")
        commander.supervisor.time_s, self.is_late = time_s, clock.wall_s() - time_s > LATE_S
        jump_s = commander.jump_s + commander.timeline.jump_s()
        follows = self.time_s == time_s - STEP_S and not jump_s and not has_waited
        self.is_continued = follows or (self.time_s is None and self._is_emulated)
        self.time_s = time_s
        if not follows:
            self._find_our_feet(time_s, jump_s)
        behind = f"The clock is behind the last row. Until {iso(self._keeper.next_s)}"
        message = f"{behind} the thermostat rule decides, and nothing is recorded."
        commander.supervisor.note("clock", "" if self.is_recorded else message)
        return time_s

    def _find_our_feet(self, time_s: int, jump_s: float) -> None:
        commander, keeper = self._commander, self._keeper
        missed = max(time_s - keeper.next_s, 0) // STEP_S
        if jump_s:
            what = f"{abs(jump_s) / 60:.0f} minutes {'ahead' if jump_s > 0 else 'back'}"
            also = ", or the machine was suspended" * (jump_s > 0)
            keeper.tell(time_s, "jump", f"The clock jumped {what}{also}.")
        if missed and keeper.next_s > self._span.start_s:
            keeper.tell(time_s, "gap", f"From {iso(keeper.next_s)} on, {missed} steps have no row.")
        if self.is_continued:
            commander.read()
        else:
            commander.supervisor.miss_steps(missed)
            commander.look(missed)
