"""A lab's controller, in a process that may die."""

import base64
import json
import math
import queue
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heatlab.controllers.base import Observation
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, iso
from heatlab.twin.live.state import Spool
from heatlab.twin.records.checkpoints import as_text, pack, unpack

# The lab's end of the conversation with a controller's process. No call here can hang.

Message = dict[str, Any]
_NAP_S = 0.1


class LostError(Exception):
    """The process has died, or does not answer. `call` is what it was busy with."""

    def __init__(self, why: str, call: Message) -> None:
        super().__init__(why)
        self.call = call


class Process:
    """Takes calls, and gives their answers in order."""

    def __init__(self) -> None:
        self._child = subprocess.Popen(
            # -P keeps the user's folder from hiding modules.
            [sys.executable, "-P", "-m", "heatlab.controllers.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the lab, which ends this in turn
        )
        self._calls: queue.SimpleQueue[Message | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.waiting: deque[tuple[Message, float]] = deque()  # each with its time limit
        self._busy_since_s = 0.0
        for work in (self._write, self._read):
            threading.Thread(target=work, name="controller", daemon=True).start()

    def send(self, call: Message, limit_s: float, **more: Any) -> None:
        """Queue a call, which may take this long once its turn has come."""
        if not self.waiting:
            self._busy_since_s = time.monotonic()
        self.waiting.append((call, limit_s))
        self._calls.put(call | more)

    def answer(self) -> tuple[Message, Message] | None:
        """Return the oldest call with its answer, or None if that does not come in a moment."""
        call, limit_s = self.waiting[0]
        try:
            line = self._answers.get(timeout=_NAP_S)
        except queue.Empty:
            if time.monotonic() - self._busy_since_s > limit_s:
                raise LostError(f"no answer to {call['call']} within {limit_s:g} s", call) from None
            return None
        if not line.endswith(b"\n"):
            raise LostError("its process died", call)
        self.waiting.popleft()
        self._busy_since_s = time.monotonic()
        return call, json.loads(line)

    def end(self) -> None:
        """End the process, whatever it is doing."""
        self._child.kill()
        self._child.wait()
        self._calls.put(None)

    def _write(self) -> None:
        assert self._child.stdin is not None
        with suppress(OSError), self._child.stdin as pipe:
            while call := self._calls.get():
                pipe.write(json.dumps(call).encode() + b"\n")
                pipe.flush()

    def _read(self) -> None:
        assert self._child.stdout is not None
        with self._child.stdout as pipe:
            for line in pipe:
                self._answers.put(line)
        self._answers.put(b"")


# All that a lab's controller knows: a state that it saved, and the calls that it got since.

_MOST_STEPS = 14 * STEPS_PER_DAY  # of calls, for a controller that saves no state


class Journal:
    """Kept in memory, and in `folder` for the next start."""

    def __init__(self, folder: Path, spool: Spool) -> None:
        self._state_path, self._calls_path = folder / "controller.zip", folder / "calls.jsonl"
        self._spool = spool
        self.state: bytes | None = None
        self.state_s = 0  # the state stands for all calls before this time
        self.keeps_its_state = False  # and takes no newer one, while the clock is in doubt
        self.calls: list[Message] = []
        self._newer: tuple[int, bytes, float] | None = None

    def load(self, next_s: int) -> str:
        """Take up what was kept of the steps before `next_s`. Return what was lost, if anything."""
        problem = ""
        try:
            if self._state_path.exists():
                saved = unpack(self._state_path.read_bytes(), self._state_path)
                self.state_s = saved["time_s"]
                self.state = None if saved["state"] is None else pack(saved["state"])
        except InputError as error:
            problem = str(error)
        calls = filter(None, map(_call_in, self._spool.content(self._calls_path).splitlines()))
        self.keep([call for call in calls if self.state_s <= call["time_s"] < next_s])
        return problem

    def begin_with(self, time_s: int, state: bytes) -> None:
        """Make a state the one to start from, which stands for all calls before its time."""
        self.state, self.state_s = state, time_s
        saved = {"time_s": time_s, "state": unpack(state)}
        self._spool.replace(self._state_path, pack(saved, compress=True))
        self.keep([call for call in self.calls if call["time_s"] >= time_s])

    def add(self, call: Message) -> None:
        """Note a call."""
        self.calls.append(call)
        self._spool.append(self._calls_path, json.dumps(call) + "\n")
        if len(self.calls) > _MOST_STEPS + 2 * STEPS_PER_DAY:  # counted, as the clock may leap
            first_s = sorted({each["time_s"] for each in self.calls})[-_MOST_STEPS:][0]
            self.keep([each for each in self.calls if each["time_s"] >= first_s])
        if self._newer and call["call"] == "act":
            time_s, state, measured_c = self._newer
            if call["seen"]["measured_c"] != measured_c or not call["seen"]["valid"]:
                self._newer = None
                self.begin_with(time_s, state)

    def offer(self, time_s: int, state: bytes, measured_c: float) -> None:
        """Take a newer state, once the reading has moved: until then it may prove frozen."""
        if not self.keeps_its_state:
            self._newer = time_s, state, measured_c

    def forget(self, since_s: int, older: tuple[int, bytes] | None) -> None:
        """Drop the calls from this time on. `older` is a state for one that holds some of them."""
        self._newer = None
        self.keep([call for call in self.calls if call["time_s"] < since_s])
        if self.state_s > since_s and older:
            self.begin_with(*older)
        elif self.state_s > since_s:
            self.state, self.state_s = None, 0
            self._spool.replace(self._state_path, pack({"time_s": 0, "state": None}))

    def doubt(self, since_s: int) -> None:
        """Mark the readings from this step on as not to be learned from."""
        self._newer = None
        for call in self.calls:
            if call["call"] == "act" and call["time_s"] >= since_s:
                call["seen"]["valid"] = False
        self.keep(self.calls)

    def keep(self, calls: list[Message]) -> None:
        """Drop every other call."""
        self.calls = calls
        self._spool.replace(self._calls_path, "".join(f"{json.dumps(c)}\n" for c in calls).encode())


def _call_in(line: bytes) -> Message | None:
    try:
        call = json.loads(line)
        return call if call["call"] in ("act", "replan") and call["time_s"] >= 0 else None
    except (ValueError, LookupError, TypeError):
        return None


# What a lab asks in its controller's place. The safety logic goes on whatever that does.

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
