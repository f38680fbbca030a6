"""A study's worker: it runs one case at a time, and keeps only its figures."""

import json
import os
import queue
import re
import shutil
import sys
import threading
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

import pandas as pd

from heatlab.controllers.registry import describe, file_and_class, is_custom
from heatlab.scenarios.run.conditions import what_was_known
from heatlab.scenarios.run.folder import Start, new_run
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.scores import amounts, own_scores, room_c
from heatlab.scenarios.run.world import step_through
from heatlab.scenarios.schema.files import load_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.errors import HeatlabError, InputError
from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.records.folder import RunFolder

# What goes to a worker, and what comes back.


@dataclass(frozen=True, kw_only=True)
class Job:
    """Some controllers of one case, with all that they read."""

    scenario: str  # a path among `files`
    keys: dict[str, str]  # by controller
    claims_key: str | None
    files: dict[str, bytes]  # by their paths in the study's folder


@dataclass(frozen=True)
class Answer:
    """The results by their keys, or why there are none."""

    outcomes: dict[str, dict[str, Any]] = field(default_factory=dict)
    error: str | None = None
    bad_input: bool = False


# Running one case, and keeping only its figures.


def measure(
    scenario: Scenario, keys: dict[str, str], claims_key: str | None, out: Path
) -> dict[str, dict[str, Any]]:
    """Run the controllers in `keys`, and return each one's result under its key."""
    tables = {name: scenario.controller[name] for name in keys}
    inputs = Inputs.load(scenario.model_copy(update={"controllers": [*keys], "controller": tables}))
    folder, kept = new_run(out, out.name, inputs, inputs.provenance())
    step_through(kept, Start.afresh(inputs), folder.path, lambda done: None)
    summary, outcomes = folder.summary(), dict[str, dict[str, Any]]()
    for name, key in keys.items():
        steps = folder.steps(name)
        outcomes[key] = {"scores": own_scores(steps), "days": _days(steps)}
        outcomes[key] |= {"inputs": summary["inputs"], "versions": summary["versions"]}
        outcomes[key] |= {"known": what_was_known(kept, summary)}
    return outcomes | ({claims_key: _claims(folder)} if claims_key else {})


def _days(steps: pd.DataFrame) -> dict[str, list[float]]:
    """Return the figures of each 24 hours."""
    day = steps.index // STEPS_PER_DAY
    days = amounts(steps).groupby(day).sum().assign(mean_indoor_c=room_c(steps).groupby(day).mean())
    return {str(column): values.tolist() for column, values in days.round(9).items()}


def _claims(folder: RunFolder) -> dict[str, Any]:
    from heatlab.scenarios.paper.experiments import redo
    from heatlab.scenarios.run.result import RunView

    return {"claims": redo(RunView.read(folder)).claims}


# A worker's process: it reads a line for each job, and answers with a line.

_IDLE_S = 120  # on a cluster, the process that started this one outlives a study that is killed


def serve() -> None:
    """Do jobs until the other side ends, or has none for a long time."""
    # Users' controllers may print or read, so the conversation moves to other descriptors.
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    jobs: queue.Queue[dict[str, Any]] = queue.Queue()
    threading.Thread(target=_listen, args=(requests, jobs), daemon=True).start()
    with suppress(queue.Empty, BrokenPipeError):
        while job := jobs.get(timeout=_IDLE_S):
            answer = _answer(**job)
            sys.stdout.flush()
            print(json.dumps(vars(answer)), file=answers, flush=True)
    os._exit(0)


def _listen(requests: TextIO, jobs: queue.Queue[dict[str, Any]]) -> None:
    job = None
    for line in requests:
        jobs.put(job := json.loads(line))
    if job:  # the study was killed, so no one else will clear up
        shutil.rmtree(job["folder"], ignore_errors=True)
    os._exit(0)


def _answer(folder: str, scenario: str, keys: dict[str, str], claims_key: str | None) -> Answer:
    try:
        loaded = load_scenario(Path(folder, scenario), is_stored=True)
        types = (loaded.controller[name].type for name in keys)
        homes = [file_and_class(kind)[0].parent for kind in types if is_custom(kind)]
        with chdir(homes[0] if homes else folder):  # where the files that it names are
            return Answer(measure(loaded, keys, claims_key, Path(folder, "run")))
    except Exception as error:
        cause = scrubbed(str(error)) if isinstance(error, HeatlabError) else describe(error, None)
        # The scratch folder means nothing to the user, and differs from one attempt to the next.
        scratch = re.escape(folder) + r"[\\/](cases[\\/]\.\.[\\/]files[\\/]\w+[\\/]|run[\\/])?"
        return Answer(error=re.sub(scratch, "", cause), bad_input=isinstance(error, InputError))
    finally:
        _forget_modules(folder)


def _forget_modules(folder: str) -> None:
    """Keep one case's modules from standing in for those of the next."""
    for name, module in list(sys.modules.items()):
        found = getattr(module, "__dict__", {})
        if folder in f"{found.get('__file__')} {found.get('__path__')}":
            del sys.modules[name]


if __name__ == "__main__":
    serve()
