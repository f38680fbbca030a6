"""The order of precedence: what decides whether the heater runs."""

from typing import Literal, NamedTuple

from heatlab.twin.rules.backup import BackupRule
from heatlab.twin.safety.settings import Safety

Cause = Literal[
    "stop", "hard-limit", "manual", "probe", "minimum-time", "no-sensor", "band", "latch", "request"
]


class Decision(NamedTuple):
    """Whether the heater is to run, and the highest rule that had a say."""

    on: bool
    cause: Cause

    @property
    def is_urgent(self) -> bool:
        """Whether it outranks minimum times."""
        return self.cause in ("stop", "hard-limit")


def decide(
    rule: BackupRule,
    mode: int,
    safety: Safety,
    *,
    stopped: bool,
    paused: bool,
    measured_c: float | None,
    low_c: float,
    high_c: float,
    requested: bool,
) -> Decision:
    """Return the action. Without a reading, `requested` is that of the fallback."""
    was_on = bool(rule.is_on[mode])
    if stopped:
        return Decision(False, "stop")
    if measured_c is not None:
        if safety.hard_high_c is not None and measured_c >= safety.hard_high_c:
            return Decision(rule.cooling, "hard-limit")
        if safety.hard_low_c is not None and measured_c <= safety.hard_low_c:
            return Decision(not rule.cooling, "hard-limit")
    if paused:
        return Decision(was_on, "manual")
    if rule.is_locked[mode]:
        return Decision(was_on, "minimum-time")
    if measured_c is None:
        return Decision(requested, "no-sensor")
    on, _ = rule.step(mode, requested, measured_c, low_c, high_c)
    if rule.step(mode, not requested, measured_c, low_c, high_c)[0] != on:
        return Decision(on, "request")
    latched = on and was_on and rule.latch and low_c < measured_c < high_c
    return Decision(on, "latch" if latched else "band")
