"""Finding a controller by its type, and calling it so that its faults are clear.

A type is a `file.py:Class`, or one of `KINDS` (in a home, `HOME_KINDS`), imported at first use.
A fleet also has `FLEET_KINDS`, and runs any other controller once for each home.
"""

import math
import pkgutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from heatlab.controllers.base import (
    Briefing,
    Controller,
    Coordinator,
    FleetHindsight,
    Hindsight,
    Observation,
    Outlook,
    Past,
    Plan,
    PolicyMap,
    Request,
    State,
)
from heatlab.controllers.fleet.each_home import EachHome
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.layout import MOST_HOMES
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import Settings, parse, suggestion
from heatlab.twin.core.time import iso
from heatlab.twin.core.user_code import (
    check_saving,
    check_settings,
    class_in,
    class_in_words,
    describe,
    file_and_class,
    is_custom,
    shown,
)
from heatlab.twin.home.network import mirrored_c
from heatlab.twin.records.checkpoints import pack

MOST_EACH = 2000  # homes in which a plain controller runs, each with its own
# A planner remembers about 1 MB, and a checkpoint holds 500.
_MOST_PLANNERS, _MOST_YARDSTICKS = 300, 100


@dataclass(frozen=True)
class Kind:
    """Where a built-in controller and the table of its settings are defined."""

    controller: str
    settings: str | None = None
    reads_temperatures: bool = True  # as those of a heated room, so cooling needs a mirror
    foresees: str | None = None  # a function of `Hindsight` and the settings, for its first state
    most_homes: int = MOST_EACH  # in a fleet
    for_rooms: "Kind | None" = None  # of a coordinator, if rooms need another

    def table(self) -> type[Settings]:
        """Return the model of its settings."""
        return Settings if self.settings is None else _resolve(self.settings)


KINDS = {
    "thermostat": Kind("rules:Thermostat", reads_temperatures=False),
    "price-rule": Kind(
        "rules:PriceRule",
        "rules:PriceRuleSettings",
        reads_temperatures=False,
    ),
    # A run works out the optimum's timetable beforehand.
    "optimum": Kind("rules:Timetable", reads_temperatures=False, most_homes=_MOST_YARDSTICKS),
    "brl-paper": Kind("mabrl:Learner", "mabrl:BrlPaper", most_homes=_MOST_YARDSTICKS),
    "mabrl-paper": Kind(
        "mabrl:Learner", "room.settings:LearnerSettings", most_homes=_MOST_YARDSTICKS
    ),
    "mabrl": Kind("mabrl:Learner", "mabrl:Mabrl", most_homes=_MOST_PLANNERS),
    "mpc": Kind("mpc:Mpc", "room.settings:PlanningSettings", most_homes=_MOST_PLANNERS),
}
HOME_KINDS = {
    "thermostat": Kind("rules:Thermostat"),
    "mpc": Kind("home.mpc:HomeMpc", "home.mpc:HomeMpcSettings", most_homes=_MOST_PLANNERS),
    "mabrl": Kind(
        "home.mabrl:HomeMabrl", "home.mabrl:HomeMabrlSettings", most_homes=_MOST_PLANNERS
    ),
    "price-rule": Kind("home.rules:PriceRule", "home.rules:PriceRuleSettings"),
    "optimum": Kind(
        "home.rules:Requests", foresees="home.optimum.search:foresee", most_homes=_MOST_YARDSTICKS
    ),
    "informed": Kind(
        "home.informed:Informed", foresees="home.informed:foresee", most_homes=_MOST_YARDSTICKS
    ),
}
FLEET_KINDS = {
    "thermostat": Kind("rules:Thermostat", reads_temperatures=False, most_homes=MOST_HOMES),
    "fleet-mpc": Kind(
        "fleet.mpc:FleetMpc",
        "fleet.mpc:FleetMpcSettings",
        most_homes=_MOST_PLANNERS,
        for_rooms=Kind(
            "fleet.mpc:FleetMpc", "fleet.mpc:RoomFleetMpcSettings", most_homes=_MOST_PLANNERS
        ),
    ),
    "fleet-mabrl": Kind(
        "fleet.mabrl:FleetMabrl", "fleet.mabrl:FleetMabrlSettings", most_homes=MOST_HOMES
    ),
    "optimum": Kind(
        "fleet.optimum:Timetables",
        reads_temperatures=False,
        foresees="fleet.optimum:foresee",
        most_homes=_MOST_PLANNERS,
    ),
}
"""The types that answer for all homes at once."""
FORESEEING = tuple(name for name, kind in HOME_KINDS.items() if kind.foresees)
"""The types that know the future, so that they are yardsticks and could run no real home."""
# What a home lacks, if it refuses one of these actions.
_NEEDS = {
    "tank_setpoint_c": 'a [home.tank] and steering = "setpoint"',
    "heat_pump_w": 'steering = "power"',
    "to_tank": 'a [home.tank] and steering = "power"',
    "sg_ready": 'steering = "sg-ready"',
    "setpoint_c": 'steering = "setpoint"',
    "battery_w": "a [home.battery]",
    "export_limit_w": "a [home.pv]",
}


