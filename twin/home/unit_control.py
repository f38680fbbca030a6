"""The heat pump's own controller, set as a perfect installer would set it.

It turns setpoints into a demand for heat: a heating curve with room feedback, a tank thermostat,
SG Ready, the legionella cycle, and the rule by which the compressor cycles. It acts on readings
alone. Its functions compile, and change records that have the fields named here.
"""

from collections.abc import Mapping
from typing import Any

from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, STEPS_PER_WEEK
from heatlab.twin.home.heat_pump import HeatPumpLabel
from heatlab.twin.home.nameplate import SETPOINT_ABOVE_K, SG_BLOCKED, SG_ENCOURAGED, SG_ORDERED
from heatlab.twin.home.tank import FULL_WITHIN_K, LEGIONELLA_C, LEGIONELLA_EARLY_H, TankLabel
from heatlab.twin.home.zones import Zone, between_zones_w_k

CURVE_STEPS = 6 * STEPS_PER_HOUR  # the curve follows the mean outdoor temperature over these

_FEEDBACK = 10  # the heat for each kelvin that a zone is too cold, over its loss per kelvin
_SMOOTHING = 1 / 3  # the weight of a new reading
_RAMP = 0.15  # the most that its heat rises in a step, as a share of the rated heat
# The heat that a cycle may gain or lack: by the supply, within bounds by air and emitters.
_DEGREE_MINUTES, _LEAST_SWING_K, _MOST_SWING_K = 60, 0.15, 0.5
_TANK_SHARE = 0.5  # of the rated heat: a gentle reheat has a better COP, and a lower peak
_LEAST_REHEAT_W = 3000.0  # a small unit gives all it can, or hot water would take half its day
_TANK_TURN_STEPS, _URGENT_TURN_STEPS, _ZONES_TURN_STEPS = 2, 12, 4  # while both are in need
_TURN_LACK_K = 0.1  # a zone this far below its setpoint is in need
_STARVED_K = 0.2  # one of several zones this far below its setpoint starts the compressor
_URGENT_K, _CLEANSING_URGENCY = 4.0, 0.2  # the emptier the tank, the longer its turns
_ENCOURAGED_ROOM_K, _ENCOURAGED_TANK_K, _ORDERED_HYSTERESIS_K = 1.0, 5.0, 3.0
_BACKUP_FROM = 0.9  # of capacity, which the curve must need before the element may help
_BACKUP_BELOW_K, _BACKUP_BAND_K = 0.15, 0.3

# What it remembers. `owed_j` is the energy integral: the heat that was due, less that given.
STATE = (
    "on",
    "wait_steps",
    "owed_j",
    "last_w",
    "reheating",
    "cleansing",
    "due_steps",
    "turn_steps",
)
ZONE_STATE = ("room_c",)
# What it is asked in a step, with NaN for nothing, and what it makes of that.
ASKED = ("tank_setpoint_c", "sg_ready", "asked_w", "asked_tank")
ZONE_ASKED = ("setpoint_c", "own_c", "high_c", "measured_c")
DECIDED = ("wanted_w", "steady_w", "curve_w", "lack_k")
ZONE_DECIDED = ("wanted_w", "steady_w")


def settings(
    zones: Mapping[str, Zone], pump: HeatPumpLabel, tank: TankLabel | None
) -> dict[str, float]:
    """Return what the installer sets for the whole unit."""
    emitters = [zone.sized_emitter() for zone in zones.values()]
    water_w_k = sum(
        1 / (1 / e.water_conductance_w_k + 1 / (e.conductance_w_k + e.capacity_j_k / STEP_S))
        for e in emitters
    )
    buffer_j_k = sum(e.capacity_j_k for e in emitters)
    buffer_j_k += sum(zone.air_capacity_j_k for zone in zones.values())
    by_water_j = _DEGREE_MINUTES * 60 * water_w_k
    cycle_j = min(max(by_water_j, _LEAST_SWING_K * buffer_j_k), _MOST_SWING_K * buffer_j_k)
    return label_settings(pump, tank) | {"cycle_j": cycle_j}


def label_settings(pump: HeatPumpLabel, tank: TankLabel | None) -> dict[str, float]:
    """Return the settings that need no knowledge of the house."""
    own = tank or TankLabel()
    return {
        "min_on_steps": pump.min_on_steps,
        "min_off_steps": pump.min_off_steps,
        "element_w": pump.backup_w,
        "has_tank": tank is not None,
        "tank_own_c": own.own_setpoint_c,
        "tank_low_c": own.low_c,
        "tank_high_c": own.high_c,
        "hysteresis_k": own.hysteresis_k,
    }


