"""What the heaters did in a step, from the readings that were taken during it."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from heatlab.twin.devices.readings import Reading, Readings
from heatlab.twin.devices.settings import Devices
from heatlab.twin.safety.heaters import Seen
from heatlab.twin.safety.sensors import POWER_W, flaw, usable
from heatlab.twin.safety.settings import Safety


class Metered(NamedTuple):
    """A step of the heaters."""

    seen: dict[str, Seen]
    power_w: float | None  # of all together; None unless meters tell all of it
    own_w: dict[str, float | None]
    problems: list[str]


def metered(devices: Devices, samples: Sequence[Readings], safety: Safety) -> Metered:
    """Return the mean power, and whether each heater ran for half of the step, or at its end."""

    def sound_w(readings: list[Reading | None]) -> list[float]:
        values = (usable(reading, POWER_W, safety) for reading in readings)
        return [max(value, 0.0) for value in values if value is not None]

    shared_w, last = sound_w([sample.power for sample in samples]), samples[-1]
    seen, own_w, problems = {}, dict[str, float | None](), []
    for name, heater in devices.heaters.items():
        state = last.heaters[name]
        powers_w = sound_w([sample.heaters[name].power for sample in samples])
        own_w[name] = fmean(powers_w) if powers_w else None
        switched = None if state.alive is False else state.on
        running = _ran_by_the_shared_meter(devices, shared_w, switched, last)
        if powers_w:
            running = _ran(powers_w, heater.running_w, switched)
        seen[name] = Seen(switched, running, state.foreign, state.defrosting)
        meter = state.power or last.power
        if switched is None and not state.foreign:
            problems.append(f"{name} cannot be read ({state.problem or 'it is offline'})")
        elif meter and not (powers_w or shared_w) and (heater.setpoints_c or not heater.rated_w):
            problems.append(f"the meter of {name} fails ({flaw(meter, POWER_W, safety)})")
    known_w = [each for each in own_w.values() if each is not None]
    power_w = sum(known_w) if len(known_w) == len(own_w) else None
    return Metered(seen, fmean(shared_w) if shared_w else power_w, own_w, problems)


def _ran(powers_w: list[float], running_w: float, switched: bool | None) -> bool:
    running = [power_w > running_w for power_w in powers_w]
    return fmean(running) >= 0.5 or (running[-1] and switched is True)


def _ran_by_the_shared_meter(
    devices: Devices, shared_w: list[float], switched: bool | None, last: Readings
) -> bool | None:
    """One meter for two heaters shows that none runs, or that one does, but not which."""
    if not shared_w:
        return None
    running_w = sum(heater.running_w for heater in devices.heaters.values())
    if not _ran(shared_w, running_w, switched):
        return False
    return True if switched or not any(state.on for state in last.heaters.values()) else None
