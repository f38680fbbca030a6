"""Putting a lab's parts together, from its scenario and from what its last process left."""

import shlex
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path

from heatlab.controllers.apart.journal import Journal
from heatlab.controllers.apart.proxy import Proxy
from heatlab.scenarios.live.folder import Values, lay_out
from heatlab.scenarios.live.leaving import PATIENCE_S, Heaters, former_in, let_go_of_former
from heatlab.scenarios.live.loading import bars_to_control, live_of, refuse
from heatlab.scenarios.live.outside import Outside
from heatlab.scenarios.live.provenance import completing, provenance
from heatlab.scenarios.live.status import Status
from heatlab.scenarios.live.telling import call_out
from heatlab.scenarios.live.wiring import twin_state
from heatlab.scenarios.runs.inputs import saved_state
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.watch.server import serving
from heatlab.simulators.lab.site import Lab
from heatlab.twin.devices.settings import Devices
from heatlab.twin.errors import InputError
from heatlab.twin.feeds.arriving import Feeds
from heatlab.twin.lab.claims import identities
from heatlab.twin.lab.clocks import Clock, Timeline
from heatlab.twin.lab.commanding import Commander, limits_of
from heatlab.twin.lab.keeping import Keeper
from heatlab.twin.lab.operator import (
    Operator,
    first_mode,
    is_readable,
    last_mode,
    spelled,
    switched_at_ns,
)
from heatlab.twin.lab.record import PRIVATE
from heatlab.twin.lab.stops import Stops
from heatlab.twin.log import say, warn
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.state import pack, unpack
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
    """Return a lab that is ready for its first step. Its heaters have had no command."""
    switched_before_ns = switched_at_ns(folder.path)
    live, keeper = live_of(scenario), Keeper(folder, scenario.controllers[0], scenario.start_s)
    beat, safety = call_out(scenario, keeper, stack), scenario.safety or Safety()
    is_real = live.emulator is None
    if earlier and is_real:
        _let_go_of_other_heaters(live, keeper, clock)
    saved, stops = keeper.found, Stops(identities(live).values())
    outside = Outside.reach(scenario, stack, clock, keeper.next_s, saved)
    devices, clock, feeds = outside.devices, outside.clock, outside.feeds
    bars = bars_to_control(scenario, devices, outside.hardware)

    def allowed_mode() -> Mode:
        asked_before = earlier["live"].get("mode") if earlier else None
        just_switched = switched_at_ns(folder.path) != switched_before_ns
        mode = first_mode(folder.path, live.mode, asked_before, just_switched, saved, stops)
        refuse(path, bars if mode == "control" else [])
        return mode

    def tell(kind: str, message: str) -> None:
        keeper.tell(clock.wall_s(), kind, message)

    def give_up_if_asked() -> None:
        if exiting.is_set():
            raise KeyboardInterrupt

    allowed_mode()
    keep_feeds = _kept_feeds(feeds, keeper)
    if not earlier:
        feeds.check(scenario.start_s, _FIRST_SOURCE_S, give_up_if_asked)
    controller = _started_controller(scenario, keeper, earlier, clock, stack, give_up_if_asked)
    mode = allowed_mode()  # again, or a switch that came during that wait would be written over
    has_lost_its_mode, stopped_in = bool(earlier) and not is_readable(folder.path), stops.where()
    operator = stack.enter_context(closing(Operator(folder.path, mode, bars, stops, tell)))
    lay_out(keeper, scenario, provenance(scenario, feeds, folder), earlier)
    limits = limits_of(devices, scenario.comfort)
    supervisor = Supervisor(safety, scenario.comfort, limits, keeper.tell, saved.get("supervisor"))
    if outside.emulator and not saved:
        supervisor.bank.rest()
    timeline, holding = Timeline(clock, saved.get("timeline")), saved.get("holding", bool(earlier))
    commander = Commander(devices, outside.hardware, supervisor, clock, timeline, holding)
    lab = Lab(scenario, feeds, commander, controller, keeper, outside.emulator, operator, exiting)
    review_bars = partial(_review_bars, scenario, lab, bars)
    lab.after_step = [beat, review_bars, completing(scenario, feeds, folder)]
    lab.twin_state, lab.keep_feeds = lambda: twin_state(scenario, keeper), keep_feeds
    heaters = asdict(Heaters.of(devices, scenario.comfort.cooling, safety)) if is_real else None
    keeper.notes = {"bars": bars, "heaters": heaters, "former": saved.get("former", [])}
    if trial := live.trial:
        lab.is_baseline = lambda t: trial.thermostat_rules(t, scenario.seed, scenario.timezone)
    keeper.save(lab.save_state())
    _show(scenario, lab, operator, mode, stack)
    tell("start", "The lab goes on." if earlier else "The lab starts.")
    keeper.tell_of_damage(clock.wall_s())
    if has_lost_its_mode:
        tell("mode-lost", f"{PRIVATE}/mode was missing or damaged, so the lab starts in {mode}.")
    if mode == "stop" and stopped_in not in ("", str(folder.path)):
        warn(f"a heater of this lab was stopped in {stopped_in}, and that holds here too")
    operator.announce()
    return lab


