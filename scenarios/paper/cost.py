"""Experiment 1: the cost of BRL and MABRL, between the thermostat's and the optimum's."""

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure

from heatlab.scenarios.paper.claims import (
    NOT_REPRODUCED,
    REPRODUCED,
    UNDECIDED,
    Effect,
    Finding,
    LacksDataError,
    Outcome,
    percent,
)
from heatlab.scenarios.paper.evidence import Evidence
from heatlab.scenarios.report.steps import curves_figure
from heatlab.scenarios.run.scores import savings_share
from heatlab.scenarios.words import euros
from heatlab.twin.core.time import STEPS_PER_DAY

CLAIMS = (
    "After about 20 days, the cost is within 90% of the optimum.",
    "MABRL is slightly ahead of BRL.",
)
_KINDS = ("thermostat", "brl-paper", "mabrl-paper", "optimum")
_LEARNING_DAYS = 20
_JUDGED_DAYS = 5  # at least; over fewer, the heat stored at either end decides
_CLAIMED_SHARE = 0.9
_NOTE = (
    "The paper does not define “within 90%”. Here each learner must make 90% of the saving that "
    "the optimum makes on the thermostat. The ratio of the bills decides nothing: on mild prices "
    "a thermostat passes it, and on wild ones the optimum pays about nothing. Both learners "
    "explore at the same moments, so their curves part only where their policies do."
)


def outcome(evidence: Evidence) -> Outcome:
    """Compare the four controllers' bills."""
    names = {kind: evidence.name(kind) for kind in _KINDS}
    evidence.need_days(_LEARNING_DAYS + _JUDGED_DAYS)
    if not evidence.run.gives_savings:
        raise LacksDataError("it needs savings, and the twin is not fit for what-ifs")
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
    """Judge by each learner's savings share, over the days after the twentieth."""
    # The paper knows no objective but the bill.
    thermostat, brl, mabrl, optimum = daily_eur[_LEARNING_DAYS:].sum()[list(_KINDS)]
    bills = (
        f"Over days {_LEARNING_DAYS + 1} to {len(daily_eur)}, the thermostat pays "
        f"{euros(thermostat)}, BRL {euros(brl)}, MABRL {euros(mabrl)} and the optimum "
        f"{euros(optimum)}."
    )
    brl_share, mabrl_share = (savings_share(thermostat, eur, optimum) for eur in (brl, mabrl))
    if brl_share is None or mabrl_share is None:
        return Finding(bills, f"{UNDECIDED}: even the optimum saves next to nothing")
    verdict = NOT_REPRODUCED
    if min(brl_share, mabrl_share) >= _CLAIMED_SHARE:
        verdict = REPRODUCED
    elif max(brl_share, mabrl_share) >= _CLAIMED_SHARE:
        verdict += f" by {'BRL' if brl_share < mabrl_share else 'MABRL'}"
    here = (
        f"{bills} BRL makes {percent(brl_share)} of the optimum's saving, and MABRL "
        f"{percent(mabrl_share)}."
    )
    if min(thermostat, brl, mabrl, optimum) > 0:
        here += (
            f" The optimum's bill is {percent(optimum / brl)} of BRL's, {percent(optimum / mabrl)} "
            f"of MABRL's and {percent(optimum / thermostat)} of the thermostat's."
        )
    return Finding(here, verdict)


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
