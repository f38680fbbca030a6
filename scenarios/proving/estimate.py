"""What a lab saved, estimated by replaying the thermostat on its twin.

The twin is asked only for the *difference* that other switching would have made, which is added to
the recorded temperature. So people, draughts and sunshine act in the replay as they really did, and
the twin need not predict them.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heatlab.scenarios.runs.interval import CONFIDENCE, Interval
from heatlab.twin.arrays import Bools, Floats, Ints
from heatlab.twin.calibration.checks import checks_of_steps
from heatlab.twin.calibration.coordinates import room_with
from heatlab.twin.calibration.fitted import Fit
from heatlab.twin.calibration.fitting import fit
from heatlab.twin.calibration.room_log import RoomLog
from heatlab.twin.calibration.uncertainty import ROOMS, Uncertainty
from heatlab.twin.calibration.verdict import Verdict
from heatlab.twin.clock import STEP_S
from heatlab.twin.compiled import compiled
from heatlab.twin.plant.network import advance
from heatlab.twin.plant.room import Room
from heatlab.twin.records.quality import is_sound
from heatlab.twin.rules.backup import applied_action
from heatlab.twin.rules.comfort import Comfort
from heatlab.twin.rules.objective import energy_cost_eur

# A fit is sure of its figures even where its equations are wrong, so each figure gets this relative
# spread on top. Without it, a third of the intervals miss in such rooms (benchmarks/proving.py).
MODEL_ERROR = 0.07
_REPLAYED = ["free", "applied", "measured_c", "unrounded_k", "low_c", "high_c", "switched_heat_w"]
_MOST_MARKS = 500
_FINEST_SENSOR_K = 0.02
_DECIMALS = 6  # of a recorded temperature
_QUANTILES = (0.5, (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)


@dataclass(frozen=True, eq=False)
class Saving:
    """What the thermostat would have paid beyond the lab's bill."""

    steps: int  # in which it was replayed
    bill_eur: float  # the lab's, in those steps
    so_far_eur: pd.DataFrame  # `time`, and the fields of an `Interval` up to then

    @property
    def saving_eur(self) -> Interval:
        return Interval(*map(float, self.so_far_eur[list(Interval._fields)].iloc[-1]))


def judged_twin(steps: pd.DataFrame, base: Room, cooling: bool) -> tuple[Fit, Verdict]:
    """Calibrate a twin on a lab's rows and test it, or raise an InputError."""
    log = RoomLog.of_steps(steps, base, cooling)
    found = fit(log)
    # A lab's scenario need not rate its heater: the meter has.
    room = room_with(found.room(base), {"heat_w": log.peak_heat_w})
    return found, Verdict.of(checks_of_steps(found, room, log), {})


def plausible_rooms(found: Fit, base: Room, seed: int) -> list[Room]:
    """Draw rooms from a twin."""
    axes, covariance = found.uncertainty.axes, np.array(found.uncertainty.covariance)
    covariance += np.diag([MODEL_ERROR**2 * axis.startswith("log_") for axis in axes])
    widened = Uncertainty(axes=axes, covariance=covariance.tolist())
    return widened.rooms(found.room(base), ROOMS, seed)


