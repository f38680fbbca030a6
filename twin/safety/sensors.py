"""Which readings to believe. Time is counted in steps here, so no change of the clock matters."""

from dataclasses import dataclass, field

from heatlab.twin.clock import STEP_H, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.devices.readings import Reading
from heatlab.twin.safety.settings import Safety

INDOOR_C = (-20.0, 60.0)
OUTDOOR_C = (-70.0, 60.0)
IRRADIANCE_W_M2 = (-50.0, 2000.0)
POWER_W = (-50.0, 1e6)

_HELD_STEPS = 2  # a reading that is lost now and then is no reason to fall back
_LARGEST_JUMP_K = 5.0
_LIVELY_STEPS = 2 * STEPS_PER_HOUR


def flaw(reading: Reading, plausible: tuple[float, float], safety: Safety) -> str:
    """Return why a reading cannot be used, or an empty text."""
    if reading.value is None:
        return reading.problem or "it gives no value"
    if reading.alive is False:
        return "its device is offline"
    if not plausible[0] <= reading.value <= plausible[1]:
        return f"{reading.value:g} is absurd"
    if not reading.alive and reading.age_s is None:
        return "its value is of unknown age"
    if not reading.alive and (reading.age_s or 0) > safety.stale_minutes * 60:
        return f"it has been silent for over {safety.stale_minutes:g} minutes"
    return ""


def usable(reading: Reading | None, plausible: tuple[float, float], safety: Safety) -> float | None:
    """Return the value of a sensor that is there and has no flaw."""
    return None if reading is None or flaw(reading, plausible, safety) else reading.value


@dataclass
class IndoorWatch:
    """Follows the indoor sensor, to notice what one reading alone does not show."""

    last_c: float | None = None  # the last value that was believed
    missed_steps: int = _HELD_STEPS + 1  # since then
    moving_steps: int = 0  # for which it changed at every step, before it came to rest
    flat_steps: int = 0
    flat_on_steps: int = 0
    flat_off_kh: float = 0.0
    frozen: bool = False
    doubted_c: list[float] = field(default_factory=list)  # the latest values after a jump
    problem: str = ""  # why the last reading is not believed

    @property
    def held_c(self) -> float | None:
        """The temperature to act on: this step's, or one of a moment ago."""
        return self.last_c if self.missed_steps <= _HELD_STEPS else None

    def take(self, reading: Reading, safety: Safety) -> str:
        """Take in a step's reading. Return why it is not believed, or an empty text."""
        why = flaw(reading, INDOOR_C, safety)
        if not why:
            assert reading.value is not None
            why = self._jump(reading.value) or self._flat_line(reading.value, safety)
        if not why:
            self.last_c, self.missed_steps = reading.value, 0
        elif self.frozen:
            self.lose_touch()
        else:
            self.missed_steps += 1
        self.problem = why
        return why

    def expect_change(self, on: bool, outdoor_c: float) -> None:
        """Count a step under heatlab's command. A room's own thermostat may well hold it still."""
        if on:
            self.flat_on_steps += 1
        elif self.last_c is not None:
            self.flat_off_kh += abs(self.last_c - outdoor_c) * STEP_H

    def lose_touch(self) -> None:
        """Stop holding the last value."""
        self.missed_steps = _HELD_STEPS + 1

    def _jump(self, value_c: float) -> str:
        follows = self.held_c is not None or bool(self.doubted_c)
        if self.last_c is not None and follows and abs(value_c - self.last_c) > _LARGEST_JUMP_K:
            # A window that was opened goes on changing the reading; a broken sensor's 0 does not.
            self.doubted_c = [*self.doubted_c[-2:], value_c]
            spread_k = max(self.doubted_c) - min(self.doubted_c)
            if len(self.doubted_c) < 3 or not 0 < spread_k <= _LARGEST_JUMP_K:
                return f"it jumped from {self.last_c:.1f} to {value_c:.1f} °C"
        self.doubted_c = []
        return ""

    def _flat_line(self, value_c: float, safety: Safety) -> str:
        if value_c != self.last_c:
            self.moving_steps = 1 if self.flat_steps else self.moving_steps + 1
            self.flat_steps, self.flat_on_steps, self.flat_off_kh, self.frozen = 0, 0, 0.0, False
            return ""
        self.flat_steps += 1
        self.frozen = (
            self.flat_on_steps * STEP_S >= safety.frozen_on_minutes * 60
            or self.flat_off_kh >= safety.frozen_off_kh
            or (self.moving_steps >= _LIVELY_STEPS and self.flat_steps >= STEPS_PER_HOUR)
            or self.flat_steps >= STEPS_PER_DAY
        )
        return f"it is frozen at {value_c:.1f} °C" if self.frozen else ""
