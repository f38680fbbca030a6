"""What a lab saved: as its twin estimates it, and as a trial measures it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heatlab.scenarios.run.scores import (
    CONFIDENCE,
    Interval,
    amounts,
    in_control,
    mean_interval,
    room_c,
)
from heatlab.scenarios.schema.live import Trial
from heatlab.twin.core.arrays import Bools, Floats, Ints
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.fit import ROOMS, Fit, Uncertainty, fit, room_with
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.estimation.twin_file import Verdict
from heatlab.twin.estimation.verdict import checks_of_steps
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.guard import Comfort, applied_action
from heatlab.twin.home.network import advance
from heatlab.twin.home.tariff import energy_cost_eur
from heatlab.twin.plants.room import Room
from heatlab.twin.records.quality import BASELINE, FALLBACK, MANUAL, has, is_sound

# What a lab saved, estimated by replaying the thermostat on its twin.
#
# The twin is asked only for the *difference* that other switching would have made, which is added
# to the recorded temperature. So people, draughts and sunshine act in the replay as they really
# did, and the twin need not predict them.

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
        np.cumsum(switched_eur * _differs(room.network().discretised(), *given))[marks]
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


# What a trial shows: the difference in the metered bill, with its interval. No twin is used.
#
# Weather and prices move a day's bill far more than any controller, so each day is measured against
# the bill that they predict, along with the heat that the day left in the room. That prediction is
# blind to whose day it was, so a poor one widens the interval rather than favouring a side.

# Five coins fall the same way one time in 16, so fewer pairs can show nothing at 95%.
LEAST_PAIRS = 6
LEAST_COVERAGE = 0.9  # of a day's steps, in control and with a bill
# The rise of the room's temperature, smoothed over so many steps, stands for the heat it stores.
_STORES = {"quick_rise_k": 6, "slow_rise_k": 72}
_DAYS_PER_TERM = 5
_AMOUNTS = ["cost_eur", "energy_kwh", "too_cold_kh", "too_warm_kh", "starts"]


@dataclass(frozen=True, eq=False)
class Proof:
    """The pairs of blocks that are over."""

    pairs_over: int
    blocks: pd.DataFrame  # of the pairs that count: `pair`, `learner`, and the means of their days

    @property
    def pairs(self) -> int:
        return len(self.blocks) // 2

    @property
    def differences_eur(self) -> pd.Series:
        """What the learner saved a day in each pair, adjusted."""
        adjusted = self.blocks.pivot(index="pair", columns="learner", values="adjusted_eur")
        return adjusted[False] - adjusted[True]

    @property
    def daily_saving_eur(self) -> Interval | None:
        """The mean of those, or None if there are too few."""
        return mean_interval(self.differences_eur) if self.pairs >= LEAST_PAIRS else None

    def means(self, learner: bool) -> pd.Series:
        """Return one side's mean day."""
        return self.blocks[self.blocks["learner"] == learner].mean()


def prove(trial: Trial, seed: int, timezone: str, steps: pd.DataFrame) -> Proof:
    """Weigh a lab's rows."""
    days = _days(trial, seed, timezone, steps)
    end_s = steps["time"].iloc[-1].timestamp() + STEP_S if len(steps) else 0
    over = sum(block.end_s <= end_s for block in trial.blocks(seed, timezone)) // 2
    days = days[days["pair"] < over]
    # A day shows its controller's own habits only once that has ruled throughout the washout.
    settled = days["whole"].astype(int).groupby(days["block"]).transform(_run_length)
    days = days[settled > trial.washout_days]
    days = days[days.groupby("pair")["learner"].transform("nunique") == 2]
    expected_eur = _expected_kwh(days) * days["price_eur_mwh"] / 1e3
    days = days.assign(adjusted_eur=days["cost_eur"] - expected_eur + expected_eur.mean())
    blocks = days.drop(columns=["block", "whole"]).groupby(["pair", "learner"], as_index=False)
    return Proof(over, blocks.mean().assign(days=blocks.size()["size"]))


def _days(trial: Trial, seed: int, timezone: str, steps: pd.DataFrame) -> pd.DataFrame:
    """Return each day of the schedule, with its amounts scaled to 24 hours."""
    numbers = np.arange(2 * trial.pairs * trial.block_days)
    block = numbers // trial.block_days
    learner = np.array([each.learner for each in trial.blocks(seed, timezone)])[block]
    wall = steps["time"].dt.tz_convert(timezone).dt.tz_localize(None)
    day = (wall - pd.Timestamp(trial.start)).dt.days
    # The table may have been written, or changed, after the days that it names.
    as_scheduled = has(steps["quality"], BASELINE) != day.isin(numbers[learner])
    as_scheduled |= has(steps["quality"], FALLBACK, MANUAL)
    indoor_c = room_c(steps)
    rows = amounts(steps)[_AMOUNTS].assign(
        price_eur_mwh=steps["price_eur_mwh"],
        ghi_w_m2=steps["ghi_w_m2"],
        indoor_c=indoor_c,
        lift_k=(steps["low_c"] + steps["high_c"]) / 2 - steps["outdoor_c"],
        **{name: indoor_c.ewm(halflife=lag).mean().diff() for name, lag in _STORES.items()},
    )[in_control(steps) & as_scheduled & steps["cost_eur"].notna()]
    by_day = rows.groupby(day[rows.index])
    days = by_day.mean().reindex(numbers)
    days[_AMOUNTS] *= STEPS_PER_DAY
    return days.assign(
        block=block,
        pair=block // 2,
        learner=learner,
        whole=by_day.size().reindex(numbers) >= LEAST_COVERAGE * STEPS_PER_DAY,
    )


def _run_length(whole: pd.Series) -> pd.Series:
    """Count the whole days in a row, up to and including each."""
    return whole.groupby((1 - whole).cumsum()).cumsum()


def _expected_kwh(days: pd.DataFrame) -> pd.Series:
    """Predict each day's energy from its weather and the heat stored, by one fit to all days."""
    if days.empty:
        return days["energy_kwh"]
    causes = days[["lift_k", "ghi_w_m2", *_STORES][: len(days) // _DAYS_PER_TERM]]
    terms = (causes - causes.mean()).fillna(0).assign(level=1.0)
    return (terms @ np.linalg.lstsq(terms, days["energy_kwh"], rcond=None)[0]).clip(lower=0)
