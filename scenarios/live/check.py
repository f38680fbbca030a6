"""The first stage of a switchover: is everything there that a lab needs?"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from heatlab.scenarios.live.control_trial import ControlTrial, in_words
from heatlab.scenarios.live.outside import Outside, posted
from heatlab.scenarios.live.scenario import (
    bars_to_control,
    idle_controls,
    lab_scenario,
    live_of,
    refuse,
    starting_now,
)
from heatlab.scenarios.live.status import sensor_rows
from heatlab.scenarios.schema.files import find
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import write_atomically
from heatlab.twin.core.time import HOUR_S, STEP_S, iso
from heatlab.twin.devices.driver import ControlState, FailSafeError, HeaterState, Readings
from heatlab.twin.devices.home_assistant import watchdogs_of
from heatlab.twin.devices.watchdog import HEADING, INSTALLING, package
from heatlab.twin.feeds.arrivals import end_s
from heatlab.twin.live.claims import identities
from heatlab.twin.live.clocks import Clock
from heatlab.twin.live.commander import limits_of
from heatlab.twin.live.heaters import metered
from heatlab.twin.live.home_commander import completed, plausible
from heatlab.twin.live.operator import Stops
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.sensors import INDOOR_C, flaw, usable
from heatlab.twin.live.webhook import address_in, call

_SOURCE_S = 180
_FIRST_REPORT_S = 5  # for devices that only speak when they have something to say
_LOOK_EVERY_S = 10
_TIMER_SLACK_S = 60
_ROOM_FORBIDS = "the room is past a hard limit, or its sensor fails"


class _Check:
    def __init__(self, scenario: Scenario, outside: Outside, show: Callable[[str], None]) -> None:
        self._scenario, self._outside, self._show = scenario, outside, show
        self._safety = scenario.safety or Safety()
        self._look_s = STEP_S if outside.clock.lockstep else _LOOK_EVERY_S
        self.failures = 0

    def line(self, what: str, found: str, problem: str = "") -> None:
        self.failures += bool(problem)
        words = "; ".join(filter(None, (found, problem)))
        self._show(f"{'FAILED' if problem else 'ok':6}  {what:16}  {words}")

    def devices(self) -> None:
        outside, layout = self._outside, self._scenario.layout()
        readings = outside.hardware.read()
        reports: list[Any] = [*readings.signals.values(), *readings.controls.values()]
        is_silent = any(each.value is None for each in reports) and bool(self._scenario.home)
        if (is_silent or readings.indoor.value is None) and not outside.clock.lockstep:
            self._wait(_FIRST_REPORT_S)
            readings = outside.hardware.read()
        rows = sensor_rows(readings, self._safety)
        for name in (name for name in layout.further.names if name in readings.signals):
            reading = readings.signals[name]
            problem = flaw(reading, plausible(layout, name), self._safety)
            rows.append(
                vars(reading) | {"name": name, "unit": layout[name].unit, "problem": problem}
            )
        for row in rows:
            found = "" if row["value"] is None else f"{row['value']:.5g} {row['unit']}, "
            self.line(row["name"], found and found + _age(row["age_s"]), row["problem"])
        unready = outside.hardware.unready()
        states: dict[str, HeaterState | ControlState] = {**readings.heaters, **readings.controls}
        for name, state in states.items():
            device, fault = outside.devices.commanded[name], unready.get(name)
            # Only a timer is the device's own. Any other is missing if the device is not ready.
            fail_safes = [f for f in device.fail_safes if not fault or f in ("timer", "setpoint")]
            if isinstance(fault, FailSafeError):  # which bars control, but not shadow
                fault = None
            found = _position(state) if isinstance(state, HeaterState) else _setting(name, state)
            armed = f"fail-safe: {' and '.join(fail_safes) or 'NOTHING'}"
            problem = "" if found else state.problem or "its state is unknown"
            found = found and f"{found}, {_age(state.age_s)}; {armed}"
            self.line(name, found, problem or str(fault or ""))

    def notes(self) -> list[str]:
        """Return what a home's owner should know of the bindings, though nothing has failed."""
        s, devices = self._scenario, self._outside.devices
        if s.home is None or (plate := s.briefing().home) is None:
            return []
        notes, bound = idle_controls(s, devices), devices.sensors.bound()
        known = completed(dict.fromkeys(bound, 0.0), plate)
        if "power_w" not in known:
            notes.append("live.sensors.power: without it, no controller can learn the home")
        if "grid_w" not in known:
            notes.append("live.sensors.grid_w: without it, the bill has only what is metered")
        states = self._outside.hardware.read().controls
        for prefix, band in zip(plate.prefixes, s.bands().values(), strict=True):
            own_c = states.get(name := f"{prefix}setpoint_c", ControlState()).value
            if own_c is not None and (own_c < band.low_c.min() or own_c > band.high_c.max()):
                notes.append(
                    f"live.controls.{name}: the unit's own {own_c:g} °C is outside the band, "
                    f"and it is what each hand-back restores"
                )
        if plate.tank and "legionella_due_h" not in bound and self._safety.legionella_days:
            notes.append(
                f"the tank is left to the unit until it has been seen at {plate.legionella_c:g} °C;"
                f" if the unit runs no legionella cycle, set safety.legionella_days = 0"
            )
        return notes

    def sources(self) -> None:
        feeds, now_s = self._outside.feeds, self._scenario.start_s
        feeds.advance(now_s, _SOURCE_S)
        troubles = feeds.troubles(now_s)
        outdoor_c, ghi_w_m2 = feeds.weather_at(now_s)
        market_eur_mwh, paid_eur_mwh = feeds.market_eur_mwh, feeds.paid_eur_mwh
        now = {
            "prices": f"{market_eur_mwh:.2f} EUR/MWh now, {paid_eur_mwh:.2f} with the tariff, ",
            "weather": f"{outdoor_c:.1f} °C and {ghi_w_m2:.0f} W/m² now, ",
        }
        for table, supply in feeds.supplies.items():
            if supply.series is None:
                self.line(table, "", supply.problem or "it does not answer")
                continue
            reach_h = (end_s(supply.series) - now_s) / HOUR_S
            reach = f"reaches {abs(reach_h):.0f} h {'ahead' if reach_h > 0 else 'back'}"
            found = f"{now.get(table, '')}from {supply.series.origin}, which {reach}"
            self.line(table, found, troubles.get(table.replace("weather", "forecast"), ""))

    def outlets(self) -> None:
        scenario, live = self._scenario, live_of(self._scenario)
        if scenario.influxdb is not None:
            from heatlab.twin.records.influx import write_test_point

            try:
                write_test_point(scenario.influxdb)
                self.line("influxdb", "a point was written to heatlab_check")
            except HeatlabError as error:
                self.line("influxdb", "", str(error))
        event = {"time": iso(scenario.start_s), "kind": "check", "message": "This is a test."}
        calls = {"webhook": posted(scenario, event), "heartbeat": None}
        for what, body in calls.items():
            if variable := getattr(live, f"{what}_env"):
                problem, _ = call(address_in(variable, f"live.{what}_env"), body)
                self.line(what, "" if problem else "it was called once", problem)

    def heaters(self) -> None:
        """See that each heater starts, and stops after its minimum time. Then time its timer."""
        outside, hardware = self._outside, self._outside.hardware
        hardware.allow_commands()
        try:
            for name, limits in limits_of(outside.devices, self._scenario.comfort).items():
                self._show(f"Trying {name}: it runs for {limits.min_on_s / 60:g} minutes or more.")
                self.line(f"{name} on", *self._tried(name, True, limits.min_on_s))
                self.line(f"{name} off", *self._tried(name, False, 0))
                if timer_s := outside.devices.heaters[name].timer_s:
                    minutes = (limits.min_off_s + STEP_S + timer_s) / 60
                    self._show(f"Timing the timer of {name}, which takes {minutes:g} minutes.")
                    self.line(f"{name} timer", *self._timed(name, limits.min_off_s))
                hardware.hand_back([name])
        finally:
            for name, problem in hardware.hand_back().items():
                self.line(name, "", f"it could not be handed back ({problem})")

    def _tried(self, name: str, on: bool, least_s: float) -> tuple[str, str]:
        outside, clock = self._outside, self._outside.clock
        began_s, sent_s, found = clock.steady_s(), None, ""
        readings = outside.hardware.read()
        while True:
            waited_s = clock.steady_s() - began_s
            if found and waited_s >= least_s:
                return found, ""
            if not found and waited_s >= self._safety.obey_minutes * 60:
                return "", f"it did not {'start' if on else 'stop'} in {waited_s / 60:.0f} minutes"
            if on and not self._may_run(readings):
                return found, _ROOM_FORBIDS
            if sent_s is None or waited_s - sent_s >= STEP_S:  # which renews a relay's timer
                sent_s = waited_s
                if problem := outside.hardware.command(name, on):
                    return "", problem
            self.pause()
            readings = outside.hardware.read()
            step = metered(outside.devices, [readings], self._safety)
            if not found and step.seen[name].switched == step.seen[name].ran == on:
                power_w = step.power_w if step.own_w[name] is None else step.own_w[name]
                meter = "it has no meter" if power_w is None else f"its meter shows {power_w:.0f} W"
                found = f"within {clock.steady_s() - began_s:.0f} s; {meter}"

    def _timed(self, name: str, pause_s: float) -> tuple[str, str]:
        """Close a relay, renew its timer once, and see when it opens by itself."""
        hardware, clock = self._outside.hardware, self._outside.clock
        timer_s = self._outside.devices.heaters[name].timer_s
        self._hold(pause_s)
        problem = self._tried(name, True, STEP_S)[1] or hardware.command(name, True)
        sent_s = clock.steady_s()
        while not problem:
            self._hold(self._look_s)
            readings, waited_s = hardware.read(), clock.steady_s() - sent_s
            state = readings.heaters[name]
            after = f"{waited_s / 60:.0f} minutes after the last command"
            if state.interrupted:
                problem = "it was out of reach meanwhile; try again"
            elif state.on is False and waited_s >= timer_s - _TIMER_SLACK_S:
                return f"the relay had opened by itself {after}", ""
            elif state.on is False:
                problem = f"the relay opened {after}, not {timer_s / 60:g}: "
                problem += "the timer is shorter, or a repeated command does not restart it"
            elif waited_s >= timer_s + _TIMER_SLACK_S:
                problem = f"the relay was still closed {after}: its timer is longer, or missing"
            elif not self._may_run(readings):
                problem = _ROOM_FORBIDS
        return "", problem

    def _hold(self, seconds: float) -> None:
        """Wait, and keep the watchdogs from acting."""
        for passed_s in range(0, math.ceil(seconds), STEP_S):
            self._outside.hardware.beat()
            self._wait(min(seconds - passed_s, STEP_S))

    def _may_run(self, readings: Readings) -> bool:
        safety, indoor_c = self._safety, usable(readings.indoor, INDOOR_C, self._safety)
        if indoor_c is None or safety.hard_low_c is None or safety.hard_high_c is None:
            return False
        cools = self._scenario.comfort.cooling
        return indoor_c > safety.hard_low_c if cools else indoor_c < safety.hard_high_c

    def pause(self) -> None:
        """Wait until it is time to read again."""
        self._wait(self._look_s)

    def _wait(self, seconds: float) -> None:
        clock = self._outside.clock
        until_s = clock.steady_s() + seconds
        while clock.steady_s() < until_s:
            clock.nap(max(until_s - clock.steady_s(), 0))


