"""A fork's scores beside those of the unchanged run, and their spread."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from heatlab.scenarios.run.conditions import conditions
from heatlab.scenarios.run.inputs import twin_verdict
from heatlab.scenarios.run.scores import (
    LEAST_DAYS,
    common_steps,
    margin_eur,
    own_scores,
    saving_percent,
)
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.source import Branches
from heatlab.scenarios.words import (
    COOLING,
    FELT_KH_A_DAY,
    HEATING,
    duration,
    euros,
    in_columns,
    number,
)
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import STEPS_PER_DAY, slot_of, wall_times
from heatlab.twin.estimation.fit import ROOMS
from heatlab.twin.estimation.twin_file import read_twin
from heatlab.twin.home import tariff
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.guard import applied_action, as_heating
from heatlab.twin.home.network import advance, into_room_w, reading_c
from heatlab.twin.plants.room import Room
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.quality import BASELINE, SHADOW, STOP, has
from heatlab.twin.records.steps import paired

# A fork's comparison in cells and sentences, for the terminal and the report alike.

COLUMNS = {
    "cost_eur": ("bill", "EUR", 2),
    "energy_kwh": ("energy", "kWh", 1),
    "mean_indoor_c": ("mean", "°C", 2),
    "too_cold_kh": ("cold", "K·h", 1),
    "too_warm_kh": ("warm", "K·h", 1),
    "starts_per_day": ("starts", "a day", 1),
}
_LONGEST_VALUE = 60


def as_text(fork: dict[str, Any]) -> str:
    """Return a fork's comparison in plain columns."""
    rows = [
        ["", "", *(column[0] for column in COLUMNS.values())],
        ["controller", "", *(column[1] for column in COLUMNS.values())],
        *table_rows(fork["comparison"]),
    ]
    table = in_columns(rows, names=2)
    changes = [f"Changed: {change}" for change in changes_in_words(fork)] or ["Nothing changed."]
    lines = [*changes, "", *fork["headline"], " ".join(fork["conditions"]), "", *table, ""]
    return "\n".join([*lines, *notes(fork)]).rstrip()


def outcome(name: str, entry: dict[str, Any], felt: str) -> str:
    """Say what a change did to one controller's bill and comfort, and how sure that is.

    `felt` is the side of the band that people feel. If they would, that comes first.
    """
    more, span = entry["difference"], f"Over {duration(entry['steps'])}, {name}"
    if entry["against"] != name:
        span += f", in place of {entry['against']},"
    warmer_k, worse_kh = more["mean_indoor_c"], more[f"too_{felt}_kh"]
    room = f"{number(abs(warmer_k), 1)} K {'warmer' if warmer_k > 0 else 'colder'}"
    room = f"{room if round(warmer_k, 1) else 'as warm'} on average"
    if round(worse_kh, 1):
        way = "more" if worse_kh > 0 else "less"
        room += f", and too {felt} by {number(abs(worse_kh), 1)} kelvin-hours {way}"
    if worse_kh > FELT_KH_A_DAY * entry["steps"] / STEPS_PER_DAY:
        sentence = f"{span} does not keep the band: the room is {room}. At that cost in comfort, it"
        return " ".join([f"{sentence} {_bill(entry)}.", *_sureness(entry)])
    return " ".join([f"{span} {_bill(entry)}. The room is {room}.", *_sureness(entry)])


def _bill(entry: dict[str, Any]) -> str:
    more_eur, before = entry["difference"]["cost_eur"], entry["unchanged"]
    if not round(more_eur, 2):
        return "pays the same"
    amount = euros(abs(more_eur))
    if entry["margin_eur"] is not None:
        amount += f" ± {number(entry['margin_eur'], 2)}"
    percent = saving_percent(before["cost_eur"], entry["fork"]["cost_eur"], before["energy_kwh"])
    if percent is not None:
        amount += f" ({number(abs(percent), 1, '%')})"
    return f"pays {amount} {'more' if more_eur > 0 else 'less'}"


