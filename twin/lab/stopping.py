"""A stop, from its first command until each heater confirms it by read-back and meter."""

import time
from collections.abc import Callable

from heatlab.twin.devices.hardware import Hardware
from heatlab.twin.devices.readings import Readings
from heatlab.twin.devices.settings import Devices
from heatlab.twin.safety.sensors import POWER_W, flaw
from heatlab.twin.safety.settings import Safety

RETRY_S = 2.0  # of real time, while a stop or a hand-back is not through


class Stop:
    """`unconfirmed` says, in words that follow its name, why a heater is not known to be off."""

    def __init__(self, devices: Devices, hardware: Hardware, safety: Safety) -> None:
        self._devices, self._hardware, self._safety = devices, hardware, safety
        self.owed = set(devices.heaters)  # also one that reads off: a guard may still be armed
        self.undelivered: dict[str, str] = {}
        self.unconfirmed = dict.fromkeys(devices.heaters, "has not answered yet")

    def send(self) -> None:
        """Give the stop to each heater that is owed it."""
        self._hardware.allow_commands()
        sent = {name: self._hardware.stop(name) for name in sorted(self.owed)}
        self.undelivered = {name: problem for name, problem in sent.items() if problem}
        self.owed = set(self.undelivered)

    def take(self, readings: Readings) -> None:
        """Judge by readings that were taken after the last command."""
        whys = {name: self._why_not(name, readings) for name in self._devices.heaters}
        self.unconfirmed = {name: why for name, why in whys.items() if why}
        for name in self.unconfirmed:
            state = readings.heaters[name]
            if state.on is not False or state.interrupted:
                self.owed.add(name)

    def attempt(self) -> dict[str, str]:
        """Send and read once, and return `unconfirmed`."""
        self.send()
        self.take(self._hardware.read())
        return self.unconfirmed

    def _why_not(self, name: str, readings: Readings) -> str:
        state, heaters = readings.heaters[name], self._devices.heaters
        meter = state.power or readings.power
        fault = meter and flaw(meter, POWER_W, self._safety)
        power_w = meter.value if meter and not fault else None
        metered = [heaters[name]] if state.power else heaters.values()
        if name in self.undelivered:
            was = " and is still on" if state.on else " and may still be on" * (state.on is None)
            return f"did not get the stop ({self.undelivered[name]}){was}"
        if power_w is not None and power_w > sum(heater.running_w for heater in metered):
            return f"still draws {power_w:.0f} W" + ", by the shared meter" * (not state.power)
        if state.alive is False or (state.on is None and not state.foreign):
            return f"cannot be read ({state.problem or 'it is offline'})"
        if state.on:
            return "is still on"
        if state.foreign:
            return "still has another mode or setpoint"
        if fault:
            return f"reads off, but its meter cannot confirm that ({fault})"
        if state.interrupted or name in self.owed:
            return "was out of reach a moment ago, or its thermostat is on"
        return ""


def insist(attempt: Callable[[], dict[str, str]], patience_s: float) -> dict[str, str]:
    """Try until nothing fails, or for this much real time. Return what still fails."""
    deadline_s = time.monotonic() + patience_s
    while (problems := attempt()) and time.monotonic() < deadline_s:
        time.sleep(min(RETRY_S, patience_s))
    return problems
