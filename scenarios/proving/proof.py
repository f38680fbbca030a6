"""What a trial shows: the difference in the metered bill, with its interval. No twin is used.

Weather and prices move a day's bill far more than any controller, so each day is measured against
the bill that they predict, along with the heat that the day left in the room. That prediction is
blind to whose day it was, so a poor one widens the interval rather than favouring a side.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heatlab.scenarios.runs.interval import Interval, mean_interval
from heatlab.scenarios.runs.scores import amounts, in_control, room_c
from heatlab.scenarios.schema.trial import Trial
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY
from heatlab.twin.records.quality import BASELINE, FALLBACK, MANUAL, has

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
