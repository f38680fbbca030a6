"""A lab's devices as one thing to read and command."""

import math
import threading
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import suggestion
from heatlab.twin.devices.controls import Control
from heatlab.twin.devices.driver import (
    SENSORS,
    SETPOINT_TOLERANCE_K,
    ControlState,
    DeviceError,
    Driver,
    HeaterState,
    HeaterTable,
    LinkError,
    Reading,
    Readings,
    SetUpError,
    position,
)
from heatlab.twin.devices.meters import OUTFLOWS, Meter, converted, net, unit_stated
from heatlab.twin.devices.settings import Devices, driver_of
from heatlab.twin.home.nameplate import Nameplate

_JUST_NOW_S = 10
_WAITS_IN_A_CALL = 3
_UNBOUND = Reading(problem="the lab has no such sensor")
StateT = TypeVar("StateT", HeaterState, ControlState)


class _Caller:
    """Runs a driver's calls one after another, beside the thread that waits for them.

    So no call holds up its caller, whatever a library or a resolver does.
    """

    def __init__(self, driver: Driver, timeout_s: float) -> None:
        self.driver, self._limit_s = driver, _WAITS_IN_A_CALL * timeout_s
        self._turn = threading.Lock()

    def start(self, calls: Mapping[Any, Callable[[], Any]]) -> Callable[[], dict[Any, Any]]:
        """Return a function that waits for the calls, and gives each one's result or error."""
        deadline_s = time.monotonic() + self._limit_s
        results: dict[Any, Any] = dict.fromkeys(calls, LinkError("no answer in time"))
        thread = threading.Thread(target=self._run, args=(calls, results, deadline_s), daemon=True)
        thread.start()

        def wait() -> dict[Any, Any]:
            thread.join(max(deadline_s - time.monotonic(), 0))
            return dict(results)

        return wait

    def call(self, function: Callable[[], None]) -> str:
        """Make one call, and return its problem or an empty text."""
        return str(self.start({"call": function})()["call"] or "")

    def _run(
        self, calls: Mapping[Any, Callable[[], Any]], results: dict[Any, Any], deadline_s: float
    ) -> None:
        if not self._turn.acquire(timeout=self._limit_s):
            return
        try:
            self.driver.deadline_s = deadline_s
            outcome = None
            for key, function in calls.items():
                if not isinstance(outcome, LinkError):
                    outcome = self._outcome(function)
                results[key] = outcome
        finally:
            self._turn.release()

    def _outcome(self, function: Callable[[], Any]) -> Any:
        try:
            self.driver.check_deadline()
            return function()
        except DeviceError as error:
            return error
        except Exception as error:  # an odd answer must not end control; its text may hold secrets
            return DeviceError(f"its answer could not be used ({type(error).__name__})", alive=None)


