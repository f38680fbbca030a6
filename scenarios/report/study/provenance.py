"""Which cases there are, which of them failed, and what they were made from."""

import shlex
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.report.charts import Section
from heatlab.scenarios.report.run import described_input, described_versions
from heatlab.scenarios.report.study.chart import Part
from heatlab.scenarios.study.folder import FAILED, PENDING, cell_in_words, outcomes_of
from heatlab.scenarios.study.results import Results
from heatlab.scenarios.words import UNDEFINED, count

_MOST_LISTED = 60


def notice(results: Results) -> str | None:
    """Say that the study is not whole, if it is not."""
    statuses = results.table.drop_duplicates("case")["status"]
    words = {FAILED: "failed", PENDING: "had not finished when this page was drawn"}
    lacking = [f"{n:,} {text}" for key, text in words.items() if (n := (statuses == key).sum())]
    if not lacking:
        return None
    return (
        f"Of {count(len(statuses), 'case')}, {' and '.join(lacking)}. The figures leave them out."
    )


def failures(results: Results) -> list[Part]:
    """Return the failed cases with their causes."""
    failed = results.table[results.table["status"] == FAILED].drop_duplicates("case")
    if failed.empty:
        return []
    table = _listing(results, failed).assign(Cause=failed["error"])
    return [Part(Section("Failed cases", table=table, notes=_more(len(failed))))]


def cases(results: Results) -> Part:
    """Return the cases' numbers, and how to open one."""
    firsts = results.table.drop_duplicates("case")
    words = (
        "A study keeps each case's figures and its scenario, but not its steps. For a case's steps "
        f"and its full report, run it from where the study was started: {case_command(results)}"
    )
    table = _listing(results, firsts).assign(Status=firsts["status"])
    return Part(Section("Cases", [words], table=table, notes=_more(len(firsts))))


def case_command(results: Results) -> str:
    """Return the command that runs the first case. It names no more of the disk than it must."""
    path, here = results.folder.scenario_path(1).absolute(), Path.cwd()
    shown = path.relative_to(here) if path.is_relative_to(here) else path
    return f"heatlab run {shlex.quote(str(shown))}"


def sources(results: Results) -> tuple[list[dict[str, Any]], set[str]]:
    """Return each input once, and each set of versions that a result was made with."""
    inputs, versions = {}, set()
    for case in results.manifest.cases:
        for outcome in (outcomes_of(results.folder, case) or {}).values():
            versions.add(described_versions(outcome["versions"]))
            for key, given in outcome["inputs"].items():
                # Generated data has another hash for each period, which tells no one anything.
                entry = given | {"key": key} | ({"sha256": ""} if given["synthetic"] else {})
                inputs[key, entry["origin"], entry["sha256"]] = entry
    found = [*results.manifest.downloads, *inputs.values()]
    return sorted(found, key=lambda given: given["key"]), versions


def provenance(inputs: list[dict[str, Any]], versions: set[str]) -> Part:
    """Return the inputs with their credits, and the versions."""
    rows = [(given["key"].capitalize(), described_input(given)) for given in inputs[:_MOST_LISTED]]
    rows += [("Versions", each) for each in sorted(versions)]
    return Part(Section("Inputs and versions", table=pd.DataFrame(rows, columns=["", ""])))


def _listing(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    columns = ["case", *(parameter.name for parameter in results.manifest.parameters), "seed"]
    return rows[columns].head(_MOST_LISTED).astype(object).fillna(UNDEFINED).map(cell_in_words)


def _more(rows: int) -> list[str]:
    return [f"These are the first {_MOST_LISTED}; results.csv has all."] * (rows > _MOST_LISTED)
