"""A study's report: its sections in order, its cases, and what they were made from."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.bench.table import Scores
from heatlab.scenarios.paper.claims import is_reproduced, is_tested
from heatlab.scenarios.report import bench, grid, options
from heatlab.scenarios.report.charts import colours_of
from heatlab.scenarios.report.comparisons import (
    by_period,
    effects,
    front,
    learning_curves,
    paired_differences,
)
from heatlab.scenarios.report.page import Section, described_input, described_versions, write_page
from heatlab.scenarios.report.winner import (
    MOST_LISTED,
    caveats,
    cut_note,
    overview,
    setting,
    unfit_twins,
)
from heatlab.scenarios.study.folder import (
    AS_IT_IS,
    FAILED,
    OPTION,
    PENDING,
    Manifest,
    StudyFolder,
    cell_in_words,
    claims_of,
    outcomes_of,
    write_tables,
)
from heatlab.scenarios.study.results import (
    Results,
)
from heatlab.scenarios.words import (
    MADE_UP,
    UNDEFINED,
    capitalised,
    count,
    input_name,
    listed,
    number,
    table_lines,
)

_OF_A_FEEDER = {
    "quarter_peak_w": ("Peak\nkW", 1, 1e-3),
    "over_limit_kwh": ("Over the\nlimit, kWh", 1, 1),
    "worst_too_cold_kh": ("Too cold,\nworst, K·h", 1, 1),
    "least_saving_eur": ("Saved,\nleast, EUR", 2, 1),
    "asked_kwh": ("Asked\nkWh", 1, 1),
    "delivered_kwh": ("Delivered\nkWh", 1, 1),
} | {
    key: grid.COLUMNS[key]
    for key in ("transformer_peak_percent", "lowest_voltage_pu", "losses_kwh")
}
_CLAIMS_NOTE = (
    "The five experiments of Costanzo et al., redone in each case. A verdict rests on that case's "
    "days alone, and a case that cannot decide a claim does not count for it. claims.csv has each "
    "case's figures, and a case's own report draws the experiments."
)


def write_study_report(folder: StudyFolder) -> Path:
    """Write the tables and the report of a study, finished or not, and return the report's path."""
    manifest = folder.manifest()
    if manifest.bench:
        return bench.write_bench_report(Scores.of(folder, manifest))
    return draw(folder, manifest, write_tables(folder, manifest), figures=False)


def draw(folder: StudyFolder, manifest: Manifest, table: pd.DataFrame, figures: bool) -> Path:
    """Write the report and, if asked, its figures as files."""
    results = Results.of(folder, manifest, table)
    sections, generated = _sections(results)
    synthetic = listed(list(map(input_name, generated)))
    if figures:
        from heatlab.scenarios.report.vector_files import write_figures

        write_figures(sections, folder.figures, synthetic)
    return write_page(
        folder.report_path,
        sections,
        title=manifest.title,
        period=_extent(manifest),
        notice=_notice(results),
        synthetic=synthetic,
        is_real_period=set(generated) <= MADE_UP.keys(),
        colours=colours_of(results.types),
    )


def charted(folder: StudyFolder) -> tuple[list[Section], str]:
    """Return the report's sections, and what in them is synthetic."""
    manifest = folder.manifest()
    if manifest.bench:
        return bench.charted(Scores.of(folder, manifest))
    sections, generated = _sections(Results.of(folder, manifest, write_tables(folder, manifest)))
    return sections, listed(list(map(input_name, generated)))


def _sections(results: Results) -> tuple[list[Section], list[str]]:
    """Return them with the keys of the inputs that are generated."""
    inputs, versions = _sources(results)
    generated = sorted({given["key"] for given in inputs if given["synthetic"]})
    sections = [*_opening(results), *_failures(results)]
    if not results.rows.empty:
        sections += _feeders(results)
        rest = (paired_differences, learning_curves, front, by_period)
        for part in (options.seasons, effects) if results.manifest.options else (effects, *rest):
            sections += part(results)
    sections += [cases(results), *[_provenance(inputs, versions)] * bool(results.conditions)]
    return sections, generated


