"""A run's result: who saved what, at what comfort and with how many starts."""

from collections.abc import Iterator

import pandas as pd

from heatlab.scenarios.report import feeder, fleet_homes
from heatlab.scenarios.report.page import Section
from heatlab.scenarios.run.result import RunView
from heatlab.scenarios.run.scores import (
    LEAST_DAYS,
    undercut_warnings,
    worse_comfort,
)
from heatlab.scenarios.words import (
    FELT_KH_A_DAY,
    MAY_BE_CHANCE,
    UNDEFINED,
    count,
    duration,
    euros,
    listed,
    number,
    objective_extras,
    sums_and_means,
)
from heatlab.twin.core.time import STEPS_PER_DAY

_NOISY_UNDER_DAYS = 14
KELVIN_HOURS = (
    "Too cold and too warm are kelvin-hours outside the comfort band: "
    "1 K·h is half a degree for two hours."
)
_NAMED_AT_MOST = 3
_MORE_STARTS = 1.25  # times the thermostat's
_TELLING_SHARE = 0.1  # of a saving
_DEGREES = "\N{NO-BREAK SPACE}°C"
_LACKS = {
    "too_cold_kh": "the home was too cold for {} kelvin-hours more",
    "hot_water_short_kwh": "hot water fell short by {} kWh more",
}


def answer(run: RunView) -> Section:
    """Return the result in words, and the table of scores."""
    paragraphs = opening(run)
    if run.gives_savings:
        place = len(_lead(run))
        paragraphs.insert(place, " ".join(_others(run, run.subject)))
    return Section("Result", list(filter(None, paragraphs)), table=_table(run), notes=_notes(run))


def opening(run: RunView) -> list[str]:
    """Return the headline, its comfort and what it rests on. A terminal and a notebook show it."""
    conditions = run.conditions
    if run.gives_savings:
        lead = _lead(run)
    else:
        lead, conditions = conditions[:1], conditions[1:]
    is_told = "conditions" in run.summary.get("fork", {})  # beside the what-if's own headline
    return lead if is_told else [*lead, " ".join(conditions)]


def _lead(run: RunView) -> list[str]:
    name = run.subject
    if run.scenario.fleet:
        lead = [_headline(run, name), feeder.verdict(run), fleet_homes.comfort(run)]
    else:
        lead = [_headline(run, name), *_too_small(run), comfort(run, name)]
    if run.scenario.home and run.thermostat not in (None, name):
        lead.append(_in_favour(run, name))
    return list(filter(None, lead))


def _headline(run: RunView, name: str) -> str:
    scores, fleet = run.scores[name], run.scenario.fleet
    homes = f" in {count(fleet.size, run.words.place)}" if fleet else ""
    span = f"Over {duration(len(run.times))}{homes}, {name}"
    if run.thermostat in (None, name):
        energy = number(scores["energy_kwh"], 1, " kWh")
        bill = f"{span} ran up a bill of {_money(run, scores['cost_eur'])}"
        if run.scenario.home:
            part = _money(run, scores["heating_cost_eur"])
            return (
                f"{bill}. The heat pump{'s' * bool(fleet)} took {energy}, which added {part} to it."
            )
        return f"{bill} for {energy}."
    caveats = _caveats_at_home(run, name) if run.scenario.home else _caveats(run, name)
    of_the_fleet = fleet_homes.caveats(run) if fleet else ()
    return " ".join(filter(None, [f"{span} {_saving(run, name)}.", *caveats, *of_the_fleet]))


def _caveats(run: RunView, name: str) -> Iterator[str]:
    yield _net_saving(run, name)
    yield _chance(run, name)
    felt = run.words.felt
    this, other = (run.scores[each][f"too_{felt}_kh"] for each in (name, str(run.thermostat)))
    if this - other > FELT_KH_A_DAY * run.days:
        yield f"It left the room too {felt} by {number(this - other, 1)} kelvin-hours more."


def _caveats_at_home(run: RunView, name: str) -> Iterator[str]:
    """A home's headline is long, so it keeps only what speaks against the saving."""
    yield _worse_comfort(run, name)
    if not run.bill_is_objective:
        yield _net_saving(run, name)
    yield _chance(run, name)
    yield _more_starts(run, name)
    if run.scores[name]["left_eur"] < 0:
        yield _left(run, name)


def _in_favour(run: RunView, name: str) -> str:
    """Say what a home's headline leaves out."""
    share = _net_saving(run, name) if run.bill_is_objective else ""
    left = _left(run, name) if run.scores[name]["left_eur"] > 0 else ""
    return f"{share} {left}".strip().replace("It", name, 1)


