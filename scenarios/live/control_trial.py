"""Trying a home's controls: each is moved a little, and must come back with and without heatlab."""

import math
from collections.abc import Callable, Iterable

from heatlab.scenarios.live.outside import Outside
from heatlab.scenarios.live.switch import PATIENCE_S
from heatlab.twin.core.time import HOUR_S, STEP_S
from heatlab.twin.devices.controls import SG_READY
from heatlab.twin.devices.driver import WATCHDOG_S, ControlState
from heatlab.twin.home.nameplate import SG_BLOCKED, SG_ENCOURAGED, Nameplate
from heatlab.twin.live.commander import insist
from heatlab.twin.live.home_controls import Controls

_OBEY_S = 2 * STEP_S
_EARLY_S, _LATE_S = 60, STEP_S  # a second relay opens late, and a read-back may lag


def in_words(action: str, value: float) -> str:
    """Say what a control holds."""
    unit = {"_c": " °C", "_w": " W"}.get(action[-2:], "")
    return "on its own control" if math.isnan(value) else f"set to {value:g}{unit}"


def _nearby(action: str, state: ControlState, found: float, span: list[float]) -> float | None:
    """Return a value that reads back as another, and that does no harm for a while."""
    least, most = span
    own = min(found, most) if not math.isnan(found) else least if action.endswith("_c") else 0
    step = 1 if action.endswith("_c") else max(most / 10, 1)
    values = [own + n * step for n in (1, 2, -1, -2)]
    if action == SG_READY:
        values = [SG_ENCOURAGED, SG_BLOCKED]
    elif action.startswith("export"):  # it may be the grid operator's, so it is never raised
        values = [own - step, own - 2 * step]
    allowed = (state.nearest(min(max(value, least), most)) for value in values)
    return next((value for value in allowed if not state.holds(value)), None)


class ControlTrial:
    """Tries all controls side by side. `line` reports what was found, or a problem."""

    def __init__(
        self,
        outside: Outside,
        plate: Nameplate,
        line: Callable[[str, str, str], None],
        pause: Callable[[], None],
    ) -> None:
        self._hardware, self._clock = outside.hardware, outside.clock
        self._tables, self._plate = outside.devices.controls, plate
        self._line, self._pause = line, pause
        told = self._tables, self._hardware, plate.setpoint_changes_day
        self._controls = Controls(*told, self._clock.steady_s, lambda: "")
        self._found: dict[str, float] = {}
        self._values: dict[str, float] = {}

    def run(self, show: Callable[[str], None]) -> None:
        """Go on with each control to its first fault, and hand all back however that ends."""
        show("Trying the controls: each is moved a little, and handed back.")
        try:
            moved = self._move(self._choose(), "moves")
            names = self._hand_back(moved)
            lasts_s = {name: s for name in names if (s := self._lasts_s(name)) <= HOUR_S}
            for name in sorted(set(names) - lasts_s.keys()):
                show(f"note: the {self._tables[name].fail_safes[0]} of {name} is not timed")
            if lasts_s:
                show(f"Timing the fail-safes, which takes {max(lasts_s.values()) / 60:g} minutes.")
                self._fall_silent({n: lasts_s[n] for n in self._move(lasts_s, "moves again")})
        finally:
            patience_s = 0 if self._clock.lockstep else PATIENCE_S
            for name, why in insist(self._release_all, patience_s).items():
                self._line(name, "", f"it {why}. LOOK AT THE DEVICE")

    def _choose(self) -> list[str]:
        controls = self._controls

        def is_settled(name: str) -> bool:
            return not controls.states[name].inherited

        self._await(self._tables, is_settled, WATCHDOG_S + 2 * STEP_S)
        for name, state in controls.states.items():
            found = controls.settings[name].found
            if found is None or state.value is None or controls.is_anothers(name, 0):
                self._line(name, "", "it is not on the unit's own setting, so it is not tried")
            elif (value := _nearby(name, state, found, self._plate.actions[name])) is None:
                self._line(name, "", "it takes no other value that heatlab may ask for")
            else:
                self._found[name], self._values[name] = found, value
        return list(self._values)

    def _move(self, names: Iterable[str], what: str) -> list[str]:
        controls, names = self._controls, list(names)
        for name in names:
            controls.command(name, self._values[name])
        sent = [name for name in names if name not in controls.undelivered]
        took_s = self._await(sent, lambda n: controls.states[n].holds(self._values[n]), _OBEY_S)
        for name in names:
            told = f"was {in_words(name, self._values[name])}"
            if name in took_s:
                self._line(name, f"{what}: it {told} within {took_s[name]:.0f} s", "")
            else:
                why = controls.undelivered.get(name, "it does not read back so")
                self._line(name, "", f"it {told}, but {why}")
                controls.release(name)
        return list(took_s)

    def _hand_back(self, names: list[str]) -> list[str]:
        def is_back(name: str) -> bool:
            self._controls.release(name)
            return not self._controls.settings[name].is_armed

        took_s = self._await(names, is_back, _OBEY_S)
        for name, waited_s in took_s.items():
            self._line(name, f"is handed back within {waited_s:.0f} s", "")
        for name in sorted(set(names) - took_s.keys()):
            self._line(name, "", f"it was not back after {_OBEY_S // 60} minutes")
        return list(took_s)

    def _fall_silent(self, lasts_s: dict[str, float]) -> None:
        def is_back(name: str) -> bool:
            return self._controls.states[name].holds(self._found[name])

        self._hardware.beat()
        took_s = self._await(lasts_s, is_back, max(lasts_s.values(), default=0) + _LATE_S)
        for name, due_s in lasts_s.items():
            waited_s = took_s.get(name, math.inf)
            if waited_s > due_s + _LATE_S:
                why = f"no fail-safe had put it back {(due_s + _LATE_S) / 60:g} minutes later"
                self._line(name, "", f"heatlab fell silent, and {why}")
            elif waited_s < due_s - _EARLY_S:
                after = f"{waited_s / 60:.0f} minutes, not {due_s / 60:g}"
                self._line(name, "", f"it went back after {after}: its fail-safe is shorter")
            else:
                self._line(name, f"went back by itself after {waited_s / 60:.0f} minutes", "")

    def _lasts_s(self, name: str) -> float:
        table = self._tables[name]
        watchdog_s = WATCHDOG_S if "watchdog" in table.keepers else math.inf
        return min(table.timer_s or math.inf, watchdog_s)

    def _await(
        self, names: Iterable[str], holds: Callable[[str], bool], longest_s: float
    ) -> dict[str, float]:
        """Read until something holds of each. Return how long that took, where it came to it."""
        began_s, names, took_s = self._clock.steady_s(), list(names), dict[str, float]()
        while True:
            self._read()
            waited_s = self._clock.steady_s() - began_s
            took_s |= {name: waited_s for name in names if name not in took_s and holds(name)}
            if len(took_s) == len(names) or waited_s >= longest_s:
                return took_s
            self._pause()

    def _release_all(self) -> dict[str, str]:
        for name in self._tables:
            self._controls.release(name)
        self._read()
        return self._controls.unreturned()

    def _read(self) -> None:
        self._clock.settle()
        self._controls.take(self._hardware.read().controls)