def _opening(results: Results) -> list[Section]:
    """Return the verdicts and what they are of, which the terminal shows too."""
    parts = [*unfit_twins(results), *_papers_claims(results)]
    if not results.rows.empty and results.manifest.options:
        (section,) = options.verdicts(results)
        as_it_is = results.rows[results.values[OPTION] == AS_IT_IS]
        said = " ".join(caveats(replace(results, rows=as_it_is)))
        parts.append(replace(section, paragraphs=[*section.paragraphs, said]))
    elif not results.rows.empty:
        parts += overview(results)
    return parts + setting(results) * bool(results.conditions)


def _extent(manifest: Manifest) -> str:
    starts = sorted({case.start for case in manifest.cases})
    longest, lengths = max(case.days for case in manifest.cases), {c.days for c in manifest.cases}
    length = "up to " * (len(lengths) > 1) + count(longest, "day")
    when = f"from {starts[0]}" if len(starts) == 1 else f"starting {starts[0]} to {starts[-1]}"
    return f"a study of {count(len(manifest.cases), 'case')} of {length}, {when}"


def outcome(results: Results) -> str:
    """Return the opening of the report and each parameter's effect, for the terminal."""
    blocks, said = [[results.manifest.title]], set[str]()
    for section in _opening(results):
        table = [] if section.table is None else table_lines(section.table)
        blocks += [[p for p in section.paragraphs if p not in said], table]
        said.update(section.paragraphs)
    blocks.append([p for part in effects(results, drawn=False) for p in part.paragraphs[:-1]])
    if results.table["synthetic"].any():
        blocks[-1].append("SYNTHETIC DATA: generated, not measured.")
    text = "\n\n".join("\n".join(block) for block in blocks if block)
    return text.replace("\N{NO-BREAK SPACE}", " ")


# The paper's claims, over the cases.


def _papers_claims(results: Results) -> list[Section]:
    """Return how often each claim is reproduced, and the verdicts of the other cases."""
    claims = claims_of(results.folder, results.manifest)
    if claims.empty:
        return []
    counts, rows = tallies(claims), []
    for claim, verdicts in claims.groupby("claim", sort=False)["verdict"]:
        reproduced, tested = counts.loc[str(claim)]
        others = verdicts[verdicts != "Reproduced"].value_counts().items()
        lines = [claim, *(f"{verdict} ({count(times, 'case')})" for verdict, times in others)]
        tally = f"Reproduced in {reproduced} of {tested}" if tested else "Not tested"
        rows.append([tally, "\n".join(map(str, lines))])
    table = pd.DataFrame(rows, columns=["Verdict", "Published claim"])
    paragraphs = [_claims_headline(counts, claims["case"].nunique()), " ".join(caveats(results))]
    return [Section("The paper's claims", paragraphs, table=table, notes=[_CLAIMS_NOTE])]


def tallies(claims: pd.DataFrame) -> pd.DataFrame:
    """Return for each claim of `claims.csv` in how many cases it is reproduced, and tested."""
    verdicts = claims["verdict"]
    each = pd.DataFrame(
        {"reproduced": verdicts.map(is_reproduced), "tested": verdicts.map(is_tested)}
    )
    return each.groupby(claims["claim"], sort=False).sum()


def _claims_headline(counts: pd.DataFrame, cases: int) -> str:
    tested = counts[counts["tested"] > 0]
    words = f"This study tests {len(tested)} of the {len(counts)} published claims"
    words += f", in {count(cases, 'case')}."
    if tested.empty:
        return words
    always, never = (
        (tested["reproduced"] == tested["tested"]).sum(),
        (tested["reproduced"] == 0).sum(),
    )
    how_often = {"every time": always, "at times": len(tested) - always - never, "never": never}
    found = listed([f"{claims} {when}" for when, claims in how_often.items() if claims])
    return f"{words} It reproduces {found}."