class Hardware:
    """Reads and commands within a time limit. It starts in shadow mode, and sends nothing.

    Ages are in the seconds of `now_s`. `table` is where the user wrote the devices' tables.
    `state` is what `save_state` gave before a restart, and `wall_s` tells how long ago that was.
    A `home` has controls in place of heaters.
    """

    def __init__(
        self,
        devices: Devices,
        cooling: bool = False,
        now_s: Callable[[], float] = time.time,
        table: str = "live",
        state: dict[str, Any] | None = None,
        wall_s: Callable[[], float] = time.time,
        home: Nameplate | None = None,
    ) -> None:
        self._now_s, self._wall_s, saved = now_s, wall_s, state or {}
        away_s = wall_s() - saved.get("wall_s", math.inf)
        self._heaters, self._mode = devices.heaters, "cool" if cooling else "heat"
        if home is None:
            _check_room(devices, self._mode, table)
        else:
            _check_home(devices, home, table)
        # A sensor is known by its signal, and by the heater that it meters.
        sensors = {(signal, ""): each for signal, each in devices.sensors.bound().items()}
        sensors |= {("power_w", n): each.power for n, each in self._heaters.items() if each.power}
        capacity_kwh = home.battery.capacity_kwh if home and home.battery else math.nan
        self._meters = {
            key: Meter(key[0], sensor, now_s, home is not None, capacity_kwh)
            for key, sensor in sensors.items()
        }
        self._commanding = False
        self._handed_back: set[str] = set()  # and not commanded since
        self._stopped: set[str] = set()  # likewise
        self._unread: set[str] = set()
        self._switched_s: dict[str, float] = {}  # a command to a relay is a sign of life too
        self._callers: dict[str, _Caller] = {}
        every: list[Any] = [*sensors.values(), *devices.commanded.values()]
        for name, link in devices.links.items():
            if own := [device for device in every if device.link == name]:
                try:
                    driver = driver_of(link.protocol)(link, own, now_s)
                except InputError as error:
                    raise InputError(f"{table}.links.{name}.{error}") from None
                own_state = saved.get("links", {}).get(name, {})
                driver.load_state(own_state, away_s if away_s >= 0 else None)
                self._callers[name] = _Caller(driver, link.timeout_s)
        sent = saved.get("sent", {})
        self._controls = {
            name: Control(name, each, self._callers[each.link].driver, now_s, sent.get(name))
            for name, each in devices.controls.items()
        }
        # Subscriptions begin now, so that the first reading finds what was published since.
        for wait in [each.start({"": each.driver.refresh}) for each in self._callers.values()]:
            wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def read(self) -> Readings:
        """Read every device, the links side by side. What fails is reported in its reading."""
        waits = [caller.start(self._round(name)) for name, caller in self._callers.items()]
        results = {key: result for wait in waits for key, result in wait().items()}
        readings = {key: _or_missing(results[key]) for key in self._meters}
        heaters = {
            name: replace(
                self._state_of(name, results["heater", name], HeaterState),
                power=readings.pop(("power_w", name), None),
            )
            for name in self._heaters
        }
        signals = {signal: each for (signal, _), each in readings.items()}
        for outflow, inflow in OUTFLOWS.items():
            if outflow in signals:
                signals[inflow] = net(signals[inflow], signals.pop(outflow))
        roles = {role: signals[each.name] for role, each in SENSORS.items() if each.name in signals}
        controls = {
            name: self._state_of(name, results["control", name], ControlState)
            for name in self._controls
        }
        indoor = roles.pop("indoor", _UNBOUND)
        return Readings(indoor, heaters, **roles, signals=signals, controls=controls)

    def unready(self) -> dict[str, SetUpError]:
        """Ask each heater or control that can be reached whether it could be commanded safely."""
        faults = {}
        for name, heater in self._heaters.items():
            caller = self._callers[heater.link]
            check = partial(caller.driver.check_heater, heater, self._mode)
            if isinstance(fault := caller.start({name: check})()[name], SetUpError):
                faults[name] = fault
        for name, control in self._controls.items():
            caller = self._callers[control.table.link]
            if isinstance(fault := caller.start({name: control.check})()[name], SetUpError):
                faults[name] = fault
        return faults

    def allow_commands(self) -> None:
        """Leave shadow mode."""
        self._commanding = True

    def forbid_commands(self) -> None:
        """Go back to shadow mode. A control that was not released is left to its fail-safe."""
        self._commanding = False

    def write(self, action: str, value: float, found: float) -> str:
        """Arm a control's fail-safe to restore `found`, and set it. Return why that failed, or "".

        NaN releases it. A setting in flash is written only if it does not hold the value.
        """
        if math.isnan(value):
            return self.release(action, found)
        return self._steer(action, lambda control: control.write(float(value), float(found)))

    def renew(self, action: str) -> str:
        """Give a sign of life for a control's last `write`. This never writes flash."""
        return self._steer(action, Control.renew)

    def release(self, action: str, found: float) -> str:
        """Put back what was found, or the device's own mode, and then disarm the fail-safe."""
        return self._steer(action, lambda control: control.release(float(found)))

    def disarm(self, action: str) -> str:
        """Leave a control as it is, for good: somebody has set it by hand."""
        return self._steer(action, Control.disarm)

    def command(self, name: str, on: bool) -> str:
        """Tell a heater. Return why that failed, or an empty text; only a reading proves more."""
        heater = self._take(name)
        self._stopped.discard(name)
        caller = self._callers[heater.link]
        if heater.kind == "relay":
            problem = caller.call(partial(caller.driver.switch, heater, bool(on)))
            self._switched_s[name] = -math.inf if problem else self._now_s()
            return problem
        return self._set(heater, heater.setpoints_c[0 if on else 1])

    def stop(self, name: str) -> str:
        """Switch a heater off for good: every fail-safe is disarmed until the next command."""
        heater = self._take(name)
        self._stopped.add(name)
        caller = self._callers[heater.link]
        if heater.kind == "relay":
            return caller.call(partial(caller.driver.stop, heater))
        return caller.call(partial(caller.driver.switch_unit_off, heater, self._mode))

    def beat(self) -> dict[str, str]:
        """Give a sign of life for each relay or control under command. Return what failed."""
        held = [name for name, each in self._controls.items() if each.is_held and self._commanding]
        problems = {name: self.renew(name) for name in held}
        for name, heater in self._heaters.items():
            is_held = self._commanding and name not in self._handed_back | self._stopped
            is_due = self._now_s() - self._switched_s.get(name, -math.inf) >= _JUST_NOW_S
            if is_held and is_due and heater.kind == "relay":
                caller = self._callers[heater.link]
                problems[name] = caller.call(partial(caller.driver.beat, heater))
        return {name: problem for name, problem in problems.items() if problem}

    def hand_back(self, names: Collection[str] | None = None) -> dict[str, str]:
        """Leave these heaters in their exit state, until their next command. Return what failed.

        Without names it is all of them, and shadow mode begins.
        """
        if not self._commanding:
            return {}
        self._commanding = names is not None
        # Another try, for one that failed, must not disturb the other's own thermostat.
        chosen = self._heaters if names is None else names
        held = [name for name in chosen if name not in self._handed_back]
        problems = {name: self._release(self._heaters[name]) for name in held}
        self._handed_back |= {name for name in held if not problems[name]}
        return {name: problem for name, problem in problems.items() if problem}

    def save_state(self) -> dict[str, Any]:
        """Return what `state` takes, as JSON values."""
        links = {name: caller.driver.save_state() for name, caller in self._callers.items()}
        sent = {name: dict(control.sent) for name, control in self._controls.items()}
        return {"wall_s": self._wall_s(), "links": links} | ({"sent": sent} if sent else {})

    def close(self) -> None:
        """Drop the links. A heater that was not handed back is left to its fail-safe."""
        self._commanding = False
        for wait in [each.start({"": each.driver.close}) for each in self._callers.values()]:
            wait()

    def _check_it_may_command(self) -> None:
        if not self._commanding:
            raise RuntimeError("no command may be sent in shadow mode")

    def _steer(self, action: str, command: Callable[[Control], None]) -> str:
        self._check_it_may_command()
        control = self._controls[action]
        caller = self._callers[control.table.link]
        calls: dict[str, Any] = {"": caller.driver.catch_up, action: partial(command, control)}
        return str(next(filter(None, caller.start(calls)().values()), ""))

    def _take(self, name: str) -> HeaterTable:
        self._check_it_may_command()
        self._handed_back.discard(name)
        return self._heaters[name]

    def _state_of(self, name: str, result: StateT | DeviceError, kind: type[StateT]) -> StateT:
        if isinstance(result, DeviceError):
            self._unread.add(name)
            return kind(alive=result.alive, problem=str(result), interrupted=True)
        was_unread = name in self._unread
        self._unread.discard(name)
        return replace(result, interrupted=result.interrupted or was_unread)

    def _release(self, heater: HeaterTable) -> str:
        caller = self._callers[heater.link]
        if heater.kind == "relay":
            return caller.call(partial(caller.driver.release, heater))
        return self._set(heater, heater.setpoints_c[2])

    def _set(self, heater: HeaterTable, setpoint_c: float) -> str:
        caller = self._callers[heater.link]
        return caller.call(partial(caller.driver.set_setpoint, heater, setpoint_c, self._mode))

    def _round(self, link: str) -> dict[Any, Callable[[], Any]]:
        calls: dict[Any, Callable[[], Any]] = {"": self._callers[link].driver.refresh}
        for key, meter in self._meters.items():
            if meter.table.link == link:
                calls[key] = partial(self._read_sensor, meter)
        for name, control in self._controls.items():
            if control.table.link == link:
                calls["control", name] = control.read
        for name, heater in self._heaters.items():
            if heater.link == link:
                calls["heater", name] = partial(self._read_heater, heater, name in self._stopped)
        return calls

    def _read_sensor(self, meter: Meter) -> Reading:
        return meter.reading(self._callers[meter.table.link].driver.read_sensor(meter.table))

    def _read_heater(self, heater: HeaterTable, is_stopped: bool) -> HeaterState:
        answer = self._callers[heater.link].driver.read_heater(heater)
        state = HeaterState(
            age_s=answer.age_s,
            alive=answer.alive,
            defrosting=answer.defrosting,
            interrupted=answer.interrupted,
        )
        if heater.kind == "relay":
            return replace(state, on=position(answer.value))
        if is_stopped and answer.mode == "off":
            return replace(state, on=False)
        if answer.mode not in (None, self._mode):
            return replace(state, foreign=True)
        setpoint_c = converted(answer.value, unit_stated(answer.unit, "setpoint_c"))
        on, off = (abs(setpoint_c - c) <= SETPOINT_TOLERANCE_K for c in heater.setpoints_c[:2])
        ours = on or off
        return replace(state, on=on if ours else None, foreign=not ours, setpoint_c=setpoint_c)


