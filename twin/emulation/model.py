"""The emulated room with its devices, and the record of what really happened. No protocol."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from heatlab.twin.clock import STEP_S, STEPS_PER_DAY, wall_s
from heatlab.twin.emulation.heaters import HEATERS, Moment, is_command
from heatlab.twin.emulation.settings import Emulation
from heatlab.twin.errors import InputError
from heatlab.twin.faults import misread_c
from heatlab.twin.plant.etp import EtpPlant
from heatlab.twin.plant.room import Room
from heatlab.twin.records.versions import check_format
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.rules.cooling import into_room_w
from heatlab.twin.span import Span

FORMAT = 1
SENSORS = ("indoor", "outdoor", "irradiance")
_KEPT_STEPS = 120 * STEPS_PER_DAY

WeatherAt = Callable[[int], tuple[float, float]]


class Truth(NamedTuple):
    """A finished step: the temperatures at its start, and what the heaters did during it."""

    time_s: int
    indoor_c: float
    measured_c: float
    on: dict[str, bool]
    power_w: float


class Received(NamedTuple):
    """A command that reached a heater."""

    time_s: int
    heater: str
    what: str
    value: Any
    obeyed: bool


class EmulatedRoom:
    """Hold `lock` to use it: servers call from their own threads."""

    def __init__(
        self,
        emulation: Emulation,
        room: Room,
        comfort: Comfort,
        span: Span,
        weather: WeatherAt,
        state: dict[str, Any] | None,
    ) -> None:
        self.lock = threading.RLock()
        self._room, self._cooling, self._band = room, comfort.cooling, comfort.band()
        self._timezone, self._weather = span.timezone, weather
        self.heaters = {n: HEATERS[h.kind](h, comfort) for n, h in emulation.heaters.items()}
        self.time_s = span.start_s
        self.sensor_faults: dict[str, tuple[int, float]] = {}  # since when, and from what
        self.links_down: set[str] = set()
        if state:
            self._restore(state)
        self.plant = EtpPlant(room, span, state=state["room"] if state else None)
        self.history: deque[Truth] = deque(maxlen=_KEPT_STEPS)
        self.commands: deque[Received] = deque(maxlen=4 * _KEPT_STEPS)
        self._sense()

    def sensor(self, name: str) -> float | None:
        """Return what a sensor reads; None if it is dead."""
        if name == "indoor" and self.sensor_faults:
            kind, (since_s, first_c) = next(reversed(self.sensor_faults.items()))
            sensed_c = self._sensed["indoor"], self._sensed["outdoor"]
            return misread_c(kind, self.time_s - since_s, first_c, *sensed_c)
        return self._sensed[name]

    def break_sensor(self, fault: str) -> None:
        self.sensor_faults.setdefault(fault, (self.time_s, self._sensed["indoor"]))

    def receive(self, name: str, what: str, value: Any) -> bool:
        """Give a heater a command. Return whether it is one that such a heater knows."""
        heater = self.heaters[name]
        if what not in heater.shown() or not is_command(what, value):
            return False
        heater.receive(what, value, self.time_s)
        self.commands.append(Received(self.time_s, name, what, value, not heater.deaf))
        return True

    def step(self) -> None:
        clock_s = wall_s(self.time_s, self._timezone)
        measured_c, outdoor_c, ghi_w_m2 = (self._sensed[name] for name in SENSORS)
        low_c, high_c = self._band.at(clock_s)
        now = Moment(
            time_s=self.time_s,
            indoor_c=self.plant.indoor_c,
            measured_c=measured_c,
            outdoor_c=outdoor_c,
            low_c=low_c,
            high_c=high_c,
        )
        runs = {name: heater.run(now) for name, heater in self.heaters.items()}
        heat_w = self._room.heat_w * sum(share for _, share in runs.values()) / len(runs)
        self.plant.advance(clock_s, outdoor_c, ghi_w_m2, into_room_w(heat_w, self._cooling))
        on = {name: ran for name, (ran, _) in runs.items()}
        power_w = sum(heater.power_w for heater in self.heaters.values())
        self.history.append(Truth(self.time_s, now.indoor_c, measured_c, on, power_w))
        self.time_s += STEP_S
        self._sense()

    def state(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "time_s": self.time_s,
            "room": self.plant.state(),
            "heaters": {name: heater.state() for name, heater in self.heaters.items()},
            "sensor_faults": [[kind, c, s] for kind, (s, c) in self.sensor_faults.items()],
            "links_down": sorted(self.links_down),
        }

    def _restore(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"), FORMAT, "the emulated lab")
        saved, own = state["heaters"], {name: each.state() for name, each in self.heaters.items()}
        if saved.keys() != own.keys() or any(saved[name].keys() - own[name] for name in own):
            raise InputError(
                "the emulated lab was saved with other heaters than it has now; "
                "choose another folder with --out"
            )
        for name, heater in self.heaters.items():
            vars(heater).update(state["heaters"][name])
        self.time_s = state["time_s"]
        self.links_down = set(state["links_down"])
        for kind, first_c, *since_s in state["sensor_faults"]:
            self.sensor_faults[kind] = (since_s or [self.time_s])[0], first_c or 0.0

    def _sense(self) -> None:
        values = self.plant.measured_c(self.time_s), *self._weather(self.time_s)
        self._sensed = dict(zip(SENSORS, map(float, values), strict=True))
        full_w = float(self._room.power_w(self._sensed["outdoor"], self._cooling))
        for heater in self.heaters.values():
            heater.rate(full_w / len(self.heaters))