def check_lab(
    scenario_name: str | Path,
    changes: Mapping[str, Any] | None,
    try_heaters: bool,
    show: Callable[[str], None],
) -> None:
    """Show what every device and source gives. Raise a HeatlabError if one of them fails."""
    path, clock = find(scenario_name), Clock()
    scenario = starting_now(lab_scenario(path, changes), clock)
    if try_heaters and (lab := _stopped_in(scenario)):
        what = "a control" if scenario.home else "a heater"
        refuse(path, [f"{what} was stopped in {lab}; switch that lab to shadow before you try it"])
    with ExitStack() as stack:
        outside = Outside.reach(scenario, stack, clock, scenario.start_s, claim=try_heaters)
        bars = bars_to_control(scenario, outside.devices, outside.hardware)
        check = _Check(scenario, outside, show)
        refuse(path, bars if try_heaters or live_of(scenario).mode == "control" else [])
        check.devices()
        check.sources()
        check.outlets()
        if try_heaters and (plate := scenario.briefing().home):
            ControlTrial(outside, plate, check.line, check.pause).run(show)
        elif try_heaters:
            check.heaters()
        for bar in dict.fromkeys([*bars, *check.notes()]):
            show(f"note: {bar}")
    if check.failures:
        raise HeatlabError(f"{check.failures} of the checks failed")
    verdict = "All is well for shadow, but not yet for control." if bars else "All is well."
    show(verdict if try_heaters else f"{verdict} No command was sent.")


