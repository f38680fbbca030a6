"""Making a run's folder, and the states that it starts from."""

import hashlib
import json
import platform
import shutil
import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cache
from importlib.metadata import version
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

import heatlab
from heatlab.scenarios.run.inputs import Inputs, plant_provenance, simulator_provenance
from heatlab.scenarios.run.rollout import first_states
from heatlab.scenarios.schema.files import as_toml
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.files import append_whole, draft_beside, make_whole, write_atomically
from heatlab.twin.core.held_classes import check_same
from heatlab.twin.core.time import STEP_S, file_stamp, iso
from heatlab.twin.core.toml import read_values
from heatlab.twin.core.user_code import file_and_class, file_sha256, is_custom
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.estimates import estimates_path, read_estimates
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.grid import FLOWS
from heatlab.twin.records.lines import changed_files, json_line, surviving_lines
from heatlab.twin.records.series import copy_parts
from heatlab.twin.records.steps import header, is_sound_row

_DEFAULT_PARENT = "runs"
_HASHED = ("*.csv", "room.*", "plant.*", "fleet.*", "twin.toml", "network.*")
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
        "versions": dict(_versions()),
        "scenario_sha256": _fingerprint(folder),
        "inputs": provenance,
        "controllers": _controller_entries(scenario),
    }


@cache  # looking them up is a third of a short run's set-up
def _versions() -> dict[str, str]:
    versions = {"heatlab": heatlab.__version__, "python": platform.python_version()}
    return versions | {library: version(library) for library in _LIBRARIES}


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
    check_classes(scenario)
    for name, entry in _controller_entries(scenario).items():
        if entry.get("sha256") != summary["controllers"].get(name, {}).get("sha256"):
            path, _ = file_and_class(entry["type"])
            raise InputError(f"controller.{name}: {path} has changed since the run began")
    hashes = {each["sha256"] for each in summary["inputs"].values()}
    for key, entry in simulator_provenance(scenario).items():
        if entry["sha256"] not in hashes:
            key = ".".join(key.split(".")[:2])
            raise InputError(f"{key}: {entry['origin']} has changed since the run began")
    for table in (table for table in scenario.simulator.values() if table.world):
        raise InputError(
            f"{folder.path} took {', '.join(table.outputs)} from a mosaik world of your own, "
            f"so only that world can run it again"
        )
    if own := scenario.own_plant:
        for entry in plant_provenance(scenario).values():
            if entry["sha256"] not in hashes:
                path = own.path().parent / entry["origin"]
                raise InputError(f"{own.key}: {path} has changed since the run began")


def check_classes(scenario: Scenario, given: Iterable[type] = ()) -> None:
    """Take the classes that a run was given as objects, or say that one is missing or changed."""
    kinds = {f"controller.{name}": table.type for name, table in scenario.controller.items()}
    kinds |= {f"simulator.{n}": table.python or "" for n, table in scenario.simulator.items()}
    own = scenario.own_plant
    check_same(kinds | ({own.key: own.kind} if own else {}), given)


def _lay_out(
    folder: RunFolder, inputs: Inputs, provenance: dict[str, Any], more: dict[str, Any]
) -> Scenario:
    scenario = inputs.keep(folder.inputs)
    write_atomically(folder.scenario_path, as_toml(scenario, folder.path))
    for name in scenario.controllers:
        folder.steps_path(name).parent.mkdir()
        folder.steps_path(name).write_bytes(header(scenario.layout()).encode())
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
    """Hash all that decides the rows. Where a user's code lives is free to change."""
    values = read_values(folder.scenario_path)
    for key in ("title", "report", "influxdb"):
        values.pop(key, None)
    for table in values.get("controller", {}).values():
        table["type"] = table.get("type", "").rpartition(":")[2]
    if "plant" in (table := values.get("home") or values.get("room", {})):
        table["plant"] = table["plant"].rpartition(":")[2]
    for table in values.get("simulator", {}).values():
        table |= {"cwd": "", "python": table.get("python", "").rpartition(":")[2]}
    if "simulator" in values:  # their order matters
        values["simulators"] = list(values["simulator"])
    if "home" in values:  # the order of zones matters, which sorting would hide
        values["zones"] = list(values["home"].get("zones", ()))
    digest = hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode())
    for path in sorted({path for pattern in _HASHED for path in folder.inputs.glob(pattern)}):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


