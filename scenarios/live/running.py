"""Running a lab: from its scenario and its folder, until its end or a signal."""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from heatlab.scenarios.live.assembling import assembled
from heatlab.scenarios.live.folder import as_continued, default_folder, earlier_values, held
from heatlab.scenarios.live.loading import lab_scenario, starting_now
from heatlab.scenarios.live.wiring import rig_of, start_of
from heatlab.scenarios.runs.result import Run
from heatlab.scenarios.runs.running import conclude
from heatlab.scenarios.runs.stepping import step_through
from heatlab.scenarios.schema.loading import find
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.lab.site import Lab
from heatlab.twin.errors import HeatlabError
from heatlab.twin.lab.clocks import Clock
from heatlab.twin.lab.pacing import EndedError
from heatlab.twin.log import say, warn


def run_lab(
    scenario_name: str | Path,
    changes: Mapping[str, Any] | None = None,
    out: Path | None = None,
    clock: Clock | None = None,
    exiting: threading.Event | None = None,
) -> Run:
    """Run a lab in its folder, new or not, and conclude it however it ends."""
    path, clock, exiting = find(scenario_name), clock or Clock(), exiting or threading.Event()
    scenario = starting_now(lab_scenario(path, changes), clock)
    with held(out.expanduser() if out else default_folder(path)) as folder:
        earlier = earlier_values(folder)
        scenario = as_continued(scenario, earlier, folder)
        with ExitStack() as stack:
            lab = assembled(path, scenario, folder, earlier, clock, exiting, stack)
            with _exit_on_signals(exiting):
                error = _stepped(scenario, lab)
                stuck = _handed_back(lab)
        is_over = max(lab.keeper.next_s, lab.commander.clock.wall_s()) >= scenario.end_s
        status = "failed" if error else "finished" if is_over else "stopped"
        try:
            result = conclude(folder, status, (str(error) or repr(error)) if error else None)
        except OSError as cause:
            raise HeatlabError(f"{folder.path} has no report: {cause.strerror}") from error or cause
    if error or stuck:
        raise error or HeatlabError(stuck)
    return result


@contextmanager
def _exit_on_signals(exiting: threading.Event) -> Iterator[None]:
    """Let no signal cut short the handing back of a heater."""
    names = (
        ("SIGINT", "SIGTERM", "SIGHUP")
        if threading.current_thread() is threading.main_thread()
        else ()
    )
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    before = {n: signal.getsignal(n) for n in numbers if signal.getsignal(n) != signal.SIG_IGN}
    for number in before:
        signal.signal(number, lambda *_: exiting.set())
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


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
        return None if isinstance(error, EndedError) else error
    return None


def _handed_back(lab: Lab) -> str:
    """Put the heaters in their exit state, or off if they are to be stopped. Return what failed."""
    commander, keeper = lab.commander, lab.keeper
    is_stopped = lab.operator() == "stop"  # which may have come too late for the last step
    was_holding = commander.holding
    problems = commander.stop() if is_stopped else commander.hand_back()
    done = "stopped" if is_stopped else "handed back"
    stuck = "\n".join(
        f"{name} could not be {done} ({problem}), so it is left to "
        + (f"its {guard}" if (guard := commander.devices.heaters[name].guard) else "STAY AS IT IS")
        for name, problem in problems.items()
    )
    if stuck:
        keeper.tell(commander.clock.wall_s(), "stuck", f"{stuck}.")
    elif is_stopped:
        warn("after a stop the heaters are left off; to undo that, switch and start the lab again")
    elif was_holding:
        say("The heaters are handed back.")
    if lab.emulator is None:
        keeper.save(lab.save_state())
    if problem := keeper.spool.flush():
        warn(f"the last rows and events are lost: {problem}")
    return stuck
