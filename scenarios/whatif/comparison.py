"""A fork's scores beside those of the unchanged run, and their spread."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from heatlab.scenarios.run.conditions import conditions
from heatlab.scenarios.run.flexibility import request_scores
from heatlab.scenarios.run.inputs import twin_verdict
from heatlab.scenarios.run.plausible import interval_of, plausible
from heatlab.scenarios.run.rollout import scores_in
from heatlab.scenarios.run.scores import (
    LEAST_DAYS,
    billed_rows,
    common_steps,
    margin_eur,
    own_scores,
    paid_kwh,
    saving_percent,
)
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.words import (
    COOLING,
    FELT_KH_A_DAY,
    HEATING,
    HOME,
    MAY_BE_CHANCE,
    Words,
    duration,
    euros,
    number,
)
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.time import STEPS_PER_DAY
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.grid import grid_scores
from heatlab.twin.records.quality import BASELINE, SHADOW, STOP, has
from heatlab.twin.records.steps import paired, read_steps

_KEYS = (
    "cost_eur",
    "energy_kwh",
    "mean_indoor_c",
    "too_cold_kh",
    "too_warm_kh",
    "starts_per_day",
)
_HOME_KEYS = (
    "import_kwh",
    "export_kwh",
    "hot_water_short_kwh",
    "quarter_peak_w",
    "peak_eur",
    "cop",
)
_FLEET_KEYS = ("quarter_peak_w", "over_limit_kwh", "worst_too_cold_kh", "worst_too_warm_kh")
_GRID_KEYS = ("transformer_peak_percent", "lowest_voltage_pu", "losses_kwh")
_FELT_SHORT_KWH_A_DAY = 0.2  # some six litres at the tap
Pair = tuple[pd.DataFrame, pd.DataFrame]


@dataclass(frozen=True)
class Branches:
    """A fork, the same run without its changes and, if it runs in a twin, what really happened.

    The last two are folders within the fork's. No controller's name begins with `_`.
    """

    fork: RunFolder

    @property
    def unchanged_path(self) -> Path:
        return self.fork.path / "_unchanged"

    @property
    def unchanged(self) -> RunFolder:
        """The run to compare with. A fork without changes may be its own."""
        return RunFolder(self.unchanged_path) if self.unchanged_path.is_dir() else self.fork

    def unfinished(self) -> RunFolder | None:
        """Return the unchanged branch, if that has steps of its own left to run."""
        branch = self.unchanged
        return None if branch == self.fork or branch.summary()["status"] == "finished" else branch

    @property
    def recorded_path(self) -> Path:
        return self.fork.path / "_recorded"

    def keep_recorded(self, lines: Mapping[str, list[bytes]]) -> None:
        """Store the source's rows for each of its controllers."""
        self.recorded_path.mkdir()
        for name, rows in lines.items():
            (self.recorded_path / f"{name}.csv").write_bytes(b"".join(rows))

    def recorded(self) -> dict[str, pd.DataFrame]:
        """Return those rows, of which a fork in the source's own room has none."""
        return {
            path.stem: billed_rows(read_steps(path))
            for path in sorted(self.recorded_path.glob("*.csv"))
        }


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
    scenario = stored_scenario(fork)
    words = HOME if scenario.home else COOLING if scenario.comfort.cooling else HEATING
    homes = scenario.fleet.size if scenario.fleet else 0
    headline = [_headline(name, entry, words, homes) for name, entry in comparison.items()]
    if scenario.fleet:
        headline = [
            " ".join(
                [sentences, *_feeder(entry, words), *_requests(fork, name, scenario, rows[name])]
            )
            for sentences, (name, entry) in zip(headline, comparison.items(), strict=True)
        ]
    return {"headline": headline, "conditions": said, "comparison": comparison}


def _compared(fork: RunFolder, pairs: dict[str, Pair], is_trusted: bool) -> dict[str, Any]:
    """Return for each controller the scores of both branches and, if trusted, their difference.

    `margin_eur` is how far the bills' difference is uncertain by its spread between days.
    With a twin, `interval` holds the 90% interval of each difference. `recorded` then holds the
    scores of what really happened, and `in_twin` the unchanged ones over the same steps.
    `was_in_charge` tells whether the controller really ruled in all of them.
    """
    entries, recorded = fork.summary()["fork"]["controllers"], Branches(fork).recorded()
    drawn = _drawn_differences(fork, pairs) if is_trusted else {}
    comparison, (old, new) = {}, map(stored_scenario, (Branches(fork).unchanged, fork))
    for name, (unchanged, changed) in pairs.items():
        before, after = _scores(unchanged, old), _scores(changed, new)
        room_of = entries[name]["room_of"]
        before, after = _with_the_grid(
            (before, Branches(fork).unchanged.path / room_of),
            (after, fork.path / name),
            changed["time"],
        )
        difference: dict[str, Any] = {
            key: None if None in (after[key], before[key]) else after[key] - before[key]
            for key in after
        }
        interval = {k: interval_of(difference[k], each) for k, each in drawn.get(name, {}).items()}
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
                "recorded": _scores(real, old),
                "in_twin": _scores(modelled, old),
                "was_in_charge": not has(real["quality"], SHADOW, STOP, BASELINE).any(),
            }
    return comparison


def _scores(rows: pd.DataFrame, scenario: Scenario) -> dict[str, Any]:
    scores = own_scores(rows, scenario)
    keys = _KEYS + _HOME_KEYS * bool(scenario.home) + _FLEET_KEYS * bool(scenario.fleet)
    return {key: scores[key] for key in keys}