def _check_home(devices: Devices, home: Nameplate, table: str) -> None:
    """Raise an InputError for a table that binds what the home does not have."""
    if devices.heaters:
        raise InputError(f"{table}.heaters: a home has [{table}.controls.ACTION] tables instead")
    for action in devices.controls:
        if action not in home.actions:
            raise InputError(
                f'{table}.controls.{action}: with steering = "{home.steering}" and its devices, '
                f"this home has no such action; {suggestion(action, list(home.actions))}"
            )
    zones = [f"{prefix}measured_c" for prefix in home.prefixes]
    owners = {"tank": "tank", "legionella": "tank", "pv": "pv", "battery": "battery"}
    for signal in devices.sensors.bound():
        if signal.endswith("measured_c"):
            if signal not in zones:
                hint = suggestion(signal, ["indoor", *zones[1:]])
                raise InputError(f"{table}.sensors.{signal}: no further zone has this name; {hint}")
        elif (owner := owners.get(signal.partition("_")[0])) and not getattr(home, owner):
            raise InputError(f"{table}.sensors.{signal}: the scenario has no [home.{owner}]")


def _check_room(devices: Devices, mode: str, table: str) -> None:
    of_rooms = [signal.name for signal in SENSORS.values()]
    strays = [f"sensors.{name}" for name in devices.sensors.bound() if name not in of_rooms]
    for key in [*strays, *(f"controls.{action}" for action in devices.controls)]:
        raise InputError(f"{table}.{key}: this is for a [home], and the scenario has a room")
    if devices.sensors.indoor is None:
        raise InputError(f"{table}.sensors.indoor: a lab needs this sensor")
    if not devices.heaters:
        raise InputError(f"{table}.heaters: a lab needs a [{table}.heaters.NAME] table")
    for name, heater in devices.heaters.items():
        try:
            heater.check_mode(mode)
        except ValueError as error:
            raise InputError(f"{table}.heaters.{name}: {error}") from None


def _or_missing(result: Reading | DeviceError) -> Reading:
    if isinstance(result, DeviceError):
        return Reading(alive=result.alive, problem=str(result))
    return result