@dataclass(frozen=True)
class Start:
    """A step, and for each controller the states of its parts. A missing one starts afresh."""

    step: int = 0
    states: dict[str, dict[str, Any]] = field(default_factory=dict)
    planned: frozenset[str] = frozenset()  # a fork's controllers whose plans stand at its step 0

    @classmethod
    def afresh(cls, inputs: Inputs) -> Self:
        """Return the start of a new run, for which `optimum` is worked out here."""
        return cls(0, {name: {"controller": state} for name, state in first_states(inputs).items()})

    @classmethod
    def latest(cls, source: RunFolder, scenario: Scenario, by_step: int) -> Self | None:
        """Return the last checkpoint that every controller can go on from, if there is one."""
        names, fork = scenario.controllers, source.summary().get("fork")
        for file in reversed(checkpoint_files(source.checkpoints(names[0]))):
            if file.stem > file_stamp(scenario.start_s + by_step * STEP_S):
                continue
            try:
                saved = {n: Checkpoint.read(source.checkpoints(n) / file.name) for n in names}
            except InputError:
                continue  # missing or damaged: an earlier one leads to the same rows
            step = (saved[names[0]].time_s - scenario.start_s) // STEP_S
            whole = all(None not in (each.room, each.controller) for each in saved.values())
            if step <= by_step and whole:
                planned = {name for name in names if fork and fork["controllers"][name]["planned"]}
                return cls(step, {n: vars(each) for n, each in saved.items()}, frozenset(planned))
        if fork:
            raise InputError(f"{source.path}: the checkpoints that this fork began with are lost")
        return None

    def copy_the_past(self, source: RunFolder, target: RunFolder) -> None:
        """Add the records and checkpoints from before this start to a new run's folder."""
        for name, states in self.states.items():
            rows = surviving_lines(source.steps_path(name)).splitlines(keepends=True)
            append_whole(target.steps_path(name), b"".join(rows[1 : self.step + 1]))
            for path, key in (
                (RunFolder.replans_path, "duration_s"),
                (RunFolder.events_path, "kind"),
            ):
                if earlier := _lines_before(path(source, name), key, states["time_s"]):
                    path(target, name).write_bytes(earlier)
            if estimates := surviving_lines(estimates_path(source.path / name)):
                own = estimates.splitlines(keepends=True)[: self.step + 1]
                estimates_path(target.path / name).write_bytes(b"".join(own))
                read_estimates(target.path / name)  # any fault shows now, not at the run's end
            if self.step and (flows := surviving_lines(source.path / name / FLOWS)):
                own = flows.splitlines(keepends=True)[: self.step + 1]
                (target.path / name / FLOWS).write_bytes(b"".join(own))
            copy_parts(source.series(name), target.series(name), states["time_s"])
            target.checkpoints(name).mkdir()
            for file in checkpoint_files(source.checkpoints(name)):
                if file.stem <= file_stamp(states["time_s"]):
                    shutil.copy(file, target.checkpoints(name))


def origin_by(
    folder: RunFolder, scenario: Scenario, name: str, time_s: int
) -> tuple[Checkpoint | None, bool]:
    """Return the last checkpoint by a step that one controller can go on from, or else None.

    Beside it is whether the controller has a plan there.
    """
    alone = scenario.model_copy(update={"controllers": [name]})
    start = Start.latest(folder, alone, (time_s - scenario.start_s) // STEP_S)
    if start is None:
        return None, False
    return Checkpoint(**start.states[name]), start.step > 0 or name in start.planned


def sound_steps(
    folder: RunFolder, scenario: Scenario, tell: Callable[[str], None] = lambda fault: None
) -> int:
    """Return how many steps there are before a record is missing, damaged or edited."""
    return min(_sound_steps(folder, name, scenario, tell) for name in scenario.controllers)


def _sound_steps(
    folder: RunFolder, name: str, scenario: Scenario, tell: Callable[[str], None]
) -> int:
    path, start_s, layout = folder.steps_path(name), scenario.start_s, scenario.layout()
    lines = surviving_lines(path).splitlines()[1:]
    faults = (
        n for n, line in enumerate(lines) if not is_sound_row(line, start_s + n * STEP_S, layout)
    )
    if (steps := next(faults, len(lines))) < len(lines):
        tell(f"{path}: line {steps + 2} is damaged, edited or out of place")
    # An edit that leaves a plausible row shows only in the checksums of the next checkpoint.
    changed: list[Path] = []
    for file in reversed(checkpoint_files(folder.checkpoints(name))):
        if file.stem > file_stamp(start_s + steps * STEP_S):
            continue
        try:
            saved = Checkpoint.read(file)
        except InputError as error:
            tell(str(error))
            continue
        step = (saved.time_s - start_s) // STEP_S
        # A fork's first checkpoint comes from another run, and has no records before it.
        if not (step and (files := changed_files(path.parent, saved.checksums or {}))):
            break
        changed = files
    else:
        step = 0
    for file in changed:
        tell(f"{file} was damaged or edited after it was written")
    return step if changed else steps


def _lines_before(path: Path, key: str, time_s: int) -> bytes:
    def is_earlier(line: bytes) -> bool:
        entry = json_line(line, key)  # a power cut can leave anything at the end of a file
        return entry is not None and str(entry.get("time")) < iso(time_s)

    earlier = takewhile(is_earlier, surviving_lines(path).splitlines(keepends=True))
    return b"".join(earlier)
