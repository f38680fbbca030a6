"""A run folder, as Python and notebooks see it."""

from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.run.scores import common_steps, score_run
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import suggestion
from heatlab.twin.records.folder import RunFolder


class Run:
    """The results in a run folder, finished or not. `Run(path)` opens one."""

    def __init__(self, path: str | Path) -> None:
        self._folder = RunFolder.open(Path(path).expanduser().absolute())

    @property
    def path(self) -> Path:
        """The run folder."""
        return self._folder.path

    def summary(self) -> dict[str, Any]:
        """Return `summary.json`."""
        return self._folder.summary()

    def scores(self) -> pd.DataFrame:
        """Return the scores of the steps so far, with a row for each controller."""
        scores = score_run(self._folder, common_steps(self._folder))
        return pd.DataFrame.from_dict(scores, orient="index")

    def steps(self, controller: str) -> pd.DataFrame:
        """Return a controller's `steps.csv`, indexed by time."""
        names = self._folder.names()
        if controller not in names:
            hint = suggestion(str(controller), names)
            raise InputError(f"{self.path} has no controller {controller!r}; {hint}")
        return self._folder.steps(controller).set_index("time")

    def report(self) -> Path:
        """Draw `report.html` from the steps so far, and return its path."""
        from heatlab.scenarios.report.page import write_report

        return write_report(self._folder)

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def _repr_html_(self) -> str:
        from heatlab.scenarios.report.page import notebook_html

        return notebook_html(self._folder)
