"""Finishing what was stopped, be it a plain run or a fork."""

from pathlib import Path

from heatlab.scenarios.run import simulation
from heatlab.scenarios.run.result import Run
from heatlab.scenarios.whatif.fork import resume_fork
from heatlab.twin.records.folder import RunFolder


def resume(directory: str | Path, *, out: str | Path | None = None, progress: bool = True) -> Run:
    """Finish a stopped run in a new folder, from its last checkpoint. The old one is left alone."""
    source = RunFolder.open(Path(directory).expanduser())
    if "fork" in source.summary():
        return resume_fork(source, out, progress)
    return simulation.resume(source, out=out, progress=progress)
