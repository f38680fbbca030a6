"""The run that is forked, as a simulation: in its own room if that is modelled, else in a twin."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from heatlab.scenarios.runs.inputs import Inputs
from heatlab.scenarios.runs.layout import check_unchanged
from heatlab.scenarios.runs.start import sound_steps
from heatlab.scenarios.schema.loading import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.lab import as_simulation
from heatlab.scenarios.whatif.stand_in import StandIn
from heatlab.twin.arrays import Ints
from heatlab.twin.clock import STEP_S, iso
from heatlab.twin.errors import InputError
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.steps import times_s_of
from heatlab.twin.settings import parse
from heatlab.twin.span import Span


@dataclass(frozen=True, eq=False)
class Source:
    """What a run had recorded when it was opened. It may still be going."""

    folder: RunFolder
    summary: dict[str, Any]
    rows: dict[str, pd.DataFrame]
    inputs: Inputs
    provenance: dict[str, Any]

    @classmethod
    def open(cls, path: Path, scratch: Path) -> Self:
        """Read a run. The inputs of a lab are put together in `scratch`."""
        folder = RunFolder.open(path)
        summary, scenario = folder.summary(), stored_scenario(folder)
        steps = None
        if not summary.get("live"):
            check_unchanged(folder, scenario)
            steps = sound_steps(folder, scenario)
        rows = {name: folder.steps(name).iloc[:steps] for name in folder.names()}
        if any(table.empty for table in rows.values()):
            raise InputError(f"{path} has no steps yet, so there is nothing to fork")
        provenance = summary["inputs"]
        if summary.get("live"):
            scenario, provenance = as_simulation(folder, scenario, rows, scratch)
        return cls(folder, summary, rows, Inputs.load(scenario), provenance)

    @property
    def scenario(self) -> Scenario:
        return self.inputs.scenario

    @property
    def is_live(self) -> bool:
        return bool(self.summary.get("live"))

    def origin(self, name: str) -> dict[str, Any]:
        """Return how a controller began, which is empty unless the source is itself a fork."""
        return self.summary.get("fork", {}).get("controllers", {}).get(name, {})

    def times_s(self, name: str) -> Ints:
        """Return the start of each of a controller's recorded steps."""
        return times_s_of(self.rows[name])

    def stand_in(self, at_s: int) -> StandIn | None:
        """Return a twin calibrated on the rows, unless the room itself can be restored."""
        if self.scenario.room.plant == "etp" and not self.is_live:
            return None
        try:
            return StandIn.of(self.rows, self.scenario, at_s)
        except InputError as error:
            raise InputError(
                f"{self.folder.path}: its fork needs a twin of its room, but {error}"
            ) from None

    def moment_s(self, at: str | date | None) -> int:
        """Return the step that `at` names. Without one, that is the first."""
        first_s, last_s = self.times_s(self.scenario.controllers[0])[[0, -1]].tolist()
        if at is None or at == "now":
            return last_s if at else first_s
        try:
            at_s = parse(Span, {"timezone": self.scenario.timezone, "start": at}).start_s
        except InputError as error:
            raise InputError(f"--at{str(error).removeprefix('start')}") from None
        if not first_s <= at_s <= last_s:
            raise InputError(
                f"--at: {self.folder.path} has steps from {iso(first_s)} to {iso(last_s)}, "
                f"and none at {iso(at_s)}"
            )
        return at_s

    def held(self, name: str, at_s: int) -> tuple[bool, int | None]:
        """Return whether the heater ran before a step, and for how many steps it had been so.

        That count is None if the heater never switched.
        """
        origin = self.origin(name)
        was_on, held = origin.get("was_on", False), origin.get("held_steps")
        times_s = self.times_s(name)
        on = np.r_[was_on, self.rows[name]["applied"].to_numpy()[times_s < at_s] > 0]
        if len(switches := np.flatnonzero(np.diff(on))):
            return bool(on[-1]), int(at_s - times_s[switches[-1]]) // STEP_S
        return was_on, held and held + len(on) - 1
