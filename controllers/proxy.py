"""A controller in a worker, as its parent sees it.

A run's `Remote` fails when the worker does. A lab's `Proxy` replaces the worker, and tells the new
one all that the `Journal` holds.
"""

import base64
import json
import math
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from heatlab.controllers.base import (
    FleetBriefing,
    Observation,
    Outlook,
    Plan,
    PolicyMap,
    Request,
    State,
)
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import pickled_classes
from heatlab.twin.core.time import HOUR_S, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, Span, iso
from heatlab.twin.core.worker import LostError, Worker
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.home.tariff import Objective
from heatlab.twin.live.state import Spool
from heatlab.twin.records.checkpoints import as_text, from_text, pack, unpack

Message = dict[str, Any]

_WORKER = "heatlab.controllers.worker"
_NAP_S = 0.1
_BUILD_S = 600.0
_LOCKSTEP_REPLAN_S = float(STEP_S)  # what would be late on the wall clock
_LONGEST_REPLAN_S = HOUR_S
_MOST_STEPS = 14 * STEPS_PER_DAY  # in a journal, for a controller that saves no state


def tables_of(
    name: str,
    kind: str,
    span: Span,
    comfort: Comfort,
    objective: Objective,
    settings: Message,
    home: Nameplate | None = None,
    fleet: FleetBriefing | None = None,
) -> Message:
    """Return what a worker builds a controller from."""
    return {
        "name": name,
        "type": kind,
        "classes": pickled_classes(kind),
        "settings": settings,
        "span": span.model_dump(mode="json", include=set(Span.model_fields)),
        "comfort": comfort.model_dump(mode="json"),
        "objective": objective.model_dump(mode="json"),
        "home": home and home.model_dump_json(),
        "fleet": fleet
        and {
            "homes": fleet.homes,
            "has_limit": fleet.has_limit,
            "nameplates": [plate.model_dump_json() for plate in fleet.nameplates],
        },
    }


def _act_call(seen: Observation) -> Message:
    told = {name: getattr(seen, name) for name in seen.__slots__}
    return {"call": "act", "time_s": seen.time_s, "seen": told}


class Remote:
    """A checked controller in a process of its own, with the same methods and the same results."""

    def __init__(
        self,
        name: str,
        kind: str,
        span: Span,
        comfort: Comfort,
        objective: Objective,
        settings: Message,
        home: Nameplate | None = None,
        fleet: FleetBriefing | None = None,
    ) -> None:
        self._name, self._time_s, self._is_fleet = name, span.start_s, fleet is not None
        tables = tables_of(name, kind, span, comfort, objective, settings, home, fleet)
        self._worker = Worker(_WORKER, prints="stdout")
        self.close = self._worker.close
        self._ask({"call": "build", "tables": tables, "state": None})

    def act(self, observation: Observation) -> Request:
        """Return the request."""
        call = _act_call(observation)
        if self._is_fleet:  # JSON has no arrays
            call |= {"call": "act_for_all", "seen": as_text(pack(call["seen"]))}
            return from_text(self._ask(call)["requested"])
        return self._ask(call)["requested"]

    def replan(self, outlook: Outlook) -> None:
        """Let it plan anew."""
        self._ask({"call": "plan_for", "outlook": as_text(pack(vars(outlook)))})

    def packed_state(self, time_s: int) -> bytes | None:
        """Return its state in stored form, or None if it saves none."""
        state = self._ask({"call": "save", "time_s": time_s})["state"]
        return None if state is None else base64.b64decode(state)

    def load_state(self, state: State) -> None:
        """Let it carry on from a saved state."""
        self._ask({"call": "load", "state": as_text(pack(state))})

    def policy_map(self, time_s: int) -> PolicyMap | None:
        """Return the picture of its plan, if it has one."""
        arrays = self._ask({"call": "picture", "time_s": time_s})["arrays"]
        return None if arrays is None else PolicyMap(**from_text(arrays))

    def plan(self, time_s: int) -> Plan | None:
        """Return a home's plan, if it has one."""
        arrays = self._ask({"call": "plan", "time_s": time_s})["arrays"]
        return None if arrays is None else Plan(**from_text(arrays))

    def remarks(self, time_s: int) -> Message:
        """Return a coordinator's promises and notes."""
        return self._ask({"call": "remarks", "time_s": time_s})["remarks"]

    def _ask(self, call: Message) -> Message:
        self._time_s = call.get("time_s", self._time_s)
        try:
            said: Message = self._worker.call(call)
            if "error" in said:
                raise HeatlabError(said["error"])
        except LostError as error:
            failed = f"controller {self._name} failed at the step {iso(self._time_s)}"
            raise HeatlabError(f"{failed}: {error}") from None
        except HeatlabError:
            self.close()
            raise
        return said


class Journal:
    """All that a lab's controller knows: a state that it saved, and the calls that it got since.

    It is kept in memory, and in `folder` for the next start.
    """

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


class _DownError(Exception):
    """A lab's controller is lost. `call` is what it was busy with."""

    def __init__(self, why: str, call: Message) -> None:
        super().__init__(why)
        self.call = call


