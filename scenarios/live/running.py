"""Running a lab: from its scenario and its folder, until its end or a signal."""

import threading
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heatlab.scenarios.live.assembling import assembled
from heatlab.scenarios.live.folder import as_continued, earlier_values, held, lab_folder
from heatlab.scenarios.live.leaving import (
    PATIENCE_S,
    after_a_failed_start,
    former_in,
    let_go_of_former,
)
from heatlab.scenarios.live.loading import lab_scenario, starting_now
from heatlab.scenarios.live.wiring import rig_of, start_of
from heatlab.scenarios.runs.result import Run
from heatlab.scenarios.runs.running import conclude
from heatlab.scenarios.runs.stepping import step_through
from heatlab.scenarios.schema.loading import find
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.lab.site import Lab
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.lab.clocks import Clock
from heatlab.twin.lab.operator import exit_on_signals, spelled
from heatlab.twin.lab.pacing import EndedError, MisdatedError
from heatlab.twin.log import say, warn
from heatlab.twin.redaction import scrubbed


def run_lab(
    scenario_name: str | Path,
    changes: Mapping[str, Any] | None = None,
    out: Path | None = None,
    clock: Clock | None = None,
    exiting: threading.Event | None = None,
) -> Run:
    """Run a lab in its folder, new or not, and conclude it however it ends."""
    clock, exiting = clock or Clock(), exiting or threading.Event()
    place = lab_folder(scenario_name, out)
    with ExitStack() as until_concluded:
        with exit_on_signals(exiting), ExitStack() as stack:
            try:
                path = find(scenario_name)
                scenario = starting_now(lab_scenario(path, changes), clock)
                folder = until_concluded.enter_context(held(place))
                earlier = earlier_values(folder)
                scenario = as_continued(scenario, earlier, folder)
                lab = assembled(path, scenario, folder, earlier, clock, exiting, stack)
            except BaseException:
                stack.close()
                until_concluded.close()
                after_a_failed_start(place)
                raise
            error = _stepped(scenario, lab)
            stuck = _handed_back(lab)
        if isinstance(error, MisdatedError):
            until_concluded.close()
            return run_lab(scenario_name, changes, out, clock, exiting)
        status = "failed" if error else "finished" if lab.pace.is_over else "stopped"
        try:
            _mend(lab)
            result = conclude(
                folder, status, scrubbed(str(error) or repr(error)) if error else None
            )
        except (OSError, InputError) as cause:
            why = cause.strerror if isinstance(cause, OSError) else cause
            raise HeatlabError(f"{stuck}\n{place} has no report: {why}".strip()) from error or cause
    if error or stuck:
        raise error or HeatlabError(stuck)
    return result


def _stepped(scenario: Scenario, lab: Lab) -> Exception | None:
    """Step until the end, and return the error if that is what ended it."""
    try:
        start = start_of(scenario, lab.keeper)
        step_through(scenario, start, lab.keeper.folder.path, lambda done: None, rig_of(lab))
    except Exception as error:
        why = (
            str(error) if isinstance(error, HeatlabError) else f"it failed ({type(error).__name__})"
        )
        lab.keeper.tell(lab.commander.clock.wall_s(), "exit", f"The lab exits: {why}.")
        return None if type(error) is EndedError else error
    return None


def _handed_back(lab: Lab) -> str:
    """Put the heaters in their exit state, or off if they are to be stopped. Return what failed."""
    commander, keeper, operator = lab.commander, lab.keeper, lab.operator
    mode, was_holding = operator(), commander.holding  # it may have come too late for the last step
    problems = commander.leave(mode, PATIENCE_S)
    operator.answer(commander.pending)
    if mode != "stop":
        guards = {name: heater.guard for name, heater in commander.devices.heaters.items()}
        fates = {
            name: f"its {guard}" if guard else "STAY AS IT IS" for name, guard in guards.items()
        }
        problems = {
            name: f"{why}, so it is left to {fates[name]}" for name, why in problems.items()
        }
    former, keeper.notes["former"] = former_in(keeper.notes), []
    problems |= let_go_of_former(keeper.folder.path, former, mode == "stop", PATIENCE_S)[1]
    stuck = "the stop is NOT CONFIRMED: " * (mode == "stop" and bool(problems)) + spelled(problems)
    if stuck:
        keeper.tell(commander.clock.wall_s(), "stuck", f"On exit, {stuck}.")
    elif mode == "stop":
        warn("after a stop the heaters are left off; to undo that, switch and start the lab again")
    elif was_holding:
        say("The heaters are handed back.")
    if lab.emulator is None:
        keeper.save(lab.save_state())
    else:
        keeper.amend(operator.save_state())
    if problem := keeper.spool.flush():
        warn(f"the last rows and events are lost: {problem}")
    return stuck


def _mend(lab: Lab) -> None:
    """Let no damage that came while the lab ran keep it from its report."""
    lab.keeper.mend()
    lab.keeper.tell_of_damage(lab.commander.clock.wall_s())
    lab.keeper.spool.flush()
