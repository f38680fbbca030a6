"""The signals of a run, each declared once.

The columns of `steps.csv`, InfluxDB's fields, mosaik's attributes, the Gymnasium space and what a
device may plausibly read all derive from a layout.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import or_
from typing import Any, Literal

Signals = dict[str, Any]
"""Values by their signals' names: numbers, or arrays over homes."""

Kind = Literal["level", "switch", "setpoint", "words"]
Role = Literal["measurement", "action", "disturbance", "score", "total"]

REQUESTED, APPLIED = "requested_", "applied_"  # before the name of an action

MOST_HOMES = 20_000  # in a fleet

ZERO_C_K, J_PER_KWH = 273.15, 3.6e6  # for what comes in other units than a signal's

SIGNAL_NAME = re.compile(r"[a-z][a-z0-9_]*")  # needs no quoting in CSV or line protocol


@dataclass(frozen=True)
class Signal:
    """A value that each step has."""

    name: str
    unit: str = ""
    bounds: tuple[float, float] = (-math.inf, math.inf)  # beyond them a reading is a fault
    kind: Kind = "level"
    role: Role = "measurement"
    over_step: bool = False  # known once the step has run; if not, as it begins
    decimals: int = 6  # in the record
    hidden: bool = False  # a truth that only the record gets, and no controller or agent

    def __post_init__(self) -> None:
        if not SIGNAL_NAME.fullmatch(self.name) or self.name == "time":
            raise ValueError(f"{self.name!r} cannot name a signal; choose one such as co2_ppm")
        if self.decimals < 1:  # the record tells a level from a switch by its decimal point
            raise ValueError(f"the signal {self.name} needs at least one decimal")


