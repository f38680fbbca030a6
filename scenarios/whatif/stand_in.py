"""The twin that stands in for a room that cannot be restored: a real one, or a foreign model."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from heatlab.scenarios.runs.scores import started
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.calibration.checks import checks_of_steps
from heatlab.twin.calibration.choosing import best_fit
from heatlab.twin.calibration.coordinates import room_with
from heatlab.twin.calibration.fitted import Fit
from heatlab.twin.calibration.fitting import fit
from heatlab.twin.calibration.room_log import RoomLog, is_simulated
from heatlab.twin.calibration.twin_file import twin_as_toml
from heatlab.twin.calibration.verdict import Verdict, rated_by_the_lab
from heatlab.twin.clock import STEP_S, STEPS_PER_DAY
from heatlab.twin.plant.room import Room

_DAYS_TO_CHOOSE = 4  # a structure is chosen on held-out rows, which a shorter log cannot spare
_LEAST_DAYS = 14
_TOLD = {"cop", "cop_slope_per_k", "sensor_resolution_k"}


@dataclass(frozen=True, eq=False)
class StandIn:
    """A room fitted to the rows of a run, and the log of each of its controllers."""

    fit: Fit
    room: Room
    logs: dict[str, RoomLog]
    synthetic: bool  # the room that gave the rows was a model
    verdict: Verdict

    @classmethod
    def of(cls, rows: dict[str, pd.DataFrame], scenario: Scenario, at_s: int) -> Self:
        """Fit the room of the controller that switched most often, which tells most about it."""
        told, cooling = scenario.room, scenario.comfort.cooling
        logs = {name: RoomLog.of_steps(table, told, cooling) for name, table in rows.items()}
        log = _from(logs[max(rows, key=lambda name: started(rows[name]).sum())], at_s)
        rough = fit(log)
        found = best_fit(log) if log.days >= _DAYS_TO_CHOOSE else rough
        noise_k2 = rough.sensor_noise_k**2 - told.sensor_resolution_k**2 / 12
        # A lab's scenario need not rate its heater: the meter has.
        seen = {"heat_w": round(log.peak_heat_w, 2), "sensor_noise_k": max(noise_k2, 0) ** 0.5}
        known = room_with(Room(**told.model_dump(include=_TOLD)), seen)
        room, synthetic = found.room(known), any(map(is_simulated, rows.values()))
        assumed = {} if synthetic else {"cop": rated_by_the_lab(room)}
        verdict = Verdict.of(checks_of_steps(found, room, log), assumed)
        return cls(found, room, logs, synthetic, verdict)

    def kept(self, folder: Path) -> Room:
        """Write the twin file, and return the room that names it."""
        path = folder / "twin.toml"
        figures = {
            "verdict": self.verdict.model_dump(),
            "heat_loss_w_k": self.fit.heat_loss_w_k,
            "synthetic": self.synthetic,
            "uncertainty": self.fit.uncertainty.model_dump(),
        }
        path.write_text(twin_as_toml(self.room.model_dump(exclude_none=True), figures), "utf-8")
        return self.room.model_copy(update={"file": path})

    def state(self, name: str, at_s: int) -> dict[str, float]:
        """Return the estimate at a step. Where there is none, the nearest one serves."""
        log = self.logs[name]
        states_c = self.fit.filter(log).states_c
        known = np.flatnonzero(np.isfinite(states_c[:, 0]))
        air_c, mass_c = states_c[known[np.abs(known - (at_s - log.start_s) // STEP_S).argmin()]]
        return {"air_c": float(air_c), "mass_c": float(mass_c)}


def _from(log: RoomLog, at_s: int) -> RoomLog:
    """Return the rows that the fork covers, as no twin fits all seasons, and enough before them."""
    first = min((at_s - log.start_s) // STEP_S, len(log) - _LEAST_DAYS * STEPS_PER_DAY)
    part = log.rows(slice(max(first, 0), None))
    return part if part.peak_heat_w and part.scored.mean() > 0.5 else log
