"""What a controller is told, and what it answers. It never learns whether its plant is real."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from heatlab.twin.core.arrays import Bools, Floats, Ints, read_only, stacked_ranges
from heatlab.twin.core.layout import Layout, Signals
from heatlab.twin.core.randomness import seed_of_home
from heatlab.twin.core.time import (
    OUTLOOK_STEPS,
    STEP_S,
    Span,
    quarter_of_day,
    step_times,
    wall_times,
)
from heatlab.twin.home.guard import BackupRule, Band, Comfort
from heatlab.twin.home.tariff import FlexRequest, Objective, TariffTable

if TYPE_CHECKING:
    from heatlab.twin.home.nameplate import Nameplate
    from heatlab.twin.plants.home import HomeTable

Request = bool | Bools | Mapping[str, Any] | None
"""True or False in a room. In a home, actions by name; those left out are left to the unit.

In a fleet each is an array over homes."""

State = dict[str, Any]
"""Nested dicts and lists of JSON values and numeric numpy arrays."""

_KEY = "$past"
_OF_EACH_HOME = ("measured_c", "was_on", "power_w")


def _no_values() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True, eq=False)
class FleetBriefing:
    """What a coordinator is told of its fleet."""

    homes: int
    nameplates: "tuple[Nameplate, ...]" = ()  # rooms have none
    has_limit: bool = False

    @cached_property
    def actions(self) -> dict[str, tuple[Floats, Floats]]:
        """The least and the most of each action in each home: 0 and 0 in one that lacks it."""
        return stacked_ranges([plate.actions for plate in self.nameplates])


@dataclass(frozen=True, kw_only=True)
class Briefing:
    """What a controller is told once. Nothing in it describes the building.

    Attributes
    ----------
    seed
        The run's seed. Draw all random numbers from it, so that a run can be repeated.
    timezone
        The local clock's zone, such as "Europe/Brussels".
    rule
        The backup rule, which may override a request: `latch`, `cooling`, and `min_on_steps` and
        `min_off_steps` [steps of 5 minutes].
    objective
        What counts beside the bill: `start_cost_eur` [EUR a start] and `discomfort_cost_eur_kh`
        [EUR per kelvin-hour outside the band].
    home
        What the labels on a home's devices and its contract say, and the `actions` that may be
        asked for, each with its least and most. It is None in a room. In a fleet it is the
        first home's.
    fleet
        What a `Coordinator` is told: the count of `homes`, their `nameplates`, each of the
        `actions` with arrays of its least and most, and whether the feeder `has_limit`. It is None
        for any other controller.

    Examples
    --------
    >>> import heatlab
    >>> briefing = heatlab.Briefing(seed=1, timezone="Europe/Brussels")
    >>> briefing.rule.cooling, briefing.rule.min_on_steps
    (False, 0)
    """

    seed: int
    timezone: str
    rule: BackupRule = field(default_factory=BackupRule)
    objective: Objective = field(default_factory=Objective)
    home: "Nameplate | None" = None
    fleet: FleetBriefing | None = None

    @classmethod
    def of(
        cls,
        span: Span,
        comfort: Comfort,
        objective: Objective,
        home: "Nameplate | None" = None,
        fleet: FleetBriefing | None = None,
    ) -> Self:
        """Return the briefing for a run."""
        seed, rule = seed_of_home(span.seed, span.home_number), comfort.rule()
        return cls(
            seed=seed,
            timezone=span.timezone,
            rule=rule,
            objective=objective,
            home=home,
            fleet=fleet,
        )

    def of_home(self, number: int) -> Self:
        """Return what a controller of one of a fleet's homes is told, with a seed of its own."""
        assert self.fleet is not None
        home = self.fleet.nameplates[number] if self.fleet.nameplates else None
        return replace(self, seed=seed_of_home(self.seed, number), home=home, fleet=None)


