"""`heatlab switch`, and letting go of heaters that no running lab attends to.

A stop or a hand-back is reported as done only once it is. The lab's state describes its heaters, so
they are reached after a kill, a failed start or a change of scenario. This imports little until
it has to reach them itself.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import locked
from heatlab.twin.core.log import say, warn
from heatlab.twin.core.settings import parse
from heatlab.twin.core.toml import read_values
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.settings import Devices
from heatlab.twin.live.claims import claimed, identities
from heatlab.twin.live.clocks import Clock
from heatlab.twin.live.commander import Stop, insist
from heatlab.twin.live.operator import (
    MEANINGS,
    Mode,
    Stops,
    answer_of,
    last_mode,
    lock_path,
    mode_path,
    spelled,
    switch,
)
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.state import PRIVATE, StateFile

PATIENCE_S = 15.0  # for a stop or a hand-back that no running lab will repeat

ANSWER_S = 30.0
_QUIET_S = 2.0
_POLL_S = 0.1
_DONE = {"stop": "Every heater confirms that it is off.", "shadow": "The heaters are handed back."}
_NOT_DONE = {"stop": "the stop is NOT CONFIRMED", "shadow": "the hand-back is NOT DONE"}


@dataclass
class Heaters:
    """All that is needed to reach a lab's heaters, as JSON values. None of it is secret."""

    tables: dict[str, Any]
    cooling: bool
    safety: dict[str, Any]
    hardware: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, devices: Devices, cooling: bool, safety: Safety) -> Self:
        """Describe those of a scenario."""
        tables = devices.model_dump(mode="json", exclude_none=True, include={*Devices.model_fields})
        return cls(tables, cooling, safety.model_dump(mode="json", exclude_none=True))

    @classmethod
    def stored(cls, folder: Path, saved: Mapping[str, Any]) -> Self | None:
        """Describe those of a lab's last start; None if they were emulated."""
        if "heaters" in saved:
            return saved["heaters"] and cls(**saved["heaters"] | {"hardware": saved["hardware"]})
        path = folder / "scenario.toml"
        try:
            values = read_values(path)
            live, cooling = values["live"], values["comfort"]["mode"] == "cooling"
            tables = {key: live.get(key, {}) for key in Devices.model_fields}
        except (LookupError, TypeError, AttributeError):
            raise InputError(f"{path}: not the scenario as the lab wrote it") from None
        return None if "emulator" in live else cls(tables, cooling, values.get("safety", {}))

    def devices(self, folder: Path) -> Devices:
        """Return their tables, checked."""
        return parse(Devices, self.tables, table="live", folder=folder)

    def stops(self, folder: Path) -> Stops:
        """Return the record of their stops."""
        return Stops(identities(self.devices(folder)).values())

    def only(self, names: list[str]) -> Self:
        """Return some of them."""
        tables = self.tables | {"heaters": {name: self.tables["heaters"][name] for name in names}}
        return replace(self, tables=tables)

    def let_go(self, folder: Path, is_stopped: bool, patience_s: float) -> dict[str, str]:
        """Hand them back, or stop them. Return why each is not, in words that follow its name."""
        try:
            with self._reached(folder) as (devices, hardware):
                if is_stopped or self.stops(folder).marks():
                    stop = Stop(devices, hardware, parse(Safety, self.safety))
                    return insist(stop.attempt, patience_s)

                def hand_back() -> dict[str, str]:
                    hardware.allow_commands()
                    return hardware.hand_back()

                problems = insist(hand_back, patience_s)
        except HeatlabError as error:
            problems = dict.fromkeys(self.tables["heaters"], str(error))
        done = "stopped" if is_stopped else "handed back"
        return {name: f"could not be {done} ({why})" for name, why in problems.items()}

    @contextmanager
    def _reached(self, folder: Path) -> Iterator[tuple[Devices, Hardware]]:
        devices, now_s = self.devices(folder), Clock().steady_s
        with claimed(devices), Hardware(devices, self.cooling, now_s, state=self.hardware) as found:
            try:
                yield devices, found
            finally:
                self.hardware = found.save_state()


def let_go_of_former(
    folder: Path, former: list[Heaters], is_stopped: bool, patience_s: float
) -> tuple[list[Heaters], dict[str, str]]:
    """Let go of heaters that the scenario no longer names. Return those that remain, and why."""
    remaining, whys = [], dict[str, str]()
    for heaters in former:
        if problems := heaters.let_go(folder, is_stopped, patience_s):
            remaining.append(heaters.only(list(problems)))
            whys |= {f"the former heater {name}": why for name, why in problems.items()}
    return remaining, whys


