"""A home's settings: what was found, what heatlab holds, and how often each was written.

Times are seconds of a steady clock, which no change of the wall clock moves.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from heatlab.twin.core.time import DAY_S, HOUR_S, STEP_S
from heatlab.twin.devices.controls import BATTERY, EXPORT_LIMIT, SG_READY, ControlTable
from heatlab.twin.devices.driver import ControlState
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.home.nameplate import SG_NORMAL

# Before a write to flash is repeated. Within the first wait, the hardware takes a repeat for none.
_FIRST_WAIT_S, _LONGEST_WAIT_S = 120, 1800
_COARSEST_K = 1.0  # a unit that takes a setpoint may round it by this much
_MOST_SENT = 8
# A cloud's integration shows a write at once, and goes back at its next poll if that was lost.
_FALLS_BACK_S = 900
_INHERITED = "an earlier lab has left its fail-safe armed, which has to put it back first"


@dataclass
class Setting:
    """One setting, as JSON values. NaN is a device's own mode, and None is unknown."""

    found: float | None = None  # the unit's own value, which it gets back
    held: float | None = None  # heatlab's; None while it is left to the unit
    shown: float | None = None  # by the last read-back
    is_armed: bool = False  # it may hold a value of heatlab's, or have its fail-safe running
    is_released: bool = True  # a hand-back was delivered, and no command since
    is_confirmed: bool = True  # the last read-back showed what it should
    is_awaited: bool = False  # the read-back has not moved since the last write
    sent: list[float] = field(default_factory=list)  # values of heatlab's that may yet show
    replaced: float | None = None  # heatlab's value before the last write, while it may come back
    tries: int = 0  # to write what it should show
    tried_s: float = 0
    writes_s: list[float] = field(default_factory=list)  # to flash, in the last day
    by_hand_s: float | None = None


def _rest_of(action: str, table: ControlTable) -> float | None:
    """Return the value of a control's own mode, if that does not depend on what was found."""
    return {SG_READY: SG_NORMAL, BATTERY: 0.0 if table.mode is None else math.nan}.get(action)