@dataclass(frozen=True, kw_only=True, slots=True)
class Observation:
    """What is known at the start of a step of 5 minutes.

    A `Coordinator` gets arrays over homes in `measured_c`, `was_on`, `power_w` and `readings`.

    Attributes
    ----------
    time_s
        The step's start [s since 1970, UTC].
    quarter
        The quarter of an hour of the local day, 0 to 95.
    measured_c, outdoor_c
        The room sensor's reading, and the outdoor temperature [°C].
    ghi_w_m2
        Global horizontal irradiance [W/m²].
    was_on
        What was applied in the step that just ended, whoever chose it. In a home, whether the
        compressor ran.
    power_w
        The mean electric power of that step [W].
    valid
        False if these readings must not be learned from.
    readings
        The plant's further measurements by name, and a home's ``applied_*`` actions. Powers and
        actions are those of the step that just ended, and NaN at the first. Each is also an
        attribute, as in ``observation.tank_c``.

    Examples
    --------
    >>> import heatlab
    >>> readings = dict(measured_c=20.4, outdoor_c=3.0, ghi_w_m2=0.0, was_on=True, power_w=2000.0)
    >>> seen = heatlab.Observation(time_s=1_733_032_800, quarter=28, **readings)
    >>> seen.quarter / 4, round(seen.power_w / 12)  # the local hour, and the last step's Wh
    (7.0, 167)
    >>> heatlab.Observation(time_s=0, quarter=4, readings={"tank_c": 51.5}, **readings).tank_c
    51.5
    """

    time_s: int
    quarter: int
    measured_c: float
    outdoor_c: float
    ghi_w_m2: float
    was_on: bool
    power_w: float
    valid: bool = True
    readings: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, time_s: int, wall_s: int, signals: Signals, layout: Layout) -> Self:
        """Return what a controller may see of a step's signals."""
        if layout.homes:  # as views, which it cannot write to
            names = (*_OF_EACH_HOME, *layout.readings.names)
            signals = signals | {name: read_only(signals[name], layout.homes) for name in names}
        return cls(
            time_s=time_s,
            quarter=quarter_of_day(wall_s),
            measured_c=signals["measured_c"],
            outdoor_c=signals["outdoor_c"],
            ghi_w_m2=signals["ghi_w_m2"],
            was_on=signals["was_on"] if layout.homes else bool(signals["was_on"]),
            power_w=signals["power_w"],
            valid=signals.get("valid", True),
            readings={name: signals[name] for name in layout.readings.names},
        )

    def each_home(self) -> list[Self]:
        """Return a fleet's observation as that of each home, in plain numbers."""
        shared = {
            n: getattr(self, n) for n in ("time_s", "quarter", "outdoor_c", "ghi_w_m2", "valid")
        }
        own = _rows({name: getattr(self, name) for name in _OF_EACH_HOME})
        readings = _rows(self.readings) or [{} for _ in own]
        return [
            type(self)(**shared, **row, readings=more)
            for row, more in zip(own, readings, strict=True)
        ]

    def __getattr__(self, name: str) -> float:
        if name != "readings" and name in self.readings:  # a copy in the making has none yet
            return self.readings[name]
        raise AttributeError(f"the observation has no {name}", name=name, obj=self)

    def __dir__(self) -> list[str]:
        return [*object.__dir__(self), *self.readings]


