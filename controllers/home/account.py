"""What steering the zones saves, against a model of the unit's own control.

That model is a heating curve with room feedback, set to the level at which the unit was seen to
hold the room. It runs on the identified building: ahead, against a plan, and back over the history,
against the heat that was really given. Both sides share the building and the COP, so most of their
errors cancel.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from heatlab.controllers.home.building import AIR, EMITTER, OFFSET, Building
from heatlab.controllers.home.forecasts import Forecast
from heatlab.controllers.home.history import History
from heatlab.controllers.home.identification import Model
from heatlab.controllers.home.schedule import PowerShare
from heatlab.twin.core.arrays import Floats
from heatlab.twin.core.layout import J_PER_KWH
from heatlab.twin.core.time import DAY_S, HOUR_S, QUARTER_S, QUARTERS_PER_DAY
from heatlab.twin.estimation.room_log import interpolated
from heatlab.twin.home.compiled import compiled
from heatlab.twin.home.nameplate import SETPOINT_ABOVE_K, Nameplate

_QUARTER_H = QUARTER_S / HOUR_S
_FEEDBACK = 10.0  # heat losses, for each kelvin that the room lacks
_CURVE_QUARTERS = 24  # over which the curve smooths the outdoor temperature
_SETTLING_QUARTERS, _LEAST_QUARTERS = 24, 48  # of the unit in charge, before its level counts
_MOST_LEVEL_K = SETPOINT_ABOVE_K  # below the band, its bill would be no fair match
_LEAST_SLIP_K = 0.1  # for a smaller gain, under 1% of the bill, no steering is sure enough
_JUDGED_EVERY_S, _EXPECTATION_FADES_S = 3 * HOUR_S, 12 * HOUR_S
_LOSS_FADES_DAYS, _PAYBACK_DAYS = 7.0, 1.5


class Course(NamedTuple):
    """The building's nodes at the end of each quarter-hour, and the heat that it got."""

    nodes_c: Floats
    heat_w: Floats


class Gain(NamedTuple):
    """What a plan promises, against the unit's own control."""

    eur_day: float
    kelvin_eur_day: float  # the cost of a room that is 1 K warmer
    steered: float  # the share of the time in which it steers the zones


