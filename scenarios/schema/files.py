"""A scenario's file: finding, reading and writing it, and changes that leave it alone."""

import copy
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import starmap
from os import PathLike
from pathlib import Path
from typing import Any, get_args, get_origin

import numpy as np
import tomli_w

from heatlab.controllers import registry
from heatlab.controllers.base import Controller
from heatlab.scenarios import bundled
from heatlab.scenarios.schema.scenario import LONGEST_TITLE, ControllerTable, Scenario, resolve
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.files import InMemory
from heatlab.twin.core.held_classes import hold
from heatlab.twin.core.log import say
from heatlab.twin.core.settings import Settings, parse, suggestion, table_of
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.core.toml import MOST_LEVELS, parsed, read_values
from heatlab.twin.core.user_code import file_and_class, is_custom
from heatlab.twin.data.frames import as_file, is_frame
from heatlab.twin.data.source import DataSource
from heatlab.twin.estimation.twin_file import with_twin
from heatlab.twin.grid.network import has_library
from heatlab.twin.plants.base import Plant
from heatlab.twin.plants.declaration import with_declaration
from heatlab.twin.plants.roster import rows_in
from heatlab.twin.records.folder import RecorderFolder, RunFolder

_ALWAYS_TEXT = ("title", "file", "state", "sheet", "org", "bucket")
_OTHER_HOMES = {"fleet.file": ("homes", "spread", "sheet", "decimal"), "fleet.spread": ("file",)}
BUNDLED = Path(bundled.__file__).parent
_say_once = cache(say)  # a study loads its scenario for each case


Named = str | Path | Mapping[str, Any]
"""A scenario or a study: its file, its folder, its bundled name, or the keys that a file holds."""


def find(name: Named, kind: str = "scenario", bundled_in: Path = BUNDLED) -> Path:
    """Return the file of a scenario or study."""
    if isinstance(name, Mapping):
        return InMemory.of(kind, changed({}, name) if kind == "scenario" else in_plain_types(name))
    if not isinstance(name, str | PathLike):
        raise InputError(f"a {kind} is a name, a path or a dict, not a {type(name).__name__}")
    path = Path(name).expanduser()
    names = sorted(file.stem for file in bundled_in.glob("*.toml"))
    if path.is_file():
        return path
    if name in names:
        return bundled_in / f"{name}.toml"
    if (inside := path / f"{kind}.toml").is_file():
        return inside
    nearby = sorted(file.name for file in path.parent.glob("*.toml"))
    hint = suggestion(path.name, names + nearby[:20])
    raise InputError(f"{name}: no such {kind} file or bundled {kind}; {hint}")


def load_scenario(
    path: Path, changes: Mapping[str, Any] | None = None, *, is_stored: bool = False
) -> Scenario:
    """Return the scenario in a file, checked, with a full table for each of its controllers.

    If heatlab has stored the file, only the changes are searched for slips.
    """
    values, changes = read_values(path), changes or {}
    if is_stored and isinstance(values.get("weather"), dict):
        values["weather"].setdefault("forecast_correlation", 0)  # as it was before this key
    if "scenario" in values:
        raise InputError(f"{path}: this names a scenario, so it is a study; use heatlab study")
    # A bundled scenario names no files, so any path or fault is the user's own, and from here.
    folder, prefix = (Path(), "") if path.parent == BUNDLED else (path.parent, f"{path}: ")
    try:
        keys = _with_twin(changed(values, changes), changes, folder, is_stored)
        keys = keys if is_stored else with_declaration(keys, folder)
        if not prefix and keys.get("simulator") and keys.get("report") == values.get("report"):
            keys = _without_experiments(keys)
        if not prefix and "grid" in keys and not any(k.split(".")[0] == "grid" for k in changes):
            keys = _without_a_grid_in_vain(keys)
        scenario = parse(Scenario, keys, folder=folder)
        scenario = scenario.placed_at(**scenario.weather.place())  # stored weather has no place
        scenario, listed = _with_its_fleet(scenario, is_stored), scenario.controllers
        if "controllers" not in scenario.model_fields_set:
            listed = list(dict.fromkeys([*listed, *scenario.controller]))
        tables = resolve(listed, scenario.controller, folder, scenario.home, scenario.fleet)
        is_own_list = "controllers" in changes or ("controllers" in values and bool(prefix))
        if scenario.unforeseen_by("optimum") and not is_own_list:
            tables = _without_optimum(tables, scenario)
        for key in changes:
            if key.startswith("controller.") and (name := key.split(".")[1]) not in tables:
                raise InputError(f"{key}: {name} does not run; add it to controllers")
        slips = [(k, why) for k, why in _slips(scenario, tables) if not is_stored or k in changes]
        if slips:
            raise InputError("\n".join(f"{key}: {why}" for key, why in slips))
    except InputError as error:
        faults = (
            fault if fault.partition(": ")[0] in changes else prefix + fault
            for fault in str(error).splitlines()
        )
        raise InputError("\n".join(faults)) from None
    title = scenario.title or path.stem
    return scenario.model_copy(
        update={"title": title, "controllers": list(tables), "controller": tables}
    )