class _Queue:
    """Calls that a thread passes on to a worker in order, so that a lab is never held up by one."""

    def __init__(self) -> None:
        self._worker = Worker(_WORKER, goodbye_s=0)
        self._thread = ThreadPoolExecutor(1, "controller")
        self.waiting: deque[tuple[Message, Future[Message]]] = deque()

    def send(self, call: Message, limit_s: float, **more: Any) -> None:
        """Queue a call, which may take this long once its turn has come."""
        self.waiting.append((call, self._thread.submit(self._call, call, more, limit_s)))

    def answer(self) -> tuple[Message, Message] | None:
        """Return the oldest call with its answer, or None if that does not come in a moment."""
        call, answer = self.waiting[0]
        try:
            said = answer.result(_NAP_S)
        except TimeoutError:
            return None
        self.waiting.popleft()
        return call, said

    def close(self) -> None:
        """End the worker, whatever it is doing."""
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._worker.close()

    def _call(self, call: Message, more: Message, limit_s: float) -> Message:
        try:
            return self._worker.call(call | more, limit_s)
        except LostError as error:
            late = f"no answer to {call['call']} within {limit_s:g} s"
            raise _DownError(late if error.hung else str(error), call) from None
        except HeatlabError as error:
            return {"error": str(error)}


@dataclass
class Answer:
    """What came of a step."""

    requested: Request = None
    problem: str = "it is still starting"  # why there is no request
    planned: Message | None = None  # the record of a replan that has ended
    state: str | None = None
    state_error: str = ""  # why it had to start afresh


class Proxy:
    """What a lab asks in its controller's place. The safety logic goes on whatever that does."""

    def __init__(self, tables: Message, journal: Journal, timeout_s: float, lockstep: bool) -> None:
        self._tables, self._journal = tables, journal
        self._timeout_s, self._lockstep = timeout_s, lockstep
        self._queue: _Queue | None = None
        self._replayed_until: Message | None = None  # the last call of a start, until answered
        self._planning: Message | None = None
        self._failures = self._resting_steps = 0
        self._why_down = ""
        self._answer, self._time_s = Answer(), 0
        self.plan_problem = ""
        self.policy_map: Message | None = None  # of the plan in force
        self.plan: Message | None = None  # a home's, as `replans.jsonl` has it
        self.owes_replan = False  # one was due while another ran, so it needs `feeds` again

    @property
    def is_planning(self) -> bool:
        """Whether a replan runs beside the loop. Its plan comes in with a later step."""
        return self._planning is not None

    def start(self) -> None:
        """Start a process, and let it catch up."""
        self.close()
        state = self._journal.state and as_text(self._journal.state)
        self._queue = _Queue()
        self._queue.send({"call": "build", "tables": self._tables, "state": state}, _BUILD_S)
        for call in self._journal.calls:
            self._queue.send(call, self._limit_s(call))
        self._replayed_until = self._queue.waiting[-1][0]

    def check(self, poll: Callable[[], object]) -> None:
        """Wait for the start, and raise an InputError if the controller cannot be built."""
        assert self._queue is not None
        try:
            while not (answered := self._queue.answer()):
                poll()
        except _DownError as error:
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
        calls = [_act_call(seen)]
        if self._queue is None and self._resting_steps <= 0:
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
        if self._answer.requested is None and self._queue is None:
            self._answer.problem = self._why_down
        return self._answer

    def close(self) -> None:
        """End the process."""
        if self._queue is not None:
            self._queue.close()
        self._queue = self._planning = self._replayed_until = None

    def _limit_s(self, call: Message) -> float:
        if call["call"] != "replan":
            return self._timeout_s
        return _LOCKSTEP_REPLAN_S if self._lockstep else _LONGEST_REPLAN_S

    def _ask(self, calls: list[Message], poll: Callable[[], object]) -> None:
        if (queue := self._queue) is None:
            return
        for call in calls:
            if call["call"] == "replan" and not self._lockstep:
                queue.send(call, self._timeout_s, beside=True)
                self._planning = call
            else:
                queue.send(call, self._limit_s(call))
        # On the wall clock, a process that is still catching up is not waited for.
        is_behind = self._replayed_until is not None and not self._lockstep
        patience_s = self._timeout_s * (calls[-1]["call"] == "act") if is_behind else math.inf
        deadline_s = time.monotonic() + patience_s
        try:
            while queue.waiting and time.monotonic() < deadline_s:
                if answered := queue.answer():
                    self._take(*answered)
                else:
                    poll()
        except _DownError as error:
            self._lose(str(error), error.call)

    def _take(self, call: Message, said: Message) -> None:
        answer, is_replayed = self._answer, self._replayed_until is not None
        if call is self._replayed_until:
            self._replayed_until = None
        if call["call"] == "build":
            answer.state_error = said.get("state_error", "")
            if "error" in said:
                raise _DownError(said["error"], call)
        if call["call"] == "build" or "planned" in said:
            self.policy_map = said.get("planned", said).get("policy_map")
        if "plan" in said or "planned" in said:
            self.plan = (said if "plan" in said else said["planned"]).get("plan")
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