def kinds_in(home: object, fleet: object = None) -> dict[str, Kind]:
    """Return the built-in types for a scenario's `home` and `fleet`, which may each be None."""
    kinds = KINDS if home is None else HOME_KINDS
    if fleet is None:
        return kinds
    return kinds | {
        name: (kind.for_rooms or kind) if home is None else kind
        for name, kind in FLEET_KINDS.items()
    }


def load_class(kind: str, settings: Mapping[str, Any], table: str) -> type[Controller]:
    """Run the file, and return the class if it is a controller that takes these settings."""
    found, title = class_in(kind, Controller, table, settings), class_in_words(kind)
    if found.act is Controller.act:
        raise InputError(f"{table}: {title} needs a method act(self, observation)")
    check_saving(found, Controller, f"{table}: {title}")
    check_settings(found, "briefing", settings, table)
    return found


def full_settings(
    kind: str, values: Mapping[str, Any], table: str, home: object = None, fleet: object = None
) -> dict[str, Any]:
    """Return a controller's settings, checked and with every default. Errors name `table`."""
    if is_custom(kind):
        return dict(values)
    return parse(_built_in(kind, table, home, fleet).table(), values, table=table).model_dump()


def slips(
    kind: str, values: Mapping[str, Any], home: object = None, fleet: object = None
) -> Iterator[tuple[str, str]]:
    """Yield the `Settings.slips` of a controller's checked settings."""
    if not is_custom(kind):
        yield from parse(kinds_in(home, fleet)[kind].table(), values).slips()


def foreseen(kind: str, hindsight: Hindsight | FleetHindsight, values: Mapping[str, Any]) -> State:
    """Return the first state of a home's or a fleet's controller that knows the whole run."""
    found = kinds_in(hindsight.briefing.home, hindsight.briefing.fleet)[kind]
    assert found.foresees is not None
    return _resolve(found.foresees)(hindsight, parse(found.table(), values))


def build(kind: str, briefing: Briefing, values: Mapping[str, Any], table: str) -> Controller:
    """Return a new controller. In a fleet, a plain one is built for each home."""
    fleet = briefing.fleet
    if is_custom(kind):
        own = load_class(kind, values, table)
        if issubclass(own, Coordinator) and fleet is None:
            raise InputError(
                f"{table}: {class_in_words(kind)} is a Coordinator, and needs a [fleet]"
            )
        if fleet is None or issubclass(own, Coordinator):
            return own(briefing, **values)
        most_homes = MOST_EACH
    else:
        found = _built_in(kind, table, briefing.home, fleet)
        most_homes = found.most_homes
    if fleet and fleet.homes > most_homes:
        name = class_in_words(kind) if is_custom(kind) else kind
        larger = [other for other, its in FLEET_KINDS.items() if its.most_homes >= fleet.homes]
        raise InputError(
            f"{table}: {name} runs at most {most_homes:,} homes, and this fleet has "
            f"{fleet.homes:,}; for so many, take {' or '.join([*larger, 'your own Coordinator'])}"
        )
    if fleet and kind not in FLEET_KINDS:
        return EachHome(briefing, lambda told: build(kind, told, values, table), checked_request)
    settings = parse(found.table(), values, table=table)

    def new(told: Briefing) -> Controller:
        return _resolve(found.controller)(told, *([settings] if found.settings else []))

    mirrors = briefing.rule.cooling and found.reads_temperatures
    return Mirrored(briefing, new) if mirrors else new(briefing)


