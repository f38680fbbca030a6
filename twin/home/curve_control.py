"""heatlab's control for a plant that takes only power: heating curve, room feedback and tank.

It stands in for the unit's own controller, and shares its rules for the tank, SG Ready and cycling.
Only the curve differs: it gives electric power, since nothing is known of the plant's water.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import Field

from heatlab.twin.core.settings import Settings, in_kilo
from heatlab.twin.core.time import STEP_H, STEPS_PER_HOUR
from heatlab.twin.home import unit_control
from heatlab.twin.home.heat_pump import HeatPumpLabel
from heatlab.twin.home.nameplate import SG_BLOCKED
from heatlab.twin.home.tank import TankLabel

_DESIGN_INDOOR_C, _DESIGN_K = 20.0, 27.0  # the second is from there to -7 °C
_USUAL_COP, _USUAL_DESIGN_SHARE = 3.0, 0.7
# The sun warms a zone far more than the curve errs, and must not turn it down for the night.
_MOST_WARM_K, _MOST_COLD_K, _MOST_CORRECTION_K = 0.3, 1.0, 20.0
_LEAST_POWER_W = 50


class Control(Settings):
    """The heating curve that heatlab puts around a plant of your own that takes only power."""

    most_w: float | None = Field(default=None, gt=0, le=1e6)
    """The compressor's most electric power. The default is a third of `heat_pump.heat_w`."""
    design_w: float | None = Field(default=None, gt=0, le=1e6)
    """The electric power that holds 20 °C at -7 °C outdoors. The default is 0.7 of `most_w`."""
    free_k: float = Field(default=3, ge=-10, le=20)
    """How far gains alone keep the house above outdoors."""
    bend: float = Field(default=1.3, ge=0.5, le=3)
    """The curve's exponent. Above 1, power rises faster than the cold, as the COP falls."""
    outdoor_hours: float = Field(default=6, ge=0, le=72)
    """The curve follows the mean outdoor temperature of these last hours."""
    room_feedback: float = Field(default=10, ge=0, le=200)
    """A zone that is 1 K too cold counts as this many kelvin colder outdoors."""
    smoothing_minutes: float = Field(default=15, ge=5, le=600)
    """A zone's reading, and its trend, are smoothed over about this long."""
    ahead_hours: float = Field(default=1, ge=0, le=12)
    """The feedback takes a zone as its trend would leave it this much later. It calms swings."""
    integral_hours: float = Field(default=24, ge=0, le=1000)
    """A lasting error shifts the curve by as much as its feedback in this time; 0 for never."""
    design_supply_c: float | None = Field(default=None, ge=22, le=90)
    """The supply that holds 20 °C at -7 °C. With it, power also follows the plant's `supply_c`."""
    supply_feedback: float = Field(default=0.5, ge=0, le=20)
    """How strongly it does: at 1, water that is a tenth too cool adds a tenth of the demand."""
    tank_w: float | None = Field(default=None, gt=0, le=1e6)
    """The electric power of a reheat, unless hot water runs out. The default is half `most_w`."""
    tank_first: bool = False
    """A reheat keeps the unit until it is done, and cool zones wait. It suits a heavy house."""
    cycle_minutes: float = Field(default=60, ge=0, le=1440)
    """The time from one start to the next, at half the compressor's least power."""
    offset_k: float = Field(default=0, ge=-3, le=3)
    """Added to each zone's setpoint, to set the comfort. It also serves any other own plant."""

    def slips(self) -> Iterator[tuple[str, str]]:
        for key in ("most_w", "design_w", "tank_w"):
            if (power_w := getattr(self, key)) and power_w < _LEAST_POWER_W:
                yield key, in_kilo(power_w, "W", "is less than any compressor takes")

    def rated_w(self, pump: HeatPumpLabel) -> float:
        """Return `most_w`, or its default."""
        return self.most_w or pump.heat_w / _USUAL_COP