def _with_twin(
    values: Mapping[str, Any], changes: Mapping[str, Any], folder: Path, is_stored: bool
) -> Mapping[str, Any]:
    """Add a twin's keys. A device that was left out must not come back that way."""
    if is_stored and "home" in values and "home.file" not in changes:
        return values
    left_out: dict[str, bool] = {}
    for key, value in changes.items():  # a later key within a table brings it back
        left_out = {table: False for table in left_out if not key.startswith(f"{table}.")}
        if key.startswith("home.") and (value is False or value is None):
            left_out[key] = False
    return changed(with_twin(values, folder), left_out)


def _with_its_fleet(scenario: Scenario, is_stored: bool) -> Scenario:
    """Return a scenario whose fleet says how many homes it has, be they in a file."""
    if (fleet := scenario.fleet) is None:
        return scenario
    fleet = fleet.model_copy(update={"homes": fleet.homes or rows_in(fleet)})
    fleet.check_series(scenario.days)
    fleet = fleet if is_stored else fleet.announced_within(scenario)
    return scenario.model_copy(update={"fleet": fleet})


def _slips(scenario: Scenario, tables: dict[str, ControllerTable]) -> Iterator[tuple[str, str]]:
    for key, why in scenario.room.slips():
        yield f"room.{key}", why
    for key, why in scenario.home.slips() if scenario.home else ():
        yield f"home.{key}", why
    for key, why in scenario.tariff.slips() if scenario.home else ():
        yield f"tariff.{key}", why
    for key, why in scenario.fleet.slips() if scenario.fleet else ():
        yield f"fleet.{key}", why
    for name, table in tables.items():
        for key, why in registry.slips(table.type, table.settings, scenario.home, scenario.fleet):
            yield f"controller.{name}.{key}", why


