"""Running a lab: from its scenario and its folder, until its end or a signal."""

import shlex
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from heatlab.controllers.proxy import Journal, Proxy, tables_of
from heatlab.scenarios.live.folder import (
    Values,
    as_continued,
    completing,
    earlier_values,
    held,
    lab_folder,
    lay_out,
    provenance,
)
from heatlab.scenarios.live.hand_back import Heaters, former_in, let_go_of_former
from heatlab.scenarios.live.home import HomeLab
from heatlab.scenarios.live.home_status import HomeStatus
from heatlab.scenarios.live.loop import Lab, RoomLab
from heatlab.scenarios.live.outside import Outside, call_out
from heatlab.scenarios.live.published import publish
from heatlab.scenarios.live.scenario import (
    bars_to_control,
    idle_controls,
    lab_nameplate,
    lab_scenario,
    live_of,
    refuse,
    starting_now,
)
from heatlab.scenarios.live.server import serving
from heatlab.scenarios.live.status import RoomStatus, Savings
from heatlab.scenarios.live.switch import HOME_DONE, PATIENCE_S, after_a_failed_start
from heatlab.scenarios.run.folder import Start
from heatlab.scenarios.run.inputs import saved_state
from heatlab.scenarios.run.simulation import Draw, conclude
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import find
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.simulators.recorder import HEATER_OFF
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import say, scrubbed, warn
from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.settings import Devices
from heatlab.twin.estimation.drift import Follower
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.live.claims import identities
from heatlab.twin.live.clocks import Clock, Timeline
from heatlab.twin.live.commander import RoomCommander, limits_of
from heatlab.twin.live.home_commander import HomeCommander
from heatlab.twin.live.home_supervisor import HomeSupervisor
from heatlab.twin.live.operator import (
    HOME_MEANINGS,
    MEANINGS,
    Mode,
    Operator,
    Stops,
    exit_on_signals,
    first_mode,
    is_readable,
    last_mode,
    spelled,
    switched_at_ns,
)
from heatlab.twin.live.pace import EndedError, MisdatedError
from heatlab.twin.live.record import Keeper
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.state import PRIVATE
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.records import quality
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files, pack, unpack
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import times_s_of

_FIRST_SOURCE_S = 30