def zone_settings(zones: Mapping[str, Zone]) -> list[dict[str, float]]:
    """Return each zone's heating curve and feedback."""
    shared_w_k = between_zones_w_k(zones).sum(axis=1)
    return [
        {
            "loss_w_k": zone.heat_loss_w_k,
            "mean_gain_w": zone.weekly_gain_w().mean(),
            "feedback_w_k": _FEEDBACK * zone.heat_loss_w_k + 2 * to_others_w_k,
            "resistance_k_w": zone.sized_emitter().resistance_k_w,
        }
        for zone, to_others_w_k in zip(zones.values(), shared_w_k, strict=True)
    ]


def follow_curve(unit: Any, zones: Any, between_w_k: Any, outdoor_c: float, kept: float) -> None:
    """Find the heat that brings each zone's supply to its target, and the heat that would last.

    A zone has `free_c`, where its emitter would be after the step without heat, and `rise_k_w`, how
    far above that each watt needs the supply. A share `kept` of the heat is left after defrosts.
    """
    unit["wanted_w"] = unit["steady_w"] = unit["curve_w"] = unit["lack_k"] = surplus_w = 0.0
    for z in range(len(zones)):
        zone = zones[z]
        zone["room_c"] += _SMOOTHING * (zone["measured_c"] - zone["room_c"])
        setpoint_c = room_setpoint_c(unit, zone)
        curve_w = zone["loss_w_k"] * (setpoint_c - outdoor_c) - zone["mean_gain_w"]
        for other in range(len(zones)):
            curve_w += between_w_k[z, other] * (setpoint_c - zones[other]["room_c"])
        steady_w = curve_w + zone["feedback_w_k"] * (setpoint_c - zone["room_c"])
        target_c = min(setpoint_c + zone["resistance_k_w"] * steady_w, unit["max_supply_c"])
        wanted_w = (target_c - zone["free_c"]) / zone["rise_k_w"] / kept
        is_open = steady_w > 0 and unit["sg_ready"] != SG_BLOCKED
        zone["steady_w"] = is_open * steady_w / kept
        zone["wanted_w"] = is_open * max(wanted_w, 0.0)
        surplus_w += is_open * min(wanted_w, 0.0)
        unit["wanted_w"] += zone["wanted_w"]
        unit["steady_w"] += zone["steady_w"]
        unit["curve_w"] += max(curve_w, 0.0) / kept
        unit["lack_k"] = max(unit["lack_k"], min(setpoint_c, zone["own_c"]) - zone["room_c"])
    if unit["wanted_w"] == 0:  # water that is too warm counts in the energy integral
        unit["wanted_w"] = surplus_w


def room_setpoint_c(unit: Any, zone: Any) -> float:
    """Return a zone's setpoint in force: that of SG Ready, the one asked for, or its own."""
    own_c, top_c = zone["own_c"], max(zone["high_c"] - 2 * SETPOINT_ABOVE_K, zone["own_c"])
    if unit["sg_ready"] == SG_ORDERED:
        return top_c
    if unit["sg_ready"] == SG_ENCOURAGED:
        return min(own_c + _ENCOURAGED_ROOM_K, top_c)
    return own_c if zone["setpoint_c"] != zone["setpoint_c"] else zone["setpoint_c"]


def tank_target_c(unit: Any, middle_c: float) -> float:
    """Run the tank's thermostat and the legionella cycle. Return where the tank is to go."""
    setpoint_c, hysteresis_k = unit["tank_setpoint_c"], unit["hysteresis_k"]
    brings_forward = setpoint_c >= LEGIONELLA_C or unit["sg_ready"] == SG_ORDERED
    brings_forward |= unit["asked_tank"] == 1 and middle_c >= unit["tank_high_c"] - FULL_WITHIN_K
    if unit["due_steps"] <= brings_forward * LEGIONELLA_EARLY_H * STEPS_PER_HOUR:
        unit["cleansing"] = 1.0
    if setpoint_c != setpoint_c:
        setpoint_c = unit["tank_own_c"]
    if unit["sg_ready"] == SG_ENCOURAGED:
        setpoint_c += _ENCOURAGED_TANK_K
    elif unit["sg_ready"] == SG_ORDERED:
        setpoint_c, hysteresis_k = unit["tank_high_c"], min(hysteresis_k, _ORDERED_HYSTERESIS_K)
    setpoint_c = min(setpoint_c, unit["tank_high_c"])
    if middle_c >= setpoint_c - 0.01:
        unit["reheating"] = 0.0
    elif middle_c <= setpoint_c - hysteresis_k:
        unit["reheating"] = 1.0
    return LEGIONELLA_C + 0.1 if unit["cleansing"] else setpoint_c