@dataclass(frozen=True, kw_only=True)
class Outlook:
    """The coming 36 hours, as known now. Each array has a value a step, the present one first.

    Attributes
    ----------
    time_s
        Each step's start [s since 1970, UTC].
    quarter
        Its quarter of an hour of the local day, 0 to 95.
    outdoor_c, ghi_w_m2
        The forecast of the outdoor temperature [°C] and of global horizontal irradiance [W/m²].
    price_eur_mwh
        What will be paid, tariff included [EUR/MWh].
    price_is_estimate
        True where the price is not published yet.
    extra_eur_mwh
        A cost that counts in the objective, but not on the bill [EUR/MWh].
    low_c, high_c
        The comfort band [°C]; in a home, that of the first zone.
    export_eur_mwh
        What export is paid [EUR/MWh]. It is empty in a room without a meter.
    dimmed_w
        The grid operator's cap on a home's heat pump and battery charging [W], or infinity.
        It is empty in a room.
    bands
        The lower and upper edge [°C] of each of a home's zones, by the zone's name.
    limit_w
        The limit of a fleet's feeder [W], or infinity. It is empty but for a `Coordinator`.
    requests
        The requests to a fleet that are announced and not yet over. Each has a `number`, `start_s`,
        `end_s` and `announced_s` [s since 1970], and `less_w` [W].

    Examples
    --------
    >>> import heatlab, numpy as np
    >>> steps, nil = np.arange(3), np.zeros(3)
    >>> outlook = heatlab.Outlook(
    ...     time_s=300 * steps, quarter=steps // 3, outdoor_c=nil, ghi_w_m2=nil,
    ...     price_eur_mwh=np.array([90.0, 40.0, 70.0]), price_is_estimate=nil > 0,
    ...     extra_eur_mwh=nil, low_c=nil + 20, high_c=nil + 23,
    ... )
    >>> float(outlook.price_eur_mwh[outlook.index(300)])
    40.0
    >>> outlook.index(900) is None
    True
    """

    time_s: Ints
    quarter: Ints
    outdoor_c: Floats
    ghi_w_m2: Floats
    price_eur_mwh: Floats
    price_is_estimate: Bools
    extra_eur_mwh: Floats
    low_c: Floats
    high_c: Floats
    export_eur_mwh: Floats = field(default_factory=_no_values)
    dimmed_w: Floats = field(default_factory=_no_values)
    bands: Mapping[str, tuple[Floats, Floats]] = field(default_factory=dict)
    limit_w: Floats = field(default_factory=_no_values)
    requests: tuple[FlexRequest, ...] = ()

    def __post_init__(self) -> None:  # a stored one has lists
        object.__setattr__(self, "requests", tuple(FlexRequest(*each) for each in self.requests))

    @classmethod
    def of(
        cls,
        now_s: int,
        timezone: str,
        band: Band,
        zones: Mapping[str, Band] | None = None,
        requests: tuple[FlexRequest, ...] = (),
        **feeds: Any,
    ) -> Self:
        """Return the outlook from now on. `feeds` are the fields of forecast and prices.

        In a home, the first of the `zones` takes the place of `band`.
        """
        time_s = step_times(now_s, OUTLOOK_STEPS)
        wall_s = wall_times(time_s, timezone)
        low_c, high_c = (next(iter(zones.values())) if zones else band).at(wall_s)
        arrays = {name: np.array(values) for name, values in feeds.items()}
        arrays |= {"quarter": quarter_of_day(wall_s), "low_c": low_c, "high_c": high_c}
        bands = {name: each.at(wall_s) for name, each in (zones or {}).items()}
        return cls(time_s=time_s, bands=bands, requests=requests, **arrays)

    def index(self, time_s: int) -> int | None:
        """Return the position of a step in the arrays, or None if they do not cover it."""
        position = (time_s - int(self.time_s[0])) // STEP_S
        return position if 0 <= position < len(self.time_s) else None

    def first(self, steps: int) -> Self:
        """Return a shorter outlook."""
        arrays = {
            name: each[:steps] for name, each in vars(self).items() if isinstance(each, np.ndarray)
        }
        bands = {name: (low[:steps], high[:steps]) for name, (low, high) in self.bands.items()}
        return type(self)(bands=bands, requests=self.requests, **arrays)

    def for_a_home(self) -> Self:
        """Return a copy of a fleet's outlook, without the feeder's limit and requests."""
        return copy.deepcopy(replace(self, limit_w=_no_values(), requests=()))


