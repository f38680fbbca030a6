"""The last 24 hours: whether the controller behaves."""

from dataclasses import dataclass, field

from heatlab.twin.clock import HOUR_S, STEP_H, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.safety.settings import Safety

_OWNED_STEPS = 3 * STEPS_PER_HOUR  # after that, a room that is too warm is so by sun or people


@dataclass
class Conduct:
    """Counts the starts and the discomfort that a controller caused while it was followed."""

    starts: list[int] = field(default_factory=list)
    discomfort_kh: list[float] = field(default_factory=list)
    has_been_in_band: bool = False  # since it took over: a room that it found cold is not its fault
    owned_steps: int = 0  # for which an excess is still put down to its last request
    aside_steps: int = 0
    why_aside: str = ""

    def add(
        self, followed: bool, was_on: bool, on: bool, asked: bool, excess_k: float, safety: Safety
    ) -> None:
        """Take in a step. `excess_k` is how far the room is above the band, or less how far below.

        When cooling, above and below change places.
        """
        self.aside_steps = max(self.aside_steps - 1, 0)
        self.has_been_in_band = followed and (self.has_been_in_band or not excess_k)
        self.owned_steps = _OWNED_STEPS if on and asked else max(self.owned_steps - 1, 0)
        is_own = self.has_been_in_band and (self.owned_steps if excess_k > 0 else not on)
        own_kh, started = round(abs(excess_k) * STEP_H, 4) if is_own else 0.0, on and not was_on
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
