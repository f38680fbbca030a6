"""What a lab asks in its controller's place. The safety logic goes on whatever that does."""

import base64
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from heatlab.controllers.apart.journal import Journal
from heatlab.controllers.apart.process import LostError, Message, Process
from heatlab.controllers.protocol import Observation
from heatlab.twin.clock import HOUR_S, STEP_S, STEPS_PER_HOUR, iso
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.records.state import as_text

_BUILD_S = 600.0
_LOCKSTEP_REPLAN_S = float(STEP_S)  # what would be late on the wall clock
_LONGEST_REPLAN_S = HOUR_S


@dataclass
class Answer:
    """What came of a step."""

    requested: bool | None = None
    problem: str = "it is still starting"  # why there is no request
    planned: Message | None = None  # the record of a replan that has ended
    state: str | None = None
    state_error: str = ""  # why it had to start afresh


class Proxy:
    """Passes each step on. A process that is lost is replaced, and told all of the journal."""

    def __init__(self, tables: Message, journal: Journal, timeout_s: float, lockstep: bool) -> None:
        self._tables, self._journal = tables, journal
        self._timeout_s, self._lockstep = timeout_s, lockstep
        self._process: Process | None = None
        self._replayed_until: Message | None = None  # the last call of a start, until answered
        self._planning: Message | None = None
        self._failures = self._resting_steps = 0
        self._why_down = ""
        self._answer, self._time_s = Answer(), 0
        self.plan_problem = ""
        self.policy_map: Message | None = None  # of the plan in force
        self.owes_replan = False  # one was due while another ran, so it needs `feeds` again

    @property
    def is_planning(self) -> bool:
        """Whether a replan runs beside the loop. Its plan comes in with a later step."""
        return self._planning is not None

    def start(self) -> None:
        """Start a process, and let it catch up."""
        self.close()
        state = self._journal.state and as_text(self._journal.state)
        self._process = Process()
        self._process.send({"call": "build", "tables": self._tables, "state": state}, _BUILD_S)
        for call in self._journal.calls:
            self._process.send(call, self._limit_s(call))
        self._replayed_until = self._process.waiting[-1][0]

    def check(self, poll: Callable[[], object]) -> None:
        """Wait for the start, and raise an InputError if the controller cannot be built."""
        assert self._process is not None
        try:
            while not (answered := self._process.answer()):
                poll()
        except LostError as error:
            raise HeatlabError(
                f"controller {self._tables['name']} did not start: {error}"
            ) from None
        if cause := answered[1].get("error") or answered[1].get("state_error"):
            raise InputError(cause)
        self._take(*answered)

    def unlearn(self, since_s: int) -> None:
        """Make it as if the readings from this step on had been marked as not valid."""
        self._journal.doubt(since_s)
        self.start()

    def forget(self, since_s: int, older: tuple[int, bytes] | None) -> None:
        """Make it as if the steps from this one on had not been. `older` is a state from before."""
        self._journal.forget(since_s, older)
        self.start()

    def keep_state(self, keeps: bool) -> None:
        """Say whether to hold on to the last saved state, as later steps may have to be undone."""
        self._journal.keeps_its_state = keeps

    def step(
        self, seen: Observation, feeds: Message | None, save: bool, poll: Callable[[], object]
    ) -> Answer:
        """Ask for a request, and with `feeds` for a new plan. `poll` is called while it waits."""
        self._answer, self._time_s = Answer(), seen.time_s
        told = {name: getattr(seen, name) for name in seen.__slots__}
        calls: list[Message] = [{"call": "act", "time_s": seen.time_s, "seen": told}]
        if self._process is None and self._resting_steps <= 0:
            self.start()
        self._resting_steps -= 1
        self._journal.add(calls[0])
        self._ask([{"call": "save", "time_s": seen.time_s}] * save + calls, poll)
        self._watch_the_planning()
        if feeds is not None:
            self.owes_replan = self._planning is not None
            if not self.owes_replan:
                replan = {"call": "replan", "time_s": seen.time_s, "feeds": feeds}
                self._journal.add(replan)
                self._ask([replan], poll)
        if self._answer.state:
            state = base64.b64decode(self._answer.state)
            self._journal.offer(seen.time_s, state, seen.measured_c)
        if self._answer.requested is None and self._process is None:
            self._answer.problem = self._why_down
        return self._answer

    def close(self) -> None:
        """End the process."""
        if self._process is not None:
            self._process.end()
        self._process = self._planning = self._replayed_until = None

    def _limit_s(self, call: Message) -> float:
        if call["call"] != "replan":
            return self._timeout_s
        return _LOCKSTEP_REPLAN_S if self._lockstep else _LONGEST_REPLAN_S

    def _ask(self, calls: list[Message], poll: Callable[[], object]) -> None:
        if (process := self._process) is None:
            return
        for call in calls:
            if call["call"] == "replan" and not self._lockstep:
                process.send(call, self._timeout_s, beside=True)
                self._planning = call
            else:
                process.send(call, self._limit_s(call))
        # On the wall clock, a process that is still catching up is not waited for.
        is_behind = self._replayed_until is not None and not self._lockstep
        patience_s = self._timeout_s * (calls[-1]["call"] == "act") if is_behind else math.inf
        deadline_s = time.monotonic() + patience_s
        try:
            while process.waiting and time.monotonic() < deadline_s:
                if answered := process.answer():
                    self._take(*answered)
                else:
                    poll()
        except LostError as error:
            self._lose(str(error), error.call)

    def _take(self, call: Message, said: Message) -> None:
        answer, is_replayed = self._answer, self._replayed_until is not None
        if call is self._replayed_until:
            self._replayed_until = None
        if call["call"] == "build":
            answer.state_error = said.get("state_error", "")
            if "error" in said:
                raise LostError(said["error"], call)
        if call["call"] == "build" or "planned" in said:
            self.policy_map = said.get("planned", said).get("policy_map")
        if ("planned" in said or "plan_error" in said) and not is_replayed:
            self.plan_problem = said.get("plan_error", "")
            answer.planned, self._planning = said.get("planned"), None
        if call.get("time_s") != self._time_s:
            return
        if call["call"] == "save":
            answer.state = said.get("state")
        elif call["call"] == "act":
            answer.requested, answer.problem = said.get("requested"), said.get("error", "")
            self._failures = 0

    def _watch_the_planning(self) -> None:
        if self._planning is None:
            return
        began_s = self._planning["time_s"]
        self.plan_problem = f"the replan of {iso(began_s)} is late"
        if self._time_s - began_s >= _LONGEST_REPLAN_S:
            self._lose("a replan did not end", self._planning)

    def _lose(self, why: str, call: Message) -> None:
        """Drop the calls that may have done it, so that the next process gets past them."""
        calls, suspects = self._journal.calls, [call, self._planning]
        if self._replayed_until is not None and self._failures and call in calls:
            calls = calls[: calls.index(call)]
        self._journal.keep([each for each in calls if each not in suspects])
        if self._planning is not None or call["call"] == "replan":
            self.plan_problem = why
        self.close()
        self._resting_steps = min(2**self._failures - 1, STEPS_PER_HOUR)
        self._failures, self._why_down = min(self._failures + 1, 10), why
