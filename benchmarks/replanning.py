"""The speed and fidelity of `mabrl-paper`'s replan: `python benchmarks/replanning.py`.

It sets the rolling forest against refitting scikit-learn's trees at every iteration, with the same
trees and horizon, on synthetic data. It takes about three minutes.
"""

import tempfile
import time
from dataclasses import replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

import heatlab
from heatlab.controllers.base import Outlook
from heatlab.controllers.paper.batch import measured_batch, running_power_w
from heatlab.controllers.paper.policy import batch_plan, elm_support, tree_plan, virtual_tuples
from heatlab.scenarios.paper.evidence import Hindsight
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.twin.core.arrays import Bools
from heatlab.twin.core.time import DAY_S, HOUR_S
from heatlab.twin.records.folder import RunFolder

LEARNER = "mabrl-paper"
RUN_DAYS = 60
TIMED_DAYS = 20
BATCH_DAYS = (10, 12, 14, 16, 20)
SEEDS = {"refit": (1, 2), "rolling": (3, 4, 5, 6, 7, 8)}
# On day-ahead prices the published method hardly ever heats, and any two empty maps agree.
PEAK_EUR_MWH = np.repeat([10.0, 300.0], [36, 396])


def measure() -> list[tuple[str, str]]:
    """Return rows of what was measured, and the figure."""
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        overrides = {"controllers": [LEARNER], "days": RUN_DAYS, "objective.start_cost_eur": 0}
        run = heatlab.run("demo", overrides, out=scratch, progress=False)
        folder = RunFolder.open(run.path)
        learner = Hindsight(stored_scenario(folder), LEARNER, folder.steps(LEARNER))
        mean_s = run.summary()["controllers"][LEARNER]["replan_s"]
        rolling_s = float(np.median([replan_s(learner, "rolling") for _ in range(5)]))
        refit_s = replan_s(learner, "refit")
        maps = [policy_maps(learner, days) for days in BATCH_DAYS]
    across = [pair for each in maps for pair in product(each["rolling"], each["refit"])]
    within = [(each["refit"][0], each["refit"][1]) for each in maps]
    return [
        (
            f"{LEARNER}: a replan on {TIMED_DAYS} days, against refitting",
            f"{refit_s / rolling_s:.0f} times faster ({rolling_s:.2f} s, {refit_s:.1f} s)",
        ),
        (f"{LEARNER}: mean replan of {RUN_DAYS} days", f"{mean_s:.2f} s"),
        (
            f"{LEARNER}: overlap with the refitted policy on five batches",
            f"{overlap(across):.1%}, and {overlap(within):.1%} between two seeds of refitting",
        ),
        (
            f"{LEARNER}: the same, only where either policy heats",
            f"{overlap_of_heating(across):.1%}, "
            f"and {overlap_of_heating(within):.1%} between two seeds of refitting",
        ),
    ]


def outlook_after(learner: Hindsight, days: int) -> Outlook:
    return learner.outlook(int(learner.steps["time"][0].timestamp()) + days * DAY_S + 5 * HOUR_S)


def replan_s(learner: Hindsight, fitting: str) -> float:
    """Return the processor time of a whole replan, from support model to shaping."""
    settings = learner.settings.model_copy(update={"tree_fitting": fitting})
    told = learner.history(TIMED_DAYS), outlook_after(learner, TIMED_DAYS), learner.briefing
    began_s = time.process_time()
    tree_plan(*told, settings, elm_support(*told, settings))
    return time.process_time() - began_s


def policy_maps(learner: Hindsight, days: int) -> dict[str, list[Bools]]:
    """Return each seed's map on one fixed batch, for three cheap hours before a price peak."""
    history, briefing, settings = learner.history(days), learner.briefing, learner.settings
    outlook = replace(outlook_after(learner, days), price_eur_mwh=PEAK_EUR_MWH)
    batch = measured_batch(history, outlook, briefing.rule.latch)
    support = elm_support(history, outlook, briefing, settings)
    assert support is not None
    batch += virtual_tuples(batch, outlook, briefing, settings, support)

    def policy(fitting: str, seed: int) -> Bools:
        chosen = settings.model_copy(update={"tree_fitting": fitting})
        told = outlook, replace(briefing, seed=seed), chosen
        return batch_plan(batch, running_power_w(history), *told).policy_map().on

    return {fitting: [policy(fitting, seed) for seed in seeds] for fitting, seeds in SEEDS.items()}


def overlap(pairs: list[tuple[Bools, Bools]]) -> float:
    return float(np.mean([one == other for one, other in pairs]))


def overlap_of_heating(pairs: list[tuple[Bools, Bools]]) -> float:
    return float(np.sum([a & b for a, b in pairs]) / np.sum([a | b for a, b in pairs]))


if __name__ == "__main__":
    for what, figure in measure():
        print(f"{what}: {figure}")