def former_in(saved: Mapping[str, Any]) -> list[Heaters]:
    """Return the heaters of earlier scenarios that could not be let go of."""
    return [Heaters(**each) for each in saved.get("former", [])]


def _let_go_of_lab(folder: Path, patience_s: float) -> dict[str, str] | None:
    """Do what the exit of a lab does, for one that is not running. The caller holds its lock.

    Return why each heater is not stopped or handed back; None if there was nothing to do.
    """
    file = StateFile(folder / PRIVATE)
    saved, mode = file.found, last_mode(folder, file.found)
    heaters, is_stopped, changes = Heaters.stored(folder, saved), mode == "stop", dict[str, Any]()
    problems = None
    if heaters and (is_stopped or saved.get("holding", True)):
        problems = heaters.let_go(folder, is_stopped, patience_s)
        is_held = is_stopped or bool(problems or heaters.stops(folder).marks())
        changes = {"holding": is_held, "hardware": heaters.hardware}
    if former := former_in(saved):
        former, whys = let_go_of_former(folder, former, is_stopped, patience_s)
        problems, changes["former"] = (problems or {}) | whys, [*map(asdict, former)]
    with suppress(OSError):
        if saved:
            file.save(saved | changes | {"mode": mode})
    return problems


def after_a_failed_start(folder: Path) -> None:
    """Let go of the heaters that a killed lab has left under command, and say how that went."""
    with suppress(InputError, OSError):  # it is no lab's, or is a running one's
        if not lock_path(folder).exists():
            return
        with locked(lock_path(folder), ""):
            saved = StateFile(folder / PRIVATE).found
            if not (saved.get("holding") or saved.get("former")):
                return
            problems = _let_go_of_lab(folder, PATIENCE_S)
            if problems:
                warn(spelled(problems))
            elif problems is not None:
                is_held = StateFile(folder / PRIVATE).found["holding"]
                say(f"The heaters are {'left off' if is_held else 'handed back'}.")


def switch_lab(folder: Path, word: str) -> str:
    """Set a lab's mode and return what came of it, or raise a HeatlabError that says what not."""
    mode, began_s, has_spoken = switch(folder, word), time.monotonic(), False
    while True:
        with ExitStack() as stack:
            if _has_taken(folder, stack):
                return _without_a_lab(folder, mode)
        if mode == "control":
            return f"{MEANINGS[mode]} This holds from the next step."
        pending, waited_s = answer_of(folder, mode), time.monotonic() - began_s
        if pending == {}:
            return f"{_DONE[mode]} {MEANINGS[mode]}"
        if waited_s >= ANSWER_S:
            break
        if waited_s >= _QUIET_S and not has_spoken:
            say(f"The mode is set. Waiting up to {ANSWER_S:g} s for the heaters.")
            has_spoken = True
        time.sleep(_POLL_S)
    if pending is None:
        cause = "the lab's process does not answer, so a heater may still be on"
        raise HeatlabError(f"{_NOT_DONE[mode]}: {cause}. The mode stays set for it.")
    raise HeatlabError(f"{_NOT_DONE[mode]}: {spelled(pending)}. The lab keeps trying.")


def _has_taken(folder: Path, stack: ExitStack) -> bool:
    """Take the place of a lab that is not running. One that starts waits for the first lock."""
    try:
        stack.enter_context(locked(mode_path(folder), ""))
        stack.enter_context(locked(lock_path(folder), ""))
    except InputError:
        return False
    return True


def _without_a_lab(folder: Path, mode: Mode) -> str:

    then = f"The lab is NOT RUNNING, and will start in {mode}."
    try:
        if heaters := Heaters.stored(folder, StateFile(folder / PRIVATE).found):
            stops = heaters.stops(folder)
            if problem := stops.set(folder) if mode == "stop" else stops.lift():
                warn(problem)
        if mode == "control":
            return f"{then} No command was sent."
        if heaters and mode == "stop":
            say(f"The lab is not running. Waiting up to {ANSWER_S:g} s for the heaters.")
        problems = _let_go_of_lab(folder, ANSWER_S)
    except InputError as error:
        problems = {"no heater": f"can be reached ({error})"}
    if problems:
        outcome = _NOT_DONE.get(mode, "a stop may still hold")
        raise HeatlabError(f"{outcome}: {spelled(problems)}. {then} Until then nothing repeats it.")
    return f"{then} No command was needed." if problems is None else f"{_DONE[mode]} {then}"
