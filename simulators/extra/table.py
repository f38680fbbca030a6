"""The `[simulator.NAME]` tables, and the signals that they add. Nothing here starts one."""

import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from heatlab.twin.core.errors import InputError
from heatlab.twin.core.layout import APPLIED, REQUESTED, SIGNAL_NAME, Layout, Signal
from heatlab.twin.core.settings import FilePath, Settings, suggestion
from heatlab.twin.core.user_code import (
    beside,
    check_storable,
    code_and_data,
    file_and_class,
    holds_a_secret,
    is_custom,
    named_files,
    names_a_file,
)
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.plants.declaration import HEATLABS

MOST_SIMULATORS = 16
ADDRESS = "%(addr)s"
MARKET, PRICE, EXPORT = "market_eur_mwh", "price_eur_mwh", "export_eur_mwh"
FORECAST = "forecast_"

FLOWS = ("load_w", "pv_w", "gain_w")
"""Outputs that add to the meter or to the room's heat. Several simulators may give each."""
FEEDS = (*WEATHER, MARKET, PRICE, EXPORT)
"""Outputs that take the place of the scenario's weather and prices."""
FORECASTS = tuple(FORECAST + name for name in FEEDS)
CLOCK = ("time_s", "hour", "weekday")
"""What can be read besides the columns of the record."""

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_PASSED = re.compile(  # between the boxes, so that no output can have these names
    "hour|weekday|news|fed|shown|heat_w|replan|forecast(_.*)?|known_prices|coming_weather"
    "|.*_state|extra_.*|.*_(low|high)_c|estimate_c|error_k|drifting"
)
_UNIT = "_(kw|mw|power|power_k?w|c|k|temp|temperature|eur|eur_kwh|ct_kwh)$"
_Text = Annotated[str, Field(min_length=1, max_length=200)]
_Number = Annotated[float, Field(ge=-1e12, le=1e12)]


def _or_only(key: str) -> BeforeValidator:
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


class _Scaled(Settings):
    scale: _Number = 1
    """The value is multiplied by this on its way, as from kW to W."""
    offset: _Number = 0
    """Then this is added, as from K to °C."""


class Input(_Scaled):
    """What an attribute of a simulator reads. Plain text is the signal's name."""

    signal: _Text
    """A column of `steps.csv`, or `time_s`, `hour` or `weekday`."""


class Output(_Scaled):
    """A signal that a simulator gives. Plain text is the attribute's name."""

    attr: _Text
    """The attribute."""
    unit: str = Field(default="", max_length=30)
    """The unit of a new signal, for the report."""
    hidden: bool = False
    """Record a new signal, but show it to no controller."""
    every_s: int = Field(default=300, ge=300, le=86_400, multiple_of=300)
    """How far apart the values of a forecast are."""


