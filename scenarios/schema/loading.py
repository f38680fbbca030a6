"""Reading a scenario from a file, and writing one with every default filled in."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from heatlab.controllers import registry
from heatlab.scenarios import bundled
from heatlab.scenarios.schema.controllers import ControllerTable, resolve
from heatlab.scenarios.schema.overrides import changed
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.calibration.twin_file import with_twin
from heatlab.twin.errors import InputError
from heatlab.twin.log import say
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.settings import parse, suggestion
from heatlab.twin.toml_file import read_values

BUNDLED = Path(bundled.__file__).parent


def find(name: str | Path, kind: str = "scenario", bundled_in: Path = BUNDLED) -> Path:
    """Return the file of a scenario or study, named by its path, its folder or its bundled name."""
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
    if "scenario" in values:
        raise InputError(f"{path}: this names a scenario, so it is a study; use heatlab study")
    # A bundled scenario names no files, so any path or fault is the user's own, and from here.
    folder, prefix = (Path(), "") if path.parent == BUNDLED else (path.parent, f"{path}: ")
    try:
        scenario = parse(Scenario, with_twin(changed(values, changes), folder), folder=folder)
        listed = scenario.controllers
        if "controllers" not in scenario.model_fields_set:
            listed = list(dict.fromkeys([*listed, *scenario.controller]))
        tables = resolve(listed, scenario.controller, folder)
        is_own_list = "controllers" in changes or ("controllers" in values and bool(prefix))
        if scenario.room.plant != "etp" and not is_own_list:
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


def _slips(scenario: Scenario, tables: dict[str, ControllerTable]) -> Iterator[tuple[str, str]]:
    for key, why in scenario.room.slips():
        yield f"room.{key}", why
    for name, table in tables.items():
        for key, why in registry.slips(table.type, table.settings):
            yield f"controller.{name}.{key}", why


def _without_optimum(
    tables: dict[str, ControllerTable], scenario: Scenario
) -> dict[str, ControllerTable]:
    """Leave out an `optimum` that the user did not ask for, and that this plant cannot have."""
    if "optimum" not in tables or "optimum" in scenario.controller:
        return tables
    say(
        'note: optimum is left out, as it needs the equations of the plant "etp"; '
        "savings are against the thermostat"
    )
    return {name: table for name, table in tables.items() if name != "optimum"}


def stored_scenario(folder: RunFolder) -> Scenario:
    """Return the scenario of a run."""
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
