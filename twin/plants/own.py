"""A `heatlab.Plant` in a run: called so that its faults are clear, as a room or as a home."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import is_held
from heatlab.twin.core.layout import APPLIED, Signals
from heatlab.twin.core.log import scrubbed, warn
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.time import (
    DAY_S,
    HOUR_S,
    OUTLOOK_STEPS,
    Span,
    iso,
    slot_of,
    step_times,
    weekday_of,
)
from heatlab.twin.core.user_code import describe, is_custom, keywords_of, shown, unwrapped
from heatlab.twin.core.worker import HungError, SideThread
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home import unit_control
from heatlab.twin.home.curve_control import Control, CurveControl
from heatlab.twin.home.guard import Comfort
from heatlab.twin.home.nameplate import SG_NORMAL, Nameplate
from heatlab.twin.home.tank import COLD_C, TAP_C
from heatlab.twin.home.tariff import TariffTable
from heatlab.twin.plants.base import Site, State
from heatlab.twin.plants.declaration import OwnPlant
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.room import Room
from heatlab.twin.plants.simulated import ASKED, POSSIBLE_C, SimulatedHome, SimulatedRoom
from heatlab.twin.records.checkpoints import pack, unpack

KEEPS_PAST = {"keeps_past": True}
"""With this in its state, a plant that cannot save one gives all its inputs so far instead."""

_KELVIN = (250, 380)
_TEMPERATURES = ("indoor_c", "tank_c", "tank_middle_c", "supply_c")
_NEVER_NEGATIVE = ("power_w", "backup_w", "load_w", "pv_w", "draw_w", "battery_kwh")
_ROUNDING = 1e-3
_TIMEOUT_S = 60
_RUNNING_SHARE = 0.5  # of the compressor's least power; pumps and standby take less


def is_replayed(state: State | None) -> bool:
    """Tell whether a plant's state is only the inputs that led to it."""
    return state is not None and bool(state.get("own", {}).get("past"))


def clock_and_weather(time_s: int, wall_s: int, outdoor_c: float, ghi_w_m2: float) -> Signals:
    """Return the inputs that every plant gets."""
    day, past_s = divmod(int(wall_s), DAY_S)
    when = {"time_s": int(time_s), "hour": past_s / HOUR_S, "weekday": weekday_of(day)}
    return when | {"outdoor_c": float(outdoor_c), "ghi_w_m2": float(ghi_w_m2)}


