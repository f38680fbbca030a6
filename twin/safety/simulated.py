"""The sensor and the relay of a simulation with faults."""

from collections.abc import Container
from dataclasses import dataclass

from heatlab.twin.devices.readings import Reading
from heatlab.twin.safety.heaters import Seen

_TIMER_S = 900
_POWER_ON_C = 85.0  # what a DS18B20 reports before its first measurement


def is_cut_off(faults: Container[str]) -> bool:
    """Tell whether nothing passes between heatlab and the devices."""
    return "link-down" in faults or "lab-down" in faults


@dataclass
class FaultyDevices:
    """A sensor, and a relay that its own timer opens 15 minutes after the last "on"."""

    on: bool = False
    off_at_s: float | None = None
    last_c: float | None = None

    def reading(self, measured_c: float, faults: Container[str]) -> Reading:
        """Return what arrives of a measurement."""
        if "frozen-sensor" not in faults or self.last_c is None:
            self.last_c = measured_c
        if is_cut_off(faults) or "dead-sensor" in faults:
            return Reading(value=None, age_s=None, alive=False, problem="it does not answer")
        value_c = _POWER_ON_C if "absurd-sensor" in faults else self.last_c
        return Reading(value=value_c, age_s=0.0, alive=True, problem="")

    def run(self, time_s: int, command: bool | None, faults: Container[str]) -> Seen:
        """Take a step's command, if there is one, and return the read-back at the step's end."""
        if command is not None and not is_cut_off(faults) and "ignored-commands" not in faults:
            self.on, self.off_at_s = command, time_s + _TIMER_S if command else None
        if "switched-on" in faults or "switched-off" in faults:
            self.on, self.off_at_s = "switched-on" in faults, None
        if self.off_at_s is not None and time_s >= self.off_at_s:
            self.on, self.off_at_s = False, None
        return Seen(None if is_cut_off(faults) else self.on)
