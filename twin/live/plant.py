"""Plants under the safety logic, and the faulty devices of a simulated room or home."""

import math
from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass
from typing import Any

from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.driver import Reading
from heatlab.twin.feeds.arrivals import Feeds
from heatlab.twin.feeds.faults import SENSOR_FAULTS, Kind, misread_c
from heatlab.twin.home.guard import Comfort, Guard
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.live.heaters import Limits, Seen
from heatlab.twin.live.home_supervisor import HomeSupervisor, sensors_of
from heatlab.twin.live.safety import Safety, Tell
from heatlab.twin.live.supervisor import Supervisor
from heatlab.twin.plants.base import InstrumentedPlant, State
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.records import quality

_HEATER = "heater"
_TIMER_S = 900


class SupervisedPlant(InstrumentedPlant):
    """A plant whose readings the supervisor judges, and whose heaters it commands.

    So `measure` also tells whether a reading is `valid`. `step` tells whether the heater was
    really `on`, and the step's `quality`.
    """

    def __init__(self, supervisor: Supervisor, feeds: Feeds) -> None:
        self._supervisor, self._feeds = supervisor, feeds

    def _judged(
        self, time_s: int, wall_s: int, reading: Reading, signals: Signals, *words: str
    ) -> Signals:
        """Begin the supervisor's step, and return the signals that follow from the reading."""
        words += (quality.PRICE,) * self._feeds.price_is_estimate(time_s)
        weather = signals["outdoor_c"], signals["ghi_w_m2"]
        measured_c, valid = self._supervisor.sense(time_s, wall_s, reading, weather, *words)
        for kind, message in self._feeds.troubles(time_s).items():
            self._supervisor.note(kind, message)
        return {"measured_c": measured_c, "valid": valid}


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
        if _is_cut_off(faults) or value_c is None:
            return Reading(value=None, age_s=None, alive=False, problem="it does not answer")
        return Reading(value=value_c, age_s=0.0, alive=True, problem="")

    def run(self, time_s: int, command: bool | None, faults: Container[str]) -> Seen:
        """Take a step's command, if there is one, and return the read-back at the step's end."""
        if command is not None and not _is_cut_off(faults) and "ignored-commands" not in faults:
            self.on, self.off_at_s = command, time_s + _TIMER_S if command else None
        if "switched-on" in faults or "switched-off" in faults:
            self.on, self.off_at_s = "switched-on" in faults, None
        if self.off_at_s is not None and time_s >= self.off_at_s:
            self.on, self.off_at_s = False, None
        return Seen(None if _is_cut_off(faults) else self.on)


class _FaultyRoom(SupervisedPlant):
    """A simulated plant, reached through faulty devices."""

    def __init__(
        self, plant: InstrumentedPlant, devices: FaultyDevices, supervisor: Supervisor, feeds: Feeds
    ) -> None:
        super().__init__(supervisor, feeds)
        self._plant, self._devices, self.layout = plant, devices, plant.layout

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        true, faults = self._plant.measure(time_s, wall_s, signals), self._feeds.faults.at(time_s)
        reading = self._devices.reading(time_s, true["measured_c"], signals["outdoor_c"], faults)
        return true | self._judged(time_s, wall_s, reading, signals)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        supervisor, relay, faults = self._supervisor, self._devices, self._feeds.faults.at(time_s)
        seen = {_HEATER: relay.run(time_s, supervisor.commands(time_s).get(_HEATER), faults)}
        ran = self._plant.step(time_s, wall_s, signals | {"applied": relay.on})
        problem = "it cannot be reached" if _is_cut_off(faults) else ""
        words = supervisor.end_step(time_s + STEP_S, seen, relay.on, ran["power_w"], problem)
        return ran | {"on": relay.on, "quality": words}

    def state(self) -> State | None:
        return self._plant.state()

    def close(self) -> None:
        self._plant.close()


@dataclass
class _FaultStage:
    """The stage that tells the supervisor of a controller that is down."""

    devices: FaultyDevices  # a checkpoint keeps them with the guard, as not every plant is saved
    supervisor: Supervisor
    feeds: Feeds

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        is_down = "controller-down" in self.feeds.faults.at(time_s)
        self.supervisor.note_controller("it is down" if is_down else "")
        return {}

    def state(self) -> dict[str, Any]:
        return {"devices": asdict(self.devices)}