def _built_in(kind: str, table: str, home: object, fleet: object) -> Kind:
    kinds = kinds_in(home, fleet)
    if kind in FLEET_KINDS and kind not in kinds:
        raise InputError(f"{table}: {kind} coordinates many homes, and needs a [fleet]")
    if kind in KINDS and kind not in kinds:
        raise InputError(f"{table}: {kind} controls only a [room]; a home has {', '.join(kinds)}")
    if kind in HOME_KINDS and kind not in kinds:
        raise InputError(f"{table}: {kind} controls only a [home]; a room has {', '.join(kinds)}")
    if kind not in kinds:
        raise InputError(
            f"{table}.type: {kind!r} is neither a type of controller nor a file.py:Class; "
            f"{suggestion(kind, list(kinds))}"
        )
    return kinds[kind]


def _resolve(name: str) -> Any:
    return pkgutil.resolve_name(f"heatlab.controllers.{name}")


class Mirrored(Controller):
    """Shows a controller the mirror image of a cooled room, which is a heated one."""

    def __init__(self, briefing: Briefing, build: Callable[[Briefing], Controller]) -> None:
        super().__init__(briefing)
        self.heating = build(replace(briefing, rule=replace(briefing.rule, cooling=False)))

    def act(self, observation: Observation) -> Request:
        image = replace(
            observation,
            measured_c=mirrored_c(observation.measured_c),
            outdoor_c=mirrored_c(observation.outdoor_c),
            ghi_w_m2=-observation.ghi_w_m2,
        )
        return self.heating.act(image)

    def replan(self, outlook: Outlook) -> None:
        image = replace(
            outlook,
            outdoor_c=mirrored_c(outlook.outdoor_c),
            ghi_w_m2=-outlook.ghi_w_m2,
            low_c=mirrored_c(outlook.high_c),
            high_c=mirrored_c(outlook.low_c),
        )
        self.heating.replan(image)

    def save_state(self) -> State:
        # Under a key of its own, so that what was learned while cooling cannot start a heater.
        return {"cooling": self.heating.save_state()}

    def load_state(self, state: State) -> None:
        self.heating.load_state(state["cooling"])

    def policy_map(self) -> PolicyMap | None:
        image = self.heating.policy_map()
        if image is None:
            return None
        return replace(image, indoor_c=mirrored_c(image.indoor_c[::-1]), on=image.on[:, ::-1])


