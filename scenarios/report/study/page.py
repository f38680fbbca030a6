"""Putting a study's sections on one page."""

from pathlib import Path

import pandas as pd

from heatlab.scenarios.report.charts import colours_of
from heatlab.scenarios.report.page import write_page
from heatlab.scenarios.report.study.answer import by_period, overview
from heatlab.scenarios.report.study.chart import Part
from heatlab.scenarios.report.study.claims import papers_claims
from heatlab.scenarios.report.study.conditions import setting, unfit_twins
from heatlab.scenarios.report.study.differences import paired_differences
from heatlab.scenarios.report.study.effects import effects
from heatlab.scenarios.report.study.front import front
from heatlab.scenarios.report.study.learning import learning_curves
from heatlab.scenarios.report.study.provenance import cases, failures, notice, provenance, sources
from heatlab.scenarios.study.folder import Manifest, StudyFolder, write_tables
from heatlab.scenarios.study.results import Results
from heatlab.scenarios.words import count, listed

_COMPARISONS = (effects, paired_differences, learning_curves, front, by_period)


def write_study_report(folder: StudyFolder) -> Path:
    """Write the tables and the report of a study, finished or not, and return the report's path."""
    manifest = folder.manifest()
    return draw(folder, manifest, write_tables(folder, manifest), figures=False)


def draw(folder: StudyFolder, manifest: Manifest, table: pd.DataFrame, figures: bool) -> Path:
    """Write the report and, if asked, its figures as files."""
    results = Results.of(folder, manifest, table)
    inputs, versions = sources(results)
    synthetic = listed(sorted({given["key"] for given in inputs if given["synthetic"]}))
    parts = [*opening(results), *failures(results)]
    if not results.rows.empty:
        parts += [part for section in _COMPARISONS for part in section(results)]
    parts += [cases(results), *[provenance(inputs, versions)] * bool(results.conditions)]
    if figures:
        from heatlab.scenarios.report.study.vector_files import write_figures

        charts = [chart for part in parts for chart in part.charts]
        write_figures(charts, folder.figures, synthetic and f"Synthetic {synthetic}")
    return write_page(
        folder.report_path,
        [part.drawn() for part in parts],
        title=manifest.title,
        period=_extent(manifest),
        notice=notice(results),
        synthetic=synthetic,
        colours=colours_of(results.types),
    )


def opening(results: Results) -> list[Part]:
    """Return the verdicts and what they are of, which the terminal shows too."""
    parts = [*unfit_twins(results), *papers_claims(results)]
    if not results.rows.empty:
        parts += overview(results)
    return parts + setting(results) * bool(results.conditions)


def _extent(manifest: Manifest) -> str:
    starts = sorted({case.start for case in manifest.cases})
    longest, lengths = max(case.days for case in manifest.cases), {c.days for c in manifest.cases}
    length = "up to " * (len(lengths) > 1) + count(longest, "day")
    when = f"from {starts[0]}" if len(starts) == 1 else f"starting {starts[0]} to {starts[-1]}"
    return f"a study of {count(len(manifest.cases), 'case')} of {length}, {when}"
