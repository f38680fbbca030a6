"""A study's report: who wins, under which conditions, and what the cases were made from."""

import math
import shlex
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.bench.table import Scores
from heatlab.scenarios.paper.claims import is_reproduced, is_tested
from heatlab.scenarios.report import bench, options
from heatlab.scenarios.report.charts import colours_of
from heatlab.scenarios.report.comparisons import (
    MEANS,
    NET,
    SAVED,
    SHARE,
    by_period,
    effects,
    front,
    learning_curves,
    paired_differences,
    score_columns,
)
from heatlab.scenarios.report.page import Section, described_input, described_versions, write_page
from heatlab.scenarios.run.conditions import WHOLESALE
from heatlab.scenarios.run.scores import worse_comfort
from heatlab.scenarios.study.folder import (
    AS_IT_IS,
    FAILED,
    OPTION,
    PENDING,
    Conditions,
    Manifest,
    StudyFolder,
    cell_in_words,
    claims_of,
    outcomes_of,
    write_tables,
)
from heatlab.scenarios.study.results import (
    Pair,
    Pairs,
    Results,
    Uncertain,
    basis,
    percent_saved,
    pooled_share,
)
from heatlab.scenarios.words import (
    FELT_KH_A_DAY,
    HABITS,
    UNDEFINED,
    capitalised,
    count,
    euros,
    in_columns,
    input_name,
    listed,
    number,
)

_SCORE_NOTES = {
    SAVED: "“Saved” is the bill against the thermostat's, in the same cases.",
    NET: "“Net saving” is the saving on the whole objective. The savings share is of that.",
    SHARE: "The savings share is 0 for the thermostat and 1 for the optimum. It is left out "
    "where the optimum gains less than 1%.",
}
_BILL, _OBJECTIVE = "daily_cost_eur", "daily_objective_eur"
_LACKS = {
    "too_cold_kh": "the {} is too cold",
    "too_warm_kh": "the {} is too warm",
    "hot_water_short_kwh": "hot water runs short",
}
_MOST_NAMED = 3
_SPACE = "\N{NO-BREAK SPACE}"
_MOST_VARIANTS = 5
_MOST_RANGES = 6
_MOST_LISTED = 60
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
        is_real_period=set(generated) <= HABITS.keys(),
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
        rest = (paired_differences, learning_curves, front, by_period)
        for part in (options.seasons, effects) if results.manifest.options else (effects, *rest):
            sections += part(results)
    sections += [cases(results), *[_provenance(inputs, versions)] * bool(results.conditions)]
    return sections, generated


def _opening(results: Results) -> list[Section]:
    """Return the verdicts and what they are of, which the terminal shows too."""
    parts = [*_unfit_twins(results), *_papers_claims(results)]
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
        table = [] if section.table is None else _lines(section.table)
        blocks += [[p for p in section.paragraphs if p not in said], table]
        said.update(section.paragraphs)
    blocks.append([p for part in effects(results, drawn=False) for p in part.paragraphs[:-1]])
    if results.table["synthetic"].any():
        blocks[-1].append("SYNTHETIC DATA: generated, not measured.")
    text = "\n\n".join("\n".join(block) for block in blocks if block)
    return text.replace("\N{NO-BREAK SPACE}", " ")


def _lines(table: pd.DataFrame) -> list[str]:
    """Lay out figures in columns, and a table of names and texts as a list."""

    rows = list(table.itertuples(index=False))
    if len(table.columns) == 2:
        width = max(len(name) for name, _ in rows) + 2
        indent = "\n" + " " * width
        return [f"{name}:".ljust(width) + text.replace("\n", indent) for name, text in rows]
    parts = (str(heading).replace(",", "").partition("\n") for heading in table)
    headings = [(name.lower(), unit) for name, _, unit in parts]
    return in_columns([*zip(*headings, strict=True), *rows])


# Who wins, by how much, and at what comfort.


