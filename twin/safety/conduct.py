"""The last 24 hours: whether the controller behaves."""

from dataclasses import dataclass, field

from heatlab.twin.clock import HOUR_S, STEP_S, STEPS_PER_DAY
from heatlab.twin.safety.settings import Safety


@dataclass
class Conduct:
    """Counts the starts and the discomfort of the steps in which the controller was followed."""

    starts: list[int] = field(default_factory=list)
    discomfort_kh: list[float] = field(default_factory=list)
    has_been_in_band: bool = False  # since it took over: a room that it found cold is not its fault
    aside_steps: int = 0
    why_aside: str = ""

    def add(self, followed: bool, started: bool, discomfort_kh: float, safety: Safety) -> None:
        """Take in a step."""
        self.aside_steps = max(self.aside_steps - 1, 0)
        self.has_been_in_band = followed and (self.has_been_in_band or not discomfort_kh)
        own_kh = round(discomfort_kh, 4) if self.has_been_in_band else 0.0
        self.starts = [*self.starts[1 - STEPS_PER_DAY :], int(followed and started)]
        self.discomfort_kh = [*self.discomfort_kh[1 - STEPS_PER_DAY :], own_kh]
        if sum(self.starts) > safety.max_starts_per_day:
            self._set_aside(f"over {safety.max_starts_per_day} starts", safety)
        elif sum(self.discomfort_kh) > safety.max_discomfort_kh:
            self._set_aside(f"over {safety.max_discomfort_kh:g} K·h outside the band", safety)
        elif not self.aside_steps:
            self.why_aside = ""

    def _set_aside(self, why: str, safety: Safety) -> None:
        self.starts, self.discomfort_kh, self.why_aside = [], [], why
        self.aside_steps = round(safety.set_aside_hours * HOUR_S / STEP_S)
