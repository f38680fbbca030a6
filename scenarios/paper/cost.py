"""Experiment 1: the cost of BRL and MABRL, between the thermostat's and the optimum's."""

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.paper.claims import (
    NOT_REPRODUCED,
    REPRODUCED,
    Effect,
    Finding,
    Outcome,
    percent,
)
from heatlab.scenarios.paper.evidence import Evidence
from heatlab.scenarios.report.costs import curves_figure
from heatlab.scenarios.report.words import euros, number
from heatlab.scenarios.runs.scores import relative_scores
from heatlab.twin.clock import STEPS_PER_DAY

CLAIMS = (
    "After about 20 days, the cost is within 90% of the optimum.",
    "MABRL is slightly ahead of BRL.",
)
_KINDS = ("thermostat", "brl-paper", "mabrl-paper", "optimum")
_LEARNING_DAYS = 20
_JUDGED_DAYS = 5  # at least; over fewer, the heat stored at either end decides
_CLAIMED_RATIO = 0.9
_NOTE = (
    "The paper does not define “within 90%”. Here it is the optimum's bill divided by the "
    "learner's, which flatters, since most of a bill is heat that any controller must buy. The "
    "savings share is stricter: 0 for the thermostat and 1 for the optimum. Both learners meet the "
    "same coin tosses, so their curves part only where their policies do."
)


def outcome(evidence: Evidence) -> Outcome:
    """Compare the four controllers' bills."""
    names = {kind: evidence.name(kind) for kind in _KINDS}
    evidence.need_days(_LEARNING_DAYS + _JUDGED_DAYS)
    days = int(evidence.run.days)
    steps = {kind: evidence.run.steps[name][: days * STEPS_PER_DAY] for kind, name in names.items()}
    daily_eur = pd.DataFrame(
        {kind: rows["cost_eur"].to_numpy().reshape(days, -1).sum(1) for kind, rows in steps.items()}
    )
    return Outcome(
        [near_the_optimum(daily_eur), mabrl_ahead(daily_eur)],
        [_NOTE],
        [_figure(evidence, daily_eur.rename(columns=names))],
    )


def near_the_optimum(daily_eur: pd.DataFrame) -> Finding:
    """Divide the optimum's bill by each other's, over the days after the twentieth."""
    later_eur = daily_eur[_LEARNING_DAYS:].sum()
    days = f"days {_LEARNING_DAYS + 1} to {len(daily_eur)}"
    if later_eur.min() <= 0:
        return Finding(f"Over {days}, a bill is not above zero.", "Undefined: there is no ratio")
    # The paper knows no objective but the bill.
    own = [{"cost_eur": later_eur[kind], "objective_eur": later_eur[kind]} for kind in _KINDS]
    scores = pd.DataFrame(relative_scores(each, own[0], own[-1]) for each in own)
    thermostat, brl, mabrl, _ = scores["optimum_ratio"]
    verdict = NOT_REPRODUCED
    if min(brl, mabrl) >= _CLAIMED_RATIO:
        verdict = REPRODUCED + (", but by the thermostat too" * int(thermostat >= _CLAIMED_RATIO))
    elif max(brl, mabrl) >= _CLAIMED_RATIO:
        verdict += f" by {'BRL' if brl < mabrl else 'MABRL'}"
    _, brl_share, mabrl_share, _ = (number(share, 2) for share in scores["savings_share"])
    return Finding(
        f"Over {days}, the optimum pays {percent(mabrl)} of MABRL's bill, {percent(brl)} of "
        f"BRL's and {percent(thermostat)} of the thermostat's. The savings share is "
        f"{mabrl_share} for MABRL and {brl_share} for BRL.",
        verdict,
    )


def mabrl_ahead(daily_eur: pd.DataFrame) -> Finding:
    """Compare the two learners' bills, day by day."""
    lead = Effect.of((daily_eur["brl-paper"] - daily_eur["mabrl-paper"]).tolist())
    return Finding(
        f"MABRL pays {euros(daily_eur['mabrl-paper'].sum())} and BRL "
        f"{euros(daily_eur['brl-paper'].sum())}: a lead of {lead.spelled('cents a day')}.",
        lead.verdict(),
    )


def _figure(evidence: Evidence, daily_eur: pd.DataFrame) -> Figure:
    curves = {
        title: {name: costs_eur[name].to_numpy() for name in costs_eur.columns}
        for title, costs_eur in (
            ("Cumulative cost, EUR", daily_eur.cumsum()),
            ("Daily cost, EUR", daily_eur),
        )
    }
    day_ends = STEPS_PER_DAY * np.arange(1, len(daily_eur) + 1, dtype=np.int64)
    return curves_figure(evidence.run, day_ends, curves, mode="lines", yhoverformat=",.2f")