class CheckedPlant:
    """A plant whose every failure is a HeatlabError that names it, the line and the step."""

    def __init__(
        self,
        own: OwnPlant,
        span: Span,
        weather: Weather,
        state: State | None,
        heat_w: float,
        home: Nameplate | None = None,
        needed: tuple[str, ...] = ("indoor_c",),
    ) -> None:
        """Start at the span's first step, or go on from a state. `needed` are to be measured."""
        found, self._own, self._path = own.load(), own, own.path()
        self.declared = own.declaration_of(found)
        if own.declared not in (None, self.declared):
            raise InputError(f"{own.key}: {self._path} has changed since the run began")
        self._names = {
            "measure": tuple(dict.fromkeys((*needed, *self.declared.measures))),
            "step": tuple(dict.fromkeys(("power_w", *self.declared.meters))),
        }
        saved = (state or {}).get("own", {})
        past = saved.get("past") or {name: np.empty(0) for name in ("time_s", *WEATHER)}
        self._past: list[Signals] | None = [] if KEEPS_PAST.keys() <= (state or {}).keys() else None
        steps = len(past["time_s"])
        site = Site(
            start_s=int(past["time_s"][0]) if steps else span.start_s,
            steps=steps + span.steps,
            timezone=span.timezone,
            seed=span.seed,
            zones=tuple(home.zones) if home else (),
            home=home,
            heat_w=heat_w,
            folder=Path.cwd() if is_held(own.kind) else self._path.parent,
            weather=lambda: _weather_after(past, weather, span),
        )
        keywords = keywords_of(own.settings, f"{own.key}_settings")
        self._thread: SideThread | None = None
        self._plant = self._call("cannot be built", found, site, **keywords)
        try:
            if "saved" in saved:
                self._call("cannot go on from its state", self._plant.load_state, saved["saved"])
            for row in zip(*(values.tolist() for values in past.values()), strict=True):
                inputs = dict(zip(past, row, strict=True))
                self.measure(inputs["time_s"])
                self.step(inputs)
        except BaseException:
            self.close()
            raise

    def measure(self, time_s: int) -> dict[str, float]:
        """Return the true values as a step begins."""
        return self._values("measure", time_s)

    def step(self, inputs: Signals) -> dict[str, float]:
        """Go through a step. An input that is NaN reaches the plant as None."""
        if self._past is not None:
            self._past.append(inputs)
        given = {name: value if value == value else None for name, value in inputs.items()}
        return self._values("step", inputs["time_s"], given)

    def state(self) -> State | None:
        """Return its part of a checkpoint, or None if it has to be replayed."""
        when = "cannot save its state"
        state = self._call(when, self._plant.save_state)
        if state is None and self._past is None:
            return None
        if state is None:
            rows = self._past or [{}]
            return {"own": {"past": {name: np.array([r[name] for r in rows]) for name in rows[0]}}}
        if not isinstance(state, dict):
            raise self._failure(when, f"save_state answered {shown(state)}, not a dict")
        try:
            return {"own": {"saved": unpack(pack(state))}}  # a copy, which no later step changes
        except (TypeError, RecursionError) as error:
            raise self._failure(when, scrubbed(str(error))) from None

    def close(self) -> None:
        """Let it release what it holds. A failure here takes nothing from the run."""
        try:
            self._call("failed to close", self._plant.close)
        except HeatlabError as error:
            warn(str(error))
        self._end_thread()

    def _values(self, method: str, time_s: int, *arguments: Any) -> dict[str, float]:
        answer = self._call(time_s, getattr(self._plant, method), *arguments)
        try:
            return _checked(answer, self._names[method], method)
        except ValueError as error:
            line = getattr(getattr(self._plant, method), "__code__", None)
            is_there = line is not None and line.co_filename == str(self._path)
            place = f" ({self._path.name}, line {line.co_firstlineno})" if line and is_there else ""
            raise self._failure(time_s, f"{method}{place} {error}") from None

    def _call(self, when: int | str, method: Callable[..., Any], /, *args: Any, **keys: Any) -> Any:
        name = getattr(method, "__name__", "it")
        try:
            return self._timed(partial(method, *args, **keys))
        except HungError as error:
            hint = f"if it is only slow, raise {self._own.key}_timeout_s"
            raise self._failure(when, f"{name} hung: {error}; {hint}") from None
        except HeatlabError as error:
            kind = InputError if isinstance(error, InputError) else HeatlabError
            raise kind(str(self._failure(when, scrubbed(str(error))))) from None
        except (Exception, SystemExit) as error:
            cause = f"{name} raised {describe(error, self._path)}"
            if isinstance(error, KeyError) and name == "step":
                cause += f"; as a [{self._own.table}], its inputs are {', '.join(args[0])}"
            raise self._failure(when, cause) from error

    def _timed(self, call: Callable[[], Any]) -> Any:
        if not is_custom(self._own.kind):  # heatlab's own give each of their waits a limit
            return call()
        if self._thread is None or self._thread.is_busy:  # so one that hung can still be closed
            self._end_thread()
            self._thread = SideThread(self._own.key, self._own.timeout_s or _TIMEOUT_S)
        return self._thread.call(call)

    def _end_thread(self) -> None:
        if self._thread:
            self._thread.close()
        self._thread = None

    def _failure(self, when: int | str, cause: str) -> HeatlabError:
        when = when if isinstance(when, str) else f"failed at the step {iso(when)}"
        return HeatlabError(f"{self._own.key}: {self._own.title} {when}: {cause}")


def _weather_after(past: Signals, weather: Weather, span: Span) -> dict[str, np.ndarray]:
    loaded, when = weather.load(span), (span.start_s, span.steps + OUTLOOK_STEPS)
    coming = {"time_s": step_times(*when)} | {n: window(loaded, n, *when) for n in WEATHER}
    return {name: np.r_[past[name].astype(each.dtype), each] for name, each in coming.items()}


