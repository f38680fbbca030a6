"""All that a lab's controller knows: a state that it saved, and the calls that it got since."""

import json
from pathlib import Path

from heatlab.controllers.apart.process import Message
from heatlab.twin.clock import STEPS_PER_DAY
from heatlab.twin.errors import InputError
from heatlab.twin.lab.record import Spool
from heatlab.twin.records.state import pack, unpack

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
