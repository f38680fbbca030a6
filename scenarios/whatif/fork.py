"""Forking a run: one branch goes on with changes, and one without."""

import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from heatlab.scenarios.run.folder import Start, check_outside, new_folder, new_run, sound_steps
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.scores import common_steps
from heatlab.scenarios.run.simulation import Draw, StoppedRun, carry_out, conclude, step_to_the_end
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Following, Scenario
from heatlab.scenarios.whatif import changes
from heatlab.scenarios.whatif.comparison import Branches, concluded
from heatlab.scenarios.whatif.moment import Moment, Origin
from heatlab.scenarios.whatif.source import Source
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.log import say
from heatlab.twin.core.time import iso
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.steps import header

_GENERATED_FROM = {
    "home.load": ("home.load.kwh_year", "seed"),
    "home.tank.draws": ("home.tank.draw_kwh_day", "seed"),
    "fleet": ("fleet.spread", "seed"),
}


def whatif(
    directory: str | Path,
    overrides: Mapping[str, Any] | None,
    at: str | date | None,
    out: str | Path | None,
    progress: bool,
    draw: Draw,
) -> RunFolder:
    """Fork a run or a live lab at a moment, with dotted keys changed, and compare the outcomes."""
    path = Path(directory).expanduser()
    # One thread, as in a run: a replayed controller must come to the same sums.
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        try:
            folder = _laid_out(path, overrides or {}, at, out, Path(scratch))
        except InputError as error:
            raise changes.without_scratch(error, Path(scratch)) from None
    return _finished(folder, progress, draw)


def resume_fork(source: RunFolder, out: str | Path | None, progress: bool, draw: Draw) -> RunFolder:
    """Finish a stopped fork in a new folder, each branch from its last checkpoint."""
    old, stopped = Branches(source), StoppedRun.open(source)
    unfinished = old.unfinished()
    stopped_unchanged = unfinished and StoppedRun.open(unfinished)
    check_outside(out, source)

    def fill(draft: Path) -> None:
        new = Branches(_read_fork(stopped, draft))
        if stopped_unchanged:
            _read_fork(stopped_unchanged, new.unchanged_path)
        elif old.unchanged_path.is_dir():
            shutil.copytree(old.unchanged_path, new.unchanged_path)
        if old.recorded_path.is_dir():
            shutil.copytree(old.recorded_path, new.recorded_path)

    fork = new_folder(out, f"{source.path.resolve().name}-resumed", fill)
    return _finished(fork, progress, draw)


def _laid_out(
    path: Path,
    overrides: Mapping[str, Any],
    at: str | date | None,
    out: str | Path | None,
    scratch: Path,
) -> RunFolder:
    """Check everything and restore the moment. Only then write the folders of both branches."""
    source = Source.open(path, scratch)
    check_outside(out, source.folder)
    at_s = source.moment_s(at)
    base, twin = changes.going_on(source.scenario, at_s), source.stand_in(at_s)
    if twin is not None:  # a twin that follows a twin would learn nothing
        base = base.model_copy(update=twin.kept(scratch) | {"twin": Following()})
    scenario = changes.with_changes(base, overrides, scratch)
    base = base.model_copy(update={"days": scenario.days})
    changed = changes.differences(base, scenario)
    taken = changes.rooms_taken(scenario, source.scenario)
    inputs, unchanged = Inputs.load(scenario), Inputs.load(changes.only(base, taken.values()))
    inputs.try_plant()

    moment = Moment.of(source, twin, at_s, scratch)
    about = {"of": source.summary["run_id"], "at": iso(at_s), "twin": twin is not None}
    fork = _Branch.of(moment, inputs, about | {"changes": changed})
    other = _Branch.of(moment, unchanged, about | {"changes": {}})
    rows = {name: _lines(source, name, scenario) for name in unchanged.scenario.controllers}
    is_recorded = twin is None and all(len(lines) > scenario.steps for lines in rows.values())
    if scenario.fleet:  # the scores of its homes are of a whole run
        is_recorded &= (
            scenario.steps == source.scenario.steps and source.summary["status"] == "finished"
        )

    def fill(draft: Path) -> None:
        branches = Branches(fork.lay_out(draft))
        if twin is not None:
            branches.keep_recorded(rows)
        if is_recorded or changed:
            other.lay_out(branches.unchanged_path)
        if is_recorded:
            for name, lines in rows.items():
                branches.unchanged.steps_path(name).write_bytes(b"".join(lines))
                if scenario.fleet:
                    _copy_homes(source.folder, branches.unchanged, name)
            conclude(branches.unchanged, "finished")

    return new_folder(out, f"{path.resolve().name}-whatif", fill)


@dataclass(frozen=True, eq=False)
class _Branch:
    inputs: Inputs
    provenance: dict[str, Any]
    origins: dict[str, Origin]
    about: dict[str, Any]

    @classmethod
    def of(cls, moment: Moment, inputs: Inputs, about: dict[str, Any]) -> Self:
        changed, inherited = about["changes"], moment.source.provenance
        provenance = {
            key: told
            if changed.keys() & {key, f"{key}.file", f"{key}.source", *_GENERATED_FROM.get(key, ())}
            else inherited.get(key, told) | {k: v for k, v in told.items() if k == "verdict"}
            for key, told in inputs.provenance().items()
        }
        return cls(inputs, provenance, moment.origins(inputs, changed), about)

    def lay_out(self, path: Path) -> RunFolder:
        entries = {name: origin.entry for name, origin in self.origins.items()}
        fork = self.about | {"controllers": entries}
        folder, _ = new_run(path, "", self.inputs, self.provenance, {"fork": fork})
        for name, origin in self.origins.items():
            origin.checkpoint.write(folder.checkpoints(name))
        return folder


def _copy_homes(source: RunFolder, target: RunFolder, name: str) -> None:
    """Copy what a fleet's record has beside its rows."""
    others = shutil.ignore_patterns(source.steps_path(name).name, source.checkpoints(name).name)
    shutil.copytree(source.path / name, target.path / name, ignore=others, dirs_exist_ok=True)


def _lines(source: Source, name: str, scenario: Scenario) -> list[bytes]:
    """Return the header and the source's rows within a scenario's span."""
    first, end = source.times_s(name).searchsorted([scenario.start_s, scenario.end_s])
    lines = whole_lines(source.folder.steps_path(name)).splitlines(keepends=True)
    return [header(source.scenario.layout()).encode(), *lines[first + 1 : end + 1]]


def _finished(fork: RunFolder, progress: bool, draw: Draw) -> RunFolder:
    """Step both branches to their end, the unchanged one first, and compare them."""

    def work() -> None:
        if unchanged := Branches(fork).unfinished():
            if progress:
                say("First without the changes, then with them.")
            _go_on(unchanged, progress)
            conclude(unchanged, "finished")
        _go_on(fork, progress)
        summary = fork.summary()
        summary["fork"] |= concluded(fork, common_steps(fork))
        fork.write_summary(summary)

    return carry_out(fork, work, draw)


def _read_fork(branch: StoppedRun, out: Path) -> RunFolder:
    about = branch.folder.summary()["fork"]
    for key in ("headline", "conditions", "comparison"):
        about.pop(key, None)
    return branch.lay_out(out, {"fork": about})[0]


def _go_on(branch: RunFolder, progress: bool) -> None:
    scenario = stored_scenario(branch)
    start = Start.latest(branch, scenario, sound_steps(branch, scenario))
    assert start is not None  # a branch is laid out with the checkpoint that it begins from
    step_to_the_end(branch, scenario, lambda: start, progress)