@dataclass(frozen=True, kw_only=True)
class PolicyMap:
    """Where a plan would start a heater that is off: a row a moment, a column a temperature."""

    time_s: Ints
    indoor_c: Floats
    on: Bools

    @staticmethod
    def temperatures(low_c: float, high_c: float) -> Floats:
        """Return the usual columns across a band."""
        return np.linspace(low_c, high_c, 31)


@dataclass(frozen=True)
class Plan:
    """What a home's controller expects, for the report and the status page.

    Attributes
    ----------
    time_s : array of int
        When each of its intervals starts, in seconds since 1970 (UTC).
    series : mapping of str to array of float
        A value for each interval, by the names of the record's columns, such as `heat_w` in W.

    Examples
    --------
    >>> import heatlab, numpy as np
    >>> plan = heatlab.Plan(np.array([0, 3600]), {"heat_w": np.array([2000.0, 0.0])})
    >>> plan.series["heat_w"].tolist()
    [2000.0, 0.0]
    """

    time_s: Ints
    series: Mapping[str, Floats]


@dataclass(frozen=True, kw_only=True)
class Hindsight:
    """All of a home's scenario, which only `optimum` and `informed` get, before the run."""

    span: Span
    home: "HomeTable"  # steered by power, if its plant allows that
    comfort: Comfort
    tariff: TariffTable
    briefing: Briefing
    given: Mapping[str, np.ndarray]  # each step's time, and its true weather, prices and dimming
    new_episode: Callable[[], Any]  # an `Episode` of this very home, to try requests on
    new_log: Callable[[int], Any]  # an `Episode` of so many days of other, synthetic weather


@dataclass(frozen=True, kw_only=True)
class FleetHindsight:
    """All of a fleet's scenario, which only its `optimum` gets, before the run."""

    briefing: Briefing
    given: Mapping[str, np.ndarray]  # as a home's, and `limit_w`
    homes: Sequence[Any]  # each home's `Hindsight`, or each room's `Problem`


class Controller:
    """Base of all controllers. Only `act` must be written.

    A controller is built as `Class(briefing, **settings)`, with the keys of its table in the
    scenario. Its answers are requests, which the backup rule may override.

    Parameters
    ----------
    briefing
        What it is told once. It is kept as `self.briefing`.

    Examples
    --------
    >>> import heatlab
    >>> class Night(heatlab.Controller):
    ...     def act(self, observation):
    ...         return observation.quarter < 24 and observation.measured_c < 22
    >>> night = Night(heatlab.Briefing(seed=1, timezone="UTC"))
    >>> readings = dict(measured_c=21.0, outdoor_c=3.0, ghi_w_m2=0.0, was_on=False, power_w=0.0)
    >>> night.act(heatlab.Observation(time_s=3600, quarter=4, **readings))
    True
    """

    def __init__(self, briefing: Briefing) -> None:
        self.briefing = briefing

    def act(self, observation: Observation) -> Request:
        """Return the request for the step that starts now.

        In a room it is True to ask for heat, or False. In a home it is a dict of actions, such as
        ``{"setpoint_c": 21}``; one that is left out is left to the heat pump's own controller.
        """
        raise NotImplementedError("a controller needs its own act(observation)")

    def replan(self, outlook: Outlook) -> None:
        """Plan anew. Called after `act` at a run's first step, and at 05:00, 13:00 and 21:00."""

    def save_state(self) -> State | None:
        """Return all that is needed to carry on, or None to be replayed from the run's start."""
        return None

    def load_state(self, state: State) -> None:
        """Carry on from what `save_state` returned, maybe at another date or in another room."""
        raise NotImplementedError("it has no load_state")

    def policy_map(self) -> PolicyMap | None:
        """Return a picture of the present plan for the report, if there is one."""
        return None

    def plan(self) -> Plan | None:
        """Return a home's present plan for the report, if there is one."""
        return None