@dataclass(frozen=True)
class Layout:
    """Signals in the order of the record. A plant adds its own to the room's:

    >>> layout = ROOM + Signal("co2_ppm", "ppm", (0, 5000))
    >>> layout.select("measurement", over_step=False).names
    ('indoor_c', 'measured_c', 'co2_ppm')
    >>> layout.further.names
    ('co2_ppm',)

    A home has named actions, each with a column for the request and one for what was applied:

    >>> layout = ROOM.with_actions(Signal("setpoint_c", "°C", kind="setpoint"))
    >>> layout.actions, layout.further.names
    (('setpoint_c',), ('requested_setpoint_c', 'applied_setpoint_c'))
    """

    signals: tuple[Signal, ...]
    is_coupled: bool = False  # to extra simulators, through which weather and prices then pass
    homes: int | None = None  # of a fleet, whose measurements and actions are arrays

    def __post_init__(self) -> None:
        for name in self.names:
            if self.names.count(name) > 1:
                raise ValueError(f"the signal {name} is declared twice")

    def __iter__(self) -> Iterator[Signal]:
        return iter(self.signals)

    def __getitem__(self, name: str) -> Signal:
        return {signal.name: signal for signal in self}[name]

    def __add__(self, signal: Signal) -> "Layout":
        if signal.role != "measurement" or signal.kind == "words":
            raise ValueError(f"the signal {signal.name} must be a measurement, and a number")
        return Layout((*self.signals, signal))

    def with_signals(self, *signals: Signal) -> "Layout":
        """Return it with more signals, of any role."""
        return Layout((*self.signals, *signals))

    def with_actions(self, *actions: Signal) -> "Layout":
        """Return it with both columns of each action. They hold numbers, or NaN for none."""
        columns = (
            replace(action, name=stage + action.name, role="action", kind=_numeric(action.kind))
            for action in actions
            for stage in (REQUESTED, APPLIED)
        )
        return self.with_signals(*columns)

    def for_fleet(self, homes: int) -> "Layout":
        """Return it with the further columns that a fleet's record has."""
        names = ["limit_w", "coldest_c", "too_cold_kh", "too_warm_kh", "starts", "overridden"]
        names += ["worst_too_cold_kh", "worst_too_warm_kh"]
        if self.actions:
            names += ["import_w", "export_w", "peak_eur", "heating_cost_eur", "battery_gain_eur"]
            names += ["worst_hot_water_short_kwh"]
        totals = (
            Signal(
                name,
                kind="switch" if name == "overridden" else "level",
                role="total",
                decimals=6 if name.endswith(("_w", "_c")) else 9,
            )
            for name in names
        )
        return Layout((*self.signals, *totals), homes=homes)

    @cached_property
    def of_a_home(self) -> "Layout":
        """The signals that each of a fleet's homes has."""
        return Layout(tuple(s for s in self if s.role != "total")) if self.homes else self

    @cached_property
    def actions(self) -> tuple[str, ...]:
        """The names of its actions, as a controller answers them. A room has only its switch."""
        names = self.select("action").names
        return tuple(name.removeprefix(REQUESTED) for name in names if name.startswith(REQUESTED))

    @cached_property
    def readings(self) -> "Layout":
        """What `Observation.readings` holds. `over_step` marks those of the step before."""
        measured = (s for s in self.further.select("measurement") if not s.hidden)
        applied = (replace(self[APPLIED + name], over_step=True) for name in self.actions)
        return Layout((*measured, *applied))

    def requests(self, answer: Any) -> Signals:
        """Return a controller's checked answer as signals. An action that it left out is NaN.

        >>> ROOM.with_actions(Signal("a_w"), Signal("b_w")).requests({"b_w": 5.0})
        {'requested': True, 'requested_a_w': nan, 'requested_b_w': 5.0}
        """
        if not self.actions:
            return {"requested": answer}
        asked: Mapping[str, float] = answer or {}
        columns = {REQUESTED + name: asked.get(name, math.nan) for name in self.actions}
        if self.homes and asked:  # NaN is unequal to itself
            return {"requested": reduce(or_, (each == each for each in asked.values()))} | columns
        return {"requested": bool(asked)} | columns

    @cached_property
    def bands(self) -> tuple[str, ...]:
        """The edges of the comfort bands, which the guard gives."""
        return tuple(s.name for s in self.select("disturbance") if s.kind == "setpoint")

    @cached_property
    def decided(self) -> tuple[str, ...]:
        """What the guard makes of the named actions."""
        return tuple(APPLIED + name for name in self.actions)

    @cached_property
    def terms(self) -> tuple[str, ...]:
        """The further disturbances, which come with the prices: a home's terms with the grid."""
        return tuple(n for n in self.further.select("disturbance").names if n not in self.bands)

    @cached_property
    def carried(self) -> tuple[str, ...]:
        """The readings that tell of the step before, so that a checkpoint has to keep them."""
        return tuple(signal.name for signal in self.readings if signal.over_step)

    @cached_property
    def spellings(self) -> tuple[tuple[str, Callable[[Any], str]], ...]:
        """Each name, and what turns its value into a cell of the record."""
        plain: dict[str, Any] = {"switch": lambda on: "1" if on else "0", "words": str}
        if self.homes:  # a switch is then the count of homes in which it is on
            plain["switch"] = "%d".__mod__
        return tuple((s.name, plain.get(s.kind, f"%.{s.decimals}f".__mod__)) for s in self)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(signal.name for signal in self)

    @cached_property
    def further(self) -> "Layout":
        """The signals that a plain room lacks."""
        return Layout(tuple(signal for signal in self if signal.name not in ROOM.names))

    def select(self, role: Role, over_step: bool | None = None) -> "Layout":
        """Return the signals of a role; with `over_step`, only those of that timing."""
        chosen = (s for s in self if s.role == role and over_step in (None, s.over_step))
        return Layout(tuple(chosen))


def _numeric(kind: Kind) -> Kind:
    return "level" if kind == "switch" else kind


ROOM = Layout(
    (
        Signal("indoor_c", "°C", hidden=True),  # only a simulation knows it
        Signal("measured_c", "°C", (-20, 60)),
        Signal("outdoor_c", "°C", (-70, 60), role="disturbance"),
        Signal("ghi_w_m2", "W/m²", (-50, 2000), role="disturbance"),
        Signal("price_eur_mwh", "EUR/MWh", role="disturbance"),
        Signal("low_c", "°C", kind="setpoint", role="disturbance"),
        Signal("high_c", "°C", kind="setpoint", role="disturbance"),
        Signal("requested", bounds=(0, 1), kind="switch", role="action"),
        Signal("applied", bounds=(0, 1), kind="switch", role="action"),
        Signal("power_w", "W", (-50, 1e6), over_step=True),
        Signal("cost_eur", "EUR", role="score", over_step=True, decimals=9),
        Signal("quality", kind="words", role="score", over_step=True),
        Signal("objective_eur", "EUR", role="score", over_step=True, decimals=9),
    )
)