def _review_bars(scenario: Scenario, lab: Lab, bars: list[str]) -> None:
    """Let a device that was put right, such as by a watchdog, no longer bar control."""
    commander = lab.commander
    if bars and not any(each.interrupted for each in commander.readings.heaters.values()):
        bars[:] = bars_to_control(scenario, commander.devices, commander.hardware)
        lab.keeper.amend({"bars": bars})


def _let_go_of_other_heaters(devices: Devices, keeper: Keeper, clock: Clock) -> None:
    """If the scenario names other heaters than were last held, hand those back or stop them."""

    def wiring(devices: Devices) -> object:
        return devices.heater_addresses(), [each.thermostat for each in devices.heaters.values()]

    folder, saved = keeper.folder.path, keeper.found
    before, former = Heaters.stored(folder, saved), former_in(saved)
    is_stopped = last_mode(folder, saved) == "stop"
    if before and saved.get("holding", True) and wiring(before.devices(folder)) != wiring(devices):
        former.append(before)
        saved["holding"] = False
    if not former:
        return
    remaining, problems = let_go_of_former(folder, former, is_stopped, PATIENCE_S)
    saved |= {"former": [], "hardware": before.hardware if before else {}}
    own = devices.heater_addresses().values()
    for heaters in remaining:  # one that is still named is this lab's to command
        addresses = heaters.devices(folder).heater_addresses()
        others = [name for name, address in addresses.items() if address not in own]
        saved["holding"] = saved.get("holding") or len(others) < len(addresses)
        saved["former"] += [asdict(heaters.only(others))] if others else []
    if problems:
        again = "It is left to its guard, and tried again on exit."
        keeper.tell(clock.wall_s(), "stuck", f"At the start, {spelled(problems)}. {again}")
    else:
        done = "left off" if is_stopped else "handed back"
        keeper.tell(clock.wall_s(), "settings", f"The heaters of the last scenario are {done}.")


def _kept_feeds(feeds: Feeds, keeper: Keeper) -> Callable[[], None]:
    """Give the feeds what they had before a restart. Return what stores their news."""
    path = keeper.folder.path / PRIVATE / "feeds.zip"
    with suppress(InputError, OSError):  # it is only a head start on the sources
        feeds.load_state(unpack(path.read_bytes(), path))

    def keep() -> None:
        if state := feeds.news():
            keeper.spool.replace(path, pack(state, compress=True))
            keeper.spool.flush()

    return keep


def _show(scenario: Scenario, lab: Lab, operator: Operator, mode: Mode, stack: ExitStack) -> None:
    """Start the status page and the stream, and say what the operator has to know."""
    live, folder = live_of(scenario), lab.keeper.folder
    say(f"{scenario.title}: {scenario.controllers[0]}, in {folder.path}")
    status = Status(scenario, lab)
    lab.show = status.take
    lab.commander.on_change = lambda: status.renew() if hasattr(lab, "now") else None
    if url := stack.enter_context(serving(live.status, folder, status, operator.switch, warn)):
        say(f"Status page: {url}")
    switch = f"heatlab switch {shlex.quote(str(folder.path))}"
    say(f"To change its mode: {switch} stop (or shadow, or control)")
    say("Ctrl-C ends it, and the same command goes on.")
    if scenario.influxdb is not None:
        from heatlab.twin.records.influx import streaming

        stack.enter_context(streaming(folder, scenario.influxdb, warn, lasting=True))
    if mode != live.mode:
        again = f"{switch} {live.mode}"
        warn(f"this lab was switched to {mode}, which outlasts a restart; to undo that: {again}")


def _started_controller(
    scenario: Scenario,
    keeper: Keeper,
    earlier: Values,
    clock: Clock,
    stack: ExitStack,
    poll: Callable[[], None],
) -> Proxy:
    """Start the controller from its journal, or from a `state` that it has not had before."""
    name, table = next(iter(scenario.controller.items()))
    journal = Journal(keeper.folder.path / PRIVATE, keeper.spool)
    if earlier and (lost := journal.load(keeper.next_s)):
        keeper.tell(keeper.next_s, "afresh", f"The controller's saved state is lost: {lost}.")
    taken = earlier and earlier["controller"][name].get("state")
    taken = taken and (keeper.folder.path / taken).resolve()
    has_no_row = keeper.next_s == scenario.start_s
    is_new = table.state is not None and (table.state.resolve() != taken or has_no_row)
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
        controller.check(poll)
    return controller
