"""The emulated room and its heaters, and the record of what really happened."""

import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import check_format
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, wall_s
from heatlab.twin.emulator.settings import EmulatedHeater, Emulation
from heatlab.twin.feeds.faults import misread_c
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.network import into_room_w
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room

_STEP_MINUTES = STEP_S // 60
_BEYOND_THE_BAND_K = 2
_HYSTERESIS_K = 0.5
_FROST_BELOW_C = 5
MODES = ("off", "heat", "cool")

FORMAT = 1
_UNITS = {"indoor": "°C", "outdoor": "°C", "irradiance": "W/m²"}
KEPT_STEPS = 120 * STEPS_PER_DAY
WeatherAt = Callable[[int], tuple[float, float]]


def _is_command(what: str, value: Any) -> bool:
    """Tell whether a heater of either kind could take this. Anyone may write to a server."""
    match what, value:
        case "relay" | "thermostat", bool():
            return True
        case "timer", int():
            return 0 <= value < 2**16
        case "setpoint", int() | float():
            return 4 <= value <= 41  # with room for a change by hand beyond either limit
    return what == "mode" and value in MODES


@dataclass(frozen=True, kw_only=True)
class Moment:
    """What a heater meets at the start of a step."""

    time_s: int
    indoor_c: float
    measured_c: float
    outdoor_c: float
    low_c: float
    high_c: float