@dataclass(frozen=True, kw_only=True)
class Stretch:
    """Quarter-hours in a row, with all that does not depend on who heats the building."""

    model: Model
    first_c: Floats  # the nodes at its start
    forcing_k: Floats  # what weather and gains add to each node, a row a quarter-hour
    outdoor_c: Floats
    gains_k: float  # their mean, as kelvins outdoors
    level_c: Floats  # at which the unit holds the room
    other_w: Floats  # load less PV

    @classmethod
    def ahead(
        cls,
        home: Nameplate,
        model: Model,
        forecast: Forecast,
        felt_c: Floats,
        nodes_c: Floats,
        level_k: float,
    ) -> Self:
        """Return a plan's horizon. `felt_c` is outdoors with gains; `level_k` is `Account`'s."""
        quarters, early = forecast.quarters, home.preheat_h[0] * HOUR_S // QUARTER_S
        own_c = np.minimum(
            forecast.low_c + home.setpoint_above_k, (forecast.low_c + forecast.high_c) / 2
        )
        own_c = np.pad(own_c.repeat(quarters), (0, early), "edge")
        weather = np.column_stack([felt_c, forecast.ghi_w_m2]).repeat(quarters, axis=0)
        return cls(
            model=model,
            first_c=nodes_c[:OFFSET],
            forcing_k=weather @ model.building.quarter[:, OFFSET:-1].T,
            outdoor_c=forecast.outdoor_c.repeat(quarters),
            gains_k=float(np.average(felt_c - forecast.outdoor_c, weights=quarters)),
            level_c=sliding_window_view(own_c, early + 1).max(axis=1) + level_k,
            other_w=(forecast.load_w - forecast.pv_w).repeat(quarters),
        )

    @property
    def curve_w(self) -> Floats:
        """The heat that the unit gives is this, less `feedback_w_k` times the room."""
        building, kept = self.model.building, 1 - 1 / _CURVE_QUARTERS
        first_c = self.outdoor_c[:_CURVE_QUARTERS].mean()
        smooth_c = first_c + lfilter([1 - kept], [1, -kept], self.outdoor_c - first_c)
        need_w = building.loss_w_k * (self.level_c - smooth_c - self.gains_k)
        return np.asarray(need_w + feedback_w_k(building) * self.level_c)

    def own_course(self, curve_w: Floats | None = None) -> Course:
        """Return what the unit's own control does, on its curve or on another."""
        curve_w = self.curve_w if curve_w is None else curve_w
        most_w = self.model.performance.capacity_w(self.outdoor_c)
        return self._course(curve_w, feedback_w_k(self.model.building), most_w)

    def course(self, heat_w: Floats) -> Course:
        """Return what this heat does."""
        return self._course(heat_w, 0.0, np.full(len(heat_w), np.inf))

    def saved_eur(
        self, course: Course, own: Course, eur_mwh: Floats, learned: PowerShare | None
    ) -> tuple[Floats, float]:
        """Return what a course saves in each quarter-hour, and what 1 K more costs for a day.

        `eur_mwh` has the prices of import and of export. Heat that is left counts at its mean cost.
        """
        building, price_eur_mwh = self.model.building, eur_mwh[0]
        powers_w = [self._power_w(each, learned) for each in (own, course)]
        own_eur, eur = (
            np.where(w + self.other_w > 0, *eur_mwh) * (w + self.other_w) * _QUARTER_H / 1e6
            for w in powers_w
        )
        heat_eur_kwh = abs(price_eur_mwh.mean()) / 1e3 * np.sum(powers_w)
        heat_eur_kwh /= max((own.heat_w + course.heat_w).sum(), 1.0)
        stored_kwh = (course.nodes_c - own.nodes_c) @ building.network.capacities_j_k / J_PER_KWH
        # Heat that outlasts the need, as in spring, is worth less.
        is_needed = float((own.heat_w > 0).mean())
        left_eur = heat_eur_kwh * min(2 * is_needed, 1) * np.diff(stored_kwh, prepend=0)
        kelvin_eur = heat_eur_kwh * is_needed * building.loss_w_k * DAY_S / J_PER_KWH
        return own_eur - eur + left_eur, float(kelvin_eur)

    def _course(self, curve_w: Floats, feedback_w_k: float, most_w: Floats) -> Course:
        matrix = self.model.building.quarter
        return Course(*_run(matrix, self.first_c, self.forcing_k, curve_w, feedback_w_k, most_w))

    def _power_w(self, course: Course, learned: PowerShare | None) -> Floats:
        emitter_c = course.nodes_c[:, EMITTER]
        emitter_c = (emitter_c + np.append(self.first_c[EMITTER], emitter_c[:-1])) / 2
        return course.heat_w * self.model.share(self.outdoor_c, emitter_c, course.heat_w, learned)