def _chance(run: RunView, name: str) -> str:
    scores = run.scores[name]
    margin_eur = scores["objective_saving_margin_eur"] or 0
    return MAY_BE_CHANCE if 0 < abs(scores["objective_saving_eur"]) < margin_eur else ""


def _worse_comfort(run: RunView, name: str) -> str:
    """Say in what a home was less comfortable than under the thermostat, if it was."""
    this, unit = run.scores[name], run.scores[str(run.thermostat)]
    lacks = [
        _LACKS[key].format(number(this[key] - unit[key], 1)) for key in worse_comfort(this, unit)
    ]
    opening = "But that is at worse comfort" if this["saving_eur"] > 0 else "Comfort was worse too"
    return f"{opening}: {listed(lacks)}." if lacks else ""


def _more_starts(run: RunView, name: str) -> str:
    own, unit = (run.scores[each]["starts_per_day"] for each in (name, str(run.thermostat)))
    if run.days < 1 or own < max(_MORE_STARTS * unit, unit + 1):
        return ""
    return f"It started the heat pump {number(own, 1)} times a day instead of {number(unit, 1)}."


def _left(run: RunView, name: str) -> str:
    """Say what the heat and charge at the end are worth, if that changes the picture."""
    left_eur, saving_eur = (run.scores[name][key] for key in ("left_eur", "saving_eur"))
    if abs(left_eur) < max(_TELLING_SHARE * abs(saving_eur), 0.01):
        return ""
    stored = "heat and charge" if run.scenario.home and run.scenario.home.battery else "heat"
    settled_eur = saving_eur + left_eur
    return (
        f"It ended with {'more' if left_eur > 0 else 'less'} {stored} in store; counting that, "
        f"it {'lost' if settled_eur < 0 else 'saved'} {_money(run, abs(settled_eur))}."
    )


def _too_small(run: RunView) -> list[str]:
    """Say that a home's heat pump cannot carry it, if so."""
    home, name = run.scenario.home, run.thermostat or run.subject
    scores = run.scores[name]
    if home is None or (scores["spare_heat_w"] or 0) >= 0:
        return []
    words = (
        f"The heat pump is too small for this house: over the hardest "
        f"{duration(min(len(run.times), STEPS_PER_DAY)).replace('1 day', '24 hours')} it lacked "
        f"{number(-scores['spare_heat_w'] / 1e3, 2, ' kW')} of heat. Under {name}, "
    )
    cold = f"the home was {number(scores['too_cold_kh'], 1)} kelvin-hours too cold."
    if not home.heat_pump.backup_w:
        return [words + cold]
    return [f"{words}the backup element took {number(scores['backup_kwh'], 0, ' kWh')}, and {cold}"]


def _net_saving(run: RunView, name: str) -> str:
    """Say what is left of a saving under the whole objective, and what share of the possible."""
    share, net_eur = (run.scores[name][key] for key in ("savings_share", "objective_saving_eur"))
    part = number(100 * share, 0, "%") if share and share > 0 and name != run.optimum else ""
    if run.bill_is_objective:
        return part and f"It reached {part} of what perfect foresight saves."
    counting = f"Counting {objective_extras(run.scenario.objective)} too, it"
    amount = _with_margin(run, name, "objective_saving")
    if net_eur < 0:
        return f"{counting} did worse than the thermostat, by {amount}."
    if not part:
        return f"{counting} saved {amount}."
    possible = _money(run, run.scores[str(run.optimum)]["objective_saving_eur"])
    return f"{counting} saved {amount}: {part} of the {possible} that perfect foresight saves."


def _saving(run: RunView, name: str, brief: bool = False) -> str:
    saving_eur, percent = (run.scores[name][key] for key in ("saving_eur", "saving_percent"))
    if _money(run, abs(saving_eur)) == _money(run, 0):
        return "paid the same as the thermostat"
    amount = _with_margin(run, name, "saving")
    if run.scenario.home and not brief:
        verb = f"paid {amount} more than" if saving_eur < 0 else f"saved {amount} against"
        return f"{verb} the thermostat{_of_which_bill(run, name)}"
    if percent is not None:
        amount += f" ({number(abs(percent), 1, '%')}{'' if brief else ' of the bill'})"
    if saving_eur < 0:
        return f"paid {amount} more than the thermostat"
    return f"saved {amount}{'' if brief else ' against the thermostat'}"


