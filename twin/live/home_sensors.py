"""Which of a home's readings to believe, by what is measured and what the unit is known to do.

A doubt costs little here: the unit takes over, and it has sensors of its own. It also settles the
doubt, since it brings zone and tank to its own setpoints, which a sound sensor then shows.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from heatlab.twin.core.time import STEP_H, STEPS_PER_DAY, STEPS_PER_HOUR
from heatlab.twin.devices.driver import Reading
from heatlab.twin.home.nameplate import Nameplate
from heatlab.twin.live.safety import Safety
from heatlab.twin.live.sensors import INDOOR_C, flaw

_HELD_STEPS = 2  # a reading that is lost now and then is no reason to hand back
_LIVELY_VALUES = 20  # in a row, each unlike the two before it
_JUMP_K, _TIMES_THE_USUAL, _UNUSED_JUMP_K, _AFTER_A_GAP_K = 1.2, 6, 5.0, 10.0
_NEAR_K = 0.7
_DRIFT_HOURS, _DRIFT_K_H, _DRIFT_BEYOND_K = 6, 0.1, 2.0
_DARK_W_M2, _COLDER_K, _SPARE_SHARE = 50, 5, 0.6
_FREEZING_C, _ABOVE_THE_TOP_K, _UNHEATED_RISE_K, _REHEATED_K = 2, 8, 1.0, 1.5
_UNHEATED_BELOW_K, _UNHEATED_STEPS = 8, 2 * STEPS_PER_HOUR


class Scene(NamedTuple):
    """What else was measured in the step before. A power that was not is NaN."""

    outdoor_c: float
    ghi_w_m2: float
    heat_w: float
    tank_heat_w: float
    is_steered: bool  # a controller asked for something


@dataclass
class Watch:
    """What is checked of any sensor: that it answers, plausibly, and does not stand still."""

    last_c: float | None = None  # the last value that was believed
    missed_steps: int = _HELD_STEPS + 1  # since then
    values_c: list[float] = field(default_factory=list)  # the last two that differ, newest last
    lively_steps: int = 0  # before it came to rest
    flat_steps: int = 0  # for which it has shown no third value
    flat_off_kh: float = 0.0
    flat_steered_steps: int = 0
    doubt: str = ""  # stands until the unit's own control has borne the sensor out

    @property
    def held_c(self) -> float | None:
        """The temperature to act on: this step's, or one of a moment ago."""
        return self.last_c if self.missed_steps <= _HELD_STEPS else None

    def lose_touch(self) -> None:
        """Stop holding the last value, since time has passed unseen."""
        self.missed_steps = _HELD_STEPS + 1

    def _flaw(self, reading: Reading, plausible_c: tuple[float, float], safety: Safety) -> str:
        if reading.value == 0 and self.missed_steps:  # what many devices say before they measure
            return "it says 0 after giving no value"
        return flaw(reading, plausible_c, safety)

    def _frozen(self, value_c: float, off_k: float, scene: Scene, safety: Safety) -> str:
        """Judge a flicker between two values as none. `off_k` is what should have cooled it."""
        if value_c not in self.values_c:
            is_resting = self.flat_steps > _HELD_STEPS
            self.lively_steps = 1 if is_resting else self.lively_steps + (not self.flat_steps)
            self.values_c = [*self.values_c[-1:], value_c]
            self.flat_steps, self.flat_off_kh, self.flat_steered_steps = 0, 0.0, 0
            return ""
        if len(self.values_c) > 1 and self.flat_steps <= _HELD_STEPS:
            self.lively_steps -= self.flat_steps == 0  # so a coarse sensor never counts as lively
        self.flat_steps += 1
        self.flat_off_kh += off_k * STEP_H
        self.flat_steered_steps += scene.is_steered
        is_sudden = self.lively_steps >= _LIVELY_VALUES and self.flat_steps >= STEPS_PER_HOUR
        is_due = (
            self.flat_off_kh >= safety.frozen_off_kh or self.flat_steered_steps >= STEPS_PER_DAY
        )
        return f"it is frozen at {value_c:.1f} °C" if is_sudden or is_due else ""

    def _conclude(self, value_c: float | None, why: str, is_lasting: bool) -> str:
        if why:
            self.missed_steps = max(self.missed_steps + 1, (_HELD_STEPS + 1) * is_lasting)
        else:
            self.last_c, self.missed_steps = value_c, 0
        return why


