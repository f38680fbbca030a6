"""Running experiments as studies, and pooling their days."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w
from joblib import cpu_count

from heatlab.scenarios.study.engines import on_this_machine
from heatlab.scenarios.study.folder import FAILED, StudyFolder, key_of, write_tables
from heatlab.scenarios.study.scheduler import opened, work_off
from support import foreign_room
from support.real_data import reference_case

BENCHMARKS = Path(__file__).resolve().parents[1]
RESULTS = BENCHMARKS / "results" / "learning"


@dataclass(frozen=True)
class Experiment:
    """The same controllers and keys, run from several dates."""

    dates: Sequence[tuple[str, int]]  # winter and month
    controllers: Mapping[str, Mapping[str, Any]]
    keys: Mapping[str, Any] = field(default_factory=dict)

    def cases(self) -> dict[str, dict[str, Any]]:
        """Return each date's keys, under a label that they alone decide."""
        tables = {"controllers": list(self.controllers), "controller": dict(self.controllers)}
        cases = ({**reference_case(*date), **tables, **self.keys} for date in self.dates)
        return {key_of(keys): keys for keys in cases}

    def days(self) -> pd.DataFrame:
        """Return a row for each winter, month, controller and day, once `run_all` has run it."""
        folder = StudyFolder(RESULTS)
        numbers = {case.cells["run"]: case.number for case in folder.manifest().cases}
        days = pd.read_csv(folder.days_path, index_col="case")
        return pd.concat(
            days.loc[[numbers[label]]].reset_index(drop=True).assign(winter=winter, month=month)
            for (winter, month), label in zip(self.dates, self.cases(), strict=True)
        )


def run_all(experiments: Sequence[Experiment], workers: int | None) -> None:
    """Run whatever has no result yet. Only these experiments have `days` afterwards.

    They are one study, so that no core idles between them and no controller runs twice.
    """
    paths = [os.environ.get("PYTHONPATH"), str(BENCHMARKS)]
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, paths))  # the workers import `support`
    cases = {label: keys for each in experiments for label, keys in each.cases().items()}
    file = RESULTS.with_suffix(".toml")
    file.parent.mkdir(exist_ok=True)
    file.write_text(tomli_w.dumps({"scenario": "demo", "together": {"run": cases}}), "utf-8")
    with opened(file, {}, RESULTS) as (folder, manifest):
        hired = on_this_machine(workers or cpu_count(), foreign_room.__name__)
        work_off(folder, manifest, hired, progress=True)
        table = write_tables(folder, manifest)
    for error in table["error"][table["status"] == FAILED]:
        raise SystemExit(f"A case of {folder.results_path} failed: {error}")
