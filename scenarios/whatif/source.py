"""The run that is forked: in its own room, or in a twin that stands in for it."""

import io
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from heatlab.scenarios.run.folder import check_unchanged, sound_steps
from heatlab.scenarios.run.inputs import Inputs
from heatlab.scenarios.run.scores import started
from heatlab.scenarios.schema.files import stored_scenario
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.scenarios.whatif.home_twin import HomeTwin
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.errors import InputError
from heatlab.twin.core.settings import parse
from heatlab.twin.core.time import STEP_H, STEP_S, STEPS_PER_DAY, Span, iso
from heatlab.twin.data.inputs import write_clean
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.estimation.calibration import best_fit
from heatlab.twin.estimation.coordinates import room_with
from heatlab.twin.estimation.fit import Fit, fit
from heatlab.twin.estimation.room_log import RoomLog, is_simulated
from heatlab.twin.estimation.twin_file import Verdict, rated_by_the_lab, twin_as_toml
from heatlab.twin.estimation.verdict import checks_of_steps
from heatlab.twin.feeds.prices import PRICE
from heatlab.twin.plants.room import Room
from heatlab.twin.records.folder import RunFolder
from heatlab.twin.records.lines import whole_lines
from heatlab.twin.records.steps import times_s_of

_DAYS_TO_CHOOSE = 4  # a structure is chosen on held-out rows, which a shorter log cannot spare
_LEAST_DAYS = 14
_KEPT_KEYS = {"cop", "cop_slope_per_k", "sensor_resolution_k"}  # which no fit can find


@dataclass(frozen=True, eq=False)
class StandIn:
    """A twin in place of a room that cannot be restored: a real one, or a foreign model."""

    fit: Fit
    room: Room
    logs: dict[str, RoomLog]  # of each controller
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
        known = room_with(Room(**told.model_dump(include=_KEPT_KEYS)), seen)
        room, synthetic = found.room(known), any(map(is_simulated, rows.values()))
        assumed = {} if synthetic else {"cop": rated_by_the_lab(room)}
        verdict = Verdict.of(checks_of_steps(found, room, log), assumed)
        return cls(found, room, logs, synthetic, verdict)

    def kept(self, folder: Path) -> dict[str, Any]:
        """Write the twin file, and return the scenario's table that names it."""
        path = folder / "twin.toml"
        figures = {
            "verdict": self.verdict.model_dump(),
            "heat_loss_w_k": self.fit.heat_loss_w_k,
            "synthetic": self.synthetic,
            "uncertainty": self.fit.uncertainty.model_dump(),
        }
        path.write_text(twin_as_toml(self.room.model_dump(exclude_none=True), figures), "utf-8")
        return {"room": self.room.model_copy(update={"file": path})}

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
            scenario, provenance = _as_simulation(folder, scenario, rows, scratch)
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

    def stand_in(self, at_s: int) -> StandIn | HomeTwin | None:
        """Return a twin calibrated on the rows, unless the room itself can be restored."""
        if (self.scenario.room.plant == "etp" or self.scenario.own_plant) and not self.is_live:
            return None
        try:
            if self.scenario.home:  # only a lab's comes here, and that has one controller
                return HomeTwin.of(next(iter(self.rows.values())), self.scenario)
            return StandIn.of(self.rows, self.scenario, at_s)
        except InputError as error:
            kind = "home" if self.scenario.home else "room"
            raise InputError(
                f"{self.folder.path}: its fork needs a twin of its {kind}, but {error}"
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


def _as_simulation(
    folder: RunFolder, lab: Scenario, rows: dict[str, pd.DataFrame], scratch: Path
) -> tuple[Scenario, dict[str, Any]]:
    """Return a scenario of a lab's recorded weather and prices, and where those came from."""
    recorded = next(iter(rows.values())).set_index("time")
    grid = pd.date_range(recorded.index[0], recorded.index[-1], freq=f"{STEP_S}s")
    start_s = int(grid[0].timestamp())
    weather = recorded[list(WEATHER)].reindex(grid).interpolate(limit_direction="both")
    write_clean(scratch / "weather.csv", start_s, {n: weather[n].to_numpy() for n in WEATHER})
    prices = market_prices(folder, grid)
    write_clean(scratch / "prices.csv", start_s, {PRICE: prices})

    summary, missed_h = folder.summary(), (len(grid) - len(recorded)) * STEP_H
    notes = [f"the lab missed {missed_h:.3g} hours, which are filled in"] if missed_h else []
    known = lab.prices.known_if(summary["inputs"].get("prices", {}).get("imbalance", False))
    own: dict[str, Any] = {"prices": {"known": known}, "weather": {"offset_k": 0.0}}
    provenance, tables = {}, {}
    for key in ("prices", "weather"):
        told = summary["inputs"].get(key, {})
        synthetic = bool(told.get("synthetic", summary["synthetic"]))
        tables[key] = getattr(lab, key).from_clean(scratch / f"{key}.csv", synthetic, **own[key])
        provenance[key] = {
            "origin": "as the lab recorded it",
            "sha256": None,
            "synthetic": synthetic,
            "credit": told.get("credit"),
            "notes": notes,
        }
    scenario = lab.model_copy(
        update={
            **tables,
            "start": grid[0].to_pydatetime(),
            "days": len(grid) / STEPS_PER_DAY,
            "controllers": list(rows),
            "controller": {name: lab.controller[name] for name in rows},
            "live": None,
            "safety": None,
            "faults": [],
        }
    )
    return scenario, provenance


def market_prices(folder: RunFolder, grid: pd.DatetimeIndex) -> Floats:
    """Return the price of each step. The last one holds where the lab recorded none."""
    path = folder.inputs / "prices.csv"
    try:
        table = pd.read_csv(io.BytesIO(whole_lines(path)), dtype={PRICE: float})
        prices = table[PRICE].set_axis(pd.to_datetime(table["time"], format="ISO8601", utc=True))
        filled = prices[~prices.index.duplicated("last")].reindex(grid).ffill().bfill()
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: not the prices as heatlab wrote them ({error})") from None
    if filled.isna().any():
        raise InputError(f"{path}: it has no price for any of the lab's steps")
    return filled.to_numpy()
