"""What hindsight knows of a home: its physics and its series, by the step and by the quarter-hour.

Powers are in kW and prices in EUR/kWh, which keeps the programmes well scaled.
"""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter

from heatlab.controllers.base import Hindsight
from heatlab.twin.core.arrays import Bools, Floats
from heatlab.twin.core.time import HOUR_S, QUARTER_S, STEP_H, STEP_S, STEPS_PER_QUARTER, slot_of
from heatlab.twin.home import guard_stages, heat_pump
from heatlab.twin.home.heating import home_figures
from heatlab.twin.home.tariff import month_of
from heatlab.twin.home.zones import AIR, EMITTER, NODES

STEPS, HOURS = STEPS_PER_QUARTER, QUARTER_S / HOUR_S  # of a quarter
_CLEAR_K = 0.025  # of the band and of the guard, for what a plan of quarters overlooks
_SEEN = (
    *("load_w", "pv_w", "curtailed_w", "draw_w", "hot_water_short_w"),
    *("applied", "heat_w", "grid_w"),
)
OVER_EUR_KWH = 1.5  # of energy over a feeder's limit: more than any price, less than a cold house
_FROSTY = 0.02


@dataclass(frozen=True)
class TrueState:
    """The true state of a home and of its guard and meter, as a quarter begins."""

    heating: dict[str, Any]
    nodes_c: Floats
    guard: dict[str, Any]
    battery_kwh: float
    peak_kw: float

    @classmethod
    def of(cls, episode: Any, time_s: int) -> "TrueState":
        """Return the state of an `Episode` that has come as far as `time_s`."""
        state, peak = episode.rollout.plant.state(), episode.rollout.tariff.peak
        heating = {name: values[0] for name, values in state["heating"].items()}
        nodes_c = np.array(heating["nodes_c"])
        guard = episode.rollout.guard.state()
        peak_w = peak.billed_w if time_s < peak.month_end_s else peak.floor_w
        charge_kwh = state["electric"]["battery_kwh"]
        return cls(heating, nodes_c, guard, charge_kwh, peak_w / 1e3)

    def trend(self, zone: int) -> Floats:
        """Return the level and the slope that the guard sees in a zone."""
        seen = self.guard["trends"][zone]
        level_c = seen["level_c"] if seen["is_known"] else self.nodes_c[NODES * zone + AIR]
        return np.array([level_c, seen["slope_k_h"]])


