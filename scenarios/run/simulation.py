"""Running and resuming: a scenario goes in, and a run folder comes out, however the run ends."""

import math
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.run.conditions import conditions
from heatlab.scenarios.run.flexibility import scored_requests, write_without
from heatlab.scenarios.run.folder import (
    Start,
    check_outside,
    check_unchanged,
    new_run,
    origin_by,
    sound_steps,
)
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.plausible import add_twin_intervals
from heatlab.scenarios.run.rollout import steps_again
from heatlab.scenarios.run.scores import common_steps, score_run
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import Named, find, load_scenario, stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import say, scrubbed, warn
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import times_s_of
from heatlab.twin.records.totals import feeder_w

_LINE_EVERY_S = 10
_REDONE = "the steps since the last sound checkpoint are run again"


Draw = Callable[[RunFolder], object]
"""What leaves a concluded run its report. It is called however the run ended."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, once the partial run has been made readable."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"the partial run is in {path}")
        self.path = path


def run(
    scenario: Named,
    overrides: Mapping[str, Any] | None,
    out: str | Path | None,
    progress: bool,
    draw: Draw,
) -> RunFolder:
    """Run a scenario file or a bundled scenario, in a new folder."""
    path = find(scenario)
    inputs = Inputs.load(load_scenario(path, overrides))
    inputs.try_plant()
    folder, kept = new_run(out, path.stem, inputs, inputs.provenance())
    start = partial(Start.afresh, inputs)
    return carry_out(folder, partial(_whole_run, folder, kept, start, progress), draw)


def resume(source: RunFolder, out: str | Path | None, progress: bool, draw: Draw) -> RunFolder:
    """Finish a stopped run in a new folder."""
    stopped = StoppedRun.open(source)
    folder, kept = stopped.lay_out(out)
    return carry_out(folder, partial(_whole_run, folder, kept, stopped.start, progress), draw)


def _whole_run(
    folder: RunFolder, scenario: Scenario, start: Callable[[], Start], progress: bool
) -> None:
    step_to_the_end(folder, scenario, start, progress)
    add_twin_intervals(folder)


@dataclass(frozen=True, eq=False)
class StoppedRun:
    """A run that can go on in a new folder."""

    folder: RunFolder
    inputs: Inputs
    latest: Start | None  # None if it has no checkpoint to go on from

    @classmethod
    def open(cls, folder: RunFolder) -> Self:
        """Read a run, or say why it cannot go on."""
        if folder.summary().get("live"):
            raise InputError(
                f"{folder.path} is a live lab; it goes on with: "
                f"heatlab live SCENARIO --out {shlex.quote(str(folder.path))}"
            )
        scenario = stored_scenario(folder)
        inputs = Inputs.load(scenario)
        check_unchanged(folder, scenario)
        steps = sound_steps(folder, scenario, lambda fault: warn(f"{fault}; {_REDONE}"))
        return cls(folder, inputs, Start.latest(folder, scenario, steps))

    def start(self) -> Start:
        """Return the states that it goes on from."""
        return self.latest or Start.afresh(self.inputs)

    def lay_out(
        self, out: str | Path | None, more: dict[str, Any] | None = None
    ) -> tuple[RunFolder, Scenario]:
        """Do as `new_run`, and add the records from before the start."""
        check_outside(out, self.folder)
        stem = f"{self.folder.path.resolve().name}-resumed"
        provenance = self.folder.summary()["inputs"]
        past = partial(self.latest.copy_the_past, self.folder) if self.latest else None
        return new_run(out, stem, self.inputs, provenance, more, past)


def step_to_the_end(
    folder: RunFolder, scenario: Scenario, start: Callable[[], Start], progress: bool
) -> None:
    """Step a run that is laid out. Its `start` may take long, so the progress bar shows first."""
    with ExitStack() as stack:
        if scenario.influxdb is not None:
            from heatlab.twin.records.influx import streaming

            stack.enter_context(streaming(folder, scenario.influxdb, warn))
        bar = showing_progress(scenario.steps) if progress else nullcontext(lambda done: None)
        with bar as show:
            step_through(scenario, start(), folder.path, show)
    run_without_requests(folder, scenario, say if progress else lambda words: None)


def run_without_requests(
    folder: RunFolder, scenario: Scenario, tell: Callable[[str], None] = lambda words: None
) -> None:
    """Record what a finished fleet's feeder would have carried without each of its requests."""
    if not (spans := scored_requests(scenario)):
        return
    inputs = Inputs.load(scenario.model_copy(update={"grid": None}))
    load = "grid_w" if scenario.home else "power_w"
    for name, table in scenario.controller.items():
        if table.type in FORESEEING:  # it knew of them from the start
            continue
        steps, is_told = folder.steps(name), scenario.new_controller(name).coordinator is not None
        own_w = dict(zip(times_s_of(steps).tolist(), feeder_w(steps).tolist(), strict=True))
        loads_w = {}
        for request, times_s in spans.items():
            if is_told:
                tell(f"{name} again, without request {request.number}")
                origin = origin_by(folder, scenario, name, times_s.start)
                again = steps_again(
                    replace(inputs, withheld=request.number), name, *origin, times_s.stop
                )
                own_w = {row["time_s"]: row[load].sum() for _, _, row in again}
            loads_w[request.number] = {time_s: own_w[time_s] for time_s in times_s}
        write_without(folder, name, loads_w)


def carry_out(folder: RunFolder, work: Callable[[], None], draw: Draw) -> RunFolder:
    """Do a run's work, and conclude the run however that ends."""
    try:
        work()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the report
            draw(conclude(folder, "stopped"))
        raise Interrupted(folder.path) from None
    except Exception as error:
        with suppress(OSError):  # a full disk must not hide the first error
            draw(conclude(folder, "failed", str(error) or type(error).__name__))
        if isinstance(error, HeatlabError | OSError):
            raise HeatlabError(f"{error}\nThe steps before it are in {folder.path}") from error
        raise
    try:
        draw(conclude(folder, "finished"))
    except OSError as error:
        raise HeatlabError(
            f"{folder.path} has all its steps, but no report: {error.strerror}\n"
            f"Draw it with: heatlab report {shlex.quote(str(folder.path))}"
        ) from error
    return folder


def conclude(folder: RunFolder, status: str, error: str | None = None) -> RunFolder:
    """Put a run's status and scores in its summary."""
    rows, summary = common_steps(folder), folder.summary()
    steps, scores = min(map(len, rows.values())), score_run(folder, rows)
    summary |= {"status": status, "error": error and scrubbed(error), "steps": steps}
    summary |= {"conditions": conditions(folder), "controllers": scores}
    folder.write_summary(summary)
    return folder


@contextmanager
def showing_progress(
    steps: int, wording: Callable[[int], str] | None = None
) -> Iterator[Callable[[int], None]]:
    """Give a function that takes the steps done: a bar on a terminal, or else a line at times."""

    def in_days(done: int) -> str:
        return f"{done / STEPS_PER_DAY:.1f} of {steps / STEPS_PER_DAY:.1f} days"

    words = wording or in_days
    console = Console(stderr=True)
    if console.is_terminal and not console.is_jupyter:
        columns = TextColumn("{task.description}"), BarColumn(), TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, auto_refresh=False) as bar:
            task = bar.add_task("preparing", total=steps)
            yield lambda done: bar.update(
                task, completed=done, description=words(done), refresh=True
            )
        return
    due_s = time.monotonic()

    def tell(done: int) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s or (done == steps and due_s < math.inf):
            due_s = time.monotonic() + _LINE_EVERY_S if done < steps else math.inf
            say(words(done))

    yield tell