def _checked(answer: Any, names: tuple[str, ...], method: str) -> dict[str, float]:
    """Return an answer as floats, or raise a ValueError that says what the method did wrong."""
    if not isinstance(answer, Mapping):
        raise ValueError(f"answered {shown(answer)}, not a dict with {', '.join(names)}")
    if answer.keys() != set(names):
        for name in (name for name in answer if name not in names):
            hint = suggestion(str(name), [each for each in names if each not in answer])
            side = "measures" if method == "measure" else "meters"
            hint = hint if hint.endswith("?") else f"add it to the class's `{side}`, with its unit"
            raise ValueError(f"gave {shown(name)}, which it does not declare; {hint}")
        lacking = [name for name in names if name not in answer]
        hint = "; if it has no tank, set home.tank to false" * ("tank_c" in lacking)
        raise ValueError(f"left out {', '.join(lacking)}{hint}")
    return {name: _number(name, answer[name]) for name in names}


def _number(name: str, value: Any) -> float:
    number, value = math.nan, value if type(value) is float else unwrapped(value)
    with suppress(OverflowError):
        number = float(value) if isinstance(value, float | int) else number
    if not math.isfinite(number):
        raise ValueError(f"gave {name} = {shown(value)}, not a finite number")
    if not POSSIBLE_C[0] < number < POSSIBLE_C[1] and name.endswith(_TEMPERATURES):
        hint = "; is that in kelvin?" if _KELVIN[0] < number < _KELVIN[1] else ""
        raise ValueError(f"gave {name} = {number:.5g} °C{hint}")
    if name in _NEVER_NEGATIVE:
        if number < -_ROUNDING:
            raise ValueError(f"gave {name} = {number:.5g}, but that is never negative")
        return max(number, 0.0)
    return number


class OwnRoom(SimulatedRoom):
    """A `heatlab.Plant` with the heater, sensor and gains of `[room]`."""

    def __init__(
        self,
        room: Room,
        span: Span,
        weather: Weather | None = None,
        state: State | None = None,
        cooling: bool = False,
    ) -> None:
        super().__init__(room, span, cooling=cooling)
        assert room.own_plant
        self._plant = CheckedPlant(room.own_plant, span, weather or Weather(), state, room.heat_w)
        self.layout, self._time_s = room.layout(), span.start_s
        self._metered: Signals = {}

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        true, self._time_s = self._plant.measure(time_s), time_s
        self.indoor_c = true["indoor_c"]
        return true | {"measured_c": self.measured_c(time_s)}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        return super().step(time_s, wall_s, signals) | self._metered

    def advance(self, wall_s: int, outdoor_c: float, ghi_w_m2: float, heat_w: float) -> None:
        inputs = clock_and_weather(self._time_s, wall_s, outdoor_c, ghi_w_m2)
        inputs |= {"on": bool(heat_w), "heat_w": float(heat_w)}
        self._metered = self._plant.step(inputs | {"internal_gain_w": self.gain_w(wall_s)})

    def state(self) -> State | None:
        return self._plant.state()

    def close(self) -> None:
        self._plant.close()


