"""A study's options in words: which of them pay, and below what price."""

import math
from itertools import groupby
from typing import Any

import pandas as pd

from heatlab.scenarios.report.charts import Series, chart, colours_of
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.study.payback import LEAST_DAYS, SEASONS, Change, by_season, changes, yearly
from heatlab.scenarios.study.results import Results, Uncertain
from heatlab.scenarios.words import UNDEFINED, count, euros, listed, number, value_in_words

_WORSE = {"too_cold_kh": "{} K·h too cold", "hot_water_short_kwh": "{} kWh of hot water short"}
_MOST_KEYS = 6
_SPACE = "\N{NO-BREAK SPACE}"


def verdicts(results: Results) -> list[Section]:
    """Return whether each option pays under each controller."""
    found, place = changes(results), results.place
    if not found:
        words = f"No option has finished a case that the {place} as it is has finished too."
        return [Section("Would it pay?", [words])]
    options = {name: list(each) for name, each in groupby(found, _name)}
    compared = [change for change in found if _is_compared(change)]
    table = pd.DataFrame(map(_row, compared))
    paragraphs = [
        " ".join(_verdict(name, each, place) for name, each in options.items()),
        *filter(None, (_reasons(n, e) for n, e in options.items() if _is_compared(e[0]))),
        _as_it_is(next(iter(options.values())), place),
        _covered(max(found, key=lambda change: change.span_days)),
        " ".join(
            f"The {n} means {_what_changes(e[0])}." for n, e in options.items() if e[0].changed
        ),
    ]
    notes = [
        f"Each option is set against the {place} as it is, under the same controller, on the same "
        "days. Heat and charge that are left at the end of a run count at their worth.",
        "A year is the mean day of each season, times the season's length. ± is a 95% interval, "
        "from the spread within the seasons. It says nothing of other years' prices and weather.",
        "“Pays below” is what an option saves over its life, without interest, ageing or upkeep.",
    ]
    if table.empty:
        return [Section("Would it pay?", paragraphs)]
    table = table.loc[:, table.ne(UNDEFINED).any()]
    has_year = any(map(_has_year, compared))
    return [Section("Would it pay?", paragraphs, table=table, notes=notes[: 3 if has_year else 1])]


def _name(change: Change) -> str:
    return change.option.replace("-", " ")


def _is_compared(change: Change) -> bool:
    return bool(change.changed) and not change.changes_hot_water


def _has_year(change: Change) -> bool:
    return not math.isnan(change.yearly_eur.value)


def _whole_euros(amount: Uncertain) -> str:
    if math.isnan(amount.value):
        return UNDEFINED
    return f"{euros(amount.value, 0)}{_SPACE}±{_SPACE}{number(amount.reach, 0)}"


def _row(change: Change) -> dict[str, str]:
    is_bought, years = bool(change.price.price_eur) and _has_year(change), change.payback_years
    return {
        "Option": _name(change),
        "Under": change.controller,
        "Days": f"{change.span_days:.4g}",
        "Saved in\nthose days": euros(change.days["saving_eur"].sum()),
        "Saved\na year": _whole_euros(change.yearly_eur),
        "Price": euros(change.price.price_eur or None, 0),
        "Pays\nbelow": euros(max(change.pays_below_eur.value, 0), 0) if is_bought else UNDEFINED,
        "Payback\nyears": ("never" if years > 100 else number(years, 1))
        if is_bought
        else UNDEFINED,
    }


def _outcome(change: Change) -> str:
    if _has_year(change):
        worth, price_eur = change.pays_below_eur, change.price.price_eur
        words = "pays" if worth.value > price_eur else "does not pay"
        if abs(worth.value - price_eur) <= worth.reach:
            words = "is too close to call"
    else:
        saving_eur = change.days["saving_eur"].sum()
        words = f"{'saves' if saving_eur >= 0 else 'loses'} {euros(abs(saving_eur))}"
    return words + " (comfort is worse)" * bool(change.worse)


