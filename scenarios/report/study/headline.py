"""Who wins a study, by how much, and at what comfort."""

import math

import pandas as pd

from heatlab.scenarios.report.study.differences import Pair, Pairs
from heatlab.scenarios.study.results import Results, Uncertain, pooled_share
from heatlab.scenarios.words import count, euros, listed, number

_BILL, _OBJECTIVE = "daily_cost_eur", "daily_objective_eur"
_MOST_NAMED = 3
_FELT_KH = 1.0  # a day: half a degree for two hours
_SPACE = "\N{NO-BREAK SPACE}"


def headline(results: Results) -> list[str]:
    """Name the winner, and then set it beside the thermostat, or else beside the next best.

    The lowest objective wins. The thermostat competes, but not the optimum: it needs hindsight.
    """
    pairs, types = Pairs(results), results.types
    first, *rest = _ranking(pairs, [n for n in types if types[n] != "optimum"] or list(types))
    leads = {name: pair for name in rest if (pair := pairs.of(first, name))}
    cases = count(results.rows["case"].nunique(), "case")
    if not leads:
        cause = (
            "the controllers never ran in the same setting" if rest else f"only {first} competes"
        )
        own = results.by_controller()[first]
        bill = f"{first} pays {euros(own[_BILL].mean(), 3)} a day."
        return [f"There is no winner over {cases}: {cause}.", f"{bill} {_comfort(first, own)}"]
    one, other = first, next((n for n in leads if types[n] == "thermostat"), next(iter(leads)))
    if types[first] == "thermostat":
        one, other = other, one
    pair = pairs.of(one, other)
    assert pair is not None
    unmet = [name for name in rest if name not in leads]
    return [
        _verdict(first, leads, cases, _counting(results))
        + f" It never ran in the same setting as {_named(unmet)}." * bool(unmet),
        " ".join(_margin(results, one, other, pair)),
        f"{_comfort(one, pair.one)} {_comfort(other, pair.other)}",
    ]


def _ranking(pairs: Pairs, names: list[str]) -> list[str]:
    """Sort by how many others each beats, as they need not all have run in the same cases."""

    def beats(one: str, other: str) -> bool:
        pair = pairs.of(one, other)
        return pair is not None and pair.one[_OBJECTIVE].sum() < pair.other[_OBJECTIVE].sum()

    return sorted(names, key=lambda one: -sum(beats(one, other) for other in names))


def _verdict(first: str, leads: dict[str, Pair], cases: str, counting: str) -> str:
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
    for side in ("cold", "warm"):
        column = f"daily_too_{side}_kh"
        if worse := [n for n, pair in leads.items() if pair.gap(column).value >= _FELT_KH]:
            words += f" But it is less comfortable than {_named(worse)}: the room is too {side}."
    return words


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


def _comfort(name: str, rows: pd.DataFrame) -> str:
    cold, warm = (number(rows[f"daily_too_{side}_kh"].mean(), 2) for side in ("cold", "warm"))
    return (
        f"Under {name} the room averages {number(rows['mean_indoor_c'].mean(), 1)}{_SPACE}°C, and "
        f"a day has {cold}{_SPACE}K·h too cold, {warm}{_SPACE}K·h too warm and "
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
