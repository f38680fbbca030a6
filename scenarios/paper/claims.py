"""A published claim, the figure found here, and the verdict that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from heatlab.scenarios.run.scores import mean_interval
from heatlab.scenarios.words import number

REPRODUCED = "Reproduced"
NOT_REPRODUCED = "Not reproduced"
UNDECIDED = "Undecided"  # the run has the data, but the claim could be neither true nor false
NO_DATA = "No data"


class LacksDataError(Exception):
    """The run does not hold what an experiment needs. The message says what that is."""


@dataclass(frozen=True)
class Finding:
    """The answer to one claim."""

    here: str
    verdict: str


class Claim(NamedTuple):
    """A published claim with its finding, as `summary.json` and a study store it."""

    experiment: str
    claim: str
    here: str
    verdict: str


@dataclass(frozen=True)
class Effect:
    """A difference that a claim says is positive: its mean, and the mean's 95% interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, samples: Sequence[float]) -> Self:
        """Return the effect that two or more samples show, by Student's t."""
        return cls(*mean_interval(samples))

    def verdict(self) -> str:
        """A claim is reproduced only if the whole interval is on its side."""
        if self.low > 0:
            return REPRODUCED
        cause = "the opposite holds" if self.high < 0 else "no clear difference"
        return f"{NOT_REPRODUCED}: {cause}"

    def spelled(self, unit: str = "points") -> str:
        """Spell it in hundredths: percentage points of a share, or cents of a euro."""
        nearest = 100 * min(abs(self.low), abs(self.high))
        # An end that rounded to zero would hide on which side it lies.
        decimals = next((places for places in (1, 2, 3) if round(nearest, places)), 1)
        mean, low, high = (number(100 * x, decimals) for x in (self.mean, self.low, self.high))
        return f"{mean} {unit} ({low} to {high})"


def percent(share: float) -> str:
    """Spell a share as 12.3%."""
    return number(100 * share, 1, "%")


def is_reproduced(verdict: str) -> bool:
    """Tell whether a verdict says that the claim holds."""
    return verdict.startswith(REPRODUCED)


def is_tested(verdict: str) -> bool:
    """Tell whether a verdict decides the claim, either way."""
    return verdict.startswith((REPRODUCED, NOT_REPRODUCED))


def tally(claims: Sequence[Claim]) -> dict[str, Any]:
    """Return the entry `paper` of a run's summary."""
    return {
        "tested": sum(is_tested(claim.verdict) for claim in claims),
        "reproduced": sum(is_reproduced(claim.verdict) for claim in claims),
        "claims": [claim._asdict() for claim in claims],
    }


def headline(paper: Mapping[str, Any]) -> str:
    """Say how many claims a `tally` tested, and how many of those hold."""
    tested, total = paper["tested"], len(paper["claims"])
    words = f"This run tests {tested} of the {total} published claims"
    words += f", and reproduces {paper['reproduced']}." if tested else "."
    return words + " It cannot decide the rest." * (0 < tested < total)
