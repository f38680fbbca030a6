"""What a lab saved: as its twin estimates it, and as a trial measures it.

The estimate replays the thermostat. It asks the twin only for the *difference* that other switching
would have made, and adds that to the recorded temperature. So people, draughts and sunshine act in
the replay as they really did, and the twin need not predict them.

A trial compares metered bills, and uses no twin. Weather and prices move a day's bill far more than
any controller, so each day is measured against the bill that they predict, along with the heat that
the day left in the room. That prediction is blind to whose day it was, so a poor one widens the
interval rather than favouring a side.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heatlab.scenarios.run.rollout import Rollout
from heatlab.scenarios.run.scores import (
    CONFIDENCE,
    Interval,
    amounts,
    bill_of,
    in_control,
    mean_interval,
    room_c,
    unheated_grid_w,
)
from heatlab.scenarios.schema.live import Trial
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import STEP_S, STEPS_PER_DAY
from heatlab.twin.estimation.coordinates import ROOMS, Uncertainty, room_with
from heatlab.twin.estimation.fit import Fit, fit
from heatlab.twin.estimation.room_log import RoomLog
from heatlab.twin.estimation.twin_file import Verdict
from heatlab.twin.estimation.verdict import checks_of_steps
from heatlab.twin.home.guard import Comfort, Guard
from heatlab.twin.home.network import Home, into_room_w, reading_c
from heatlab.twin.home.tariff import Bill, Tariff
from heatlab.twin.plants.base import InstrumentedPlant
from heatlab.twin.plants.room import Room
from heatlab.twin.records.quality import BASELINE, FALLBACK, HEATER, MANUAL, has, is_sound
from heatlab.twin.records.steps import times_s_of

# A fit is sure of its figures even where its equations are wrong, so each figure gets this relative
# spread on top. Without it, a third of the intervals miss in such rooms (benchmarks/proving.py).
MODEL_ERROR = 0.07
HOMES, HOME_ERROR = 40, 0.01  # likewise, as a share of the unit's electricity
_MOST_MARKS = 500
_FINEST_SENSOR_K = 0.02
_DECIMALS = 6  # of a recorded temperature
_QUANTILES = (0.5, (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)

# Five coins fall the same way one time in 16, so fewer pairs can show nothing at 95%.
LEAST_PAIRS = 6
LEAST_COVERAGE = 0.9  # of a day's steps, in control and with a bill
# The rise of the room's temperature, smoothed over so many steps, stands for the heat it stores.
_STORES = {"quick_rise_k": 6, "slow_rise_k": 72}
_DAYS_PER_TERM = 5
_AMOUNTS = ["cost_eur", "energy_kwh", "too_cold_kh", "too_warm_kh", "starts"]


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
    given = steps[["price_eur_mwh", "low_c", "high_c"]].assign(
        free=free,
        recorded_on=steps["applied"],
        recorded_c=steps["measured_c"],
        unrounded_k=unrounded_k,
        switched_w=switched_w,
        switched_heat_w=into_room_w(switched_w * cop, comfort.cooling),
    )
    given = given.astype(float).set_axis(steps["time"]).asfreq(f"{STEP_S}s").fillna(0)
    # Until the first free step nothing differs, and no minimum time outlasts a day.
    given = given.iloc[max(given["free"].argmax() - STEPS_PER_DAY, 0) :].reset_index()
    times_s, times = times_s_of(given), given.pop("time")
    rollout = Rollout(_Departure(rooms, resolution_k), Guard(_Thermostat(comfort)), Tariff())
    replayed = rollout.through(given.assign(time_s=times_s, wall_s=times_s))  # neither has a clock
    so_far = _so_far((step["cost_eur"] for step in replayed), times, int(given["free"].argmax()))
    return Saving(int(free.sum()), float(steps["cost_eur"][free].sum()), so_far)


def estimate_home(steps: pd.DataFrame, control: pd.Series, twin: HomeTwin) -> Saving:
    """Bill the unit's own control in the sound rows of `control`, with the recorded load and PV."""
    s, free = twin.scenario, (control & is_sound(steps["quality"])).to_numpy()
    assert s.home is not None
    homes = twin.fit.uncertainty.homes(twin.fit.home, HOMES, s.seed)
    powers_w = twin.unsteered_w(homes)[(times_s_of(steps) - twin.log.start_s) // STEP_S]
    powers_w *= 1 + HOME_ERROR * ndtri((np.arange(HOMES) + 0.5) / HOMES)
    own_eur, more_eur = bill_of(steps["grid_w"], steps, s).cost_eur, []
    for power_w in powers_w.T:
        grid_w = unheated_grid_w(steps.assign(load_w=steps["load_w"] + power_w), s)
        more_eur.append(
            bill_of(np.where(free, grid_w, steps["grid_w"]), steps, s).cost_eur - own_eur
        )
    so_far = _so_far(np.transpose(more_eur), steps["time"], int(free.argmax()))
    return Saving(int(free.sum()), float(own_eur[free].sum()), so_far)


def _so_far(savings_eur: Iterable[Floats], times: pd.Series, first: int) -> pd.DataFrame:
    """Return the interval of the sum of each step's savings, at some of the steps from `first`."""
    is_mark = np.isin(range(len(times)), np.linspace(first, len(times) - 1, _MOST_MARKS, dtype=int))
    totals_eur = list(compress(accumulate(savings_eur), is_mark))
    so_far = pd.DataFrame(np.quantile(totals_eur, _QUANTILES, axis=1).T, columns=Interval._fields)
    return so_far.assign(time=times[is_mark].array + pd.Timedelta(seconds=STEP_S))


def for_a_trial(steps: pd.DataFrame, scenario: Scenario) -> pd.DataFrame:
    """Return a lab's rows with the bill that a trial compares. In a home that is the heating's.

    It leaves out the peak charge, since both sides share each month's peak.
    """
    if scenario.home is None or steps.empty:
        return steps
    meters_w = steps["grid_w"].to_numpy(), unheated_grid_w(steps, scenario)
    prices = steps["price_eur_mwh"].to_numpy(), steps["export_eur_mwh"].to_numpy()
    heated, unheated = (Bill.of(grid_w, *prices, 0).cost_eur for grid_w in meters_w)
    # A step without a reading of the heat pump's power has no bill to compare.
    return steps.assign(cost_eur=np.where(has(steps["quality"], HEATER), np.nan, heated - unheated))


class _Departure(InstrumentedPlant):
    """How plausible rooms depart from the lab's record. Its power is that beyond the lab's."""

    def __init__(self, rooms: list[Room], resolution_k: float) -> None:
        self._home, self._resolution_k = Home.stack([room.home() for room in rooms]), resolution_k
        self._nodes_k = list(np.zeros_like(self._home.network.capacities_j_k.T))

    def measure(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        shown_k = reading_c(self._nodes_k[0], signals["unrounded_k"], self._resolution_k)
        return {"indoor_c": None, "measured_c": reading_c(signals["recorded_c"], shown_k, 0)}

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        differs = signals["applied"] != signals["recorded_on"]
        heat_w = differs * signals["switched_heat_w"]
        self._nodes_k = self._home.advance(self._nodes_k, 0.0, 0.0, heat_w)
        return {"power_w": differs * signals["switched_w"]}


class _Thermostat:
    """The backup rule on the recorded band in the free steps, and the lab's action in others."""

    def __init__(self, comfort: Comfort) -> None:
        self._rule = comfort.rule()
        self._modes: Any = 0

    def step(self, time_s: int, wall_s: int, signals: Signals) -> Signals:
        if signals["free"]:
            seen = signals["measured_c"], signals["low_c"], signals["high_c"]
            on, self._modes = self._rule.step_all(self._modes, False, *seen)
        else:
            on = np.full_like(signals["measured_c"], signals["recorded_on"], bool)
            self._modes = self._rule.next_mode[self._modes, on.astype(int)]
        return {"applied": on}

    def state(self) -> dict[str, Any]:
        return {"mode": self._modes}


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
