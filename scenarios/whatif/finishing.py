"""Running a fork that is laid out, new or resumed: the unchanged branch first."""

import shutil
from pathlib import Path

from heatlab.scenarios.runs.layout import check_outside, new_folder
from heatlab.scenarios.runs.result import Run
from heatlab.scenarios.runs.running import StoppedRun, carry_out, conclude, step_to_the_end
from heatlab.scenarios.runs.scores import common_steps
from heatlab.scenarios.runs.start import Start, sound_steps
from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.scenarios.whatif.branches import Branches
from heatlab.scenarios.whatif.comparison import concluded
from heatlab.twin.log import say
from heatlab.twin.records.folder import RunFolder


def finish_fork(fork: RunFolder, progress: bool) -> Run:
    """Step both branches to their end, and compare them."""

    def work() -> None:
        if unchanged := Branches(fork).unfinished():
            if progress:
                say("First without the changes, then with them.")
            _go_on(unchanged, progress)
            conclude(unchanged, "finished", report=False)
        _go_on(fork, progress)
        summary = fork.summary()
        summary["fork"] |= concluded(fork, common_steps(fork))
        fork.write_summary(summary)

    return carry_out(fork, work)


def resume_fork(source: RunFolder, out: str | Path | None, progress: bool) -> Run:
    """Finish a stopped fork in a new folder, each branch from its last checkpoint."""
    old, stopped = Branches(source), StoppedRun.open(source)
    unfinished = old.unfinished()
    stopped_unchanged = unfinished and StoppedRun.open(unfinished)
    check_outside(out, source)

    def fill(draft: Path) -> None:
        new = Branches(_laid_out(stopped, draft))
        if stopped_unchanged:
            _laid_out(stopped_unchanged, new.unchanged_path)
        elif old.unchanged_path.is_dir():
            shutil.copytree(old.unchanged_path, new.unchanged_path)
        if old.recorded_path.is_dir():
            shutil.copytree(old.recorded_path, new.recorded_path)

    return finish_fork(new_folder(out, f"{source.path.resolve().name}-resumed", fill), progress)


def _laid_out(branch: StoppedRun, out: Path) -> RunFolder:
    about = branch.folder.summary()["fork"]
    for key in ("headline", "conditions", "comparison"):
        about.pop(key, None)
    return branch.lay_out(out, {"fork": about})[0]


def _go_on(branch: RunFolder, progress: bool) -> None:
    scenario = stored_scenario(branch)
    start = Start.latest(branch, scenario, sound_steps(branch, scenario))
    assert start is not None  # a branch is laid out with the checkpoint that it begins from
    step_to_the_end(branch, scenario, lambda: start, progress)
