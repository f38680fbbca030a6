"""Measuring and drawing policy maps."""

from collections.abc import Callable, Sequence

import numpy as np
from plotly.graph_objects import Figure

from heatlab.controllers.base import PolicyMap
from heatlab.scenarios.paper.evidence import Day, Evidence
from heatlab.scenarios.report.steps import policy_figure
from heatlab.twin.core.arrays import Bools

LEGEND = (
    "In orange, the policy starts a heater that is off. The maps are those of the test day on "
    "which the policy from the most data heats most."
)


def overlap(one: Bools, other: Bools) -> float:
    """Return the share of cells in which two maps agree."""
    return float(np.mean(one == other))


def gaps(on: Bools) -> int:
    """Count the stretches of off that lie below an on, in temperature."""
    return int((on[:, 1:] & ~on[:, :-1]).sum())


def busiest(days: Sequence[Day], on: Callable[[Day], Bools]) -> Day:
    """Return the day with the most heating, as an empty map shows nothing."""
    return max(days, key=lambda day: float(on(day).mean()))


def tile(evidence: Evidence, title: str, policy: PolicyMap) -> Figure:
    """Draw a map above its prices. No room followed it, so it has no line of temperature."""
    prices = evidence.learner.steps.assign(measured_c=np.nan)
    return policy_figure(title, vars(policy), prices, evidence.run.timezone)