def _verdict(option: str, found: list[Change], place: str) -> str:
    first = found[0]
    if not first.changed:
        return f"The {place} has the {option} already."
    if first.changes_hot_water:
        return f"The {option} cannot be judged, as only one of the two homes heats water."
    outcomes = {change.controller: _outcome(change) for change in found}
    words = listed([f"{outcome} under {name}" for name, outcome in outcomes.items()])
    if len(set(outcomes.values())) == 1:
        words = _outcome(first)
    if not _has_year(first):
        return f"The {option} {words} over {count(first.span_days, 'day')}."
    opening = f"At {euros(first.price.price_eur, 0)}, the" if first.price.price_eur else "The"
    return f"{opening} {option} {words}."


def _reasons(option: str, found: list[Change]) -> str:
    """Say what an option saves, and at which price the answer turns."""
    first = found[0]
    sentences = []
    if years := [change for change in found if _has_year(change)]:
        amounts = [
            f"{'saves' if c.yearly_eur.value >= 0 else 'costs'} {_whole_euros(abs(c.yearly_eur))} "
            f"a year{' more' * (c.yearly_eur.value < 0)} under {c.controller}"
            for c in years
        ]
        sentences.append(f"The {option} {listed(amounts)}.")
    if first.price.price_eur and (gains := [c for c in years if c.yearly_eur.value > 0]):
        limits = [f"{euros(c.pays_below_eur.value, 0)} under {c.controller}" for c in gains]
        life = count(first.price.life_years, "year")
        sentences.append(f"If it lasts {life}, it pays at a price below {listed(limits)}.")
    even = {change.controller: change.even_fixed_eur_mwh() for change in found}
    if rates := [f"{number(r, 0)} EUR/MWh under {n}" for n, r in even.items() if r is not None]:
        sentences.append(
            f"A fixed price beats the dynamic one if, before fees and VAT, it is below "
            f"{listed(rates)}."
        )
    for change in (each for each in found if each.worse):
        lacks = [_WORSE[key].format(number(more, 1)) for key, more in change.worse.items()]
        days = count(change.span_days, "day")
        sentences.append(f"Under {change.controller}, it adds {listed(lacks)} in {days}.")
    return " ".join(sentences if years or not sentences else [f"The {option}:", *sentences])


def _what_changes(change: Change) -> str:
    def phrase(key: str, before: Any, after: Any) -> str:
        if after is None:
            return f"no {key}"
        was = "" if before is None else f" instead of {value_in_words(before)}"
        return f"{key}{_SPACE}={_SPACE}{value_in_words(after)}{was}"

    # A device that comes or goes brings all its defaults, which would hide the keys that were set.
    changed = change.changed
    keys = [key for key in change.price.keys if key in changed] or list(changed)
    phrases = [phrase(key, *changed[key]) for key in keys[:_MOST_KEYS]]
    return listed(phrases + [f"{len(keys) - _MOST_KEYS} more changes"] * (len(keys) > _MOST_KEYS))


def _as_it_is(found: list[Change], place: str) -> str:
    bills = [
        f"{euros(yearly(c.daily('before_cost_eur')).value, 0)} a year under {c.controller}"
        if _has_year(c)
        else f"{euros(c.days['before_cost_eur'].sum())} under {c.controller}"
        for c in found
    ]
    return f"As it is, the {place} pays {listed(bills)}."


def _covered(change: Change) -> str:
    months = list(dict.fromkeys(f"{day:%b %Y}" for day in change.days.index))
    when = listed(months) if len(months) <= 6 else f"{len(months)} months"
    words = f"The runs cover {count(change.span_days, 'day')}, in {when}."
    seasons = by_season(change.daily("saving_eur"))
    if lacking := [name for name in SEASONS if len(seasons.get(name, ())) < LEAST_DAYS]:
        words += (
            f" They lack a week of {listed(lacking)}, so there is no yearly figure and no payback: "
            "heating and PV differ too much between seasons."
        )
    return words


def seasons(results: Results) -> list[Section]:
    """Return what each option saves on a mean day of each season."""
    colours, figures = colours_of(results.types), []
    for option, found in groupby(filter(_is_compared, changes(results)), _name):
        series = []
        for change in found:
            name, days = change.controller, by_season(change.daily("saving_eur"))
            means = [each.mean() for each in days.values()]
            series.append(Series(name=name, colour=colours[name], style="bars", x=[*days], y=means))
        if any(each.x for each in series):
            figures.append(chart(f"option-{option}", option, "Saved, EUR a day", series, tile=True))
    words = "What each option saves on a mean day. Below zero, it costs money."
    return [Section("By season", [words], figures)] * bool(figures)
