"""A study's file, and the axes that it varies."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.scenarios.schema.files import BUNDLED, Named, find, in_plain_types
from heatlab.scenarios.study.folder import AS_IT_IS, OPTION, RESERVED, Cell, Parameter
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.randomness import generator
from heatlab.twin.core.settings import Settings, known_format, parse, suggestion
from heatlab.twin.core.toml import read_values

FORMAT = 1
_MOST_CASES = 10_000
BUNDLED_STUDIES = BUNDLED / "studies"
_OWN_KEYS = ("seeds", "samples", "sample_seed", "months", "case_timeout_s", "title", "scenario")
Seed = Annotated[int, Field(ge=0, lt=2**63)]
_MOST_KEYS = 200


class Range(Settings):
    """Where a key of `[random]` is drawn from, evenly."""

    low: Any
    """The lowest number, or the first date."""
    high: Any
    """The highest number, or the last date."""
    log: bool = False
    """Draws evenly on a logarithmic scale, so that halving is as likely as doubling."""
    integer: bool = False
    """Draws whole numbers."""

    @model_validator(mode="after")
    def _is_a_range(self) -> Self:
        kinds = {type(self.low), type(self.high)}
        if not (kinds <= {int, float} and abs(self.high - self.low) < math.inf) and kinds != {date}:
            hint = ", without a time" * (datetime in kinds)
            raise ValueError(f"low and high should be two numbers, or two dates{hint}")
        if self.low >= self.high:
            raise ValueError("low should be below high")
        if self.log and (kinds == {date} or self.low <= 0):
            raise ValueError("log needs numbers above 0")
        if self.integer and kinds != {int}:
            raise ValueError("integer needs whole numbers as low and high")
        return self


class Option(Settings):
    """Something to buy or to change, which is set against the scenario as it is."""

    set: dict[str, Any] = Field(min_length=1)
    """The keys of the scenario that it changes."""
    price_eur: float = Field(default=0, ge=0, le=1e9)
    """What it costs, once."""
    life_years: float = Field(default=15, gt=0, le=100)
    """How long it has to earn that back."""


class Study(Settings):
    """A base scenario, and what to vary in it. Every combination is a case."""

    format: Annotated[int, known_format(FORMAT)] = FORMAT
    """The version of this file's format."""
    title: str = Field(default="", max_length=150)
    """The heading of the report. The default is the file's name."""
    scenario: str = Field(min_length=1)
    """The base: a scenario file, or a bundled scenario."""
    seeds: list[Seed] = Field(default=[])
    """Each combination runs with each of these. The default is the scenario's own seed."""
    set: dict[str, Any] = Field(default={})
    """Keys of the scenario that are changed in every case."""
    grid: dict[str, Any] = Field(default={})
    """Keys of the scenario, each with a list of values."""
    together: dict[str, dict[str, dict[str, Any]]] = Field(default={})
    """Keys that change together. Each `[together.NAME.LABEL]` holds one choice for NAME."""
    option: dict[str, Option] = Field(default={}, max_length=50)
    months: Annotated[int, Field(ge=1, le=12)] | None = None
    """Runs this many calendar months, spread over the year as far as the data covers it."""
    random: dict[str, Any] = Field(default={})
    """Keys of the scenario to draw at random, each from a list or from a range."""
    samples: int = Field(default=20, ge=1, le=_MOST_CASES)
    """How many times the keys of `[random]` are drawn. More samples keep the earlier ones."""
    sample_seed: Seed = 1
    """What those draws follow from."""
    case_timeout_s: Annotated[float, Field(gt=0, le=1e8)] | None = None
    """A case that takes longer is ended, and fails. Without this key, a case is ended only when
    it has taken no step for an hour."""


def find_study(study: Named) -> Path:
    """Return the file of a study that is named by its path, its folder or its bundled name."""
    return find(study, "study", BUNDLED_STUDIES)


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """Return the study in a file, with dotted keys in its tables, and `overrides` applied."""
    values, changes = read_values(path), in_plain_types(overrides or {})
    try:
        if "scenario" not in values:
            raise InputError('scenario: a study names its base, as in scenario = "base.toml"')
        if isinstance(base := changes.get("scenario"), str | Path):  # from here, not from the file
            changes["scenario"] = str(find(base).absolute())
        values |= {key: changes.pop(key) for key in _OWN_KEYS if key in changes}
        for key in [key for key in changes if key.startswith(f"{OPTION}.")]:
            _change_option(values.setdefault(OPTION, {}), key, changes.pop(key))
        study = parse(Study, values)
        return _overridden(_checked(study), changes)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def _change_option(options: Any, key: str, value: Any) -> None:
    """Apply `option.NAME.price_eur`, `option.NAME.set.KEY`, or `option.NAME = false`."""
    _, name, *rest = key.split(".", 3)
    if not isinstance(options, dict) or not isinstance(options.get(name, {}), dict):
        return  # the file's own fault is reported
    if rest[:1] == ["set"] and len(rest) == 2:
        option = options.setdefault(name, {})
        if isinstance(keys := option.get("set", {}), dict):
            option["set"] = dotted(keys) | {rest[1]: value}
    elif not rest and value is False:
        if options.pop(name, None) is None:
            raise InputError(f"{key}: there is no such option; {suggestion(name, list(options))}")
    elif rest:
        options.setdefault(name, {})[".".join(rest)] = value
    else:
        options[name] = value


