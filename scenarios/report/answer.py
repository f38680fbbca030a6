"""The opening of the report: who saved what, at what comfort and with how many starts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from heatlab.scenarios.report.run import RunView
from heatlab.scenarios.report.section import Section
from heatlab.scenarios.report.words import duration, euros, listed, number
from heatlab.scenarios.runs.scores import undercut_warnings

_NOISY_UNDER_DAYS = 14
KELVIN_HOURS = (
    "Too cold and too warm are kelvin-hours outside the comfort band: "
    "1 K·h is half a degree for two hours."
)
_NAMED_AT_MOST = 3


def answer(run: RunView) -> Section:
    """Return the result in words, and the table of scores."""
    subject = next(filter(None, [*run.ranking, run.optimum, run.thermostat]))
    paragraphs = [
        _headline(run, subject),
        comfort(run, subject),
        " ".join(_others(run, subject)),
    ]
    return Section("Result", list(filter(None, paragraphs)), table=_table(run), notes=_notes(run))


def _headline(run: RunView, name: str) -> str:
    scores, opening = run.scores[name], f"Over {duration(len(run.times))}, {name}"
    if run.thermostat in (None, name):
        energy = number(scores["energy_kwh"], 1, " kWh")
        return f"{opening} ran up a bill of {_money(run, scores['cost_eur'])} for {energy}."
    sentence = f"{opening} {_saving(run, name)}."
    share = scores["savings_share"]
    if scores["objective_eur"] > run.scores[str(run.thermostat)]["objective_eur"]:
        verdict = "it did worse than the thermostat" if scores["saving_eur"] > 0 else None
    elif share and name != run.optimum:
        verdict = f"it reached {number(100 * share, 0, '%')} of what perfect foresight saves"
    else:
        verdict = None
    if verdict is None:
        return sentence
    if run.bill_is_objective:
        return f"{sentence} {verdict.capitalize()}."
    return f"{sentence} Counting {_extras(run)} too, {verdict}."


def _saving(run: RunView, name: str, brief: bool = False) -> str:
    saving_eur, percent = (run.scores[name][key] for key in ("saving_eur", "saving_percent"))
    amount = _money(run, abs(saving_eur))
    if amount == _money(run, 0):
        return "paid the same as the thermostat"
    part = (
        ""
        if percent is None
        else f" ({number(abs(percent), 1, '%')}{'' if brief else ' of the bill'})"
    )
    if saving_eur < 0:
        return f"paid {amount}{part} more than the thermostat"
    return f"saved {amount}{part}{'' if brief else ' against the thermostat'}"


def comfort(run: RunView, name: str) -> str:
    """Say how a controller kept the room, and how the thermostat did."""
    unit, felt = run.words.unit, run.words.felt
    if run.scores[name]["mean_indoor_c"] is None:
        return "The room's temperature was never read."

    def figures(name: str) -> tuple[str, str, str]:
        scores = run.scores[name]
        return (
            number(scores["mean_indoor_c"], 1, "\N{NO-BREAK SPACE}°C"),
            number(scores[f"too_{felt}_kh"], 1),
            number(scores["starts_per_day"], 1),
        )

    mean, outside, starts = figures(name)
    sentence = (
        f"It kept the room at {mean} on average, was {outside} kelvin-hours too {felt}, "
        f"and started the {unit} {starts} times a day."
    )
    if run.thermostat in (None, name):
        return sentence
    return sentence + " The thermostat: {}, {} kelvin-hours and {} starts a day.".format(
        *figures(str(run.thermostat))
    )


def _others(run: RunView, subject: str) -> list[str]:
    if run.thermostat is None:
        return ["No thermostat ran beside it, so there are no savings to state."]

    def outcome(name: str) -> str:
        starts = number(run.scores[name]["starts_per_day"], 1)
        return f"{name} {_saving(run, name, brief=True)} with {starts} starts a day."

    runners_up = run.ranking[1:]
    sentences = [outcome(name) for name in runners_up[:_NAMED_AT_MOST]]
    if more := len(runners_up[_NAMED_AT_MOST:]):
        sentences.append(f"The table has {more} more.")
    if run.optimum and run.optimum != subject:
        sentences.append(f"Knowing the future, {outcome(run.optimum)}")
    return sentences


def _table(run: RunView) -> pd.DataFrame:
    money = partial(_money, run)
    tenths = partial(number, decimals=1)
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "cost_eur": ("Bill", money),
        "saving_eur": ("Saved", money),
        "saving_percent": ("Saved\n% of bill", partial(tenths, unit="%")),
        "objective_eur": ("Objective", money),
        "savings_share": ("Savings\nshare", partial(number, decimals=2)),
        "mean_indoor_c": ("Mean indoor\n°C", partial(number, decimals=2)),
        "too_cold_kh": ("Too cold\nK·h", tenths),
        "too_warm_kh": ("Too warm\nK·h", tenths),
        "starts_per_day": ("Starts\na day", tenths),
        "energy_kwh": ("Energy\nkWh", tenths),
    }
    if run.bill_is_objective:
        del columns["objective_eur"]
    return pd.DataFrame(
        {"Controller": list(run.scores)}
        | {
            heading: [spell(scores[key]) for scores in run.scores.values()]
            for key, (heading, spell) in columns.items()
            if any(scores[key] is not None for scores in run.scores.values())
        }
    )


def _notes(run: RunView) -> list[str]:
    notes = []
    if run.thermostat and run.optimum:
        notes.append(_share_note(run))
    elif run.thermostat and run.scenario.room.plant != "etp":
        notes.append(
            "There is no savings share, since the optimum needs the room's equations, "
            "and this plant keeps its own."
        )
    elif run.thermostat:
        notes.append("There is no savings share, since the optimum did not run.")
    if not run.bill_is_objective:
        basis = " The savings share is taken on it; what is saved, on the bill alone."
        notes.append(
            f"The objective is the bill plus {_extras(run, priced=True)}."
            + (basis if run.thermostat and run.optimum else "")
        )
    notes.append(KELVIN_HOURS)
    if run.thermostat and len(run.steps) > 1 and run.days < _NOISY_UNDER_DAYS:
        notes.append(
            "Savings over so short a run are noisy: "
            f"the {run.words.stored} that is left in the room at its end is not counted."
        )
    if run.optimum and run.summary["status"] != "finished":
        notes.append(
            "The optimum planned for the whole run, so others may lead it part of the way."
        )
    elif run.optimum:
        notes += undercut_warnings(run.scores)
    return notes


def _share_note(run: RunView) -> str:
    if run.scores[str(run.optimum)]["savings_share"] is None:
        return (
            "The savings share is undefined: the optimum gains less than 1% on the thermostat, "
            "which is too little to divide by."
        )
    return (
        "The savings share is 0 for the thermostat and 1 for the optimum, which knows the future "
        "and obeys the same backup rule."
    )


def _extras(run: RunView, priced: bool = False) -> str:
    """Name what the objective counts beside the bill."""
    objective, extras = run.scenario.objective, []
    if start_eur := objective.start_cost_eur:
        extras.append(f"€{start_eur:g} for each start" if priced else "starts")
    if discomfort_eur := objective.discomfort_cost_eur_kh:
        extras.append(f"€{discomfort_eur:g} for each K·h outside the band" if priced else "comfort")
    if objective.extra:
        extras.append("the extra cost per MWh")
    return listed(extras)


def _money(run: RunView, amount_eur: float | None) -> str:
    """Spell cents, or finer where every bill is under a euro."""
    largest_eur = max(abs(scores["cost_eur"]) for scores in run.scores.values())
    return euros(amount_eur, 3 if 0 < largest_eur < 1 else 2)
