"""The conditions that stand beside a study's results, and the cases that give no savings."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

import pandas as pd

from heatlab.scenarios.report.charts import Section
from heatlab.scenarios.report.study.chart import Part
from heatlab.scenarios.run.conditions import WHOLESALE
from heatlab.scenarios.study.folder import Conditions
from heatlab.scenarios.study.results import Results
from heatlab.scenarios.words import count, listed, number

_MOST_VARIANTS = 5
_MOST_RANGES = 6
_MOST_LISTED = 60


def caveats(results: Results) -> list[str]:
    """Return what must stand beside the headline. What holds for some cases only names them."""

    def sentences(case: Conditions) -> list[str]:
        twin = case.twin.beside_results() if case.twin else []
        return [*twin, case.known, *[WHOLESALE] * case.wholesale]

    numbers = results.rows["case"].unique()
    return [
        sentence if len(cases) == len(numbers) else f"{_named(cases).capitalize()}: {sentence}"
        for sentence, cases in _cases_by(results, numbers, sentences).items()
    ]


def setting(results: Results) -> list[Part]:
    """Return the room, band, objective and prices, with each variant of those that vary."""

    def variants(aspect: str) -> str:
        found = list(dict.fromkeys(getattr(case, aspect) for case in results.conditions.values()))
        more = len(found) - _MOST_VARIANTS
        return "\n".join([*found[:_MOST_VARIANTS], *[f"and {more:,} more"] * (more > 0)])

    rows = [(each.capitalize(), variants(each)) for each in ("room", "band", "objective", "prices")]
    return [Part(Section("The setting", table=pd.DataFrame(rows, columns=["", ""])))]


def unfit_twins(results: Results) -> list[Part]:
    """Return the cases on a twin that is not fit for what-ifs: why, and their bills and comfort."""
    rows = results.unfit_rows
    if rows.empty:
        return []
    numbers = rows["case"].unique()
    reasons = _cases_by(
        results, numbers, lambda case: [" ".join(case.twin.beside_results())] if case.twin else []
    )
    paragraphs = [f"{_named(cases).capitalize()}: {words}" for words, cases in reasons.items()]
    if not results.rows.empty:
        paragraphs.append(f"All other figures leave out {count(len(numbers), 'such case')}.")
    columns = {
        "daily_cost_eur": ("Bill,\nEUR a day", 3),
        "mean_indoor_c": ("Mean,\n°C", 1),
        "daily_too_cold_kh": ("Too cold,\nK·h a day", 2),
        "daily_too_warm_kh": ("Too warm,\nK·h a day", 2),
    }
    table = pd.DataFrame({"Controller": rows["controller"], "Case": rows["case"].astype(str)})
    for column, (heading, decimals) in columns.items():
        table[heading] = [number(value, decimals) for value in rows[column]]
    notes = [f"These are the first {_MOST_LISTED}; results.csv has all."] * (
        len(rows) > _MOST_LISTED
    )
    return [Part(Section("No savings", paragraphs, table=table.head(_MOST_LISTED), notes=notes))]


def _cases_by(
    results: Results, numbers: Iterable[int], sentences: Callable[[Conditions], list[str]]
) -> dict[str, list[int]]:
    found = defaultdict(list)
    for case in numbers:
        for sentence in sentences(results.conditions[case]):
            found[sentence].append(case)
    return found


def _named(numbers: Sequence[int]) -> str:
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
