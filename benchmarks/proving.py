"""How often the intervals of a live lab hold the true saving: `python benchmarks/proving.py`.

Simulated rooms stand in for the lab, so the thermostat can be run on the very same days. The
price rule stands in for the learner: its requests do not depend on the room, which makes hundreds
of labs affordable. It takes about three minutes. `estimate` or `trial` runs one half, and `tuning`
takes the other winters.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from support.foreign_room import ForeignRoom
from support.real_data import (
    REPORTED_WINTERS,
    TUNING_WINTERS,
    reference_case,
    require_data,
)
from support.tables import print_table
from threadpoolctl import threadpool_limits

from heatlab.controllers.rules import PriceRule, PriceRuleSettings
from heatlab.scenarios.live.savings import estimate, judged_twin, plausible_rooms, prove
from heatlab.scenarios.run.inputs import Inputs, outlook_at
from heatlab.scenarios.run.scores import Interval
from heatlab.scenarios.schema.files import find, load_scenario
from heatlab.scenarios.schema.live import Trial
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.time import DAY_S, STEPS_BETWEEN_REPLANS, STEPS_PER_DAY, wall_times
from heatlab.twin.feeds.series import window
from heatlab.twin.home.tariff import energy_cost_eur
from heatlab.twin.plants.native import EtpRoom
from heatlab.twin.plants.room import Room
from heatlab.twin.records.quality import BASELINE

SHADOW_DAYS, CONTROL_DAYS = 7, 14
SCHEDULES = 10
ROOMS: dict[str, dict[str, Any] | None] = {
    "reference": {},
    "heavy, people, 0.5 K sensor": {
        "air_conductance_w_k": 60.0,
        "envelope_conductance_w_k": 70.0,
        "mass_capacity_j_k": 4e7,
        "cop_slope_per_k": 0.08,
        "sensor_resolution_k": 0.5,
        "schedule": [{"start": "17:00", "end": "23:00", "internal_gain_w": 600.0}],
    },
    "three nodes, draughts": None,
}


@dataclass(frozen=True, eq=False)
class Season:
    """Weather, prices and the price rule's requests."""

    scenario: Scenario
    rows: pd.DataFrame
    requests: Bools

    @classmethod
    def of(cls, winter: str, month: int) -> Self:
        keys = reference_case(winter, month) | {"days": 62, "controllers": ["thermostat"]}
        inputs = Inputs.load(load_scenario(find("demo"), keys))
        scenario, times_s = inputs.scenario, inputs.scenario.times_s()
        rule, requests, prices = PriceRule(scenario.briefing(), PriceRuleSettings()), [], []
        for time_s in times_s[::STEPS_BETWEEN_REPLANS].tolist():
            rule.replan(outlook := outlook_at(inputs, time_s))
            requests.append(rule.save_state()["on"][:STEPS_BETWEEN_REPLANS])
            prices.append(outlook.price_eur_mwh[:STEPS_BETWEEN_REPLANS])
        rows = pd.DataFrame(
            {
                n: window(inputs.weather, n, times_s[0], len(times_s))
                for n in ("outdoor_c", "ghi_w_m2")
            }
        ).assign(
            time=pd.to_datetime(times_s, unit="s", utc=True),
            time_s=times_s,
            wall_s=wall_times(times_s, scenario.timezone),
            price_eur_mwh=np.concatenate(prices),
            low_c=scenario.comfort.low_c,
            high_c=scenario.comfort.high_c,
            indoor_c=np.nan,
            quality="ok",
        )
        return cls(scenario, rows, np.concatenate(requests))

    def lab(self, keys: dict[str, Any] | None, followed: Bools, part: slice) -> pd.DataFrame:
        """Return the rows of a room that follows the requests in some steps."""
        rows, room = self.rows[part].reset_index(drop=True), Room(**keys or {})
        span = self.scenario.model_copy(update={"start": rows["time"][0].to_pydatetime()})
        plant, comfort = (ForeignRoom if keys is None else EtpRoom)(room, span), span.comfort
        rule, mode, record = comfort.rule(), 0, []
        given = rows[["time_s", "wall_s", "outdoor_c", "ghi_w_m2"]]
        given = given.assign(requested=(self.requests & followed)[part])
        for time_s, wall_s, outdoor_c, ghi_w_m2, requested in given.itertuples(False, None):
            measured_c = plant.measured_c(time_s)
            on, mode = rule.step(mode, requested, measured_c, comfort.low_c, comfort.high_c)
            plant.advance(wall_s, outdoor_c, ghi_w_m2, on * room.heat_w)
            record.append((measured_c, int(on)))
        rows[["measured_c", "applied"]] = pd.DataFrame(record)
        power_w = rows["applied"] * room.power_w(rows["outdoor_c"])
        cost_eur = energy_cost_eur(power_w, rows["price_eur_mwh"])
        return rows.assign(power_w=power_w, cost_eur=cost_eur, objective_eur=cost_eur)


