"""`heatlab switch`, and what a lab's failed start owes its heaters.

A stop or a hand-back is reported as done only once it is. So that no stop waits for libraries to
load, this imports little until it has to reach the heaters itself.
"""

import time
from contextlib import ExitStack, suppress
from pathlib import Path

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import locked
from heatlab.twin.core.log import say, warn
from heatlab.twin.live.operator import (
    HOME_MEANINGS,
    MEANINGS,
    Mode,
    answer_of,
    lock_path,
    mode_path,
    spelled,
    switch,
)
from heatlab.twin.live.state import PRIVATE, StateFile

PATIENCE_S = 15.0  # for a stop or a hand-back that no running lab will repeat
ANSWER_S = 30.0
_QUIET_S = 2.0
_POLL_S = 0.1
_DONE = {"stop": "Every heater confirms that it is off.", "shadow": "The heaters are handed back."}
HOME_DONE = "Every setting is back as it was found."
_NOT_DONE = {"stop": "the stop is NOT CONFIRMED", "shadow": "the hand-back is NOT DONE"}


def after_a_failed_start(folder: Path) -> None:
    """Let go of the heaters that a killed lab has left under command, and say how that went."""
    from heatlab.scenarios.live.hand_back import let_go_of_lab

    with suppress(InputError, OSError):  # it is no lab's, or is a running one's
        if not lock_path(folder).exists():
            return
        with locked(lock_path(folder), ""):
            saved = StateFile(folder / PRIVATE).found
            if not (saved.get("holding") or saved.get("former")):
                return
            problems = let_go_of_lab(folder, PATIENCE_S)
            if problems:
                warn(spelled(problems))
            elif problems is not None:
                is_held = StateFile(folder / PRIVATE).found["holding"]
                done = f"The heaters are {'left off' if is_held else 'handed back'}."
                say(HOME_DONE if "settings" in saved else done)


def switch_lab(folder: Path, word: str) -> str:
    """Set a lab's mode and return what came of it, or raise a HeatlabError that says what not."""
    mode, began_s, has_spoken = switch(folder, word), time.monotonic(), False
    is_home = "settings" in StateFile(folder / PRIVATE).found
    meaning = (HOME_MEANINGS if is_home else MEANINGS)[mode]
    done, devices = (HOME_DONE, "devices") if is_home else (_DONE.get(mode, ""), "heaters")
    while True:
        with ExitStack() as stack:
            if _has_taken(folder, stack):
                return _without_a_lab(folder, mode, done, devices)
        if mode == "control":
            return f"{meaning} This holds from the next step."
        pending, waited_s = answer_of(folder, mode), time.monotonic() - began_s
        if pending == {}:
            return f"{done} {meaning}"
        if waited_s >= ANSWER_S:
            break
        if waited_s >= _QUIET_S and not has_spoken:
            say(f"The mode is set. Waiting up to {ANSWER_S:g} s for the {devices}.")
            has_spoken = True
        time.sleep(_POLL_S)
    if pending is None:
        risk = "a setting may still be heatlab's" if is_home else "a heater may still be on"
        cause = f"the lab's process does not answer, so {risk}"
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


def _without_a_lab(folder: Path, mode: Mode, done: str, devices: str) -> str:
    from heatlab.scenarios.live.hand_back import Heaters, let_go_of_lab

    then = f"The lab is NOT RUNNING, and will start in {mode}."
    try:
        if heaters := Heaters.stored(folder, StateFile(folder / PRIVATE).found):
            stops = heaters.stops(folder)
            if problem := stops.set(folder) if mode == "stop" else stops.lift():
                warn(problem)
        if mode == "control":
            return f"{then} No command was sent."
        if heaters and mode == "stop":
            say(f"The lab is not running. Waiting up to {ANSWER_S:g} s for the {devices}.")
        problems = let_go_of_lab(folder, ANSWER_S)
    except InputError as error:
        problems = {"no heater": f"can be reached ({error})"}
    if problems:
        outcome = _NOT_DONE.get(mode, "a stop may still hold")
        raise HeatlabError(f"{outcome}: {spelled(problems)}. {then} Until then nothing repeats it.")
    return f"{then} No command was needed." if problems is None else f"{done} {then}"
