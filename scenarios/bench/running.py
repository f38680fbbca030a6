"""Running the benchmark, as a study whose results are kept from one call to the next."""

import tempfile
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path

from heatlab.scenarios.bench.cases import Selection, plan
from heatlab.scenarios.bench.table import Scores
from heatlab.scenarios.study.engines import Workers
from heatlab.scenarios.study.folder import StudyFolder
from heatlab.scenarios.study.scheduler import work_off
from heatlab.twin.core.errors import HeatlabError


def bench(
    selection: Selection,
    out: Path,
    hired: AbstractContextManager[Workers],
    progress: bool,
    draw: Callable[[Scores], object],
) -> Scores:
    """Run the cases that the folder lacks. However it ends, `draw` gets the scores so far."""
    folder = StudyFolder(out.expanduser().absolute())
    with ExitStack() as stack:
        with tempfile.TemporaryDirectory(prefix="heatlab-") as scratch:
            staged = StudyFolder(Path(scratch))
            manifest = plan(selection, staged)
            stack.enter_context(folder.claimed(manifest, staged))
        try:
            work_off(folder, manifest, hired, progress)
        except (KeyboardInterrupt, HeatlabError) as error:
            with suppress(KeyboardInterrupt):  # a second Ctrl-C skips the report
                draw(Scores.of(folder, manifest))
            cause = error if isinstance(error, HeatlabError) else "stopped"
            raise type(error)(
                f"{cause}\nThe finished cases are in {folder.path}; start it again to go on"
            ) from None
        draw(scores := Scores.of(folder, manifest))
    return scores