class Action(Settings):
    """Something that a home's controllers may ask of a simulator."""

    attr: _Text
    """The attribute that gets it."""
    least: _Number = 0
    """A lower request is raised to this."""
    most: _Number
    """A higher one is lowered to this."""
    default: _Number | None = None
    """What it gets when nothing is asked. Without this key, it then gets no such input."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        default = self.least if self.default is None else self.default
        if not (self.least < self.most and self.least <= default <= self.most):
            raise ValueError("least must be below most, and any default between them")
        return self


class SimulatorTable(Settings):
    """A mosaik simulator, of which each controller gets its own copy with one entity."""

    python: str | None = Field(default=None, max_length=5000)
    """A class to run in this process: `file.py:Class`, or `module:Class` if it is installed."""
    cmd: str | None = Field(default=None, max_length=5000)
    """A command in its place. `%(addr)s` is where to connect, and `%(python)s` heatlab's Python."""
    cwd: FilePath = Field(default=".", validate_default=True)
    """Where the command runs, and where files that `init` and `params` name are found."""
    model: _Text | None = None
    """The model to create, if it has several public ones."""
    child: _Text | None = None
    """The id of a child entity, to wire in place of the created one."""
    time_resolution: float = Field(default=1, ge=0.001, le=86_400)
    """The seconds in one tick of its time."""
    timeout_s: float = Field(default=60, gt=0, le=1e6)
    """How long it may take to start, or to answer one call."""
    init: dict[str, Any] = Field(default={}, max_length=1000)
    """The keywords of its `init`. The texts `%(start)s` and `%(seed)s` stand for the run's."""
    params: dict[str, Any] = Field(default={}, max_length=1000)
    """The model's parameters, likewise."""
    inputs: dict[_Text, Annotated[Input, _or_only("signal")]] = Field(default={}, max_length=200)
    outputs: dict[_Text, Annotated[Output, _or_only("attr")]] = Field(default={}, max_length=200)
    actions: dict[_Text, Action] = Field(default={}, max_length=50)
    world: bool = False
    """Written by `heatlab.wire`: these outputs came from the user's own world."""

    @field_validator("python")
    @classmethod
    def _names_a_class(cls, kind: str | None, info: ValidationInfo) -> str | None:
        folder = (info.context or {}).get("folder", Path())
        named = re.fullmatch(r"(\w{1,200}):(\w+)", kind or "")
        if named and (folder / f"{named[1]}.py").is_file():  # as a mosaik script would find it
            kind = f"{named[1]}.py:{named[2]}"
        if kind and is_custom(kind) and "\0" not in kind:
            return beside(folder, kind)
        if kind is not None and not re.fullmatch(r"[\w.]+:\w+", kind):
            raise ValueError("should be file.py:Class, or module:Class")
        return kind

    @field_validator("cmd")
    @classmethod
    def _can_connect(cls, cmd: str | None) -> str | None:
        if cmd is not None and (ADDRESS not in "".join(shlex.split(cmd)) or "\0" in cmd):
            raise ValueError(f'should hold {ADDRESS}, as in "%(python)s car.py {ADDRESS}"')
        words = shlex.split(cmd or "")
        flags = [(flag, value) for flag, value in pairwise(words) if flag.startswith("-")]
        pairs = [word.split("=", 1) for word in words if "=" in word]
        given = {name: value for name, value in (*flags, *pairs) if value[:1] not in "-%"}
        if holds_a_secret([given, words]):
            raise ValueError(
                "this seems to hold a secret, and a run folder keeps the command; "
                "let the program read it from an environment variable"
            )
        return cmd

    @model_validator(mode="after")
    def _starts_one_way(self) -> Self:
        if bool(self.python) + bool(self.cmd) + self.world != 1:
            raise ValueError("give either python or cmd")
        attrs = [*self.inputs, *(action.attr for action in self.actions.values())]
        for attr in (attr for attr in attrs if attrs.count(attr) > 1):
            raise ValueError(f"the attribute {attr} is wired twice; an action needs no input")
        return self

    @property
    def title(self) -> str:
        """What it runs, without a user's folders and arguments."""
        if self.cmd:
            words = [word for word in shlex.split(self.cmd) if word.endswith((".py", ".jar"))]
            return Path((words or shlex.split(self.cmd))[0]).name.replace("%(python)s", "python")
        return Path(self.python).name.removeprefix("<python>:") if self.python else "your own world"

    @property
    def changes_the_bill(self) -> bool:
        """Whether it bears on bill or plant, and does more than watch or forecast."""
        return bool(self.actions) or not self.outputs.keys().isdisjoint((*FLOWS, *FEEDS))

    def is_over_step(self, name: str) -> bool:
        """Tell whether an output is known only once a step has run."""
        return name.endswith("_w") or bool(self.actions)

    def files_in_cwd(self) -> list[Path]:
        """Return the files that its command and keywords name, and what a script there needs."""
        program, *words = shlex.split(self.cmd) if self.cmd else [""]
        scripts = set(named_files([*words, *(f"{word}.py" for word in words)], self.cwd))
        scripts |= set(named_files(program, self.cwd)) if program.endswith(".py") else set()
        needed = (code_and_data(file) if file.suffix == ".py" else {file} for file in scripts)
        return sorted(set(named_files([self.init, self.params], self.cwd)).union(*needed))

    def files(self) -> list[Path]:
        """Return its code and the files that the table names, as far as they are the user's."""
        path = file_and_class(self.python or "")[0] if names_a_file(self.python or "") else None
        named = {*named_files([self.init, self.params], self.cwd)}
        named |= {*named_files(shlex.split(self.cmd or "")[1:], self.cwd)}
        found = {*self.files_in_cwd(), *(code_and_data(path) if path else ())}
        # Any other file that its code names may be one that it writes.
        return sorted(file for file in found if file.suffix == ".py" or file in named)


Tables = Mapping[str, SimulatorTable]


def given_by(tables: Tables) -> set[str]:
    """Return the names of all outputs."""
    return {name for table in tables.values() for name in table.outputs}


def feed_a_meter(tables: Tables) -> bool:
    """Tell whether they give load or PV, for which a room gets a meter."""
    return not given_by(tables).isdisjoint(("load_w", "pv_w"))


def ranges_of(tables: Tables) -> dict[str, list[float]]:
    """Return the least and the most of each action."""
    actions = (each for table in tables.values() for each in table.actions.items())
    return {name: [float(action.least), float(action.most)] for name, action in actions}


