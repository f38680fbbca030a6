"""How a branch's scores vary over the rooms that its twin's uncertainty allows.

A controller's recorded requests are played in each room, under the backup rule. For a thermostat
that is exact. One that learns would have adapted to each room, which would take a run a room.
"""

import numpy as np
import pandas as pd

from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.arrays import Bools, Floats, Ints
from heatlab.twin.calibration.twin_file import read_twin
from heatlab.twin.calibration.uncertainty import ROOMS
from heatlab.twin.clock import STEPS_PER_DAY, wall_times
from heatlab.twin.compiled import compiled
from heatlab.twin.plant.network import advance
from heatlab.twin.plant.room import Room
from heatlab.twin.plant.sensor import reading_c
from heatlab.twin.records.checkpoints import Checkpoint
from heatlab.twin.rules import objective
from heatlab.twin.rules.backup import applied_action, as_heating
from heatlab.twin.rules.cooling import into_room_w
from heatlab.twin.rules.weekly import slot_of

_SEED = 0  # the same for both branches, so that their rooms are pairs


def plausible_rooms(room: Room) -> list[Room] | None:
    """Return draws around a room that a twin file gave, or None if nothing says how sure it is."""
    uncertainty = read_twin(room.file).uncertainty if room.file else None
    return uncertainty.rooms(room, ROOMS, _SEED) if uncertainty else None


def scores_in(
    rooms: list[Room], scenario: Scenario, origin: Checkpoint | None, rows: pd.DataFrame
) -> pd.DataFrame:
    """Return the scores of a controller's rows, had they come about in each of these rooms.

    Without an `origin`, they start as a new run does.
    """
    rule, times_s = scenario.comfort.rule(), scenario.times_s()[: len(rows)]
    outdoor_c, ghi_w_m2, low_c, high_c, price_eur_mwh = (
        rows[column].to_numpy()
        for column in ("outdoor_c", "ghi_w_m2", "low_c", "high_c", "price_eur_mwh")
    )
    noise_k = [scenario.room.noise_k(scenario.seed, time_s) for time_s in times_s.tolist()]
    told = np.column_stack([outdoor_c, ghi_w_m2, noise_k, low_c, high_c, rows["requested"]])
    slots = slot_of(wall_times(times_s, scenario.timezone))
    start = float(scenario.room.initial_c), float(scenario.room.initial_c), 0
    if origin and (then := origin.room):
        start = float(then["air_c"]), float(then["mass_c"]), int(origin.backup["mode"])
    modes = rule.is_on, rule.is_locked, rule.next_mode

    def scores(room: Room) -> dict[str, float]:
        plant = room.network().stepping(), float(room.heat_w), float(room.sensor_resolution_k)
        gain_w = room.weekly_gain_w()[slots].astype(float)
        indoor_c, on = _played(told, gain_w, *plant, *start, rule.latch, rule.cooling, *modes)
        power_w = on * room.power_w(outdoor_c, rule.cooling)
        starts = objective.is_start(on, np.r_[False, on[:-1]]).sum()
        return {
            "cost_eur": objective.energy_cost_eur(power_w, price_eur_mwh).sum(),
            "energy_kwh": objective.energy_kwh(power_w).sum(),
            "mean_indoor_c": indoor_c.mean(),
            "too_cold_kh": objective.too_cold_kh(indoor_c, low_c).sum(),
            "too_warm_kh": objective.too_warm_kh(indoor_c, high_c).sum(),
            "starts_per_day": starts * STEPS_PER_DAY / len(on),
        }

    return pd.DataFrame(map(scores, rooms))


@compiled
def _played(
    told: Floats,
    gain_w: Floats,
    stepping: Floats,
    heat_w: float,
    resolution_k: float,
    air_c: float,
    mass_c: float,
    mode: int,
    latch: bool,
    cooling: bool,
    is_on: Bools,
    is_locked: Bools,
    next_mode: Ints,
) -> tuple[Floats, Bools]:
    """Return the indoor temperature and the applied action of each step."""
    indoor_c, applied = np.empty(len(told)), np.empty(len(told), np.bool_)
    for step in range(len(told)):
        outdoor_c, ghi_w_m2, noise_k, low_c, high_c, requested = told[step]
        seen_c = reading_c(air_c, noise_k, resolution_k)
        seen_c, low_c, high_c = as_heating(seen_c, low_c, high_c, cooling)
        on = applied_action(
            requested > 0, seen_c, low_c, high_c, is_on[mode], latch, is_locked[mode]
        )
        indoor_c[step], applied[step], mode = air_c, on, next_mode[mode, int(on)]
        all_w = gain_w[step] + on * into_room_w(heat_w, cooling)
        air_c, mass_c = advance(stepping, air_c, mass_c, outdoor_c, ghi_w_m2, all_w)
    return indoor_c, applied
