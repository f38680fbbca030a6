"""The sensor and the relay of a simulation with faults."""

from collections.abc import Container, Mapping
from dataclasses import dataclass

from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.faults import SENSOR_FAULTS, Kind, misread_c
from heatlab.twin.live.heaters import Seen

TIMER_S = 900


def is_cut_off(faults: Container[str]) -> bool:
    """Tell whether nothing passes between heatlab and the devices."""
    return "link-down" in faults or "lab-down" in faults


@dataclass
class FaultyDevices:
    """A sensor, and a relay that its own timer opens 15 minutes after the last "on"."""

    on: bool = False
    off_at_s: float | None = None
    last_c: float | None = None  # before any fault of the sensor

    def reading(
        self, time_s: int, measured_c: float, outdoor_c: float, faults: Mapping[Kind, int]
    ) -> Reading:
        """Return what arrives of a measurement. `faults` has when each began."""
        kind = next((kind for kind in SENSOR_FAULTS if kind in faults), None)
        if kind is None or self.last_c is None:
            self.last_c = measured_c
        value_c: float | None = measured_c
        if kind is not None:
            value_c = misread_c(kind, time_s - faults[kind], self.last_c, measured_c, outdoor_c)
        if is_cut_off(faults) or value_c is None:
            return Reading(value=None, age_s=None, alive=False, problem="it does not answer")
        return Reading(value=value_c, age_s=0.0, alive=True, problem="")

    def run(self, time_s: int, command: bool | None, faults: Container[str]) -> Seen:
        """Take a step's command, if there is one, and return the read-back at the step's end."""
        if command is not None and not is_cut_off(faults) and "ignored-commands" not in faults:
            self.on, self.off_at_s = command, time_s + TIMER_S if command else None
        if "switched-on" in faults or "switched-off" in faults:
            self.on, self.off_at_s = "switched-on" in faults, None
        if self.off_at_s is not None and time_s >= self.off_at_s:
            self.on, self.off_at_s = False, None
        return Seen(None if is_cut_off(faults) else self.on)