@dataclass
class ZoneWatch(Watch):
    """Also doubts a zone's sensor that jumps, or that drifts where nothing explains it."""

    usual_k: float = 0.0  # its mean change in a step
    changes: int = 0
    seen_c: float | None = None  # in the step before, believed or not
    has_jumped: bool = False
    near_steps: int = 0  # for which it has shown the unit's own setpoint
    steps: list[list[float]] = field(default_factory=list)  # reading, weather and heat

    def take(
        self,
        reading: Reading,
        scene: Scene,
        band_c: tuple[float, float, float],
        plate: Nameplate,
        safety: Safety,
    ) -> str:
        """Return why a reading is not believed, or "". `band_c` is low, own setpoint and high."""
        value_c = reading.value
        if why := self._flaw(reading, INDOOR_C, safety):
            self.seen_c, self.steps = None, []
            return self._conclude(None, why, False)
        assert value_c is not None
        off_k = max(value_c - scene.outdoor_c, 0) if scene.heat_w <= 0 else 0
        frozen = self._frozen(value_c, off_k, scene, safety)
        row = [value_c, scene.outdoor_c, scene.ghi_w_m2, scene.heat_w, scene.tank_heat_w]
        self.steps = [*self.steps[1 - _DRIFT_HOURS * STEPS_PER_HOUR :], row]
        self.near_steps = (self.near_steps + 1) * (abs(value_c - band_c[1]) <= _NEAR_K)
        is_back = self.has_jumped and abs(value_c - (self.last_c or 0)) <= _NEAR_K
        if not self.doubt:
            self.doubt = self._jump(value_c)
            self.has_jumped = bool(self.doubt)
            self.doubt = self.doubt or self._drift(band_c, plate)
            self.near_steps *= not self.doubt
        elif is_back or self.near_steps >= STEPS_PER_HOUR:
            self.doubt, self.steps = "", []
        if self.seen_c is not None:
            self.changes = min(self.changes + 1, STEPS_PER_DAY)
            self.usual_k += (abs(value_c - self.seen_c) - self.usual_k) / self.changes
        self.seen_c = value_c
        return self._conclude(value_c, frozen or self.doubt, True)

    def lose_touch(self) -> None:
        super().lose_touch()
        self.seen_c, self.steps = None, []

    def _jump(self, value_c: float) -> str:
        most_k = _JUMP_K + _TIMES_THE_USUAL * self.usual_k
        if self.held_c is None:
            most_k = _AFTER_A_GAP_K
        elif self.changes < STEPS_PER_HOUR // 2:
            most_k = max(most_k, _UNUSED_JUMP_K)
        if self.last_c is None or abs(value_c - self.last_c) <= most_k:
            return ""
        return f"it jumped from {self.last_c:.1f} to {value_c:.1f} °C"

    def _drift(self, band_c: tuple[float, float, float], plate: Nameplate) -> str:
        if len(self.steps) < _DRIFT_HOURS * STEPS_PER_HOUR:
            return ""
        hourly = np.reshape(self.steps, (_DRIFT_HOURS, STEPS_PER_HOUR, -1)).mean(axis=1)
        read_c, outdoor_c, ghi_w_m2, heat_w, tank_heat_w = hourly.T
        value_c, (low_c, _, high_c) = self.steps[-1][0], band_c
        changes_k = np.diff(read_c)
        should_cool = ghi_w_m2[-3:].max() < _DARK_W_M2 and outdoor_c[-1] < low_c - _COLDER_K
        is_unheated = heat_w.max() <= 0 and ghi_w_m2.max() < _DARK_W_M2
        is_rising = changes_k.min() > _DRIFT_K_H and should_cool
        if is_rising and (is_unheated or value_c > high_c + _DRIFT_BEYOND_K):
            return f"it has risen for hours to {value_c:.1f} °C, in the dark and the cold"
        is_sinking = changes_k.max() < -_DRIFT_K_H and read_c[-2] < low_c - _DRIFT_BEYOND_K
        has_spare = heat_w[-2:].mean() < _SPARE_SHARE * plate.heat_pump.heat_w
        if is_sinking and has_spare and not tank_heat_w[-2:].any():
            return f"it has sunk for hours to {value_c:.1f} °C, and the unit sees no need"
        return ""


@dataclass
class TankWatch(Watch):
    """Also doubts a tank's sensor that rises without heat, or calls for heat that never comes."""

    lowest_c: float | None = None  # since it was last heated
    unheated_steps: int = 0  # while it has said that the tank is cold
    was_heated: bool = False

    def take(
        self,
        reading: Reading,
        scene: Scene,
        plate: Nameplate,
        safety: Safety,
        own_c: float | None = None,
    ) -> str:
        """Return why a reading is not believed, or "". `own_c` is a real unit's own setpoint."""
        tank, value_c = plate.tank, reading.value
        assert tank
        hottest_c = max(tank.high_c, plate.legionella_c)
        is_heated = not scene.tank_heat_w <= 0  # for all that is known
        has_ended, self.was_heated = self.was_heated and not is_heated, is_heated
        if why := self._flaw(reading, (_FREEZING_C, hottest_c + _ABOVE_THE_TOP_K), safety):
            self.lowest_c = None
            return self._conclude(None, why, False)
        assert value_c is not None
        if is_heated or self.lowest_c is None or self.missed_steps > _HELD_STEPS:
            self.lowest_c = value_c
        self.lowest_c = min(self.lowest_c, value_c)
        is_cold = value_c < tank.low_c - _UNHEATED_BELOW_K
        self.unheated_steps = (self.unheated_steps + 1) * (is_cold and not is_heated)
        if self.doubt:
            ends_c = own_c or tank.own_setpoint_c, plate.legionella_c
            if has_ended and any(abs(value_c - end_c) <= _REHEATED_K for end_c in ends_c):
                self.doubt = ""
        elif value_c > self.lowest_c + _UNHEATED_RISE_K:
            self.doubt = f"it rose to {value_c:.1f} °C without heat"
        elif self.unheated_steps >= _UNHEATED_STEPS:
            self.doubt = f"it says {value_c:.1f} °C, and the unit sees no need"
        return self._conclude(value_c, self._frozen(value_c, 0, scene, safety) or self.doubt, True)
