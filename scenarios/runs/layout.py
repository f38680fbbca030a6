"""Making a new run folder, with all that is known before the first step."""

import hashlib
import json
import platform
import uuid
from collections.abc import Callable
from datetime import datetime
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import BaseModel

import heatlab
from heatlab.controllers.custom.loading import file_and_class, file_sha256, is_custom
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.schema.loading import as_toml
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.clock import iso
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.records.atomic import draft_beside, make_whole, write_atomically
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import HEADER
from heatlab.twin.toml_file import read_values

_DEFAULT_PARENT = "runs"
_HASHED = ("*.csv", "room.*", "twin.toml")
_LIBRARIES = ("mosaik", "numpy", "scipy", "pandas", "scikit-learn", "numba")


def new_run(
    out: str | Path | None,
    stem: str,
    inputs: Inputs,
    provenance: dict[str, Any],
    more: dict[str, Any] | None = None,
    add_records: Callable[[RunFolder], None] | None = None,
) -> tuple[RunFolder, Scenario]:
    """Return a run folder with no steps but those of `add_records`, and its stored scenario.

    `more` holds further entries of the summary.
    """
    stored = []

    def fill(draft: Path) -> None:
        stored.append((draft, _lay_out(RunFolder.create(draft), inputs, provenance, more or {})))
        if add_records is not None:
            add_records(RunFolder(draft))

    folder = new_folder(out, stem, fill)
    ((draft, scenario),) = stored
    return folder, _relocated(scenario, draft, folder.path)


def new_folder(out: str | Path | None, stem: str, fill: Callable[[Path], object]) -> RunFolder:
    """Return the run folder that `fill` makes at the path it is given. It appears only when whole.

    So a failure or a kill leaves either a run that can be resumed, or a name that is still free.
    """
    path = _default_path(stem) if out is None else Path(out).expanduser()
    folder = RunFolder(path.absolute())  # a controller may change directory
    try:
        make_whole(path, lambda draft: fill(draft.absolute()), last=folder.summary_path.name)
    except OSError as error:
        raise HeatlabError(
            f"{path}: the run has not begun, since its folder cannot be written "
            f"({error.strerror or error}). Nothing is left of it; give the same command again."
        ) from error
    return folder


def _relocated(value: Any, old: Path, new: Path) -> Any:
    """Return a scenario, or a part of one, whose paths in one folder now lead into another."""
    if isinstance(value, Path) and value.is_relative_to(old):
        return new / value.relative_to(old)
    if isinstance(value, dict):
        return {key: _relocated(item, old, new) for key, item in value.items()}
    if isinstance(value, BaseModel):
        moved = {key: _relocated(item, old, new) for key, item in value}
        return value.model_copy(update={k: v for k, v in moved.items() if v != getattr(value, k)})
    return value


def first_summary(
    folder: RunFolder, scenario: Scenario, provenance: dict[str, Any]
) -> dict[str, Any]:
    """Return the summary of a run with no steps yet, whose scenario and inputs are stored."""
    versions = {"heatlab": heatlab.__version__, "python": platform.python_version()}
    return {
        "run_id": f"{folder.path.absolute().name}-{uuid.uuid4().hex[:6]}",
        "title": scenario.title,
        "status": "running",
        "error": None,
        "start": iso(scenario.start_s),
        "timezone": scenario.timezone,
        "steps_planned": scenario.steps,
        "steps": 0,
        "synthetic": any(series["synthetic"] for series in provenance.values()),
        "versions": versions | {library: version(library) for library in _LIBRARIES},
        "scenario_sha256": _fingerprint(folder),
        "inputs": provenance,
        "controllers": _controller_entries(scenario),
    }


def check_outside(out: str | Path | None, source: RunFolder) -> None:
    """Raise an InputError if a new run would be written into the one that it comes from."""
    target = Path(out or _DEFAULT_PARENT).expanduser()
    if target.resolve().is_relative_to(source.path.resolve()):
        raise InputError(
            f"{target} is in {source.path}, which is left alone; choose another with --out"
        )


def check_unchanged(folder: RunFolder, scenario: Scenario) -> None:
    """Raise an InputError if going on with a run would splice two different ones."""
    summary = folder.summary()
    if _fingerprint(folder) != summary.get("scenario_sha256"):
        raise InputError(
            f"{folder.scenario_path} or its inputs have changed since the run began; "
            f"to run them from the start, use heatlab run"
        )
    for name, entry in _controller_entries(scenario).items():
        if entry.get("sha256") != summary["controllers"].get(name, {}).get("sha256"):
            path, _ = file_and_class(entry["type"])
            raise InputError(f"controller.{name}: {path} has changed since the run began")


def _lay_out(
    folder: RunFolder, inputs: Inputs, provenance: dict[str, Any], more: dict[str, Any]
) -> Scenario:
    scenario = inputs.keep(folder.inputs)
    write_atomically(folder.scenario_path, as_toml(scenario, folder.path))
    for name in scenario.controllers:
        folder.steps_path(name).parent.mkdir()
        folder.steps_path(name).write_bytes(HEADER.encode())
        folder.replans_path(name).touch()
    folder.write_summary(first_summary(folder, scenario, provenance) | more)
    return scenario


def _default_path(stem: str) -> Path:
    name = f"{stem}-{datetime.now().astimezone():%Y%m%d-%H%M%S}"
    paths = (
        Path(_DEFAULT_PARENT, name if number == 1 else f"{name}-{number}") for number in count(1)
    )
    return next(path for path in paths if not (path.exists() or draft_beside(path).exists()))


def _controller_entries(scenario: Scenario) -> dict[str, dict[str, Any]]:
    return {
        name: {"type": table.type}
        | ({"sha256": file_sha256(table.type)} if is_custom(table.type) else {})
        for name, table in scenario.controller.items()
    }


def _fingerprint(folder: RunFolder) -> str:
    """Hash all that decides the rows. Where a user's controller lives is free to change."""
    values = read_values(folder.scenario_path)
    for key in ("title", "report", "influxdb"):
        values.pop(key, None)
    for table in values.get("controller", {}).values():
        table["type"] = table.get("type", "").rpartition(":")[2]
    digest = hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode())
    for path in sorted({path for pattern in _HASHED for path in folder.inputs.glob(pattern)}):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