# Which cases there are, which of them failed, and what they were made from.


def _notice(results: Results) -> str | None:
    """Say that the study is not whole, if it is not."""
    statuses = results.table.drop_duplicates("case")["status"]
    words = {FAILED: "failed", PENDING: "had not finished when this page was drawn"}
    lacking = [f"{n:,} {text}" for key, text in words.items() if (n := (statuses == key).sum())]
    if not lacking:
        return None
    return (
        f"Of {count(len(statuses), 'case')}, {' and '.join(lacking)}. The figures leave them out."
    )


def _feeders(results: Results) -> list[Section]:
    """Return the figures of each fleet's feeder, which no mean over cases could stand for."""
    if not results.manifest.has_fleets:
        return []
    rows = results.rows.head(MOST_LISTED)
    table = pd.DataFrame({"Controller": rows["controller"], "Case": rows["case"].astype(str)})
    for key, (heading, decimals, scale) in _OF_A_FEEDER.items():
        if key in rows and rows[key].notna().any():
            table[heading] = [number(value * scale, decimals) for value in rows[key]]
    words = (
        "Each case is a feeder of its own, over the whole of its run. The section “Cases” says "
        "what each one is."
    )
    return [Section("Feeders", [words], table=table, notes=cut_note(len(results.rows)))]


def _failures(results: Results) -> list[Section]:
    """Return the failed cases with their causes."""
    failed = results.table[results.table["status"] == FAILED].drop_duplicates("case")
    if failed.empty:
        return []
    table = _listing(results, failed).assign(Cause=failed["error"])
    return [Section("Failed cases", table=table, notes=cut_note(len(failed)))]


def cases(results: Results) -> Section:
    """Return the cases' numbers, and how to open one."""
    firsts = results.table.drop_duplicates("case")
    words = (
        "A study keeps each case's figures and its scenario, but not its steps. For a case's steps "
        f"and its full report, run it from where the study was started: {case_command(results)}"
    )
    table = _listing(results, firsts).assign(Status=firsts["status"])
    return Section("Cases", [words], table=table, notes=cut_note(len(firsts)))


def case_command(results: Results) -> str:
    """Return the command that runs the first case. It names no more of the disk than it must."""
    path, here = results.folder.scenario_path(1).absolute(), Path.cwd()
    shown = path.relative_to(here) if path.is_relative_to(here) else path
    return f"heatlab run {shlex.quote(str(shown))}"


def _sources(results: Results) -> tuple[list[dict[str, Any]], set[str]]:
    """Return each input once, and each set of versions that a result was made with."""
    inputs, versions = {}, set()
    for case in results.manifest.cases:
        for outcome in (outcomes_of(results.folder, case) or {}).values():
            versions.add(described_versions(outcome["versions"]))
            for key, given in outcome["inputs"].items():
                # Generated data has another hash for each period, which tells no one anything.
                is_made = given["synthetic"] or given["origin"] == "fixed tariff"
                entry = given | {"key": key} | ({"sha256": ""} if is_made else {})
                inputs[key, entry["origin"], entry["sha256"]] = entry
    found = [*results.manifest.downloads, *inputs.values()]
    return sorted(found, key=lambda given: given["key"]), versions


def _provenance(inputs: list[dict[str, Any]], versions: set[str]) -> Section:
    """Return the inputs with their credits, and the versions."""
    rows = [(capitalised(input_name(e["key"])), described_input(e)) for e in inputs[:MOST_LISTED]]
    rows += [("Versions", each) for each in sorted(versions)]
    return Section("Inputs and versions", table=pd.DataFrame(rows, columns=["", ""]))


def _listing(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    columns = ["case", *(parameter.name for parameter in results.manifest.parameters), "seed"]
    return rows[columns].head(MOST_LISTED).astype(object).fillna(UNDEFINED).map(cell_in_words)
