"""Holding a home's settings through a step, and reading what its meters show of that step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from heatlab.twin.core.layout import APPLIED, Layout, Signals
from heatlab.twin.core.time import STEP_S
from heatlab.twin.devices.controls import BATTERY, EXPORT_LIMIT, SG_READY
from heatlab.twin.devices.driver import Readings
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.live.commander import Commander
from heatlab.twin.live.home_controls import Controls
from heatlab.twin.live.home_supervisor import HomeSupervisor, Unit
from heatlab.twin.live.operator import Mode
from heatlab.twin.live.sensors import flaw, usable
from heatlab.twin.records import quality

_BALANCE = {"grid_w": -1, "power_w": 1, "load_w": 1, "battery_w": 1, "pv_w": -1}  # sums to zero
_MOST_W = 1e6
# A compressor that runs takes more than a standby does, even at a COP of 15.
_STANDBY_W, _BEST_COP = 100, 15


def plausible(layout: Layout, name: str) -> tuple[float, float]:
    """Return the bounds beyond which a reading of a signal is a fault."""
    least, most = layout[name].bounds
    return max(least, -_MOST_W), min(most, _MOST_W)


def needs_of(action: str) -> tuple[str, ...]:
    """Return the readings of which the guard needs one, before it lets a controller act."""
    if action in ("tank_setpoint_c", "to_tank"):
        return "tank_c", "tank_middle_c"
    if action.endswith("setpoint_c"):
        return (action.removesuffix("setpoint_c") + "measured_c",)
    return ("battery_kwh",) if action == BATTERY else ("measured_c",)


def completed(metered: Mapping[str, float], plate: Nameplate) -> dict[str, float]:
    """Add the powers that follow from the others. A device that the home lacks takes none.

    >>> from heatlab.twin.home.heat_pump import HeatPumpLabel
    >>> labels = {"zones": ["a"], "steering": "setpoint", "actions": {}, "preheat_h": [9]}
    >>> plate = Nameplate(heat_pump=HeatPumpLabel(), **labels)
    >>> completed({"grid_w": 1500.0, "power_w": 1100.0}, plate)["load_w"]
    400.0
    """
    has = {"pv_w": plate.pv, "battery_w": plate.battery, "tank_heat_w": plate.tank}
    has_all = has | {"backup_w": plate.heat_pump.backup_w}
    flows = {name: 0.0 for name, device in has_all.items() if not device} | dict(metered)
    if len(unknown := [name for name in _BALANCE if name not in flows]) == 1:
        name = unknown[0]
        rest_w = sum(sign * flows[other] for other, sign in _BALANCE.items() if other != name)
        power_w = 0.0 - _BALANCE[name] * rest_w
        flows[name] = power_w if name in ("grid_w", "battery_w") else max(power_w, 0.0)
    return flows


def _by_cause(whys: Mapping[str, str]) -> str:
    """Return what is wrong with each signal, and say what a dead link has in common only once."""
    return "; ".join(
        f"{', '.join(name for name in whys if whys[name] == why)} {why}"
        for why in dict.fromkeys(whys.values())
    )


@dataclass(eq=False)
class HomeCommander(Commander):
    """Writes a home's settings. A stop hands them all back, as shadow does."""

    supervisor: HomeSupervisor
    plate: Nameplate = field(kw_only=True)
    layout: Layout = field(kw_only=True)
    saved: Mapping[str, Any] = field(kw_only=True, default_factory=dict)  # the lab's state
    controls: Controls = field(init=False)
    _sampled: list[tuple[float, Readings]] = field(default_factory=list)  # each with its weight
    _sampled_s: float = 0
    _wanted: dict[str, float | None] = field(default_factory=dict)  # in this step

    def __post_init__(self) -> None:
        told = self.devices.controls, self.hardware, self.plate.setpoint_changes_day
        self.controls = Controls(*told, self.timeline.now_s, self._save, self.saved.get("settings"))
        self.holding = self.controls.are_armed
        bound = self.devices.sensors.bound()
        self._bounds = {n: plausible(self.layout, n) for n in self.layout.names if n in bound}
        self._flows = self.layout.select("measurement", over_step=True).names
        self._states = [s.name for s in self.layout.readings if not s.over_step and s.unit != "°C"]

    @property
    def unconfirmed(self) -> dict[str, str]:
        return self.pending if self._mode == "stop" else {}

    @property
    def pending(self) -> dict[str, str]:
        return {} if self._mode == "control" else self.controls.unreturned()

    def look(self, missed_steps: int) -> None:
        self.controls.lose_touch()
        self.read()

    def state(self) -> dict[str, Any]:
        return super().state() | {"settings": self.controls.state()}

    def levels(self) -> dict[str, float]:
        """Return the readings of a step's start that are no temperature. NaN is none."""
        levels = {name: self._sound(self.readings, name) for name in self._states}
        known = {name: math.nan if each is None else each for name, each in levels.items()}
        return known | ({} if self.plate.battery else {"battery_kwh": 0.0})

    def unit(self) -> Unit:
        """Return what the supervisor has to know of the settings as a step begins."""
        controls, minutes = self.controls, self.supervisor.safety.manual_minutes
        unit = Unit(self.timeline.now_s())
        for name, each in controls.settings.items():
            if name.endswith("_c") and each.found is not None and not math.isnan(each.found):
                unit.found_c[name] = each.found
            if controls.is_anothers(name, 60 * minutes):
                unit.by_hand.add(name)
            elif controls.states[name].value is None:
                unit.lost.add(name)
        if BATTERY in controls.settings and math.isnan(self.levels()["battery_kwh"]):
            unit.lost.add(BATTERY)
        return unit

    def _save(self) -> str:
        self.holding = self.controls.are_armed
        return self.save()

    def _enter(self, mode: Mode) -> None:
        if mode != self._mode:
            self._mode, self._stopped_at_s = mode, self.timeline.now_s()

    def _begin_step(self) -> None:
        controls, supervisor = self.controls, self.supervisor
        self._sampled = []
        self._enter(supervisor.mode)
        self._let_go()
        for name, each in controls.settings.items() if self._mode == "control" else ():
            # A setpoint that was found in its own mode has no number to go back to.
            is_own = supervisor.is_installers(name)
            value = math.nan if is_own else supervisor.decided[APPLIED + name]
            is_hands = name in supervisor.by_hand
            if is_hands and name in (SG_READY, BATTERY) and each.held is not None:
                value = each.held  # its fail-safe would undo the change
            self._wanted[name] = controls.command(name, value)
        if self._mode == "control" and controls.refused:
            supervisor.words.add(quality.FALLBACK)
        self.holding = controls.are_armed
        self.on_change()

    def _let_go(self) -> None:
        if self._mode != "control":
            self._wanted = {name: self.controls.release(name) for name in self.controls.settings}
            self.hardware.forbid_commands()
        self._plan_looks()

    def _take(self, readings: Readings) -> None:
        # A counter gives its mean since the reading before, so each reading counts for that time.
        weight = min(max(self.read_at_s - self._sampled_s, 0), STEP_S)
        self._sampled, self._sampled_s = (
            [*self._sampled[-STEP_S:], (weight, readings)],
            self.read_at_s,
        )
        self.controls.take(readings.controls)
        was_holding, self.holding = self.holding, self.controls.are_armed
        if was_holding and not self.holding and self._mode != "control":
            self.save()
        self._plan_looks()

    def _sound(self, readings: Readings, name: str) -> float | None:
        if name not in self._bounds:
            return None
        return usable(readings.signals[name], self._bounds[name], self.supervisor.safety)

    def _outcome(self, samples: list[Readings]) -> Signals:
        supervisor, metered = self.supervisor, {}
        sampled = [each for each in self._sampled if each[0]] or [(1, samples[-1])]
        for name in self._bounds.keys() & self._flows:
            sound = [(v, w) for w, one in sampled if (v := self._sound(one, name)) is not None]
            if sound:
                metered[name] = fmean(*zip(*sound, strict=True)) if sound[1:] else sound[0][0]
        flows = dict.fromkeys(self._flows, math.nan) | completed(metered, self.plate)
        pump, compressor_w = self.plate.heat_pump, flows["power_w"]
        compressor_w -= 0.0 if math.isnan(flows["backup_w"]) else flows["backup_w"]
        on = compressor_w > max(_STANDBY_W, pump.min_share * pump.heat_w / _BEST_COP)
        shown, judged, whys = self._read_backs()
        is_cut_off = not metered and len(whys) == len(self.controls.states) > 0
        if not is_cut_off:
            self._note_dead_meters(metered, flows)
        words = supervisor.end_step(None if is_cut_off else judged, flows, _by_cause(whys))
        return flows | shown | {"on": on, "quality": words}

    def _note_dead_meters(self, metered: Mapping[str, float], flows: Signals) -> None:
        supervisor, whys = self.supervisor, {}
        for name, bounds in self._bounds.items():
            why = flaw(self.readings.signals[name], bounds, supervisor.safety)
            # A unit that rests need have no supply temperature.
            if why and name in (*self._flows, *self._states) and name not in (*metered, "supply_c"):
                whys[name] = f"cannot be read ({why})"
                if name in ("power_w", "grid_w") and math.isnan(flows[name]):
                    supervisor.words.add(quality.HEATER)
        supervisor.note("meter", f"A meter fails: {_by_cause(whys)}." if whys else "")

    def _read_backs(self) -> tuple[Signals, Signals, dict[str, str]]:
        """Return the actions as the record takes them, as the supervisor does, and what fails."""
        controls, decided, problems = self.controls, self.supervisor.decided, dict[str, str]()
        shown = dict.fromkeys(self.layout.decided, math.nan)
        judged = {name: decided[name] for name in self.layout.decided}
        for name, state in controls.states.items():
            each, wanted = controls.settings[name], self._wanted.get(name)
            if state.value is None:
                why = state.problem or "it is offline"
                problems |= {} if state.foreign else {name: f"cannot be read ({why})"}
                continue
            if name in controls.undelivered:
                problems[name] = f"took no command ({controls.undelivered[name]})"
            most_w = min(state.most, self.plate.pv.peak_w if self.plate.pv else math.inf)
            is_idle = name == BATTERY or (name == EXPORT_LIMIT and state.value >= most_w)
            is_own = is_idle and wanted is None and each.is_confirmed
            shown[APPLIED + name] = math.nan if is_own else state.value
            if each.is_armed and not each.is_confirmed:
                judged[APPLIED + name] = math.inf  # whatever was decided, this is not it
        return shown, judged, problems
