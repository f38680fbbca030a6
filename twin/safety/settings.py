"""The `[safety]` table."""

from typing import Annotated, Literal

from pydantic import Field

from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.settings import Settings

HardLimit = Annotated[float, Field(ge=-10, le=50)]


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
