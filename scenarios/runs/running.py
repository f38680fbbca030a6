"""Running and resuming: a scenario goes in, and a run folder comes out, however the run ends."""

import shlex
from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from heatlab.scenarios.runs.conditions import conditions
from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.runs.layout import (
    check_outside,
    check_unchanged,
    new_run,
)
from heatlab.scenarios.runs.progress import showing_progress
from heatlab.scenarios.runs.result import Run
from heatlab.scenarios.runs.scores import common_steps, score_run
from heatlab.scenarios.runs.start import Start, sound_steps
from heatlab.scenarios.runs.stepping import step_through
from heatlab.scenarios.schema.loading import find, load_scenario, stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.log import warn
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.redaction import scrubbed

_REDONE = "the steps since the last sound checkpoint are run again"


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, once the partial run has been made readable."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"the partial run is in {path}")
        self.path = path


def run(
    scenario: str | Path = "demo",
    overrides: Mapping[str, Any] | None = None,
    *,
    out: str | Path | None = None,
    progress: bool = True,
) -> Run:
    """Run a scenario file or a bundled scenario, and draw its report.

    `overrides` sets dotted keys, as in `{"comfort.high_c": 22}`. `out` is a folder that is new or
    empty; the default is a new one under `runs/`.
    """
    path = find(scenario)
    inputs = Inputs.load(load_scenario(path, overrides))
    folder, kept = new_run(out, path.stem, inputs, inputs.provenance())
    start = partial(Start.afresh, inputs)
    return carry_out(folder, lambda: step_to_the_end(folder, kept, start, progress))


def resume(source: RunFolder, *, out: str | Path | None, progress: bool) -> Run:
    """Finish a stopped run in a new folder."""
    stopped = StoppedRun.open(source)
    folder, kept = stopped.lay_out(out)
    return carry_out(folder, lambda: step_to_the_end(folder, kept, stopped.start, progress))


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


def carry_out(folder: RunFolder, work: Callable[[], None]) -> Run:
    """Do a run's work, and conclude the run however that ends."""
    try:
        work()
    except KeyboardInterrupt:
        with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the report
            conclude(folder, "stopped")
        raise Interrupted(folder.path) from None
    except Exception as error:
        with suppress(OSError):  # a full disk must not hide the first error
            conclude(folder, "failed", str(error) or type(error).__name__)
        if isinstance(error, HeatlabError | OSError):
            raise HeatlabError(f"{error}\nThe steps before it are in {folder.path}") from error
        raise
    try:
        return conclude(folder, "finished")
    except OSError as error:
        raise HeatlabError(
            f"{folder.path} has all its steps, but no report: {error.strerror}\n"
            f"Draw it with: heatlab report {shlex.quote(str(folder.path))}"
        ) from error


def conclude(
    folder: RunFolder, status: str, error: str | None = None, *, report: bool = True
) -> Run:
    """Put a run's status and scores in its summary, and draw its report."""
    rows, summary = common_steps(folder), folder.summary()
    steps, scores = min(map(len, rows.values())), score_run(folder, rows)
    summary |= {"status": status, "error": error and scrubbed(error), "steps": steps}
    summary |= {"conditions": conditions(folder), "controllers": scores}
    folder.write_summary(summary)
    result = Run(folder.path)
    if report:
        result.report()
    return result