def _without_experiments(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out the paper's experiments, which the user did not ask for and cannot have."""
    if keys.get("report", {}).get("paper"):
        say("note: the paper's experiments are left out, as they take no extra simulators")
    return {key: value for key, value in keys.items() if key != "report"}


def _without_a_grid_in_vain(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Leave out a bundled scenario's grid if it has no fleet to carry, or lacks its extra."""
    if "fleet" in keys and has_library():
        return dict(keys)
    if "fleet" in keys:
        _say_once(
            "note: the grid is left out, as it needs the extra 'grid'. "
            'In a clone of heatlab, run: pip install ".[grid]"'
        )
    return {key: value for key, value in keys.items() if key != "grid"}


def _without_optimum(
    tables: dict[str, ControllerTable], scenario: Scenario
) -> dict[str, ControllerTable]:
    """Leave out an `optimum` that the user did not ask for, and that this scenario cannot have."""
    if "optimum" not in tables or "optimum" in scenario.controller:
        return tables
    say(
        f"note: optimum is left out, as it needs {scenario.unforeseen_by('optimum')}; "
        "savings are against the thermostat"
    )
    return {name: table for name, table in tables.items() if name != "optimum"}


def stored_scenario(folder: RunFolder) -> Scenario:
    """Return the scenario of a run. That of a recorder's folder only tells its span."""
    if isinstance(folder, RecorderFolder):
        summary = folder.summary()
        keys = {key: summary[key] for key in ("start", "timezone")}
        keys |= {
            "title": summary["title"][:LONGEST_TITLE],
            "days": summary["steps"] / STEPS_PER_DAY,
        }
        return parse(Scenario, keys)
    return load_scenario(folder.scenario_path, is_stored=True)


def as_toml(scenario: Scenario, folder: Path) -> str:
    """Return the text of a scenario to be stored in `folder`. Paths inside it are relative."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, Path):
            inside = value.is_relative_to(folder.absolute())
            return (value.relative_to(folder.absolute()) if inside else value).as_posix()
        return value

    return tomli_w.dumps(
        {"format": scenario.format} | plain(scenario.model_dump(exclude_none=True))
    )


def from_flags(flags: Sequence[str]) -> dict[str, Any]:
    """Return each KEY with its value: read as TOML, or as plain text if it is no TOML."""
    changes = {}
    for flag in flags:
        key, equals, text = (part.strip() for part in flag.partition("="))
        if not equals or not key:
            raise InputError(f"--set {flag}: write KEY=VALUE, as in --set comfort.high_c=22")
        value = _value(key, text)
        if key.rpartition(".")[2] in _ALWAYS_TEXT and not isinstance(value, str):
            value = text
        if key == "controllers" and isinstance(value, str):
            value = [name.strip() for name in value.strip("[]").split(",")]
        changes[key] = value
    return changes


def changed(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a scenario's values with dotted keys set.

    False leaves out a table or key that is optional, and True adds such a table with its defaults.
    """
    result = _with_other_homes(_beside_a_twin(copy.deepcopy(dict(values)), changes), changes)
    for key, value in starmap(_as_file_key, in_plain_types(changes).items()):
        *parents, last = key.split(".")
        if len(parents) >= MOST_LEVELS:
            raise InputError(f"{key[:60]}…: a key has at most {MOST_LEVELS} parts between dots")
        table, is_left_out = result, (value is False or value is None) and _is_optional(key)
        for parent in parents:
            if is_left_out and parent not in table:
                table = {}
                break
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"{key}: {parent} is no table, so it has no keys")
        if last in ("file", "source"):  # what was said of the old data does not hold for the new
            for stale in ("file", "source", "synthetic"):
                if ".".join([*parents, stale]) not in changes:
                    table.pop(stale, None)
        if is_left_out:
            _leave_out(table, last)
        elif value is True and _is_optional(key) == "table":
            table.setdefault(last, {})
        else:
            table[last] = _from_here(last, value)
    return result


def _beside_a_twin(values: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the keys that would outrank a newly set twin, as they describe another building."""
    if "room.file" in changes and isinstance(room := values.get("room"), dict):
        values["room"] = {key: room[key] for key in room if key == "initial_c"}
    if changes.get("home.file") and isinstance(home := values.get("home", {}), dict):
        values.pop("room", None)
        for kind in registry.KINDS.keys() - registry.HOME_KINDS.keys():  # as the demo has one
            if isinstance(values.get("controller"), dict):
                values["controller"].pop(kind, None)
            if isinstance(listed := values.get("controllers"), list):
                values["controllers"] = [name for name in listed if name != kind]
        values["home"] = {key: home[key] for key in ("pv", "battery", "load") if key in home}
        if isinstance(pump := home.get("heat_pump"), dict) and "steering" in pump:
            values["home"]["heat_pump"] = {"steering": pump["steering"]}
    return values


def _with_other_homes(values: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A fleet's homes are either read or drawn, so a change to one way drops the other's keys."""
    if isinstance(fleet := values.get("fleet"), dict):
        for given, stale in _OTHER_HOMES.items():
            if changes.get(given) is not None and changes[given] is not False:
                values["fleet"] = fleet = {key: fleet[key] for key in fleet if key not in stale}
    return values


def _leave_out(table: dict[str, Any], key: str) -> None:
    table.pop(key, None)
    if key == "fixed_eur_mwh" and isinstance(table.get("schedule"), list):
        for period in (each for each in table["schedule"] if isinstance(each, dict)):
            period.pop(key, None)  # a night rate goes with the day rate


def _as_file_key(key: str, value: Any) -> tuple[str, Any]:
    """Make a DataFrame that is given as a whole table that table's `file`, at any depth."""
    if isinstance(value, dict):
        inner = (_as_file_key(f"{key}.{name}", item) for name, item in value.items())
        return key, {
            name: {"file": item} if its_key != f"{key}.{name}" else item
            for name, (its_key, item) in zip(value, inner, strict=True)
        }
    if not isinstance(value, InMemory):
        return key, value
    table = key.removesuffix(".file")
    if table != "fleet" and not issubclass(table_of(_annotation(table)) or Settings, DataSource):
        raise InputError(f"{key}: only a series, such as prices or weather, takes pandas data")
    return f"{table}.file", value


def _annotation(key: str) -> Any:
    """Return the type of a dotted key, or None if a scenario has no such key."""
    kind: Any = Scenario
    for part in key.split("."):
        model: type[Settings] | None = table_of(kind)
        if get_origin(kind) is dict:
            kind = model and model | None
        elif model and part in model.model_fields:
            kind = model.model_fields[part].annotation
        else:
            return None
    return kind


def _is_optional(key: str) -> str:
    """Return "table" or "key" for what a scenario may lack, such as a device or a zone, or ""."""
    kind = _annotation(key)
    if type(None) not in get_args(kind) or bool in get_args(kind):
        return ""
    return "table" if table_of(kind) else "key"


def _value(key: str, text: str) -> Any:
    spelled = text.lower() if text.lower() in ("true", "false") else text
    try:
        return parsed(f"value = {spelled}")["value"]
    except InputError as error:
        if key.rpartition(".")[2] in _ALWAYS_TEXT:
            return text
        raise InputError(f"--set {key[:60]}: {error}") from None
    except ValueError:
        return float(text) if re.fullmatch(r"[+-]?(\.\d+|\d+\.)", text) else text


def in_plain_types(value: Any, key: str = "") -> Any:
    """Return a copy in the types of a scenario, since a notebook also gives arrays and classes."""
    if is_frame(value):
        return as_file(value, key)
    if isinstance(value, type):
        return hold(value)
    if isinstance(value, Controller | Plant):
        name = type(value).__name__
        raise InputError(
            f"give the class {name} itself, not {name}(...): heatlab builds a new one for each "
            f"use, with the keys of controller.{name} or plant_settings as its keywords"
        )
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: in_plain_types(item, f"{key}.{name}") for name, item in value.items()}
    is_list = isinstance(value, list | tuple | range)
    return [in_plain_types(item, key) for item in value] if is_list else value


def _from_here(key: str, value: Any) -> Any:
    """Make a path absolute if it exists here. Otherwise it is relative to the scenario."""
    if key == "controllers" and isinstance(value, list):
        return [_from_here("type", entry) for entry in value]
    if (
        key in ("type", "python", "plant", "protocol")
        and isinstance(value, str)
        and is_custom(value)
    ):
        path, name = file_and_class(value)
        return f"{_from_here('file', path)}:{name}"
    if key in ("file", "state") and isinstance(value, str | Path) and str(value):
        try:
            return Path(value).absolute() if Path(value).exists() else value
        except OSError:
            return value
    return value


def init(directory: str | Path = ".", *, home: bool = False) -> Path:
    """Write a commented `scenario.toml` and return its path, as `heatlab init` does.

    Parameters
    ----------
    directory
        Where to write it. The folder is made if need be, and a file is never replaced.
    home
        Describe a whole home, by its floor area, age and devices, in place of one room.

    Examples
    --------
    >>> import heatlab
    >>> heatlab.init("my-room").as_posix()
    'my-room/scenario.toml'
    """
    path = Path(directory) / "scenario.toml"
    write_new({path: (BUNDLED / f"starter{'-home' * home}.toml").read_text("utf-8")})
    return path


def check_new(*paths: Path) -> None:
    """Raise an InputError if one of these files exists."""
    for path in filter(os.path.exists, paths):
        raise InputError(f"cannot write {path}: it already exists, and is left as it is")


def write_new(texts: Mapping[Path, str]) -> None:
    """Write files and their folders, or none if one of them exists."""
    check_new(*texts)
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