class OwnHome(SimulatedHome):
    """It gets heatlab's load, PV, battery and control, as far as it has none of its own."""

    def __init__(
        self,
        home: HomeTable,
        span: Span,
        comfort: Comfort,
        tariff: TariffTable,
        weather: Weather,
        state: State | None = None,
    ) -> None:
        """Start at the span's first step, or go on from what `state` once returned."""
        assert home.own_plant and home.plant_signals
        kept = state or {}
        super().__init__(home, span, comfort, tariff, kept.get("electric"))
        self._home, self._takes, pump = home, home.plant_signals.takes, self._plate.heat_pump
        keys = home.control or Control()
        self._offset_k = keys.offset_k
        self._running_w = _RUNNING_SHARE * pump.min_share * keys.rated_w(pump)
        self._control = None
        if self._takes == "power":
            self._control = CurveControl(keys, pump, home.tank, kept.get("control"))
        needed = [f"{prefix}indoor_c" for prefix in home.prefixes] + ["tank_c"] * bool(home.tank)
        self._plant = CheckedPlant(
            home.own_plant, span, weather, state, pump.heat_w, self._plate, tuple(needed)
        )
        # As in heatlab's own homes, what a home lacks is 0, and what it does not meter is unknown.
        lacking = ["backup_w"] + ["tank_heat_w"] * (not home.tank)
        self._unknown = dict.fromkeys(("heat_w", "tank_heat_w", "supply_c"), math.nan)
        self._unknown |= dict.fromkeys(lacking, 0.0)
        self._true: Signals = {}

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        self._true = true = self._plant.measure(time_s)
        measured = {"tank_c": math.nan, "stored_heat_kwh": math.nan} | self._electric.measure()
        if self._draws:
            true.setdefault("tank_middle_c", true["tank_c"])
            measured["legionella_due_h"] = math.nan
        return measured | true | self._zone_readings(time_s)

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        inputs = self._inputs(time_s, wall_s, signals)
        flows = self._unknown | self._plant.step(inputs)
        if self._control and not inputs["to_tank"] and not math.isnan(flows["supply_c"]):
            self._control.note_supply(flows["supply_c"])
        has_run = inputs["heat_pump_w"] > 0 if self._control else flows["power_w"] > self._running_w
        flows["on"] = bool(flows.get("on", has_run))
        if self._draws:
            self._add_hot_water(flows, (inputs | flows)["draw_w"])
        own_w = {name: flows[name] for name in ("load_w", "pv_w") if name in flows}
        own_battery_w = flows.get("battery_w", 0.0)
        metered = signals | {"power_w": flows["power_w"] + own_battery_w}
        flows |= self._electric.step(time_s, wall_s, metered, **own_w)
        flows["battery_w"] += own_battery_w
        if not self._has_pv:
            del flows["curtailed_w"]
        return flows

    def state(self) -> State | None:
        if (own := self._plant.state()) is None:
            return None
        control = self._control and self._control.state()
        return own | {"electric": self._electric.state(), "control": control}

    def close(self) -> None:
        self._plant.close()

    def _indoor_c(self, zone: int) -> float:
        return self._true[f"{self._zones[zone][0]}indoor_c"]

    def _add_hot_water(self, flows: Signals, wanted_w: float) -> None:
        """Work out from the tank's top what the tap got and lacked, unless the plant meters it."""
        lacking_share = min(max((TAP_C - self._true["tank_c"]) / (TAP_C - COLD_C), 0.0), 1.0)
        flows.setdefault("hot_water_short_w", lacking_share * wanted_w)
        flows.setdefault("draw_w", max(wanted_w - flows["hot_water_short_w"], 0.0))

    def _inputs(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        inputs = clock_and_weather(time_s, wall_s, signals["outdoor_c"], signals["ghi_w_m2"])
        inputs["most_power_w"] = float(self._electric.most_power_w(time_s, wall_s, signals))
        asked = {name: signals.get(signal, math.nan) for name, signal in ASKED.items()}
        zones, read = [], self._zone_readings(time_s)
        for (prefix, _), week in zip(self._zones, self._weeks, strict=True):
            asked_c = signals.get(f"{APPLIED}{prefix}setpoint_c", math.nan)
            _, own_c, high_c = week[slot_of(wall_s)]
            zone = {"setpoint_c": asked_c, "own_c": own_c, "high_c": high_c}
            zones.append(zone | {"measured_c": read[prefix + "measured_c"]})
            # A plant that takes SG Ready raises its own setpoints.
            raised = asked if self._control else {"sg_ready": SG_NORMAL}
            inputs[f"{prefix}setpoint_c"] = (
                unit_control.room_setpoint_c(raised, zone) + self._offset_k
            )
        if (tank := self._home.tank) and self._draws:
            inputs["tank_setpoint_c"] = _or(asked["tank_setpoint_c"], tank.own_setpoint_c)
            inputs["draw_w"] = float(self._draws.at(time_s, wall_s))
        if self._control:
            power = self._control.step(inputs | self._true | asked, zones)
            inputs["heat_pump_w"], inputs["to_tank"] = power
        elif self._takes == "sg-ready":
            inputs["sg_ready"] = int(_or(asked["sg_ready"], SG_NORMAL))
        if self._home.gives("battery_w"):
            inputs["battery_w"] = float(signals.get(f"{APPLIED}battery_w", math.nan))
            around_w = self._electric.given_w(time_s, wall_s, signals)
            for name, power_w in zip(("load_w", "pv_w"), around_w, strict=True):
                extra_w = signals.get(f"extra_{name}", 0.0)
                inputs[name] = extra_w if self._home.gives(name) else float(power_w)
        return inputs


def _or(asked: float, own: float) -> float:
    return own if math.isnan(asked) else float(asked)
