"""Emulated heaters: what they make of commands, and how they run through a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from heatlab.twin.clock import STEP_S
from heatlab.twin.emulation.settings import EmulatedHeater
from heatlab.twin.rules.comfort import Comfort

_STEP_MINUTES = STEP_S // 60
_BEYOND_THE_BAND_K = 2
_HYSTERESIS_K = 0.5
_FROST_BELOW_C = 5
MODES = ("off", "heat", "cool")


def is_command(what: str, value: Any) -> bool:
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
