"""A worker's process: it reads a line for each job, and answers with a line."""

import json
import os
import queue
import re
import shutil
import sys
import threading
from contextlib import chdir, suppress
from pathlib import Path
from typing import Any, TextIO

from heatlab.controllers.custom.loading import describe, file_and_class, is_custom
from heatlab.scenarios.schema.loading import load_scenario
from heatlab.scenarios.studies.job import Answer
from heatlab.scenarios.studies.measuring import measure
from heatlab.twin.errors import HeatlabError, InputError
from heatlab.twin.redaction import scrubbed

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
