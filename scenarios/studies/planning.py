"""From a study file to its cases, each checked and written out as a scenario."""

from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

import tomli_w

import heatlab
from heatlab.controllers.custom.loading import file_and_class, is_custom
from heatlab.scenarios.schema.loading import BUNDLED, find, load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.studies.axes import Choice, axes_of, combinations
from heatlab.scenarios.studies.design import load_study
from heatlab.scenarios.studies.folder import StudyFolder, key_of
from heatlab.scenarios.studies.manifest import Case, Manifest, case_in_words
from heatlab.scenarios.studies.packing import Packer
from heatlab.twin.clock import STEPS_PER_DAY, local_time
from heatlab.twin.errors import InputError

_DECIDES_NO_ROWS = ("title", "report", "controllers", "controller")
_CLAIM_RULES = 2  # raised when a verdict's rule changes, so that no tally mixes two rules


def plan(path: Path, overrides: Mapping[str, Any], staged: StudyFolder) -> Manifest:
    """Check every case, and write it with its files to a scratch folder."""
    study, packer, cases = load_study(path, overrides), Packer(staged), []
    title = study.title or path.stem[:150]
    try:
        axes, base = axes_of(study), _base(study.scenario, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    staged.cases.mkdir()
    for number, choice in enumerate(combinations(axes), 1):
        changes = {
            key: value if key in overrides else _beside(path.parent, key, value)
            for key, value in (study.set | choice.changes).items()
        }
        try:
            scenario = load_scenario(base, changes)
            values, files = packer.pack(scenario)
        except InputError as error:
            place, hint = case_in_words(number, choice.cells), _sweep_hint(study.set, error)
            raise InputError(f"{path}: {place}:\n{error}{hint}") from None
        text = tomli_w.dumps(values | {"title": f"{title}: case {number}"})
        staged.scenario_path(number).write_bytes(text.encode(errors="replace"))
        cases.append(_case(number, choice, scenario, values, files))
    return Manifest(
        name=path.name,
        origin=key_of(path.resolve()),
        title=title,
        columns=[column for axis in axes for column in axis.columns if column != "seed"],
        parameters=[parameter for axis in axes for parameter in axis.parameters],
        downloads=packer.downloads,
        cases=cases,
    )


def _sweep_hint(fixed: Mapping[str, Any], error: InputError) -> str:
    """Tell a user who gave a list, to a key that takes one value, where lists go."""
    for key, value in fixed.items():
        if isinstance(value, list) and f"{key}: " in str(error) and f"not {value}" in str(error):
            return f"\nto vary {key}, list its values under [grid] in the study file"
    return ""


def _base(scenario: str, folder: Path) -> Path:
    beside, bundled = folder / Path(scenario).expanduser(), BUNDLED / f"{scenario}.toml"
    try:
        return bundled if bundled.is_file() and not beside.is_file() else find(beside)
    except (InputError, OSError, ValueError) as error:
        raise InputError(f"scenario: {error}") from None


def _beside(folder: Path, key: str, value: Any) -> Any:
    """Make the paths in a value full ones, if they are found from the study file."""
    last = key.rpartition(".")[2]
    if isinstance(value, dict):
        return {name: _beside(folder, name, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_beside(folder, key, item) for item in value]
    if isinstance(value, str) and last in ("type", "controllers") and is_custom(value):
        file, name = file_and_class(value)
        return f"{_beside(folder, 'file', str(file))}:{name}"
    if isinstance(value, str) and last in ("file", "state") and value:
        try:
            return str((folder / value).absolute()) if (folder / value).exists() else value
        except OSError:
            return value
    return value


def _case(
    number: int, choice: Choice, scenario: Scenario, values: dict[str, Any], files: list[str]
) -> Case:
    # With the version in it, no table mixes the results of two releases.
    shared = [heatlab.__version__, {k: v for k, v in values.items() if k not in _DECIDES_NO_ROWS}]
    keys = {name: key_of([shared, name, table]) for name, table in values["controller"].items()}
    start = local_time(scenario.start_s, scenario.timezone)
    year = start.year - (start.month < 7)
    return Case(
        number=number,
        cells=choice.cells,
        seed=scenario.seed,
        start=f"{start:%Y-%m-%d}",
        days=scenario.steps / STEPS_PER_DAY,
        season=str(start.year) if scenario.comfort.cooling else f"{year}-{(year + 1) % 100:02}",
        types={name: PurePath(table.type).name for name, table in scenario.controller.items()},
        keys=keys,
        claims_key=key_of(["claims", _CLAIM_RULES, keys]) if scenario.report.paper else None,
        files=files,
    )