class Controls:
    """Writes each setting within its budget, and gives it back as it was found.

    `save` has to put `state()` on disk, and to say why if it cannot. `state` is from before a
    restart. A time in it that lies ahead counts as now.
    """

    def __init__(
        self,
        tables: Mapping[str, ControlTable],
        hardware: Hardware,
        writes_day: int,
        now_s: Callable[[], float],
        save: Callable[[], str],
        state: Mapping[str, Any] | None = None,
    ) -> None:
        self._tables, self._hardware, self._writes_day = tables, hardware, writes_day
        self._now_s, self._save = now_s, save
        self.settings = {name: Setting(**(state or {}).get(name, {})) for name in tables}
        for each in self.settings.values():
            each.tried_s, each.tries = min(each.tried_s, now_s()), 0
            each.writes_s = [min(write_s, now_s()) for write_s in each.writes_s]
            each.by_hand_s = each.by_hand_s and min(each.by_hand_s, now_s())
        self.states = {name: ControlState(problem="it has not been read yet") for name in tables}
        self.undelivered: dict[str, str] = {}
        self.refused: set[str] = set()  # by the last command, for lack of budget
        self._in_touch: set[str] = set()  # so no fail-safe has acted since the last read-back
        self._read_s = now_s()
        self._written: set[str] = set()  # by this process, which can renew them

    def state(self) -> dict[str, Any]:
        """Return what `state` takes."""
        return {name: dict(vars(each)) for name, each in self.settings.items()}

    @property
    def are_armed(self) -> bool:
        return any(each.is_armed for each in self.settings.values())

    def unreturned(self) -> dict[str, str]:
        """Return why each setting is not known to be back, in words that follow its name."""
        whys = {}
        for name, each in self.settings.items():
            state = self.states[name]
            if each.is_armed and name in self.undelivered:
                whys[name] = f"could not be handed back ({self.undelivered[name]})"
            elif each.is_armed and state.value is None:
                whys[name] = f"cannot be read ({state.problem or 'it is offline'})"
            elif each.is_armed:
                whys[name] = f"is still at {state.value:g}"
        return whys

    def writes_left(self, name: str) -> int:
        """Return how many more writes its budget has in this moment."""
        each = self.settings[name]
        each.writes_s = [at_s for at_s in each.writes_s if self._now_s() - at_s < DAY_S]
        return self._writes_day - len(each.writes_s)

    def is_anothers(self, name: str, pause_s: float) -> bool:
        """Tell whether somebody else has changed it within this time, or still holds it."""
        each, state = self.settings[name], self.states[name]
        is_recent = each.by_hand_s is not None and self._now_s() - each.by_hand_s < pause_s
        is_moved = (
            each.found is not None and state.value is not None and not state.holds(each.found)
        )
        return is_recent or state.foreign or (is_moved and not each.is_armed)

    def lose_touch(self) -> None:
        """Note that a fail-safe may have acted unseen."""
        self._in_touch.clear()

    def take(self, states: Mapping[str, ControlState]) -> None:
        """Take in read-backs: of what was told, of a fail-safe's work, or of a change by hand."""
        if self._now_s() - self._read_s > 2 * STEP_S:  # as after a suspend
            self.lose_touch()
        self.states, self._read_s = dict(states), self._now_s()
        for name, state in states.items():
            each, rest = self.settings[name], _rest_of(name, self._tables[name])
            if state.inherited and each.found is None and rest is None:
                state = self.states[name] = replace(state, value=None, problem=_INHERITED)
            if state.interrupted:
                self._in_touch.discard(name)
            if state.value is None:
                self._in_touch.discard(name)
                if state.foreign and each.is_released:  # its owner has it now
                    each.is_armed = False
                continue
            if each.found is None:
                each.found = each.shown = state.value
                each.found = each.found if rest is None else rest
            self._judge(name, each, state)
            each.shown = state.value
            self._in_touch.add(name)

    def command(self, name: str, value: float) -> float | None:
        """Hold a value for a step. Return what it should show, or None if it is handed back.

        It is handed back for NaN, for the unit's own value, and when its budget is spent.
        """
        each, state, table = self.settings[name], self.states[name], self._tables[name]
        self.refused.discard(name)
        if each.found is None or state.value is None or math.isnan(value):
            return self.release(name)
        if name == EXPORT_LIMIT and each.found < value:  # that may be the grid operator's
            return self.release(name)
        if (value := state.nearest(value)) == state.nearest(each.found):
            return self.release(name)
        is_new = value != each.held
        if not is_new and (state.holds(value) or not self._may_repeat(name)):
            is_renewed = name in self._written and name in self._in_touch
            if is_renewed or not state.holds(value):
                self._delivered(name, self._hardware.renew(name))
                return value
        elif table.flash and self.writes_left(name) < 2:  # the last is for handing back
            self.refused.add(name)
            return self.release(name)
        else:
            before = replace(each)
            each.held, each.is_armed, each.is_released = value, True, False
            self._note_a_write(name, value, is_new)
            if problem := self._save():
                self.settings[name] = before
                self.release(name)
                self.undelivered[name] = f"what was found cannot be saved: {problem}"
                return None
        self._hardware.allow_commands()
        self._written.add(name)
        self._delivered(name, self._hardware.write(name, value, each.found))
        return value

    def release(self, name: str) -> float | None:
        """Put back what was found, unless it is back. A repeat waits, since it may wear flash."""
        each, state = self.settings[name], self.states[name]
        is_new, each.held = each.held is not None and each.held != each.found, None
        if not each.is_armed or each.found is None:
            self.undelivered.pop(name, None)
            return None
        is_back = state.holds(each.found) and not (each.is_awaited or is_new)
        is_cut_off = state.value is None and state.alive is False
        if is_new or (not (is_back or is_cut_off) and self._may_repeat(name)):
            self._note_a_write(name, each.found, is_new)
            self._save()  # but a hand-back does not wait for a disk
        elif each.is_released or not (is_back or is_cut_off or self._is_under_way(each)):
            return None
        self._hardware.allow_commands()
        self._written.discard(name)
        each.is_released = self._delivered(name, self._hardware.release(name, each.found))
        each.is_armed = not (each.is_released and is_back)
        return None

    def _is_under_way(self, each: Setting) -> bool:
        return self._now_s() - each.tried_s < _FIRST_WAIT_S

    def _may_repeat(self, name: str) -> bool:
        each = self.settings[name]
        if not self._tables[name].flash or not each.tries:
            return True
        wait_s = min(_FIRST_WAIT_S * 2 ** (each.tries - 1), _LONGEST_WAIT_S)
        return self._now_s() - each.tried_s >= wait_s

    def _note_a_write(self, name: str, value: float, is_new: bool) -> None:
        each = self.settings[name]
        assert each.found is not None
        each.tries, each.tried_s = 1 if is_new else min(each.tries + 1, 10), self._now_s()
        each.is_confirmed, each.is_awaited = False, True
        if not any(map(self.states[name].holds, (value, each.found))):
            each.replaced = each.shown
        each.sent = [*each.sent[1 - _MOST_SENT :], value]
        self._count_a_write(name)

    def _count_a_write(self, name: str) -> None:
        if self._tables[name].flash:
            each = self.settings[name]
            each.writes_s = [*each.writes_s[-self._writes_day :], self._now_s()]

    def _delivered(self, name: str, problem: str) -> bool:
        self.undelivered.pop(name, None)
        if problem:
            self.undelivered[name] = problem
            self._in_touch.discard(name)
        return not problem

    def _judge(self, name: str, each: Setting, state: ControlState) -> None:
        assert each.found is not None and each.shown is not None and state.value is not None
        has_moved, was_confirmed = not state.holds(each.shown), each.is_confirmed
        was_awaited, each.is_awaited = each.is_awaited, each.is_awaited and not has_moved
        each.is_confirmed = state.holds(each.found if each.held is None else each.held)
        is_recent = self._now_s() - each.tried_s < _FALLS_BACK_S
        if not is_recent and (each.is_confirmed or not each.is_armed):
            each.replaced = None
        may_undo = sum(not self._now_s() - s >= DAY_S for s in each.writes_s) < self._writes_day
        if each.is_confirmed:
            each.tries, each.is_awaited = 0, False
            each.is_armed &= not each.is_released
            # A write that never showed may still be on its way.
            if has_moved or not self._now_s() - each.tried_s < HOUR_S:
                each.sent = [] if each.held is None else [each.held]
        elif not has_moved:
            pass
        elif state.holds(each.found) and (name not in self._in_touch or not was_confirmed):
            self._count_a_write(name)  # its fail-safe's
        elif any(map(state.holds, each.sent)) or (was_awaited and self._is_rounded(each, state)):
            each.is_armed = True
            each.sent = [*each.sent[1 - _MOST_SENT :], state.value]
        elif each.replaced is not None and state.holds(each.replaced) and may_undo:
            # It may be a hand's too, so heatlab pauses. But it is not taken for the unit's own.
            each.by_hand_s, each.is_armed, each.is_released = self._now_s(), True, False
        else:
            self._yield_to_a_hand(name, each, state.value)

    @staticmethod
    def _is_rounded(each: Setting, state: ControlState) -> bool:
        """Tell whether it may show what the unit has made of the last write."""
        assert each.shown is not None and state.value is not None
        ends = [0 if math.isnan(end) else end for end in (each.shown, *each.sent[-1:])]
        return min(ends) - _COARSEST_K <= state.value <= max(ends) + _COARSEST_K

    def _yield_to_a_hand(self, name: str, each: Setting, value: float) -> None:
        each.by_hand_s, each.sent, each.tries, each.replaced = self._now_s(), [], 0, None
        if _rest_of(name, self._tables[name]) is None:
            each.found = value
        if each.held is not None:
            each.held = value  # to hand back SG Ready or a battery now would undo the change
        each.is_confirmed = True