def _stopped_in(scenario: Scenario) -> str:
    return Stops(identities(live_of(scenario)).values()).where()


def _age(age_s: float | None) -> str:
    return "of unknown age" if age_s is None else f"{age_s:.0f} s old"


def _position(state: HeaterState) -> str:
    if state.setpoint_c is not None:
        return f"set to {state.setpoint_c:.1f} °C"
    if state.foreign:
        return "in another mode"
    return {True: "on", False: "off", None: ""}[state.on]


def _setting(action: str, state: ControlState) -> str:
    return state.problem * state.foreign if state.value is None else in_words(action, state.value)


def write_watchdog(scenario_name: str | Path, changes: Mapping[str, Any], path: Path) -> str:
    """Write the package, and return what to do with it. Home Assistant need not be running."""
    watchdogs = watchdogs_of(live_of(lab_scenario(find(scenario_name), changes)))
    if not watchdogs:
        return "No heater of this lab needs a watchdog in Home Assistant, so nothing was written."
    if not re.fullmatch(r"[a-z0-9]+(_[a-z0-9]+)*\.yaml", path.name):
        raise InputError(
            f"{path}: Home Assistant loads only a name like heatlab.yaml, "
            f"of small letters, digits and _"
        )
    try:
        if path.exists() and not path.read_bytes().startswith(HEADING.encode()):
            raise InputError(f"{path} already exists and is no watchdog; choose another name")
        write_atomically(path, package(watchdogs.values()))
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror})") from None
    return f"Wrote the watchdog of {' and '.join(watchdogs)} to {path}. {INSTALLING}"
