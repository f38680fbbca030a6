"""Experiment 3: the 16-day policies before and after shaping."""

from dataclasses import replace

import numpy as np

from heatlab.scenarios.paper.claims import (
    NOT_REPRODUCED,
    REPRODUCED,
    UNDECIDED,
    Finding,
    Outcome,
    percent,
)
from heatlab.scenarios.paper.evidence import Evidence
from heatlab.scenarios.paper.forecasts import MOST_DAYS, outdoors, policies, shown_day
from heatlab.scenarios.paper.maps import LEGEND, gaps, tile
from heatlab.twin.core.arrays import Bools

CLAIMS = ("Shaping closes the gaps in the policy.",)


def outcome(evidence: Evidence) -> Outcome:
    """Shape the three policies that the forecasts' experiment draws last."""
    evidence.need_days(MOST_DAYS)
    raw = policies(evidence, MOST_DAYS, shown_day(evidence))
    shaped = [replace(policy, shaping=True) for policy in raw]
    before, after = (np.vstack([evidence.map_of(p).on for p in row]) for row in (raw, shaped))
    figures = [
        tile(evidence, f"{when}, {outdoors(policy)}", evidence.map_of(policy))
        for when, row in (("Before", raw), ("After", shaped))
        for policy in row
    ]
    method = (
        "A gap is a range of temperatures at which the policy waits, although it would heat a "
        "warmer room. A shaped policy has none by construction, so what it keeps of the heating "
        "matters too."
    )
    return Outcome([gaps_close(before, after)], [method, LEGEND], figures)


def gaps_close(before: Bools, after: Bools) -> Finding:
    """Judge by the gaps, and by whether any heating is left."""
    verdict = REPRODUCED
    if not gaps(before):
        verdict = f"{UNDECIDED}: there were no gaps to close"
    elif gaps(after):
        verdict = f"{NOT_REPRODUCED}: gaps remain"
    elif not after.any():
        verdict = f"{NOT_REPRODUCED}: shaping erases all heating"
    return Finding(
        f"In three maps the gaps go from {gaps(before)} to {gaps(after)}, and the heating from "
        f"{percent(before.mean())} of the map to {percent(after.mean())}.",
        verdict,
    )