def near_misses(tables: Tables) -> Iterator[str]:
    """Yield a line for each output that is only recorded, but is named as if it were billed."""
    given = given_by(tables)
    unused = {name.partition("_")[0]: name for name in (*FLOWS, *FEEDS) if name not in given}
    if MARKET in given:
        unused.pop("price", None)
    for name in sorted(given.difference(FLOWS, FEEDS)):
        if meant := unused.get(re.sub(_UNIT, "", name)):
            yield f"the signal {name} is only recorded; to act on the run, it must be {meant}"


def coupled_layout(layout: Layout, tables: Tables) -> Layout:
    """Return a plant's signals with those of the simulators."""
    flows = ["gain_w"] * ("gain_w" in given_by(tables))
    if not layout.actions and feed_a_meter(tables):
        flows += ["load_w", "pv_w", "meter_w"]
        layout = layout.with_signals(Signal(EXPORT, "EUR/MWh", role="disturbance"))
    further = [
        Signal(
            name,
            output.unit or "W" * name.endswith("_w") or "°C" * name.endswith("_c"),
            over_step=table.is_over_step(name),
            hidden=output.hidden,
        )
        for table in tables.values()
        for name, output in table.outputs.items()
        if name not in (*FLOWS, *FEEDS, *FORECASTS)
    ]
    layout = layout.with_signals(*(Signal(name, "W", over_step=True) for name in flows), *further)
    actions = (Signal(name, "W" * name.endswith("_w")) for name in ranges_of(tables))
    return replace(layout.with_actions(*actions), is_coupled=True)


def check_wiring(tables: Tables, layout: Layout, plant: str) -> None:
    """Raise a ValueError for all that cannot be wired to a plant with these signals.

    `plant` is the name of one that may not hear of another's weather or heat, or is empty.
    """
    faults = [
        f"simulator.{name[:60]}: a name has up to 64 letters, digits, - and _"
        for name in tables
        if not _NAME.fullmatch(name)
    ]
    taken: set[str] = set()
    for name, table in tables.items():
        try:
            for key in ("init", "params"):
                check_storable(getattr(table, key), f"simulator.{name}.{key}")
        except InputError as error:
            faults.append(str(error))
        found = [
            *_output_faults(table, layout, plant, taken, feed_a_meter(tables)),
            *_action_faults(table, layout, taken),
        ]
        faults += [f"simulator.{name}.{key}: {why}" for key, why in found]
    if not faults:
        known = [*coupled_layout(layout, tables).names, *CLOCK]
        known.remove("quality")
        faults += [
            f"simulator.{name}.inputs.{attr}: {wire.signal!r} is no signal of this run; "
            + suggestion(wire.signal, known)
            for name, table in tables.items()
            for attr, wire in table.inputs.items()
            if wire.signal not in known
        ]
    if faults:
        raise ValueError("\n".join(faults))


def _output_faults(
    table: SimulatorTable, layout: Layout, plant: str, taken: set[str], has_meter: bool
) -> Iterator[tuple[str, str]]:
    is_home = bool(layout.actions)
    for name in table.outputs:
        is_known, quantity = name in (*FLOWS, *FEEDS, *FORECASTS), name.removeprefix(FORECAST)
        is_reserved = name in layout.names or HEATLABS.fullmatch(name) or _PASSED.fullmatch(name)
        causes = {
            "a signal's name has small letters, digits and _, as in car_w; "
            "the attribute's name goes after the =": not SIGNAL_NAME.fullmatch(name),
            f"this name is heatlab's; choose another, or one of "
            f"{', '.join((*FLOWS, *FEEDS, *FORECASTS))}": is_reserved and not is_known,
            "another simulator gives it too": name in taken and name not in FLOWS,
            "a [room] has nothing to export until a simulator gives pv_w": quantity == EXPORT
            and not (is_home or has_meter),
            "the room's plant has a signal of this name": not is_home
            and name in FLOWS
            and not {name, "load_w", "pv_w", "meter_w"}.isdisjoint(layout.names),
            f"{plant} may read its weather beforehand; name a file in [weather]": name in WEATHER
            and plant,
            f"{plant} takes no heat from outside": name == "gain_w" and is_home and plant,
            "a simulator with actions steps after the controller, which needs this first; "
            "give it a simulator of its own": quantity in FEEDS and table.actions,
        }
        yield from [(f"outputs.{name}", why) for why, holds in causes.items() if holds][:1]
        taken.add(name)


def _action_faults(
    table: SimulatorTable, layout: Layout, taken: set[str]
) -> Iterator[tuple[str, str]]:
    for name in table.actions:
        if not layout.actions:
            yield f"actions.{name}", "a room's controller answers True or False; use a [home]"
        elif not SIGNAL_NAME.fullmatch(name):
            yield f"actions.{name}", "an action's name has small letters, digits and _"
        elif REQUESTED + name in layout.names or APPLIED + name in taken:
            yield f"actions.{name}", "the run has an action of this name already"
        taken.add(APPLIED + name)
