"""Trying a device protocol of one's own in seconds, to say what is wrong before a lab runs on it.

A relay is only closed with a fail-safe of a few seconds armed, so not even a kill leaves it on.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from heatlab.scenarios.check.findings import Finding, finding
from heatlab.scenarios.live.scenario import bars_to_control, live_of, refuse
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.user_code import is_custom
from heatlab.twin.devices.driver import SENSORS, SETPOINT_TOLERANCE_K, HeaterState, Reading, Report
from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.own import OwnHeater, OwnLink
from heatlab.twin.live.claims import claimed, identities
from heatlab.twin.live.operator import Stops

_LOOKS = 10  # in the time of one trial
_TRIES = 3  # of the last command
_ROOM_C = (0, 45)
_KILO = 100  # a meter that is this many times off has another unit


def check_device(
    name: str | Path, changes: Mapping[str, Any], try_heaters: bool, seconds: int
) -> Iterator[Finding]:
    """Yield a finding for each check. Only with `try_heaters` is any command sent."""
    if is_custom(str(name)):
        raise InputError(
            f"a device is checked with its sensors and heaters, so name a lab's scenario that has "
            f'[live.links.NAME] with protocol = "{name}"'
        )
    scenario = load_scenario(path := find(name), changes)
    if not (scenario.live and any(isinstance(e, OwnLink) for e in scenario.live.links.values())):
        refuse(path, ['live.links: none has protocol = "file.py:Class"; use heatlab live --check'])
    live = live_of(scenario)
    heaters = {name: each for name, each in live.heaters.items() if isinstance(each, OwnHeater)}
    if try_heaters and scenario.home:
        refuse(path, ["to try a home's controls, run heatlab live with --check --try-heaters"])
    with Hardware(live, scenario.comfort.cooling, home=scenario.briefing().home) as hardware:
        readings = hardware.read()
    findings = [
        finding(
            f"reads the {role} sensor, in {SENSORS[role].unit}", partial(_plausible, role, read)
        )
        for role in SENSORS
        if (read := getattr(readings, role))
    ]
    for name, heater in heaters.items():
        state = readings.heaters[name]
        findings.append(finding(f"reads {name} back", partial(_known, state)))
        if state.power:
            check = partial(_plausible, "power", state.power)
            findings.append(finding(f"reads the meter of {name}", check))
        findings.append(Finding(f"{name} has a fail-safe", heater.danger or None))
    of_rooms = [signal.name for signal in SENSORS.values()]
    for name, reading in readings.signals.items():
        if name not in of_rooms:
            findings.append(finding(f"reads {name}", partial(_known, reading)))
    for name, control in live.controls.items():
        findings.append(finding(f"reads {name} back", partial(_known, readings.controls[name])))
        findings.append(Finding(f"{name} has a fail-safe", control.danger or None))
    yield from findings
    if not try_heaters or any(each.fault for each in findings):
        return
    refuse(path, bars_to_control(scenario, live))
    if lab := Stops(identities(live).values()).where():
        refuse(path, [f"a heater was stopped in {lab}; switch that lab to shadow first"])
    with claimed(live):
        for name, heater in heaters.items():
            yield from _Trial(scenario, name, heater, seconds).findings()


def _plausible(role: str, reading: Reading) -> None:
    if reading.value is None:
        raise HeatlabError(reading.problem)
    low, high = _ROOM_C if role == "indoor" else SENSORS[role].bounds
    if not low <= reading.value <= high:
        hint = "a meter counts what is drawn as positive" if role == "power" else "give its unit"
        raise HeatlabError(f"it reads {reading.value:.5g} {SENSORS[role].unit}; {hint}")


def _known(state: Report) -> None:
    if state.problem:
        raise HeatlabError(state.problem)


class _Trial:
    """The commands to one heater. A heat pump is never given `on_c`."""

    def __init__(self, scenario: Scenario, name: str, heater: OwnHeater, seconds: int) -> None:
        self._scenario, self._name, self._heater, self._seconds = scenario, name, heater, seconds
        self._is_inverted = self._is_proven = False

    def findings(self) -> list[Finding]:
        """Go on to the first fault, and hand the heater back however that ends."""
        name, heater, found = self._name, self._heater, list[Finding]()
        checks: dict[str, Callable[[], None]] = {f"{name} takes the command for off": self._rests}
        if heater.kind == "relay":
            for each in heater.fail_safes:
                checks[f"the {each} of {name} acts by itself, in time"] = partial(self._acts, each)
            checks[f"{name} switches on and off, as any meter shows"] = self._switches
        try:
            for words, check in checks.items():
                found.append(finding(words, check))
                if found[-1].fault:
                    break
        finally:
            found.append(finding(f"{name} is handed back", self._hand_back))
        return found

    def _rests(self) -> None:
        with self._commanded() as hardware:
            was_open = self._heater.kind == "relay" and self._state(hardware).on is False
            try:
                self._command(hardware, False)
            finally:
                self._is_inverted = was_open and self._state(hardware).on is True

    def _acts(self, fail_safe: str) -> None:
        """Command it twice, and see that the fail-safe counts from the second time."""
        seconds, left_on = self._seconds, self._heater.exit_on
        with self._commanded(fail_safe) as hardware:
            self._command(hardware, not left_on)
            time.sleep(0.6 * seconds)
            sent_s = time.monotonic()
            self._send(hardware, not left_on)
            if not self._comes(hardware, lambda state: state.on == left_on, 2 * seconds):
                raise HeatlabError(
                    f"it was set to {seconds} s, and had not acted after {2 * seconds} s"
                )
            if (waited_s := time.monotonic() - sent_s) < 0.7 * seconds:
                raise HeatlabError(
                    f"it was set to {seconds} s, and acted after {waited_s:.1f} s: it is shorter, "
                    f"or a repeated command does not start it anew"
                )

    def _switches(self) -> None:
        heater, live, seconds = self._heater, live_of(self._scenario), self._seconds
        self._is_proven = True  # or else it would not have come to this
        with self._commanded(*heater.fail_safes, times=6) as hardware:
            self._command(hardware, True)
            if heater.power or (live.sensors.power and len(live.heaters) == 1):
                # One with a thermostat of its own may rightly draw nothing.
                runs = self._comes(hardware, lambda s: _w(s) > heater.running_w, 2 * seconds)
                power_w = _w(self._state(hardware))
                if not runs and not heater.exit_on:
                    hint = (
                        'if that is in kW, give it unit = "kW"' if power_w else "is it plugged in?"
                    )
                    raise HeatlabError(f"it is on, but its meter reads {power_w:.4g} W; {hint}")
                if heater.rated_w and power_w > _KILO * heater.rated_w:
                    raise HeatlabError(f"its meter reads {power_w:.4g} W, far above rated_w")
            self._command(hardware, False)
            if not self._comes(hardware, lambda s: _w(s) <= heater.running_w, 2 * seconds):
                power_w = _w(self._state(hardware))
                raise HeatlabError(f"it reads as off, but its meter still shows {power_w:.0f} W")

    def _hand_back(self) -> None:
        heater = self._heater

        def is_left(state: HeaterState) -> bool:
            if heater.kind == "relay":
                return state.on == heater.exit_on
            return abs((state.setpoint_c or 0) - heater.setpoints_c[2]) <= SETPOINT_TOLERANCE_K

        if self._is_inverted:
            with self._commanded() as hardware:
                hardware.command(self._name, True)
                if self._comes(hardware, lambda state: state.on is False, self._seconds):
                    raise HeatlabError("off closes it, and on opens it; it is left open, as found")
        for _ in range(_TRIES):
            with self._commanded(*heater.fail_safes) as hardware:
                problems = hardware.hand_back([self._name])
                if not problems and self._comes(hardware, is_left, self._seconds / _TRIES):
                    return
                if self._is_proven and not heater.exit_on and self._state(hardware).on:
                    hardware.command(self._name, True)  # which arms the short fail-safe again
        raise HeatlabError(
            f"{problems.get(self._name, 'it does not obey')}. LOOK AT THE HEATER: it may be on"
        )

    @contextmanager
    def _commanded(self, *fail_safes: str, times: int = 1) -> Iterator[Hardware]:
        """Give the devices with these fail-safes alone, at some times the trial's length."""
        minutes = times * self._seconds / 60
        keys = {f"{e}_minutes": minutes if e in fail_safes else None for e in ("timer", "watchdog")}
        live = live_of(self._scenario)
        heaters = live.heaters | {self._name: self._heater.model_copy(update=keys)}
        devices = live.model_copy(update={"heaters": heaters})
        with Hardware(devices, self._scenario.comfort.cooling) as hardware:
            hardware.allow_commands()
            yield hardware

    def _command(self, hardware: Hardware, on: bool) -> None:
        self._send(hardware, on)
        if not self._comes(hardware, lambda state: state.on == on, self._seconds):
            state = self._state(hardware)
            held = "as before" if state.setpoint_c is None else f"as {state.setpoint_c:g} °C"
            cause = state.problem or f"it reads back {held}"
            raise HeatlabError(f"it was told {'on' if on else 'off'}, but {cause}")

    def _send(self, hardware: Hardware, on: bool) -> None:
        safety, room_c = self._scenario.safety, hardware.read().indoor.value
        assert safety and safety.hard_low_c is not None and safety.hard_high_c is not None
        cools = self._scenario.comfort.cooling
        may_run = room_c is not None and (
            room_c > safety.hard_low_c if cools else room_c < safety.hard_high_c
        )
        if on and not may_run:
            raise HeatlabError("the room is past a hard limit, or its sensor fails")
        if problem := hardware.command(self._name, on):
            raise HeatlabError(problem)

    def _state(self, hardware: Hardware) -> HeaterState:
        readings = hardware.read()
        state = readings.heaters[self._name]
        is_alone = len(readings.heaters) == 1
        return replace(state, power=state.power or (readings.power if is_alone else None))

    def _comes(
        self, hardware: Hardware, holds: Callable[[HeaterState], bool], wait_s: float
    ) -> bool:
        until_s = time.monotonic() + wait_s
        while True:
            is_last = time.monotonic() >= until_s
            if holds(self._state(hardware)):
                return True
            if is_last:
                return False
            time.sleep(self._seconds / _LOOKS)


def _w(state: HeaterState) -> float:
    return (state.power and state.power.value) or 0.0
