"""A study's tables, made from the results that its folder holds."""

import csv
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.runs.scores import relative_scores
from heatlab.scenarios.studies.conditions import conditions_of
from heatlab.scenarios.studies.folder import StudyFolder
from heatlab.scenarios.studies.manifest import Case, Manifest
from heatlab.twin.records.atomic import replacing

FINISHED, FAILED, PENDING = "finished", "failed", "pending"
# The summary's replan_s is left out: as a time, it would make every table another one.
FIGURES = (
    *("cost_eur", "objective_eur", "energy_kwh", "mean_indoor_c"),
    *("too_cold_kh", "too_warm_kh", "discomfort_kh", "starts_per_day", "peak_w"),
    *("overridden_steps", "savings_share", "optimum_ratio", "saving_eur", "saving_percent"),
    "objective_saving_eur",
)
_AFTER_THE_KEYS = ("seed", "controller", "type", *FIGURES, "synthetic", "status", "error")
RESERVED = {"case", *_AFTER_THE_KEYS} - {"seed"}
_DAILY = (
    *("cost_eur", "objective_eur", "energy_kwh", "mean_indoor_c"),
    *("too_cold_kh", "too_warm_kh", "starts"),
)
_FORMULA_SIGNS = ("=", "+", "-", "@", "\t", "\r")

Outcomes = dict[str, dict[str, Any]]


def outcomes_of(folder: StudyFolder, case: Case) -> Outcomes | None:
    """Return each controller's result, if the case is finished."""
    found = {key: outcome for key in case.needs if (outcome := folder.outcome(key))}
    return {n: found[key] for n, key in case.keys.items()} if found.keys() == case.needs else None


def write_tables(folder: StudyFolder, manifest: Manifest) -> pd.DataFrame:
    """Write `results.csv` and `days.csv` from the results so far, and return the first."""
    columns, rows = ["case", *manifest.columns, *_AFTER_THE_KEYS], []
    with ExitStack() as stack:
        results = stack.enter_context(_writing(folder.results_path, columns))
        days = stack.enter_context(
            _writing(folder.days_path, ["case", "controller", "day", *_DAILY])
        )
        for case in manifest.cases:
            outcomes = outcomes_of(folder, case)
            for row in _rows(folder, case, outcomes):
                rows.append([row.get(column) for column in columns])
                results.writerow(map(_as_text, rows[-1]))
            for name, outcome in (outcomes or {}).items():
                daily = zip(*(outcome["days"][column] for column in _DAILY), strict=True)
                days.writerows([case.number, name, day, *row] for day, row in enumerate(daily, 1))
    if any(case.claims_key for case in manifest.cases):
        claims = claims_of(folder, manifest)
        with _writing(folder.claims_path, list(claims.columns)) as writer:
            writer.writerows(claims.itertuples(index=False))
    table = pd.DataFrame(rows, columns=columns)
    return table.astype({column: float for column in FIGURES if table[column].dtype == object})


def claims_of(folder: StudyFolder, manifest: Manifest) -> pd.DataFrame:
    """Return a row for each of the paper's claims, in each finished case that tests them."""
    rows = [
        (case.number, *claim)
        for case in manifest.cases
        if case.claims_key and (outcome := folder.outcome(case.claims_key))
        for claim in outcome["claims"]
    ]
    return pd.DataFrame(rows, columns=["case", "experiment", "claim", "here", "verdict"])


def _rows(folder: StudyFolder, case: Case, outcomes: Outcomes | None) -> Iterator[dict[str, Any]]:
    gives_savings = outcomes and conditions_of(folder, case, outcomes).gives_savings

    def baseline(kind: str) -> dict[str, Any] | None:
        name = case.first_of(kind)
        return outcomes[name]["scores"] if outcomes and name and gives_savings else None

    failure = None if outcomes else folder.failure(case)
    for name, kind in case.types.items():
        row = case.cells | {"case": case.number, "seed": case.seed, "controller": name}
        if outcomes:
            scores, inputs = outcomes[name]["scores"], outcomes[name]["inputs"].values()
            row |= scores | relative_scores(scores, baseline("thermostat"), baseline("optimum"))
            row |= {"synthetic": any(given["synthetic"] for given in inputs), "status": FINISHED}
        else:
            row |= {"status": FAILED, "error": failure["error"]} if failure else {"status": PENDING}
        yield row | {"type": kind}


@contextmanager
def _writing(path: Path, header: Sequence[str]) -> Iterator[Any]:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "replace", newline="")
        try:
            writer = csv.writer(text)
            writer.writerow(map(_as_text, header))
            yield writer
        finally:
            text.detach()


def _as_text(cell: Any) -> Any:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_SIGNS) else cell