class Heater(ABC):
    """Every public attribute is state, and is saved."""

    def __init__(self, table: EmulatedHeater, comfort: Comfort) -> None:
        self._table, self._comfort = table, comfort
        self.power_w = 0.0  # the mean over the last step, until a command changes it
        self.deaf = False
        self._full_w = 0.0

    def rate(self, full_w: float) -> None:
        """Take what it draws at full output in the coming step."""
        self._full_w = full_w

    def state(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    @abstractmethod
    def keys(self) -> dict[str, Any]:
        """Return the keys of its heater table that are the same in every protocol."""

    @abstractmethod
    def shown(self) -> dict[str, Any]:
        """Return what it reports of itself."""

    @abstractmethod
    def receive(self, what: str, value: Any, time_s: int) -> None: ...

    @abstractmethod
    def switch_by_hand(self, on: bool) -> None: ...

    @abstractmethod
    def run(self, now: Moment) -> tuple[bool, float]:
        """Run a step. Return whether it drew full power at all, and the share of its full heat."""


class Relay(Heater):
    """A relay with a timer and a watchdog. The room's own thermostat drives it, while on."""

    def __init__(self, table: EmulatedHeater, comfort: Comfort) -> None:
        super().__init__(table, comfort)
        self._rule = comfort.rule()
        self.closed, self.thermostat, self.rule_mode = False, table.thermostat, 0
        self.timer_s = 60 * table.timer_minutes
        self.opens_s: int | None = None
        self.hands_back_s: int | None = None

    def keys(self) -> dict[str, Any]:
        return {"kind": "relay", "timer_minutes": self._table.timer_minutes or None}

    def shown(self) -> dict[str, Any]:
        return {"relay": self.closed, "thermostat": self.thermostat, "timer": self.timer_s}

    def receive(self, what: str, value: Any, time_s: int) -> None:
        if self.deaf:
            return
        if what == "relay":
            if value != self.closed:
                self.power_w = self._full_w * value
            self.switch_by_hand(value)
            self.opens_s = time_s + self.timer_s if value and self.timer_s else None
        elif what == "timer":
            self.timer_s = value
        elif what == "thermostat":
            self.thermostat = value

    def set_watchdog(self, seconds: int, time_s: int) -> None:
        """Hand itself back after that long; 0 for never. Even a deaf relay hears this."""
        self.hands_back_s = time_s + seconds if seconds else None

    def switch_by_hand(self, on: bool) -> None:
        self.closed, self.rule_mode, self.opens_s = on, int(on), None

    def run(self, now: Moment) -> tuple[bool, float]:
        if self.hands_back_s is not None and now.time_s >= self.hands_back_s:
            self.thermostat, self.hands_back_s = self._table.thermostat, None
            if not self.thermostat:
                self.switch_by_hand(False)
        if self.thermostat:
            self.closed, self.rule_mode = self._rule.step(
                self.rule_mode, False, now.measured_c, now.low_c, now.high_c
            )
        elif self.opens_s is not None and now.time_s >= self.opens_s:
            self.switch_by_hand(False)
        self.power_w = self._full_w if self.closed else 0.0
        return self.closed, float(self.closed)


class SplitUnit(Heater):
    """An air conditioner behind an infrared bridge, which echoes a command heard or not."""

    def __init__(self, table: EmulatedHeater, comfort: Comfort) -> None:
        super().__init__(table, comfort)
        band = comfort.band()
        above_c = min(float(band.high_c.max()) + _BEYOND_THE_BAND_K, 40)
        below_c = max(float(band.low_c.min()) - _BEYOND_THE_BAND_K, 5)
        self._on_c = table.on_c or (below_c if comfort.cooling else above_c)
        self._off_c = table.off_c or (above_c if comfort.cooling else below_c)
        self._own_c = max(round(comfort.low_c + comfort.high_c) / 2, 5)
        self._own_mode = "cool" if comfort.cooling else "heat"
        self.held: dict[str, Any] = {"setpoint": self._own_c, "mode": self._own_mode}
        self.echo = self.held
        self.calling = False
        self.called_minutes = self.frost_minutes = self.defrost_left_minutes = 0
        self.defrosted = False  # during the last step
        self.power_w = table.standby_w
        self._indoor_c = self._own_c

    def keys(self) -> dict[str, Any]:
        setpoints = {"on_c": self._on_c, "off_c": self._off_c, "exit_c": self._own_c}
        return {"kind": "heat-pump", "running_w": self._table.standby_w + 100, **setpoints}

    def shown(self) -> dict[str, Any]:
        return self.echo | {"defrosting": self.defrosted}

    def receive(self, what: str, value: Any, time_s: int) -> None:
        self.echo = self.echo | {what: value}
        if not self.deaf:
            self.held = self.echo  # a remote control sends all of its settings each time
            if not self._calls() and not self.defrost_left_minutes:
                self.power_w = self._table.standby_w

    def switch_by_hand(self, on: bool) -> None:
        further_c = self._on_c + (-1 if self._comfort.cooling else 1)
        change = {"setpoint": further_c, "mode": self._own_mode} if on else {"mode": "off"}
        self.held = self.echo = self.echo | change

    def run(self, now: Moment) -> tuple[bool, float]:
        self._indoor_c = now.indoor_c
        self.calling = self._calls()
        minutes = [self._minute(now.outdoor_c) for _ in range(_STEP_MINUTES)]
        resting = minutes.count("rest") / _STEP_MINUTES
        self.power_w = resting * self._table.standby_w + (1 - resting) * self._full_w
        self.defrosted = "defrost" in minutes
        return resting < 1, minutes.count("heat") / _STEP_MINUTES

    def _calls(self) -> bool:
        short_k = (self.held["setpoint"] - self._indoor_c) * (-1 if self._comfort.cooling else 1)
        threshold_k = -_HYSTERESIS_K if self.calling else _HYSTERESIS_K
        return self.held["mode"] == self._own_mode and short_k > threshold_k

    def _minute(self, outdoor_c: float) -> str:
        self.called_minutes = self.called_minutes + 1 if self.calling else 0
        if self.defrost_left_minutes:  # a defrost is finished, whatever the thermostat says
            self.defrost_left_minutes -= 1
            return "defrost"
        if self.called_minutes <= self._table.start_delay_minutes:
            return "rest"
        self.frost_minutes += int(outdoor_c < _FROST_BELOW_C and not self._comfort.cooling)
        if self.frost_minutes >= self._table.defrost_after_minutes:
            self.frost_minutes, self.defrost_left_minutes = 0, self._table.defrost_minutes
        return "heat"


HEATERS: dict[str, type[Heater]] = {"relay": Relay, "heat-pump": SplitUnit}


class Truth(NamedTuple):
    """A finished step: the temperatures at its start, and what the heaters did during it."""

    time_s: int
    indoor_c: float
    measured_c: float
    on: dict[str, bool]
    power_w: float


class Received(NamedTuple):
    """A command that reached a heater, or a point of a home's control."""

    time_s: int
    heater: str
    what: str
    value: Any
    obeyed: bool


def check_known(word: str | None, known: list[str], key: str = "") -> None:
    """Raise an InputError if a word is given, and names nothing in the emulated lab."""
    if word is not None and word not in known:
        fault = f"the emulated lab has no {word}; {suggestion(word, known)}"
        raise InputError(f"{key}: {fault}" if key else fault)


class Model(ABC):
    """A room or a home. Hold `lock` to use it: servers call from their own threads."""

    units: dict[str, str]  # of each sensor
    history: deque[Any]
    truth: dict[str, Any]  # what a home's plant measures now

    def __init__(self, time_s: int) -> None:
        self.lock, self.time_s = threading.RLock(), time_s
        self.heaters: dict[str, Heater] = {}
        self.controls: dict[str, Any] = {}
        self.links_down: set[str] = set()
        self.commands: deque[Received] = deque(maxlen=4 * KEPT_STEPS)

    @property
    @abstractmethod
    def indoor_c(self) -> float: ...

    @abstractmethod
    def sensor(self, name: str) -> float | None:
        """Return what a sensor reads; None if it is dead."""

    @abstractmethod
    def set_fault(self, fault: str, where: str | None, broken: bool) -> None: ...

    @abstractmethod
    def receive(self, name: str, what: str, value: Any) -> bool: ...

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def state(self) -> dict[str, Any]: ...


class EmulatedRoom(Model):
    """A room with its heaters."""

    units = _UNITS

    def __init__(
        self,
        emulation: Emulation,
        room: Room,
        comfort: Comfort,
        span: Span,
        weather: WeatherAt,
        state: dict[str, Any] | None,
    ) -> None:
        super().__init__(span.start_s)
        self._room, self._cooling, self._band = room, comfort.cooling, comfort.band()
        self._timezone, self._weather = span.timezone, weather
        self.heaters = {n: HEATERS[h.kind](h, comfort) for n, h in emulation.heaters.items()}
        self.sensor_faults: dict[str, tuple[int, float]] = {}  # since when, and from what
        if state:
            self._restore(state)
        self.plant = EtpRoom(room, span, state=state["room"] if state else None)
        self.history: deque[Truth] = deque(maxlen=KEPT_STEPS)
        self._sense()

    @property
    def indoor_c(self) -> float:
        return self.plant.indoor_c

    def sensor(self, name: str) -> float | None:
        if name == "indoor" and self.sensor_faults:
            kind, (since_s, first_c) = next(reversed(self.sensor_faults.items()))
            sensed_c = self._sensed["indoor"], self._sensed["outdoor"]
            return misread_c(kind, self.time_s - since_s, first_c, *sensed_c)
        return self._sensed[name]

    def set_fault(self, fault: str, where: str | None, broken: bool) -> None:
        check_known(where, list(self.heaters))
        if fault == "ignored-commands":
            for name in [where] if where else self.heaters:
                self.heaters[name].deaf = broken
        elif broken:
            self.sensor_faults.setdefault(fault, (self.time_s, self._sensed["indoor"]))
        else:
            self.sensor_faults.pop(fault, None)

    def receive(self, name: str, what: str, value: Any) -> bool:
        """Give a heater a command. Return whether it is one that such a heater knows."""
        heater = self.heaters[name]
        if what not in heater.shown() or not _is_command(what, value):
            return False
        heater.receive(what, value, self.time_s)
        self.commands.append(Received(self.time_s, name, what, value, not heater.deaf))
        return True

    def step(self) -> None:
        clock_s = wall_s(self.time_s, self._timezone)
        measured_c, outdoor_c, ghi_w_m2 = (self._sensed[name] for name in _UNITS)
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
        self._sensed = dict(zip(_UNITS, map(float, values), strict=True))
        full_w = float(self._room.power_w(self._sensed["outdoor"], self._cooling))
        for heater in self.heaters.values():
            heater.rate(full_w / len(self.heaters))
