"""Which step a lab is in, by a clock that may jump and on a machine that may sleep."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from heatlab.twin.core.errors import HeatlabError
from heatlab.twin.core.time import DAY_S, STEP_S, Span, iso
from heatlab.twin.live.commander import LATE_S, Commander
from heatlab.twin.live.record import Keeper

_SHORTEST_STEP_S = 30
_SAME_S = 1.5 * STEP_S  # two settings of the clock that differ by less count as one
_DOUBT_S = 3 * DAY_S  # after which a new setting is trusted
_OVERSHOOT = 0.01  # of a jump: a clock that comes back from years ahead may still be hours behind
_MOST_SETTINGS = 20
_EARLY_STEPS = 3  # before a young lab's start, after which it is the start that was wrong


class EndedError(HeatlabError):
    """The lab has come to its end, or was asked to exit."""


class MisdatedError(EndedError):
    """The lab's start was stamped by a clock that was ahead, so it has to take a new one."""


class _Setting(NamedTuple):
    """How the wall clock stood against the lab's steady time, before it changed."""

    lead_s: float
    until_s: int  # the first time that has no row by it
    left_at_s: float  # in steady time


class Pace:
    """Follows the clock from step to step. Those that were missed are not made up.

    A jump ahead may be right, so it is followed. If the clock then comes back, it was not, and
    the rows since are set aside. `state` is from `save_state`.
    """

    def __init__(
        self,
        span: Span,
        commander: Commander,
        keeper: Keeper,
        is_emulated: bool,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        self._span, self._commander, self._keeper = span, commander, keeper
        self._is_emulated = is_emulated  # so its room stood still while the lab was down
        self._lead_s: float = state["lead_s"] if state else self._lead_now_s()
        self._earlier = [_Setting(*each) for each in state["earlier"]] if state else []
        self._early_steps = 0
        self.time_s: int | None = None
        self.is_late = False
        self.is_continued = False  # the room was watched until this step began
        self.is_over = False
        self.rewound_to_s: int | None = None  # if this step began by setting rows aside

    @property
    def is_recorded(self) -> bool:
        """False while the clock, which was set back, repeats steps that have their rows."""
        return self.time_s is not None and self.time_s >= self._keeper.next_s

    @property
    def doubt_s(self) -> float:
        """How far ahead the clock may be, by the jumps of the last days."""
        return max((self._lead_s - each.lead_s for each in self._earlier), default=0)

    def save_state(self) -> dict[str, Any]:
        """Return JSON values."""
        return {"lead_s": self._lead_s, "earlier": list(self._earlier)}

    def advance(self, poll: Callable[[], object]) -> int:
        """Go to the step that the clock shows, and return its start. `poll` is called in a wait."""
        commander, clock, keeper = self._commander, self._commander.clock, self._keeper
        has_waited = False
        while 0 < -clock.wall_s() % STEP_S < _SHORTEST_STEP_S:
            poll()
            clock.nap(-clock.wall_s() % STEP_S)
            has_waited = True
        time_s = int(clock.wall_s() // STEP_S * STEP_S)
        self.rewound_to_s = self._wrong_since_s(time_s)
        if time_s - max(self.doubt_s, 0) >= self._span.end_s and self.rewound_to_s is None:
            self.is_over = True
            raise EndedError("it has run all its days")
        commander.supervisor.time_s, self.is_late = time_s, clock.wall_s() - time_s > LATE_S
        jump_s = commander.jump_s + commander.timeline.jump_s()
        follows = self.time_s == time_s - STEP_S and not jump_s and not has_waited
        self.is_continued = follows or (self.time_s is None and self._is_emulated)
        self.time_s = time_s
        if not follows or self.rewound_to_s is not None:
            self._find_our_feet(time_s, jump_s)
        behind = f"The clock is behind the last row. Until {iso(keeper.next_s)}"
        message = f"{behind} the thermostat rule decides, and nothing is recorded."
        commander.supervisor.note("clock", "" if self.is_recorded else message)
        return time_s

    def _lead_now_s(self) -> float:
        return self._commander.clock.wall_s() - self._commander.timeline.now_s()

    def _wrong_since_s(self, time_s: int) -> int | None:
        """Return from when the rows were stamped by a clock that was ahead, if it is back now."""
        lead_s, next_s = self._lead_s, self._keeper.next_s
        since_s = self._follow_the_setting(time_s)
        start_s = self._span.start_s
        self._early_steps = self._early_steps + 1 if time_s < start_s - STEP_S else 0
        if self._early_steps > _EARLY_STEPS and next_s - start_s < _DOUBT_S:
            self._earlier = []
            return time_s
        has_news = self.time_s is None or since_s is not None or self._lead_s < lead_s - _SAME_S
        if not (has_news and start_s <= time_s < next_s - STEP_S):
            return None
        # The rows tell of a jump that is forgotten, or that passed for time in which it was down.
        if gap := self._keeper.gap_around(time_s):
            may_be_one = since_s or self.time_s is None or len(gap) > _DOUBT_S
            if may_be_one and next_s - time_s <= len(gap) + max(_SAME_S, _OVERSHOOT * len(gap)):
                return min(gap.start, since_s or gap.start)
        return since_s and min(since_s, time_s)

    def _follow_the_setting(self, time_s: int) -> int | None:
        """Note how the clock stands. If it has gone back on a jump, return where rows go wrong."""
        now_s, next_s = self._commander.timeline.now_s(), self._keeper.next_s
        before_s, self._lead_s = self._lead_s, self._lead_now_s()
        if time_s < self._span.end_s:
            self._earlier = [each for each in self._earlier if now_s - each.left_at_s < _DOUBT_S]
        if abs(self._lead_s - before_s) <= _SAME_S:
            return None
        for number, setting in reversed(list(enumerate(self._earlier))):
            if abs(setting.lead_s - self._lead_s) <= _SAME_S:
                del self._earlier[number:]
                return setting.until_s
        # It may take back a part of a jump, whose rest was a time in which the machine was off.
        since_s = time_s if self.doubt_s > 0 else None
        if now_s + before_s >= next_s - _SAME_S:  # a clock behind the rows is none to come back to
            self._earlier = [*self._earlier[-_MOST_SETTINGS:], _Setting(before_s, next_s, now_s)]
        return since_s

    def _find_our_feet(self, time_s: int, jump_s: float) -> None:
        commander, keeper = self._commander, self._keeper
        missed = max(time_s - keeper.next_s, 0) // STEP_S
        if jump_s:
            unit, unit_s = ("days", DAY_S) if abs(jump_s) >= 2 * DAY_S else ("minutes", 60)
            what = f"{abs(jump_s) / unit_s:.0f} {unit} {'ahead' if jump_s > 0 else 'back'}"
            also = ", or the machine was suspended" * (jump_s > 0)
            keeper.tell(time_s, "jump", f"The clock jumped {what}{also}.")
        if self.rewound_to_s is not None:
            rows, copy = keeper.set_aside(self.rewound_to_s)
            back = f"The clock is back from a time ahead. The {rows} rows that it stamped"
            keeper.tell(time_s, "rewound", f"{back} are now in {copy}, and the record goes on.")
        if time_s > keeper.next_s > self._span.start_s:
            steps = (time_s - keeper.next_s) // STEP_S
            keeper.tell(time_s, "gap", f"From {iso(keeper.next_s)} on, {steps} steps have no row.")
        if self.is_continued:
            commander.read()
        else:
            commander.supervisor.miss_steps(missed)
            commander.look(missed)