def overview(results: Results) -> list[Section]:
    """Return each controller's figures, pooled over the cases that it ran in."""
    rows, columns = results.rows, score_columns(results)
    table = pd.DataFrame(
        [
            [name, f"{len(own):,}", *(of(own) for of in columns.values())]
            for name, own in results.by_controller().items()
        ],
        columns=["Controller", "Cases", *columns],
    )
    notes = ["Costs are added up over the cases before dividing."]
    notes += [note for heading, note in _SCORE_NOTES.items() if heading in columns]
    if rows["thermostat_cost_eur"].notna().any() and math.isnan(percent_saved(rows).value):
        notes.append("There are no percentages, as the thermostat's bill is too near zero.")
    paragraphs = [*_headline(results), " ".join(caveats(results)), basis(rows, rows["days"].max())]
    return [Section("Over all cases", paragraphs, table=table, notes=notes)]


def _headline(results: Results) -> list[str]:
    """Name the winner, and then set it beside the thermostat, or else beside the next best.

    The lowest objective wins. The thermostat competes, but not the optimum: it needs hindsight.
    """
    pairs, types = Pairs(results), results.types
    first, *rest = _ranking(pairs, [n for n in types if types[n] not in FORESEEING] or list(types))
    leads = {name: pair for name in rest if (pair := pairs.of(first, name))}
    cases = count(results.rows["case"].nunique(), "case")
    if not leads:
        cause = (
            "the controllers never ran in the same setting" if rest else f"only {first} competes"
        )
        own = results.by_controller()[first]
        bill = f"{first} pays {euros(own[_BILL].mean(), 3)} a day."
        return [
            f"There is no winner over {cases}: {cause}.",
            f"{bill} {_comfort(results, first, own)}",
        ]
    one, other = first, next((n for n in leads if types[n] == "thermostat"), next(iter(leads)))
    if types[first] == "thermostat":
        one, other = other, one
    pair = pairs.of(one, other)
    assert pair is not None
    unmet = [name for name in rest if name not in leads]
    return [
        _verdict(results, first, leads, cases)
        + f" It never ran in the same setting as {_named(unmet)}." * bool(unmet),
        " ".join(_margin(results, one, other, pair)),
        f"{_comfort(results, one, pair.one)} {_comfort(results, other, pair.other)}",
    ]


def _ranking(pairs: Pairs, names: list[str]) -> list[str]:
    """Sort by how many others each beats, as they need not all have run in the same cases."""

    def beats(one: str, other: str) -> bool:
        pair = pairs.of(one, other)
        return pair is not None and pair.one[_OBJECTIVE].sum() < pair.other[_OBJECTIVE].sum()

    return sorted(names, key=lambda one: -sum(beats(one, other) for other in names))


def _verdict(results: Results, first: str, leads: dict[str, Pair], cases: str) -> str:
    counting = _counting(results)
    gaps = {name: pair.euros(_OBJECTIVE) for name, pair in leads.items()}
    scope = f"over {cases}" + f", {counting}" * bool(counting)
    if tied := [name for name, gap in gaps.items() if gap.value == 0]:
        return f"{_named([first, *tied])} tie for first place {scope}."
    unclear = [name for name, gap in gaps.items() if not gap.value + gap.reach < 0]
    if not unclear:
        words = f"{first} wins {scope}: it costs clearly less than {_named(list(gaps))}."
    elif all(math.isnan(gaps[name].reach) for name in unclear):
        words = f"{first} comes first {scope}, but on too few start dates to call its lead clear."
    else:
        words = f"{first} comes first {scope}, but its lead over {_named(unclear)} is not clear."
    for key, lack in _LACKS.items():
        if worse := [name for name, pair in leads.items() if _is_worse(results, pair, key)]:
            words += (
                f" But it is less comfortable than {_named(worse)}: {lack.format(results.place)}."
            )
    return words


