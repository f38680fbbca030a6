"""A study's verdict: who wins, by how much, and under which conditions."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean

import pandas as pd

from heatlab.controllers.registry import FORESEEING
from heatlab.scenarios.report.comparisons import (
    MEANS,
    NET,
    SAVED,
    SHARE,
    score_columns,
)
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.conditions import WHOLESALE
from heatlab.scenarios.run.scores import worse_comfort
from heatlab.scenarios.study.folder import (
    Conditions,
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
    count,
    euros,
    listed,
    number,
    sums_and_means,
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
_TELLING_KWH_A_DAY = 0.1
_SPACE = "\N{NO-BREAK SPACE}"
_MOST_VARIANTS = 5
_MOST_RANGES = 6
MOST_LISTED = 60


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
    excess = {name: pair.gap("daily_over_limit_kwh").value for name, pair in leads.items()}
    if (most_kwh := max(excess.values())) >= _TELLING_KWH_A_DAY:
        words += (
            f" But it passes the feeder's limit by {number(most_kwh, 1)}{_SPACE}kWh a day more "
            f"than {max(excess, key=excess.__getitem__)}."
        )
    return words


def _is_worse(results: Results, pair: Pair, key: str) -> bool:
    """Tell whether comfort is worse by what people feel or, in a home, by a run's own rule."""
    column = f"daily_{key}"
    if results.manifest.has_homes and key != "too_warm_kh":
        days = results.rows["days"].mean()
        homes = fmean(case.homes for case in results.conditions.values())
        each = ({key: r[column].mean() * days, "homes": homes} for r in (pair.one, pair.other))
        return bool(worse_comfort(*each))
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
        sums = [sums_and_means(results.place)] * (case.homes > 1)
        return [*twin, case.known, *[WHOLESALE] * case.wholesale, *sums]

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
    rows += [("Fleet", variants("fleet"))] * results.manifest.has_fleets
    rows += [(each.capitalize(), variants(each)) for each in ("band", "objective", "prices")]
    return [Section("The setting", table=pd.DataFrame(rows, columns=["", ""]))]


def unfit_twins(results: Results) -> list[Section]:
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
        Section("No savings", paragraphs, table=table.head(MOST_LISTED), notes=cut_note(len(rows)))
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


def cut_note(rows: int) -> list[str]:
    return [f"These are the first {MOST_LISTED}; results.csv has all."] * (rows > MOST_LISTED)
