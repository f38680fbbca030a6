"""Whether a twin is fit for what-ifs: why, what to log next, and which guesses it rests on."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

from pydantic import Field

from heatlab.twin.settings import Settings


class Check(NamedTuple):
    """One test of a twin: what it found and, if it failed, what would help."""

    passed: bool
    finding: str
    remedy: str = ""


class Verdict(Settings):
    """What a twin's figures can be trusted for. Each text is one or more whole sentences."""

    fit_for_whatifs: bool
    reasons: list[str] = Field(default=[])
    next_steps: list[str] = Field(default=[])
    assumed: dict[str, str] = Field(default={})  # by the key of the room that nobody gave

    @classmethod
    def of(
        cls, checks: Sequence[Check], assumed: Mapping[str, str], experiments: Iterable[str] = ()
    ) -> Self:
        """Judge by the checks. `experiments` would improve a twin that passes them all."""
        failed = [check for check in checks if not check.passed]
        steps = [check.remedy for check in failed] or experiments
        return cls(
            fit_for_whatifs=not failed,
            reasons=[check.finding for check in failed or checks if check.finding],
            next_steps=list(dict.fromkeys(filter(None, steps))),
            assumed=dict(assumed),
        )

    @property
    def headline(self) -> str:
        return f"The twin is {'fit' if self.fit_for_whatifs else 'not fit'} for what-ifs."

    def beside_results(self) -> list[str]:
        """Return what must stand beside any figure from this twin, the headline first."""
        if self.fit_for_whatifs:
            return [self.headline, *self.assumed.values()]
        refusal = "The twin is not fit for what-ifs, so no saving is given."
        return [refusal, *self.reasons, *self.next_steps]