class Checked:
    """A controller whose every failure is a HeatlabError that names it, and the step."""

    def __init__(
        self, name: str, kind: str, briefing: Briefing, settings: Mapping[str, Any]
    ) -> None:
        self._name, self._table = name, f"controller.{name}"
        self._path = file_and_class(kind)[0] if is_custom(kind) else None
        # A copy, as the controller could change its briefing.
        self._homes = briefing.fleet.homes if briefing.fleet else None
        told = briefing.fleet or briefing.home
        self._actions = None if told is None or briefing.home is None else tuple(told.actions)
        try:
            self._controller = build(kind, briefing, settings, self._table)
        except HeatlabError as error:
            error.args = (scrubbed(str(error)),)  # the user's code may raise one too
            raise
        except (Exception, SystemExit) as error:
            cause = describe(error, self._path)
            raise InputError(f"{self._table}: cannot be built: {cause}") from error

    @property
    def coordinator(self) -> Coordinator | None:
        """The controller, if it hears a feeder's limit and requests."""
        own = (
            self._controller.heating if isinstance(self._controller, Mirrored) else self._controller
        )
        return own if isinstance(own, Coordinator) else None

    def act(self, observation: Observation) -> Request:
        """Return the request: True or False in a room, and a dict of floats in a home."""
        answer = self._call(observation.time_s, self._controller.act, observation)
        try:
            return checked_request(answer, self._actions, self._homes)
        except ValueError as error:
            raise self._failure(observation.time_s, f"act answered {error}") from None

    def replan(self, outlook: Outlook) -> None:
        """Let it plan anew."""
        self._call(int(outlook.time_s[0]), self._controller.replan, outlook)

    def packed_state(self, time_s: int) -> bytes | None:
        """Return its state in stored form, or None if it saves none."""
        state = self._call(time_s, self._controller.save_state)
        if state is None:
            return None
        if not isinstance(state, dict):
            raise self._failure(time_s, f"save_state answered {shown(state)}, not a dict")
        try:
            return pack(state)
        except (TypeError, RecursionError) as error:
            raise self._failure(time_s, f"save_state: {scrubbed(str(error))}") from None

    def load_state(self, state: State) -> None:
        """Let it carry on from a saved state."""
        if past := Past.in_state(state):  # of a controller that saves none
            past.replay(self)
            return
        try:
            self._controller.load_state(state)
        except (Exception, SystemExit) as error:
            cause = describe(error, self._path)
            if isinstance(error, KeyError):
                lacking = scrubbed(str(error))
                cause = f"it lacks {lacking}; was it saved by another type of controller?"
            raise InputError(
                f"{self._table}.state: this controller cannot start from it: {cause}"
            ) from error

    def policy_map(self, time_s: int) -> PolicyMap | None:
        """Return the picture of its plan, if it has one."""
        policy = self._call(time_s, self._controller.policy_map)
        if policy is None:
            return None
        try:
            times_s, indoor_c = np.asarray(policy.time_s, int), np.asarray(policy.indoor_c, float)
            on = np.asarray(policy.on, bool)
            if on.shape == (*times_s.shape, *indoor_c.shape) and on.ndim == 2:
                return PolicyMap(time_s=times_s, indoor_c=indoor_c, on=on)
        except (AttributeError, TypeError, ValueError):
            pass
        raise self._failure(
            time_s, "policy_map must answer a PolicyMap with a row a time, a column a temperature"
        )

    def plan(self, time_s: int) -> Plan | None:
        """Return a home's plan, if it has one."""
        plan = self._call(time_s, self._controller.plan)
        if plan is None:
            return None
        try:
            times_s = np.asarray(plan.time_s, int)
            series = {str(name): np.asarray(each, float) for name, each in plan.series.items()}
            if all(each.shape == (len(times_s),) for each in (times_s, *series.values())):
                return Plan(times_s, series)
        except (AttributeError, TypeError, ValueError):
            pass
        raise self._failure(time_s, "plan must answer a Plan whose series have a value a time")

    def remarks(self, time_s: int) -> dict[str, Any]:
        """Return a coordinator's `promises` and `notes` after a replan, as JSON values."""
        if (own := self.coordinator) is None:
            return {}
        promises, notes = self._call(time_s, own.promises), self._call(time_s, own.notes)
        try:
            made = [
                {
                    "request": int(number),
                    "expected_w": _finite(expected_w),
                    "less_w": _finite(less_w),
                }
                for number, (expected_w, less_w) in promises.items()
            ]
        except (AttributeError, TypeError, ValueError):
            wanted = "a dict of two finite numbers for each request's number"
            raise self._failure(
                time_s, f"promises answered {shown(promises)}, not {wanted}"
            ) from None
        try:
            noted = {str(name): _finite(value) for name, value in notes.items()}
        except (AttributeError, TypeError, ValueError):
            cause = f"notes answered {shown(notes)}, not a dict of finite numbers"
            raise self._failure(time_s, cause) from None
        return {key: said for key, said in (("promises", made), ("notes", noted)) if said}

    def _call(self, time_s: int, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except AnswerError as error:  # of one of a fleet's homes
            raise self._failure(time_s, f"act answered {error}") from None
        except (Exception, SystemExit) as error:
            name = getattr(method, "__name__", "it")
            raise self._failure(time_s, f"{name} raised {describe(error, self._path)}") from error

    def _failure(self, time_s: int, cause: str) -> HeatlabError:
        own = self._controller
        home = (
            f" in home {own.number}" if isinstance(own, EachHome) and own.number is not None else ""
        )
        return HeatlabError(
            f"controller {self._name} failed{home} at the step {iso(time_s)}: {cause}"
        )


class AnswerError(ValueError):
    """What is wrong with a controller's answer, which it begins by showing."""


def checked_request(
    answer: Any, actions: tuple[str, ...] | None, homes: int | None = None
) -> Request:
    """Return an answer in plain types, or raise an AnswerError.

    `actions` are those that a home allows, or None in a room. `homes` counts a fleet's.
    """
    if actions is None:
        if homes and not isinstance(answer, Mapping | int):
            return _of_each_home("", answer, homes, is_switch=True) == 1
        if isinstance(answer, int | np.integer | np.bool_) and answer in (0, 1):
            return bool(answer)
        hint = "; only a [home] takes named actions" * isinstance(answer, Mapping)
        raise AnswerError(f"{shown(answer)}, not True or False{hint}")
    if answer is None:
        return {}
    if not isinstance(answer, Mapping):
        raise AnswerError(
            f"{shown(answer)}, but a home takes a dict with any of {', '.join(actions)}; "
            f"{{}} leaves all to the heat pump's own controller"
        )
    for name in answer:
        if name in _NEEDS and name not in actions:
            raise AnswerError(f"{name}, which needs {_NEEDS[name]}; here are {', '.join(actions)}")
        if name not in actions:
            raise AnswerError(
                f"{shown(name)}, which is no action; {suggestion(str(name), [*actions])}"
            )
    asked = {name: value for name, value in answer.items() if value is not None}
    if homes:
        return {name: _of_each_home(f"{name} = ", value, homes) for name, value in asked.items()}
    return {name: _number(name, value) for name, value in asked.items()}


def _of_each_home(prefix: str, answer: Any, homes: int, is_switch: bool = False) -> Floats:
    """Return a coordinator's values as a new array over homes."""
    with suppress(TypeError, ValueError):
        values = np.asarray(answer)
        if values.shape in ((), (homes,)) and values.dtype.kind in "biuf":
            values = np.full(homes, values, float)
            if ((values == 0) | (values == 1) if is_switch else ~np.isinf(values)).all():
                return values
    wanted = "True or False" if is_switch else "a finite number or NaN"
    size = f" of shape {answer.shape}" if isinstance(answer, np.ndarray) else ""
    raise AnswerError(f"{prefix}{shown(answer)}{size}, not {wanted} for each of {homes:,} homes")


def _finite(value: Any) -> float:
    if not math.isfinite(value):
        raise ValueError("not finite")
    return float(value)


def _number(name: str, value: Any) -> float:
    is_switch = isinstance(value, bool | np.bool_)
    is_number = isinstance(value, float | int | np.floating | np.integer) and not is_switch
    with suppress(OverflowError):
        if (is_number or (is_switch and name == "to_tank")) and math.isfinite(value):
            return float(value)
    raise AnswerError(
        f"{name} = {shown(value)}, not a finite number; to ask for nothing, leave {name} out"
    )


class _Planning(Protocol):
    """A checked controller, here or in a worker."""

    def replan(self, outlook: Outlook) -> None: ...

    def policy_map(self, time_s: int) -> PolicyMap | None: ...

    def plan(self, time_s: int) -> Plan | None: ...

    def remarks(self, time_s: int) -> dict[str, Any]: ...


def replanned(controller: _Planning, outlook: Outlook, with_map: bool) -> dict[str, Any]:
    """Let a controller plan anew, and return its line of `replans.jsonl`."""
    time_s, began_s = int(outlook.time_s[0]), time.perf_counter()
    controller.replan(outlook)
    record = {"time": iso(time_s), "duration_s": round(time.perf_counter() - began_s, 6)}
    if with_map and (policy := plain_map(controller, time_s)):
        record["policy_map"] = policy
    if with_map and outlook.bands and (plan := plain_plan(controller, time_s)):
        record["plan"] = plan
    return record | (controller.remarks(time_s) if len(outlook.limit_w) else {})


def plain_plan(controller: _Planning, time_s: int) -> dict[str, Any] | None:
    """Return a home's plan in force as JSON values, if there is one."""
    if not (plan := controller.plan(time_s)):
        return None
    series = {
        name: [value if math.isfinite(value) else None for value in values.round(3).tolist()]
        for name, values in plan.series.items()
    }
    return {"time_s": plan.time_s.tolist(), **series}


def plain_map(controller: _Planning, time_s: int) -> dict[str, Any] | None:
    """Return the policy map of the plan in force as JSON values, if there is one."""
    if (policy := controller.policy_map(time_s)) is None:
        return None
    return {
        "time_s": policy.time_s.tolist(),
        "indoor_c": policy.indoor_c.round(3).tolist(),
        "on": ["".join("01"[on] for on in row) for row in policy.on.tolist()],
    }
