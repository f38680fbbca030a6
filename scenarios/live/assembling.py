"""Putting a lab's parts together, from its scenario and from what its last process left."""

import shlex
import threading
from contextlib import ExitStack, closing
from pathlib import Path

from heatlab.controllers.apart.journal import Journal
from heatlab.controllers.apart.proxy import Proxy
from heatlab.scenarios.live.folder import Values, lay_out
from heatlab.scenarios.live.loading import bars_to_control, live_of, refuse, unguarded
from heatlab.scenarios.live.outside import Outside
from heatlab.scenarios.live.provenance import completing, provenance
from heatlab.scenarios.live.status import Status
from heatlab.scenarios.live.telling import call_out
from heatlab.scenarios.runs.inputs import saved_state
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.watch.server import serving
from heatlab.simulators.lab.site import Lab
from heatlab.twin.lab.clocks import Clock, Timeline
from heatlab.twin.lab.commanding import Commander, limits_of
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.lab.operator import Operator, first_mode, switched_at_ns
from heatlab.twin.lab.record import PRIVATE
from heatlab.twin.log import say, warn
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.state import pack
from heatlab.twin.safety.mode import Mode
from heatlab.twin.safety.settings import Safety
from heatlab.twin.safety.supervisor import Supervisor
from heatlab.twin.span import Span

_FIRST_SOURCE_S = 30


def assembled(
    path: Path,
    scenario: Scenario,
    folder: RunFolder,
    earlier: Values,
    clock: Clock,
    exiting: threading.Event,
    stack: ExitStack,
) -> Lab:
    """Return a lab that is ready for its first step. No command has been sent."""
    switched_before_ns = switched_at_ns(folder.path)
    live, keeper = live_of(scenario), Keeper(folder, scenario.controllers[0], scenario.start_s)
    saved, beat = keeper.found, call_out(scenario, keeper, stack)
    outside = Outside.reach(scenario, stack, clock, keeper.next_s, saved.get("emulator"))
    devices, clock, feeds = outside.devices, outside.clock, outside.feeds
    bars = bars_to_control(scenario, devices)

    def allowed_mode() -> Mode:
        asked_before = earlier["live"].get("mode") if earlier else None
        just_switched = switched_at_ns(folder.path) != switched_before_ns
        mode = first_mode(folder.path, live.mode, asked_before, just_switched)
        refuse(path, bars if mode == "control" else [])
        return mode

    def tell(kind: str, message: str) -> None:
        keeper.tell(clock.wall_s(), kind, message)

    allowed_mode()
    if not earlier:
        feeds.check(scenario.start_s, _FIRST_SOURCE_S)
    controller = _started_controller(scenario, keeper, earlier, clock, stack)
    mode = allowed_mode()  # again, or a switch that came during that wait would be written over
    operator = Operator(folder.path, mode, bars, tell)
    lay_out(keeper, scenario, provenance(scenario, feeds, folder), earlier)
    limits, safety = limits_of(devices, scenario.comfort), scenario.safety or Safety()
    supervisor = Supervisor(safety, scenario.comfort, limits, keeper.tell, saved.get("supervisor"))
    if outside.emulator and not saved:
        supervisor.bank.rest()
    timeline, holding = Timeline(clock, saved.get("timeline")), saved.get("holding", False)
    commander = Commander(devices, outside.hardware, supervisor, clock, timeline, holding)
    lab = Lab(scenario, feeds, commander, controller, keeper, outside.emulator, operator, exiting)
    lab.after_step = [beat, completing(scenario, feeds, folder)]
    keeper.notes = {"bars": bars}
    if trial := live.trial:
        lab.is_baseline = lambda t: trial.thermostat_rules(t, scenario.seed, scenario.timezone)
    keeper.save(lab.save_state())
    _show(scenario, lab, operator, mode, stack)
    tell("start", "The lab goes on." if earlier else "The lab starts.")
    operator.announce()
    return lab


def _show(scenario: Scenario, lab: Lab, operator: Operator, mode: Mode, stack: ExitStack) -> None:
    """Start the status page and the stream, and say what the operator has to know."""
    live, folder = live_of(scenario), lab.keeper.folder
    say(f"{scenario.title}: {scenario.controllers[0]}, in {folder.path}")
    status = Status(scenario, lab)
    lab.show, lab.commander.on_change = status.take, status.renew
    if url := stack.enter_context(serving(live.status, folder, status, operator.switch, warn)):
        say(f"Status page: {url}")
    switch = f"heatlab switch {shlex.quote(str(folder.path))}"
    say(f"To change its mode: {switch} stop (or shadow, or control)")
    say("Ctrl-C ends it, and the same command goes on.")
    if scenario.influxdb is not None:
        from heatlab.twin.records.influx import streaming

        stack.enter_context(streaming(folder, scenario.influxdb, warn, lasting=True))
    for warning in unguarded(lab.commander.devices):
        warn(warning)
    if mode != live.mode:
        again = f"{switch} {live.mode}"
        warn(f"this lab was switched to {mode}, which outlasts a restart; to undo that: {again}")


def _started_controller(
    scenario: Scenario, keeper: Keeper, earlier: Values, clock: Clock, stack: ExitStack
) -> Proxy:
    """Start the controller from its journal, or from a `state` that it has not had before."""
    name, table = next(iter(scenario.controller.items()))
    journal = Journal(keeper.folder.path / PRIVATE, keeper.spool)
    if earlier and (lost := journal.load(keeper.next_s)):
        keeper.tell(keeper.next_s, "afresh", f"The controller's saved state is lost: {lost}.")
    taken = earlier and earlier["controller"][name].get("state")
    taken = taken and (keeper.folder.path / taken).resolve()
    is_new = table.state is not None and table.state.resolve() != taken
    if table.state is not None and is_new:
        saved = saved_state(table.state, f"controller.{name}.state")
        journal.begin_with(keeper.next_s, pack(saved.controller))
    tables = {
        "name": name,
        "type": table.type,
        "settings": table.settings,
        "span": scenario.model_dump(mode="json", include=set(Span.model_fields)),
        "comfort": scenario.comfort.model_dump(mode="json"),
        "objective": scenario.objective.rates().model_dump(mode="json"),
    }
    timeout_s = live_of(scenario).controller_timeout_s
    controller = stack.enter_context(closing(Proxy(tables, journal, timeout_s, clock.lockstep)))
    controller.start()
    if is_new or not earlier:  # later, nothing that is wrong with it may keep the lab down
        controller.check()
    return controller