class Truth:
    """A run from its first whole quarter. Series have a row a quarter, `steps` also columns.

    Load, PV, draws and the sensors' noise are read off a run of the unit's own control.
    """

    price: Floats
    export: Floats

    def __init__(self, hindsight: Hindsight) -> None:
        self.home, self.objective = hindsight.home, hindsight.briefing.objective
        self.plate = self.home.nameplate(hindsight.comfort, hindsight.tariff)
        self.figures = home_figures(self.home.zones, self.home.heat_pump, self.home.tank)
        times_s = hindsight.given["time_s"]
        self.skipped = min(int(-times_s[0] % QUARTER_S) // STEP_S, len(times_s) - 1)
        self.step_count = len(times_s) - self.skipped
        own = self._own_control(hindsight)
        self.own_eur = float(own["objective_eur"].sum())
        self.steps = {
            name: self.by_quarter(values) for name, values in {**hindsight.given, **own}.items()
        }
        self.time_s, self.count = self.steps["time_s"][:, 0], len(self.steps["time_s"])
        self._meter(hindsight)
        self._building()
        self._bands(hindsight)

    def mean(self, name: str) -> Floats:
        """Return a signal's mean over each quarter."""
        return self.steps[name].mean(axis=1)

    def share_feeder(self, scarcity_eur_kwh: Floats, share_kw: Floats) -> None:
        """Take what the feeder's room is worth in each quarter, and how much of it is left."""
        self.price, self.export = self.price + scarcity_eur_kwh, self.export + scarcity_eur_kwh
        self.share_kw = share_kw

    def over_eur(self, grid_kw: Floats) -> float:
        """Return the penalty for these imports of each quarter, where they pass its share."""
        return float(OVER_EUR_KWH * HOURS * (grid_kw - self.share_kw).clip(0).sum())

    def per_heat(self, span: slice, supply_c: Any) -> Floats:
        """Return the electricity for a unit of heat in these quarters."""
        return 1 / heat_pump.cop(self.figures, self.outdoor_c[span], supply_c)

    def capacity_kw(self, span: slice, supply_c: Any) -> Floats:
        """Return the compressor's most heat in these quarters."""
        return heat_pump.capacity_w(self.figures, self.outdoor_c[span], supply_c) / 1e3

    def is_blocked(self, span: slice, start: TrueState, nodes_c: Floats) -> Bools:
        """Tell in which quarters of a course the guard would refuse heat, as it is too warm."""
        count, steps = len(nodes_c), self.steps
        if nodes_c[:, AIR].max() < self.most_trend_c[span, 0].min() - 1:
            return np.zeros(count, bool)
        air_c = np.append(start.nodes_c[AIR], nodes_c[:, AIR])
        read_c = np.interp(np.arange(count * STEPS) / STEPS, np.arange(count + 1), air_c)
        read_c += (steps["measured_c"][span] - steps["indoor_c"][span]).ravel()
        trend, waits = guard_stages.Trend(**start.guard["trends"][0]), []
        for c, high_c in zip(read_c.tolist(), steps["high_c"][span].ravel().tolist(), strict=True):
            trend.judge(c, -np.inf, high_c)
            waits.append(trend.warm_steps)
        return np.array(waits).reshape(count, STEPS).max(axis=1) > 0

    def _own_control(self, hindsight: Hindsight) -> dict[str, Floats]:
        sensors = [p + name for p in self.home.prefixes for name in ("indoor_c", "measured_c")]
        names = [*_SEEN, "high_c", "objective_eur", *sensors]
        with closing(hindsight.new_episode()) as episode:
            rows = np.empty((episode.steps_left, len(names)))
            for row in rows:
                episode.observe()
                signals = episode.step({})
                row[:] = [signals.get(name, 0.0) for name in names]
        return dict(zip(names, rows.T, strict=True))

    def by_quarter(self, values: np.ndarray) -> np.ndarray:
        """Return a series of the run's steps with a row for each quarter."""
        whole = np.pad(values[self.skipped :], (0, -self.step_count % STEPS), "edge")
        return whole.reshape(-1, STEPS)

    def _meter(self, hindsight: Hindsight) -> None:
        steps, plate = self.steps, self.plate
        self.net_kw = (steps["load_w"] - steps["pv_w"] - steps["curtailed_w"]) / 1e3
        self.draw_kw = (steps["draw_w"] + steps["hot_water_short_w"]) / 1e3
        self.price = (self.mean("price_eur_mwh") + self.mean("extra_eur_mwh")) / 1e3
        export = self.mean("export_eur_mwh") / 1e3
        # PV is curtailed before export costs money. Export above import would not be convex.
        self.export = np.minimum(np.maximum(export, 0) if plate.pv else export, self.price)
        dimmed_w = steps.get("dimmed_w", np.full((self.count, 1), np.inf))
        self.dimmed_kw = np.nan_to_num(dimmed_w, nan=np.inf, posinf=np.inf).min(axis=1) / 1e3
        self.connection_kw = (plate.connection_w or np.inf) / 1e3
        spare_kw = np.maximum(self.connection_kw - self.net_kw.max(axis=1), 0)
        self.most_kw = np.minimum(self.dimmed_kw, spare_kw)
        self.share_kw = np.full(self.count, np.inf)  # of a fleet's feeder

        self.month = np.zeros(self.count, int)
        self.peak_eur_kw: list[float] = []
        first = 0
        while first < self.count:
            start_s, end_s = month_of(int(self.time_s[first]), hindsight.span.timezone)
            last = int(np.searchsorted(self.time_s, end_s))
            self.month[first:last] = len(self.peak_eur_kw)
            share = (last - first) * QUARTER_S / (end_s - start_s)
            self.peak_eur_kw.append(plate.peak_eur_kw_month * share)
            first = last

    def _building(self) -> None:
        zones = list(self.home.zones.values())
        size, count = NODES * len(zones), len(zones)
        self.step_matrix = matrix = self.home.network().discretised()
        self.outdoor_c = self.mean("outdoor_c")
        self.kept = 1 - heat_pump.frost_share(self.figures, self.outdoor_c)
        self.least_kw = heat_pump.least_heat_w(self.figures) / 1e3
        emitters = [zone.sized_emitter() for zone in zones]
        self.water_kw_k = np.array([e.water_conductance_w_k for e in emitters]) / 1e3
        self.emitter_kw_k = np.array([e.conductance_w_k for e in emitters]) / 1e3
        self.shares = self.water_kw_k / self.water_kw_k.sum()

        slots = slot_of(self.steps["wall_s"])
        gains_w = [zone.weekly_gain_w()[slots] for zone in zones]
        inputs = np.stack([self.steps["outdoor_c"], self.steps["ghi_w_m2"], *gains_w], axis=-1)
        self.step_drift_c = inputs @ np.delete(matrix[:, size:], np.s_[2 : 2 + count], axis=1).T
        self.step_k_kw = 1e3 * matrix[:, size + 2 : size + 2 + count]
        self.rises_k_kw = 1 / self.water_kw_k + self.step_k_kw[EMITTER::NODES].diagonal()
        powers = [np.linalg.matrix_power(matrix[:, :size], n) for n in range(STEPS + 1)]
        self.transition = powers[STEPS]
        self.warming_k_kw = np.sum(powers[:STEPS], axis=0) @ self.step_k_kw
        self.drift_c = np.sum([self.step_drift_c[:, -1 - n] @ powers[n].T for n in range(STEPS)], 0)

    def _bands(self, hindsight: Hindsight) -> None:
        """Find the band at each quarter's end, and where the guard's trend has to stay."""
        zones, plate = self.home.zones.values(), self.plate
        bands = self.home.bands(hindsight.comfort).values()
        slots = slot_of(self.steps["wall_s"])
        # The guard's smoothing is linear, so the room's part and the noise's part add up.
        gain, turn = (
            guard_stages.LEVEL_WEIGHT,
            guard_stages.LEVEL_WEIGHT * guard_stages.SLOPE_WEIGHT / STEP_H,
        )
        step = np.array([[1 - gain, (1 - gain) * STEP_H], [-turn, 1 - turn * STEP_H]])
        poles = np.poly(step)
        zeros = [gain, turn * STEP_H - gain], [turn, -turn]
        pulls = [np.linalg.matrix_power(step, STEPS - 1 - n) @ (gain, turn) for n in range(STEPS)]
        self.trend_transition = np.linalg.matrix_power(step, STEPS)
        self.trend_of_end = np.arange(STEPS) / STEPS @ np.array(pulls)
        self.trend_of_start = np.sum(pulls, axis=0) - self.trend_of_end

        dips_k = np.outer(self.kept < 1 - _FROSTY, self._defrost_dips_k())
        lows, highs, leasts, mosts, noises = [], [], [], [], []
        for prefix, band, hours in zip(plate.prefixes, bands, plate.preheat_h, strict=True):
            noise_k = self.steps[prefix + "measured_c"] - self.steps[prefix + "indoor_c"]
            level_k, slope_k_h = (lfilter(each, poles, noise_k.ravel()) for each in zeros)
            seen_k = np.reshape(
                [level_k, level_k + guard_stages.AHEAD_H * slope_k_h], (2, -1, STEPS)
            )
            least_c = guard_stages.least_trend_c(band, hours)[slots] - guard_stages.SLACK_K
            lows.append(_around(band.low_c[slots]))
            # Where the sun overheats a zone under the unit's own control, it may be as warm.
            own_c = np.maximum(band.high_c[slots], self.steps[prefix + "indoor_c"])
            highs.append(-_around(-own_c))
            leasts.append(_around(least_c - seen_k.min(axis=0)))
            mosts.append(-_around(seen_k.max(axis=0) - band.high_c[slots] - guard_stages.SLACK_K))
            noises.append(np.column_stack([level_k, slope_k_h])[STEPS - 1 :: STEPS])
        self.band_low_c, self.high_c = np.transpose(lows), np.transpose(highs)
        self.clear_k = _CLEAR_K + dips_k * 0.7
        self.low_c = self.band_low_c + self.clear_k
        coarse_k = np.array([zone.sensor_resolution_k for zone in zones]) / 2
        self.least_trend_c = np.transpose(leasts) + _CLEAR_K + dips_k + coarse_k
        self.most_trend_c = np.transpose(mosts) - _CLEAR_K - dips_k - coarse_k
        before = np.zeros((1, len(noises), 2))
        self.noise_trends = np.concatenate([before, np.stack(noises, axis=1)])

    def _defrost_dips_k(self) -> Floats:
        """Return how far one defrost cools each zone's air."""
        taken_kw = self.figures["defrost_j"] / STEP_S / 1e3
        dips_k = [self.step_k_kw @ self.shares * taken_kw]
        for _ in range(12):
            dips_k.append(self.transition @ dips_k[-1])
        return np.max(dips_k, axis=0)[AIR::NODES]

    def emitters_c(self, nodes_c: Floats) -> Floats:
        """Return the emitters' temperatures among those of all nodes."""
        return nodes_c[..., EMITTER::NODES]


def _around(steps: Floats) -> Floats:
    """Return the highest value in the steps on either side of each quarter's end."""
    following = np.concatenate([steps[1:], steps[-1:]])
    return np.maximum(steps[:, 1:].max(axis=1), following.max(axis=1))
