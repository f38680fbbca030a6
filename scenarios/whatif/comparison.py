"""A fork's scores beside those of the unchanged run, over the same steps."""

from typing import Any

import numpy as np
import pandas as pd

from heatlab.scenarios.report.words import COOLING, HEATING
from heatlab.scenarios.runs.conditions import conditions
from heatlab.scenarios.runs.room_files import twin_verdict
from heatlab.scenarios.runs.scores import common_steps, margin_eur, own_scores
from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.scenarios.whatif.branches import Branches
from heatlab.scenarios.whatif.wording import outcome
from heatlab.twin.arrays import Floats
from heatlab.twin.calibration.uncertainty import ROOMS
from heatlab.twin.records.checkpoints import Checkpoint, checkpoint_files
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.quality import BASELINE, SHADOW, STOP, has
from heatlab.twin.records.steps import paired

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
    from heatlab.scenarios.whatif import spread  # numba is slow to import

    draws = [spread.plausible_rooms(scenario.room) for scenario in scenarios]
    if not any(draws):
        return {}
    entries, spreads = fork.summary()["fork"]["controllers"], {}
    for name, pair in pairs.items():
        before, after = (
            spread.scores_in(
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