def _of_which_bill(run: RunView, name: str) -> str:
    this, unit = run.scores[name], run.scores[str(run.thermostat)]
    pumps = "pumps" if run.scenario.fleet else "pump"
    shares = [
        f"{number(abs(this[percent]), 1, '%')} of the {_money(run, unit[cost])} {bill}"
        for percent, cost, bill in (
            ("saving_percent", "cost_eur", "electricity bill"),
            ("heating_saving_percent", "heating_cost_eur", f"that the heat {pumps} cost"),
        )
        if this[percent] is not None
    ]
    if any(table.changes_the_bill for table in run.scenario.simulator.values()):
        shares = [share for share in shares if "heat pump" not in share]  # the saving is not its
    return f": {', or '.join(shares)}" if shares else ""


def _with_margin(run: RunView, name: str, score: str) -> str:
    """Spell the size of a saving, or of a loss, as €3.59 ± 0.52."""
    amount_eur, margin_eur = (run.scores[name][f"{score}_{end}"] for end in ("eur", "margin_eur"))
    return _money(run, abs(amount_eur)) + _margin(run, margin_eur)


def comfort(run: RunView, name: str) -> str:
    """Say how a controller kept the room, and how the thermostat did."""
    unit, felt = run.words.unit, run.words.felt
    if run.scores[name]["mean_indoor_c"] is None:
        return "The room's temperature was never read."

    if run.scenario.home:
        return _comfort_at_home(run, name)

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


def _comfort_at_home(run: RunView, name: str) -> str:
    home = run.scenario.home
    assert home is not None
    names = list(dict.fromkeys(filter(None, [name, run.thermostat])))

    def figure(key: str, unit: str = "") -> str:
        own, *other = (number(run.scores[each][key], 1) for each in names)
        return own + unit + "".join(f" (thermostat: {each})" for each in other)

    place, whole = "The home", "it was"
    if len(home.zones) > 1:
        place, whole = f"The zone {next(iter(home.zones))}", "all zones together were"
    sentences = [
        "Comfort was no worse." * (len(names) > 1 and bool(run.scores[name]["comfort_kept"])),
        f"{place} averaged {figure('mean_indoor_c', _DEGREES)}, and {whole} too cold for "
        f"{figure('too_cold_kh', ' kelvin-hours')}.",
        f"The heat pump started {figure('starts_per_day', ' times a day')}.",
    ]
    if home.tank and any(run.scores[each]["hot_water_short_kwh"] for each in names):
        sentences.insert(2, f"Hot water fell short by {figure('hot_water_short_kwh', ' kWh')}.")
    elif home.tank and run.first_steps["hot_water_short_w"].notna().any():  # no real tank tells
        sentences.insert(2, "Hot water never ran short.")
    return " ".join(filter(None, sentences))


def _others(run: RunView, subject: str) -> list[str]:
    if run.thermostat is None:
        return ["No thermostat ran beside it, so there are no savings to state."]

    def outcome(name: str) -> str:
        scores, felt = run.scores[name], run.words.felt
        sentence = f"{name} {_saving(run, name, brief=True)}"
        if run.scenario.home is None:
            starts, outside = (number(scores[k], 1) for k in ("starts_per_day", f"too_{felt}_kh"))
            sentence += f" with {starts} starts a day and {outside} kelvin-hours too {felt}"
        elif not scores["comfort_kept"]:
            sentence += ", at worse comfort"
        if not run.keeps_the_limit(name):
            sentence += f", {number(scores['over_limit_kwh'], 0, ' kWh')} over the limit"
        if scores["objective_saving_eur"] < 0 < scores["saving_eur"]:
            lost = _with_margin(run, name, "objective_saving")
            sentence += f", but lost {lost} counting {objective_extras(run.scenario.objective)}"
        return f"{sentence}."

    runners_up = run.ranking[1:]
    sentences = [outcome(name) for name in runners_up[:_NAMED_AT_MOST]]
    if more := len(runners_up[_NAMED_AT_MOST:]):
        sentences.append(f"The table has {more} more.")
    if run.optimum and run.optimum != subject:
        sentences.append(f"Knowing the future, {outcome(run.optimum)}")
    return sentences