def _with_the_grid(
    before: tuple[dict[str, Any], Path], after: tuple[dict[str, Any], Path], times: pd.Series
) -> list[dict[str, Any]]:
    """Add the grid's figures to the scores of two controllers' folders, if both have a grid."""
    grids = [grid_scores(folder, times) for _, folder in (before, after)]
    keys = _GRID_KEYS if all(grids) else ()
    return [
        scores | {key: grid[key] for key in keys}
        for (scores, _), grid in zip((before, after), grids, strict=True)
    ]


def _drawn_differences(fork: RunFolder, pairs: dict[str, Pair]) -> dict[str, dict[str, Floats]]:
    """Return each difference in the buildings that are drawn from a twin's uncertainty."""
    folders = Branches(fork).unchanged, fork
    scenarios = [stored_scenario(folder) for folder in folders]
    draws = list(map(plausible, scenarios))
    if not any(draws):
        return {}
    entries, drawn = fork.summary()["fork"]["controllers"], {}
    for name, pair in pairs.items():
        before, after = (
            scores_in(
                rooms or [scenario.home or scenario.room],
                scenario.as_met_by(own),
                Checkpoint.read(checkpoint_files(folder.checkpoints(own))[0]),
                rows,
            )
            for folder, scenario, rooms, own, rows in zip(
                folders, scenarios, draws, (entries[name]["room_of"], name), pair, strict=True
            )
        )
        drawn[name] = {k: after[k].to_numpy() - before[k].to_numpy() for k in _KEYS}
    return drawn


def _headline(name: str, entry: dict[str, Any], words: Words, homes: int) -> str:
    """Say what a change did to one controller's bill and comfort, and how sure that is.

    If people would feel the change, that comes first. `homes` counts a fleet's, or is 0.
    """
    felt, days = words.felt, entry["steps"] / STEPS_PER_DAY
    more, span = entry["difference"], f"Over {duration(entry['steps'])}, {name}"
    if entry["against"] != name:
        span += f", in place of {entry['against']},"
    warmer_k, worse_kh = more["mean_indoor_c"], more[f"too_{felt}_kh"]
    room = f"{number(abs(warmer_k), 1)} K {'warmer' if warmer_k > 0 else 'colder'}"
    room = f"{room if round(warmer_k, 1) else 'as warm'} on average"
    if round(worse_kh, 1):
        way = "more" if worse_kh > 0 else "less"
        room += f", and too {felt} by {number(abs(worse_kh), 1)} kelvin-hours {way}"
    if round(short_kwh := more.get("hot_water_short_kwh", 0) / max(homes, 1), 1):
        way = "more" if short_kwh > 0 else "less"
        room += f", and lacks {number(abs(short_kwh), 1)} kWh {way} of hot water"
    place = f"mean {words.place}" if homes else words.place
    room, leaves_band = f"{place} is {room}", worse_kh > FELT_KH_A_DAY * days
    if leaves_band or short_kwh > _FELT_SHORT_KWH_A_DAY * days:
        fails = "does not keep the band" if leaves_band else "runs short of hot water"
        sentence = f"{span} {fails}: the {room}. At that cost in comfort, it"
        return " ".join([f"{sentence} {_bill(entry)}.", *_sureness(entry)])
    return " ".join([f"{span} {_bill(entry)}. The {room}.", *_sureness(entry)])


def _feeder(entry: dict[str, Any], words: Words) -> Iterator[str]:
    """Say what became of a fleet's peak, of the energy over its limit, and of its worst home."""
    place, felt = words.place, words.felt
    for key, opening, scale, unit in (
        ("quarter_peak_w", "The feeder's peak is", 1e3, " kW"),
        ("over_limit_kwh", "The energy over the limit is", 1, " kWh"),
        (f"worst_too_{felt}_kh", f"The worst {place} is too {felt} by", 1, " kelvin-hours"),
    ):
        old, new = (number(entry[side][key] / scale, 1) for side in ("unchanged", "fork"))
        if old != new:
            yield f"{opening} {new}{unit} instead of {old}."


def _requests(fork: RunFolder, name: str, scenario: Scenario, rows: pd.DataFrame) -> Iterator[str]:
    """Say what came of the requests, if those are what has changed."""
    if "fleet.requests" not in fork.summary()["fork"]["changes"]:
        return
    scores = request_scores(fork, name, scenario, rows)
    if scores.get("delivered_kwh") is not None:
        asked, promised, delivered, rebound = (
            None if (kwh := scores[f"{key}_kwh"]) is None else number(kwh, 1, " kWh")
            for key in ("asked", "promised", "delivered", "rebound")
        )
        promised = promised or "nothing"
        yield f"Of the {asked} asked, it promised {promised} and delivered {delivered}."
        yield from [f"The rebound is {rebound}."] * bool(rebound and scores["rebound_kwh"])


def _bill(entry: dict[str, Any]) -> str:
    more_eur, before = entry["difference"]["cost_eur"], entry["unchanged"]
    if not round(more_eur, 2):
        return "pays the same"
    amount = euros(abs(more_eur))
    if entry["margin_eur"] is not None:
        amount += f" ± {number(entry['margin_eur'], 2)}"
    percent = saving_percent(before["cost_eur"], entry["fork"]["cost_eur"], paid_kwh(before))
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
        yield MAY_BE_CHANCE
    low_eur, high_eur = entry["interval"]["cost_eur"] if entry["interval"] else (0, 0)
    if high_eur - low_eur > (margin_eur or 0):  # a narrower one is left to the table
        yield f"The twin's uncertainty puts the change at {euros(low_eur)} to {euros(high_eur)}."