class Promise(NamedTuple):
    """A coordinator's answer to a request, in means over the request's time."""

    expected_w: float  # the feeder's load without the request
    less_w: float


class Coordinator(Controller):
    """Base of the controllers of a whole `[fleet]`. Only `act` must be written.

    It is a `Controller` whose observation and answer hold arrays over homes: in a fleet of rooms
    an array of booleans, and in one of homes a dict of arrays by action, with NaN for what is left
    to the unit. One value stands for all homes. Each home's guard may override it. The outlook has
    the feeder's `limit_w` and `requests`, and the announcement of a request brings a `replan`.

    Parameters
    ----------
    briefing
        What it is told once. `briefing.fleet` has the count of `homes`, and their `nameplates`.

    Examples
    --------
    >>> import heatlab
    >>> class ColdestFirst(heatlab.Coordinator):
    ...     def act(self, observation):
    ...         return observation.measured_c == observation.measured_c.min()
    >>> keys = {"days": 0.25, "fleet.homes": 5, "controllers": [ColdestFirst]}
    >>> result = heatlab.run("demo", keys, progress=False)
    >>> int(result.steps("ColdestFirst")["requested"].max())
    1
    """

    def promises(self) -> Mapping[int, tuple[float, float]]:
        """Return what it promises for each request, by the request's number.

        A promise is the feeder's load that it expects without the request, and the cut in it: both
        in W, as means over the request's time. It is asked after each `replan`, and its first
        promise for a request is the one that is scored.
        """
        return {}

    def notes(self) -> Mapping[str, float]:
        """Return figures of the last `replan` by name, which go into `replans.jsonl`."""
        return {}


class Listener(Protocol):
    """The part of a controller that hears a past."""

    def act(self, observation: Observation) -> Request: ...

    def replan(self, outlook: Outlook) -> None: ...

    def load_state(self, state: State) -> None: ...


@dataclass(frozen=True, eq=False)
class Past:
    """Observations, oldest first, and the outlooks of the steps in which there was a replan.

    It is told to a controller again, so that it knows what it knew, or learns from it.
    """

    observations: list[Observation]
    outlooks: list[Outlook]
    before: State | None = None  # what the controller knew when they began

    def replay(self, controller: Listener) -> None:
        """Call a controller as a run does. What it asks for changes nothing."""
        if self.before is not None:
            controller.load_state(self.before)
        outlooks = {int(outlook.time_s[0]): outlook for outlook in self.outlooks}
        for observation in self.observations:
            controller.act(observation)
            if observation.time_s in outlooks:
                controller.replan(outlooks[observation.time_s])

    def as_state(self) -> State:
        """Return what stands for the state of a controller that saves none."""
        seen = {
            name: np.array([getattr(each, name) for each in self.observations])
            for name in (part.name for part in fields(Observation) if part.name != "readings")
        }
        readings = {
            name: np.array([each.readings[name] for each in self.observations])
            for name in (self.observations[0].readings if self.observations else ())
        }
        outlooks = [vars(outlook) for outlook in self.outlooks]
        told = {"observations": seen, "readings": readings, "outlooks": outlooks}
        return {_KEY: told | {"before": self.before}}

    @classmethod
    def in_state(cls, state: State) -> Self | None:
        """Return the past that `as_state` stored, or None for a controller's own state."""
        if _KEY not in state:
            return None
        told = state[_KEY]
        seen = _rows(told["observations"])
        readings = _rows(told.get("readings", {})) or [{} for _ in seen]
        return cls(
            [Observation(**row, readings=more) for row, more in zip(seen, readings, strict=True)],
            [Outlook(**each) for each in told["outlooks"]],
            told["before"],
        )


def _rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return a table's rows, of plain numbers or, in a fleet's past, of arrays over homes."""
    rows = zip(
        *(each.tolist() if each.ndim == 1 else each for each in columns.values()), strict=True
    )
    return [dict(zip(columns, row, strict=True)) for row in rows]