@dataclass(kw_only=True)
class Account:
    """Tells whether steering the zones pays. All of it is JSON values."""

    level_k: float = 0.0  # where the unit holds the room, above its own setpoint
    pays: bool = False
    holds_band: bool = True  # of the plans that were judged; else they only added heat
    judged_s: int = 0
    expected_eur_day: float = 0.0  # of the last plans
    slip_eur_day: float = 0.0  # what it would cost to miss them by the model's error
    peak_eur_day: float = 0.0  # what steering spares of the peak charge, which no stretch shows
    saved_eur: float = 0.0  # over the history, where older days count less

    def turn_to(self, holds_band: bool) -> None:
        """Judge afresh if plans are now of the other kind."""
        if holds_band != self.holds_band:
            self.holds_band, self.pays, self.judged_s = holds_band, False, 0

    def is_due(self, time_s: int) -> bool:
        """Tell whether it is time to judge a plan."""
        return not 0 <= time_s - self.judged_s < _JUDGED_EVERY_S

    def expect(self, time_s: int, gain: Gain, model: Model, peak_eur_day: float) -> None:
        """Take what a plan promises, and judge anew.

        The expected gain has to make up for a measured loss within days. To begin, it also has to
        cover the slip. After that the history shows the slip, and each change of hands costs too.
        """
        peak_eur_day *= self.holds_band
        weight = 1 - math.exp(-abs(time_s - self.judged_s) / _EXPECTATION_FADES_S)
        eur_day = gain.eur_day + peak_eur_day
        slip_eur_day = max(model.doubt_k * gain.steered, _LEAST_SLIP_K) * gain.kelvin_eur_day
        self.expected_eur_day += weight * (eur_day - self.expected_eur_day)
        self.slip_eur_day += weight * (slip_eur_day - self.slip_eur_day)
        self.judged_s, self.peak_eur_day = time_s, peak_eur_day
        gain_eur_day = self.expected_eur_day + min(self.saved_eur, 0.0) / _PAYBACK_DAYS
        self.pays = gain_eur_day > (0.0 if self.pays else self.slip_eur_day)

    def review(self, history: History, model: Model, learned: PowerShare | None) -> None:
        """Find the unit's level, and what steering has saved, from the history."""
        building, log = model.building, history.building_log(model.noise_k)
        states = building.states(log)
        nodes_c, heat_w = states[:, :OFFSET], np.nan_to_num(log.heat_w[1:])
        is_known = np.isfinite(nodes_c[1:, AIR] + nodes_c[:-1, AIR] + log.heat_w[1:])
        if is_known.sum() < _LEAST_QUARTERS:
            return
        nodes_c, matrix = np.apply_along_axis(interpolated, 0, nodes_c), building.quarter
        own_c, outdoor_c, load_w, pv_w, *eur_mwh = (
            interpolated(history.means(name))[1:]
            for name in ("own_c", "outdoor_c", "load_w", "pv_w", "price_eur_mwh", "export_eur_mwh")
        )
        felt_c = log.outdoor_c + building.gains_k(log.wall_s) + states[:, OFFSET]
        past = Stretch(
            model=model,
            first_c=nodes_c[0],
            forcing_k=nodes_c[1:] - np.column_stack([nodes_c[:-1], heat_w]) @ _heating(matrix).T,
            outdoor_c=outdoor_c,
            gains_k=float((felt_c[1:] - outdoor_c)[is_known].mean()),
            level_c=own_c,
            other_w=load_w - pv_w,
        )
        steered = (history.means("steered")[1:] > 0) & is_known
        feedback = feedback_w_k(building)
        room_w, w_k = feedback * nodes_c[:-1, AIR], feedback + building.loss_w_k
        is_own = is_known & (np.convolve(steered, np.ones(_SETTLING_QUARTERS))[: len(heat_w)] == 0)
        is_own &= past.curve_w + w_k * self.level_k > room_w  # else it has no reason to heat
        if is_own.sum() >= _LEAST_QUARTERS:
            level_k = float((heat_w + room_w - past.curve_w)[is_own].mean() / w_k)
            self.level_k = min(max(level_k, -_MOST_LEVEL_K), _MOST_LEVEL_K)
        # Where the unit was in charge it would have done as it did, but for the room's difference.
        curve_w = past.curve_w + w_k * self.level_k
        seen_w = np.where(heat_w > 0, heat_w + room_w, np.minimum(curve_w, room_w))
        own = past.own_course(np.where(steered, curve_w, seen_w))
        saved_eur = past.saved_eur(Course(nodes_c[1:], heat_w), own, np.array(eur_mwh), learned)[0]
        saved_eur += steered * self.peak_eur_day / QUARTERS_PER_DAY
        days_ago = np.arange(len(heat_w))[::-1] / QUARTERS_PER_DAY
        counts = is_known & (np.convolve(steered, np.ones(QUARTERS_PER_DAY))[: len(heat_w)] > 0)
        self.saved_eur = float(saved_eur @ (counts * np.exp(-days_ago / _LOSS_FADES_DAYS)))


def feedback_w_k(building: Building) -> float:
    """Return the unit's room feedback: the usual, or less where that would make the room swing."""
    _, quick_kwh_k, lag_h = building.storage
    return float(min(_FEEDBACK * building.loss_w_k, 1e3 * quick_kwh_k / lag_h))


def _heating(matrix: Floats) -> Floats:
    """Return the columns of a quarter-hour's matrix that take the nodes and the heat."""
    return matrix[:, [*range(OFFSET), -1]]


@compiled
def _run(
    matrix: Floats,
    first_c: Floats,
    forcing_k: Floats,
    curve_w: Floats,
    feedback_w_k: float,
    most_w: Floats,
) -> tuple[Floats, Floats]:
    nodes_c, heat_w = np.zeros((len(curve_w) + 1, OFFSET)), np.zeros(len(curve_w))
    for i in range(OFFSET):
        nodes_c[0, i] = first_c[i]
    for k in range(len(curve_w)):
        heat_w[k] = min(max(curve_w[k] - feedback_w_k * nodes_c[k, AIR], 0.0), most_w[k])
        for i in range(OFFSET):
            nodes_c[k + 1, i] = forcing_k[k, i] + matrix[i, 5] * heat_w[k]
            for j in range(OFFSET):
                nodes_c[k + 1, i] += matrix[i, j] * nodes_c[k, j]
    return nodes_c[1:], heat_w
