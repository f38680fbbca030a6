"""The `[safety]` table, the order of precedence, and the troubles that hold."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from heatlab.twin.core.log import scrubbed
from heatlab.twin.core.settings import Settings
from heatlab.twin.core.time import iso
from heatlab.twin.home.guard import BackupRule, Comfort

HardLimit = Annotated[float, Field(ge=-10, le=50)]

Cause = Literal[
    "stop", "hard-limit", "manual", "probe", "minimum-time", "no-sensor", "band", "latch", "request"
]
Tell = Callable[[float, str, str], None]
"""Takes an event: its time, kind and message."""
_ENDED = {
    "sensor": "The indoor sensor is sound again.",
    "thermostat": "The room's own thermostat is trusted again.",
    "heater": "The devices answer and obey again.",
    "meter": "Every meter gives a value again.",
    "legionella": "The legionella cycle has been seen.",
    "manual": "The pause after the change by hand is over.",
    "hard-limit": "The room is back between the hard limits.",
    "prices": "The prices have arrived.",
    "forecast": "The forecast is up to date again.",
    "weather": "The present weather is known again.",
    "controller": "The controller answers again.",
    "replan": "A new plan is in force.",
    "limit": "The controller is followed again.",
    "unconfirmed": "The stop is confirmed, or no longer asked for.",
    "disk": "The record is written again.",
    "clock": "The clock is past the last row, so steps are recorded again.",
}


class Safety(Settings):
    """Hard limits, and when to fall back. With this table, a simulation obeys them too."""

    hard_low_c: HardLimit | None = None
    """At or below this the heater is on, whatever its minimum times. Control needs it."""
    hard_high_c: HardLimit | None = None
    """At or above this the heater is off, whatever its minimum times. Control needs it."""
    without_sensor: Literal["duty", "off"] = "duty"
    """With no sound indoor reading: `duty` leaves a heater to its own thermostat, or else runs
    it as much as the weather calls for. `off` keeps it off."""
    full_output_k: float = Field(default=48, ge=5, le=300)
    """How far above outdoors the heaters would hold the room if they never paused.
    heatlab starts from this and measures the rest. A new value makes it learn the room anew."""
    stale_minutes: float = Field(default=60, ge=5, le=2880)
    """An older reading is stale, unless its device says that it is alive."""
    frozen_on_minutes: float = Field(default=120, ge=15, le=1440)
    """A reading is frozen if it stays the same through this much heating."""
    frozen_off_kh: float = Field(default=120, ge=10, le=2000)
    """Or through this many hours without heating, times the kelvins between inside and outside."""
    obey_minutes: float = Field(default=20, ge=5, le=240)
    """A heater is faulty once it has not done as told for this long. Allow for a defrost."""
    manual_minutes: float = Field(default=60, ge=0, le=10_080)
    """How long commands pause after a change by hand."""
    stagger_seconds: float = Field(default=30, ge=0, le=240)
    """The least time between the starts of two heaters."""
    max_starts_per_day: int = Field(default=48, ge=1, le=288)
    """A controller that makes more starts within 24 hours is set aside."""
    max_discomfort_kh: float = Field(default=10, gt=0, le=1000)
    """So is one that spends more kelvin-hours outside the band within 24 hours."""
    set_aside_hours: float = Field(default=12, ge=1, le=720)
    """How long the thermostat then rules in its place."""
    legionella_days: int = Field(default=7, ge=0, le=60)
    """The days between the legionella cycles of a home's unit, or 0 if it runs none.
    It counts only where the unit does not tell when the next one is due."""

    def check_against(self, comfort: Comfort) -> None:
        """Raise a ValueError unless the band lies between the hard limits all week."""
        band = comfort.band()
        if self.hard_low_c is not None and self.hard_low_c >= band.low_c.min():
            raise ValueError(
                f"safety.hard_low_c: {self.hard_low_c:g} must be below the band, "
                f"which goes down to {band.low_c.min():g}"
            )
        if self.hard_high_c is not None and self.hard_high_c <= band.high_c.max():
            raise ValueError(
                f"safety.hard_high_c: {self.hard_high_c:g} must be above the band, "
                f"which goes up to {band.high_c.max():g}"
            )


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


class Troubles:
    """The troubles that hold, by kind."""

    def __init__(self, tell: Tell, state: Mapping[str, Any] | None = None) -> None:
        self._tell = tell
        self.present: dict[str, dict[str, str]] = dict(state or {})

    def __contains__(self, kind: str) -> bool:
        return kind in self.present

    def note(self, time_s: float, kind: str, message: str) -> None:
        """Say how one kind stands. An empty message means that all is well."""
        known, message = self.present.get(kind), message and scrubbed(message)
        if message:
            self.present[kind] = {
                "message": message,
                "since": known["since"] if known else iso(time_s),
            }
            if not known:
                self._tell(time_s, kind, message)
        elif known:
            del self.present[kind]
            self._tell(time_s, f"{kind}-ended", _ENDED[kind])