def _sureness(entry: dict[str, Any]) -> Iterator[str]:
    more_eur, margin_eur = entry["difference"]["cost_eur"], entry["margin_eur"]
    if not round(more_eur, 2):
        return
    if margin_eur is None:
        yield f"Under {LEAST_DAYS} days are too few to say how that varies between days."
    elif abs(more_eur) < margin_eur:
        yield "That may be chance: the interval includes zero."
    low_eur, high_eur = entry["interval"]["cost_eur"] if entry["interval"] else (0, 0)
    if high_eur - low_eur > (margin_eur or 0):  # a narrower one is left to the table
        yield f"The twin's uncertainty puts the change at {euros(low_eur)} to {euros(high_eur)}."


def changes_in_words(fork: dict[str, Any]) -> list[str]:
    """Return a phrase for each change."""

    def spelled(value: Any) -> str:
        text = f"{value:.6g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        text = "none" if value is None else text.replace('"', "")
        return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."

    return [f"{key} from {spelled(a)} to {spelled(b)}" for key, (a, b) in fork["changes"].items()]


def table_rows(comparison: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Return a block of rows for each controller: its name, what the row is, and the `COLUMNS`."""
    table = []
    for name, entry in comparison.items():
        other = "" if entry["against"] == name else f" ({entry['against']})"
        rows = {
            f"unchanged{other}": _cells(entry["unchanged"]),
            "what if": _cells(entry["fork"]),
        }
        if entry["difference"]:
            rows["difference"] = _cells(entry["difference"], "+")
        if interval := _shown_interval(entry):
            for end, label in enumerate(("90% from", "90% to")):
                rows[label] = _cells({key: ends[end] for key, ends in interval.items()}, "+")
        table += [[name * (not i), label, *row] for i, (label, row) in enumerate(rows.items())]
    return table


def notes(fork: dict[str, Any]) -> list[str]:
    """Return what a reader needs to judge the table."""
    found, comparison = [], fork["comparison"]
    if any(entry["margin_eur"] for entry in comparison.values()):
        found.append("± is the 95% interval of a difference, from its spread between days.")
    if fork["twin"]:
        found.append("Both branches run in a twin that was calibrated on the recorded steps.")
    checks = {entry["against"]: entry for entry in comparison.values() if "recorded" in entry}
    for name, entry in checks.items():
        if None not in entry["recorded"].values():
            real, modelled = (_in_brief(entry[key]) for key in ("recorded", "in_twin"))
            found.append(
                f"As recorded, {name} came to {real}; unchanged in the twin, to {modelled}."
            )
            if not entry["was_in_charge"]:
                found.append(
                    f"These two are no check of the twin: there {name} is always in charge, while "
                    "the lab was in shadow, stopped or on a trial's thermostat for some or all "
                    "of these steps."
                )
    if any(map(_shown_interval, comparison.values())):
        found.append(
            "The 90% interval of a difference covers the uncertainty of the twin's parameters, "
            "not what its equations leave out."
        )
    if any(
        key.startswith("comfort.") and key.endswith(("_c", "schedule")) for key in fork["changes"]
    ):
        found.append("Each branch is too cold or too warm by its own band.")
    return found


def _shown_interval(entry: dict[str, Any]) -> dict[str, list[float]] | None:
    return entry["interval"] if entry["interval"] and any(entry["difference"].values()) else None


def _cells(scores: dict[str, float], sign: str = "") -> list[str]:
    return [f"{scores[key]:{sign}z.{decimals}f}" for key, (*_, decimals) in COLUMNS.items()]


def _in_brief(scores: dict[str, float]) -> str:
    return (
        "{cost_eur:.2f} EUR, {energy_kwh:.1f} kWh, {mean_indoor_c:.1f} °C "
        "and {starts_per_day:.1f} starts a day"
    ).format(**scores)


# A fork's scores beside those of the unchanged run, over the same steps.

SCORES = ("cost_eur", "energy_kwh", "mean_indoor_c", "too_cold_kh", "too_warm_kh", "starts_per_day")
Pair = tuple[pd.DataFrame, pd.DataFrame]


def paired_steps(fork: RunFolder, rows: dict[str, pd.DataFrame]) -> dict[str, Pair]:
    """Return each controller's unchanged rows and its own, as far as both have come."""
    entries, others = fork.summary()["fork"]["controllers"], common_steps(Branches(fork).unchanged)
    pairs = {name: paired(others[entries[name]["room_of"]], rows[name]) for name in rows}
    return {name: (before, after) for name, (before, after) in pairs.items() if len(after)}


def concluded(fork: RunFolder, rows: dict[str, pd.DataFrame]) -> dict[str, Any]:
    """Return what a fork's summary gains at its end: `headline`, `conditions` and `comparison`."""
    branches = fork, Branches(fork).unchanged
    # A change may bring another twin or other prices, so both branches have their say.
    said, before = map(conditions, branches)
    if only_before := [sentence for sentence in before if sentence not in said]:
        said += ["Without the change:", *only_before]
    for branch in branches:
        verdict = twin_verdict(branch.summary(), branch)
        if verdict and not verdict.fit_for_whatifs:
            refusal, *why = verdict.beside_results()
            comparison = _compared(fork, paired_steps(fork, rows), is_trusted=False)
            return {"headline": [refusal], "conditions": why, "comparison": comparison}
    comparison = _compared(fork, paired_steps(fork, rows), is_trusted=True)
    felt = (COOLING if stored_scenario(fork).comfort.cooling else HEATING).felt
    headline = [outcome(name, entry, felt) for name, entry in comparison.items()]
    return {"headline": headline, "conditions": said, "comparison": comparison}


def _compared(fork: RunFolder, pairs: dict[str, Pair], is_trusted: bool) -> dict[str, Any]:
    """Return for each controller the scores of both branches and, if trusted, their difference.

    `margin_eur` is how far the bills' difference is uncertain by its spread between days.
    With a twin, `interval` holds the 90% interval of each difference. `recorded` then holds the
    scores of what really happened, and `in_twin` the unchanged ones over the same steps.
    `was_in_charge` tells whether the controller really ruled in all of them.
    """
    entries, recorded = fork.summary()["fork"]["controllers"], Branches(fork).recorded()
    spreads = _spreads(fork, pairs) if is_trusted else {}
    comparison = {}
    for name, (unchanged, changed) in pairs.items():
        before, after, room_of = _scores(unchanged), _scores(changed), entries[name]["room_of"]
        difference = {key: after[key] - before[key] for key in SCORES}
        interval = {k: (difference[k] + ends).tolist() for k, ends in spreads.get(name, {}).items()}
        more_eur = changed["cost_eur"] - unchanged["cost_eur"]
        comparison[name] = {
            "against": room_of,
            "unchanged": before,
            "fork": after,
            "steps": len(changed),
            "difference": difference if is_trusted else None,
            "margin_eur": margin_eur(more_eur) if is_trusted else None,
            "interval": interval or None,
        }
        if room_of in recorded:
            real = recorded[room_of][recorded[room_of]["time"].isin(unchanged["time"])]
            modelled = unchanged[unchanged["time"].isin(real["time"])]
            comparison[name] |= {
                "recorded": _scores(real),
                "in_twin": _scores(modelled),
                "was_in_charge": not has(real["quality"], SHADOW, STOP, BASELINE).any(),
            }
    return comparison


def _scores(rows: pd.DataFrame) -> dict[str, Any]:
    scores = own_scores(rows)
    return {key: None if pd.isna(scores[key]) else scores[key] for key in SCORES}


def _spreads(fork: RunFolder, pairs: dict[str, Pair]) -> dict[str, dict[str, Floats]]:
    """Return the 5th and 95th percentile of each difference, less its median.

    The median itself is left out, since requests that were planned for one room suit others less.
    """
    folders = Branches(fork).unchanged, fork
    scenarios = [stored_scenario(folder) for folder in folders]
    if not any(scenario.room.file for scenario in scenarios):
        return {}

    draws = [plausible_rooms(scenario.room) for scenario in scenarios]
    if not any(draws):
        return {}
    entries, spreads = fork.summary()["fork"]["controllers"], {}
    for name, pair in pairs.items():
        before, after = (
            scores_in(
                rooms or [scenario.room] * ROOMS,
                scenario,
                Checkpoint.read(checkpoint_files(folder.checkpoints(own))[0]),
                rows,
            )
            for folder, scenario, rooms, own, rows in zip(
                folders, scenarios, draws, (entries[name]["room_of"], name), pair, strict=True
            )
        )
        drawn = after - before
        spreads[name] = {
            key: np.percentile(drawn[key] - drawn[key].median(), [5, 95]) for key in SCORES
        }
    return spreads


# How a branch's scores vary over the rooms that its twin's uncertainty allows.
#
# A controller's recorded requests are played in each room, under the backup rule. For a thermostat
# that is exact. One that learns would have adapted to each room, which would take a run a room.

_SEED = 0  # the same for both branches, so that their rooms are pairs


def plausible_rooms(room: Room) -> list[Room] | None:
    """Return draws around a room that a twin file gave, or None if nothing says how sure it is."""
    uncertainty = read_twin(room.file).uncertainty if room.file else None
    return uncertainty.rooms(room, ROOMS, _SEED) if uncertainty else None


def scores_in(
    rooms: list[Room], scenario: Scenario, origin: Checkpoint | None, rows: pd.DataFrame
) -> pd.DataFrame:
    """Return the scores of a controller's rows, had they come about in each of these rooms.

    Without an `origin`, they start as a new run does.
    """
    rule, times_s = scenario.comfort.rule(), scenario.times_s()[: len(rows)]
    outdoor_c, ghi_w_m2, low_c, high_c, price_eur_mwh = (
        rows[column].to_numpy()
        for column in ("outdoor_c", "ghi_w_m2", "low_c", "high_c", "price_eur_mwh")
    )
    noise_k = [scenario.room.noise_k(scenario.seed, time_s) for time_s in times_s.tolist()]
    told = np.column_stack([outdoor_c, ghi_w_m2, noise_k, low_c, high_c, rows["requested"]])
    slots = slot_of(wall_times(times_s, scenario.timezone))
    start = float(scenario.room.initial_c), float(scenario.room.initial_c), 0
    if origin and (then := origin.room):
        start = float(then["air_c"]), float(then["mass_c"]), int(origin.backup["mode"])
    modes = rule.is_on, rule.is_locked, rule.next_mode

    def scores(room: Room) -> dict[str, float]:
        plant = room.network().discretised(), float(room.heat_w), float(room.sensor_resolution_k)
        gain_w = room.weekly_gain_w()[slots].astype(float)
        indoor_c, on = _played(told, gain_w, *plant, *start, rule.latch, rule.cooling, *modes)
        power_w = on * room.power_w(outdoor_c, rule.cooling)
        starts = tariff.is_start(on, np.r_[False, on[:-1]]).sum()
        return {
            "cost_eur": tariff.energy_cost_eur(power_w, price_eur_mwh).sum(),
            "energy_kwh": tariff.energy_kwh(power_w).sum(),
            "mean_indoor_c": indoor_c.mean(),
            "too_cold_kh": tariff.too_cold_kh(indoor_c, low_c).sum(),
            "too_warm_kh": tariff.too_warm_kh(indoor_c, high_c).sum(),
            "starts_per_day": starts * STEPS_PER_DAY / len(on),
        }

    return pd.DataFrame(map(scores, rooms))


@compiled
def _played(
    told: Floats,
    gain_w: Floats,
    stepping: Floats,
    heat_w: float,
    resolution_k: float,
    air_c: float,
    mass_c: float,
    mode: int,
    latch: bool,
    cooling: bool,
    is_on: Bools,
    is_locked: Bools,
    next_mode: Ints,
) -> tuple[Floats, Bools]:
    """Return the indoor temperature and the applied action of each step."""
    indoor_c, applied = np.empty(len(told)), np.empty(len(told), np.bool_)
    for step in range(len(told)):
        outdoor_c, ghi_w_m2, noise_k, low_c, high_c, requested = told[step]
        seen_c = reading_c(air_c, noise_k, resolution_k)
        seen_c, low_c, high_c = as_heating(seen_c, low_c, high_c, cooling)
        on = applied_action(
            requested > 0, seen_c, low_c, high_c, is_on[mode], latch, is_locked[mode]
        )
        indoor_c[step], applied[step], mode = air_c, on, next_mode[mode, int(on)]
        all_w = gain_w[step] + on * into_room_w(heat_w, cooling)
        air_c, mass_c = advance(stepping, air_c, mass_c, outdoor_c, ghi_w_m2, all_w)
    return indoor_c, applied
