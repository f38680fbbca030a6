"""One entity of a foreign simulator, stepped by mosaik's rules among heatlab's 5-minute steps.

It steps at the times that it asks for, and also at each of heatlab's steps if an input triggers
it. Inputs hold for a whole step of heatlab's, and an output holds until the next one comes.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from heatlab.simulators.extra.connection import CallError, Connection
from heatlab.twin.core.settings import suggestion
from heatlab.twin.core.time import STEP_S
from heatlab.twin.core.user_code import shown, unwrapped

_TYPES = ("time-based", "event-based", "hybrid")
_SAVING = ("save_state", "load_state")
_SOURCE = "heatlab.run"  # where each input comes from, as mosaik's full id of an entity
_SLACK = 1e-9


@dataclass(frozen=True, kw_only=True)
class Setup:
    """What a mosaik scenario would say of a simulator and its one entity."""

    sid: str
    tick_s: float
    steps: int  # of heatlab's, from the simulator's time 0
    inputs: Collection[str] = ()
    outputs: Collection[str] = ()
    lists: Collection[str] = ()  # the outputs that may be lists of numbers
    needed: Collection[str] = ()  # those for which a time-based one may not give None
    model: str | None = None
    child: str | None = None
    init: Mapping[str, Any] = field(default_factory=dict)
    params: Mapping[str, Any] = field(default_factory=dict)


class Guest:
    """Each of heatlab's steps is `begin`, and then `finish`. Failures are CallErrors.

    Times are seconds from the simulator's time 0.
    """

    def __init__(self, connection: Connection, setup: Setup) -> None:
        self._call, self.close, self._setup = connection.call, connection.close, setup
        self._until = self._tick_from(setup.steps * STEP_S)
        self.values: dict[str, Any] = {}
        self.given_s: dict[str, float] = {}  # when each of them came
        self._inputs: dict[str, Any] = {}
        self._coming: list[tuple[int, dict[str, Any]]] = []  # outputs that it dated ahead
        self._due: list[int] = [0]
        self._last, self._next_trigger = -1, self._until
        try:
            self._start()
        except BaseException:
            self.close()
            raise

    def begin(self, at_s: int, inputs: Mapping[str, float]) -> None:
        """Take a step's inputs, and do all that is due at its start."""
        self._inputs = {name: {_SOURCE: value} for name, value in inputs.items()}
        if self._triggers:
            self._next_trigger = self._tick_from(at_s + STEP_S)
            if not self._triggers.isdisjoint(inputs):
                self._schedule(self._tick_from(at_s))
        last = math.floor(at_s / self._setup.tick_s + _SLACK)
        while (tick := self._next_event()) <= last:
            self._go_to(tick)

    def finish(self, at_s: int, averaged: Collection[str]) -> dict[str, float]:
        """Do all that is due within a step, and return the means of some outputs over it."""
        means, since_s = dict.fromkeys(averaged, 0.0), float(at_s)
        end = self._tick_from(at_s + STEP_S)
        while True:
            tick = self._next_event()
            until_s = tick * self._setup.tick_s if tick < end else at_s + STEP_S
            for name in means:
                means[name] += self.values.get(name, 0.0) * ((until_s - since_s) / STEP_S)
            if tick >= end:
                return means
            self._go_to(tick)
            since_s = until_s

    def state(self) -> dict[str, Any]:
        """Return all that is needed to go on, if it `saves`."""
        own = self._call("save_state")
        held = {"values": dict(self.values), "given_s": dict(self.given_s)}
        timing = {"due": list(self._due), "coming": list(self._coming), "last": self._last}
        return {"own": own, **held, **timing}

    def load_state(self, state: Mapping[str, Any]) -> None:
        """Go on from what `state` returned."""
        self._call("load_state", state["own"])
        self.values, self.given_s = dict(state["values"]), dict(state["given_s"])
        self._due, self._last = list(state["due"]), state["last"]
        self._coming = [(tick, values) for tick, values in state["coming"]]

    def _start(self) -> None:
        setup = self._setup
        meta = self._call("init", setup.sid, time_resolution=setup.tick_s, **setup.init)
        try:
            self.type, models = meta.get("type", _TYPES[0]), dict(meta["models"])
            version = [int(part) for part in str(meta.get("api_version", "1")).split(".")]
            public = [name for name, model in models.items() if model.get("public")]
            extra_methods = set(meta.get("extra_methods", ()))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise CallError(f"answered init with {shown(meta)}, not with its meta") from None
        if self.type not in _TYPES or version >= [4]:
            raise CallError(f"must be {' or '.join(_TYPES)}, and of mosaik's API 2 or 3")
        self._is_old, self.saves = version < [3], extra_methods.issuperset(_SAVING)
        if not self.saves and not extra_methods.isdisjoint(_SAVING):
            raise CallError("needs both save_state and load_state in extra_methods, or neither")
        name = setup.model or (public[0] if len(public) == 1 else "")
        if name not in public:
            what = f"has no public model {name}" if name else "needs the key model"
            raise CallError(f"{what}; {_nearest(name, public)}")
        _check_among(setup.params, models[name].get("params", ()), f"{name} has no parameter")
        self._eid, name = self._created(name)
        self._check_attributes(name, models.get(name, {}))
        if version >= [2, 2]:
            self._call("setup_done")

    def _created(self, model: str) -> tuple[str, str]:
        """Return the id and the model of the entity that is wired."""
        created = self._call("create", 1, model, **self._setup.params)
        try:
            (entity,) = created
            family = [entity]
            for each in family:
                family += each.get("children") or ()
            models = {each["eid"]: each["type"] for each in family}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise CallError(f"answered create with {shown(created)}, not one entity") from None
        eid = self._setup.child or entity["eid"]
        _check_among([eid], models, "has no entity")
        return eid, models[eid]

    def _check_attributes(self, name: str, model: Mapping[str, Any]) -> None:
        lists = ("attrs", "trigger", "non-trigger", "persistent", "non-persistent")
        attrs = list(dict.fromkeys(attr for key in lists for attr in model.get(key, ())))
        inputs, outputs = self._setup.inputs, self._setup.outputs
        checked = outputs if model.get("any_inputs") else [*inputs, *outputs]
        _check_among(checked, attrs, f"{name} has no attribute")
        self._triggers = set(inputs) if self.type != "time-based" else set()
        if self.type == "hybrid":
            quiet = model.get("non-trigger", inputs)
            self._triggers &= set(model.get("trigger", self._triggers.difference(quiet)))
        self._request = {self._eid: list(dict.fromkeys(outputs))}

    def _tick_from(self, time_s: float) -> int:
        return math.ceil(time_s / self._setup.tick_s - _SLACK)

    def _schedule(self, tick: int) -> None:
        if tick > self._last and tick not in self._due:
            self._due = sorted([*self._due, tick])

    def _next_event(self) -> float:
        return min(self._due[:1] + [tick for tick, _ in self._coming[:1]], default=math.inf)

    def _go_to(self, tick: float) -> None:
        if self._due and self._due[0] == tick:
            self._step(self._due.pop(0))
        while self._coming and self._coming[0][0] <= tick:
            _, values = self._coming.pop(0)
            self.values |= values
            self.given_s |= dict.fromkeys(values, tick * self._setup.tick_s)

    def _step(self, tick: int) -> None:
        self._last = tick
        inputs = {self._eid: {name: dict(sent) for name, sent in self._inputs.items()}}
        trigger = [max(self._next_trigger, tick + 1)] if self._triggers else []
        max_advance = min([*self._due[:1], *trigger, self._until + 1]) - 1
        more = () if self._is_old else (max_advance,)
        following = self._call("step", tick, inputs if self._inputs else {}, *more)
        if following is not None or self.type == "time-based":
            if not isinstance(following, Integral) or int(following) <= tick:
                raise CallError(
                    f"answered step with {shown(following)}, "
                    f"not with a whole number above its time, {tick}"
                )
            if int(following) < self._until:
                self._schedule(int(following))
        if self._setup.outputs:
            self._fetch(tick)

    def _fetch(self, tick: int) -> None:
        data = self._call("get_data", {eid: list(attrs) for eid, attrs in self._request.items()})
        if not isinstance(data, dict) or not isinstance(given := data.get(self._eid, {}), dict):
            raise CallError(f"answered get_data with {shown(data)}, not with its entity's outputs")
        if not isinstance(dated := data.get("time", tick), Integral) or int(dated) < tick:
            raise CallError(f"dated its outputs {shown(dated)}, when its time was {tick}")
        values = {}
        for name in self._setup.outputs:
            if name not in given and self.type == "time-based":
                raise CallError(f"left {name} out of its answer to get_data")
            is_needed = self.type == "time-based" and name in self._setup.needed
            if is_needed or given.get(name) is not None:
                values[name] = as_numbers(name, given[name], name in self._setup.lists)
        self._coming = sorted([*self._coming, (int(dated), values)], key=lambda each: each[0])


def as_numbers(name: str, value: Any, may_be_list: bool = False) -> Any:
    """Return an output as a float or a list of floats, or raise a CallError."""
    value = unwrapped(value)
    is_list = may_be_list and isinstance(value, list | tuple | np.ndarray | pd.Series)
    items = list(value) if is_list else [value]
    try:
        numbers = [float(each) for each in items if isinstance(each, Real | np.bool_)]
    except OverflowError:
        numbers = []
    if not numbers or len(numbers) < len(items) or any(map(math.isinf, numbers)):
        wanted = "a finite number" + ", or a list of such" * may_be_list
        raise CallError(f"gave {name} = {shown(value)}, not {wanted}")
    return numbers if is_list else numbers[0]


def _check_among(names: Collection[str], known: Collection[str], words: str) -> None:
    for name in names:
        if name not in known:
            raise CallError(f"{words} {name[:60]}; {_nearest(name, known)}")


def _nearest(name: str, known: Collection[str]) -> str:
    same = [each for each in known if str(each).lower() == name.lower()]
    return f"did you mean {same[0]}?" if same else suggestion(name, list(map(str, known))[:50])