def with_faults(
    plant: InstrumentedPlant,
    feeds: Feeds,
    safety: Safety,
    comfort: Comfort,
    tell: Tell,
    state: State,
) -> tuple[InstrumentedPlant, Guard]:
    """Return a simulated plant as the faults of `feeds` leave it, and its guard in this state."""
    is_own = "devices" in state  # and not that of a plain run or a lab, which was forked
    minimum_times_s = comfort.min_on_minutes * 60, comfort.min_off_minutes * 60
    limits = {_HEATER: Limits(*minimum_times_s, renews=True, timer_s=_TIMER_S)}
    kept = state if is_own else {"mode": state.get("mode", 0)}
    supervisor = Supervisor(safety, comfort, limits, tell, kept)
    if is_own:
        devices = FaultyDevices(**state["devices"])
    else:
        devices = FaultyDevices(on=supervisor.was_on)
        supervisor.bank.rest(supervisor.was_on)
    guard = Guard(_FaultStage(devices, supervisor, feeds), supervisor)
    return _FaultyRoom(plant, devices, supervisor, feeds), guard


class _FaultyHome(InstrumentedPlant):
    """A simulated home, reached through faulty devices. The unit's own sensors stay sound.

    Its devices go back to their own control 15 minutes after the last command that reached them.
    """

    def __init__(
        self,
        plant: InstrumentedPlant,
        sensors: Mapping[str, str],
        left_alone: Guard,
        supervisor: HomeSupervisor,
        feeds: Feeds,
        state: State,
    ) -> None:
        self._plant, self.layout, self._left_alone = plant, plant.layout, left_alone
        self._supervisor, self._feeds = supervisor, feeds
        self._named = {name: (to, *[""] * (name == "measured_c")) for name, to in sensors.items()}
        last_c = state.get("last_c", {})
        self._sensors = {name: FaultyDevices(last_c=last_c.get(name)) for name in sensors}
        self._commands: Signals = state.get("commands", {})
        self._lapse_s: int = state.get("lapse_s", 0)

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        true, feeds = self._plant.measure(time_s, wall_s, signals), self._feeds
        weather, faults = (signals["outdoor_c"], signals["ghi_w_m2"]), feeds.faults.at(time_s)
        readings = {
            name: each.reading(
                time_s, true[name], weather[0], feeds.faults.at(time_s, self._named[name])
            )
            for name, each in self._sensors.items()
        }
        words = (quality.PRICE,) * feeds.price_is_estimate(time_s)
        shown = self._supervisor.sense(time_s, wall_s, readings, weather, *words)
        self._supervisor.note_controller("it is down" if "controller-down" in faults else "")
        for kind, message in feeds.troubles(time_s).items():
            self._supervisor.note(kind, message)
        if _is_cut_off(faults):
            shown = dict.fromkeys(self.layout.readings.names, math.nan) | shown
        # A zone has a column for its reading. The others hold the truth, which the scores need.
        read = {name: value for name, value in shown.items() if name.endswith("measured_c")}
        read["measured_c"] = self._supervisor.believed_c("measured_c")
        return true | read | {"shown": shown}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        faults, decided = self._feeds.faults.at(time_s), self.layout.decided
        if not _is_cut_off(faults) and "ignored-commands" not in faults:
            self._commands = {name: signals[name] for name in decided}
            self._lapse_s = time_s + _TIMER_S
        in_force = self._commands if time_s < self._lapse_s else {}
        if in_force.keys() != set(decided):  # they have lapsed, or were for a fork's old devices
            in_force = self._left_alone.step(time_s, wall_s, {})
        in_force = {name: in_force[name] for name in decided}
        ran = self._plant.step(time_s, wall_s, signals | in_force)
        words = self._supervisor.end_step(None if _is_cut_off(faults) else in_force, ran)
        return ran | in_force | {"quality": words}

    def state(self) -> State | None:
        return self._plant.state()

    def close(self) -> None:
        self._plant.close()

    def devices(self) -> State:
        """Return what its sensors and devices remember."""
        last_c = {name: each.last_c for name, each in self._sensors.items()}
        return {"last_c": last_c, "commands": self._commands, "lapse_s": self._lapse_s}


@dataclass
class _DeviceStage:
    """Decides nothing, and puts a home's faulty devices into the guard's state."""

    home: _FaultyHome

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        return {}

    def state(self) -> dict[str, Any]:
        return {"devices": self.home.devices()}


def home_with_faults(
    plant: InstrumentedPlant,
    home: HomeTable,
    feeds: Feeds,
    safety: Safety,
    comfort: Comfort,
    tariff: TariffTable,
    tell: Tell,
    state: State,
) -> tuple[InstrumentedPlant, Guard]:
    """Return a simulated home as the faults of `feeds` leave it, and its guard in this state."""
    supervisor = HomeSupervisor(home, comfort, tariff, safety, tell, state)
    left_alone, kept = home.guard(comfort, tariff), state.get("devices", {})
    faulty = _FaultyHome(plant, sensors_of(home), left_alone, supervisor, feeds, kept)
    return faulty, Guard(_DeviceStage(faulty), supervisor)


def _is_cut_off(faults: Container[str]) -> bool:
    """Tell whether nothing passes between heatlab and the devices."""
    return "link-down" in faults or "lab-down" in faults
