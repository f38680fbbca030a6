"""All that a lab's controller knows: a state that it saved, and the calls that it got since."""

import json
from pathlib import Path

from heatlab.controllers.apart.process import Message
from heatlab.twin.clock import DAY_S
from heatlab.twin.errors import InputError
from heatlab.twin.lab.record import Spool, mended_tail
from heatlab.twin.records.state import pack, unpack

_LONGEST_S = 14 * DAY_S  # of calls, for a controller that saves no state


class Journal:
    """Kept in memory, and in `folder` for the next start."""

    def __init__(self, folder: Path, spool: Spool) -> None:
        self._state_path, self._calls_path = folder / "controller.zip", folder / "calls.jsonl"
        self._spool = spool
        self.state: bytes | None = None
        self.calls: list[Message] = []
        self._newer: tuple[int, bytes, float] | None = None

    def load(self, next_s: int) -> str:
        """Take up what was kept of the steps before `next_s`. Return what was lost, if anything."""
        since_s, problem = 0, ""
        try:
            if self._state_path.exists():
                saved = unpack(self._state_path.read_bytes(), self._state_path)
                since_s, self.state = saved["time_s"], pack(saved["state"])
        except InputError as error:
            problem = str(error)
        mended_tail(self._calls_path)
        lines = self._calls_path.read_bytes().splitlines() if self._calls_path.exists() else []
        calls = filter(None, map(_call_in, lines))
        self.keep([call for call in calls if since_s <= call["time_s"] < next_s])
        return problem

    def begin_with(self, time_s: int, state: bytes) -> None:
        """Make a state the one to start from, which stands for all calls before its time."""
        self.state = state
        saved = {"time_s": time_s, "state": unpack(state)}
        self._spool.replace(self._state_path, pack(saved, compress=True))
        self.keep([call for call in self.calls if call["time_s"] >= time_s])

    def add(self, call: Message) -> None:
        """Note a call."""
        self.calls.append(call)
        self._spool.append(self._calls_path, json.dumps(call) + "\n")
        if call["time_s"] - self.calls[0]["time_s"] > _LONGEST_S + DAY_S:
            self.keep([each for each in self.calls if each["time_s"] > call["time_s"] - _LONGEST_S])
        if self._newer and call["call"] == "act":
            time_s, state, measured_c = self._newer
            if call["seen"]["measured_c"] != measured_c or not call["seen"]["valid"]:
                self._newer = None
                self.begin_with(time_s, state)

    def offer(self, time_s: int, state: bytes, measured_c: float) -> None:
        """Take a newer state, once the reading has moved: until then it may prove frozen."""
        self._newer = time_s, state, measured_c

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
