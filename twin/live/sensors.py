"""Which readings to believe. Time is counted in steps here, so no change of the clock matters."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from heatlab.twin.core.time import STEP_H, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.devices.driver import SENSORS, Reading
from heatlab.twin.live.expectation import Expectation, smoothed_c, spreads_k
from heatlab.twin.live.safety import Safety

INDOOR_C = SENSORS["indoor"].bounds
OUTDOOR_C = SENSORS["outdoor"].bounds
IRRADIANCE_W_M2 = SENSORS["irradiance"].bounds
POWER_W = SENSORS["power"].bounds

_HELD_STEPS = 2  # a reading that is lost now and then is no reason to fall back
_JUMP_K, _IMPOSSIBLE_K = 5.0, 10.0
_FLICKER_K = 0.3
_LIVELY_STEPS = 2 * STEPS_PER_HOUR
_PLAIN_CHANGE_K, _LEAST_ANSWER = 2.5, 0.2  # of such a change, a sound sensor shows this share
_LEAST_STRAY_K, _TIMES_THE_USUAL = 3.5, 1.5
_WARM_MARGIN_K, _COLD_MARGIN_K = 5.0, 8.0  # from band to hard limit, unless that is nearer
_OF_THE_MARGIN = 0.7
_PROBE_K, _PROBE_STEPS = 2.0, 4 * STEPS_PER_HOUR  # the change that ends a probe, and its longest
_YOUNG_DAYS = 0.12
_VOUCHED_K = 1.0  # beyond the band, for a room that its own thermostat holds
_STORED_AS = "twin"  # the expectation's key in a stored state

Ruler = Literal["heatlab", "thermostat", "stop"]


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
    """Believes the indoor sensor while it answers the heat and the weather as expected.

    A step is `take` and then `end_step`.
    """

    expectation: Expectation
    last_c: float | None = None  # the last value that was believed
    missed_steps: int = _HELD_STEPS + 1  # since then
    error_k: float = 0.0  # that value less what was expected
    moving_steps: int = 0  # for which it changed at every step, before it came to rest
    flat_steps: int = 0
    flat_on_steps: int = 0
    flat_off_kh: float = 0.0
    spell_steps: int = 0  # for which the heater has been on or off, with believed readings
    was_on: bool = False
    frozen: bool = False
    frozen_c: list[float] = field(default_factory=list)  # the lowest and highest that it showed
    probe: dict[str, int] | None = None  # the heater is switched, to see whether it answers that
    doubted_c: list[float] = field(default_factory=list)  # the latest values after a jump
    vouched_steps: int = 0  # for which it was in the band, under the room's own thermostat
    is_odd: bool = False  # it is far from what is expected
    is_astray: bool = False  # and to follow it would take the room towards a hard limit
    problem: str = ""  # why the last reading is not believed
    unlearn_steps: int = 0  # before this one, whose readings have just turned out frozen

    @classmethod
    def restored(cls, safety: Safety, cooling: bool, state: Mapping[str, Any]) -> "IndoorWatch":
        """Return the watch that `save_state` described, or a new one."""
        saved = state.get(_STORED_AS, {})
        if saved.get("full_output_k", safety.full_output_k) != safety.full_output_k:
            state = saved = {}  # the user says that it is another room now
        return cls(Expectation(safety.full_output_k, cooling, saved), **_without(state, _STORED_AS))

    def save_state(self) -> dict[str, Any]:
        """Return JSON values."""
        return _without(vars(self), "expectation") | {_STORED_AS: self.expectation.save_state()}

    @property
    def held_c(self) -> float | None:
        """The temperature to act on: this step's, or one of a moment ago."""
        return self.last_c if self.missed_steps <= _HELD_STEPS else None

    def take(
        self, reading: Reading, safety: Safety, band_c: tuple[float, float], ruler: Ruler
    ) -> str:
        """Take in a step's reading. Return why it is not believed, or an empty text.

        `ruler` had the heaters in the step before.
        """
        self.expectation.begin_at(sum(band_c) / 2 if self.last_c is None else self.last_c)
        self.unlearn_steps, value_c = 0, reading.value
        why = flaw(reading, INDOOR_C, safety)
        if not why and value_c == 0 and self.held_c is None:  # as many say before they measure
            why = "it says 0 after giving no value"
        if not why:
            assert value_c is not None
            why = self._jump(value_c) or self._stuck(value_c, safety, ruler)
            is_sound = not why and not self.probe
            self.expectation.end_gap(value_c if is_sound else None, self.error_k)
            if is_sound:
                self._follow(value_c, band_c, ruler)
                why = self._strays(value_c, safety, band_c)
        if not why:
            self.last_c, self.missed_steps = value_c, 0
        elif self.frozen or self.is_astray:
            self.lose_touch()
        else:
            self.missed_steps += 1
        if self.held_c is None and self.probe:
            self._freeze(self.probe["steps"] + self.probe["still_steps"])
        self.problem = why
        return why

    def end_step(
        self,
        on: bool,
        power_w: float,
        weather: tuple[float, float],
        is_known: bool,
        ruler: Ruler,
        is_held: bool,
    ) -> None:
        """Take in the heat and the weather of a step. Unless `is_known`, they are guesses.

        `is_held` tells that a thermostat takes over when a heater is out of reach.
        """
        believed_c = None if self.problem else self.last_c
        self.expectation.advance(
            believed_c,
            weather,
            power_w,
            is_known=is_known,
            is_usual=not self.is_odd,
            is_held=is_held,
        )
        counts = is_known and believed_c is not None
        self.spell_steps = counts * (self.spell_steps * (on == self.was_on) + 1)
        self.was_on = on
        if believed_c is not None and is_known and ruler != "thermostat":  # that may hold it still
            self.flat_on_steps += on
            self.flat_off_kh += (not on) * abs(believed_c - weather[0]) * STEP_H

    def miss(self, steps: int, is_held: bool) -> None:
        """Note that time has passed unseen, in which a thermostat may have held the room."""
        self.lose_touch()
        self.expectation.miss(steps, may_cool=not (is_held or self.is_odd or self.frozen))
        self.spell_steps, self.probe = 0, None

    def lose_touch(self) -> None:
        """Stop holding the last value."""
        self.missed_steps = _HELD_STEPS + 1

    def _jump(self, value_c: float) -> str:
        """Doubt a change that the heat and the weather since the last reading cannot have made."""
        error_k = value_c - self.expectation.indoor_c - self.expectation.cooling_k(value_c)
        jump_k = min(abs(error_k - self.error_k), abs(error_k)) - self.expectation.slack_k
        if self.last_c is not None and jump_k > (_IMPOSSIBLE_K if self.is_astray else _JUMP_K):
            self.doubted_c = [*self.doubted_c[-2:], value_c]
            if len(self.doubted_c) < 3 or jump_k > _IMPOSSIBLE_K:
                return f"it jumped from {self.last_c:.1f} to {value_c:.1f} °C"
            # A window that was opened goes on changing the reading; a sensor that fell does not.
            if not _FLICKER_K < np.ptp(self.doubted_c) <= _JUMP_K:
                self.is_odd = self.is_astray = True
        self.doubted_c = []
        return ""

    def _stuck(self, value_c: float, safety: Safety, ruler: Ruler) -> str:
        expectation, shown_c = self.expectation, self.frozen_c or [self.last_c or value_c]
        if not min(shown_c) - _FLICKER_K <= value_c <= max(shown_c) + _FLICKER_K:
            if self.probe:  # so it was the expectation that was wrong
                expectation.fit_soon()
            self.frozen, self.probe = False, None
        if self.probe:
            self.probe["steps"] += 1
            moved_k = spreads_k(expectation.recent(self.probe["steps"])[1])[-1]
            is_over = moved_k >= _PROBE_K or self.probe["steps"] >= _PROBE_STEPS
            if is_over or ruler != "heatlab":
                self._freeze(self.probe["steps"] + self.probe["still_steps"])
        elif not self.frozen:
            flat_steps = self._flat(value_c, safety)
            if steps := flat_steps or self._deaf(safety, ruler):
                readings_c = np.append(expectation.recent(steps)[0], value_c)
                self.frozen_c = [float(np.nanmin(readings_c)), float(np.nanmax(readings_c))]
                is_sure = flat_steps and (
                    expectation.is_seasoned or expectation.resolution_k < _FLICKER_K
                )
                if is_sure or ruler != "heatlab" or (not self.was_on and _is_past(value_c, safety)):
                    self._freeze(steps)
                else:
                    self.probe = {"on": not self.was_on, "steps": 0, "still_steps": steps}
        return f"it is frozen at {value_c:.1f} °C" if self.frozen else ""

    def _freeze(self, steps: int) -> None:
        self._trust_since(steps)  # it has followed the readings that were frozen
        self.expectation.disbelieve(steps)
        self.frozen, self.probe, self.unlearn_steps, self.flat_steps = True, None, steps, 0

    def _flat(self, value_c: float, safety: Safety) -> int:
        """Return for how many steps the value has stayed the very same, if that is too long."""
        if value_c != self.last_c:
            self.moving_steps = 1 if self.flat_steps else self.moving_steps + 1
            self.flat_steps, self.flat_on_steps, self.flat_off_kh = 0, 0, 0.0
            return 0
        self.flat_steps += 1
        is_due = self.flat_on_steps * STEP_S >= safety.frozen_on_minutes * 60
        if is_due or self.flat_off_kh >= safety.frozen_off_kh:  # a coarse one may well stand still
            expected_k = float(np.ptp(self.expectation.recent(self.flat_steps)[1]))
            is_due = expected_k >= 4 * self.expectation.resolution_k
        is_sudden = self.moving_steps >= _LIVELY_STEPS and self.flat_steps >= STEPS_PER_HOUR
        return self.flat_steps if is_due or is_sudden or self.flat_steps >= STEPS_PER_DAY else 0

    def _deaf(self, safety: Safety, ruler: Ruler) -> int:
        """Return for how many steps it has hardly moved, if the room should have moved plainly.

        Only one spell of the heater counts: over several, a narrow band holds a sound one still.
        """
        if self.spell_steps < 6 or (ruler != "heatlab" and not self.expectation.is_seasoned):
            return 0
        readings_c, expected_c = self.expectation.recent(min(self.spell_steps, STEPS_PER_DAY))
        shown_k, expected_k = spreads_k(smoothed_c(readings_c)), spreads_k(expected_c[1:-1])
        is_deaf = (expected_k >= _PLAIN_CHANGE_K) & (shown_k <= _LEAST_ANSWER * expected_k)
        steps = int(np.flatnonzero(is_deaf)[-1]) + 3 if is_deaf.any() else 0
        is_early = self.was_on and steps * STEP_S < safety.frozen_on_minutes * 60
        return 0 if is_early and not self.expectation.days else steps

    def _follow(self, value_c: float, band_c: tuple[float, float], ruler: Ruler) -> None:
        """Move the expectation to a reading, as far as something else speaks for that reading."""
        expectation, (low_c, high_c) = self.expectation, band_c
        is_in_band = low_c - _VOUCHED_K <= value_c <= high_c + _VOUCHED_K
        is_vouched = ruler == "thermostat" and is_in_band
        self.vouched_steps = is_vouched * (self.vouched_steps + 1)
        change_k = value_c - expectation.indoor_c - self.error_k
        if self.is_odd and self.vouched_steps >= STEPS_PER_DAY:  # so it is the room that changed
            expectation.shift(value_c - expectation.indoor_c)
        elif is_vouched and not self.is_odd and abs(change_k) < _VOUCHED_K:
            expectation.shift(change_k)  # its own thermostat may modulate
        elif not self.is_odd:
            self._trust_since(STEPS_PER_HOUR)

    def _trust_since(self, steps: int) -> None:
        """Hold an expectation of a lab's first hours to the oldest reading of the last steps."""
        if self.expectation.days < _YOUNG_DAYS:
            readings_c, expected_c = self.expectation.recent(steps)
            errors_k = (readings_c - expected_c)[np.isfinite(readings_c)]
            self.expectation.shift(errors_k[-1] if len(errors_k) else 0.0)

    def _strays(self, value_c: float, safety: Safety, band_c: tuple[float, float]) -> str:
        """Doubt a reading that is far from what is expected, and leads towards a hard limit."""
        expectation, (low_c, high_c) = self.expectation, band_c
        usual_k = expectation.usual_k * expectation.is_seasoned
        tolerance_k = max(_LEAST_STRAY_K, _TIMES_THE_USUAL * usual_k) + expectation.slack_k
        self.error_k = value_c - expectation.indoor_c
        self.is_odd = abs(self.error_k) > tolerance_k / (2 if self.is_odd else 1)
        warm_k = min(_WARM_MARGIN_K, (safety.hard_high_c or np.inf) - high_c)
        cold_k = _COLD_MARGIN_K if safety.hard_low_c is None else low_c - safety.hard_low_c
        too_warm = expectation.indoor_c > high_c + _OF_THE_MARGIN * warm_k and value_c <= high_c
        too_cold = expectation.indoor_c < low_c - _OF_THE_MARGIN * min(cold_k, _COLD_MARGIN_K)
        misleads = (too_warm or (too_cold and value_c >= low_c)) and abs(self.error_k) > tolerance_k
        if misleads and not self.is_astray:
            expectation.disbelieve(STEPS_PER_DAY // 2)  # no fit may learn how the drift began
        self.is_astray = self.is_odd and (self.is_astray or misleads)
        if not self.is_astray:
            return ""
        return (
            f"it says {value_c:.1f} °C, where heat and weather make {expectation.indoor_c:.1f} °C"
        )


def _is_past(value_c: float, safety: Safety) -> bool:
    """Tell whether a reading is so near a hard limit that no probe may start the heater."""
    low_c = -np.inf if safety.hard_low_c is None else safety.hard_low_c
    return not low_c + 1 < value_c < (safety.hard_high_c or np.inf) - 1


def _without(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name != key}
