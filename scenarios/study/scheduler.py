"""Running a study: handing out what it still lacks, and storing each answer."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count

from heatlab.scenarios.run.simulation import showing_progress
from heatlab.scenarios.schema.files import Named
from heatlab.scenarios.study.cases import plan
from heatlab.scenarios.study.design import find_study
from heatlab.scenarios.study.engines import Workers, on_a_cluster, on_this_machine
from heatlab.scenarios.study.folder import FAILED, Case, Manifest, StudyFolder, write_tables
from heatlab.scenarios.study.worker import Answer, Job
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.held_classes import pickled_classes
from heatlab.twin.core.log import say, warn
from heatlab.twin.core.user_code import describe

_POLL_S = 1
_MOST_WORKERS = 512


class _Backlog:
    """The cases that are not finished. Only a few jobs exist at a time, so memory stays flat."""

    def __init__(self, folder: StudyFolder, manifest: Manifest) -> None:
        self._folder, self._timeout_s, cases = folder, manifest.case_timeout_s, manifest.cases
        self._stored = {key for case in cases for key in case.needs if folder.outcome(key)}
        self._open = {case.number: case for case in cases if case.needs - self._stored}
        self._begun: set[int] = set()
        self._jobs: dict[Future[Answer], tuple[Case, set[str]]] = {}
        self.failed = 0

    def __len__(self) -> int:
        return len(self._open)

    def work_off(self, workers: Workers, tell: Callable[[int], None]) -> None:
        """Return once every case is finished or has failed. `tell` hears how many are."""
        at_first = len(self)
        tell(0)

        def wait_while(busy: Callable[[int], object]) -> None:
            while busy(workers.wanted()):  # asking also notices a scheduler that is gone
                before = len(self)
                self._collect()
                if len(self) < before:
                    tell(at_first - len(self))

        # A case that counted on a result from a job that then failed is met again in a next round.
        while self._open:
            for case in list(self._open.values()):
                wait_while(lambda wanted: len(self._jobs) >= wanted)
                self._begin(case, workers)
            wait_while(lambda wanted: self._jobs or self._finished())

    def _begin(self, case: Case, workers: Workers) -> None:
        if case.number not in self._open:  # other cases' jobs brought all that it lacked
            return
        self._begun.add(case.number)
        lacking = case.needs.difference(self._stored, *(keys for _, keys in self._jobs.values()))
        if not lacking:
            return
        if case.claims_key in lacking:  # the claims are read from the rows, which are not kept
            lacking = case.needs
        folder = self._folder
        paths = [folder.scenario_path(case.number), *(folder.files / name for name in case.files)]
        files = {path.relative_to(folder.path).as_posix(): path.read_bytes() for path in paths}
        job = Job(
            scenario=next(iter(files)),
            keys={name: key for name, key in case.keys.items() if key in lacking},
            claims_key=case.claims_key if case.claims_key in lacking else None,
            files=files,
            classes=pickled_classes(paths[0].read_text(encoding="utf-8")),
            timeout_s=self._timeout_s,
        )
        self._jobs[workers.submit(job)] = case, lacking

    def _collect(self) -> None:
        for future in wait(self._jobs, _POLL_S, FIRST_COMPLETED).done:
            (case, _), answer = self._jobs.pop(future), _answer_of(future)
            for key, outcome in answer.outcomes.items():
                self._folder.store(key, outcome)
                self._stored.add(key)
            if answer.error is not None:
                self._folder.store_failure(case, answer.error, answer.bad_input)
                self.failed += self._open.pop(case.number, None) is not None
                self._begun.discard(case.number)
        for number in self._finished():
            del self._open[number]
            self._begun.remove(number)

    def _finished(self) -> list[int]:
        return [number for number in self._begun if self._open[number].needs <= self._stored]


def _answer_of(future: Future[Answer]) -> Answer:
    if future.cancelled():
        raise HeatlabError("the cluster dropped the study's work, or its scheduler was lost")
    error = future.exception()
    return future.result() if error is None else Answer(error=describe(error, None))


def study(
    file: Named,
    overrides: Mapping[str, Any] | None,
    out: str | Path | None,
    hired: AbstractContextManager[Workers],
    progress: bool,
    draw: Callable[[StudyFolder, Manifest, pd.DataFrame, bool], object],
) -> pd.DataFrame:
    """Run a study, and return `results.csv`.

    However it ends, `draw` gets the table while the folder is held, and whether all cases ran.
    """
    with opened(find_study(file), overrides or {}, out) as (folder, manifest):
        try:
            work_off(folder, manifest, hired, progress)
        except (KeyboardInterrupt, HeatlabError) as error:
            with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the report
                draw(folder, manifest, write_tables(folder, manifest), False)
            cause = error if isinstance(error, HeatlabError) else "stopped"
            raise type(error)(
                f"{cause}\nThe finished cases are in {folder.path}; start the study again to go on"
            ) from None
        table = write_tables(folder, manifest)
        draw(folder, manifest, table, True)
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
    if workers is not None and workers not in range(1, _MOST_WORKERS + 1):
        raise InputError(f"workers: should be from 1 to {_MOST_WORKERS}, not {workers!r}")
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
    backlog, total = _Backlog(folder, manifest), len(manifest.cases)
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