def _checked(study: Study) -> Study:
    grid, random = dotted(study.grid), dotted(study.random, ranges=True)
    for key in _OWN_KEYS[:-2]:  # in TOML, a key belongs to the heading above it
        if key in grid | random | study.set:
            raise InputError(f"{key}: write this key above the first [table]")
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid.{key}: should be a list of one or more values, like [22, 23]")
    for key, values in random.items():
        if isinstance(values, dict):
            random[key] = parse(Range, values, table=f"random.{key}")
        elif not isinstance(values, list) or not values:
            raise InputError(f"random.{key}: should be a list, or like {{ low = 21, high = 24 }}")
    if "samples" in study.model_fields_set and not random:
        raise InputError("samples: there is no [random] table to draw from")
    together = {}
    for name, choices in study.together.items():
        if not choices:
            raise InputError(f"together.{name}: needs choices, each a table [together.NAME.LABEL]")
        together[name] = {label: dotted(keys) for label, keys in choices.items()}
    varied = {*grid, *random, *(k for each in together.values() for c in each.values() for k in c)}
    if study.months and "start" in varied:
        raise InputError("months: this chooses the start dates, so start cannot be varied too")
    tables = {"set": dotted(study.set), "grid": grid, "together": together, "random": random}
    return study.model_copy(update=tables | {OPTION: _options(study)})


def _options(study: Study) -> dict[str, Option]:
    if AS_IT_IS in study.option:
        raise InputError(f"option.{AS_IT_IS}: this name stands for the scenario without any option")
    options = {n: o.model_copy(update={"set": dotted(o.set)}) for n, o in study.option.items()}
    for name, option in options.items():
        for key in sorted(option.set.keys() & {"start", "days"}):
            raise InputError(f"option.{name}.set.{key}: options are compared over the same days")
    return options


def _overridden(study: Study, overrides: Mapping[str, Any]) -> Study:
    """A list replaces a key's values in the grid. Any other value holds in every case."""
    fixed, grid, random = dict(study.set), dict(study.grid), dict(study.random)
    if study.months and isinstance(overrides.get("start"), list):  # these dates take their place
        study, grid["start"] = study.model_copy(update={"months": None}), [None]
    for key, value in overrides.items():
        for name, choices in study.together.items():
            if any(key in keys for keys in choices.values()):
                raise InputError(f"{key}: together.{name} varies it, so change it in the file")
        if (
            key in grid
            and isinstance(value, list)
            and value
            and not _is_one_value(value, grid[key])
        ):
            grid[key] = value
        else:
            for table in (fixed, grid, random):
                table.pop(key, None)
            fixed[key] = value
    seeds = [] if "seed" in overrides else study.seeds
    return study.model_copy(update={"set": fixed, "grid": grid, "random": random, "seeds": seeds})


def _is_one_value(given: list[Any], values: list[Any]) -> bool:
    """Tell whether a list is one value of a key that takes lists, as `controllers` does."""
    return isinstance(values[0], list) and not isinstance(given[0], list)


