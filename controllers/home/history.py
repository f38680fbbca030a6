"""What a home's controller has seen, with the gaps and the missing meters made good."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from heatlab.controllers.base import Observation, State
from heatlab.controllers.home.building import BuildingLog
from heatlab.twin.core.arrays import Floats, Ints
from heatlab.twin.core.time import QUARTER_S, STEP_S, STEPS_PER_DAY, STEPS_PER_QUARTER
from heatlab.twin.estimation.room_log import Logbook, interpolated
from heatlab.twin.home import tank
from heatlab.twin.home.nameplate import SG_ENCOURAGED, SG_NORMAL, Nameplate

ENCOURAGED_K = 1.0  # what SG Ready's third state is taken to add to the setpoint

# Temperatures and weather are those at a step's start, and the rest is of the step before.
_OBSERVED = ("quarter", "measured_c", "outdoor_c", "ghi_w_m2", "was_on", "power_w")
_READ = (
    "heat_w",
    "tank_heat_w",
    "backup_w",
    "supply_c",
    "load_w",
    "pv_w",
    "applied_setpoint_c",
    "applied_export_limit_w",
)
_NOTED = ("own_c", "steered", "price_eur_mwh", "export_eur_mwh")  # by the controller
_COLUMNS = (*_OBSERVED, *_READ, *_NOTED, "draw_w")
_LONGEST_BRIDGE = 8  # quarter-hours of unknown inputs
_LEAST_NOISE_K, _LIVELY_K = 0.04, 0.12
_TANK_NOISE_K = 0.3


class History(Logbook):
    """A row for every step of the last days, up to now. What is not known is NaN.

    `latest` holds the newest row by name, with every other reading of that step. A learner sets
    `felt`, to put what the building really feels of the weather in place of the readings.
    """

    def __init__(self, home: Nameplate, days: int) -> None:
        super().__init__(_COLUMNS, (days + 1) * STEPS_PER_DAY)
        self._home = home
        self.tank = TankGauge(home.tank) if home.tank else None
        self.time_s = 0
        self.latest: dict[str, float] = {}
        self.felt: Callable[[BuildingLog], BuildingLog] | None = None

    def add(self, seen: Observation, told: Mapping[str, float]) -> None:
        """Remember a step. `told` stands in for what is not read, such as the unit's `own_c`."""
        if len(self):
            # After a long break, or at an earlier date, the rows keep their time of day.
            missed = (seen.time_s - self.time_s) // STEP_S - 1
            if not 0 <= missed < STEPS_PER_DAY:
                missed = missed % STEPS_PER_DAY + STEPS_PER_DAY
            for _ in range(missed):
                self.append(*[math.nan] * len(_COLUMNS))
        row = dict.fromkeys(_COLUMNS, math.nan)
        if seen.valid:
            given: dict[str, Any] = {name: getattr(seen, name) for name in _OBSERVED}
            for name, value in (given | dict(seen.readings)).items():
                row[name] = value if value is not None and math.isfinite(value) else math.nan
            row |= {name: known(row[name], value) for name, value in told.items()}
            self._complete(row)
            if (state := row.get("applied_sg_ready")) in (SG_NORMAL, SG_ENCOURAGED):
                row["applied_setpoint_c"] = row["own_c"] + ENCOURAGED_K * (state == SG_ENCOURAGED)
        self.time_s, self.latest = seen.time_s, row
        self.append(*[row[name] for name in _COLUMNS])

    @property
    def is_valid(self) -> bool:
        """Whether the newest step's readings were."""
        return not math.isnan(self.latest.get("quarter", math.nan))

    def quarters(self, column: str, days: float = math.inf) -> Floats:
        """Return a column's last days, with a row for each whole quarter-hour."""
        end = max(len(self) - self.time_s % QUARTER_S // STEP_S, 0)
        steps = int(min(end, days * STEPS_PER_DAY)) // STEPS_PER_QUARTER * STEPS_PER_QUARTER
        return self[column][end - steps : end].reshape(-1, STEPS_PER_QUARTER)

    def means(self, column: str, days: float = math.inf) -> Floats:
        """Return a column's mean in each whole quarter-hour of the last days."""
        return self.quarters(column, days) @ np.full(STEPS_PER_QUARTER, 1 / STEPS_PER_QUARTER)

    def heats_zones(self, days: float = math.inf) -> Any:
        """Tell for each quarter-hour whether the compressor alone heated the zones throughout."""
        return self._runs_without("tank_heat_w", days)

    def heats_tank(self, days: float = math.inf) -> Any:
        """Tell the same of the tank."""
        return self._runs_without("heat_w", days)

    def noise_k(self) -> float:
        """Return the error of a quarter-hour's mean reading, from noise or from rounding."""
        changes_k = np.diff(self["measured_c"])
        bends_k, sizes_k = np.diff(changes_k), np.abs(changes_k)
        bends_k, sizes_k = bends_k[np.isfinite(bends_k)], sizes_k[sizes_k > 1e-4]
        if not len(sizes_k) or not len(bends_k):
            return 1.0
        # Rounding errs alike for hours, so no mean takes it away.
        return float(max(bends_k.std() / 18**0.5, sizes_k.min() / 2, _LEAST_NOISE_K))

    def is_lively(self) -> bool:
        """Tell whether the room moves so fast that a quarter-hour's mean would lag its end."""
        readings_c = self["measured_c"]
        near, far = ((readings_c[n:] - readings_c[:-n]) ** 2 for n in (1, STEPS_PER_QUARTER))
        # A sensor's noise is alike in both.
        return bool(np.nansum(far) - np.nansum(near) > _LIVELY_K**2 * len(readings_c))

    def middles_s(self, count: int) -> Ints:
        """Return the middle of each of the last so many whole quarter-hours."""
        end_s = self.time_s - self.time_s % QUARTER_S
        return end_s + QUARTER_S // 2 + QUARTER_S * np.arange(-count, 0)

    def building_log(self, noise_k: float, days: float = math.inf) -> BuildingLog:
        """Return the last days as a building's filter takes them."""
        log = self.plain_log(noise_k, days)
        return self.felt(log) if self.felt else log

    def plain_log(self, noise_k: float, days: float = math.inf) -> BuildingLog:
        """Return the same with the weather as it was read."""
        inputs = {"heat_w": _bridged(self.means("heat_w", days))}
        for name in ("outdoor_c", "ghi_w_m2"):  # a row's weather is that of the step after it
            steps = self.quarters(name, days).ravel()
            shifted = np.append(steps[:1], steps)[:-1].reshape(-1, STEPS_PER_QUARTER)
            inputs[name] = _bridged(shifted.mean(axis=1))
        readings_c = self.quarters("measured_c", days)
        quarter = self.quarters("quarter", days)[:, 0]
        heat_w = self.quarters("heat_w", days)
        steady = self.heats_zones(days) & (heat_w.min(axis=1) > 0.8 * inputs["heat_w"])
        return BuildingLog(
            measured_c=readings_c[:, -1] if self.is_lively() else readings_c.mean(axis=1),
            supply_c=np.where(steady, self.means("supply_c", days), np.nan),
            wall_s=interpolated(quarter) * QUARTER_S,
            noise_k=noise_k,
            **inputs,
        )

    def save_state(self) -> State:
        """Return the rows, and what is known of the tank."""
        layers_c = self.tank.layers_c[:] if self.tank else []
        known = {"time_s": self.time_s, "latest": dict(self.latest), "layers_c": layers_c}
        return known | {"rows": self.table()}

    def load_state(self, state: State) -> None:
        """Take the newest saved rows that fit."""
        self.load(state["rows"])
        self.time_s, self.latest = state["time_s"], dict(state["latest"])
        if self.tank:
            self.tank.layers_c = list(state["layers_c"])

    def _least_needed(self) -> slice:
        return slice(STEPS_PER_DAY)

    def _runs_without(self, column: str, days: float) -> Any:
        others_w = self.means(column, days) + self.means("backup_w", days)
        return (self.means("was_on", days) > 0.99) & (others_w == 0)

    def _complete(self, row: dict[str, float]) -> None:
        """Work out what the home has no meter for."""
        top_c, middle_c = row.get("tank_c", math.nan), row.get("tank_middle_c", math.nan)
        row["backup_w"] = known(row["backup_w"], 0.0)
        if self._home.pv is None:
            row["load_w"] -= known(row["pv_w"], 0.0)  # PV without a label, such as a simulator's
            row["pv_w"] = 0.0
        used_w = row.get("grid_w", math.nan) + row["pv_w"] - known(row.get("battery_w"), 0.0)
        if math.isnan(row["power_w"]):  # a heat pump without a meter is part of the load
            row["load_w"] = known(used_w, row["load_w"])
        row["load_w"] = known(row["load_w"], used_w - row["power_w"])
        if math.isnan(row["heat_w"] + row["tank_heat_w"]):
            last_c = known(self.latest.get("tank_middle_c"), self.latest.get("tank_c", math.nan))
            rises = known(middle_c, top_c) > last_c + _TANK_NOISE_K
            to_tank = self.tank is not None and known(row["tank_heat_w"], rises) > 0
            # A guess of the COP will do: the building's fit takes up its error.
            lift_k = (50 if to_tank else 35) - row["outdoor_c"]
            heat_w = (row["power_w"] - row["backup_w"]) * 140 / (max(lift_k, 10) + 12)
            heat_w += row["backup_w"]
            row["tank_heat_w"] = known(row["tank_heat_w"], to_tank * heat_w)
            row["heat_w"] = known(row["heat_w"], (not to_tank) * heat_w)
        if self.tank:
            row["draw_w"] = self.tank.follow(row["tank_heat_w"], top_c, middle_c)


class TankGauge:
    """Follows the heat in a tank, whose bottom no sensor reads, and so finds the draws.

    Water is drawn from its layers until they agree with the sensors. A tank with one sensor is
    taken as mixed.
    """

    def __init__(self, label: tank.TankLabel) -> None:
        self.layers_c: list[float] = []
        self._layer_j_k = label.capacity_j_k / tank.LAYERS
        self._kept = math.exp(-STEP_S * label.standing_loss_w_k / label.capacity_j_k)

    @property
    def mean_c(self) -> float:
        """The mean of all its water, or NaN before the first reading."""
        return sum(self.layers_c) / tank.LAYERS if self.layers_c else math.nan

    def follow(self, heat_w: float, top_c: float, middle_c: float) -> float:
        """Take a step's heat and the readings after it. Return the heat that was drawn [W]."""
        mixed_c = known(middle_c, top_c)
        if math.isnan(mixed_c) or not self.layers_c:
            self.layers_c = [] if math.isnan(mixed_c) else [mixed_c] * tank.LAYERS
            return math.nan
        layers_c: Any = self.layers_c
        tank.heat(layers_c, self._layer_j_k, known(heat_w, 0.0))
        tank.cool(layers_c, self._kept)
        undrawn_c = sum(layers_c)
        if math.isnan(top_c + middle_c):
            layers_c[:] = [mixed_c] * tank.LAYERS
        elif abs(layers_c[tank.MIDDLE] - middle_c) > _TANK_NOISE_K:
            for _ in range(40):
                if layers_c[tank.MIDDLE] <= middle_c + _TANK_NOISE_K:
                    break
                tank.draw(layers_c, self._layer_j_k, 4 * self._layer_j_k / STEP_S)
            if (warmer_k := middle_c - layers_c[tank.MIDDLE]) > _TANK_NOISE_K:
                layers_c[: tank.MIDDLE] = [c + warmer_k for c in layers_c[: tank.MIDDLE]]
            layers_c[tank.MIDDLE], layers_c[-1] = middle_c, top_c
            layers_c[tank.MIDDLE + 1] = min(max(layers_c[tank.MIDDLE + 1], middle_c), top_c)
            layers_c[: tank.MIDDLE] = [min(c, middle_c) for c in layers_c[: tank.MIDDLE]]
        return (undrawn_c - sum(layers_c)) * self._layer_j_k / STEP_S + 0 * heat_w


def known(value: float | None, otherwise: float) -> float:
    """Return a reading, or something else if there is none."""
    return otherwise if value is None or math.isnan(value) else value


def _bridged(values: Floats) -> Floats:
    """Return the values with straight lines through their short gaps."""
    unknown = np.isnan(values)
    if not unknown.any():
        return values
    places = np.arange(len(values))
    since = places - np.maximum.accumulate(np.where(unknown, -_LONGEST_BRIDGE - 1, places))
    return np.where(since > _LONGEST_BRIDGE, np.nan, interpolated(values))