def tank_takes_unit(unit: Any, top_c: float, middle_c: float) -> bool:
    """Tell whether the unit turns to the tank of its own accord. A cold zone gets its turns."""
    is_free = unit["asked_tank"] != unit["asked_tank"] and unit["sg_ready"] != SG_BLOCKED
    if not (unit["cleansing"] or (unit["reheating"] and is_free)):
        unit["turn_steps"] = 0.0
        return False
    short_k = unit["tank_low_c"] - min(top_c - _URGENT_K / 2, (top_c + middle_c) / 2 + _URGENT_K)
    urgency = min(max(short_k / _URGENT_K, _CLEANSING_URGENCY * unit["cleansing"]), 1.0)
    turn_steps = _TANK_TURN_STEPS + urgency * (_URGENT_TURN_STEPS - _TANK_TURN_STEPS)
    may_heat = unit["asked_w"] != 0 and unit["sg_ready"] != SG_BLOCKED
    if unit["turn_steps"] >= turn_steps and unit["lack_k"] > _TURN_LACK_K and may_heat:
        unit["turn_steps"] = -_ZONES_TURN_STEPS
    unit["turn_steps"] += 1
    return unit["turn_steps"] > 0


def reheat_w(unit: Any, top_c: float) -> float:
    """Return the heat that it gives the tank: gently, unless the tank or a zone is too cold."""
    share = 1.0 if top_c < unit["tank_low_c"] or unit["lack_k"] > SETPOINT_ABOVE_K else _TANK_SHARE
    return max(share * unit["rated_w"], _LEAST_REHEAT_W)


def count_down_legionella(unit: Any, coldest_c: float) -> None:
    """End the cycle once the whole tank is hot, and make the next one due in a week."""
    unit["due_steps"] -= 1
    if coldest_c >= LEGIONELLA_C:
        unit["cleansing"] = 0.0
        if unit["due_steps"] > 0:  # it takes about an hour, which the week has to include
            unit["due_steps"] = STEPS_PER_WEEK - STEPS_PER_HOUR
        else:
            unit["due_steps"] = max(unit["due_steps"] + STEPS_PER_WEEK, STEPS_PER_DAY)


def compressor_w(unit: Any, wanted_w: float, steady_w: float, least_w: float) -> float:
    """Return the compressor's heat in this step. Below its least it cycles on the energy integral.

    `wanted_w` is the demand of this step, and `steady_w` the demand that would last.
    """
    modulates = wanted_w >= least_w and steady_w >= least_w
    if unit["wait_steps"] > 0:
        runs = unit["on"] > 0
    elif unit["on"]:
        runs = modulates or (steady_w > 0 and unit["owed_j"] > -unit["cycle_j"])
    else:
        runs = modulates or (steady_w > 0 and unit["owed_j"] >= unit["cycle_j"])
    heat_w = runs * (wanted_w if modulates else least_w)
    owed_j = 0.0 if modulates or steady_w <= 0 else unit["owed_j"] + (wanted_w - heat_w) * STEP_S
    unit["owed_j"] = min(max(owed_j, -2 * unit["cycle_j"]), 2 * unit["cycle_j"])
    return heat_w


def hurry_for_a_cold_zone(unit: Any) -> None:
    """Start a cycle now, as one small zone would take hours to run up the whole home's integral."""
    if unit["lack_k"] > _STARVED_K:
        unit["owed_j"] = max(unit["owed_j"], unit["cycle_j"])


def ramped_w(unit: Any, heat_w: float, least_w: float) -> float:
    """Return as much of this heat as a compressor that speeds up gently gives."""
    return min(heat_w, max(unit["last_w"] + _RAMP * unit["rated_w"], least_w))


def backup_for_zones_w(unit: Any, capacity_w: float) -> float:
    """Return the element's heat. It helps only a cold zone, in weather that is too much."""
    if unit["curve_w"] < _BACKUP_FROM * capacity_w:
        return 0.0
    share = min(max((unit["lack_k"] - _BACKUP_BELOW_K) / _BACKUP_BAND_K, 0.0), 1.0)
    return min(share * unit["element_w"], max(unit["wanted_w"] - capacity_w, 0.0))


def note_run(unit: Any, heat_w: float) -> None:
    """Remember what the compressor did, and count down its minimum time."""
    on = heat_w > 0
    if on != (unit["on"] > 0):
        unit["wait_steps"] = unit["min_on_steps"] if on else unit["min_off_steps"]
    unit["wait_steps"] = max(unit["wait_steps"] - 1, 0.0)
    unit["on"], unit["last_w"] = on, heat_w