def _table(run: RunView) -> pd.DataFrame:
    def plain(key: str, decimals: int, unit: str = "") -> list[str]:
        return [number(scores.get(key), decimals, unit) for scores in run.scores.values()]

    def saving(score: str) -> list[str]:
        return [
            _money(run, scores[f"{score}_eur"]) + _margin(run, scores[f"{score}_margin_eur"])
            for scores in run.scores.values()
        ]

    home = run.scenario.home
    columns = {
        "Controller": list(run.scores),
        "Bill": [_money(run, scores["cost_eur"]) for scores in run.scores.values()],
        "Saved": saving("saving"),
        "Saved\n% of bill": plain("saving_percent", 1, "%"),
        "Saved, % of\nheat pump's": plain("heating_saving_percent", 1, "%"),
        "Net saving": [] if run.bill_is_objective else saving("objective_saving"),
        "Savings\nshare": plain("savings_share", 2),
        "Mean indoor\n°C": plain("mean_indoor_c", 2),
        "Too cold\nK·h": plain("too_cold_kh", 1),
        "Too warm\nK·h": plain("too_warm_kh", 1),
        "Hot water\nshort, kWh": plain("hot_water_short_kwh", 1) if home and home.tank else [],
        "Starts\na day": plain("starts_per_day", 1),
        "Energy\nkWh": [] if home else plain("energy_kwh", 1),
    }
    if run.scenario.fleet:  # its comfort has a table of its own
        money = list(columns)[: list(columns).index("Mean indoor\n°C")]
        outside = f"Too {run.words.felt}\nK·h"
        columns = {key: columns[key] for key in money} | {
            "Peak\nkW": [feeder.kilowatts(run, s["quarter_peak_w"]) for s in run.scores.values()],
            "Over the\nlimit, kWh": plain("over_limit_kwh", 1) * feeder.has_limit(run),
            outside: columns[outside],
            "Starts\na day": columns["Starts\na day"],
        }
    return pd.DataFrame({k: cells for k, cells in columns.items() if set(cells) - {UNDEFINED}})


def saving_notes(run: RunView) -> list[str]:
    """Return what a reader needs to know of the savings in a table, if it has any."""
    if not (run.gives_savings and run.thermostat and len(run.steps) > 1):
        return []
    notes = [
        "± is a 95% interval, from the spread between the run's days. "
        f"It says nothing of other seasons or {run.words.place}s."
        if run.days >= LEAST_DAYS
        else f"The savings have no interval, since that takes {LEAST_DAYS} days."
    ]
    if any(scores["saving_percent"] is None for scores in run.scores.values()):
        notes.append("A saving has no percentage where the thermostat's bill is too near zero.")
    if not run.bill_is_objective:
        extras = objective_extras(run.scenario.objective, priced=True)
        notes.append(f"The net saving counts the bill plus {extras}.")
    notes.append(_share_note(run))
    if run.optimum and run.summary["status"] == "finished" and not run.missing_steps:
        notes += undercut_warnings(run.scores)
    elif run.optimum:
        notes.append("The optimum planned for the whole run, so others may lead it over a part.")
    return notes


def fleet_notes(run: RunView) -> list[str]:
    """Say which of a fleet's figures are sums, and which are means."""
    return [sums_and_means(run.words.place)] * bool(run.scenario.fleet)


def _notes(run: RunView) -> list[str]:
    notes = saving_notes(run) + fleet_notes(run)
    if run.scenario.home:
        unit = "The thermostat is the heat pump's own control, set as a good installer would."
        if run.scenario.own_plant:
            unit = "The thermostat is the plant's control, as the scenario sets it."
            unit += " A saving means little unless that is well tuned."
        return [*[unit] * bool(run.thermostat), *notes, KELVIN_HOURS]
    if notes and run.days < _NOISY_UNDER_DAYS:
        notes.append(
            "Savings over so short a run are noisy: "
            f"the {run.words.stored} that is left in the room at its end is not counted."
        )
    return [*notes, KELVIN_HOURS]


def _share_note(run: RunView) -> str:
    if run.optimum is None and run.scenario.foreign_plant:
        return (
            f"There is no savings share, since the optimum needs the {run.words.place}'s "
            "equations, and this plant keeps its own."
        )
    if run.optimum is None and (unforeseen := run.scenario.unforeseen_by("optimum")):
        return f"There is no savings share, since the optimum needs {unforeseen}."
    if run.optimum is None:
        return "There is no savings share, since the optimum did not run."
    if run.scores[run.optimum]["savings_share"] is None:
        return (
            "The savings share is undefined: the optimum gains less than 1% on the thermostat, "
            "which is too little to divide by."
        )
    saving = "saving" if run.bill_is_objective else "net saving"
    return (
        f"The savings share is the {saving} divided by that of the optimum, which knows the "
        f"future and obeys the same {'limits' if run.scenario.home else 'backup rule'}."
    )


def _decimals(run: RunView) -> int:
    """Money is in cents, or finer where every bill is under a euro."""
    return 3 if 0 < max(abs(scores["cost_eur"]) for scores in run.scores.values()) < 1 else 2


def _money(run: RunView, amount_eur: float | None) -> str:
    return euros(amount_eur, _decimals(run))


def _margin(run: RunView, margin_eur: float | None) -> str:
    space = "\N{NO-BREAK SPACE}"
    return "" if margin_eur is None else f"{space}±{space}{number(margin_eur, _decimals(run))}"
