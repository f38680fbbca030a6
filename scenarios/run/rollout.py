"""The closed loop without mosaik: plant, guard and tariff, for one home or for an array of them.

The simulators step the same three, so the same requests give the same rows as in a run.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from heatlab.scenarios.run.scores import SCORED, Rows, span_scores
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.layout import ROOM, Signals
from heatlab.twin.core.time import STEPS_PER_DAY, wall_times
from heatlab.twin.home.guard import Backup, Guard
from heatlab.twin.home.tariff import Tariff
from heatlab.twin.plants.native import EtpPlant, Plant
from heatlab.twin.plants.room import Room
from heatlab.twin.records.checkpoints import Checkpoint


@dataclass(frozen=True, eq=False)
class Rollout:
    """Each step is `measure`, then `step`. A signal is a number, or an array over homes."""

    plant: Plant
    guard: Guard
    tariff: Tariff

    def measure(self, given: Signals) -> Signals:
        """Add the measurements to a step's `time_s`, `wall_s` and disturbances."""
        return given | self.plant.measure(given["time_s"], given["wall_s"], given)

    def step(self, signals: Signals) -> Signals:
        """Take what `measure` returned, with `requested`, and add all that follows in the step."""
        time_s, wall_s = signals["time_s"], signals["wall_s"]
        signals |= self.guard.step(time_s, wall_s, signals)
        signals |= self.plant.step(time_s, wall_s, signals)
        signals |= self.tariff.step(signals)
        return signals

    def through(self, given: pd.DataFrame) -> Iterator[Signals]:
        """Yield the signals of each step of a span whose requests are among the given columns."""
        return (self.step(self.measure(row)) for row in each_step(given))


def each_step(table: pd.DataFrame) -> Iterator[Signals]:
    """Yield a table's rows as Python's numbers, which are quicker than numpy's one by one."""
    names = table.columns.tolist()
    for row in zip(*(table[name].tolist() for name in names), strict=True):
        yield dict(zip(names, row, strict=True))


def scores_in(
    rooms: Sequence[Room], scenario: Scenario, origin: Checkpoint | None, rows: pd.DataFrame
) -> pd.DataFrame:
    """Return a row of scores for each room, had a run's requests and disturbances met that room.

    Without an `origin`, the rooms start as in a new run.
    """
    state, cooling = origin.room if origin else None, scenario.comfort.cooling
    if len(rooms) == 1:
        plant = EtpPlant(rooms[0], scenario, None, state, cooling)
    else:
        plant = EtpPlant.of_many(rooms, scenario, state, cooling)
    guard = Guard(Backup(scenario.comfort, origin.backup if origin else None))
    times_s = scenario.times_s()[: len(rows)]
    given = rows.filter([*ROOM.select("disturbance").names, "requested"])
    given = given.assign(time_s=times_s, wall_s=wall_times(times_s, scenario.timezone))
    steps = Rollout(plant, guard, Tariff()).through(given)
    # A run's rows lack the objective's extra costs.
    return pd.DataFrame(span_scores(_days(steps))).drop(columns="objective_eur")


def _days(steps: Iterator[Signals]) -> Iterator[Rows]:
    while day := list(islice(steps, STEPS_PER_DAY)):
        yield {name: np.reshape([step[name] for step in day], (len(day), -1)) for name in SCORED}
