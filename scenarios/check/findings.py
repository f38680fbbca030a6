"""What the checkers share: a finding, a plain day to try things on, and comparing two tries."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from heatlab.twin.core.errors import HeatlabError

PLAIN_DAY = {
    "days": 1,
    "controllers": ["thermostat"],
    "influxdb": False,
    "faults": [],
    "safety": False,
}


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    check: str
    fault: str | None = None


def finding(words: str, check: Callable[[], object]) -> Finding:
    """Make a check, which fails by raising a HeatlabError."""
    try:
        check()
    except HeatlabError as error:
        return Finding(words, cause_of(error))
    return Finding(words)


def cause_of(error: HeatlabError) -> str:
    """Return an error without a run's advice on resuming, since no one sees a trial's folder."""
    return str(error).partition("\nThe steps before")[0]


def check_same(first: pd.DataFrame, second: pd.DataFrame, advice: str) -> None:
    """Raise a HeatlabError for the first signal that differs in two tables of steps."""
    for time, row in first.compare(second).iterrows():
        raise HeatlabError(f"its {row.dropna().index[0][0]} differs at {time}; {advice}")
