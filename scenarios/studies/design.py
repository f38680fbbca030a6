"""The keys of a study file, and how one is found and read."""

import math
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from heatlab.scenarios.schema.loading import BUNDLED, find
from heatlab.scenarios.schema.overrides import in_plain_types
from heatlab.twin.errors import InputError
from heatlab.twin.settings import Settings, known_format, parse
from heatlab.twin.toml_file import read_values

FORMAT = 1
MOST_CASES = 10_000
BUNDLED_STUDIES = BUNDLED / "studies"
_OWN_KEYS = ("seeds", "samples", "sample_seed", "title")
Seed = Annotated[int, Field(ge=0, lt=2**63)]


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
    random: dict[str, Any] = Field(default={})
    """Keys of the scenario to draw at random, each from a list or from a range."""
    samples: int = Field(default=20, ge=1, le=MOST_CASES)
    """How many times the keys of `[random]` are drawn. More samples keep the earlier ones."""
    sample_seed: Seed = 1
    """What those draws follow from."""


def find_study(study: str | Path) -> Path:
    """Return the file of a study that is named by its path, its folder or its bundled name."""
    return find(study, "study", BUNDLED_STUDIES)


def load_study(path: Path, overrides: Mapping[str, Any] | None = None) -> Study:
    """Return the study in a file, with dotted keys in its tables, and `overrides` applied."""
    values, changes = read_values(path), in_plain_types(overrides or {})
    try:
        if "scenario" not in values:
            raise InputError('scenario: a study names its base, as in scenario = "base.toml"')
        study = parse(Study, values | {k: changes.pop(k) for k in _OWN_KEYS if k in changes})
        return _overridden(_checked(study), changes)
    except InputError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None


def _checked(study: Study) -> Study:
    grid, random = _dotted(study.grid), _dotted(study.random, ranges=True)
    for key in _OWN_KEYS[:3]:  # in TOML, a key belongs to the heading above it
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
        together[name] = {label: _dotted(keys) for label, keys in choices.items()}
    tables = {"set": _dotted(study.set), "grid": grid, "together": together, "random": random}
    return study.model_copy(update=tables)


def _overridden(study: Study, overrides: Mapping[str, Any]) -> Study:
    """A list replaces a key's values in the grid. Any other value holds in every case."""
    fixed, grid, random = dict(study.set), dict(study.grid), dict(study.random)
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


def _dotted(table: Mapping[str, Any], ranges: bool = False, prefix: str = "") -> dict[str, Any]:
    """Make `comfort.high_c`, which TOML reads as a table in a table, the same as if quoted."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = isinstance(value, dict) and value and not (ranges and {"low", "high"} & set(value))
        found = _dotted(value, ranges, f"{prefix}{key}.") if nested else {prefix + key: value}
        for twice in sorted(found.keys() & flat.keys()):
            raise InputError(f"{twice}: this key is given twice")
        flat |= found
    return flat
