"""Running a study: a study file goes in, and its folder comes out, however the study ends."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count

from heatlab.scenarios.runs.progress import showing_progress
from heatlab.scenarios.studies.cluster import on_a_cluster
from heatlab.scenarios.studies.design import find_study
from heatlab.scenarios.studies.folder import StudyFolder
from heatlab.scenarios.studies.manifest import Manifest
from heatlab.scenarios.studies.planning import plan
from heatlab.scenarios.studies.processes import Workers, on_this_machine
from heatlab.scenarios.studies.scheduling import Backlog
from heatlab.scenarios.studies.table import FAILED, write_tables
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.extras import require
from heatlab.twin.log import say, warn

MOST_WORKERS = 512


def study(
    file: str | Path,
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    figures: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Run a study file or a bundled study, draw its report, and return `results.csv`.

    `overrides` sets dotted keys in every case. `out` is a folder that is new, empty or this
    study's; the default is `runs/NAME-study`, and `attrs["path"]` of the table says which it was.
    The cases run in `workers` processes, by default one a core, or on the Dask cluster whose
    `scheduler` has this address. `figures` also writes the report's figures as PDF and SVG.
    A case that fails raises nothing: see the columns `status` and `error`.
    """
    hired = hire(workers, scheduler)
    if figures:
        require("matplotlib", extra="figures", purpose="Writing figures as files")
    with opened(find_study(file), overrides or {}, out) as (folder, manifest):
        try:
            work_off(folder, manifest, hired, progress)
        except (KeyboardInterrupt, HeatlabError) as error:
            with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the report
                _conclude(folder, manifest, figures=False)
            cause = error if isinstance(error, HeatlabError) else "stopped"
            raise type(error)(
                f"{cause}\nThe finished cases are in {folder.path}; start the study again to go on"
            ) from None
        table = _conclude(folder, manifest, figures)
    table.attrs["path"] = str(folder.path)
    if progress and (failed := table["case"][table["status"] == FAILED].nunique()):
        warn(f"{failed} failed; the column `error` says why")
    return table


def hire(workers: int | None, scheduler: str | None) -> AbstractContextManager[Workers]:
    """Return the workers to use. None of them starts before it is needed."""
    if scheduler is not None:
        if workers is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")
        return on_a_cluster(scheduler)
    if workers is not None and workers not in range(1, MOST_WORKERS + 1):
        raise InputError(f"workers: should be from 1 to {MOST_WORKERS}, not {workers!r}")
    return on_this_machine(int(workers or cpu_count()))


@contextmanager
def opened(
    path: Path, overrides: Mapping[str, Any], out: str | Path | None
) -> Iterator[tuple[StudyFolder, Manifest]]:
    """Check a study whole, and then hold its folder."""
    with ExitStack() as stack:
        with tempfile.TemporaryDirectory(prefix="heatlab-") as scratch:
            staged = StudyFolder(Path(scratch))
            manifest = plan(path, overrides, staged)
            place = _default_place(path, manifest) if out is None else Path(out).expanduser()
            folder = StudyFolder(place.absolute())
            stack.enter_context(folder.claimed(manifest, staged))
        yield folder, manifest


def work_off(
    folder: StudyFolder, manifest: Manifest, hired: AbstractContextManager[Workers], progress: bool
) -> None:
    """Run the cases that are not finished."""
    backlog, total = Backlog(folder, manifest.cases), len(manifest.cases)
    earlier = total - len(backlog)
    if progress:
        before = f", of which {earlier:,} finished before" * bool(earlier)
        say(f"{folder.path}: {total:,} case{'s' * (total > 1)}{before}")
    if not backlog:
        return

    def words(done: int) -> str:
        failed = f", {backlog.failed:,} failed" * bool(backlog.failed)
        return f"{earlier + done:,} of {total:,} cases{failed}"

    shown = showing_progress(len(backlog), words) if progress else nullcontext(lambda done: None)
    with hired as workers, shown as show:
        backlog.work_off(workers, show)


def _default_place(path: Path, manifest: Manifest) -> Path:
    """Return the same folder each time, so that a study goes on, but never another file's."""

    def is_ours(place: Path) -> bool:
        with suppress(InputError):
            return not place.exists() or StudyFolder(place).manifest().origin == manifest.origin
        return False

    name = path.stem if path.stem.endswith("study") else f"{path.stem}-study"
    return next(filter(is_ours, (Path("runs", name + f"-{n}" * (n > 1)) for n in count(1))))


def _conclude(folder: StudyFolder, manifest: Manifest, figures: bool) -> pd.DataFrame:
    from heatlab.scenarios.studies.report.page import draw

    table = write_tables(folder, manifest)
    draw(folder, manifest, table, figures)
    return table
