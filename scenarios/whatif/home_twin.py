"""The twin of a home's lab: fitted to its rows, and led along them.

A twin that is given the recorded electricity strays from the recorded temperature, since people,
sun and draughts are not as it assumes. The heat that keeps it on the record stands for all that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from heatlab.controllers.home.history import TankGauge
from heatlab.scenarios.run.rollout import each_step
from heatlab.scenarios.schema.scenario import Scenario
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.layout import Signals
from heatlab.twin.core.time import STEP_H, STEP_S, STEPS_PER_DAY, STEPS_PER_HOUR, Span, wall_times
from heatlab.twin.data.inputs import write_clean
from heatlab.twin.data.quantities import WEATHER
from heatlab.twin.estimation.home_calibration import HomeFit, fit_home
from heatlab.twin.estimation.home_log import HomeLog
from heatlab.twin.estimation.hot_water import separated
from heatlab.twin.estimation.room_log import interpolated, is_simulated
from heatlab.twin.estimation.twin_file import twin_as_toml
from heatlab.twin.feeds.household import Use
from heatlab.twin.home.tank import LAYERS, MIDDLE
from heatlab.twin.plants.base import State
from heatlab.twin.plants.home import HomeTable
from heatlab.twin.plants.native import NativeHome
from heatlab.twin.records.quality import SHADOW, STOP, has
from heatlab.twin.records.steps import times_s_of

_FOLLOWS_S = 1800  # in which the added heat would close a gap to the record
_NO_GRID = dict.fromkeys(("load", "pv", "battery"))
_BAND_KEYS = {"low_c", "high_c", "band_schedule"}


@dataclass(frozen=True, eq=False)
class HomeTwin:
    """It has one zone, the first. `rows` are the lab's, and empty where it missed a step."""

    fit: HomeFit
    log: HomeLog
    rows: pd.DataFrame
    scenario: Scenario

    @classmethod
    def of(cls, steps: pd.DataFrame, scenario: Scenario) -> Self:
        """Calibrate a twin on a lab's rows, or raise an InputError."""
        assert scenario.home is not None
        name, zone = next(iter(scenario.home.zones.items()))
        band = zone.model_dump(include=_BAND_KEYS, exclude_defaults=True)
        log = HomeLog.of_steps(steps, scenario.timezone)
        log = separated(log, None, True).log if scenario.home.tank else log
        found = fit_home(log, scenario.home.labels() | {"zones": {name: band}})
        return cls(found, log, steps.set_index(times_s_of(steps)).reindex(log.times_s), scenario)

    def unsteered_w(self, homes: Sequence[HomeTable]) -> Floats:
        """Return the heat pump's power under its own control: a row a step, and a column a home."""
        gains_w, _ = self._led(homes, len(self.log))
        plant = self._plant([home.model_copy(update=_NO_GRID) for home in homes])
        if (draws_w := self._draws_w()) is not None:
            plant.draw_as(self.log.start_s, draws_w)
        own = {f"applied_{name}": self._own_c(name) for name in ("setpoint_c", "tank_setpoint_c")}
        steps = zip(each_step(self._given() | own), gains_w, strict=True)
        return np.array([plant.go(given | {"extra_gain_w": w})["power_w"] for given, w in steps])

    def kept(self, folder: Path) -> dict[str, Any]:
        """Write the twin file. Return the table that names it, with the recorded load and PV."""
        synthetic, found = is_simulated(self.rows), self.fit
        figures = {"verdict": found.verdict.model_dump(), "synthetic": synthetic}
        figures["heat_loss_w_k"] = found.figures["heat_loss_w_k"].value
        figures["uncertainty"] = found.uncertainty.model_dump()
        (folder / "twin.toml").write_text(twin_as_toml(found.table, figures), "utf-8")
        tables: dict[str, Any] = {"file": folder / "twin.toml"}
        for key in ("load", "pv"):
            table, power_w = getattr(found.home, key), getattr(self.log, f"{key}_w")
            if table and power_w is not None:
                values = {f"{key}_w": interpolated(power_w).clip(0)}
                write_clean(folder / f"{key}.csv", self.log.start_s, values)
                tables[key] = table.from_clean(folder / f"{key}.csv", synthetic)
        return {"home": found.home.model_copy(update=tables)}

    def state(self, name: str, at_s: int) -> State:
        """Return the fitted home's state at a step. A lab has only one controller to `name`."""
        home, step = self.fit.home, (at_s - self.log.start_s) // STEP_S
        led = self._led([home], step)[1].state()["heating"]
        state = NativeHome(home, self._span(at_s), self.scenario.comfort).state()
        heating = state["heating"]
        for key in ("nodes_c", "room_c", "outdoors_c", "steps", "on", "last_w", "frost_j"):
            heating[key] = np.asarray(led[key]).tolist()
        names = ["tank_middle_c", "tank_c", "legionella_due_h", "battery_kwh"]
        last = self.rows.reindex(columns=names).ffill().bfill().iloc[step]
        if home.tank and len(read_c := last[names[:2]].dropna()):
            layers_c = np.interp(range(LAYERS), [MIDDLE, LAYERS - 1], read_c.iloc[[0, -1]])
            heating["layers_c"] = [layers_c.tolist()]
        if pd.notna(last["legionella_due_h"]):
            heating["due_steps"] = [float(round(last["legionella_due_h"] / STEP_H))]
        if pd.notna(last["battery_kwh"]):
            state["electric"] = {"battery_kwh": float(last["battery_kwh"])}
        return state

    def _led(self, homes: Sequence[HomeTable], steps: int) -> tuple[Floats, NativeHome]:
        """Give the zone its recorded electricity. Return the heat that keeps it on the record."""
        log, unheated = self.log, _NO_GRID | {"tank": None}
        plant = self._plant([home.model_copy(update=unheated) for home in homes])
        for_zones = 1 if log.hot_water is None else 1 - log.hot_water
        backup_w = np.nan_to_num(0 * log.power_w if log.backup_w is None else log.backup_w)
        power_w = (log.power_w - backup_w) * for_zones * self.rows["applied"].to_numpy()
        told = {"applied_heat_pump_w": power_w, "read_c": log.measured_c}
        told["backup_w"] = np.nan_to_num(backup_w * for_zones)
        air_j_k = np.array([next(iter(home.zones.values())).air_capacity_j_k for home in homes])
        gains_w = np.zeros((steps, len(homes)))
        for gain_w, given in zip(gains_w, each_step(self._given() | told), strict=False):
            air_c = plant.measure(given["time_s"], given["wall_s"], given)["indoor_c"]
            gain_w[:] = np.nan_to_num(air_j_k * (given["read_c"] - air_c) / _FOLLOWS_S)
            plant.go(given | {"extra_gain_w": gain_w + given["backup_w"]})
        return gains_w, plant

    def _given(self) -> dict[str, Any]:
        times_s = self.log.times_s
        weather = {name: interpolated(self.rows[name].to_numpy()) for name in WEATHER}
        return {"time_s": times_s, "wall_s": wall_times(times_s, self.scenario.timezone)} | weather

    def _span(self, start_s: int) -> Span:
        """Its seed is another, or a rehearsal's twin would know the very draws and noise."""
        start, days = datetime.fromtimestamp(start_s, UTC), len(self.log) / STEPS_PER_DAY
        s = self.scenario
        return Span(start=start, days=days, timezone=s.timezone, seed=s.seed ^ 1)

    def _plant(self, homes: Sequence[HomeTable]) -> "_Homes":
        told = homes[0], self._span(self.log.start_s), self.scenario.comfort
        return _Homes(*told, homes=np.arange(len(homes)), each=homes)

    def _own_c(self, setpoint: str) -> Floats:
        """Return the unit's own setpoint in each step, as it showed when nothing was asked."""
        rows = self.rows.reindex(columns=[f"requested_{setpoint}", f"applied_{setpoint}"])
        asked, shown = (rows[name] for name in rows)
        is_own = asked.isna() | has(self.rows["quality"], SHADOW, STOP)
        return shown.where(is_own).ffill().bfill().to_numpy()

    def _draws_w(self) -> Floats | None:
        """Return the heat that was drawn in each step, if the tank's heat and readings tell it."""
        tank = self.fit.home.tank
        rows = self.rows.reindex(columns=["tank_heat_w", "tank_c", "tank_middle_c"])
        if tank is None or not rows.notna().all(axis=1).mean() > 0.5:
            return None
        gauge, after = TankGauge(tank), rows[["tank_c", "tank_middle_c"]].shift(-1)
        found_w = pd.Series(list(map(gauge.follow, rows["tank_heat_w"], *after.to_numpy().T)))
        # A sensor's noise shows as draws of either sign.
        hourly_w = found_w.fillna(found_w.mean()).groupby(found_w.index // STEPS_PER_HOUR)
        draws_w = hourly_w.transform("mean").clip(lower=0).to_numpy()
        return draws_w * max(found_w.mean(), 0) / max(draws_w.mean(), 1e-9)


class _Homes(NativeHome):
    def draw_as(self, start_s: int, draws_w: Floats) -> None:
        self._draws = cast(Use, _Drawn(start_s, draws_w))

    def go(self, signals: Signals) -> Signals:
        return self.step(signals["time_s"], signals["wall_s"], signals)


@dataclass
class _Drawn:
    start_s: int
    draws_w: Floats

    def at(self, time_s: int, wall_s: int) -> float:
        return self.draws_w.item((time_s - self.start_s) // STEP_S)