class CurveControl:
    """Turns setpoints, SG Ready or a command into the compressor's electric power."""

    def __init__(
        self,
        control: Control,
        pump: HeatPumpLabel,
        tank: TankLabel | None,
        state: Mapping[str, Any] | None = None,
    ) -> None:
        self._control, self._has_tank, most_w = control, tank is not None, control.rated_w(pump)
        self._least_w = pump.min_share * most_w
        self._design_w = control.design_w or _USUAL_DESIGN_SHARE * most_w
        self._unit: dict[str, Any] = dict.fromkeys((*unit_control.STATE, "correction_k"), 0.0)
        self._unit |= unit_control.label_settings(pump, tank) | {"rated_w": most_w}
        # At half the least power, the energy integral takes a cycle to go up and down its range.
        self._unit["cycle_j"] = self._least_w * control.cycle_minutes * 60 / 8
        self._kept: dict[str, Any] = {"outdoors_c": [], "trends": [], "supply_c": None}
        if state:
            self._unit |= state["unit"]
            self._kept = {key: state[key] for key in self._kept}
        self._unit["due_steps"] = math.inf  # not every tank can reach the heat of that cycle

    def step(
        self, given: Mapping[str, float], zones: Sequence[Mapping[str, float]]
    ) -> tuple[float, bool]:
        """Return the electric power, and whether it goes to the tank.

        `given` has `unit_control.ASKED`, `outdoor_c`, `most_power_w` and the tank's readings.
        Each zone has `unit_control.ZONE_ASKED`.
        """
        own = self._unit
        own |= {name: given[name] for name in unit_control.ASKED}
        is_commanded, to_tank = not math.isnan(own["asked_w"]), False
        wanted_w, error_k = self._curve_w(given["outdoor_c"], zones)
        if self._has_tank:
            if self._control.tank_first:
                own["lack_k"] = 0.0
            unit_control.tank_target_c(own, given["tank_middle_c"])
            to_tank = is_sent = own["asked_tank"] == 1
            if unit_control.tank_takes_unit(own, given["tank_c"], given["tank_middle_c"]):
                to_tank, is_commanded = True, is_sent and own["asked_w"] > 0
        if is_commanded:
            wanted_w = own["asked_w"]
        elif to_tank:
            is_urgent, gentle_w = given["tank_c"] < own["tank_low_c"], self._control.tank_w
            own_w = unit_control.reheat_w(own, given["tank_c"])
            usual_w = gentle_w if gentle_w and not is_urgent else own_w
            wanted_w = max(usual_w, self._least_w)
        elif wanted_w > 0:
            self._correct(error_k, wanted_w >= min(own["rated_w"], given["most_power_w"]))
        power_w = unit_control.compressor_w(own, wanted_w, wanted_w, self._least_w)
        power_w = power_w if is_commanded else unit_control.ramped_w(own, power_w, self._least_w)
        most_w = min(own["rated_w"], given["most_power_w"])
        power_w = min(power_w, most_w) if most_w >= self._least_w else 0.0
        unit_control.note_run(own, power_w)
        return float(power_w), bool(to_tank)

    def note_supply(self, supply_c: float) -> None:
        """Take the supply temperature of a step that was not the tank's."""
        self._kept["supply_c"] = supply_c

    def state(self) -> dict[str, Any]:
        """Return JSON values to go on from."""
        names = (name for name in (*unit_control.STATE, "correction_k") if name != "due_steps")
        return self._kept | {"unit": {name: float(self._unit[name]) for name in names}}

    def _curve_w(
        self, outdoor_c: float, zones: Sequence[Mapping[str, float]]
    ) -> tuple[float, float]:
        """Return the power for the zone that needs most, and its error if nobody steers it."""
        control, own, kept = self._control, self._unit, self._kept
        steps = max(round(control.outdoor_hours * STEPS_PER_HOUR), 1)
        kept["outdoors_c"] = outdoors_c = [*kept["outdoors_c"], outdoor_c][-steps:]
        read_c = [zone["measured_c"] for zone in zones]
        before = kept["trends"] or [(each_c, 0.0) for each_c in read_c]
        kept["trends"] = list(map(self._followed, before, read_c))
        needs, own["lack_k"] = [], 0.0
        for zone, (room_c, slope_k_h) in zip(zones, kept["trends"], strict=True):
            asked_c = unit_control.room_setpoint_c(own, zone)
            setpoint_c = asked_c + control.offset_k
            lack_k = setpoint_c - room_c
            own["lack_k"] = max(own["lack_k"], lack_k - max(asked_c - zone["own_c"], 0.0))
            feedback_k = control.room_feedback * (lack_k - control.ahead_hours * slope_k_h)
            needs.append((setpoint_c + feedback_k, setpoint_c, lack_k * (asked_c == zone["own_c"])))
        aim_c, setpoint_c, error_k = max(needs)
        cold_k = aim_c - math.fsum(outdoors_c) / len(outdoors_c) - control.free_k
        share = (cold_k + own["correction_k"]) / (_DESIGN_K - control.free_k)
        if share <= 0 or own["sg_ready"] == SG_BLOCKED:
            return 0.0, 0.0
        if control.design_supply_c and kept["supply_c"] is not None:
            given = (kept["supply_c"] - setpoint_c) / (control.design_supply_c - _DESIGN_INDOOR_C)
            share = max(share + control.supply_feedback * (share - given), 0.0)
        return self._design_w * share**control.bend, error_k

    def _correct(self, error_k: float, is_at_its_limit: bool) -> None:
        control = self._control
        if control.integral_hours and not (is_at_its_limit and error_k > 0):
            error_k = min(max(error_k, -_MOST_WARM_K), _MOST_COLD_K)
            shift_k = self._unit["correction_k"]
            shift_k += control.room_feedback * error_k * STEP_H / control.integral_hours
            self._unit["correction_k"] = min(max(shift_k, -_MOST_CORRECTION_K), _MOST_CORRECTION_K)

    def _followed(self, trend: Sequence[float], measured_c: float) -> list[float]:
        """Return a zone's smoothed reading and its slope, a step later."""
        weight, (level_c, slope_k_h) = STEP_H * 60 / self._control.smoothing_minutes, trend
        change_k = weight * (measured_c - level_c)
        return [level_c + change_k, slope_k_h + weight * (change_k / STEP_H - slope_k_h)]