def dotted(table: Mapping[str, Any], ranges: bool = False, prefix: str = "") -> dict[str, Any]:
    """Make `comfort.high_c`, which TOML reads as a table in a table, the same as if quoted."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value and not (ranges and {"low", "high"} & set(value))
        found = dotted(value, ranges, f"{prefix}{key}.") if nested else {prefix + key: value}
        for twice in sorted(found.keys() & flat.keys()):
            raise InputError(f"{twice}: this key is given twice")
        flat |= found
    return flat


@dataclass(frozen=True)
class Choice:
    """Keys of the scenario with their values, and the cells that show them in the table."""

    changes: dict[str, Any]
    cells: dict[str, Cell]


@dataclass(frozen=True)
class Axis:
    """Choices that exclude each other."""

    place: str  # in the study file
    choices: list[Choice]
    parameters: list[Parameter]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for choice in self.choices for column in choice.cells))


def axes_of(study: Study) -> list[Axis]:
    """Return the axes, the seeds last, or raise an InputError if they clash or are too many."""
    _check_size(study)
    axes = [_together(name, choices) for name, choices in study.together.items()]
    axes += [_grid(f"grid.{key}", key, values) for key, values in study.grid.items()]
    if study.random:
        axes.append(_random(study))
    if study.option:
        choices = [Choice({}, {OPTION: AS_IT_IS})]
        choices += [Choice(option.set, {OPTION: name}) for name, option in study.option.items()]
        axes.append(Axis(OPTION, choices, [Parameter(OPTION, False, False)]))
    if study.seeds:
        axes.append(_grid("seeds", "seed", study.seeds))
    places: dict[str, str] = {}
    for axis in axes:
        for column in axis.columns:
            if column in RESERVED:
                raise InputError(f"{axis.place}: results.csv has a column {column} of its own")
            if places.setdefault(column, axis.place) != axis.place:
                raise InputError(f"{axis.place}: {column} is varied by {places[column]} already")
    return axes


def combinations(axes: list[Axis]) -> Iterator[Choice]:
    """Give each case. Whole tables are set first, so that they undo no key within them.

    A table that is left out comes last, so that no key within it brings it back.
    """
    for choices in product(*(axis.choices for axis in axes)):
        changes = dict(item for choice in choices for item in choice.changes.items())
        yield Choice(
            dict(sorted(changes.items(), key=lambda item: (item[1] is False, item[0].count(".")))),
            {column: cell for choice in choices for column, cell in choice.cells.items()},
        )


def _check_size(study: Study) -> None:
    keys = {key for each in study.together.values() for keys in each.values() for key in keys}
    if len(keys) + len(study.together) + len(study.grid) + len(study.random) > _MOST_KEYS:
        raise InputError(f"a study varies at most {_MOST_KEYS} keys")
    sizes = [
        *map(len, study.together.values()),
        *map(len, study.grid.values()),
        len(study.option) + 1,
    ]
    cases = math.prod(sizes) * (study.samples if study.random else 1) * max(len(study.seeds), 1)
    if cases > _MOST_CASES:
        raise InputError(
            f"these are {cases:,} cases, and a study has at most {_MOST_CASES:,}; "
            f"take fewer values, or draw a sample with [random]"
        )


def _grid(place: str, key: str, values: list[Any]) -> Axis:
    choices, seen = [_choice({key: value}) for value in values], set()
    for choice in choices:
        if choice.cells[key] in seen:
            raise InputError(f"{place}: {choice.cells[key]} is listed twice")
        seen.add(choice.cells[key])
    return Axis(place, choices, [] if key == "seed" else [Parameter(key, key == "start", False)])


def _together(name: str, tables: dict[str, dict[str, Any]]) -> Axis:
    if any(name in keys for keys in tables.values()) or name == "seed":
        raise InputError(f"together.{name}: {name} is a key; give the group another name")
    choices = [_choice(keys, {name: label}) for label, keys in tables.items()]
    starts = {choice.cells.get("start") for choice in choices}
    return Axis(f"together.{name}", choices, [Parameter(name, len(starts) > 1, False)])


def _random(study: Study) -> Axis:
    # Each key has its own stream, so that more samples or more keys leave the other draws alone.
    drawn = {
        key: [
            _drawn(source, share)
            for share in generator(study.sample_seed, f"study {key}").random(study.samples).tolist()
        ]
        for key, source in study.random.items()
    }
    rows = zip(*drawn.values(), strict=True)
    choices = [_choice(dict(zip(drawn, row, strict=True))) for row in rows]
    return Axis("random", choices, [Parameter(k, k == "start", True) for k in drawn if k != "seed"])


def _drawn(source: Range | list[Any], share: float) -> Any:
    """Return the value that lies `share` of the way through a list or a range."""
    if isinstance(source, list):
        return source[int(share * len(source))]
    low, high = source.low, source.high
    if isinstance(low, date):
        return low + timedelta(days=int(share * ((high - low).days + 1)))
    end = high + source.integer
    value = low * (end / low) ** share if source.log else low + share * (end - low)
    return min(max(math.floor(value) if source.integer else float(f"{value:.6g}"), low), high)


def _choice(changes: dict[str, Any], label: dict[str, Cell] | None = None) -> Choice:
    return Choice(changes, (label or {}) | {key: _cell(value) for key, value in changes.items()})


def _cell(value: Any) -> Cell:
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, date):
        return value.isoformat().replace("+00:00", "Z")
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)