def _is_worse(results: Results, pair: Pair, key: str) -> bool:
    """Tell whether comfort is worse by what people feel or, in a home, by a run's own rule."""
    column = f"daily_{key}"
    if results.manifest.has_homes and key != "too_warm_kh":
        days = results.rows["days"].mean()
        return bool(
            worse_comfort(*({key: r[column].mean() * days} for r in (pair.one, pair.other)))
        )
    return pair.gap(column).value >= FELT_KH_A_DAY


def _margin(results: Results, one: str, other: str, pair: Pair) -> list[str]:
    bill, percent = pair.euros(_BILL), pair.percent(_BILL)
    amount = f"{_amount(bill)} a day"
    if not math.isnan(percent.value):
        amount = f"{abs(percent).in_a_sentence(1, '%')} ({amount})"
    sentences = [f"{one} pays {amount} {_side(bill)} than {other}."]
    if counting := _counting(results):
        whole = pair.euros(_OBJECTIVE)
        sentences.append(
            f"{counting.capitalize()}, it costs {_amount(whole)} a day {_side(whole)}."
        )
    if not math.isnan((share := pooled_share(results.by_controller()[one])).value):
        sentences.append(f"Its savings share is {share.in_a_sentence(2)}.")
    return sentences


def _comfort(results: Results, name: str, rows: pd.DataFrame) -> str:
    cold, warm = (number(rows[f"daily_too_{side}_kh"].mean(), 2) for side in ("cold", "warm"))
    mean, short = rows["mean_indoor_c"].mean(), rows["daily_hot_water_short_kwh"].mean()
    water = f", {number(short, 2)}{_SPACE}kWh of hot water short" * results.manifest.has_homes
    return (
        f"Under {name} the {results.place} averages {number(mean, 1)}{_SPACE}°C, and "
        f"a day has {cold}{_SPACE}K·h too cold, {warm}{_SPACE}K·h too warm{water} and "
        f"{count(rows['starts_per_day'].mean(), 'start')}."
    )


def _counting(results: Results) -> str:
    """Say what counted beside the bill, if anything did."""
    if results.bill_is_objective:
        return ""
    extras = {case.extras for case in results.conditions.values()}
    return f"counting {extras.pop()}" if len(extras) == 1 and any(extras) else "counting all costs"


def _amount(gap_eur: Uncertain) -> str:
    return f"€{abs(gap_eur).in_a_sentence(3)}"


def _side(gap: Uncertain) -> str:
    return "more" if gap.value > 0 else "less"


