"""What all of heatlab's mosaik simulators share: 5-minute steps over a span, and plain entities."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import mosaik_api_v3

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import ROOM, Layout, Signals
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, Span, is_replan_time, wall_s

# mosaik's time goes by the link, and a home has some 90 signals to pass. So in a home's run each
# box also has this port, by which all that one box takes from another comes as one dict.
BUNDLE = "bundle"
_NEVER = 2**62
_WHERE_FROM = {
    "Controller.was_on": "connect the heater's on to it, time-shifted",
    "Controller.power_w": "connect the heater's to it, time-shifted",
    "Controller.known_prices": "connect that of Prices to it, or a number to price_eur_mwh",
}


@dataclass(frozen=True, slots=True)
class Now:
    """A step, and what is due in it."""

    step: int  # counted from the run's start, also in a resumed run
    time_s: int
    wall_s: int
    replans: bool
    checkpoints: bool
    only_to_begin: bool = False  # the replan is no scheduled one: the run begins here
    is_repeated: bool = False  # a lab's clock was set back, and this step has its row already
    is_rewound: bool = False  # a lab has just set aside the rows of a clock that was ahead


class Ports(NamedTuple):
    """A model's attributes. It has the `own` ones only in heatlab's own runs."""

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    own_inputs: tuple[str, ...] = ()
    own_outputs: tuple[str, ...] = ()


class Entity:
    """One instance of a model. It is built as `Model(span, **params)`.

    A user gives it tables. heatlab's own runs hand it objects instead, by the `_` parameters.
    """

    params: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def ports(layout: Layout) -> Ports:
        """Return its attributes, in a run with these signals."""
        raise NotImplementedError

    def step(self, now: Now, signals: Signals) -> Signals:
        """Take a step's inputs, and return all its outputs."""
        raise NotImplementedError

    def close(self) -> None:
        """Release what it holds."""


class StepSimulator(mosaik_api_v3.Simulator):
    """Steps the entities of one model. It starts with `start`, `days`, `timezone` and `seed`."""

    model: ClassVar[str]
    entity: ClassVar[Any]

    def __init__(self) -> None:
        ports = self.entity.ports(ROOM)
        description = {
            "public": True,
            "params": list(dict.fromkeys([*self.entity.params, "name"])),
            "attrs": list(dict.fromkeys(ports.inputs + ports.outputs)),
        }
        super().__init__({"type": "time-based", "models": {self.model: description}})
        self._entities: dict[str, Entity] = {}
        self._outputs: dict[str, Signals] = {}

    def init(
        self,
        sid: str,
        time_resolution: float = 1.0,
        _first_step: int = 0,
        _clock: Callable[[], Now] | None = None,
        _layout: Layout | None = None,
        _rests: bool = False,
        _news_s: frozenset[int] = frozenset(),
        **span: Any,
    ) -> dict[str, Any]:
        self._clock = _clock  # a lab's, whose steps need not follow each other
        self._span = parse(Span, span)
        self._calendar = self._span.start_s, self._span.steps - 1, self._span.timezone, _news_s
        self._first_step = _first_step
        self._sid, self._ticks = sid, ticks_of(sid, time_resolution)
        self._last_step = self._span.steps - 1 if _rests else None  # in a world that may go on
        self._is_bundled = bool(_layout and _layout.actions)
        if _layout is not None:
            attrs = dict.fromkeys(chain(*self.entity.ports(_layout), [BUNDLE] * self._is_bundled))
            self.meta["models"][self.model]["attrs"] = list(attrs)
        return self.meta

    def create(self, num: int, model: str, name: str = "", **params: Any) -> list[dict[str, str]]:
        created = []
        for _ in range(num):
            eid = name if name and name not in self._entities else f"{model}-{len(self._entities)}"
            named = {"name": eid} if "name" in self.entity.params else {}
            self._entities[eid] = self.entity(self._span, **named, **params)
            created.append({"eid": eid, "type": model})
        return created

    def step(self, time: int, inputs: dict[str, Any], max_advance: int) -> int:
        step = self._first_step + time // self._ticks
        now = self._clock() if self._clock else _now(*self._calendar, step)
        for eid, entity in self._entities.items():
            signals: Signals = {}
            for name, sent in inputs.get(eid, {}).items():
                if name == BUNDLE:
                    for bundle in sent.values():
                        signals |= bundle
                else:
                    signals[name] = _one(name, sent)
            try:
                outputs = entity.step(now, signals)
            except LookupError as error:
                self._explain(error, f"{self._sid}.{eid}", now, signals)
                raise
            self._outputs[eid] = outputs | {BUNDLE: outputs} if self._is_bundled else outputs
        return _NEVER if step == self._last_step else time + self._ticks

    def _explain(self, error: LookupError, entity: str, now: Now, signals: Signals) -> None:
        """Raise an InputError if an error comes of how a user has wired it."""
        name = error.args[0] if isinstance(error, KeyError) and error.args else None
        if name in self.entity.ports(ROOM).inputs and name not in signals:
            hint = _WHERE_FROM.get(f"{self.model}.{name}", "connect an output to it")
            raise InputError(f"{entity} has no value for its input {name}; {hint}") from None
        if isinstance(error, IndexError) and not self._clock and now.step >= self._span.steps:
            raise InputError(
                f"{self._sid} was started with days={self._span.days:g}, but the world runs longer"
            ) from None

    def get_data(self, outputs: dict[str, list[str]]) -> dict[str, Signals]:
        return {eid: self._outputs[eid] for eid in outputs}

    def finalize(self) -> None:
        for entity in self._entities.values():
            entity.close()


def ticks_of(sid: str, time_resolution: float) -> int:
    """Return the length of a step in a world's time."""
    ticks = round(STEP_S / time_resolution)
    if abs(ticks * time_resolution - STEP_S) > 1e-9:
        raise InputError(f"{sid}: the world's time_resolution must divide {STEP_S} s")
    return ticks


@lru_cache(maxsize=4)  # every box asks for the same step
def _now(start_s: int, last_step: int, timezone: str, news_s: frozenset[int], step: int) -> Now:
    """`news_s` announce a fleet's requests. A checkpoint there lets it go on without one."""
    time_s = start_s + step * STEP_S
    is_scheduled = is_replan_time(time_s, timezone) or time_s in news_s
    return Now(
        step,
        time_s,
        wall_s(time_s, timezone),
        replans=step == 0 or is_scheduled,
        checkpoints=step > 0
        and (step % STEPS_PER_DAY == 0 or step == last_step or time_s in news_s),
        only_to_begin=step == 0 and not is_scheduled,
    )


def _one(name: str, sent: dict[str, Any]) -> Any:
    if len(sent) == 1:
        (value,) = sent.values()
        return value
    if name == "heat_w":
        return sum(sent.values())
    raise InputError(f"{name} is connected to {' and '.join(sent)}; it takes one source")