def _start_of(scenario: Scenario, keeper: Keeper) -> Start:
    """Return the states of those boxes that the lab does not keep itself."""
    states: dict[str, Any] = {"heater": keeper.heater or HEATER_OFF}
    if twin := twin_state(scenario, keeper):
        states["twin"] = twin
    return Start((keeper.next_s - scenario.start_s) // STEP_S, {keeper.name: states})


def twin_state(scenario: Scenario, keeper: Keeper) -> Values | None:
    """Return the state of the following twin as the record has it, if it has one."""
    if scenario.twin.follow and keeper.next_s > scenario.start_s:
        with suppress(Exception):  # it only watches, and can learn the room anew
            return _twin_state(scenario, keeper)
    return None


def _twin_state(scenario: Scenario, keeper: Keeper) -> Values:
    """Return the twin of the last checkpoint, once it has seen the rows since then."""
    follower, since_s = Follower(scenario.comfort.cooling), 0
    for file in reversed(checkpoint_files(keeper.folder.checkpoints(keeper.name))):
        with suppress(InputError):
            if (checkpoint := Checkpoint.read(file)).twin and checkpoint.time_s < keeper.next_s:
                follower.load_state(checkpoint.twin)
                since_s = checkpoint.time_s
                break
    steps = keeper.folder.steps(keeper.name)
    steps["time_s"] = times_s_of(steps)
    live, ran = live_of(scenario), steps["applied"].astype(float)
    if len((live.emulator or live).heaters) > 1:  # one may run alone
        ran = (steps["power_w"] / steps["power_w"].cummax()).fillna(0)
    steps["was_on"] = ran.shift(fill_value=0)
    was_unknown = quality.has(steps["quality"], quality.HEATER, quality.PARTIAL)
    is_unsound = quality.has(steps["quality"], quality.SENSOR, quality.WEATHER, quality.PARTIAL)
    steps["valid"] = ~is_unsound & ~was_unknown.shift(fill_value=False)
    seen = ["time_s", "valid", "measured_c", "outdoor_c", "ghi_w_m2", "was_on"]
    for time_s, valid, *values in steps.loc[steps["time_s"] >= since_s, seen].to_numpy().tolist():
        follower.step(time_s, tuple(values) if valid else None)
    return follower.save_state()


def _assembled(
    path: Path,
    scenario: Scenario,
    folder: RunFolder,
    earlier: Values,
    clock: Clock,
    exiting: threading.Event,
    stack: ExitStack,
    savings: Savings,
) -> Lab:
    """Return a lab that is ready for its first step. Its heaters have had no command."""
    switched_before_ns = switched_at_ns(folder.path)
    live, layout, plate = live_of(scenario), scenario.layout(), scenario.briefing().home
    keeper = Keeper(folder, scenario.controllers[0], scenario.start_s, layout)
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
    told = plate and lab_nameplate(scenario, devices, outside.hardware.read().controls)
    controller = _started_controller(
        scenario, told, keeper, earlier, clock, stack, give_up_if_asked
    )
    mode = allowed_mode()  # again, or a switch that came during that wait would be written over
    has_lost_its_mode, stopped_in = bool(earlier) and not is_readable(folder.path), stops.where()
    operator = Operator(folder.path, mode, bars, stops, tell, HOME_MEANINGS if plate else MEANINGS)
    stack.callback(operator.close)
    lay_out(keeper, scenario, provenance(scenario, feeds, folder), earlier)
    parts = {"controller": controller, "operator": operator, "exiting": exiting}
    lab = _new_lab(scenario, outside, keeper, bool(earlier), **parts)
    review_bars = partial(_review_bars, scenario, lab, bars)
    lab.after_step = [beat, review_bars, completing(scenario, feeds, folder)]
    lab.twin_state, lab.keep_feeds = lambda: twin_state(scenario, keeper), keep_feeds
    heaters = (
        asdict(Heaters.of(devices, scenario.comfort.cooling, safety, plate)) if is_real else None
    )
    keeper.notes = {"bars": bars, "heaters": heaters, "former": saved.get("former", [])}
    if trial := live.trial:
        lab.is_baseline = lambda t: trial.thermostat_rules(t, scenario.seed, scenario.timezone)
    keeper.save(lab.save_state())
    _show(scenario, lab, operator, mode, stack, savings)
    tell("start", "The lab goes on." if earlier else "The lab starts.")
    keeper.tell_of_damage(clock.wall_s())
    if has_lost_its_mode:
        tell("mode-lost", f"{PRIVATE}/mode was missing or damaged, so the lab starts in {mode}.")
    if mode == "stop" and stopped_in not in ("", str(folder.path)):
        device = "control" if plate else "heater"
        warn(f"a {device} of this lab was stopped in {stopped_in}, and that holds here too")
    for sentence in idle_controls(scenario, devices) if plate else ():
        warn(sentence)
    operator.announce()
    return lab


def _new_lab(
    scenario: Scenario, outside: Outside, keeper: Keeper, is_holding: bool, **parts: Any
) -> Lab:
    """Return a room's or a home's lab, in the state that the keeper has found."""
    s, saved, devices, safety = scenario, keeper.found, outside.devices, scenario.safety or Safety()
    timeline, state = Timeline(outside.clock, saved.get("timeline")), saved.get("supervisor")
    reach = {"devices": devices, "hardware": outside.hardware, "clock": outside.clock}
    commanding: Values = reach | {"timeline": timeline, "holding": saved.get("holding", is_holding)}
    parts |= {"span": s, "feeds": outside.feeds, "keeper": keeper, "emulator": outside.emulator}
    if s.home and (plate := s.briefing().home):
        bound, layout = devices.sensors.bound(), s.layout()
        judge = HomeSupervisor(s.home, s.comfort, s.tariff, safety, keeper.tell, state, bound)
        commanding |= {"supervisor": judge, "plate": plate, "layout": layout, "saved": saved}
        commander, tariff = HomeCommander(**commanding), s.new_tariff(keeper.heater)
        return HomeLab(commander=commander, layout=layout, tariff=tariff, **parts)
    supervisor = Supervisor(safety, s.comfort, limits_of(devices, s.comfort), keeper.tell, state)
    if outside.emulator and not saved:
        supervisor.bank.rest()
    return RoomLab(commander=RoomCommander(supervisor=supervisor, **commanding), **parts)


def _review_bars(scenario: Scenario, lab: Lab, bars: list[str]) -> None:
    """Let a device that was put right, such as by a watchdog, no longer bar control."""
    commander = lab.commander
    states: list[Any] = [
        *commander.readings.heaters.values(),
        *commander.readings.controls.values(),
    ]
    if bars and not any(each.interrupted for each in states):
        bars[:] = bars_to_control(scenario, commander.devices, commander.hardware)
        lab.keeper.amend({"bars": bars})


def _let_go_of_other_heaters(devices: Devices, keeper: Keeper, clock: Clock) -> None:
    """If the scenario names other heaters than were last held, hand those back or stop them."""

    def wiring(devices: Devices) -> object:
        thermostats = [each.thermostat for each in devices.heaters.values()]
        return devices.heater_addresses(), thermostats, _meanings(devices)

    folder, saved = keeper.folder.path, keeper.found
    before, former = Heaters.stored(folder, saved), former_in(saved)
    is_stopped = last_mode(folder, saved) == "stop"
    if before and saved.get("holding", True) and wiring(before.devices(folder)) != wiring(devices):
        former.append(before)
        saved["holding"] = False
    if before and before.home and before not in former:
        saved["settings"] = _still_bound(before, devices, folder)
    if not former:
        return
    remaining, problems = let_go_of_former(folder, former, is_stopped, PATIENCE_S)
    saved |= {"former": [], "hardware": before.hardware if before else {}}
    if before and before.home:
        saved["settings"] = _still_bound(before, devices, folder)
    own = devices.heater_addresses().values()
    for heaters in remaining:  # one that is still named is this lab's to command
        addresses = heaters.devices(folder).heater_addresses()
        others = [name for name, address in addresses.items() if address not in own]
        saved["holding"] = saved.get("holding") or len(others) < len(addresses)
        saved["former"] += [asdict(heaters.only(others))] if others else []
    if problems:
        again = "It is left to its fail-safe, and tried again on exit."
        keeper.tell(clock.wall_s(), "stuck", f"At the start, {spelled(problems)}. {again}")
    else:
        what = "controls" if former[0].home else "heaters"
        done = "left off" if is_stopped and not former[0].home else "handed back"
        keeper.tell(clock.wall_s(), "settings", f"The {what} of the last scenario are {done}.")


def _meanings(devices: Devices) -> Values:
    """Return each control's keys. With another scale or mode, what was found means nothing."""
    return {name: each.model_dump(exclude={"link"}) for name, each in devices.controls.items()}


def _still_bound(before: Heaters, devices: Devices, folder: Path) -> Values:
    """Return what still holds of a home's settings. The same device keeps at least its writes."""
    former = before.devices(folder)
    then, now = former.heater_addresses(), devices.heater_addresses()
    meant, means = _meanings(former), _meanings(devices)
    return {
        name: each if meant[name] == means[name] else {"writes_s": each["writes_s"]}
        for name, each in before.settings.items()
        if name in now and then.get(name) == now[name]
    }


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


def _show(
    scenario: Scenario, lab: Lab, operator: Operator, mode: Mode, stack: ExitStack, savings: Savings
) -> None:
    """Start the status page and the stream, and say what the operator has to know."""
    live, folder = live_of(scenario), lab.keeper.folder
    say(f"{scenario.title}: {scenario.controllers[0]}, in {folder.path}")
    status = HomeStatus(scenario, lab) if isinstance(lab, HomeLab) else RoomStatus(scenario, lab)
    lab.show = status.take
    lab.commander.on_change = lambda: status.renew() if hasattr(lab, "now") else None
    page = serving(live.status, folder, status, operator.switch, warn, savings)
    if url := stack.enter_context(page):
        say(f"Status page: {url}")
    publish(scenario, lab, status, savings, stack)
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
    home: Nameplate | None,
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
    rates = scenario.objective.rates()
    tables = tables_of(name, table.type, scenario, scenario.comfort, rates, table.settings, home)
    if scenario.home:
        zones = {n: zone.comfort(scenario.comfort) for n, zone in scenario.home.zones.items()}
        tables["zones"] = {n: comfort.model_dump(mode="json") for n, comfort in zones.items()}
    timeout_s = live_of(scenario).controller_timeout_s
    controller = stack.enter_context(closing(Proxy(tables, journal, timeout_s, clock.lockstep)))
    controller.start()
    if is_new or not earlier:  # later, nothing that is wrong with it may keep the lab down
        controller.check(poll)
    return controller


def run_lab(
    scenario_name: str | Path,
    changes: Mapping[str, Any] | None,
    out: Path | None,
    clock: Clock | None,
    exiting: threading.Event | None,
    draw: Draw,
    savings: Savings,
) -> RunFolder:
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
                lab = _assembled(path, scenario, folder, earlier, clock, exiting, stack, savings)
            except BaseException:
                stack.close()
                until_concluded.close()
                after_a_failed_start(place)
                raise
            error = _stepped(scenario, lab)
            stuck = _handed_back(lab)
        if isinstance(error, MisdatedError):
            until_concluded.close()
            return run_lab(scenario_name, changes, out, clock, exiting, draw, savings)
        status = "failed" if error else "finished" if lab.pace.is_over else "stopped"
        try:
            _mend(lab)
            draw(conclude(folder, status, scrubbed(str(error) or repr(error)) if error else None))
        except (OSError, InputError) as cause:
            why = cause.strerror if isinstance(cause, OSError) else cause
            raise HeatlabError(f"{stuck}\n{place} has no report: {why}".strip()) from error or cause
    if error or stuck:
        raise error or HeatlabError(stuck)
    return folder


def _stepped(scenario: Scenario, lab: Lab) -> Exception | None:
    """Step until the end, and return the error if that is what ended it."""
    try:
        start = _start_of(scenario, lab.keeper)
        step_through(scenario, start, lab.keeper.folder.path, lambda done: None, lab.rig())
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
    is_home = isinstance(lab, HomeLab)
    if mode != "stop" or is_home:
        fates = {
            name: f"its {heater.fail_safes[0]}" if heater.fail_safes else "STAY AS IT IS"
            for name, heater in commander.devices.commanded.items()
        }
        problems = {
            name: f"{why}, so it is left to {fates[name]}" for name, why in problems.items()
        }
    former, keeper.notes["former"] = former_in(keeper.notes), []
    problems |= let_go_of_former(keeper.folder.path, former, mode == "stop", PATIENCE_S)[1]
    stuck = "the stop is NOT CONFIRMED: " * (mode == "stop" and bool(problems)) + spelled(problems)
    if stuck:
        keeper.tell(commander.clock.wall_s(), "stuck", f"On exit, {stuck}.")
    elif is_home:
        if was_holding:
            say(HOME_DONE)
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