def _named(names: list[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} others"]
    return listed(names)


# The conditions that stand beside the results.


def caveats(results: Results) -> list[str]:
    """Return what must stand beside the headline. What holds for some cases only names them."""

    def sentences(case: Conditions) -> list[str]:
        twin = case.twin.beside_results() if case.twin else []
        return [*twin, case.known, *[WHOLESALE] * case.wholesale]

    numbers = results.rows["case"].unique()
    return _too_small(results) + [
        sentence
        if len(cases) == len(numbers)
        else f"{_case_numbers(cases).capitalize()}: {sentence}"
        for sentence, cases in _cases_by(results, numbers, sentences).items()
    ]


def _too_small(results: Results) -> list[str]:
    rows = results.rows
    if not results.manifest.has_homes or (short := rows[rows["spare_heat_w"] < 0]).empty:
        return []
    cases = _case_numbers(short["case"].unique().tolist())
    return [
        f"The heat pump is too small for the house in {cases}: "
        f"on the hardest day it lacks {number(-short['spare_heat_w'].min() / 1e3, 2)} kW of heat."
    ]


def setting(results: Results) -> list[Section]:
    """Return the room, band, objective and prices, with each variant of those that vary."""

    def variants(aspect: str) -> str:
        found = list(dict.fromkeys(getattr(case, aspect) for case in results.conditions.values()))
        more = len(found) - _MOST_VARIANTS
        return "\n".join([*found[:_MOST_VARIANTS], *[f"and {more:,} more"] * (more > 0)])

    rows = [(results.place.capitalize(), variants("room"))]
    rows += [(each.capitalize(), variants(each)) for each in ("band", "objective", "prices")]
    return [Section("The setting", table=pd.DataFrame(rows, columns=["", ""]))]


def _unfit_twins(results: Results) -> list[Section]:
    """Return the cases on a twin that is not fit for what-ifs: why, and their bills and comfort."""
    rows = results.unfit_rows
    if rows.empty:
        return []
    numbers = rows["case"].unique()
    reasons = _cases_by(
        results, numbers, lambda case: [" ".join(case.twin.beside_results())] if case.twin else []
    )
    paragraphs = [
        f"{_case_numbers(cases).capitalize()}: {words}" for words, cases in reasons.items()
    ]
    if not results.rows.empty:
        paragraphs.append(f"All other figures leave out {count(len(numbers), 'such case')}.")
    table = pd.DataFrame({"Controller": rows["controller"], "Case": rows["case"].astype(str)})
    for column in (_BILL, "mean_indoor_c", "daily_too_cold_kh", "daily_too_warm_kh"):
        heading, decimals = MEANS[column]
        table[heading] = [number(value, decimals) for value in rows[column]]
    return [
        Section("No savings", paragraphs, table=table.head(_MOST_LISTED), notes=_more(len(rows)))
    ]


def _cases_by(
    results: Results, numbers: Iterable[int], sentences: Callable[[Conditions], list[str]]
) -> dict[str, list[int]]:
    found = defaultdict(list)
    for case in numbers:
        for sentence in sentences(results.conditions[case]):
            found[sentence].append(case)
    return found


def _case_numbers(numbers: Sequence[int]) -> str:
    """Spell case numbers as "cases 1 to 4 and 7"."""
    ranges: list[list[int]] = []
    for case in numbers:
        if ranges and ranges[-1][-1] == case - 1:
            ranges[-1].append(case)
        else:
            ranges.append([case])
    words = [
        word
        for each in ranges[:_MOST_RANGES]
        for word in ([f"{each[0]} to {each[-1]}"] if len(each) > 2 else map(str, each))
    ]
    more = sum(map(len, ranges[_MOST_RANGES:]))
    return f"case{'s' * (len(numbers) > 1)} {listed(words + [f'{more:,} more'] * bool(more))}"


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


def _failures(results: Results) -> list[Section]:
    """Return the failed cases with their causes."""
    failed = results.table[results.table["status"] == FAILED].drop_duplicates("case")
    if failed.empty:
        return []
    table = _listing(results, failed).assign(Cause=failed["error"])
    return [Section("Failed cases", table=table, notes=_more(len(failed)))]


def cases(results: Results) -> Section:
    """Return the cases' numbers, and how to open one."""
    firsts = results.table.drop_duplicates("case")
    words = (
        "A study keeps each case's figures and its scenario, but not its steps. For a case's steps "
        f"and its full report, run it from where the study was started: {case_command(results)}"
    )
    table = _listing(results, firsts).assign(Status=firsts["status"])
    return Section("Cases", [words], table=table, notes=_more(len(firsts)))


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
    rows = [(capitalised(input_name(e["key"])), described_input(e)) for e in inputs[:_MOST_LISTED]]
    rows += [("Versions", each) for each in sorted(versions)]
    return Section("Inputs and versions", table=pd.DataFrame(rows, columns=["", ""]))


def _listing(results: Results, rows: pd.DataFrame) -> pd.DataFrame:
    columns = ["case", *(parameter.name for parameter in results.manifest.parameters), "seed"]
    return rows[columns].head(_MOST_LISTED).astype(object).fillna(UNDEFINED).map(cell_in_words)


def _more(rows: int) -> list[str]:
    return [f"These are the first {_MOST_LISTED}; results.csv has all."] * (rows > _MOST_LISTED)