def estimate(
    steps: pd.DataFrame, control: pd.Series, comfort: Comfort, rooms: list[Room]
) -> Saving:
    """Replay the thermostat in the sound rows of `control`. In others it does what the lab did."""
    free = control & is_sound(steps["quality"])
    free &= steps[["measured_c", "outdoor_c", "power_w", "price_eur_mwh"]].notna().all(axis=1)
    resolution_k, unrounded_k = _rounding(steps["measured_c"].where(is_sound(steps["quality"])))
    heater, switched_w = rooms[0], _switched_w(steps)
    cop = heater.heat_w / heater.power_w(steps["outdoor_c"], comfort.cooling)
    rows = steps.assign(
        free=free,
        unrounded_k=unrounded_k,
        switched_heat_w=switched_w * cop,
        switched_eur=energy_cost_eur(switched_w, steps["price_eur_mwh"]),
    )
    if comfort.cooling:  # upside down, it is heating
        upside_down = -rows[["measured_c", "unrounded_k", "high_c", "low_c"]].to_numpy()
        rows[["measured_c", "unrounded_k", "low_c", "high_c"]] = upside_down
    grid = rows.set_index("time")[[*_REPLAYED, "switched_eur"]].astype(float)
    grid = grid.asfreq(f"{STEP_S}s").fillna(0)
    rule, switched_eur = comfort.rule(), grid["switched_eur"].to_numpy()
    replayed = np.ascontiguousarray(grid[_REPLAYED])
    given = (replayed, resolution_k, rule.latch, rule.is_on, rule.is_locked, rule.next_mode)
    marks = np.unique(np.linspace(grid["free"].argmax(), len(grid) - 1, _MOST_MARKS, dtype=int))
    totals_eur = [
        np.cumsum(switched_eur * _differs(room.network().stepping(), *given))[marks]
        for room in rooms
    ]
    so_far = pd.DataFrame(np.quantile(totals_eur, _QUANTILES, axis=0).T, columns=Interval._fields)
    return Saving(
        int(free.sum()),
        float(steps["cost_eur"][free].sum()),
        so_far.assign(time=grid.index[marks] + pd.Timedelta(seconds=STEP_S)),
    )


def _rounding(measured_c: pd.Series) -> tuple[float, pd.Series]:
    """Return the sensor's resolution, and a guess at what it rounded off each reading.

    It matters: with steps of 0.5 K, both edges of the band act a quarter of a kelvin higher.
    """
    gaps_k = np.diff(np.unique(measured_c.dropna().round(_DECIMALS)))
    resolution_k = round(float(np.median(gaps_k)), _DECIMALS) if len(gaps_k) else 0.0
    if resolution_k < _FINEST_SENSOR_K:  # such gaps only show how few readings there are
        resolution_k = 10.0**-_DECIMALS
    smooth_c = measured_c.rolling(5, center=True, min_periods=1).mean()
    return resolution_k, (smooth_c - measured_c).clip(-0.49 * resolution_k, 0.49 * resolution_k)


def _switched_w(steps: pd.DataFrame) -> pd.Series:
    """Return how much more power each step would have drawn with the heater the other way."""
    known = steps[is_sound(steps["quality"])].dropna(subset=["outdoor_c", "power_w"])

    def usual_w(on: int) -> pd.Series:
        rows = known[known["applied"] == on]
        milder_k = rows["outdoor_c"] - rows["outdoor_c"].mean()
        # The added square kelvin keeps a line through nearly equal temperatures flat.
        slope_w_k = (milder_k * rows["power_w"]).sum() / ((milder_k**2).sum() + 1)
        outdoor_c = steps["outdoor_c"].clip(rows["outdoor_c"].min(), rows["outdoor_c"].max())
        return rows["power_w"].mean() + slope_w_k * (outdoor_c - rows["outdoor_c"].mean())

    return usual_w(0).where(steps["applied"] == 1, usual_w(1)) - steps["power_w"]


@compiled
def _differs(
    stepping: Floats,
    rows: Floats,
    resolution_k: float,
    latch: bool,
    is_on: Bools,
    is_locked: Bools,
    next_mode: Ints,
) -> Bools:
    """Tell in which steps the thermostat has the heater the other way than the lab had."""
    differs = np.zeros(len(rows), np.bool_)
    air_k = mass_k = 0.0
    mode = 0
    for step in range(len(rows)):
        free, applied, measured_c, unrounded_k, low_c, high_c, switched_heat_w = rows[step]
        on = applied > 0
        if free:
            shown_k = np.rint((unrounded_k + air_k) / resolution_k) * resolution_k
            read_c = np.round(measured_c + shown_k, _DECIMALS)
            on = applied_action(False, read_c, low_c, high_c, is_on[mode], latch, is_locked[mode])
        differs[step] = on != (applied > 0)
        mode = next_mode[mode, int(on)]
        heat_w = differs[step] * switched_heat_w
        air_k, mass_k = advance(stepping, air_k, mass_k, 0.0, 0.0, heat_w)
    return differs
