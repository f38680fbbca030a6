"""Running a `heatlab.Plant`: calling it so that its faults are clear, and making a room of it."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import is_held
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.log import scrubbed, warn
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.time import DAY_S, HOUR_S, OUTLOOK_STEPS, Span, iso, step_times
from heatlab.twin.core.user_code import describe, keywords_of, shown
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.feeds.series import window
from heatlab.twin.feeds.weather import Weather
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.plants.base import Site
from heatlab.twin.plants.declaration import OwnPlant
from heatlab.twin.plants.native import SimulatedPlant, State
from heatlab.twin.plants.room import Room
from heatlab.twin.records.checkpoints import pack, unpack

KEEPS_PAST = {"keeps_past": True}
"""With this in its state, a plant that cannot save one gives all its inputs so far instead."""

_NUMBERS = float, int, np.floating, np.integer, np.bool_
_KELVIN = "; is that in kelvin?"
_TEMPERATURES = ("indoor_c", "tank_c", "tank_middle_c", "supply_c")
_NEVER_NEGATIVE = ("power_w", "backup_w", "load_w", "pv_w", "draw_w", "battery_kwh")
_ROUNDING = 1e-3
_THURSDAY = 3  # 1 January 1970


def is_replayed(state: State | None) -> bool:
    """Tell whether a plant's state is only the inputs that led to it."""
    return state is not None and bool(state.get("own", {}).get("past"))


def clock_and_weather(time_s: int, wall_s: int, outdoor_c: float, ghi_w_m2: float) -> Signals:
    """Return the inputs that every plant gets."""
    day, past_s = divmod(int(wall_s), DAY_S)
    when = {"time_s": int(time_s), "hour": past_s / HOUR_S, "weekday": (day + _THURSDAY) % 7}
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
        try:
            return method(*args, **keys)
        except HeatlabError as error:
            kind = InputError if isinstance(error, InputError) else HeatlabError
            raise kind(str(self._failure(when, scrubbed(str(error))))) from None
        except (Exception, SystemExit) as error:
            cause = f"{getattr(method, '__name__', 'it')} raised {describe(error, self._path)}"
            raise self._failure(when, cause) from error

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
        raise ValueError(f"left out {', '.join(name for name in names if name not in answer)}")
    return {name: _number(name, answer[name]) for name in names}


def _number(name: str, value: Any) -> float:
    number = math.nan
    with suppress(OverflowError):
        number = float(value) if isinstance(value, _NUMBERS) else number
    if not math.isfinite(number):
        raise ValueError(f"gave {name} = {shown(value)}, not a finite number")
    if not -100 < number < 200 and name.endswith(_TEMPERATURES):
        raise ValueError(f"gave {name} = {number:.5g} °C{_KELVIN * (250 < number < 380)}")
    if name in _NEVER_NEGATIVE:
        if number < -_ROUNDING:
            raise ValueError(f"gave {name} = {number:.5g}, but that is never negative")
        return max(number, 0.0)
    return number


class OwnRoom(SimulatedPlant):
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