Case = tuple[Interval, float, float]  # what was claimed, the true saving, the thermostat's bill


def estimates(season: Season, keys: dict[str, Any] | None) -> Iterator[Case]:
    """Yield labs that shadow for a week, then control for two."""
    steps, length = np.arange(len(season.rows)), (SHADOW_DAYS + CONTROL_DAYS) * STEPS_PER_DAY
    for first in range(0, len(steps) - length, 10 * STEPS_PER_DAY):
        part, followed = slice(first, first + length), steps >= first + SHADOW_DAYS * STEPS_PER_DAY
        rows, control = season.lab(keys, followed, part), pd.Series(followed[part])
        thermostat_eur = season.lab(keys, steps < 0, part)["cost_eur"][control].sum()
        twin, _ = judged_twin(rows, Room(), cooling=False)  # an unfit one is measured too
        rooms = plausible_rooms(twin, Room(), seed=first)
        found = estimate(rows, control, season.scenario.comfort, rooms)
        yield found.saving_eur, thermostat_eur - found.bill_eur, thermostat_eur


def trials(season: Season, keys: dict[str, Any] | None) -> Iterator[tuple[int, Case]]:
    """Yield the default trial under many schedules, weighed with its washout and without."""
    scenario, rows, everything = season.scenario, season.rows, slice(None)
    trial = Trial(start=scenario.start.date() + timedelta(days=1))
    day = rows["wall_s"] // DAY_S - rows["wall_s"][0] // DAY_S - 1
    always = np.ones(len(rows), bool)
    learner_eur, thermostat_eur = (
        season.lab(keys, followed, everything)["cost_eur"].groupby(day).sum()
        for followed in (always, ~always)
    )
    for seed in range(scenario.seed * 100, scenario.seed * 100 + SCHEDULES):
        followed = always.copy()
        for block in trial.blocks(seed, scenario.timezone):
            followed[rows["time_s"].between(block.start_s, block.end_s - 1)] = block.learner
        steps = season.lab(keys, followed, everything)
        steps.loc[~followed, "quality"] = BASELINE
        for washout in (trial.washout_days, 0):
            weighed = trial.model_copy(update={"washout_days": washout})
            proof = prove(weighed, seed, scenario.timezone, steps)
            days = np.arange(2 * trial.pairs * trial.block_days)
            days = days[days % trial.block_days >= washout]
            assert proof.daily_saving_eur is not None
            truth_eur = (thermostat_eur - learner_eur)[days].mean()
            yield washout, (proof.daily_saving_eur, truth_eur, thermostat_eur[days].mean())


def figures(cases: list[Case]) -> list[str]:
    """Spell coverage, and the rest in percent of the thermostat's bill."""
    middle, low, high, truth = np.array([[*c, true] for c, true, _ in cases]).T
    scale = 100 / np.array([bill for *_, bill in cases])
    error = (middle - truth) * scale
    return [
        str(len(cases)),
        f"{np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9)):.0%}",
        f"{np.mean(truth * scale):.1f}",
        f"{error.mean():+z.1f}",
        f"{np.sqrt(np.mean(error**2)):.1f}",
        f"±{np.mean((high - low) / 2 * scale):.1f}",
    ]


def main(words: list[str]) -> None:
    require_data()
    winters = TUNING_WINTERS if "tuning" in words else REPORTED_WINTERS
    seasons = [Season.of(*case) for case in product(winters, (11, 1))]
    header = ["labs", "covered", "true saving, %", "mean error", "RMS error", "interval"]
    if "trial" not in words:
        rows = (
            [name, *figures([case for season in seasons for case in estimates(season, keys)])]
            for name, keys in ROOMS.items()
        )
        print_table("The twin's estimate", ["room", *header], rows)
    if "estimate" not in words:
        found = {n: [t for s in seasons for t in trials(s, keys)] for n, keys in ROOMS.items()}
        rows = (
            [name, str(days), *figures([case for washout, case in cases if washout == days])]
            for days, (name, cases) in product((1, 0), found.items())
        )
        print_table("The trial", ["room", "washout, days", *header], rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        main(sys.argv[1:])
